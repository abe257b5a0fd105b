"""What an optimization returns."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from torch import Tensor

from torchrel.analysis.result import MOST_MODES, VERDICTS, Analysis, freeze, span, verdict_table
from torchrel.display import Printable, Table, number, probability
from torchrel.files.storage import FilePath, Storable, load_any
from torchrel.model.modes import entry_labels

BROKEN = "A CONSTRAINT IS BROKEN"
NONE_ACTIVE = "No target is active"
"""How the notes begin that also change the verdict's words."""


@dataclass(frozen=True, kw_only=True, eq=False)
class Step:
    """One iteration. `pf` is what the method believed of each target's probability there.

    `design` is empty for a design of more than 1,000 numbers.
    """

    cost: float
    design: Mapping[str, Tensor]
    pf: Mapping[str, float]


@dataclass(frozen=True, kw_only=True, eq=False)
class Baseline:
    """The safety-factor design, analysed as the final design is checked."""

    design: Mapping[str, Tensor]
    cost: float
    check: Analysis | None


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Optimum(Printable, Storable):
    """The result of `optimize`.

    Attributes:
        success: it converged, the constraints hold, and the check, if there was one, found no
            target missed.
        assessments: the full reliability analyses that the method made.
        evaluations: the samples that the method asked of the model. The check counts its own.
        check: an analysis of the design with fresh random numbers, with a verdict on each target.
        baseline: the safety-factor design, if the problem states safety factors.
        rows: the names of the rows that were chosen from each catalogue.
        relaxed_cost: the least cost if the choices were continuous. For rows, which cannot be
            blended, it is an estimate from the effects of single changes to this design.
        cost_parts: those that the cost names; or, with `outcome`, what failure adds and the rest.
        cost_stderr: of a cost that rests on `outcome`, which the check then prices afresh.
    """

    _format = "torchrel optimum"

    problem: str
    method: str
    design: Mapping[str, Tensor]
    cost: float
    converged: bool
    success: bool
    assessments: int
    evaluations: int
    seed: int
    check: Analysis | None
    baseline: Baseline | None
    history: tuple[Step, ...]
    failed_runs: int = 0
    retries: int = 0
    notes: tuple[str, ...] = ()
    settings: Mapping[str, Any] = field(default_factory=dict)
    rows: Mapping[str, Any] = field(default_factory=dict)
    relaxed_cost: float | None = None
    cost_parts: Mapping[str, float] = field(default_factory=dict)
    cost_stderr: float | None = None

    def __post_init__(self) -> None:
        freeze(self, "design", "settings", "rows", "cost_parts")

    @property
    def gap(self) -> float | None:
        """What the choices cost beyond the relaxed optimum, as a share of that."""
        return (
            (self.cost - self.relaxed_cost) / abs(self.relaxed_cost) if self.relaxed_cost else None
        )

    @property
    def _cost_remarks(self) -> list[str]:
        remarks = []
        if self.cost_parts:
            parts = ", ".join(f"{number(value)} {name}" for name, value in self.cost_parts.items())
            remarks.append(f"The cost's parts: {parts}.")
        if self.cost_stderr is not None:
            remarks.append(f"Its standard error is {number(self.cost_stderr, 2)}.")
        if self.gap is not None:
            relaxed = number(self.relaxed_cost)
            remarks.append(f"The gap to the relaxed optimum, {relaxed}, is {self.gap:.2%}.")
        return remarks

    @property
    def _verdict(self) -> str:
        if not self.converged:
            return "NOT CONVERGED: this is where the search stood."
        if any(note.startswith(BROKEN) for note in self.notes):
            return f"{BROKEN}."
        if self.check is None:
            return "Not checked."
        if self.check.met and any(note.startswith(NONE_ACTIVE) for note in self.notes):
            return "NO TARGET IS ACTIVE: see the notes."
        return VERDICTS[self.check.met] if self.check.targets else "The problem has no targets."

    @property
    def _before(self) -> Analysis | None:
        """The safety-factor design's probabilities, where that is another design."""
        return self.baseline.check if self.baseline and self._saving else None

    @property
    def _saving(self) -> str:
        if self.baseline is None or not self.baseline.cost or self.baseline.cost == self.cost:
            return ""
        share = (self.baseline.cost - self.cost) / abs(self.baseline.cost)
        side = "below" if share >= 0 else "above"
        return f"{abs(share):.2%} {side} the safety-factor design's {number(self.baseline.cost)}"

    def _design_table(self) -> Table:
        before = {"safety factor": self.baseline.design} if self.baseline and self._saving else {}
        table = design_table(before | {"optimum": self.design})
        if not self.rows:
            return table
        names = row_names(self)
        rows = [[*row, names.get(row[0], "")] for row in table.rows]
        return Table([*table.header, "row"], rows, table.limit)

    def _risk_table(self) -> Table | str:
        if self.check is None:
            return ""
        before = self._before
        after = self.check._by_label()
        earlier = before._by_label() if before else {}
        rows = [
            [
                label,
                *([probability(earlier[label][0])] if before else []),
                probability(pf),
                span(low, high),
            ]
            for label, (pf, _, _, low, high) in after.items()
        ]
        return Table(
            ["checked Pf", *(["safety factor"] if before else []), "optimum", "95% interval"],
            rows,
            MOST_MODES,
        )

    def _blocks(self) -> list[str | Table]:
        saving = f", {self._saving}" if self._saving else ""
        checked = f"; checked with {self.check.evaluations:,} more" if self.check else ""
        return [
            f"{self.problem}: cost {number(self.cost)}{saving}. {self._verdict}\n"
            f"Method {self.method}: {self.assessments} assessments, {self.evaluations:,} "
            f"evaluations{checked}; seed {self.seed}.",
            " ".join(self._cost_remarks),
            self._design_table(),
            self._risk_table(),
            *(self.check.life._blocks() if self.check and self.check.life else ()),
            verdict_table(self.check.targets) if self.check else "",
            "\n".join(
                [*self.notes, *(f"Check: {n}" for n in (self.check.notes if self.check else ()))]
            ),
        ]


def design_table(designs: Mapping[str, Mapping[str, Tensor]]) -> Table:
    """A column for each design. A variable of more than 100 entries is shown by its mean."""
    rows = []
    for name, value in next(iter(designs.values())).items():
        columns = [design[name].reshape(-1) for design in designs.values()]
        labels = entry_labels(name, value.shape)
        if len(labels) > 100:
            labels = [f"{name} (mean of {len(labels)})"]
            columns = [c.mean()[None] for c in columns]
        rows += [[label, *(number(c[i], 5) for c in columns)] for i, label in enumerate(labels)]
    return Table(["variable", *designs], rows, limit=100)


def load(path: FilePath) -> Analysis | Optimum:
    """Read a result that `.save` or `--out` wrote."""
    result: Analysis | Optimum = load_any(path, [Analysis, Optimum])
    return result


def row_names(optimum: Optimum) -> dict[str, str]:
    """The catalogue's name for each entry of the design that chooses a row, by its label."""
    names: dict[str, str] = {}
    for variable, chosen in optimum.rows.items():
        labels = entry_labels(variable, optimum.design[variable].shape)
        names.update(zip(labels, map(str, np.ravel(chosen)), strict=True))
    return names
