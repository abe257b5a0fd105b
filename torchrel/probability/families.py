"""The marginals whose distribution functions have a closed form."""

import math
from typing import Any

import torch
from torch import Tensor

from torchrel.checks import between, finite_tensor, positive_tensor, real_tensor, require, strict
from torchrel.errors import ArgumentError, InputError
from torchrel.probability.family import Family
from torchrel.probability.marginal import NormalBased
from torchrel.probability.special import (
    SQRT2,
    erfinv_of_uniform,
    log_neg_log,
    log_tails_of_hazard,
    normal_cdf,
    normal_log_pdf,
)

EULER = 0.5772156649015329
GUMBEL_STD = math.pi / math.sqrt(6)
_LEAST = 1e-307  # about the least positive number that keeps its digits
_NEWTON_STEPS = 7


class Normal(Family, NormalBased):
    """The normal distribution: `mean=` with `std=` or `cov=`."""

    def _take_moments(self, mean: Tensor, std: Tensor) -> None:
        self._mean = mean
        self._std = std

    def moments(self) -> tuple[Tensor, Tensor]:
        return self._mean, self._std

    def log_density(self, x: Tensor) -> Tensor:
        return normal_log_pdf(self.to_normal(x)) - self._std.log()

    def from_normal(self, u: Any) -> Tensor:
        return torch.addcmul(self._mean, real_tensor(u, "u"), self._std)

    def from_uniform(self, p: Tensor) -> Tensor:
        return torch.addcmul(self._mean, erfinv_of_uniform(p), self._std, value=SQRT2)

    def to_normal(self, x: Any) -> Tensor:
        return (real_tensor(x, "x") - self._mean) * self._std.reciprocal()

    def cdf(self, x: Any) -> Tensor:
        return _normal_cdf(real_tensor(x, "x"), self._mean, self._std)


def _normal_cdf(x: Tensor, mean: Tensor, std: Tensor) -> Tensor:
    """In the fewest passes over x."""
    return 0.5 * torch.erfc((mean - x) * (SQRT2 * std).reciprocal())


class LogNormal(Family, NormalBased):
    """X with normal ln X: `mean=` with `std=` or `cov=` of X, or `log_mean=` with `log_std=`."""

    support = (0.0, math.inf)
    parameters = ("log_mean", "log_std")
    has_positive_mean = True

    def _take_parameters(self, log_mean: Any, log_std: Any) -> None:
        self._mu = finite_tensor(log_mean, "the log_mean of LogNormal")
        self._sigma = positive_tensor(log_std, "the log_std of LogNormal")

    def _take_moments(self, mean: Tensor, std: Tensor) -> None:
        variance = torch.log1p((std / mean) ** 2)
        self._mu = mean.log() - variance / 2
        self._sigma = variance.sqrt()

    def moments(self) -> tuple[Tensor, Tensor]:
        mean = torch.exp(self._mu + self._sigma**2 / 2)
        return mean, mean * torch.expm1(self._sigma**2).sqrt()

    def log_density(self, x: Tensor) -> Tensor:
        return normal_log_pdf(self._score(x)) - torch.log(self._sigma * x.clamp(min=_LEAST))

    def _score(self, x: Tensor) -> Tensor:
        return (x.clamp(min=_LEAST).log() - self._mu) * self._sigma.reciprocal()

    def from_normal(self, u: Any) -> Tensor:
        return torch.addcmul(self._mu, real_tensor(u, "u"), self._sigma).exp()

    def to_normal(self, x: Any) -> Tensor:
        x = real_tensor(x, "x")
        return torch.where(x <= 0, -math.inf, self._score(x))

    def cdf(self, x: Any) -> Tensor:
        return _normal_cdf(real_tensor(x, "x").clamp(min=_LEAST).log(), self._mu, self._sigma)


