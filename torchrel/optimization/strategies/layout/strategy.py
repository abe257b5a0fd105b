"""A quick model of the probabilities leads the search, and sampling corrects the targets for it."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchrel.analysis.first_order.surfaces import Array, array
from torchrel.engine.instance import Instance
from torchrel.guidance import guiding
from torchrel.optimization.drivers.program import MANY_VARIABLES
from torchrel.optimization.run import Run
from torchrel.optimization.slacks import target_beta
from torchrel.optimization.strategies.assessor import AssessingStrategy, assess, fine_error
from torchrel.optimization.strategies.layout.cloud import Cloud, suits_cloud
from torchrel.optimization.strategies.layout.planes import Planes

_CALIBRATIONS = 8
_LARGEST_SHIFT = 1.0  # in β, at one calibration
_SMALL_SHIFT = 0.3  # after which the design need only be moved onto its targets
_BINDING = 0.1  # the slack within which a target sets the design
_CURVED = 0.2  # an error in β that shows planes to be a poor model; the cloud's own is 0.1
_COARSE = 0.1  # the relative error of a calibration before the last stage
_LEAST_NOISE = 0.003  # in β, which is 1% in Pf
_SAFE_ERRORS = 2  # by which a design may be safer than it aims to be
_SLOW_ERRORS = 2  # that a slow model aims inside its targets, so that a short check can decide
_TRUSTED = 0.03  # a shift so small that a slow model is not sampled again
_LEAST_GAIN = 0.3


@dataclass
class _Calibration:
    z: Array
    shift: Array
    """What sampling adds to each target's slack."""
    round: int = 0
    is_near: bool = False
    is_last: bool = False
    has_cloud: bool = False
    last_gaps: Array | None = None
    gain: float = 1.0


class SingleLoopCorrected(AssessingStrategy):
    """Each mode is a few planes in standard normal space, which follow the design.

    Where planes do not describe the modes and the inputs are few, a fixed cloud of samples does.
    """

    name = "single-loop-corrected"

    def solve(self, run: Run, z: Array) -> Array:
        own = run.remembered("correction", _Calibration(z, np.zeros(len(run.goals.limits))))
        search = _Search(self, run, own)
        while True:
            search.minimize()
            if own.is_last or own.round == _CALIBRATIONS or not search.correct() or not run.final:
                break
            own.round += 1
        # The next stage keeps the shifts, and the kind of model.
        vars(own).update(vars(_Calibration(own.z, own.shift, has_cloud=own.has_cloud)))
        return own.z


class _Search:
    def __init__(self, method: SingleLoopCorrected, run: Run, own: _Calibration) -> None:
        self._method = method
        self._run = run
        self._own = own
        self._is_mesh = len(run.space) > MANY_VARIABLES
        self._planes = Planes(run, is_single_loop=self._is_mesh)
        self._cloud = Cloud.wide(run) if suits_cloud(run) else None
        if self._planes.are_too_many:
            self._take_cloud()

    def _take_cloud(self) -> bool:
        """Returns whether that is a change."""
        own = self._own
        if self._cloud is None or own.has_cloud:
            return False
        own.has_cloud = True
        own.shift = 0 * own.shift
        return True

    def _slacks(self, instance: Instance) -> Tensor:
        model = self._cloud if self._cloud and self._own.has_cloud else self._planes
        return model.slacks(instance) + self._run.space.tensor(self._own.shift)

    def _stepped(self) -> None:
        if not self._own.has_cloud:
            self._planes.follow()
            if self._is_mesh and self._planes.are_too_many:
                self._take_cloud()

    def minimize(self) -> None:
        """Where the planes' correlations are held, a second cycle takes those of its optimum."""
        self._cycle()
        if self._planes.holds_correlations and not self._own.has_cloud:
            self._cycle()

    def _cycle(self) -> None:
        run = self._run
        own = self._own
        with guiding(self._is_mesh):
            if not own.has_cloud:
                self._planes.begin(own.z)
            solution = run.minimize(
                lambda instance, _: self._slacks(instance),
                own.z,
                recorded=True,
                on_iterate=self._stepped,
                drifting=len(run.goals.limits) if self._is_mesh else None,
                is_near=own.is_near,
            )
        own.z = run.accept(solution)

    @torch.no_grad()
    def correct(self) -> bool:
        """Shift the targets by the model's error. Returns whether the design must move."""
        run = self._run
        own = self._own
        instance = run.instance(own.z)
        believed = array(self._slacks(instance))
        fine = fine_error(run.first, run.goals)
        errors = [fine] if run.final else [_COARSE]
        if run.final and run.first.is_slow and not own.is_near:  # a large error shows sooner
            errors = [_COARSE, fine]
        for error in errors:
            betas = np.array([max(target_beta(limit), 1.0) for limit in run.goals.limits])
            noise = np.maximum(error / betas, _LEAST_NOISE)  # a standard error, in β
            safe_side = noise * fine / error * (_SLOW_ERRORS if run.first.is_slow else 1)
            true = array(self._true_slacks(instance, error)) - safe_side
            gaps = _gaps(true, believed)
            if (gaps < -noise).any() or (gaps > _SAFE_ERRORS * noise).any():
                break
        else:
            if (true > -noise).all():
                return False

        own.is_near = bool(np.abs(gaps).max() < _SMALL_SHIFT)
        own.is_last = bool(run.first.is_slow and error == fine and np.abs(gaps).max() < _TRUSTED)
        if np.abs(gaps).max() > _CURVED and self._take_cloud():
            gaps = _gaps(true, array(self._slacks(instance)))
            own.is_near = False
        elif run.final:
            gaps = self._damped(gaps)
        own.shift = own.shift + gaps.clip(-_LARGEST_SHIFT, _LARGEST_SHIFT)
        run.note("The targets were shifted by the error of a quick model, which sampling measured.")
        return True

    def _damped(self, gaps: Array) -> Array:
        """By the secant, where the last shift overshot since the true β moves faster."""
        own = self._own
        last = own.last_gaps
        own.last_gaps = gaps
        if last is not None:
            overshoot = np.where(gaps * last < 0, np.abs(gaps) / np.abs(last).clip(_LEAST_NOISE), 0)
            own.gain = (own.gain / (1 + overshoot.max())).clip(_LEAST_GAIN).item()
        return gaps * own.gain

    def _true_slacks(self, instance: Instance, error: float) -> Tensor:
        """Before the last stage, the cloud is true enough."""
        run = self._run
        if self._cloud is not None and not run.final:
            return self._cloud.slacks(instance)
        moved = 0.0 if self._own.is_near else 1.0
        estimator = self._method.estimator
        found = assess(
            run, estimator, instance, run.goals, moved, error, repeatable=False, extends=True
        )
        return run.slacks(found.tally.pf)


def _gaps(true: Array, believed: Array) -> Array:
    is_binding = np.isfinite(true + believed) & (np.minimum(true, believed) < _BINDING)
    return np.where(is_binding, true - believed, 0.0)
