"""A final design's cost, in its parts, and with its error if it rests on an outcome."""

import math
from dataclasses import dataclass

import torch

from torchrel.analysis.estimator import Findings
from torchrel.analysis.goals import Goals
from torchrel.analysis.outcome import Outcome, moments
from torchrel.engine.instance import Instance
from torchrel.probability.streams import REPLICATES

_MOMENT_SAMPLES = 2**15
_SLOW_MOMENT_SAMPLES = 2**9


@dataclass(frozen=True)
class Price:
    cost: float
    parts: dict[str, float]
    stderr: float | None = None


def price_of(instance: Instance, goals: Goals, found: Findings | None) -> Price:
    """An outcome comes from what a check has `found`, or else from the search's own model."""
    if not instance.asks_for_outcome or found is None:
        return Price(instance.cost().item(), _stated_parts(instance))
    is_costly = instance.is_slow or instance.evaluator.is_dear
    count = _SLOW_MOMENT_SAMPLES if is_costly else _MOMENT_SAMPLES
    mean, std = moments(instance, count, (instance.study.seed, 1, 5))

    def given(pf: torch.Tensor, column: int = 0) -> Instance:
        return instance.with_outcome(Outcome.of(goals, pf, mean[:, column], std[:, column]))

    cost = given(found.pf).cost().item()
    parts = _stated_parts(given(found.pf))
    without = given(0 * found.pf).cost().item()
    if not parts and 0 < without < cost:
        parts = {"with no failure": without, "expected from failure": cost - without}
    stderr = math.nan
    if found.replicates is not None:
        each = [given(pf, 1 + number).cost() for number, pf in enumerate(found.replicates.T)]
        stderr = torch.stack(each).std().item() / REPLICATES**0.5
    return Price(cost, parts, stderr)


def _stated_parts(instance: Instance) -> dict[str, float]:
    if instance.statement.has_outside_part:  # whose runs are not to be spent on this
        return {}
    parts = instance.cost_parts()
    return {name: part.item() for name, part in parts.items()} if len(parts) > 1 else {}
