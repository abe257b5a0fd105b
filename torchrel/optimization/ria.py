"""The reliability index approach, and what all the first-order strategies share."""

import numpy as np
import torch
from torch import Tensor

from torchrel.analysis.design_points import differentiable
from torchrel.analysis.form import require_smooth
from torchrel.analysis.linearized import APPROXIMATIONS, Linearized
from torchrel.analysis.search import HORIZON, nearest_failure, started
from torchrel.analysis.surfaces import Array, Surfaces, array, in_joint_space, own_dims, own_margins
from torchrel.checks import one_of, whole_number
from torchrel.engine.study import Instance
from torchrel.errors import ConvergenceError
from torchrel.model.events import at_least
from torchrel.optimization.margins import index, margins
from torchrel.optimization.run import MANY_VARIABLES, Run, Strategy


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
    _caveat = "The targets were met to first order; only the check can verify them."

    def __post_init__(self) -> None:
        super().__post_init__()
        one_of(self.approximation, "approximation", APPROXIMATIONS)
        if self.sources is not None:
            whole_number(self.sources, "sources", 0)

    def _for(self, run: Run) -> Strategy:
        require_smooth(run.first, self.name)
        return self

    def _noise(self, run: Run) -> float:
        """A sampled MSR, or a gradient that is not the value's own, limits the precision."""
        on_event = any(row >= run.goals.system_row for row in run.goals.floors)
        sampled = len(run.goals.modes) > 3 and run.first.inputs.dims > 2
        inexact = self.name == "ria" and self.approximation == "independent-sensitivities"
        return 3e-5 * (on_event and (sampled or inexact))

    def _linearized(self, instance: Instance, beta: Tensor, alpha: Tensor) -> Linearized:
        """From every mode's β, and its α in its own space."""
        modes = np.arange(len(beta))
        joint = in_joint_space(instance, alpha, modes)
        return Linearized(modes.tolist(), beta, joint, self.sources, self.approximation)


def first_order_margins(run: Run, linear: Linearized) -> Tensor:
    pf = linear.rows(run.goals, list(run.goals.floors))
    run.believe(pf)
    known = dict(enumerate(linear.beta))
    for row in run.goals.floors:  # where failure is nearly certain, survival still has a slope
        if row >= run.goals.system_row and pf[row] > 0.999 and linear.approximation == "msr":
            survival = linear.probability(at_least(1, [run.goals.gate(row)], negated=True))
            known[row] = -index(survival)
    return margins(run.goals, pf, known)


class Ria(FirstOrderStrategy):
    """β ≥ target, with a FORM search inside every evaluation (Enevoldsen and Sørensen 1994).

    Each search starts from the last design point.

    Attributes:
        correlation_gradient: whether an event's gradient includes the change in the modes'
            correlations. By default it does, except for a black box, where that is dear, and above
            300 variables, where a layout would turn into levers that make its modes exclusive.
    """

    name = "ria"
    correlation_gradient: bool | None = None

    def _margins(self, run: Run, linear: Linearized) -> Tensor:
        return first_order_margins(run, linear)

    def _solve(self, run: Run, z: Array) -> Array:
        count, turns = len(run.goals.modes), self.correlation_gradient
        own = run.state.setdefault(
            "ria", {"u": np.zeros((count, own_dims(run.first))), "stuck": []}
        )
        if turns is None:
            turns = not run.study.statement.is_outside and len(z) <= MANY_VARIABLES
        turns = turns and count > 1 and any(row >= run.goals.system_row for row in run.goals.floors)

        def constraints(instance: Instance, z: Tensor) -> Tensor:
            searched = Surfaces.of(instance.for_search())
            points = nearest_failure(searched, started(searched, own["u"], np.arange(count)))
            run.assessed()
            if own["u"].any():  # a warm start can lead to the far side of a failure region
                with torch.no_grad():
                    origin = array(own_margins(instance, searched.tensor(0 * own["u"][:1])))[:, 0]
                if not (points.converged & (points.beta * origin >= 0))[own["u"].any(1)].all():
                    points = nearest_failure(
                        searched, started(searched, 0 * own["u"], np.arange(count))
                    )
            if not np.isfinite(points.g).all():
                return z.new_full((len(run.goals.limits),), -np.inf)
            with np.errstate(all="ignore"):
                near = (np.abs(points.beta) < HORIZON) & (
                    np.linalg.norm(points.u, axis=1) < HORIZON
                )
            own["last"] = np.where(points.converged[:, None], points.u, 0.0)
            own["stuck"] = np.flatnonzero(
                near & ~points.converged & (np.abs(points.beta) < 9)
            ).tolist()
            found, direction = differentiable(Surfaces.of(instance), points[near], None, turns)
            rows = (searched.tensor(np.flatnonzero(near)),)
            beta = searched.tensor(np.where(points.g > 0, HORIZON, -HORIZON)).index_put(rows, found)
            alpha = searched.tensor(0 * points.u).index_put(rows, direction)
            return self._margins(run, self._linearized(instance, beta, alpha))

        z = run.accept(
            run.minimize(
                constraints,
                z,
                recorded=True,
                on_iterate=lambda: own.update(u=own["last"]),
                precision=self._noise(run),
            )
        )
        if own["stuck"] and run.final:
            label = run.goals.modes.labels[own["stuck"][0]]
            raise ConvergenceError(f"FORM found no design point for {label!r}; use method 'auto'")
        return z
