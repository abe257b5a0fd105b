"""ECARD: exact capacity, approximate response distribution (Kumar et al. 2008; Pippy 2008).

After one assessment, the sampled responses are moved by the change in a single analysis at the mean
inputs, while the capacities stay exact. That model is optimized, and the new design assessed.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from torchrel.analysis.first_order.surfaces import Array
from torchrel.analysis.goals import Goals
from torchrel.analysis.sampling.integrand import Integrand, Plan
from torchrel.analysis.sampling.simulation import Simulation
from torchrel.engine.instance import Instance
from torchrel.errors import InputError
from torchrel.optimization.assessor import AssessingStrategy, assess
from torchrel.optimization.derivatives import by_rows
from torchrel.optimization.run import Constraints, Run, Strategy
from torchrel.optimization.slacks import slacks
from torchrel.optimization.strategies.successive import Local, matched, successive
from torchrel.probability.special import TINY

_PERTURBATION = 0.05  # the thesis's Δ for the correction factor
_NEGLIGIBLE = 1e-250  # a probability that no ratio can be taken to
_ALMOST_ONE = 1 - 1e-12
_SIZABLE = 3  # a mean response counts if it is more than the one at failure over this
_LARGEST_EXPONENT = 50
_KEPT_SAMPLES = 2**15
_STEPS_BEFORE_LIMITS = 12  # so that the published method takes its own path


@dataclass(frozen=True)
class Anchor:
    """An assessed design, with the first of its samples."""

    z: Array
    instance: Instance
    goals: Goals
    pf: Tensor
    """Every goal's probability, from all the samples."""
    responses: Tensor
    weights: Tensor
    nominal: Tensor
    slopes: Tensor | None
    """The gradient of each mode's and each target's mean over these samples."""

    def means(self, instance: Instance, responses: Tensor, factors: Tensor | None = None) -> Tensor:
        """Every goal's probability, for these responses against the capacities of `instance`.

        `factors` multiply the modes' probabilities; inside an event, their odds.
        """
        p = instance.capacities.cdf(responses)
        q = instance.capacities.sf(responses) if self.goals.needs_survival else 1 - p
        modes = p @ self.weights * (1 if factors is None else factors)
        if factors is not None:
            total = p * factors[:, None] + q
            p = p * factors[:, None] / total
            q = q / total
        events = [
            diagram.probability(p, q) @ self.weights
            if goal in self.goals.of_interest
            else modes.new_zeros(())
            for goal, diagram in enumerate(self.goals.diagrams, self.goals.system)
        ]
        return torch.cat([modes, torch.stack([modes.sum(), *events])])

    @functools.cached_property
    def _reference(self) -> tuple[Tensor, Tensor]:
        """What a change in each mode is relative to, and how each of its samples then changes.

        That is r₀, the response at the mean inputs. A mode that fails by its scatter alone, such
        as a member with no mean force, has a tiny r₀. It is shifted, and measured against its
        response at failure.
        """
        mass = self.instance.capacities.cdf(self.responses) * self.weights + TINY
        at_failure = ((mass * self.responses.abs()).sum(1) / mass.sum(1)).clamp(min=TINY)
        sizable = self.nominal.abs() > at_failure / _SIZABLE
        unit = torch.where(sizable[:, None], self.responses, at_failure[:, None])
        return torch.where(sizable, self.nominal, at_failure), unit

    def relative_change(self, instance: Instance) -> Tensor:
        """Δ = r/r₀ - 1 at the mean inputs, as [modes, 1]."""
        return ((instance.nominal_response() - self.nominal) / self._reference[0])[:, None]

    def shifted(self, instance: Instance) -> Tensor:
        return self.responses + (instance.nominal_response() - self.nominal)[:, None]

    def scaled(self, instance: Instance) -> Tensor:
        return torch.addcmul(self.responses, self.relative_change(instance), self._reference[1])

    def calibration(self) -> Tensor:
        """For each goal, the assessed probability over that of the first samples alone."""
        modelled = self.means(self.instance, self.responses).detach()
        return torch.where(modelled > _NEGLIGIBLE, self.pf / modelled, 1.0)


class Ecard(AssessingStrategy):
    """Pf ≈ (1/N) Σ F_C(rᵢ + Δ), where Δ is the change in the response at the mean inputs.

    Its model has the right value and the wrong slope, so it settles a little above the optimum.
    """

    name = "ecard"
    _corrects: ClassVar[bool] = False

    def suited_to(self, run: Run) -> Strategy:
        if not run.first.capacities.are_all_smooth or not self.estimator.integrates_capacity:
            raise InputError(
                f"method {self.name!r} needs response=, a marginal for every capacity, and an "
                "estimator that uses it; use method 'sampling'"
            )
        return self

    def _probabilities(self, anchor: Anchor) -> Callable[[Instance], Tensor]:
        """The model of every goal's probability."""
        calibration = anchor.calibration()
        return lambda instance: calibration * anchor.means(instance, anchor.shifted(instance))

    def _model(self, run: Run, anchor: Anchor) -> Constraints:
        probabilities = self._probabilities(anchor)
        return lambda instance, z: slacks(run.goals, probabilities(instance))

    def solve(self, run: Run, z: Array) -> Array:
        state = run.state

        def model_at(z: Array, moved: float, coarse: float) -> Local:
            if state.baseline_pf and state.plan and not state.history:
                pf = run.study.tensor(state.baseline_pf)  # the start, which is assessed already
                run.believe(pf)
            else:
                error = coarse if self._corrects else 0.0
                with torch.no_grad():
                    found = assess(run, self.estimator, run.instance(z), run.goals, moved, error)
                pf = found.tally.pf
            assert state.plan is not None
            return Local(run.slacks(pf), self._model(run, self._anchor(run, z, pf, state.plan)))

        patience = 0 if self._corrects else _STEPS_BEFORE_LIMITS
        return successive(run, self, z, model_at, reach=1.0, patience=patience)

    def _anchor(self, run: Run, z: Array, pf: Tensor, plan: Plan) -> Anchor:
        goals = run.goals
        count = min(plan.rounds[-1], run.effort.slope_samples if self._corrects else _KEPT_SAMPLES)
        with torch.no_grad():
            instance = run.instance(z)
            integrand = Integrand(instance, goals, plan)
            draws = list(integrand.draws(count))
            responses = [integrand.values(draw)[1] for draw in draws]
            nominal = instance.checked(instance.inputs.nominal(), 1)[:, 0]
        weights = [
            torch.ones_like(response[0]) if draw.weights is None else draw.weights
            for draw, response in zip(draws, responses, strict=True)
        ]
        return Anchor(
            z=z,
            instance=instance,
            goals=goals,
            pf=pf,
            responses=torch.cat(responses, 1),
            weights=torch.cat(weights) / count,
            nominal=nominal,
            slopes=_slopes(run, z, plan.replace(rounds=(count,))) if self._corrects else None,
        )


