"""Targets as constraints, on a scale that saturates at neither end.

A probability is flat near 0 and near 1, and its logarithm is flat near 1, so an optimizer that
oversteps finds no way back. The reliability index is flat at neither, and asinh tames its size.
"""

import math
from collections import Counter
from collections.abc import Mapping

import torch
from torch import Tensor

from torchrel.analysis.first_order.linearized import Linearized
from torchrel.analysis.goals import Goals, Limit
from torchrel.model.events import at_least
from torchrel.probability.special import TINY, beta_of, normal_log_pdf

_SURE = 1 - 1e-9  # beyond this, float64 has lost the slope of a probability
_NEARLY_CERTAIN = 0.999
_ALL_BUT_SURE = 0.999
USUAL_BETA = 3.8
"""About that at which an expected cost is least."""
SAFEST = 38.0
"""A β whose probability is as good as 0."""


def target_beta(limit: Limit) -> float:
    return beta_of(torch.tensor(limit.pf, dtype=torch.float64, device="cpu")).item()


def highest_beta(goals: Goals) -> float:
    return max(map(target_beta, goals.limits))


def slacks(goals: Goals, pf: Tensor) -> Tensor:
    """asinh(β - target β) for each limit, from every goal's `pf`; -∞ where failure is certain."""
    return slacks_of(goals, indices(goals, pf))


def slacks_of(goals: Goals, beta: Tensor) -> Tensor:
    return torch.asinh(beta - beta_of(beta.new_tensor([limit.pf for limit in goals.limits])))


def indices(goals: Goals, pf: Tensor, known: Mapping[int, Tensor] | None = None) -> Tensor:
    """Each limit's β. `known` gives that of goals where it is better known than the probability."""
    beta = list(index(pf[[limit.goal for limit in goals.limits]]).unbind())
    for number, limit in enumerate(goals.limits):
        if known and limit.goal in known:
            beta[number] = known[limit.goal]
        elif limit.goal == goals.sum:
            beta[number] = _sum_index(pf[: limit.goal], pf[limit.goal], max(0.5, limit.pf or 0.0))
    return torch.stack(beta)


def first_order_indices(goals: Goals, linear: Linearized) -> tuple[Tensor, Tensor]:
    """Each limit's β, and the goals' probabilities."""
    pf = linear.probabilities(goals, list(goals.of_interest))
    planes = Counter(linear.owners)
    pairs = zip(linear.owners, linear.beta, strict=True)
    known = {mode: beta for mode, beta in pairs if planes[mode] == 1}
    # Where failure is nearly certain, survival still has a slope.
    for goal in goals.of_interest:
        if goal == goals.sum or goal in known or linear.approximation != "msr":
            continue
        if pf[goal] > _NEARLY_CERTAIN:
            survival = linear.probability(at_least(1, [goals.gate(goal)], negated=True))
            known[goal] = -index(survival)
    return indices(goals, pf, known), pf


def index(pf: Tensor) -> Tensor:
    """β, kept finite on the safe side."""
    return torch.where(pf > _SURE, -math.inf, beta_of(pf.clamp(TINY, _SURE)).clamp(max=SAFEST))


def _sum_index(modes: Tensor, total: Tensor, knee: float) -> Tensor:
    """The β of a sum that may pass 1. Above `knee`, ln P goes on along its tangent in β."""
    at = total.new_tensor(knee)
    beta = beta_of(at)
    rate = normal_log_pdf(beta_of(at)).exp() / knee
    high = modes.detach() > knee
    if (modes > _SURE).any():
        return total.new_tensor(-math.inf)
    if high.any():
        grown = knee * torch.exp(rate * (beta - index(modes[high])))
        total = total + (grown - modes[high]).sum()
    return index(total) if total <= knee else beta - torch.log(total / knee) / rate


def yearly_index(over_span: Tensor) -> Tensor:
    """β of the worst year's rate times the years, which is cut off since it can pass 1."""
    return index(over_span.clamp(max=_ALL_BUT_SURE))
