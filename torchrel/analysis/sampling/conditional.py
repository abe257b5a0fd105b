"""Conditional Monte Carlo."""

from torchrel.analysis.sampling.integrand import Plan
from torchrel.analysis.sampling.sampler import PlainSampler
from torchrel.engine.instance import Instance
from torchrel.errors import InputError
from torchrel.probability.discrete import is_stepped
from torchrel.probability.streams import Key


def can_condition(instance: Instance, partly: bool = True) -> bool:
    """Whether the capacities can be integrated exactly: all of them, or if `partly`, any."""
    capacities = instance.capacities
    has_density = any(capacities.smooth) if partly else capacities.are_all_smooth
    return has_density and not any(map(is_stepped, capacities.marginals.values()))


class Conditional(PlainSampler):
    """Pf = (1/N) Σ F_C(rᵢ): the capacity's exact distribution, averaged over sampled responses.

    Given a sample of the inputs the modes are independent, so any system event has an exact
    probability too (Kumar et al. 2008, equation 3).
    """

    name = "conditional"

    def plan(self, instance: Instance, key: Key) -> Plan:
        if instance.capacities.has_samples:
            raise InputError("a capacity known only by samples needs method 'separable'")
        if not can_condition(instance):
            raise InputError(
                "method 'conditional' needs response= with a continuous, random capacity=; "
                "use method 'auto' or 'mc'"
            )
        return Plan(conditional=True, points=self.points, key=key)
