"""How much probability the surrogate may misjudge, and the runs that would remove the most.

Subset simulation on the pessimistic end of the surrogate's band gives weighted points wherever
failure is plausible, however rare that is and however many the inputs. Those at which the
optimistic end is safe are in doubt.
"""

import math
from dataclasses import dataclass, field

import torch
from torch import Tensor

from torchrel.analysis.active.belief import Belief
from torchrel.analysis.goals import Goals
from torchrel.analysis.sampling.exploring.levels import Walker, descend, spread_of
from torchrel.analysis.sampling.exploring.regions import events_to_explore
from torchrel.analysis.sampling.tally import NORMAL
from torchrel.engine.instance import Instance
from torchrel.model.events import Gate
from torchrel.probability.special import TINY, beta_of, normal_cdf
from torchrel.probability.streams import Key, generator

RAREST = 1e-12
"""A probability below this need not be known."""

_LEVEL = 1500  # points in a level
_CHAIN = 5
_DEEPEST = 0.01  # of a target, below which nothing is looked for
_CANDIDATES = 300  # for each event
_NEAR_LIMIT = 100  # of them, where none is in doubt
_LEAST_DISTANCE = 1.5
_INWARD = 0.7  # over β², which about doubles the probability beyond a plane
_FEWEST_WIDE = 4  # effective points in doubt, for a wide sample to be believed
_MISSED = 1.5  # times the doubt that the chains found, from which they have missed a region
_CAUTION = 3.0  # times the band, for those heavy tails
_MOST_MODES = 8  # whose errors a run is chosen to reduce


@dataclass(frozen=True)
class Candidates:
    """Points [n, dims], with the share of each mode's doubt [modes, n] that lies at each."""

    u: Tensor
    weights: Tensor


@dataclass(frozen=True)
class Doubt:
    """For each goal of interest, its probability by the surrogate and by the ends of its band."""

    low: dict[int, float] = field(default_factory=dict)
    pf: dict[int, float] = field(default_factory=dict)
    high: dict[int, float] = field(default_factory=dict)
    scales: dict[int, float] = field(default_factory=dict)
    """What the goal's error is measured against."""
    doubtful: list[Candidates] = field(default_factory=list)
    fragile: list[Candidates] = field(default_factory=list)
    """Where a probability would double if the surrogate's errors had heavy tails."""
    near_limit: list[Candidates] = field(default_factory=list)
    just_safe: list[Candidates] = field(default_factory=list)
    """Points that are surely safe by the surrogate, but not if a region is twice as probable."""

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
    """From `runs` subset simulations of each event, and a wide sample for what they miss."""
    doubt = Doubt()
    events = events_to_explore(goals)
    for number, (event, (gate, target)) in enumerate(events.items()):
        band = _Band(belief, instance, gate)
        served = [event] if event in goals.of_interest else []
        if event == goals.sum:  # which stands for many modes' targets
            served += [other for other in goals.of_interest if other not in events]
        rarest = max(_DEEPEST * target, RAREST / 10)
        chains = band.judged(goals, *band.plausible_failures((*key, number), rarest, runs))
        for goal in served:
            doubt.pf[goal] = (chains.central[goal] @ chains.weights).item()
            doubt.low[goal] = (chains.least[goal] @ chains.weights).item()
            doubt.high[goal] = (chains.most[goal] @ chains.weights).item()
            doubt.scales[goal] = max(doubt.pf[goal], goals.of_interest[goal], RAREST)
        scales = {goal: doubt.scales[goal] for goal in served}
        distance = max(beta_of(chains.u.new_tensor(min(scales.values()))).item(), _LEAST_DISTANCE)
        random = generator((*key, number, 1), instance.device)
        doubt.doubtful.append(chains.in_doubt(scales, random))
        doubt.near_limit.append(_near_limit(chains, gate, band.scale))
        doubt.just_safe.append(band.just_safe(chains.u, distance, random))

        sample = band.wide_sample((*key, number, 2), distance, runs)
        wide = band.judged(goals, *sample)
        cautious = band.judged(goals, *sample, _CAUTION)
        for goal in served:
            excess = wide.excess(goal)
            if excess > _MISSED * (doubt.high[goal] - doubt.pf[goal]):
                doubt.high[goal] = doubt.pf[goal] + excess
                doubt.doubtful.append(wide.in_doubt({goal: scales[goal]}, random))
            if cautious.excess(goal) > scales[goal]:
                doubt.fragile.append(cautious.in_doubt({goal: scales[goal]}, random))
    return doubt


