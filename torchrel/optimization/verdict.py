"""The one verdict on an optimum: from its check alone, and never from what the search believed."""

import math
from dataclasses import dataclass

import numpy as np
import torch

from torchrel.analysis.first_order.surfaces import Array
from torchrel.analysis.outcome import Outcome, Sampled
from torchrel.analysis.result import Analysis
from torchrel.analysis.verdicts import MISSED_ERRORS, MISSED_SHARE
from torchrel.engine.instance import Instance
from torchrel.model.modes import entry_labels
from torchrel.optimization.derivatives import by_rows
from torchrel.optimization.result import BROKEN
from torchrel.optimization.run import Run

_ROUNDING = 2e-3  # a step in the design's coordinates: twice the roughest driver's tolerance
_ON_LIST = 1e-9
_NAMED = 6  # broken constraints


@dataclass(frozen=True)
class Price:
    cost: float
    parts: dict[str, float]
    stderr: float | None = None


def price_of(instance: Instance, outcome: Sampled | None) -> Price:
    """A design's cost, in its parts; with its error, if it rests on an `outcome`."""
    if outcome is None:
        return Price(instance.cost().item(), _stated_parts(instance))
    cost, stderr = (value.item() for value in outcome.of(instance, Instance.cost))
    parts = _stated_parts(instance.with_outcome(outcome.scaled(1.0)))
    without = instance.with_outcome(outcome.scaled(0.0)).cost().item()
    if not parts and 0 < without < cost:
        parts = {"with no failure": without, "expected from failure": cost - without}
    return Price(cost, parts, stderr if outcome.has_errors else math.nan)


def _stated_parts(instance: Instance) -> dict[str, float]:
    if instance.statement.has_outside_part:  # whose runs are not to be spent on this
        return {}
    parts = instance.cost_parts()
    return {name: part.item() for name, part in parts.items()} if len(parts) > 1 else {}


def verdict(
    run: Run, z: Array, check: Analysis | None, outcome: Sampled | None
) -> tuple[bool, list[str]]:
    """Whether the design is a success, and a remark for each fault but a missed target."""
    remarks = []
    if broken := _broken_constraints(run, z, outcome):
        remarks.append(f"{BROKEN}: {', '.join(broken[:_NAMED])}.")
    if not is_on_lists(run, z):
        remarks.append(f"{BROKEN}: a value is not among its variable's choices.")
    return not remarks and (check is None or check.met is not False), remarks


def is_on_lists(run: Run, z: Array) -> bool:
    return all(
        np.abs(values - z[entry]).min() < _ON_LIST for entry, values in run.space.options.items()
    )


def _broken_constraints(run: Run, z: Array, outcome: Sampled | None) -> list[str]:
    """Those that z breaks by more than a small step could mend, or than a target may be missed."""
    if run.study.statement.constraints is None:
        return []
    leaf = run.space.tensor(z).requires_grad_()
    instance = run.afresh(leaf)

    def given(known: Outcome | None) -> dict[str, torch.Tensor]:
        return (instance if known is None else instance.with_outcome(known)).constraints()

    named = given(None if outcome is None else outcome.scaled(1.0))
    labels = [label for name, part in named.items() for label in entry_labels(name, part.shape)]
    values = torch.cat([part.reshape(-1) for part in named.values()])
    allowance = torch.zeros_like(values)
    if outcome is not None:
        with torch.no_grad():
            errors = outcome.of(instance, Instance.flat_constraints)[1]
            nearby = instance.with_outcome(outcome.scaled(1 - MISSED_SHARE)).flat_constraints()
            allowance = torch.maximum(MISSED_ERRORS * errors, (nearby - values).abs())
    below = (~(values + allowance >= 0)).nonzero()[:, 0]
    slopes = by_rows(values[below], leaf).abs()
    slopes[:, list(run.space.options)] *= _ON_LIST / _ROUNDING  # a choice can take no small step
    is_mended = values[below] + allowance[below] + _ROUNDING * slopes.sum(1) >= 0
    return [labels[entry] for entry in below[~is_mended].tolist()]
