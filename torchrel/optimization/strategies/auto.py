"""The default strategy, chosen from the problem's structure."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchrel.analysis.first_order.form import require_smooth
from torchrel.analysis.first_order.linearized import Linearized
from torchrel.analysis.first_order.surfaces import Array, array
from torchrel.analysis.sampling.sampler import Sampler
from torchrel.errors import ConvergenceError, GradientError, InputError
from torchrel.optimization.drivers.program import MANY_VARIABLES
from torchrel.optimization.run import Run, Strategy
from torchrel.optimization.strategies.active import ActiveStrategy, obstacle_to_optimizing
from torchrel.optimization.strategies.assessor import AssessingStrategy, assess
from torchrel.optimization.strategies.corrected.strategy import SoraCorrected
from torchrel.optimization.strategies.deterministic import Deterministic
from torchrel.optimization.strategies.ecard import EcardCorrected
from torchrel.optimization.strategies.layout.strategy import SingleLoopCorrected
from torchrel.optimization.strategies.outcomes import OutcomeStrategy
from torchrel.optimization.strategies.performance import Sora
from torchrel.optimization.strategies.ria import Ria
from torchrel.optimization.strategies.sampling import Sampling
from torchrel.settings import changed_fields, fields_of

_FEW_MODES = 12  # corrected ECARD takes a backward pass through its samples for each
_CALIBRATIONS = 6
_LARGEST_SHIFT = 0.5  # in β, at one calibration
_SORA_CYCLES = 10


class AutoStrategy(AssessingStrategy):
    """Corrected SORA; or corrected ECARD for a few modes that each have a random capacity.

    For a dear model it is method "active".
    """

    name = "auto"
    is_automatic = True
    needs_samples = False

    def suited_to(self, run: Run) -> Strategy:
        if run.state.chosen is None:
            run.state.chosen, reason = self._choice(run)
            run.note(f"Chose {_CHOICES[run.state.chosen].name!r} because {reason}.")
        kind = _CHOICES[run.state.chosen]
        given = changed_fields(self)
        for name in given.keys() - fields_of(kind()).keys():
            raise InputError(
                f"'auto' chose method {kind.name!r}, which has no setting {name!r}; drop it"
            )
        return kind(**given).suited_to(run)

    def _suits_surrogate(self, run: Run) -> bool:
        """Not if a function of the design is dear too, as the search on a surrogate calls it."""
        statement = run.study.statement
        if not run.study.evaluator.is_dear or "estimator" in changed_fields(self):
            return False
        if (
            statement.has_outside_part
            or statement.service
            or run.space.options
            or len(statement.stages) > 1
        ):
            return False
        return len(run.space) <= MANY_VARIABLES and obstacle_to_optimizing(run) is None

    def _choice(self, run: Run) -> tuple[str, str]:
        """A key of `_CHOICES`, and the reason."""
        capacities = run.first.capacities
        modes = len(run.goals.modes)
        if run.first.asks_for_outcome:
            return "outcome", "the cost or the constraints ask for the outcome"
        if not run.goals.limits:
            return "deterministic", "nothing is random"
        if not isinstance(self.estimator, Sampler):
            return "sampling", "the estimator gives its probabilities alone"
        if self._suits_surrogate(run):
            return "active", "each run of the model is dear"
        if len(run.space) > MANY_VARIABLES:
            return "single-loop-corrected", "there are too many variables for sampled gradients"
        if run.first.is_slow:
            return "single-loop-corrected", "each sample takes a solve of its own"
        if run.study.statement.service is not None:
            return "sora-corrected", "each time of the service life is a way to fail"
        is_shared = capacities.dims < modes
        if capacities.are_all_smooth and not is_shared and modes <= _FEW_MODES:
            return "ecard-corrected", "each of the few modes has a random capacity of its own"
        return "sora-corrected", "it takes any capacities and any number of modes"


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
        own: _Calibration = run.state.records["calibration"]
        found = super()._slacks(run, linear)
        own.form = array(found)
        return found + run.space.tensor(own.shift)

    def solve(self, run: Run, z: Array) -> Array:
        none = np.zeros(len(run.goals.limits))
        own = run.remembered("calibration", _Calibration(z, none, none))
        allowed = run.effort.beta_tolerance
        while True:
            own.z = super().solve(run, own.z)
            if not run.final or own.round == _CALIBRATIONS:
                break
            with torch.no_grad():
                instance = run.instance(own.z)
                found = assess(run, self.estimator, instance, run.goals, 1.0, repeatable=False)
            true = array(run.slacks(found.tally.pf))
            believed = own.form + own.shift
            binding = np.isfinite(true) & (np.minimum(true, believed) < allowed)
            error = np.where(binding, true - believed, 0.0)
            if np.abs(error).max() < allowed:
                break
            own.shift = own.shift + error.clip(-_LARGEST_SHIFT, _LARGEST_SHIFT)
            own.round += 1
            run.note("The targets were shifted by FORM's error, which sampling measured.")
        run.forget("calibration")
        return own.z


_CHOICES: dict[str, type[Strategy]] = {
    "active": ActiveStrategy,
    "ecard-corrected": EcardCorrected,
    "sora-corrected": SoraCorrected,
    "single-loop-corrected": SingleLoopCorrected,
    "outcome": OutcomeStrategy,
    "deterministic": Deterministic,
    "sampling": Sampling,
    "calibrated-ria": _CalibratedRia,
    "sampling-after-sora": _SamplingAfterSora,
}
"""By the names that checkpoints store."""
