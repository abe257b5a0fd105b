"""Low quantiles of weighted samples: the inverse of a failure probability."""

import torch
from torch import Tensor

from torchrel.analysis.goals import Goals

WINDOW = 0.2
"""The share of a probability within which the samples give its quantile's gradient."""


def goal_samples(
    goals: Goals, goal: int, values: Tensor, weights: Tensor, tie: float = 0.0
) -> tuple[Tensor, Tensor]:
    """From the modes' margins [modes, n], the samples behind a goal's probability."""
    if goal == goals.sum:
        return values.reshape(-1), weights.repeat(len(values))
    return goals.gate(goal).margin(values, tie), weights


def order_statistic(values: Tensor, weights: Tensor, pf: float) -> Tensor:
    """The n-th smallest value, where n is the least whole number above N·pf."""
    ordered, order = values.detach().sort()
    position = (weights[order].cumsum(0) <= pf * (1 + 1e-12)).sum().clamp(max=len(values) - 1)
    return ordered[position]


def smooth_quantile(values: Tensor, weights: Tensor, pf: float) -> Tensor:
    """The mean of the values whose probability is within 20% of `pf`, under a triangular window.

    Its gradient is the mean gradient of those samples, which is the quantile's own (Hong 2009).
    """
    order = values.detach().argsort()
    distance = (weights[order].cumsum(0) - weights[order] / 2 - pf).abs()
    width = max(WINDOW * min(pf, 1 - pf), 2 * distance.min().item())
    near = (distance < width).nonzero()[:, 0]
    kernel = (1 - distance[near] / width) * weights[order[near]]
    return torch.dot(values[order[near]], kernel) / kernel.sum()
