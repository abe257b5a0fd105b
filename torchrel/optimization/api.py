"""`optimize`: the cheapest design that meets the targets."""

from collections.abc import Mapping
from typing import Any

import torch

from torchrel.analysis.active.estimator import Active
from torchrel.analysis.api import as_estimator, require_same_on_ranks
from torchrel.analysis.estimator import Estimator
from torchrel.analysis.first_order.surfaces import Array
from torchrel.checks import strict
from torchrel.engine.study import Study
from torchrel.errors import ConvergenceError, InputError, Interrupted
from torchrel.files.storage import FilePath
from torchrel.model.problem import Problem
from torchrel.optimization.checkpoints.file import Checkpoint
from torchrel.optimization.conclusion import Checks, finished, unfinished
from torchrel.optimization.feasibility import search_for_feasible
from torchrel.optimization.result import Optimum
from torchrel.optimization.run import Run, Strategy, StuckError
from torchrel.optimization.stages import search
from torchrel.optimization.strategies.defaults import (
    ActiveStrategy,
    AutoStrategy,
    SingleLoopCorrected,
    SoraCorrected,
)
from torchrel.optimization.strategies.deterministic import (
    Deterministic,
)
from torchrel.optimization.strategies.ecard import (
    Ecard,
    EcardCharacteristic,
    EcardCorrected,
    EcardScale,
)
from torchrel.optimization.strategies.esd import Esd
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
        if run.first.asks_for_outcome and not strategy.is_corrected:
            raise InputError(
                f"method {strategy.name!r} cannot give a cost or constraints their outcome; use "
                "method 'auto'"
            )
        try:
            run.assessor = strategy.assessor(run)
            with run.assessor.in_use():
                z = _search_or_explain(run, asked, strategy)
            checks = None
            if check:
                checks = Checks.default(run) if checker is None else Checks.by(checker, run)
            return finished(run, asked, strategy, z, checks)
        except ConvergenceError as error:
            error.partial = unfinished(run, asked, strategy, str(error))
            raise
        except KeyboardInterrupt:
            raise Interrupted(unfinished(run, asked, strategy, "interrupted")) from None


def _search_or_explain(run: Run, asked: Strategy, strategy: Strategy) -> Array:
    """A method that is stuck cannot tell whether the targets are out of reach, so that is tried."""
    try:
        return search(run, strategy)
    except StuckError as stuck:
        found = search_for_feasible(run, strategy, stuck)
    if found.optimum is None or not (asked.is_automatic or isinstance(asked, ActiveStrategy)):
        raise ConvergenceError(found.message) from None
    run.note("The search was stuck, so corrected SORA went on from another start.")
    return found.optimum


def _started(study: Study, start: Mapping[str, Any]) -> Problem:
    values = study.at(start).design
    variables = study.problem.design
    design = {k: v._started_at(values[k]) for k, v in variables.items()}
    return study.problem.replace(design=design)


def _needs_none(study: Study, strategy: Strategy) -> bool:
    """A cost may price the risk itself; and with nothing random, every mode must simply hold."""
    with torch.no_grad():
        instance = study.at()
        return instance.asks_for_outcome or (strategy.is_automatic and not instance.dims)


def _require_complete(study: Study, strategy: Strategy) -> None:
    problem = study.problem
    statement = study.statement
    parts = {"design": problem.design, "cost": problem.cost is not None}
    parts["targets"] = (
        statement.targets or not strategy.needs_targets or _needs_none(study, strategy)
    )
    missing = [f"{name}=" for name, given in parts.items() if not given]
    if missing:
        raise InputError(f"to be optimized, the problem needs {' and '.join(missing)}")
    if any(target.like for target in statement.targets) and not statement.has_factors:
        raise InputError(
            "a target like='deterministic' needs the problem's safety_factor= or knockdown="
        )
