"""Elements that are stated by their natural deformations (Argyris 1979).

An element has a few deformations e = B u, such as a bar's elongation, each with a stiffness k of
its own. Then K = Bᵀ diag(k) B, and the natural forces are k e.
"""

import functools
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from torchrel.checks import real_tensor, unbatched
from torchrel.errors import InputError
from torchrel.footprint import note_values
from torchrel.structures.loads import Loads
from torchrel.structures.solvers.natural import NaturalSystem, Solved
from torchrel.structures.structure import Structure
from torchrel.structures.tensors import as_given, common, onto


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
        self, nodes: Any, elements: Any, supports: Mapping[Any, str], *, solver: str = "auto"
    ) -> None:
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
        self._system = NaturalSystem(self.freedoms, local.double(), solver)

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
        fits = all(n in (1, own) for n, own in zip(given.shape[-2:], shape, strict=False))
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
        self, stiffness: Tensor, factor: Tensor | None, loads: Loads, nodes: Tensor | None
    ) -> Solved:
        """For `stiffness` [..., members × natural deformations] times each sample's `factor`."""
        moved = None if nodes is None else self.deformations(nodes)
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
