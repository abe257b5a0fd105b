"""The default strategy, chosen from the problem's structure."""

import dataclasses

import numpy as np
import torch
from torch import Tensor

from torchrel.analysis.form import require_smooth
from torchrel.analysis.linearized import Linearized
from torchrel.analysis.surfaces import Array, array
from torchrel.errors import ConvergenceError, GradientError, InputError
from torchrel.optimization.assessor import Sampled, assess
from torchrel.optimization.corrected.strategy import SoraCorrected
from torchrel.optimization.ecard import EcardCorrected
from torchrel.optimization.margins import margins
from torchrel.optimization.performance import Sora
from torchrel.optimization.ria import Ria
from torchrel.optimization.run import MANY_VARIABLES, Run, Strategy
from torchrel.optimization.sampling import Sampling

_FEW_MODES = 12  # corrected ECARD takes a backward pass through its samples for each
_CALIBRATIONS = 6


class AutoStrategy(Sampled):
    """Corrected SORA; or corrected ECARD for a few modes that each have a random capacity."""

    name = "auto"

    def _for(self, run: Run) -> Strategy:
        kind = _resumed(run)
        if kind is None:
            kind, reason = _choose(run)
            run.note(f"Chose {kind.name!r} because {reason}.")
        shared = {field.name for field in dataclasses.fields(kind)}
        given = {k: v for k, v in vars(self).items() if v != getattr(AutoStrategy(), k)}
        for name in given.keys() - shared:
            raise InputError(
                f"'auto' chose method {kind.name!r}, which has no setting {name!r}; drop it"
            )
        return kind(**given)._for(run)


def _resumed(run: Run) -> type[Strategy] | None:
    """The method that a checkpoint began with, which its first note names."""
    first = next(iter(run.state["notes"]), "")
    if first.startswith("Chose 'sampling' because not every mode"):
        return _SamplingAfterSora
    kinds = (EcardCorrected, SoraCorrected, Sampling, _CalibratedRia)
    return next((kind for kind in kinds if first.startswith(f"Chose {kind.name!r}")), None)


def _choose(run: Run) -> tuple[type[Strategy], str]:
    capacities = run.first.capacities
    if len(run.space) > MANY_VARIABLES:
        if all(capacities.smooth):
            return Sampling, "there are too many variables to correct a model in each"
        return _CalibratedRia, "there are too many variables for sampled gradients"
    is_shared = capacities.dims < len(run.goals.modes)
    if all(capacities.smooth) and not is_shared and len(run.goals.modes) <= _FEW_MODES:
        return EcardCorrected, "each of the few modes has a random capacity of its own"
    return SoraCorrected, "it takes any capacities and any number of modes"


class _SamplingAfterSora(Sampling):
    """An earlier default, kept to finish the checkpoints that were begun with it."""

    def _solve(self, run: Run, z: Array) -> Array:
        if "after sora" not in run.state:
            try:
                require_smooth(run.first, "sora")
                z = Sora(approximation="independent", max_iterations=10)._solve(run, z)
            except (ConvergenceError, GradientError, InputError):
                run.note("SORA gave no start, so sampling began from the problem's own.")
            run.state["after sora"] = z
        if run.state.get("search", {}).get("stage") == 0:
            z = run.state["after sora"]
        return super()._solve(run, z)


class _CalibratedRia(Ria, Sampled):
    """FORM gives the gradients. The targets shift by its error in β, which sampling measures."""

    _caveat = ""

    def _margins(self, run: Run, linear: Linearized) -> Tensor:
        own, found = run.state["calibration"], super()._margins(run, linear)
        own["form"] = array(found)
        return found + run.space.tensor(own["shift"])

    def _solve(self, run: Run, z: Array) -> Array:
        fresh = {"z": z, "shift": np.zeros(len(run.goals.limits)), "round": 0}
        own = run.state.setdefault("calibration", fresh)
        allowed = 0.02 if run.study.statement.is_dear else 0.004  # in β
        while True:
            own["z"] = super()._solve(run, own["z"])
            if not run.final or own["round"] == _CALIBRATIONS:
                break
            with torch.no_grad():
                instance = run.instance(own["z"])
                tally = assess(run, self.estimator, instance, run.goals, 1.0, 0.0, False).tally
            true, believed = array(margins(run.goals, tally.pf)), own["form"] + own["shift"]
            binding = np.isfinite(true) & (np.minimum(true, believed) < allowed)
            error = np.where(binding, true - believed, 0.0)
            if np.abs(error).max() < allowed:
                break
            own.update(shift=own["shift"] + error.clip(-0.5, 0.5), round=own["round"] + 1)
            run.note("The targets were shifted by FORM's error, which sampling measured.")
        found: Array = run.state.pop("calibration")["z"]
        return found
