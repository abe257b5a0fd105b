"""From an estimator's findings to a result: the verdicts on the targets, and the warnings."""

import dataclasses
import math
import platform
from typing import Any

import numpy as np
import torch

import torchrel
from torchrel.analysis.approximations import ALLOWANCE, LOST_VARIANCE, UNEXPLORED, approximations_of
from torchrel.analysis.estimator import Findings
from torchrel.analysis.goals import Goals, Limit
from torchrel.analysis.result import Analysis, Estimate, Life, Verdict, estimate
from torchrel.engine.instance import Instance
from torchrel.engine.study import Study
from torchrel.model.counts import Counts
from torchrel.probability.fits.fitting import beyond_data
from torchrel.settings import Settings, changed_fields, fields_of

MISSED_ERRORS = 3
MISSED_SHARE = 0.01
"""A target is missed beyond that many standard errors above it, or this share if that is more."""

_NO_CURVES = (
    "There are no curves over time: they need a sampling method such as 'auto', and a budget for "
    "its samples twice over."
)
_ABSURD = 1e-23  # β = 10, where no marginal is known and no model holds
_CERTAIN = 1 - 1e-9


def judge(limit: Limit, found: Findings) -> Verdict:
    """By the estimate's own error. `verdict_on` also allows for known approximations."""
    assert limit.pf is not None
    pf = found.pf[limit.goal].item()
    stderr = found.stderr[limit.goal].item()
    low, high = found.interval[limit.goal].tolist()
    if found.resolved[limit.goal]:
        is_missed = pf > limit.pf + max(MISSED_ERRORS * stderr, MISSED_SHARE * limit.pf)
    else:
        is_missed = low > limit.pf
    met: bool | None = None
    if is_missed:
        met = False
    elif high <= (1 + ALLOWANCE) * limit.pf and not found.is_in_doubt:
        met = True
    return Verdict(
        on=limit.label, target=limit.pf, pf=pf, stderr=stderr, interval=(low, high), met=met
    )


def _judge_worst_year(limit: Limit, found: Findings, life: Life | None) -> Verdict:
    rate = life.rate if life else None
    if rate is None:
        yearly = Findings.approximate(found.pf.new_full((1,), math.nan))
    else:
        parts: Any = {"pf": rate.pf, "stderr": rate.stderr, "interval": rate.interval}
        yearly = dataclasses.replace(found, **parts, resolved=rate.pf > 0)
    return judge(Limit(limit.label, int(yearly.pf.argmax()), limit.yearly), yearly)


def verdict_on(
    limit: Limit, instance: Instance, found: Findings, life: Life | None = None
) -> tuple[Verdict, list[str]]:
    """With a note for each known approximation that withholds "met"."""
    is_yearly = limit.yearly is not None
    verdict = _judge_worst_year(limit, found, life) if is_yearly else judge(limit, found)
    if verdict.met is False:
        return verdict, []
    known = [*approximations_of(instance, limit), *([UNEXPLORED] if found.is_unexplored else [])]
    notes = [
        approximation.note
        for approximation in known
        if approximation.could_hide_a_miss(verdict.interval[1], verdict.target)
    ]
    return (dataclasses.replace(verdict, met=None) if notes else verdict), notes


def is_undecided(goals: Goals, found: Findings) -> bool:
    """Whether a smaller error would settle if the design meets its targets."""
    if found.is_in_doubt or found.is_unexplored:
        return False
    limits = [limit for limit in goals.limits if limit.pf is not None and limit.yearly is None]
    answers = {judge(limit, found).met for limit in limits}
    return None in answers and False not in answers


def _are_all_met(verdicts: tuple[Verdict, ...]) -> bool | None:
    answers = {verdict.met for verdict in verdicts}
    if False in answers:
        return False
    return True if answers == {True} else None


