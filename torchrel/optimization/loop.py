"""The loop of every default optimization: assess, correct a quick model, step, and land.

Approaching   steps on the model alone, until they gain little.
Correcting    a coarse assessment before each step, until the model is right and they gain little.
Landing       a fine one before each short step onto the targets.
Choosing      among choices: an assessment of each combination that the step proposes.

The quick models, the step and the assessor are passed in.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import torch

from torchrel.analysis.first_order.surfaces import Array
from torchrel.engine.instance import Instance
from torchrel.errors import ConvergenceError
from torchrel.optimization.aims import Aims, Corrections, Kinds
from torchrel.optimization.assessor import Assessment, fine_error
from torchrel.optimization.models.model import APPROACHING, CHOOSING, CORRECTING, DONE, LANDING
from torchrel.optimization.run import Run
from torchrel.optimization.steps.step import Reached, Step

TOLERANCE = 2e-3
"""The relative saving that is not worth another cycle."""

_COARSE = 0.02  # the relative error of the assessments that shape a model
_LAYOUT_COARSE = 0.1  # since after one of those, the whole solve is repeated
_CHOICE_ERRORS = (0.03, 0.01, 0.003)  # to which a choice is sampled in turn, until it has a verdict
_NEARBY = 0.1  # a move after which the same importance density serves, but not its samples
_MOST_CYCLES = {APPROACHING: 5, CORRECTING: 6, LANDING: 6}
_LAST_MODELS_CYCLES = 20  # of correcting, since no other can take over
_LARGE_ERROR = 0.1  # in β; after one, the model is centred and corrected again
_SMALL_ERROR = 0.02  # in β; the model is right to a tenth of it, so the step needs no assessment
_ASTRAY = 0.5  # in β: an error in landing that shows the model not to serve
_FAIR_TRIAL = 3  # cycles of correcting, after which such an error shows the same
_NEAR = 0.3  # in β: an error after which a layout need only be moved onto its targets
_LEAST_REACH = 0.01
_CORRECTING_REACH = 0.5  # the largest move on a corrected model
_APPROACHED = 2.5  # times the tolerance, since the corrections will move the design anyway
_UNSETTLED = 10  # times the tolerance: a gain at the last cycle that shows the model not to serve
_AT_LIMIT = 0.95  # of a move limit


@dataclass
class Cycles:
    """All that one cycle leaves to the next."""

    z: Array
    phase: str = APPROACHING
    corrections: Corrections = field(default_factory=Corrections)
    expected: Array | None = None
    """Each row's β at z, by the model that led there."""
    last_step: Array | None = None
    steepness: float = 1.0
    """The change in the binding targets' β over a unit step."""
    reach: float = math.inf
    moved: float = math.inf
    """The distance from the last design that was assessed."""
    error: float | None = None
    """How far off the model was, from its correction until the step has ended."""
    was_infeasible: bool = False
    in_phase: int = 0
    total: int = 0


@dataclass(frozen=True, kw_only=True)
class Loop:
    name: str
    """Of its record."""
    kinds: Kinds
    step_for: Callable[[Run, Aims], Step]
    tolerance: float = TOLERANCE
    max_cycles: float = math.inf
    first_phase: str = APPROACHING

    def solve(self, run: Run, z: Array) -> Array | None:
        """None if it has not settled in `max_cycles`. A later stage keeps the corrections."""
        cycles = run.remembered(self.name, Cycles(z, self.first_phase))
        aims = Aims(run, self.kinds, cycles.corrections)
        try:
            while cycles.phase != DONE:
                if cycles.total >= self.max_cycles:
                    return None
                _Cycle(self, run, aims, cycles).run()
        finally:
            run.study.outcome_of = run.safe_outcome
        z = cycles.z
        if not run.final:
            vars(cycles).update(vars(Cycles(z, self.first_phase, cycles.corrections)))
        return z


