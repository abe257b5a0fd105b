"""Choosing a sampler from the problem's structure and from a pilot run."""

import contextlib
import dataclasses
import math

from torchrel.analysis.goals import Goals
from torchrel.analysis.sampling.conditional import can_condition
from torchrel.analysis.sampling.importance import Importance
from torchrel.analysis.sampling.integrand import Integrand, Plan
from torchrel.analysis.sampling.lines import LineSampling, suits_lines
from torchrel.analysis.sampling.sampler import Request
from torchrel.analysis.sampling.separable import Separable
from torchrel.analysis.sampling.simulation import Simulation
from torchrel.analysis.sampling.subset import Subset
from torchrel.engine.instance import Instance
from torchrel.errors import GradientError, InputError
from torchrel.model.counts import AllowanceSpentError
from torchrel.probability.special import TINY

EXPLORING = 2**15
"""About the samples that it takes to find the regions of failure."""

_PLAIN_VALUES = 2**24  # the most that plain sampling of a large model may take, in values
_SOBOL_ORDER = 1.4  # the samples grow as this power of the accuracy; it is 2 for independent ones
_MOST_GROWTH = 4  # of a pilot in one round, since its first errors are rough
_UNSEEN_SHARE = 0.5  # of the wanted error, for a region that plain samples could have missed
_WEIGHTED_TRIAL = 2**17  # samples that show whether importance sampling will get there
_BLIND_TRIAL = 2**20  # plain samples, where no search found any failure
_SUBSET_LEVELS = 400  # in all its runs: the least that makes subset simulation worth a try
_CLEARLY_LARGER = 4  # standard errors


def simulate_cheaply(instance: Instance, goals: Goals, request: Request) -> Simulation:
    """By plain sampling where that is enough, else importance sampling, else subset simulation."""
    if instance.capacities.has_samples:
        simulation = Separable().simulate(instance, goals, request)
        return _because(simulation, "a capacity is known only by samples")
    if not instance.evaluator.effort.explores:
        simulation = Importance().simulate(instance, goals, request)
        return _because(simulation, "each run of the model is expensive")
    counts = instance.study.counts
    last = counts.evaluations + request.budget

    def rest() -> Request:
        return dataclasses.replace(request, budget=last - counts.evaluations)

    needs_points = request.repeatable or (goals.with_system and instance.statement.service)
    if instance.is_slow and not needs_points and suits_lines(goals):
        with contextlib.suppress(InputError, GradientError, AllowanceSpentError):
            lines = LineSampling().simulate(instance, goals, request)
            if not lines.missed(request.rel_error) or rest().budget < _WEIGHTED_TRIAL:
                return _because(lines, "each sample takes a solve of its own")

    pilot, is_enough = _plain(instance, goals, rest())
    if is_enough or rest().budget < 2 * instance.evaluator.effort.first_round:
        pilot.refine(request.rel_error, request.budget, 0)
        reason = "failures are frequent enough" if is_enough else "the budget is small"
        if pilot.plan.conditional:
            reason += ", and the capacity's distribution is known"
        return _because(pilot, reason)

    reason = (
        f"a pilot of {pilot.count:,} samples showed that failure is too rare for plain sampling"
    )
    weighted, doubt = _weighted(instance, goals, rest())
    if weighted.plan.proposal is None:
        return _because(weighted, reason, "No search found any failure either.")
    if doubt is None:
        return _because(weighted, reason)

    chains = None
    if not request.repeatable and rest().budget >= _SUBSET_LEVELS * Subset.samples:
        with contextlib.suppress(AllowanceSpentError):
            chains = Subset().simulate(instance, goals, rest())
    if chains is None:
        return _because(weighted, reason, f"Treat the result with care: {doubt}.")
    rel_error = request.rel_error or 1.0
    if weighted.missed(request.rel_error) or _is_better(chains, weighted, rel_error):
        return _because(chains, f"{reason}, and {doubt}")
    return _because(
        weighted, reason, f"Subset simulation was tried too, as {doubt}, but did no better."
    )


def _because(simulation: Simulation, reason: str, *more: str) -> Simulation:
    simulation.diagnostics["reason"] = reason
    simulation.notes[:0] = [f"Chose {simulation.method!r} because {reason}.", *more]
    return simulation


def _plain(instance: Instance, goals: Goals, request: Request) -> tuple[Simulation, bool]:
    """Sobol sampling for as long as it promises to be the cheapest way, and whether it was."""
    conditional = can_condition(instance, request.partly)
    plan = Plan(conditional=conditional, points="sobol", key=request.key, compile=None)
    simulation = Simulation(Integrand(instance, goals, plan))
    rel_error = request.rel_error or 1.0
    most = min(request.most_plain, max(_PLAIN_VALUES // instance.width, EXPLORING), request.budget)
    simulation.begin(min(instance.evaluator.effort.first_round, most))
    while simulation.integrand.dims:
        count = simulation.count
        for_accuracy = count * simulation.shortfall(rel_error) ** _SOBOL_ORDER
        # A region rarer than 1/N goes unseen, so that must be small beside the wanted error.
        smallest = max(goals.smallest_of_interest(simulation.tally.pf.tolist()), TINY)
        needed = max(for_accuracy, _UNSEEN_SHARE / (rel_error * smallest))
        if needed <= count:
            break
        if needed > most:
            return simulation, False
        if not simulation.grow(min(2 ** math.ceil(math.log2(needed)), _MOST_GROWTH * count, most)):
            return simulation, False
    return simulation, True


def _weighted(instance: Instance, goals: Goals, request: Request) -> tuple[Simulation, str | None]:
    """Importance sampling, and what speaks against its result, if anything does."""
    rel_error = request.rel_error or 1.0
    first = instance.evaluator.effort.first_round
    request = dataclasses.replace(request, compile=None)
    simulation, most = Importance().prepare(instance, goals, request)
    simulation.refine(rel_error, min(most, _WEIGHTED_TRIAL), first)
    if simulation.plan.proposal is None:
        simulation.refine(rel_error, min(most, _BLIND_TRIAL), first)
    elif simulation.count * simulation.shortfall(rel_error) ** 2 < most:
        simulation.refine(rel_error, most, first)
    if simulation.missed(rel_error):
        return simulation, "importance sampling missed failures that an independent check found"
    if simulation.shortfall(rel_error) > 1:
        return simulation, "the effective sample size of importance sampling stayed too small"
    return simulation, None


def _is_better(chains: Simulation, weighted: Simulation, rel_error: float) -> bool:
    """Importance sampling errs by missing a region, so a clearly larger estimate beats it."""
    excess = chains.tally.pf - weighted.tally.pf
    is_larger = excess > _CLEARLY_LARGER * (chains.tally.scatter + weighted.tally.scatter)
    if is_larger[list(weighted.goals.of_interest)].any():
        return True
    return chains.shortfall(rel_error) < weighted.shortfall(rel_error)
