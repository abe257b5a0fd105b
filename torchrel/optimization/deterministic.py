"""The safety-factor design."""

from collections.abc import Mapping

import torch
from torch import Tensor

from torchrel.analysis.surfaces import Array
from torchrel.engine.study import Instance
from torchrel.optimization.program import Solution
from torchrel.optimization.run import Run, Strategy


class Deterministic(Strategy):
    """Every mode holds at the mean inputs: safety factor × response ≤ knockdown × mean capacity.

    The factors are the problem's `safety_factor` and `knockdown`. It ignores the targets, which
    the check then judges.
    """

    name = "deterministic"
    _needs_targets = False

    def _solve(self, run: Run, z: Array) -> Array:
        if not run.study.statement.has_factors:
            run.note("The problem states no safety_factor or knockdown, so both are 1.")
        return run.accept(factored_design(run, z, recorded=True))


def factored_design(run: Run, z: Array, recorded: bool = False) -> Solution:
    return run.minimize(
        lambda instance, _: factored_margins(instance), z, recorded=recorded, nearly_linear=True
    )


def factored_margins(instance: Instance) -> Tensor:
    """The factors act on magnitudes, so they err on the safe side of negative values too."""
    problem = instance.study.problem
    response, capacity = instance.nominal_response(), instance.capacities.nominal()
    demand = response + (_by_mode(instance, problem.safety_factor) - 1) * response.abs()
    return capacity - (1 - _by_mode(instance, problem.knockdown)) * capacity.abs() - demand


def _by_mode(instance: Instance, factor: float | Mapping[str, float] | None) -> Tensor:
    factors = torch.ones(len(instance.modes), dtype=torch.float64, device=instance.device)
    if not isinstance(factor, Mapping):
        return factors * (factor or 1.0)
    for name, value in factor.items():
        factors[instance.modes.numbers(name)] = value
    return factors
