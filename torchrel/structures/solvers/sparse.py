"""The differentiable sparse solve, for elements that give their stiffness matrices.

K is factorized once, and serves every load and every adjoint. With λ = K⁻¹ ∂L/∂u, the gradient is
λ in the loads and -λₑ uₑᵀ in element e's matrix. The backward pass is made of the same solve, so
it can be differentiated again.
"""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrel.checks import one_of
from torchrel.structures.freedoms import Freedoms
from torchrel.structures.solvers.factorization import Pattern, SingularError, Solver, bandwidth
from torchrel.structures.solvers.refinement import ACCURATE, Refinement, relative, worst
from torchrel.structures.tensors import Resident

SOLVERS = ("auto", "banded", "blocks", "lu", "cg")

Term = tuple[Tensor, Tensor]
"""Scales [..., elements] and the matrices [elements, k, k] that they multiply.

Kept apart, a scale's gradient needs no matrix of its own for every element.
"""

_LARGEST_BAND = 2**28  # entries: 2 GB
_WIDEST_BAND = 10  # times √unknowns, up to which the band is measured to be the fastest


class SparseSystem:
    """`order` lists the free degrees of freedom, in the order that gives the narrowest band."""

    def __init__(self, freedoms: Freedoms, solver: str) -> None:
        self._freedoms = freedoms
        self._solver = one_of(solver, "solver", SOLVERS)
        numbers = np.arange(len(freedoms)).reshape(freedoms.fixed.shape)
        orders = [numbers[nodes][~freedoms.fixed[nodes]] for nodes in _node_orders(freedoms)]
        self.order = min(orders, key=lambda order: bandwidth(freedoms.unknowns_of_elements(order)))
        self.pattern = Pattern(freedoms.unknowns_of_elements(self.order), len(self.order))
        self._free = Resident(self.order)
        self._lever = Resident(freedoms.lever[self.order])

    def factorize(self, matrices: Tensor) -> Solver:
        """The solver for the elements' `matrices`, with no refinement."""
        name = self._solver
        if name == "auto":
            width = self.pattern.bandwidth
            size = self.pattern.size
            if width < _WIDEST_BAND * size**0.5 and width * size < _LARGEST_BAND:
                name = "banded" if matrices.is_cpu else "blocks"
            else:
                name = "lu" if matrices.is_cpu else "cg"
        try:
            solver: Solver = getattr(self.pattern, name)(matrices)
        except SingularError as error:
            raise self._freedoms.ill_conditioned(self.order[error.unknown]) from None
        return solver

    def solve(self, terms: Sequence[Term], loads: Tensor) -> Tensor:
        """Displacements [..., dofs] under loads [..., dofs]. An element's matrix sums its `terms`.

        Each set of scales in a batch takes a factorization of its own.
        """
        count = len(self._freedoms.elements)
        scales = [scale.expand(*scale.shape[:-1], count) for scale, _ in terms]
        matrices = [matrix for _, matrix in terms]
        if all(scale.dim() == 1 for scale in scales):
            return self._solve_one(scales, matrices, loads)
        batch = np.broadcast_shapes(*(scale.shape[:-1] for scale in scales), loads.shape[:-1])
        each = [part.expand(*batch, -1).flatten(0, -2) for part in (loads, *scales)]
        solved = [self._solve_one(own, matrices, force) for force, *own in zip(*each, strict=True)]
        return torch.stack(solved).reshape(*batch, -1)

    def _solve_one(self, scales: list[Tensor], matrices: list[Tensor], loads: Tensor) -> Tensor:
        if not len(self.order):
            return 0 * loads
        if not all(scale.isfinite().all() for scale in scales):
            return loads * torch.nan
        with torch.no_grad():
            total = scales[0][:, None, None] * matrices[0]
            for scale, matrix in zip(scales[1:], matrices[1:], strict=True):
                total = total.addcmul(scale[:, None, None], matrix)
        free = self._free.on(loads)
        rows = loads.reshape(-1, loads.shape[-1])
        u = _Solve.apply(self._refining(total), self.pattern, rows[:, free], *scales, *matrices)
        return rows.new_zeros(rows.shape).index_copy(1, free, u).reshape(loads.shape)

    def _refining(self, matrices: Tensor) -> Solver:
        """A solver that corrects its solutions, unless one has shown that there is no need."""
        solver = self.factorize(matrices)
        lever = self._lever.on(matrices)
        is_accurate = False

        def solve(loads: Tensor) -> Tensor:
            nonlocal is_accurate
            u = solver(loads)
            refinement = Refinement()
            while not is_accurate:
                correction = solver(loads - self._internal_forces(matrices, u))
                u = u + correction
                error, unknown = worst(relative(correction * lever, u * lever))
                if refinement.goes_on(error):
                    continue
                if refinement.failed:
                    raise self._freedoms.ill_conditioned(self.order[unknown])
                is_accurate = refinement.steps == 1 and 0 < error <= ACCURATE
                break
            return u

        return solve

    def _internal_forces(self, matrices: Tensor, u: Tensor) -> Tensor:
        """K u, with each element's rigid motion taken out before and after its matrix acts.

        Rounding gives that motion a stiffness, and that is the error which is to be measured.
        """
        rigid = self._rigid.on(u)
        moved = self.pattern.gather(u.T)
        forces = matrices @ torch.baddbmm(moved, rigid, rigid.mT @ moved, alpha=-1)
        return self.pattern.scatter(torch.baddbmm(forces, rigid, rigid.mT @ forces, alpha=-1)).T

    @functools.cached_property
    def _rigid(self) -> Resident:
        """Each element's rigid motions, orthonormal: [elements, k, motions]."""
        corners = self._freedoms.places[self._freedoms.elements]
        motions = self._freedoms.rigid_motions(corners - corners.mean(1, keepdims=True))
        return Resident(np.linalg.qr(motions.reshape(len(corners), -1, motions.shape[-1]))[0])


