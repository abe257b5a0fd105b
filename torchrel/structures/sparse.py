"""The one differentiable sparse solve, for every kind of element.

K is factorized once, and serves every load and every adjoint. With λ = K⁻¹ ∂L/∂u, the gradient is
λ in the loads and -λₑ uₑᵀ in element e's matrix. The backward pass is made of the same solve, so
it can be differentiated again.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrel.checks import one_of
from torchrel.structures.factorization import Pattern, SingularError, Solver, bandwidth
from torchrel.structures.structure import Structure

SOLVERS = ("auto", "banded", "blocks", "lu", "cg")


class SparseSystem:
    def __init__(self, structure: Structure, solver: str) -> None:
        self.structure, self.solver = structure, one_of(solver, "solver", SOLVERS)
        numberings = [self._numbering(order) for order in _node_orders(structure)]
        self._dofs, unknowns = min(numberings, key=lambda numbering: bandwidth(numbering[1]))
        self.pattern = Pattern(unknowns, len(self._dofs))

    def _numbering(self, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The degree of freedom behind each unknown, and each element's unknowns."""
        fixed = self.structure._fixed
        dofs = np.arange(fixed.size).reshape(fixed.shape)[nodes][~fixed[nodes]]
        unknown = np.full(fixed.size, -1)
        unknown[dofs] = np.arange(len(dofs))
        return dofs, unknown[self.structure._element_dofs]

    def _factorize(self, matrices: Tensor) -> Solver:
        name, pattern = self.solver, self.pattern
        if name == "auto":  # measured: the band is the fastest for as long as it fits in memory
            narrow = (
                pattern.bandwidth**2 < 100 * pattern.size
                and pattern.bandwidth * pattern.size < 2**28
            )
            on_host, on_device = ("banded", "blocks") if narrow else ("lu", "cg")
            name = on_host if matrices.is_cpu else on_device
        try:
            solver: Solver = getattr(pattern, name)(matrices.detach())
        except SingularError as error:
            raise self.structure._mechanism(self._dofs[error.unknown]) from None
        return solver

    def solve(self, matrices: Tensor, loads: Tensor) -> Tensor:
        """Displacements [..., dofs] from element matrices [..., elements, k, k] and loads [...,
        dofs].

        Each set of matrices in a batch takes a factorization of its own.
        """
        if matrices.dim() > 3:
            batch = np.broadcast_shapes(matrices.shape[:-3], loads.shape[:-1])
            each = matrices.expand(*batch, -1, -1, -1).flatten(0, -4)
            pairs = zip(each, loads.expand(*batch, -1).reshape(len(each), -1), strict=True)
            solved = [self.solve(k, f) if k.isfinite().all() else f * torch.nan for k, f in pairs]
            return torch.stack(solved).reshape(*batch, -1)
        dofs, matrices = torch.from_numpy(self._dofs).to(loads.device), matrices.to(torch.float64)
        flat = loads.reshape(-1, loads.shape[-1]).to(torch.float64)
        if not len(dofs):
            return torch.zeros_like(loads)
        slots = torch.from_numpy(self.pattern.unknowns).to(loads.device)
        free = _Solve.apply(self._factorize(matrices), slots, matrices, flat[:, dofs])
        return (
            flat.new_zeros(flat.shape)
            .index_copy(1, dofs, free)
            .reshape(loads.shape)
            .to(loads.dtype)
        )


def _node_orders(structure: Structure) -> list[np.ndarray]:
    """As given; by reverse Cuthill-McKee; and along the longest axis."""
    from scipy.sparse import coo_matrix, csgraph

    nodes, corners = structure.nodes.detach().cpu().numpy(), structure.elements
    pairs = tuple(
        part.ravel() for part in np.broadcast_arrays(corners[:, :, None], corners[:, None, :])
    )
    graph = coo_matrix((np.ones(len(pairs[0])), pairs), (len(nodes),) * 2).tocsr()
    along = np.lexsort(nodes.T[np.ptp(nodes, axis=0).argsort()])
    return [np.arange(len(nodes)), csgraph.reverse_cuthill_mckee(graph, symmetric_mode=True), along]


class _Solve(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, solver: Solver, slots: Tensor, matrices: Tensor, loads: Tensor) -> Tensor:
        u = solver(loads.detach())
        ctx.solver = solver
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(slots, matrices, u)
        return u

    @staticmethod
    def backward(ctx: Any, grad: Tensor | None) -> tuple[Tensor | None, ...]:
        if grad is None:
            return None, None, None, None
        slots, matrices, u = ctx.saved_tensors
        adjoint = _Solve.apply(ctx.solver, slots, matrices, grad)
        if not ctx.needs_input_grad[2]:
            return None, None, None, adjoint
        # The slot -1 of a fixed direction picks the row of zeros that is added here.
        left, right = (torch.nn.functional.pad(x.T, (0, 0, 0, 1))[slots] for x in (-adjoint, u))
        return None, None, left @ right.mT, adjoint
