"""The probabilities from a few planes for each mode, which follow the design.

Over many variables each takes one step of its search, and one run, at each design: a single loop
(Liang, Mourelatos and Tu 2008).
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchrel.analysis.first_order.design_points import distinct
from torchrel.analysis.first_order.linearized import Linearized
from torchrel.analysis.first_order.mirrors import mirror_starts
from torchrel.analysis.first_order.search import HORIZON, Points, nearest_failure, started
from torchrel.analysis.first_order.surfaces import (
    Array,
    Index,
    Surfaces,
    array,
    in_joint_space,
    own_dims,
)
from torchrel.analysis.goals import Goals
from torchrel.analysis.sampling.simulation import Simulation
from torchrel.engine.altered import Smoothed
from torchrel.engine.instance import Instance
from torchrel.optimization.models.model import QuickModel
from torchrel.optimization.run import Run
from torchrel.optimization.slacks import first_order_indices, highest_beta
from torchrel.probability.special import TINY

_BEYOND_TARGET = 1.0  # in β: a plane that lies farther is linearized there
_LONGEST_STEP = 1.0  # of a design point, in one iteration
_SETTLING_STEPS = 6  # for a new design point
_SLOWER = 0.5  # the factor on a point's pace when it turns back
_FASTER = 1.3
_LEAST_PACE = 0.1
_SAME = 0.3  # the distance within which two design points are one
_MOST_PLANES = 4  # of a mode
_LOOKS_EVERY = 5  # iterations, for further design points
_CURVED = 0.2  # an error in β that shows planes to be a poor model; the cloud's own is 0.1
_MOST_MODES = 12  # each of which takes a run, and a part in MSR


@dataclass
class _Record:
    modes: Array
    u: Array
    pace: Array
    """The share of its step that each design point takes."""
    step: Array
    iteration: int = 0


class MovingPlanes(QuickModel):
    name = "planes"
    follows_design = True

    def __init__(self, run: Run, goals: Goals) -> None:
        super().__init__(run, goals)
        self._is_single_loop = run.space.is_mesh
        self._instance: Instance
        """At the last design that was tried, like the next."""
        self._latest: Points
        none = np.zeros((0, own_dims(run.first)))
        self._planes = run.remembered(self.name, _Record(np.zeros(0), none, np.zeros(0), none))

    @property
    def _radius(self) -> float:
        return highest_beta(self.goals) + _BEYOND_TARGET

    @property
    def _are_few(self) -> bool:
        """Whether the modes are, and each has shown but one design point."""
        return len(self._planes.u) <= min(len(self.goals.modes), _MOST_MODES)

    def _surfaces(self, instance: Instance) -> Surfaces:
        return Surfaces.of(Smoothed.of(instance))

    @torch.no_grad()
    def centre(self, instance: Instance, phase: str) -> bool:
        if not len(self._planes.u):
            modes = np.arange(len(self.goals.modes))
            self._add(instance, np.zeros((len(modes), own_dims(instance))), modes)
        self._look_around(instance)
        return self._are_few

    def learn(self, instance: Instance, simulation: Simulation, phase: str, error: float) -> bool:
        return error <= _CURVED

    def indices(self, instance: Instance) -> Tensor:
        linear = self._linearized(instance)
        if linear is None:
            return instance.study.tensor([-np.inf] * len(self.goals.limits))
        return first_order_indices(self.goals, linear)[0]

    def _linearized(self, instance: Instance) -> Linearized | None:
        """None where the model is undefined."""
        planes = self._planes
        modes = planes.modes.astype(np.intp)
        surfaces = self._surfaces(instance)
        u = planes.u
        if not self._is_single_loop:
            searched = self._surfaces(instance.for_search())
            found = nearest_failure(searched, started(searched, u, modes))
            u = np.where(found.converged[:, None], found.u, u)
        g, gradient = surfaces.slopes(surfaces.tensor(u).requires_grad_(), modes, False)
        points = Points(modes, u, array(g), array(gradient), np.ones(len(u), bool))
        self._latest = points
        self._instance = instance
        if np.isnan(points.g).any() or not np.isfinite(points.gradient).all():
            return None
        rate = surfaces.tensor(np.where(points.slope > 0, 1 / points.slope.clip(TINY), 0.0))
        beta = surfaces.tensor(points.beta.clip(-HORIZON, HORIZON)) + rate * (g - g.detach())
        alpha = in_joint_space(instance, surfaces.tensor(points.alpha), modes)
        return Linearized(modes.tolist(), beta, alpha)

    def _toward(self, points: Points) -> Array:
        """The step of Rackwitz and Fiessler, kept within reach of the targets."""
        step = points.alpha * points.beta.clip(-self._radius, self._radius)[:, None] - points.u
        length = np.linalg.norm(step, axis=1, keepdims=True)
        limited: Array = np.nan_to_num(step / np.maximum(length / _LONGEST_STEP, 1))
        return limited

    def follow(self) -> bool:
        """After an iteration, which has ended at the last design that was tried."""
        planes = self._planes
        points = self._latest
        step = self._toward(points) * self._is_single_loop
        turns_back = (step * planes.step).sum(1) < 0
        planes.pace = (planes.pace * np.where(turns_back, _SLOWER, _FASTER)).clip(_LEAST_PACE, 1)
        planes.u = points.u + planes.pace[:, None] * step
        planes.step = step
        planes.iteration += 1
        if self._is_single_loop and planes.iteration % _LOOKS_EVERY == 0:
            with torch.no_grad():
                self._look_around(self._instance)
        return self._are_few or not self._is_single_loop

    def _look_around(self, instance: Instance) -> None:
        """Merge the planes that have met, and add those that mirrors of them lead to."""
        planes = self._planes
        surfaces = self._surfaces(instance)
        points = started(surfaces, planes.u, planes.modes.astype(np.intp))
        order = np.lexsort((points.beta, points.which))
        order = order[distinct(points[order], _SAME)]
        modes = points.which[order]
        self._keep(order[np.arange(len(order)) - np.searchsorted(modes, modes) < _MOST_PLANES])
        near = points[order]
        near = near[(near.slope > 0) & (np.abs(near.beta) < self._radius + _BEYOND_TARGET)]
        self._add(instance, *mirror_starts(instance, surfaces, near))

    def _keep(self, which: Index) -> None:
        planes = self._planes
        planes.modes = planes.modes[which]
        planes.u = planes.u[which]
        planes.pace = planes.pace[which]
        planes.step = planes.step[which]

    def _add(self, instance: Instance, u: Array, modes: Index) -> None:
        if not len(u):
            return
        planes = self._planes
        surfaces = self._surfaces(instance)
        for _ in range(_SETTLING_STEPS):
            points = started(surfaces, u, modes)
            u = points.u + self._toward(points)
        planes.modes = np.r_[planes.modes, modes]
        planes.u = np.r_[planes.u, u]
        planes.pace = np.r_[planes.pace, np.ones(len(u))]
        planes.step = np.r_[planes.step, 0 * u]
        kept = np.array(distinct(Points.at(planes.modes.astype(np.intp), planes.u), _SAME))
        self._keep(kept[np.argsort(planes.modes[kept], kind="stable")])
