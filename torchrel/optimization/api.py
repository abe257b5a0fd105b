"""`optimize`: the cheapest design that meets the targets."""

import copy
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch

from torchrel.analysis.api import METHODS, require_same_on_ranks
from torchrel.analysis.auto import Auto
from torchrel.analysis.integration import DEFAULT_ERROR
from torchrel.analysis.method import Method, assemble, run_notes, settings_of
from torchrel.analysis.result import Analysis
from torchrel.analysis.surfaces import Array
from torchrel.checks import strict
from torchrel.engine.study import Study
from torchrel.errors import ConvergenceError, InputError, Interrupted
from torchrel.model.design import Design
from torchrel.model.functions import Counts
from torchrel.model.modes import entry_labels
from torchrel.model.problem import Problem
from torchrel.optimization.assessor import FINEST, fine_budget, fine_error, settle_targets
from torchrel.optimization.auto import AutoStrategy
from torchrel.optimization.checkpoint import Checkpoint
from torchrel.optimization.corrected.strategy import SoraCorrected
from torchrel.optimization.derivatives import by_rows
from torchrel.optimization.deterministic import (
    Deterministic,
    factored_margins,
    quick_factored_design,
)
from torchrel.optimization.ecard import Ecard, EcardCharacteristic, EcardCorrected, EcardScale
from torchrel.optimization.esd import Esd
from torchrel.optimization.feasibility import search_for_feasible
from torchrel.optimization.performance import Pma, SingleLoop, Sora
from torchrel.optimization.psf import Psf
from torchrel.optimization.result import BROKEN, NONE_ACTIVE, Baseline, Optimum
from torchrel.optimization.ria import Ria
from torchrel.optimization.run import Run, Strategy, StuckError
from torchrel.optimization.sampling import Sampling
from torchrel.progress import Progress, reporting
from torchrel.settings import choose
from torchrel.storage import FilePath, encode

STRATEGIES: dict[str, type[Strategy]] = {
    strategy.name: strategy
    for strategy in (
        *(AutoStrategy, Deterministic, Sampling),
        *(Ecard, EcardScale, EcardCharacteristic, EcardCorrected),
        *(Ria, Pma, Sora, SoraCorrected, SingleLoop, Psf, Esd),
    )
}
_DEAR_BUDGET = 20_000
_INACTIVE = 0.5  # of its target; an active probability is within a few percent of it
_ROUNDING = 2e-3  # a step in the design's coordinates: twice the roughest driver's tolerance


@strict
def optimize(
    problem: Problem,
    method: str | Strategy = "auto",
    *,
    start: Mapping[str, Any] | None = None,
    seed: int = 0,
    device: Any = None,
    check: bool | str | Method = True,
    checkpoint: FilePath | None = None,
    resume: bool = False,
    dtype: torch.dtype = torch.float64,
    distributed: bool = True,
    progress: bool | Progress | None = None,
    **settings: Any,
) -> Optimum:
    """The design of least cost that meets the problem's targets and constraints.

    Args:
        method: a name or a settings object. Further keywords change its settings, such as `driver`.
        start: values that replace the design variables' starts.
        check: whether to analyse the final design with fresh random numbers, or by which method.
        checkpoint: a file that is rewritten at each iteration.
        resume: carry on from that file, if it exists.
        dtype, distributed, progress: as for `analyze`.

    Raises:
        ConvergenceError: if the search does not converge or the targets cannot be reached.
        Interrupted: on Ctrl-C. Both carry the result so far as `partial`.
    """
    asked = choose(method, settings, STRATEGIES)
    checker = None if isinstance(check, bool) else choose(check, {}, METHODS)
    if resume and checkpoint is None:
        raise InputError("resume=True needs checkpoint=, the file to carry on from")
    with reporting(progress) as report, torch.enable_grad():
        study = Study(problem, seed, device, dtype, distributed, report)
        if start is not None:
            study = Study(_started(study, start), seed, device, dtype, distributed, report)
        _require_complete(study, asked)
        run = Run(study, asked.driver)
        require_same_on_ranks(run.first, asked)
        study.counts.limit = asked.max_evaluations or (
            _DEAR_BUDGET if study.statement.is_dear else None
        )
        if checkpoint is not None:
            run.restore(Checkpoint(checkpoint, _identity(run, asked), study.device), resume)
        strategy = asked._for(run)
        try:
            z = _search_or_explain(run, asked, strategy)
            if checker is None and check:
                return _result(run, asked, strategy, z, _default_checks(run))
            return _result(run, asked, strategy, z, (checker, checker) if checker else None)
        except ConvergenceError as error:
            error.partial = _result(run, asked, strategy, run.state["z"], None, str(error))
            raise
        except KeyboardInterrupt:
            raise Interrupted(
                _result(run, asked, strategy, run.state["z"], None, "interrupted")
            ) from None


