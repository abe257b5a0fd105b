"""The method of moving asymptotes as a driver, written from Svanberg (1987, 2002)."""

import math

import numpy as np

from torchrel.analysis.surfaces import Array
from torchrel.checks import between, whole_number
from torchrel.optimization.program import Driver, Point, Program, State, violation

_PRICE = 1000.0  # of violating a scaled constraint; it bounds the multipliers
_WINDOW = 5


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

    _logarithmic = False
    _radius = math.inf
    _finest = 1e-5

    def __post_init__(self) -> None:
        super().__post_init__()
        between(self.move, "move", 0, 1.000001)
        whole_number(self.stage_iterations, "stage_iterations")

    def _precision(self, program: Program) -> float:
        return self.tolerance or (1e-4 if len(program.low) > 300 else 1e-6)

    def _improve(
        self, program: Program, start: Point, scales: Array, box: tuple[Array, Array], state: State
    ) -> tuple[Point, bool]:
        fresh = {
            "reach": np.full(len(start.z), 0.5),
            "step": 0 * start.z,
            "weights": np.ones(len(scales) - 1),
            "costs": [],
            "scales": scales,
        }
        own, point, precision = state.setdefault("mma", fresh), start, self._precision(program)
        scales, settled = own["scales"], False
        most = self.max_iterations if program.final else self.stage_iterations
        while state["iterations"] < most and not settled:
            step, own["weights"] = _subproblem(
                point, scales, own["reach"], self.move, box, own["weights"]
            )
            for _ in range(30):
                trial = program(point.z + step)
                if trial.defined:
                    break
                step = step / 2
            else:
                break
            turn = step * own["step"]
            reach = own["reach"] * np.where(turn > 0, 1.2, np.where(turn < 0, 0.7, 1.0))
            costs = [*own["costs"][-_WINDOW:], float(trial.values[0])]
            own.update(reach=reach.clip(1e-4, 10), step=step, costs=costs)
            point, state["z"] = trial, trial.z
            state["iterations"] += 1
            steady = len(costs) > _WINDOW and np.ptp(costs) < _WINDOW * precision * scales[0]
            stuck = (own["weights"] >= _PRICE).any() and np.abs(step).max() < 1e-4
            settled = steady and (violation(point.values, scales) < precision or stuck)
            program.on_iterate(point)
        del state["mma"]
        return point, settled


def _subproblem(
    point: Point, scales: Array, reach: Array, move: float, box: tuple[Array, Array], guess: Array
) -> tuple[Array, Array]:
    """The step, with asymptotes at ±`reach` from the point, and the multipliers."""
    from scipy.optimize import minimize

    signs = np.r_[1, -np.ones(len(scales) - 1)] / scales  # the constraints as f ≤ 0
    values, slopes = point.values * signs, point.jacobian * signs[:, None]
    convex = 1e-3 * np.abs(slopes) + 1e-6 / len(reach)
    p, q = (slopes.clip(0) + convex) * reach**2, ((-slopes).clip(0) + convex) * reach**2
    constant = values - (p + q) @ (1 / reach)
    longest = np.minimum(0.9 * reach, move)
    low, high = np.maximum(box[0] - point.z, -longest), np.minimum(box[1] - point.z, longest)

    def step_for(weights: Array) -> Array:
        ratio = np.sqrt(
            np.einsum("i,ij", np.r_[1, weights], q) / np.einsum("i,ij", np.r_[1, weights], p)
        )
        step: Array = np.clip(reach * (ratio - 1) / (ratio + 1), low, high)
        return step

    def negated_dual(weights: Array) -> tuple[float, Array]:
        step = step_for(weights)
        approximate = (
            constant
            + np.einsum("ij,j", p, 1 / (reach - step))
            + np.einsum("ij,j", q, 1 / (reach + step))
        )
        return -float(approximate[0] - values[0] + weights @ approximate[1:]), -approximate[1:]

    if len(guess):
        bounds, options = (
            [(0, _PRICE)] * len(guess),
            {"ftol": 1e-15, "gtol": 1e-8, "maxfun": 60 + 20 * len(guess)},
        )
        guess = minimize(
            negated_dual, guess, jac=True, method="L-BFGS-B", bounds=bounds, options=options
        ).x
    return step_for(guess), guess
