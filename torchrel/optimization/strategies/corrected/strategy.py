"""The cycles of corrected SORA."""

import dataclasses
from dataclasses import dataclass, field

import numpy as np
import torch

from torchrel.analysis.first_order.surfaces import Array, array, in_joint_space
from torchrel.analysis.sampling.exploring.regions import UNLIMITED, more_design_points
from torchrel.analysis.sampling.tally import Tally
from torchrel.engine.altered import Smoothed
from torchrel.engine.instance import Instance
from torchrel.optimization.run import Run
from torchrel.optimization.slacks import target_beta
from torchrel.optimization.strategies.assessor import AssessingStrategy, assess, fine_error
from torchrel.optimization.strategies.corrected import corrections
from torchrel.optimization.strategies.corrected.cuts import Cuts
from torchrel.optimization.strategies.corrected.descent import (
    Composite,
    Descent,
    Designs,
    Reached,
    first_curvature,
)
from torchrel.optimization.strategies.corrected.indices import Indices
from torchrel.optimization.strategies.corrected.planes import (
    Planes,
    first_planes,
    searched,
    with_opposites,
)
from torchrel.optimization.strategies.sampling import Sampling
from torchrel.probability.special import normal_cdf

# The stages, as a checkpoint stores them.
FIRST_ORDER = "first order"
CORRECTING = "correcting"
LANDING = "landing"
SAMPLING = "sampling"
DONE = "done"

_TOLERANCE = 2e-3  # the relative saving that is not worth another cycle
_COARSE = 0.02  # the relative error of the assessments that shape the model
_MOST_CYCLES = {FIRST_ORDER: 5, CORRECTING: 6, LANDING: 6}
_LARGE_CORRECTION = 0.1  # in β; after one, the planes are searched and corrected again
_SMALL_CORRECTION = 0.02  # in β; the model is right to a tenth of it, so it needs no assessment
_LEAST_REACH = 0.01
_FORM_ERROR = 0.5  # in β; a corrected plane may lie this far from where it would otherwise
_CORRECTING_REACH = 0.5  # the largest move on a corrected model
_LEAST_BETA = -4.0  # in an event that is no union, a mode may be all but certain to fail
_CYCLES_WITH_OPPOSITES = 2  # after which no reversed load is tried
_FIRST_PRECISION = 8  # times finer than the tolerance, for the descent from the start
_PRECISION = 80
_FIRST_ORDER_SLACK = 2.5  # times the tolerance, since the corrections will move the design anyway
_UNSETTLED = 10  # times the tolerance: a gain at the last cycle that shows planes not to serve


class SoraCorrected(AssessingStrategy):
    """SORA on a smooth model of the system, which sampling corrects in value and in slope.

    Each mode is a plane in standard normal space, or several, and costs one evaluation at each
    design. Cycles of inverse FORM and optimization come to the first-order optimum with no samples.
    Coarse assessments then correct each mode, and fine ones land the design on its targets.

    It takes any mix of capacities and limit states, and hundreds of modes. Where planes cannot
    describe the modes, as at a jump, it goes on as method "sampling". Its `tolerance` is 0.002.
    """

    name = "sora-corrected"

    def solve(self, run: Run, z: Array) -> Array:
        count = len(z)
        fresh = Cycles(z=z, last_step=np.zeros(count), tilt=np.zeros(count))
        fresh.curvature = first_curvature(count)
        fresh.cuts = Cuts.none(count)
        fresh.shifts = np.zeros(len(run.goals.limits))
        own = run.remembered(self.name, fresh)
        search = _Search(self, run, own)
        while own.stage not in (DONE, SAMPLING):
            if own.total >= self.max_iterations:
                raise self.unsettled()
            search.cycle()
        if own.stage == SAMPLING:
            run.note("Planes do not describe these modes well, so sampling finished the search.")
            own.z = Sampling(**vars(self)).solve(run, own.z)
        run.forget(self.name)
        return own.z


@dataclass
class Cycles:
    """All that one cycle leaves to the next."""

    z: Array
    last_step: Array
    tilt: Array
    """What sampling adds to the gradient of the Lagrangian."""
    curvature: Array = field(default_factory=lambda: np.zeros(0))
    planes: Planes = field(default_factory=Planes.none)
    cuts: Cuts = field(default_factory=lambda: Cuts.none(0))
    """By mode, since the planes are new in each cycle."""
    offsets: Array = field(default_factory=lambda: np.zeros(0))
    """What sampling adds to each plane's β."""
    shifts: Array = field(default_factory=lambda: np.zeros(0))
    """What it then adds to each target's."""
    expected: Array = field(default_factory=lambda: np.zeros(0))
    """Each target's β at z, by the model that led there."""
    multipliers: Array = field(default_factory=lambda: np.zeros(0))
    weights: Array = field(default_factory=lambda: np.zeros(0))
    """The cost of a unit of each mode's β."""
    steepness: float = 1.0
    """The change in the binding targets' β over a unit step."""
    reach: float = np.inf
    moved: float = np.inf
    """The distance from the last design that was assessed."""
    stage: str = FIRST_ORDER
    in_stage: int = 0
    total: int = 0
    was_infeasible: bool = False


