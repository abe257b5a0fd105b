"""Random fields and processes."""

import copy
import functools
import math
import secrets
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchrel.checks import finite_tensor, one_of, require, strict, unbatched, whole_number
from torchrel.errors import InputError
from torchrel.probability.expansions import (
    NEGLIGIBLE,
    Basis,
    Correlation,
    Waves,
    by_cholesky,
    by_embedding,
)
from torchrel.probability.marginal import Marginal
from torchrel.probability.special import normal_from_uniform
from torchrel.probability.streams import RandomStream

KERNELS: dict[str, Callable[[Tensor], Tensor]] = {
    "exponential": lambda r: torch.exp(-r),
    "gaussian": lambda r: torch.exp(-(r**2)),
    "matern32": lambda r: (1 + 3**0.5 * r) * torch.exp(-(3**0.5) * r),
    "matern52": lambda r: (1 + 5**0.5 * r + 5 / 3 * r**2) * torch.exp(-(5**0.5) * r),
}

_FEW_POINTS = 2048  # up to which a matrix is as fast as a Fourier transform, with fewer terms
_OFF_GRID = 0.01  # of a step, as points given in single precision are
_MOST_EIGENVALUES = 4096


@strict
class RandomField:
    """A random input with a value at each of many `points`, in space or in time.

    Each value has the `marginal`, and their normal scores have the correlation kernel(r), where r
    is the distance over the `length`. It is differentiable in the marginal and in the length.

    Args:
        points: [n] on a line, or else [..., dims]. The model gets [samples, n] or [samples, ...].
        marginal: the same everywhere, or with a parameter for each point.
        length: a number, or one for each of the `dims`.
        kernel: "exponential", "gaussian", "matern32", "matern52", or a function of r.
        terms: cut the Karhunen-Loève expansion there, with no rescaling. By default all the
            variance is kept, unless the points are over 5,800 and form no regular grid.

    Attributes:
        shape: of one sample.
        terms: the number of independent variables behind it.
        lost_variance: the share of the normal scores' variance that is left out, on average.
    """

    def __init__(
        self,
        points: Any,
        marginal: Marginal,
        *,
        length: Any,
        kernel: str | Callable[[Tensor], Tensor] = "exponential",
        terms: int | None = None,
    ) -> None:
        places = finite_tensor(points, "the points of RandomField")
        if not places.dim() or not places.numel():
            raise InputError("the points of RandomField must be [n] on a line, or [..., dims]")
        places = places[:, None] if places.dim() == 1 else places
        self.shape = places.shape[:-1]
        self.marginal = _checked_marginal(marginal, self.shape)
        correlation = _correlation(kernel, length, places)
        self._places = places.detach()
        self._kernel_function = kernel if callable(kernel) else KERNELS[kernel]
        self._kernel = kernel if isinstance(kernel, str) else "own"
        self._length = finite_tensor(length, "length")
        wanted = None if terms is None else whole_number(terms, "terms")

        expansion = _expansion(places, correlation, wanted)
        if wanted is not None:
            expansion = expansion.principal(wanted)
        elif not isinstance(length, Tensor):  # or else it may change, and the terms must not
            tails = expansion.variances.flip(0).cumsum(0)
            expansion = expansion.first(int((tails > NEGLIGIBLE).sum()))
        self._expansion = expansion
        self.terms = len(expansion)

    @property
    def correlation_text(self) -> str:
        lengths = ", ".join(f"{length:g}" for length in self._length.reshape(-1).tolist())
        return f"{self._kernel} kernel, length {lengths}"

    @property
    def lost_variance(self) -> float:
        return max(1 - self._expansion.variances.sum().item(), 0.0)

    @functools.cached_property
    def eigenvalues(self) -> Tensor:
        """Of the kept correlation matrix, over the number of points: each mode's share of it."""
        if self.terms > _MOST_EIGENVALUES:
            raise InputError(f"eigenvalues are for up to {_MOST_EIGENVALUES} terms; give terms=")
        eye = torch.eye(self.terms, dtype=torch.float64, device=self._expansion.variances.device)
        values: Tensor = torch.linalg.svdvals(self._expansion(eye).detach()) ** 2
        return values / self.shape.numel()

    def sample(self, count: int, *, seed: int | None = None, device: Any = None) -> Tensor:
        """`count` independent draws on the first axis, as for a marginal."""
        device = torch.device(device or "cpu")
        key = secrets.randbits(128) if seed is None else whole_number(seed, "seed", 0)
        points = RandomStream(self.terms, (key,), device).points(0, whole_number(count, "count"))
        scores = self._to(device)._scores(normal_from_uniform(points))
        return self.marginal.to(device).from_normal(scores)

    def _to(self, device: torch.device) -> "RandomField":
        moved = copy.copy(self)
        moved._expansion = self._expansion.to(device)
        return moved

    @torch.no_grad()
    def _over_longest_step(self, times: Tensor) -> tuple[float, float] | None:
        """Its correlations over the longest step of the times, and over half of that.

        It is None unless one coordinate of the points runs over the times, in whatever unit.
        """
        places = self._places.reshape(self.shape.numel(), -1).cpu()
        lengths = unbatched(self._length).reshape(-1, *self._length.shape).amin(0).cpu()
        spans = times.diff() / (times[-1] - times[0])
        for coordinates, length in zip(places.T, lengths.expand(places.shape[1]), strict=True):
            steps = coordinates.unique().diff()
            if steps.shape == spans.shape and torch.allclose(steps / steps.sum(), spans, _OFF_GRID):
                distances = steps.max() / length * steps.new_tensor([1.0, 0.5])
                whole, half = self._kernel_function(distances.to(self._places.device)).tolist()
                return whole, half
        return None

    def _scores(self, u: Tensor) -> Tensor:
        """The normal scores [n, *shape], from independent ones [n, terms]."""
        return self._expansion(u).reshape(len(u), *self.shape)

    def __repr__(self) -> str:
        return f"RandomField({tuple(self.shape)} of {self.marginal!r}, in {self.terms} terms)"


