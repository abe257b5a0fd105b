"""The probabilistic sufficiency factor from samples (Ramu, Kim and Haftka 2006).

The factor s* at a probability Pf solves P(S ≤ s*) = Pf, where the safety factor S is capacity over
response, or g + 1 for a limit state. A design meets its target when s* ≥ 1.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchrel.analysis.goals import Goals
from torchrel.analysis.integrand import Integrand, Plan
from torchrel.analysis.quantiles import WINDOW, order_statistic, row_samples, smooth_quantile
from torchrel.engine.accumulate import by_replicate
from torchrel.engine.study import Instance
from torchrel.errors import ConvergenceError, InputError
from torchrel.probability.special import beta_of
from torchrel.probability.streams import REPLICATES

FITTED_BETAS = tuple(2 + step / 10 for step in range(11))
"""Where the extrapolation is fitted."""
FITTED_PROBABILITIES = tuple(0.5 * math.erfc(beta / math.sqrt(2)) for beta in FITTED_BETAS)


def require_monotone(goals: Goals, row: int) -> None:
    if any(sign < 0 for _, sign in goals.gate(row).signs()):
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
        self.instance, self.goals = instance, goals
        self.conditional = plan.conditional and all(instance.capacities.smooth)
        if plan.conditional and not self.conditional:
            raise InputError(
                "a conditional sufficiency factor needs every capacity random; use estimator='auto'"
            )
        integrand, count, capacities = (
            Integrand(instance, goals, plan),
            plan.rounds[-1],
            instance.capacities,
        )
        values, weights = [], []
        for draw in integrand.draws(count):
            response = instance.checked(integrand.inputs(draw), len(draw.points))
            if not self.conditional:
                capacity = capacities.from_normal(
                    capacities.by_mode(draw.normal[:, instance.inputs.dims :])
                )
                response = safety_factors(instance, response, capacity)
            values.append(response)
            weights.append(torch.ones_like(response[0]) if draw.weights is None else draw.weights)
        self.values, self.weights = torch.cat(values, 1), torch.cat(weights).detach() / count

    def _terms(self, row: int, factor: Tensor, values: Tensor) -> Tensor:
        """Each sample's part in P(S ≤ factor)."""
        if self.conditional:
            return (
                self.goals.from_probabilities(self.instance.capacities.cdf(factor * values))[row]
                * self.weights
            )
        return self.goals.from_margins(values - factor)[row] * self.weights

    def factor(self, row: int, pf: float, smooth: bool = True, start: float = 1.0) -> Tensor:
        """s*, differentiable. If not `smooth`, a count's value is the order statistic of equation
        6.
        """
        if self.conditional:
            return solve_factor(
                lambda s: self._terms(row, s, self.values).sum(), pf, self.weights.new_tensor(start)
            )
        samples = row_samples(self.goals, row, self.values, self.weights)
        mean = smooth_quantile(*samples, pf)
        return (
            mean
            if smooth or not mean.isfinite()
            else order_statistic(*samples, pf) + (mean - mean.detach())
        )

    def deviations(self, row: int, pf: float, factor: Tensor) -> Tensor:
        """How far each replicate's own factor lies from `factor`, to first order."""
        with torch.enable_grad():
            at = factor.detach().requires_grad_(self.conditional)
            terms = self._terms(row, at, self.values.detach())
            if not (seen := float(terms.detach().sum() ** 2 / (terms.detach() ** 2).sum())) >= 9.5:
                raise InputError(
                    f"{len(terms):,} samples hold only {seen if seen > 0 else 0:.0f} failures "
                    f"(in effect) at Pf = {pf:.3g}, "
                    "and ten are needed; use more samples, extrapolate, or use method 'auto'"
                )
            if self.conditional:
                (density,) = torch.autograd.grad(terms.sum(), at)
            else:
                samples, width = (
                    row_samples(self.goals, row, self.values, self.weights),
                    2 * WINDOW * min(pf, 1 - pf),
                )
                density = (
                    2
                    * width
                    / (
                        order_statistic(*samples, pf + width)
                        - order_statistic(*samples, pf - width)
                    )
                )
        replicates = REPLICATES * by_replicate(terms.detach()[None])[0]
        return (replicates.mean() - replicates) / density

    def fitted(self, row: int) -> Tensor:
        """s* at each of `FITTED_BETAS`."""
        found: list[Tensor] = []
        for pf in FITTED_PROBABILITIES:
            found.append(self.factor(row, pf, start=found[-1].item() if found else 1.0))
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
    wanted, low, high = beta_of(start.new_tensor(pf)), -math.inf, math.inf
    t = start.log().item() if logarithmic else start.item()
    for _ in range(80):
        with torch.enable_grad():
            at = start.new_tensor(t).requires_grad_()
            gap = beta_of(probability(at.exp() if logarithmic else at)) - wanted
            slope = (
                torch.autograd.grad(gap, at)[0].item()
                if gap.isfinite() and gap.requires_grad
                else 0.0
            )
        low, high = (t, high) if gap > 0 else (low, t)
        if abs(gap.item()) < 1e-7 and slope < 0:
            fixed = start.new_tensor(t)
            root = (
                fixed
                - (beta_of(probability(fixed.exp() if logarithmic else fixed)) - wanted) / slope
            )
            return root.exp() if logarithmic else root
        step = -gap.item() / slope if slope < 0 else math.copysign(1, gap.item())
        t += max(-1.0, min(1.0, step)) if logarithmic or slope >= 0 else step
        t = t if low < t < high else (low + high) / 2
    raise ConvergenceError(
        f"no scaling of the response gives the probability {pf:.3g}; check the model"
    )
