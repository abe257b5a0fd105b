"""The first-order reliability method."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from torchrel.analysis.estimator import Estimator, Findings
from torchrel.analysis.first_order.design_points import (
    Survey,
    differentiable,
    survey,
    unseen_inputs,
)
from torchrel.analysis.first_order.linearized import Linearized
from torchrel.analysis.first_order.search import HORIZON, Points
from torchrel.analysis.first_order.surfaces import Array, Surfaces, in_joint_space
from torchrel.analysis.goals import Goals
from torchrel.analysis.result import DesignPoint
from torchrel.checks import whole_number
from torchrel.engine.instance import Instance
from torchrel.errors import InputError
from torchrel.probability.discrete import is_stepped
from torchrel.probability.streams import Key

_NAMED = 6  # modes or inputs in one message
_MOST_TERMS = 500  # of a field, for a Hessian, which takes a backward pass for each
_POOR_FIT = 0.01  # the error in a correlation that is worth a note
_BEYOND = HORIZON + 1.5  # a β whose probability is exactly 0 in float64


class Form(Estimator):
    """Pf ≈ Φ(-β), where β is the distance to the nearest failure in standard normal space.

    A mode with several design points fails in the union of their half-spaces. Events are
    evaluated by MSR, with the correlations αᵢ·αⱼ.

    Attributes:
        probes: points tried for each mode in search of further design points; 0 for no search.
        curvature: whether to compute Hessians, to tell a saddle from a design point. FORM does
            without them for a field of over 500 terms.
        sources: the number of common sources in MSR; by default the fewest that fit exactly.
    """

    name = "form"
    is_approximate = True
    order: ClassVar[int] = 1
    max_iterations: int = 100
    probes: int = 32
    curvature: bool = True
    sources: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(
            max_iterations=whole_number(self.max_iterations, "max_iterations"),
            probes=whole_number(self.probes, "probes", 0),
            sources=None if self.sources is None else whole_number(self.sources, "sources", 0),
        )

    def _first_order(self, instance: Instance, turn: bool) -> "FirstOrder":
        require_smooth(instance, self.name)
        searched = Surfaces.of(instance.for_search())
        is_affordable = self.order > 1 or not _is_wide(instance)
        curvature = self.curvature and is_affordable
        found = survey(searched, len(instance.modes), self.max_iterations, self.probes, curvature)
        surfaces = Surfaces.of(instance)
        turn = (turn or len(found.points) > 1) and is_affordable
        beta, alpha = differentiable(surfaces, found.points, found.hessians, turn)
        unseen = unseen_inputs(searched, found.points, instance.inputs.dims, self.probes)
        return FirstOrder(instance, surfaces, found, beta, alpha, unseen)

    def estimate(self, instance: Instance, goals: Goals, key: Key) -> Findings:
        first = self._first_order(instance, turn=False)
        return first.findings(self.name, goals, first.linearized(first.beta, self.sources))


def _is_wide(instance: Instance) -> bool:
    return any(field.terms > _MOST_TERMS for field in instance.inputs.fields.values())


def require_smooth(instance: Instance, method: str) -> None:
    for name, marginal in instance.marginals:
        if is_stepped(marginal):
            raise InputError(
                f"method {method!r} needs smooth marginals, not {type(marginal).__name__} for "
                f"{name!r}; fit one with tr.fit, or use method 'auto'"
            )
    if not instance.dims:
        raise InputError(f"method {method!r} needs at least one random variable; use method 'auto'")


def certain_betas(found: Survey) -> Array:
    """For the limit states with no design point, a β whose probability is exactly 0 or 1."""
    return np.where(found.origin_fails[found.lost.which], -_BEYOND, _BEYOND)


@dataclass(frozen=True)
class FirstOrder:
    """The design points of an instance, with differentiable β and α in the modes' own spaces."""

    instance: Instance
    surfaces: Surfaces
    survey: Survey
    beta: Tensor
    alpha: Tensor
    unseen: list[int]
    """The inputs that bring failure nearer, though they have no slope at a design point."""

    def linearized(
        self, beta: Tensor, sources: int | None, approximation: str = "msr"
    ) -> Linearized:
        """With `beta` for the design points. A mode that has none never fails, or always does."""
        points = self.survey.points
        lost = self.survey.lost.which
        certain = self.surfaces.tensor(certain_betas(self.survey))
        alpha = in_joint_space(self.instance, self.alpha, points.which)
        return Linearized(
            [*points.which.tolist(), *lost.tolist()],
            torch.cat([beta, certain]),
            torch.cat([alpha, alpha.new_zeros(len(lost), alpha.shape[1])]),
            sources,
            approximation,
        )

    def findings(
        self, method: str, goals: Goals, linear: Linearized, **diagnostics: Any
    ) -> Findings:
        found = self.survey
        notes = [
            f"{method.upper()} is an approximation, with an error that is not known.",
            *self._notes(),
        ]
        failure = self._failure()
        pf = linear.probabilities(goals)
        if len(found.points) > 1:
            diagnostics |= _system_diagnostics(linear, goals)
        if diagnostics.get("fit_error", 0) > _POOR_FIT:
            notes.append(
                f"The fitted correlations are off by up to {diagnostics['fit_error']:.2g}."
            )
        if failure is not None:
            notes.append(failure)
        return Findings.approximate(
            pf,
            method=method,
            converged=failure is None,
            design_points=describe(self.instance, found.points, found.points.beta),
            diagnostics=diagnostics,
            notes=tuple(notes),
        )

    def _names(self, modes: Any) -> str:
        labels = [repr(self.instance.modes.labels[mode]) for mode in sorted(modes)]
        shown = ", ".join(labels[:_NAMED])
        return shown if len(labels) <= _NAMED else f"{shown} and {len(labels) - _NAMED} more"

    def _notes(self) -> list[str]:
        found = self.survey
        modes, counts = np.unique(found.points.which, return_counts=True)
        remarks = (
            (found.saddles, "The search for {} met a saddle, and went on from beside it."),
            (set(modes[counts > 1]), "There are several design points for {}; they were combined."),
            (found.ridges, "The design points of {} form a ridge, so Pf is too low; use sampling."),
            (
                set(found.lost.which) - set(found.stuck),
                "No design point was found for {}, which counts as certain to fail or to hold.",
            ),
        )
        notes = [text.format(self._names(which)) for which, text in remarks if which]
        if self.unseen:
            labels = [repr(self.instance.inputs.labels[entry]) for entry in self.unseen[:_NAMED]]
            notes.append(
                f"The limit state has no slope in {', '.join(labels)} at a design point, but falls "
                "farther out, as behind a jump or a maximum. Pf may be far too low; use 'auto'."
            )
        return notes

    def _failure(self) -> str | None:
        found = self.survey
        if np.isnan(found.lost.g).any():
            origin = self.surfaces.tensor(np.zeros((1, self.instance.dims)))
            self.instance.margins(origin)  # raises, naming the NaN, if it is there too
        if found.stuck:
            return (
                f"no design point was found for {self._names(found.stuck)}: the search did not "
                "converge, as on a kink or where nothing fails; use method 'auto'"
            )
        if not len(found.points):
            return (
                f"there is no design point for {self._names(found.lost.which)} within reach: it "
                "never fails, always fails, or has no slope; use method 'auto'"
            )
        return None


