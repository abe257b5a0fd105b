"""The gradient of an indicator of failure, by a kernel estimate of -E[δ(g) ∂g/∂θ].

Each event is smoothed once, on its own limit state, so a failure counts once however many modes tie
for it. The kernel is the biweight of fourth order, K(t) = 105/64 (1 - 3t²)(1 - t²)² for |t| < 1.
"""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchrel.analysis.goals import Goals
from torchrel.devices import may_inspect, sent
from torchrel.model.diagram import Diagram
from torchrel.model.events import Gate, at_least
from torchrel.probability.special import TINY

_SILVERMAN = 3.1  # the factor 0.9 of his rule, for a kernel that is 3.46 times as wide as a normal
_WIDEST = 0.9  # of the median depth, which few failures give but roughly; an atom there is outside
_FEWEST = 2  # effective samples beyond a limit, for their depth to give a width
_NEAREST = 21  # samples, which in an exponential tail span ln 21 times its scale
_HALVINGS = 5  # of a width, after which the kernel holds too few samples to tell anything
_DISAGREES = 3.5  # standard errors, which chance gives to one comparison in 2,000


class SmoothedStep:
    """Gives the goals the gradient that they get through the `counted` modes.

    The failure of such a mode is 0 or 1 at a sample. Each of the others has a probability there.

    Args:
        groups: equal numbers for those of the others that share a capacity.
        tie: the share of a width within which two modes' margins differ by rounding alone.
        planned: the samples that it will get in all, if that is known.
    """

    def __init__(
        self, goals: Goals, counted: Sequence[int], groups: Sequence[int], tie: float, planned: int
    ) -> None:
        self._goals = goals
        self._counted = list(counted)
        self._tie = tie
        self.planned = planned
        self._events = [_Boundary(gate, self._counted, groups) for gate in goals.gates]
        self._widths: dict[int | None, Tensor] = {}
        """Of the modes, and of each event by its number. The first call sets them for all."""

    def __call__(self, values: Tensor, margins: Tensor, weights: Tensor | None) -> Tensor:
        """The goals' unweighted `values` [goals, n], given the counted modes' margins."""
        p = values[: self._goals.sum].detach()
        weights = torch.ones_like(margins[0]) if weights is None else weights
        chunks = max(self.planned / len(weights), 1)
        scaled = self._scaled(None, margins, weights, chunks)
        events = []
        for number, boundary in enumerate(self._events):
            margin, rises = boundary(scaled, p, self._tie)
            margin = self._scaled(
                number, margin.reshape(1, -1), (rises.abs() * weights).ravel(), chunks
            )
            events += [margin.reshape(rises.shape), rises]
        rows = sent(torch.tensor(self._counted, device="cpu"), margins.device)
        stepped: Tensor = _Slopes.apply(values, rows, scaled, *events)
        return stepped

    def _scaled(self, of: int | None, margins: Tensor, weights: Tensor, chunks: float) -> Tensor:
        if of not in self._widths:
            self._widths[of] = _fitted_widths(margins.detach(), weights, chunks)
        return margins / self._widths[of]


class _Boundary:
    """Where an event's probability at a sample rises, as the counted modes fail one after another.

    The parts of the event that have counted modes alone each get one limit state. If it has no
    other modes it is one such part, and its probability rises by 1 there.
    """

    def __init__(self, gate: Gate, counted: list[int], groups: Sequence[int]) -> None:
        self._row = {mode: row for row, mode in enumerate(counted)}
        self._modes = len(groups)
        self._parts: list[Gate] = []
        rest = self._without_counted(gate)
        fresh = range(-len(self._parts), 0)
        self._rest = Diagram(rest, [*groups, *fresh]) if isinstance(rest, Gate) else None

    def _without_counted(self, event: Gate | int) -> Gate | int:
        """With each part of counted modes as one new mode."""
        if self._is_counted(event):
            self._parts.append(at_least(1, [event]).substitute(self._row.__getitem__))
            return self._modes + len(self._parts) - 1
        if isinstance(event, int):
            return event
        counted = [part for part in event.parts if self._is_counted(part)]
        parts: list[Gate | int] = list(event.parts)
        k = event.k
        if len(counted) > 1 and k in (1, len(parts)):  # any or all of them is one part
            parts = [part for part in parts if not self._is_counted(part)]
            parts.append(at_least(min(k, len(counted)), counted))
            k = min(k, len(parts))
        return at_least(k, map(self._without_counted, parts), event.negated)

    def _is_counted(self, event: Gate | int) -> bool:
        return all(mode in self._row for mode in at_least(1, [event]).modes())

    def __call__(self, margins: Tensor, p: Tensor, tie: float) -> tuple[Tensor, Tensor]:
        """The parts' limit states in ascending order, and the rise at each; both [parts, n]."""
        if not self._parts:
            return margins[:1], torch.zeros_like(margins[:1])
        parts = torch.stack([part.margin(margins, tie) for part in self._parts])
        if self._rest is None:
            return parts, torch.ones_like(parts)
        numbers = tuple(range(len(parts)))
        ordered = torch.stack([Gate(k + 1, numbers).margin(parts, tie) for k in numbers])
        have_failed = parts[:, None] <= ordered + tie
        states = torch.nn.functional.pad(have_failed.to(p), (0, 0, 1, 0))
        others = p[:, None].expand(-1, states.shape[1], -1)
        return ordered, self._rest.probability(torch.cat([others, states])).diff(dim=0)


