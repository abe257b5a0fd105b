"""One optimization in progress: what every strategy works with."""

import itertools
from collections.abc import Callable
from typing import Any, ClassVar, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchrel.analysis.goals import Goals
from torchrel.analysis.surfaces import Array
from torchrel.checks import suggest, whole_number
from torchrel.engine.study import Instance, Study
from torchrel.errors import ConvergenceError, InputError, PrecisionError
from torchrel.optimization.augmented import TorchDriver, torch_optimizers
from torchrel.optimization.checkpoint import Checkpoint, rebuilt
from torchrel.optimization.mma import MMA
from torchrel.optimization.program import Driver, Point, Program, Solution, State, solve
from torchrel.optimization.result import Step
from torchrel.optimization.slsqp import SLSQP
from torchrel.optimization.space import Space
from torchrel.progress import announce
from torchrel.settings import Settings

Constraints = Callable[[Instance, Tensor], Tensor]
"""Values to keep at least 0, from the problem at a design and that design's coordinates."""

R = TypeVar("R")

MANY_VARIABLES = 300
_COUNTS = ("evaluations", "failed_runs", "retries")


class StuckError(ConvergenceError):
    """Its text lists the targets that are missed. Only a search can tell if they can be met."""


def as_driver(driver: Any) -> Driver:
    if isinstance(driver, Driver):
        return driver
    named: dict[str, Any] = {"slsqp": SLSQP, "mma": MMA, "torch": TorchDriver}
    if isinstance(driver, str) and driver.lower() in named:
        chosen: Driver = named[driver.lower()]()
        return chosen
    if callable(driver) or str(driver).lower() in torch_optimizers():
        return TorchDriver(optimizer=driver)
    raise InputError(f"unknown driver {driver!r}; {suggest(driver, [*named, *torch_optimizers()])}")


class Strategy(Settings):
    """A method of `optimize`.

    Attributes:
        driver: "slsqp", "mma", a `torch.optim` class or its name, or a driver's settings.
            By default SLSQP, or MMA above 300 variables.
        max_evaluations: a limit on the model evaluations; by default 20,000 for a `BlackBox`.
    """

    driver: Any = None
    max_evaluations: int | None = None

    _needs_targets: ClassVar[bool] = True
    _caveat: ClassVar[str] = ""
    """A note for every optimum that it converges on."""

    def __post_init__(self) -> None:
        if self.driver is not None:
            self._set(driver=as_driver(self.driver))
        if self.max_evaluations is not None:
            self._set(max_evaluations=whole_number(self.max_evaluations, "max_evaluations"))

    def _for(self, run: "Run") -> "Strategy":
        """The strategy that will run. Raises if it cannot handle the problem."""
        return self

    def _solve(self, run: "Run", z: Array) -> Array:
        """The optimum from z. What must survive an interruption goes in `run.state`."""
        raise NotImplementedError


