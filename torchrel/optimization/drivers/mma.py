"""The method of moving asymptotes as a driver, written from Svanberg (1987, 2002)."""

import math
from dataclasses import dataclass, field

import numpy as np

from torchrel.analysis.first_order.surfaces import Array
from torchrel.checks import between, whole_number
from torchrel.optimization.drivers.driver import Driver, DriverState
from torchrel.optimization.drivers.program import (
    MANY_VARIABLES,
    Box,
    Point,
    Program,
    scales_at,
    violation,
)

_PRICE = 1000.0  # of violating a scaled constraint; it bounds the multipliers
_WINDOW = 5  # steps over which the cost must be steady
_SETBACK = 0.03  # a step that leaves a constraint this much farther away is halved
_STALE = 0.1  # of a scale
_HALVINGS = 30
_NO_STEP = 1e-4
_MESH_TOLERANCE = 1e-4
_TOLERANCE = 1e-6

# Under constraints that drift.
_DRIFT_WINDOW = 8  # steps, whose median is compared with that of the ones before
_LARGEST_FALL = 0.25  # in β, for a step to be taken
_TOLERABLE = 0.06  # the same, below its prediction, for the move limit to stay
_POOR = 0.1  # of the promised gain, below which the move limit shrinks
_GOOD = 0.5  # and above which it grows
_LEAST_MOVE = 0.02  # while searching, since a kink would shrink it to nothing
_SEARCHING = 0.5  # of the iterations, after which it lands whatever it still gains
_NEAR_MOVE = 0.005
_LANDING = 0.5  # the factor on the move limit at each step
_LAST_MOVE = 0.002
_MOST_LANDING_STEPS = 20  # after which a design may end inside all its constraints
_LANDED = 0.2  # of the precision

# The asymptotes' distances, as Svanberg sets them.
_FIRST_REACH = 0.5
_WIDEN = 1.2
_NARROW = 0.7
_REACHES = (1e-4, 10)
_CLEARANCE = 0.9  # the longest step, over that distance
_CONVEXITY = 1e-3  # added to each side, over the slope
_LEAST_CONVEXITY = 1e-6

_NEWTON_STEPS = 200
_DUAL_TOLERANCE = 1e-8
_FIRST_DAMPING = 1e-3
_DAMPING_AFTER_FAILURE = 0.01
_MOST_DAMPING = 1e9


@dataclass
class _Asymptotes:
    reach: Array
    """Their distance from the point, on each side."""
    step: Array
    weights: Array
    """The multipliers."""
    scales: Array
    costs: list[float] = field(default_factory=list)
    settled: bool = False
    move: float = 0.0
    """The longest step, under constraints that drift."""
    is_landing: bool = False
    landing_steps: int = 0

    def renew_scales(self, point: Point) -> None:
        """A constraint that was far steeper at the start would count for too little now."""
        ratios = scales_at(point)[1:] / self.scales[1:]
        ratios = np.where(ratios < _STALE, ratios, 1.0)
        self.scales[1:] *= ratios
        self.weights = self.weights * ratios

    def take(self, step: Array) -> None:
        turn = step * self.step
        change = np.select([turn > 0, turn < 0], [_WIDEN, _NARROW], 1.0)
        self.reach = (self.reach * change).clip(*_REACHES)
        self.step = step


