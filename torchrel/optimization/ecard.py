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

from torchrel.analysis.goals import Goals
from torchrel.analysis.integrand import Integrand, Plan
from torchrel.analysis.surfaces import Array
from torchrel.engine.study import Instance
from torchrel.errors import InputError
from torchrel.optimization.assessor import Sampled, assess
from torchrel.optimization.derivatives import by_rows
from torchrel.optimization.margins import margins
from torchrel.optimization.run import Constraints, Run, Strategy
from torchrel.optimization.successive import Local, matched, successive

_PERTURBATION = 0.05  # the thesis's Δ for the correction factor


@dataclass(frozen=True)
class Anchor:
    """An assessed design, with the first of its samples."""

    z: Array
    instance: Instance
    goals: Goals
    pf: Tensor
    """Every row's probability, from all the samples."""
    responses: Tensor
    weights: Tensor
    nominal: Tensor
    slopes: Tensor | None
    """The gradient of each mode's and each target's mean over these samples."""

    def means(self, instance: Instance, responses: Tensor, factors: Tensor | None = None) -> Tensor:
        """Every row, for these responses against the capacities of `instance`.

        `factors` multiply the modes' probabilities; inside an event, their odds.
        """
        p = instance.capacities.cdf(responses)
        q = instance.capacities.sf(responses) if self.goals.needs_survival else 1 - p
        modes = p @ self.weights * (1 if factors is None else factors)
        if factors is not None:
            total = p * factors[:, None] + q
            p, q = p * factors[:, None] / total, q / total
        events = [
            diagram.probability(p, q) @ self.weights
            if row in self.goals.floors
            else modes.new_zeros(())
            for row, diagram in enumerate(self.goals.diagrams, self.goals.system_row)
        ]
        return torch.cat([modes, torch.stack([modes.sum(), *events])])

    @functools.cached_property
    def _reference(self) -> tuple[Tensor, Tensor]:
        """What a change in each mode is relative to, and how each of its samples then changes.

        That is r₀, the response at the mean inputs. A mode that fails by its scatter alone, such
        as a member with no mean force, has a tiny r₀. It is shifted, and measured against its
        response at failure.
        """
        mass = self.instance.capacities.cdf(self.responses) * self.weights + 1e-300
        at_failure = ((mass * self.responses.abs()).sum(1) / mass.sum(1)).clamp(min=1e-300)
        sizable = self.nominal.abs() > at_failure / 3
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
        """For each row, the assessed probability over that of the first samples alone."""
        own = self.means(self.instance, self.responses).detach()
        return torch.where(own > 1e-250, self.pf / own, 1.0)


class Ecard(Sampled):
    """Pf ≈ (1/N) Σ F_C(rᵢ + Δ), where Δ is the change in the response at the mean inputs.

    Its model has the right value and the wrong slope, so it settles a little above the optimum.
    """

    name = "ecard"
    _kept: ClassVar[int] = 2**15
    _corrects: ClassVar[bool] = False

    def _for(self, run: Run) -> Strategy:
        if not all(run.first.capacities.smooth) or self.estimator.name in ("mc", "subset"):
            raise InputError(
                f"method {self.name!r} needs response=, a marginal for every capacity, and an "
                "estimator that uses it; use method 'sampling'"
            )
        return self

    def _rows(self, anchor: Anchor) -> Callable[[Instance], Tensor]:
        """The model of every row's probability."""
        calibration = anchor.calibration()
        return lambda instance: calibration * anchor.means(instance, anchor.shifted(instance))

    def _model(self, run: Run, anchor: Anchor) -> Constraints:
        rows = self._rows(anchor)
        return lambda instance, z: margins(run.goals, rows(instance))

    def _solve(self, run: Run, z: Array) -> Array:
        def model_at(z: Array, moved: float, coarse: float) -> Local:
            with torch.no_grad():
                instance = run.instance(z)
                if "baseline pf" in run.state and not run.state["history"] and run.state["plan"][0]:
                    pf = run.study.tensor(run.state["baseline pf"])  # the start, assessed already
                    run.believe(pf)
                else:
                    pf = assess(
                        run, self.estimator, instance, run.goals, moved, coarse * self._corrects
                    ).tally.pf
            anchor = self._anchor(run, z, pf, run.state["plan"][0])
            return Local(margins(run.goals, pf), self._model(run, anchor))

        return successive(run, self, z, model_at, reach=1.0, patience=0 if self._corrects else 12)

    def _anchor(self, run: Run, z: Array, pf: Tensor, plan: Plan) -> Anchor:
        goals, leaf = run.goals, run.space.tensor(z).requires_grad_(self._corrects)
        integrand = Integrand(run.instance(leaf), goals, plan)
        count = min(
            plan.rounds[-1], 64 if run.study.statement.is_dear and self._corrects else self._kept
        )
        wanted = sorted({*range(goals.sum_row), *goals.floors} - {goals.sum_row})
        responses, weights, slopes = [], [], leaf.new_zeros(len(goals), len(leaf))
        for draw in integrand.draws(count):
            rows, response = integrand.values(draw)
            slopes[wanted] += by_rows(rows.sum(1)[wanted] / count, leaf)
            responses.append(response.detach())
            weights.append(
                torch.ones_like(responses[-1][0]) if draw.weights is None else draw.weights
            )
        slopes[goals.sum_row] = slopes[: goals.sum_row].sum(0)
        with torch.no_grad():
            instance = run.instance(z) if self._corrects else integrand.instance
            nominal = instance.checked(instance.inputs.nominal(), 1)[:, 0]
        return Anchor(
            z,
            instance,
            goals,
            pf,
            torch.cat(responses, 1),
            torch.cat(weights) / count,
            nominal,
            slopes,
        )


