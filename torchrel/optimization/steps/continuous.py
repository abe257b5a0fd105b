"""The two steps in continuous variables: the composite descent, and a driver."""

import dataclasses

import numpy as np
import torch
from torch import Tensor

from torchrel.analysis.first_order.surfaces import Array, array
from torchrel.engine.instance import Instance
from torchrel.optimization.aims import BINDING, Aims
from torchrel.optimization.assessor import Assessment
from torchrel.optimization.derivatives import by_rows
from torchrel.optimization.drivers.driver import Solution
from torchrel.optimization.drivers.program import Box
from torchrel.optimization.run import Run
from torchrel.optimization.steps.descent import Composite, CompositeDescent, last_descent
from torchrel.optimization.steps.step import Reached, Step
from torchrel.optimization.strategies.deterministic import sound_layout

_FIRST_PRECISION = 8  # times finer than the tolerance, for the step from the start
_PRECISION = 80
_RESTARTS = 2
_WORTH_A_RESTART = 2e-3  # of the cost


def continuous_step(run: Run, aims: Aims, tolerance: float) -> Step:
    """The descent needs few evaluations, where the model has many quantities and the cost none."""
    suits_descent = aims.model.costs_a_run_each and run.has_default_driver
    kind = Descending if suits_descent and not run.first.asks_for_outcome else Driving
    return kind(run, aims, tolerance)


class Descending(Step):
    def __call__(
        self, z: Array, box: Box, found: Assessment | None, *, is_first: bool, is_near: bool
    ) -> Reached | None:
        aims = self.aims
        owners = aims.model.owners
        last = last_descent(self.run)
        limits = Composite(len(owners), aims.model.quantities, aims.combine)
        precision = self.tolerance / (_FIRST_PRECISION if is_first else _PRECISION)
        # The quantities are new in each cycle, so the cuts are kept by owner, for its first one.
        cuts = dataclasses.replace(last.cuts, owners=np.searchsorted(owners, last.cuts.owners))
        descent = CompositeDescent(self.run, limits, aims.model.tilt, precision)
        end = descent.from_(z, box, last.curvature, cuts)
        if end is None:
            return None
        if found is None:
            aims.believe(end.first_limits + aims.targets)
        of_first = end.cuts[np.searchsorted(owners, owners[end.cuts.owners]) == end.cuts.owners]
        last.cuts = dataclasses.replace(of_first, owners=owners[of_first.owners])
        last.curvature = end.curvature
        last.multipliers = end.multipliers
        last.weights = np.bincount(owners, end.weights, len(self.run.goals.modes)).astype(float)
        return Reached(
            z=end.z,
            indices=end.limits + aims.targets,
            gain=end.gain,
            is_feasible=end.is_feasible,
            steepness=float(end.steepness[end.limits < end.limits.min() + BINDING].min()),
        )


class Driving(Step):
    """On a model that follows the design, this is the whole solve, with a history of its own."""

    @property
    def records_itself(self) -> bool:  # type: ignore[override]
        return self.aims.model.follows_design

    def __call__(
        self, z: Array, box: Box, found: Assessment | None, *, is_first: bool, is_near: bool
    ) -> Reached | None:
        run = self.run
        believed = run.believed
        solution = self._solved(z, box, is_near)
        if solution.is_undefined and self.records_itself:  # as after a leap in a continuation
            solution = self._solved(sound_layout(run, z), box, is_near=False)
        if self.records_itself:
            solution = self._restarted(solution, box)
            run.accept(solution)
            with torch.no_grad():
                return Reached(
                    z=solution.z, indices=array(self.aims.indices(run.instance(solution.z)))
                )
        if solution.is_undefined:
            return None
        run.believed = believed if found else run.believed
        leaf = run.space.tensor(solution.z).requires_grad_()
        instance = run.instance(leaf)
        rows = self.aims.indices(instance)
        with torch.no_grad():
            saving = run.instance(z).cost().item() - solution.cost
        # At the least of an expected cost, the slopes of its two parts cancel.
        scale = max(solution.scale, _slope(instance.with_outcome_held().cost(), leaf))
        targets = np.r_[self.aims.targets, array(rows[len(self.aims.targets) :])]
        return Reached(
            z=solution.z,
            indices=array(rows),
            gain=abs(saving) / scale,
            is_feasible=not solution.infeasible,
            steepness=max(_slope(rows[(array(rows) - targets).argmin()], leaf), 1)
            if len(rows)
            else 1,
        )

    def _restarted(self, solution: Solution, box: Box) -> Solution:
        """A cost that is a probability is so curved that MMA's asymptotes close in too soon."""
        is_priced = any(self.aims.needs.floors.values()) and self.run.space.is_mesh
        for _ in range(_RESTARTS if is_priced and self.run.final else 0):
            last = solution
            solution = self._solved(last.z, box, is_near=False)
            if solution.cost > last.cost - _WORTH_A_RESTART * abs(last.cost):
                break
        return solution

    def _solved(self, z: Array, box: Box, is_near: bool) -> Solution:
        run = self.run
        aims = self.aims
        is_layout = run.space.is_mesh and self.records_itself

        def slacks(instance: Instance, _: Tensor) -> Tensor:
            return aims.slacks(instance)

        return run.minimize(
            slacks,
            z,
            bounds=box,
            recorded=self.records_itself,
            on_iterate=aims.follow,
            precision=0.0 if self.records_itself else self.tolerance / _PRECISION / 10,
            drifting=len(aims.targets) if is_layout else None,
            is_near=is_near,
        )


def _slope(value: Tensor, leaf: Tensor) -> float:
    return by_rows(value[None], leaf).abs().sum().item()