class MMA(Driver):
    """For thousands of variables and few constraints; the default above 300 variables.

    Each function is replaced by Σ pⱼ/(Uⱼ - zⱼ) + qⱼ/(zⱼ - Lⱼ), which is convex and separable, and
    the subproblem is solved through its dual. The asymptotes L and U close in on a variable that
    oscillates. It stops when the cost has changed by less than `tolerance` a step for five steps.

    Attributes:
        move: the longest step, as a share of a variable's range.
        stage_iterations: the most steps in each stage of a continuation but the last.
    """

    name = "mma"
    move: float = 0.2
    stage_iterations: int = 30

    is_logarithmic = False
    trust_radius = math.inf
    finest = 1e-5

    def __post_init__(self) -> None:
        super().__post_init__()
        between(self.move, "move", 0, 1.000001)
        whole_number(self.stage_iterations, "stage_iterations")

    def precision_for(self, program: Program) -> float:
        is_mesh = len(program.low) > MANY_VARIABLES
        return self.tolerance or (_MESH_TOLERANCE if is_mesh else _TOLERANCE)

    def improve(
        self, program: Program, start: Point, scales: Array, box: Box, state: DriverState
    ) -> tuple[Point, bool]:
        fresh = _Asymptotes(
            reach=np.full(len(start.z), _FIRST_REACH),
            step=np.zeros(len(start.z)),
            weights=np.ones(len(scales) - 1),
            scales=scales.copy(),
        )
        memory = state.remembered(self.name, fresh)
        scales = memory.scales
        if program.drifting is not None:
            point = self._follow(program, start, memory, box, state)
            state.forget(self.name)
            return point, memory.settled
        point = start
        precision = self.precision_for(program)
        most = self.max_iterations if program.final else self.stage_iterations
        while state.iterations < most and not memory.settled:
            memory.renew_scales(point)
            step, memory.weights = _subproblem(
                point, scales, memory.reach, self.move, box, memory.weights
            )
            allowed = violation(point.values, scales) + _SETBACK
            for _ in range(_HALVINGS):
                trial = program(point.z + step)
                if trial.defined and violation(trial.values, scales) < allowed:
                    break
                step = step / 2
                memory.reach = memory.reach * _NARROW
            else:
                break
            memory.take(step)
            memory.costs = [*memory.costs[-_WINDOW:], float(trial.values[0])]
            point = trial
            state.z = trial.z
            state.iterations += 1

            # A compliance, and its slopes, can fall a hundredfold from the start.
            steady = _WINDOW * precision * min(scales[0], scales_at(point)[0])
            is_steady = len(memory.costs) > _WINDOW and np.ptp(memory.costs) < steady
            is_stuck = (memory.weights >= _PRICE).any() and np.abs(step).max() < _NO_STEP
            is_feasible = violation(point.values, scales) < precision
            memory.settled = bool(is_steady and (is_feasible or is_stuck))
            program.on_iterate(point)
        state.forget(self.name)
        return point, memory.settled

    def _follow(
        self, program: Program, point: Point, memory: _Asymptotes, box: Box, state: DriverState
    ) -> Point:
        """Under constraints that drift, no line search can be trusted, and no step ends on them.

        So the move limit follows how well the Lagrangian is predicted. Once that has stopped
        falling, ever shorter steps land the design on its constraints.
        """
        if not memory.move:
            memory.is_landing = program.is_near
            memory.move = _NEAR_MOVE if program.is_near else self.move / 2
        precision = self.precision_for(program)
        most = self.max_iterations if program.final else self.stage_iterations
        while state.iterations < most and not memory.settled:
            scales = np.r_[memory.scales[0], scales_at(point)[1:]]
            step, memory.weights = _subproblem(
                point, scales, memory.reach, memory.move, box, memory.weights
            )
            for _ in range(_HALVINGS):
                trial = program(point.z + step)
                if trial.defined and not _is_setback(program, point, trial, scales, memory.move):
                    break
                step = step / 2
                memory.move /= 2
            else:
                break
            is_blocked = bool((memory.weights >= _PRICE).any())
            prices = np.r_[1, -memory.weights] / scales
            predicted = point.values + point.jacobian @ step
            promised = prices @ (point.values - predicted)
            gained = prices @ (point.values - trial.values)
            memory.take(step)
            memory.costs = [*memory.costs[-2 * _DRIFT_WINDOW + 1 :], float(prices @ trial.values)]
            point = trial
            state.z = trial.z
            state.iterations += 1

            if memory.is_landing:
                memory.landing_steps += 1
                is_free = bool(program.drifting) and not memory.weights.any()
                is_short = is_free and memory.landing_steps < _MOST_LANDING_STEPS
                memory.move = min(
                    memory.move * (2 if is_blocked or is_short else _LANDING), self.move
                )
                is_on = violation(point.values, scales) < precision * _LANDED
                has_stopped = np.abs(step).max() < _NO_STEP
                has_landed = memory.move < _LAST_MOVE and is_on and not is_short
                memory.settled = bool(has_landed or has_stopped)
            else:
                shortfall = _shortfall(program, trial.values, predicted)
                if shortfall > _TOLERABLE or (
                    gained < _POOR * promised and memory.move > _LEAST_MOVE
                ):
                    memory.move = max(memory.move * _NARROW, _LAST_MOVE)
                elif gained > _GOOD * promised or is_blocked or shortfall < _TOLERABLE / 4:
                    memory.move = min(memory.move * _WIDEN, self.move)
                memory.is_landing = (
                    _has_stalled(memory.costs, precision)
                    or state.iterations > _SEARCHING * self.max_iterations
                )
            program.on_iterate(point)
        return point


