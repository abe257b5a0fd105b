"""The probabilities that an analysis estimates, numbered: each mode, their sum, then the events."""

import copy
import dataclasses
import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchrel.engine.instance import Instance
from torchrel.errors import InputError
from torchrel.model.diagram import Diagram
from torchrel.model.events import Event, Gate, at_least, resolve
from torchrel.model.service import Service
from torchrel.model.targets import Target, probability_of

_MODES_REPORTED = 16  # up to this many, each mode gets some effort for its own sake
_MOST_IN_A_LIFE = 0.9


@dataclass(frozen=True)
class Limit:
    """A target on one goal. `pf` is None until the safety-factor design has been assessed."""

    label: str
    goal: int
    pf: float | None
    yearly: float | None = None
    """A target on the worst year. `pf` is then the one on the span that stands for it."""

    @property
    def years(self) -> float:
        assert self.pf is not None and self.yearly is not None
        return self.pf / self.yearly


class Goals:
    """The probabilities to estimate, the targets on them, and which must be accurate.

    Attributes:
        sum, system: the numbers of those two goals. The modes come before, other events after.
        gates: the events, the system first.
        limits: the problem's targets, one for each goal that a target covers.
    """

    def __init__(self, instance: Instance, targets: Sequence[Target] | None = None) -> None:
        self.modes = instance.modes
        self.sum = len(self.modes)
        self.system = len(self.modes) + 1
        self.gates = [resolve(instance.study.problem.system, self.modes)]
        self._any_mode = at_least(1, range(len(self.modes)))
        self.limits = [
            limit
            for target in (instance.statement.targets if targets is None else targets)
            for limit in self._limits_of(target, instance.statement.service)
        ]
        self.wanted: dict[int, float] = {}
        """Further goals that must be accurate, each down to some probability."""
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
        self.with_gradient = [self.system]
        """The goals whose gradients are sure to be wanted."""
        self.reads_curves = False
        """Whether a cost or a constraint needs the system's probability over time."""
        self.refuses = True
        """Whether a gradient that lacks a term raises. To guide a search, such a one will do."""

    def _limits_of(self, target: Target, service: Service | None) -> list[Limit]:
        pf = probability_of(target)
        if service is None or target.on != "year":
            return [Limit(label, goal, pf) for label, goal in self._numbers_of(target.on)]
        if pf is None:
            raise InputError("a target on the worst year needs pf= or beta=")
        years = max(service.span / 2, 1.0)  # as if the rate grew evenly from nothing
        return [Limit("worst year", self.system, min(years * pf, _MOST_IN_A_LIFE), pf)]

    def _numbers_of(self, on: str | Event) -> list[tuple[str, int]]:
        if isinstance(on, Event):
            gate = resolve(on, self.modes)
            if gate not in self.gates:
                self.gates.append(gate)
            return [(repr(on), self.system + self.gates.index(gate))]
        if on == "system":
            return [(on, self.system)]
        if on == "sum":
            return [(on, self.sum)]
        modes = range(len(self.modes)) if on == "each" else self.modes.numbers(on)
        return [(self.modes.labels[mode], mode) for mode in modes]

    def __len__(self) -> int:
        return self.system + len(self.gates)

    def is_mode(self, goal: int) -> bool:
        return goal < self.sum

    def is_event(self, goal: int) -> bool:
        return goal >= self.system

    def label(self, goal: int) -> str:
        if goal <= self.system:
            return [*self.modes.labels, "sum", "system"][goal]
        return next(limit.label for limit in reversed(self.limits) if limit.goal == goal)

    @functools.cached_property
    def of_interest(self) -> dict[int, float]:
        """The goals that must be accurate, each with its least target, or else 0.

        A probability far below its target need not be known well, so an error is measured against
        the larger of the two.
        """
        targets = dict(self.wanted)
        for limit in self.limits:
            targets[limit.goal] = min(targets.get(limit.goal, 1.0), limit.pf or 0.0)
        if self.with_system:
            targets[self.system] = 0.0
        return targets

    @property
    def has_event_of_interest(self) -> bool:
        return any(map(self.is_event, self.of_interest))

    def smallest_of_interest(self, pf: Sequence[float]) -> float:
        """The least probability that an error is measured against, given every goal's `pf`."""
        return min(max(pf[goal], target) for goal, target in self.of_interest.items())

    @property
    def reports_modes(self) -> bool:
        """Whether the modes are few enough for each to be worth some effort of its own."""
        return self.with_system and len(self.modes) <= _MODES_REPORTED

    def ceilings(self, like: Tensor) -> Tensor:
        """The most that each goal can be: 1, or for the sum the number of modes."""
        most = like.new_ones(len(self))
        most[self.sum] = len(self.modes)
        return most

    def changed(self, **attributes: object) -> "Goals":
        goals = copy.copy(self)
        vars(goals).pop("of_interest", None)
        vars(goals).update(attributes)
        return goals

    def with_limits(self, values: Mapping[int, float]) -> "Goals":
        """The goals with every open limit set to its goal's entry in `values`."""
        limits = [
            dataclasses.replace(limit, pf=values[limit.goal]) if limit.pf is None else limit
            for limit in self.limits
        ]
        return self.changed(limits=limits)

    def gate(self, goal: int) -> Gate:
        """The event behind a goal; for the sum, any mode's failure."""
        if self.is_event(goal):
            return self.gates[goal - self.system]
        return at_least(1, [goal]) if self.is_mode(goal) else self._any_mode

    @property
    def inclusions(self) -> list[tuple[list[int], list[int]]]:
        """Pairs of lists of goals, where each of the first implies each of the second."""
        pairs = []
        for goal, gate in enumerate(self.gates, self.system):
            modes = [part for part in gate.parts if isinstance(part, int)]
            if not modes or gate.negated:
                continue
            if gate.k == 1:
                pairs.append((modes, [goal]))
            elif gate.k == len(gate.parts):
                pairs.append(([goal], modes))
        return pairs

    @property
    def needs_survival(self) -> bool:
        return any(diagram.needs_survival for diagram in self.diagrams)

    def joined(self, modes: Tensor, events: Tensor) -> Tensor:
        """Every goal's value [goals, ...], from the modes' and the events'."""
        return torch.cat([modes, modes.sum(0, keepdim=True), events])

    def event_margins(self, margins: Tensor) -> Tensor:
        """The events' limit states [events, ...], from the modes' [modes, ...].

        That of a series system is the least of its modes', and that of a parallel one the largest.
        """
        return torch.stack([gate.margin(margins) for gate in self.gates])

    def from_probabilities(self, p: Tensor, q: Tensor | None = None, drawn: bool = False) -> Tensor:
        """Every goal's probability, from the modes' [modes, n] given the inputs. q is 1 - p.

        If the capacities were `drawn` too, sharing one no longer couples the modes.
        """
        diagrams = self._given_capacities if drawn else self.diagrams
        events = [diagram.probability(p, q)[None] for diagram in diagrams]
        return torch.cat([p, p.sum(0, keepdim=True), *events])

    def from_margins(self, margins: Tensor, dtype: torch.dtype = torch.float64) -> Tensor:
        """Every goal's indicator of failure, from the modes' margins [modes, n]."""
        failed = (margins <= 0).to(dtype)
        count = failed.sum(0, keepdim=True)
        events = [
            count.clamp(max=1)
            if gate == self._any_mode
            else (gate.margin(margins)[None] <= 0).to(dtype)
            for gate in self.gates
        ]
        return torch.cat([failed, count, *events])


def one_goal(instance: Instance, on: str | Event) -> Goals:
    """Goals with one open limit, on `on`."""
    goals = Goals(instance, [Target(like="deterministic", on=on)])
    if len(goals.limits) != 1:
        raise InputError(
            f"on={on!r} covers several modes; name one, such as {goals.limits[0].label!r}"
        )
    return goals.changed(with_system=False, with_gradient=[])
