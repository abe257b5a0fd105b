"""Central differences of sampled probabilities, over a step that suits them.

The step must be wide, so that many samples cross a limit or a jump within it. It must be narrow
beside the distance over which the slope changes. So it is set by what the probabilities do.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchrel.errors import InputError, ModelError
from torchrel.probability.special import TINY

_FIRST_STEP = 0.01  # of an entry's size, which changes a usual Pf by a quarter
_LONGEST_STEP = 0.05  # of that size, or of its bounds' span
_CHANGE = 1.0  # of a probability, over two steps: at fourth order, a bias of 0.05%
_AIM = 0.7  # of that change, for a step that is chosen anew
_SETTLED = 0.1  # between the slopes over one step and two, which that change leaves 6% apart
_STANDARD_ERRORS = 3
_MOST_GROWTH = 16  # of a step over which next to nothing changed
_MOST_TRIES = 24  # most of which halve the step, so enough for a scale a millionth of the first


@dataclass(frozen=True)
class Differences:
    """From the probabilities [goals, replicates] at -2, -1, 0, 1 and 2 steps."""

    step: float
    values: Sequence[Tensor]

    @staticmethod
    def of(at: Callable[[float], Tensor], centre: Tensor, step: float) -> "Differences":
        return Differences(step, [at(k * step) if k else centre for k in range(-2, 3)])

    @property
    def slope(self) -> Tensor:
        """Of fourth order. At a kink it is the mean of the two sides'."""
        return (4 * self._over(1) - self._over(2)) / 3

    def _over(self, steps: int) -> Tensor:
        return (self.values[2 + steps] - self.values[2 - steps]) / (2 * steps * self.step)

    @property
    def kink(self) -> Tensor:
        """Half of the slope ahead less the slope behind, each of second order."""
        far_behind, behind, centre, ahead, far_ahead = self.values
        return (4 * (ahead + behind) - 6 * centre - far_ahead - far_behind) / (4 * self.step)

    @property
    def gap(self) -> Tensor:
        """Between the slopes over one step and over two, which is far more than `slope` is off."""
        return self._over(1) - self._over(2)

    def has_settled(self, goals: list[int], noise: Tensor | float) -> bool:
        gap = self.gap[goals]
        error = standard_error(gap) + noise / self.step
        allowed = _SETTLED * self.slope[goals].mean(1).abs() + _STANDARD_ERRORS * error
        return bool((gap.mean(1).abs() <= allowed).all())


def standard_error(replicates: Tensor) -> Tensor:
    """Of the mean over the last axis; 0 where there is but one."""
    count = replicates.shape[-1]
    return replicates.std(-1, correction=min(count - 1, 1)) / math.sqrt(count)


def size_of(value: Tensor) -> Tensor:
    """Of each entry, by which to measure a step in it."""
    size = value.detach().abs()
    return torch.where(size > 0, size, torch.where(size.max() > 0, size.max(), 1.0))


def first_steps(
    value: Tensor, span: Tensor | None = None
) -> tuple[list[float], list[tuple[float, float]]]:
    """For each entry its size; and the first step to try, with the longest.

    An entry may be near 0 by chance, so the longest allows for the `span` of its bounds, or for 1.
    """
    size = size_of(value)
    span = torch.ones_like(size) if span is None else span.to(size).nan_to_num(posinf=1.0)
    steps = torch.stack([_FIRST_STEP * size, _LONGEST_STEP * size.maximum(span)], -1)
    return size.reshape(-1).tolist(), [(a, b) for a, b in steps.reshape(-1, 2).tolist()]


def wide_differences(
    at: Callable[[float], Tensor],
    centre: Tensor,
    goals: list[int],
    step: float,
    longest: float,
    noise: Tensor | float = 0.0,
) -> Differences:
    """Starting from `step`, with one that suits the probabilities of these `goals`.

    Args:
        at: the probabilities [goals, replicates] at an offset, with `centre` at 0.
        noise: an error in those of `goals` that their replicates do not show.
    """
    pf = centre[goals].mean(1)
    scale = pf.minimum((1 - pf).abs()).clamp(min=TINY)
    known: dict[float, Tensor] = {}

    def remembered(offset: float) -> Tensor:
        if offset not in known:
            known[offset] = at(offset)
        return known[offset]

    for tries_left in reversed(range(_MOST_TRIES)):
        try:
            far = [remembered(k * step)[goals].mean(1) for k in (-2, 2)]
            change = max(((shifted - pf).abs() / scale).max().item() for shifted in far)
            if change < _CHANGE / 3 and step < longest and tries_left:
                step = min(step * min(_toward_aim(change), _MOST_GROWTH), longest)
                continue
            if change <= _CHANGE or not tries_left:
                found = Differences.of(remembered, centre, step)
                if found.has_settled(goals, noise) or not tries_left:
                    return found
        except (InputError, ModelError):  # the step has left the range where the problem is defined
            if not tries_left:
                raise
            change = 2 * _CHANGE
        step *= 0.5 if change <= _CHANGE else _toward_aim(change)
        longest = step
    raise AssertionError


def _toward_aim(change: float) -> float:
    """The factor on a step that gave this change, as a probability grows about exponentially."""
    return math.log1p(_AIM * _CHANGE) / math.log1p(max(change, TINY))
