"""Nodal loads, as given by users."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrel.checks import real_tensor
from torchrel.errors import InputError
from torchrel.structures.structure import Structure, common, onto


def _tensor(value: Any) -> Tensor:
    return (
        value
        if isinstance(value, Tensor) and value.is_floating_point()
        else real_tensor(value, "a load")
    )


@dataclass(frozen=True)
class Loads:
    """`values[i]`, with any batch shape, acts on the degree of freedom `dofs[i]`."""

    dofs: list[int]
    values: Tensor

    @staticmethod
    def parse(structure: Structure, loads: Any) -> "Loads":
        """From a dict of components by node, a list of such load patterns, or [..., nodes,
        directions].

        A component is a number or has the samples' shape. Missing last components are zero.
        """
        count, width = structure._fixed.shape
        if isinstance(loads, Mapping):
            entries = _entries(structure, loads) or {0: real_tensor(0.0, "a load")}
            like = common(*entries.values())
            return Loads(
                list(entries),
                torch.stack(torch.broadcast_tensors(*(onto(v, like) for v in entries.values()))),
            )
        if (
            isinstance(loads, Sequence)
            and loads
            and any(isinstance(p, Mapping | Tensor) for p in loads)
        ):
            parts = [Loads.parse(structure, pattern).dense(count * width) for pattern in loads]
            like = common(*parts)
            loads = torch.stack([part.to(like) for part in parts]).unflatten(-1, (count, width))
        tensor = _tensor(loads)
        if tensor.shape[-2:] != (count, width):
            raise InputError(
                f"loads must be a dict by node, a list of them, or a tensor [..., {count}, "
                f"{width}], "
                f"not of the shape {tuple(tensor.shape)}"
            )
        return Loads(list(range(count * width)), tensor.flatten(-2).movedim(-1, 0))

    @property
    def index(self) -> Tensor:
        return torch.from_numpy(np.array(self.dofs)).to(self.values.device, non_blocking=True)

    def dense(self, size: int) -> Tensor:
        """[..., size]"""
        return (
            self.values.new_zeros(size, *self.values.shape[1:])
            .index_add(0, self.index, self.values)
            .movedim(0, -1)
        )


def _entries(structure: Structure, loads: Mapping[Any, Any]) -> dict[int, Tensor]:
    entries, names = dict[int, Tensor](), structure._directions
    for node, force in loads.items():
        first = structure.node(node, "a load") * len(names)
        parts = force.unbind(-1) if isinstance(force, Tensor) and force.dim() else force
        if not hasattr(parts, "__len__") or not structure.nodes.shape[1] <= len(parts) <= len(
            names
        ):
            raise InputError(
                f"the load on node {node!r} needs its components ({', '.join(names)}), such as "
                "(0, -P)"
            )
        entries |= {
            first + i: _tensor(p) for i, p in enumerate(parts) if isinstance(p, Tensor) or p != 0
        }
    return entries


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
    tensors = [_tensor(factor) for factor in factors]
    like = common(by_pattern, *tensors)
    weights = torch.stack(torch.broadcast_tensors(*(onto(t, like) for t in tensors)))
    product = by_pattern.to(like).reshape(len(factors), -1).T @ weights.reshape(len(factors), -1)
    return product.T.reshape((*weights.shape[1:], *by_pattern.shape[1:]))
