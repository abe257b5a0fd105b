"""The probabilities that an analysis estimates, as rows: each mode, their sum, then the events."""

import copy
import dataclasses
import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchrel.engine.study import Instance
from torchrel.errors import InputError
from torchrel.model.diagram import Diagram
from torchrel.model.events import Event, Gate, at_least
from torchrel.model.targets import Target


@dataclass(frozen=True)
class Limit:
    """A target on one row. `pf` is None until the safety-factor design has been assessed."""

    label: str
    row: int
    pf: float | None


class Goals:
    """The rows, the limits on them, and which of them must be accurate."""

    def __init__(self, instance: Instance, targets: Sequence[Target] | None = None) -> None:
        self.modes = instance.modes
        self.sum_row, self.system_row = len(self.modes), len(self.modes) + 1
        self.gates = [instance.study.problem.system._resolve(self.modes)]
        self._any_mode = at_least(1, range(len(self.modes)))
        self.limits = [
            Limit(label, row, target._probability)
            for target in (instance.statement.targets if targets is None else targets)
            for label, row in self.rows_of(target.on)
        ]
        self.diagrams = [Diagram(gate, instance.capacities.groups) for gate in self.gates]
        self._given_capacities = [Diagram(gate, range(len(self.modes))) for gate in self.gates]
        if self.needs_survival and instance.statement.counts_failed_runs:
            raise InputError(
                "with Not in an event, a run whose modes all fail could count as safe; use "
                "on_failure='raise'"
            )
        self.with_system = True
        """Whether the system must be accurate even where no target is on it."""
        self.decides = False
        """Whether sampling is to go on until every target has a verdict."""
        self.eager = [self.system_row]
        """The rows whose gradients are sure to be wanted."""

    def rows_of(self, on: str | Event) -> list[tuple[str, int]]:
        if isinstance(on, Event):
            gate = on._resolve(self.modes)
            self.gates += [] if gate in self.gates else [gate]
            return [(repr(on), self.system_row + self.gates.index(gate))]
        if on in ("system", "sum"):
            return [(on, self.system_row if on == "system" else self.sum_row)]
        rows = range(len(self.modes)) if on == "each" else self.modes.numbers(on)
        return [(self.modes.labels[row], row) for row in rows]

    def __len__(self) -> int:
        return self.system_row + len(self.gates)

    def label(self, row: int) -> str:
        named = {limit.row: limit.label for limit in self.limits}
        return (named | dict(enumerate([*self.modes.labels, "sum", "system"])))[row]

    @functools.cached_property
    def floors(self) -> dict[int, float]:
        """The rows that must be accurate, relative to the larger of their value and this floor.

        A probability far below its target need not be known well.
        """
        floors: dict[int, float] = {}
        for limit in self.limits:
            floors[limit.row] = min(floors.get(limit.row, 1.0), limit.pf or 0.0)
        return floors | ({self.system_row: 0.0} if self.with_system else {})

    @property
    def reports_modes(self) -> bool:
        """Whether the modes are few enough for each to be worth some effort of its own."""
        return self.with_system and len(self.modes) <= 16

    def ceilings(self, like: Tensor) -> Tensor:
        """The most that each row can be."""
        most = like.new_ones(len(self))
        most[self.sum_row] = len(self.modes)
        return most

    def changed(self, **attributes: object) -> "Goals":
        goals = copy.copy(self)
        vars(goals).pop("floors", None)
        vars(goals).update(attributes)
        return goals

    def with_limits(self, values: Mapping[int, float]) -> "Goals":
        """The goals with every open limit set to its row's entry in `values`."""
        limits = [
            dataclasses.replace(limit, pf=values[limit.row]) if limit.pf is None else limit
            for limit in self.limits
        ]
        return self.changed(limits=limits)

    def gate(self, row: int) -> Gate:
        """The event behind a row; for the sum, any mode's failure."""
        if row >= self.system_row:
            return self.gates[row - self.system_row]
        return self._any_mode if row == self.sum_row else at_least(1, [row])

    @property
    def inclusions(self) -> list[tuple[list[int], list[int]]]:
        """Pairs of lists of goals, where each of the first implies each of the second."""
        pairs = []
        for goal, gate in enumerate(self.gates, self.system_row):
            modes = [part for part in gate.parts if isinstance(part, int)]
            if modes and not gate.negated and gate.k == 1:
                pairs.append((modes, [goal]))
            elif modes and not gate.negated and gate.k == len(gate.parts):
                pairs.append(([goal], modes))
        return pairs

    @property
    def needs_survival(self) -> bool:
        return any(diagram.needs_survival for diagram in self.diagrams)

    def from_probabilities(self, p: Tensor, q: Tensor | None = None, drawn: bool = False) -> Tensor:
        """Every row, from the modes' probabilities [modes, n] given the inputs.

        If the capacities were `drawn` too, sharing one no longer couples the modes.
        """
        diagrams = self._given_capacities if drawn else self.diagrams
        events = [diagram.probability(p, q)[None] for diagram in diagrams]
        return torch.cat([p, p.sum(0, keepdim=True), *events])

    def from_margins(self, margins: Tensor, dtype: torch.dtype = torch.float64) -> Tensor:
        """Every row's indicator, from the modes' margins [modes, n]."""
        failed = (margins <= 0).to(dtype)
        count = failed.sum(0, keepdim=True)
        events = [
            count.clamp(max=1)
            if gate == self._any_mode
            else (gate.margin(margins)[None] <= 0).to(dtype)
            for gate in self.gates
        ]
        return torch.cat([failed, count, *events])
