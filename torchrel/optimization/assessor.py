"""Sampled assessments of one design after another, on common random numbers."""

import dataclasses
import functools
import math
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from torchrel.analysis.api import as_estimator
from torchrel.analysis.auto import Auto
from torchrel.analysis.estimator import Estimator, Findings
from torchrel.analysis.first_order.surfaces import Array, array
from torchrel.analysis.goals import Goals
from torchrel.analysis.life import life_of
from torchrel.analysis.outcome import Sampled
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
from torchrel.optimization.slacks import index, indices, target_beta, yearly_index
from torchrel.probability.special import normal_log_pdf
from torchrel.probability.streams import Use

FINEST = 0.005
"""The least relative error that an optimum is checked to."""

_STILL_SERVES = 2  # times the wanted error, up to which an old plan is kept
_FEW_TARGETS = 12
_NEARBY = 0.03  # a move in the design over which the same samples serve
_SIMILAR = 0.3  # and over which the same importance density may
_SLOW_BUDGET = 2**13  # some minutes of solves
_FEWEST = 3  # effective failures, for an estimate above its target to be believed
_UNSEEN_ERRORS = 4
_SURE = 2.5  # standard errors within its limits, for a choice to be accepted
_MOMENT_SAMPLES = 2**15
_FEW_MOMENT_SAMPLES = 2**9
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
    request = estimator.request(
        instance, (run.study.seed, Use.ESTIMATE), run.effort.assessment_error
    )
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


@dataclass(frozen=True, kw_only=True)
class Assessment:
    """What sampling has found of a design's rows, which are some goals' limits."""

    simulation: Simulation
    indices: Array
    """Each row's β; or, where too few samples fail to tell, one that it is at least."""
    errors: Array
    """Their standard errors."""
    is_known: np.ndarray
    slacks: Array
    """Of the targets, β less their own."""
    curves: Tensor
    constraints: Callable[[], tuple[Tensor, Tensor]]
    """The problem's own, with the standard errors that an outcome gives them."""

    @functools.cached_property
    def is_sound(self) -> bool | None:
        """Whether the design surely meets its targets and constraints; None if that is unclear."""
        values, errors = map(array, self.constraints())
        is_sampled = errors > 0
        slacks = np.r_[self.slacks, values[is_sampled]]
        reach = _SURE * np.r_[self.errors[: len(self.slacks)], errors[is_sampled]]
        is_known = np.r_[self.is_known[: len(self.slacks)], is_sampled[is_sampled]]
        if ((slacks + reach < 0) & is_known).any() or self.simulation.missed(None):
            return False
        return True if (slacks - reach >= 0).all() else None


class Assessor:
    """Tells the truth about a design, by sampling the model with the `estimator`."""

    def __init__(self, run: Run, estimator: Estimator | None) -> None:
        self.run = run
        self.estimator = estimator or Auto()
        self.reach = math.inf
        """How far from the last design a step may go."""
        self.trust = 1.0
        """The share of the usual error after which a last step needs no assessment."""
        self.aim = 1.0
        """The share of a target to aim at."""

    def in_use(self) -> AbstractContextManager[None]:
        return nullcontext()

    def default_check(self) -> Estimator | None:
        """The estimator that suits the optimum, if the usual one does not."""
        return None

    def standing_in(self, instance: Instance) -> Instance:
        """The instance that it would sample in place of this one."""
        return instance

    def prepare(self, z: Array, phase: str, moved: float) -> bool:
        """Before a cycle at z. Returns whether it is as accurate there as the phase needs."""
        return True

    def at_means(self, solve: Callable[[Array], Array], z: Array) -> Array:
        """The design that `solve` gives from z, by the responses to the mean inputs."""
        return solve(z)

    @torch.no_grad()
    def probabilities(self, z: Array) -> list[float]:
        """Of the safety-factor design, for the targets that are like it."""
        run = self.run
        instance = run.instance(z)
        if isinstance(self.estimator, Sampler):
            found: Tally | Findings = assess(run, self.estimator, instance, run.goals, 1.0).tally
        else:
            found = run.assess(instance, self.estimator)
        require_usable_baseline(run, found)
        return [*map(float, found.pf)]

    @torch.no_grad()
    def assess(
        self, instance: Instance, rows: Goals, moved: float, rel_error: float, repeatable: bool
    ) -> Assessment:
        run = self.run
        has_years = rows.reads_curves or any(limit.yearly for limit in rows.limits)
        sampler = self.estimator if isinstance(self.estimator, Sampler) else Auto()
        simulation = assess(
            run,
            sampler,
            instance,
            run.goals,
            moved,
            rel_error,
            repeatable=repeatable or has_years,
            extends=True,
        )
        tally = simulation.tally
        numbers = [limit.goal for limit in rows.limits]
        pf = tally.pf / self.aim
        beta = indices(rows, pf.clamp(max=run.goals.ceilings(pf)))
        errors = tally.scatter[numbers] / normal_log_pdf(index(tally.pf[numbers])).exp()
        life = (
            life_of(instance, run.goals, simulation.findings(None), rel_error)
            if has_years
            else None
        )
        for row, limit in enumerate(rows.limits):
            if limit.yearly is not None and life is not None and life.rate.pf.any():
                worst = life.rate[life.rate.pf.argmax()]
                beta[row] = yearly_index(limit.years * worst.pf / self.aim)
                errors[row] = limit.years * worst.stderr / normal_log_pdf(beta[row]).exp()

        targets = np.array([target_beta(limit) for limit in rows.limits])
        is_resolved = array(tally.resolved & (tally.pf > 0))[numbers].astype(bool)
        is_missed = (array(beta) < targets) & (array(tally.effective)[numbers] >= _FEWEST)
        # With no failure seen, it is at least a little safer than the samples could have shown.
        most = (tally.pf + _UNSEEN_ERRORS * (tally.scatter + tally.unseen)).clamp(max=0.5)
        known = np.where(is_resolved | is_missed, array(beta), array(index(most))[numbers])

        def constraints() -> tuple[Tensor, Tensor]:
            if not instance.asks_for_outcome:
                return pf[:0], pf[:0]
            found = simulation.findings(None)
            outcome = Sampled(
                instance,
                run.goals,
                found,
                life,
                moment_samples(instance),
                (run.study.seed, Use.MOMENTS),
            )
            return outcome.of(instance, Instance.flat_constraints, 1 / self.aim)

        count = len(run.goals.limits)
        return Assessment(
            simulation=simulation,
            indices=known,
            errors=np.where(is_resolved & np.isfinite(known), array(errors), 0.0),
            is_known=is_resolved | is_missed,
            slacks=(known - targets)[:count],
            curves=pf[:0] if life is None else torch.cat([life.cumulative.pf, life.rate.pf]),
            constraints=constraints,
        )


def moment_samples(instance: Instance) -> int:
    """For the means and the deviations of an outcome, to 0.4% of the latter; or 3% at most."""
    return (
        _FEW_MOMENT_SAMPLES
        if instance.is_slow or instance.evaluator.is_expensive
        else _MOMENT_SAMPLES
    )


def require_usable_baseline(run: Run, found: Tally | Findings) -> None:
    for limit in run.goals.limits:
        pf = found.pf[limit.goal].item()
        if limit.pf is None and not (found.resolved[limit.goal] and 0 < pf < 1):
            raise InputError(
                f"the safety-factor design has no usable probability for {limit.label} "
                f"({pf:.3g}), so nothing can be like it; give that target a pf="
            )
