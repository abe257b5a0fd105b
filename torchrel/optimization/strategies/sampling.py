"""The full probabilistic optimization."""

import functools

import torch
from torch import Tensor

from torchrel.analysis.first_order.surfaces import Array
from torchrel.analysis.goals import Goals
from torchrel.analysis.sampling.sampler import Sampler
from torchrel.analysis.sampling.simulation import Simulation
from torchrel.analysis.sampling.tally import Tally
from torchrel.engine.instance import Instance
from torchrel.errors import GradientError
from torchrel.optimization.derivatives import by_rows
from torchrel.optimization.run import Run
from torchrel.optimization.slacks import index, slacks
from torchrel.optimization.strategies.assessor import AssessingStrategy, assess
from torchrel.optimization.strategies.successive import Local, matched, successive
from torchrel.probability.special import TINY, normal_cdf

_FEWEST = 3  # effective failures, for a mode's gradient to be worth following
_FEW_MODES = 12  # up to which every mode's gradient comes from all the samples
_MOST_FOLLOWED = 48
_SLOPE_SAMPLES = 2**13
_COARSE = 0.01  # a relative error for which that many samples do for the values too
_LEAST_BETA = -6  # of a mode that all but surely fails
_OWN_PRECISION = 1e-6  # of the cost, under an estimator whose smoothness is not known
_POWERS = (4, 6, 10, 15, 25, 50, 100)  # from which two modes share 80% of their failures, to 99%
STEPS_BEFORE_LIMITS = 6

# How far a model is trusted, in the design's coordinates.
PLAIN_REACH = 1.5
WEIGHTED_REACH = 0.3  # importance sampling is local
_LINEAR_REACH = 0.2


class Sampling(AssessingStrategy):
    """The sampled probabilities themselves are the constraints, on common random numbers.

    With a marginal for every capacity they are smooth, with exact gradients, and the driver
    works on them directly. Otherwise they are step functions of the design with an estimated
    gradient, and the driver works on each mode's β, linearized within move limits.
    """

    name = "sampling"
    needs_samples = False

    def solve(self, run: Run, z: Array) -> Array:
        if not isinstance(self.estimator, Sampler):
            return self._on_probabilities(run, z)
        if run.first.capacities.are_all_smooth and self.estimator.integrates_capacity:
            exact = functools.partial(self._exact, run)
            return successive(run, self, z, exact, PLAIN_REACH, STEPS_BEFORE_LIMITS)
        return successive(run, self, z, functools.partial(self._linearized, run), _LINEAR_REACH)

    def _on_probabilities(self, run: Run, z: Array) -> Array:
        """With a user's estimator, whose key is the same at every design."""

        def constraints(instance: Instance, z: Tensor) -> Tensor:
            pf = run.assess(instance, self.estimator).pf
            if not pf.requires_grad:
                raise GradientError(
                    f"the probabilities of estimator {self.estimator.name!r} have no gradient in "
                    "the design; make them vary smoothly with the margins, or use it as check="
                )
            return run.slacks(pf)

        return run.accept(run.minimize(constraints, z, recorded=True, precision=_OWN_PRECISION))

    def _exact(self, run: Run, z: Array, moved: float, coarse: float) -> Local:
        with torch.no_grad():
            simulation = assess(run, self.estimator, run.instance(z), run.goals, moved, coarse)
        plan = simulation.plan
        if coarse > _COARSE and self.estimator.is_automatic:
            plan = plan.replace(rounds=(min(simulation.count, _SLOPE_SAMPLES),))

        def constraints(instance: Instance, z: Tensor) -> Tensor:
            nonlocal plan
            repeated = Simulation.repeat(instance, run.goals, plan)
            pf = repeated.final_tally().pf
            plan = repeated.plan  # which now knows the model's jumps
            run.assessed()
            return slacks(run.goals, pf)

        reach = PLAIN_REACH if plan.proposal is None else WEIGHTED_REACH
        return Local(slacks(run.goals, simulation.tally.pf), constraints, reach)

    def _linearized(self, run: Run, z: Array, moved: float, coarse: float) -> Local:
        goals = run.goals
        leaf = run.space.tensor(z).requires_grad_()
        count = len(goals.modes)
        centre = leaf.detach()
        if count <= _FEW_MODES:
            differentiated = goals.changed(
                with_gradient=sorted({*range(count), *goals.of_interest})
            )
            tally = assess(
                run,
                self.estimator,
                run.instance(leaf),
                differentiated,
                moved,
                coarse,
                repeatable=False,
            ).final_tally()
            pf = tally.pf
        else:
            with torch.no_grad():
                found = assess(run, self.estimator, run.instance(z), goals, moved, coarse)
            tally = found.tally
            pf = _with_leading_slopes(run, found, leaf)
        true = slacks(goals, pf)
        beta = index(pf[:count]).clamp(min=_LEAST_BETA)
        slopes = leaf.new_zeros(count, len(leaf))
        followed = _followed(goals, tally)
        if followed:
            slopes[followed] = by_rows(beta[followed], leaf)

        powers = _powers_of_ties(goals, pf.detach())

        def model(instance: Instance, z: Tensor) -> Tensor:
            moved_beta = beta.detach() + slopes @ (z - centre)
            p, q = normal_cdf(torch.stack([-moved_beta, moved_beta]))[..., None]
            every = list(goals.from_probabilities(p, q, drawn=True)[:, 0])
            for goal, power in powers.items():
                every[goal] = _norm(p[list(goals.gate(goal).modes()), 0], power)
            return slacks(goals, torch.stack(every))

        if not goals.has_event_of_interest:
            return Local(true.detach(), model)
        # At a tie the event's own slope is that of whichever mode is ahead, so the model's is kept.
        has_tie = run.study.tensor([[limit.goal in powers] for limit in goals.limits]).bool()
        steered = torch.where(has_tie, by_rows(model(run.first, leaf), leaf), by_rows(true, leaf))
        return Local(true.detach(), matched(model, run, z, true.detach(), steered))


