"""Each mode's sampled β, with its sampled slope. It is the one model that is right at a jump."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchrel.analysis.goals import Goals
from torchrel.analysis.sampling.simulation import Simulation
from torchrel.engine.instance import Instance
from torchrel.optimization.derivatives import by_rows
from torchrel.optimization.models.model import QuickModel
from torchrel.optimization.run import Run
from torchrel.optimization.slacks import index, indices
from torchrel.probability.special import TINY, normal_cdf

TANGENT_REACH = 0.2
"""In the design's coordinates, over which β is about linear."""

_FEWEST = 3  # effective failures, for a mode's gradient to be worth following
_MOST_FOLLOWED = 48  # modes, each of which takes a backward pass
_SLOPE_VALUES = 2**21  # in the samples that give the slopes, over all those passes
_FEWEST_SAMPLES = 2**13
_LEAST_BETA = -6  # of a mode that all but surely fails
_POWERS = (4, 6, 10, 15, 25, 50, 100)  # from which two modes share 80% of their failures, to 99%
_CLEARLY = 1.001  # above the union, which one mode alone equals to rounding


class Tangents(QuickModel):
    name = "tangents"
    needs_samples = True
    reach = TANGENT_REACH

    def learn(self, instance: Instance, simulation: Simulation, phase: str, error: float) -> bool:
        self._at = tangents(self.run, self.goals, instance, simulation)
        return True

    def indices(self, instance: Instance) -> Tensor:
        return self._at(self.run.space.coordinates_of(instance.design))


@torch.enable_grad()
def tangents(
    run: Run, goals: Goals, instance: Instance, simulation: Simulation
) -> Callable[[Tensor], Tensor]:
    """From the coordinates to each limit's β, with the simulation's values and slopes there.

    The modes are combined as if they were independent. That is put right by a linear term, but for
    a union of modes that tie: its own slope is that of whichever mode is ahead.
    """
    centre = run.space.coordinates_of(instance.design).detach()
    leaf = centre.clone().requires_grad_()
    followed = _followed(goals, simulation)
    pf = _with_slopes(run.instance(leaf), simulation, followed)
    beta = index(pf[: goals.sum]).clamp(min=_LEAST_BETA)
    slopes = leaf.new_zeros(goals.sum, len(leaf))
    slopes[followed] = by_rows(beta[followed], leaf)
    powers = _powers_of_ties(goals, pf.detach())

    def combined(z: Tensor) -> Tensor:
        moved = beta.detach() + slopes @ (z - centre)
        p, q = normal_cdf(torch.stack([-moved, moved]))[..., None]
        every = list(goals.from_probabilities(p, q, drawn=True)[:, 0])
        for goal, power in powers.items():
            every[goal] = _norm(p[list(goals.gate(goal).modes()), 0], power)
        return indices(goals, torch.stack(every))

    true = indices(goals, pf)
    modelled = combined(leaf)
    offset = (true - modelled).detach().nan_to_num(0.0, 0.0, 0.0)
    tilt = leaf.new_zeros(len(true), len(leaf))
    for row, limit in enumerate(goals.limits):
        if goals.is_event(limit.goal) and limit.goal not in powers and true[row].isfinite():
            tilt[row] = by_rows((true - modelled)[row, None], leaf)[0]
    return lambda z: combined(z) + offset + tilt @ (z - centre)


def _followed(goals: Goals, simulation: Simulation) -> list[int]:
    """The modes whose gradients are worth a backward pass: the likeliest of those that fail."""
    tally = simulation.tally
    pf = tally.pf.detach()[: goals.sum] * (tally.effective[: goals.sum] >= _FEWEST)
    likeliest = pf.argsort(descending=True)[:_MOST_FOLLOWED]
    return sorted(likeliest[pf[likeliest] > 0].tolist())


def _with_slopes(instance: Instance, found: Simulation, followed: list[int]) -> Tensor:
    """The probabilities that were `found`, with gradients from the first of their samples."""
    goals = found.goals
    numbers = [*followed, *filter(goals.is_event, goals.of_interest)]
    count = max(_SLOPE_VALUES // (instance.width * max(len(numbers), 1)), _FEWEST_SAMPLES)
    plan = found.plan.replace(rounds=(min(found.count, 1 << count.bit_length() - 1),))
    repeated = Simulation.repeat(instance, goals.changed(with_gradient=numbers), plan)
    first = repeated.final_tally().pf[numbers]
    relative = first / first.detach().clamp(min=TINY)
    pf = found.tally.pf.detach().clone()
    pf[numbers] = pf[numbers] * (1 + relative - relative.detach())
    return goals.joined(pf[: goals.sum], pf[goals.system :])


def _norm(p: Tensor, power: float) -> Tensor:
    """(Σ pᵏ)^(1/k): the union of rare modes if they are independent at k = 1, and nested at ∞."""
    return torch.exp((power * p.clamp(min=TINY).log()).logsumexp(0) / power)


def _powers_of_ties(goals: Goals, pf: Tensor) -> dict[int, float]:
    """For each union whose modes mostly fail together, the power at which their norm is its pf."""
    powers: dict[int, float] = {}
    for goal in filter(goals.is_event, goals.of_interest):
        p = pf[list(goals.gate(goal).modes())]
        if goals.gate(goal).is_union and _norm(p, _POWERS[0]) > _CLEARLY * pf[goal]:
            powers[goal] = next((k for k in _POWERS if _norm(p, k) <= pf[goal]), _POWERS[-1])
    return powers
