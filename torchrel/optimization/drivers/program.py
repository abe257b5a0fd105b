"""A smooth constrained minimization, as a driver sees it."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchrel.analysis.first_order.surfaces import Array, array
from torchrel.optimization.derivatives import finite, finite_jacobian

Box = tuple[Array, Array]
"""The least and the largest z."""

MANY_VARIABLES = 300
"""Beyond this many, the methods with dense matrices give way to those for meshes."""

_AT_SIDE = 1e-3  # the distance within which a point stands at the side of a box
_LEAST_COST_SCALE = 1e-6  # of its value, for a cost with no slope
_LEAST_SCALE = 0.1  # likewise for a constraint


class Point:
    """The cost, then the constraints, at z. Derivatives are taken when they are first asked for."""

    def __init__(self, z: Array, leaf: Tensor, outputs: Sequence[Tensor]) -> None:
        self.z = z
        self._leaf = leaf
        self._outputs = [output.reshape(-1) for output in outputs]
        self.values = np.concatenate([array(output) for output in self._outputs])

    @property
    def defined(self) -> bool:
        """False where the model gives NaN, or fails so surely that no gradient leads back."""
        return bool(np.isfinite(self.values).all())

    def gradient(self, weights: Array) -> Array:
        """Of the weighted sum of the values."""
        ends = np.cumsum([len(output) for output in self._outputs])
        pairs = zip(self._outputs, np.split(weights, ends[:-1]), strict=True)
        used = {
            out: torch.from_numpy(w).to(out.device)
            for out, w in pairs
            if w.any() and out.requires_grad
        }
        if not used:
            return np.zeros_like(self.z)
        (grad,) = torch.autograd.grad(
            list(used), self._leaf, list(used.values()), retain_graph=True, materialize_grads=True
        )
        return finite(grad)

    @functools.cached_property
    def jacobian(self) -> Array:
        """[values, variables]"""
        return np.concatenate([finite_jacobian(output, self._leaf) for output in self._outputs])


@dataclass(frozen=True)
class Program:
    """Minimize the first of `function`'s outputs, keeping the others at least 0, within bounds."""

    function: Callable[[Tensor], Sequence[Tensor]]
    """Outputs that come apart are differentiated apart, so a cheap one stays cheap."""
    low: Array
    high: Array
    device: torch.device
    on_iterate: Callable[[Point], None] = lambda point: None
    precision: float = 1e-7
    """The relative change in cost, and the distance outside a constraint, that count as none."""
    final: bool = True
    """False for a stage of a continuation, which need only come close."""
    nearly_linear: bool = False
    """Whether the constraints bend little beside the cost, as stresses do in logarithms."""
    drifting: int | None = None
    """How many of the first constraints are in units of β, and change a little at each step."""
    is_near: bool = False
    """Whether the start is an optimum already, but for a small change in the constraints."""

    def is_fenced(self, z: Array, box: Box) -> bool:
        """Whether z stands at a side of the box that is not a bound."""
        sides = zip(box, (self.low, self.high), strict=True)
        return any(((np.abs(z - side) < _AT_SIDE) & (side != bound)).any() for side, bound in sides)

    def __call__(self, z: Array) -> Point:
        """The cost and the constraints at z, or at the nearest point within the bounds."""
        z = np.clip(z, self.low, self.high)
        leaf = torch.tensor(z, dtype=torch.float64, device=self.device, requires_grad=True)
        with torch.enable_grad():
            return Point(z, leaf, self.function(leaf))


def scales_at(point: Point) -> Array:
    """Over these, the cost changes by about 1 in a unit step, and a constraint is a distance."""
    slopes = np.abs(point.jacobian).sum(1)
    least = np.r_[_LEAST_COST_SCALE, np.full(len(slopes) - 1, _LEAST_SCALE)]
    scales = np.maximum(slopes, np.abs(point.values) * least)
    return np.where(scales > 0, scales, 1.0)


def violation(values: Array, scales: Array) -> float:
    return float(np.max(-values[1:] / scales[1:], initial=0.0))
