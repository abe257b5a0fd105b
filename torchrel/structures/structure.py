"""What every structure has: nodes, elements, supports, and numbered degrees of freedom."""

import dataclasses
import re
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrel.checks import finite_tensor, suggest, unbatched
from torchrel.devices import may_inspect
from torchrel.errors import InputError
from torchrel.structures.freedoms import TRANSLATIONS, Freedoms
from torchrel.structures.loads import Loads
from torchrel.structures.mesh import Mesh
from torchrel.structures.solvers.stability import require_supported
from torchrel.structures.tensors import Resident, as_given, onto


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
        self.elements = self._numbered(elements, corners)
        self._corners = Resident(self.elements)

        directions = self.directions(self.nodes.shape[1])
        fixed = np.zeros((len(self._labels), len(directions)), dtype=bool)
        for node, text in supports.items():
            fixed[self.node(node, "a support"), _fixed_directions(text, directions, node)] = True
        places = unbatched(self.nodes).cpu().numpy().reshape(-1, *self.nodes.shape)[0]
        self.freedoms = Freedoms(
            self._labels, directions, places, self.elements, fixed, self._element
        )
        held = fixed.copy()
        held.flat[self._sprung] = True
        require_supported(dataclasses.replace(self.freedoms, fixed=held))

    @property
    def _sprung(self) -> list[int]:
        """The degrees of freedom that a spring always holds."""
        return []

    def directions(self, dims: int) -> tuple[str, ...]:
        """In which a node can move, if it has `dims` coordinates."""
        return TRANSLATIONS[:dims]

    def node(self, label: Any, user: str = "the call") -> int:
        """The row of a node in `nodes` and in displacements."""
        if not isinstance(label, Hashable) or label not in self._numbers:
            raise InputError(
                f"{user} refers to node {label!r}, which does not exist; the nodes run from "
                f"{self._labels[0]!r} to {self._labels[-1]!r}"
            )
        return self._numbers[label]

    def mesh(self, displacement: Any = None, **fields: Any) -> Mesh:
        """The structure with a value of each field for each element, to draw or export.

        `loads=`, as a dict by node or a list of them, is drawn as arrows.
        """
        dims = self.nodes.shape[1]
        at_nodes = {}
        if displacement is not None:
            at_nodes["displacement"] = displacement[..., :dims]
        loads = fields.get("loads")
        patterns = loads if isinstance(loads, list) else [loads]
        arrows = []
        if patterns and all(isinstance(pattern, Mapping) for pattern in patterns):
            del fields["loads"]
            arrows = [self._at_nodes(pattern)[:, :dims] for pattern in patterns]
        fixed = self.freedoms.fixed[:, :dims]
        return Mesh(self.nodes, self.elements, fields, at_nodes, fixed, arrows, self._labels)

    def _at_nodes(self, given: Any) -> Tensor:
        """[..., nodes, directions], from anything that has the form of loads."""
        flat = Loads.parse(self, given).dense(len(self.freedoms))
        return flat.reshape(*flat.shape[:-1], *self.freedoms.fixed.shape)

    def _springs(self, springs: Any) -> Tensor | None:
        """Their stiffnesses [..., degrees of freedom]."""
        return None if springs is None else _not_negative(self._at_nodes(springs), "spring")

    def _masses(self, masses: Any, like: Tensor) -> Tensor | None:
        """Point masses [..., degrees of freedom], from `{node: mass}`."""
        if masses is None:
            return None
        if not isinstance(masses, Mapping):
            raise InputError("masses must be a dict of a mass by node")
        dims = self.nodes.shape[1]
        at_nodes = self._at_nodes({node: [mass] * dims for node, mass in masses.items()})
        return onto(_not_negative(at_nodes, "mass"), like)

    def _numbered(self, elements: Any, corners: int) -> np.ndarray:
        rows = elements.tolist() if hasattr(elements, "tolist") else list(elements)
        if not rows or any(not isinstance(row, Sequence) or len(row) != corners for row in rows):
            raise InputError(f"give at least one {self._element}, each as {corners} nodes")
        return np.array(
            [[self.node(n, f"{self._element} {e}") for n in row] for e, row in enumerate(rows)]
        )

    def _property(self, value: Any, name: str) -> Tensor:
        """A positive value for each element: a number, or a tensor whose last axis is the elements.

        In a batch, a value that is not positive gives NaN for its sample, so that a reliability
        analysis can name the sample, or shorten its step. So does one on a GPU, where a check
        would have to wait for the device.
        """
        if isinstance(value, int | float) and value > 0:
            return torch.full((), value, dtype=torch.float64, device="cpu")
        tensor = as_given(value, name)
        count = len(self.elements)
        if tensor.dim() and tensor.shape[-1] not in (1, count):
            raise InputError(
                f"{name} has the shape {tuple(tensor.shape)}, but its last axis must be the "
                f"{count} {self._element}s; for one value in each sample write {name}[:, None]"
            )
        if tensor.dim() < 2 and may_inspect(tensor):
            positive = unbatched(tensor) > 0
            if not positive.all():
                entry = int((~positive).reshape(-1).nonzero()[0]) % count
                raise InputError(
                    f"the {name} of {self._element} {entry} is not positive; give it a small "
                    "positive bound"
                )
        return tensor


def _not_negative(at_nodes: Tensor, name: str) -> Tensor:
    """Flattened. In a batch, a sample with a negative value gives NaN."""
    flat = at_nodes.flatten(-2)
    if flat.dim() == 1 and may_inspect(flat) and (unbatched(flat) < 0).any():
        raise InputError(f"a {name} is negative; give it a value of 0 or more")
    return torch.where(flat >= 0, flat, torch.nan)


def _fixed_directions(given: Any, directions: tuple[str, ...], node: Any) -> list[int]:
    text = given.lower() if isinstance(given, str) else repr(given)
    names = directions if text == "all" else re.findall(r"r[xyz]|[^\s,]", text)
    for name in names:
        if name not in directions:
            known = suggest("", [*directions, "all"])
            raise InputError(
                f"the support at node {node!r} fixes {given!r}, which is no direction; {known}"
            )
    return [directions.index(name) for name in names]
