"""The default method: it chooses from the problem's structure and from a pilot run."""

import dataclasses
import math

from torchrel.analysis.conditional import can_condition
from torchrel.analysis.goals import Goals
from torchrel.analysis.importance import Importance
from torchrel.analysis.integrand import Integrand, Plan
from torchrel.analysis.integration import Integration, Request, Sampler, first_round
from torchrel.analysis.separable import Separable
from torchrel.analysis.subset import Subset
from torchrel.engine.study import Instance

_PLAIN_VALUES = 2**24  # the most that plain sampling of a large model may take, in values
EXPLORING = 2**15  # about the samples that it takes to find the regions of failure


class Auto(Sampler):
    """Plain sampling where that is enough, else importance sampling, else subset simulation.

    It works to `rel_error` (2% by default) within `max_evaluations` (2²⁴, or 4,096 for a
    `BlackBox`). The first of its `notes` says what it chose and why.
    """

    name = "auto"

    def _sample(self, instance: Instance, goals: Goals, request: Request) -> Integration:
        if instance.capacities.has_samples:
            integration = Separable()._sample(instance, goals, request)
            return _because(integration, "a capacity is known only by samples")
        counts = instance.study.counts
        last = counts.evaluations + request.budget

        def rest() -> Request:
            return dataclasses.replace(request, budget=last - counts.evaluations)

        if instance.statement.is_dear:
            integration = Importance()._sample(instance, goals, request)
            return _because(integration, "each run of the model is dear")
        pilot, enough = _plain(instance, goals, request)
        if enough or rest().budget < 2 * first_round(instance):
            pilot.refine(request.rel_error, request.budget, 0)
            exact = ", and the capacity's distribution is known" * pilot.plan.conditional
            return _because(
                pilot, ("failures are frequent enough" if enough else "the budget is small") + exact
            )
        reason = (
            f"a pilot of {pilot.count:,} samples showed that failure is too rare for plain sampling"
        )
        weighted, doubt = _weighted(instance, goals, rest())
        if weighted.plan.proposal is None:
            return _because(weighted, reason, "No search found any failure either.")
        if doubt is None:
            return _because(weighted, reason)
        chains = Subset()
        if request.repeatable or rest().budget < 400 * chains.samples:
            return _because(weighted, reason, f"Treat the result with care: {doubt}.")
        second = chains._sample(instance, goals, rest())
        if weighted.missed(request.rel_error) or _is_better(
            second, weighted, request.rel_error or 1.0
        ):
            return _because(second, f"{reason}, and {doubt}")
        return _because(
            weighted, reason, f"Subset simulation was tried too, as {doubt}, but did no better."
        )


def _because(integration: Integration, reason: str, *more: str) -> Integration:
    integration.diagnostics["reason"] = reason
    integration.notes[:0] = [f"Chose {integration.method!r} because {reason}.", *more]
    return integration


def _plain(instance: Instance, goals: Goals, request: Request) -> tuple[Integration, bool]:
    """Sobol sampling for as long as it promises to be the cheapest way, and whether it was."""
    conditional = can_condition(instance, request.partly)
    plan = Plan(conditional=conditional, points="sobol", key=request.key)
    integration, rel_error = Integration(Integrand(instance, goals, plan)), request.rel_error or 1.0
    most = min(request.most_plain, max(_PLAIN_VALUES // instance.width, EXPLORING), request.budget)
    integration.extend(min(first_round(instance), most))
    while integration.integrand.dims:
        pf, shortfall = integration.tally.pf.tolist(), integration.shortfall(rel_error)
        # A region rarer than 1/N goes unseen, so that must be small beside the wanted error.
        smallest = min(max(pf[row], floor) for row, floor in goals.floors.items())
        needed = max(integration.count * shortfall**1.4, 0.5 / (rel_error * max(smallest, 1e-300)))
        if needed <= integration.count:
            break
        if needed > most:
            return integration, False
        integration.extend(min(2 ** math.ceil(math.log2(needed)), 4 * integration.count, most))
    return integration, True


def _weighted(instance: Instance, goals: Goals, request: Request) -> tuple[Integration, str | None]:
    """Importance sampling, and what speaks against its result, if anything does."""
    rel_error, first = request.rel_error or 1.0, first_round(instance)
    integration, most = Importance()._prepare(instance, goals, request)
    integration.refine(rel_error, min(most, 2**17), first)
    if integration.plan.proposal is None:
        integration.refine(rel_error, min(most, 2**20), first)
    elif integration.count * integration.shortfall(rel_error) ** 2 < most:
        integration.refine(rel_error, most, first)
    if integration.missed(rel_error):
        return integration, "importance sampling missed failures that an independent check found"
    if integration.shortfall(rel_error) > 1:
        return integration, "the effective sample size of importance sampling stayed too small"
    return integration, None


def _is_better(chains: Integration, weighted: Integration, rel_error: float) -> bool:
    """Importance sampling errs by missing a region, so a clearly larger estimate beats it."""
    rows, a, b = list(weighted.goals.floors), chains.tally, weighted.tally
    larger = (a.pf - b.pf > 4 * (a.scatter + b.scatter))[rows].any()
    return bool(larger) or chains.shortfall(rel_error) < weighted.shortfall(rel_error)
