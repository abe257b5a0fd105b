"""One optimization in progress: what every strategy works with."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchrel.analysis.api import as_estimator
from torchrel.analysis.estimator import Estimator, Findings, findings_of
from torchrel.analysis.first_order.surfaces import Array
from torchrel.analysis.goals import Goals
from torchrel.analysis.outcome import Outcome, usual_parts
from torchrel.checks import suggest, whole_number
from torchrel.engine.instance import Instance
from torchrel.engine.study import Study
from torchrel.errors import ConvergenceError, InputError, PrecisionError
from torchrel.guidance import guiding
from torchrel.optimization.drivers.augmented import TorchDriver, torch_optimizers
from torchrel.optimization.drivers.driver import Driver, DriverState, Solution, solve
from torchrel.optimization.drivers.mma import MMA
from torchrel.optimization.drivers.program import MANY_VARIABLES, Point, Program
from torchrel.optimization.drivers.slsqp import SLSQP
from torchrel.optimization.result import Step
from torchrel.optimization.slacks import slacks
from torchrel.optimization.space import Space
from torchrel.optimization.state import RunState
from torchrel.probability.streams import Use
from torchrel.progress import announce
from torchrel.settings import Settings

if TYPE_CHECKING:
    from torchrel.optimization.assessor import Assessor

Constraints = Callable[[Instance, Tensor], Tensor]
"""Values to keep at least 0, from the problem at a design and that design's coordinates."""

R = TypeVar("R")

DRIVERS: dict[str, type[Driver]] = {kind.name: kind for kind in (SLSQP, MMA, TorchDriver)}

_LARGEST_RECORDED = 1000  # numbers in a design; the history leaves larger ones out
_PRECISION = 1e-7  # of the cost, with exact gradients
_ROUGH_PRECISION = 1e-5
_NEGLIGIBLE = 1e-20  # a probability below any target
_MISSED = 1.01  # times its target, from which a probability is named in an error


class StuckError(ConvergenceError):
    """Its text lists the targets that are missed. Only a search can tell if they can be met."""


def as_driver(driver: Any) -> Driver:
    if isinstance(driver, Driver):
        return driver
    if isinstance(driver, type) and issubclass(driver, Driver):
        return driver()
    if isinstance(driver, str) and driver.lower() in DRIVERS:
        return DRIVERS[driver.lower()]()
    if callable(driver) or str(driver).lower() in torch_optimizers():
        return TorchDriver(optimizer=driver)
    known = [*DRIVERS, *torch_optimizers()]
    raise InputError(f"unknown driver {driver!r}; {suggest(driver, known)}")


class Strategy(Settings):
    """A method of `optimize`. A subclass lists its settings as fields, and writes `solve`.

    Attributes:
        driver: "slsqp", "mma", a `torch.optim` class or its name, or a driver's settings.
            By default SLSQP, or MMA above 300 variables.
        max_evaluations: a limit on the search's model evaluations; by default 20,000 for a
            `BlackBox`. The check has a budget of its own.
    """

    driver: Any = None
    max_evaluations: int | None = None

    needs_targets: ClassVar[bool] = True
    """Or else it designs by the safety factors, and the targets are only checked."""
    is_automatic: ClassVar[bool] = False
    """Whether it may hand over to another strategy when it is stuck."""
    is_corrected: ClassVar[bool] = False
    """Whether it runs the loop, which knows `outcome` and the worst year."""
    caveat: ClassVar[str] = ""
    """A note for every optimum that it converges on."""

    def __post_init__(self) -> None:
        if self.driver is not None:
            self._set(driver=as_driver(self.driver))
        if self.max_evaluations is not None:
            self._set(max_evaluations=whole_number(self.max_evaluations, "max_evaluations"))

    def suited_to(self, run: "Run") -> "Strategy":
        """The strategy that will run. It raises an `InputError` if it cannot handle the problem."""
        return self

    def solve(self, run: "Run", z: Array) -> Array:
        """The optimum, from the start z. What must survive a stop goes in `run.remembered`."""
        raise NotImplementedError(f"{type(self).__name__} must define solve")

    def assessor(self, run: "Run") -> "Assessor":
        """What tells the truth about a design, for the loop and for the safety-factor design."""
        from torchrel.optimization.assessor import Assessor

        return Assessor(run, getattr(self, "estimator", None))


@dataclass
class _Stages:
    stage: int
    z: Array