def _fitted_widths(margins: Tensor, weights: Tensor, chunks: float) -> Tensor:
    """For each row of weighted margins, a fraction of the distance over which its density changes.

    That distance is the median depth of the samples on the rarer side of the limit, or the depth
    over which the other side holds as much as all of those; in an exponential tail the two agree.
    The fraction falls as n^(-1/5) with the failures of so many `chunks`. That is faster than a
    smooth density needs, since the bias must stay under the standard error at a kink in it.
    """
    weights = weights.expand_as(margins)
    failed = margins <= 0
    mostly_fails = (failed * weights).sum(1, keepdim=True) > weights.sum(1, keepdim=True) / 2
    on_rarer_side = failed != mostly_fails

    # Samples beyond the deepest one on the rarer side play no part, and sorting them is slow.
    depth = margins.abs()
    count = depth.shape[1]
    if may_inspect(depth):
        deepest = torch.where(on_rarer_side, depth, 0.0).amax(1, keepdim=True)
        count = max(int((depth <= deepest).sum(1).max()), min(_NEAREST, count))
    depth, order = depth.topk(count, largest=False)
    weights = weights.gather(1, order)
    weights = weights / weights.amax(1, keepdim=True).clamp(min=TINY)
    rarer = weights * on_rarer_side.gather(1, order)
    total = rarer.sum(1, keepdim=True)
    is_within = (rarer.cumsum(1) < total / 2) & ((weights - rarer).cumsum(1) < total)
    distance = depth.gather(1, is_within.sum(1, keepdim=True).clamp(max=count - 1))
    seen = total**2 / rarer.square().sum(1, keepdim=True).clamp(min=TINY)

    # With no failure seen, the spacing of the nearest samples gives the scale of the tail.
    spacing = depth[:, min(_NEAREST, count) - 1, None] - depth[:, :1]
    distance = torch.where(seen > _FEWEST, distance, spacing * math.log(2) / math.log(_NEAREST))
    share = (_SILVERMAN * (chunks * seen) ** (-1 / 5)).clamp(max=_WIDEST)
    width = (share * distance).nan_to_num(1 / TINY, 1 / TINY)
    return _narrowed(width.clamp(TINY, 1 / TINY), depth, weights)


def _narrowed(width: Tensor, depth: Tensor, weights: Tensor) -> Tensor:
    """Halved until a kernel a quarter as wide finds the same density (Lepski 1990).

    It does not where the margin has a gap or an atom near its limit, as when a response saturates.
    """
    for _ in range(_HALVINGS):
        scaled = depth / width
        change = weights * (_kernel(scaled) - 4 * _kernel(4 * scaled))
        error = torch.linalg.vector_norm(change, dim=1, keepdim=True)
        disagrees = change.sum(1, keepdim=True).abs() > _DISAGREES * error
        if may_inspect(disagrees) and not disagrees.any():
            break
        width = torch.where(disagrees, width / 2, width)
    return width


def _kernel(t: Tensor) -> Tensor:
    inside = t.square().clamp_(max=1).neg_().add_(1)
    return (3 * inside).sub_(2).mul_(inside).mul_(inside).mul_(105 / 64)


class _Slopes(torch.autograd.Function):
    """Only the slope of a smoothed step is ever used, and that is far cheaper than the step.

    It takes the values, the counted modes' numbers and margins, and each event's margins and rises.
    """

    @staticmethod
    def forward(ctx: Any, values: Tensor, *others: Tensor) -> Tensor:
        ctx.save_for_backward(*others)
        return values.view_as(values)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        rows, margins, *events = ctx.saved_tensors
        first_event = len(grad) - len(events) // 2
        of_modes = None
        if not may_inspect(grad) or grad[:first_event].any():
            of_modes = _kernel(margins).mul_(grad[rows] + grad[first_event - 1]).neg_()
        of_events: list[Tensor | None] = []
        for margin, rises, of_goal in zip(
            events[::2], events[1::2], grad[first_event:], strict=True
        ):
            of_events += [-of_goal * rises * _kernel(margin), None]
        return grad, None, of_modes, *of_events