class Run:
    """Loops keep their variables in `state` and read them on entry, so a run can be resumed."""

    def __init__(self, study: Study, driver: Driver | None) -> None:
        self.study = study
        size = sum(variable.start.numel() for variable in study.problem.design.values())
        self.driver = driver or (MMA() if size > MANY_VARIABLES else SLSQP())
        self.has_default_driver = self.driver == SLSQP()
        self.space = Space(study.problem.design, study.device, self.driver._logarithmic)
        with torch.no_grad():
            self.first = self.instance(self.space.start)
        self.goals = Goals(self.first).changed(with_system=False)
        self.goals.eager = list(self.goals.floors)
        self.checkpoint: Checkpoint | None = None
        self.state: State = {"history": [], "assessments": 0, "notes": [], "z": self.space.start}
        self.final = True
        self.believed: dict[str, float] = {}

    def instance(self, z: Array | Tensor) -> Instance:
        return Instance(
            self.study, self.space.design(z if isinstance(z, Tensor) else self.space.tensor(z))
        )

    def restore(self, checkpoint: Checkpoint, resume: bool) -> None:
        self.checkpoint = checkpoint
        self.state |= checkpoint.begin(resume)
        vars(self.study.counts).update(self.state.get("counts", {}))

    def remembered(self, name: str, fresh: R) -> R:
        """The record in which a loop keeps its variables: the stored one, or else `fresh`."""
        stored = self.state.get(name, fresh)
        record: R = rebuilt(fresh, stored) if isinstance(stored, dict) else stored
        self.state[name] = record
        return record

    def note(self, text: str) -> None:
        if text not in self.state["notes"]:
            self.state["notes"].append(text)

    def assessed(self, pf: Tensor | None = None) -> None:
        """Count a full reliability analysis, which found `pf` for the goals' rows."""
        self.state["assessments"] += 1
        if pf is not None:
            self.believe(pf)

    def believe(self, pf: Tensor) -> None:
        values = pf.tolist()
        self.believed = {limit.label: values[limit.row] for limit in self.goals.limits}

    def record(self, z: Array, cost: float) -> None:
        """End an iteration. `state` must be fit to resume from."""
        self.state["z"], self.state["cost"] = z[: len(self.space)], float(cost)
        design = self.space.design(self.space.tensor(z)) if len(self.space) <= 1000 else {}
        self.state["history"].append(Step(cost=float(cost), design=design, pf=self.believed))
        self._keep_if_safest(self.state["z"])
        self.show(cost)
        self.study.progress("iterations", len(self.state["history"]), None)
        self.save()

    def _keep_if_safest(self, z: Array) -> None:
        """Remember the visited design that came nearest to its targets, by the method's belief."""
        known = [limit for limit in self.goals.limits if limit.pf and limit.label in self.believed]
        excess = max(
            (self.believed[limit.label] / (limit.pf or 1) for limit in known), default=None
        )
        if excess is not None and excess < self.state.get("safest", (np.inf,))[0]:
            self.state["safest"] = (excess, z)

    def show(self, cost: float) -> None:
        """Tell a progress display the cost, and the probability that is nearest to its target."""
        text = f"cost {cost:.6g}"
        known = [limit for limit in self.goals.limits if limit.pf and limit.label in self.believed]
        if known:
            worst = max(known, key=lambda limit: self.believed[limit.label] / (limit.pf or 1))
            text += f", Pf {self.believed[worst.label]:.2e} (target {worst.pf:.2e})"
        announce(self.study.progress, text)

    def save(self) -> None:
        if self.checkpoint is not None and self.study.ranks.rank == 0:
            self.state["counts"] = {name: getattr(self.study.counts, name) for name in _COUNTS}
            self.checkpoint.save(self.state)

    def minimize(
        self,
        constraints: Callable[[Instance, Tensor], Tensor | list[Tensor]],
        z: Array,
        bounds: tuple[Array, Array] | None = None,
        recorded: bool = False,
        on_iterate: Callable[[], None] | None = None,
        precision: float = 0.0,
        nearly_linear: bool = False,
    ) -> Solution:
        """The least cost under `constraints` and the problem's own. `recorded` in the history."""

        sizes: list[int] = []

        def function(at: Tensor) -> list[Tensor]:
            instance = self.instance(at)
            try:
                given = constraints(instance, at)
                outputs = [
                    instance.cost(),
                    *(given if isinstance(given, list) else [given]),
                    *instance.constraints().values(),
                ]
            except PrecisionError:  # a step has gone too far, and is to be shortened
                if not sizes:
                    raise
                return [at.new_full((size,), torch.nan) for size in sizes]
            sizes[:] = [output.numel() for output in outputs]
            return outputs

        steps = itertools.count(1)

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
            function,
            low,
            high,
            self.study.device,
            iterated,
            max(precision, 1e-5 if self.first.is_rough else 1e-7),
            self.final,
            nearly_linear,
        )
        solution = solve(
            program,
            np.clip(z, low, high),
            self.driver,
            self.state.setdefault("driver", {}) if recorded else {},
        )
        if recorded:
            del self.state["driver"]
        return solution

    def accept(self, solution: Solution) -> Array:
        """The solution's z, unless it failed."""
        if solution.failure is None or not self.final:
            return solution.z
        self.state["z"], self.state["cost"] = solution.z[: len(self.space)], float(solution.cost)
        raise self.stuck() if solution.infeasible else ConvergenceError(solution.failure)

    def stuck(self) -> "StuckError":
        """The error of a method that finds no way to its targets from where it stands."""
        missed = [
            f"{limit.label} ≤ {limit.pf:.3g} stays at {self.believed[limit.label]:.3g}"
            for limit in self.goals.limits
            if self.believed.get(limit.label, 0) > 1.01 * (limit.pf or 1)
        ]
        return StuckError("; ".join(missed[:3]))

    def staged(self, name: str, solve: Callable[[Array], Array], z: Array) -> Array:
        """`solve` at each stage of the problem's continuation, once: a resumed run skips what is
        done.
        """
        own, stages = self.state.setdefault(name, {"stage": 0, "z": z}), self.study.statement.stages
        while own["stage"] < len(stages):
            self.study.stage, self.final = stages[own["stage"]], own["stage"] == len(stages) - 1
            own["z"] = solve(own["z"])
            own["stage"] += 1
            self.save()
        found: Array = own["z"]
        return found
