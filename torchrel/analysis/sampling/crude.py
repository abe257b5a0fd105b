"""Crude Monte Carlo."""

from torchrel.analysis.goals import Goals
from torchrel.analysis.sampling.integrand import Plan
from torchrel.analysis.sampling.sampler import PlainSampler
from torchrel.analysis.sampling.simulation import Simulation
from torchrel.engine.instance import Instance
from torchrel.probability.streams import Key

DATA_NOTE = (
    "The error leaves out that a capacity is known only by a finite sample; "
    "method 'separable' includes it."
)


class MonteCarlo(PlainSampler):
    """Pf = (1/N) Σ 1[failure], with the inputs and the capacities both sampled."""

    name = "mc"
    integrates_capacity = False
    points: str = "random"

    def plan(self, instance: Instance, key: Key) -> Plan:
        return Plan(conditional=False, points=self.points, key=key)

    def simulation(self, instance: Instance, goals: Goals, plan: Plan) -> Simulation:
        simulation = super().simulation(instance, goals, plan)
        if instance.capacities.has_samples:
            simulation.notes.append(DATA_NOTE)
        return simulation
