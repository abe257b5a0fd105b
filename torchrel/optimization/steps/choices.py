"""The walk from one combination of choices to a cheaper one.

At each design, every nearby choice is tried alone. An integer program combines them, and its answer
is the next design, which is never one that was visited before. A design is accepted only on an
assessment of its own, and so is the rejection of the likeliest rivals of the last one.
"""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np
import torch

from torchrel.analysis.first_order.surfaces import Array, array
from torchrel.engine.instance import Instance
from torchrel.errors import ConvergenceError, PrecisionError
from torchrel.optimization.aims import Aims
from torchrel.optimization.assessor import Assessment
from torchrel.optimization.derivatives import by_rows
from torchrel.optimization.drivers.program import Box
from torchrel.optimization.drivers.slsqp import elastic_slsqp
from torchrel.optimization.run import Run
from torchrel.optimization.steps.neighbourhood import Combined, Neighbourhood, Trial
from torchrel.optimization.steps.step import Reached, Step
from torchrel.optimization.verdict import is_on_lists

_TRIALS = 60  # single changes at each design, shared among the entries
_FEWEST_OPTIONS = 2  # on each side of an entry's own
_CATALOGUE_WIDTH = 4  # times as many for rows, whose neighbours can differ widely
_PATIENCE = 20  # designs with no gain
_LEEWAY = 0.05  # in a slack, for the combined effects that single changes do not show
_MODEL_ERROR = 0.02  # in β, beside the design at which a model was corrected
_FAR_ERROR = 0.5  # and at the next choice, which may be far from it
_AIM = 0.004  # in β, for continuous variables: three standard errors of the finest sampling
_CONVEX_FROM = 0.5  # in β
_MOST_RIVALS = 3  # that are assessed in vain, at the end
_MOST_STEPS = 300
_POLISHES = 5
_WORTHWHILE = 2e-4  # of the cost: a saving that repays another assessment
_RIVAL_ROWS = 12  # on each side, shared among the entries, if each needs its own free variables
_NUDGE = 1e-5
_SPARE_ERRORS = 3
_ROUNDING = 1e-9


@dataclass
class Walked:
    z: Array
    best: Array | None = None
    cost: float = math.inf
    seen: list[Array] = field(default_factory=list)
    assessed: list[Array] = field(default_factory=list)
    misses: int = 0
    rivals: int = 0
    polishes: int = 0
    is_done: bool = False


