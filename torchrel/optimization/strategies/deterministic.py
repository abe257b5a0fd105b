"""The safety-factor design."""

from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor

from torchrel.analysis.first_order.surfaces import Array, Index
from torchrel.engine.instance import Instance
from torchrel.guidance import guiding
from torchrel.optimization.derivatives import by_rows, finite
from torchrel.optimization.drivers.driver import Solution
from torchrel.optimization.models.planes import knees_of, relative_margins
from torchrel.optimization.run import Run, Strategy
from torchrel.optimization.steps.descent import (
    Composite,
    CompositeDescent,
    first_curvature,
)

_FEW_MODES = 12
_TYPICAL_SCATTER = 0.15  # of ln(capacity/response), which makes a margin about a β
_SOUND_STEPS = 100
_SOUND_MOVE = 0.05  # of a variable's range, in each of them
_PRECISION = 1e-5  # of the cost


class Deterministic(Strategy):
    """Every mode holds at the mean inputs: safety factor × response ≤ knockdown × mean capacity.

    The factors are the problem's `safety_factor` and `knockdown`. It ignores the targets, which
    the check then judges.
    """

    name = "deterministic"
    needs_targets = False

    def solve(self, run: Run, z: Array) -> Array:
        if not run.study.statement.has_factors:
            run.note("The problem states no safety_factor or knockdown, so both are 1.")
        return run.accept(factored_design(run, z, recorded=True))


def factored_design(run: Run, z: Array, recorded: bool = False) -> Solution:
    return run.minimize(
        lambda instance, _: factored_margins(instance), z, recorded=recorded, nearly_linear=True
    )


def quick_factored_design(run: Run, z: Array) -> Solution:
    """The same for a start, in a tenth of the designs where the modes are many."""
    is_small = len(run.goals.modes) <= _FEW_MODES and len(z) <= _FEW_MODES
    if is_small or not run.has_default_driver:
        return factored_design(run, z)
    knees = knees_of(run.first)

    def margins(instance: Instance, modes: Index) -> Tensor:
        return relative_factored_margins(instance, knees)[modes.tolist()]

    count = len(knees)
    eye = np.eye(count)
    limits = Composite(count, margins, lambda values: (values, eye), costs_a_run_each=False)
    descent = CompositeDescent(run, limits, np.zeros(len(z)), _PRECISION)
    reached = descent.from_(z, (run.space.low, run.space.high), first_curvature(len(z)))
    if reached is None or not reached.is_feasible:
        return factored_design(run, z if reached is None else reached.z)
    return Solution(reached.z, reached.cost, abs(reached.cost), _PRECISION * abs(reached.cost))


def relative_factored_margins(instance: Instance, knees: Array) -> Tensor:
    """On about the scale of β."""
    margins = relative_margins(*_factored_sides(instance), instance.study.tensor(knees))
    return margins / _TYPICAL_SCATTER


def holds_at_means(run: Run, z: Array) -> bool:
    with torch.no_grad():
        nominal = factored_margins(run.instance(z))
    gates = [run.goals.gate(goal) for goal in run.goals.of_interest]
    return not any(gate.margin(nominal) < 0 and not gate.negated for gate in gates)


def sound_layout(run: Run, z: Array) -> Array:
    """One near z that holds at the mean inputs, with as much material as that takes.

    Saving material on the way could leave none, as where a mechanism first moves the wrong way.
    """
    if holds_at_means(run, z):
        return z
    with torch.no_grad():
        sizes = factored_margins(run.instance(z)).abs()
    sizes = torch.where(sizes > 0, sizes, 1.0)
    for _ in range(_SOUND_STEPS):
        leaf = run.space.tensor(z).requires_grad_()
        shortfall = (factored_margins(run.instance(guiding(leaf))) / sizes).clamp(max=0).sum()
        slope = finite(by_rows(shortfall[None], leaf)[0])
        is_free = np.where(slope > 0, z < run.space.high, z > run.space.low) & (slope != 0)
        if not is_free.any():
            break
        typical = np.abs(slope[is_free]).mean()
        z = (z + _SOUND_MOVE * np.tanh(slope / typical)).clip(run.space.low, run.space.high)
        if holds_at_means(run, z):
            break
    return z


def factored_margins(instance: Instance) -> Tensor:
    capacity, demand = _factored_sides(instance)
    return capacity - demand


def _factored_sides(instance: Instance) -> tuple[Tensor, Tensor]:
    """The factors act on magnitudes, so they err on the safe side of negative values too."""
    problem = instance.study.problem
    response = instance.nominal_response()
    capacity = instance.nominal_capacity()
    demand = response + (_by_mode(instance, problem.safety_factor) - 1) * response.abs()
    return capacity - (1 - _by_mode(instance, problem.knockdown)) * capacity.abs(), demand


def _by_mode(instance: Instance, factor: float | Mapping[str, float] | None) -> Tensor:
    factors = torch.ones(len(instance.modes), dtype=torch.float64, device=instance.device)
    if not isinstance(factor, Mapping):
        return factors * (factor or 1.0)
    for name, value in factor.items():
        factors[instance.modes.numbers(name)] = value
    return factors
