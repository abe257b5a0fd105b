"""Ways to solve K u = f for a fixed sparsity pattern: two on the host, and two on any device."""

import functools
import itertools
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchrel.structures.solvers.iterative import conjugate_gradients
from torchrel.structures.tensors import Resident

Solver = Callable[[Tensor], Tensor]
"""From loads [patterns, unknowns] to displacements."""

_SINGULAR = 1e-14  # a pivot this small beside its diagonal entry
_CG_TOLERANCE = 1e-12
_CACHED = 2**15  # values in an array
_NARROWEST_BLOCK = 64  # below which the cost of each call outweighs the algebra


class SingularError(Exception):
    def __init__(self, unknown: int) -> None:
        self.unknown = unknown


class Pattern:
    """`unknowns[e, i]` is the unknown behind row i of element e's matrix, or -1 if it is fixed."""

    def __init__(self, unknowns: np.ndarray, size: int) -> None:
        self.unknowns = unknowns
        self.size = size
        self.bandwidth = bandwidth(unknowns)
        self._slots = Resident(unknowns % (size + 1))  # the fixed ones share a slot past the end

    def gather(self, columns: Tensor) -> Tensor:
        """The elements' parts [elements, k, n] of vectors [unknowns, n]."""
        slots = self._slots.on(columns)
        padded = torch.nn.functional.pad(columns, (0, 0, 0, 1))
        return padded.index_select(0, slots.ravel()).reshape(*slots.shape, -1)

    def scatter(self, parts: Tensor) -> Tensor:
        """The sums [unknowns, n] of the elements' parts."""
        sums = parts.new_zeros(self.size + 1, parts.shape[-1])
        return sums.index_add_(0, self._slots.on(parts).ravel(), parts.flatten(0, 1))[:-1]

    def through(self, forces: Callable[[slice, Tensor], Tensor], columns: Tensor) -> Tensor:
        """Gather, apply `forces` and scatter, for as many elements at a time as the cache holds."""
        padded = torch.nn.functional.pad(columns, (0, 0, 0, 1)).contiguous()
        sums = torch.zeros_like(padded)
        slots = self._slots.on(columns)
        is_cached = columns.is_cpu and not torch.is_grad_enabled()
        width = max(_CACHED // (slots.shape[1] * columns.shape[1]), 1) if is_cached else len(slots)
        for first in range(0, len(slots), width):
            elements = slice(first, first + width)
            unknowns = slots[elements].ravel()
            parts = padded.index_select(0, unknowns).reshape(-1, slots.shape[1], columns.shape[1])
            sums.index_add_(0, unknowns, forces(elements, parts).flatten(0, 1))
        return sums[:-1]

    def dense(self, matrices: Tensor) -> Tensor:
        """[n, unknowns, unknowns] from the elements' [n, elements, k, k]."""
        slots = self._slots.on(matrices)
        side = self.size + 1
        places = (slots[:, :, None] * side + slots[:, None]).ravel()
        flat = matrices.new_zeros(len(matrices), side**2).index_add(1, places, matrices.flatten(1))
        return flat.reshape(-1, side, side)[:, :-1, :-1]

    def with_diagonal(self, matrices: Tensor, diagonal: Tensor) -> Tensor:
        """The elements' matrices, with each unknown's entry shared among its elements."""
        sharers = self.scatter(torch.ones_like(matrices[:, :, :1]))
        return matrices + torch.diag_embed(self.gather(diagonal[:, None] / sharers)[..., 0])

    @functools.cached_property
    def _pairs(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The element matrices' entries in the lower triangle, with their rows and columns."""
        rows, columns = np.broadcast_arrays(self.unknowns[:, :, None], self.unknowns[:, None, :])
        entries = np.flatnonzero((rows >= columns) & (columns >= 0))
        return entries, rows.ravel()[entries], columns.ravel()[entries]

    @functools.cached_property
    def _band_slots(self) -> np.ndarray:
        _, rows, columns = self._pairs
        slots: np.ndarray = columns * (self.bandwidth + 1) + rows - columns
        return slots

    def band(self, matrices: Tensor) -> np.ndarray:
        """The lower band in LAPACK's layout."""
        values = matrices.cpu().numpy().ravel()[self._pairs[0]]
        flat = np.bincount(self._band_slots, values, self.size * (self.bandwidth + 1))
        return flat.reshape(self.size, -1).T

    def banded(self, matrices: Tensor) -> Solver:
        """LAPACK's banded Cholesky."""
        from scipy.linalg import lapack

        band = self.band(matrices)
        diagonal = band[0].copy()
        factor, info = lapack.dpbtrf(band, lower=1, overwrite_ab=1)
        if info:
            raise SingularError(info - 1)
        _require_pivots(factor[0] ** 2, diagonal)
        return _on_host(lambda loads: lapack.dpbtrs(factor, loads, lower=1)[0])

    @functools.cached_property
    def _block_slots(self) -> tuple[Tensor, int, int]:
        """Where each element matrix's entries go in [blocks, 2, width, width], or past its end."""
        width = min(max(self.bandwidth, _NARROWEST_BLOCK), self.size)
        count = -(-self.size // width)
        (entries, rows, columns) = self._pairs
        slots = np.full(self.unknowns.size * self.unknowns.shape[1], 2 * count * width**2)
        slots[entries] = (
            (columns // width + rows // width) * width + rows % width
        ) * width + columns % width
        return torch.from_numpy(slots), count, width

    def blocks(self, matrices: Tensor) -> Solver:
        """Cholesky of the band as a block tridiagonal matrix, in torch, on any device."""
        slots, count, width = self._block_slots
        flat = matrices.new_zeros(2 * count * width**2 + 1).index_add_(
            0, slots.to(matrices.device), matrices.reshape(-1)
        )
        squares = flat[:-1].view(count, 2, width, width)
        # the last block is filled up
        squares[-1, 0].diagonal()[self.size - (count - 1) * width :] = 1
        diagonal = squares[:, 0].diagonal(dim1=1, dim2=2).clone()
        on_diagonal = squares[:, 0].unbind()
        below = squares[:, 1].unbind()
        failed = []
        for i in range(count):
            factor, info = torch.linalg.cholesky_ex(on_diagonal[i].mT, upper=True)
            on_diagonal[i].copy_(factor.mT)
            failed.append(info)
            if i + 1 < count:
                below[i].copy_(
                    torch.linalg.solve_triangular(on_diagonal[i], below[i].mT, upper=False).mT
                )
                on_diagonal[i + 1].addmm_(below[i], below[i].mT, alpha=-1)
        pivots = torch.stack([block.diagonal() for block in on_diagonal]) ** 2
        pivots[torch.arange(width, device=pivots.device) + 1 == torch.stack(failed)[:, None]] = 0
        _require_pivots(pivots.ravel().cpu().numpy(), diagonal.ravel().cpu().numpy())

        # With the diagonal blocks inverted, each step of a substitution is one matrix product.
        eye = torch.eye(width, dtype=matrices.dtype, device=matrices.device)
        inverses = torch.linalg.solve_triangular(squares[:, 0], eye, upper=False).contiguous()
        forward = (inverses[1:] @ squares[:-1, 1]).unbind()
        backward = (squares[:-1, 1] @ inverses[:-1]).mT.unbind()

        def solve(loads: Tensor) -> Tensor:
            padded = torch.nn.functional.pad(loads.T, (0, 0, 0, count * width - self.size))
            y = inverses @ padded.reshape(count, width, -1)
            for block, (before, row) in zip(forward, itertools.pairwise(y), strict=True):
                row.addmm_(block, before, alpha=-1)
            x = inverses.mT @ y
            for block, (row, after) in reversed(
                [*zip(backward, itertools.pairwise(x), strict=True)]
            ):
                row.addmm_(block, after, alpha=-1)
            solved: Tensor = x.flatten(0, 1)[: self.size].T
            return solved

        return solve

    def lu(self, matrices: Tensor) -> Solver:
        """SuperLU in its symmetric mode, with a minimum-degree ordering."""
        from scipy import sparse
        from scipy.sparse.linalg import splu

        entries, rows, columns = self._pairs
        lower = sparse.csc_matrix(
            (matrices.cpu().numpy().ravel()[entries], (rows, columns)), (self.size,) * 2
        )
        diagonal = lower.diagonal()
        _require_pivots(diagonal, diagonal)
        # The diagonal is raised by a rounding error, so that a mechanism shows as a small pivot.
        matrix = (lower + lower.T - sparse.diags(diagonal * (1 - 4e-16))).tocsc()
        factor = splu(
            matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True}
        )
        _require_pivots(factor.U.diagonal()[factor.perm_c], diagonal)
        return _on_host(factor.solve)

    def cg(self, matrices: Tensor) -> Solver:
        """Conjugate gradients with a diagonal preconditioner, element by element, on any device."""
        inverse = 1 / self.scatter(matrices.diagonal(dim1=1, dim2=2)[..., None])

        def solve(loads: Tensor) -> Tensor:
            return conjugate_gradients(
                lambda u: self.scatter(matrices @ self.gather(u)),
                lambda residual: inverse * residual,
                loads.T,
                _CG_TOLERANCE,
                1000 + 30 * self.size,  # rounding delays the end that is due after `size` steps
            ).T

        return solve


def bandwidth(unknowns: np.ndarray) -> int:
    return int(
        (unknowns.max(1) - np.where(unknowns < 0, unknowns.max(), unknowns).min(1)).max(initial=0)
    )


def _require_pivots(pivots: np.ndarray, diagonal: np.ndarray) -> None:
    weak = np.flatnonzero(~(pivots > _SINGULAR * diagonal))
    if len(weak):
        raise SingularError(int(weak[0]))


def _on_host(solve: Callable[[np.ndarray], np.ndarray]) -> Solver:
    return lambda loads: torch.from_numpy(solve(loads.cpu().numpy().T).T).to(loads.device)
