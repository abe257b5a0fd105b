"""The solve for structures of straight members, for one stiffness or for a batch of them.

A member has a few natural deformations e = B u, such as its elongation, each with a stiffness k
of its own. So K = Bᵀ diag(k) B for trusses and frames alike, and the natural forces are Q = k e.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrel.checks import irregular, unbatched
from torchrel.devices import may_inspect
from torchrel.errors import PrecisionError
from torchrel.structures.freedoms import Freedoms
from torchrel.structures.loads import Loads
from torchrel.structures.solvers.compatibility import Compatibility
from torchrel.structures.solvers.factorization import Solver
from torchrel.structures.solvers.force_method import MOST_REDUNDANTS, ForceMethod
from torchrel.structures.solvers.near_mean import NearMean, typical
from torchrel.structures.solvers.refinement import (
    ACCURATE,
    ROUNDING,
    TOLERATED,
    Refinement,
    relative,
    worst,
)
from torchrel.structures.solvers.sparse import SparseSystem
from torchrel.structures.solvers.stability import loose_motion
from torchrel.structures.tensors import Resident, is_vmapped, onto

_DENSE = 300  # unknowns, up to which dense algebra is the faster
_BY_AUTOGRAD = 40  # unknowns, up to which the cost of a call outweighs that of the algebra
# The tolerance is near rounding, so that finite differences of a response stay smooth.
_NEAR_MEAN = NearMean(widest=100.0, tolerance=1e-12)
_BLOCK = 2**18  # values in an array, to stay in the processor's cache
_FEW = 2**16  # entries in a batch's matrices, below which factorizing them all is the faster
_MANY = 2**23  # entries in the matrices that are held at once


@dataclass(frozen=True)
class Solved:
    forces: Tensor
    """The natural forces, [..., members × natural deformations]."""
    displacements: Callable[[], Tensor]
    """Gives [..., degrees of freedom]. Many models never ask for them."""


class NaturalSystem:
    """`local` is each member's B: [members, natural deformations, its nodes' directions]."""

    def __init__(self, freedoms: Freedoms, local: Tensor, solver: str) -> None:
        self._freedoms = freedoms
        is_sparse = solver != "auto" or len(freedoms.free) > _DENSE
        self._sparse = SparseSystem(freedoms, solver) if is_sparse else None
        self._order = freedoms.free if self._sparse is None else self._sparse.order
        self._size = len(self._order)
        self._free = Resident(self._order)
        self._lever = Resident(freedoms.lever[self._order])
        self._slots = Resident(freedoms.unknowns_of_elements(self._order) % (self._size + 1))
        self._as_built = Compatibility(local, self._slots, self._size)
        self._is_constant = not local.requires_grad and not is_vmapped(local)

        # A moment over a length is a force: these make the natural forces comparable.
        first = unbatched(local).reshape(-1, *local.shape)[0].cpu().numpy()
        levers = freedoms.lever[freedoms.of_elements][:, None]
        scales = np.abs(first / levers).max(-1).ravel()
        self._scales = Resident(np.where(scales > 0, scales, 1 / freedoms.extent))
        self._require_stable(self._as_built)

    def solve(self, stiffness: Tensor, loads: Loads, moved: Tensor | None = None) -> Solved:
        """For `stiffness` [..., deformations]. `moved` replaces `local`, and may be a batch.

        A sample with a stiffness that is not positive gives NaN.
        """
        b = self._as_built if moved is None else Compatibility(moved, self._slots, self._size)
        if not self._size:
            forces = 0 * stiffness * loads.values.sum(0)[..., None]
            return Solved(forces, lambda: forces[..., :1].expand(*forces.shape[:-1], self._count))
        if stiffness.dim() > 1 or not may_inspect(stiffness):
            stiffness = _nan_unless_positive(stiffness)
        if stiffness.dim() == 1 and not b.is_batched:
            return self._by_superposition(b, stiffness, loads)
        if moved is None and self._is_constant and self._suits_force_method(stiffness):
            assert self._force_method is not None
            return Solved(*self._force_method.solve(self._trusted(stiffness), loads))
        return self._batch(b, stiffness, loads)

    @property
    def _count(self) -> int:
        return len(self._freedoms)

    def _require_stable(self, b: Compatibility) -> None:
        motion = loose_motion(b.sparse.multiply(1 / self._scales.value.numpy()[:, None]))
        if motion is not None:
            moves = np.abs(motion) * self._lever.value.numpy()
            raise self._freedoms.mechanism(self._order[moves.argmax()])

    def _on_unknowns(self, loads: Loads) -> Tensor:
        full = loads.dense(self._count).movedim(-1, 0)
        return full.index_select(0, self._free.on(full)).movedim(0, -1)

    def _with_fixed(self, free: Tensor) -> Tensor:
        columns = free.movedim(-1, 0)
        full = columns.new_zeros(self._count, *columns.shape[1:])
        return full.index_copy(0, self._free.on(free), columns).movedim(0, -1)

    def _by_superposition(self, b: Compatibility, stiffness: Tensor, loads: Loads) -> Solved:
        """One stiffness. Many samples of the loads combine the solutions for unit loads."""
        if loads.values[0].numel() <= len(loads.dofs):
            u, forces = self._directly(b, stiffness, self._on_unknowns(loads))
            return Solved(forces, lambda: self._with_fixed(u))
        eye = torch.eye(len(loads.dofs), dtype=stiffness.dtype, device=stiffness.device)
        u, forces = self._directly(b, stiffness, self._on_unknowns(Loads(loads.dofs, eye)))
        return Solved(loads.combine(forces), lambda: loads.combine(self._with_fixed(u)))

    @functools.cached_property
    def _force_method(self) -> ForceMethod | None:
        if self._sparse is not None or self._as_built.count - self._size > MOST_REDUNDANTS:
            return None
        return ForceMethod(
            self._as_built.sparse.toarray(), self._freedoms, self._scales.value.numpy()
        )

    def _suits_force_method(self, stiffness: Tensor) -> bool:
        """It has no refinement, and its error is at most the rounding times the contrast."""
        if self._force_method is None or self._force_method.condition * ROUNDING > ACCURATE:
            return False
        if not may_inspect(stiffness):
            return True
        plain = unbatched(stiffness.movedim(-1, 0))
        if plain.dim() > stiffness.dim():
            plain = unbatched(self._comparable(stiffness))
            return bool(plain.amax() * ROUNDING < ACCURATE * plain.amin())
        rows = plain.reshape(len(plain), -1)
        highest = self._comparable(rows.amax(1)).amax()
        return bool(highest * ROUNDING < ACCURATE * self._comparable(rows.amin(1)).amin())

    def _comparable(self, stiffness: Tensor) -> Tensor:
        return stiffness.detach() * self._scales.on(stiffness) ** 2

    def _trusted(self, stiffness: Tensor) -> Tensor:
        """Where no test could be made, NaN for a sample that the force method would get wrong."""
        if may_inspect(stiffness):
            return stiffness
        comparable = self._comparable(stiffness)
        holds = comparable.amax(-1) * ROUNDING < TOLERATED * comparable.amin(-1)
        return stiffness * torch.where(holds, 1.0, torch.nan)[..., None]

    def _batch(self, b: Compatibility, stiffness: Tensor, loads: Loads) -> Solved:
        batch = np.broadcast_shapes(stiffness.shape[:-1], loads.batch, b.local.value.shape[:-3])
        each = stiffness.expand(*batch, -1).reshape(-1, b.count)
        force = self._on_unknowns(loads).expand(*batch, -1).reshape(-1, self._size)
        if b.is_batched:
            local = b.local.value.expand(*batch, -1, -1, -1).flatten(0, -4)
            b = Compatibility(local, self._slots, self._size)
        found = self._near_mean(b, each, force)
        u, forces = found or self._one_by_one(b, each, force)
        return Solved(forces.reshape(*batch, -1), lambda: self._with_fixed(u).reshape(*batch, -1))

    def _near_mean(
        self, b: Compatibility, stiffness: Tensor, loads: Tensor
    ) -> tuple[Tensor, Tensor] | None:
        """By iteration on the mean stiffness, or None where that does not suit."""
        if b.is_batched or not may_inspect(stiffness):
            return None
        if is_vmapped(stiffness, loads, b.local.value) or len(loads) * self._size**2 < _FEW:
            return None
        mean = typical(stiffness)
        of_mean = self._accurate_solver(b, mean)
        if of_mean is None:
            return None
        far = (~_NEAR_MEAN.is_near(stiffness, mean)).nonzero()[:, 0]
        near = stiffness.index_copy(0, far, mean.expand(len(far), -1)) if len(far) else stiffness
        columns = near.detach().T
        solver = _NEAR_MEAN.solver(
            lambda some: functools.partial(b.times_stiffness, columns[:, some].contiguous()),
            of_mean,
            loads,
            together=max(16, _BLOCK // len(columns)),
        )
        u = _Displacements.apply(solver, b, loads, near, b.local.value)
        forces = near * b.deformations(u)
        if not len(far):
            return u, forces
        far_u, far_forces = self._one_by_one(b, stiffness[far], loads[far])
        return u.index_copy(0, far, far_u), forces.index_copy(0, far, far_forces)

    def _accurate_solver(self, b: Compatibility, stiffness: Tensor) -> Solver | None:
        """The factorization of one stiffness, if it solves a trial load with no refinement."""
        if not stiffness.isfinite().all():
            return None
        trial = irregular(self._size, stiffness.device)[None] * self._lever.on(stiffness)
        with torch.no_grad():
            try:
                solver = self._solver(b, stiffness)
            except PrecisionError:
                return None
            u = solver(trial)
            forces = stiffness * b.deformations(u)
            error, _ = self._error(b, stiffness, u, forces, solver(trial - b.nodal(forces)))
        return solver if _NEAR_MEAN.accepts(error) else None

    def _one_by_one(
        self, b: Compatibility, stiffness: Tensor, loads: Tensor
    ) -> tuple[Tensor, Tensor]:
        """A factorization for each of the samples [n, ...]."""
        parts = []
        if self._sparse is None:
            width = max(1, _MANY // self._size**2)
            for block in (slice(at, at + width) for at in range(0, len(loads), width)):
                b_part = Compatibility(b.local.value[block], b.slots, b.size) if b.is_batched else b
                parts.append(self._directly(b_part, stiffness[block], loads[block]))
        else:
            for number, (k, force) in enumerate(zip(stiffness, loads[:, None], strict=True)):
                b_part = b.sample((len(loads),), number)
                if k.isfinite().all() and b_part.local.value.isfinite().all():
                    parts.append(self._directly(b_part, k, force))
                else:
                    parts.append((force * torch.nan, k[None] * torch.nan))
        return torch.cat([u for u, _ in parts]), torch.cat([forces for _, forces in parts])

    def _directly(
        self, b: Compatibility, stiffness: Tensor, loads: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The displacements and the natural forces, by factorization and refinement."""
        try:
            return self._refined(self._solver(b, stiffness), b, stiffness, loads)
        except PrecisionError:
            if b is not self._as_built and not b.is_batched:
                self._require_stable(b)  # moved nodes may have made a mechanism
            raise

    def _solver(self, b: Compatibility, stiffness: Tensor) -> Solver:
        """K⁻¹, which autograd can follow."""
        is_single = stiffness.dim() == 1 and not b.is_batched
        is_plain = may_inspect(stiffness) and not is_vmapped(stiffness, b.local.value)
        # Autograd through a factorization costs several of them, and an adjoint solve far less.
        if self._sparse is None and not (is_single and is_plain and self._size > _BY_AUTOGRAD):
            return self._dense_solver(b, stiffness)
        with torch.no_grad():
            if self._sparse is None:
                factorized = self._dense_solver(b, stiffness)
            else:
                factorized = self._sparse.factorize(b.member_matrices(stiffness))

        def solve(loads: Tensor) -> Tensor:
            if self._sparse is None and is_vmapped(loads):
                return self._dense_solver(b, stiffness)(loads)
            rows = loads.reshape(-1, self._size)
            local = b.local.on(loads)
            u: Tensor = _Displacements.apply(factorized, b, rows, stiffness[None], local)
            return u.reshape(loads.shape)

        return solve

    def _dense_solver(self, b: Compatibility, stiffness: Tensor) -> Solver:
        matrix = b.matrix(stiffness)
        factor, failed_at = torch.linalg.cholesky_ex(matrix)
        if may_inspect(matrix):
            defined = matrix.detach().diagonal(dim1=-2, dim2=-1).sum(-1).isfinite()
            if unknown := int(unbatched(failed_at * defined).max()):
                raise self._freedoms.ill_conditioned(self._order[unknown - 1])
        return functools.partial(_substitute, factor, failed_at)

    def _refined(
        self, solve: Solver, b: Compatibility, stiffness: Tensor, loads: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The forces are corrected apart from the displacements.

        In a stiff member they are small differences of those, which rounding would swamp.
        """
        u = solve(loads)
        forces = stiffness * b.deformations(u)
        if not may_inspect(u):
            return self._refined_once(solve, b, stiffness, loads, u, forces)

        with torch.no_grad():
            error, dof = self._error(b, stiffness, u, forces, solve(loads - b.nodal(forces)))
        if error <= ACCURATE:
            return u, forces
        refinement = Refinement()
        while True:
            correction = solve(loads - b.nodal(forces))
            error, dof = self._error(b, stiffness, u, forces, correction)
            u = u + correction
            forces = forces + stiffness * b.deformations(correction)
            if not refinement.goes_on(error):
                break
        if refinement.failed:
            raise self._freedoms.ill_conditioned(dof)
        error, force = worst(self._self_stress_errors(solve, b, stiffness, u, forces))
        if error > TOLERATED:
            raise self._freedoms.unresolved(force // b.local.value.shape[-2])
        return u, forces

    def _refined_once(
        self,
        solve: Solver,
        b: Compatibility,
        stiffness: Tensor,
        loads: Tensor,
        u: Tensor,
        forces: Tensor,
    ) -> tuple[Tensor, Tensor]:
        """With no test that would wait for the device. A sample in doubt gives NaN."""
        correction = solve(loads - b.nodal(forces))
        errors = self._errors(b, stiffness, u, forces, correction)
        # A correction leaves about the square of the error that it found.
        holds = torch.where(errors.amax(-1, keepdim=True) ** 2 < TOLERATED**1.5, 1.0, torch.nan)
        return (u + correction) * holds, (forces + stiffness * b.deformations(correction)) * holds

    def _errors(
        self, b: Compatibility, stiffness: Tensor, u: Tensor, forces: Tensor, correction: Tensor
    ) -> Tensor:
        """The relative errors that a correction shows: of the displacements, then of the forces."""
        lever = self._lever.on(u)
        scales = self._scales.on(u)
        with torch.no_grad():
            change = stiffness * b.deformations(correction)
            in_forces = relative(change * scales, forces * scales)
            return torch.cat([relative(correction * lever, u * lever), in_forces], -1)

    def _error(
        self, b: Compatibility, stiffness: Tensor, u: Tensor, forces: Tensor, correction: Tensor
    ) -> tuple[float, int]:
        """The largest error, and a degree of freedom at its place."""
        error, place = worst(self._errors(b, stiffness, u, forces, correction))
        if place < self._size:
            return error, int(self._order[place])
        member = (place - self._size) // b.local.value.shape[-2]
        return error, int(self._freedoms.of_elements[member, 0])

    def _self_stress_errors(
        self, solve: Solver, b: Compatibility, stiffness: Tensor, u: Tensor, forces: Tensor
    ) -> Tensor:
        """Rounding in a closed loop of stiff members is in equilibrium, so no correction sees it.

        It is estimated as the self-stress that deformations of the size of the rounding cause.
        """
        with torch.no_grad():
            signs = irregular(b.count).sign()
            locked = stiffness * ROUNDING * b.absolute().deformations(u.abs()) * onto(signs, u)
            for _ in range(3):  # the solve is itself inexact here
                locked = locked - stiffness * b.deformations(solve(b.nodal(locked)))
            return relative(locked * self._scales.on(u), forces * self._scales.on(u))


def _nan_unless_positive(stiffness: Tensor) -> Tensor:
    if may_inspect(stiffness) and unbatched(stiffness).amin() > 0:
        return stiffness
    valid = stiffness.detach().amin(-1, keepdim=True) > 0
    return stiffness * torch.where(valid, 1.0, torch.nan)


def _substitute(factor: Tensor, failed_at: Tensor, loads: Tensor) -> Tensor:
    """NaN where a matrix was not positive definite."""
    if factor.dim() == 2:
        columns = loads.reshape(-1, loads.shape[-1]).T
        solved = torch.cholesky_solve(columns, factor).T.reshape(loads.shape)
    else:
        solved = torch.cholesky_solve(loads[..., None], factor)[..., 0]
    return torch.where(failed_at[..., None] == 0, solved, torch.nan)


class _Displacements(torch.autograd.Function):
    """u = K⁻¹ f by a `solver` that autograd cannot follow, for loads [n, unknowns].

    With λ = K⁻¹ ∂L/∂u, the gradient is λ in the loads and -(Bλ)(Bu) in the stiffness. The backward
    pass is made of the same solve, so it can be differentiated again.
    """

    @staticmethod
    def forward(
        ctx: Any, solver: Solver, b: Compatibility, loads: Tensor, stiffness: Tensor, local: Tensor
    ) -> Tensor:
        u = solver(loads.detach())
        ctx.solver = solver
        ctx.b = b
        ctx.is_twice_differentiable = True
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(u, stiffness, local)
        return u

    @staticmethod
    def backward(ctx: Any, grad: Tensor | None) -> tuple[Tensor | None, ...]:
        if grad is None:
            return None, None, None, None, None
        u, stiffness, local = ctx.saved_tensors
        b: Compatibility = ctx.b
        adjoint = _Displacements.apply(ctx.solver, b, grad, stiffness, local)
        of_stiffness = None
        of_local = None
        if any(ctx.needs_input_grad[3:]):
            strain = b.deformations(u)
            adjoint_strain = b.deformations(adjoint)
            of_stiffness = -(strain * adjoint_strain).sum_to_size(stiffness.shape)
            if ctx.needs_input_grad[4]:
                shape = (*local.shape[:2], -1)
                of_local = -(stiffness * strain).T.reshape(shape) @ b.at_ends(adjoint.T).mT
                of_local -= (stiffness * adjoint_strain).T.reshape(shape) @ b.at_ends(u.T).mT
        return None, None, adjoint, of_stiffness, of_local