class Gumbel(Family):
    """The largest-value distribution: `mean=` with `std=` or `cov=`, or `location=` with `scale=`.

    F(x) = exp(-exp(-(x - location)/scale)).
    """

    parameters = ("location", "scale")

    def _take_parameters(self, location: Any, scale: Any) -> None:
        self._location = finite_tensor(location, "the location of Gumbel")
        self._scale = positive_tensor(scale, "the scale of Gumbel")

    def _take_moments(self, mean: Tensor, std: Tensor) -> None:
        self._scale = std / GUMBEL_STD
        self._location = mean - EULER * self._scale

    def moments(self) -> tuple[Tensor, Tensor]:
        return self._location + EULER * self._scale, GUMBEL_STD * self._scale

    def log_density(self, x: Tensor) -> Tensor:
        log_h = (self._location - x) / self._scale
        return log_h - log_h.clamp(max=700).exp() - self._scale.log()

    def log_tails(self, x: Tensor) -> tuple[Tensor, Tensor]:
        log_q, log_p = log_tails_of_hazard((self._location - x) / self._scale)
        return log_p, log_q

    def inverse_tails(self, log_p: Tensor, log_q: Tensor) -> Tensor:
        return self._location - self._scale * log_neg_log(log_p, log_q)

    def from_uniform(self, p: Tensor) -> Tensor:
        return torch.addcmul(self._location, p.log().neg_().log_(), -self._scale)


