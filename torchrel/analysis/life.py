"""Service life: the probability of failure up to each year, from the samples of the whole span."""

import contextlib
import dataclasses
import math

import torch
from torch import Tensor

from torchrel.analysis.estimator import Findings
from torchrel.analysis.goals import Goals
from torchrel.analysis.result import Life, estimate
from torchrel.analysis.sampling.integrand import Integrand
from torchrel.analysis.sampling.tally import Tally
from torchrel.engine.accumulate import Accumulator, Chunk, ChunkSums, Kernel, by_replicate
from torchrel.engine.instance import Instance
from torchrel.model.counts import AllowanceSpentError

_MOST_DOUBLINGS = 4  # of the span's samples, for a target on the worst year


class _Curves(Kernel):
    """The system's failure by each year's end, and then in each year.

    A mode that has failed stays failed, so a system's parts may fail at different times.
    """

    def __init__(self, integrand: Integrand) -> None:
        self._integrand = integrand

    def __call__(self, chunk: Chunk, replicate: int | None = None) -> ChunkSums:
        integrand = self._integrand
        instance = integrand.instance
        goals = integrand.goals
        capacities = instance.capacities
        draw = integrand.draw(chunk)
        worst = instance.worst_so_far(integrand.inputs(draw), len(draw.points))
        worst = worst.nan_to_num(math.inf, math.inf, -math.inf)
        if integrand.plan.conditional:
            responses = worst.flatten(1)
            survival = capacities.sf(responses) if goals.needs_survival else None
            failed = goals.from_probabilities(capacities.cdf(responses), survival)
        else:
            own = capacities.by_mode(draw.normal[:, instance.inputs.dims :])
            failed = goals.from_margins((capacities.from_normal(own)[:, None] - worst).flatten(1))
        so_far = failed[goals.system].reshape(worst.shape[1:])
        if draw.weights is not None:
            so_far = so_far * draw.weights
        # What fails at once counts in the first year.
        values = torch.cat([so_far, so_far[1:2], so_far[1:].diff(dim=0)])
        return ChunkSums(by_replicate(values), [values.square().sum(1)])


@torch.no_grad()
def life_of(instance: Instance, goals: Goals, found: Findings, rel_error: float) -> Life | None:
    """None for a method that has no such samples, or if the budget cannot pay for them again."""
    service = instance.statement.service
    if service is None or found._samples is None:
        return None
    integrand, rounds = found._samples
    sums = Accumulator(instance.study, _Curves(integrand), integrand.chunk_size, [])
    try:
        for count in rounds:
            sums.extend(count)
    except AllowanceSpentError:
        return None
    life = _tallied(sums, integrand, found)
    has_target = any(limit.yearly is not None for limit in goals.limits)
    with contextlib.suppress(AllowanceSpentError):
        for _ in range(_MOST_DOUBLINGS if has_target else 0):
            worst = life.rate[life.rate.pf.argmax()]
            if worst.stderr <= rel_error * worst.pf:
                break
            sums.extend(2 * sums.count)
            life = _tallied(sums, integrand, found)
    return life


def _tallied(sums: Accumulator, integrand: Integrand, found: Findings) -> Life:
    service = integrand.instance.statement.service
    assert service is not None
    (squares,) = sums.extras
    span_pf = found.pf[integrand.goals.system].item()
    span_error = found.stderr[integrand.goals.system].item()
    # What the samples of a year can have missed is within the error of the whole span.
    unseen = min(integrand.largest_weight / sums.count, span_error)
    tally = Tally.of(
        *sums.result(), squares, sums.count, integrand.independent, torch.full_like(squares, unseen)
    )
    if span_pf > 0:  # whose error also allows for lucky replicates and for regions that were missed
        least = tally.pf * (span_error / span_pf) * tally.resolved
        tally = dataclasses.replace(tally, scatter=tally.scatter.maximum(least))
    stderr, interval = tally.errors(torch.ones_like(squares))
    times = service.ends.to(squares)
    so_far = slice(len(times))
    yearly = slice(len(times), None)

    # The rate is among the structures that have survived until that year.
    survivors = 1 - torch.nn.functional.pad(tally.pf[so_far][1:-1], (1, 0))
    scale: Tensor = 1 / (survivors * times.diff().clamp(min=1))
    return Life(
        times=times,
        cumulative=estimate(tally.pf[so_far], stderr[so_far], interval[so_far], None),
        rate=estimate(
            scale * tally.pf[yearly],
            scale * stderr[yearly],
            scale[:, None] * interval[yearly],
            None,
        ),
    )
