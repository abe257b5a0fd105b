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
from torchrel.probability.marginal import Marginal
from torchrel.probability.special import normal_log_pdf


class Copula:
    """The dependence of the named inputs. A vector's name stands for all its entries."""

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
        if smallest <= 1e-14:
            raise InputError(
                f"{what} is not positive definite (its smallest eigenvalue is {smallest:.3g}): "
                "the correlations contradict each other, or one input is a function of the others"
            )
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
        names, size = ", ".join(self.names), entries(marginals)
        what = f"the correlation matrix of {names}"
        wanted = correlation_matrix(self.correlation.to(device), size, what)
        _Correlated(wanted, what)
        coefficients = torch.cat([_hermite_coefficients(m, names, device) for m in marginals])
        series = coefficients[:, None] * coefficients[None]
        orders = torch.arange(1, series.shape[-1] + 1, dtype=torch.float64, device=device)

        def physical(rho: Tensor) -> Tensor:
            return (series * rho[..., None] ** orders).sum(-1)

        low, high = -torch.ones_like(wanted), torch.ones_like(wanted)
        pairs = ~torch.eye(size, dtype=torch.bool, device=device)
        least, most = unbatched(physical(low)), unbatched(physical(high))
        beyond = pairs & ((unbatched(wanted) <= least) | (unbatched(wanted) >= most))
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
                low, high = torch.where(short, rho, low), torch.where(short, high, rho)
            slope = (series * orders * rho[..., None] ** (orders - 1)).sum(-1)
        rho = torch.where(
            pairs, rho + (wanted - physical(rho)) / slope, 1.0
        )  # Newton: the gradient
        return _Correlated(rho, f"the matrix that gives {names} their correlations under Nataf")


def _hermite_coefficients(marginal: Marginal, names: str, device: torch.device) -> Tensor:
    """a₁ ... a₄₀ of each standardized entry, by the trapezoid rule."""
    if not unbatched(marginal.std).isfinite().all():
        raise InputError(f"one of {names} has no variance, so no correlation; use GaussianCopula")
    z = np.linspace(-14, 14, 449)
    basis = [np.ones_like(z), z]
    for k in range(1, 40):
        basis.append((z * basis[k] - math.sqrt(k) * basis[k - 1]) / math.sqrt(k + 1))
    scores = torch.from_numpy(z).to(device)
    values = marginal.from_normal(scores.reshape(-1, *[1] * len(marginal.shape)))
    weighted = values.reshape(len(z), -1).T * normal_log_pdf(scores).softmax(0)
    coefficients = weighted @ torch.from_numpy(np.array(basis[1:])).to(device).T
    normalized: Tensor = coefficients / coefficients.norm(dim=1, keepdim=True)
    return normalized
