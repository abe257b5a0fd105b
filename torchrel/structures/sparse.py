"""The one differentiable sparse solve, for every kind of element.

K is factorized once, and serves every load and every adjoint. With λ = K⁻¹ ∂L/∂u, the gradient is
λ in the loads and -λₑ uₑᵀ in element e's matrix. The backward pass is made of the same solve, so
it can be differentiated again.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrel.checks import one_of
from torchrel.structures.factorization import Pattern, SingularError, Solver, bandwidth
from torchrel.structures.structure import Structure

SOLVERS = ("auto", "banded", "blocks", "lu", "cg")

Term = tuple[Tensor, Tensor]
"""Scales [..., elements] and the matrices [..., elements, k, k] that they multiply.

Kept apart, a scale's gradient needs no matrix of its own for every element.
"""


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
            solver: Solver = getattr(pattern, name)(matrices)
        except SingularError as error:
            raise self.structure._mechanism(self._dofs[error.unknown]) from None
        return solver

    def solve(self, terms: Sequence[Term], loads: Tensor) -> Tensor:
        """Displacements [..., dofs] under loads [..., dofs]. An element's matrix sums its `terms`.

        Each set of matrices in a batch takes a factorization of its own.
        """
        parts = [
            part.to(torch.float64)
            for scale, matrices in terms
            for part in (
                scale.expand(*scale.shape[:-1], matrices.shape[-3])[..., None, None],
                matrices,
            )
        ]
        if all(part.dim() == 3 for part in parts):
            return self._solve_one(parts, loads)
        batch = np.broadcast_shapes(*(part.shape[:-3] for part in parts), loads.shape[:-1])
        each = [part.expand(*batch, -1, -1, -1).flatten(0, -4) for part in parts]
        solved = [
            self._solve_one(own, force)
            if all(part.isfinite().all() for part in own)
            else force * torch.nan
            for force, *own in zip(loads.expand(*batch, -1).flatten(0, -2), *each, strict=True)
        ]
        return torch.stack(solved).reshape(*batch, -1)

    def _solve_one(self, parts: list[Tensor], loads: Tensor) -> Tensor:
        dofs = torch.from_numpy(self._dofs).to(loads.device)
        flat = loads.reshape(-1, loads.shape[-1]).to(torch.float64)
        if not len(dofs):
            return torch.zeros_like(loads)
        with torch.no_grad():
            matrices = parts[0] * parts[1]
            for scale, matrix in zip(parts[2::2], parts[3::2], strict=True):
                matrices = matrices.addcmul(scale, matrix)  # vmap warns of the in-place form
        slots = torch.from_numpy(self.pattern.unknowns).to(loads.device)
        free = _Solve.apply(self._factorize(matrices), slots, flat[:, dofs], *parts)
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
    """`parts` are each term's scale and matrices in turn, which `solver` has factorized."""

    @staticmethod
    def forward(ctx: Any, solver: Solver, slots: Tensor, loads: Tensor, *parts: Tensor) -> Tensor:
        u = solver(loads.detach())
        ctx.solver = solver
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(slots, u, *parts)
        return u

    @staticmethod
    def backward(ctx: Any, grad: Tensor | None) -> tuple[Tensor | None, ...]:
        slots, u, *parts = ctx.saved_tensors
        grads: list[Tensor | None] = [None] * len(parts)
        if grad is None:
            return None, None, None, *grads
        adjoint, wanted = _Solve.apply(ctx.solver, slots, grad, *parts), ctx.needs_input_grad[3:]
        if any(wanted):
            # The slot -1 of a fixed direction picks the row of zeros that is added here.
            left, right = (torch.nn.functional.pad(x.T, (0, 0, 0, 1))[slots] for x in (-adjoint, u))
            for n in range(0, len(parts), 2):
                if wanted[n]:
                    grads[n] = (left * (parts[n + 1] @ right)).sum((1, 2), keepdim=True)
                if wanted[n + 1]:
                    grads[n + 1] = (parts[n] * left) @ right.mT
        return None, None, adjoint, *grads
