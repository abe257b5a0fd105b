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
from torchrel.footprint import note_slow_samples
from torchrel.structures.freedoms import Freedoms
from torchrel.structures.solvers.assembly import Assembly, Term, batch_of
from torchrel.structures.solvers.factorization import Pattern, SingularError, Solver, bandwidth
from torchrel.structures.solvers.near_mean import NearMean, typical
from torchrel.structures.solvers.refinement import ACCURATE, Refinement, relative, worst
from torchrel.structures.tensors import Resident, indices

SOLVERS = ("auto", "banded", "blocks", "lu", "cg")

_LARGEST_BAND = 2**28  # entries: 2 GB
_WIDEST_BAND = 10  # times √unknowns, up to which the band is measured to be the fastest
_SLOW = 600  # unknowns, from which a solve takes about a millisecond
_FEWEST_TOGETHER = 8  # samples, for a factorization of their mean to repay
_NEAR_MEAN = NearMean(widest=12.0, tolerance=1e-8)  # up to there, iterating beats factorizing
_MOST_TOGETHER = 32  # beyond which the arrays leave the processor's cache


class SparseSystem:
    """`order` lists the free degrees of freedom, in the order that gives the narrowest band."""

    def __init__(self, freedoms: Freedoms, solver: str) -> None:
        self._freedoms = freedoms
        self._solver = one_of(solver, "solver", SOLVERS)
        self.order = self._ordered()
        self.pattern = Pattern(freedoms.unknowns_of_elements(self.order), len(self.order))
        self._free = Resident(self.order)
        self._lever = Resident(freedoms.lever[self.order])

    def _ordered(self) -> np.ndarray:
        freedoms = self._freedoms
        numbers = np.arange(len(freedoms)).reshape(freedoms.fixed.shape)
        orders: list[np.ndarray] = [
            numbers[nodes][~freedoms.fixed[nodes]] for nodes in _node_orders(freedoms)
        ]
        return min(orders, key=lambda order: bandwidth(freedoms.unknowns_of_elements(order)))

    def factorize(self, matrices: Tensor, for_many: bool = False) -> Solver:
        """The solver for the elements' `matrices`, with no refinement.

        The block form is slower to factorize, but faster `for_many` loads at a time.
        """
        name = self._solver
        if name == "auto":
            width = self.pattern.bandwidth
            size = self.pattern.size
            if width < _WIDEST_BAND * size**0.5 and width * size < _LARGEST_BAND:
                name = "banded" if matrices.is_cpu and not for_many else "blocks"
            else:
                name = "lu" if matrices.is_cpu else "cg"
        try:
            solver: Solver = getattr(self.pattern, name)(matrices)
        except SingularError as error:
            raise self._freedoms.ill_conditioned(self.order[error.unknown]) from None
        return solver

    def on_unknowns(self, values: Tensor | None) -> Tensor | None:
        """[..., unknowns] from [..., degrees of freedom]."""
        return None if values is None else values[..., self._free.on(values)]

    def solve(self, terms: Sequence[Term], loads: Tensor, springs: Tensor | None = None) -> Tensor:
        """Displacements under `loads`, with `springs` to the ground; all are [..., dofs].

        An element's matrix is the sum of its `terms`.
        """
        if not len(self.order):
            return 0 * loads
        springs = self.on_unknowns(springs)
        batch = batch_of(terms, springs)
        if batch:
            batch = np.broadcast_shapes(batch, loads.shape[:-1])
            loads = loads.expand(*batch, -1)
            if self.pattern.size >= _SLOW:
                note_slow_samples()
        stiffness = Assembly.of(self.pattern, terms, springs, batch)
        free = self._free.on(loads)
        rows = loads.reshape(-1, loads.shape[-1])
        solve = self._solve_each if len(stiffness) > 1 else self._solve_one
        u = solve(stiffness, rows[:, free])
        return rows.new_zeros(rows.shape).index_copy(1, free, u).reshape(loads.shape)

    def _solve_one(self, stiffness: Assembly, loads: Tensor) -> Tensor:
        if not stiffness.is_finite:
            return loads * torch.nan
        with torch.no_grad():
            solver = self._solver_of(stiffness)
        return _solved(solver, stiffness, loads)

    def _solve_each(self, stiffness: Assembly, loads: Tensor) -> Tensor:
        """Samples that scatter little about their mean share its factorization."""
        near, solver = self._near_mean(stiffness, loads)
        far = np.setdiff1d(np.arange(len(loads)), near).tolist()
        parts = [self._solve_one(stiffness[n : n + 1], loads[n : n + 1]) for n in far]
        if solver is None:
            return torch.cat(parts)
        together = indices(near, loads)
        parts.append(_solved(solver, stiffness[together], loads[together]))
        return torch.cat(parts)[indices(np.argsort(far + near), loads)]

    @torch.no_grad()
    def _near_mean(self, stiffness: Assembly, loads: Tensor) -> tuple[list[int], Solver | None]:
        """The samples to solve by conjugate gradients on the mean stiffness, and their solver."""
        if len(loads) < _FEWEST_TOGETHER:
            return [], None
        means = [typical(factor)[None] for factor in stiffness.factors]
        is_near = _NEAR_MEAN.is_near(torch.cat(stiffness.factors, 1), torch.cat(means, 1))
        near = is_near.nonzero()[:, 0]
        if len(near) < _FEWEST_TOGETHER:
            return [], None
        mean = stiffness.with_factors(means)
        of_mean = self.preconditioner(mean, for_many=True)
        first = loads[near[:1]]
        _, error, _ = self._correction(of_mean, mean, mean.of_elements()[0], first, of_mean(first))
        if not _NEAR_MEAN.accepts(error):
            return [], None
        solver = _NEAR_MEAN.solver(
            lambda some: stiffness[near[some]].by_columns().times,
            of_mean,
            loads[near],
            _MOST_TOGETHER,
        )
        return near.tolist(), solver

    def preconditioner(self, stiffness: Assembly, for_many: bool = False) -> Solver:
        """About the inverse of one stiffness."""
        return self._factorized(stiffness, stiffness.of_elements()[0], for_many)

    def _factorized(self, stiffness: Assembly, matrices: Tensor, for_many: bool = False) -> Solver:
        if stiffness.diagonal is not None:
            matrices = self.pattern.with_diagonal(matrices, stiffness.diagonal[0])
        return self.factorize(matrices, for_many)

    def _solver_of(self, stiffness: Assembly) -> Solver:
        """It corrects its solutions, unless one has shown that there is no need."""
        matrices = stiffness.of_elements()[0]
        solver = self._factorized(stiffness, matrices)
        is_accurate = False

        def solve(loads: Tensor) -> Tensor:
            nonlocal is_accurate
            u = solver(loads)
            refinement = Refinement()
            while not is_accurate:
                correction, error, unknown = self._correction(solver, stiffness, matrices, loads, u)
                u = u + correction
                if refinement.goes_on(error):
                    continue
                if refinement.failed:
                    raise self._freedoms.ill_conditioned(self.order[unknown])
                is_accurate = refinement.steps == 1 and 0 < error <= ACCURATE
                break
            return u

        return solve

    def _correction(
        self, solver: Solver, stiffness: Assembly, matrices: Tensor, loads: Tensor, u: Tensor
    ) -> tuple[Tensor, float, int]:
        """To the solution u; with the relative error that it shows, and its worst unknown."""
        residual = loads - self._internal_forces(matrices, u)
        if stiffness.diagonal is not None:
            residual = residual - stiffness.diagonal * u
        correction = solver(residual)
        lever = self._lever.on(u)
        return correction, *worst(relative(correction * lever, (u + correction) * lever))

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


