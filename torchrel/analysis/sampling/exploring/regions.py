"""Finding every region of failure that matters, as centres for importance sampling.

Design points find smooth regions precisely and cheaply. A wide sample finds regions that no
gradient leads to, and subset simulation finds those that are too thin for it to hit. A failure that
the centres so far explain badly becomes the start of another search, or a centre itself. That goes
on until fresh failures bring nothing new. Those last ones then serve to audit the estimate.
"""

import dataclasses
import math

import numpy as np
import torch
from torch import Tensor

from torchrel.analysis.first_order.design_points import survey
from torchrel.analysis.first_order.search import Points
from torchrel.analysis.first_order.surfaces import Array, Surfaces, array, in_joint_space
from torchrel.analysis.goals import Goals
from torchrel.analysis.sampling.exploring.levels import RAREST, Margins
from torchrel.analysis.sampling.exploring.mixture_fit import clusters
from torchrel.analysis.sampling.exploring.scout import CHAIN, LEVEL, Scout, SubsetEstimate
from torchrel.engine.instance import Instance
from torchrel.errors import GradientError
from torchrel.model.counts import AllowanceSpentError
from torchrel.model.events import Gate, at_least
from torchrel.probability.special import TINY, normal_cdf
from torchrel.probability.streams import Key, Part, generator

UNLIMITED = 2.0**62
"""A budget that sets no limit."""

_TOLERANCE = 0.02  # of the searches: a centre need not be exact
_SEARCH_STEPS = 40
_APART = 0.7  # centres nearer than this serve the same samples
_MOST_CENTRES = 2048
_MOST_EVENTS = 8  # beyond this many, the targets on single modes are explored as one union

_SIGNIFICANT = 2e-4  # a design point's least share of the probability: 1/5,000
_EXHAUSTED = 0.003  # a round that finds less than this share ends the search
_LEFT_OUT = 1e-3  # the share of the least design points, together, that get no centre
_ROUNDS = 12
_FIRST_SEARCHES = 48
_MOST_SEARCHES = 1024
_POINTS_A_REGION = 20  # in a wide sample; a region then goes unseen in 1 round of 1,000

_EXCESS = 4.0
"""The log of the most that an explained failure's weight may be, over the probability.

Beyond a plane at β it is at most ln(β √2π), which is under 3.
"""

_LEAST_LEVEL = 0.01  # of a target: regions far below it need not be told apart
_DEEPEST = 0.001  # of a target, where a subset simulation that has found no failure ends
_NEVER = 40.0  # a β whose probability is 0

_FITTING_DESCENTS = 2
_CHAINS_A_REGION = 10  # seeds in a level of the auditing descent, so that each region is seen
_LARGEST_LEVEL = 6000
_CLUSTERS = 16
_CLUSTER_SHARE = 0.25  # beside 1 for all the design points, until cross-entropy knows better
_MINOR_SHARE = 0.1  # for the modes' own sakes, where they are few


