"""Rigid-jointed frames of Euler-Bernoulli beams, in two and three dimensions.

In each plane of bending a beam has two natural deformations: θ₂ - θ₁ with the stiffness EI/L, and
θ₁ + θ₂ - 2(v₂ - v₁)/L with 3EI/L (Argyris 1979). Elongation has EA/L, and twist GJ/L.
"""

import functools
import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrel.checks import finite_tensor, strict, unbatched, whole_number
from torchrel.errors import InputError
from torchrel.structures.elements.bars import Bars
from torchrel.structures.elements.beam_modes import ALONG, Shapes
from torchrel.structures.elements.frame_state import FrameState
from torchrel.structures.elements.releases import Releases
from torchrel.structures.elements.span_loads import SpanLoad, Stated
from torchrel.structures.elements.spans import Spans
from torchrel.structures.freedoms import ROTATIONS, TRANSLATIONS
from torchrel.structures.loads import Loads, stacked
from torchrel.structures.sections import Section
from torchrel.structures.solvers.eigen import (
    Matrix,
    frequencies_of,
    reciprocal,
)
from torchrel.structures.tensors import (
    Resident,
    as_given,
    common,
    common_factor,
    indices,
    onto,
    precision_of,
    to_front,
)

_PLANE = np.array([0, 1, 5, 6, 7, 11])  # the directions of a 2-D member among those of a 3-D one

_PLUMB = 0.02
"""A member that leans less than this from `up` counts as along it: four times the usual 1/200."""


