"""Rigid-jointed frames of Euler-Bernoulli beams, in two and three dimensions.

In each plane of bending a beam has two natural deformations: θ₂ - θ₁ with the stiffness EI/L, and
θ₁ + θ₂ - 2(v₂ - v₁)/L with 3EI/L (Argyris 1979). Elongation has EA/L, and twist GJ/L.
"""

import functools
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torchrel.checks import finite_tensor, real_tensor, strict
from torchrel.errors import InputError
from torchrel.structures.bars import Bars, Solved
from torchrel.structures.loads import Loads
from torchrel.structures.sections import Section
from torchrel.structures.structure import ROTATIONS, TRANSLATIONS, common, onto

STATIONS = 11
_PLANE = [0, 1, 5, 6, 7, 11]  # the directions of a 2-D member among those of a 3-D one


class FrameState:
    """Results with the samples, or the load patterns, first.

    Forces along a member are given at 11 evenly spaced stations, on the last axis. A moment is
    EI times the curvature, so `moment_z` is positive where a horizontal 2-D beam sags.
    """

    def __init__(
        self,
        solved: Solved,
        natural: Tensor,
        section: dict[str, Tensor],
        is_round: bool,
        spread: Tensor,
    ) -> None:
        self._solved, self._natural, self._section, self._round = solved, natural, section, is_round
        self._spread = spread  # [..., members, 3]: q·L along, and q·L² across, each member
        self._at = torch.linspace(0, 1, STATIONS, dtype=natural.dtype, device=natural.device)

    @functools.cached_property
    def displacement(self) -> Tensor:
        """[..., nodes, directions]: x, y, rz in 2-D; x, y, z, rx, ry, rz in 3-D."""
        return self._solved.displacement()

    @functools.cached_property
    def axial_force(self) -> Tensor:
        return self._natural[..., :1] + self._spread[..., :1] * (0.5 - self._at)

    def _moment(self, first: int, load: Tensor) -> Tensor:
        constant, linear = self._natural[..., first, None], self._natural[..., first + 1, None]
        return (
            constant + linear * (2 * self._at - 1) + load * (6 * self._at * (self._at - 1) + 1) / 12
        )

    @functools.cached_property
    def moment_z(self) -> Tensor:
        return self._moment(1, self._spread[..., 1:2])

    @functools.cached_property
    def moment_y(self) -> Tensor:
        flat = self._natural.shape[-1] == 3
        return torch.zeros_like(self.moment_z) if flat else self._moment(3, -self._spread[..., 2:])

    @property
    def torque(self) -> Tensor:
        """[..., members]"""
        return self._natural[..., 5] if self._natural.shape[-1] == 6 else 0 * self._natural[..., 0]

    @functools.cached_property
    def stress(self) -> Tensor:
        """[..., members]: the largest normal stress, in magnitude, over the stations and the
        fibres.
        """
        s = {name: value[..., None] for name, value in self._section.items()}
        bending = (
            torch.stack(
                [self.moment_z * s["height"] / s["iz"], self.moment_y * s["width"] / s["iy"]], -1
            )
            / 2
        )
        outermost: Tensor = torch.linalg.vector_norm(bending, 2 if self._round else 1, -1)
        return (self.axial_force.abs() / s["area"] + outermost).amax(-1)


