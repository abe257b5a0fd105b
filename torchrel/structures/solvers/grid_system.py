"""The differentiable solve for a large grid: conjugate gradients on a multigrid cycle."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchrel.checks import one_of
from torchrel.errors import ConvergenceError, PrecisionError
from torchrel.structures.freedoms import Freedoms
from torchrel.structures.solvers.assembly import Assembly
from torchrel.structures.solvers.factorization import SingularError, Solver
from torchrel.structures.solvers.iterative import conjugate_gradients
from torchrel.structures.solvers.multigrid import Fine, Grids, VCycle, band_entries
from torchrel.structures.solvers.sparse import SOLVERS, SparseSystem
from torchrel.structures.tensors import Resident

_LARGEST_BANDS = {2: 2**25, 3: 2**22}  # entries, up to which a factorization is the faster
_TOLERANCE = 1e-7  # in the energy norm; a compliance has the square of that
_MOST_ITERATIONS = 2000
_REMEMBERED = 4  # solutions, or as many as one call has
_INDEPENDENT = 1e-12  # the share of the largest, for a combination of them to be of use


def system_for(
    freedoms: Freedoms, solver: str, mask: np.ndarray, nodes: np.ndarray
) -> SparseSystem:
    """For the elements in the `mask`, whose `nodes` [nodes, dims] are places on its grid."""
    one_of(solver, "solver", (*SOLVERS, "multigrid"))
    is_large = band_entries(mask.shape) * mask.mean() > _LARGEST_BANDS[mask.ndim]
    if solver == "multigrid" or (solver == "auto" and is_large):
        return GridSystem(freedoms, mask, nodes)
    return SparseSystem(freedoms, solver)


class GridSystem(SparseSystem):
    """Its stiffness has one term, whose matrix all the elements share."""

    def __init__(self, freedoms: Freedoms, mask: np.ndarray, nodes: np.ndarray) -> None:
        super().__init__(freedoms, "auto")
        self._grids = Grids(mask.shape)
        self._field_shape = (mask.ndim, *self._grids.nodes)
        node, direction = np.divmod(self.order, mask.ndim)
        self._places = Resident(
            np.ravel_multi_index((direction, *nodes[node].T), self._field_shape)
        )
        self._cells = Resident(np.ravel_multi_index(np.nonzero(mask), self._grids.shape))
        self._recent: Tensor | None = None
        """The last solutions, as fields."""

    def _ordered(self) -> np.ndarray:
        return self._freedoms.free

    def _near_mean(self, stiffness: Assembly, loads: Tensor) -> tuple[list[int], Solver | None]:
        """A cycle of its own costs a sample less than the iterations that it saves."""
        return [], None

    def _as_field(self, rows: Tensor) -> Tensor:
        return _placed(rows, self._places.on(rows), self._field_shape)

    def _as_rows(self, fields: Tensor) -> Tensor:
        return fields.flatten(1)[:, self._places.on(fields)]

    def _prepared(self, stiffness: Assembly) -> tuple[Fine, VCycle, Tensor]:
        """For the stiffness over a unit, which keeps single precision in range; and that unit."""
        (scales,) = stiffness.scales
        (matrix,) = stiffness.matrices
        unit = scales.max() * matrix.max()
        fine = Fine(
            _placed(scales / scales.max(), self._cells.on(scales), self._grids.shape)[0],
            matrix / matrix.max(),
            None if stiffness.diagonal is None else self._as_field(stiffness.diagonal / unit),
            self._as_field(scales.new_ones(1, self.pattern.size)),
        )
        try:
            return fine, VCycle(self._grids, fine), unit
        except SingularError:
            raise _unsolved() from None

    def preconditioner(self, stiffness: Assembly, for_many: bool = False) -> Solver:
        _, cycle, unit = self._prepared(stiffness)

        def precondition(loads: Tensor) -> Tensor:
            sizes = loads.abs().amax(1, keepdim=True).clamp(min=torch.finfo(loads.dtype).tiny)
            return self._as_rows(cycle(self._as_field(loads / sizes))) * (sizes / unit)

        return precondition

    def _solver_of(self, stiffness: Assembly) -> Solver:
        fine, cycle, unit = self._prepared(stiffness)

        def on_columns(operator: Fine | VCycle) -> Solver:
            return lambda column: operator(column.reshape(1, *self._field_shape)).reshape(-1, 1)

        def solve_one(force: Tensor, guess: Tensor) -> Tensor:
            try:
                return conjugate_gradients(
                    on_columns(fine),
                    on_columns(cycle),
                    force[:, None],
                    _TOLERANCE,
                    _MOST_ITERATIONS,
                    guess[:, None],
                )[:, 0]
            except ConvergenceError:
                raise _unsolved() from None

        def solve(loads: Tensor) -> Tensor:
            forces = self._as_field(loads / unit).flatten(1)
            guesses = self._guesses(fine, forces)
            u = torch.stack([solve_one(*pair) for pair in zip(forces, guesses, strict=True)])
            self._remember(u, guesses)
            return self._as_rows(u)

        return solve

    def _guesses(self, fine: Fine, forces: Tensor) -> Tensor:
        """The best combinations of the last solutions. That of a compliance's adjoint is exact."""
        if self._recent is None or self._recent.device != forces.device:
            return torch.zeros_like(forces)
        basis = self._recent
        pushed = torch.cat(
            [fine(vector.reshape(1, *self._field_shape)) for vector in basis]
        ).flatten(1)
        inverse = torch.linalg.pinv(basis @ pushed.T, rtol=_INDEPENDENT, hermitian=True)
        guesses: Tensor = forces @ basis.T @ inverse @ basis
        return guesses

    def _remember(self, solutions: Tensor, guesses: Tensor) -> None:
        sizes = solutions.norm(dim=1, keepdim=True)
        is_new = (solutions - guesses).norm(dim=1) > _TOLERANCE * sizes[:, 0]
        recent = (solutions / sizes)[is_new]
        if self._recent is not None and self._recent.device == recent.device:
            recent = torch.cat([recent, self._recent])
        if len(recent):
            self._recent = recent[: max(_REMEMBERED, len(solutions))]


def _placed(rows: Tensor, places: Tensor, shape: Sequence[int]) -> Tensor:
    flat = rows.new_zeros(len(rows), math.prod(shape)).index_copy_(1, places, rows)
    return flat.reshape(len(rows), *shape)


def _unsolved() -> PrecisionError:
    return PrecisionError(
        "multigrid did not converge: the layout is nearly a mechanism, or its parts are very "
        "thin; raise the floor of the modulus, or use solver='banded'"
    )
