"""Telling a target that cannot be reached from a method that is stuck."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch

from torchrel.analysis.auto import Auto
from torchrel.analysis.estimator import findings_of
from torchrel.analysis.first_order.surfaces import Array
from torchrel.analysis.verdicts import judge
from torchrel.errors import ConvergenceError, GradientError, ModelError, PrecisionError
from torchrel.optimization.models.model import CHOOSING
from torchrel.optimization.run import Run, Strategy, StuckError
from torchrel.optimization.state import RunState
from torchrel.optimization.strategies.defaults import SoraCorrected
from torchrel.optimization.strategies.deterministic import (
    factored_design,
    factored_margins,
)
from torchrel.probability.streams import Use

_ERROR = 0.02
_UNBOUNDED = 2  # the step from the start that stands for a missing bound
_SAME = 1e-3  # the distance within which two starts are one
_CYCLES = 12  # of each search
_LEARNING_CYCLES = 40  # on a surrogate, which has first to learn the new place
_ROUNDING = 1e-6  # by which a constraint may be broken


@dataclass(frozen=True)
class Feasibility:
    message: str
    optimum: Array | None = None
    """The result of another search, if one reached the targets."""


def search_for_feasible(run: Run, strategy: Strategy, stuck: StuckError) -> Feasibility:
    """Sample the likeliest designs, and run the default method from several of them."""
    missed = f" ({stuck})" if str(stuck) else ""
    opening = f"method {strategy.name!r} is stuck{missed}"
    starts = _starts(run)
    if not strategy.needs_targets or "search" not in run.state.records:
        return _of_safety_factors(run, opening, starts)
    try:
        witness = next((name for name, z in starts.items() if _meets_targets(run, z)), None)
        tried = list(starts.values()) if witness is None else [starts[witness]]
        if not run.effort.explores:
            tried = tried[:1] if witness is None else []
        if run.study is not run.true_study and witness is None:
            tried = [run.state.z]  # a surrogate would need new runs all the way from another
        if run.space.is_mesh:
            tried = []
        ends = []
        for z in tried:
            ends.append(_optimum_from(run, z))
            if isinstance(ends[-1], np.ndarray):
                break
    except ConvergenceError as error:  # the budget
        return Feasibility(
            f"{opening}, and in the search for a design that meets the targets {error}"
        )

    optimum = ends[-1] if ends and isinstance(ends[-1], np.ndarray) else None
    if witness is not None or optimum is not None:
        proof = f"{witness} meets them" if witness else "method 'sora-corrected' meets them"
        remedy = (
            "use method 'auto'" if optimum is not None else "start from there, or use 'sampling'"
        )
        return Feasibility(
            f"{opening}, though the targets can be reached: {proof}; {remedy}", optimum
        )
    if not any(isinstance(end, StuckError) for end in ends):
        return Feasibility(
            f"{opening}, and none of {len(starts)} other designs meets the targets; they may be "
            "out of reach, so widen the bounds, relax them, or try another start or method"
        )
    what = "the target is" if str(stuck) else "the targets and constraints together are"
    return Feasibility(
        f"{what} unreachable within the bounds{missed}, by searches from {len(ends)} of "
        f"{len(starts)} starts; widen the bounds or relax the target"
    )


def _starts(run: Run) -> dict[str, Array]:
    """By the words that a message calls them."""
    space = run.space
    high = np.where(np.isfinite(space.high), space.high, space.start + _UNBOUNDED)
    low = np.where(np.isfinite(space.low), space.low, space.start - _UNBOUNDED)
    candidates = {
        "the start": space.start,
        "a design that it visited": run.state.safest,
        "the safety-factor design": run.state.baseline,
        "the design where it stands": run.state.z,
        "the design at the upper bounds": high,
        "the design midway between the bounds": (low + high) / 2,
    }
    starts: dict[str, Array] = {}
    for name, z in candidates.items():
        if z is not None and all(np.abs(z - other).max() > _SAME for other in starts.values()):
            starts[name] = z
    return starts


def _meets_targets(run: Run, z: Array) -> bool:
    try:
        run.assessor.prepare(z, CHOOSING, np.inf)
        with torch.no_grad():
            instance = run.instance(z)
            # A constraint on the outcome is left to the search from there.
            if not instance.asks_for_outcome and (instance.flat_constraints() < -_ROUNDING).any():
                return False
            if not run.goals.limits or any(limit.yearly for limit in run.goals.limits):
                return False
            method = Auto(rel_error=_ERROR, max_evaluations=run.effort.trial_budget)
            found = findings_of(
                method, instance, run.goals.changed(decides=True), (run.study.seed, Use.TRIAL)
            )
    except (ModelError, PrecisionError):  # the model need not be defined at a corner
        return False
    return all(judge(limit, found).met for limit in run.goals.limits)


@contextlib.contextmanager
def _apart(run: Run) -> Iterator[None]:
    """For a search that shares the counts, but leaves the history and the checkpoint alone."""
    state = run.state
    keep = run.keep
    run.state = RunState(z=run.space.start, notes=state.notes)
    run.keep = None
    try:
        yield
    finally:
        state.assessments += run.state.assessments
        run.state = state
        run.keep = keep


def _optimum_from(run: Run, z: Array) -> Array | Exception:
    cycles = _CYCLES if run.study is run.true_study else _LEARNING_CYCLES
    try:
        with _apart(run):
            return SoraCorrected(max_iterations=cycles).solve(run, z)
    except (ConvergenceError, GradientError, ModelError, PrecisionError) as error:
        if run.true_study.counts.is_spent:
            raise
        return error


def _of_safety_factors(run: Run, opening: str, starts: dict[str, Array]) -> Feasibility:
    for name, z in starts.items():
        try:
            with torch.no_grad():
                instance = run.instance(z)
                parts = [factored_margins(instance), *instance.constraints().values()]
            holds = all((part >= 0).all() for part in parts)
            with _apart(run):
                holds = holds or not factored_design(run, z).infeasible
            if holds:
                return Feasibility(
                    f"{opening}, though the safety factors can be met; start from {name}"
                )
        except (ModelError, PrecisionError):
            continue
    return Feasibility(
        f"the safety factors and constraints together are unreachable within the bounds, by "
        f"searches from {len(starts)} starts; widen the bounds or lower the factors"
    )
