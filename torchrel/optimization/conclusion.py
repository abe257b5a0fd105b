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
from torchrel.analysis.result import Analysis
from torchrel.analysis.sampling.simulation import DEFAULT_ERROR
from torchrel.analysis.verdicts import assemble, run_notes, settings_of
from torchrel.engine.effort import DEAR
from torchrel.engine.instance import Instance
from torchrel.model.catalogue import Catalogue
from torchrel.model.modes import entry_labels
from torchrel.optimization.derivatives import by_rows
from torchrel.optimization.pricing import Price, price_of
from torchrel.optimization.result import BROKEN, NONE_ACTIVE, Baseline, Optimum
from torchrel.optimization.run import Run, Strategy
from torchrel.optimization.strategies.assessor import FINEST, fine_budget, fine_error

_DEAR_CHECK = Auto(rel_error=0.04, max_evaluations=DEAR.check_budget)
_INACTIVE = 0.5  # of its target; an active probability is within a few percent of it
_ROUNDING = 2e-3  # a step in the design's coordinates: twice the roughest driver's tolerance
_NAMED = 6  # broken constraints


@dataclass(frozen=True)
class Checks:
    optimum: Estimator
    baseline: Estimator | None
    """Of the safety-factor design, on which no verdict rests."""

    @staticmethod
    def default(run: Run, strategy: Strategy) -> "Checks":
        if own := strategy.default_check(run):
            return Checks(own, None)
        if not run.effort.explores:
            return Checks(_DEAR_CHECK, None)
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
    check, price = _checked(run, None if checks is None else checks.optimum, z, decides=True)
    state.cost = price.cost
    baseline = None
    if state.baseline is not None:
        before, earlier = check, price
        if not np.array_equal(state.baseline, z):
            estimator = None if checks is None else checks.baseline
            before, earlier = _checked(run, estimator, state.baseline, decides=False)
        values = run.space.design(run.space.tensor(state.baseline))
        baseline = Baseline(design=values, cost=earlier.cost, check=before)

    remarks = [strategy.caveat] if strategy.caveat else []
    broken = _broken_constraints(run, z)
    if broken:
        remarks.append(f"{BROKEN}: {', '.join(broken[:_NAMED])}.")
    is_set_by_targets = strategy.needs_targets and not (strategy.takes_outcome or run.space.options)
    if is_set_by_targets and _is_none_active(run, check):
        remarks.append(
            f"{NONE_ACTIVE}: the bounds or the constraints alone set this design. If that is a "
            "surprise, check the model's signs and units; a mode fails where its response reaches "
            "its capacity, or where g is at most 0."
        )
    is_missed = check is not None and check.met is False
    return Optimum(
        **_account(run, asked, strategy, remarks),
        design=design,
        converged=True,
        success=not broken and not is_missed,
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
    study = run.study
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


def _afresh(run: Run, z: Tensor) -> Instance:
    """The problem at z, on an account apart from the search's."""
    return Instance(run.study.with_fresh_counts(), run.space.design(z))


@torch.no_grad()
def _checked(
    run: Run, estimator: Estimator | None, z: Array, decides: bool
) -> tuple[Analysis | None, Price]:
    """An analysis with other random numbers than the search's, and the cost by that."""
    if estimator is None:
        return None, price_of(_afresh(run, run.space.tensor(z)), run.goals, None)
    instance = _afresh(run, run.space.tensor(z))
    goals = run.goals.changed(with_system=True, decides=decides)
    found = findings_of(estimator, instance, goals, (run.study.seed, 1))
    life = life_of(instance, goals, found, 2 * FINEST)
    analysis = assemble(instance, goals, found, settings_of(estimator, run.study), life)
    return analysis, price_of(_afresh(run, run.space.tensor(z)), goals, found)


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
        ratios = [verdict.pf / verdict.target for verdict in check.targets]
    return bool(ratios) and max(ratios) < _INACTIVE


def _broken_constraints(run: Run, z: Array) -> list[str]:
    """The problem's own constraints that z breaks by more than a small step could mend."""
    if run.study.statement.constraints is None:
        return []
    leaf = run.space.tensor(z).requires_grad_()
    broken = []
    for name, values in _afresh(run, leaf).constraints().items():
        flat = values.reshape(-1)
        below = (~(flat >= 0)).nonzero()[:, 0]
        reach = _ROUNDING * by_rows(flat[below], leaf).abs().sum(1)
        labels = entry_labels(name, values.shape)
        broken += [labels[entry] for entry in below[~(flat[below] + reach >= 0)].tolist()]
    return broken
