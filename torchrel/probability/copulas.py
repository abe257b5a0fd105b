"""Dependence between inputs, by the Rosenblatt transform.

A copula maps independent standard normal values u to dependent normal scores z, and each marginal
then maps its score to a value. Working in scores keeps both tails accurate.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrel.checks import finite_tensor, require, strict, unbatched
from torchrel.errors import ArgumentError, InputError
from torchrel.probability.arguments import remember_arguments
from torchrel.probability.discrete import Samples
from torchrel.probability.marginal import Marginal
from torchrel.probability.special import normal_log_pdf, normal_quantile

_ROUNDING = 1e-5  # a negative eigenvalue that correlations printed to six digits can cause
_TERMS = (40, 1500)  # of Mehler's series: for smooth marginals, and for those with steps
_ACCURACY = 1e-4  # of a correlation under Nataf


class Copula:
    """The dependence of the named inputs. A vector's name stands for all its entries."""

    def __init_subclass__(cls) -> None:
        remember_arguments(cls)

    def __init__(self, names: Sequence[str]) -> None:
        if not names or not all(isinstance(name, str) for name in names):
            kind = type(self).__name__
            raise ArgumentError(f"{kind} takes the inputs' names first: {kind}('X', 'Y', ...)")
        self.names = tuple(names)

    def _bind(self, marginals: Sequence[Marginal], device: torch.device) -> "Coupling":
        """The copula for these marginals, one for each name."""
        raise NotImplementedError


class Coupling:
    """A copula of known size, on a device."""

    has_density = True
    """False where one input is a function of the others, or as good as one."""

    def scores(self, u: Tensor) -> Tensor:
        """Dependent normal scores [n, k] from independent ones."""
        raise NotImplementedError

    def log_density(self, z: Tensor) -> Tensor:
        """ln c at the scores z, as [n]."""
        raise NotImplementedError


def entries(marginals: Sequence[Marginal]) -> int:
    return sum(marginal.shape.numel() for marginal in marginals)


class _Correlated(Coupling):
    def __init__(self, correlation: Tensor, what: str) -> None:
        smallest = torch.linalg.eigvalsh(unbatched(correlation)).min().item()
        if smallest < -_ROUNDING:
            raise InputError(
                f"{what} is not positive definite (its smallest eigenvalue is {smallest:.3g}): "
                "the correlations contradict each other; correct them, or give more digits"
            )
        self.has_density = smallest > _ROUNDING
        least = 1e-14 * len(correlation)
        if smallest < least:  # singular, so it is lifted just past the rounding of its factor
            lift = least + 1.01 * abs(smallest)
            eye = torch.eye(len(correlation), dtype=correlation.dtype, device=correlation.device)
            correlation = (correlation + lift * eye) / (1 + lift)
        self.factor = torch.linalg.cholesky(correlation)

    def scores(self, u: Tensor) -> Tensor:
        scores: Tensor = (self.factor @ u.T).T
        return scores

    def log_density(self, z: Tensor) -> Tensor:
        u = torch.linalg.solve_triangular(self.factor, z.T, upper=False).T
        density: Tensor = (z * z - u * u).sum(1) / 2 - self.factor.diagonal().log().sum()
        return density


def correlation_matrix(value: Tensor, size: int, what: str) -> Tensor:
    """A correlation matrix from a full matrix, or from one number for every pair."""
    eye = torch.eye(size, dtype=torch.float64, device=value.device)
    if value.dim() == 0:
        value = eye + value * (1 - eye)
    if value.shape != (size, size):
        raise InputError(f"{what} must be one number or {size} × {size}, not {tuple(value.shape)}")
    require((value - value.T).abs() < 1e-12, f"{what} must be symmetric", value)
    require(
        (value.diagonal() - 1).abs() < 1e-12, f"{what} needs 1 on its diagonal", value.diagonal()
    )
    require(value.abs() <= 1 + 1e-12, f"{what} must lie in [-1, 1]", value)
    return eye + (value + value.T) / 2 * (1 - eye)


@strict
class GaussianCopula(Copula):
    """`correlation=` of the normal scores, or Kendall's `tau=`: one number or a matrix."""

    def __init__(self, *names: str, correlation: Any = None, tau: Any = None) -> None:
        super().__init__(names)
        if (correlation is None) == (tau is None):
            raise ArgumentError("GaussianCopula takes one of correlation= and tau=")
        if tau is not None:
            tau = finite_tensor(tau, "tau")
            require(tau.abs() <= 1, "tau must lie in [-1, 1]", tau)
            correlation = torch.sin(math.pi / 2 * tau)
        self.correlation = finite_tensor(correlation, "the correlation")

    def _bind(self, marginals: Sequence[Marginal], device: torch.device) -> Coupling:
        what = f"the correlation matrix of {', '.join(self.names)}"
        return _Correlated(
            correlation_matrix(self.correlation.to(device), entries(marginals), what), what
        )


