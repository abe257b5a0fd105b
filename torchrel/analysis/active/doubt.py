"""How much probability the surrogate may misjudge, and the runs that would remove the most.

Subset simulation on the pessimistic end of the surrogate's band gives weighted points wherever
failure is plausible, however rare that is and however many the inputs. Those at which the
optimistic end is safe are in doubt.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchrel.analysis.active.belief import Belief
from torchrel.analysis.goals import Goals
from torchrel.analysis.sampling.levels import Walker, descend, spread_of
from torchrel.analysis.sampling.regions import events_to_explore
from torchrel.engine.instance import Instance
from torchrel.model.events import Gate
from torchrel.probability.special import TINY, normal_cdf
from torchrel.probability.streams import Key, generator

RAREST = 1e-12
"""A probability below this need not be known."""

_LEVEL = 1500  # points in a level
_CHAIN = 5
_DEEPEST = 0.01  # of a target, below which nothing is looked for
_CANDIDATES = 300  # for each event
_NEAR_LIMIT = 100  # of them, where none is in doubt
_MOST_MODES = 8  # whose errors a run is chosen to reduce


@dataclass(frozen=True)
class Candidates:
    """Points [n, dims], with the share of each mode's doubt [modes, n] that lies at each."""

    u: Tensor
    weights: Tensor

    @staticmethod
    def joined(parts: list["Candidates"]) -> "Candidates":
        return Candidates(torch.cat([p.u for p in parts]), torch.cat([p.weights for p in parts], 1))


@dataclass(frozen=True)
class Doubt:
    """For each goal of interest, its probability by the surrogate and by the ends of its band."""

    low: dict[int, float]
    pf: dict[int, float]
    high: dict[int, float]
    scales: dict[int, float]
    """What the goal's error is measured against."""
    doubtful: Candidates
    near_limit: Candidates

    @property
    def width(self) -> float:
        """The largest relative distance from a probability to an end of its band."""
        return max(
            max(self.high[goal] - pf, pf - self.low[goal]) / self.scales[goal]
            for goal, pf in self.pf.items()
        )

    @property
    def smallest(self) -> float:
        return min(self.scales.values())


def doubt_of(belief: Belief, instance: Instance, goals: Goals, key: Key, runs: int = 1) -> Doubt:
    """From `runs` subset simulations of each event."""
    bounds: dict[int, list[float]] = {}
    doubtful = []
    near_limit = []
    scales = {}
    events = events_to_explore(goals)
    for number, (goal, (gate, target)) in enumerate(events.items()):
        band = _Band(belief, instance, gate)
        u, weights = band.plausible_failures(
            (*key, number), max(_DEEPEST * target, RAREST / 10), runs
        )
        margins = band.margins(u, (-1.0, 0.0, 1.0))
        failed = torch.stack([goals.from_margins(own) for own in margins])
        served = [goal] if goal in goals.of_interest else []
        served += [own for own in goals.of_interest if own not in events and goal == goals.sum]
        mass = torch.zeros_like(weights)
        for own in served:
            least = failed[:, own].amin(0)
            most = failed[:, own].amax(0)
            bounds[own] = (torch.stack([least, failed[1, own], most]) @ weights).tolist()
            scales[own] = max(bounds[own][1], goals.of_interest[own], RAREST)
            mass += (most - least) * weights / scales[own]
        random = generator((*key, number, 1), instance.device)
        doubtful.append(_doubtful(u, mass, margins, random))
        near_limit.append(_near_limit(u, margins[1], gate, band.scale))
    return Doubt(
        low={goal: own[0] for goal, own in bounds.items()},
        pf={goal: own[1] for goal, own in bounds.items()},
        high={goal: own[2] for goal, own in bounds.items()},
        scales=scales,
        doubtful=Candidates.joined(doubtful),
        near_limit=Candidates.joined(near_limit),
    )


