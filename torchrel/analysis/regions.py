"""Finding every region of failure that matters, as centres for importance sampling.

Design points find smooth regions precisely and cheaply. A wide sample finds regions that no
gradient leads to, and subset simulation finds those that are too thin for it to hit. A failure that
the centres so far explain badly becomes the start of another search, or a centre itself.
"""

import dataclasses
import math
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from torchrel.analysis.design_points import survey
from torchrel.analysis.goals import Goals
from torchrel.analysis.levels import Margins, Walker, descend, spread_of
from torchrel.analysis.mixture_fit import clusters
from torchrel.analysis.search import Points, nearest_failure, started
from torchrel.analysis.subset import RAREST
from torchrel.analysis.surfaces import Surfaces, array, in_joint_space
from torchrel.engine.study import Instance
from torchrel.errors import GradientError
from torchrel.model.events import Gate
from torchrel.probability.special import normal_cdf
from torchrel.probability.streams import Key, generator

_LEVEL = 600  # points in a level of subset simulation, and at each width of the wide sample
_WIDTHS = (1.0, 1.6, 2.2, 3.0, 4.0)
_MOST_CENTRES = 48


@dataclass
class Regions:
    centres: Tensor
    """[regions, joint dims]"""
    shares: Tensor
    design_points: int
    rough: dict[int, float] = field(default_factory=dict)
    """Each row's probability by subset simulation or by FORM, to within a factor of a few."""


def find_regions(instance: Instance, goals: Goals, key: Key, explore: bool) -> Regions:
    """If not asked to `explore` the model itself, explore the design points' half-spaces."""
    instance = instance.for_search()
    surfaces = dataclasses.replace(
        Surfaces.of(instance), tolerance=0.02
    )  # a centre need not be exact
    points = _design_points(surfaces, len(goals.modes))
    regions = _at_design_points(instance, goals, points)
    rows = [row for row in goals.floors if explore or not goals.gate(row).is_union]
    if (not len(points) and not explore) or (not rows and len(points)):
        return regions
    margins = instance.margins if explore else _half_spaces(instance, points)
    with torch.no_grad():
        scout = _Scout(instance, margins, generator((*key, 1), instance.device))
        for row in rows:
            regions.rough[row], failures = scout.failures(goals.gate(row), goals.floors[row])
            level = max(regions.rough[row], goals.floors[row] / 100, RAREST)
            missed = _unexplained(failures, regions.centres, level)
            if explore and len(points) and len(missed) and goals.gate(row).is_union:
                _add(regions, scout.design_points_near(missed, goals.gate(row), surfaces), level)
                missed = _unexplained(missed, regions.centres, level)
            if len(missed):
                missed = _unexplained(scout.settle(missed, goals.gate(row)), regions.centres, level)
            if len(missed):
                _add(regions, clusters(missed, 16), level)
    return regions


def _design_points(surfaces: Surfaces, count: int) -> Points:
    try:
        return survey(surfaces, count, iterations=40).points
    except GradientError:  # a model in NumPy can still be sampled
        nowhere = np.zeros((0, surfaces.dims))
        return Points(np.zeros(0, np.intp), nowhere, nowhere[:, 0], nowhere, np.zeros(0, bool))


def _at_design_points(instance: Instance, goals: Goals, points: Points) -> Regions:
    """Each with a share for every row that it serves, and a small one for its own mode's sake."""
    p, shares, rough = array(normal_cdf(-torch.from_numpy(points.beta))), np.zeros(len(points)), {}
    for row, floor in goals.floors.items():
        part = p * np.isin(points.which, list(goals.gate(row).modes()))
        if set(goals.gate(row).modes()) <= set(points.which) and goals.gate(row).is_union:
            rough[row] = float(part.sum())
        shares += part / max(part.sum(), floor, 1e-300)
    shares += 0.1 / max(len(points), 1) * goals.reports_modes
    best = np.argsort(-shares)[:_MOST_CENTRES]
    best = best[shares[best] > 1e-4]
    tensor = instance.study.tensor
    centres = in_joint_space(instance, tensor(points.u * (points.beta > 0)[:, None]), points.which)
    return Regions(centres[best.tolist()], tensor(shares[best]), len(best), rough)


