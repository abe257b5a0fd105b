"""Structures of straight members, batched over samples.

A member has a few natural deformations e = B u, such as its elongation, each with a stiffness k
of its own. So K = Bᵀ diag(k) B for trusses and frames alike, and the natural forces are Q = k e.
"""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrel.checks import real_tensor, unbatched
from torchrel.errors import InputError
from torchrel.structures.loads import Loads
from torchrel.structures.sparse import SparseSystem
from torchrel.structures.structure import Structure, onto

_DENSE = 300  # unknowns, up to which dense algebra is the faster
_UNROLLED = 8  # the size up to which elementwise elimination beats batched LAPACK


@dataclass(frozen=True)
class Solved:
    forces: Tensor
    """[..., members × natural deformations]"""
    displacement: Callable[[], Tensor]
    """Gives [..., nodes, directions]. Many models never ask for it."""


class Bars(Structure):
    _element = "member"

    def __init__(self, nodes: Any, members: Any, supports: Mapping[Any, str], solver: str) -> None:
        super().__init__(nodes, members, supports, corners=2)
        lengths = self._geometry(self.nodes)[0]
        if not (unbatched(lengths) > 0).all():
            member = int((unbatched(lengths) <= 0).nonzero()[0, -1])
            raise InputError(f"member {member} joins two nodes at the same place; remove it")
        self.lengths, self._local = lengths, self._deformations(self.nodes)
        self._sparse = (
            SparseSystem(self, solver) if solver != "auto" or len(self._free) > _DENSE else None
        )
        if self._sparse is None:
            self._compatibility = self._assembled(self._local)
            self._require_stable(
                unbatched(self._compatibility).reshape(-1, *self._compatibility.shape)[0]
            )

    def _geometry(self, nodes: Tensor) -> tuple[Tensor, Tensor]:
        """The lengths [..., members] and the unit vectors along them."""
        start, end = nodes[..., self._on("elements", nodes), :].unbind(-2)
        lengths = (end - start).norm(dim=-1)
        return lengths, (end - start) / lengths[..., None]

    def _deformations(self, nodes: Tensor) -> Tensor:
        """B for each member: [..., members, natural deformations, the two nodes' directions]."""
        raise NotImplementedError

    def _assembled(self, local: Tensor) -> Tensor:
        """B for the free directions: [..., members × natural deformations, unknowns]."""
        dofs = self._on("_element_dofs", local)[:, None].expand(local.shape)
        full = local.new_zeros(*local.shape[:-1], self._fixed.size).scatter(-1, dofs, local)
        return full[..., self._on("_free", local)].flatten(-3, -2)

    def _require_stable(self, compatibility: Tensor) -> None:
        if not len(self._free):
            return
        norms = compatibility.norm(dim=0)
        scaled = compatibility / norms.clamp(min=1e-9 * norms.max().item() + 1e-300)
        values, motions = torch.linalg.eigh(scaled.T @ scaled)
        if values[0] < 1e-13:
            raise self._mechanism(self._free[int(motions[:, 0].abs().argmax())])

    def _moved_nodes(self, nodes: Any) -> Tensor | None:
        if nodes is None:
            return None
        tensor = nodes if isinstance(nodes, Tensor) else real_tensor(nodes, "nodes")
        if tensor.shape[-2:] != self.nodes.shape:
            raise InputError(
                f"nodes must have the shape [..., {len(self.nodes)}, {self.nodes.shape[1]}], not "
                f"{tuple(tensor.shape)}"
            )
        return tensor

    def _solve(self, stiffness: Tensor, loads: Loads, nodes: Tensor | None) -> Solved:
        """For `stiffness` [..., members × natural deformations], on its device and in its
        precision.
        """
        local = (
            self._on("_local", stiffness)
            if nodes is None
            else self._deformations(nodes.to(stiffness))
        )
        loads = Loads(loads.dofs, onto(loads.values, stiffness))
        if (
            stiffness.dim() > 1 or not stiffness.is_cpu
        ):  # a sample with a stiffness that is not positive gives NaN
            valid = torch.where(stiffness.detach().amin(-1) > 0, 1.0, torch.nan).to(stiffness)
            spread = loads.values.reshape(
                len(loads.dofs),
                *[1] * (valid.dim() + 1 - loads.values.dim()),
                *loads.values.shape[1:],
            )
            loads = Loads(loads.dofs, spread * valid)
        if stiffness.dim() > 1 and nodes is None and self._suits_force_method:
            return self._by_forces(stiffness, loads)
        if stiffness.dim() == 1 and local.dim() == 3 and loads.values[0].numel() > len(loads.dofs):
            unit = self._by_displacements(
                local,
                stiffness,
                Loads(
                    loads.dofs,
                    torch.eye(len(loads.dofs), dtype=stiffness.dtype, device=stiffness.device),
                ),
                nodes,
            )
            return Solved(
                _combined(unit.forces, loads.values),
                lambda: _combined(unit.displacement(), loads.values),
            )
        return self._by_displacements(local, stiffness, loads, nodes)

    def _by_displacements(
        self, local: Tensor, stiffness: Tensor, loads: Loads, nodes: Tensor | None
    ) -> Solved:
        force = loads.dense(self._fixed.size)
        if self._sparse is not None:
            k = stiffness.unflatten(-1, local.shape[-3:-1])
            terms = [
                (scale, row[..., :, None] * row[..., None, :])
                for scale, row in zip(k.unbind(-1), local.unbind(-2), strict=True)
            ]
            u = self._sparse.solve(terms, force)
            strain = (local @ u[..., self._on("_element_dofs", u), None]).flatten(-3)
            return Solved(stiffness * strain, lambda: u.unflatten(-1, self._fixed.shape))
        b = self._on("_compatibility", stiffness) if nodes is None else self._assembled(local)
        if nodes is not None and b.dim() == 2:
            self._require_stable(unbatched(b).reshape(-1, *b.shape)[0])
        free = _cholesky_solve(
            b.mT @ (stiffness[..., None] * b), force[..., self._on("_free", force)]
        )
        return Solved(stiffness * (b @ free[..., None])[..., 0], lambda: self._with_fixed(free))

    def _with_fixed(self, free: Tensor) -> Tensor:
        full = free.new_zeros(*free.shape[:-1], self._fixed.size)
        full = full.index_copy(-1, self._on("_free", free), free)
        return full.reshape(*free.shape[:-1], *self._fixed.shape)

    @functools.cached_property
    def _suits_force_method(self) -> bool:
        fixed_geometry = (
            self._sparse is None
            and unbatched(self.nodes).shape == self.nodes.shape
            and not self.nodes.requires_grad
        )
        return fixed_geometry and len(self._compatibility) <= 2 * len(self._free)

    @functools.cached_property
    def _statics(self) -> tuple[Tensor, Tensor]:
        """Forces that balance a unit load in each direction, and the states of self-stress."""
        left, size, right = np.linalg.svd(self._compatibility.cpu().numpy())
        particular = np.zeros((len(left), self._fixed.size))
        particular[:, self._free] = left[:, : len(size)] / size @ right
        return torch.from_numpy(particular), torch.from_numpy(left[:, len(size) :].copy())

    @property
    def _particular(self) -> Tensor:
        return self._statics[0]

    @property
    def _self_stress(self) -> Tensor:
        return self._statics[1]

    def _by_forces(self, stiffness: Tensor, loads: Loads) -> Solved:
        """Q = Q₀ + S x with (Sᵀ F S) x = -Sᵀ F Q₀, where F = 1/k.

        That is one equation for each redundant member: two for the ten-bar truss, not eight.
        """
        batch = np.broadcast_shapes(stiffness.shape[:-1], loads.values.shape[1:])
        flexibility = stiffness.reciprocal().expand(*batch, -1).reshape(-1, stiffness.shape[-1]).T
        particular, states = self._on("_particular", stiffness), self._on("_self_stress", stiffness)
        forces = particular.index_select(1, loads.index) @ loads.values.expand(-1, *batch).reshape(
            len(loads.dofs), -1
        )
        if count := states.shape[1]:
            matrix = (states[:, :, None] * states[:, None]).flatten(1).T @ flexibility
            redundant = _solve_each(
                matrix.unflatten(0, (count, count)), states.T @ (flexibility * forces)
            )
            forces = torch.addmm(forces, states, redundant, alpha=-1)
        return Solved(
            forces.T.reshape(*batch, -1),
            lambda: (particular.T @ (flexibility * forces)).T.reshape(*batch, *self._fixed.shape),
        )


