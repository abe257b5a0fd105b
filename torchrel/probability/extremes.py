"""Extreme values: of n draws of any marginal, and the limits that those tend to."""

import math
from typing import Any

import torch
from torch import Tensor

from torchrel.checks import finite_tensor, positive_tensor, require, strict
from torchrel.errors import ArgumentError
from torchrel.probability.families import EULER, GUMBEL_STD, Gumbel
from torchrel.probability.family import Family
from torchrel.probability.marginal import Marginal
from torchrel.probability.special import TINY, log_neg_log, log_tails_of_hazard

_SERIES = 1e-4  # below which a ratio such as ln(1 + x)/x is taken from its series
_SMALL_SHAPE = 0.01  # likewise for the moments, whose differences lose more digits
_ZETAS = (
    1.6449340668482264,
    1.2020569031595942,
    1.0823232337111381,
    1.03692775514337,
    1.0173430619844,
)
_NEWTON_STEPS = 40


@strict
class Largest(Marginal):
    """The largest of `n` independent draws of `marginal`: Fⁿ. n need not be whole.

    It turns a yearly maximum into that of a service life, or with n under 1 the reverse.
    """

    _order = 1  # of the pair of tails, so that the one which is raised to n comes first

    def __init__(self, marginal: Marginal, n: Any) -> None:
        if not isinstance(marginal, Marginal):
            raise ArgumentError(f"{type(self).__name__} takes a marginal, such as tr.Gumbel(...)")
        self._base = marginal
        self._n = positive_tensor(n, f"the n of {type(self).__name__}")
        self.support = marginal.support

    @property
    def is_continuous(self) -> bool:  # type: ignore[override]
        return self._base.is_continuous

    def _raised(self, tails: tuple[Tensor, Tensor], power: Tensor) -> tuple[Tensor, Tensor]:
        tail, other = tails[:: self._order]
        is_sure = (tail == -math.inf) | (other == -math.inf)
        hazard = log_neg_log(tail.masked_fill(is_sure, -1.0), other.masked_fill(is_sure, -1.0))
        new_other, new_tail = log_tails_of_hazard(hazard + power.log())
        raised = (torch.where(is_sure, tail, new_tail), torch.where(is_sure, other, new_other))
        return raised[:: self._order]  # type: ignore[return-value]

    def tails(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return self._raised(self._base.tails(x), self._n)

    log_tails = tails

    def log_density(self, x: Tensor) -> Tensor:
        log_tail = self._base.tails(x)[:: self._order][0].clamp(min=-1 / TINY)
        return self._n.log() + (self._n - 1) * log_tail + self._base.log_pdf(x)

    def inverse_tails(self, log_p: Tensor, log_q: Tensor) -> Tensor:
        return self._base.inverse_tails(*self._raised((log_p, log_q), 1 / self._n))

    @property
    def has_jumps(self) -> bool:
        return self._base.has_jumps

    def scored(self, u: Tensor) -> tuple[Tensor, Tensor | None]:
        if self.has_jumps and self._needs_gradient and not self._base.has_score:
            raise self._no_gradient()
        return super().scored(u)


class Smallest(Largest):
    """The smallest of `n` independent draws of `marginal`, as of the links of a chain."""

    _order = -1


class SmallestGumbel(Family):
    """The smallest-value distribution: `mean=` with `std=` or `cov=`, or `location=` with `scale=`.

    F(x) = 1 - exp(-exp((x - location)/scale)).
    """

    parameters = ("location", "scale")

    def _take_parameters(self, location: Any, scale: Any) -> None:
        location = finite_tensor(location, "the location of SmallestGumbel")
        scale = positive_tensor(scale, "the scale of SmallestGumbel")
        self._mirror = Gumbel(location=-location, scale=scale)

    def _take_moments(self, mean: Tensor, std: Tensor) -> None:
        self._mirror = Gumbel(mean=-mean, std=std)

    def moments(self) -> tuple[Tensor, Tensor]:
        mean, std = self._mirror.moments()
        return -mean, std

    def log_density(self, x: Tensor) -> Tensor:
        return self._mirror.log_density(-x)

    def log_tails(self, x: Tensor) -> tuple[Tensor, Tensor]:
        log_q, log_p = self._mirror.log_tails(-x)
        return log_p, log_q

    def inverse_tails(self, log_p: Tensor, log_q: Tensor) -> Tensor:
        return -self._mirror.inverse_tails(log_q, log_p)


class GEV(Family):
    """The generalized extreme value: `shape=`, with `location=` and `scale=` or with the moments.

    F(x) = exp(-(1 + shape·z)^(-1/shape)), z = (x - location)/scale. A positive shape gives a heavy
    upper tail, 0 is Gumbel's, and a negative one has an upper end. SciPy's c is its negative.
    """

    parameters = ("location", "scale")

    def __init__(self, *unnamed: Any, shape: Any = None, **given: Any) -> None:
        if shape is None:
            raise ArgumentError("GEV needs shape=; for a shape of 0 use Gumbel")
        self._xi = finite_tensor(shape, "the shape of GEV")
        super().__init__(*unnamed, **given)

    def _take_parameters(self, location: Any, scale: Any) -> None:
        self._location = finite_tensor(location, "the location of GEV")
        self._scale = positive_tensor(scale, "the scale of GEV")
        xi = self._xi
        end = self._location - self._scale / torch.where(xi == 0, 1.0, xi)
        self.support = (torch.where(xi > 0, end, -math.inf), torch.where(xi < 0, end, math.inf))

    def _take_moments(self, mean: Tensor, std: Tensor) -> None:
        require(self._xi < 0.5, "a GEV with a deviation needs a shape under 0.5", self._xi)
        offset, spread = _standard_moments(self._xi)
        self._take_parameters(mean - offset * std / spread, std / spread)

    def moments(self) -> tuple[Tensor, Tensor]:
        offset, spread = _standard_moments(self._xi)
        return self._location + self._scale * offset, self._scale * spread

    def _log_hazard(self, x: Tensor) -> Tensor:
        """ln(-ln F)"""
        z = (x - self._location) / self._scale
        t = (self._xi * z).clamp(min=-1 + 2**-53)
        is_small = t.abs() < _SERIES
        large = torch.where(is_small, 1.0, t)
        small = torch.where(is_small, t, 0.0)
        series = 1 - small / 2 + small**2 / 3 - small**3 / 4
        return -z * torch.where(is_small, series, large.log1p() / large)

    def log_density(self, x: Tensor) -> Tensor:
        log_h = self._log_hazard(x)
        return (1 + self._xi) * log_h - log_h.clamp(max=700).exp() - self._scale.log()

    def log_tails(self, x: Tensor) -> tuple[Tensor, Tensor]:
        log_q, log_p = log_tails_of_hazard(self._log_hazard(x))
        return log_p, log_q

    def inverse_tails(self, log_p: Tensor, log_q: Tensor) -> Tensor:
        y = -log_neg_log(log_p, log_q).clamp(-1 / TINY, 1 / TINY)
        return self._location + self._scale * y * _expm1_ratio(self._xi * y)


def _expm1_ratio(x: Tensor) -> Tensor:
    is_small = x.abs() < _SERIES
    large = torch.where(is_small, 1.0, x)
    small = torch.where(is_small, x, 0.0)
    return torch.where(
        is_small, 1 + small / 2 + small**2 / 6 + small**3 / 24, large.expm1() / large
    )


def _standard_moments(xi: Tensor) -> tuple[Tensor, Tensor]:
    """Of a GEV at 0 with a scale of 1. With gₖ = Γ(1 - kξ): (g₁ - 1)/ξ and √(g₂ - g₁²)/|ξ|."""
    is_small = xi.abs() < _SMALL_SHAPE
    large = torch.where(is_small | (xi >= 1), 0.25, xi)
    bounded = torch.where(large >= 0.5, 0.25, large)
    # ln g₁/ξ, and ln(g₂/g₁²)/ξ²
    first = EULER + sum(zeta * xi ** (k - 1) / k for k, zeta in enumerate(_ZETAS, 2))
    second = sum(zeta * xi ** (k - 2) * (2**k - 2) / k for k, zeta in enumerate(_ZETAS, 2))
    first = torch.where(is_small, first, torch.lgamma(1 - large) / large)
    exact = (torch.lgamma(1 - 2 * bounded) - 2 * torch.lgamma(1 - bounded)) / bounded**2
    second = torch.where(is_small, second, exact)
    mean = first * _expm1_ratio(first * xi)
    std = (first * xi).exp() * (second * _expm1_ratio(second * xi**2)).sqrt()
    return torch.where(xi < 1, mean, math.inf), torch.where(xi < 0.5, std, math.inf)


class Frechet(Family):
    """Fréchet's distribution: `mean=` with `std=` or `cov=`, or `shape=` with `scale=`.

    F(x) = exp(-(x/scale)^-shape).
    """

    support = (0.0, math.inf)
    parameters = ("shape", "scale")
    has_positive_mean = True

    def _take_parameters(self, shape: Any, scale: Any) -> None:
        self._k = positive_tensor(shape, "the shape of Frechet")
        self._scale = positive_tensor(scale, "the scale of Frechet")

    def _take_moments(self, mean: Tensor, std: Tensor) -> None:
        """Newton's method in t = 1/shape, from above. Two last steps carry the derivatives."""
        wanted = torch.log1p((std / mean) ** 2)
        t = torch.minimum(std / mean / GUMBEL_STD, 0.5 - 0.1 * torch.exp(-wanted)).detach()
        for goal in [wanted.detach()] * _NEWTON_STEPS + [wanted] * 2:
            value = torch.lgamma(1 - 2 * t) - 2 * torch.lgamma(1 - t)
            t = t - (value - goal) / (2 * torch.digamma(1 - t) - 2 * torch.digamma(1 - 2 * t))
        self._k = 1 / t
        self._scale = mean * torch.exp(-torch.lgamma(1 - t))

    def moments(self) -> tuple[Tensor, Tensor]:
        offset, spread = _standard_moments(1 / self._k)
        return self._scale * (1 + offset / self._k), self._scale * spread / self._k

    def log_density(self, x: Tensor) -> Tensor:
        x = x.clamp(min=TINY)
        log_h = -self._k * torch.log(x / self._scale)
        return torch.log(self._k / x) + log_h - log_h.clamp(max=700).exp()

    def log_tails(self, x: Tensor) -> tuple[Tensor, Tensor]:
        log_q, log_p = log_tails_of_hazard(-self._k * torch.log(x / self._scale))
        return log_p, log_q

    def inverse_tails(self, log_p: Tensor, log_q: Tensor) -> Tensor:
        return self._scale * torch.exp(-log_neg_log(log_p, log_q) / self._k)
