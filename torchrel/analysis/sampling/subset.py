"""Subset simulation."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from torchrel.analysis.goals import Goals
from torchrel.analysis.sampling.exploring.levels import (
    RAREST,
    Level,
    Rays,
    Walker,
    descend,
    spread_of,
)
from torchrel.analysis.sampling.exploring.regions import find_regions
from torchrel.analysis.sampling.integrand import Draw, Integrand, Plan
from torchrel.analysis.sampling.sampler import Request, Sampler
from torchrel.analysis.sampling.simulation import Simulation
from torchrel.checks import whole_number
from torchrel.engine.accumulate import Chunk, ChunkSums
from torchrel.engine.instance import Instance
from torchrel.errors import InputError
from torchrel.model.events import at_least
from torchrel.probability.streams import REPLICATES, Key, Part, generator

_FEWEST_SEEDS = 5
_MOST_LEVELS = 100
_CHAIN = 10  # states in a chain, so each level is ten times as rare as the last
_FINDING = 1 / 8  # the share of a budget that finding the regions may take
_MOST_RAYS = 128  # which take a quarter as many evaluations again
_LEAST_FINDING = 8000  # evaluations: a wide sample takes 3,000, and the searches from it the rest


class Subset(Sampler):
    """Pf = ∏ P(Fₖ | Fₖ₋₁) over nested events, sampled by Markov chains (Au and Beck 2001).

    Sixteen independent runs go as one batch, and their scatter is the standard error, so no
    assumption on the chains' correlation is made. Batches are added until `rel_error` is reached.
    A region that nearly every run loses would not show in that scatter, so the chains also leap to
    the regions that a search finds first. It works where that search finds none.

    Attributes:
        samples: the points in each level of each run.
    """

    name = "subset"
    is_repeatable = False
    integrates_capacity = False
    samples: int = 1000

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(samples=whole_number(self.samples, "samples", _FEWEST_SEEDS * _CHAIN))

    def simulate(self, instance: Instance, goals: Goals, request: Request) -> Simulation:
        if not instance.dims:
            raise InputError(
                "method 'subset' needs at least one random variable; use method 'auto'"
            )
        counts = instance.study.counts
        size = self.samples // _CHAIN * _CHAIN
        if request.budget < 2 * REPLICATES * size:
            raise InputError(
                f"method 'subset' needs {REPLICATES * size} evaluations for each level; "
                "raise max_evaluations, or lower samples"
            )
        last = counts.evaluations + request.budget
        allowance = _FINDING * request.budget
        explores = allowance >= _LEAST_FINDING
        rays = _rays(instance, goals, request.key, allowance) if explores else None
        budget = last - counts.evaluations
        # The first batch must fit the budget, so that limits how rare an event it can follow.
        levels = (budget / REPLICATES - size) / (size - size // _CHAIN)
        rarest = max(RAREST, 2 * float(_CHAIN) ** -min(int(levels), _MOST_LEVELS))
        plan = Plan(conditional=False, points="random", key=request.key)
        integrand = _Runs(instance, goals, plan, size, rarest, rays)
        simulation = Simulation(integrand, self.name)
        simulation.is_repeatable = False
        simulation.is_unexplored = not explores
        before = counts.evaluations
        simulation.extend(REPLICATES)
        batches = budget // (counts.evaluations - before)
        if batches > 1:
            simulation.refine(request.rel_error, batches * REPLICATES, REPLICATES)
        simulation.diagnostics = {
            "samples": size,
            "runs": simulation.count,
            "levels": integrand.levels,
        }
        return simulation


def _rays(instance: Instance, goals: Goals, key: Key, allowance: float) -> Rays | None:
    """To the most probable regions of failure that a search finds."""
    with instance.study.counts.within(allowance):
        centres, shares = find_regions(
            instance, goals, (*key, Part.RAYS), True, allowance
        ).centres()
    if not len(centres):
        return None
    with torch.no_grad():
        return Rays.to(
            centres[shares.argsort(descending=True)[:_MOST_RAYS]], instance.margins_or_failure
        )


class _Runs(Integrand):
    """A chunk is a batch of runs, whose levels are a weighted sample of the whole space."""

    batch = REPLICATES

    def __init__(
        self,
        instance: Instance,
        goals: Goals,
        plan: Plan,
        size: int,
        rarest: float,
        rays: Rays | None,
    ) -> None:
        super().__init__(instance, goals, plan)
        self.independent = False
        self.size = self.runs_a_sample = size
        self.rarest = rarest
        self.rays = rays
        self.levels = 0
        followed = [goals.system] if goals.with_system else list(goals.of_interest)
        self.gate = at_least(1, [goals.gate(goal) for goal in followed])

    @property
    def chunk_size(self) -> int:
        return REPLICATES

    @property
    def largest_weight(self) -> float:
        return 1 / self.size

    def __call__(self, chunk: Chunk, replicate: int | None = None) -> ChunkSums:
        levels, has_gradient = self._levels(chunk)
        if chunk[0] == 0:
            self.levels = len(levels)
        points, margins, weights = _flattened(levels)
        if has_gradient or (margins == -math.inf).any():
            return self.sums_of(Draw(points, weights))
        return self.summed(self.goals.from_margins(margins.T) * weights, margins.T[:0], weights)

    def failures(self, count: int) -> Iterator[tuple[Tensor, Tensor]]:
        points, margins, weights = _flattened(self._levels((0, REPLICATES))[0])
        yield points, self.goals.from_margins(margins.T)[self.goals.sum :].sum(0) * weights

    def draw(self, chunk: Chunk) -> Draw:
        points, _, weights = _flattened(self._levels(chunk)[0])
        return Draw(points, weights)

    def refuse_nan(self, chunks: list[Chunk]) -> None:
        with torch.no_grad():
            for chunk in chunks:
                points = _flattened(self._levels(chunk)[0])[0]
                self.instance.margins(points)

    def _levels(self, chunk: Chunk) -> tuple[list[Level], bool]:
        """The runs' levels, and whether the margins there have a gradient."""
        instance = self.instance
        random = generator((*self.plan.key, chunk[0]), instance.device)
        shape = (self.size, REPLICATES, self.dims)
        u = torch.randn(shape, generator=random, dtype=torch.float64, device=instance.device)
        margins = instance.margins_or_failure(u.reshape(-1, self.dims))
        has_score = instance.inputs.needs_gradient or instance.capacities.needs_score
        has_gradient = margins.requires_grad or (has_score and torch.is_grad_enabled())
        with torch.no_grad():
            walker = Walker(
                instance.margins_or_failure,
                self.gate,
                spread_of(margins),
                random,
                rays=self.rays,
            )
            levels = descend(
                walker, u, margins.detach().T.reshape(*shape[:2], -1), _CHAIN, self.rarest
            )
        return levels, has_gradient


def _flattened(levels: list[Level]) -> tuple[Tensor, Tensor, Tensor]:
    """Points, margins and weights, with the runs varying fastest as replicates do."""
    parts = zip(*((level.u, level.margins, level.weights) for level in levels), strict=True)
    points, margins, weights = (torch.cat(part).flatten(0, 1) for part in parts)
    return points, margins, weights
