"""Optimization on the probabilistic sufficiency factor."""

import torch
from torch import Tensor

from torchrel.analysis.first_order.surfaces import Array
from torchrel.analysis.inverse.factors import FITTED_BETAS, Factors, extrapolation, require_monotone
from torchrel.analysis.inverse.sufficiency import FEWEST_TO_EXTRAPOLATE, PLAIN_SAMPLES, plain_plan
from torchrel.checks import whole_number
from torchrel.engine.instance import Instance
from torchrel.errors import ArgumentError, InputError
from torchrel.optimization.assessor import AssessingStrategy, assess
from torchrel.optimization.run import Run, Strategy
from torchrel.optimization.slacks import slacks, target_beta
from torchrel.optimization.strategies.sampling import (
    PLAIN_REACH,
    STEPS_BEFORE_LIMITS,
    WEIGHTED_REACH,
)
from torchrel.optimization.strategies.successive import Local, successive


class Psf(AssessingStrategy):
    """s* ≥ 1 for every target, on common random numbers (Qu and Haftka 2004; Ramu et al. 2006).

    The factor is nearly linear in the design and never saturates, unlike a probability.

    Attributes:
        extrapolate: use the quadratic in ln β, fitted between β = 2 and 3 on `samples` plain
            samples (100,000 by default). The design then carries that quadratic's error.
    """

    name = "psf"
    extrapolate: bool = False
    samples: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.samples is not None:
            self._set(samples=whole_number(self.samples, "samples", FEWEST_TO_EXTRAPOLATE))
        if (self.samples and not self.extrapolate) or (
            self.extrapolate and not self.estimator.is_automatic
        ):
            raise ArgumentError(
                "method 'psf' takes samples= with extrapolate=True, and estimator= without"
            )

    def suited_to(self, run: Run) -> Strategy:
        for goal in run.goals.of_interest:
            require_monotone(run.goals, goal)
        if not self.estimator.is_repeatable:
            raise InputError(
                f"method 'psf' cannot repeat the samples of {self.estimator.name!r}; use "
                "estimator='auto'"
            )
        return self

    def solve(self, run: Run, z: Array) -> Array:
        if self.extrapolate:
            run.note("The targets were met by extrapolation; only the check can verify them.")
            return run.accept(
                run.minimize(
                    lambda instance, _: self._extrapolated(run, instance), z, recorded=True
                )
            )

        def model_at(z: Array, moved: float, coarse: float) -> Local:
            with torch.no_grad():
                integration = assess(
                    run, self.estimator, run.instance(z), run.goals, moved, coarse, partly=False
                )
            plan = integration.plan

            def constraints(instance: Instance, z: Tensor) -> Tensor:
                factors = Factors(instance, run.goals, plan)
                run.assessed()
                return torch.stack(
                    [factors.factor(limit.goal, limit.pf or 0.0) - 1 for limit in run.goals.limits]
                )

            return Local(
                slacks(run.goals, integration.tally.pf),
                constraints,
                PLAIN_REACH if plan.proposal is None else WEIGHTED_REACH,
            )

        return successive(run, self, z, model_at, PLAIN_REACH, STEPS_BEFORE_LIMITS)

    def _extrapolated(self, run: Run, instance: Instance) -> Tensor:
        factors = Factors(
            instance, run.goals, plain_plan(instance, "auto", self.samples or PLAIN_SAMPLES)
        )
        run.assessed()

        def factor(goal: int, pf: float, beta: float) -> Tensor:
            if beta <= FITTED_BETAS[-1]:
                return factors.factor(goal, pf)
            return extrapolation(run.study.tensor(beta)) @ factors.fitted(goal)

        return torch.stack(
            [
                factor(limit.goal, limit.pf or 0.0, target_beta(limit)) - 1
                for limit in run.goals.limits
            ]
        )