def _search_or_explain(run: Run, asked: Strategy, strategy: Strategy) -> Array:
    """A method that is stuck cannot tell whether the targets are out of reach, so that is tried."""
    try:
        return _search(run, strategy)
    except StuckError as stuck:
        verdict = search_for_feasible(run, strategy, stuck)
    if verdict.optimum is None or not isinstance(asked, AutoStrategy):
        raise ConvergenceError(verdict.message) from None
    run.note("The search was stuck, so corrected SORA went on from another start.")
    return verdict.optimum


def _started(study: Study, start: Mapping[str, Any]) -> Problem:
    values, variables = study.at(start).design, study.problem.design
    design = {k: Design(values[k], (v.low, v.high)) for k, v in variables.items()}
    return study.problem.replace(design=design)


def _require_complete(study: Study, strategy: Strategy) -> None:
    problem, statement = study.problem, study.statement
    parts = {"design": problem.design, "cost": problem.cost is not None}
    parts["targets"] = statement.targets or not strategy._needs_targets
    missing = [f"{name}=" for name, given in parts.items() if not given]
    if missing:
        raise InputError(f"to be optimized, the problem needs {' and '.join(missing)}")
    if any(target.like for target in statement.targets) and not statement.has_factors:
        raise InputError(
            "a target like='deterministic' needs the problem's safety_factor= or knockdown="
        )


def _identity(run: Run, strategy: Strategy) -> dict[str, Any]:
    """Enough to tell another study from this one, with one evaluation of the model."""
    settings = settings_of(strategy, run.study)
    for name in ("versions", "device", "max_evaluations", "max_iterations"):
        settings.pop(name, None)
    with torch.no_grad():
        first, dear = run.first, run.study.statement.is_dear
        u = run.study.tensor([[0.5]]).expand(1, first.dims)
        model = first.margins(u, check=False)[:, 0] if not dear else factored_margins(first)
        spread = [
            m.std.sum()
            for m in (*first.inputs.marginals.values(), *first.capacities.marginals.values())
        ]
        # Two functions can agree at the start by chance, as at a round number.
        space = run.space
        aside = 0.1 * np.sin(np.e * np.arange(1, len(space) + 1))
        designs = [first, run.instance(np.clip(space.start + aside, space.low, space.high))]
        designs = designs[:1] if run.study.statement.has_outside_part else designs
        costs = [design.cost() for design in designs]
        constraints = [
            [part.sum(), part.square().sum()]
            for design in designs
            for part in design.constraints().values()
        ]
    problem = run.study.problem

    def factors(given: Any) -> Any:
        if isinstance(given, Mapping):
            return sorted([name, float(value)] for name, value in given.items())
        return given if given is None else float(given)

    return {
        "method": settings,
        "seed": run.study.seed,
        "design": encode(
            [
                list(run.first.design),
                run.space.start.sum(),
                run.space.low.sum(),
                run.space.high.sum(),
            ]
        ),
        "target": encode(
            [[limit.label, limit.pf] for limit in run.goals.limits]
            + [repr(run.study.problem.system)]
        ),
        "model": encode([model, first.cost(), spread]),
        "cost": encode(costs),
        "set of constraints": encode(constraints),
        "safety factor": encode([factors(problem.safety_factor), factors(problem.knockdown)]),
        "continuation": run.study.statement.stages,
    }


def _search(run: Run, strategy: Strategy) -> Array:
    statement, z = run.study.statement, run.space.start
    if isinstance(strategy, Deterministic):
        z = run.staged("search", lambda z: strategy._solve(run, z), z)
        run.state["baseline"] = z if statement.has_factors else None
        _settle(run, strategy, z)
        return z
    z = run.staged("start", lambda z: _sound_start(run, z), z)
    _settle(run, strategy, z)
    return run.staged("search", lambda z: strategy._solve(run, z), z)


def _sound_start(run: Run, z: Array) -> Array:
    """The safety-factor design; or, with no factors, a design that holds at the mean inputs.

    Where failure is certain, a probability has no gradient to follow.
    """
    statement = run.study.statement
    if not statement.has_factors:
        with torch.no_grad():
            nominal = factored_margins(run.instance(z))
        gates = [run.goals.gate(row) for row in run.goals.floors]
        if not any(gate.margin(nominal) < 0 and not gate.negated for gate in gates):
            return z
    solution = quick_factored_design(run, z)
    if any(target.like for target in statement.targets):
        run.accept(solution)
    run.state["baseline"] = solution.z if statement.has_factors and not solution.failure else None
    return solution.z