@strict
class Frame(Bars):
    """`members` are pairs of nodes. In 3-D, a section's height points as nearly `up` as it can.

    `up` is one vector or one for each member. A member within 1 in 50 of it takes the global x or y
    instead. That choice is made once, so moving the nodes never turns a section abruptly.

    Args:
        releases: hinges, as `{member: "start", "end" or "both"}`. They pass no bending moment.
        springs: to the ground, as `{node: (kx, ky, krz)}`.
    """

    def __init__(
        self,
        nodes: Any,
        members: Any,
        supports: Mapping[Any, str],
        *,
        up: Any = (0, 0, 1),
        releases: Any = None,
        springs: Any = None,
        solver: str = "auto",
    ) -> None:
        self._up = finite_tensor(up, "up")
        if self._up.shape not in ((3,), (len(members), 3)) or not self._up.any(-1).all():
            raise InputError(
                "up must be a vector (x, y, z) other than zero, or one for each member"
            )
        self._releases: Releases | None = None
        self._pins: list[int] = []
        super().__init__(nodes, members, supports, springs=springs, solver=solver)
        if releases:  # now that the frame is known to be sound without them
            self._release(releases, supports, solver)
        self._own_axes = Resident(self._axes(self.nodes))
        self._divisions: dict[int, Frame] = {}

    def _release(self, releases: Any, supports: Mapping[Any, str], solver: str) -> None:
        self._releases = Releases(releases, len(self.elements), self.nodes.shape[1] - 1)
        members = [[self._labels[node] for node in ends] for ends in self.elements]
        supports = dict(supports)
        if self.nodes.shape[1] == 2:
            for label in self._releases.pins(members):
                node = self.node(label)
                if not self.freedoms.fixed[node, 2] and 3 * node + 2 not in self._sprung:
                    supports[label] = f"{supports.get(label, '')} rz"
                    self._pins.append(3 * node + 2)
        nodes = dict(zip(self._labels, self.nodes, strict=True))
        try:
            super().__init__(nodes, members, supports, springs=self._stated_springs, solver=solver)
        except InputError as error:
            cause = str(error).removeprefix("the structure is ").partition(";")[0]
            raise InputError(f"the releases make {cause}; remove one, or add a support") from None

    def directions(self, dims: int) -> tuple[str, ...]:
        return ("x", "y", "rz") if dims == 2 else TRANSLATIONS + ROTATIONS

    @functools.cached_property
    def _reference(self) -> Resident:
        """For each member of a 3-D frame, the vector that its section's height points toward."""
        up = torch.nn.functional.normalize(self._up, dim=-1).expand(len(self.elements), 3)
        places = torch.from_numpy(self.freedoms.places).to(up.device)
        lean = torch.linalg.cross(self.geometry(places)[1], up).norm(dim=-1, keepdim=True)
        eye = torch.eye(3, dtype=up.dtype, device=up.device)
        other = torch.where(up[:, :1].abs() < 0.9, eye[0], eye[1])
        return Resident(torch.where(lean < _PLUMB, other, up))

    def _axes(self, nodes: Tensor) -> Tensor:
        """The local x, y and z axes: [..., members, 3, 3]."""
        x = self.geometry(nodes)[1]
        if x.shape[-1] == 2:
            x = torch.nn.functional.pad(x, (0, 1))
            z = torch.eye(3, dtype=x.dtype, device=x.device)[2].expand_as(x)
        else:
            z = torch.linalg.cross(x, self._reference.on(x).expand_as(x))
            z = z / z.norm(dim=-1, keepdim=True)
        return torch.stack([x, torch.linalg.cross(z, x), z], -2)

    def deformations(self, nodes: Tensor) -> Tensor:
        rigid = self._rigid_deformations(nodes)
        return rigid if self._releases is None else self._releases.kept.on(rigid) @ rigid

    def _rigid_deformations(self, nodes: Tensor) -> Tensor:
        x, y, z = self._axes(nodes).unbind(-2)
        length = self.geometry(nodes)[0][..., None]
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
        return full[..., :3, indices(_PLANE, full)] if nodes.shape[-1] == 2 else full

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
        point_loads: Any = (),
        partial_loads: Any = (),
        weight: Any = None,
        temperature: Any = None,
        temperature_across: Any = None,
        expansion: Any = None,
        misfit: Any = None,
        settlement: Any = None,
        springs: Any = None,
    ) -> FrameState:
        """Differentiable in every argument, and batched over their leading axes.

        Args:
            loads: as for a truss, with moments after the forces.
            distributed: uniform loads per length in global directions: `{member: (qx, qy)}`, or a
                tensor [..., members, directions].
            point_loads: a list of `(member, distance from its start, (Fx, Fy))`.
            partial_loads: a list of `(member, from, to, (qx, qy))`.
            temperature_across: by how much a member's top, toward its local y, is warmer than its
                bottom.
            weight, temperature, expansion, misfit, settlement, springs: as for a truss.
        """
        sizes = self._sizes(section)
        modulus = self._property(modulus, "modulus")
        forces = Loads.parse(self, {} if loads is None else loads)
        moved = self._moved_nodes(nodes)
        loaded, q = self._distributed(distributed, weight, sizes["area"])
        imposed = self._imposed(temperature, expansion, misfit, settlement)
        bowing = self._thermal_strain(temperature_across, expansion, "temperature_across")
        counts = len(self.elements), self.nodes.shape[1]
        stated = Stated.parse(point_loads, True, *counts) + Stated.parse(
            partial_loads, False, *counts
        )
        self._require_no_moment_on_pins(forces)

        by_member = [
            *sizes.values(),
            modulus,
            *imposed.tensors,
            *([] if bowing is None else [bowing]),
        ]
        by_direction = [part for part in (q, moved) if part is not None]
        by_load = [part for load in stated for part in (load.distances, load.vector)]
        given = [*by_member, *by_direction, *by_load, forces.values]
        like = common(*given)
        grounded = self._spring_stiffness(springs)
        rank = max(
            len(forces.batch),
            *(part.dim() - 1 for part in (*by_member, *by_load, grounded) if part is not None),
            *(part.dim() - 2 for part in by_direction),
        )
        sizes = {name: onto(value, like) for name, value in sizes.items()}
        forces = on_nodes = forces.onto(like)
        moved = None if moved is None else onto(moved, like)
        lengths = self._lengths.on(like) if moved is None else self.geometry(moved)[0]
        axes = self._own_axes.on(like) if moved is None else self._axes(moved)

        spread = None
        if q is not None:
            at_ends, spread = self._member_loads(
                loaded,
                to_front(onto(q, like), 2, rank),
                to_front(axes, 3, rank),
                to_front(lengths, 1, rank),
            )
            forces = forces + at_ends
        spans = [load.on(axes, lengths) for load in stated]
        factor, own_modulus = common_factor(onto(modulus, like))
        stiffness = self._stiffness(sizes, own_modulus / lengths, poisson)

        def rigid() -> Tensor:
            return self._rigid_deformations(onto(self.nodes, like) if moved is None else moved)

        if self._releases is None and not (spans or imposed.tensors) and bowing is None:
            solved = self._solve(stiffness, factor, forces, moved, springs)
        else:
            elastic = imposed.restrained(rigid(), lengths, self._element_dofs.on(like))
            if bowing is not None:  # a warmer top hogs the member
                curve = onto(bowing, like) * lengths / sizes["height"]
                elastic = elastic + torch.nn.functional.pad(
                    curve[..., None], (1, elastic.shape[-1] - 2)
                )
            whole = stiffness if factor is None else stiffness * factor[..., None]
            held = self._held(whole.unflatten(-1, elastic.shape[-2:]) * elastic, spans, spread)
            forces = forces + self._shares_of(spans, like)
            freed = Loads.on_all(-self._onto_nodes((held[..., None] * rigid()).sum(-2)))
            solved = self._solve(stiffness, factor, forces + freed, moved, springs)
            member_forces = solved.forces.unflatten(-1, elastic.shape[-2:])
            if self._releases is not None:
                member_forces = (
                    member_forces[..., None] * self._releases.kept.on(member_forces)
                ).sum(-2)
            solved = imposed.moved(solved, (member_forces + held).flatten(-2))

        self._sketch(sizes["area"], moved, on_nodes, forces)

        def reactions() -> Tensor:
            natural = solved.forces.unflatten(-1, (len(self.elements), -1))
            return self._reactions(rigid(), natural, forces)

        natural = to_front(solved.forces, 1, rank).unflatten(0, (len(self.elements), -1))
        return FrameState(
            solved,
            reactions,
            Spans(natural.transpose(0, 1), spread, spans, to_front(lengths, 1, rank)),
            {name: to_front(value, 1, rank) for name, value in sizes.items()},
            section.round,
            precision_of(*given),
        )

    def _require_no_moment_on_pins(self, loads: Loads) -> None:
        for dof, value in zip(loads.dofs, loads.values, strict=True) if self._pins else ():
            if dof in self._pins and unbatched(value).any():
                raise InputError(
                    f"node {self._labels[dof // 3]!r} takes no moment, as all its members are "
                    "released there; keep one of them rigid"
                )

    def _held(self, imposed: Tensor, spans: list[SpanLoad], spread: Tensor | None) -> Tensor:
        """The natural forces [..., members, deformations] while every node is held still.

        Those of the uniform loads on rigid members are left out, as their nodal loads have them.
        """
        numbers = torch.arange(len(self.elements), device=imposed.device)[:, None]
        held = imposed
        for load in spans:
            held = held + (numbers == load.member) * load.fixed_end_forces()[..., None, :]
        if self._releases is None:
            return held
        uniform = torch.zeros_like(imposed)
        if spread is not None:
            none = 0 * spread[0]
            parts = [none, spread[1] / 12, none]
            if len(spread) == 3:
                parts += [-spread[2] / 12, none, none]
            uniform = torch.stack(parts, -1).movedim(0, -2)
        relieved = self._releases.relieved.on(held)
        return (relieved * (held + uniform)[..., None, :]).sum(-1) - uniform

    def _shares_of(self, spans: list[SpanLoad], like: Tensor) -> Loads:
        """What simply supported members would put on their nodes."""
        total = Loads([0], like.new_zeros(1))
        for load in spans:
            dofs = self.freedoms.of_elements[load.member].reshape(2, -1)[:, : self.nodes.shape[1]]
            total = total + Loads(dofs.ravel().tolist(), load.on_ends().flatten(-2).movedim(-1, 0))
        return total

    @strict
    def frequencies(
        self,
        *,
        section: Section,
        modulus: Any,
        mass_density: Any,
        masses: Any = None,
        count: int = 3,
        divisions: int = 4,
        poisson: float = 0.3,
        nodes: Any = None,
    ) -> Tensor:
        """The lowest natural frequencies [..., count], in cycles for each unit of time.

        Each member is cut into `divisions` elements. `masses` are `{node: mass}`.
        """
        cut = _Cut(self, section, modulus, divisions, poisson, nodes)
        rho = cut.property(self._property(mass_density, "mass_density"))
        sizes = cut.sizes
        terms = [
            (rho * sizes["area"], cut.in_frame(cut.shapes.translational_mass())),
            (rho * (sizes["iy"] + sizes["iz"]), cut.in_frame(cut.shapes.torsional_mass())),
        ]
        return frequencies_of(cut.eigenvalues((terms, cut.frame._masses(masses, rho)), count))

    @strict
    def buckling_factors(
        self,
        *,
        section: Section,
        modulus: Any,
        loads: Any = None,
        distributed: Any = None,
        weight: Any = None,
        count: int = 1,
        divisions: int = 4,
        poisson: float = 0.3,
        nodes: Any = None,
    ) -> Tensor:
        """The least positive factors on the loads at which it buckles, [..., count]; or else ∞.

        That is flexural buckling under the axial forces, with each member cut into `divisions`
        elements. Torsional and lateral-torsional buckling are not covered.
        """
        shared = {"section": section, "modulus": modulus, "poisson": poisson, "nodes": nodes}
        state = self.solve(loads=loads, distributed=distributed, weight=weight, **shared)
        axial = state.axial_force.double()
        cut = _Cut(self, section, modulus, divisions, poisson, nodes, axial)
        parts = torch.arange(divisions, dtype=axial.dtype, device=axial.device)
        along = ((parts[:, None] + ALONG.on(axial)) / divisions).flatten()
        forces = torch.lerp(axial[..., :1], axial[..., -1:], along)
        at_points = forces.unflatten(-1, (divisions, -1)).flatten(-3, -2).unbind(-1)
        matrices = [cut.in_frame(part) for part in cut.shapes.stress_stiffness().unbind(-3)]
        softening = [(-force, matrix) for force, matrix in zip(at_points, matrices, strict=True)]
        return reciprocal(cut.eigenvalues((softening, None), count))

    def _sizes(self, section: Any) -> dict[str, Tensor]:
        if not isinstance(section, Section):
            raise InputError(
                "section must come from structures.sections, such as sections.rectangle(w, h)"
            )
        return {k: self._property(v, k) for k, v in vars(section).items() if k != "round"}

    def _divided(self, divisions: int) -> "Frame":
        """With each member cut into that many. The new nodes come last."""
        if divisions not in self._divisions:
            places = self._with_inner_nodes(torch.from_numpy(self.freedoms.places), divisions)
            members: list[tuple[Any, Any]] = []
            labels = list(self._labels)
            for member, (start, end) in enumerate(self.elements):
                inner = [
                    f"{part}/{divisions} along member {member}" for part in range(1, divisions)
                ]
                members += itertools.pairwise([labels[start], *inner, labels[end]])
                labels += inner
            directions = np.array(self.freedoms.directions)
            held = zip(self._labels, self.freedoms.fixed, strict=True)
            supports = {label: " ".join(directions[fixed]) for label, fixed in held}
            up = self._up if self.nodes.shape[1] == 2 else self._reference.value
            up = up if up.dim() == 1 else up.repeat_interleave(divisions, 0)
            nodes = dict(zip(labels, places.tolist(), strict=True))
            releases = None if self._releases is None else self._releases.divided(divisions)
            self._divisions[divisions] = Frame(
                nodes, members, supports, up=up, releases=releases, springs=self._stated_springs
            )
        return self._divisions[divisions]

    def _with_inner_nodes(self, nodes: Tensor, divisions: int) -> Tensor:
        start, end = self.corners(nodes)[..., None, :].unbind(-3)
        shares = torch.arange(1, divisions, dtype=nodes.dtype, device=nodes.device) / divisions
        return torch.cat([nodes, torch.lerp(start, end, shares[:, None]).flatten(-3, -2)], -2)

    def _stiffness(self, sizes: dict[str, Tensor], per_length: Tensor, poisson: Any) -> Tensor:
        """[..., members × natural deformations], from the modulus `per_length`."""
        parts = [sizes["area"], sizes["iz"], 3 * sizes["iz"]]
        if self.nodes.shape[1] == 3:
            parts += [sizes["iy"], 3 * sizes["iy"], sizes["j"] / (2 + 2 * poisson)]
        products = torch.broadcast_tensors(*(part * per_length for part in parts))
        members_first = torch.stack([product.movedim(-1, 0) for product in products], 1)
        return members_first.flatten(0, 1).movedim(0, -1)

    def _distributed(
        self, given: Any, weight: Any, area: Tensor
    ) -> tuple[list[int], Tensor | None]:
        """The loaded members, and their uniform loads [..., loaded members, directions]."""
        loaded, q = self._stated_distributed(given)
        body = self._weight(weight)
        if body is None:
            return loaded, q
        count = len(self.elements)
        like = common(body, area, *([] if q is None else [q]))
        uniform = onto(area, like)[..., None] * onto(body, like)
        uniform = uniform.expand(*uniform.shape[:-2], count, -1)
        if q is not None:
            empty = like.new_zeros(*q.shape[:-2], count, q.shape[-1])
            uniform = uniform + empty.index_copy(-2, indices(loaded, like), onto(q, like))
        return list(range(count)), uniform

    def _stated_distributed(self, given: Any) -> tuple[list[int], Tensor | None]:
        count = len(self.elements)
        dims = self.nodes.shape[1]
        if given is None or (isinstance(given, Mapping) and not given):
            return [], None
        if not isinstance(given, Mapping):
            tensor = as_given(given, "distributed")
            if tensor.shape[-2:] != (count, dims):
                raise InputError(
                    f"distributed must be a dict by member, or a tensor [..., {count}, {dims}]"
                )
            return list(range(count)), tensor
        parts = []
        for member, load in given.items():
            if member not in range(count) or not hasattr(load, "__len__") or len(load) != dims:
                raise InputError(
                    f"a distributed load needs a member from 0 to {count - 1} and {dims} "
                    f"components, not {member!r}: {load!r}"
                )
            parts += [as_given(component, "a distributed load") for component in load]
        members_first = stacked(parts, "distributed loads").unflatten(0, (-1, dims))
        return [int(member) for member in given], members_first.movedim((0, 1), (-2, -1))

    def _member_loads(
        self, loaded: list[int], q: Tensor, axes: Tensor, lengths: Tensor
    ) -> tuple[Loads, Tensor]:
        """What the members' fixed ends put on the nodes, and q·L along and q·L² across each member.

        Every tensor has the members first and the samples last.
        """
        dims = q.shape[1]
        rows = indices(loaded, q)
        axes = axes[rows]
        length = lengths[rows, None]
        local = functools.reduce(
            torch.add, [axes[:, :dims, d] * q[:, d, None] for d in range(dims)]
        )
        along = local[:, :1] * length
        across = local[:, 1:] * length**2

        moment = across[:, :1] / 12
        if dims == 3:
            moment = moment * axes[:, 2] - across[:, 1:] / 12 * axes[:, 1]
        force = (q * (length / 2)).expand(-1, -1, *moment.shape[2:])
        at_ends = torch.cat([force, moment, force, -moment], 1).flatten(0, 1)
        dofs = self.freedoms.of_elements[loaded].ravel().tolist()

        local_loads = torch.cat([along, across], 1)
        spread = local_loads.new_zeros(len(self.elements), *local_loads.shape[1:]).index_copy(
            0, rows, local_loads
        )
        return Loads(dofs, at_ends), spread.transpose(0, 1)