class _Cycle:
    def __init__(self, loop: Loop, run: Run, aims: Aims, cycles: Cycles) -> None:
        self._loop = loop
        self._run = run
        self._aims = aims
        self._cycles = cycles
        self._found: Assessment | None = None

    def run(self) -> None:
        run = self._run
        aims = self._aims
        cycles = self._cycles
        z = cycles.z
        is_settled = run.assessor.prepare(z, cycles.phase, cycles.moved)
        instance = run.instance(z)
        aims.centre(instance, cycles.phase)
        if aims.model.needs_samples and cycles.phase == APPROACHING:
            self._enter(CORRECTING)
        stands = False
        if cycles.error is None or aims.model.needs_samples:  # or else a stop came within the step
            cycles.error, stands = (
                (0.0, False) if cycles.phase == APPROACHING else self._correct(instance)
            )

        step = self._loop.step_for(run, aims)
        with torch.no_grad():
            cost = None if step.records_itself else run.instance(z).cost().item()
        if (
            aims.model.follows_design
            and cycles.phase in (CORRECTING, LANDING)
            and (stands or not run.final)
        ):
            self._enter(LANDING if cycles.phase == CORRECTING and run.final else DONE)
        elif (reached := self._step(step)) is None:
            self._change_model()
        else:
            self._advance(reached, is_settled)
        cycles.error = None
        cycles.total += 1
        if cost is None:
            run.save()
        else:
            run.record(z, cost)

    def _correct(self, instance: Instance) -> tuple[float, bool]:
        run = self._run
        aims = self._aims
        cycles = self._cycles
        rel_errors = [_LAYOUT_COARSE if aims.model.follows_design else _COARSE]
        if cycles.phase == LANDING:
            rel_errors = [fine_error(instance, run.goals)]
        elif cycles.phase == CHOOSING:
            rel_errors = list(_CHOICE_ERRORS)
        for rel_error in rel_errors if aims.goals.limits else ():
            self._found = run.assessor.assess(
                instance, aims.goals, cycles.moved, rel_error, aims.model.needs_samples
            )
            cycles.moved = _NEARBY
            if len(rel_errors) == 1 or self._found.is_sound is not None:
                break
        cycles.moved = 0.0
        return aims.correct(instance, self._found, cycles.expected, cycles.phase)

    def _step(self, step: Step) -> Reached | None:
        """Within the move limits, which are widened if the targets cannot be met inside them."""
        run = self._run
        cycles = self._cycles
        model = self._aims.model
        assert cycles.error is not None
        reach = cycles.reach
        if cycles.phase == LANDING:  # enough to undo the error, but not to wander
            reach = (2 * cycles.error + _SMALL_ERROR / 4) / cycles.steepness
        most = min(model.reach, run.assessor.reach)
        is_near = cycles.phase != APPROACHING and cycles.error < _NEAR
        while True:
            box = run.space.around(cycles.z, math.inf if model.follows_design else min(reach, most))
            reached = step(cycles.z, box, self._found, is_first=not cycles.total, is_near=is_near)
            if reached is None or reached.is_feasible or reach > min(most, 1):
                return reached
            reach *= 4

    def _advance(self, reached: Reached, is_settled: bool) -> None:
        cycles = self._cycles
        step = reached.z - cycles.z
        length = float(np.abs(step).max())
        turns_back = (
            cycles.in_phase and cycles.last_step is not None and step @ cycles.last_step < 0
        )
        if turns_back and is_settled and cycles.phase != LANDING:
            cycles.reach = max(min(cycles.reach, length / 2), _LEAST_REACH)
        is_fenced = length > _AT_LIMIT * min(self._aims.model.reach, self._run.assessor.reach)
        cycles.z = reached.z
        cycles.last_step = step
        cycles.moved += length
        cycles.expected = reached.indices
        cycles.steepness = reached.steepness
        self._aims.moved(reached.indices)
        if cycles.phase == CHOOSING:
            cycles.moved = math.inf
            cycles.phase = DONE if reached.is_last else CHOOSING
        elif is_settled and (turns_back or not is_fenced):  # or else it is still on its way
            cycles.in_phase += 1
            self._judge(reached)

    def _judge(self, reached: Reached) -> None:
        """Go on to the next phase if this one's work is done, or to the next model if it fails."""
        run = self._run
        aims = self._aims
        cycles = self._cycles
        error = cycles.error
        assert error is not None
        is_tired = cycles.in_phase >= _MOST_CYCLES[cycles.phase]
        gain = reached.gain / self._loop.tolerance
        if cycles.phase == APPROACHING:
            if not (run.final or aims.model.follows_design):
                self._enter(DONE)
            elif gain < _APPROACHED or is_tired or not reached.is_feasible:
                self._enter(CORRECTING)
            return
        if cycles.was_infeasible and not reached.is_feasible:
            raise run.stuck()
        cycles.was_infeasible = not reached.is_feasible
        if cycles.was_infeasible:
            return
        if cycles.phase == LANDING:
            is_trusted = run.first.is_slow or not aims.model.follows_design
            if error < _SMALL_ERROR * run.assessor.trust and is_trusted:
                self._enter(DONE)
            elif (is_tired or error > _ASTRAY) and not aims.model.follows_design:
                self._change_model(or_else=DONE if error < _LARGE_ERROR else CORRECTING)
            elif is_tired:
                self._enter(DONE)
            return
        if not aims.has_other_model:
            is_tired = cycles.in_phase >= _LAST_MODELS_CYCLES
        elif error > _ASTRAY and cycles.in_phase >= _FAIR_TRIAL and not aims.model.follows_design:
            is_tired = True
        is_right = error < (_NEAR if aims.model.follows_design else _LARGE_ERROR)
        if is_right and (gain < 1 or (is_tired and gain <= _UNSETTLED)):
            self._enter(LANDING if run.final else DONE)
        elif is_tired:
            self._change_model(or_else=LANDING)

    def _change_model(self, or_else: str | None = None) -> None:
        if self._aims.change_model():
            self._cycles.expected = None
            self._enter(CHOOSING if self._cycles.phase == CHOOSING else CORRECTING)
        elif or_else is not None:
            self._enter(or_else)
        else:
            raise ConvergenceError(
                "the cost or a constraint is undefined at the start, or failure there is certain; "
                "start from a sound design"
            )

    def _enter(self, phase: str) -> None:
        cycles = self._cycles
        cycles.phase = phase
        cycles.in_phase = 0
        cycles.reach = _CORRECTING_REACH
