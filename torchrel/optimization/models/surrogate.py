"""For an expensive model: a surrogate over the design and the inputs together stands in for it.

The loop, its quick model and its assessments then all work on the surrogate. Before each cycle the
true model is run where that can change the answer at the present design.
"""

import contextlib
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrel.analysis.active.estimator import Active, band_width, obstacle, on_surrogate
from torchrel.analysis.active.learner import Knowledge, Learner, Nearby
from torchrel.analysis.active.runs import Columns
from torchrel.analysis.auto import Auto
from torchrel.analysis.estimator import Estimator
from torchrel.analysis.first_order.surfaces import Array, array
from torchrel.engine.effort import EXPENSIVE
from torchrel.engine.instance import Instance
from torchrel.errors import ConvergenceError
from torchrel.optimization.assessor import Assessor, require_usable_baseline
from torchrel.optimization.models.model import APPROACHING, CHOOSING, CORRECTING
from torchrel.optimization.run import Run
from torchrel.probability.streams import Use

MOST_VARIABLES = 30
"""That the model takes. A surrogate over more would need more runs than gradients do."""

# Distances are in the design's coordinates.
_FIRST_SPREAD = 0.4
_REACH = 0.6  # of one step
_JITTER = 0.08  # of the runs that show how the responses change with the design
_NEAR = 0.1  # a step after which the runs at the last design still serve

_ROUGH_WIDTH = 0.5  # of the band, relative to a target, while the design is still moving
_RUNS_A_STEP = 3
_FEWEST_BETWEEN = 12  # runs, or half of all so far, after which the optimum is looked for again
_AIM = 0.97  # of each target, so that the check's interval can lie within it
_SAMPLING_ERROR = 0.007
_TRUST = 0.4  # of the error after which a cheap model's last step needs no assessment
_CLEARLY_MISSED = 1.5  # times its target, at the low end of the band
_BASELINE_RUNS = 20  # which cross four decades, and settle; two more for each design variable
_BASELINE_STEP = 2e-3


@dataclass
class _Learning:
    has_begun: bool = False
    has_given_up: bool = False
    last: Array | None = None
    """The design of the last runs."""


def obstacle_to_optimizing(run: Run) -> str | None:
    """Why a surrogate cannot serve, if it cannot."""
    with torch.no_grad():
        variables = Columns(run.first).design_size
    if variables > MOST_VARIABLES:
        return f"the model takes {variables} design variables, and a surrogate {MOST_VARIABLES}"
    return obstacle(run.first, math.inf)


