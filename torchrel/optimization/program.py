"""A smooth constrained minimization, and the one loop that every driver runs inside.

That loop owns the scaling, the trust region, the budget and the verdict, so no driver can forget
them.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from torchrel.analysis.surfaces import Array, array
from torchrel.checks import between, whole_number
from torchrel.errors import GradientError
from torchrel.settings import Settings

State = dict[str, Any]
"""Plain data from which a loop can carry on, and which a checkpoint stores."""


class Point:
    """The cost, then the constraints, at z. Derivatives are taken when they are first asked for."""

    def __init__(self, z: Array, leaf: Tensor, outputs: Sequence[Tensor]) -> None:
        self.z, self._leaf, self._outputs = z, leaf, [output.reshape(-1) for output in outputs]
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
        if not grad.isfinite().all():
            raise GradientError(
                "the gradient of the cost or of a constraint is NaN or infinite; look for a "
                "root, a "
                "logarithm or a division at 0, and keep the bounds away from it"
            )
        return array(grad)

    @functools.cached_property
    def jacobian(self) -> Array:
        rows, unit = list[Array](), np.eye(len(self.values))
        for output in self._outputs:
            together = self._all_rows(output)
            rows += (
                [self.gradient(row) for row in unit[len(rows) :][: len(output)]]
                if together is None
                else list(together)
            )
        return np.stack(rows)

    def _all_rows(self, output: Tensor) -> Array | None:
        """Many rows of a small problem in one backward pass, if every step of it can be batched."""
        if len(output) < 5 or len(self.z) > 1000 or not output.requires_grad:
            return None
        eye = torch.eye(len(output), dtype=output.dtype, device=output.device)
        try:
            (grads,) = torch.autograd.grad(
                output, self._leaf, eye, retain_graph=True, is_grads_batched=True
            )
        except (RuntimeError, TypeError):
            return None
        return array(grads) if grads.isfinite().all() else None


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

    def is_fenced(self, z: Array, box: tuple[Array, Array]) -> bool:
        """Whether z stands at a side of the box that is not a bound."""
        sides = zip(box, (self.low, self.high), strict=True)
        return any(((np.abs(z - side) < 1e-3) & (side != bound)).any() for side, bound in sides)

    def __call__(self, z: Array) -> Point:
        z = np.clip(z, self.low, self.high)
        leaf = torch.tensor(z, dtype=torch.float64, device=self.device, requires_grad=True)
        with torch.enable_grad():
            return Point(z, leaf, self.function(leaf))


def scales_at(point: Point) -> Array:
    """Over these, the cost changes by about 1 in a unit step, and a constraint is a distance."""
    slopes = np.abs(point.jacobian).sum(1)
    scales = np.maximum(slopes, np.abs(point.values) * np.r_[1e-6, np.full(len(slopes) - 1, 0.1)])
    return np.where(scales > 0, scales, 1.0)


def violation(values: Array, scales: Array) -> float:
    return float(np.max(-values[1:] / scales[1:], initial=0.0))


@dataclass(frozen=True)
class Solution:
    z: Array
    cost: float
    scale: float
    """The change in cost over a unit step."""
    resolution: float
    """The change in cost that the driver could not tell from none."""
    failure: str | None = None
    infeasible: bool = False


class Driver(Settings):
    """Solves programs by improving on a point within a trust region, again and again."""

    max_iterations: int = 500
    tolerance: float | None = None

    _logarithmic: ClassVar[bool] = True
    _radius: ClassVar[float] = 0.7
    _finest: ClassVar[float] = 0.0

    def __post_init__(self) -> None:
        self._set(max_iterations=whole_number(self.max_iterations, "max_iterations"))
        if self.tolerance is not None:
            between(self.tolerance, "tolerance", 0, 1)

    def _precision(self, program: Program) -> float:
        return self.tolerance or max(program.precision, self._finest)

    def _improve(
        self, program: Program, start: Point, scales: Array, box: tuple[Array, Array], state: State
    ) -> tuple[Point | None, bool]:
        """The best point found in the box, or None if the search went astray, and whether it is
        surely stationary there.

        It adds the iterations that it takes to `state["iterations"]`.
        """
        raise NotImplementedError


def solve(program: Program, z: Array, driver: Driver, state: State) -> Solution:
    precision = driver._precision(program)
    state.setdefault("iterations", 0)
    state.setdefault("radius", driver._radius)
    point = program(state.get("z", z))
    if not point.defined:
        reason = "the cost or a constraint is undefined at the start, or failure there is certain"
        return Solution(point.z, point.values[0], 1.0, 0.0, f"{reason}; start from a sound design")
    while True:
        state["z"], scales = point.z, scales_at(point)
        box = (
            np.maximum(program.low, point.z - state["radius"]),
            np.minimum(program.high, point.z + state["radius"]),
        )
        found, stationary = driver._improve(program, point, scales, box, state)
        if found is None and state["radius"] > 0.01:
            state["radius"] /= 4
            continue
        start, point = point, found or point
        before, after = violation(start.values, scales), violation(point.values, scales)
        fenced = program.is_fenced(point.z, box)
        state["radius"] = min(driver._radius, state["radius"] * (2 if fenced else 1))
        unmoved = abs(point.values[0] - start.values[0]) <= 10 * precision * scales[0]
        solution = functools.partial(
            Solution, point.z, point.values[0], scales[0], 10 * precision * scales[0]
        )
        if not program.final and not fenced:
            return solution()
        if after <= 10 * precision and ((stationary and not fenced) or unmoved):
            return solution()
        if after > 10 * precision and after > 0.99 * before and (not fenced or unmoved):
            return solution("no design within the bounds was found to meet them all", True)
        if state["iterations"] >= driver.max_iterations:
            return solution(
                f"{driver.name} did not converge in {driver.max_iterations} iterations; raise its "
                "max_iterations, or bound the design"
            )
