"""Linear maps from independent standard normal variables to a field's correlated normal scores."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchrel.checks import irregular, unbatched
from torchrel.errors import InputError

Correlation = Callable[[Tensor], Tensor]
"""From offsets [..., dims] between points."""

NEGLIGIBLE = 1e-8
"""A share of the variance. Terms that together hold less are left out."""

_JITTER = 1e-11  # keeps the matrix of a very smooth kernel positive definite
_MOST_ENTRIES = 2**25  # of a basis: 256 MB
_BLOCK = 2**21  # offsets at once
_REPEATED = 1e-6  # the relative gap within which two eigenvalues are one
_LARGEST_EMBEDDING = 2**23
_EMBEDDING_GROWTH = 1.5
_NEGATIVE = 1e-3  # the share of a spectrum that may be cut off, and so the error in a correlation


@dataclass(frozen=True)
class Basis:
    """Scores are u Aᵀ, where A Aᵀ is the correlation matrix, or as much of it as is kept."""

    matrix: Tensor
    """A, as [points, terms]."""

    def __len__(self) -> int:
        return self.matrix.shape[-1]

    def __call__(self, u: Tensor) -> Tensor:
        return u @ self.matrix.mT

    @property
    def variances(self) -> Tensor:
        """Each term's share of the variance."""
        return self.matrix.detach().square().mean(-2)

    def to(self, device: torch.device) -> "Basis":
        return Basis(self.matrix.to(device))

    def first(self, terms: int) -> "Basis":
        return Basis(self.matrix[..., :terms])

    def principal(self, terms: int) -> "Basis":
        """The leading terms of the Karhunen-Loève expansion, which lose the least variance.

        Eigenvectors have no derivative at a repeated eigenvalue. A turn among them does not change
        the field's distribution, so it is left out.
        """
        gram = self.matrix.mT @ self.matrix
        values, vectors = (part.flip(-1) for part in torch.linalg.eigh(gram.detach()))
        # With fixed signs, nearby lengths give nearby samples.
        probe = irregular(self.matrix.shape[-2], gram.device) @ self.matrix.detach()
        vectors = vectors * torch.where(probe @ vectors < 0, -1.0, 1.0)
        kept = vectors[:, :terms]
        if gram.requires_grad:
            gaps = values[:terms] - values[:, None]
            is_apart = gaps.abs() > _REPEATED * values[:terms] + NEGLIGIBLE * values[0]
            change = vectors.mT @ (gram - gram.detach()) @ kept
            kept = kept + vectors @ (change * torch.where(is_apart, 1 / gaps, 0.0))
        return Basis(self.matrix @ kept)


def by_cholesky(points: Tensor, correlation: Correlation) -> Basis:
    """For any points [n, dims], taken from coarse to fine so that the early terms matter most.

    If the whole factor is too large, the later points follow from the earlier ones by kriging.
    """
    count = min(len(points), max(_MOST_ENTRIES // len(points), 1))
    knots = _farthest_first(points, count)
    blocks = points.split(max(_BLOCK // count, 1))
    across = torch.cat([correlation(block[:, None] - points[knots]) for block in blocks])
    jitter = _JITTER * torch.eye(len(knots), dtype=points.dtype, device=points.device)
    factor, failed_at = torch.linalg.cholesky_ex(across[knots] + jitter)
    if unbatched(failed_at).any():
        raise InputError(
            "the kernel is no correlation function at these points, as its matrix is not positive "
            "definite; use a named one, such as 'exponential'"
        )
    return Basis(torch.linalg.solve_triangular(factor, across.mT, upper=False).mT)


def _farthest_first(points: Tensor, count: int) -> list[int]:
    """From the middle, each as far as can be from those before it. None is repeated."""
    extents = points.amax(0) - points.amin(0)
    scaled = points.detach() / torch.where(extents > 0, extents, 1.0).detach()
    chosen = [int((scaled - scaled.mean(0)).square().sum(1).argmin())]
    gaps = torch.full_like(scaled[:, 0], math.inf)
    while len(chosen) < count:
        gaps = gaps.minimum((scaled - scaled[chosen[-1]]).square().sum(1))
        widest, point = gaps.max(0)
        if widest == 0:
            break
        chosen.append(int(point))
    return chosen


@dataclass(frozen=True)
class Waves:
    """A regular grid as a corner of a periodic one, whose eigenvectors are waves.

    That is circulant embedding (Dietrich and Newsam 1997). It takes no matrix.
    """

    shape: tuple[int, ...]
    period: tuple[int, ...]
    numbers: Tensor
    """Each term's wave, as its place in the flattened spectrum."""
    amplitudes: Tensor

    def __len__(self) -> int:
        return len(self.numbers)

    def __call__(self, u: Tensor) -> Tensor:
        weighted = u * self.amplitudes
        spectrum = weighted.new_zeros(len(u), math.prod(self.period))
        field = spectrum.index_add(1, self.numbers, weighted).reshape(len(u), *self.period)
        for axis, size in enumerate(self.shape, 1):
            field = torch.fft.fft(field, dim=axis).narrow(axis, 0, size)
        return (field.real - field.imag).flatten(1)  # Hartley's transform, which is real

    @property
    def variances(self) -> Tensor:
        return self.amplitudes.detach().square()

    def to(self, device: torch.device) -> "Waves":
        return replace(self, numbers=self.numbers.to(device), amplitudes=self.amplitudes.to(device))

    def first(self, terms: int) -> "Waves":
        return replace(self, numbers=self.numbers[:terms], amplitudes=self.amplitudes[:terms])

    principal = first


def by_embedding(shape: tuple[int, ...], steps: Tensor, correlation: Correlation) -> Waves | None:
    """For a grid with the `steps` [axes, dims]; None if the correlation reaches too far for it."""
    from scipy.fft import next_fast_len

    reach = steps.norm(dim=1) * steps.new_tensor(shape)
    least = 0.0  # the half-period that the shorter axes are padded to
    while True:
        halves = (reach.clamp(min=least) / steps.norm(dim=1)).round().long().tolist()
        period = tuple(2 * next_fast_len(half) for half in halves)
        if math.prod(period) > _LARGEST_EMBEDDING:
            return None
        lags = [torch.fft.fftfreq(n, 1 / n, dtype=steps.dtype, device=steps.device) for n in period]
        lag = torch.stack(torch.meshgrid(*lags, indexing="ij"), -1)
        spectrum = torch.fft.fftn(correlation(lag @ steps), norm="forward").real.flatten()
        if -spectrum.detach().clamp(max=0).sum() < _NEGATIVE:
            break
        least = _EMBEDDING_GROWTH * max(least, reach.min().item())
    # The order of the waves' numbers does not change with the length, as that of their sizes would.
    numbers = (lag / steps.new_tensor(period) / steps.norm(dim=1)).norm(dim=-1).flatten()
    order = numbers.argsort(stable=True)
    variances = spectrum[order].clamp(min=NEGLIGIBLE**2 / len(order))
    return Waves(shape, period, order, (variances / variances.sum()).sqrt())