class EcardScale(Ecard):
    """ECARD with the responses scaled by 1 + Δ/r₀, which keeps their coefficient of variation."""

    name = "ecard-scale"

    def _rows(self, anchor: Anchor) -> Callable[[Instance], Tensor]:
        calibration = anchor.calibration()
        return lambda instance: calibration * anchor.means(instance, anchor.scaled(instance))


class EcardCharacteristic(Ecard):
    """Pf ≈ F_C(r*(1 + kΔ)), with the characteristic response r* = F_C⁻¹(Pf) (Pippy 2008).

    The correction factor k is the relative change in r* over that in the responses, when they are
    scaled by 1.05. An event's probability follows its modes' as if they were independent.
    """

    name = "ecard-characteristic"

    def _rows(self, anchor: Anchor) -> Callable[[Instance], Tensor]:
        goals, count = anchor.goals, anchor.goals.sum_row
        p = anchor.pf[:count].clamp(1e-300, 1 - 1e-12)
        scaled = anchor.calibration() * anchor.means(
            anchor.instance, anchor.responses * (1 + _PERTURBATION)
        )
        characteristic, perturbed = (
            anchor.instance.capacities.apply(
                lambda m, x: m.icdf(x), x.clamp(1e-300, 1 - 1e-12)[:, None]
            )
            for x in (p, scaled[:count])
        )
        rate = (perturbed - characteristic) / _PERTURBATION  # k r*
        own = goals.from_probabilities(p[:, None])[:, 0]
        calibration = torch.where(own > 1e-250, anchor.pf / own, 1.0)

        def rows(instance: Instance) -> Tensor:
            moved = characteristic + rate * anchor.relative_change(instance)
            return calibration * goals.from_probabilities(instance.capacities.cdf(moved))[:, 0]

        return rows


class EcardCorrected(Ecard):
    """ECARD with the true slope, so that it converges on the true optimum.

    Each mode's probability is multiplied by exp(c·(x - x₀)), where x is the logarithm of the design
    and c is the gradient of its true ln Pf, by autograd, less that of the ECARD model.
    """

    name = "ecard-corrected"
    _kept = 2**12
    _corrects = True

    def _model(self, run: Run, anchor: Anchor) -> Constraints:
        assert anchor.slopes is not None
        count, leaf = run.goals.sum_row, run.space.tensor(anchor.z).requires_grad_()
        instance, centre = run.instance(leaf), leaf.detach()
        own = anchor.means(instance, anchor.scaled(instance))
        usable = own.detach()[:, None] > 1e-250
        relative = torch.where(usable, anchor.slopes / own.detach()[:, None], 0.0)
        c = relative[:count] - torch.where(
            usable[:count], by_rows(own[:count], leaf) / own.detach()[:count, None], 0.0
        )
        level = anchor.calibration()[:count]

        def model(instance: Instance, z: Tensor) -> Tensor:
            factors = level * (c @ (z - centre)).clamp(max=50).exp()
            return margins(run.goals, anchor.means(instance, anchor.scaled(instance), factors))

        if all(row <= count for row in run.goals.floors):
            return model
        true = margins(run.goals, anchor.pf * (relative @ (leaf - centre)).exp())
        return matched(model, run, anchor.z, true.detach(), by_rows(true, leaf))