class Regions:
    """The design points, and the centres of the regions that have none."""

    def __init__(self, instance: Instance, goals: Goals, points: Points) -> None:
        self.instance = instance
        self.goals = goals
        self.points = points
        self._first = len(points)
        self._clusters = instance.study.tensor(np.zeros((0, instance.dims)))
        self.descents: dict[int, SubsetEstimate] = {}
        """For some of the goals, a subset simulation that had no part in choosing the centres."""
        self.is_audited = False
        """Whether the budget allowed every such simulation."""
        self.has_failure = False
        """Whether any search came upon an event that must be estimated."""
        self.was_cut_short = False
        """Whether the allowance ended a search."""
        self._members = {goal: list(goals.gate(goal).modes()) for goal in goals.of_interest}

    @property
    def rough(self) -> dict[int, float]:
        """The goals' probabilities to within a factor of a few, by subset simulation or FORM."""
        found = set(self.points.which.tolist())
        by_form = {
            goal: float(self._probabilities(modes).sum())
            for goal, modes in self._members.items()
            if found.issuperset(modes) and self.goals.gate(goal).is_union
        }
        descents = self.descents.items()
        return by_form | {g: d.probability for g, d in descents if g in self.goals.of_interest}

    def centres(self) -> tuple[Tensor, Tensor]:
        """The centres [regions, joint dims] and their shares, which sum to about 1 a goal."""
        shares = np.zeros(len(self.points))
        for goal, modes in self._members.items():
            part = self._probabilities(modes)
            shares += part / max(part.sum(), self.goals.of_interest[goal], TINY)
        if self.goals.reports_modes:
            shares[: self._first] += _MINOR_SHARE / max(self._first, 1)
        order = np.argsort(shares)
        kept = order[np.cumsum(shares[order]) > _LEFT_OUT][::-1][:_MOST_CENTRES]
        tensor = self.instance.study.tensor
        return (
            torch.cat([self._in_joint_space(self.points[kept]), self._clusters]),
            tensor(np.r_[shares[kept], np.full(len(self._clusters), _CLUSTER_SHARE)]),
        )

    def level(self, gate: Gate, target: float, rough: float = 0.0) -> float:
        """The probability beside which a region of the event is large or small."""
        by_form = self._probabilities(list(gate.modes())).sum() if gate.is_union else 0.0
        return max(min(float(by_form), 1.0), rough, _LEAST_LEVEL * target, RAREST)

    def unexplained(self, failures: Tensor, level: float) -> Tensor:
        """The failures whose weight, if the centres were sampled, would dwarf the probability."""
        centres, shares = self.centres()
        if not len(centres):
            return failures
        log_ratios = failures @ centres.T - (centres**2).sum(1) / 2 + shares.log()
        return failures[log_ratios.logsumexp(1) < -math.log(level) - _EXCESS]

    def add_design_points(self, points: Points, level: float) -> float:
        """Add those that are new and significant. Returns their probability."""
        points = points[points.converged]
        probabilities = _tail(points.beta)
        is_open = (probabilities >= _SIGNIFICANT * level) & ~_are_near(points, self.points).any(1)
        is_near = _are_near(points, points)
        taken: list[int] = []
        for number in np.argsort(-probabilities):
            if is_open[number]:
                taken.append(number)
                is_open &= ~is_near[number]
        self.points = self.points + points[np.array(taken, dtype=np.intp)]
        return float(probabilities[taken].sum())

    def add_clusters(self, failures: Tensor, level: float) -> None:
        """Add the centres that are new, and near enough to hold a share of the probability."""
        reach = math.sqrt(-2 * math.log(level * _SIGNIFICANT / 2) + 4 * failures.shape[1])
        known = self.centres()[0]
        for centre in clusters(failures, _CLUSTERS):
            if centre.norm() < reach and not ((known - centre).norm(dim=1) < _APART).any():
                self._clusters = torch.cat([self._clusters, centre[None]])
                known = torch.cat([known, centre[None]])

    @property
    def hidden(self) -> int:
        """How many regions the modes' first design points missed."""
        return len(self.points) - self._first + len(self._clusters)

    def outside(self, failures: Tensor, points: Points) -> Tensor:
        """The failures that lie beyond the tangent plane of none of the `points`."""
        points = points[points.converged]
        tensor = self.instance.study.tensor
        alpha = in_joint_space(self.instance, tensor(points.alpha), points.which)
        return failures[~(failures @ alpha.T > tensor(points.beta) - _APART).any(1)]

    def _probabilities(self, modes: list[int]) -> Array:
        """FORM's, for each design point, or 0 if it belongs to another mode."""
        of_points: Array = _tail(self.points.beta) * np.isin(self.points.which, modes)
        return of_points

    def _in_joint_space(self, points: Points) -> Tensor:
        """Where the origin fails, it is the centre."""
        u = self.instance.study.tensor(points.u * (points.beta > 0)[:, None])
        return in_joint_space(self.instance, u, points.which)