class _Cut:
    """A frame's properties on the finer one whose eigenvalues are found."""

    def __init__(
        self,
        whole: Frame,
        section: Section,
        modulus: Any,
        divisions: int,
        poisson: float,
        nodes: Any,
        *others: Tensor,
    ) -> None:
        self._divisions = whole_number(divisions, "divisions")
        self.frame = whole._divided(self._divisions)
        sizes = whole._sizes(section)
        modulus = whole._property(modulus, "modulus")
        places = whole._placed_nodes(nodes, *sizes.values(), modulus, *others)
        self._nodes = whole._with_inner_nodes(places, self._divisions)
        self._modulus = self.property(modulus)
        self._poisson = poisson
        self.sizes = {name: self.property(value) for name, value in sizes.items()}
        self.shapes = Shapes(self.frame._axes(self._nodes), self.frame.geometry(self._nodes)[0])

    def property(self, value: Tensor) -> Tensor:
        is_by_member = value.dim() and value.shape[-1] > 1
        by_element = value.repeat_interleave(self._divisions, -1) if is_by_member else value
        return onto(by_element, self._nodes)

    def in_frame(self, matrices: Tensor) -> Tensor:
        """Matrices [..., members, 12, 12] in the frame's own directions, with its hinges."""
        plane = indices(_PLANE if self._nodes.shape[-1] == 2 else np.arange(12), matrices)
        kept = matrices[..., plane[:, None], plane]
        releases = self.frame._releases
        if releases is None:
            return kept
        # A released end turns with its member, and not with its node.
        slips = (
            releases.slips.on(kept) @ self.frame._rigid_deformations(self._nodes)[..., None, :, :]
        )
        _, y, z = self.frame._axes(self._nodes).unbind(-2)
        about = torch.stack([z, y], -2)[..., : slips.shape[-3], :]
        turns = torch.einsum("...pa,...pek->...eak", about, slips)
        moves = torch.nn.functional.pad(turns, (0, 0, 3, 0)).flatten(-3, -2)[..., plane, :]
        following = moves + torch.eye(len(plane), dtype=kept.dtype, device=kept.device)
        return following.mT @ kept @ following

    def eigenvalues(self, other: Matrix, count: int) -> Tensor:
        members = len(self.frame.elements)
        unit = self.frame._stiffness(self.sizes, self._nodes.new_ones(members), self._poisson)
        by_member = unit.unflatten(-1, (members, -1))
        return self.frame._eigenvalues(by_member, self._modulus, self._nodes, other, count)
