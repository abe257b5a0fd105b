"""Targets as constraints, on a scale that saturates at neither end.

A probability is flat near 0 and near 1, and its logarithm is flat near 1, so an optimizer that
oversteps finds no way back. The reliability index is flat at neither, and asinh tames its size.
"""

import math
from collections.abc import Mapping

import torch
from torch import Tensor

from torchrel.analysis.goals import Goals, Limit
from torchrel.probability.special import TINY, beta_of, normal_log_pdf

_SURE = 1 - 1e-9  # beyond this, float64 has lost the slope of a probability
_USUAL_BETA = 3.8
SAFEST = 38.0
"""A β whose probability is as good as 0."""


def target_beta(limit: Limit) -> float:
    return beta_of(torch.tensor(limit.pf, dtype=torch.float64, device="cpu")).item()


def highest_beta(goals: Goals) -> float:
    """Of the targets; with none, about that at which an expected cost is least."""
    return max(map(target_beta, goals.limits), default=_USUAL_BETA)


def slacks(goals: Goals, pf: Tensor, known: Mapping[int, Tensor] | None = None) -> Tensor:
    """asinh(β - target β) for each limit, from every goal's `pf`; -∞ where failure is certain.

    `known` gives the β of goals where that is better known than the probability.
    """
    wanted = pf.new_tensor([limit.pf for limit in goals.limits])
    beta = list(index(pf[[limit.goal for limit in goals.limits]]).unbind())
    for number, limit in enumerate(goals.limits):
        if known and limit.goal in known:
            beta[number] = known[limit.goal]
        elif limit.goal == goals.sum:
            beta[number] = _sum_index(pf[: limit.goal], pf[limit.goal], max(0.5, limit.pf or 0.0))
    return torch.asinh(torch.stack(beta) - beta_of(wanted))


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
