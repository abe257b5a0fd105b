"""The reliability index approach, and what all the first-order strategies share."""

from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from torchrel.analysis.first_order.design_points import differentiable
from torchrel.analysis.first_order.form import require_smooth
from torchrel.analysis.first_order.linearized import APPROXIMATIONS, Linearized
from torchrel.analysis.first_order.search import HORIZON, Points, nearest_failure, started
from torchrel.analysis.first_order.surfaces import (
    Array,
    Surfaces,
    array,
    in_joint_space,
    own_dims,
    own_margins,
)
from torchrel.checks import one_of, whole_number
from torchrel.engine.instance import Instance
from torchrel.errors import ConvergenceError
from torchrel.optimization.drivers.program import MANY_VARIABLES
from torchrel.optimization.run import Run, Strategy
from torchrel.optimization.slacks import first_order_indices, slacks_of

_SAMPLED_MSR_PRECISION = 3e-5  # of the cost
_EXACT_MODES = 3  # up to this many modes, or inputs, MSR's integral is by quadrature
_EXACT_INPUTS = 2
_MATTERS = 9  # the β within which a search must converge


class FirstOrderStrategy(Strategy):
    """A strategy that meets its targets by FORM, with one design point for each mode.

    Attributes:
        approximation: how an event's probability follows from its modes'. "msr" is exact for the
            linearized modes. For comparison there are "sum", "independent",
            "independent-sensitivities" (the MSR value with the independent gradient) and
            "second-order" (Ditlevsen's upper bound).
        sources: the number of common sources in MSR; by default the fewest that fit exactly.
    """

    approximation: str = "msr"
    sources: int | None = None
    caveat = "The targets were met to first order; only the check can verify them."

    def __post_init__(self) -> None:
        super().__post_init__()
        one_of(self.approximation, "approximation", APPROXIMATIONS)
        if self.sources is not None:
            whole_number(self.sources, "sources", 0)

    def suited_to(self, run: Run) -> Strategy:
        require_smooth(run.first, self.name)
        return self

    def _noise(self, run: Run) -> float:
        """A sampled MSR, or a gradient that is not the value's own, limits the precision."""
        is_sampled = len(run.goals.modes) > _EXACT_MODES and run.first.inputs.dims > _EXACT_INPUTS
        is_noisy = is_sampled or self._has_borrowed_gradient
        return _SAMPLED_MSR_PRECISION if is_noisy and run.goals.has_event_of_interest else 0.0

    @property
    def _has_borrowed_gradient(self) -> bool:
        return False

    def _linearized(self, instance: Instance, beta: Tensor, alpha: Tensor) -> Linearized:
        """From every mode's β, and its α in its own space."""
        modes = np.arange(len(beta))
        joint = in_joint_space(instance, alpha, modes)
        return Linearized(modes.tolist(), beta, joint, self.sources, self.approximation)


def first_order_slacks(run: Run, linear: Linearized) -> Tensor:
    beta, pf = first_order_indices(run.goals, linear)
    run.believe(pf)
    return slacks_of(run.goals, beta)


@dataclass
class _Searches:
    u: Array
    """Each mode's design point at the driver's last step, or the origin."""
    last: Array
    """The same at the last design that was tried."""
    stuck: list[int] = field(default_factory=list)
    """The modes whose searches failed there."""


class Ria(FirstOrderStrategy):
    """β ≥ target, with a FORM search inside every evaluation (Enevoldsen and Sørensen 1994).

    Each search starts from the last design point.

    Attributes:
        correlation_gradient: whether an event's gradient includes the change in the modes'
            correlations. By default it does, except for a black box, where that costs runs, and
            above 300 variables, where a layout would turn into levers that make modes exclusive.
    """

    name = "ria"
    correlation_gradient: bool | None = None

    def _slacks(self, run: Run, linear: Linearized) -> Tensor:
        return first_order_slacks(run, linear)

    @property
    def _has_borrowed_gradient(self) -> bool:
        return self.approximation == "independent-sensitivities"

    def _turns(self, run: Run) -> bool:
        """Whether the gradient includes the turning of the design points."""
        if len(run.goals.modes) == 1 or not run.goals.has_event_of_interest:
            return False
        if self.correlation_gradient is not None:
            return self.correlation_gradient
        return not run.study.evaluator.takes_differences and len(run.space) <= MANY_VARIABLES

    def solve(self, run: Run, z: Array) -> Array:
        origin = np.zeros((len(run.goals.modes), own_dims(run.first)))
        searches = run.remembered("ria", _Searches(origin, origin))
        turns = self._turns(run)

        def constraints(instance: Instance, z: Tensor) -> Tensor:
            points = _design_points(instance, searches.u)
            run.assessed()
            if not np.isfinite(points.g).all():
                return z.new_full((len(run.goals.limits),), -np.inf)
            with np.errstate(all="ignore"):
                near = np.maximum(np.abs(points.beta), np.linalg.norm(points.u, axis=1)) < HORIZON
                is_stuck = near & ~points.converged & (np.abs(points.beta) < _MATTERS)
            searches.last = np.where(points.converged[:, None], points.u, 0.0)
            searches.stuck = np.flatnonzero(is_stuck).tolist()

            surfaces = Surfaces.of(instance)
            near_beta, near_alpha = differentiable(surfaces, points[near], None, turns)
            places = (surfaces.tensor(np.flatnonzero(near)),)
            beta = surfaces.tensor(np.where(points.g > 0, HORIZON, -HORIZON))
            beta = beta.index_put(places, near_beta)
            alpha = surfaces.tensor(0 * points.u).index_put(places, near_alpha)
            return self._slacks(run, self._linearized(instance, beta, alpha))

        def stepped() -> None:
            searches.u = searches.last

        noise = self._noise(run)
        solution = run.minimize(constraints, z, recorded=True, on_iterate=stepped, precision=noise)
        z = run.accept(solution)
        if searches.stuck and run.final:
            label = run.goals.modes.labels[searches.stuck[0]]
            raise ConvergenceError(f"FORM found no design point for {label!r}; use method 'auto'")
        return z


def _design_points(instance: Instance, start: Array) -> Points:
    """From `start`; or from the origin, if that leads to the far side of a failure region."""
    surfaces = Surfaces.of(instance.for_search())
    modes = np.arange(len(start))
    points = nearest_failure(surfaces, started(surfaces, start, modes))
    if not start.any():
        return points
    with torch.no_grad():
        at_origin = array(own_margins(instance, surfaces.tensor(0 * start[:1])))[:, 0]
    is_sound = points.converged & (points.beta * at_origin >= 0)
    if is_sound[start.any(1)].all():
        return points
    return nearest_failure(surfaces, started(surfaces, 0 * start, modes))
