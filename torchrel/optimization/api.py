"""`optimize`: the cheapest design that meets the targets."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch

from torchrel.analysis.active.estimator import Active
from torchrel.analysis.api import as_estimator, require_same_on_ranks
from torchrel.analysis.auto import Auto
from torchrel.analysis.estimator import Estimator
from torchrel.analysis.first_order.surfaces import Array
from torchrel.checks import strict
from torchrel.engine.study import Study
from torchrel.errors import ConvergenceError, InputError, Interrupted
from torchrel.files.storage import FilePath
from torchrel.model.problem import Problem
from torchrel.optimization.checkpoint import Checkpoint
from torchrel.optimization.conclusion import Checks, finished, unfinished
from torchrel.optimization.drivers.program import MANY_VARIABLES
from torchrel.optimization.feasibility import search_for_feasible
from torchrel.optimization.result import Optimum
from torchrel.optimization.run import Run, Strategy, StuckError
from torchrel.optimization.strategies.active import ActiveStrategy
from torchrel.optimization.strategies.assessor import AssessingStrategy, baseline_probabilities
from torchrel.optimization.strategies.auto import AutoStrategy
from torchrel.optimization.strategies.corrected.strategy import SoraCorrected
from torchrel.optimization.strategies.deterministic import (
    Deterministic,
    holds_at_means,
    quick_factored_design,
    sound_layout,
)
from torchrel.optimization.strategies.ecard import (
    Ecard,
    EcardCharacteristic,
    EcardCorrected,
    EcardScale,
)
from torchrel.optimization.strategies.esd import Esd
from torchrel.optimization.strategies.layout.strategy import SingleLoopCorrected
from torchrel.optimization.strategies.performance import Pma, SingleLoop, Sora
from torchrel.optimization.strategies.psf import Psf
from torchrel.optimization.strategies.ria import Ria
from torchrel.optimization.strategies.sampling import Sampling
from torchrel.progress import Progress, reporting
from torchrel.settings import changed_fields, choose

STRATEGIES: dict[str, type[Strategy]] = {
    strategy.name: strategy
    for strategy in (
        *(AutoStrategy, Deterministic, Sampling),
        *(Ecard, EcardScale, EcardCharacteristic, EcardCorrected),
        *(Ria, Pma, Sora, SoraCorrected, SingleLoop, SingleLoopCorrected, Psf, Esd, ActiveStrategy),
    )
}


@strict
def optimize(
    problem: Problem,
    method: str | Strategy | Active = "auto",
    *,
    start: Mapping[str, Any] | None = None,
    seed: int = 0,
    device: Any = None,
    check: bool | str | Estimator = True,
    checkpoint: FilePath | None = None,
    resume: bool = False,
    dtype: torch.dtype = torch.float64,
    distributed: bool = True,
    progress: bool | Progress | None = None,
    **settings: Any,
) -> Optimum:
    """The design of least cost that meets the problem's targets and constraints.

    Args:
        method: a name, a settings object, or your own `extend.Strategy`. Further keywords change
            its settings, such as `driver`.
        start: values that replace the design variables' starts.
        check: whether to analyse the final design with fresh random numbers, or by which method.
        checkpoint: a file that is rewritten at each iteration.
        resume: carry on from that file, if it exists.
        dtype, distributed, progress: as for `analyze`.

    Raises:
        ConvergenceError: if the search does not converge or the targets cannot be reached.
        Interrupted: on Ctrl-C. Both carry the result so far as `partial`.
    """
    if isinstance(method, Active):  # one name serves both calls
        method = ActiveStrategy(**changed_fields(method))
    asked = choose(method, settings, STRATEGIES, Strategy)
    checker = None if isinstance(check, bool) else as_estimator(check, {})
    if resume and checkpoint is None:
        raise InputError("resume=True needs checkpoint=, the file to carry on from")
    with reporting(progress) as report, torch.enable_grad():
        study = Study(problem, seed, device, dtype, distributed, report)
        if start is not None:
            study = Study(_started(study, start), seed, device, dtype, distributed, report)
        _require_complete(study, asked)
        run = Run(study, asked.driver)
        require_same_on_ranks(run.first, asked.name)
        if budget := asked.max_evaluations or run.effort.optimization_budget:
            study.counts.limit = budget - study.evaluator.uncounted_runs
        if checkpoint is not None:
            file = Checkpoint(checkpoint, run, asked)
            if stored := file.stored(resume):
                run.resume(stored)
            run.keep = file.save
        strategy = asked.suited_to(run)
        try:
            z = _search_or_explain(run, asked, strategy)
            checks = None
            if check:
                checks = (
                    Checks.default(run, strategy) if checker is None else Checks.by(checker, run)
                )
            return finished(run, asked, strategy, z, checks)
        except ConvergenceError as error:
            error.partial = unfinished(run, asked, strategy, str(error))
            raise
        except KeyboardInterrupt:
            raise Interrupted(unfinished(run, asked, strategy, "interrupted")) from None


def _search_or_explain(run: Run, asked: Strategy, strategy: Strategy) -> Array:
    """A method that is stuck cannot tell whether the targets are out of reach, so that is tried."""
    try:
        return _search(run, strategy)
    except StuckError as stuck:
        found = search_for_feasible(run, strategy, stuck)
    if found.optimum is None or not asked.is_automatic:
        raise ConvergenceError(found.message) from None
    run.note("The search was stuck, so corrected SORA went on from another start.")
    return found.optimum


def _started(study: Study, start: Mapping[str, Any]) -> Problem:
    values = study.at(start).design
    variables = study.problem.design
    design = {k: v._started_at(values[k]) for k, v in variables.items()}
    return study.problem.replace(design=design)


def _require_complete(study: Study, strategy: Strategy) -> None:
    problem = study.problem
    statement = study.statement
    parts = {"design": problem.design, "cost": problem.cost is not None}
    parts["targets"] = statement.targets or not strategy.needs_targets
    missing = [f"{name}=" for name, given in parts.items() if not given]
    if missing:
        raise InputError(f"to be optimized, the problem needs {' and '.join(missing)}")
    if any(target.like for target in statement.targets) and not statement.has_factors:
        raise InputError(
            "a target like='deterministic' needs the problem's safety_factor= or knockdown="
        )


def _search(run: Run, strategy: Strategy) -> Array:
    def solved(z: Array) -> Array:
        found = strategy.solve(run, z)
        if not isinstance(found, np.ndarray) or found.shape != z.shape:
            raise InputError(
                f"solve of method {strategy.name!r} must return a NumPy vector like its z, such "
                "as run.accept(run.minimize(...)) gives"
            )
        return found

    if strategy.finds_own_start:
        z = run.staged("search", solved, run.space.start)
        run.take_baseline_targets()
        return z
    if strategy.needs_targets:
        z = run.staged("start", lambda z: _sound_start(run, z), run.space.start)
        _settle_targets(run, strategy, z)
        return run.staged("search", solved, z)
    z = run.staged("search", solved, run.space.start)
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


def _settle_targets(run: Run, strategy: Strategy, z: Array) -> None:
    """z is the safety-factor design, if any target is to be like it."""
    if any(limit.pf is None for limit in run.goals.limits) and run.state.baseline_pf is None:
        estimator = strategy.estimator if isinstance(strategy, AssessingStrategy) else Auto()
        with torch.no_grad():
            run.state.baseline_pf = baseline_probabilities(run, estimator, run.instance(z))
    run.take_baseline_targets()
    run.save()
