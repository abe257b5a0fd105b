"""Nodal loads, as given by users."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from torchrel.errors import InputError
from torchrel.footprint import note_values
from torchrel.structures.freedoms import Freedoms
from torchrel.structures.tensors import as_given, common, indices, onto, precision_of


class Loaded(Protocol):
    freedoms: Freedoms

    def node(self, label: Any, user: str = ...) -> int: ...


@dataclass(frozen=True)
class Loads:
    """`values[i]`, with any batch shape, acts on the degree of freedom `dofs[i]`."""

    dofs: list[int]
    values: Tensor

    @staticmethod
    def parse(structure: Loaded, loads: Any) -> "Loads":
        """From a dict of components by node, a list of such patterns, or a tensor of them all.

        A component is a number or has the samples' shape. Missing last components are zero.
        """
        count, width = structure.freedoms.fixed.shape
        if isinstance(loads, Mapping):
            entries = _entries(structure, loads) or {0: as_given(0.0, "a load")}
            return Loads(list(entries), stacked(list(entries.values()), "loads"))
        if isinstance(loads, Sequence) and any(isinstance(p, Mapping | Tensor) for p in loads):
            patterns = [Loads.parse(structure, pattern).dense(count * width) for pattern in loads]
            loads = stacked(patterns, "load patterns").unflatten(-1, (count, width))
        tensor = as_given(loads, "a load")
        if tensor.shape[-2:] != (count, width):
            raise InputError(
                f"loads must be a dict by node, a list of them, or a tensor [..., {count}, "
                f"{width}], not of the shape {tuple(tensor.shape)}"
            )
        return Loads.on_all(tensor.flatten(-2))

    @staticmethod
    def on_all(values: Tensor) -> "Loads":
        """From [..., degrees of freedom]."""
        return Loads(list(range(values.shape[-1])), values.movedim(-1, 0))

    @property
    def batch(self) -> tuple[int, ...]:
        return tuple(self.values.shape[1:])

    @property
    def index(self) -> Tensor:
        return indices(self.dofs, self.values)

    def onto(self, like: Tensor) -> "Loads":
        return Loads(self.dofs, onto(self.values, like))

    def expanded(self, batch: tuple[int, ...]) -> Tensor:
        """The values [dofs, *batch]."""
        padding = (1,) * (len(batch) - len(self.batch))
        return self.values.reshape(len(self.dofs), *padding, *self.batch).expand(-1, *batch)

    def columns(self, batch: tuple[int, ...]) -> Tensor:
        return self.expanded(batch).reshape(len(self.dofs), -1)

    def dense(self, size: int) -> Tensor:
        """[..., size]"""
        full = self.values.new_zeros(size, *self.batch)
        return full.index_add(0, self.index, self.values).movedim(0, -1)

    def combine(self, by_unit_load: Tensor) -> Tensor:
        """The results [*batch, ...] of these loads, from those [dofs, ...] of unit loads."""
        return _combined(by_unit_load, self.values)

    def __add__(self, other: "Loads") -> "Loads":
        """With each degree of freedom once."""
        batch = np.broadcast_shapes(self.batch, other.batch)
        dofs, places = np.unique([*self.dofs, *other.dofs], return_inverse=True)
        total = self.values.new_zeros(len(dofs), *batch)
        for loads, rows in zip((self, other), np.split(places, [len(self.dofs)]), strict=True):
            total = total.index_add(0, indices(rows, total), loads.expanded(batch))
        return Loads(dofs.tolist(), total)


def stacked(parts: Sequence[Tensor], name: str) -> Tensor:
    """On a new first axis, with their shapes broadcast, and in the precision that they call for."""
    like = common(*parts).to(precision_of(*parts))
    try:
        return torch.stack(torch.broadcast_tensors(*(onto(part, like) for part in parts)))
    except RuntimeError:
        shapes = sorted({tuple(part.shape) for part in parts})
        raise InputError(
            f"the {name} have the shapes {shapes}; give each as a number or with the samples' shape"
        ) from None


def _entries(structure: Loaded, loads: Mapping[Any, Any]) -> dict[int, Tensor]:
    names = structure.freedoms.directions
    fewest = structure.freedoms.places.shape[1]
    entries: dict[int, Tensor] = {}
    for node, force in loads.items():
        first = structure.node(node, "a load") * len(names)
        parts = force.unbind(-1) if isinstance(force, Tensor) and force.dim() else force
        if not hasattr(parts, "__len__") or not fewest <= len(parts) <= len(names):
            raise InputError(
                f"the load on node {node!r} needs its components ({', '.join(names)}), such as "
                "(0, -P)"
            )
        for direction, part in enumerate(parts):
            if not is_zero(part):
                entries[first + direction] = as_given(part, "a load")
    return entries


def is_zero(component: Any) -> bool:
    """Whether it is the plain number 0, which needs no work."""
    return isinstance(component, int | float) and component == 0


def _combined(by_pattern: Tensor, factors: Tensor) -> Tensor:
    product = by_pattern.reshape(len(factors), -1).T @ factors.reshape(len(factors), -1)
    return product.T.reshape((*factors.shape[1:], *by_pattern.shape[1:]))


def superpose(by_pattern: Tensor, *factors: Any) -> Tensor:
    """Σ factorᵢ × by_pattern[i], with the samples first.

    Solve once for a list of load patterns, in `prepare`; then any number of samples of their
    magnitudes costs this one product.
    """
    if len(factors) != len(by_pattern):
        raise InputError(
            f"superpose needs one factor for each of {len(by_pattern)} load patterns, not "
            f"{len(factors)}"
        )
    note_values(by_pattern[0].numel())
    weights = stacked([as_given(factor, "a load") for factor in factors], "factors")
    like = common(by_pattern, weights).to(precision_of(by_pattern, weights))
    return _combined(onto(by_pattern, like), onto(weights, like))
