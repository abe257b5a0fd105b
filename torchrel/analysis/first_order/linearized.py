"""A problem whose modes are replaced by half-spaces, and the probabilities of its events."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor

from torchrel.analysis.first_order.msr import GaussianSystem, series_bounds
from torchrel.analysis.goals import Goals
from torchrel.errors import InputError
from torchrel.model.events import Gate, at_least
from torchrel.probability.special import normal_cdf

APPROXIMATIONS = ("msr", "sum", "independent", "independent-sensitivities", "second-order")


@dataclass(frozen=True)
class Linearized:
    """Half-spaces α·u ≥ β in the joint space. `owners` gives each one's mode.

    A mode with several fails in their union, or in their intersection if the origin fails.
    """

    owners: Sequence[int]
    beta: Tensor
    alpha: Tensor
    sources: int | None = None
    approximation: str = "msr"
    like: "Linearized | None" = None
    """One with the same α, whose fits and integration rules are to be used again."""
    negligible: float = 1e-9
    """A half-space this much less probable than another is left out of their union."""
    _systems: dict[tuple[Gate, bool], tuple[GaussianSystem, list[int]]] = field(
        default_factory=dict, init=False
    )

    def over_planes(self, gate: Gate) -> Gate:
        """An event over modes, as one over the half-spaces."""
        planes: dict[int, list[int]] = {}
        for plane, mode in enumerate(self.owners):
            planes.setdefault(mode, []).append(plane)
        inside = (self.beta < 0).tolist()
        return gate.substitute(
            lambda mode: at_least(len(planes[mode]) if inside[planes[mode][0]] else 1, planes[mode])
        )

    def system(self, gate: Gate, independent: bool = False) -> tuple[GaussianSystem, list[int]]:
        """The event over the half-spaces that matter to it, and which those are."""
        if (gate, independent) not in self._systems:
            self._systems[gate, independent] = self._system(self.over_planes(gate), independent)
        return self._systems[gate, independent]

    def _system(self, gate: Gate, independent: bool) -> tuple[GaussianSystem, list[int]]:
        used = list(dict.fromkeys(gate.modes()))
        if gate.is_union:
            p = normal_cdf(-self.beta.detach()[used]).tolist()
            used = [
                plane
                for plane, p_plane in zip(used, p, strict=True)
                if p_plane >= self.negligible * max(p)
            ]
            gate = at_least(1, used)
        numbers = {plane: number for number, plane in enumerate(used)}
        gate = gate.substitute(numbers.__getitem__)
        alpha = self.alpha[used]
        if independent or len(used) == 1:
            return GaussianSystem(gate, self.beta[used]), used
        in_several = (alpha != 0).sum(0) > 1
        shared = (alpha[:, in_several] ** 2).sum(1)
        return GaussianSystem(
            gate, self.beta[used], alpha @ alpha.T, None, self.sources, shared
        ), used

    def _msr(self, gate: Gate, independent: bool) -> Tensor:
        system, used = (self.like or self).system(gate, independent)
        return system.pf if self.like is None else system.nearby(self.beta[used])

    def probability(self, gate: Gate) -> Tensor:
        """By MSR, or by one of the approximations that Nguyen, Song and Paulino compare it with."""
        planes = self.over_planes(gate)
        used = list(planes.modes())
        if len(used) == 1 and planes.is_union:
            return normal_cdf(-self.beta[used[0]])
        if self.approximation in ("sum", "second-order"):
            if not planes.is_union:
                raise InputError(
                    f"the approximation {self.approximation!r} is for series systems; use 'msr'"
                )
            if self.approximation == "sum":
                return normal_cdf(-self.beta[used]).sum()
            return series_bounds(self.beta[used], self.alpha[used] @ self.alpha[used].T, 2)[1]
        if self.approximation == "independent-sensitivities" and self.like is not None:
            exact, guess = (
                self.like.system(gate, independent)[0].pf for independent in (False, True)
            )
            return self._msr(gate, independent=True) * exact / guess  # exact once β has settled
        pf = self._msr(gate, independent=self.approximation == "independent")
        if self.approximation == "independent-sensitivities":
            guess = self._msr(gate, independent=True)
            return pf.detach() + guess - guess.detach()
        return pf

    def probabilities(self, goals: Goals, events: Sequence[int] | None = None) -> Tensor:
        """Of every goal. If only some `events` are asked for, the others are NaN."""
        count = len(goals.modes)
        if list(self.owners) == list(range(count)):
            modes = normal_cdf(-self.beta)
        else:
            modes = torch.stack([self.probability(goals.gate(mode)) for mode in range(count)])
        rest = [
            self.probability(goals.gate(goal))
            if events is None or goal in events
            else modes.new_full((), math.nan)
            for goal in range(goals.system, len(goals))
        ]
        return torch.cat([modes, torch.stack([modes.sum(), *rest])])
