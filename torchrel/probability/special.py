"""Functions of the normal distribution that keep their accuracy, and gradients, in both tails."""

import functools
import math

import numpy as np
import torch
from torch import Tensor

LOG_SQRT_2PI = 0.5 * math.log(2 * math.pi)
LOG_HALF = math.log(0.5)
SQRT2 = math.sqrt(2.0)
TINY = 1e-300
"""Stands for 0 in a denominator or a logarithm. Its reciprocal is still finite."""


def normal_cdf(u: Tensor) -> Tensor:
    """Φ(u). `torch.special.ndtr` loses the left tail; erfc does not."""
    return 0.5 * torch.erfc(u * (-1 / SQRT2))


def normal_log_pdf(u: Tensor) -> Tensor:
    return -0.5 * u * u - LOG_SQRT_2PI


def normal_log_cdf(u: Tensor) -> Tensor:
    """ln Φ(u). `torch.special.log_ndtr` has a poor gradient far to the left, and no vmap rule."""
    left = u < -1
    v = torch.where(left, u, -1.0)
    w = torch.where(left, 0.0, u)
    tail = torch.log(0.5 * torch.special.erfcx(v * (-1 / SQRT2))) - 0.5 * v * v
    return torch.where(left, tail, torch.log1p(-normal_cdf(-w)))


def normal_quantile(p: Tensor) -> Tensor:
    """Φ⁻¹(p), accurate for small p."""
    quantile: Tensor = torch.special.ndtri(p)
    return quantile


def normal_quantile_of_log(log_p: Tensor) -> Tensor:
    """Φ⁻¹(exp(log_p)), also where the exponential underflows."""
    deep = log_p < -600
    t = -2 * torch.where(deep & log_p.isfinite(), log_p, -600.0)
    u = -torch.sqrt(t - torch.log(2 * math.pi * t))
    for _ in range(2):  # Newton on ln Φ, whose slope there is -u - 1/u
        u = u + (normal_log_cdf(u) + t / 2) / (u + 1 / u)
    u = torch.where(log_p == -math.inf, -math.inf, u)
    return torch.where(deep, u, normal_quantile(torch.where(deep, -1.0, log_p).exp()))


def normal_score(log_p: Tensor, log_q: Tensor) -> Tensor:
    """The u with Φ(u) = p and Φ(-u) = q, taken from whichever tail is the smaller."""
    lower = log_p < log_q
    u = normal_quantile_of_log(torch.where(lower, log_p, log_q))
    return torch.where(lower, u, -u)


def normal_from_uniform(p: Tensor) -> Tensor:
    """Φ⁻¹(p) for sample points, which lie on a grid of 2⁻⁵²: there erfinv is exact and faster."""
    return erfinv_of_uniform(p).mul_(SQRT2)


def erfinv_of_uniform(p: Tensor) -> Tensor:
    """The same over √2, for a caller that scales it anyway."""
    return torch.rsub(p, -1, alpha=-2).erfinv_()


# Wichura (1988), algorithm AS 241: numerators and denominators, with the highest power first.
_CENTRAL = (
    (
        *(2509.0809287301227, 33430.57558358813, 67265.7709270087),
        *(45921.95393154987, 13731.69376550946, 1971.5909503065513),
        *(133.14166789178438, 3.3871328727963665),
    ),
    (
        *(5226.495278852854, 28729.085735721943, 39307.89580009271),
        *(21213.794301586597, 5394.196021424751, 687.1870074920579),
        *(42.31333070160091, 1.0),
    ),
)
_NEAR_TAIL = (
    (
        *(0.0007745450142783414, 0.022723844989269184, 0.2417807251774506),
        *(1.2704582524523684, 3.6478483247632045, 5.769497221460691),
        *(4.630337846156546, 1.4234371107496835),
    ),
    (
        *(1.0507500716444169e-09, 0.0005475938084995345, 0.015198666563616457),
        *(0.14810397642748008, 0.6897673349851, 1.6763848301838038),
        *(2.053191626637759, 1.0),
    ),
)
_FAR_TAIL = (
    (
        *(2.0103343992922881e-07, 2.7115555687434876e-05, 0.0012426609473880784),
        *(0.026532189526576124, 0.29656057182850487, 1.7848265399172913),
        *(5.463784911164114, 6.657904643501103),
    ),
    (
        *(2.0442631033899397e-15, 1.421511758316446e-07, 1.8463183175100548e-05),
        *(0.0007868691311456133, 0.014875361290850615, 0.1369298809227358),
        *(0.599832206555888, 1.0),
    ),
)


def erfinv_by_arithmetic(x: Tensor) -> Tensor:
    """erfinv to 1e-15, in steps that a compiler can vectorize. Uncompiled, it is slow."""
    q = x / 2
    is_central = q.abs() <= 0.425
    central = 0.180625 - q * q
    r = torch.sqrt(-torch.log(0.5 - q.abs()))
    is_near = r <= 5

    def polynomial(part: int) -> Tensor:
        near = _horner(_NEAR_TAIL[part], r - 1.6)
        tail = torch.where(is_near, near, _horner(_FAR_TAIL[part], r - 5))
        return torch.where(is_central, _horner(_CENTRAL[part], central), tail)

    factor = torch.where(is_central, q, torch.where(q < 0, -1.0, 1.0).to(q.dtype))
    score = factor * polynomial(0) / (SQRT2 * polynomial(1))
    return torch.where(r == math.inf, factor * r, score)


def _horner(coefficients: tuple[float, ...], x: Tensor) -> Tensor:
    total = coefficients[0] * x + coefficients[1]
    for coefficient in coefficients[2:]:
        total = total * x + coefficient
    return total


def log1mexp(x: Tensor) -> Tensor:
    """ln(1 - exp(x)) for x ≤ 0 (Mächler 2012)."""
    near = x > LOG_HALF
    zero = x >= 0
    close = torch.log(-torch.expm1(torch.where(near & ~zero, x, -1.0)))
    away = torch.log1p(-torch.exp(torch.where(near, -1.0, x)))
    return torch.where(zero, -math.inf, torch.where(near, close, away))


def log_neg_log(log_p: Tensor, log_q: Tensor) -> Tensor:
    """ln(-ln p), also where p is so close to 1 that only q = 1 - p can tell."""
    close = log_q < -40
    return torch.where(close, log_q, torch.log(-torch.where(close, -1.0, log_p)))


def log_tails_of_hazard(log_h: Tensor) -> tuple[Tensor, Tensor]:
    """ln(1 - exp(-h)) and ln exp(-h), from ln h."""
    minus_h = -torch.exp(log_h.clamp(max=700))
    return torch.where(log_h < -40, log_h, log1mexp(minus_h.clamp(max=-1e-18))), minus_h


_legendre = functools.cache(np.polynomial.legendre.leggauss)


def gauss_legendre(count: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """Nodes and weights on (-1, 1)."""
    nodes, weights = _legendre(count)
    return torch.tensor(nodes, device=device), torch.tensor(weights, device=device)


def beta_of(pf: Tensor) -> Tensor:
    """The reliability index -Φ⁻¹(pf). At 0 and 1 it is infinite, with a gradient of zero."""
    inside = (pf > 0) & (pf < 1)
    edge = (
        torch.full_like(pf, math.nan).masked_fill(pf <= 0, math.inf).masked_fill(pf >= 1, -math.inf)
    )
    return torch.where(inside, -normal_quantile(torch.where(inside, pf, 0.5)), edge)
