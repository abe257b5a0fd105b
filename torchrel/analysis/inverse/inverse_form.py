"""Inverse FORM."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

from torchrel.analysis.first_order.form import describe, require_smooth
from torchrel.analysis.first_order.search import Points, started, worst_on_sphere
from torchrel.analysis.first_order.surfaces import Index, Surfaces, array
from torchrel.analysis.result import DesignPoint
from torchrel.checks import finite_tensor, irregular, strict
from torchrel.display import Printable, Table, number
from torchrel.engine.study import Study
from torchrel.engine.transforms.guards import USE_DIFFERENCES, first_order_only, transformable
from torchrel.errors import ConvergenceError, InputError
from torchrel.model.problem import Problem
from torchrel.progress import Progress, reporting

_ASIDE = 0.3  # how far the starts lie from the steepest direction


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Performance(Printable):
    """Each mode's least margin at the distance β, which is at least 0 if the mode meets β."""

    margins: Mapping[str, Tensor]
    design_points: tuple[DesignPoint, ...]
    evaluations: int

    def _blocks(self) -> list[str | Table]:
        values = [value for part in self.margins.values() for value in part.reshape(-1).tolist()]
        rows = [
            [p.mode, number(p.beta), number(g)]
            for p, g in zip(self.design_points, values, strict=True)
        ]
        return [Table(("mode", "beta", "margin by inverse FORM"), rows)]


@strict
@transformable
def inverse_form(
    problem: Problem,
    beta: Any,
    *,
    design: Mapping[str, Any] | None = None,
    device: Any = None,
    progress: bool | Progress | None = None,
) -> Performance:
    """min g(u) at |u| = `beta` for every mode, differentiable in the design and the parameters."""
    with reporting(progress) as report:
        instance = Study(problem, device=device, progress=report).at(design)
        require_smooth(instance, "inverse_form")
        wanted = finite_tensor(beta, "beta").to(instance.device)
        if wanted.dim():
            raise InputError("beta must be one number")
        count = len(instance.modes)
        g, points = least_on_sphere(Surfaces.of(instance), wanted.expand(count), np.arange(count))
    return Performance(
        margins=instance.modes.split(g),
        design_points=describe(instance, points, np.full(count, wanted.item())),
        evaluations=instance.study.counts.evaluations,
    )


def least_on_sphere(surfaces: Surfaces, beta: Tensor, which: Index) -> tuple[Tensor, Points]:
    """At the minimum, g's derivative is that at a fixed direction (the envelope theorem).

    The steepest direction may lead to a saddle or to the lesser of two minima, so two searches
    start beside it and one opposite, and the lowest is kept.
    """
    alpha = started(surfaces, np.zeros((len(which), surfaces.dims)), which).alpha
    aside = _ASIDE * irregular(surfaces.dims).numpy()
    starts = np.concatenate([alpha + aside, alpha - aside, aside - alpha])
    starts /= np.linalg.norm(starts, axis=1, keepdims=True)
    radius = np.tile(array(beta), 3)
    points, direction = worst_on_sphere(surfaces, radius, starts, np.tile(which, 3))
    ranking = np.where(points.converged, points.g * np.sign(radius), np.inf).reshape(3, -1)
    best = ranking.argmin(0) * len(which) + np.arange(len(which))
    if not points.converged[best].all():
        raise ConvergenceError("inverse FORM did not converge; use a sampling method")
    g = surfaces.margins(beta[:, None] * surfaces.tensor(direction[best]), which)
    reason = f"inverse FORM has no second derivative; {USE_DIFFERENCES}"
    return first_order_only(g, reason), points[best]
