"""The part of a gradient that no sample shows: it is found by differences, or else refused.

A jump that the design moves sweeps probability across itself. Differences of Pf on the same samples
include that. They need the problem at other values, so they serve design variables alone.
"""

import copy
import functools
import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchrel.analysis.differences import first_steps, wide_differences
from torchrel.analysis.sampling.integrand import Integrand
from torchrel.analysis.sampling.jumps import (
    CELLS,
    MOST_SEGMENTS,
    Roughness,
    roughness_of,
    typical,
)
from torchrel.analysis.sampling.tally import ENOUGH, Tally
from torchrel.engine.accumulate import Accumulator, Chunk, ChunkSums, Kernel
from torchrel.engine.instance import Instance
from torchrel.engine.transforms.guards import USE_DIFFERENCES, first_order_only
from torchrel.engine.upstream import Refusal, UpstreamFinder
from torchrel.errors import GradientError
from torchrel.model.counts import AllowanceSpentError
from torchrel.probability.streams import REPLICATES, Part

_MOST_DIFFERENCED = 100  # entries of a design, each of which takes the samples some six times more
_SEARCH_SHARE = 0.25  # of the samples, for the first cells of the search for jumps
_FINDING_SHARE = 0.1  # and to find the failures that it starts from
_FEWEST_SEGMENTS = 8
_PILOT = 8192  # samples, of which that share gives the most segments
_UNSEEN_ERRORS = 5  # a region with so many standard errors of Pf is not missed

_JUMPS = "the model's response jumps as its inputs change, "
_NO_SCORE = (
    _JUMPS + "so Pf has no gradient in a tensor that the model closes over, or that moves a field "
    "or the end of an input's range; make that tensor a design variable, or smooth the jump"
)
_UNEVEN = (
    "a mode's margin is far steeper at some parts of its limit than at others, as is the least of "
    "several in different units; return each as a mode of its own, or make that tensor a design "
    "variable"
)
_TOO_MANY = (
    "the design moves a jump in the model's response, or a margin joins several of different "
    f"units, and that takes differences in over {_MOST_DIFFERENCED} entries; ask for the gradient "
    "in fewer variables, smooth the jump, or return each margin as a mode of its own"
)
_FIRST_ORDER = f"a sampled probability has no second derivative; {USE_DIFFERENCES}"
_NOT_FOLLOWED = (
    "the model's response jumps, or a marginal's values do, or a capacity has next to no scatter, "
    "and the gradient of {what} would leave that out; {remedy}"
)
_TOO_RARE = (
    "an alternative of {name!r} has the probability {chance:.2g}, which is too rare for these "
    "samples to show its effect; lower rel_error, or analyze each alternative alone"
)
_NO_ROOM = _NOT_FOLLOWED.format(what="so few runs", remedy="raise max_evaluations")
_NOT_BY_LINES = _NOT_FOLLOWED.format(what="method 'line'", remedy="use method 'importance'")


def completed(
    instance: Instance,
    integrand: Integrand,
    rounds: Sequence[int],
    tally: Tally,
    summed_again: Callable[[], Tally],
) -> Tally:
    """The `tally` of the integrand's samples, with a gradient that is whole or else refused."""
    refuses = integrand.goals.refuses
    is_affordable = instance.evaluator.effort.explores and not instance.is_slow
    before = integrand.roughness
    if integrand.plan.roughness is None and (refuses or is_affordable):
        try:
            integrand.allow_for(looked_into(instance, integrand, tally))
        except AllowanceSpentError:
            later = _checked_later(tally.pf, integrand, tally, _NO_ROOM)
            return tally.plus(later) if refuses else tally

    reason = None
    roughness = integrand.roughness
    if not integrand.follows_jumps:  # nor does it smooth a step
        roughness = Roughness(jumps=roughness.jumps)
    if roughness.jumps and not integrand.follows_jumps:
        reason = _NOT_BY_LINES
    elif _is_moved_by_design(instance, roughness) and _entries(instance) > _MOST_DIFFERENCED:
        reason = _TOO_MANY
    try:
        if _is_moved_by_design(instance, roughness) and not reason:
            terms = _by_differences(instance, integrand, rounds, tally)
            integrand.instance = instance.detached()
            integrand.instance.warm()
            tally = summed_again().plus(terms)
        elif (roughness != before and integrand.plan.conditional) or (
            refuses and integrand.narrows_step(tally.effective[integrand.goals.system].item())
        ):
            tally = summed_again()
    except AllowanceSpentError:
        reason = _NO_ROOM
    if not refuses:
        return tally
    refusals = [Refusal.apply(reason, tally.pf)] if reason else _refusals(integrand, tally)
    return functools.reduce(Tally.plus, refusals, tally)


