"""What every structure has: nodes, elements, supports, and numbered degrees of freedom."""

import functools
import re
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrel.checks import finite_tensor, real_tensor, suggest, unbatched
from torchrel.errors import InputError
from torchrel.structures.mesh import Mesh

TRANSLATIONS = ("x", "y", "z")
ROTATIONS = ("rx", "ry", "rz")


class Structure:
    """Nodes are a list, numbered from 0, or a dict by any labels.

    `supports` maps a node to its fixed directions, such as "xy", "x z ry" or "all".
    """

    _element = "element"

    def __init__(
        self, nodes: Any, elements: Any, supports: Mapping[Any, str], corners: int
    ) -> None:
        labelled = isinstance(nodes, Mapping)
        self._labels: list[Hashable] = list(nodes) if labelled else list(range(len(nodes)))
        self._numbers = {label: number for number, label in enumerate(self._labels)}
        self.nodes = finite_tensor(list(nodes.values()) if labelled else nodes, "nodes")
        if self.nodes.dim() != 2 or self.nodes.shape[1] not in (2, 3):
            raise InputError("every node needs two coordinates, or every node three")
        self._directions = self._directions_in(self.nodes.shape[1])
        rows = elements.tolist() if hasattr(elements, "tolist") else list(elements)
        if not rows or any(not isinstance(row, Sequence) or len(row) != corners for row in rows):
            raise InputError(f"give at least one {self._element}, each as {corners} nodes")
        self.elements = np.array(
            [[self.node(n, f"{self._element} {e}") for n in row] for e, row in enumerate(rows)]
        )
        self._fixed = np.zeros((len(self._labels), len(self._directions)), dtype=bool)
        for node, fixed in supports.items():
            self._fixed[self.node(node, "a support"), self._parse(fixed, node)] = True
        self._free = np.flatnonzero(~self._fixed)
        width = len(self._directions)
        self._element_dofs = (self.elements[:, :, None] * width + np.arange(width)).reshape(
            len(rows), -1
        )
        self._moved: dict[tuple[str, torch.device, torch.dtype], Tensor] = {}
        self._require_supported()

    def _directions_in(self, dims: int) -> tuple[str, ...]:
        return TRANSLATIONS[:dims]

    def node(self, label: Any, user: str = "the call") -> int:
        """The row of a node in `nodes` and in displacements."""
        if not isinstance(label, Hashable) or label not in self._numbers:
            raise InputError(
                f"{user} refers to node {label!r}, which does not exist; the nodes run from "
                f"{self._labels[0]!r} to {self._labels[-1]!r}"
            )
        return self._numbers[label]

    def _parse(self, fixed: str, node: Any) -> list[int]:
        text = fixed.lower() if isinstance(fixed, str) else repr(fixed)
        names = self._directions if text == "all" else re.findall(r"r[xyz]|[^\s,]", text)
        for name in names:
            if name not in self._directions:
                known = suggest("", [*self._directions, "all"])
                raise InputError(
                    f"the support at node {node!r} fixes {fixed!r}, which is no direction; {known}"
                )
        return [self._directions.index(name) for name in names]

    def _on(self, name: str, like: Tensor) -> Tensor:
        """A constant on the device of `like`, and in its precision if it is real."""
        key = (name, like.device, like.dtype)
        if key in self._moved:
            return self._moved[key]
        value = getattr(self, name)
        tensor = torch.from_numpy(value) if isinstance(value, np.ndarray) else value
        moved: Tensor = tensor.to(like) if tensor.is_floating_point() else tensor.to(like.device)
        if not tensor.requires_grad:
            self._moved[key] = moved
        return moved

    def _mechanism(self, dof: int, cause: str = "is a mechanism") -> InputError:
        node, direction = divmod(int(dof), len(self._directions))
        return InputError(
            f"the structure {cause}: node {self._labels[node]!r} is free in "
            f"{self._directions[direction]}; add supports or {self._element}s"
        )

    def _require_supported(self) -> None:
        """Every connected part must be held against every motion as a rigid body."""
        from scipy.sparse import coo_matrix, csgraph

        count, ends = (
            len(self._labels),
            (self.elements.ravel(), np.roll(self.elements, 1, 1).ravel()),
        )
        graph = coo_matrix((np.ones(len(ends[0])), ends), (count, count))
        parts, part = csgraph.connected_components(graph, directed=False)
        for rows in (np.flatnonzero(part == number) for number in range(parts)):
            motions, fixed = self._rigid_motions[rows], self._fixed[rows]
            _, size, directions = np.linalg.svd(
                np.r_[motions[fixed], np.zeros((6, 6))], full_matrices=False
            )
            loose = np.abs(motions @ directions[size < 1e-9].T).max(-1, initial=0.0)
            if loose.max() > 1e-6:
                node, direction = np.unravel_index(loose.argmax(), loose.shape)
                dof = rows[node] * len(self._directions) + direction
                raise self._mechanism(dof, "is a mechanism for lack of supports")

    @functools.cached_property
    def _rigid_motions(self) -> np.ndarray:
        """[nodes, directions, 6]"""
        xyz = np.zeros((len(self._labels), 3))
        xyz[:, : self.nodes.shape[1]] = (
            unbatched(self.nodes).cpu().numpy().reshape(-1, *self.nodes.shape)[0]
        )
        xyz = (xyz - xyz.mean(0)) / (np.ptp(xyz, axis=0).max() or 1)
        motions = np.tile(np.eye(6), (len(xyz), 1, 1))
        motions[:, :3, 3:] = np.cross(np.eye(3), xyz[:, None]).transpose(0, 2, 1)
        return motions[:, [(TRANSLATIONS + ROTATIONS).index(name) for name in self._directions]]

    def _property(self, value: Any, name: str) -> Tensor:
        """A positive value for each element: a number, or a tensor whose last axis is the elements.

        In a batch, a value that is not positive gives NaN for its sample, so that a reliability
        analysis can name the sample, or shorten its step. So does one on a GPU, where a check
        would have to wait for the device.
        """
        if isinstance(value, int | float) and value > 0:
            return torch.full((), value, dtype=torch.float64, device="cpu")
        tensor = (
            value
            if isinstance(value, Tensor) and value.is_floating_point()
            else real_tensor(value, name)
        )
        count = len(self.elements)
        if tensor.dim() and tensor.shape[-1] not in (1, count):
            raise InputError(
                f"{name} has the shape {tuple(tensor.shape)}, but its last axis must be the "
                f"{count} "
                f"{self._element}s; for one value in each sample write {name}[:, None]"
            )
        if tensor.dim() < 2 and tensor.is_cpu and not (unbatched(tensor) > 0).all():
            entry = int((~(unbatched(tensor) > 0)).reshape(-1).nonzero()[0]) % count
            raise InputError(
                f"the {name} of {self._element} {entry} is not positive; give it a small "
                "positive bound"
            )
        return tensor

    def mesh(self, displacement: Any = None, **fields: Any) -> Mesh:
        """The structure with a value of each field for each element, to draw or export."""
        points = (
            {}
            if displacement is None
            else {"displacement": displacement[..., : self.nodes.shape[1]]}
        )
        return Mesh(self.nodes, self.elements, fields, points)


def common(*tensors: Tensor) -> Tensor:
    """An empty tensor with the device and the precision that a computation on these should use."""
    device = next((t.device for t in tensors if not t.is_cpu), tensors[0].device)
    single = any(t.dtype == torch.float32 and t.dim() for t in tensors)
    return torch.empty(0, dtype=torch.float32 if single else torch.float64, device=device)


def onto(tensor: Tensor, like: Tensor) -> Tensor:
    """With the device and the precision of `like`, and no wait for a copy to a GPU."""
    return tensor.to(like, non_blocking=tensor.is_cpu)