def _shortfall(program: Program, values: Array, expected: Array) -> float:
    """How far the drifting constraints are broken, beyond what was expected."""
    rows = slice(1, 1 + (program.drifting or 0))
    return float((expected[rows].clip(max=0) - values[rows]).max(initial=0.0))


def _is_setback(program: Program, point: Point, trial: Point, scales: Array, move: float) -> bool:
    """After a very short step, it is the drift's doing."""
    has_fallen = _shortfall(program, trial.values, point.values) > _LARGEST_FALL
    is_farther = violation(trial.values, scales) > violation(point.values, scales) + _SETBACK
    # An expected cost can leap, as a probability does.
    has_leapt = trial.values[0] - point.values[0] > move * scales[0]
    return move > _LAST_MOVE and bool(has_fallen or is_farther or has_leapt)


def _has_stalled(costs: list[float], precision: float) -> bool:
    if len(costs) < 2 * _DRIFT_WINDOW:
        return False
    fall = np.median(costs[:_DRIFT_WINDOW]) - np.median(costs[_DRIFT_WINDOW:])
    return bool(abs(fall) < _DRIFT_WINDOW * precision)


def _subproblem(
    point: Point, scales: Array, reach: Array, move: float, box: Box, guess: Array
) -> tuple[Array, Array]:
    """The step, with asymptotes at ±`reach` from the point, and the multipliers."""
    signs = np.r_[1, -np.ones(len(scales) - 1)] / scales  # the constraints as f ≤ 0
    values = point.values * signs
    slopes = point.jacobian * signs[:, None]
    convex = _CONVEXITY * np.abs(slopes) + _LEAST_CONVEXITY / len(reach)
    p = (slopes.clip(0) + convex) * reach**2
    q = ((-slopes).clip(0) + convex) * reach**2
    constant = values - ((p + q) / reach).sum(1)
    longest = np.minimum(_CLEARANCE * reach, move)
    low = np.maximum(box[0] - point.z, -longest)
    high = np.minimum(box[1] - point.z, longest)

    def dual(weights: Array) -> tuple[float, Array, Array, Array]:
        """Its value, gradient and negated Hessian, and the step behind them."""
        up, down = (np.einsum("i,ij", np.r_[1, weights], part) for part in (p, q))
        ratio = np.sqrt(down / up)
        free = reach * (ratio - 1) / (ratio + 1)
        step = np.clip(free, low, high)
        above = 1 / (reach - step)
        below = 1 / (reach + step)
        model = constant + np.einsum("ij,j", p, above) + np.einsum("ij,j", q, below)
        slope = p[1:] * above**2 - q[1:] * below**2
        curvature = 2 * up * above**2 * above + 2 * down * below**2 * below
        give = np.where(free == step, 1 / curvature, 0.0)
        return (
            model[0] - values[0] + weights @ model[1:],
            model[1:],
            np.einsum("ik,jk", slope * give, slope),
            step,
        )

    # A damped Newton method. (SciPy's would wake a pool of BLAS threads that then hinders torch's.)
    (value, gradient, hessian, step) = dual(guess)
    damping = _FIRST_DAMPING
    for _ in range(_NEWTON_STEPS):
        open_ = np.where(gradient > 0, guess < _PRICE, guess > 0)
        if np.abs(gradient[open_]).max(initial=0.0) < _DUAL_TOLERANCE or damping > _MOST_DAMPING:
            break
        trial = guess.copy()
        lift = damping * np.abs(gradient[open_]).max() * np.eye(open_.sum())
        trial[open_] += np.linalg.solve(
            hessian[open_][:, open_] + lift + 1e-14 * np.sign(lift), gradient[open_]
        )
        found = dual(trial.clip(0, _PRICE))
        if found[0] >= value - 1e-15:
            guess = trial.clip(0, _PRICE)
            (value, gradient, hessian, step) = found
            damping = damping / 4
        else:
            damping = max(8 * damping, _DAMPING_AFTER_FAILURE)
    return step, guess
