"""`gradcheck`: autograd beside central differences."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchrel.analysis.api import METHODS
from torchrel.analysis.auto import Auto
from torchrel.analysis.form import Form
from torchrel.analysis.goals import Goals
from torchrel.analysis.integration import Integration, Sampler
from torchrel.analysis.method import Method
from torchrel.checks import between, strict, whole_number
from torchrel.display import Printable, Table, number
from torchrel.engine.study import Instance, Study
from torchrel.errors import ConvergenceError, InputError
from torchrel.model.modes import entry_labels
from torchrel.model.problem import Problem
from torchrel.progress import Progress, reporting
from torchrel.settings import choose
from torchrel.storage import Storable


@dataclass(frozen=True, kw_only=True)
class Comparison:
    """One derivative. `error` is relative; `allowed` is the most that it may be."""

    of: str
    by: str
    autograd: float
    differences: float
    error: float
    allowed: float


@dataclass(frozen=True, kw_only=True, repr=False)
class GradientCheck(Printable, Storable):
    """The derivative of every probability by every design variable, found in two ways."""

    _format = "torchrel gradient check"

    problem: str
    method: str
    passed: bool
    max_error: float
    rows: tuple[Comparison, ...]
    notes: tuple[str, ...] = ()

    def _blocks(self) -> list[str | Table]:
        rows = [
            [
                r.of,
                r.by,
                number(r.autograd, 9),
                number(r.differences, 9),
                f"{r.error:.1e}",
                "" if r.error <= r.allowed else "DIFFERS",
            ]
            for r in self.rows
        ]
        verdict = "agree" if self.passed else "DISAGREE"
        return [
            Table(("Pf of", "by", "autograd", "differences", "error", ""), rows, limit=len(rows)),
            "\n".join(
                [
                    (
                        f"{self.problem}: by {self.method}, the gradients {verdict}; the largest "
                        f"relative error is {self.max_error:.1e}."
                    ),
                    *self.notes,
                ]
            ),
        ]


@strict
def gradcheck(
    problem: Problem,
    method: str | Method = "auto",
    *,
    design: Mapping[str, Any] | None = None,
    seed: int = 0,
    device: Any = None,
    step: float | None = None,
    tolerance: float | None = None,
    entries: int = 30,
    dtype: torch.dtype = torch.float64,
    progress: bool | Progress | None = None,
    **settings: Any,
) -> GradientCheck:
    """Compare ∂Pf/∂design from autograd with fourth-order central differences.

    Both use the same random numbers. "auto" samples where every capacity has a marginal, and uses
    FORM elsewhere. A count of failures is a step function, so for one the step is wide and the
    comparison is made in standard errors.

    Args:
        step: relative to each variable's size.
        tolerance: the relative error allowed; 1e-6 for a smooth estimate. An entry is measured
            against itself, or against a thousandth of that probability's largest derivative.
        entries: the most entries of a vector variable to check, evenly spaced.
        dtype: of the model's inputs. The step and the tolerance suit a model in single precision.
    """
    chosen = choose(method, settings, METHODS)
    with reporting(progress) as report, torch.enable_grad():
        study = Study(problem, seed, device, dtype)
        if not problem.design:
            raise InputError("gradcheck needs a problem with design= variables")
        base = {k: v.detach().requires_grad_() for k, v in study.at(design).design.items()}
        instance = Instance(study, base)
        goals = Goals(instance, targets=())
        if isinstance(chosen, Auto) and not all(instance.capacities.smooth):
            chosen = choose("form", settings, METHODS)
        name, smooth, evaluate = _estimator(chosen, instance, goals)
        usual_step, usual_tolerance = _usual(name, smooth, instance)
        step = between(step or usual_step, "step", 0, 0.25)
        allowed = between(tolerance or usual_tolerance, "tolerance")
        places = _places(base, whole_number(entries, "entries"))
        analytic = _autograd(evaluate(instance), base, places)
        columns = []
        for done, (variable, entry, _) in enumerate(places):
            report("differences", done, len(places))
            columns.append(
                _differences(lambda d: evaluate(Instance(study, d)), base, variable, entry, step)
            )
    sizes = study.tensor([_size(base[variable], entry) for variable, entry, _ in places])
    rows = _compare(
        goals, [label for *_, label in places], analytic, torch.stack(columns, 1), sizes, allowed
    )
    skipped = sum(value.numel() for value in base.values()) - len(places)
    return GradientCheck(
        problem=problem.name,
        method=name,
        passed=all(row.error <= row.allowed for row in rows),
        max_error=max(row.error for row in rows),
        rows=rows,
        notes=(f"{skipped} entries were left out; raise entries to check them.",) * bool(skipped),
    )


def _usual(method: str, smooth: bool, instance: Instance) -> tuple[float, float]:
    """The step and the tolerance that the noise in the estimate calls for."""
    if not smooth:
        return 5e-3, 0.02
    if instance.statement.is_outside:
        return 1e-3, 0.02
    if instance.is_rough:  # single precision rounds a billion times as coarsely
        return 1e-2, 0.02
    return (1e-3, 1e-4) if method in ("form", "sorm") else (1e-4, 1e-6)


def _estimator(
    method: Method, instance: Instance, goals: Goals
) -> tuple[str, bool, Callable[[Instance], Tensor]]:
    """Its name, whether it is smooth, and its rows as [rows, 1], or else [rows, replicates]."""
    key = (instance.study.seed, 0)
    if isinstance(method, Form):

        def approximate(at: Instance) -> Tensor:
            found = method._run(at, goals, key)
            if not found.converged:
                raise ConvergenceError(found.notes[-1])
            return found.pf[:, None]

        return method.name, True, approximate
    assert isinstance(method, Sampler)
    if method.name in ("separable", "subset"):
        raise InputError(
            f"method {method.name!r} has no common random numbers to check on; use 'auto'"
        )
    with torch.no_grad():
        first = method._sample(
            instance, goals, dataclasses.replace(method._request(instance, key), repeatable=True)
        )
    smooth = first.plan.conditional and all(instance.capacities.smooth)
    eager = goals.changed(eager=list(range(len(goals))) * smooth)

    def sampled(at: Instance) -> Tensor:
        tally = Integration.repeat(at, eager, first.plan).tally
        return tally.pf[:, None] if smooth else tally.replicates

    return first.method, smooth, sampled


def _places(design: Mapping[str, Tensor], most: int) -> list[tuple[str, int, str]]:
    return [
        (name, entry, label)
        for name, value in design.items()
        for entry, label in list(enumerate(entry_labels(name, value.shape)))[
            :: math.ceil(value.numel() / most)
        ]
    ]


def _size(value: Tensor, entry: int) -> float:
    return abs(value.reshape(-1)[entry].item()) or value.abs().max().item() or 1.0


def _autograd(
    rows: Tensor, design: Mapping[str, Tensor], places: list[tuple[str, int, str]]
) -> Tensor:
    """[rows, places, replicates]"""

    def gradient(value: Tensor) -> Tensor:
        if not value.requires_grad:
            return rows.new_zeros(len(places))
        grads = torch.autograd.grad(
            value, list(design.values()), retain_graph=True, materialize_grads=True
        )
        named = dict(zip(design, grads, strict=True))
        return torch.stack([named[name].reshape(-1)[entry] for name, entry, _ in places])

    return torch.stack([torch.stack([gradient(value) for value in row], 1) for row in rows])


def _differences(
    evaluate: Callable[[dict[str, Tensor]], Tensor],
    design: Mapping[str, Tensor],
    name: str,
    entry: int,
    step: float,
) -> Tensor:
    h = step * _size(design[name], entry)

    def at(offset: float) -> Tensor:
        moved = {key: value.detach().clone() for key, value in design.items()}
        moved[name].view(-1)[entry] += offset
        with torch.no_grad():
            return evaluate(moved)

    return (8 * (at(h) - at(-h)) - (at(2 * h) - at(-2 * h))) / (12 * h)


def _compare(
    goals: Goals,
    labels: list[str],
    analytic: Tensor,
    numeric: Tensor,
    sizes: Tensor,
    allowed: float,
) -> tuple[Comparison, ...]:
    a, b, replicates = analytic.mean(2), numeric.mean(2), analytic.shape[2]
    larger = torch.maximum(a.abs(), b.abs())
    scale = torch.maximum(larger, 1e-3 * (larger * sizes).amax(1, keepdim=True) / sizes).clamp(
        min=1e-300
    )
    noise = (analytic - numeric).std(2) / math.sqrt(replicates) if replicates > 1 else 0 * a
    order = [
        goals.system_row,
        *([goals.sum_row, *range(goals.sum_row)] if goals.sum_row > 1 else []),
    ]
    return tuple(
        Comparison(
            of=goals.label(row),
            by=label,
            autograd=a[row, i].item(),
            differences=b[row, i].item(),
            error=((a - b).abs() / scale)[row, i].item(),
            allowed=allowed + (5 * noise / scale)[row, i].item(),
        )
        for row in order
        for i, label in enumerate(labels)
    )
