"""The methods that "auto" once chose, by the names in its checkpoints. They only finish those."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchrel.analysis.first_order.form import require_smooth
from torchrel.analysis.first_order.linearized import Linearized
from torchrel.analysis.first_order.surfaces import Array, array
from torchrel.errors import ConvergenceError, GradientError, InputError
from torchrel.optimization.assessor import AssessingStrategy, assess
from torchrel.optimization.run import Run, Strategy
from torchrel.optimization.strategies.ecard import EcardCorrected
from torchrel.optimization.strategies.performance import Sora
from torchrel.optimization.strategies.ria import Ria
from torchrel.optimization.strategies.sampling import Sampling

_CALIBRATIONS = 6
_LARGEST_SHIFT = 0.5  # in β, at one calibration
_SORA_CYCLES = 10


@dataclass
class _Start:
    z: Array | None = None


class _SamplingAfterSora(Sampling):
    """The default of the first release, kept to finish the checkpoints that it began."""

    def solve(self, run: Run, z: Array) -> Array:
        start = run.remembered("after sora", _Start())
        if start.z is None:
            try:
                require_smooth(run.first, "sora")
                z = Sora(approximation="independent", max_iterations=_SORA_CYCLES).solve(run, z)
            except (ConvergenceError, GradientError, InputError):
                run.note("SORA gave no start, so sampling began from the problem's own.")
            start.z = z
        is_first_stage = run.study.stage is run.study.statement.stages[0]
        return super().solve(run, start.z if is_first_stage else z)


@dataclass
class _Calibration:
    z: Array
    shift: Array
    """What sampling adds to each target's slack."""
    form: Array
    """FORM's own slacks, at the last design."""
    round: int = 0


class _CalibratedRia(Ria, AssessingStrategy):
    """The first release's default for layouts, kept to finish the checkpoints that it began."""

    caveat = ""

    def _slacks(self, run: Run, linear: Linearized) -> Tensor:
        record: _Calibration = run.state.records["calibration"]
        found = super()._slacks(run, linear)
        record.form = array(found)
        return found + run.space.tensor(record.shift)

    def solve(self, run: Run, z: Array) -> Array:
        none = np.zeros(len(run.goals.limits))
        record = run.remembered("calibration", _Calibration(z, none, none))
        allowed = run.effort.beta_tolerance
        while True:
            record.z = super().solve(run, record.z)
            if not run.final or record.round == _CALIBRATIONS:
                break
            with torch.no_grad():
                instance = run.instance(record.z)
                found = assess(run, self.estimator, instance, run.goals, 1.0, repeatable=False)
            true = array(run.slacks(found.tally.pf))
            believed = record.form + record.shift
            binding = np.isfinite(true) & (np.minimum(true, believed) < allowed)
            error = np.where(binding, true - believed, 0.0)
            if np.abs(error).max() < allowed:
                break
            record.shift = record.shift + error.clip(-_LARGEST_SHIFT, _LARGEST_SHIFT)
            record.round += 1
            run.note("The targets were shifted by FORM's error, which sampling measured.")
        run.forget("calibration")
        return record.z


FORMER_DEFAULTS: dict[str, type[Strategy]] = {
    "ecard-corrected": EcardCorrected,
    "calibrated-ria": _CalibratedRia,
    "sampling-after-sora": _SamplingAfterSora,
}
