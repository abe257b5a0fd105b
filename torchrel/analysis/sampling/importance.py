"""Importance sampling."""

import contextlib
import math

import torch
from torch import Tensor

from torchrel.analysis.goals import Goals
from torchrel.analysis.sampling.conditional import can_condition
from torchrel.analysis.sampling.crude import DATA_NOTE
from torchrel.analysis.sampling.exploring.mixture_fit import (
    MANY,
    at_centres,
    cross_entropy_step,
    defended,
)
from torchrel.analysis.sampling.exploring.regions import UNLIMITED, Regions, find_regions
from torchrel.analysis.sampling.integrand import REMOTE, Integrand, Plan
from torchrel.analysis.sampling.sampler import CountedSampler, Request
from torchrel.analysis.sampling.simulation import Simulation
from torchrel.checks import whole_number
from torchrel.engine.instance import Instance
from torchrel.model.counts import AllowanceSpentError
from torchrel.probability.mixture import Mixture
from torchrel.probability.special import TINY
from torchrel.probability.streams import Part

_EXPLORING = 24_000  # the least budget that leaves room for exploring, and then for sampling
_FINDING = 0.5  # the share of a budget that finding the regions may take
_FITTING = 0.7  # and with the fitting of the mixture
_PREPARING = 7 / 8  # where those shares fail, the most that may go before any sample is drawn
_SMALLEST_ROUND = 128
_ADAPTATIONS = 6
_MANY_INPUTS = 30  # from which a round of cross-entropy takes twice the samples
_TOO_MANY_INPUTS = 500  # for a round to tell anything about each of many components
_MOST_VALUES = 2**23  # in the points of a round, which are held together
_LEAST_WIDE = 1.2  # the deviation of the mixture's wide sphere
_MINOR_EFFORT = 0.1  # for all the modes that have no target, so that theirs are useful too
_EFFICIENT = 0.05  # the effective share of the samples, at which a mixture is good enough
_PASSABLE = 0.02  # and that from which it is, unless a step has gained this factor:
_GAIN = 1.2


