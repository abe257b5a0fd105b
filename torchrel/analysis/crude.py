"""Crude Monte Carlo."""

from torchrel.analysis.goals import Goals
from torchrel.analysis.integrand import Integrand, Plan
from torchrel.analysis.integration import CountedSampler, Integration, Request, plain
from torchrel.engine.study import Instance
from torchrel.probability.streams import Key

DATA_NOTE = (
    "The error leaves out that a capacity is known only by a finite sample; "
    "method 'separable' includes it."
)


class MonteCarlo(CountedSampler):
    """Pf = (1/N) Σ 1[failure], with the inputs and the capacities both sampled."""

    name = "mc"
    points: str = "random"

    def _plan(self, instance: Instance, key: Key) -> Plan:
        return Plan(conditional=False, points=self.points, key=key)

    def _sample(self, instance: Instance, goals: Goals, request: Request) -> Integration:
        integration = Integration(Integrand(instance, goals, self._plan(instance, request.key)))
        integration.notes += [DATA_NOTE] if instance.capacities.has_samples else []
        return plain(integration, request)
