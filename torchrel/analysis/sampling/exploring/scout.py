"""Ways to come upon failures without knowing where they are."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchrel.analysis.first_order.search import HORIZON, Points, nearest_failure, started
from torchrel.analysis.first_order.surfaces import Surfaces, array
from torchrel.analysis.sampling.exploring.levels import RAREST, Margins, Walker, descend, spread_of
from torchrel.engine.instance import Instance
from torchrel.model.events import Gate

LEVEL = 600
"""The points in a level of subset simulation, and at each width of the first wide sample."""

_WIDTHS = (1.0, 1.6, 2.2, 3.0, 4.0)  # the last reaches β = 9 with 1% of its points
CHAIN = 6  # states in a chain, so each level is six times as rare as the last
_MOST_VALUES = 2**21  # in the points of one sample or level, where the inputs are very many
_FEWEST = 100  # at each width
_SETTLED = 400  # points that walk to the probable part of their regions
_WALKERS_EACH = 16  # from one failure, where those are few
_SHRINKS = (0.6, 0.7, 0.8, 0.9, 0.95)
_SETTLING_MOVES = 15
_SEARCH_STEPS = 25
_STARTING_STEPS = 4  # to choose a mode, and to find a start that has a slope


@dataclass(frozen=True)
class SubsetEstimate:
    """What a short subset simulation found of one event."""

    probability: float
    """To within a factor of a few."""
    failures: Tensor
    """Points of the event, distributed as its probability is."""


class Scout:
    """Works in the joint standard normal space, on `margins`, and within `budget` evaluations.

    Far out a model may be undefined. That counts as failure here, so that the samples go there and
    measure how probable it is.
    """

    def __init__(
        self, instance: Instance, margins: Margins | None, random: torch.Generator, budget: float
    ) -> None:
        self._instance = instance
        self._random = random
        self._margins = margins or instance.margins_or_failure
        self._last = instance.study.counts.evaluations + budget
        each = self._each_width = min(
            max(_MOST_VALUES // 2 // max(instance.dims, 1), _FEWEST), LEVEL
        )
        widths = instance.study.tensor(_WIDTHS).repeat_interleave(each)
        self._wide = self._normal(len(widths)).mul_(widths[:, None])
        self._at_wide = self._margins(self._wide)
        self._scale = spread_of(self._at_wide[:, :each])
        self._first_level: tuple[Tensor, Tensor] | None = (
            self._wide[:each],
            self._at_wide[:, :each],
        )

    @property
    def allowance(self) -> float:
        return self._last - self._instance.study.counts.evaluations

    @property
    def _most_points(self) -> float:
        return max(_MOST_VALUES / self._instance.dims, LEVEL)

    def wide_failures(self, gate: Gate) -> Tensor:
        """Of the first wide sample, the most probable first."""
        return self._wide[gate.margin(self._at_wide) <= 0]

    def more_wide_failures(self, gate: Gate, count: int) -> Tensor:
        """Of a fresh sample, at the width where about half fail.

        There a point seldom lies in two regions, of which the known one would hide the other.
        """
        failed = (gate.margin(self._at_wide) <= 0).reshape(len(_WIDTHS), -1)
        shares = array(failed.to(torch.float64).mean(1))
        width = float(np.interp(0.5, np.maximum.accumulate(shares), _WIDTHS))
        count = int(min(count, self.allowance / 2, 2 * self._most_points))
        if count <= 0:
            return self._wide[:0]
        u = width * self._normal(count)
        return u[gate.margin(self._margins(u)) <= 0]

    def descent(self, gate: Gate, rarest: float, size: int = LEVEL) -> SubsetEstimate | None:
        """A subset simulation with `size` points in a level, or None if the budget forbids it."""
        levels_wanted = math.log(max(rarest, RAREST), 1 / CHAIN)
        affordable = max(LEVEL, min(self.allowance / (levels_wanted + 2), self._most_points))
        size = int(min(size, affordable)) // CHAIN * CHAIN
        levels_allowed = self.allowance / size - 2
        if levels_allowed < 1:
            return None
        if self._first_level is not None and size == self._each_width:
            u, margins = self._first_level
            self._first_level = None  # each descent is independent of the others
        else:
            u = self._normal(size)
            margins = self._margins(u)
        walker = self._walker(gate)
        reach = CHAIN ** -min(levels_wanted, levels_allowed)
        levels = descend(walker, u[:, None], margins.T[:, None], CHAIN, reach, keeps_points=False)
        failed = [walker.score(level.margins) <= 0 for level in levels]
        if not failed[-1].any() and len(levels) > levels_allowed:
            return None
        parts = zip(levels, failed, strict=True)
        probability = sum(float((level.weights * hit).sum()) for level, hit in parts)
        return SubsetEstimate(probability, levels[-1].u[failed[-1]])

    def settled(self, failures: Tensor, gate: Gate) -> Tensor:
        """Some of the failures, moved to the probable part of their own regions."""
        steps = 1 + len(_SHRINKS) + _SETTLING_MOVES
        count = int(min(_SETTLED, _WALKERS_EACH * len(failures), self.allowance / 2 / steps))
        if count <= 0:
            return failures[:0]
        order = torch.randperm(len(failures), generator=self._random, device=failures.device)
        u = failures[order[torch.arange(count, device=failures.device) % len(order)]]
        walker = self._walker(gate)
        margins = walker.evaluate(u)
        for shrink in _SHRINKS:
            nearer = walker.evaluate(shrink * u)
            stays = (walker.score(nearer) <= 0)[:, None]
            u = torch.where(stays, shrink * u, u)
            margins = torch.where(stays, nearer, margins)
        for _ in range(_SETTLING_MOVES):
            u, margins = walker.move(u, margins, failures.new_zeros(()))
        return u

    def design_points_near(self, failures: Tensor, gate: Gate, surfaces: Surfaces) -> Points:
        """Where the searches end that start at the failures, each on the mode that fails worst.

        Only the first failures are tried if the budget is short.
        """
        instance = self._instance
        takes_differences = surfaces.by_differences or instance.evaluator.takes_differences
        runs = 1 + surfaces.dims if takes_differences else 1
        most_each = runs * (_SEARCH_STEPS + _STARTING_STEPS)
        u = failures[: max(0, int(self.allowance / 2 / most_each))]
        if not len(u):
            return Points.none(surfaces.dims)
        modes = np.array(list(gate.modes()))
        which = modes[array(self._margins(u) / self._scale[:, None])[modes].argmin(0)]
        inputs = instance.inputs.dims
        capacity = array(instance.capacities.by_mode(u[:, inputs:]))[which, np.arange(len(u))]
        start = np.column_stack([array(u[:, :inputs]), capacity])[:, : surfaces.dims]
        points = started(surfaces, start, which)
        # In hundreds of dimensions a sample lies far out in directions that do not matter.
        far = np.flatnonzero(np.linalg.norm(points.u, axis=1) >= HORIZON)
        if len(far):
            alpha = np.nan_to_num(points.alpha[far])
            along = alpha * np.vecdot(alpha, points.u[far])[:, None]
            points.move(far, along, *surfaces.linearize(along, which[far]))
        return nearest_failure(surfaces, points, _SEARCH_STEPS)

    def _normal(self, count: int) -> Tensor:
        shape = (count, self._instance.dims)
        device = self._instance.device
        return torch.randn(shape, generator=self._random, dtype=torch.float64, device=device)

    def _walker(self, gate: Gate) -> Walker:
        return Walker(self._margins, gate, self._scale, self._random)
