"""From sums over samples to probabilities with honest errors."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchrel.analysis.goals import Goals
from torchrel.probability.special import TINY
from torchrel.probability.streams import REPLICATES

ENOUGH = 25
"""With fewer effective failures than this, a standard error cannot be trusted."""
STUDENT = 2.1314495455597742  # the 97.5% point of t with REPLICATES - 1 degrees of freedom
NORMAL = 1.96  # and that of the normal distribution

_FINEST = 1.5  # times one failing sample's part in the estimate
_CLEAR_GAIN = 4
_PLENTY = 4 * ENOUGH  # effective failures, at which sampling may stop on its standard error
_FAR_BELOW = 4  # standard errors under a target


@dataclass(frozen=True, kw_only=True)
class Tally:
    """Means over `count` samples, for each goal."""

    count: int
    pf: Tensor
    replicates: Tensor
    scatter: Tensor
    """The standard error as the samples show it."""
    effective: Tensor
    """(Σh)²/Σh²: the number of failures, for an indicator."""
    unseen: Tensor
    """The most that one more sample could add to each probability."""
    student: float = STUDENT

    @staticmethod
    def of(
        totals: Tensor, sums: Tensor, squares: Tensor, count: int, independent: bool, unseen: Tensor
    ) -> "Tally":
        replicates = Tally.means_of(sums, count)
        total = totals.detach()
        grain = squares / total.clamp(min=TINY)  # what one failing sample typically adds
        if independent:
            pairs = float(count * (count - 1))  # which outgrows int64 at 3e9 samples
            scatter = (total * (grain - total / count).clamp(min=0) / pairs).sqrt()
        else:
            scatter = replicates.detach().std(1) / math.sqrt(REPLICATES)
        return Tally(
            count=count,
            pf=totals / count,
            replicates=replicates,
            # Replicates can agree by luck, but no estimate is finer than one sample's part in it.
            scatter=torch.maximum(scatter, _FINEST * grain / count),
            effective=torch.where(grain > 0, total / grain, 0.0),
            unseen=unseen,
            student=NORMAL if independent else STUDENT,
        )

    @staticmethod
    def means_of(sums: Tensor, count: int) -> Tensor:
        """Of the replicates, which have taken the samples in turn."""
        numbers = torch.arange(REPLICATES, device=sums.device)
        return sums / ((count - 1 - numbers) // REPLICATES + 1)

    def plus(self, zeros: Tensor) -> "Tally":
        """With the gradient of these too, which are [goals, replicates] or one for all."""
        zeros = zeros.expand_as(self.replicates)
        return replace(self, pf=self.pf + zeros.mean(1), replicates=self.replicates + zeros)

    def following(self, earlier: "Tally") -> "Tally":
        """With an error that has fallen no faster than 1/n since an `earlier` round.

        Sampling stops at the first round whose error is small enough, which favours a round whose
        replicates agree by luck.
        """
        least = earlier.scatter * (earlier.count / self.count) * earlier.resolved
        return replace(self, scatter=torch.maximum(self.scatter, least))

    def as_if_independent(self) -> "Tally":
        """With the error of independent points, unless the replicates show a clear gain on it.

        That error is known from every sample. One from 16 replicates is half its true size at one
        run in 600, and sampling then stops on it. It is never a quarter by luck.
        """
        share = (1 / self.effective.clamp(min=1) - 1 / self.count).clamp(min=0)
        independent = self.pf.detach() * share.sqrt()
        has_gain = self.scatter < independent / _CLEAR_GAIN
        scatter = torch.where(has_gain, self.scatter, self.scatter.maximum(independent))
        return replace(self, scatter=scatter)

    def widened(self, biases: Mapping[int, float]) -> "Tally":
        """With errors that allow for these probabilities, which the samples are known to miss."""
        scatter = self.scatter.clone()
        for goal, bias in biases.items():
            scatter[goal] += bias
        return replace(self, scatter=scatter)

    @property
    def resolved(self) -> Tensor:
        return (self.effective >= ENOUGH) | (self.unseen == 0)

    def errors(
        self, most: Tensor, inclusions: Sequence[tuple[list[int], list[int]]] = ()
    ) -> tuple[Tensor, Tensor]:
        """The standard errors and the 95% intervals, which end at `most`.

        `inclusions` pairs events with others that contain them, and so bound them too.

        A goal with too few failures gets the gamma interval of Fay and Feuer (1997), which allows
        for one failure of the largest weight that was not seen. For an indicator it is the exact
        Poisson interval. The standard error is widened to match, so it is never a confident zero.
        """
        pf = self.pf.detach()
        stderr = self.scatter
        low = pf - self.student * stderr
        high = pf + self.student * stderr
        if not self.resolved.all():
            low = torch.where(self.resolved, low, _gamma_point(0.025, pf, stderr))
            bound = _gamma_point(0.975, pf + self.unseen, (stderr**2 + self.unseen**2).sqrt())
            high = torch.where(self.resolved, high, bound)
        for inner, outer in inclusions:
            high[inner] = high[inner].minimum(high[outer].min()).maximum(pf[inner])
        if not self.resolved.all():
            stderr = torch.where(self.resolved, stderr, (high - pf) / NORMAL)
        return stderr, torch.stack([low.clamp(min=0).minimum(most), high.minimum(most)], -1)

    def shortfall(self, goals: Goals, rel_error: float) -> tuple[float, int]:
        """How many times the wanted error the worst goal of interest has, and that goal."""
        pf = self.pf.tolist()
        scatter = self.scatter.tolist()
        effective = self.effective.tolist()
        unseen = self.unseen.tolist()

        def of_goal(goal: int, target: float) -> float:
            ratio: float = scatter[goal] / (rel_error * max(pf[goal], target, TINY))
            if effective[goal] >= _PLENTY or unseen[goal] == 0:
                return ratio
            if pf[goal] + _FAR_BELOW * (scatter[goal] + unseen[goal]) < target:
                return min(ratio, 1.0)  # few failures, because it is far below its target
            if not effective[goal]:
                return math.inf
            return max(ratio, math.sqrt(_PLENTY / effective[goal]))

        return max((of_goal(goal, target), goal) for goal, target in goals.of_interest.items())


def _gamma_point(level: float, mean: Tensor, deviation: Tensor) -> Tensor:
    from scipy.special import gammaincinv

    ratio = (mean / deviation).nan_to_num(1.0).clamp(1e-3, 1e6).cpu().numpy()
    over_mean = np.asarray(gammaincinv(ratio**2, level) / ratio**2)
    return mean * torch.from_numpy(over_mean).to(mean.device)
