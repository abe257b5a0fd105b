"""Minimizing the cost under limits that are explicit functions of many smooth quantities.

Only the quantities, such as the planes' distances, are linearized. The function that combines them
is kept whole in each subproblem, with whatever sharp corners it has, and a quasi-Newton matrix
supplies the rest of the curvature (Fletcher 1982). So the model is evaluated at a few tens of
designs, where a general optimizer needs hundreds to learn the corners.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from torchrel.analysis.first_order.surfaces import Array, Index, array
from torchrel.engine.instance import Instance
from torchrel.errors import PrecisionError
from torchrel.optimization.derivatives import finite_jacobian
from torchrel.optimization.drivers.slsqp import PENALTY
from torchrel.optimization.run import Run
from torchrel.optimization.steps.cuts import Cuts, kinks
from torchrel.optimization.steps.subproblem import Proposal, best_step

_WIDEST = 0.7  # the largest step: a factor of two in a size
_NARROWEST = 1e-4
_MOST_STEPS = 60
_STEPS_A_VARIABLE = 4  # more, since each may have a kink to find
_MOST_CUTS_AT_ONCE = 8
_LEAST_PRICE = 2.0  # of a violation; scaling every size up mends one at a price of about 1
_MET = 1e-4  # a violation, as a distance in the design, that counts as none
_LEAST_SHARE = 0.002  # of the cost, for a variable's first curvature
_ALWAYS_LINEARIZED = 96  # quantities; of more, only the nearest to their limits are
_NEAR = 2.0  # in β
_BLOCK = 32  # quantities evaluated together where each takes a backward pass through them all
_OVER_PRICE = 1.5  # an exact penalty must lie above the multipliers
_AT_A_KINK = 0.9  # of the radius: a new cut mends the model, so the region need hardly shrink
_MATTERS = 1e-4  # a quantity's weight in a limit, from which it is linearized
_MATTERS_MUCH = 0.01  # and from which its kinks are kept
_POWELL = 0.2  # the least share of the expected curvature that an update keeps


@dataclass(frozen=True)
class Composite:
    """The limits `combine(quantities(instance, all)) ≥ 0`."""

    count: int
    quantities: Callable[[Instance, Index], Tensor]
    """Those with these numbers. The least matter most."""
    combine: Callable[[Array], tuple[Array, Array]]
    """Gives the limits and their Jacobian."""
    costs_a_run_each: bool = True
    """Or else one evaluation of the model gives all the quantities."""


@dataclass
class Trial:
    """The problem at one design, with the graph that leads to it."""

    z: Array
    leaf: Tensor
    instance: Instance
    stated: Tensor
    """The cost, then the problem's own constraints."""
    quantities: Array

    @property
    def cost(self) -> float:
        return self.stated[0].item()


@dataclass(frozen=True)
class Descended:
    z: Array
    cost: float
    gain: float
    """The relative saving, beyond what the change in the limits accounts for."""
    is_feasible: bool
    first_limits: Array
    limits: Array
    steepness: Array
    """The most that a unit step changes each limit."""
    multipliers: Array
    """The cost of a unit of each limit."""
    weights: Array
    """The cost of a unit of each quantity."""
    curvature: Array
    cuts: Cuts


def first_curvature(count: int) -> Array:
    """That of a weight under limits on the reciprocals of its terms, relative to their shares."""
    return 2 * np.eye(count)


@dataclass
class LastDescent:
    """What one descent leaves to the next."""

    curvature: Array
    cuts: Cuts
    """By mode."""
    multipliers: Array = field(default_factory=lambda: np.zeros(0))
    weights: Array = field(default_factory=lambda: np.zeros(0))
    """The cost of a unit of each mode's β."""


def last_descent(run: Run) -> LastDescent:
    count = len(run.space)
    return run.remembered("descent", LastDescent(first_curvature(count), Cuts.none(count)))


