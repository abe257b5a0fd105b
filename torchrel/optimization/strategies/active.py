"""Optimization on a surrogate over the design and the random inputs together."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrel.analysis.active.estimator import Active, band_width, obstacle, on_surrogate
from torchrel.analysis.active.learner import Knowledge, Learner, Nearby
from torchrel.analysis.active.runs import Columns
from torchrel.analysis.auto import Auto
from torchrel.analysis.estimator import Estimator
from torchrel.analysis.first_order.surfaces import Array, array
from torchrel.checks import between
from torchrel.engine.effort import DEAR
from torchrel.engine.instance import Instance
from torchrel.errors import ConvergenceError, InputError
from torchrel.optimization.derivatives import by_rows
from torchrel.optimization.run import Run, Strategy, StuckError
from torchrel.optimization.strategies.assessor import IterativeStrategy, require_usable_baseline
from torchrel.optimization.strategies.corrected.strategy import SoraCorrected
from torchrel.optimization.strategies.deterministic import factored_design

# The stages, as a checkpoint stores them.
FIRST_RUNS = "first runs"
APPROACHING = "approaching"
REFINING = "refining"
LANDING = "landing"
SAMPLING = "sampling"
DONE = "done"

MOST_VARIABLES = 30
"""That the model takes. A surrogate over more would need more runs than gradients do."""

# Distances are in the design's coordinates.
_FIRST_SPREAD = 0.4
_REACH = 0.6  # of one step
_LANDING_REACH = 0.01
_JITTER = 0.08  # of the runs that show how the responses change with the design
_NEAR = 0.1  # a step after which the runs at the last design still serve

_ROUGH_WIDTH = 0.5  # of the band, relative to a target, while the design is still moving
_ROUGH_GAIN = 0.01  # of the cost
_RUNS_A_STEP = 3
_ERROR = 0.02  # of the probabilities at the optimum
_FEWEST_BETWEEN = 12  # runs, or half of all so far, after which the optimum is looked for again
_AIM = 0.97  # of each target, so that the check's interval can lie within it
_SAMPLING_ERROR = 0.007
_TOLERANCE = 2e-3  # of the cost
_LANDED = 0.25  # of that, for the last step
_BASELINE_RUNS = 20  # which cross four decades, and settle; two more for each design variable
_BASELINE_STEP = 2e-3


@dataclass
class _Search:
    z: Array
    stage: str = FIRST_RUNS
    iteration: int = 0
    is_confirmed: bool = False
    """Whether the surrogate is accurate at z, and has passed its audit there."""
    has_restarted: bool = False


class ActiveStrategy(IterativeStrategy):
    """Active learning for a dear model: every run serves every design.

    It optimizes on the surrogate, runs the model near that optimum's limits, and repeats, until
    the optimum stands still on a surrogate that is accurate and audited there. Its `tolerance` is
    0.002. Of a continuation it solves the last stage alone.

    Attributes:
        rel_error: of the targets' probabilities at the optimum.
        runs: earlier ones to start from, as for the analysis.
    """

    name = "active"
    finds_own_start = True
    rel_error: float = _ERROR
    runs: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(rel_error=between(self.rel_error, "rel_error", 0, 1))

    def suited_to(self, run: Run) -> Strategy:
        if reason := obstacle_to_optimizing(run):
            raise InputError(f"method 'active' cannot be used, as {reason}; use method 'auto'")
        return self

    def solve(self, run: Run, z: Array) -> Array:
        if not run.final:
            return z
        own = run.remembered(self.name, _Search(z))
        search = _Learning(self, run, own)
        if own.stage == FIRST_RUNS:
            search.begin()
        run.take_baseline_targets()
        while own.stage in (APPROACHING, REFINING, LANDING):
            if own.iteration >= self.max_iterations:
                raise self.unsettled()
            search.step()
        if own.stage == SAMPLING:
            run.note("A surrogate did not cope with this model, so corrected SORA finished on it.")
            return SoraCorrected(driver=self.driver).solve(run, own.z)
        return own.z

    def default_check(self, run: Run) -> Estimator | None:
        """It goes on from the search's runs, and audits the surrogate with fresh ones."""
        if run.remembered(self.name, _Search(run.state.z)).stage != DONE:
            return None
        return Active(
            rel_error=self.rel_error, runs=_knowledge(run), max_evaluations=DEAR.check_budget
        )


