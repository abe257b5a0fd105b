"""Approximations that are known to make Pf too low, by more than its interval shows.

Each bounds the true probability, given the estimated one. The bounds are rough and lean to the
safe side, so they serve to withhold a verdict, and never to correct a probability.
"""

import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import torch

from torchrel.analysis.goals import Limit
from torchrel.engine.instance import Instance
from torchrel.probability.special import TINY, beta_of

ALLOWANCE = 0.05
"""A target is met if the whole 95% interval lies within this share above it: 0.015 in β.

An optimum lies on its target, so without some allowance no sample could ever show it to be met.
"""

LOST_VARIANCE = 1e-3
"""The share that a field may lose unnoted. It is up to 0.5% in Pf at one point, at β = 3."""

_OVERSHOOT = 2 * 0.5826  # Siegmund's, in deviations of a Brownian bridge at the middle of a step
_LEAST_CORRELATION = 0.5  # under it, a step may hold any number of peaks


def _unbounded(pf: float) -> float:
    return math.inf


@dataclass(frozen=True)
class Approximation:
    reason: str
    remedy: str
    bound: Callable[[float], float] = _unbounded

    def could_hide_a_miss(self, pf: float, target: float) -> bool:
        """Whether it could exceed the allowance, and carry an estimate of `pf` past the target."""
        return self.bound(min(pf, target)) > (1 + ALLOWANCE) * target

    @property
    def note(self) -> str:
        return f'The verdict "met" is withheld, as {self.reason}; {self.remedy}.'


UNEXPLORED = Approximation(
    "there was no search for further regions of failure",
    "give 'importance' or 'line' explore=True, allow 100,000 evaluations or more, or for an "
    "expensive model use method 'active'",
)

_LONG_YEARS = Approximation(
    "the times are more than a year apart, so the worst year's rate is known only as a mean over "
    "several years",
    "give a time in every year",
)


def approximations_of(instance: Instance, limit: Limit) -> Iterator[Approximation]:
    """Those in the problem's statement, which no method and no effort removes."""
    service = instance.statement.service
    for name, field in instance.inputs.fields.items():
        if field.lost_variance > LOST_VARIANCE:
            yield Approximation(
                f"the variance that the field {name!r} leaves out could carry Pf past the target",
                "give it more terms=, or else fewer points or a regular grid",
                functools.partial(_with_lost_variance, field.lost_variance, field.shape.numel()),
            )
        correlations = None if service is None else field._over_longest_step(service.times)
        if service is not None and correlations is not None:
            yield Approximation(
                f"the process {name!r} may peak between the times, where no failure is looked for",
                "space the times more closely, or if each value holds until the next time, state "
                "them as a vector input",
                functools.partial(_between_times, *correlations, len(service.times)),
            )
    if service is not None and limit.yearly is not None and service.skips_years:
        yield _LONG_YEARS


def _with_lost_variance(lost: float, points: int, pf: float) -> float:
    """As if the worst point governed, and the part left out were at its expected largest there."""
    largest = math.sqrt(2 * lost * math.log(points))
    beta = max(_beta(pf), 0.0) * math.sqrt(1 - lost) - largest
    return max(pf, math.erfc(beta / math.sqrt(2)) / 2)


def _between_times(whole: float, half: float, times: int, pf: float) -> float:
    """As if the process alone governed. Its correlations are over a `whole` step and `half` of one.

    A smooth process crosses a level more often than its values at the times do, by Rice's rate
    over theirs. A rough one also overshoots the line between them (Siegmund 1985).
    """
    if whole < _LEAST_CORRELATION:
        return math.inf
    level = max(_beta(pf / times), 0.0)
    reach = max(level * math.sqrt(max(1 - whole, 0.0) / (1 + whole) / 2), TINY)
    crossings = 2 * reach / (math.sqrt(math.pi) * math.erf(reach))
    at_middle = math.sqrt(max(1 - 2 * half**2 / (1 + whole), 0.0))  # its deviation, given the ends
    return pf * crossings * math.exp(_OVERSHOOT * at_middle * level)


def _beta(pf: float) -> float:
    return beta_of(torch.tensor(max(pf, TINY), dtype=torch.float64, device="cpu")).item()