def _norm(p: Tensor, power: float) -> Tensor:
    """(Σ pᵏ)^(1/k): the union of rare modes if they are independent at k = 1, and nested at ∞."""
    return torch.exp((power * p.clamp(min=TINY).log()).logsumexp(0) / power)


def _powers_of_ties(goals: Goals, pf: Tensor) -> dict[int, float]:
    """For each union whose modes mostly fail together, the power at which their norm is its pf."""
    powers = {}
    for goal in filter(goals.is_event, goals.of_interest):
        p = pf[list(goals.gate(goal).modes())]
        if goals.gate(goal).is_union and _norm(p, _POWERS[0]) > pf[goal] * (1 + _COARSE / 10):
            powers[goal] = next((k for k in _POWERS if _norm(p, k) <= pf[goal]), _POWERS[-1])
    return powers


def _followed(goals: Goals, tally: Tally) -> list[int]:
    """The modes whose gradients are worth a backward pass: the likeliest of those that fail."""
    pf = tally.pf.detach()[: goals.sum] * (tally.effective[: goals.sum] >= _FEWEST)
    likeliest = pf.argsort(descending=True)[:_MOST_FOLLOWED]
    modes: list[int] = likeliest[pf[likeliest] > 0].tolist()
    return sorted(modes)


def _with_leading_slopes(run: Run, found: Simulation, leaf: Tensor) -> Tensor:
    """The probabilities that were `found`, with gradients from the first of their samples."""
    goals = run.goals
    instance = run.instance(leaf)
    events = [goal for goal in goals.of_interest if goals.is_event(goal)]
    differentiated = goals.changed(with_gradient=[*_followed(goals, found.tally), *events])
    plan = found.plan.replace(rounds=(min(found.count, _SLOPE_SAMPLES),))
    own = Simulation.repeat(instance, differentiated, plan).final_tally().pf
    numbers = torch.tensor(differentiated.with_gradient, dtype=torch.long, device=leaf.device)
    relative = own[numbers] / own[numbers].detach().clamp(min=TINY)
    pf = found.tally.pf
    pf = pf.index_add(0, numbers, pf[numbers] * (relative - relative.detach()))
    modes = pf[: goals.sum]
    return torch.cat([modes, modes.sum()[None], pf[goals.system :]])
