"""Geometric multigrid for a grid of equal squares or cubes, with no assembled matrix.

A field is a tensor [n, directions, *nodes]. Slices gather each element's values, and one matrix
product applies the elements. A coarse element's matrix is the Galerkin sum of its children's
(Amir, Aage and Lazarov 2014), so voids, masks and supports need no rule of their own.
"""

import functools
import itertools
import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchrel.checks import irregular
from torchrel.structures.solvers.factorization import Pattern
from torchrel.structures.tensors import Resident

_COARSEST_BAND = 2**21  # entries, up to which a direct solve costs less than another level
_SHIFT = 1e-12  # of the coarsest diagonal, since a mask can leave unknowns that move nothing
_POWER_STEPS = 8
_MARGIN = 1.15  # on the largest eigenvalue that those steps find
_DAMPING = 1.7  # over the largest eigenvalue of D⁻¹K; Jacobi's iteration diverges from 2
_COARSE_SWEEPS = 2  # they cost an eighth of a fine one


def corners_of(dims: int) -> list[tuple[int, ...]]:
    """Of a unit square or cube: counter-clockwise, and in 3-D the bottom face first."""
    square = [(0, 0), (1, 0), (1, 1), (0, 1)]
    return [*square] if dims == 2 else [(*corner, k) for k in (0, 1) for corner in square]


def _corner_views(field: Tensor) -> list[Tensor]:
    """For each corner, the view [n, directions, *elements] of the nodes at it."""
    sides = (slice(None, -1), slice(1, None))
    return [field[..., *(sides[i] for i in corner)] for corner in corners_of(field.dim() - 2)]


def _gather(field: Tensor) -> Tensor:
    """[n, corners × directions, elements]"""
    return torch.cat(_corner_views(field), 1).flatten(2)


def _scatter(parts: Tensor, nodes: Sequence[int]) -> Tensor:
    dims = len(nodes)
    field = parts.new_zeros(len(parts), dims, *nodes)
    by_corner = parts.unflatten(2, [size - 1 for size in nodes]).split(dims, 1)
    for view, part in zip(_corner_views(field), by_corner, strict=True):
        view += part
    return field


def _restricted(field: Tensor) -> Tensor:
    """The transpose of `_prolonged`."""
    for axis in range(2, field.dim()):
        fine = field.movedim(axis, 0)
        coarse = fine[::2].clone()
        coarse[:-1].add_(fine[1::2], alpha=0.5)
        coarse[1:].add_(fine[1::2], alpha=0.5)
        field = coarse.movedim(0, axis)
    return field


def _prolonged(field: Tensor) -> Tensor:
    """By linear interpolation along each axis."""
    for axis in reversed(range(2, field.dim())):
        shape = list(field.shape)
        shape[axis] = 2 * shape[axis] - 1
        coarse = field.movedim(axis, 0)
        field = field.new_empty(shape)
        fine = field.movedim(axis, 0)
        fine[::2] = coarse
        torch.lerp(coarse[:-1], coarse[1:], 0.5, out=fine[1::2])
    return field