def _checked_marginal(marginal: Any, shape: torch.Size) -> Marginal:
    if not isinstance(marginal, Marginal):
        raise InputError(
            f"RandomField takes a marginal such as tr.Normal(...) second, not {marginal!r}; for "
            "one that depends on the design, make the whole field a function of it"
        )
    pairs = zip(marginal.shape[::-1], shape[::-1], strict=False)
    if len(marginal.shape) > len(shape) or any(extent not in (1, size) for extent, size in pairs):
        raise InputError(
            f"the marginal has the shape {tuple(marginal.shape)} and the field {tuple(shape)}; "
            "give each parameter once, or for each point"
        )
    return marginal


def _correlation(kernel: Any, length: Any, places: Tensor) -> Correlation:
    lengths = finite_tensor(length, "length")
    require(lengths > 0, "the length of RandomField must be positive", lengths)
    if lengths.shape not in ((), places.shape[-1:]):
        raise InputError(
            f"length must be a number, or one for each of the points' {places.shape[-1]} axes"
        )
    function = kernel if callable(kernel) else KERNELS[one_of(kernel, "kernel", KERNELS)]
    at_zero = function(places.new_zeros(1))
    if not isinstance(at_zero, Tensor) or not ((at_zero - 1).abs() < NEGLIGIBLE).all():
        raise InputError(f"the kernel must give a tensor that is 1 at r = 0, not {at_zero!r}")

    def correlation(offsets: Tensor) -> Tensor:
        # The gradient of a norm is 0 at 0, where that of a root is not defined.
        return function(torch.linalg.vector_norm(offsets / lengths.to(offsets.device), dim=-1))

    return correlation


def _expansion(places: Tensor, correlation: Correlation, terms: int | None) -> Basis | Waves:
    """Waves for a large grid, unless it is to be cut and a matrix can give the best terms."""
    shape = places.shape[:-1]
    suits_matrix = shape.numel() <= (_FEW_POINTS if terms is None else _MOST_EIGENVALUES)
    grid = places.reshape(*(n for n in shape if n > 1), -1)
    steps = None if suits_matrix else _steps(grid)
    waves = None if steps is None else by_embedding(tuple(grid.shape[:-1]), steps, correlation)
    return waves or by_cholesky(places.reshape(math.prod(shape), -1), correlation)


def _steps(grid: Tensor) -> Tensor | None:
    """From one point to the next along each axis, [axes, dims], if they are evenly spaced."""
    shape = grid.shape[:-1]
    origin = grid[(0,) * len(shape)]
    ends = [grid.movedim(axis, 0)[-1].reshape(-1, len(origin))[0] for axis in range(len(shape))]
    steps = (torch.stack(ends) - origin) / (grid.new_tensor(shape)[:, None] - 1)
    counts = [torch.arange(n, dtype=grid.dtype, device=grid.device) for n in shape]
    regular = origin + torch.stack(torch.meshgrid(*counts, indexing="ij"), -1) @ steps
    is_regular = (grid - regular).abs().max() < _OFF_GRID * steps.norm(dim=1).min()
    return steps if is_regular else None