def _settle(run: Run, strategy: Strategy, z: Array) -> None:
    if any(limit.pf is None for limit in run.goals.limits):
        if "baseline pf" not in run.state:
            with torch.no_grad():
                settle_targets(run, getattr(strategy, "estimator", Auto()), run.instance(z))
        run.goals = run.goals.with_limits(dict(enumerate(run.state["baseline pf"])))
    run.save()


def _default_checks(run: Run) -> tuple[Method, Method]:
    """Of the optimum, and of the safety-factor design, on which no verdict rests."""
    if run.study.statement.is_dear:
        return (Auto(rel_error=0.04, max_evaluations=1024),) * 2
    budget = fine_budget(run.first)
    check = Auto(rel_error=fine_error(run.first, run.goals), max_evaluations=budget)
    is_cheap = check.rel_error == FINEST
    return check, check if is_cheap else Auto(rel_error=2 * DEFAULT_ERROR, max_evaluations=budget)


def _checked(run: Run, method: Method, z: Array, decides: bool = True) -> Analysis:
    """An analysis with other random numbers than the search's, and a count of its own."""
    study, goals = copy.copy(run.study), run.goals.changed(with_system=True, decides=decides)
    study.counts = Counts(report=study.progress, verified=run.study.counts.verified)
    with torch.no_grad():
        instance = study.at(run.space.design(run.space.tensor(z)))
        found = method._run(instance, goals, (study.seed, 1))
    return assemble(instance, goals, found, settings_of(method, study))


def _remarks(run: Run, strategy: Strategy, z: Array, check: Analysis | None) -> list[str]:
    """What a reader must know of a search that converged."""
    remarks = [strategy._caveat] if strategy._caveat else []
    if broken := _broken_constraints(run, z):
        remarks.append(f"{BROKEN}: {', '.join(broken[:6])}.")
    if check is not None:
        ratios = [verdict.pf / verdict.target for verdict in check.targets]
    else:
        limits = [limit for limit in run.goals.limits if limit.label in run.believed]
        ratios = [run.believed[limit.label] / (limit.pf or 1) for limit in limits]
    if strategy._needs_targets and ratios and max(ratios) < _INACTIVE:
        remarks.append(
            f"{NONE_ACTIVE}: the bounds or the constraints alone set this design. If that is a "
            "surprise, check the model's signs and units; a mode fails where its response reaches "
            "its capacity, or where g is at most 0."
        )
    return remarks


def _broken_constraints(run: Run, z: Array) -> list[str]:
    """The problem's own constraints that z breaks by more than a small step could mend."""
    if run.study.statement.constraints is None:
        return []
    leaf = run.space.tensor(z).requires_grad_()
    broken = []
    for name, values in run.instance(leaf).constraints().items():
        flat = values.reshape(-1)
        below = (~(flat >= 0)).nonzero()[:, 0]
        reach = _ROUNDING * by_rows(flat[below], leaf).abs().sum(1)
        labels = entry_labels(name, values.shape)
        broken += [labels[entry] for entry in below[~(flat[below] + reach >= 0)].tolist()]
    return broken


def _result(
    run: Run,
    asked: Strategy,
    strategy: Strategy,
    z: Array,
    checkers: tuple[Method, Method] | None,
    failure: str | None = None,
) -> Optimum:
    study, state, baseline = run.study, run.state, None
    counts, study.counts = study.counts, Counts(verified=study.counts.verified)

    def priced(z: Array) -> tuple[dict[str, torch.Tensor], float]:
        with torch.no_grad():
            instance = run.instance(z)
            return instance.design, instance.cost().item()

    if failure is None:
        design, cost = priced(z)
        state["z"], state["cost"], study.counts = z, cost, counts
    else:
        design, cost = run.space.design(run.space.tensor(z)), state.get("cost", math.nan)
    check = _checked(run, checkers[0], z) if checkers else None
    if state.get("baseline") is not None and failure is None:
        before = check if state["baseline"] is z else None
        if before is None and checkers and not study.statement.is_dear:
            before = _checked(run, checkers[1], state["baseline"], decides=False)
        values, price = priced(state["baseline"])
        baseline = Baseline(design=values, cost=price, check=before)
    closing = [f"Stopped: {failure}."] if failure else _remarks(run, strategy, z, check)
    is_sound = failure is None and not any(remark.startswith(BROKEN) for remark in closing)
    return Optimum(
        problem=study.problem.name,
        method=strategy.name,
        design=design,
        cost=cost,
        converged=failure is None,
        success=is_sound and (check is None or check.met is not False),
        assessments=state["assessments"],
        evaluations=counts.evaluations,
        seed=study.seed,
        check=check,
        baseline=baseline,
        history=tuple(state["history"]),
        failed_runs=counts.failed_runs,
        retries=counts.retries,
        notes=(*state["notes"], *run_notes(counts.failed_runs, counts.retries), *closing),
        settings=settings_of(asked, study),
    )
