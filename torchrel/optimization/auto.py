"""The default strategy, chosen from the problem's structure."""

import dataclasses

from torchrel.analysis.form import require_smooth
from torchrel.analysis.surfaces import Array
from torchrel.errors import ConvergenceError, GradientError, InputError
from torchrel.optimization.assessor import Sampled
from torchrel.optimization.ecard import EcardCorrected
from torchrel.optimization.performance import Sora
from torchrel.optimization.ria import Ria
from torchrel.optimization.run import MANY_VARIABLES, Run, Strategy
from torchrel.optimization.sampling import Sampling

_MANY_MODES = 50


class AutoStrategy(Sampled):
    """Corrected ECARD where capacity and response separate, else the full sampling method."""

    name = "auto"

    def _for(self, run: Run) -> Strategy:
        kind, reason = _choose(run)
        run.note(f"Chose {kind.name!r} because {reason}.")
        shared = {field.name for field in dataclasses.fields(kind)}
        given = {k: v for k, v in vars(self).items() if v != getattr(AutoStrategy(), k)}
        for name in given.keys() - shared:
            raise InputError(
                f"'auto' chose method {kind.name!r}, which has no setting {name!r}; drop it"
            )
        return kind(**given)._for(run)


def _choose(run: Run) -> tuple[type[Strategy], str]:
    smooth = all(run.first.capacities.smooth)
    if len(run.space) > MANY_VARIABLES and not smooth:
        return Ria, "there are too many variables for sampled gradients"
    if not smooth:
        return _SamplingAfterSora, "not every mode has a response and a random capacity of its own"
    if len(run.goals.modes) > _MANY_MODES or len(run.space) > MANY_VARIABLES:
        return Sampling, "there are too many modes or variables to correct ECARD for each"
    return EcardCorrected, "capacity and response separate"


class _SamplingAfterSora(Sampling):
    """SORA comes close in few evaluations, and sampling corrects its error."""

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
