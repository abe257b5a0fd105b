"""Elements that are stated by their natural deformations (Argyris 1979).

An element has a few deformations e = B u, such as a bar's elongation, each with a stiffness k of
its own. Then K = Bᵀ diag(k) B, and the natural forces are k e. A spring to the ground is one more
element, whose first deformation is its node's displacement.
"""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from torchrel.checks import real_tensor, require, unbatched
from torchrel.errors import InputError
from torchrel.footprint import note_values
from torchrel.structures.loads import Loads, stacked
from torchrel.structures.solvers.natural import NaturalSystem, Solved
from torchrel.structures.structure import Structure
from torchrel.structures.tensors import Resident, as_given, common, onto


class Equilibrium:
    """A solved structure, with the samples, or the load patterns, first.

    Attributes:
        force: the natural forces, [..., elements, deformations].
    """

    def __init__(self, solved: Solved, elements: int, nodes: int) -> None:
        self.force = torch.unflatten(solved.forces, -1, (elements, -1))
        self._solved = solved
        self._nodes = nodes

    @functools.cached_property
    def displacement(self) -> Tensor:
        """[..., nodes, directions]"""
        return torch.unflatten(self._solved.displacements(), -1, (self._nodes, -1))


class Element(Structure):
    """A structure of one kind of element. A subclass writes `deformations`.

    It is built as a `Truss` is, from nodes, elements and supports, and refuses a mechanism.
    """

    nodes_per_element: ClassVar[int] = 2

    def __init__(
        self,
        nodes: Any,
        elements: Any,
        supports: Mapping[Any, str],
        *,
        springs: Any = None,
        solver: str = "auto",
    ) -> None:
        self._stated_springs = springs
        super().__init__(nodes, elements, supports, self.nodes_per_element)
        self._require_sound_geometry()
        local = self.deformations(self.nodes)
        count, columns = self.freedoms.of_elements.shape
        if local.dim() != 3 or local.shape[::2] != (count, columns) or not _is_finite(local):
            raise InputError(
                f"deformations of {type(self).__name__} must give finite values of the shape "
                f"[{count}, deformations, {columns}], not {tuple(local.shape)}"
            )
        self._deformations_each = local.shape[1]
        freedoms = self.freedoms
        if self._sprung:
            at = np.array(self._sprung)[:, None] // len(freedoms.directions)
            joined = np.r_[self.elements, at.repeat(self.nodes_per_element, 1)]
            freedoms = dataclasses.replace(freedoms, elements=joined)
        self._system = NaturalSystem(freedoms, self._with_spring_rows(local.double()), solver)

    @functools.cached_property
    def _own_springs(self) -> Loads | None:
        if self._stated_springs is None:
            return None
        if not isinstance(self._stated_springs, Mapping):
            raise InputError("springs must be a dict of stiffnesses by node, such as {3: (0, k)}")
        springs = Loads.parse(self, self._stated_springs)
        require(springs.values >= 0, "a spring's stiffness must be at least 0", springs.values)
        return springs if springs.values.any() else None

    @property
    def _sprung(self) -> list[int]:
        return [] if self._own_springs is None else self._own_springs.dofs

    def _spring_stiffness(self, given: Any) -> Tensor | None:
        """[..., springs]: the structure's own, but for those that are `given`."""
        built_in = self._own_springs
        changed = None if given is None else Loads.parse(self, given)
        if changed is not None and not set(changed.dofs) <= set(self._sprung):
            raise InputError(
                "springs= here changes the springs that the structure was built with; give it "
                "springs= in those directions too"
            )
        if built_in is None:
            return None
        values = dict(zip(built_in.dofs, built_in.values, strict=True))
        if changed is not None:
            values |= zip(changed.dofs, changed.values, strict=True)
        return stacked(list(values.values()), "springs").movedim(0, -1)

    def _with_spring_rows(self, local: Tensor) -> Tensor:
        if not self._sprung:
            return local
        rows = self._spring_rows.on(local)
        return torch.cat([local, rows.expand(*local.shape[:-3], -1, -1, -1)], -3)

    @functools.cached_property
    def _spring_rows(self) -> Resident:
        width = len(self.freedoms.directions)
        rows = np.zeros(
            (len(self._sprung), self._deformations_each, width * self.nodes_per_element)
        )
        rows[np.arange(len(rows)), 0, np.array(self._sprung) % width] = 1
        return Resident(rows)

    @functools.cached_property
    def _element_dofs(self) -> Resident:
        return Resident(self.freedoms.of_elements)

    def _onto_nodes(self, at_ends: Tensor) -> Tensor:
        """The sums [..., degrees of freedom] of [..., elements, its nodes' directions]."""
        sums = at_ends.new_zeros(*at_ends.shape[:-2], len(self.freedoms))
        return sums.index_add(-1, self._element_dofs.on(at_ends).ravel(), at_ends.flatten(-2))

    def _require_sound_geometry(self) -> None:
        """For the built-in elements."""

    def deformations(self, nodes: Tensor) -> Tensor:
        """B at the coordinates `nodes` [..., nodes, 2 or 3].

        Its shape is [..., elements, deformations, each of an element's nodes' directions in turn].
        """
        raise NotImplementedError(f"{type(self).__name__} must define deformations")

    def corners(self, nodes: Tensor) -> Tensor:
        """Each element's coordinates: [..., elements, its nodes, 2 or 3]."""
        return nodes[..., self._corners.on(nodes), :]

    def equilibrium(self, stiffness: Any, loads: Any, nodes: Any = None) -> Equilibrium:
        """Differentiable in every argument, and batched over their leading axes.

        Args:
            stiffness: of each deformation, [..., elements, deformations]; either axis may be 1.
            loads, nodes: as for `Truss.solve`.
        """
        given = as_given(stiffness, "stiffness")
        shape = (len(self.elements), self._deformations_each)
        fits = all(n in (1, size) for n, size in zip(given.shape[-2:], shape, strict=False))
        if given.dim() == 1 or not fits:
            raise InputError(
                f"stiffness must be a number or have the shape [..., {shape[0]}, {shape[1]}], not "
                f"{tuple(given.shape)}; for one deformation in each element write k[..., None]"
            )
        each = given.expand(*given.shape[:-2], *shape)
        self._property(each.amin(-1), "stiffness")
        forces = Loads.parse(self, loads)
        moved = self._moved_nodes(nodes)
        like = common(each, forces.values, self.nodes if moved is None else moved)
        moved = None if moved is None else onto(moved, like)
        solved = self._solve(onto(each, like).flatten(-2), None, forces.onto(like), moved)
        return Equilibrium(solved, len(self.elements), len(self.nodes))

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

    def _solve(
        self,
        stiffness: Tensor,
        factor: Tensor | None,
        loads: Loads,
        nodes: Tensor | None,
        springs: Any = None,
    ) -> Solved:
        """For `stiffness` [..., members × natural deformations] times each sample's `factor`."""
        grounded = self._spring_stiffness(springs)
        if grounded is None:
            return self._solve_all(stiffness, factor, loads, nodes)
        of_elements = stiffness if factor is None else stiffness * factor[..., None]
        grounded = onto(grounded, of_elements).repeat_interleave(self._deformations_each, -1)
        batch = np.broadcast_shapes(of_elements.shape[:-1], grounded.shape[:-1])
        joined = torch.cat([part.expand(*batch, -1) for part in (of_elements, grounded)], -1)
        solved = self._solve_all(joined, None, loads, nodes)
        return Solved(solved.forces[..., : of_elements.shape[-1]], solved.displacements)

    def _solve_all(
        self, stiffness: Tensor, factor: Tensor | None, loads: Loads, nodes: Tensor | None
    ) -> Solved:
        moved = None if nodes is None else self._with_spring_rows(self.deformations(nodes))
        batches = [stiffness.shape[:-1], loads.batch]
        if factor is not None:
            batches.append(factor.shape)
        if nodes is not None:
            batches.append(nodes.shape[:-2])
        try:
            batch = np.broadcast_shapes(*batches)
        except ValueError:
            shapes = sorted({tuple(shape) for shape in batches if shape})
            raise InputError(
                f"the properties and the loads come in batches of the shapes {shapes}; give each "
                "the samples' shape, and a property one more axis for the members"
            ) from None
        note_values(stiffness.shape[-1])
        if factor is None:
            return self._system.solve(stiffness, loads, moved)
        # The forces do not change with the factor, but take its shape, and its NaN.
        loads = Loads(loads.dofs, loads.expanded(batch) * (1 + 0 * factor))
        solved = self._system.solve(stiffness, loads, moved)
        return Solved(solved.forces, lambda: solved.displacements() / factor[..., None])


def _is_finite(tensor: Tensor) -> bool:
    return bool(unbatched(tensor).isfinite().all())