class Run:
    """A design is a vector z here, in coordinates where a step of 1 is a large change.

    Loops keep their variables in records, and read them on entry, so that a run can be resumed.
    """

    def __init__(self, study: Study, driver: Driver | None) -> None:
        self.study = self.true_study = study
        """The first is a surrogate's, while one stands in for the model."""
        size = sum(variable.start.numel() for variable in study.problem.design.values())
        self.driver = driver or (MMA() if size > MANY_VARIABLES else SLSQP())
        self.has_default_driver = self.driver == SLSQP()
        self.space = Space(study.problem.design, study.device, self.driver.is_logarithmic)
        with torch.no_grad():
            self.first = self.instance(self.space.start)
        self.goals = Goals(self.first).changed(with_system=False, refuses=False)
        self.goals.with_gradient = list(self.goals.of_interest)
        study.outcome_of = lambda at: Outcome.of(at, self.goals, usual_parts(at, self.goals))
        self.assessor: Assessor
        self.effort = study.evaluator.effort
        self.state = RunState(z=self.space.start)
        self.keep: Callable[[RunState], None] | None = None
        """Writes a checkpoint."""
        self.final = True
        """Whether this is the last stage of the problem's continuation."""
        self.believed: dict[str, float] = {}
        """What the method last found for each target's probability, by label."""

    def instance(self, z: Array | Tensor) -> Instance:
        """The problem at z."""
        coordinates = z if isinstance(z, Tensor) else self.space.tensor(z)
        return Instance(self.study, self.space.design(coordinates))

    def afresh(self, z: Tensor) -> Instance:
        """The problem at z, on an account apart from the search's."""
        return Instance(self.true_study.with_fresh_counts(), self.space.design(z))

    def safe_outcome(self, instance: Instance) -> Outcome:
        """For the steps that know no probability, which no constraint on one must hinder."""
        return Outcome.of(instance, self.goals, usual_parts(instance, self.goals, _NEGLIGIBLE))

    def work_on(self, study: Study) -> None:
        """On the true study, or on one whose model stands in for its."""
        study.outcome_of = self.study.outcome_of
        study.progress = self.true_study.progress
        self.study = study
        self.effort = study.evaluator.effort
        with torch.no_grad():
            self.first = self.instance(self.space.start)

    def resume(self, state: RunState) -> None:
        self.state = state
        self.study.counts.evaluations = state.evaluations
        self.study.counts.failed_runs = state.failed_runs
        self.study.counts.retries = state.retries

    def save(self) -> None:
        if self.keep is None or self.study.ranks.rank != 0:
            return
        counts = self.true_study.counts
        self.state.evaluations = counts.evaluations
        self.state.failed_runs = counts.failed_runs
        self.state.retries = counts.retries
        self.keep(self.state)

    def remembered(self, name: str, fresh: R) -> R:
        """The dataclass in which a loop keeps its variables: the checkpoint's, or else `fresh`."""
        return self.state.remembered(name, fresh)

    def forget(self, name: str) -> None:
        """End that loop, so that the next stage of a continuation begins afresh."""
        self.state.forget(name)

    def note(self, text: str) -> None:
        """Add a line to the result's notes."""
        if text not in self.state.notes:
            self.state.notes.append(text)

    def take_baseline_targets(self) -> None:
        """Give the targets that are like the safety-factor design its probabilities."""
        if self.state.baseline_pf is not None:
            self.goals = self.goals.with_limits(dict(enumerate(self.state.baseline_pf)))

    def assess(self, instance: Instance, estimator: str | Estimator = "auto") -> Findings:
        """A full reliability analysis, with the same key at every design."""
        key = (self.study.seed, Use.ESTIMATE)
        found = findings_of(as_estimator(estimator, {}), instance, self.goals, key)
        self.assessed(found.pf)
        return found

    def slacks(self, pf: Tensor) -> Tensor:
        """For each target, about its β less the β that it asks, from every goal's probability."""
        return slacks(self.goals, pf)

    def assessed(self, pf: Tensor | None = None) -> None:
        """Count a full reliability analysis, which found `pf` for the goals."""
        self.state.assessments += 1
        if pf is not None:
            self.believe(pf)

    def believe(self, pf: Tensor) -> None:
        values = pf.tolist()
        self.believed = {limit.label: values[limit.goal] for limit in self.goals.limits}

    def ratios(self) -> dict[str, float]:
        """Each believed probability over its target."""
        return {
            limit.label: self.believed[limit.label] / limit.pf
            for limit in self.goals.limits
            if limit.pf and limit.label in self.believed
        }

    def record(self, z: Array, cost: float) -> None:
        """End an iteration, and write the checkpoint. Every record must be fit to resume from."""
        state = self.state
        self._stand_at(z, cost)
        is_small = len(self.space) <= _LARGEST_RECORDED
        design = self.space.design(self.space.tensor(z)) if is_small else {}
        state.history.append(Step(cost=state.cost, design=design, pf=self.believed))
        ratio = max(self.ratios().values(), default=np.inf)
        if ratio < state.safest_ratio:
            state.safest = state.z
            state.safest_ratio = ratio
        self.show(cost)
        self.study.progress("iterations", len(state.history), None)
        self.save()

    def _stand_at(self, z: Array, cost: float) -> None:
        self.state.z = z[: len(self.space)]  # a strategy may add variables of its own
        self.state.cost = float(cost)

    def show(self, cost: float) -> None:
        """Tell a progress display the cost, and the probability that is nearest to its target."""
        text = f"cost {cost:.6g}"
        if ratios := self.ratios():
            worst = max(ratios, key=ratios.__getitem__)
            target = next(limit.pf for limit in self.goals.limits if limit.label == worst)
            text += f", Pf {self.believed[worst]:.2e} (target {target:.2e})"
        announce(self.study.progress, text)

    def minimize(
        self,
        constraints: Callable[[Instance, Tensor], Tensor | list[Tensor]],
        z: Array,
        *,
        bounds: tuple[Array, Array] | None = None,
        recorded: bool = False,
        on_iterate: Callable[[], None] | None = None,
        precision: float = 0.0,
        nearly_linear: bool = False,
        drifting: int | None = None,
        is_near: bool = False,
    ) -> Solution:
        """The least cost with `constraints(instance, z)` and the problem's own at least 0.

        If `recorded`, each of the driver's steps goes into the history and the checkpoint.
        """
        sizes: list[int] = []
        steps = itertools.count(1)

        def function(at: Tensor) -> list[Tensor]:
            instance = self.instance(at if drifting is None else guiding(at))
            try:
                given = constraints(instance, at)
                parts = given if isinstance(given, list) else [given]
                outputs = [instance.cost(), *parts, *instance.constraints().values()]
            except PrecisionError:  # a step has gone too far, and is to be shortened
                if not sizes:
                    raise
                return [at.new_full((size,), torch.nan) for size in sizes]
            sizes[:] = [output.numel() for output in outputs]
            return outputs

        def iterated(point: Point) -> None:
            if on_iterate is not None:
                on_iterate()
            if recorded:
                self.record(point.z, point.values[0])
            else:
                self.show(point.values[0])
                self.study.progress("inner steps", next(steps), None)

        low, high = bounds or (self.space.low, self.space.high)
        program = Program(
            function=function,
            low=low,
            high=high,
            device=self.study.device,
            on_iterate=iterated,
            precision=max(precision, _ROUGH_PRECISION if self.first.is_rough else _PRECISION),
            final=self.final,
            nearly_linear=nearly_linear,
            drifting=drifting,
            is_near=is_near,
        )
        state = DriverState(z=np.clip(z, low, high), radius=self.driver.trust_radius)
        if not recorded:
            return solve(program, self.driver, state)
        solution = solve(program, self.driver, self.remembered("driver", state))
        self.forget("driver")
        return solution

    def accept(self, solution: Solution) -> Array:
        """The solution's z. If it failed, this raises the error that says why."""
        if solution.failure is None or not self.final:
            return solution.z
        self._stand_at(solution.z, solution.cost)
        raise self.stuck() if solution.infeasible else ConvergenceError(solution.failure)

    def stuck(self) -> StuckError:
        """The error of a method that finds no way to its targets from where it stands."""
        ratios = self.ratios()
        missed = [
            f"{limit.label} ≤ {limit.pf:.3g} stays at {self.believed[limit.label]:.3g}"
            for limit in self.goals.limits
            if ratios.get(limit.label, 0) > _MISSED
        ]
        return StuckError("; ".join(missed[:3]))

    def begin_stage(self, number: int) -> None:
        """Of the problem's continuation."""
        stages = self.study.statement.stages
        self.study.stage = stages[number]
        self.final = stages[number] is stages[-1]

    def staged(self, name: str, solve: Callable[[Array], Array], z: Array) -> Array:
        """`solve` at each stage of the problem's continuation that is not yet done."""
        done = self.remembered(name, _Stages(0, z))
        while done.stage < len(self.study.statement.stages):
            self.begin_stage(done.stage)
            done.z = solve(done.z)
            done.stage += 1
            self.save()
        return done.z
