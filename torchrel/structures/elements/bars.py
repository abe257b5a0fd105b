"""What trusses and frames share: straight members between two nodes."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from torch import Tensor

from torchrel.checks import real_tensor, unbatched
from torchrel.errors import InputError
from torchrel.footprint import note_values
from torchrel.structures.loads import Loads
from torchrel.structures.solvers.natural import NaturalSystem, Solved
from torchrel.structures.structure import Structure
from torchrel.structures.tensors import Resident


class Bars(Structure):
    _element = "member"

    def __init__(self, nodes: Any, members: Any, supports: Mapping[Any, str], solver: str) -> None:
        super().__init__(nodes, members, supports, corners=2)
        self.lengths = self.geometry(self.nodes)[0]
        if not (unbatched(self.lengths) > 0).all():
            member = int((unbatched(self.lengths) <= 0).nonzero()[0, -1])
            raise InputError(f"member {member} joins two nodes at the same place; remove it")
        self._lengths = Resident(self.lengths)
        self._system = NaturalSystem(self.freedoms, self.deformations(self.nodes), solver)

    def geometry(self, nodes: Tensor) -> tuple[Tensor, Tensor]:
        """The lengths [..., members] and the unit vectors along them."""
        start, end = nodes[..., self._corners.on(nodes), :].unbind(-2)
        lengths = (end - start).norm(dim=-1)
        return lengths, (end - start) / lengths[..., None]

    def deformations(self, nodes: Tensor) -> Tensor:
        """B for each member: [..., members, natural deformations, the two nodes' directions]."""
        raise NotImplementedError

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
        batches += [] if factor is None else [factor.shape]
        batches += [] if nodes is None else [nodes.shape[:-2]]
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