def _solved(solver: Solver, stiffness: Assembly, loads: Tensor) -> Tensor:
    u: Tensor = _Solve.apply(solver, stiffness, loads, *stiffness.matrices, *stiffness.factors)
    return u


class _Solve(torch.autograd.Function):
    """`parts` are the matrices and then the factors of the `stiffness`, for autograd to see."""

    @staticmethod
    def forward(
        ctx: Any, solver: Solver, stiffness: Assembly, loads: Tensor, *parts: Tensor
    ) -> Tensor:
        u = solver(loads.detach())
        ctx.solver = solver
        ctx.stiffness = stiffness
        ctx.is_twice_differentiable = True
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(u, *parts)
        return u

    @staticmethod
    def backward(ctx: Any, grad: Tensor | None) -> tuple[Tensor | None, ...]:
        u, *parts = ctx.saved_tensors
        grads: list[Tensor | None] = [None] * len(parts)
        if grad is None:
            return None, None, None, *grads
        stiffness: Assembly = ctx.stiffness
        adjoint = _Solve.apply(ctx.solver, stiffness, grad, *parts)
        wanted = ctx.needs_input_grad[3:]
        terms = len(stiffness.matrices)
        if any(wanted[: 2 * terms]):
            left = stiffness.pattern.gather(-adjoint.T)
            right = stiffness.pattern.gather(u.T)
            for matrix, scale in zip(range(terms), range(terms, 2 * terms), strict=True):
                if wanted[scale]:
                    energies = (left * (parts[matrix] @ right)).sum(1).T
                    grads[scale] = energies.sum_to_size(parts[scale].shape)
                if wanted[matrix]:
                    outer = (parts[scale].T[:, None] * left) @ right.mT
                    grads[matrix] = outer.sum_to_size(parts[matrix].shape)
        if stiffness.diagonal is not None and wanted[-1]:
            grads[-1] = -(adjoint * u).sum_to_size(parts[-1].shape)
        return None, None, adjoint, *grads
