"""The subproblem of one step: explicit, so that its many iterations never call the model."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from torchrel.analysis.first_order.surfaces import Array

PENALTY = 100.0
"""Of a constraint's violation, where the cost and the constraints all have slopes of about 1."""

_ACTIVE = 1e-5
_MOST_ITERATIONS = 300

Limits = Callable[[Array], tuple[Array, Array]]
"""From a step, the values to keep at least 0, and their Jacobian."""


@dataclass(frozen=True)
class Step:
    step: Array
    cost: float
    """The change in the model of the cost."""
    violation: float
    multipliers: Array


def best_step(
    gradient: Array, hessian: Array, limits: Limits, low: Array, high: Array, precision: float
) -> Step:
    """min gᵀs + ½ sᵀHs, with the limits at least 0 as far as that is possible within the box."""
    from scipy.optimize import minimize

    unit = 1 / np.sqrt(np.diag(hessian))  # SLSQP takes the curvature to be 1 at first
    values, slopes = limits(np.zeros_like(gradient))
    within_reach = values < 2 * np.abs(slopes) @ np.maximum(-low, high) + _ACTIVE
    rows = np.flatnonzero(within_reach | (len(values) <= len(gradient)))
    slack = _violation(values)
    last: dict[bytes, tuple[Array, Array]] = {}

    def at(x: Array) -> tuple[Array, Array]:
        if x.tobytes() not in last:
            last.clear()
            last[x.tobytes()] = limits(x[:-1] * unit)
        return last[x.tobytes()]

    def cost(x: Array) -> tuple[float, Array]:
        step = x[:-1] * unit
        pulled = hessian @ step
        value = step @ (gradient + pulled / 2) + PENALTY * x[-1]
        return float(value), np.r_[(gradient + pulled) * unit, PENALTY]

    relaxed = {
        "type": "ineq",
        "fun": lambda x: at(x)[0][rows] + x[-1],
        "jac": lambda x: np.column_stack([at(x)[1][rows] * unit, np.ones(len(rows))]),
    }
    result = minimize(
        cost,
        np.r_[np.zeros_like(gradient), slack],
        jac=True,
        method="SLSQP",
        bounds=[*zip(low / unit, high / unit, strict=True), (0, slack + 1)],
        constraints=[relaxed] if len(rows) else [],
        options={"maxiter": _MOST_ITERATIONS, "ftol": precision},
    )
    step = np.clip(np.nan_to_num(result.x[:-1]) * unit, low, high)
    values, slopes = limits(step)
    violation = _violation(values)
    multipliers = _multipliers(
        gradient + hessian @ step,
        slopes,
        values + violation < _ACTIVE,
        (step > low + 1e-9) & (step < high - 1e-9),
    )
    return Step(step, float(step @ (gradient + hessian @ step / 2)), violation, multipliers)


def _violation(values: Array) -> float:
    return float(np.max(-values, initial=0.0))


def _multipliers(gradient: Array, slopes: Array, active: np.ndarray, free: np.ndarray) -> Array:
    """By least squares on the free variables; with none free, on all."""
    from scipy.optimize import lsq_linear

    multipliers = np.zeros(len(slopes))
    columns = free if slopes[active][:, free].any() else np.ones_like(free)
    if active.any():
        matrix = slopes[active][:, columns].T
        # A small ridge shares the load evenly among limits that repeat each other.
        ridge = 1e-4 * np.eye(matrix.shape[1])
        wanted = np.r_[gradient[columns], np.zeros(len(ridge))]
        multipliers[active] = lsq_linear(np.r_[matrix, ridge], wanted, (0, PENALTY), "bvls").x
    return multipliers