@dataclass
class Walk:
    """Under limits that are `slacks` of some `values`, and are exact unless they are `aims`."""

    run: Run
    record: Walked
    values: Callable[[Instance], Array]
    slacks: Combined
    aims: Aims | None = None
    patience: int = _PATIENCE

    def __post_init__(self) -> None:
        self.error = 0.0 if self.aims is None else _MODEL_ERROR
        space = self.run.space
        self.free = [n for n in np.flatnonzero(space.low < space.high) if n not in space.options]
        self._known: dict[bytes, Array] = {}
        self.spare: Array | float = 0.0
        """What each constraint keeps in hand, for the error in the moments that it reads."""

    @torch.no_grad()
    def to_end(self) -> Array:
        """For limits that are exact."""
        while not self.record.is_done:
            trial = self.promising()
            self.record.is_done = trial is None
            if trial is not None:
                self.accept(trial.z, trial.cost)
        return self.best()

    def best(self) -> Array:
        if self.record.best is None:
            raise ConvergenceError(
                f"none of the {len(self.record.seen)} most promising combinations of the choices "
                "meets the limits; add larger choices, relax the limits, or try another start"
            )
        return self.record.best

    def price_relaxed(self, z: Array) -> None:
        """If no relaxed solve has bounded the cost: the least near z, were choices blended."""
        state = self.run.state
        if state.relaxed_cost is None or state.relaxed_cost > self.record.cost:
            found = self.around(self.tried(z)).best(is_relaxed=True)
            state.relaxed_cost = None if found is None else min(float(found[1]), self.record.cost)

    def accept(self, z: Array, cost: float) -> None:
        record = self.record
        record.best = z
        record.cost = cost
        record.misses = record.rivals = 0

    def promising(self) -> Trial | None:
        """The next design that the limits pass, and that is cheaper than the best."""
        record = self.record
        while (
            record.misses < (_PATIENCE if record.best is None else self.patience)
            and len(record.seen) < _MOST_STEPS
        ):
            z = self._next(record.z)
            if z is None and record.best is not None and not np.array_equal(record.z, record.best):
                z = self._next(record.best)
            if z is None:
                break
            before = self.shortfall(self.tried(record.z))
            trial = self.polished(z)
            record.z = trial.z
            record.seen.append(trial.z)
            is_nearing = record.best is None and self.shortfall(trial) < before - _LEEWAY
            record.misses = 0 if is_nearing else record.misses + 1
            self.run.study.progress("combinations", len(record.seen), None)
            if self.passes(trial, self.error):
                return trial
        return None

    def passes(self, trial: Trial, leeway: float) -> bool:
        rounding = _ROUNDING * (1 + np.abs(trial.constraints).max(initial=0.0))
        return (
            trial.cost < self.record.cost
            and self.shortfall(trial) <= leeway + _ROUNDING
            and bool((trial.constraints >= -rounding).all())
        )

    def _next(self, z: Array) -> Array | None:
        record = self.record
        centre = self.tried(z)
        if not np.isfinite(centre.flat).all():
            if record.seen:
                return None
            raise ConvergenceError("the model is undefined at the start; start from a sound design")
        around = self.around(centre)
        # On a fine grid, any leeway holds countless designs that just fail. So the surest go first.
        leeways = (-_AIM, self.error / 4, self.error, _LEEWAY) if self.error else (0, _LEEWAY)
        for leeway in leeways:
            if found := around.best(record.seen, record.cost, leeway):
                return found[0]
        if record.best is None and (found := around.best(record.seen, may_fall_short=True)):
            return found[0]
        return None

    def around(self, centre: Trial) -> Neighbourhood:
        space = self.run.space
        reach = max(_TRIALS // (2 * len(space.options)), _FEWEST_OPTIONS)
        options = {
            entry: space.choices_near(
                centre.z, entry, reach * (_CATALOGUE_WIDTH if entry in space.rows else 1)
            )
            for entry in space.options
        }
        return Neighbourhood(self.run, centre, options, *self._parted(centre))

    def _parted(self, centre: Trial) -> tuple[Callable[[Array], Trial], Combined]:
        """What a design gives with the centre's probabilities; and what is made of other values."""
        aims = self.aims
        stated = np.zeros(1 + len(centre.constraints))
        is_read = aims is not None and bool(aims.needs.floors)
        held = aims.rows(centre.values)[0] if aims is not None and is_read else None

        def combined(values: Array) -> tuple[Array, Array]:
            slacks, jacobian = self.slacks(values)
            parts, slopes = stated, np.zeros((len(stated), len(values)))
            if aims is not None and is_read:
                parts, slopes = _through_outcome(aims, self.run.instance(centre.z), values)
                parts = parts - np.append(centre.cost, centre.constraints)
            return np.r_[parts[:1], slacks, parts[1:]], np.r_[slopes[:1], jacobian, slopes[1:]]

        return functools.partial(self.tried, rows=held), combined

    def tried(self, z: Array, rows: Array | None = None) -> Trial:
        instance = self.run.instance(z)
        try:
            if rows is not None and self.aims is not None:
                outcome = self.aims.outcome(instance, instance.study.tensor(rows))
                instance = instance.with_outcome(outcome)
            if z.tobytes() not in self._known:
                self._known[z.tobytes()] = self.values(instance)
            values = self._known[z.tobytes()]
            return Trial(z, instance.cost().item(), values, array(instance.flat_constraints()))
        except PrecisionError:
            if np.array_equal(z, self.run.space.start):
                raise
            start = self.tried(self.run.space.start)
            return Trial(z, math.nan, math.nan * start.values, math.nan * start.constraints)

    def shortfall(self, trial: Trial) -> float:
        if not np.isfinite(trial.flat).all():
            return math.inf
        return float(-self.slacks(trial.values)[0].min(initial=0.0))

    def polished(self, z: Array, optimism: float = -_AIM) -> Trial:
        """With its continuous variables at their best, by default a little on the safe side."""
        with self.assuming(optimism):
            z = self._least(z)
        return self.tried(z)

    @contextlib.contextmanager
    def assuming(self, optimism: float) -> Iterator[None]:
        """That every β is higher by that much, whether a target or a constraint reads it."""
        if self.aims is not None:
            self.aims.optimism = optimism
        try:
            yield
        finally:
            if self.aims is not None:
                self.aims.optimism = 0.0

    def _least(self, z: Array) -> Array:
        start = self.tried(z)
        if not self.free or not np.isfinite(start.flat).all():
            return z
        space = self.run.space
        trials = {z[self.free].tobytes(): start}

        def at(free: Array) -> Trial:
            if free.tobytes() not in trials:
                moved = z.copy()
                moved[self.free] = free
                trials[free.tobytes()] = self.tried(moved)
            return trials[free.tobytes()]

        inward = np.where(z + _NUDGE <= space.high, _NUDGE, -_NUDGE)
        # A constraint may be on a Pf of 1e-6, or on a stress of 1e8.
        nudged = [at(z[self.free] + step).constraints for step in np.diag(inward[self.free])]
        sizes = np.abs(np.array(nudged) - start.constraints).sum(0) / _NUDGE
        sizes = np.where(sizes > 0, sizes, np.maximum(np.abs(start.constraints), 1))

        def values(free: Array) -> Array:
            trial = at(free)
            if not np.isfinite(trial.flat).all():
                return np.full(len(values(z[self.free])), math.nan)
            slacks = self.slacks(trial.values)[0] - _ROUNDING
            cost = (trial.cost - start.cost) / (abs(start.cost) or 1.0)
            return np.concatenate(
                [[cost], slacks, (trial.constraints - self.spare) / sizes - _ROUNDING]
            )

        low, high = space.around(z, self.run.assessor.reach)
        box = (low[self.free], high[self.free])
        end = at(elastic_slsqp(values, None, z[self.free], box, _ROUNDING)[0])
        return end.z if np.isfinite(end.flat).all() else z


@torch.enable_grad()
def _through_outcome(aims: Aims, instance: Instance, values: Array) -> tuple[Array, Array]:
    """The cost and the constraints if the model's quantities were these, and the Jacobian.

    A probability is convex in β only on the safe side, so it goes on from there along its tangent.
    """
    beta, jacobian = aims.rows(values)
    convex = np.maximum(beta, _CONVEX_FROM)
    leaf = instance.study.tensor(convex).requires_grad_()
    given = instance.at(instance.design).with_outcome(aims.outcome(instance, leaf))
    parts = torch.cat([given.cost()[None], given.flat_constraints()])
    slopes = array(by_rows(parts, leaf))
    return array(parts) + slopes @ (beta - convex), slopes @ jacobian


class Choosing(Step):
    """Takes the verdict on one combination, and proposes the next."""

    records_itself = True

    def __init__(self, run: Run, aims: Aims, tolerance: float) -> None:
        super().__init__(run, aims, tolerance)
        self._walk = Walk(
            run,
            run.remembered("walk", Walked(run.space.start)),
            lambda instance: array(aims.model.quantities(instance)),
            aims.combine,
            aims,
        )

    @torch.no_grad()
    def __call__(
        self, z: Array, box: Box, found: Assessment | None, *, is_first: bool, is_near: bool
    ) -> Reached | None:
        walk = self._walk
        record = walk.record
        record.z = z
        here = walk.tried(z)
        if is_first and not np.isfinite(here.flat).all():
            return None
        if found is not None and self.aims.needs.moments:
            sampled, errors = map(array, found.constraints())
            walk.spare = (here.constraints - sampled) * (errors > 0) + _SPARE_ERRORS * errors
        trial = self._judged(here, found) or walk.promising() or self._rival()
        z = walk.best() if trial is None else trial.z
        if trial is None:
            walk.price_relaxed(z)
        indices = array(self.aims.indices(self.run.instance(z)))
        return Reached(z=z, indices=indices, is_last=trial is None)

    def _judged(self, here: Trial, found: Assessment | None) -> Trial | None:
        """Returns the same choices with other continuous variables, if those are to be tried."""
        walk = self._walk
        record = walk.record
        if not is_on_lists(self.run, here.z):
            return None
        record.assessed.append(here.z)
        is_sound = walk.passes(here, math.inf) and (found is None or found.is_sound)
        if is_sound:
            walk.accept(here.z, here.cost)
            self.run.record(here.z, here.cost)
        # The first verdict also corrects the model, on which those variables were set.
        record.polishes += 1
        if walk.free and record.polishes < _POLISHES:
            trial = walk.polished(here.z, -_AIM * (1 if is_sound else record.polishes))
            is_worthwhile = not is_sound or here.cost - trial.cost > _WORTHWHILE * abs(here.cost)
            if is_worthwhile and walk.passes(trial, walk.error):
                return trial
        record.seen.append(here.z)
        record.polishes = 0
        return None

    def _rival(self) -> Trial | None:
        """The likeliest design that the model rejects, but might not if it were right there."""
        walk = self._walk
        record = walk.record
        if record.rivals >= _MOST_RIVALS:
            return None
        record.rivals += 1
        trials = [walk.polished(z) for z in self._unassessed()]
        # With nothing sound yet, any might be; and a surrogate may have no runs near it.
        is_unsure = record.best is None or self.run.study is not self.run.true_study
        farthest = [4 * _FAR_ERROR] if is_unsure else []
        for optimism in (_MODEL_ERROR, _FAR_ERROR / 4, _FAR_ERROR, *farthest):
            with walk.assuming(optimism):
                hopeful = [walk.tried(trial.z) for trial in trials]
                passing = [trial for trial in hopeful if walk.passes(trial, 0.0)]
            if passing:
                return min(passing, key=lambda trial: (walk.shortfall(trial), trial.cost))
        return None

    def _unassessed(self) -> Iterator[Array]:
        """The designs that were visited, and those one choice from the best."""
        record = self._walk.record
        space = self.run.space
        designs = list(record.seen[-_PATIENCE:])
        for entry in space.options if record.best is not None else ():
            assert record.best is not None
            width = max(_RIVAL_ROWS // len(space.options), 1) if self._walk.free else _TRIALS
            width = width if entry in space.rows else 1
            for value in space.choices_near(record.best, entry, width):
                designs.append(np.where(np.arange(len(space)) == entry, value, record.best))
        entries = list(space.options)
        known = {z[entries].round(9).tobytes() for z in record.assessed}
        for z in designs:
            if (key := z[entries].round(9).tobytes()) not in known:
                known.add(key)
                yield z