class Weibull(Family):
    """The two-parameter Weibull: `mean=` with `std=` or `cov=`, or `shape=` with `scale=`.

    F(x) = 1 - exp(-(x/scale)^shape).
    """

    support = (0.0, math.inf)
    parameters = ("shape", "scale")
    has_positive_mean = True

    def _take_parameters(self, shape: Any, scale: Any) -> None:
        self._k = positive_tensor(shape, "the shape of Weibull")
        self._scale = positive_tensor(scale, "the scale of Weibull")

    def _take_moments(self, mean: Tensor, std: Tensor) -> None:
        self._k = _weibull_shape(std / mean)
        self._scale = mean * torch.exp(-torch.lgamma(1 + 1 / self._k))

    def moments(self) -> tuple[Tensor, Tensor]:
        mean = self._scale * torch.lgamma(1 + 1 / self._k).exp()
        return mean, mean * torch.expm1(_log_second_moment(1 / self._k)).sqrt()

    def log_density(self, x: Tensor) -> Tensor:
        z = x / self._scale
        return torch.log(self._k / self._scale) + torch.xlogy(self._k - 1, z) - z**self._k

    def log_tails(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return log_tails_of_hazard(self._k * torch.log(x / self._scale))

    def inverse_tails(self, log_p: Tensor, log_q: Tensor) -> Tensor:
        return self._scale * torch.exp(log_neg_log(log_q, log_p) / self._k)


def _log_second_moment(t: Tensor) -> Tensor:
    """ln(1 + cov²) of a Weibull variable of shape 1/t."""
    return torch.lgamma(1 + 2 * t) - 2 * torch.lgamma(1 + t)


def _weibull_shape(cov: Tensor) -> Tensor:
    """Newton's method in ln t. Two last steps, at the root, carry the derivatives."""
    wanted = torch.log1p(cov**2).log()
    t = (cov.detach() / GUMBEL_STD).clamp(max=2.0)
    for goal in [wanted.detach()] * _NEWTON_STEPS + [wanted] * 2:
        value = _log_second_moment(t)
        slope = 2 * t * (torch.digamma(1 + 2 * t) - torch.digamma(1 + t)) / value
        t = t * torch.exp((goal - value.log()) / slope)
    return 1 / t


@strict
class Exponential(Weibull):
    """The exponential distribution: `mean=`, or `characteristic=` with `fractile=`."""

    def __init__(
        self, *, mean: Any = None, characteristic: Any = None, fractile: Any = None
    ) -> None:
        if (mean is None) == (characteristic is None) or (fractile is None) != (
            characteristic is None
        ):
            raise ArgumentError("Exponential takes mean=, or characteristic= with fractile=")
        if mean is None:
            self.fractile = between(fractile, "the fractile of Exponential", 0, 1)
            value = positive_tensor(characteristic, "the characteristic value of Exponential")
            mean = value / -math.log1p(-self.fractile)
        super().__init__(shape=1.0, scale=positive_tensor(mean, "the mean of Exponential"))


class Uniform(Family):
    """The uniform distribution: `low=` with `high=`, or `mean=` with `std=` or `cov=`."""

    parameters = ("low", "high")

    def _take_parameters(self, low: Any, high: Any) -> None:
        self._low, self._high = self.support = interval("Uniform", low, high)
        self._width = self._high - self._low

    def _take_moments(self, mean: Tensor, std: Tensor) -> None:
        self._take_parameters(mean - math.sqrt(3) * std, mean + math.sqrt(3) * std)

    def moments(self) -> tuple[Tensor, Tensor]:
        return self._low + self._width / 2, self._width / math.sqrt(12)

    def log_density(self, x: Tensor) -> Tensor:
        return 0 * x - self._width.log()

    def log_tails(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return torch.log((x - self._low) / self._width), torch.log((self._high - x) / self._width)

    def inverse_tails(self, log_p: Tensor, log_q: Tensor) -> Tensor:
        from_low = self._width * log_p.exp()
        from_high = self._width * log_q.exp()
        return torch.where(log_p < log_q, self._low + from_low, self._high - from_high)

    def from_normal(self, u: Any) -> Tensor:
        u = real_tensor(u, "u")
        lower = u < 0
        inset = self._width * normal_cdf(torch.where(lower, u, -u))
        return torch.where(lower, self._low + inset, self._high - inset)

    def from_uniform(self, p: Tensor) -> Tensor:
        return torch.addcmul(self._low, p, self._width)


def interval(family: str, low: Any, high: Any) -> tuple[Tensor, Tensor]:
    ends = finite_tensor(low, f"the low of {family}"), finite_tensor(high, f"the high of {family}")
    if len({end.numel() for end in ends} - {1}) > 1:
        raise InputError(f"the low and the high of {family} must have one length")
    require(ends[1] > ends[0], f"the high of {family} must be above its low", ends[1])
    return ends


class Triangular(Family):
    """`low=`, `mode=` and `high=`; or a symmetric one by `mean=` with `std=` or `cov=`."""

    parameters = ("low", "mode", "high")

    def _take_parameters(self, low: Any, mode: Any, high: Any) -> None:
        self._low, self._high = self.support = interval("Triangular", low, high)
        self._mode = finite_tensor(mode, "the mode of Triangular")
        is_inside = (self._mode >= self._low) & (self._mode <= self._high)
        require(is_inside, "the mode of Triangular must lie from its low to its high", self._mode)

    def _take_moments(self, mean: Tensor, std: Tensor) -> None:
        self._take_parameters(mean - math.sqrt(6) * std, mean, mean + math.sqrt(6) * std)

    def _sides(self) -> tuple[Tensor, Tensor, Tensor]:
        """The rising side, the falling side and the whole."""
        return self._mode - self._low, self._high - self._mode, self._high - self._low

    def moments(self) -> tuple[Tensor, Tensor]:
        rise, fall, width = self._sides()
        return (self._low + self._mode + self._high) / 3, ((width**2 - rise * fall) / 18).sqrt()

    def _on_side(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Whether x is on the rising side; its distance from that side's end; and that side."""
        rise, fall, _ = self._sides()
        is_rising = (x < self._mode) | (fall == 0)
        inset = torch.where(is_rising, x - self._low, self._high - x)
        return is_rising, inset, torch.where(is_rising, rise, fall)

    def log_density(self, x: Tensor) -> Tensor:
        _, inset, side = self._on_side(x)
        return torch.log(2 * inset / (side * self._sides()[2]))

    def log_tails(self, x: Tensor) -> tuple[Tensor, Tensor]:
        is_rising, inset, side = self._on_side(x)
        rise, fall, width = self._sides()
        near = 2 * inset.log() - torch.log(side * width)
        beyond = torch.where(is_rising, fall, rise) + (x - self._mode).abs() * (1 + inset / side)
        other = torch.log(beyond / width)
        return torch.where(is_rising, near, other), torch.where(is_rising, other, near)

    def inverse_tails(self, log_p: Tensor, log_q: Tensor) -> Tensor:
        rise, fall, width = self._sides()
        is_rising = torch.where(
            log_p < log_q, log_p.exp() * width < rise, log_q.exp() * width >= fall
        )
        side = torch.where(is_rising, rise, fall)
        inset = (side * width).sqrt() * (torch.where(is_rising, log_p, log_q) / 2).exp()
        return torch.where(is_rising, self._low + inset, self._high - inset)
