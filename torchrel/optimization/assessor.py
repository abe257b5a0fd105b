"""Sampled assessments of one design after another, on common random numbers."""

import dataclasses
from typing import Any

import torch

from torchrel.analysis.api import METHODS
from torchrel.analysis.goals import Goals
from torchrel.analysis.integration import Integration, Sampler
from torchrel.checks import between, whole_number
from torchrel.engine.study import Instance
from torchrel.errors import InputError
from torchrel.optimization.run import Run, Strategy
from torchrel.settings import choose

FINE, FINE_IF_DEAR = 0.003, 0.03
"""The relative error in a target's probability that an optimum is sampled to."""


class Iterated(Strategy):
    """A strategy that assesses one design after another.

    Attributes:
        max_iterations: the most designs to assess afresh.
        tolerance: the relative change in cost at which to stop: 1e-4, or 5e-4 for a `BlackBox`.
    """

    max_iterations: int = 60
    tolerance: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(
            max_iterations=whole_number(self.max_iterations, "max_iterations"),
            tolerance=None
            if self.tolerance is None
            else between(self.tolerance, "tolerance", 0, 1),
        )


class Sampled(Iterated):
    """`estimator` is a sampling method of `analyze`, by name or settings.

    Its `rel_error` is 0.3% by default, or 3% for a `BlackBox`.
    """

    estimator: Any = "auto"

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(estimator=choose(self.estimator, {}, METHODS))
        if not isinstance(self.estimator, Sampler) or self.estimator.name == "separable":
            raise InputError(
                f"method {self.name!r} needs an estimator that samples and has a gradient, not "
                f"{self.estimator.name!r}; for FORM use method 'ria' or 'sora'"
            )


def assess(
    run: Run,
    estimator: Sampler,
    instance: Instance,
    goals: Goals,
    moved: float,
    coarse: float = 0.0,
    repeatable: bool = True,
    partly: bool = True,
) -> Integration:
    """Sample a design that lies `moved` from the last one, to the error `coarse` if that is larger.

    The last plan is used again while it stays accurate, so that the two designs' errors cancel.
    """
    dear = instance.statement.is_dear
    request = estimator._request(instance, (run.study.seed, 0), FINE_IF_DEAR if dear else FINE)
    rel_error = request.rel_error and max(request.rel_error, coarse)
    plan, made_for = run.state.get("plan", (None, 0.0))
    integration = None
    if plan is not None and moved < 0.03 and made_for == rel_error:
        integration = Integration.repeat(instance, goals, plan)
    if integration is None or (rel_error and not dear and integration.shortfall(rel_error) > 2):
        request = dataclasses.replace(
            request,
            rel_error=rel_error,
            repeatable=repeatable,
            partly=partly,
            budget=min(request.budget, estimator.max_evaluations or 2**21)
            if rel_error
            else request.budget,
        )
        integration = estimator._sample(instance, goals, request)
    run.state["plan"] = (
        None if integration.method in ("subset", "separable") else integration.plan,
        rel_error,
    )
    run.assessed(integration.tally.pf)
    return integration


def settle_targets(run: Run, estimator: Sampler, instance: Instance) -> Integration:
    """Assess the safety-factor design, and make its probabilities the open targets."""
    with torch.no_grad():
        integration = assess(run, estimator, instance, run.goals, moved=1.0)
    tally = integration.tally
    for limit in run.goals.limits:
        pf = tally.pf[limit.row].item()
        if limit.pf is None and not (tally.resolved[limit.row] and 0 < pf < 1):
            raise InputError(
                f"the safety-factor design has no usable probability for {limit.label} ({pf:.3g}), "
                "so nothing can be like it; give that target a pf="
            )
    run.state["baseline pf"] = tally.pf.tolist()
    return integration
