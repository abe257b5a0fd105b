"""Assess a design, optimize a local model of its reliability, and repeat."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchrel.analysis.surfaces import Array, array
from torchrel.optimization.assessor import FINE, Iterated
from torchrel.optimization.derivatives import by_rows
from torchrel.optimization.run import Constraints, Run

_MET = 0.004  # in β: about 1% in Pf
_COARSEST = 0.04


@dataclass(frozen=True)
class Local:
    """A model of the targets' margins near a design, and their assessed values there."""

    margins: Tensor
    constraints: Constraints
    reach: float = 1.0
    """How far from the design it can be trusted at all."""


ModelAt = Callable[[Array, float, float], Local]
"""From a design, its distance from the last one, and a relative error that is good enough."""


def successive(
    run: Run, method: Iterated, z: Array, model_at: ModelAt, reach: float, patience: int = 0
) -> Array:
    """Move limits start at `reach`. After `patience` steps, they close in on oscillations."""
    fresh = {
        "z": z,
        "last": None,
        "limits": np.full(len(z), reach),
        "step": 0 * z,
        "worst": np.inf,
        "coarse": _COARSEST,
        "iteration": 0,
    }
    own, dear = run.state.setdefault("successive", fresh), run.study.statement.is_dear
    tolerance = method.tolerance or (5e-4 if dear else 1e-4)
    while own["iteration"] < method.max_iterations:
        z, coarse = own["z"], own["coarse"]
        local = model_at(
            z, np.inf if own["last"] is None else np.abs(z - own["last"]).max(), coarse
        )
        worst, believed = float(np.max(-array(local.margins), initial=0.0)), run.believed
        with torch.no_grad():
            cost = run.instance(z).cost().item()
        own["iteration"] += 1
        if (
            worst > own["worst"] + 1 and own["last"] is not None
        ):  # far worse than the model promised
            own.update(
                z=(z + own["last"]) / 2,
                limits=np.minimum(own["limits"], np.abs(z - own["last"]).max() / 2),
            )
            run.record(z, cost)
            continue
        if worst == np.inf:
            raise run.stuck()
        limits = np.minimum(own["limits"], local.reach)
        box = np.maximum(run.space.low, z - limits), np.minimum(run.space.high, z + limits)
        solution = run.minimize(
            local.constraints, z, box, precision=min(coarse / 4000, tolerance / 10)
        )
        run.believed, step = believed, solution.z - z
        change = abs(solution.cost - cost) / solution.scale
        at_limit, turn = np.abs(step) > 0.95 * limits, step * own["step"]
        pressing = (at_limit & (turn >= 0) & (limits < reach)).any() and change > tolerance / 10
        done = (
            not solution.failure
            and change < max(tolerance, 2 * solution.resolution / solution.scale)
            and worst < _MET * (5 if dear else 1)
            and not pressing
            and coarse <= (1 if dear else FINE)
        )
        if own["iteration"] > patience:
            shrunk = np.where(
                turn < 0,
                np.maximum(np.abs(step), np.abs(own["step"])).clip(limits / 4, limits) / 2,
                limits,
            )
            own["limits"] = np.where(at_limit & (turn > 0), np.minimum(2 * limits, reach), shrunk)
        if solution.infeasible and not at_limit.any() and np.abs(step).max() < 1e-3:
            run.record(z, cost)
            raise run.stuck()
        own.update(z=solution.z, last=z, step=step, worst=worst, coarse=min(change, _COARSEST))
        if done:
            own["iteration"], own["done"] = method.max_iterations, True
        run.record(z, cost)
    del run.state["successive"]
    if "done" not in own and run.final:
        if own["worst"] > 0.1:
            raise run.stuck()
        raise method._unsettled()
    final: Array = own["z"]
    return final


def matched(model: Constraints, run: Run, z: Array, margins: Tensor, slopes: Tensor) -> Constraints:
    """`model` plus the linear term that gives it these `margins` and `slopes` at z."""
    leaf = run.space.tensor(z).requires_grad_()
    own = model(run.instance(leaf), leaf)
    offset = (margins - own).detach().nan_to_num(0.0, 0.0, 0.0)
    tilt, centre = slopes - by_rows(own, leaf), leaf.detach()
    return lambda instance, at: model(instance, at) + offset + tilt @ (at - centre)