@strict
class Frame(Bars):
    """`members` are pairs of nodes. In 3-D, a section's height points as nearly `up` as it can.

    `up` is one vector or one for each member. A member along it takes the global x or y instead.
    """

    def __init__(
        self,
        nodes: Any,
        members: Any,
        supports: Mapping[Any, str],
        *,
        up: Any = (0, 0, 1),
        solver: str = "auto",
    ) -> None:
        self._up = finite_tensor(up, "up")
        if self._up.shape not in ((3,), (len(members), 3)) or not self._up.any(-1).all():
            raise InputError(
                "up must be a vector (x, y, z) other than zero, or one for each member"
            )
        super().__init__(nodes, members, supports, solver)

    def _directions_in(self, dims: int) -> tuple[str, ...]:
        return ("x", "y", "rz") if dims == 2 else TRANSLATIONS + ROTATIONS

    def _axes(self, nodes: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The lengths [..., members, 1] and the local x, y and z axes."""
        lengths, x = self._geometry(nodes)
        eye = torch.eye(3, dtype=x.dtype, device=x.device)
        if x.shape[-1] == 2:
            x = torch.nn.functional.pad(x, (0, 1))
            z = eye[2].expand_as(x)
        else:
            up = torch.nn.functional.normalize(self._on("_up", x), dim=-1)
            other = torch.where(up[..., :1].abs() < 0.9, eye[0], eye[1])
            z = torch.linalg.cross(
                x, torch.where((x * up).sum(-1, keepdim=True).abs() > 1 - 1e-8, other, up)
            )
            z = z / z.norm(dim=-1, keepdim=True)
        return lengths[..., None], x, torch.linalg.cross(z, x), z

    def _deformations(self, nodes: Tensor) -> Tensor:
        length, x, y, z = self._axes(nodes)
        o = torch.zeros_like(x)
        rows = [
            (-x, o, x, o),
            (o, -z, o, z),
            (2 * y / length, z, -2 * y / length, z),
            (o, -y, o, y),
            (-2 * z / length, y, 2 * z / length, y),
            (o, -x, o, x),
        ]
        full = torch.stack([torch.cat(row, -1) for row in rows], -2)
        return full[..., :3, _PLANE] if nodes.shape[-1] == 2 else full

    @strict
    def solve(
        self,
        *,
        section: Section,
        modulus: Any,
        loads: Any = None,
        distributed: Any = None,
        poisson: float = 0.3,
        nodes: Any = None,
    ) -> FrameState:
        """Differentiable in every argument, and batched over their leading axes.

        Args:
            loads: as for a truss, with moments after the forces.
            distributed: uniform loads per length in global directions: `{member: (qx, qy)}`, or a
                tensor [..., members, directions].
        """
        if not isinstance(section, Section):
            raise InputError(
                "section must come from structures.sections, such as sections.rectangle(w, h)"
            )
        given = {
            k: self._property(v, k)
            for k, v in {**vars(section), "modulus": modulus}.items()
            if k != "round"
        }
        forces, moved, q = (
            Loads.parse(self, {} if loads is None else loads),
            self._moved_nodes(nodes),
            self._distributed(distributed),
        )
        like = common(*given.values(), forces.values, q, *([] if moved is None else [moved]))
        s, q = {name: onto(value, like) for name, value in given.items()}, onto(q, like)
        length, x, y, z = self._axes(self._on("nodes", like) if moved is None else moved.to(like))
        if distributed is not None:
            forces = self._with_fixed_end_loads(
                Loads(forces.dofs, forces.values.to(like)), q, length, x
            )
        parts = [s["area"], s["iz"], 3 * s["iz"], s["iy"], 3 * s["iy"], s["j"] / (2 + 2 * poisson)]
        count = 3 if self.nodes.shape[1] == 2 else 6
        stiffness = (
            torch.stack(torch.broadcast_tensors(*parts[:count]), -1)
            * s["modulus"][..., None]
            / length
        )
        solved = self._solve(stiffness.flatten(-2), forces, moved)
        spread = torch.stack(
            [(q * axis * length**power).sum(-1) for axis, power in ((x, 1), (y, 2), (z, 2))], -1
        )
        return FrameState(
            solved, solved.forces.unflatten(-1, (-1, count)), s, section.round, spread
        )

    def _distributed(self, given: Any) -> Tensor:
        """[..., members, 3]"""
        count, dims = len(self.elements), self.nodes.shape[1]
        if given is None or isinstance(given, Mapping):
            parts = [real_tensor(0.0, "a load")] * (count * dims)
            for member, load in (given or {}).items():
                if member not in range(count) or not hasattr(load, "__len__") or len(load) != dims:
                    raise InputError(
                        f"a distributed load needs a member from 0 to {count - 1} and {dims} "
                        f"components, not {member!r}: {load!r}"
                    )
                parts[member * dims : (member + 1) * dims] = [
                    real_tensor(c, "a distributed load") for c in load
                ]
            like = common(*parts)
            given = torch.stack(
                torch.broadcast_tensors(*(onto(p, like) for p in parts)), -1
            ).unflatten(-1, (count, dims))
        tensor = real_tensor(given, "distributed")
        if tensor.shape[-2:] != (count, dims):
            raise InputError(
                f"distributed must be a dict by member, or a tensor [..., {count}, {dims}]"
            )
        return torch.nn.functional.pad(tensor, (0, 3 - dims))

    def _with_fixed_end_loads(self, loads: Loads, q: Tensor, length: Tensor, x: Tensor) -> Loads:
        force, moment = torch.broadcast_tensors(
            q * length / 2, torch.linalg.cross(*torch.broadcast_tensors(x, q)) * length**2 / 12
        )
        ends = torch.cat([force, moment, force, -moment], -1)
        ends = (ends[..., _PLANE] if self.nodes.shape[1] == 2 else ends).flatten(-2)
        nodal = ends.new_zeros(*ends.shape[:-1], self._fixed.size).index_add(
            -1, self._on("_element_dofs", q).ravel(), ends
        )
        return Loads(
            list(range(self._fixed.size)), (nodal + loads.dense(self._fixed.size)).movedim(-1, 0)
        )
