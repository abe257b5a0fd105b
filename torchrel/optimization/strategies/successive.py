"""Assess a design, optimize a local model of its reliability, and repeat."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchrel.analysis.first_order.surfaces import Array, array
from torchrel.engine.effort import Effort
from torchrel.optimization.assessor import IterativeStrategy
from torchrel.optimization.derivatives import by_rows
from torchrel.optimization.run import Constraints, Run

_COARSEST = 0.04  # the first assessment's error; later ones are as fine as the steps are small
_SETBACK = 1.0  # in β: a design that is this much worse than the last is drawn halfway back
_AT_LIMIT = 0.95  # of a move limit
_PRECISION = 4000  # a local model is solved this many times finer than its samples' error
_NO_STEP = 1e-3
_FAR_OUTSIDE = 0.1  # in β: a search that ends there is stuck, and not merely unsettled


@dataclass(frozen=True)
class Local:
    """A model of the targets' slacks near a design, and their assessed values there."""

    slacks: Tensor
    constraints: Constraints
    reach: float = 1.0
    """How far from the design it can be trusted at all."""


ModelAt = Callable[[Array, float, float], Local]
"""From a design, its distance from the last one, and a relative error that is good enough."""


@dataclass
class _Iterates:
    z: Array
    limits: Array
    """The most that each variable may move."""
    step: Array
    last: Array | None = None
    worst: float = np.inf
    """The largest shortfall in β at the last design."""
    coarse: float = _COARSEST
    iteration: int = 0
    done: bool = False


def successive(
    run: Run,
    method: IterativeStrategy,
    z: Array,
    model_at: ModelAt,
    reach: float,
    patience: int = 0,
) -> Array:
    """Move limits start at `reach`. After `patience` steps, they close in on oscillations."""
    iterates = run.remembered("successive", _Iterates(z, np.full(len(z), reach), np.zeros(len(z))))
    tolerance = method.tolerance or run.effort.cost_tolerance
    while iterates.iteration < method.max_iterations and not iterates.done:
        z = iterates.z
        moved = np.inf if iterates.last is None else np.abs(z - iterates.last).max()
        local = model_at(z, moved, iterates.coarse)
        worst = float(np.max(-array(local.slacks), initial=0.0))
        with torch.no_grad():
            cost = run.instance(z).cost().item()
        iterates.iteration += 1
        if iterates.last is not None and worst > iterates.worst + _SETBACK:
            iterates.z = (z + iterates.last) / 2
            iterates.limits = np.minimum(iterates.limits, moved / 2)
            run.record(z, cost)
            continue
        if worst == np.inf:
            raise run.stuck()

        limits = np.minimum(iterates.limits, local.reach)
        box = np.maximum(run.space.low, z - limits), np.minimum(run.space.high, z + limits)
        precision = min(iterates.coarse / _PRECISION, tolerance / 10)
        assessed = run.believed
        solution = run.minimize(local.constraints, z, bounds=box, precision=precision)
        run.believed = assessed

        step = solution.z - z
        change = abs(solution.cost - cost) / solution.scale
        at_limit = np.abs(step) > _AT_LIMIT * limits
        held_back = at_limit & (step * iterates.step >= 0) & (limits < reach)
        is_done = (
            not solution.failure
            and change < max(tolerance, 2 * solution.resolution / solution.scale)
            and worst < run.effort.beta_tolerance
            and not (held_back.any() and change > tolerance / 10)
            and _is_fine_enough(iterates.coarse, run.effort)
        )
        if iterates.iteration > patience:
            iterates.limits = _next_limits(limits, reach, step, iterates.step, at_limit)
        if solution.infeasible and not at_limit.any() and np.abs(step).max() < _NO_STEP:
            run.record(z, cost)
            raise run.stuck()
        iterates.z = solution.z
        iterates.last = z
        iterates.step = step
        iterates.worst = worst
        iterates.coarse = min(change, _COARSEST)
        iterates.done = bool(is_done)
        run.record(z, cost)
    run.forget("successive")
    if not iterates.done and run.final:
        raise run.stuck() if iterates.worst > _FAR_OUTSIDE else method.unsettled()
    return iterates.z


def _is_fine_enough(rel_error: float, effort: Effort) -> bool:
    """An expensive model is not assessed once more for accuracy alone."""
    return rel_error <= effort.assessment_error or not effort.explores


def _next_limits(
    limits: Array, reach: float, step: Array, last_step: Array, at_limit: np.ndarray
) -> Array:
    """Narrower for a variable that has turned back, and wider for one that its limit holds."""
    turn = step * last_step
    swing = np.maximum(np.abs(step), np.abs(last_step)).clip(limits / 4, limits)
    narrowed = np.where(turn < 0, swing / 2, limits)
    return np.where(at_limit & (turn > 0), np.minimum(2 * limits, reach), narrowed)


def matched(model: Constraints, run: Run, z: Array, slacks: Tensor, slopes: Tensor) -> Constraints:
    """`model` plus the linear term that gives it these `slacks` and `slopes` at z."""
    leaf = run.space.tensor(z).requires_grad_()
    modelled = model(run.instance(leaf), leaf)
    offset = (slacks - modelled).detach().nan_to_num(0.0, 0.0, 0.0)
    tilt = slopes - by_rows(modelled, leaf)
    centre = leaf.detach()
    return lambda instance, at: model(instance, at) + offset + tilt @ (at - centre)
