"""Markov chains that walk into a rare event, level by level (Au and Beck 2001)."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchrel.model.events import Gate

RAREST = 1e-20
"""No search goes on to events that are less probable than this."""

_ACCEPTANCE = 0.44  # the rate at which a chain's proposals mix best
_FIRST_STEP = 0.6
_LEAST_STEP = 1e-6
_LOW_QUANTILE = 20  # one in this many: a mode's scale is measured on the side of its failures

Margins = Callable[[Tensor], Tensor]
"""The modes' margins [modes, n] at points [n, dims] of the joint standard normal space."""


def spread_of(margins: Tensor) -> Tensor:
    """A robust scale for each mode, which makes their margins comparable inside an event."""
    ordered = margins.detach().nan_to_num(0.0, 1e300, -1e300).sort(1).values
    count = margins.shape[1]
    spread = ordered[:, count // 2] - ordered[:, count // _LOW_QUANTILE]
    return torch.where(spread > 0, spread, ordered[:, count // 2].abs()).clamp(1e-100, 1e100)


@dataclass
class Walker:
    """Conditional sampling: u' = √(1 - s²) u + s ξ is kept if it stays below the threshold.

    The proposal leaves the standard normal density invariant in any dimension, and s is steered to
    an acceptance rate of 0.44 (Papaioannou et al. 2015).
    """

    margins: Margins
    gate: Gate
    scale: Tensor
    random: torch.Generator
    step: Tensor | float = _FIRST_STEP

    def score(self, margins: Tensor) -> Tensor:
        """The event's margin, from the modes' on the last axis."""
        return self.gate.margin((margins / self.scale).movedim(-1, 0))

    def evaluate(self, u: Tensor) -> Tensor:
        return self.margins(u.reshape(-1, u.shape[-1])).T.reshape(*u.shape[:-1], -1)

    def move(self, u: Tensor, margins: Tensor, threshold: Tensor) -> tuple[Tensor, Tensor]:
        """One step of chains [..., dims], whose margins are [..., modes]."""
        noise = torch.randn(u.shape, generator=self.random, dtype=u.dtype, device=u.device)
        trial = (1 - self.step**2) ** 0.5 * u + self.step * noise
        tried = self.evaluate(trial)
        stays = self.score(tried) <= threshold
        acceptance = stays.to(u.dtype).mean()
        self.step = (self.step * torch.exp(acceptance - _ACCEPTANCE)).clamp(_LEAST_STEP, 1)
        stays = stays[..., None]
        return torch.where(stays, trial, u), torch.where(stays, tried, margins)


@dataclass(frozen=True)
class Level:
    """The points [samples, runs, dims] of one level, and the probability that each stands for.

    A point that seeds the next level has the weight 0, so over all levels a run's weights sum to 1.
    """

    u: Tensor
    margins: Tensor
    weights: Tensor


def descend(
    walker: Walker,
    u: Tensor,
    margins: Tensor,
    length: int,
    rarest: float,
    keeps_points: bool = True,
) -> list[Level]:
    """Subset simulation from independent points [samples, runs, dims], for all the runs at once.

    Each level keeps the worst 1/`length` of its points as seeds. A run ends when that many fail,
    when its level is as improbable as `rarest`, or when no point lies under a plateau. Unless it
    `keeps_points`, only the last level has its own.
    """
    samples, runs, _ = u.shape
    seeds = samples // length
    levels = []
    probability = u.new_ones(runs)
    while True:
        score = walker.score(margins)
        ordered = score.sort(0).values
        # The level lies just under the first point that is no seed, and under all that tie with it.
        # That keeps the product unbiased (Bréhier et al. 2016); a second try on a plateau does not.
        threshold = ordered[seeds].nextafter(ordered.new_full((), -torch.inf)).clamp(min=0)
        inside = score <= threshold
        share = inside.to(u.dtype).mean(0)
        ends = (ordered[seeds - 1] <= 0) | (inside == (score <= 0)).all(0)
        ends |= probability < rarest
        levels.append(Level(u, margins, (ends | ~inside) * probability / samples))
        probability = torch.where(ends, 0.0, probability * share)
        going = probability.nonzero()[:, 0]
        if not len(going):
            return levels
        if not keeps_points:
            levels[-1] = dataclasses.replace(levels[-1], u=u.new_empty(0))
        # Every point inside is equally likely to be a seed.
        noise = torch.rand(score.shape, generator=walker.random, dtype=u.dtype, device=u.device)
        inside_first = (noise - inside.to(u.dtype)).argsort(0)
        places = torch.arange(seeds, device=u.device)[:, None] % inside.sum(0).clamp(min=1)
        picks = inside_first.gather(0, places)
        states = [(u[picks[:, going], going], margins[picks[:, going], going])]
        for _ in range(length - 1):
            states.append(walker.move(*states[-1], threshold[going]))
        u = u.clone()
        margins = margins.clone()
        u[:, going] = torch.cat([points for points, _ in states])
        margins[:, going] = torch.cat([own for _, own in states])
