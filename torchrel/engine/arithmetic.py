"""Special functions in steps that a compiler can vectorize. Uncompiled, they are slow."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrel.probability.special import SQRT2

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
    """To 1e-15."""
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


def erfc_by_arithmetic(x: Tensor) -> Tensor:
    """To 1e-13, as exp(-x²) times a polynomial (Shepherd and Laframboise 1981)."""
    size = x.abs().clamp(max=_ERFC_UNDERFLOWS)
    share = 1 / (size + _ERFC_PIVOT)
    polynomial = _horner(_ERFC_COEFFICIENTS, (size - _ERFC_PIVOT) * share)
    tail = torch.exp(-(x**2)) * polynomial * share
    return torch.where(x < 0, 2 - tail, tail)


def _erfc_coefficients() -> tuple[float, ...]:
    """Of (x + pivot) exp(x²) erfc(x), in t = (x - pivot)/(x + pivot), by interpolation."""

    def scaled(t: Any) -> Any:
        x = _ERFC_PIVOT * (1 + t) / (1 - t)
        values: np.ndarray = torch.special.erfcx(torch.from_numpy(x)).numpy() * (x + _ERFC_PIVOT)
        return values

    series = np.polynomial.chebyshev.chebinterpolate(scaled, _ERFC_DEGREE)
    return tuple(np.polynomial.chebyshev.cheb2poly(series)[::-1].tolist())


_ERFC_PIVOT = 3.75
_ERFC_DEGREE = 19
_ERFC_UNDERFLOWS = 30.0
_ERFC_COEFFICIENTS = _erfc_coefficients()


def hypot_by_arithmetic(a: Tensor, b: Tensor) -> Tensor:
    larger = torch.maximum(a.abs(), b.abs())
    ratio = torch.minimum(a.abs(), b.abs()) / larger
    return larger * torch.sqrt(1 + torch.where(ratio < 1, ratio, 1.0) ** 2)  # 0/0 is not below 1


def _horner(coefficients: tuple[float, ...], x: Tensor) -> Tensor:
    total = coefficients[0] * x + coefficients[1]
    for coefficient in coefficients[2:]:
        total = total * x + coefficient
    return total