def describe(instance: Instance, points: Points, beta: Array) -> tuple[DesignPoint, ...]:
    """The points in the user's terms."""
    if not len(points):
        return ()
    input_dims = instance.inputs.dims
    u = instance.study.tensor(points.u)
    with torch.no_grad():
        x = instance.inputs.from_normal(u[:, :input_dims])
        columns = [x[name].reshape(len(u), -1) for name in instance.inputs.marginals]
        capacity = instance.capacities.from_normal(u[:, -1].expand(len(instance.modes), -1))
        columns.append(capacity.gather(0, torch.from_numpy(points.which).to(u.device)[None]).T)
    found = []
    importance = points.alpha**2
    for number, values in enumerate(torch.cat(columns, 1).tolist()):
        mode = int(points.which[number])
        own_capacity = ["capacity"] if instance.capacities.variable[mode] >= 0 else []
        labels = instance.inputs.labels + own_capacity
        point = DesignPoint(
            mode=instance.modes.labels[mode],
            beta=float(beta[number]),
            x=dict(zip(instance.inputs.value_labels + own_capacity, values, strict=False)),
            u=dict(zip(labels, points.u[number].tolist(), strict=False)),
            importance=dict(zip(labels, importance[number].tolist(), strict=False)),
        )
        found.append(point)
    return tuple(found)


def _system_diagnostics(linear: Linearized, goals: Goals) -> dict[str, Any]:
    system, planes = linear.system(goals.gates[0])
    with torch.no_grad():
        importance: dict[str, float] = {}
        for plane, share in zip(planes, system.importance().nan_to_num(0.0).tolist(), strict=True):
            label = goals.modes.labels[linear.owners[plane]]
            importance[label] = min(1.0, importance.get(label, 0.0) + share)
        diagnostics = {
            "sources": system.loadings.shape[1],
            "fit_error": system.fit_error,
            "integration_error": system.integration_error,
            "conditional_importance": importance,
        }
        if linear.over_planes(goals.gates[0]).is_union:
            for order, name in ((1, "first_order_bounds"), (2, "second_order_bounds")):
                diagnostics[name] = [bound.item() for bound in system.bounds(order)]
    return diagnostics