def obstacle_to_optimizing(run: Run) -> str | None:
    """Why a surrogate cannot serve, if it cannot."""
    with torch.no_grad():
        variables = Columns(run.first).design_size
    if variables > MOST_VARIABLES:
        return f"the model takes {variables} design variables, and a surrogate {MOST_VARIABLES}"
    return obstacle(run.first, math.inf)


def _knowledge(run: Run) -> Knowledge:
    with torch.no_grad():
        return run.remembered("knowledge", Knowledge(Columns(run.first).first_run()))


class _Learning:
    def __init__(self, method: ActiveStrategy, run: Run, own: _Search) -> None:
        self._method = method
        self._run = run
        self._own = own
        self._width = band_width(method.rel_error)
        self._tolerance = method.tolerance or _TOLERANCE
        self._key = (run.study.seed, 0)
        with torch.no_grad():
            # Where the design acts through the marginals alone, the inputs' runs show its effect.
            nearby = self._moving(_JITTER) if Columns(run.first).has_design_effect else None
            self._learner = Learner(run.first, self._key, _knowledge(run), nearby)

    def _moving(self, distance: float) -> Nearby:
        space = self._run.space

        def nearby(centre: Instance, steps: Tensor) -> Instance:
            low = np.maximum(self._own.z - distance, space.low)
            high = np.minimum(self._own.z + distance, space.high)
            return self._run.instance(low + (high - low) * (array(steps) + 1) / 2)

        return nearby

    def begin(self) -> None:
        """The first runs; and the safety-factor design, with the targets that are like it."""
        run = self._run
        learner = self._learner
        with torch.no_grad():
            if self._method.runs is not None:
                learner.adopt(learner.columns.of_table(self._method.runs))
            learner.begin(run.instance(self._own.z), self._moving(_FIRST_SPREAD))
        if run.study.statement.has_factors:
            self._find_baseline()
        if any(limit.pf is None for limit in run.goals.limits):
            self._assess_baseline()
        self._own.stage = APPROACHING
        self._end_iteration()

    def _find_baseline(self) -> None:
        run = self._run
        own = self._own
        for _ in range(_BASELINE_RUNS + 2 * len(own.z)):
            solution = factored_design(self._on_surrogate(_REACH), own.z)
            moved = np.abs(solution.z - own.z).max()
            own.z = solution.z
            if moved < _BASELINE_STEP:
                run.state.baseline = None if solution.failure else own.z
                return
            with torch.no_grad():
                instance = run.instance(own.z)
                self._learner.run_at(instance, instance.inputs.scores_of_means(), moves=False)

    def _assess_baseline(self) -> None:
        run = self._run
        if run.state.baseline is None:
            raise ConvergenceError(
                "no safety-factor design was found on the surrogate, so no target can be like it; "
                "start nearer to it, or give the target a pf="
            )
        with torch.no_grad():
            instance = run.instance(run.state.baseline)
            doubt = self._learner.learn(instance, run.goals, self._width)
            if doubt is None:
                raise ConvergenceError(
                    "a surrogate does not cope with this model; use method 'sora-corrected'"
                )
            found = on_surrogate(
                self._learner, instance, run.goals, self._key, doubt, self._method.rel_error
            )
        require_usable_baseline(run, found)
        run.state.baseline_pf = found.pf.tolist()
        run.assessed(found.pf)

    def _on_surrogate(self, reach: float) -> Run:
        """A run of the same problem on the surrogate, within reach of the present design."""
        run = self._run
        with torch.no_grad():
            study = self._learner.belief.study(run.study)
        other = Run(study, self._method.driver)
        other.space.low = np.maximum(run.space.low, self._own.z - reach)
        other.space.high = np.minimum(run.space.high, self._own.z + reach)
        other.state.z = self._own.z
        return other

    def _optimum(self, reach: float, is_final: bool) -> tuple[Array, bool]:
        """On the surrogate, and whether it meets the targets there. Unless final, by FORM."""
        run = self._run
        other = self._on_surrogate(reach)
        limits = [dataclasses.replace(own, pf=_AIM * (own.pf or 0)) for own in run.goals.limits]
        other.goals = run.goals.changed(limits=limits)
        other.final = is_final
        try:
            z = SoraCorrected(estimator=Auto(rel_error=_SAMPLING_ERROR)).solve(other, self._own.z)
        except ConvergenceError as error:
            return other.state.z, not isinstance(error, StuckError)
        finally:
            run.believed = other.believed
        return z, True

    def step(self) -> None:
        run = self._run
        own = self._own
        if own.stage == LANDING:
            self._land()
        else:
            self._advance()
        if own.stage != DONE and self._learner.is_overwhelmed:
            own.stage = SAMPLING
        own.iteration += 1
        run.assessed()
        self._end_iteration()

    def _advance(self) -> None:
        own = self._own
        z, is_feasible = self._optimum(_REACH, is_final=own.stage == REFINING)
        moved = np.abs(z - own.z).max()
        gain = self._relative_change(own.z, z)
        if own.is_confirmed and moved < _NEAR and gain < self._tolerance:
            if is_feasible:
                own.z = own.z + (z - own.z) * min(1.0, _LANDING_REACH / max(moved, _LANDING_REACH))
                own.stage = LANDING
            else:
                self._restart()
            return
        own.z = z
        with torch.no_grad():
            instance = self._run.instance(z)
            if own.stage == APPROACHING:
                self._approach(instance, has_slowed=moved < _NEAR or gain < _ROUGH_GAIN)
            else:
                most = max(_FEWEST_BETWEEN, len(self._learner.known.runs) / 2)
                doubt = self._learner.learn(instance, self._run.goals, self._width, most)
                own.is_confirmed = doubt is not None

    def _land(self) -> None:
        """Short steps onto the targets, each after runs at the design itself.

        A long one, even to the same cost, would leave the place where the surrogate was audited.
        """
        own = self._own
        with torch.no_grad():
            instance = self._run.instance(own.z)
            doubt = self._learner.doubt(instance, self._run.goals)
            candidates = doubt.doubtful + doubt.near_limit
            self._learner.refine(instance, candidates, _RUNS_A_STEP, moves=False)
        z, is_feasible = self._optimum(_LANDING_REACH, is_final=True)
        gain = self._relative_change(own.z, z)
        own.z = z
        if not is_feasible or gain > self._tolerance:
            own.stage = REFINING
            own.is_confirmed = False
        elif gain < _LANDED * self._tolerance and doubt.width <= self._width:
            own.stage = DONE

    def _restart(self) -> None:
        """From the upper bounds. The usual search for a feasible design would cost many runs."""
        own = self._own
        space = self._run.space
        largest = np.where(np.isfinite(space.high), space.high, own.z)
        if own.has_restarted or np.abs(largest - own.z).max() < _NEAR:
            raise ConvergenceError(
                f"the targets seem unreachable within the bounds, by a surrogate of "
                f"{len(self._learner.known.runs)} runs: {self._run.stuck()}; widen the bounds, "
                "relax the targets, or try another start"
            )
        own.z = largest
        own.has_restarted = True
        own.is_confirmed = False
        own.stage = APPROACHING
        with torch.no_grad():
            self._approach(self._run.instance(own.z), has_slowed=False)

    def _approach(self, instance: Instance, has_slowed: bool) -> None:
        doubt = self._learner.doubt(instance, self._run.goals)
        if doubt.width > _ROUGH_WIDTH:
            self._learner.refine(instance, doubt.doubtful, _RUNS_A_STEP)
        elif has_slowed:
            self._own.stage = REFINING
        else:  # the surrogate is sure of itself, but has no runs here yet
            self._learner.refine(instance, doubt.near_limit, _RUNS_A_STEP - 1)

    def _relative_change(self, before: Array, after: Array) -> float:
        """In the cost, over its change in a unit step, which a constant does not alter."""
        leaf = self._run.space.tensor(after).requires_grad_()
        cost = self._run.instance(leaf).cost()
        slope = by_rows(cost[None], leaf).abs().sum().item()
        with torch.no_grad():
            change = abs(cost.item() - self._run.instance(before).cost().item())
        return change / slope if slope else 0.0

    def _end_iteration(self) -> None:
        with torch.no_grad():
            _ = self._learner.belief  # so that the checkpoint has the fit to all of its runs
            cost = self._run.instance(self._own.z).cost().item()
        self._run.record(self._own.z, cost)
