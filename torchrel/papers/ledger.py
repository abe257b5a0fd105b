"""Printed values beside ours, and the judgement of each pair."""

import itertools
import math
import textwrap
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch

import torchrel as tr
from torchrel.display import Printable, Table, number
from torchrel.files.storage import Storable
from torchrel.progress import Progress


@dataclass(frozen=True, kw_only=True)
class Row:
    """`status` is "agrees", "DISAGREES", or "erratum" with the `reason` why it cannot agree."""

    paper: str
    table: str
    quantity: str
    printed: float
    ours: float
    error: float
    status: str
    reason: str | None


@dataclass(frozen=True)
class Erratum:
    """A known reason to differ. It excuses our value only if that `holds` in another check."""

    reason: str
    holds: bool


def near(value: Any, expected: float, rel: float) -> bool:
    return abs(_float(value) - expected) <= rel * abs(expected)


def _float(value: Any) -> float:
    return float(value.detach() if isinstance(value, torch.Tensor) else value)


@dataclass
class Ledger:
    paper: str
    seed: int
    device: str | None
    report: Progress
    out: Path | None
    table: str = ""
    rows: list[Row] = field(default_factory=list)

    def analyze(self, problem: tr.Problem, method: Any = None, **design: Any) -> tr.Analysis:
        chosen = method or tr.Auto(rel_error=0.003)
        return tr.analyze(problem, chosen, design=design, seed=self.seed, device=self.device)

    def optimize(
        self, problem: tr.Problem, method: str, check: bool = False, **options: Any
    ) -> tr.Optimum:
        return tr.optimize(
            problem, method, seed=self.seed, device=self.device, check=check, **options
        )

    def add(
        self,
        quantity: str,
        printed: float,
        ours: Any,
        rel: float = 0.0,
        within: float = 0.0,
        erratum: Erratum | None = None,
    ) -> None:
        ours = _float(ours)
        agrees = abs(ours - printed) <= rel * abs(printed) + within
        reason = erratum.reason if erratum and erratum.holds and not agrees else None
        status = "agrees" if agrees else "erratum" if reason else "DISAGREES"
        error = (ours - printed) / abs(printed) if printed else math.nan
        self.rows.append(
            Row(
                paper=self.paper,
                table=self.table,
                quantity=quantity,
                printed=printed,
                ours=ours,
                error=error,
                status=status,
                reason=reason,
            )
        )
        self.report(self.paper, len(self.rows), None)

    def sampled(
        self,
        quantity: str,
        printed: float,
        ours: Any,
        samples: float,
        rounding: float = 0.0,
        erratum: Erratum | None = None,
    ) -> None:
        """From `samples` of the paper's: allowed four standard errors of both, and rounding."""
        pf = _float(ours.pf)
        theirs = pf * abs(1 - pf) / samples
        # A bound on a negligible mode must not excuse a difference.
        own = min(_float(ours.stderr), pf)
        self.add(quantity, printed, pf, 0.005, 4 * math.sqrt(theirs + own**2) + rounding, erratum)


@dataclass(frozen=True, kw_only=True, repr=False)
class Reproduction(Printable, Storable):
    _format = "torchrel reproduction"

    passed: bool
    seed: int
    rows: tuple[Row, ...]

    def _blocks(self) -> list[str | Table]:
        blocks: list[str | Table] = []
        for (paper, table), group in itertools.groupby(
            self.rows, lambda row: (row.paper, row.table)
        ):
            rows = list(group)
            reasons = list(dict.fromkeys(row.reason for row in rows if row.reason))
            cells = [
                [
                    row.quantity,
                    number(row.printed),
                    number(row.ours),
                    "-" if math.isnan(row.error) else f"{row.error:+.2%}",
                    row.status + (f" [{reasons.index(row.reason) + 1}]" if row.reason else ""),
                ]
                for row in rows
            ]
            blocks += [
                f"{paper}, {table}",
                Table(("", "printed", "ours", "error", ""), cells, len(cells)),
            ]
            blocks += [
                "\n".join(
                    textwrap.fill(f"[{n}] {reason}", 100) for n, reason in enumerate(reasons, 1)
                )
            ]
        counts = [
            sum(row.status == status for row in self.rows)
            for status in ("agrees", "erratum", "DISAGREES")
        ]
        return [*blocks, "{} values agree, {} are known errata, and {} disagree.".format(*counts)]
