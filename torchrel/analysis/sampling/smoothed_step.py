"""The gradient of an indicator of failure, by a kernel estimate of -E[δ(g) ∂g/∂θ]."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchrel.probability.special import TINY

_FAINTEST = 150.0  # -ln of the least kernel weight that is kept: subnormal numbers are very slow
_SILVERMAN = 0.9  # the factor of his rule for a bandwidth
_FEWEST = 2  # effective samples beyond a limit, for their depth to give a bandwidth
_TRACE = 1e-9  # of the weight, for a mode that has no part in any event of interest
_NEAREST = 21  # samples, whose spacing gives the bandwidth of a mode that never fails


@dataclass(frozen=True)
class SmoothedStep:
    """Two widths cancel the bias of order h².

    That kernel has negative tails, so a mode with no sample near its limit gets the plain one.
    """

    width: Tensor
    """[modes, 1], like the next."""
    has_failures: Tensor

    @staticmethod
    def fitted(margins: Tensor, events: Tensor, weights: Tensor | None) -> "SmoothedStep":
        """A fraction of the distance over which the density of each mode's margin changes.

        That distance is the median depth of the samples on the rarer side of the limit, weighted as
        in the `events` that matter. The fraction falls as n^(-1/7), which keeps the bias under 1%
        from a few dozen failures on, and below the standard error as n grows.
        """
        if weights is None:
            weights = torch.ones_like(margins[0])
        failed = margins <= 0
        mostly_fails = (failed * weights).sum(1, keepdim=True) > weights.sum() / 2
        on_rarer_side = failed != mostly_fails
        mass = events * weights
        shares = (mass / mass.sum(1, keepdim=True).clamp(min=TINY)).sum(0)
        shares = on_rarer_side * (shares + _TRACE * weights / weights.sum())

        # Samples beyond the deepest one on the rarer side play no part, and sorting them is dear.
        depth = margins.abs()
        count = depth.shape[1]
        if depth.is_cpu:  # counting them would wait for a GPU
            deepest = torch.where(on_rarer_side, depth, 0.0).amax(1, keepdim=True)
            count = max(int((depth <= deepest).sum(1).max()), min(_NEAREST, count))
        depth, order = depth.topk(count, largest=False)
        cumulative = shares.gather(1, order).cumsum(1)
        middle = (cumulative < cumulative[:, -1:] / 2).sum(1, keepdim=True)
        seen = cumulative[:, -1] ** 2 / (shares**2).sum(1).clamp(min=TINY)
        width = _SILVERMAN * depth.gather(1, middle)[:, 0] * seen.clamp(min=1) ** (-1 / 7)

        # With no failure seen, the step must be narrow beside the tail of the nearest samples. A
        # wider one would reach their bulk, and give a safe mode a slope that swamps a rare one's.
        gap = depth[:, min(2, count - 1)]
        tail = depth[:, min(_NEAREST, count) - 1] - depth[:, 0]
        narrow = torch.minimum(gap / 4, tail / 8)
        has_failures = seen > _FEWEST
        width = torch.where(has_failures, width, narrow).clamp(TINY, 1 / TINY)
        return SmoothedStep(width[:, None], has_failures[:, None])

    def __call__(self, margins: Tensor) -> Tensor:
        """Zeros, with the gradient of a smoothed indicator of margin ≤ 0."""
        zeros: Tensor = _Slope.apply(margins, self.width, self.has_failures)
        return zeros


class _Slope(torch.autograd.Function):
    """Only the slope of the step is ever used, and that is far cheaper than the step."""

    @staticmethod
    def forward(ctx: Any, margins: Tensor, width: Tensor, has_failures: Tensor) -> Tensor:
        ctx.save_for_backward(margins, width, has_failures.to(margins))
        return margins.new_zeros(()).expand_as(margins)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None]:
        margins, width, second = ctx.saved_tensors  # the second kernel's weight is 1 or 0
        exponent = (margins / width).square_().mul_(-1 / 4).clamp_(min=-2 * _FAINTEST)
        wide = torch.threshold_(exponent.exp_(), math.exp(-_FAINTEST), 0.0)
        # The two normal densities are (1 + second) wide² and second wide/√2, over this scale.
        scale = -math.sqrt(2 * math.pi) * width
        slope = (wide * ((1 + second) / scale)).sub_(second / (math.sqrt(2) * scale)).mul_(wide)
        return slope.mul_(grad), None, None
