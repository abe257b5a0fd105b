"""The probabilistic sufficiency factor from samples (Ramu, Kim and Haftka 2006).

The factor s* at a probability Pf solves P(S ≤ s*) = Pf, where the safety factor S is capacity over
response, or g + 1 for a limit state. A design meets its target when s* ≥ 1.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchrel.analysis.goals import Goals
from torchrel.analysis.inverse.quantiles import (
    WINDOW,
    goal_samples,
    order_statistic,
    smooth_quantile,
)
from torchrel.analysis.sampling.integrand import Integrand, Plan
from torchrel.engine.accumulate import by_replicate
from torchrel.engine.instance import Instance
from torchrel.errors import ConvergenceError, InputError
from torchrel.probability.special import beta_of
from torchrel.probability.streams import REPLICATES

FITTED_BETAS = tuple(2 + step / 10 for step in range(11))
"""Where the extrapolation is fitted."""
FITTED_PROBABILITIES = tuple(0.5 * math.erfc(beta / math.sqrt(2)) for beta in FITTED_BETAS)

_FEWEST = 9.5  # effective failures, which round to ten
_NEWTON_STEPS = 80
_TOLERANCE = 1e-7  # in β


def require_monotone(goals: Goals, goal: int) -> None:
    if any(sign < 0 for _, sign in goals.gate(goal).signs()):
        raise InputError(
            "a sufficiency factor has no meaning for an event with Not; use method 'auto'"
        )


def safety_factors(instance: Instance, response: Tensor, capacity: Tensor) -> Tensor:
    if not instance.statement.separates:
        return 1 - response
    loaded = response > 0
    return torch.where(loaded, capacity / torch.where(loaded, response, 1.0), math.inf)


class Factors:
    """The samples of a plan, held in memory so that many probabilities can be inverted."""

    def __init__(self, instance: Instance, goals: Goals, plan: Plan) -> None:
        if instance.statement.separates and not (instance.capacities.nominal() > 0).all():
            raise InputError("a sufficiency factor needs positive capacities; use method 'auto'")
        self.instance = instance
        self.goals = goals
        self.conditional = plan.conditional and instance.capacities.are_all_smooth
        if plan.conditional and not self.conditional:
            raise InputError(
                "a conditional sufficiency factor needs every capacity random; use estimator='auto'"
            )
        self.integrand = integrand = Integrand(instance, goals, plan)
        count = plan.rounds[-1]
        capacities = instance.capacities
        values = []
        weights = []
        for draw in integrand.draws(count):
            response = instance.checked(integrand.inputs(draw), len(draw.points))
            if not self.conditional:
                capacity = capacities.from_normal(
                    capacities.by_mode(draw.normal[:, instance.inputs.dims :])
                )
                response = safety_factors(instance, response, capacity)
            values.append(response)
            weights.append(torch.ones_like(response[0]) if draw.weights is None else draw.weights)
        self.values = torch.cat(values, 1)
        self.weights = torch.cat(weights).detach() / count

    def _terms(self, goal: int, factor: Tensor, values: Tensor) -> Tensor:
        """Each sample's part in P(S ≤ factor)."""
        if self.conditional:
            return (
                self.goals.from_probabilities(self.instance.capacities.cdf(factor * values))[goal]
                * self.weights
            )
        return self.goals.from_margins(values - factor)[goal] * self.weights

    def factor(self, goal: int, pf: float, smooth: bool = True, start: float = 1.0) -> Tensor:
        """s*, which autograd can follow.

        If not `smooth`, the value from counted failures is the order statistic of equation 6.
        """
        if self.conditional:
            guess = self.weights.new_tensor(start)
            return solve_factor(lambda s: self._terms(goal, s, self.values).sum(), pf, guess)
        samples = goal_samples(self.goals, goal, self.values, self.weights, self.instance.tie)
        mean = smooth_quantile(*samples, pf)
        if smooth or not mean.isfinite():
            return mean
        return order_statistic(*samples, pf) + (mean - mean.detach())

    def deviations(self, goal: int, pf: float, factor: Tensor) -> Tensor:
        """How far each replicate's own factor lies from `factor`, to first order."""
        with torch.enable_grad():
            at = factor.detach().requires_grad_(self.conditional)
            terms = self._terms(goal, at, self.values.detach())
            total = terms.sum()
        terms = terms.detach()
        seen = float((terms.sum() ** 2 / (terms**2).sum()).nan_to_num(0.0))
        if seen < _FEWEST:
            raise InputError(
                f"{len(terms):,} samples hold only {seen:.0f} failures (in effect) at Pf = "
                f"{pf:.3g}, and ten are needed; use more samples, extrapolate, or use method 'auto'"
            )
        if self.conditional:
            (density,) = torch.autograd.grad(total, at)
        else:
            samples = goal_samples(self.goals, goal, self.values, self.weights)
            width = 2 * WINDOW * min(pf, 1 - pf)
            rise = order_statistic(*samples, pf + width) - order_statistic(*samples, pf - width)
            density = 2 * width / rise
        replicates = REPLICATES * by_replicate(terms[None])[0]
        return (replicates.mean() - replicates) / density

    def fitted(self, goal: int) -> Tensor:
        """s* at each of `FITTED_BETAS`."""
        found: list[Tensor] = []
        for pf in FITTED_PROBABILITIES:
            found.append(self.factor(goal, pf, start=found[-1].item() if found else 1.0))
        return torch.stack(found)


def extrapolation(beta: Tensor) -> Tensor:
    """Takes s* at `FITTED_BETAS` to the least-squares quadratic in ln β at `beta`."""

    def powers(b: Tensor) -> Tensor:
        return torch.stack([torch.ones_like(b), b.log(), b.log() ** 2], -1)

    matrix: Tensor = powers(beta) @ torch.linalg.pinv(powers(beta.new_tensor(FITTED_BETAS)))
    return matrix


def solve_factor(
    probability: Callable[[Tensor], Tensor], pf: float, start: Tensor, logarithmic: bool = True
) -> Tensor:
    """The s with `probability(s) == pf`, by Newton's method on β inside a bracket.

    Its gradient comes from that equation, not from the iterations.
    """
    wanted = beta_of(start.new_tensor(pf))

    def factor_at(t: Tensor) -> Tensor:
        return t.exp() if logarithmic else t

    def gap_at(t: Tensor) -> Tensor:
        return beta_of(probability(factor_at(t))) - wanted

    low = -math.inf
    high = math.inf
    t = start.log().item() if logarithmic else start.item()
    for _ in range(_NEWTON_STEPS):
        slope = 0.0
        with torch.enable_grad():
            at = start.new_tensor(t).requires_grad_()
            gap = gap_at(at)
            if gap.isfinite() and gap.requires_grad:
                slope = torch.autograd.grad(gap, at)[0].item()
        if gap > 0:
            low = t
        else:
            high = t
        if abs(gap.item()) < _TOLERANCE and slope < 0:
            root = start.new_tensor(t)
            return factor_at(root - gap_at(root) / slope)
        step = -gap.item() / slope if slope < 0 else math.copysign(1, gap.item())
        if logarithmic or slope >= 0:
            step = max(-1.0, min(1.0, step))
        t = t + step if low < t + step < high else (low + high) / 2
    raise ConvergenceError(
        f"no scaling of the response gives the probability {pf:.3g}; check the model"
    )
