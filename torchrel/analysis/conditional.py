"""Conditional Monte Carlo."""

from torchrel.analysis.goals import Goals
from torchrel.analysis.integrand import Integrand, Plan
from torchrel.analysis.integration import CountedSampler, Integration, Request, plain
from torchrel.engine.study import Instance
from torchrel.errors import InputError
from torchrel.probability.streams import Key


def can_condition(instance: Instance, partly: bool = True) -> bool:
    capacities = instance.capacities
    return (any if partly else all)(capacities.smooth) and not capacities.has_samples


class Conditional(CountedSampler):
    """Pf = (1/N) Σ F_C(rᵢ): the capacity's exact distribution, averaged over sampled responses.

    Given a sample of the inputs the modes are independent, so any system event has an exact
    probability too (Kumar et al. 2008, equation 3).
    """

    name = "conditional"

    def _plan(self, instance: Instance, key: Key) -> Plan:
        if instance.capacities.has_samples:
            raise InputError("a capacity known only by samples needs method 'separable'")
        if not can_condition(instance):
            raise InputError(
                "method 'conditional' needs response= with a random capacity=; "
                "use method 'auto' or 'mc'"
            )
        return Plan(conditional=True, points=self.points, key=key)

    def _sample(self, instance: Instance, goals: Goals, request: Request) -> Integration:
        plan = self._plan(instance, request.key)
        return plain(Integration(Integrand(instance, goals, plan)), request)
