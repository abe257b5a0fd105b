"""The quick model of corrected SORA: planes that inverse FORM sets anew at each design."""

from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from torchrel.analysis.first_order.surfaces import Array, Index, array, in_joint_space
from torchrel.analysis.goals import Goals
from torchrel.analysis.sampling.exploring.regions import UNLIMITED, more_design_points
from torchrel.analysis.sampling.simulation import Simulation
from torchrel.engine.altered import Smoothed
from torchrel.engine.instance import Instance
from torchrel.optimization.models import plane_errors
from torchrel.optimization.models.indices import Indices
from torchrel.optimization.models.model import (
    APPROACHING,
    CHOOSING,
    CORRECTING,
    LANDING,
    QuickModel,
)
from torchrel.optimization.models.planes import Planes, first_planes, searched, with_opposites
from torchrel.optimization.run import Run
from torchrel.optimization.slacks import target_beta
from torchrel.optimization.steps.descent import last_descent
from torchrel.probability.streams import Use

FORM_ERROR = 0.5
"""In β: a corrected plane may lie this far from where it would otherwise."""

_LEAST_BETA = -4.0  # in an event that is no union, a mode may be all but certain to fail
_SEARCHES_WITH_OPPOSITES = 2  # after which no reversed load is tried


@dataclass
class _Record:
    tilt: Array
    planes: Planes = field(default_factory=Planes.none)
    offsets: Array = field(default_factory=lambda: np.zeros(0))
    """What sampling adds to each plane's β."""
    searches: int = 0


class TangentPlanes(QuickModel):
    """Its quantities are the planes' distances. Each takes one evaluation at a design."""

    name = "tangent planes"
    remark_on_leaving = "Planes do not describe these modes well, so sampling finished the search."
    costs_a_run_each = True

    def __init__(self, run: Run, goals: Goals) -> None:
        super().__init__(run, goals)
        self._record = run.remembered(self.name, _Record(self.tilt))
        self.tilt = self._record.tilt
        self._indices: Indices | None = None

    @property
    def owners(self) -> Index:
        return self._record.planes.modes

    def centre(self, instance: Instance, phase: str) -> bool:
        record = self._record
        if phase == LANDING and len(record.planes) and self.run.study is self.run.true_study:
            return True  # the design hardly moves, and the offsets still hold
        probe = instance.for_search()
        low, high, start = self._radii()
        planes = record.planes
        if not len(planes):
            modes = np.flatnonzero(np.isfinite(low))
            planes = first_planes(probe, modes, start[modes])
            if not planes.alpha.any():
                return False
        # Among choices the first design is sampled at once, and the later ones are many.
        is_first_choice = phase == CHOOSING and not record.searches
        if (phase == CORRECTING or is_first_choice) and self.run.effort.explores:
            key = (self.run.study.seed, Use.CORRECTION, record.searches)
            smooth = Smoothed.of(probe)
            planes = planes.joined(
                more_design_points(smooth, self.goals, planes.as_points(), key, UNLIMITED)
            )
        known = len(planes)
        if phase in (APPROACHING, CHOOSING) and record.searches < _SEARCHES_WITH_OPPOSITES:
            planes = with_opposites(planes, instance.inputs.dims)
        room = 0.0 if phase == APPROACHING else FORM_ERROR
        record.planes = searched(probe, planes, low - room, high + room, known)
        record.offsets = np.zeros(len(record.planes))
        record.searches += 1
        self._indices = None
        return not np.isnan(record.planes.beta).any()

    def _radii(self) -> tuple[Array, Array, Array]:
        """For each mode, the least, the largest and the first: near the targets that it serves."""
        goals = self.goals
        low = np.full(len(goals.modes), np.inf)
        high = -low
        start = np.zeros(len(goals.modes))
        for limit in goals.limits:
            gate = goals.gate(limit.goal)
            beta = target_beta(limit)
            room = 0.0 if goals.is_mode(limit.goal) else 1.0  # a mode of a system is safer
            for mode, sign in gate.signs():
                low[mode] = min(low[mode], beta if gate.is_union else _LEAST_BETA)
                high[mode] = max(high[mode], beta + room)
                start[mode] = sign * beta
        return low, high, start

    @property
    def _combined(self) -> Indices:
        if self._indices is None:
            run = self.run
            planes = self._record.planes
            alpha = in_joint_space(run.first, run.study.tensor(planes.alpha), planes.modes)
            self._indices = Indices(self.goals, planes, array(alpha), (run.study.seed, Use.INDICES))
        return self._indices

    def learn(self, instance: Instance, simulation: Simulation, phase: str, error: float) -> bool:
        if phase != CORRECTING:
            return True
        record = self._record
        planes = record.planes
        last = last_descent(self.run)
        with torch.no_grad():
            beta = array(planes.betas(instance))
        weights = last.weights if len(last.weights) else np.ones(len(self.goals.modes))
        record.offsets = plane_errors.offsets(
            self._combined, planes, beta, simulation.tally, weights
        )
        if len(last.multipliers):
            # At a kink a plane's slope is one side's, so it cannot be compared with the samples'.
            is_kinked = np.isin(planes.modes, last.cuts.owners[last.cuts.clearance < FORM_ERROR])
            self.tilt = record.tilt = plane_errors.tilt(
                self.run,
                instance,
                self._combined,
                planes,
                beta + record.offsets,
                np.where(is_kinked, 0.0, record.offsets),
                simulation.tally,
                last.multipliers,
            )
        return True

    def quantities(self, instance: Instance, rows: Index | None = None) -> Tensor:
        planes = self._record.planes
        return (planes if rows is None else planes[rows]).betas(instance)

    def combine(self, quantities: Array) -> tuple[Array, Array]:
        return self._combined(quantities + self._record.offsets)

    def indices(self, instance: Instance) -> Tensor:
        distances = self.quantities(instance)
        if not distances.isfinite().all():
            return distances.new_full((len(self.goals.limits),), torch.nan)
        beta, jacobian = map(instance.study.tensor, self.combine(array(distances)))
        return beta + jacobian @ (distances - distances.detach())


class FirstPlanes(TangentPlanes):
    """For the approach alone, after which a model of samples takes over."""

    remark_on_leaving = ""

    def centre(self, instance: Instance, phase: str) -> bool:
        return phase == APPROACHING and super().centre(instance, phase)
