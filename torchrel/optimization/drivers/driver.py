"""The base of the drivers, and the one loop that every driver runs inside.

That loop owns the scaling, the trust region, the budget and the verdict, so no driver can forget
them.
"""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from torchrel.analysis.first_order.surfaces import Array
from torchrel.checks import between, whole_number
from torchrel.optimization.drivers.program import Box, Point, Program, scales_at, violation
from torchrel.optimization.records import Memory
from torchrel.settings import Settings

_RESOLUTION = 10  # times the precision that a driver aims at, within which it is believed
_LEAST_RADIUS = 0.01  # at which a search that goes astray is no longer tried again
_NO_BETTER = 0.99  # of the violation before
_AT_REST = 1e-4  # the relative saving between two restored points that shows no progress

_RESTORING_STEPS = 30
_RESTORING_RADIUS = 0.5
_SHORTEST = 1e-6
_SHRINK = 0.7
_LEAST_GAIN = 0.999  # of the violation before
_STEP_PRICE = 1e-3  # beside 1 for the violation
_CUTS = 4


@dataclass(kw_only=True)
class DriverState(Memory):
    """What a solve has done so far. A driver keeps its own variables in `remembered` records."""

    z: Array
    """Where a resumed solve begins."""
    radius: float
    iterations: int = 0
    restored: float = math.inf
    """The cost at the last point that had to be brought back inside the constraints."""
    multipliers: Array | None = None
    """The driver's last estimate of them, if it makes one."""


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
    is_undefined: bool = False
    """Whether it could not begin."""


class Driver(Settings):
    """Solves a strategy's smooth subproblems. A subclass writes `improve`.

    Attributes:
        max_iterations: in all the calls of `improve` for one subproblem.
        tolerance: the relative change in cost that counts as none.
    """

    max_iterations: int = 500
    tolerance: float | None = None

    is_logarithmic: ClassVar[bool] = True
    """Whether a variable that must stay positive is taken by its logarithm."""
    trust_radius: ClassVar[float] = 0.7
    """The half-width of the largest box. In logarithms, 0.7 is a factor of two."""
    finest: ClassVar[float] = 0.0
    """The least default tolerance that it can reach."""

    def __post_init__(self) -> None:
        self._set(max_iterations=whole_number(self.max_iterations, "max_iterations"))
        if self.tolerance is not None:
            between(self.tolerance, "tolerance", 0, 1)

    def precision_for(self, program: Program) -> float:
        return self.tolerance or max(program.precision, self.finest)

    def improve(
        self, program: Program, start: Point, scales: Array, box: Box, state: DriverState
    ) -> tuple[Point | None, bool]:
        """The best point that it finds in the box, and whether that is surely stationary.

        None in place of the point says that the search went astray, and asks for a smaller box.
        Over `scales`, the values have slopes of about 1. It adds its steps to `state.iterations`.
        """
        raise NotImplementedError(f"{type(self).__name__} must define improve")


def solve(program: Program, driver: Driver, state: DriverState) -> Solution:
    tolerance = _RESOLUTION * driver.precision_for(program)
    point = program(state.z)
    if not point.defined:
        reason = "the cost or a constraint is undefined at the start, or failure there is certain"
        failure = f"{reason}; start from a sound design"
        return Solution(point.z, point.values[0], 1.0, 0.0, failure, is_undefined=True)

    def ended(failure: str | None = None, infeasible: bool = False) -> Solution:
        return Solution(
            point.z, point.values[0], scales[0], tolerance * scales[0], failure, infeasible
        )

    while True:
        start = point
        state.z = start.z
        scales = scales_at(start)
        box = (
            np.maximum(program.low, start.z - state.radius),
            np.minimum(program.high, start.z + state.radius),
        )
        counted = state.iterations
        found, is_stationary = driver.improve(program, start, scales, box, state)
        state.iterations = max(state.iterations, counted + 1)
        if found is not None and found.defined:
            point = found
        elif state.radius > _LEAST_RADIUS:
            state.radius /= 4
            continue

        is_fenced = program.is_fenced(point.z, box)
        if is_fenced:
            state.radius = min(driver.trust_radius, 2 * state.radius)
        is_unmoved = abs(point.values[0] - start.values[0]) <= tolerance * scales[0]
        broken_by = violation(point.values, scales)
        if not program.final and not is_fenced:
            return ended()
        if broken_by <= tolerance and ((is_stationary and not is_fenced) or is_unmoved):
            return ended()

        is_no_better = broken_by > max(tolerance, _NO_BETTER * violation(start.values, scales))
        if is_no_better and (not is_fenced or is_unmoved):
            restored = _restored(program, point, scales, tolerance, state)
            if restored is None:
                return ended("no design within the bounds was found to meet them all", True)
            cost = restored.values[0]
            if state.restored - cost <= _AT_REST * scales[0]:  # as at a kink
                return Solution(restored.z, cost, scales[0], _AT_REST * scales[0])
            state.restored = cost
            point = restored
        if state.iterations >= driver.max_iterations:
            return ended(
                f"{driver.name} did not converge in {driver.max_iterations} iterations; raise its "
                "max_iterations, or bound the design"
            )


def _restored(
    program: Program, point: Point, scales: Array, tolerance: float, state: DriverState
) -> Point | None:
    """A point nearby that meets the constraints whatever it costs, or None if none is found.

    Each step is the shortest that meets their linearizations, or comes nearest to that. Those of
    the trials that failed are kept, so that both sides of a kink are seen (Kelley 1960).
    """
    from scipy.optimize import linprog

    count = len(point.z)
    cuts: list[Point] = []
    radius = _RESTORING_RADIUS
    for _ in range(_RESTORING_STEPS):
        state.iterations += 1
        worst = violation(point.values, scales)
        if worst <= tolerance:
            return point
        if radius < _SHORTEST:
            break
        known = [point, *cuts]
        slopes = np.concatenate([at.jacobian[1:] / scales[1:, None] for at in known])
        values = np.concatenate(
            [(at.values + at.jacobian @ (point.z - at.z))[1:] / scales[1:] for at in known]
        )
        # The variables are the step's positive and negative parts, and the violation left.
        room = np.r_[program.high - point.z, point.z - program.low].clip(0, radius)
        found = linprog(
            np.r_[np.full(2 * count, _STEP_PRICE / count), 1],
            -np.column_stack([slopes, -slopes, np.ones(len(values))]),
            values - tolerance,
            bounds=np.column_stack([np.zeros(2 * count + 1), np.r_[room, np.inf]]),
        )
        if not found.success or (found.x[-1] > _LEAST_GAIN * worst and not cuts):
            break
        step = found.x[:count] - found.x[count:-1]
        trial = program(point.z + step)
        if trial.defined and violation(trial.values, scales) < _LEAST_GAIN * worst:
            cuts = cuts[-1:]
            point = trial
        else:
            cuts = [*cuts, trial][-_CUTS:] if trial.defined and step.any() else []
            radius = _SHRINK * min(radius, float(np.abs(step).max()) or radius)
    return None
