"""The default strategies. Each chooses quick models and an assessor for the one loop."""

import functools
from typing import Any

from torchrel.analysis.first_order.surfaces import Array
from torchrel.analysis.sampling.sampler import Sampler
from torchrel.checks import between
from torchrel.errors import InputError
from torchrel.optimization.aims import Kinds
from torchrel.optimization.assessor import AssessingStrategy, Assessor, IterativeStrategy
from torchrel.optimization.loop import TOLERANCE, Loop
from torchrel.optimization.models.cloud import LocalCloud, WideCloud, suits_wide_cloud
from torchrel.optimization.models.model import QuickModel
from torchrel.optimization.models.moving_planes import MovingPlanes
from torchrel.optimization.models.surrogate import SurrogateAssessor, obstacle_to_optimizing
from torchrel.optimization.models.tangent_planes import FirstPlanes, TangentPlanes
from torchrel.optimization.models.tangents import Tangents
from torchrel.optimization.run import Run, Strategy
from torchrel.optimization.steps.continuous import continuous_step
from torchrel.optimization.strategies.deterministic import Deterministic
from torchrel.optimization.strategies.sampling import Sampling
from torchrel.settings import changed_fields, fields_of

_OUTCOME_TOLERANCE = 3e-4  # since a cost that is a probability is some ten times as steep


class Corrected(IterativeStrategy):
    """A strategy that runs the loop."""

    is_corrected = True

    def kinds(self, run: Run) -> Kinds:
        """Planes, and then samples. Planes know neither the years nor the slope of their error."""
        needs_slopes = run.first.asks_for_outcome or any(limit.yearly for limit in run.goals.limits)
        return [FirstPlanes if needs_slopes else TangentPlanes, LocalCloud, Tangents]

    def solve(self, run: Run, z: Array) -> Array:
        tolerance = self.tolerance or (
            _OUTCOME_TOLERANCE if run.first.asks_for_outcome else TOLERANCE
        )
        loop = Loop(
            name="loop",
            kinds=self.kinds(run) if run.goals.of_interest else [QuickModel],
            step_for=functools.partial(continuous_step, tolerance=tolerance),
            tolerance=tolerance,
            max_cycles=self.max_iterations,
        )
        found = loop.solve(run, z)
        if found is None:
            raise self.unsettled()
        return found


class SoraCorrected(Corrected, AssessingStrategy):
    """SORA on a smooth model of the system, which sampling corrects in value and in slope.

    Each mode is a plane in standard normal space, or several, and costs one evaluation at each
    design. Cycles of inverse FORM and optimization come to the first-order optimum with no samples.
    Coarse assessments then correct each mode, and fine ones land the design on its targets.

    It takes any mix of capacities and limit states, and hundreds of modes. Where planes cannot
    describe the modes, as at a jump, it goes on with the samples. Its `tolerance` is 0.002.
    """

    name = "sora-corrected"


class SingleLoopCorrected(Corrected, AssessingStrategy):
    """Each mode is a few planes in standard normal space, which follow the design.

    Where planes do not describe the modes and the inputs are few, a fixed cloud of samples does.
    """

    name = "single-loop-corrected"

    def kinds(self, run: Run) -> Kinds:
        if not suits_wide_cloud(run):
            return [MovingPlanes]
        return [WideCloud] if run.first.asks_for_outcome else [MovingPlanes, WideCloud]


class ActiveStrategy(Corrected):
    """Active learning for an expensive model: every run serves every design.

    It optimizes on a surrogate, and runs the model near each design's limits, until the optimum
    stands still on a surrogate that is accurate and audited there. Its `tolerance` is 0.002. Of a
    continuation it solves the last stage alone.

    Attributes:
        rel_error: of the targets' probabilities at the optimum.
        runs: earlier ones to start from, as for the analysis.
    """

    name = "active"
    rel_error: float = 0.02
    runs: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(rel_error=between(self.rel_error, "rel_error", 0, 1))

    def suited_to(self, run: Run) -> Strategy:
        if reason := obstacle_to_optimizing(run):
            raise InputError(f"method 'active' cannot be used, as {reason}; use method 'auto'")
        return self

    def assessor(self, run: Run) -> Assessor:
        return SurrogateAssessor(run, self.rel_error, self.runs)

    def solve(self, run: Run, z: Array) -> Array:
        return super().solve(run, z) if run.final else z


class AutoStrategy(AssessingStrategy):
    """Corrected SORA; a single loop for a layout; and method "active" for an expensive model."""

    name = "auto"
    is_automatic = True
    needs_samples = False

    def suited_to(self, run: Run) -> Strategy:
        from torchrel.optimization.checkpoints.former_defaults import FORMER_DEFAULTS

        if run.state.chosen is None:
            chosen, reason = self._choice(run)
            run.state.chosen = chosen.name
            run.note(f"Chose {chosen.name!r} because {reason}.")
        kind = ({kind.name: kind for kind in _CHOICES} | FORMER_DEFAULTS)[run.state.chosen]
        given = changed_fields(self)
        for name in given.keys() - fields_of(kind()).keys():
            raise InputError(
                f"'auto' chose method {kind.name!r}, which has no setting {name!r}; drop it"
            )
        return kind(**given).suited_to(run)

    def _suits_surrogate(self, run: Run) -> bool:
        """Not if a function of the design is expensive too, as the search on it calls that."""
        statement = run.study.statement
        if not run.study.evaluator.is_expensive or "estimator" in changed_fields(self):
            return False
        if statement.has_outside_part or len(statement.stages) > 1 or run.space.is_mesh:
            return False
        return obstacle_to_optimizing(run) is None

    def _choice(self, run: Run) -> tuple[type[Strategy], str]:
        if not (run.goals.limits or run.first.asks_for_outcome):
            return Deterministic, "nothing is random"
        if not isinstance(self.estimator, Sampler):
            return Sampling, "the estimator gives its probabilities alone"
        if self._suits_surrogate(run):
            return ActiveStrategy, "each run of the model is expensive"
        if run.space.is_mesh:
            return SingleLoopCorrected, "there are too many variables for sampled gradients"
        if run.first.is_slow:
            return SingleLoopCorrected, "each sample takes a solve of its own"
        return SoraCorrected, "it takes any capacities and any number of modes"


_CHOICES: list[type[Strategy]] = [
    ActiveStrategy,
    SoraCorrected,
    SingleLoopCorrected,
    Deterministic,
    Sampling,
]
