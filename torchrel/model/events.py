"""System events: which combinations of failed modes are a failure of the system."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from torchrel.checks import whole_number
from torchrel.errors import ArgumentError, InputError
from torchrel.model.modes import Modes

MOST_DEPTH = 200
"""Of nested events: what Python's own limit on recursion leaves room for."""


@dataclass(frozen=True)
class Gate:
    """An event over numbered modes: at least `k` of `parts` occur, or, if `negated`, fewer do."""

    k: int
    parts: tuple["Gate | int", ...]
    negated: bool = False

    def modes(self) -> Iterator[int]:
        for part in self.parts:
            yield from part.modes() if isinstance(part, Gate) else (part,)

    def signs(self, sign: int = 1) -> set[tuple[int, int]]:
        """(mode, +1) where its failure helps the event to occur, (mode, -1) where it hinders."""
        sign = -sign if self.negated else sign
        found = (p.signs(sign) if isinstance(p, Gate) else {(p, sign)} for p in self.parts)
        return set().union(*found)

    @property
    def is_union(self) -> bool:
        return self.k == 1 and not self.negated and all(isinstance(p, int) for p in self.parts)

    def substitute(self, replace: Callable[[int], "Gate | int"]) -> "Gate":
        parts = (p.substitute(replace) if isinstance(p, Gate) else replace(p) for p in self.parts)
        return at_least(self.k, parts, self.negated)

    def margin(self, margins: Tensor, tie: float = 0.0) -> Tensor:
        """The event's own limit state, from the modes' [modes, ...]: it occurs at ≤ 0.

        Where the deciding part has others within `tie` of it, the slope is the mean of theirs.
        """
        if self.parts != tuple(range(len(margins))):
            each = margins.unbind() if margins.requires_grad else margins
            parts = [p.margin(margins, tie) if isinstance(p, Gate) else each[p] for p in self.parts]
            margins = torch.stack(parts)
        values = margins.detach()
        if self.k in (1, len(self.parts)):
            margin = values.amin(0) if self.k == 1 else values.amax(0)
        else:
            margin = values.sort(0).values[self.k - 1]
        if margins.requires_grad and torch.is_grad_enabled():
            is_tied = (values - margin).abs_() <= tie  # which an infinite margin never is
            mean = torch.where(is_tied, margins, 0.0).sum(0) / is_tied.sum(0).clamp(min=1)
            margin = margin + (mean - mean.detach())
        return 1e-300 - margin if self.negated else margin


def at_least(k: int, parts: Iterable[Gate | int], negated: bool = False) -> Gate:
    """A gate in which unions of unions are flattened."""
    flat: list[Gate | int] = []
    for part in parts:
        is_any_of = isinstance(part, Gate) and part.k == 1 and not part.negated
        if isinstance(part, Gate) and is_any_of and (k == 1 or len(part.parts) == 1):
            flat += part.parts
        else:
            flat.append(part)
    return Gate(k, tuple(dict.fromkeys(flat) if k == 1 else flat), negated)


class Event:
    """An event over modes and other events. With no parts it covers all modes.

    A vector mode's name stands for all its entries, and "name[2]" for one of them.
    """

    def __init__(self, *parts: "str | Event") -> None:
        for part in parts:
            if not isinstance(part, str | Event):
                kind = type(self).__name__
                raise ArgumentError(
                    f"{kind} takes names of modes and events, one an argument, not {part!r}"
                )
        self._parts = parts
        if self._depth_of(parts) > MOST_DEPTH and type(self) in (Series, Parallel):
            # A chain that a loop has built is one event.
            inner = (p._parts if type(p) is type(self) and p._parts else (p,) for p in parts)
            self._parts = tuple(part for group in inner for part in group)
        self._depth: int = self._depth_of(self._parts)
        if self._depth > MOST_DEPTH:
            raise InputError(
                f"events can be nested {MOST_DEPTH} deep at most; give each Series or Parallel all "
                "of its parts at once, or use CutSets"
            )

    @staticmethod
    def _depth_of(parts: Iterable["str | Event"]) -> int:
        return 1 + max((part._depth for part in parts if isinstance(part, Event)), default=0)

    def _gate(self, parts: list[Gate | int]) -> Gate:
        raise NotImplementedError

    def _resolve(self, modes: Modes) -> Gate:
        parts: list[Gate | int] = []
        for part in self._parts:
            if isinstance(part, Event):
                parts.append(part._resolve(modes))
            else:
                parts += modes.numbers(part)
        return self._gate(parts if self._parts else list(range(len(modes))))

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(map(repr, self._parts))})"


def resolve(event: Event, modes: Modes) -> Gate:
    """The event over the modes' numbers."""
    return event._resolve(modes)


class Series(Event):
    """Fails when any part fails."""

    def _gate(self, parts: list[Gate | int]) -> Gate:
        return at_least(1, parts)


class Parallel(Event):
    """Fails when every part fails."""

    def _gate(self, parts: list[Gate | int]) -> Gate:
        return at_least(len(parts), parts)


class KofN(Event):
    """Fails when at least `k` parts fail."""

    def __init__(self, k: int, *parts: str | Event) -> None:
        super().__init__(*parts)
        self._k = whole_number(k, "the k of KofN")

    def _gate(self, parts: list[Gate | int]) -> Gate:
        if self._k > len(parts):
            raise InputError(f"{self!r} can never fail: it has {len(parts)} parts; lower k")
        return at_least(self._k, parts)

    def __repr__(self) -> str:
        return f"KofN({', '.join(map(repr, (self._k, *self._parts)))})"


class Not(Event):
    """Occurs when none of its parts fails."""

    def _gate(self, parts: list[Gate | int]) -> Gate:
        return at_least(1, parts, negated=True)


def _sets(kind: str, sets: tuple[Iterable[str | Event], ...]) -> list[list[str | Event]]:
    lists: list[list[str | Event]] = []
    for given in sets:
        if isinstance(given, str | Event):
            lists.append([given])
        else:
            lists.append(sorted(given, key=str) if isinstance(given, set) else list(given))
    if not lists or not all(lists):
        raise ArgumentError(f"{kind} takes one list of modes for each set: (['a', 'b'], ['c'])")
    return lists


class CutSets(Series):
    """Fails when all the modes of any one set fail: `CutSets(["a", "b"], ["a", "c"])`."""

    def __init__(self, *sets: Iterable[str | Event]) -> None:
        super().__init__(*(Parallel(*parts) for parts in _sets("CutSets", sets)))


class LinkSets(Parallel):
    """Survives while all the modes of any one set survive."""

    def __init__(self, *sets: Iterable[str | Event]) -> None:
        super().__init__(*(Series(*parts) for parts in _sets("LinkSets", sets)))
