"""Any marginal, cut off at one end or both."""

import math
from typing import Any

import torch
from torch import Tensor

from torchrel.checks import real_tensor, require, strict
from torchrel.errors import ArgumentError
from torchrel.probability.marginal import Marginal
from torchrel.probability.special import log1mexp

_GAUSS = ((0.5 - math.sqrt(0.15), 5 / 18), (0.5, 8 / 18), (0.5 + math.sqrt(0.15), 5 / 18))


def _log_sum(cut: Tensor, log_tail: Tensor) -> Tensor:
    """The second derivative of `torch.logaddexp` is NaN for terms that lie far apart."""
    return torch.stack(torch.broadcast_tensors(cut.clamp(min=-1e300), log_tail)).logsumexp(0)


@strict
class Truncated(Marginal):
    """`marginal` given that it lies in [`low`, `high`]. Its parameters are those before the cut."""

    def __init__(self, marginal: Marginal, *, low: Any = -math.inf, high: Any = math.inf) -> None:
        if not isinstance(marginal, Marginal) or not marginal.is_continuous:
            raise ArgumentError("Truncated takes a continuous marginal, such as tr.Normal(...)")
        own_low, own_high = (real_tensor(end, "the support") for end in marginal.support)
        self._base = marginal
        self._low = torch.maximum(real_tensor(low, "the low of Truncated"), own_low)
        self._high = torch.minimum(real_tensor(high, "the high of Truncated"), own_high)
        self.support = self._low, self._high
        rule = "the high of Truncated must be above its low, with some probability between them"
        require(self._high > self._low, rule, self._high)
        self._log_mass = self._log_between(self._low, self._high)
        require(self._log_mass.isfinite(), rule, self._high)

    def _log_between(self, a: Tensor, b: Tensor) -> Tensor:
        """ln P(a < X < b) of the base: a difference of tails, or quadrature where that cancels."""
        (p_a, q_a) = self._base.tails(a)
        (p_b, q_b) = self._base.tails(b)
        lower = p_b < q_a
        larger = torch.where(lower, p_b, q_a)
        smaller = torch.where(lower, p_a, q_b)
        ratio = smaller - torch.where(larger.isinf(), 0.0, larger)
        close = ratio > -1e-3
        start = self._base.made_safe(a, ~close)
        width = torch.where(close, b - a, 1e-300).clamp(min=1e-320)
        terms = [self._base.log_pdf(start + t * width) + math.log(w) for t, w in _GAUSS]
        quadrature = torch.stack(terms).logsumexp(0) + width.log()
        return torch.where(close, quadrature, larger + log1mexp(ratio.clamp(max=-1e-3)))

    def log_density(self, x: Tensor) -> Tensor:
        return self._base.log_pdf(x) - self._log_mass

    def log_tails(self, x: Tensor) -> tuple[Tensor, Tensor]:
        below = self._log_between(self._low, x)
        above = self._log_between(x, self._high)
        return (below - self._log_mass).clamp(max=0), (above - self._log_mass).clamp(max=0)

    def inverse_tails(self, log_p: Tensor, log_q: Tensor) -> Tensor:
        cut_below = self._base.tails(self._low)[0]
        cut_above = self._base.tails(self._high)[1]
        x = self._base.inverse_tails(
            _log_sum(cut_below, log_p + self._log_mass),
            _log_sum(cut_above, log_q + self._log_mass),
        )
        # Beside a cut that sum loses the small term, and the density is as good as constant.
        for end, tails, log_tail, sign in (
            (self._low, self._base.tails(self._low), log_p, 1),
            (self._high, self._base.tails(self._high), log_q, -1),
        ):
            beside = log_tail + self._log_mass < torch.minimum(*tails) - 18
            density = self._base.log_pdf(self._base.made_safe(end, ~beside))
            inset = torch.where(beside, log_tail + self._log_mass - density, 0.0).exp()
            x = torch.where(beside, end + sign * inset, x)
        return x.clamp(self._low, self._high)