@torch.no_grad()
def looked_into(instance: Instance, integrand: Integrand, tally: Tally | None) -> Roughness:
    """At a cost in proportion to that of the `tally`; with none, as closely as for a large one."""
    if not instance.inputs.dims:
        return Roughness()
    count = _PILOT if tally is None else tally.count
    runs = count * integrand.runs_a_sample
    segments = int(min(max(_SEARCH_SHARE * runs / CELLS, _FEWEST_SEGMENTS), MOST_SEGMENTS))
    if tally is not None:
        seen = tally.effective[integrand.goals.system].item()
        wanted = min(segments, max(_FINDING_SHARE * seen, ENOUGH))
        count = min(REPLICATES * math.ceil(count * wanted / max(seen, 1) / REPLICATES), count)
    starts = typical(integrand.failures(count), segments)
    return roughness_of(instance, starts, (*integrand.plan.key, Part.JUMPS))


def _entries(instance: Instance) -> int:
    return sum(value.numel() for value in instance.design.values() if value.requires_grad)


def _is_moved_by_design(instance: Instance, roughness: Roughness) -> bool:
    """A jump moves among the samples too if the design moves an input that has no score."""
    if not (roughness.jumps and instance.has_gradient):
        return roughness.is_uneven and instance.has_gradient
    return roughness.moves or any(x.requires_grad for x in _held_still(instance).values())


def _held_still(instance: Instance) -> dict[str, Tensor]:
    return instance.inputs.with_score(instance.study.tensor([[0.0] * instance.inputs.dims]))[0]


class _Elsewhere(Kernel):
    """An integrand's own samples, at another design."""

    def __init__(self, integrand: Integrand, instance: Instance) -> None:
        self._integrand = integrand
        self._other = copy.copy(integrand)
        self._other.instance = instance

    def __call__(self, chunk: Chunk, replicate: int | None = None) -> ChunkSums:
        return self._other.sums_of(self._integrand.draw(chunk))


def _by_differences(
    instance: Instance, integrand: Integrand, rounds: Sequence[int], tally: Tally
) -> Tensor:
    """Zeros [goals, replicates], with the slopes in the design that differences give."""
    fixed = {name: value.detach() for name, value in instance.design.items()}
    goals = [goal for goal in integrand.goals.of_interest if tally.resolved[goal]]

    def replicates_at(name: str, entry: int, offset: float) -> Tensor:
        moved = fixed[name].clone()
        moved.view(-1)[entry] += offset
        kernel = _Elsewhere(integrand, instance.at(fixed | {name: moved}))
        sums = Accumulator(instance.study, kernel, integrand.chunk_size, [])
        for count in rounds:
            sums.extend(count)
        return Tally.means_of(sums.sums, sums.count)

    terms = torch.zeros_like(tally.replicates)
    for name, value in instance.design.items():
        if not value.requires_grad:
            continue
        variable = instance.study.problem.design[name]
        with torch.no_grad():
            slopes = [
                wide_differences(
                    functools.partial(replicates_at, name, entry),
                    tally.replicates.detach(),
                    goals or list(integrand.goals.of_interest),
                    *steps,
                ).slope
                for entry, steps in enumerate(first_steps(value, variable.high - variable.low)[1])
            ]
        terms = terms + torch.stack(slopes, -1) @ (value - value.detach()).reshape(-1)
    return first_order_only(terms, _FIRST_ORDER)


