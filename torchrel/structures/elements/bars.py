"""What trusses and frames share: straight members between two nodes."""

import dataclasses
import functools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchrel.checks import unbatched
from torchrel.devices import portable
from torchrel.errors import InputError
from torchrel.structures.elements.element import Element
from torchrel.structures.loads import Loads, is_zero, stacked
from torchrel.structures.mesh import Mesh
from torchrel.structures.sketches import sketch
from torchrel.structures.solvers.eigen import Matrix, largest_eigenvalues
from torchrel.structures.solvers.natural import Solved
from torchrel.structures.solvers.sparse import SparseSystem
from torchrel.structures.tensors import Resident, as_given, common, common_factor, onto

_MOST_PATTERNS = 6  # that are drawn


class Bars(Element):
    _element = "member"

    def _require_sound_geometry(self) -> None:
        lengths = self.geometry(self.nodes)[0]
        if not (unbatched(lengths) > 0).all():
            member = int((unbatched(lengths) <= 0).nonzero()[0, -1])
            raise InputError(f"member {member} joins two nodes at the same place; remove it")
        self._lengths = Resident(lengths)
        self.lengths = portable(lengths)

    def geometry(self, nodes: Tensor) -> tuple[Tensor, Tensor]:
        """The lengths [..., members] and the unit vectors along them."""
        start, end = self.corners(nodes).unbind(-2)
        lengths = (end - start).norm(dim=-1)
        return lengths, (end - start) / lengths[..., None]

    @functools.cached_property
    def _modal_system(self) -> SparseSystem:
        return SparseSystem(self.freedoms, "auto")

    def _eigenvalues(
        self, unit: Tensor, modulus: Tensor, nodes: Tensor, other: Matrix, count: int
    ) -> Tensor:
        """The largest of the `other` matrix against K = Σ k BᵀB.

        `unit` [..., members, deformations] is each stiffness k for a unit modulus and length.
        """
        springs = self._springs(self._stated_springs)
        factor, relative = common_factor(modulus) if springs is None else (None, modulus)
        stiffness = unit * (relative / self.geometry(nodes)[0])[..., None]
        stiffness = torch.where(stiffness > 0, stiffness, torch.nan)
        pairs = zip(stiffness.unbind(-1), self.deformations(nodes).unbind(-2), strict=True)
        terms = [(k, row[..., :, None] * row[..., None, :]) for k, row in pairs]
        diagonal = None if springs is None else onto(springs, nodes)
        values = largest_eigenvalues(self._modal_system, (terms, diagonal), other, count)
        return values if factor is None else values / factor[..., None]

    def _placed_nodes(self, nodes: Any, *others: Tensor) -> Tensor:
        """The coordinates, on the device that a computation with the `others` should use."""
        moved = self._moved_nodes(nodes)
        places = self.nodes if moved is None else moved
        return onto(places, common(*others, places))

    def _by_member(self, given: Any, name: str) -> Tensor:
        """A value of either sign [..., members]: a number, a tensor, or a dict by member."""
        count = len(self.elements)
        if isinstance(given, Mapping):
            for member in given.keys() - range(count):
                raise InputError(f"{name} names member {member!r}; use 0 to {count - 1}")
            values = [as_given(given.get(member, 0.0), name) for member in range(count)]
            return stacked(values, name).movedim(0, -1)
        tensor = as_given(given, name)
        if tensor.dim() and tensor.shape[-1] not in (1, count):
            raise InputError(
                f"{name} has the shape {tuple(tensor.shape)}, but its last axis must be the "
                f"{count} members; for one value in each sample write {name}[:, None]"
            )
        return tensor

    def _thermal_strain(self, temperature: Any, expansion: Any, name: str) -> Tensor | None:
        if temperature is None:
            return None
        if expansion is None:
            raise InputError(f"{name} needs expansion=, the strain for each degree")
        parts = self._by_member(temperature, name), self._by_member(expansion, "expansion")
        like = common(*parts)
        return onto(parts[0], like) * onto(parts[1], like)

    def _imposed(self, temperature: Any, expansion: Any, misfit: Any, settlement: Any) -> "Imposed":
        return Imposed(
            self._thermal_strain(temperature, expansion, "temperature"),
            None if misfit is None else self._by_member(misfit, "misfit"),
            None if settlement is None else self._settlement(settlement),
        )

    def _settlement(self, given: Any) -> Tensor:
        """[..., degrees of freedom]"""
        if not isinstance(given, Mapping):
            raise InputError("settlement must be a dict of movements by node, such as {3: (0, -d)}")
        moves = Loads.parse(self, given)
        width = len(self.freedoms.directions)
        for dof in (
            moves.dofs if any(not all(map(is_zero, move)) for move in given.values()) else ()
        ):
            if not self.freedoms.fixed.flat[dof]:
                raise InputError(
                    f"node {self._labels[dof // width]!r} cannot settle in "
                    f"{self.freedoms.directions[dof % width]}, where it has no support; write a "
                    "plain 0 there"
                )
        return moves.dense(len(self.freedoms))

    def _weight(self, given: Any) -> Tensor | None:
        """[..., 1, directions]"""
        if given is None:
            return None
        if not hasattr(given, "__len__") or len(given) != self.nodes.shape[1]:
            raise InputError(
                f"weight is a force for each unit of volume, with {self.nodes.shape[1]} "
                "components, such as (0, -78.5e3)"
            )
        return stacked([as_given(part, "weight") for part in given], "weights").movedim(0, -1)[
            ..., None, :
        ]

    def _sketch(self, area: Tensor, moved: Tensor | None, on_nodes: Loads, every: Loads) -> None:
        """The first sample, with the loads on its nodes and those that its members pass to them."""

        def mesh() -> Mesh:
            count, dims = self.nodes.shape
            given = on_nodes.dense(len(self.freedoms))
            patterns = [
                loads.reshape(-1, *self.freedoms.fixed.shape)[:_MOST_PATTERNS, :, :dims]
                for loads in (given, every.dense(len(self.freedoms)) - given)
            ]
            areas = area.expand(*area.shape[:-1], len(self.elements))
            return dataclasses.replace(
                self.mesh(area=areas.reshape(-1, len(self.elements))[0]),
                points=self.nodes if moved is None else moved.reshape(-1, count, dims)[0],
                loads=[pattern for pattern in torch.cat(patterns) if pattern.any()],
            )

        sketch(mesh)

    def _reactions(self, local: Tensor, forces: Tensor, loads: Loads) -> Tensor:
        """[..., nodes, directions]: what the members take beyond the loads, at held nodes."""
        taken = self._onto_nodes((forces[..., None] * local).sum(-2))
        is_held = self.freedoms.fixed.copy()
        is_held.flat[self._sprung] = True
        reactions = (taken - loads.dense(len(self.freedoms))) * Resident(is_held.ravel()).on(taken)
        return torch.unflatten(reactions, -1, is_held.shape)


