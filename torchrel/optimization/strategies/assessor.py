"""Sampled assessments of one design after another, on common random numbers."""

import dataclasses
import math
from typing import Any, ClassVar

from torchrel.analysis.api import as_estimator
from torchrel.analysis.estimator import Estimator, Findings
from torchrel.analysis.goals import Goals
from torchrel.analysis.sampling.choice import EXPLORING
from torchrel.analysis.sampling.lines import suits_lines
from torchrel.analysis.sampling.sampler import Request, Sampler
from torchrel.analysis.sampling.simulation import Simulation
from torchrel.analysis.sampling.tally import Tally
from torchrel.checks import between, whole_number
from torchrel.engine.effort import CHEAP
from torchrel.engine.instance import Instance
from torchrel.errors import ConvergenceError, InputError
from torchrel.optimization.run import Run, Strategy

FINEST = 0.005
"""The least relative error that an optimum is checked to."""

_STILL_SERVES = 2  # times the wanted error, up to which an old plan is kept
_FEW_TARGETS = 12
_NEARBY = 0.03  # a move in the design over which the same samples serve
_SIMILAR = 0.3  # and over which the same importance density may
_SLOW_BUDGET = 2**13  # some minutes of solves
_NARROW = 64  # values in a sample, up to which a model is cheap enough for the finest errors


def fine_error(instance: Instance, goals: Goals) -> float:
    """The relative error that a design is landed on its targets with, and checked to.

    It is 0.5%, up to 1% for a large model, 2% for many targets, each of which needs samples of its
    own, and 3% for a slow model. 1% is 0.003 in β, or about 0.03% of a structure's cost.
    """
    if instance.is_slow:
        return 6 * FINEST
    if len(goals.limits) > _FEW_TARGETS:
        return 4 * FINEST
    return FINEST * min(max(math.sqrt(instance.width / _NARROW), 1), 2)


def fine_budget(instance: Instance) -> int:
    """The most samples to spend on that: 2²², and down to 2¹⁸ for a large model."""
    if instance.is_slow and suits_lines(Goals(instance)):
        return _SLOW_BUDGET
    halvings = min(max(round(math.log2(instance.width / _NARROW)), 0), 4)
    return CHEAP.check_budget >> halvings


class IterativeStrategy(Strategy):
    """A strategy that assesses one design after another.

    Attributes:
        max_iterations: the most designs to assess afresh.
        tolerance: the relative change in cost at which to stop: 1e-4, or 5e-4 for a `BlackBox`.
    """

    max_iterations: int = 60
    tolerance: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(max_iterations=whole_number(self.max_iterations, "max_iterations"))
        if self.tolerance is not None:
            self._set(tolerance=between(self.tolerance, "tolerance", 0, 1))

    def unsettled(self) -> ConvergenceError:
        return ConvergenceError(
            f"method {self.name!r} did not settle in {self.max_iterations} iterations; raise "
            "max_iterations or tolerance, or try another start or method"
        )


class AssessingStrategy(IterativeStrategy):
    """`estimator` is a sampling method of `analyze`, by name or settings.

    Its `rel_error` is 0.3% by default, or 3% for a `BlackBox`.
    """

    estimator: Any = "auto"

    needs_samples: ClassVar[bool] = True
    """Whether it works on the estimator's samples, or else can do with its probabilities alone."""

    def __post_init__(self) -> None:
        super().__post_init__()
        estimator = as_estimator(self.estimator, {})
        self._set(estimator=estimator)
        if estimator.is_approximate or not estimator.has_gradient:
            raise InputError(
                f"method {self.name!r} needs an estimator that samples and has a gradient, not "
                f"{estimator.name!r}; for FORM use method 'ria' or 'sora'"
            )
        if self.needs_samples and not isinstance(estimator, Sampler):
            raise InputError(
                f"method {self.name!r} works on the samples of a built-in estimator; with "
                f"{estimator.name!r} use method 'sampling'"
            )


def assess(
    run: Run,
    estimator: Sampler,
    instance: Instance,
    goals: Goals,
    moved: float,
    coarse: float = 0.0,
    *,
    repeatable: bool = True,
    partly: bool = True,
    extends: bool = False,
) -> Simulation:
    """Sample a design that lies `moved` from the last one, to the error `coarse` if that is larger.

    The last plan is used again while it stays accurate, so that the two designs' errors cancel.
    With `extends`, it is also carried on to a finer error, which saves finding the regions again.
    """
    request = estimator.request(instance, (run.study.seed, 0), run.effort.assessment_error)
    request = dataclasses.replace(request, repeatable=repeatable, partly=partly)
    if request.rel_error is not None:
        budget = min(request.budget, estimator.max_evaluations or fine_budget(instance) // 2)
        rel_error = max(request.rel_error, coarse)
        request = dataclasses.replace(request, rel_error=rel_error, budget=budget)
    if extends:  # its plan will serve again, so finding the regions repays sooner
        request = dataclasses.replace(request, most_plain=EXPLORING)

    simulation = _by_last_plan(run, instance, goals, request, moved, extends)
    if simulation is None:
        with run.study.counts.within(estimator.max_evaluations):
            simulation = estimator.simulate(instance, goals, request)
    run.state.plan = simulation.plan if simulation.is_repeatable else None
    run.state.plan_error = request.rel_error
    run.assessed(simulation.tally.pf)
    return simulation


def _by_last_plan(
    run: Run, instance: Instance, goals: Goals, request: Request, moved: float, extends: bool
) -> Simulation | None:
    plan = run.state.plan
    rel_error = request.rel_error
    if plan is None:
        return None
    if moved < _NEARBY and run.state.plan_error == rel_error:
        simulation = Simulation.repeat(instance, goals, plan)
    elif extends and plan.proposal and rel_error and moved < _SIMILAR:
        simulation = Simulation.repeat(instance, goals, plan)
        if simulation.shortfall(max(run.state.plan_error or 0.0, rel_error)) < _STILL_SERVES:
            simulation.refine(rel_error, request.budget, 0)
    else:
        return None
    could_do_better = run.effort.explores and simulation.count < request.budget
    if rel_error and could_do_better and simulation.shortfall(rel_error) > _STILL_SERVES:
        return None
    return simulation


def baseline_probabilities(run: Run, estimator: Estimator, instance: Instance) -> list[float]:
    """Assess the safety-factor design, whose probabilities the open targets take."""
    if isinstance(estimator, Sampler):
        found: Tally | Findings = assess(run, estimator, instance, run.goals, moved=1.0).tally
    else:
        found = run.assess(instance, estimator)
    require_usable_baseline(run, found)
    pf: list[float] = found.pf.tolist()
    return pf


def require_usable_baseline(run: Run, found: Tally | Findings) -> None:
    for limit in run.goals.limits:
        own = found.pf[limit.goal].item()
        if limit.pf is None and not (found.resolved[limit.goal] and 0 < own < 1):
            raise InputError(
                f"the safety-factor design has no usable probability for {limit.label} "
                f"({own:.3g}), so nothing can be like it; give that target a pf="
            )
