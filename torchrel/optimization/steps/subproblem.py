"""The subproblem of one step: explicit, so that its many iterations never call the model."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from torchrel.analysis.first_order.surfaces import Array
from torchrel.optimization.drivers.slsqp import PENALTY, elastic_slsqp

_ACTIVE = 1e-5

Limits = Callable[[Array], tuple[Array, Array]]
"""From a step, the values to keep at least 0, and their Jacobian."""


@dataclass(frozen=True)
class Proposal:
    step: Array
    cost: float
    """The change in the model of the cost."""
    violation: float
    multipliers: Array


def best_step(
    gradient: Array, hessian: Array, limits: Limits, low: Array, high: Array, precision: float
) -> Proposal:
    """min gᵀs + ½ sᵀHs, with the limits at least 0 as far as that is possible within the box."""
    unit = 1 / np.sqrt(np.diag(hessian))  # SLSQP takes the curvature to be 1 at first
    values, slopes = limits(np.zeros_like(gradient))
    within_reach = values < 2 * np.abs(slopes) @ np.maximum(-low, high) + _ACTIVE
    rows = np.flatnonzero(within_reach | (len(values) <= len(gradient)))
    last: dict[bytes, tuple[Array, Array]] = {}

    def at(x: Array) -> tuple[Array, Array]:
        if x.tobytes() not in last:
            last.clear()
            step = x * unit
            pulled = hessian @ step
            values, slopes = limits(step)
            values = np.r_[step @ (gradient + pulled / 2), values[rows]]
            last[x.tobytes()] = values, np.r_[[gradient + pulled], slopes[rows]] * unit
        return last[x.tobytes()]

    start = np.zeros_like(gradient)
    box = (low / unit, high / unit)
    x, _ = elastic_slsqp(lambda x: at(x)[0], lambda x: at(x)[1], start, box, precision)
    step = np.clip(np.nan_to_num(x) * unit, low, high)
    values, slopes = limits(step)
    violation = _violation(values)
    multipliers = _multipliers(
        gradient + hessian @ step,
        slopes,
        values + violation < _ACTIVE,
        (step > low + 1e-9) & (step < high - 1e-9),
    )
    return Proposal(step, float(step @ (gradient + hessian @ step / 2)), violation, multipliers)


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
