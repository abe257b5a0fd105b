"""Quick models of what a design must meet, for a search that tries thousands of them."""

from typing import Any

import numpy as np

from torchrel.analysis.first_order.surfaces import Array, array, in_joint_space
from torchrel.analysis.sampling.exploring.regions import UNLIMITED, more_design_points
from torchrel.engine.altered import Smoothed
from torchrel.engine.instance import Instance
from torchrel.optimization.run import Run
from torchrel.optimization.slacks import target_beta
from torchrel.optimization.strategies.assessor import assess
from torchrel.optimization.strategies.corrected.indices import Indices
from torchrel.optimization.strategies.corrected.planes import (
    Planes,
    first_planes,
    knees_of,
    searched,
    with_opposites,
)
from torchrel.optimization.strategies.deterministic import relative_factored_margins

_ERRORS = (0.03, 0.01, 0.003)  # to which a design is sampled in turn, until it has a verdict
_SURE = 2.5  # standard errors within its targets, for a design to be accepted
_ROOM = 1.0  # in β beyond a target, up to which a plane is made at its own distance
_NEARBY = 0.1  # a move after which the same importance density serves


class Limits:
    """Some values at each design, of which the slacks are a function. All must be at least 0."""

    doubt = 0.0
    """How far a slack may be off."""
    aim = 1e-9
    """The slack at which continuous variables are set."""

    def centre(self, instance: Instance) -> None:
        """Make the model accurate near this design."""

    def values(self, instance: Instance) -> Array:
        return np.zeros(0)

    def slacks(self, values: Array) -> tuple[Array, Array]:
        """With their Jacobian."""
        return values, np.eye(len(values))

    def floors(self) -> Array | None:
        """What each value must reach, whatever the others are."""
        return None

    def verify(self, instance: Instance) -> bool:
        """Whether a design that the model passes is sound. It may also correct the model."""
        return True


class Factored(Limits):
    """The safety factors."""

    def __init__(self, run: Run) -> None:
        self._knees = knees_of(run.first)

    def values(self, instance: Instance) -> Array:
        return array(relative_factored_margins(instance, self._knees))


class Targets(Limits):
    """The planes of corrected SORA, with the targets shifted by what sampling has found."""

    doubt = 0.02
    aim = 0.004  # three standard errors of the finest sampling

    def __init__(self, run: Run, estimator: Any) -> None:
        self._run = run
        self._estimator = estimator
        self._targets = np.array([target_beta(limit) for limit in run.goals.limits])
        self._shifts = np.zeros(len(self._targets))
        self._planes = Planes.none()
        self._indices: Indices
        self._has_sampled = False

    def centre(self, instance: Instance) -> None:
        run = self._run
        count = len(run.goals.modes)
        low = np.full(count, self._targets.min() - _ROOM / 2)
        high = np.full(count, self._targets.max() + _ROOM)
        planes = self._planes
        known = len(planes)
        if not known:
            planes = first_planes(instance, np.arange(count), np.full(count, self._targets.max()))
            planes = searched(
                instance, with_opposites(planes, instance.inputs.dims), low, high, count
            )
            if run.effort.explores and planes.alpha.any():
                key = (run.study.seed, 4)
                smooth = Smoothed.of(instance)
                planes = planes.joined(
                    more_design_points(smooth, run.goals, planes.as_points(), key, UNLIMITED)
                )
        self._planes = planes = searched(instance, planes, low, high, len(planes))
        alpha = in_joint_space(instance, run.study.tensor(planes.alpha), planes.modes)
        self._indices = Indices(run.goals, planes, array(alpha), (run.study.seed, 3))

    def values(self, instance: Instance) -> Array:
        return array(self._planes.betas(instance))

    def slacks(self, values: Array) -> tuple[Array, Array]:
        indices, jacobian = self._indices(values)
        return indices + self._shifts - self._targets, jacobian

    def floors(self) -> Array:
        """A union is no safer than any of its modes."""
        goals = self._run.goals
        floors = np.full(len(self._planes), -np.inf)
        for limit, least in zip(goals.limits, self._targets - self._shifts, strict=True):
            if goals.gate(limit.goal).is_union:
                is_member = np.isin(self._planes.modes, list(goals.gate(limit.goal).modes()))
                floors = np.where(is_member, np.maximum(floors, least), floors)
        return floors

    def verify(self, instance: Instance) -> bool:
        run = self._run
        goals = [limit.goal for limit in run.goals.limits]
        allowed = np.array([limit.pf for limit in run.goals.limits])
        moved = np.inf
        for error in _ERRORS:
            found = assess(
                run,
                self._estimator,
                instance,
                run.goals,
                moved,
                error,
                repeatable=False,
                extends=True,
            ).findings(None)
            moved = _NEARBY
            pf = array(found.pf[goals])
            reach = _SURE * array(found.stderr[goals])
            is_met = bool((pf + reach <= allowed).all()) and not found.is_in_doubt
            if is_met or (pf - reach > allowed).any() or error <= run.effort.assessment_error:
                break
        self.centre(instance)
        true = np.sinh(array(run.slacks(found.pf)))
        gaps = true - self.slacks(self.values(instance))[0]
        is_known = np.isfinite(gaps) & array(found.resolved[goals]) & (np.abs(true) < _ROOM)
        self._shifts = self._shifts + np.where(is_known, gaps, 0.0)
        return is_met
