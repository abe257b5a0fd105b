"""`gradcheck`: autograd beside central differences."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchrel.analysis.api import as_estimator
from torchrel.analysis.estimator import Estimator, findings_of
from torchrel.analysis.goals import Goals
from torchrel.analysis.sampling.sampler import Sampler
from torchrel.analysis.sampling.simulation import Simulation
from torchrel.checks import between, strict, whole_number
from torchrel.display import Printable, Table, number
from torchrel.engine.instance import Instance
from torchrel.engine.study import Study
from torchrel.errors import ConvergenceError, InputError
from torchrel.files.storage import Storable
from torchrel.model.modes import entry_labels
from torchrel.model.problem import Problem
from torchrel.probability.special import TINY
from torchrel.progress import Progress, reporting

# The relative step, and the error allowed, that the noise in each kind of estimate calls for.
_COUNTED = (5e-3, 0.02)
_BY_DIFFERENCES = (1e-3, 0.02)
_SINGLE_PRECISION = (1e-2, 0.02)
_SEARCHED = (1e-3, 1e-4)
_SMOOTH = (1e-4, 1e-6)

_LEAST_SCALE = 1e-3  # of a probability's largest derivative, against which small ones are measured
_STANDARD_ERRORS = 5  # that are allowed where failures are counted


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
    method: str | Estimator = "auto",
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
    chosen = as_estimator(method, settings)
    with reporting(progress) as report, torch.enable_grad():
        study = Study(problem, seed, device, dtype)
        if not problem.design:
            raise InputError("gradcheck needs a problem with design= variables")
        base = {k: v.detach().requires_grad_() for k, v in study.at(design).design.items()}
        instance = Instance(study, base)
        goals = Goals(instance, targets=())
        if chosen.is_automatic and not instance.capacities.are_all_smooth:
            chosen = as_estimator("form", settings)
        name, smooth, evaluate = _estimator(chosen, instance, goals)
        usual_step, usual_tolerance = _usual(chosen, smooth, instance)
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
    note = f"{skipped} entries were left out; raise entries to check them."
    return GradientCheck(
        problem=problem.name,
        method=name,
        passed=all(row.error <= row.allowed for row in rows),
        max_error=max(row.error for row in rows),
        rows=rows,
        notes=(note,) if skipped else (),
    )


def _usual(method: Estimator, smooth: bool, instance: Instance) -> tuple[float, float]:
    if not smooth:
        return _COUNTED
    if instance.evaluator.takes_differences:
        return _BY_DIFFERENCES
    if instance.is_rough:
        return _SINGLE_PRECISION
    return _SMOOTH if isinstance(method, Sampler) else _SEARCHED


def _estimator(
    method: Estimator, instance: Instance, goals: Goals
) -> tuple[str, bool, Callable[[Instance], Tensor]]:
    """Its name, whether it is smooth, and its Pf as [goals, 1], or else [goals, replicates]."""
    key = (instance.study.seed, 0)
    if not (method.is_repeatable and method.has_gradient):
        raise InputError(
            f"method {method.name!r} has no common random numbers to check on; use 'auto'"
        )
    if not isinstance(method, Sampler):

        def estimated(at: Instance) -> Tensor:
            found = findings_of(method, at, goals, key)
            if not found.converged:
                raise ConvergenceError(found.notes[-1])
            return found.pf[:, None]

        return method.name, True, estimated

    request = dataclasses.replace(method.request(instance, key), repeatable=True)
    with torch.no_grad():
        first = method.simulate(instance, goals, request)
    smooth = first.plan.conditional and instance.capacities.are_all_smooth
    goals = goals.changed(with_gradient=list(range(len(goals))) if smooth else [])

    def sampled(at: Instance) -> Tensor:
        tally = Simulation.repeat(at, goals, first.plan).tally
        return tally.pf[:, None] if smooth else tally.replicates

    return first.method, smooth, sampled


def _places(design: Mapping[str, Tensor], most: int) -> list[tuple[str, int, str]]:
    """The variable, the entry and the label of each number to check."""
    places = []
    for name, value in design.items():
        labels = entry_labels(name, value.shape)
        stride = math.ceil(len(labels) / most)
        places += [(name, entry, labels[entry]) for entry in range(0, len(labels), stride)]
    return places


def _size(value: Tensor, entry: int) -> float:
    return abs(value.reshape(-1)[entry].item()) or value.abs().max().item() or 1.0


def _autograd(
    pf: Tensor, design: Mapping[str, Tensor], places: list[tuple[str, int, str]]
) -> Tensor:
    """[goals, places, replicates]"""

    def gradient(value: Tensor) -> Tensor:
        if not value.requires_grad:
            return pf.new_zeros(len(places))
        grads = torch.autograd.grad(
            value, list(design.values()), retain_graph=True, materialize_grads=True
        )
        named = dict(zip(design, grads, strict=True))
        return torch.stack([named[name].reshape(-1)[entry] for name, entry, _ in places])

    return torch.stack([torch.stack([gradient(value) for value in own], 1) for own in pf])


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
    a = analytic.mean(2)
    b = numeric.mean(2)
    replicates = analytic.shape[2]
    larger = torch.maximum(a.abs(), b.abs())
    scale = torch.maximum(
        larger, _LEAST_SCALE * (larger * sizes).amax(1, keepdim=True) / sizes
    ).clamp(min=TINY)
    noise = (analytic - numeric).std(2) / math.sqrt(replicates) if replicates > 1 else 0 * a
    order = [goals.system]
    if len(goals.modes) > 1:
        order += [goals.sum, *range(len(goals.modes))]
    return tuple(
        Comparison(
            of=goals.label(goal),
            by=label,
            autograd=a[goal, i].item(),
            differences=b[goal, i].item(),
            error=((a - b).abs() / scale)[goal, i].item(),
            allowed=allowed + (_STANDARD_ERRORS * noise / scale)[goal, i].item(),
        )
        for goal in order
        for i, label in enumerate(labels)
    )