def _slopes(run: Run, z: Array, plan: Plan) -> Tensor:
    """Of every goal's probability on those samples, [goals, variables]; 0 for an idle event."""
    goals = run.goals
    leaf = run.space.tensor(z).requires_grad_()
    wanted = [*range(len(goals.modes)), *sorted(filter(goals.is_event, goals.of_interest))]
    simulation = Simulation.repeat(run.instance(leaf), goals.changed(with_gradient=wanted), plan)
    slopes = leaf.new_zeros(len(goals), len(leaf))
    slopes[wanted] = by_rows(simulation.final_tally().pf[wanted], leaf)
    slopes[goals.sum] = slopes[: goals.sum].sum(0)
    return slopes


class EcardScale(Ecard):
    """ECARD with the responses scaled by 1 + Δ/r₀, which keeps their coefficient of variation."""

    name = "ecard-scale"

    def _probabilities(self, anchor: Anchor) -> Callable[[Instance], Tensor]:
        calibration = anchor.calibration()
        return lambda instance: calibration * anchor.means(instance, anchor.scaled(instance))


class EcardCharacteristic(Ecard):
    """Pf ≈ F_C(r*(1 + kΔ)), with the characteristic response r* = F_C⁻¹(Pf) (Pippy 2008).

    The correction factor k is the relative change in r* over that in the responses, when they are
    scaled by 1.05. An event's probability follows its modes' as if they were independent.
    """

    name = "ecard-characteristic"

    def _probabilities(self, anchor: Anchor) -> Callable[[Instance], Tensor]:
        goals = anchor.goals
        count = len(goals.modes)
        p = anchor.pf[:count].clamp(TINY, _ALMOST_ONE)
        scaled = anchor.calibration() * anchor.means(
            anchor.instance, anchor.responses * (1 + _PERTURBATION)
        )

        def capacity_at(pf: Tensor) -> Tensor:
            inside = pf.clamp(TINY, _ALMOST_ONE)[:, None]
            return anchor.instance.capacities.apply(lambda marginal, x: marginal.icdf(x), inside)

        characteristic = capacity_at(p)
        perturbed = capacity_at(scaled[:count])
        rate = (perturbed - characteristic) / _PERTURBATION  # k r*
        modelled = goals.from_probabilities(p[:, None])[:, 0]
        calibration = torch.where(modelled > _NEGLIGIBLE, anchor.pf / modelled, 1.0)

        def probabilities(instance: Instance) -> Tensor:
            moved = characteristic + rate * anchor.relative_change(instance)
            return calibration * goals.from_probabilities(instance.capacities.cdf(moved))[:, 0]

        return probabilities


class EcardCorrected(Ecard):
    """ECARD with the true slope, so that it converges on the true optimum.

    Each mode's probability is multiplied by exp(c·(x - x₀)), where x is the logarithm of the design
    and c is the gradient of its true ln Pf, by autograd, less that of the ECARD model.
    """

    name = "ecard-corrected"
    _corrects = True

    def _model(self, run: Run, anchor: Anchor) -> Constraints:
        assert anchor.slopes is not None
        count = len(run.goals.modes)
        leaf = run.space.tensor(anchor.z).requires_grad_()
        instance = run.instance(leaf)
        centre = leaf.detach()
        modelled = anchor.means(instance, anchor.scaled(instance))
        usable = modelled.detach()[:, None] > _NEGLIGIBLE
        relative = torch.where(usable, anchor.slopes / modelled.detach()[:, None], 0.0)
        c = relative[:count] - torch.where(
            usable[:count], by_rows(modelled[:count], leaf) / modelled.detach()[:count, None], 0.0
        )
        level = anchor.calibration()[:count]

        def model(instance: Instance, z: Tensor) -> Tensor:
            factors = level * (c @ (z - centre)).clamp(max=_LARGEST_EXPONENT).exp()
            return slacks(run.goals, anchor.means(instance, anchor.scaled(instance), factors))

        if not run.goals.has_event_of_interest:
            return model
        true = slacks(run.goals, anchor.pf * (relative @ (leaf - centre)).exp())
        return matched(model, run, anchor.z, true.detach(), by_rows(true, leaf))