def settings_of(method: Settings, study: Study) -> dict[str, Any]:
    """All that is needed to repeat a run, as plain data for people to read."""

    def plain(value: Any) -> Any:
        if isinstance(value, Settings):
            changed = [
                f"{name}={plain(setting)!r}" for name, setting in changed_fields(value).items()
            ]
            is_named = not changed and type(value).__module__.startswith("torchrel.")
            return value.name if is_named else f"{type(value).__name__}({', '.join(changed)})"
        if isinstance(value, int | float | str | None):
            return value
        return getattr(value, "__name__", None) or repr(value)

    return {
        "method": method.name,
        **{name: plain(value) for name, value in fields_of(method).items()},
        "device": str(study.device),
        "dtype": str(study.dtype),
        "versions": {
            "torchrel": torchrel.__version__,
            "torch": str(torch.__version__),
            "numpy": np.__version__,
            "python": platform.python_version(),
        },
    }


def run_notes(counts: Counts) -> list[str]:
    notes = []
    if counts.failed_runs:
        notes.append(f"{counts.failed_runs} failed runs of the model were counted as failures.")
    if counts.retries:
        notes.append(f"{counts.retries} runs of the model were retried.")
    return notes


def _data_notes(instance: Instance, goals: Goals, found: Findings) -> list[str]:
    pf = min([found.pf[goals.system].item(), *(limit.pf for limit in goals.limits if limit.pf)])
    notes = [
        beyond_data(f"the marginal of {name!r}", marginal.data_count, pf)
        for name, marginal in instance.marginals
        if marginal.data_count
    ]
    return [note for note in notes if note]


def _field_notes(instance: Instance) -> list[str]:
    return [
        f"The field {name!r} keeps {field.terms} terms, which leave out {field.lost_variance:.1%} "
        "of its variance, so Pf may be too low."
        for name, field in instance.inputs.fields.items()
        if field.lost_variance > LOST_VARIANCE
    ]


def _time_notes(instance: Instance, life: Life | None) -> list[str]:
    service = instance.statement.service
    if service is None:
        return []
    return [*service.notes, *([_NO_CURVES] if life is None else [])]


def _absurdity_notes(goals: Goals, found: Findings) -> list[str]:
    pf = found.pf[goals.system].item()
    if _ABSURD <= pf < _CERTAIN or math.isnan(pf):
        return []
    if pf < _ABSURD and found.interval[goals.system, 1] > _ABSURD and not found.is_remote:
        return []  # it is merely too rare for these samples
    what = "Failure is all but certain" if pf >= _CERTAIN else "No failure lies within β = 10"
    return [f"{what}. If that is a surprise, check the model's signs and units."]


def _by_mode(every: Estimate, goals: Goals) -> dict[str, Estimate]:
    modes = {}
    for name, shape in goals.modes.shapes.items():
        numbers = goals.modes.numbers(name)
        if shape:
            modes[name] = every[torch.tensor(numbers, device=every.pf.device).reshape(shape)]
        else:
            modes[name] = every[numbers[0]]
    return modes


def assemble(
    instance: Instance,
    goals: Goals,
    found: Findings,
    settings: dict[str, Any],
    life: Life | None = None,
) -> Analysis:
    """The findings as a result. It reports the work that the instance's study has counted."""
    every = estimate(found.pf, found.stderr, found.interval, found.replicates)
    limits = [limit for limit in goals.limits if limit.pf is not None]
    judged = [verdict_on(limit, instance, found, life) for limit in limits]
    verdicts = tuple(verdict for verdict, _ in judged)
    counts = instance.study.counts
    return Analysis(
        **vars(every[goals.system]),
        problem=instance.study.problem.name,
        method=found.method,
        design={name: value.detach() for name, value in instance.design.items()},
        modes=_by_mode(every, goals),
        sum=every[goals.sum],
        targets=verdicts,
        met=_are_all_met(verdicts),
        converged=found.converged,
        evaluations=counts.evaluations,
        seed=instance.study.seed,
        failed_runs=counts.failed_runs,
        retries=counts.retries,
        design_points=found.design_points,
        diagnostics=found.diagnostics,
        notes=(
            *found.notes,
            *_data_notes(instance, goals, found),
            *_field_notes(instance),
            *_time_notes(instance, life),
            *dict.fromkeys(note for _, notes in judged for note in notes),
            *_absurdity_notes(goals, found),
            *run_notes(counts),
        ),
        settings=settings,
        life=life,
        _surrogate=found.surrogate,
        _plan=found.plan,
    )
