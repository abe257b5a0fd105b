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
from torchrel.optimization.derivatives import finite, finite_jacobian
from torchrel.settings import Settings

State = dict[str, Any]
"""Plain data from which a loop can carry on, and which a checkpoint stores."""

_RESTORING_STEPS = 30
_AT_REST = 1e-4  # the relative saving between two restored points that shows no progress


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
        return finite(grad)

    @functools.cached_property
    def jacobian(self) -> Array:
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
            restored = _restored(program, point, scales, 10 * precision, state)
            if restored is None:
                return solution("no design within the bounds was found to meet them all", True)
            point = restored
            gain = state.get("restored", np.inf) - point.values[0]
            if gain <= _AT_REST * scales[0]:  # as at a kink, across which no step can be taken
                return Solution(point.z, point.values[0], scales[0], _AT_REST * scales[0])
            state["restored"] = point.values[0]
        if state["iterations"] >= driver.max_iterations:
            return solution(
                f"{driver.name} did not converge in {driver.max_iterations} iterations; raise its "
                "max_iterations, or bound the design"
            )


def _restored(
    program: Program, point: Point, scales: Array, tolerance: float, state: State
) -> Point | None:
    """A point nearby that meets the constraints whatever it costs, or None if none is found.

    Each step is the shortest that meets their linearizations, or comes nearest to that. Those of
    the trials that failed are kept, so that both sides of a kink are seen (Kelley 1960).
    """
    from scipy.optimize import linprog

    count = len(point.z)
    cuts: list[Point] = []
    radius = 0.5
    for _ in range(_RESTORING_STEPS):
        state["iterations"] += 1
        worst = violation(point.values, scales)
        if worst <= tolerance:
            return point
        if radius < 1e-6:
            break
        slopes = np.concatenate([cut.jacobian[1:] / scales[1:, None] for cut in (point, *cuts)])
        values = np.concatenate(
            [
                (cut.values + cut.jacobian @ (point.z - cut.z))[1:] / scales[1:]
                for cut in (point, *cuts)
            ]
        )
        # The variables are the step's positive and negative parts, and the violation left.
        room = np.r_[program.high - point.z, point.z - program.low].clip(0, radius)
        found = linprog(
            np.r_[np.full(2 * count, 1e-3 / count), 1],
            -np.column_stack([slopes, -slopes, np.ones(len(values))]),
            values - tolerance,
            bounds=np.column_stack([np.zeros(2 * count + 1), np.r_[room, np.inf]]),
        )
        if not found.success or (found.x[-1] > 0.999 * worst and not cuts):
            break
        step = found.x[:count] - found.x[count:-1]
        trial = program(point.z + step)
        if trial.defined and violation(trial.values, scales) < 0.999 * worst:
            cuts = cuts[-1:]
            point = trial
        else:
            cuts = [*cuts[-3:], trial] if trial.defined and step.any() else []
            radius = min(radius, float(np.abs(step).max()) or radius) * 0.7
    return None