def _node_orders(freedoms: Freedoms) -> list[np.ndarray]:
    """As given; by reverse Cuthill-McKee; and along the longest axis."""
    from scipy.sparse import coo_matrix, csgraph

    count = len(freedoms.places)
    corners = freedoms.elements
    rows, columns = np.broadcast_arrays(corners[:, :, None], corners[:, None, :])
    graph = coo_matrix((np.ones(rows.size), (rows.ravel(), columns.ravel())), (count, count))
    shortest_first = np.ptp(freedoms.places, axis=0).argsort()
    return [
        np.arange(count),
        csgraph.reverse_cuthill_mckee(graph.tocsr(), symmetric_mode=True),
        np.lexsort(freedoms.places.T[shortest_first]),
    ]


class _Solve(torch.autograd.Function):
    """`parts` are the terms' scales and then their matrices, which `solver` has factorized."""

    @staticmethod
    def forward(
        ctx: Any, solver: Solver, pattern: Pattern, loads: Tensor, *parts: Tensor
    ) -> Tensor:
        u = solver(loads.detach())
        ctx.solver = solver
        ctx.pattern = pattern
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(u, *parts)
        return u

    @staticmethod
    def backward(ctx: Any, grad: Tensor | None) -> tuple[Tensor | None, ...]:
        u, *parts = ctx.saved_tensors
        grads: list[Tensor | None] = [None] * len(parts)
        if grad is None:
            return None, None, None, *grads
        adjoint = _Solve.apply(ctx.solver, ctx.pattern, grad, *parts)
        wanted = ctx.needs_input_grad[3:]
        if any(wanted):
            left = ctx.pattern.gather(-adjoint.T)
            right = ctx.pattern.gather(u.T)
            terms = len(parts) // 2
            for scale, matrix in zip(range(terms), range(terms, len(parts)), strict=True):
                if wanted[scale]:
                    grads[scale] = (left * (parts[matrix] @ right)).sum((1, 2))
                if wanted[matrix]:
                    grads[matrix] = (parts[scale][:, None, None] * left) @ right.mT
        return None, None, adjoint, *grads
