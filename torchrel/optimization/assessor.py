"""Sampled assessments of one design after another, on common random numbers."""

import dataclasses
import math
from typing import Any

import torch

from torchrel.analysis.api import METHODS
from torchrel.analysis.auto import EXPLORING
from torchrel.analysis.goals import Goals
from torchrel.analysis.integration import Integration, Sampler
from torchrel.checks import between, whole_number
from torchrel.engine.study import Instance
from torchrel.errors import ConvergenceError, InputError
from torchrel.optimization.run import Run, Strategy
from torchrel.settings import choose

FINE, FINE_IF_DEAR = 0.003, 0.03
"""The relative error in a target's probability that an optimum is sampled to."""

FINEST = 0.005
_FEW_TARGETS = 12
_NEARBY = 0.03  # a move in the design over which the same samples serve
_SIMILAR = 0.3  # and over which the same importance density may
_NARROW = 64  # values in a sample, up to which a model is cheap enough for the finest errors


def fine_error(instance: Instance, goals: Goals) -> float:
    """The relative error that a design is landed on its targets with, and checked to.

    It is 0.5%, up to 1% for a large model, and 2% for many targets, each of which needs samples of
    its own. 1% is 0.003 in β, or about 0.03% of a structure's cost.
    """
    if len(goals.limits) > _FEW_TARGETS:
        return 4 * FINEST
    return FINEST * min(max(math.sqrt(instance.width / _NARROW), 1), 2)


def fine_budget(instance: Instance) -> int:
    """The most samples to spend on that: 2²², and down to 2¹⁸ for a large model."""
    return 2**22 >> min(max(round(math.log2(instance.width / _NARROW)), 0), 4)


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

    def _unsettled(self) -> ConvergenceError:
        return ConvergenceError(
            f"method {self.name!r} did not settle in {self.max_iterations} iterations; raise "
            "max_iterations or tolerance, or try another start or method"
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
    extends: bool = False,
) -> Integration:
    """Sample a design that lies `moved` from the last one, to the error `coarse` if that is larger.

    The last plan is used again while it stays accurate, so that the two designs' errors cancel.
    With `extends`, it is also carried on to a finer error, which saves finding the regions again.
    """
    dear = instance.statement.is_dear
    request = estimator._request(instance, (run.study.seed, 0), FINE_IF_DEAR if dear else FINE)
    rel_error = request.rel_error and max(request.rel_error, coarse)
    plan, made_for = run.state.get("plan", (None, 0.0))
    integration = None
    budget = request.budget
    if rel_error:
        budget = min(budget, estimator.max_evaluations or fine_budget(instance) // 2)
    if plan is not None and moved < _NEARBY and made_for == rel_error:
        integration = Integration.repeat(instance, goals, plan)
    elif plan is not None and plan.proposal and extends and rel_error and moved < _SIMILAR:
        integration = Integration.repeat(instance, goals, plan)
        if integration.shortfall(max(made_for, rel_error)) < 2:
            integration.refine(rel_error, budget, 0)
    if integration is not None and rel_error and not dear and integration.count < budget:
        integration = integration if integration.shortfall(rel_error) <= 2 else None
    if integration is None:
        if extends:  # whose plan will serve again, so finding the regions repays sooner
            request = dataclasses.replace(request, most_plain=EXPLORING)
        request = dataclasses.replace(
            request, rel_error=rel_error, repeatable=repeatable, partly=partly, budget=budget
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
