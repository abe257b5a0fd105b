"""An independent check that importance sampling reaches all of an event.

A sampler that misses a region shows no sign of it, and two estimates can only be compared to within
the rougher one's error. So the check looks at points instead. A subset simulation gives failures
that are distributed as the event's probability is. At each, it computes what one sample there would
add to the estimate. Where that is more than the estimate's whole error, the samples cannot have
been there, and the share of such points is the share of the probability that was missed.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchrel.analysis.sampling.exploring.scout import SubsetEstimate
from torchrel.analysis.sampling.integrand import Draw, Integrand

_LEAST_SHARE = 0.02  # a descent has too few independent points to show less than this
_HARMLESS = 200.0  # times the probability: a weight that sound proposals reach now and then
_DISAGREEMENT = 10.0  # a factor that the rough probability is very seldom too high by
_MOST_POINTS = 1000
_MOST_DOUBLINGS = 16


@dataclass(frozen=True)
class Audit:
    """Of one goal."""

    rough: float
    contributions: Tensor
    """What a sample at each typical failure would add to the sum."""

    @staticmethod
    def of(integrand: Integrand, goal: int, descent: SubsetEstimate) -> "Audit":
        proposal = integrand.plan.proposal
        u = descent.failures[:, : integrand.dims]
        if proposal is None or not len(u):
            return Audit(descent.probability, u.new_zeros(0))
        u = u[:: 1 + len(u) // _MOST_POINTS]
        with torch.no_grad():
            values, _ = integrand.values(Draw(u, proposal.weights(u)))
        return Audit(descent.probability, values[goal].double())

    def missed(self, pf: float, target: float, rel_error: float, count: float) -> float:
        """The probability that `count` samples do not reach, or 0 if that is not significant."""
        scale = max(pf, target)
        if self.rough > _DISAGREEMENT * max(pf, target / _DISAGREEMENT):
            return self.rough
        if not len(self.contributions):
            return 0.0
        beyond = self.contributions > max(rel_error * count, _HARMLESS) * scale
        missed = float(beyond.double().mean()) * max(pf, self.rough)
        return missed if missed > max(rel_error, _LEAST_SHARE) * scale else 0.0

    def samples_needed(self, pf: float, target: float, rel_error: float, count: int) -> float:
        """The first doubling of `count` at which nothing would be missed."""
        counts = (count * 2**doublings for doublings in range(_MOST_DOUBLINGS))
        return next((n for n in counts if not self.missed(pf, target, rel_error, n)), math.inf)
