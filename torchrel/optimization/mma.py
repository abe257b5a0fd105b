"""The method of moving asymptotes as a driver, written from Svanberg (1987, 2002)."""

import math

import numpy as np

from torchrel.analysis.surfaces import Array
from torchrel.checks import between, whole_number
from torchrel.optimization.program import Driver, Point, Program, State, violation

_PRICE = 1000.0  # of violating a scaled constraint; it bounds the multipliers
_WINDOW = 5
_SETBACK = 0.03  # a step that leaves a constraint this much farther away is halved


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
        scales = own["scales"]
        most = self.max_iterations if program.final else self.stage_iterations
        while state["iterations"] < most and not own.get("settled"):
            step, own["weights"] = _subproblem(
                point, scales, own["reach"], self.move, box, own["weights"]
            )
            allowed = violation(point.values, scales) + _SETBACK
            for _ in range(30):
                trial = program(point.z + step)
                if trial.defined and violation(trial.values, scales) < allowed:
                    break
                step, own["reach"] = step / 2, own["reach"] * 0.7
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
            own["settled"] = steady and (violation(point.values, scales) < precision or stuck)
            program.on_iterate(point)
        del state["mma"]
        return point, own.get("settled", False)


def _subproblem(
    point: Point, scales: Array, reach: Array, move: float, box: tuple[Array, Array], guess: Array
) -> tuple[Array, Array]:
    """The step, with asymptotes at ±`reach` from the point, and the multipliers."""
    signs = np.r_[1, -np.ones(len(scales) - 1)] / scales  # the constraints as f ≤ 0
    values, slopes = point.values * signs, point.jacobian * signs[:, None]
    convex = 1e-3 * np.abs(slopes) + 1e-6 / len(reach)
    p, q = (slopes.clip(0) + convex) * reach**2, ((-slopes).clip(0) + convex) * reach**2
    constant = values - ((p + q) / reach).sum(1)
    longest = np.minimum(0.9 * reach, move)
    low, high = np.maximum(box[0] - point.z, -longest), np.minimum(box[1] - point.z, longest)

    def dual(weights: Array) -> tuple[float, Array, Array, Array]:
        """Its value, gradient and negated Hessian, and the step behind them."""
        up, down = (np.einsum("i,ij", np.r_[1, weights], part) for part in (p, q))
        ratio = np.sqrt(down / up)
        free = reach * (ratio - 1) / (ratio + 1)
        step = np.clip(free, low, high)
        above, below = 1 / (reach - step), 1 / (reach + step)
        model = constant + np.einsum("ij,j", p, above) + np.einsum("ij,j", q, below)
        slope = p[1:] * above**2 - q[1:] * below**2
        give = (free == step) / (2 * up * above**2 * above + 2 * down * below**2 * below)
        return (
            model[0] - values[0] + weights @ model[1:],
            model[1:],
            np.einsum("ik,jk", slope * give, slope),
            step,
        )

    # A damped Newton method. (SciPy's would wake a pool of BLAS threads that then hinders torch's.)
    (value, gradient, hessian, step), damping = dual(guess), 1e-3
    for _ in range(200):
        open_ = np.where(gradient > 0, guess < _PRICE, guess > 0)
        if np.abs(gradient[open_]).max(initial=0.0) < 1e-8 or damping > 1e9:
            break
        trial, lift = guess.copy(), damping * np.abs(gradient[open_]).max() * np.eye(open_.sum())
        trial[open_] += np.linalg.solve(
            hessian[open_][:, open_] + lift + 1e-14 * np.sign(lift), gradient[open_]
        )
        found = dual(trial.clip(0, _PRICE))
        if found[0] >= value - 1e-15:
            guess, (value, gradient, hessian, step), damping = (
                trial.clip(0, _PRICE),
                found,
                damping / 4,
            )
        else:
            damping = max(8 * damping, 0.01)
    return step, guess
