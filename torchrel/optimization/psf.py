"""Optimization on the probabilistic sufficiency factor."""

import torch
from torch import Tensor

from torchrel.analysis.factors import Factors, extrapolation, require_monotone
from torchrel.analysis.sufficiency import FEWEST_TO_EXTRAPOLATE, plain_plan
from torchrel.analysis.surfaces import Array
from torchrel.checks import whole_number
from torchrel.engine.study import Instance
from torchrel.errors import ArgumentError, InputError
from torchrel.optimization.assessor import Sampled, assess
from torchrel.optimization.margins import margins, target_beta
from torchrel.optimization.run import Run, Strategy
from torchrel.optimization.successive import Local, successive


class Psf(Sampled):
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
            self.extrapolate and self.estimator.name != "auto"
        ):
            raise ArgumentError(
                "method 'psf' takes samples= with extrapolate=True, and estimator= without"
            )

    def _for(self, run: Run) -> Strategy:
        for row in run.goals.floors:
            require_monotone(run.goals, row)
        if self.estimator.name == "subset":
            raise InputError(
                "method 'psf' cannot repeat the samples of 'subset'; use estimator='auto'"
            )
        return self

    def _solve(self, run: Run, z: Array) -> Array:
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
                    [factors.factor(limit.row, limit.pf or 0.0) - 1 for limit in run.goals.limits]
                )

            return Local(
                margins(run.goals, integration.tally.pf),
                constraints,
                1.5 if plan.proposal is None else 0.3,
            )

        return successive(run, self, z, model_at, reach=1.5, patience=6)

    def _extrapolated(self, run: Run, instance: Instance) -> Tensor:
        factors = Factors(
            instance, run.goals, plain_plan(instance, "auto", self.samples or 100_000)
        )
        run.assessed()

        def factor(row: int, pf: float, beta: float) -> Tensor:
            if beta <= 3:
                return factors.factor(row, pf)
            return extrapolation(run.study.tensor(beta)) @ factors.fitted(row)

        return torch.stack(
            [
                factor(limit.row, limit.pf or 0.0, target_beta(limit)) - 1
                for limit in run.goals.limits
            ]
        )
