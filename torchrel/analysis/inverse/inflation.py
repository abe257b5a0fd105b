"""The equivalent standard deviation (Lee, Choi and Gorsich 2011)."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchrel.analysis.auto import Auto
from torchrel.analysis.goals import one_goal
from torchrel.checks import between, strict
from torchrel.engine.altered import Inflated
from torchrel.engine.study import Study
from torchrel.errors import ConvergenceError, InputError
from torchrel.model.events import Event
from torchrel.model.problem import Problem
from torchrel.probability.streams import Use
from torchrel.progress import Progress, reporting

_FARTHEST = 40  # the β up to which the model is fitted
_STEEPEST = 1e3  # ∂ln Pf/∂ln δ is about β², so this lies within that
_ERROR = 0.005  # of the one analysis


@dataclass(frozen=True, kw_only=True)
class Inflation:
    """Pf(δ) = Pf(1) Φ(d₀/√(aδ² + 1 - a))/Φ(d₀), when the deviations are multiplied by δ.

    This is the paper's equation 22 with one δ for the inflated inputs, whose `share` of the
    sensitivity is a. It is exact for a linear limit state in normal inputs.
    """

    current: float
    d0: float
    share: float

    @staticmethod
    def fit(pf: Tensor, delta: Tensor, other: Tensor) -> "Inflation | None":
        """From ∂ln Pf/∂ln δ = -d₀ φ(d₀)/Φ(d₀) (equation 21). None if Pf does not grow with δ."""
        from scipy.optimize import brentq
        from scipy.special import erfcx

        if not pf.requires_grad:
            return None
        by_delta, by_other = torch.autograd.grad(pf, (delta, other), materialize_grads=True)
        inflated = (by_delta * delta / pf).item()
        exempt = (by_other * other / pf).item()
        total = inflated + max(exempt, 0.0)
        if not (inflated > 0 and total < _STEEPEST):
            return None
        d0 = brentq(
            lambda d: -d * math.sqrt(2 / math.pi) / erfcx(-d / math.sqrt(2)) - total, -_FARTHEST, 0
        )
        return Inflation(current=pf.item(), d0=d0, share=inflated / total)

    def pf(self, delta: float) -> float:
        """The modelled probability with the deviations multiplied by `delta`."""
        from scipy.special import log_ndtr

        spread = math.sqrt(self.share * between(delta, "delta") ** 2 + 1 - self.share)
        return self.current * math.exp(log_ndtr(self.d0 / spread) - log_ndtr(self.d0))

    def delta(self, pf: float) -> float:
        """The multiplier of the deviations at which the model gives `pf` (equation 34)."""
        from scipy.special import ndtr, ndtri

        level = ndtr(self.d0) * between(pf, "pf", 0, 1) / self.current
        squared = 0.0
        if level < 0.5:
            squared = ((self.d0 / ndtri(level)) ** 2 - 1 + self.share) / self.share
        if not squared > 0:
            raise InputError(
                f"no inflation gives Pf = {pf:g} in this model; choose one nearer "
                f"{self.current:.3g}"
            )
        return math.sqrt(squared)


@strict
def equivalent_std(
    problem: Problem,
    *,
    on: str | Event = "system",
    exempt: Collection[str] = (),
    design: Mapping[str, Any] | None = None,
    seed: int = 0,
    device: Any = None,
    progress: bool | Progress | None = None,
) -> Inflation:
    """Fit how the probability of `on` grows with the standard deviations, from one analysis.

    `exempt` names the random inputs, and the modes' capacities, that keep their deviations.
    """
    with reporting(progress) as report, torch.enable_grad():
        study = Study(problem, seed, device, progress=report)
        instance = study.at({k: v.detach() for k, v in study.at(design).design.items()})
        delta, other = (study.tensor(1.0).requires_grad_() for _ in range(2))
        goals = one_goal(instance, on)
        goal = goals.limits[0].goal
        inflated = Inflated(instance, delta, [exempt] if isinstance(exempt, str) else exempt, other)
        found = Auto(rel_error=_ERROR).estimate(
            inflated, goals.changed(with_gradient=[goal]), (study.seed, Use.ESTIMATE)
        )
        model = Inflation.fit(found.pf[goal], delta, other) if found.resolved[goal] else None
    if model is None:
        raise ConvergenceError(
            "Pf is too small to sample or does not grow with the deviations, so it cannot be "
            "modelled"
        )
    return model