def _by_child(values: Tensor, dims: int) -> Tensor:
    """[coarse elements, children, ...] from [*elements, ...]."""
    halves = [part for size in values.shape[:dims] for part in (size // 2, 2)]
    split = values.reshape(*halves, *values.shape[dims:])
    children_last = split.movedim(tuple(range(1, 2 * dims, 2)), tuple(range(dims, 2 * dims)))
    return children_last.reshape(-1, 2**dims, *values.shape[dims:])


@functools.cache
def _interpolations(dims: int) -> Resident:
    """[children, k, k]: each child's nodal values from its parent's."""
    corners = np.array(corners_of(dims))
    children = np.array(list(itertools.product((0, 1), repeat=dims)))
    places = (children[:, None] + corners) / 2
    weights = (1 - np.abs(places[:, :, None] - corners)).prod(-1)
    return Resident(np.kron(weights, np.eye(dims)))


class Grids:
    """The sizes of the levels for elements of the `shape`, which is padded so that it halves."""

    def __init__(self, shape: Sequence[int]) -> None:
        self.dims = len(shape)
        self.depth = 1
        while band_entries([-(-size // 2**self.depth) for size in shape]) > _COARSEST_BAND:
            self.depth += 1
        coarsest = [-(-size // 2**self.depth) for size in shape]
        self.shape = tuple(size * 2**self.depth for size in coarsest)
        self.nodes = tuple(size + 1 for size in self.shape)

        # Numbered with the longest axis slowest, the band is the narrowest.
        nodes = np.array(coarsest) + 1
        axes = np.argsort(-nodes, kind="stable")
        numbers = np.arange(nodes.prod() * self.dims).reshape(*nodes[axes], self.dims)
        numbers = numbers.transpose(self.dims, *np.argsort(axes))
        unknowns = _gather(torch.from_numpy(numbers)[None])[0].T.contiguous().numpy()
        self.pattern = Pattern(unknowns, numbers.size)
        self.numbers = Resident(numbers.ravel())
        self.places = Resident(np.argsort(numbers.ravel()))


def band_entries(shape: Sequence[int]) -> int:
    nodes = sorted(size + 1 for size in shape)
    return len(nodes) ** 2 * math.prod(nodes) * math.prod(nodes[:-1])


class Fine:
    """K = Σ scale × `matrix` + springs, on the `free` directions; those and springs are fields."""

    def __init__(self, scales: Tensor, matrix: Tensor, springs: Tensor | None, free: Tensor):
        self.scales = scales
        self.matrix = matrix
        self.springs = springs
        self.free = free

    def to(self, dtype: torch.dtype) -> "Fine":
        springs = None if self.springs is None else self.springs.to(dtype)
        return Fine(self.scales.to(dtype), self.matrix.to(dtype), springs, self.free.to(dtype))

    def __call__(self, u: Tensor) -> Tensor:
        forces = _scatter((self.matrix @ _gather(u)).mul_(self.scales.flatten()), u.shape[2:])
        if self.springs is not None:
            forces.addcmul_(self.springs, u)
        return forces.mul_(self.free)

    def diagonal(self) -> Tensor:
        parts = self.matrix.diagonal()[None, :, None] * self.scales.flatten()
        diagonal = _scatter(parts, self.free.shape[2:])
        return (diagonal if self.springs is None else diagonal + self.springs) * self.free

    def largest_eigenvalue(self, inverse: Tensor) -> Tensor:
        """Of D⁻¹K. That of one element bounds it."""
        roots = self.matrix.diagonal().sqrt()
        values: Tensor = torch.linalg.eigvalsh(self.matrix / roots / roots[:, None])
        return values[-1]

    def coarsened(self) -> Tensor:
        """The matrices [*coarse elements, k, k]."""
        dims = self.scales.dim()
        interpolations = _interpolations(dims).on(self.matrix)

        def of_children(field: Tensor) -> Tensor:
            return _by_child(_gather(field)[0].T.unflatten(0, self.scales.shape), dims)

        scales = _by_child(self.scales, dims)
        plain = interpolations.mT @ self.matrix @ interpolations
        coarse = (scales @ plain.flatten(1)).unflatten(1, plain.shape[1:])

        # Where a support or a spring acts, each child is worked out on its own.
        free = of_children(self.free)
        is_special = ((free == 0).any(2) & (scales > 0)).any(1)
        springs = None
        if self.springs is not None:
            sharers = _scatter(torch.ones_like(_gather(self.free)), self.free.shape[2:])
            springs = of_children(self.springs / sharers)
            is_special |= springs.flatten(1).any(1)
        special = is_special.nonzero()[:, 0]
        fine = scales[special, :, None, None] * self.matrix
        if springs is not None:
            fine = fine + torch.diag_embed(springs[special])
        held = free[special, :, :, None] * interpolations
        coarse[special] = (held.mT @ fine @ held).sum(1)
        return torch.unflatten(coarse, 0, [size // 2 for size in self.scales.shape])


class _Coarse:
    """A level whose elements each have a matrix of their own, [*elements, k, k]."""

    def __init__(self, matrices: Tensor) -> None:
        self._nodes = [size + 1 for size in matrices.shape[:-2]]
        self._matrices = matrices.flatten(0, -3).float()

    def __call__(self, u: Tensor) -> Tensor:
        rows = _gather(u).permute(2, 0, 1).contiguous()
        return _scatter((rows @ self._matrices).permute(1, 2, 0), self._nodes)

    def diagonal(self) -> Tensor:
        return _scatter(self._matrices.diagonal(dim1=1, dim2=2).T[None], self._nodes)

    def largest_eigenvalue(self, inverse: Tensor) -> Tensor:
        """Of D⁻¹K, by the power method."""
        roots = inverse.sqrt()
        vector = irregular(roots.numel(), roots.device).reshape(roots.shape).float()
        for _ in range(_POWER_STEPS):
            vector = roots * self(roots * vector / vector.norm())
        largest: Tensor = _MARGIN * vector.norm()
        return largest


def _coarsened(matrices: Tensor) -> Tensor:
    dims = matrices.dim() - 2
    interpolations = _interpolations(dims).on(matrices)
    children = itertools.product((slice(0, None, 2), slice(1, None, 2)), repeat=dims)
    parts = (p.T @ (matrices[child] @ p) for child, p in zip(children, interpolations, strict=True))
    total: Tensor = functools.reduce(torch.add, parts)
    return total


class VCycle:
    """A symmetric preconditioner, in single precision. The largest scale should be about 1."""

    def __init__(self, grids: Grids, fine: Fine) -> None:
        self._grids = grids
        self._levels: list[Fine | _Coarse] = [fine.to(torch.float32)]
        self._free = fine.free.float()
        matrices = fine.coarsened()
        for _ in range(grids.depth - 1):
            self._levels.append(_Coarse(matrices))
            matrices = _coarsened(matrices)

        self._steps = []
        for level in self._levels:
            diagonal = level.diagonal()
            inverse = torch.where(diagonal > 0, 1 / diagonal, 0.0)
            self._steps.append(inverse * (_DAMPING / level.largest_eigenvalue(inverse)))

        pattern = grids.pattern
        matrices = matrices.flatten(0, -3)
        diagonal = pattern.scatter(matrices.diagonal(dim1=1, dim2=2)[..., None])[:, 0]
        matrices = pattern.with_diagonal(
            matrices, torch.where(diagonal > 0, _SHIFT * diagonal, 1.0)
        )
        self._direct = pattern.banded(matrices) if matrices.is_cpu else pattern.blocks(matrices)

    def __call__(self, residual: Tensor) -> Tensor:
        return self._cycle(0, residual.float()).double()

    def _cycle(self, number: int, loads: Tensor) -> Tensor:
        if number == len(self._levels):
            ordered = loads.flatten(1)[:, self._grids.places.on(loads)]
            u = self._direct(ordered.double())[:, self._grids.numbers.on(loads)]
            return u.reshape(loads.shape).float()
        level = self._levels[number]
        step = self._steps[number]
        sweeps = _COARSE_SWEEPS if number else 1
        u = step * loads
        for _ in range(sweeps - 1):
            u.addcmul_(step, loads - level(u))
        correction = _prolonged(self._cycle(number + 1, _restricted(loads - level(u))))
        u += correction if number else correction.mul_(self._free)
        for _ in range(sweeps):
            u.addcmul_(step, loads - level(u))
        return u