@dataclass(frozen=True)
class _Judged:
    """Weighted points, with each goal's indicator [goals, n] by the surrogate and by its band."""

    u: Tensor
    weights: Tensor
    margins: Tensor
    """[optimistic, central, pessimistic; modes; n]"""
    least: Tensor
    central: Tensor
    most: Tensor

    def excess(self, goal: int) -> float:
        """The probability that the band adds, or 0 if too few points show it."""
        parts = (self.most[goal] - self.central[goal]) * self.weights
        is_resolved = parts.sum() ** 2 > _FEWEST_WIDE * parts.square().sum()
        return parts.sum().item() if is_resolved else 0.0

    def in_doubt(self, scales: dict[int, float], random: torch.Generator) -> Candidates:
        """A sample of the points in doubt, weighted by the chance that a mode is misjudged."""
        shares = [(self.most[goal] - self.least[goal]) / scale for goal, scale in scales.items()]
        mass = torch.stack(shares).sum(0) * self.weights
        some = mass.nonzero()[:, 0]
        some = some[torch.randperm(len(some), generator=random, device=some.device)[:_CANDIDATES]]
        optimistic, central, pessimistic = self.margins[..., some]
        deviation = (optimistic - pessimistic).abs().clamp(min=TINY) / (2 * NORMAL)
        chance = normal_cdf(-central.abs() / deviation)
        weights = torch.where(optimistic * pessimistic <= 0, chance, 0.0) * mass[some]
        return Candidates(self.u[some], weights * mass.sum() / mass[some].sum().clamp(min=TINY))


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

    def judged(self, goals: Goals, u: Tensor, weights: Tensor, width: float = 1.0) -> _Judged:
        margins = self.margins(u, (-width, 0.0, width))
        failed = torch.stack([goals.from_margins(end) for end in margins])
        return _Judged(u, weights, margins, failed.amin(0), failed[1], failed.amax(0))

    def wide_sample(self, key: Key, distance: float, runs: int) -> tuple[Tensor, Tensor]:
        """Points and their weights, from a normal density that reaches the `distance`."""
        z = self._instance.normal_points(_LEVEL * runs, key)
        spread = math.sqrt(1 + distance**2 / z.shape[1])
        log_weights = z.shape[1] * math.log(spread) - z.square().sum(1) * (spread**2 - 1) / 2
        return spread * z, log_weights.exp() / len(z)

    def just_safe(self, failures: Tensor, distance: float, random: torch.Generator) -> Candidates:
        """Failures drawn toward the origin. That moves a steep limit as far as a shallow one."""
        some = torch.randperm(len(failures), generator=random, device=failures.device)
        u = failures[some[:_CANDIDATES]] * (1 - _INWARD / distance**2)
        distances = self.margins(u, (1.0,))[0] / self.scale[:, None]
        is_safe = self._gate.margin(distances) > 0
        return _by_nearest_mode(u[is_safe], distances[:, is_safe])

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


def _near_limit(points: _Judged, gate: Gate, scale: Tensor) -> Candidates:
    distances = points.margins[1] / scale[:, None]
    nearest = gate.margin(distances).abs().argsort()[:_NEAR_LIMIT]
    return _by_nearest_mode(points.u[nearest], distances[:, nearest])


def _by_nearest_mode(u: Tensor, distances: Tensor) -> Candidates:
    modes = torch.arange(len(distances), device=u.device)[:, None]
    return Candidates(u, (modes == distances.abs().argmin(0)).to(u))


def most_useful(
    belief: Belief, instance: Instance, candidates: list[Candidates], count: int
) -> Tensor:
    """The points whose runs would shrink the errors at all the candidates the most, by weight.

    A run shrinks the deviation at another point by √(1 - ρ²), whatever its result, so each choice
    can allow for those before it (stepwise uncertainty reduction, Bect et al. 2012).
    """
    u = torch.cat([part.u for part in candidates])
    weights = torch.cat([part.weights for part in candidates], 1)
    if not len(u):
        return u
    inputs = belief.columns.at(instance, u)
    x = belief.features(inputs)
    totals = weights.sum(1)
    modes = [m for m in totals.argsort(descending=True)[:_MOST_MODES].tolist() if totals[m] > 0]
    if not modes:
        return u[:count]
    regressions = [belief.regressions[mode] for mode in modes]
    covariance = torch.stack([fit.process.covariance(fit.form.inputs(x)) for fit in regressions])
    weights = weights[modes]
    is_open = ~(inputs[:, None] == belief.runs.inputs).all(2).any(1)  # counts repeat their values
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
        row = covariance[:, best]
        covariance = covariance - row[:, :, None] * row[:, None] / variance[:, best, None, None]
    return u[chosen]
