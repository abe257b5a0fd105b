"""The full probabilistic optimization."""

import functools

import torch
from torch import Tensor

from torchrel.analysis.first_order.surfaces import Array
from torchrel.analysis.sampling.integrand import Plan
from torchrel.analysis.sampling.jumps import Roughness
from torchrel.analysis.sampling.missing_terms import looked_into
from torchrel.analysis.sampling.sampler import Sampler
from torchrel.analysis.sampling.simulation import Simulation
from torchrel.engine.instance import Instance
from torchrel.errors import GradientError
from torchrel.optimization.assessor import AssessingStrategy, assess
from torchrel.optimization.models.tangents import TANGENT_REACH, tangents
from torchrel.optimization.run import Run
from torchrel.optimization.slacks import slacks, slacks_of
from torchrel.optimization.strategies.successive import Local, successive

_SLOPE_SAMPLES = 2**13
_COARSE = 0.01  # a relative error for which that many samples do for the values too
_OWN_PRECISION = 1e-6  # of the cost, under an estimator whose smoothness is not known
STEPS_BEFORE_LIMITS = 6

# How far a model is trusted, in the design's coordinates.
PLAIN_REACH = 1.5
WEIGHTED_REACH = 0.3  # importance sampling is local


class Sampling(AssessingStrategy):
    """The sampled probabilities themselves are the constraints, on common random numbers.

    With a marginal for every capacity they are smooth, with exact gradients, and the driver
    works on them directly. Otherwise they are step functions of the design with an estimated
    gradient, and the driver works on each mode's β, linearized within move limits.
    """

    name = "sampling"
    needs_samples = False

    def solve(self, run: Run, z: Array) -> Array:
        if not isinstance(self.estimator, Sampler):
            return self._on_probabilities(run, z)
        local = functools.partial(self._local, run)
        if self._is_smooth(run):
            return successive(run, self, z, local, PLAIN_REACH, STEPS_BEFORE_LIMITS)
        return successive(run, self, z, local, TANGENT_REACH)

    def _on_probabilities(self, run: Run, z: Array) -> Array:
        """With a user's estimator, whose key is the same at every design."""

        def constraints(instance: Instance, z: Tensor) -> Tensor:
            pf = run.assess(instance, self.estimator).pf
            if not pf.requires_grad:
                raise GradientError(
                    f"the probabilities of estimator {self.estimator.name!r} have no gradient in "
                    "the design; make them vary smoothly with the margins, or use it as check="
                )
            return run.slacks(pf)

        return run.accept(run.minimize(constraints, z, recorded=True, precision=_OWN_PRECISION))

    def _local(self, run: Run, z: Array, moved: float, coarse: float) -> Local:
        instance = run.instance(z)
        with torch.no_grad():
            simulation = assess(run, self.estimator, instance, run.goals, moved, coarse)
        true = slacks(run.goals, simulation.tally.pf)
        plan = simulation.plan
        if self._is_smooth(run):
            if plan.roughness is None and run.effort.explores:
                roughness = looked_into(instance, simulation.integrand, simulation.tally)
                run.state.plan = plan = plan.replace(roughness=roughness)
            if plan.roughness in (None, Roughness()):
                return self._exact(run, plan, true, coarse)
        model = tangents(run, run.goals, instance, simulation)
        return Local(true, lambda _, z: slacks_of(run.goals, model(z)), TANGENT_REACH)

    def _is_smooth(self, run: Run) -> bool:
        return run.first.capacities.are_all_smooth and self.estimator.integrates_capacity

    def _exact(self, run: Run, plan: Plan, true: Tensor, coarse: float) -> Local:
        if coarse > _COARSE and self.estimator.is_automatic:
            plan = plan.replace(rounds=(min(plan.rounds[-1], _SLOPE_SAMPLES),))

        def constraints(instance: Instance, z: Tensor) -> Tensor:
            pf = Simulation.repeat(instance, run.goals, plan).tally.pf
            run.assessed()
            return slacks(run.goals, pf)

        return Local(true, constraints, PLAIN_REACH if plan.proposal is None else WEIGHTED_REACH)
