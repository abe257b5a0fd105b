"""What every analysis method gives back, and how that becomes a result."""

import dataclasses
import math
import platform
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

import torchrel
from torchrel.analysis.goals import Goals, Limit
from torchrel.analysis.result import Analysis, DesignPoint, Estimate, Verdict, estimate
from torchrel.engine.study import Instance, Study
from torchrel.probability.fitting import beyond_data
from torchrel.probability.streams import Key
from torchrel.settings import Settings

_MISSED = 0.01
"""A target is missed beyond three standard errors above it, or this share of it if that is more."""

_MET = 0.05
"""Otherwise it is met if the whole 95% interval lies within this share above it: 0.015 in β.

An optimum lies on its target, so without some allowance no sample could ever show it to be met.
"""

_ABSURD = 1e-23  # β = 10, where no marginal is known and no model holds


@dataclass(frozen=True, kw_only=True)
class Findings:
    """A method's answer, for every row of the goals."""

    method: str
    pf: Tensor
    stderr: Tensor
    interval: Tensor
    resolved: Tensor
    """Whether enough failures were seen for the standard error to be trusted."""
    replicates: Tensor | None = None
    converged: bool = True
    is_in_doubt: bool = False
    """Whether failures may have been missed, so that no target can be called met."""
    is_remote: bool = False
    """Whether a search found the system's failure to be absurdly rare, or impossible."""
    design_points: tuple[DesignPoint, ...] = ()
    diagnostics: dict[str, Any] = field(default_factory=dict)
    notes: tuple[str, ...] = ()

    @staticmethod
    def approximate(pf: Tensor, **rest: Any) -> "Findings":
        """Findings whose error is not known."""
        unknown = torch.full_like(pf, math.nan).detach()
        interval, resolved = torch.stack([unknown, unknown], -1), unknown.isfinite()
        return Findings(pf=pf, stderr=unknown, interval=interval, resolved=resolved, **rest)


class Method(Settings):
    def _run(self, instance: Instance, goals: Goals, key: Key) -> Findings:
        """Estimate the goals, with random numbers that depend on `key` alone."""
        raise NotImplementedError


def judge(limit: Limit, found: Findings) -> Verdict:
    assert limit.pf is not None
    pf, stderr = found.pf[limit.row].item(), found.stderr[limit.row].item()
    low, high = found.interval[limit.row].tolist()
    met: bool | None = None
    if found.resolved[limit.row]:
        is_missed = pf > limit.pf + max(3 * stderr, _MISSED * limit.pf)
    else:
        is_missed = low > limit.pf
    if is_missed:
        met = False
    elif high <= (1 + _MET) * limit.pf and not found.is_in_doubt:
        met = True
    return Verdict(
        on=limit.label, target=limit.pf, pf=pf, stderr=stderr, interval=(low, high), met=met
    )


def settings_of(method: Settings, study: Study) -> dict[str, Any]:
    """All that is needed to repeat a run, as plain data."""

    def plain(value: Any) -> Any:
        return value if isinstance(value, int | float | str | None) else repr(value)

    fields = dataclasses.fields(method)  # type: ignore[arg-type]
    return {
        "method": method.name,
        **{f.name: plain(getattr(method, f.name)) for f in fields},
        "device": str(study.device),
        "dtype": str(study.dtype),
        "versions": {
            "torchrel": torchrel.__version__,
            "torch": str(torch.__version__),
            "numpy": np.__version__,
            "python": platform.python_version(),
        },
    }


def run_notes(failed_runs: int, retries: int) -> tuple[str, ...]:
    return (
        *(
            [f"{failed_runs} failed runs of the model were counted as failures."]
            if failed_runs
            else []
        ),
        *([f"{retries} runs of the model were retried."] if retries else []),
    )


def _data_notes(instance: Instance, goals: Goals, found: Findings) -> tuple[str, ...]:
    pf = min([found.pf[goals.system_row].item(), *(limit.pf for limit in goals.limits if limit.pf)])
    marginals = [*instance.inputs.marginals.items(), *instance.capacities.marginals.items()]
    notes = (
        beyond_data(f"the marginal of {name!r}", m._data_count, pf)
        for name, m in marginals
        if m._data_count
    )
    return tuple(filter(None, notes))


def _absurdity_notes(goals: Goals, found: Findings) -> tuple[str, ...]:
    pf = found.pf[goals.system_row].item()
    if _ABSURD <= pf < 1 - 1e-9 or math.isnan(pf):
        return ()
    if pf < _ABSURD and found.interval[goals.system_row, 1] > _ABSURD and not found.is_remote:
        return ()  # it is merely too rare for these samples
    what = "Failure is all but certain" if pf > 0.5 else "No failure lies within β = 10"
    return (f"{what}. If that is a surprise, check the model's signs and units.",)


def assemble(
    instance: Instance, goals: Goals, found: Findings, settings: dict[str, Any]
) -> Analysis:
    """The findings as a result. It reports the work that the instance's study has counted."""
    rows = estimate(found.pf, found.stderr, found.interval, found.replicates)
    modes, first = {}, 0
    for (name, shape), size in zip(goals.modes.shapes.items(), goals.modes.sizes, strict=True):
        numbers = torch.arange(first, first + size, device=instance.device).reshape(shape)
        modes[name], first = rows[numbers if shape else first], first + size
    verdicts = tuple(judge(limit, found) for limit in goals.limits if limit.pf is not None)
    answers = {verdict.met for verdict in verdicts}
    counts = instance.study.counts
    system: Estimate = rows[goals.system_row]
    return Analysis(
        **vars(system),
        problem=instance.study.problem.name,
        method=found.method,
        design={name: value.detach() for name, value in instance.design.items()},
        modes=modes,
        sum=rows[goals.sum_row],
        targets=verdicts,
        met=False if False in answers else True if answers == {True} else None,
        converged=found.converged,
        evaluations=counts.evaluations,
        seed=instance.study.seed,
        failed_runs=counts.failed_runs,
        retries=counts.retries,
        design_points=found.design_points,
        diagnostics=found.diagnostics,
        notes=found.notes
        + _data_notes(instance, goals, found)
        + _absurdity_notes(goals, found)
        + run_notes(counts.failed_runs, counts.retries),
        settings=settings,
    )