class Importance(CountedSampler):
    """Pf = (1/N) Σ h(uᵢ) φ(uᵢ)/q(uᵢ), with uᵢ from a mixture q over the regions of failure.

    The mixture starts on every design point and is adapted by cross-entropy. Where the problem
    separates, only the inputs are sampled and h uses the capacity's exact distribution. A part of
    q is the original density, which bounds every weight.

    Attributes:
        samples: a fixed number for the final estimate. Finding q takes further evaluations.
        explore: whether to look for regions that the first design points miss, at some 10,000
            evaluations. By default it is done unless the model is a `BlackBox`.
        adaptations: rounds of cross-entropy; by default as many as help, when exploring.
    """

    name = "importance"
    explore: bool | None = None
    adaptations: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.adaptations is not None:
            self._set(adaptations=whole_number(self.adaptations, "adaptations", 0))

    def simulate(self, instance: Instance, goals: Goals, request: Request) -> Simulation:
        simulation, most = self.prepare(instance, goals, request)
        first = max(_SMALLEST_ROUND, instance.evaluator.effort.first_round // 4)
        simulation.refine(request.rel_error, most, first)
        return simulation

    def prepare(self, instance: Instance, goals: Goals, request: Request) -> tuple[Simulation, int]:
        """The simulation with no sample drawn yet, and how many the budget leaves for it."""
        counts = instance.study.counts
        before = counts.evaluations
        conditional = can_condition(instance, request.partly)
        plan = Plan(conditional=conditional, points=self.points, key=request.key)
        dims = instance.inputs.dims if conditional else instance.dims
        if not dims:
            return self._simulation(instance, goals, plan, request), request.budget
        budget = UNLIMITED if request.rel_error is None else request.budget
        is_affordable = instance.evaluator.effort.explores
        explore = self.explore
        if explore is None:
            explore = is_affordable and budget >= _EXPLORING

        with counts.within(_PREPARING * counts.left):
            regions = find_regions(instance, goals, request.key, explore, _FINDING * budget)
            centres, shares = regions.centres()
            if len(centres) and regions.has_failure:
                allowance = _FITTING * budget - (counts.evaluations - before)
                mixture = at_centres(centres, shares, dims)
                plan = self._adapted(instance, goals, plan, mixture, explore, allowance)
            plan = plan.replace(remote=_remote_goals(regions, goals))
            simulation = self._simulation(instance, goals, plan, request)
            if plan.proposal is not None:
                is_excused = self.explore is False or not is_affordable
                simulation.is_unchecked = not is_excused
                with contextlib.suppress(AllowanceSpentError):
                    simulation.audit_with(regions.descents)
                    simulation.is_unchecked = not (regions.is_audited or is_excused)

        simulation.diagnostics = {
            "conditional": conditional,
            "design_points": len(regions.points),
            "regions": len(centres),
            "explored": explore,
        }
        simulation.is_remote = regions.is_audited and regions.rough.get(goals.system) == 0
        if plan.proposal is None and regions.was_cut_short:
            simulation.notes.append(
                "The budget is too small to search for the regions of failure, so the sampling is "
                "plain."
            )
        elif plan.proposal is None:
            simulation.notes.append("No region of failure was found, so the sampling is plain.")
        elif not explore:
            simulation.is_unexplored = True
            simulation.notes.append(
                "Failure was looked for near each mode's first design point only."
            )
        spent = 0 if request.rel_error is None else counts.evaluations - before
        return simulation, request.budget - spent

    def _simulation(
        self, instance: Instance, goals: Goals, plan: Plan, request: Request
    ) -> Simulation:
        plan = plan.replace(compile=request.compile)
        simulation = Simulation(Integrand(instance, goals, plan), self.name)
        if instance.capacities.has_samples:
            simulation.notes.append(DATA_NOTE)
        return simulation

    def _adapted(
        self,
        instance: Instance,
        goals: Goals,
        plan: Plan,
        mixture: Mixture,
        explore: bool,
        allowance: float,
    ) -> Plan:
        """The plan with the mixture as its proposal, after rounds of cross-entropy."""
        dims = mixture.means.shape[1]
        mean_square = float(mixture.shares @ (mixture.means**2).sum(1)) / dims
        wide = max(_LEAST_WIDE, math.sqrt(0.5 + mean_square))
        count = instance.evaluator.effort.first_round * (1 if dims < _MANY_INPUTS else 2)
        count = min(count, _SMALLEST_ROUND * max(_MOST_VALUES // (dims * _SMALLEST_ROUND), 1))
        rounds = self.adaptations
        if rounds is None:
            is_too_large = len(mixture) > MANY and dims > _TOO_MANY_INPUTS
            rounds = _ADAPTATIONS if explore and not is_too_large else 0
        rounds = int(min(rounds, max(allowance, 0) / count))
        best = 0.0
        for number in range(rounds):
            trial = plan.replace(
                proposal=defended(mixture, wide), key=(*plan.key, Part.ADAPTATION, number)
            )
            try:
                points, mass = _ideal_density(Integrand(instance, goals, trial), count)
            except AllowanceSpentError:
                break
            if not mass.any():
                break
            efficiency = float(mass.mean() ** 2 / (mass**2).mean())
            if len(mixture) > MANY and efficiency > _EFFICIENT:
                break  # a step would add more noise to so many components than it removes
            mixture = cross_entropy_step(mixture, points, mass)
            has_settled = efficiency > _EFFICIENT or _PASSABLE < efficiency < _GAIN * best
            if self.adaptations is None and has_settled:
                break
            best = max(best, efficiency)
        return plan.replace(proposal=defended(mixture, wide))


def _remote_goals(regions: Regions, goals: Goals) -> tuple[int, ...]:
    rough = regions.rough.items()
    return tuple(goal for goal, pf in rough if pf < REMOTE * goals.of_interest[goal])


@torch.no_grad()
def _ideal_density(integrand: Integrand, count: int) -> tuple[Tensor, Tensor]:
    """Samples, with weights that give each goal of interest an equal share of the mass."""
    goals = integrand.goals
    tensor = integrand.instance.study.tensor
    targets = dict(goals.of_interest)
    efforts = [1.0] * len(targets)
    if goals.reports_modes:
        minor = [mode for mode in range(len(goals.modes)) if mode not in targets]
        targets |= dict.fromkeys(minor, 0.0)
        efforts += [_MINOR_EFFORT / len(goals.modes)] * len(minor)
    draws = list(integrand.draws(count))
    values = torch.cat([integrand.values(draw)[0][list(targets)] for draw in draws], 1)
    values = values.nan_to_num(0.0)
    sizes = torch.maximum(values.mean(1), tensor(list(targets.values()))).clamp(min=TINY)
    return torch.cat([draw.points for draw in draws]), tensor(efforts) / sizes @ values