def _are_near(first: Points, second: Points) -> np.ndarray:
    """For each pair, whether they are of one mode and would serve the same samples."""
    distances = array(torch.cdist(torch.from_numpy(first.u), torch.from_numpy(second.u)))
    are_near: np.ndarray = (distances < _APART) & (first.which[:, None] == second.which)
    return are_near


def _tail(beta: Array) -> Array:
    return array(normal_cdf(-torch.from_numpy(beta)))


def find_regions(
    instance: Instance, goals: Goals, key: Key, explore: bool, budget: float = UNLIMITED
) -> Regions:
    """If not asked to `explore` the model itself, explore the design points' half-spaces."""
    instance = instance.for_search()
    last = instance.study.counts.evaluations + budget
    surfaces = dataclasses.replace(Surfaces.of(instance), tolerance=_TOLERANCE)
    regions = Regions(instance, goals, Points.none(surfaces.dims))
    try:
        surfaces, points = _design_points(surfaces, len(goals.modes))
        regions = Regions(instance, goals, points)
        with torch.no_grad():
            allowance = last - instance.study.counts.evaluations
            _explore_events(regions, surfaces if explore else None, key, allowance)
    except AllowanceSpentError:
        regions.was_cut_short = True
        regions.is_audited = False
    return regions


def _explore_events(
    regions: Regions, surfaces: Surfaces | None, key: Key, allowance: float
) -> None:
    """On the model's `surfaces`; with none, on the design points' half-spaces, which are free."""
    instance = regions.instance
    found = set(regions.points.which.tolist())
    events = events_to_explore(regions.goals)
    regions.has_failure = any(
        gate.is_union and not found.isdisjoint(gate.modes()) for gate, _ in events.values()
    )
    random = generator((*key, Part.EXPLORING), instance.device)
    if surfaces is None:
        others = [event for event in events.values() if not event[0].is_union]
        if found and others:
            scout = Scout(instance, _half_spaces(instance, regions.points), random, UNLIMITED)
            for gate, target in others:
                _explore(regions, scout, gate, target, None)
        return
    scout = Scout(instance, None, random, allowance)
    for goal, (gate, target) in events.items():
        descent = _explore(regions, scout, gate, target, surfaces if gate.is_union else None)
        if descent is not None:
            regions.descents[goal] = descent
    regions.is_audited = len(regions.descents) == len(events)


def more_design_points(
    instance: Instance, goals: Goals, known: Points, key: Key, budget: float
) -> Points:
    """The significant design points, of the goals that are unions, that are not yet `known`."""
    instance = instance.for_search()
    surfaces = dataclasses.replace(Surfaces.of(instance), tolerance=_TOLERANCE)
    regions = Regions(instance, goals, known)
    with torch.no_grad():
        scout = Scout(instance, None, generator(key, instance.device), budget)
        for gate, target in events_to_explore(goals).values():
            if gate.is_union:
                _search_widely(regions, scout, gate, target, surfaces)
    return regions.points[np.arange(len(known), len(regions.points))]


def events_to_explore(goals: Goals) -> dict[int, tuple[Gate, float]]:
    """The events to explore, with the probability below which each need not be known well."""
    targets = goals.of_interest
    modes = [goal for goal in targets if goals.is_mode(goal)]
    if len(targets) <= _MOST_EVENTS or not modes:
        return {goal: (goals.gate(goal), target) for goal, target in targets.items()}
    events = {goal: (goals.gate(goal), targets[goal]) for goal in targets if goal not in modes}
    together = (at_least(1, modes), min(targets[mode] for mode in modes))
    return {goals.sum: together} | events


