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