@strict
class Nataf(Copula):
    """The Gaussian copula under which the inputs themselves have the given `correlation=`.

    With each standardized input expanded in Hermite polynomials, X = Σ aₖ Hₖ(Z), the inputs'
    correlation is the series Σ aₖ bₖ ρᵏ in the scores' correlation ρ (Mehler's formula). It rises
    with ρ, so bisection inverts it, and its ends are the correlations that can be reached.
    """

    def __init__(self, *names: str, correlation: Any) -> None:
        super().__init__(names)
        self.correlation = finite_tensor(correlation, "the correlation")

    def _bind(self, marginals: Sequence[Marginal], device: torch.device) -> Coupling:
        names = ", ".join(self.names)
        size = entries(marginals)
        what = f"the correlation matrix of {names}"
        wanted = correlation_matrix(self.correlation.to(device), size, what)
        _Correlated(wanted, what)
        for terms in _TERMS:
            coefficients = torch.cat([_hermite(m, terms, names, device) for m in marginals])
            left_out = (1 - unbatched((coefficients**2).sum(1))).clamp(min=0)
            if left_out.max() < _ACCURACY / 10:
                break
        series = coefficients[:, None] * coefficients[None]
        orders = torch.arange(1, series.shape[-1] + 1, dtype=torch.float64, device=device)

        def physical(rho: Tensor) -> Tensor:
            return (series * rho[..., None] ** orders).sum(-1)

        low = -torch.ones_like(wanted)
        high = torch.ones_like(wanted)
        pairs = ~torch.eye(size, dtype=torch.bool, device=device)
        least = unbatched(physical(low))
        most = unbatched(physical(high))
        unknown = (left_out[..., :, None] * left_out[..., None, :]).sqrt()  # the series' remainder
        slack = unknown + 1e-9
        beyond = pairs & ((unbatched(wanted) < least - slack) | (unbatched(wanted) > most + slack))
        if beyond.any():
            i, j = beyond.nonzero()[0].tolist()[-2:]
            raise InputError(
                f"entries {i} and {j} of ({names}) cannot have the correlation {wanted[i, j]:.4g}: "
                f"their marginals reach only from {least[i, j]:.4g} to {most[i, j]:.4g}"
            )
        with torch.no_grad():
            for _ in range(30):
                rho = (low + high) / 2
                short = physical(rho) < wanted
                low = torch.where(short, rho, low)
                high = torch.where(short, high, rho)
            slope = (series * orders * rho[..., None] ** (orders - 1)).sum(-1)
        is_whole = unbatched(wanted).abs() >= 1 - 1e-12  # reached only by a shared score
        remainder = unknown * unbatched(rho).abs() ** (terms + 1)
        if (pairs & ~is_whole & (remainder > _ACCURACY)).any():
            raise InputError(
                f"the marginals of {names} have steps, and the correlation is too near to the most "
                "that they can reach; lower it, or use GaussianCopula"
            )
        for _ in range(2):  # Newton's steps, for the first and second derivatives
            step = (wanted - physical(rho)) / slope.clamp(min=1e-12)
            rho = torch.where(pairs & ~is_whole, rho + step, wanted)
        return _Correlated(rho, f"the matrix that gives {names} their correlations under Nataf")


def _hermite(marginal: Marginal, terms: int, names: str, device: torch.device) -> Tensor:
    """a₁, a₂, ... of each standardized entry, as [entries, terms]. All their squares sum to 1.

    A smooth marginal takes the trapezoid rule. Otherwise aₖ = ∫ φ Hₖ₋₁ dx/√k, by parts, which is a
    sum over the steps of x.
    """
    if not unbatched(marginal.std).isfinite().all() or not unbatched(marginal.std).all():
        raise InputError(f"one of {names} has no variance, so no correlation; use GaussianCopula")
    if isinstance(marginal, Samples):
        count = len(marginal.values)
        ranks = (marginal.values.diff() > 0).nonzero()[:, 0]
        z = normal_quantile((ranks + 1).to(torch.float64) / count)
        steps = marginal.values.diff()[ranks][None] / marginal.values.std(correction=0)
        return _by_parts(steps, z, terms)
    is_smooth = terms == _TERMS[0]
    z = torch.linspace(-14, 14, 449 if is_smooth else 14_001, dtype=torch.float64, device=device)
    values = marginal.from_normal(z.reshape(-1, *[1] * len(marginal.shape))).reshape(len(z), -1).T
    weights = normal_log_pdf(z).softmax(0)
    centred = values - (values @ weights)[:, None]
    standard = centred / (centred**2 @ weights).sqrt()[:, None]
    if is_smooth:
        return standard * weights @ _polynomials(z, terms + 1)[1:].T
    return _by_parts(standard.diff(), (z[1:] + z[:-1]) / 2, terms)


def _by_parts(steps: Tensor, z: Tensor, terms: int) -> Tensor:
    orders = torch.arange(1, terms + 1, dtype=z.dtype, device=z.device)
    return steps * normal_log_pdf(z).exp() @ _polynomials(z, terms).T / orders.sqrt()


def _polynomials(z: Tensor, count: int) -> Tensor:
    """The orthonormal Hermite polynomials H₀ to H_{count - 1} at z."""
    at = z.cpu().numpy()
    basis = [np.ones_like(at), at]
    for k in range(1, count - 1):
        basis.append((at * basis[k] - math.sqrt(k) * basis[k - 1]) / math.sqrt(k + 1))
    return torch.from_numpy(np.array(basis)).to(z.device)