class CompositeDescent:
    """`tilt` is added to the gradient of the cost."""

    def __init__(self, run: Run, limits: Composite, tilt: Array, precision: float) -> None:
        self._run = run
        self._limits = limits
        self._tilt = tilt
        self._precision = precision
        self._watched = np.zeros(limits.count, dtype=bool)

    def from_(
        self, z: Array, box: tuple[Array, Array], curvature: Array, cuts: Cuts | None = None
    ) -> Descended | None:
        """The least cost within the box, or None if the problem is undefined at z."""
        first = self._trial(z, is_start=True)
        if first is None:
            return None
        self._watch(first.quantities)
        here = self._linearized(first, Cuts.none(len(z)) if cuts is None else cuts)
        radius = _WIDEST
        price = 0.0
        met_a_kink = False
        for number in range(_MOST_STEPS + _STEPS_A_VARIABLE * len(z)):
            self._run.study.progress("inner steps", number + 1, None)
            sides = (np.maximum(box[0] - here.z, -radius), np.minimum(box[1] - here.z, radius))
            proposed = here.step(curvature, sides, self._precision)
            wanted = (
                PENALTY if proposed.violation > _MET else _OVER_PRICE * proposed.multipliers.sum()
            )
            price = max(wanted, (price + wanted) / 2, _LEAST_PRICE)
            violation = here.violation(here.trial)
            promised = price * (violation - proposed.violation) - proposed.cost
            is_slight = promised < self._precision * price / _LEAST_PRICE
            if is_slight and (violation < _MET / 10 or promised <= 0):
                break

            trial, achieved = self._tried(here, proposed, price)
            if trial is not None and achieved < promised / 2 and not met_a_kink:
                # The step is tried again with the error that it showed (Fletcher's second order).
                again = here.step(curvature, sides, self._precision, trial)
                second, better = self._tried(here, again, price)
                if better > max(achieved, 0):
                    trial = second
                    achieved = better
            is_surprise = trial is not None and self._watch(trial.quantities)
            before = here
            if trial is not None and achieved > 0:
                here = self._linearized(trial, here.cuts)
                met_a_kink = here.takes_cuts_from(before)
                curvature = before.learnt(curvature, here, proposed)
                self._run.show(trial.cost)
            elif trial is not None:
                here = self._linearized(here.trial, here.cuts) if is_surprise else here
                rows = here.overrated(trial)
                met_a_kink = here.adds_cuts(trial, self._slopes(trial, rows))

            length = float(np.abs(proposed.step).max())
            if achieved > promised / 2:
                radius = min(max(radius, 2 * length), _WIDEST)
            elif achieved < promised / 10 and not is_surprise:
                radius = _AT_A_KINK * radius if met_a_kink else length / 3
            if (is_slight and achieved > 0) or radius < _NARROWEST:
                break
        return here.reached(first, proposed, curvature)

    def _trial(self, z: Array, is_start: bool = False) -> Trial | None:
        leaf = self._run.space.tensor(z).requires_grad_()
        instance = self._run.instance(leaf)
        try:
            stated = torch.cat([instance.cost()[None], instance.flat_constraints()])
            with torch.no_grad():
                quantities = self._limits.quantities(instance, np.arange(self._limits.count))
        except PrecisionError:
            if is_start:
                raise
            return None
        if not stated.isfinite().all() or not quantities.isfinite().all():
            return None
        return Trial(z, leaf, instance, stated, array(quantities))

    def _tried(self, here: "_Local", step: Proposal, price: float) -> tuple[Trial | None, float]:
        """The design after the step, and the fall in its cost plus its priced violation."""
        space = self._run.space
        trial = self._trial(np.clip(here.z + step.step, space.low, space.high))
        if trial is None:
            return None, -np.inf
        saving = (here.trial.cost - trial.cost - float(self._tilt @ step.step)) / here.cost_scale
        return trial, saving + price * (here.violation(here.trial) - here.violation(trial))

    def _watch(self, quantities: Array) -> bool:
        """Linearize from now on those that are near their limits. Returns whether any is new."""
        values, jacobian = self._limits.combine(quantities)
        matters = (np.abs(jacobian)[values < _NEAR] > _MATTERS).any(0)
        is_new = bool((matters & ~self._watched).any())
        if not self._watched.any():
            self._watched[np.argsort(quantities)[:_ALWAYS_LINEARIZED]] = True
        self._watched |= matters
        if is_new:
            self._watched |= quantities < np.median(quantities[matters]) + _NEAR / 2
        return is_new

    def _linearized(self, trial: Trial, cuts: Cuts) -> "_Local":
        slopes = self._slopes(trial, np.flatnonzero(self._watched))
        stated = finite_jacobian(trial.stated, trial.leaf)
        return _Local(trial, self._limits, slopes, stated[0] + self._tilt, stated[1:], cuts)

    def _slopes(self, trial: Trial, rows: Index) -> Array:
        """[quantities, variables], with zeros for all but the `rows`."""
        slopes = np.zeros((self._limits.count, len(trial.z)))
        if not len(rows):
            return slopes
        is_free = not self._limits.costs_a_run_each
        together = (
            is_free or len(trial.z) < len(rows) or self._run.study.evaluator.takes_differences
        )
        for block in np.array_split(rows, 1 if together else -(-len(rows) // _BLOCK)):
            values = self._limits.quantities(trial.instance, block)
            slopes[block] = finite_jacobian(values, trial.leaf, is_free or len(block) <= _BLOCK)
        return slopes


class _Local:
    """The problem linearized at a design, in units in which every slope is about 1."""

    def __init__(
        self,
        trial: Trial,
        limits: Composite,
        slopes: Array,
        gradient: Array,
        stated_slopes: Array,
        cuts: Cuts,
    ) -> None:
        self.cuts = cuts
        self.trial = trial
        self.z = trial.z
        self._combine = limits.combine
        self._slopes = slopes
        self._stated_slopes = stated_slopes
        self.cost_scale = max(float(np.abs(gradient).sum()), 1e-6 * abs(trial.cost)) or 1.0
        self._gradient = gradient / self.cost_scale
        # In logarithms, a weight's curvature in a variable is that variable's share of it.
        self._roots = np.sqrt(np.maximum(np.abs(self._gradient), _LEAST_SHARE))

        values, jacobian = self._combine(trial.quantities)
        self._count = len(values)
        steepness = np.r_[np.abs(jacobian) @ np.abs(slopes).sum(1), np.abs(stated_slopes).sum(1)]
        scales = np.maximum(steepness, 0.1 * np.abs(np.r_[values, array(trial.stated[1:])]))
        self._scales = np.where(scales > 0, scales, 1.0)

    def violation(self, trial: Trial) -> float:
        return float(np.max(-self._values(trial), initial=0.0))

    def step(
        self,
        curvature: Array,
        sides: tuple[Array, Array],
        precision: float,
        through: Trial | None = None,
    ) -> Proposal:
        """The best one, on a linearization that is moved to be exact `through` a trial."""
        quantities = self.trial.quantities
        stated = array(self.trial.stated[1:])
        if through is not None:
            quantities = through.quantities - self._changes(through.z - self.z)[0]
            stated = array(through.stated[1:]) - self._stated_slopes @ (through.z - self.z)

        def limits(step: Array) -> tuple[Array, Array]:
            changes, slopes = self._changes(step)
            values, jacobian = self._combine(quantities + changes)
            values = np.r_[values, stated + self._stated_slopes @ step]
            slopes = np.r_[jacobian @ slopes, self._stated_slopes]
            return values / self._scales, slopes / self._scales[:, None]

        hessian = self._roots[:, None] * curvature * self._roots
        return best_step(self._gradient, hessian, limits, *sides, precision / 100)

    def overrated(self, trial: Trial) -> Index:
        """The few quantities whose fall below their prediction harmed the trial the most."""
        predicted = self.trial.quantities + self._changes(trial.z - self.z)[0]
        values, jacobian = self._combine(trial.quantities)
        harm = jacobian[values < 0].sum(0) * (predicted - trial.quantities)
        worst = np.argsort(-harm)[:_MOST_CUTS_AT_ONCE]
        return np.extract(harm[worst] > max(harm.max() / 10, 0), worst)

    def adds_cuts(self, trial: Trial, slopes: Array) -> bool:
        """Keep the `slopes` at another design where they show a kink. Returns whether any did."""
        step = trial.z - self.z
        rows = np.flatnonzero(kinks(self._slopes, slopes, step))
        theirs = Cuts(rows, np.zeros(len(rows)), slopes[rows], np.zeros(len(rows)))
        self.cuts = self.cuts.joined(theirs.moved(-step, self.trial.quantities - trial.quantities))
        return bool(len(rows))

    def takes_cuts_from(self, before: "_Local") -> bool:
        """After a step. Returns whether it crossed a kink that matters."""
        change = self.trial.quantities - before.trial.quantities
        self.cuts = before.cuts.moved(self.z - before.z, change)
        values, jacobian = self._combine(self.trial.quantities)
        matters = np.abs(jacobian)[values < _NEAR / 2].sum(0) > _MATTERS_MUCH
        return self.adds_cuts(before.trial, np.where(matters[:, None], before._slopes, 0.0))

    def _changes(self, step: Array) -> tuple[Array, Array]:
        return self.cuts.changes(self._slopes, step)

    def learnt(self, curvature: Array, there: "_Local", step: Proposal) -> Array:
        """The curvature after a step, by BFGS with Powell's damping.

        The quantities keep their weights, so the corners of the limits do not enter.
        """
        if step.violation > _MET:
            return curvature
        weights, stated_weights = self._weights(step)
        change = there._gradient * there.cost_scale / self.cost_scale - self._gradient
        seen = self._slopes.any(1) & ~kinks(self._slopes, there._slopes, there.z - self.z)
        change -= (weights * seen) @ (there._slopes - self._slopes)
        change -= stated_weights @ (there._stated_slopes - self._stated_slopes)
        roots = np.sqrt(self._roots * there._roots)
        s = (there.z - self.z) * roots
        y = change / roots
        pulled = curvature @ s
        expected = s @ pulled
        if expected < 1e-14:
            return curvature
        if s @ y < _POWELL * expected:
            share = (1 - _POWELL) * expected / (expected - s @ y)
            y = share * y + (1 - share) * pulled
        updated: Array = curvature - np.outer(pulled, pulled) / expected + np.outer(y, y) / (s @ y)
        return updated

    def reached(self, first: Trial, step: Proposal, curvature: Array) -> Descended:
        loosened = self._values(first) - self._values(self.trial)
        saving = (first.cost - self.trial.cost) / self.cost_scale
        return Descended(
            z=self.z,
            cost=self.trial.cost,
            gain=abs(saving - float(step.multipliers @ loosened)),
            is_feasible=self.violation(self.trial) < 10 * _MET,
            first_limits=self._combine(first.quantities)[0],
            limits=self._combine(self.trial.quantities)[0],
            steepness=self._scales[: self._count],
            multipliers=(step.multipliers / self._scales)[: self._count] * self.cost_scale,
            weights=self._weights(step)[0] * self.cost_scale,
            curvature=curvature,
            cuts=self.cuts,
        )

    def _values(self, trial: Trial) -> Array:
        values: Array = np.r_[self._combine(trial.quantities)[0], array(trial.stated[1:])]
        return values / self._scales

    def _weights(self, step: Proposal) -> tuple[Array, Array]:
        """The multipliers of the quantities, and of the problem's own constraints."""
        multipliers = step.multipliers / self._scales
        jacobian = self._combine(self.trial.quantities + self._changes(step.step)[0])[1]
        return multipliers[: self._count] @ jacobian, multipliers[self._count :]
