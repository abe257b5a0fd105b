"""The end of an optimization: its check, its remarks and its result."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrel.analysis.auto import Auto
from torchrel.analysis.estimator import Estimator, findings_of
from torchrel.analysis.first_order.surfaces import Array
from torchrel.analysis.life import life_of
from torchrel.analysis.outcome import Sampled
from torchrel.analysis.result import Analysis
from torchrel.analysis.sampling.simulation import DEFAULT_ERROR
from torchrel.analysis.verdicts import assemble, run_notes, settings_of
from torchrel.engine.effort import EXPENSIVE
from torchrel.model.catalogue import Catalogue
from torchrel.optimization.assessor import FINEST, fine_budget, fine_error, moment_samples
from torchrel.optimization.result import NONE_ACTIVE, Baseline, Optimum
from torchrel.optimization.run import Run, Strategy
from torchrel.optimization.verdict import Price, price_of, verdict
from torchrel.probability.streams import Use

_EXPENSIVE_CHECK = Auto(rel_error=0.04, max_evaluations=EXPENSIVE.check_budget)
_INACTIVE = 0.5  # of its target; an active probability is within a few percent of it


@dataclass(frozen=True)
class Checks:
    optimum: Estimator
    baseline: Estimator | None
    """Of the safety-factor design, on which no verdict rests."""

    @staticmethod
    def default(run: Run) -> "Checks":
        if suited := run.assessor.default_check():
            return Checks(suited, None)
        if not run.effort.explores:
            return Checks(_EXPENSIVE_CHECK, None)
        budget = fine_budget(run.first)
        check = Auto(rel_error=fine_error(run.first, run.goals), max_evaluations=budget)
        if check.rel_error == FINEST:
            return Checks(check, check)
        return Checks(check, Auto(rel_error=2 * DEFAULT_ERROR, max_evaluations=budget))

    @staticmethod
    def by(estimator: Estimator, run: Run) -> "Checks":
        return Checks(estimator, estimator if run.effort.explores else None)


def finished(
    run: Run, asked: Strategy, strategy: Strategy, z: Array, checks: Checks | None
) -> Optimum:
    """The result of a search that ended at z."""
    state = run.state
    state.z = z
    design = run.space.design(run.space.tensor(z))
    check, price, outcome = _checked(
        run, None if checks is None else checks.optimum, z, decides=True
    )
    state.cost = price.cost
    baseline = None
    if state.baseline is not None:
        before, earlier = check, price
        if not np.array_equal(state.baseline, z):
            estimator = None if checks is None else checks.baseline
            before, earlier, _ = _checked(run, estimator, state.baseline, decides=False)
        values = run.space.design(run.space.tensor(state.baseline))
        baseline = Baseline(design=values, cost=earlier.cost, check=before)

    success, faults = verdict(run, z, check, outcome)
    remarks = [strategy.caveat, *faults] if strategy.caveat else faults
    is_set_by_targets = strategy.needs_targets and not (outcome or run.space.options)
    if is_set_by_targets and _is_none_active(run, check):
        remarks.append(
            f"{NONE_ACTIVE}: the bounds or the constraints alone set this design. If that is a "
            "surprise, check the model's signs and units; a mode fails where its response reaches "
            "its capacity, or where g is at most 0."
        )
    return Optimum(
        **_account(run, asked, strategy, remarks),
        design=design,
        converged=True,
        success=success,
        check=check,
        baseline=baseline,
        rows=_chosen_rows(run, design),
        relaxed_cost=state.relaxed_cost,
        cost_parts=price.parts,
        cost_stderr=price.stderr,
    )


def unfinished(run: Run, asked: Strategy, strategy: Strategy, reason: str) -> Optimum:
    """Where the search stood. It calls none of the user's functions."""
    return Optimum(
        **_account(run, asked, strategy, [f"Stopped: {reason}."]),
        design=run.space.design(run.space.tensor(run.state.z)),
        converged=False,
        success=False,
        check=None,
        baseline=None,
    )


def _account(run: Run, asked: Strategy, strategy: Strategy, remarks: list[str]) -> dict[str, Any]:
    study = run.true_study
    return {
        "problem": study.problem.name,
        "method": strategy.name,
        "cost": run.state.cost,
        "assessments": run.state.assessments,
        "evaluations": study.counts.evaluations,
        "seed": study.seed,
        "history": tuple(run.state.history),
        "failed_runs": study.counts.failed_runs,
        "retries": study.counts.retries,
        "notes": (*run.state.notes, *run_notes(study.counts), *remarks),
        "settings": settings_of(asked, study),
    }


@torch.no_grad()
def _checked(
    run: Run, estimator: Estimator | None, z: Array, decides: bool
) -> tuple[Analysis | None, Price, Sampled | None]:
    """An analysis with other random numbers than the search's, and the cost and outcome by that.

    An outcome is sampled even with no estimator, since a design has no cost without it.
    """
    instance = run.afresh(run.space.tensor(z))
    if estimator is None and not instance.asks_for_outcome:
        return None, price_of(instance, None), None
    method = estimator or Checks.default(run).optimum
    goals = run.goals.changed(with_system=True, decides=decides)
    found = findings_of(method, instance, goals, (run.study.seed, Use.CHECK))
    life = life_of(instance, goals, found, 2 * FINEST)
    analysis = assemble(instance, goals, found, settings_of(method, run.study), life)
    instance = run.afresh(run.space.tensor(z))
    outcome = None
    if instance.asks_for_outcome:
        sampled = run.assessor.standing_in(instance)
        key = (run.study.seed, Use.CHECK, Use.MOMENTS)
        outcome = Sampled(sampled, goals, found, life, moment_samples(sampled), key)
    return analysis if estimator else None, price_of(instance, outcome), outcome


def _chosen_rows(run: Run, design: dict[str, Tensor]) -> dict[str, Any]:
    return {
        name: np.array(variable.choices.names, object)[
            design[name].long().cpu().numpy()[None]
        ].tolist()[0]
        for name, variable in run.study.problem.design.items()
        if isinstance(variable.choices, Catalogue)
    }


def _is_none_active(run: Run, check: Analysis | None) -> bool:
    if check is None:
        ratios = list(run.ratios().values())
    else:
        ratios = [judged.pf / judged.target for judged in check.targets]
    return bool(ratios) and max(ratios) < _INACTIVE