def _half_spaces(instance: Instance, points: Points) -> Margins:
    tensor = instance.study.tensor
    alpha, beta = (
        tensor(np.zeros((len(instance.modes), instance.dims))),
        tensor([40.0] * len(instance.modes)),
    )
    alpha[points.which.tolist()] = in_joint_space(instance, tensor(points.alpha), points.which)
    beta[points.which.tolist()] = tensor(points.beta)
    return lambda u: beta[:, None] - alpha @ u.T


def _unexplained(failures: Tensor, centres: Tensor, level: float) -> Tensor:
    """The failures whose weight, under the best centre, would be many times the probability."""
    if not len(centres):
        return failures
    log_ratio = (failures @ centres.T - (centres**2).sum(1) / 2).amax(1)
    return failures[log_ratio < -math.log(level) - 4]


def _add(regions: Regions, centres: Tensor, level: float) -> None:
    """Add the centres that are new, and near enough to hold a share of the probability."""
    reach = math.sqrt(-2 * math.log(level * 1e-4) + 4 * centres.shape[1])
    for centre in centres[centres.norm(dim=1) < reach]:
        if not len(regions.centres) or (regions.centres - centre).norm(dim=1).min() > 0.7:
            regions.centres = torch.cat([regions.centres, centre[None]])
            regions.shares = torch.cat([regions.shares, regions.shares.new_full((1,), 0.25)])


class _Scout:
    def __init__(self, instance: Instance, margins: Margins, random: torch.Generator) -> None:
        self.instance, self.margins, self.random = instance, margins, random
        shape, widths = (len(_WIDTHS), _LEVEL, instance.dims), instance.study.tensor(_WIDTHS)
        noise = torch.randn(shape, generator=random, dtype=torch.float64, device=instance.device)
        self.u = (noise * widths[:, None, None]).flatten(0, 1)
        # Far out, where next to no probability lies, a model may be undefined.
        self.lenient = (
            (lambda u: instance.margins(u, check=False)) if margins == instance.margins else margins
        )
        self.found = torch.cat([margins(self.u[:_LEVEL]), self.lenient(self.u[_LEVEL:])], 1)
        self.scale = spread_of(self.found[:, :_LEVEL])

    def _walker(self, gate: Gate) -> Walker:
        return Walker(self.lenient, gate, self.scale, self.random)

    def failures(self, gate: Gate, floor: float) -> tuple[float, Tensor]:
        """A rough probability of the event, and points in it."""
        walker = self._walker(gate)
        first = self.u[:_LEVEL, None], self.found.T[:_LEVEL, None]
        levels = descend(walker, *first, length=6, rarest=max(RAREST, floor / 1000))
        failed = [walker.score(level.margins) <= 0 for level in levels]
        rough = sum(
            float((level.weights * f).sum()) for level, f in zip(levels, failed, strict=True)
        )
        return rough, torch.cat([levels[-1].u[failed[-1]], self.u[gate.margin(self.found) <= 0]])

    def settle(self, failures: Tensor, gate: Gate) -> Tensor:
        """Up to 400 of the failures, moved to the probable part of their own regions."""
        order = torch.randperm(len(failures), generator=self.random, device=failures.device)
        u = failures[order[torch.arange(400, device=failures.device) % len(order)]]
        walker, zero = self._walker(gate), failures.new_zeros(())
        margins = walker.evaluate(u)
        for shrink in (0.6, 0.7, 0.8, 0.9, 0.95):
            nearer = walker.evaluate(shrink * u)
            stays = (walker.score(nearer) <= 0)[:, None]
            u, margins = torch.where(stays, shrink * u, u), torch.where(stays, nearer, margins)
        for _ in range(15):
            u, margins = walker.move(u, margins, zero)
        return u

    def design_points_near(self, failures: Tensor, gate: Gate, surfaces: Surfaces) -> Tensor:
        """Searches from a few of the failures, each on the mode that it fails worst."""
        instance, modes = self.instance, list(gate.modes())
        order = torch.randperm(len(failures), generator=self.random, device=failures.device)
        u, own = failures[order[:24]], instance.inputs.dims
        worst = array((self.lenient(u) / self.scale[:, None])[modes].argmin(0)).astype(np.intp)
        which = np.array(modes)[worst]
        capacity = array(instance.capacities.by_mode(u[:, own:]))[which, np.arange(len(u)), None]
        start = np.concatenate([array(u[:, :own]), capacity], 1)[:, : surfaces.dims]
        points = nearest_failure(surfaces, started(surfaces, start, which), iterations=25)
        points = points[points.converged]
        return in_joint_space(instance, surfaces.tensor(points.u), points.which)
