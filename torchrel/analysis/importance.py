"""Importance sampling."""

import math

import torch

from torchrel.analysis.conditional import can_condition
from torchrel.analysis.crude import DATA_NOTE
from torchrel.analysis.goals import Goals
from torchrel.analysis.integrand import REMOTE, Integrand, Plan
from torchrel.analysis.integration import CountedSampler, Integration, Request, first_round
from torchrel.analysis.mixture_fit import MANY, at_centres, cross_entropy_step, defended
from torchrel.analysis.regions import UNLIMITED, find_regions
from torchrel.checks import whole_number
from torchrel.engine.study import Instance
from torchrel.probability.mixture import Mixture

_EXPLORING = 24_000  # the least budget that leaves room for exploring, and then for sampling
_FINDING = 0.5  # the share of a budget that finding the regions may take
_FITTING = 0.7  # and with the fitting of the mixture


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

    def _sample(self, instance: Instance, goals: Goals, request: Request) -> Integration:
        integration, most = self._prepare(instance, goals, request)
        integration.refine(request.rel_error, most, max(128, first_round(instance) // 4))
        return integration

    def _prepare(
        self, instance: Instance, goals: Goals, request: Request
    ) -> tuple[Integration, int]:
        """The integration with no sample drawn yet, and how many the budget leaves for it."""
        counts = instance.study.counts
        before = counts.evaluations
        conditional = can_condition(instance, request.partly)
        plan = Plan(conditional=conditional, points=self.points, key=request.key)
        dims = instance.inputs.dims if conditional else instance.dims
        budget = UNLIMITED if request.rel_error is None else request.budget
        is_dear = instance.statement.is_dear
        explore = self.explore
        if explore is None:
            explore = not is_dear and budget >= _EXPLORING
        if not dims:
            return self._integration(instance, goals, plan, request), request.budget

        regions = find_regions(instance, goals, request.key, explore, _FINDING * budget)
        centres, shares = regions.centres()
        if len(centres) and regions.has_failure:
            allowance = _FITTING * budget - (counts.evaluations - before)
            mixture = at_centres(centres, shares, dims)
            plan = self._adapted(instance, goals, plan, mixture, explore, allowance)
        remote = [goal for goal, pf in regions.rough.items() if pf < REMOTE * goals.floors[goal]]
        integration = self._integration(
            instance, goals, plan.replace(remote=tuple(remote)), request
        )
        integration.diagnostics = {
            "conditional": conditional,
            "design_points": len(regions.points),
            "regions": len(centres),
            "explored": explore,
        }
        integration.is_remote = regions.is_audited and regions.rough.get(goals.system_row) == 0
        if plan.proposal is None:
            integration.notes.append("No region of failure was found, so the sampling is plain.")
        elif not explore:
            integration.notes.append(
                "Failure was looked for near each mode's first design point only."
            )
        if plan.proposal is not None:
            integration.audit_with(regions.descents)
            integration.is_unchecked = not (regions.is_audited or self.explore is False or is_dear)
        spent = 0 if request.rel_error is None else counts.evaluations - before
        return integration, request.budget - spent

    def _integration(
        self, instance: Instance, goals: Goals, plan: Plan, request: Request
    ) -> Integration:
        integration = Integration(Integrand(instance, goals, plan))
        integration.method = self.name
        integration.integrand.compiles = request.compile
        if instance.capacities.has_samples:
            integration.notes.append(DATA_NOTE)
        return integration

    def _adapted(
        self,
        instance: Instance,
        goals: Goals,
        plan: Plan,
        mixture: Mixture,
        explore: bool,
        allowance: float,
    ) -> Plan:
        dims = mixture.means.shape[1]
        wide = max(1.2, math.sqrt(0.5 + float(mixture.shares @ (mixture.means**2).sum(1)) / dims))
        rounds = self.adaptations if self.adaptations is not None else 6 * explore
        count = first_round(instance) * (1 if dims < 30 else 2)
        rounds = int(min(rounds, max(allowance, 0) / count))
        # Each mode gets a little of the effort, so that its own probability is useful too.
        minor = (
            []
            if not goals.reports_modes
            else [row for row in range(goals.sum_row) if row not in goals.floors]
        )
        rows = [*goals.floors, *minor]
        floors = instance.study.tensor([*goals.floors.values(), *[0.0] * len(minor)])
        effort = instance.study.tensor(
            [1.0] * len(goals.floors) + [0.1 / goals.sum_row] * len(minor)
        )
        best = 0.0
        for number in range(rounds):
            trial = plan.replace(proposal=defended(mixture, wide), key=(*plan.key, 2, number))
            with torch.no_grad():
                integrand = Integrand(instance, goals, trial)
                draws = list(integrand.draws(count))
                values = torch.cat(
                    [integrand.values(draw)[0][rows] for draw in draws], 1
                ).nan_to_num(0.0)
            mass = effort / torch.maximum(values.mean(1), floors).clamp(min=1e-300) @ values
            if not mass.any():
                break
            efficiency = float(mass.mean() ** 2 / (mass**2).mean())
            if len(mixture) > MANY and efficiency > 0.05:
                break  # a step would add more noise to so many components than it removes
            mixture = cross_entropy_step(mixture, torch.cat([draw.points for draw in draws]), mass)
            if self.adaptations is None and (efficiency > 0.05 or 0.02 < efficiency < 1.2 * best):
                break
            best = max(best, efficiency)
        return plan.replace(proposal=defended(mixture, wide))
