"""The default method of `analyze`."""

import dataclasses

from torchrel.analysis.active.estimator import Active, obstacle
from torchrel.analysis.estimator import Findings
from torchrel.analysis.goals import Goals
from torchrel.analysis.sampling.choice import simulate_cheaply
from torchrel.analysis.sampling.sampler import Request, Sampler
from torchrel.analysis.sampling.simulation import Simulation
from torchrel.engine.instance import Instance
from torchrel.probability.streams import Key


class Auto(Sampler):
    """Plain sampling where that is enough, else importance sampling, else subset simulation.

    It works to `rel_error` (2% by default) within `max_evaluations` (2²⁴). For an expensive model
    it is method "active", with that one's defaults. Its first note says what it chose and why.
    """

    name = "auto"
    is_automatic = True

    def simulate(self, instance: Instance, goals: Goals, request: Request) -> Simulation:
        return simulate_cheaply(instance, goals, request)

    def estimate(self, instance: Instance, goals: Goals, key: Key) -> Findings:
        if not instance.evaluator.is_expensive or obstacle(instance, instance.study.counts.left):
            return super().estimate(instance, goals, key)
        found = Active(rel_error=self.rel_error).estimate(instance, goals, key)
        choice = "Chose 'active' because each run of the model is expensive."
        return dataclasses.replace(found, notes=(choice, *found.notes))