class _Search:
    def __init__(self, method: SoraCorrected, run: Run, own: Cycles) -> None:
        self._method = method
        self._run = run
        self._own = own
        self._designs = Designs(run)
        self._indices: Indices | None = None
        self._tolerance = method.tolerance or _TOLERANCE

        # Where each mode's planes are made: near the targets that it serves.
        count = len(run.goals.modes)
        self._low = np.full(count, np.inf)
        self._high = np.full(count, -np.inf)
        self._start = np.zeros(count)
        for limit in run.goals.limits:
            gate = run.goals.gate(limit.goal)
            beta = target_beta(limit)
            room = 0.0 if run.goals.is_mode(limit.goal) else 1.0  # a mode of a system is safer
            for mode, sign in gate.signs():
                self._low[mode] = min(self._low[mode], beta if gate.is_union else _LEAST_BETA)
                self._high[mode] = max(self._high[mode], beta + room)
                self._start[mode] = sign * beta

    def cycle(self) -> None:
        """A cycle changes the record only when it is complete, so it can be interrupted."""
        run = self._run
        own = Cycles(**vars(self._own))
        instance = self._designs.at(own.z)[1]
        if own.stage != LANDING:
            self._make_planes(own, instance)
        error = 0.0
        if own.stage in (CORRECTING, LANDING):
            error = self._correct(own, instance)
        reached = None if own.stage == SAMPLING else self._descend(own, error)
        cost = instance.cost().item()
        assessed = own.z
        if reached is None or not np.isfinite(error):
            own.stage = SAMPLING
        else:
            self._advance(own, reached, error)
        own.total += 1
        vars(self._own).update(vars(own))
        run.record(assessed, cost)
        if own.was_infeasible and own.stage == DONE:
            run.forget(self._method.name)
            raise run.stuck()

    def _make_planes(self, own: Cycles, instance: Instance) -> None:
        run = self._run
        probe = instance.for_search()
        planes = own.planes
        if not len(planes):
            modes = np.flatnonzero(np.isfinite(self._low))
            planes = first_planes(probe, modes, self._start[modes])
            if not planes.alpha.any():
                own.stage = SAMPLING
                return
        if own.stage == CORRECTING and run.effort.explores:
            key = (run.study.seed, 2, own.total)
            smooth = Smoothed.of(probe)
            found = more_design_points(smooth, run.goals, planes.as_points(), key, UNLIMITED)
            planes = planes.joined(found)
        known = len(planes)
        if own.stage == FIRST_ORDER and own.total < _CYCLES_WITH_OPPOSITES:
            planes = with_opposites(planes, instance.inputs.dims)
        error = 0.0 if own.stage == FIRST_ORDER else _FORM_ERROR
        own.planes = searched(probe, planes, self._low - error, self._high + error, known)
        own.offsets = np.zeros(len(own.planes))
        self._indices = None
        if np.isnan(own.planes.beta).any():
            own.stage = SAMPLING
        elif own.stage == FIRST_ORDER:
            self._believe(self._model(own)(own.planes.beta)[0])

    def _model(self, own: Cycles) -> Indices:
        if self._indices is None:
            run = self._run
            alpha = in_joint_space(run.first, run.study.tensor(own.planes.alpha), own.planes.modes)
            self._indices = Indices(run.goals, own.planes, array(alpha), (run.study.seed, 3))
        return self._indices

    def _believe(self, beta: Array) -> None:
        pf = normal_cdf(-torch.from_numpy(beta)).tolist()
        limits = self._run.goals.limits
        self._run.believed = {limit.label: p for limit, p in zip(limits, pf, strict=True)}

    def _correct(self, own: Cycles, instance: Instance) -> float:
        """Assess the design, and make the model agree. Returns how far off in β it was."""
        run = self._run
        model = self._model(own)
        is_landing = own.stage == LANDING
        with torch.no_grad():
            rel_error = fine_error(instance, run.goals) if is_landing else _COARSE
            tally: Tally = assess(
                run,
                self._method.estimator,
                instance,
                run.goals,
                own.moved,
                rel_error,
                repeatable=False,
                extends=True,
            ).tally
            beta = array(own.planes.betas(instance))
        own.moved = 0.0
        expected = own.expected
        if not is_landing:
            own.offsets = corrections.offsets(model, own.planes, beta, tally, own.weights)
        believed = model(beta + own.offsets)[0]
        true = corrections.assessed(run.goals, tally, believed + own.shifts, is_landing)
        if not np.isfinite(true).all():
            return np.inf
        own.shifts = true - believed
        if not is_landing:
            # At a kink a plane's slope is one side's, so it cannot be compared with the samples'.
            is_kinked = np.isin(own.planes.modes, own.cuts.owners[own.cuts.clearance < _FORM_ERROR])
            own.tilt = corrections.tilt(
                run,
                self._designs.at(own.z),
                model,
                own.planes,
                beta + own.offsets,
                np.where(is_kinked, 0.0, own.offsets),
                tally,
                own.multipliers,
            )
        binding = np.minimum(true, expected) < model.targets + _SMALL_CORRECTION
        return float(np.abs(true - expected)[binding].max(initial=0.0))

    def _descend(self, own: Cycles, error: float) -> Reached | None:
        if not np.isfinite(error):
            return None
        run = self._run
        model = self._model(own)

        def combine(beta: Array) -> tuple[Array, Array]:
            indices, jacobian = model(beta + own.offsets)
            return indices + own.shifts - model.targets, jacobian

        limits = Composite(len(own.planes), lambda at, rows: own.planes[rows].betas(at), combine)
        precision = self._tolerance / (_FIRST_PRECISION if own.total == 0 else _PRECISION)
        descent = Descent(run, self._designs, limits, own.tilt, precision)
        nearest = np.searchsorted(own.planes.modes, own.cuts.owners)  # each mode's first plane
        cuts = dataclasses.replace(own.cuts, owners=nearest)
        reach = own.reach
        if own.stage == LANDING:  # enough to undo the error, but not to wander
            reach = (2 * error + _SMALL_CORRECTION / 4) / own.steepness
        while True:
            box = (
                np.maximum(run.space.low, own.z - reach),
                np.minimum(run.space.high, own.z + reach),
            )
            reached = descent.from_(own.z, box, own.curvature, cuts)
            if reached is None or reached.is_feasible or reach > 1:
                return reached
            reach *= 4  # the targets come before the move limits

    def _advance(self, own: Cycles, reached: Reached, error: float) -> None:
        step = reached.z - own.z
        length = float(np.abs(step).max())
        if own.stage != LANDING and own.in_stage and step @ own.last_step < 0:
            own.reach = max(min(own.reach, length / 2), _LEAST_REACH)
        own.z = reached.z
        own.last_step = step
        own.moved += length
        own.curvature = reached.curvature
        modes = own.planes.modes
        owners = reached.cuts.owners
        of_first = reached.cuts[np.searchsorted(modes, modes[owners]) == owners]
        own.cuts = dataclasses.replace(of_first, owners=modes[of_first.owners])
        own.multipliers = reached.multipliers
        binding = reached.limits < reached.limits.min() + _SMALL_CORRECTION
        own.steepness = float(reached.steepness[binding].min())
        own.expected = reached.limits + self._model(own).targets
        own.weights = np.zeros(len(self._low))
        np.add.at(own.weights, own.planes.modes, reached.weights)
        own.in_stage += 1
        is_stuck = own.was_infeasible and not reached.is_feasible
        is_tired = own.in_stage >= _MOST_CYCLES[own.stage]
        if own.stage == FIRST_ORDER:
            if not self._run.final:
                own.stage = DONE
            elif (
                reached.gain < _FIRST_ORDER_SLACK * self._tolerance
                or is_tired
                or not reached.is_feasible
            ):
                self._enter(own, CORRECTING)
            return
        own.was_infeasible = not reached.is_feasible
        if is_stuck:
            own.stage = DONE
        elif own.was_infeasible:
            return
        elif own.stage == CORRECTING and error < _LARGE_CORRECTION:
            if is_tired and reached.gain > _UNSETTLED * self._tolerance:
                own.stage = SAMPLING
            elif reached.gain < self._tolerance or is_tired:
                self._enter(own, LANDING)
        elif own.stage == LANDING and error < _SMALL_CORRECTION:
            own.stage = DONE
        elif is_tired or (own.stage == LANDING and error > _FORM_ERROR):
            own.stage = SAMPLING

    def _enter(self, own: Cycles, stage: str) -> None:
        own.stage = stage
        own.in_stage = 0
        own.reach = _CORRECTING_REACH