def _outside_design(instance: Instance) -> list[Tensor]:
    """The other tensors that reach the responses, when the score function carries all it can."""
    fixed = instance.detached()
    fixed.warm()
    x = _held_still(fixed)
    with UpstreamFinder() as finder, instance.study.counts.exempt():
        response = fixed.respond_far_out(x, 1)
    return finder.found(response)


def _moving_limits(integrand: Integrand) -> list[Tensor]:
    """The tensors besides the design that act through a smoothed step."""
    capacities = integrand.instance.detached().capacities
    is_drawn = not integrand.plan.conditional
    counted = [m for m in capacities.marginals.values() if is_drawn or not m.is_continuous]
    values = [marginal.mean for marginal in counted if not marginal.has_jumps]
    return [*_outside_design(integrand.instance), *(v for v in values if v.requires_grad)]


def _refusals(integrand: Integrand, tally: Tally) -> list[Tensor]:
    """Zeros that raise if a gradient is asked for that would be wrong."""
    instance = integrand.instance
    found = []
    if integrand.roughness.jumps and (outside := _outside_design(instance)):
        found.append(Refusal.apply(_NO_SCORE, *outside))
    if integrand.roughness.is_uneven and integrand.follows_jumps:
        found += [Refusal.apply(_UNEVEN, tensor) for tensor in _moving_limits(integrand)]

    # A rare alternative could hide among what the samples have missed.
    system = integrand.goals.system
    unseen = (ENOUGH * tally.unseen[system]).minimum(_UNSEEN_ERRORS * tally.scatter[system])
    drawn = instance.inputs.marginals.items() if integrand.plan.conditional else instance.marginals
    for name, marginal in drawn:
        for chance in marginal._rarest_alternatives() if marginal._needs_gradient else ():
            if chance.requires_grad and chance < unseen:
                reason = _TOO_RARE.format(name=name, chance=chance.item())
                found.append(Refusal.apply(reason, chance))
    return found


def _checked_later(value: Tensor, integrand: Integrand, tally: Tally | None, reason: str) -> Tensor:
    """A zero that raises in the backward pass, if the integrand's own slopes would lack a term.

    With no `tally` of its own samples, no score function was used either.
    """
    instance = integrand.instance

    @functools.cache
    def lacks_a_term() -> bool:
        with torch.enable_grad(), instance.study.counts.exempt():
            roughness = looked_into(instance, integrand, tally)
            if integrand.plan.conditional and roughness.narrow:
                return True
            if not roughness.jumps:
                return roughness.is_uneven
            is_scored = tally is not None and not integrand.plan.conditional
            is_unscored = instance.inputs.needs_gradient and not is_scored
            is_moved = _is_moved_by_design(instance, roughness)
            return is_unscored or is_moved or bool(_outside_design(instance))

    def check(_: Tensor) -> None:
        if lacks_a_term():
            raise GradientError(reason)

    zero = value.flatten()[:0].sum()
    zero.register_hook(check)
    return zero


def unless_rough(value: Tensor, integrand: Integrand, what: str) -> Tensor:
    """A zero that refuses the gradient of `value`, unless the samples' own slopes give it all."""
    if not value.requires_grad:
        return value.new_zeros(())
    instance = integrand.instance
    reason = _NOT_FOLLOWED.format(what=what, remedy="use analyze, which can allow for it")
    is_drawn = not integrand.plan.conditional
    if instance.inputs.needs_score or (is_drawn and instance.capacities.needs_score):
        refusal: Tensor = Refusal.apply(reason, value)
        return refusal
    return _checked_later(value, integrand, None, reason)
