"""Ways to solve K u = f for a fixed sparsity pattern: two direct ones on the host, one on any device."""

import functools
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchrel.errors import ConvergenceError

Solver = Callable[[Tensor], Tensor]
"""From loads [patterns, unknowns] to displacements."""

_SINGULAR = 1e-14  # a pivot this small beside its diagonal entry


class SingularError(Exception):
    def __init__(self, unknown: int) -> None:
        self.unknown = unknown


class Pattern:
    """`unknowns[e, i]` is the unknown behind row i of element e's matrix, or -1 where it is fixed."""

    def __init__(self, unknowns: np.ndarray, size: int) -> None:
        self.unknowns, self.size = unknowns, size
        self.bandwidth = bandwidth(unknowns)

    @functools.cached_property
    def _pairs(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The entries of the element matrices in the lower triangle, with their rows and columns."""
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
        slots = torch.from_numpy(np.where(self.unknowns < 0, self.size, self.unknowns)).to(
            matrices.device
        )

        def gathered(parts: Tensor) -> Tensor:
            return parts.new_zeros(self.size + 1, parts.shape[-1]).index_add_(
                0, slots.ravel(), parts.flatten(0, 1)
            )[:-1]

        def multiply(u: Tensor) -> Tensor:
            return gathered(matrices @ torch.nn.functional.pad(u, (0, 0, 0, 1))[slots])

        inverse = 1 / gathered(matrices.diagonal(dim1=1, dim2=2)[..., None])
        return lambda loads: _conjugate_gradients(multiply, inverse, loads.T).T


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


def _conjugate_gradients(multiply: Solver, inverse: Tensor, loads: Tensor) -> Tensor:
    u, residual = torch.zeros_like(loads), loads.clone()
    direction = inverse * residual
    energy = first = (residual * direction).sum(0)
    for iteration in range(1000 + 30 * len(loads)):
        if (
            iteration % 50 == 0 and (energy <= 1e-24 * first).all()
        ):  # rarely, as it waits for the device
            return u
        pushed = multiply(direction)
        step = (energy / (direction * pushed).sum(0)).nan_to_num(0.0, 0.0, 0.0)
        u, residual = u + step * direction, residual - step * pushed
        energy, before = (residual * inverse * residual).sum(0), energy
        direction = inverse * residual + (energy / before).nan_to_num(0.0, 0.0, 0.0) * direction
    raise ConvergenceError(
        "conjugate gradients did not converge; look for a mechanism, or use solver='banded'"
    )
