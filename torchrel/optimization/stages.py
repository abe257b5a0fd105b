"""The order of an optimization: a sound start, the strategy's search, and then any choices."""

import contextlib
import functools

import numpy as np
import torch

from torchrel.analysis.first_order.surfaces import Array, array
from torchrel.errors import ConvergenceError, GradientError, InputError
from torchrel.optimization.aims import Kinds, needs_of
from torchrel.optimization.loop import TOLERANCE, Loop
from torchrel.optimization.models.cloud import LocalCloud
from torchrel.optimization.models.model import CHOOSING, QuickModel
from torchrel.optimization.models.planes import knees_of
from torchrel.optimization.models.tangent_planes import TangentPlanes
from torchrel.optimization.run import Run, Strategy, StuckError
from torchrel.optimization.steps.choices import Choosing, Walk, Walked
from torchrel.optimization.strategies.defaults import SoraCorrected
from torchrel.optimization.strategies.deterministic import (
    holds_at_means,
    quick_factored_design,
    relative_factored_margins,
    sound_layout,
)

_BASELINE_PATIENCE = 4  # for the safety-factor design, which only serves for comparison


def search(run: Run, strategy: Strategy) -> Array:
    """With choices, the relaxed problem first, unless that would ask for a row between two."""
    z = run.space.start
    run.goals = run.goals.changed(wanted=needs_of(run).floors)
    run.study.outcome_of = run.safe_outcome
    if not run.space.options:
        return _continuous(run, strategy, z)
    relaxed = None
    if not run.space.rows:
        try:
            relaxed = _continuous(run, strategy, z)
        except GradientError:  # as where the choice is a place in the model's own list
            run.note("The model has no slopes between the choices, so nothing was relaxed.")
        except StuckError:  # as where the model steps between them
            run.note("The relaxed problem could not be solved, so only the choices were tried.")
    if relaxed is None:
        run.begin_stage(-1)
        if strategy.needs_targets:
            _settle_baseline(run, z)
        z = z if run.state.baseline is None else run.state.baseline
    if strategy.needs_targets and run.first.dims:
        return _chosen(run, z if relaxed is None else relaxed)

    walk = _factored_walk(run, "choices", z if relaxed is None else relaxed)
    z = walk.to_end()
    with torch.no_grad():
        run.record(z, walk.record.cost)
        walk.price_relaxed(z)
    run.state.baseline = z if run.study.statement.has_factors else None
    _settle_targets(run, z)
    return z


def _chosen(run: Run, z: Array) -> Array:
    has_rows = run.goals.of_interest
    kinds: Kinds = [TangentPlanes, LocalCloud] if has_rows else [QuickModel]
    step = functools.partial(Choosing, tolerance=TOLERANCE)
    if "choosing" not in run.state.records:
        run.forget(TangentPlanes.name)
    found = Loop(name="choosing", kinds=kinds, step_for=step, first_phase=CHOOSING).solve(run, z)
    assert found is not None
    return found


def _continuous(run: Run, strategy: Strategy, z: Array) -> Array:
    def solved(z: Array) -> Array:
        found = strategy.solve(run, z)
        if not isinstance(found, np.ndarray) or found.shape != z.shape:
            raise InputError(
                f"solve of method {strategy.name!r} must return a NumPy vector like its z, such "
                "as run.accept(run.minimize(...)) gives"
            )
        if run.space.options and run.final:
            with torch.no_grad():
                run.state.relaxed_cost = (
                    run.state.cost
                    if run.first.asks_for_outcome
                    else run.instance(found).cost().item()
                )
        return found

    if not strategy.needs_targets:
        z = run.staged("search", solved, z)
        if not run.space.options:
            run.state.baseline = z if run.study.statement.has_factors else None
            _settle_targets(run, z)
        return z
    start = functools.partial(run.assessor.at_means, functools.partial(_sound_start, run))
    z = run.staged("start", start, z)
    _settle_baseline(run, z)
    z = run.staged("search", solved, z)
    if strategy.is_corrected or not any(limit.yearly for limit in run.goals.limits):
        return z
    run.note("The method met a target on the span; sampling then moved it onto the worst year's.")
    return SoraCorrected().solve(run, z)


def _sound_start(run: Run, z: Array) -> Array:
    """The safety-factor design; or, with no factors, a design that holds at the mean inputs.

    Where failure is certain, a probability has no gradient to follow.
    """
    statement = run.study.statement
    if not statement.has_factors and (run.space.is_mesh or run.first.asks_for_outcome):
        return sound_layout(run, z) if run.study.stage is statement.stages[0] else z
    if not statement.has_factors and holds_at_means(run, z):
        return z
    solution = quick_factored_design(run, z)
    run.state.baseline = solution.z if statement.has_factors and not solution.failure else None
    if any(target.like for target in statement.targets) and run.study is run.true_study:
        run.accept(solution)
    return solution.z


def _factored_walk(run: Run, name: str, z: Array) -> Walk:
    knees = knees_of(run.first)
    return Walk(
        run,
        run.remembered(name, Walked(z)),
        lambda instance: array(relative_factored_margins(instance, knees)),
        lambda margins: (margins, np.eye(len(margins))),
    )


def _settle_baseline(run: Run, z: Array) -> None:
    """The safety-factor design, which z relaxes, must be one that can be bought."""
    name = "baseline choices"

    def cheapest(z: Array) -> Array:
        if run.study is not run.true_study:  # each surrogate has its own
            run.forget(name)
        walk = _factored_walk(run, name, z)
        walk.patience = _BASELINE_PATIENCE
        return walk.to_end()

    if (
        run.space.options
        and run.study.statement.has_factors
        and "choosing" not in run.state.records
    ):
        run.state.baseline = None
        with contextlib.suppress(ConvergenceError):
            run.state.baseline = run.assessor.at_means(cheapest, z)
    _settle_targets(run, z if run.state.baseline is None else run.state.baseline)


def _settle_targets(run: Run, z: Array) -> None:
    """z is the safety-factor design, if any target is to be like it."""
    if any(limit.pf is None for limit in run.goals.limits) and run.state.baseline_pf is None:
        if run.state.baseline is None:
            raise ConvergenceError(
                "no safety-factor design was found, so no target can be like it; start nearer to "
                "it, add larger choices, or give the target a pf="
            )
        run.state.baseline_pf = run.assessor.probabilities(z)
    run.take_baseline_targets()
    run.save()
