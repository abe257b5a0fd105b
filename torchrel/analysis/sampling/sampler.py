"""The bases of the estimators that sample by a plan, to an accuracy or to a budget."""

import dataclasses
from dataclasses import dataclass
from typing import ClassVar

from torchrel.analysis.estimator import LEAST_SAMPLES, Estimator, Findings
from torchrel.analysis.goals import Goals
from torchrel.analysis.sampling.integrand import Integrand, Plan
from torchrel.analysis.sampling.simulation import DEFAULT_ERROR, Simulation
from torchrel.analysis.verdicts import is_undecided
from torchrel.checks import between, one_of, whole_number
from torchrel.engine.effort import Effort
from torchrel.engine.instance import Instance
from torchrel.errors import ArgumentError
from torchrel.probability.streams import POINTS, Key


@dataclass(frozen=True, kw_only=True)
class Request:
    """What is asked of a sampler."""

    key: Key
    rel_error: float | None
    """None to use the whole budget."""
    budget: int
    """The evaluations to plan for."""
    compile: bool | None = False
    """None where a run is long enough to repay it."""
    most_plain: int = 2**18
    """Past this many samples, looking for the regions of failure is the cheaper way."""
    repeatable: bool = False
    """Whether the result must come with a plan that can be used again."""
    partly: bool = True
    """Whether it may condition on the random capacities when others are plain numbers."""


class Sampler(Estimator):
    """A method that samples until `rel_error`, the standard error over Pf, or `max_evaluations`."""

    rel_error: float | None = None

    integrates_capacity: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.rel_error is not None:
            self._set(rel_error=between(self.rel_error, "rel_error", 0, 1))

    @property
    def has_set_accuracy(self) -> bool:
        return self.rel_error is not None

    def budget(self, effort: Effort) -> int | None:
        return self.max_evaluations or effort.analysis_budget

    def request(self, instance: Instance, key: Key, rel_error: float = DEFAULT_ERROR) -> Request:
        """Its own settings, with `rel_error` where it has none."""
        budget = self.max_evaluations or instance.evaluator.effort.analysis_budget
        return Request(key=key, rel_error=self.rel_error or rel_error, budget=budget)

    def simulate(self, instance: Instance, goals: Goals, request: Request) -> Simulation:
        raise NotImplementedError

    def estimate(self, instance: Instance, goals: Goals, key: Key) -> Findings:
        request = self.request(instance, key)
        simulation = self.simulate(instance, goals, request)
        found = simulation.findings(request.rel_error)
        if not goals.decides or request.rel_error is None:
            return found
        while is_undecided(goals, found) and simulation.doubled():
            found = simulation.findings(request.rel_error)
        return found


class CountedSampler(Sampler):
    """A sampler that can also take a fixed number of `samples`, on a choice of `points`.

    `compile` runs each chunk as one graph of `torch.compile`, which pays on long runs.
    """

    samples: int | None = None
    points: str = "sobol"
    compile: bool = False

    can_compile: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        one_of(self.points, "kind of points", POINTS)
        if self.samples is not None:
            self._set(samples=whole_number(self.samples, "samples", LEAST_SAMPLES))
            if self.rel_error is not None or self.max_evaluations is not None:
                raise ArgumentError("give samples=, or rel_error= and max_evaluations=, not both")

    def budget(self, effort: Effort) -> int | None:
        return super().budget(effort) if self.samples is None else None

    def request(self, instance: Instance, key: Key, rel_error: float = DEFAULT_ERROR) -> Request:
        if self.compile and (instance.evaluator.takes_differences or not self.can_compile):
            raise ArgumentError("compile=True is for a torch model, and not for method 'separable'")
        if self.samples is not None:
            return Request(key=key, rel_error=None, budget=self.samples, compile=self.compile)
        return dataclasses.replace(super().request(instance, key, rel_error), compile=self.compile)


class PlainSampler(CountedSampler):
    """One whose plan needs no search, and so serves any design."""

    def plan(self, instance: Instance, key: Key) -> Plan:
        raise NotImplementedError

    def simulation(self, instance: Instance, goals: Goals, plan: Plan) -> Simulation:
        """With no sample drawn yet."""
        return Simulation(Integrand(instance, goals, plan))

    def simulate(self, instance: Instance, goals: Goals, request: Request) -> Simulation:
        plan = self.plan(instance, request.key).replace(compile=request.compile)
        simulation = self.simulation(instance, goals, plan)
        simulation.refine(request.rel_error, request.budget, instance.evaluator.effort.first_round)
        return simulation