class SurrogateAssessor(Assessor):
    """To a relative error of `rel_error` at the optimum, starting from any earlier `runs`."""

    def __init__(self, run: Run, rel_error: float, runs: Any) -> None:
        super().__init__(run, Auto(rel_error=_SAMPLING_ERROR))
        self._rel_error = rel_error
        self._earlier_runs = runs
        self._width = band_width(rel_error)
        self._record = run.remembered("learning", _Learning())
        self._key = (run.study.seed, Use.ESTIMATE)
        self._z = run.space.start
        with torch.no_grad():
            columns = Columns(run.first)
            # Where the design acts through the marginals alone, the inputs' runs show its effect.
            nearby = self._moving(_JITTER) if columns.has_design_effect else None
            known = run.remembered("knowledge", Knowledge(columns.first_run()))
            self._learner = Learner(run.first, self._key, known, nearby)

    @contextlib.contextmanager
    def in_use(self) -> Iterator[None]:
        try:
            self._begin()
            yield
        finally:
            self.run.work_on(self.run.true_study)

    def default_check(self) -> Estimator | None:
        """It goes on from the search's runs, and audits the surrogate with fresh ones."""
        if self._record.has_given_up:
            return None
        known = self._learner.known
        return Active(rel_error=self._rel_error, runs=known, max_evaluations=EXPENSIVE.check_budget)

    def standing_in(self, instance: Instance) -> Instance:
        if self._record.has_given_up:
            return instance
        return instance.in_study(self._learner.belief.study(instance.study))

    def _true(self, z: Array) -> Instance:
        self._z = z
        return Instance(self.run.true_study, self.run.space.design(self.run.space.tensor(z)))

    def _moving(self, distance: float) -> Nearby:
        space = self.run.space

        def nearby(centre: Instance, steps: Tensor) -> Instance:
            z = space.moved(self._z, distance, array(steps))
            return Instance(centre.study, space.design(space.tensor(z)))

        return nearby

    @torch.no_grad()
    def _begin(self) -> None:
        learner = self._learner
        if not self._record.has_begun:
            if self._earlier_runs is not None:
                learner.adopt(learner.columns.of_table(self._earlier_runs))
            learner.begin(self._true(self.run.space.start), self._moving(_FIRST_SPREAD))
            self._record.has_begun = True
        self._stand_in()
        self.run.save()

    def _stand_in(self) -> None:
        """With the surrogate of all the runs so far; or, if it does not cope, no longer."""
        run = self.run
        if self._learner.is_overwhelmed and not self._record.has_given_up:
            run.note("A surrogate did not cope with this model, so it was sampled itself.")
            self._record.has_given_up = True
            run.state.plan = None
        if self._record.has_given_up:
            run.work_on(run.true_study)
            vars(self).update(vars(Assessor(run, Auto())))
        else:
            run.work_on(self._learner.belief.study(run.true_study))
            self.reach = _REACH
            self.trust = _TRUST
            self.aim = _AIM

    @torch.no_grad()
    def prepare(self, z: Array, phase: str, moved: float) -> bool:
        if self._record.has_given_up:
            return True
        last = self._record.last
        self._record.last = z
        has_moved = last is None or np.abs(z - last).max() > _NEAR
        is_settled = self._learn(self._true(z), phase, has_moved)
        self._stand_in()
        return is_settled

    def _learn(self, instance: Instance, phase: str, has_moved: bool) -> bool:
        """Returns whether the surrogate is as accurate at that design as the phase needs."""
        learner = self._learner
        goals = self.run.goals
        if not goals.of_interest:  # but only the responses' moments
            points = instance.normal_points(_RUNS_A_STEP, (*self._key, len(learner.known.runs)))
            learner.run_at(instance, points)
            return not has_moved
        if phase == CORRECTING:
            most = max(_FEWEST_BETWEEN, len(learner.known.runs) / 2)
            return learner.learn(instance, goals, self._width, most) is not None
        doubt = learner.doubt(instance, goals)
        if phase == APPROACHING:
            if doubt.width > _ROUGH_WIDTH:
                learner.refine(instance, doubt.doubtful, _RUNS_A_STEP)
            elif has_moved:  # the surrogate is sure of itself, but has no runs here yet
                learner.refine(instance, doubt.near_limit, _RUNS_A_STEP - 1)
            return doubt.width <= _ROUGH_WIDTH
        has_free = len(self.run.space.options) < len(self.run.space)
        moves = phase == CHOOSING and has_free  # whose slopes differ from one choice to the next
        learner.refine(instance, doubt.doubtful + doubt.near_limit, _RUNS_A_STEP, moves=moves)
        if phase == CHOOSING:
            low = learner.doubt(instance, goals).low
            if not any(
                low[limit.goal] > _CLEARLY_MISSED * (limit.pf or 1) for limit in goals.limits
            ):
                learner.learn(instance, goals, self._width)
        return doubt.width <= self._width

    def at_means(self, solve: Callable[[Array], Array], z: Array) -> Array:
        """Again after a run at each design that it gives, until that stands still."""
        run = self.run
        for _ in range(_BASELINE_RUNS + 2 * len(z)):
            if self._record.has_given_up or not run.final:
                return solve(z) if run.final else z
            with run.space.narrowed(z, _REACH):
                last = z
                z = solve(z)
            if np.abs(z - last).max() < _BASELINE_STEP:
                return z
            with torch.no_grad():
                instance = self._true(z)
                self._learner.run_at(instance, instance.inputs.scores_of_means(), moves=False)
                self._stand_in()
        run.state.baseline = None
        return z

    @torch.no_grad()
    def probabilities(self, z: Array) -> list[float]:
        run = self.run
        instance = self._true(z)
        doubt = self._learner.learn(instance, run.goals, self._width)
        if doubt is None:
            raise ConvergenceError(
                "a surrogate does not cope with this model; use method 'sora-corrected'"
            )
        found = on_surrogate(self._learner, instance, run.goals, self._key, doubt, self._rel_error)
        require_usable_baseline(run, found)
        run.assessed(found.pf)
        self._stand_in()
        return [*map(float, found.pf)]
