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

_OUR_ERROR = 0.02  # of a printed probability: the most that our own standard error may count for
_ERRORS = 4
_ROUNDING = 0.005  # of three digits


@dataclass(frozen=True, kw_only=True)
class Row:
    """`status` is "agrees" or "DISAGREES"; or "erratum" or "not comparable", with the `reason`.

    An erratum has the `independent` value, with which ours agrees in the printed one's place.
    """

    paper: str
    table: str
    quantity: str
    printed: float
    ours: float
    error: float
    status: str
    reason: str | None
    independent: float | None = None


@dataclass(frozen=True)
class Erratum:
    """A known reason why a printed value is wrong, and the `value` that takes its place.

    That comes from `independent.py`. Ours must be within `rel` of it, plus `within`.
    """

    reason: str
    value: float
    rel: float = 0.0
    within: float = 0.0

    def explains(self, ours: float) -> bool:
        return abs(ours - self.value) <= self.rel * abs(self.value) + self.within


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
        """The tolerance is `rel` of the printed value, plus `within`. Neither may rest on ours."""
        ours = _float(ours)
        if abs(ours - printed) <= rel * abs(printed) + within:
            self._record(quantity, printed, ours, "agrees")
        elif erratum is not None and erratum.explains(ours):
            self._record(quantity, printed, ours, "erratum", erratum.reason, float(erratum.value))
        else:
            self._record(quantity, printed, ours, "DISAGREES")

    def not_comparable(
        self, quantity: str, printed: float, ours: Any, reason: str, is_sound: bool
    ) -> None:
        """Of a model that could not be rebuilt. Our own must still have passed its check."""
        ours = _float(ours)
        if is_sound and math.isfinite(ours):
            self._record(quantity, printed, ours, "not comparable", reason)
        else:
            self._record(quantity, printed, ours, "DISAGREES")

    def _record(
        self,
        quantity: str,
        printed: float,
        ours: float,
        status: str,
        reason: str | None = None,
        independent: float | None = None,
    ) -> None:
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
                independent=independent,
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
        theirs = max(printed, 1 / samples) * abs(1 - printed) / samples
        our_error = min(_float(ours.stderr), _OUR_ERROR * printed)
        within = _ERRORS * math.sqrt(theirs + our_error**2) + rounding
        self.add(quantity, printed, ours.pf, _ROUNDING, within, erratum)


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
                    "" if row.independent is None else number(row.independent),
                    row.status + (f" [{reasons.index(row.reason) + 1}]" if row.reason else ""),
                ]
                for row in rows
            ]
            blocks += [
                f"{paper}, {table}",
                Table(
                    ("", "printed", "ours", "error", "independent", ""), cells
                ).without_empty_columns(),
            ]
            blocks += [
                "\n".join(
                    textwrap.fill(f"[{n}] {reason}", 100) for n, reason in enumerate(reasons, 1)
                )
            ]
        counts = [
            sum(row.status == status for row in self.rows)
            for status in ("agrees", "erratum", "not comparable", "DISAGREES")
        ]
        summary = "{} values agree, {} are errata, {} are not comparable, and {} disagree."
        return [*blocks, summary.format(*counts)]
