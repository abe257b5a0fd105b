"""The order of an optimization: a sound start, the strategy's search, and then any choices."""

import math
from dataclasses import dataclass

import numpy as np
import torch

from torchrel.analysis.auto import Auto
from torchrel.analysis.estimator import Estimator, findings_of
from torchrel.analysis.first_order.surfaces import Array
from torchrel.analysis.life import life_of
from torchrel.analysis.sampling.sampler import Sampler
from torchrel.errors import ConvergenceError, GradientError, InputError
from torchrel.optimization.choices.limits import Factored, Limits, Targets
from torchrel.optimization.choices.search import ChoiceSearch
from torchrel.optimization.drivers.program import MANY_VARIABLES
from torchrel.optimization.run import Run, Strategy, StuckError
from torchrel.optimization.strategies.assessor import AssessingStrategy, baseline_probabilities
from torchrel.optimization.strategies.deterministic import (
    holds_at_means,
    quick_factored_design,
    sound_layout,
)

_YEARLY_ROUNDS = 5
_YEARLY_ERROR = 0.015


@dataclass
class _Yearly:
    z: Array
    years: float
    """The span's probability over the worst year's rate."""
    round: int = 0
    is_settled: bool = False


def search(run: Run, strategy: Strategy) -> Array:
    """A target on the worst year is met as one on the span, in a ratio that each round measures."""
    yearly = [limit for limit in run.goals.limits if limit.yearly is not None]
    if not yearly or not strategy.needs_targets:
        return _with_choices(run, strategy, "", run.space.start)
    own = run.remembered("yearly", _Yearly(run.space.start, yearly[0].years))
    while not own.is_settled:
        run.goals = run.goals.with_years(own.years)
        own.z = _with_choices(run, strategy, f" {own.round}" * bool(own.round), own.z)
        years, error = _measured_years(run, own.z)
        own.round += 1
        # It aims a standard error to the safe side.
        own.is_settled = abs(years / own.years - 1 - error) < error or own.round == _YEARLY_ROUNDS
        own.years = own.years if own.is_settled else years * (1 - error)
        run.save()
    run.goals = run.goals.with_years(own.years)
    return own.z


@torch.no_grad()
def _measured_years(run: Run, z: Array) -> tuple[float, float]:
    """With its relative error."""
    instance = run.instance(z)
    found = findings_of(Auto(rel_error=_YEARLY_ERROR), instance, run.goals, (run.study.seed, 0))
    life = life_of(instance, run.goals, found, _YEARLY_ERROR)
    if life is None or not life.rate.pf.any():
        raise ConvergenceError("sampling found no yearly rate here; set the target on the span")
    worst = life.rate[life.rate.pf.argmax()]
    return (life.cumulative.pf[-1] / worst.pf).item(), (worst.stderr / worst.pf).item()


def _with_choices(run: Run, strategy: Strategy, suffix: str, z: Array) -> Array:
    """The relaxed problem first, unless that would ask for a row between two of a catalogue's."""
    space = run.space
    if not space.options:
        return _continuous(run, strategy, suffix, z)
    is_relaxed = False
    if not space.rows:
        try:
            z = _continuous(run, strategy, suffix, z)
            is_relaxed = True
        except GradientError:  # as where the choice is a place in the model's own list
            run.note("The model has no slopes between the choices, so nothing was relaxed.")
        except StuckError:  # as where the model steps between them
            run.note("The relaxed problem could not be solved, so only the choices were tried.")
    relaxed_cost = math.inf
    if is_relaxed:
        with torch.no_grad():
            run.state.relaxed_cost = relaxed_cost = run.instance(z).cost().item()
    else:
        run.study.stage = run.study.statement.stages[-1]
        run.final = True
        if strategy.needs_targets:
            _settle_baseline(run, strategy, z)
        z = z if run.state.baseline is None else run.state.baseline

    limits: Limits = Factored(run)
    if strategy.needs_targets and run.first.dims:
        limits = Targets(run, _sampler_of(strategy)) if run.goals.limits else Limits()
    choices = ChoiceSearch(run, limits, f"choices{suffix}")
    z = strategy.among_choices(run, choices.best_from, z)
    with torch.no_grad():
        is_bound = relaxed_cost <= run.instance(z).cost().item()
    if not is_bound:
        run.state.relaxed_cost = choices.relaxed_cost(z)
    if not strategy.needs_targets:
        run.state.baseline = z if run.study.statement.has_factors else None
        _settle_targets(run, strategy, z)
    return z


def _continuous(run: Run, strategy: Strategy, suffix: str, z: Array) -> Array:
    def solved(z: Array) -> Array:
        found = strategy.solve(run, z)
        if not isinstance(found, np.ndarray) or found.shape != z.shape:
            raise InputError(
                f"solve of method {strategy.name!r} must return a NumPy vector like its z, such "
                "as run.accept(run.minimize(...)) gives"
            )
        return found

    if suffix:
        return run.staged(f"search{suffix}", solved, z)
    if strategy.finds_own_start:
        z = run.staged("search", solved, z)
        run.take_baseline_targets()
        return z
    if strategy.needs_targets:
        z = run.staged("start", lambda z: _sound_start(run, z), z)
        _settle_baseline(run, strategy, z)
        return run.staged("search", solved, z)
    z = run.staged("search", solved, z)
    if not run.space.options:
        run.state.baseline = z if run.study.statement.has_factors else None
        _settle_targets(run, strategy, z)
    return z


def _sound_start(run: Run, z: Array) -> Array:
    """The safety-factor design; or, with no factors, a design that holds at the mean inputs.

    Where failure is certain, a probability has no gradient to follow.
    """
    statement = run.study.statement
    if not statement.has_factors and len(run.space) > MANY_VARIABLES:
        return sound_layout(run, z) if run.study.stage is statement.stages[0] else z
    if not statement.has_factors and holds_at_means(run, z):
        return z
    solution = quick_factored_design(run, z)
    if any(target.like for target in statement.targets):
        run.accept(solution)
    run.state.baseline = solution.z if statement.has_factors and not solution.failure else None
    return solution.z


def _settle_baseline(run: Run, strategy: Strategy, z: Array) -> None:
    """The safety-factor design, which z relaxes, must be one that can be bought."""
    statement = run.study.statement
    if run.space.options and statement.has_factors:
        try:
            z = ChoiceSearch(run, Factored(run), "baseline choices", is_recorded=False).best_from(z)
            run.state.baseline = z
        except ConvergenceError:
            run.state.baseline = None
            if any(target.like for target in statement.targets):
                raise
    _settle_targets(run, strategy, z)


def _sampler_of(strategy: Strategy) -> Estimator:
    own = strategy.estimator if isinstance(strategy, AssessingStrategy) else None
    return own if isinstance(own, Sampler) else Auto()


def _settle_targets(run: Run, strategy: Strategy, z: Array) -> None:
    """z is the safety-factor design, if any target is to be like it."""
    if any(limit.pf is None for limit in run.goals.limits) and run.state.baseline_pf is None:
        estimator = strategy.estimator if isinstance(strategy, AssessingStrategy) else Auto()
        with torch.no_grad():
            run.state.baseline_pf = baseline_probabilities(run, estimator, run.instance(z))
    run.take_baseline_targets()
    run.save()