@dataclass(frozen=True)
class Imposed:
    """Deformations that no load causes. Each is None, or a tensor with any samples first."""

    strain: Tensor | None
    misfit: Tensor | None
    settlement: Tensor | None

    @property
    def tensors(self) -> list[Tensor]:
        return [part for part in (self.strain, self.misfit, self.settlement) if part is not None]

    def restrained(self, local: Tensor, lengths: Tensor, dofs: Tensor) -> Tensor:
        """The elastic deformations [..., members, deformations] with the free nodes held."""
        lengthening = torch.zeros_like(lengths)
        if self.strain is not None:
            lengthening = lengthening + onto(self.strain, lengths) * lengths
        if self.misfit is not None:
            lengthening = lengthening + onto(self.misfit, lengths)
        elastic = torch.nn.functional.pad(-lengthening[..., None], (0, local.shape[-2] - 1))
        if self.settlement is None:
            return elastic
        return elastic + (local * onto(self.settlement, lengths)[..., dofs][..., None, :]).sum(-1)

    def moved(self, solved: Solved, forces: Tensor) -> Solved:
        """With these forces, and with the supports' own movements."""
        settlement = self.settlement
        if settlement is None:
            return Solved(forces, solved.displacements)
        return Solved(forces, lambda: solved.displacements() + onto(settlement, forces))
