"""The walk from one combination of choices to a cheaper one.

At each design, every nearby choice is tried alone. An integer program combines them, and its
answer is the next design, which is never one that was visited before. A design is accepted only
once it is verified.
"""

import math
from dataclasses import dataclass, field

import numpy as np
import torch

from torchrel.analysis.first_order.surfaces import Array, array
from torchrel.errors import ConvergenceError, PrecisionError
from torchrel.optimization.choices.limits import Limits
from torchrel.optimization.choices.neighbourhood import Neighbourhood, Trial
from torchrel.optimization.run import Run

_TRIALS = 60  # single changes at each design, shared among the entries
_FEWEST_OPTIONS = 2  # on each side of an entry's own
_CATALOGUE_WIDTH = 4  # times as many for rows, whose neighbours can differ widely
_PATIENCE = 20  # designs with no gain
_BASELINE_PATIENCE = 4  # for the safety-factor design, which only serves for comparison
_LEEWAY = 0.05  # in a slack, for the combined effects that single changes do not show
_MOST_STEPS = 300
_POLISHES = 3
_ROUNDING = 1e-9


@dataclass
class _Walk:
    z: Array
    best: Array | None = None
    cost: float = math.inf
    seen: list[Array] = field(default_factory=list)
    misses: int = 0
    is_done: bool = False


class ChoiceSearch:
    def __init__(self, run: Run, limits: Limits, name: str, is_recorded: bool = True) -> None:
        self._run = run
        self._limits = limits
        self._name = name
        self._is_recorded = is_recorded
        self._options = run.space.options
        space = run.space
        self._free = [n for n in np.flatnonzero(space.low < space.high) if n not in self._options]

    @torch.no_grad()
    def best_from(self, z: Array) -> Array:
        own = self._run.remembered(self._name, _Walk(z))
        if not own.is_done:
            self._walk(own)
        if own.best is None:
            raise ConvergenceError(
                f"none of the {len(own.seen)} most promising combinations of the choices meets "
                "the limits; add larger choices, relax the limits, or try another start"
            )
        return own.best

    @torch.no_grad()
    def relaxed_cost(self, z: Array) -> float | None:
        """The least cost near z, by the single changes there, if choices could be blended."""
        self._limits.centre(self._run.instance(z))
        found = self._around(self._tried(z)).best(self._limits, is_relaxed=True)
        return None if found is None else float(found[1])

    def _walk(self, own: _Walk) -> None:
        limits = self._limits
        limits.centre(self._run.instance(own.z))
        limits.verify(self._run.instance(own.z))
        patience = _PATIENCE if self._is_recorded else _BASELINE_PATIENCE
        while (
            own.misses < (_PATIENCE if own.best is None else patience)
            and len(own.seen) < _MOST_STEPS
        ):
            z = self._next(own, own.z)
            if z is None and own.best is not None and not np.array_equal(own.z, own.best):
                z = self._next(own, own.best)
            if z is None:
                break
            before = self._shortfall(self._tried(own.z))
            trial, is_sound = self._judged(z, own.cost)
            own.z = trial.z
            own.seen.append(trial.z)
            own.misses += 1
            if is_sound:
                own.best = trial.z
                own.cost = trial.cost
                own.misses = 0
            elif own.best is None:
                own.misses *= not self._shortfall(trial) < before - _LEEWAY
                limits.centre(self._run.instance(own.z))
            if is_sound and self._is_recorded:
                self._run.record(trial.z, trial.cost)
            else:
                self._run.save()
            self._run.study.progress("combinations", len(own.seen), None)
        own.is_done = True

    def _next(self, own: _Walk, z: Array) -> Array | None:
        centre = self._tried(z)
        if not np.isfinite(centre.flat).all():
            if own.seen:
                return None
            raise ConvergenceError("the model is undefined at the start; start from a sound design")
        around = self._around(centre)
        # On a fine grid, any leeway holds countless designs that just fail. So the surest go first.
        doubt = self._limits.doubt
        for leeway in (-self._limits.aim, doubt / 4, doubt, _LEEWAY) if doubt else (0.0, _LEEWAY):
            if found := around.best(self._limits, own.seen, own.cost, leeway):
                return found[0]
        if own.best is None and (found := around.best(self._limits, own.seen, may_fall_short=True)):
            return found[0]
        return None

    def _around(self, centre: Trial) -> Neighbourhood:
        space = self._run.space
        reach = max(_TRIALS // (2 * len(self._options)), _FEWEST_OPTIONS)
        options = {}
        for entry, values in self._options.items():
            own = reach * (_CATALOGUE_WIDTH if entry in space.rows else 1)
            place = int(np.abs(values - centre.z[entry]).argmin())
            options[entry] = values[max(place - own, 0) : place + own + 1]
        return Neighbourhood(centre, options, (space.low, space.high), self._tried)

    def _tried(self, z: Array) -> Trial:
        instance = self._run.instance(z)
        parts = [array(part).ravel() for part in instance.constraints().values()]
        try:
            values = self._limits.values(instance)
        except PrecisionError:
            values = np.nan * self._limits.values(self._run.first)
        return Trial(z, instance.cost().item(), values, np.concatenate([np.zeros(0), *parts]))

    def _shortfall(self, trial: Trial) -> float:
        if not np.isfinite(trial.flat).all():
            return math.inf
        return float(-self._limits.slacks(trial.values)[0].min(initial=0.0))

    def _judged(self, z: Array, below: float) -> tuple[Trial, bool]:
        """The design with its continuous variables at their best, and whether it is a new best."""
        for attempt in range(_POLISHES if self._free else 1):
            trial = self._tried(self._polished(z))
            z = trial.z
            rounding = _ROUNDING * (1 + np.abs(trial.constraints).max(initial=0.0))
            is_promising = (
                trial.cost < below
                and self._shortfall(trial) <= self._limits.doubt + _ROUNDING
                and (trial.constraints >= -rounding).all()
            )
            if not is_promising:
                break
            is_sound = self._limits.verify(self._run.instance(z))
            # The first verdict also corrects the model, on which those variables were set.
            if is_sound and (attempt or not self._free or not self._limits.doubt):
                return trial, True
        return trial, False

    def _polished(self, z: Array) -> Array:
        from scipy.optimize import minimize

        if not self._free:
            return z
        space = self._run.space
        trials: dict[bytes, Trial] = {}

        def at(free: Array) -> Trial:
            if free.tobytes() not in trials:
                moved = z.copy()
                moved[self._free] = free
                trials[free.tobytes()] = self._tried(moved)
            return trials[free.tobytes()]

        def slacks(free: Array) -> Array:
            own = self._limits.slacks(at(free).values)[0] - self._limits.aim
            return np.concatenate([own, at(free).constraints, [1.0]])

        start = z[self._free]
        scale = abs(at(start).cost) or 1.0
        found = minimize(
            lambda free: at(free).cost / scale,
            start,
            method="SLSQP",
            bounds=list(zip(space.low[self._free], space.high[self._free], strict=True)),
            constraints={"type": "ineq", "fun": slacks},
            options={"ftol": _ROUNDING, "eps": 1e-6},
        )
        return at(found.x).z if np.isfinite(at(found.x).flat).all() else z