class _Band:
    """The surrogate's margins for one event. A side of 1 is the end that makes it likelier."""

    def __init__(self, belief: Belief, instance: Instance, gate: Gate) -> None:
        self._belief = belief
        self._instance = instance
        self._gate = gate
        signs = [torch.nan] * len(instance.modes)
        for mode, sign in sorted(gate.signs()):
            signs[mode] = sign
        self._signs = instance.study.tensor(signs)
        self.scale: Tensor

    def margins(self, u: Tensor, sides: tuple[float, ...]) -> Tensor:
        """[sides, modes, n]"""
        instance = self._instance
        inputs = self._belief.columns.at(instance, u)
        responses = self._belief.responses(inputs, u.new_tensor(sides)[:, None] * self._signs)
        capacities = instance.capacities
        return capacities.from_normal(capacities.by_mode(u[:, instance.inputs.dims :])) - responses

    def plausible_failures(self, key: Key, rarest: float, runs: int) -> tuple[Tensor, Tensor]:
        """Points and their weights. With no failure, the points that came nearest to one."""

        def pessimistic(u: Tensor) -> Tensor:
            return self.margins(u, (1.0,))[0]

        u = self._instance.normal_points(_LEVEL * runs, key)
        first = pessimistic(u)
        self.scale = spread_of(first)
        walker = Walker(pessimistic, self._gate, self.scale, generator((*key, 0), u.device))
        shape = (_LEVEL, runs, -1)
        levels = descend(walker, u.reshape(shape), first.T.reshape(shape), _CHAIN, rarest)
        points = torch.cat([level.u for level in levels]).flatten(0, 1)
        weights = torch.cat([level.weights for level in levels]).flatten() / runs
        scores = walker.score(torch.cat([level.margins for level in levels])).flatten()
        kept = (scores <= 0) & (weights > 0)
        if not kept.any():
            kept[scores.argsort()[:_NEAR_LIMIT]] = True
        return points[kept], weights[kept]


def _doubtful(u: Tensor, mass: Tensor, margins: Tensor, random: torch.Generator) -> Candidates:
    """A sample of the points in doubt, weighted by the chance that each mode is misjudged there."""
    some = mass.nonzero()[:, 0]
    order = torch.randperm(len(some), generator=random, device=u.device)
    some = some[order[:_CANDIDATES]]
    optimistic, central, pessimistic = margins[..., some]
    half_width = (optimistic - pessimistic).abs().clamp(min=TINY) / 2
    chance = normal_cdf(-2 * central.abs() / half_width)
    weights = torch.where(optimistic * pessimistic <= 0, chance, 0.0) * mass[some]
    return Candidates(u[some], weights * mass.sum() / mass[some].sum().clamp(min=TINY))


def _near_limit(u: Tensor, margins: Tensor, gate: Gate, scale: Tensor) -> Candidates:
    distances = margins / scale[:, None]
    nearest = gate.margin(distances).abs().argsort()[:_NEAR_LIMIT]
    modes = distances[:, nearest].abs().argmin(0)
    weights = torch.nn.functional.one_hot(modes, len(margins)).T.to(u)
    return Candidates(u[nearest], weights)


def most_useful(belief: Belief, instance: Instance, candidates: Candidates, count: int) -> Tensor:
    """The points whose runs would shrink the errors at all the candidates the most, by weight.

    A run shrinks the deviation at another point by √(1 - ρ²), whatever its result, so each choice
    can allow for those before it (stepwise uncertainty reduction, Bect et al. 2012).
    """
    u = candidates.u
    x = belief.features(belief.columns.at(instance, u))
    totals = candidates.weights.sum(1)
    modes = [m for m in totals.argsort(descending=True)[:_MOST_MODES].tolist() if totals[m] > 0]
    if not modes:
        return u[:count]
    regressions = [belief.regressions[mode] for mode in modes]
    covariance = torch.stack([own.process.covariance(own.form.inputs(x)) for own in regressions])
    weights = candidates.weights[modes]
    is_open = torch.ones_like(u[:, 0], dtype=torch.bool)
    chosen: list[int] = []
    while len(chosen) < count and is_open.any():
        variance = covariance.diagonal(dim1=1, dim2=2).clamp(min=TINY**0.4)
        explained = covariance**2 / (variance[:, :, None] * variance[:, None])
        left = (1 - explained).clamp(min=0).sqrt()
        gains = torch.einsum("mcn,mn->c", 1 - left, weights)
        best = int(torch.where(is_open, gains, -1.0).argmax())
        chosen.append(best)
        is_open &= (x != x[best]).any(1)  # a chain repeats its points
        weights = weights * left[:, best]
        own = covariance[:, best]
        covariance = covariance - own[:, :, None] * own[:, None] / variance[:, best, None, None]
    return u[chosen]