def _combined(unit: Tensor, values: Tensor) -> Tensor:
    product = unit.reshape(len(values), -1).T @ values.reshape(len(values), -1)
    return product.T.reshape(*values.shape[1:], *unit.shape[1:])


def _cholesky_solve(matrix: Tensor, loads: Tensor) -> Tensor:
    """NaN where a matrix is not positive definite. Unlike `solve` it never waits for a GPU."""
    factor, info = torch.linalg.cholesky_ex(matrix)
    if matrix.dim() == 2:
        solved = torch.cholesky_solve(loads.reshape(-1, loads.shape[-1]).T, factor).T.reshape(
            loads.shape
        )
    else:
        solved = torch.cholesky_solve(loads[..., None], factor)[..., 0]
    return torch.where(info[..., None] == 0, solved, torch.nan)


def _solve_each(matrix: Tensor, loads: Tensor) -> Tensor:
    """Positive definite systems [size, size, n] and [size, n], with the samples last."""
    size = len(loads)
    if size > _UNROLLED:
        return _cholesky_solve(matrix.permute(2, 0, 1), loads.T).T
    a, b = [list(row.unbind()) for row in matrix.unbind()], list(loads.unbind())
    for i in range(size):
        for j in range(i + 1, size):
            ratio = a[i][j] / a[i][i]
            b[j] = torch.addcmul(b[j], ratio, b[i], value=-1)
            for k in range(j, size):
                a[j][k] = torch.addcmul(a[j][k], ratio, a[i][k], value=-1)
    for i in reversed(range(size)):
        for j in range(i + 1, size):
            b[i] = torch.addcmul(b[i], a[i][j], b[j], value=-1)
        b[i] = b[i] / a[i][i]
    return torch.stack(b)
