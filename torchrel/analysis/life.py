"""Service life: the probability of failure up to each year, from the samples of the whole span."""

import contextlib
import dataclasses
from collections.abc import Sequence

import torch
from torch import Tensor

from torchrel.analysis.estimator import Findings
from torchrel.analysis.goals import Goals
from torchrel.analysis.result import Estimate, Life, estimate
from torchrel.analysis.sampling.integrand import Integrand
from torchrel.analysis.sampling.tally import NORMAL, Tally
from torchrel.engine.accumulate import Accumulator, Chunk, ChunkSums, Kernel, by_replicate
from torchrel.engine.instance import Instance
from torchrel.engine.upstream import Refusal
from torchrel.model.counts import AllowanceSpentError

_MOST_DOUBLINGS = 4  # of the span's samples, for a target on the worst year
_BAND_SAMPLES = 2**15  # at least, so that some hundreds fail in each of a hundred years
_HUGE = 1e150  # for an infinite response, whose square in a capacity's gradient is still finite
_NO_GRADIENT = (
    "the design moves a jump in the model's response, so the curves over time have no gradient; "
    "use that of pf, with the times up to the year that you want"
)


@dataclasses.dataclass(frozen=True, kw_only=True)
class BandedFindings(Findings):
    """Of a surrogate, whose samples must never be drawn again on the true model."""

    _on_surrogate: Findings
    """As if the surrogate were exact."""
    _ends: Sequence[Instance]
    """The problem at the low end of the surrogate's band, at its middle, and at its high end."""


class _Curves(Kernel):
    """The system's failure by each year's end, and then in each year.

    A mode that has failed stays failed, so a system's parts may fail at different times.
    """

    def __init__(self, integrand: Integrand) -> None:
        self._integrand = integrand

    def __call__(self, chunk: Chunk, replicate: int | None = None) -> ChunkSums:
        integrand = self._integrand
        instance = integrand.instance
        draw = integrand.draw(chunk)
        x, score = integrand.scored_inputs(draw)
        worst = instance.worst_so_far(x, len(draw.points)).nan_to_num(_HUGE, _HUGE, -_HUGE)
        ends = worst.shape[1]
        of_capacities = draw.beyond(instance.inputs.dims).repeated(ends)
        score = None if score is None else score.repeat(ends)
        failed = integrand.contributions(worst.flatten(1), of_capacities, score)
        so_far = failed[integrand.goals.system].double().reshape(ends, -1)
        # What fails at once counts in the first year.
        values = torch.cat([so_far, so_far[1:2], so_far[1:].diff(dim=0)])
        return ChunkSums(by_replicate(values), [values.detach().square().sum(1)])


def life_of(instance: Instance, goals: Goals, found: Findings, rel_error: float) -> Life | None:
    """None for a method that has no such samples, or if the budget cannot pay for them again."""
    service = instance.statement.service
    if service is not None and isinstance(found, BandedFindings):
        return _life_on_surrogate(instance, goals, found, rel_error)
    if service is None or found._samples is None:
        return None
    integrand, rounds = found._samples
    sums = Accumulator(instance.study, _Curves(integrand), integrand.chunk_size, [])
    try:
        for count in rounds:
            sums.extend(count)
    except AllowanceSpentError:
        return None
    life = _tallied(sums, instance, integrand, found)
    has_target = any(limit.yearly is not None for limit in goals.limits)
    with contextlib.suppress(AllowanceSpentError):
        for _ in range(_MOST_DOUBLINGS if has_target else 0):
            worst = life.rate[life.rate.pf.argmax()]
            if worst.stderr <= rel_error * worst.pf:
                break
            sums.extend(2 * sums.count)
            life = _tallied(sums, instance, integrand, found)
    return life


def _life_on_surrogate(
    instance: Instance, goals: Goals, found: BandedFindings, rel_error: float
) -> Life | None:
    """The surrogate's curves, with the distance to those of its band's ends in their errors."""
    exact = found._on_surrogate
    if exact._samples is None:
        return None
    integrand, rounds = exact._samples
    life = life_of(instance.in_study(integrand.instance.study), goals, exact, rel_error)
    assert life is not None
    ends = []
    with torch.no_grad():
        for end in found._ends:
            at_end = Integrand(end, goals, integrand.plan)
            sums = Accumulator(end.study, _Curves(at_end), at_end.chunk_size, [])
            sums.extend(max(rounds[-1], _BAND_SAMPLES))
            ends.append(_tallied(sums, end, at_end, exact))
    # The span's band also knows of regions that these samples do not reach.
    span = goals.system
    beyond = (found.stderr[span] ** 2 - exact.stderr[span] ** 2).clamp(min=0).sqrt()
    least = NORMAL * (beyond / found.pf[span].detach()).nan_to_num(0.0, 0.0)
    return dataclasses.replace(
        life,
        cumulative=_widened(life.cumulative, [end.cumulative.pf for end in ends], least),
        rate=_widened(life.rate, [end.rate.pf for end in ends], least),
    )


def _widened(curve: Estimate, ends: list[Tensor], least: Tensor) -> Estimate:
    """By the farther end, since a rate may fall as the response rises; and by the share `least`."""
    pf = curve.pf.detach()
    low, middle, high = ends
    band = torch.stack([(low - middle).abs(), (high - middle).abs(), least * pf]).amax(0)
    below, above = torch.hypot(curve.interval - pf[:, None], band[:, None]).unbind(-1)
    return dataclasses.replace(
        curve,
        stderr=torch.hypot(curve.stderr, band / NORMAL),
        interval=torch.stack([pf - below, pf + above], -1).clamp(0, 1),
    )


def _tallied(sums: Accumulator, instance: Instance, integrand: Integrand, found: Findings) -> Life:
    service = instance.statement.service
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
        least = tally.pf.detach() * (span_error / span_pf) * tally.resolved
        tally = dataclasses.replace(tally, scatter=tally.scatter.maximum(least))
    if found.pf.requires_grad:  # whatever refuses that gradient refuses these
        tally = tally.plus(found.pf[:0].sum())
    if integrand.instance.has_gradient != instance.has_gradient and integrand.goals.refuses:
        tally = tally.plus(Refusal.apply(_NO_GRADIENT, *instance.design.values()))
    stderr, interval = tally.errors(torch.ones_like(squares))
    times = service.ends.to(squares)
    so_far = slice(len(times))
    yearly = slice(len(times), None)

    # The rate is among the structures that have survived until that year.
    survivors = 1 - torch.nn.functional.pad(tally.pf[so_far][1:-1], (1, 0))
    scale: Tensor = 1 / (survivors * times.diff().clamp(min=1))

    # What fails at once belongs to the first year alone, however long the first interval is.
    def rates(values: Tensor, scale: Tensor) -> Tensor:
        spread = (scale * values[yearly].movedim(0, -1)).movedim(-1, 0)
        return torch.cat([spread[:1] + (1 - scale[0]) * values[:1], spread[1:]])

    return Life(
        times=times,
        cumulative=estimate(
            tally.pf[so_far], stderr[so_far], interval[so_far], tally.replicates[so_far]
        ),
        rate=estimate(
            rates(tally.pf, scale),
            rates(stderr, scale.detach()),
            rates(interval, scale.detach()),
            rates(tally.replicates, scale),
        ),
    )
