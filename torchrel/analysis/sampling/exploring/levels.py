"""Markov chains that walk into a rare event, level by level (Au and Beck 2001)."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchrel.model.events import Gate
from torchrel.probability.mixture import Mixture
from torchrel.probability.special import TINY, normal_log_cdf

RAREST = 1e-20
"""No search goes on to events that are less probable than this."""

_ACCEPTANCE = 0.44  # the rate at which a chain's proposals mix best
_FIRST_STEP = 0.6
_LEAST_STEP = 1e-6
_LEAP_EVERY = 3  # steps, so that a chain of ten crosses between regions more than once
_RAY_STEPS = 16  # about half a deviation apart, even at β = 9
_LOW_QUANTILE = 20  # one in this many: a mode's scale is measured on the side of its failures

Margins = Callable[[Tensor], Tensor]
"""The modes' margins [modes, n] at points [n, dims] of the joint standard normal space."""


def spread_of(margins: Tensor) -> Tensor:
    """A robust scale for each mode, which makes their margins comparable inside an event."""
    ordered = margins.detach().nan_to_num(0.0, 1e300, -1e300).sort(1).values
    count = margins.shape[1]
    spread = ordered[:, count // 2] - ordered[:, count // _LOW_QUANTILE]
    return torch.where(spread > 0, spread, ordered[:, count // 2].abs()).clamp(1e-100, 1e100)


@dataclass(frozen=True)
class Rays:
    """Points [steps, regions, dims] from the origin out to each region, and the margins there."""

    u: Tensor
    margins: Tensor

    @staticmethod
    def to(centres: Tensor, margins: Margins) -> "Rays":
        steps = torch.arange(1, _RAY_STEPS + 1, dtype=centres.dtype, device=centres.device)
        u = steps[:, None, None] / _RAY_STEPS * centres
        return Rays(u, margins(u.flatten(0, 1)).T.reshape(*u.shape[:2], -1))

    def proposal(self, is_inside: Tensor) -> Mixture:
        """A normal density where each ray enters a level, or else at its end.

        Half of the draws go by the regions' probabilities, and half evenly.
        """
        entries = (is_inside.cumsum(0) == 0).sum(0).clamp(max=len(self.u) - 1)
        centres = self.u[entries, torch.arange(len(entries), device=entries.device)]
        shares = normal_log_cdf(-centres.norm(dim=1)).softmax(0)
        return Mixture.spheres(centres, shares + 1 / len(shares))


@dataclass
class Walker:
    """Conditional sampling: u' = √(1 - s²) u + s ξ is kept if it stays below the threshold.

    The proposal leaves the standard normal density invariant in any dimension, and s is steered to
    an acceptance rate of 0.44 (Papaioannou et al. 2015).

    Such steps never leave a region, and the early levels follow the gentlest slope, which need not
    lead to the most probable failure (Breitung 2019). So chains also leap along `rays`, which
    lead to known regions.
    """

    margins: Margins
    gate: Gate
    scale: Tensor
    random: torch.Generator
    step: Tensor | float = _FIRST_STEP
    rays: Rays | None = None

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

    def leap(self, u: Tensor, margins: Tensor, threshold: Tensor) -> tuple[Tensor, Tensor]:
        """An independence step: a draw from the regions, kept by the ratio of the weights φ/q."""
        assert self.rays is not None
        proposal = self.rays.proposal(self.score(self.rays.margins) <= threshold.mean())
        states = u.flatten(0, -2)
        shape = (len(states), 2 + u.shape[-1])
        points = torch.rand(shape, generator=self.random, dtype=u.dtype, device=u.device)
        trial = proposal.sample(points[:, 1:].clamp(min=TINY))
        before, after = (proposal.log_ratios(at).logsumexp(0) for at in (states, trial))
        is_accepted = (points[:, 0].log() < before - after).reshape(u.shape[:-1])
        trial = trial.reshape(u.shape)
        tried = self.evaluate(trial)
        stays = (is_accepted & (self.score(tried) <= threshold))[..., None]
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
        for number in range(length - 1):
            leaps = walker.rays is not None and number % _LEAP_EVERY == 0
            step = walker.leap if leaps else walker.move
            states.append(step(*states[-1], threshold[going]))
        u = u.clone()
        margins = margins.clone()
        u[:, going] = torch.cat([points for points, _ in states])
        margins[:, going] = torch.cat([of_state for _, of_state in states])