def _explore(
    regions: Regions, scout: Scout, gate: Gate, target: float, surfaces: Surfaces | None
) -> SubsetEstimate | None:
    """Add the event's regions, and give a descent from which none was taken."""
    pending = scout.wide_failures(gate)
    regions.has_failure |= bool(len(pending))
    if surfaces is not None:
        pending = _search_widely(regions, scout, gate, target, surfaces)
    for attempt in range(_FITTING_DESCENTS + 1):
        size = min(max(LEVEL, CHAIN * _CHAINS_A_REGION * regions.hidden), _LARGEST_LEVEL)
        descent = scout.descent(gate, _DEEPEST * target, size)
        if attempt == _FITTING_DESCENTS:
            break
        level = regions.level(gate, target, descent.probability if descent else 0.0)
        typical = pending[:0] if descent is None else descent.failures
        regions.has_failure |= bool(len(typical))
        missed = regions.unexplained(typical, level)
        before = regions.hidden
        _add_regions(regions, scout, gate, level, surfaces, missed, pending)
        if not len(missed) or regions.hidden == before:
            break
        pending = pending[:0]
    return descent


def _add_regions(
    regions: Regions,
    scout: Scout,
    gate: Gate,
    level: float,
    surfaces: Surfaces | None,
    typical: Tensor,
    wide: Tensor,
) -> None:
    """Those of the `typical` failures and of the `wide` ones, which have been searched from."""
    if surfaces is not None and len(typical):
        some = typical[:: 1 + len(typical) // max(_FIRST_SEARCHES, regions.hidden)]
        regions.add_design_points(scout.design_points_near(some, gate, surfaces), level)
    missed = regions.unexplained(torch.cat([typical, wide]), level)
    if len(missed):
        missed = regions.unexplained(scout.settled(missed, gate), level)
    if len(missed):
        regions.add_clusters(missed, level)


def _search_widely(
    regions: Regions, scout: Scout, gate: Gate, target: float, surfaces: Surfaces
) -> Tensor:
    """Search from the failures of wide samples until no more design points turn up.

    Returns the failures that none of the design points accounts for.
    """
    failures = scout.wide_failures(gate)
    leftovers = []
    count = _FIRST_SEARCHES
    for _ in range(_ROUNDS):
        failures = regions.unexplained(failures, regions.level(gate, target))
        if not len(failures):
            break
        points = scout.design_points_near(failures[:count], gate, surfaces)
        gained = regions.add_design_points(points, regions.level(gate, target))
        leftovers.append(regions.outside(failures[:count], points))
        failures = regions.outside(failures[count:], points)
        is_fruitful = gained > _EXHAUSTED * regions.level(gate, target)
        if len(regions.points) > _MOST_CENTRES or (not is_fruitful and count > _FIRST_SEARCHES):
            break
        if is_fruitful and regions.hidden > 1:
            fresh = scout.more_wide_failures(gate, _POINTS_A_REGION * regions.hidden)
            failures = torch.cat([fresh, failures])
        count = min(4 * count, _MOST_SEARCHES)
    return torch.cat([*leftovers, failures])


def _design_points(surfaces: Surfaces, count: int) -> tuple[Surfaces, Points]:
    """Each mode's first design point, and the surfaces on which such a search works."""
    try:
        return surfaces, survey(surfaces, count, iterations=_SEARCH_STEPS).points
    except GradientError:  # a model in NumPy
        surfaces = dataclasses.replace(surfaces, by_differences=True)
        return surfaces, survey(surfaces, count, iterations=_SEARCH_STEPS).points


def _half_spaces(instance: Instance, points: Points) -> Margins:
    """A mode with no design point never fails."""
    tensor = instance.study.tensor
    alpha = tensor(np.zeros((len(instance.modes), instance.dims)))
    beta = tensor(np.full(len(instance.modes), _NEVER))
    alpha[points.which.tolist()] = in_joint_space(instance, tensor(points.alpha), points.which)
    beta[points.which.tolist()] = tensor(points.beta)
    return lambda u: beta[:, None] - alpha @ u.T
