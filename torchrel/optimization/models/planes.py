"""The modes as planes in standard normal space, which follow the design.

Each plane touches its mode near a design point u = r α. With that point held still, its distance
from the origin at any design is β = r + m(u)/|∇m|, for one evaluation of the model (Du and Chen
2004). A mode that fails in several ways, as |stress| does, has a plane for each.
"""

import dataclasses
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchrel.analysis.first_order.search import Points, started, worst_on_sphere
from torchrel.analysis.first_order.surfaces import (
    Array,
    Index,
    Surfaces,
    array,
    own_dims,
    own_sides,
)
from torchrel.engine.altered import Smoothed
from torchrel.engine.instance import Instance

_KNEE = 1 / 8  # of the mean capacity: above it a margin is a difference of logarithms
_TOLERANCE = 2e-3  # of the searches, so a direction is within 0.02, and β within 0.001
_SEARCH_STEPS = 8  # in each cycle; the next one carries on
_ALIKE = 0.98  # the cosine at which two planes of a mode are taken for one
_LEAST_SLOPE = 1e-3  # of a mode with no scatter, whose limit then acts as a steep constraint
_REMOTE = 3.0  # in β past the farthest radius: a mode's further planes are dropped there


@dataclass(frozen=True)
class Planes:
    modes: Index
    alpha: Array
    """[planes, own dims]: the unit vectors toward failure."""
    radius: Array
    slope: Array
    beta: Array
    """At the design for which they were made."""
    knees: Array
    """For each mode, the size below which its margin is linear; 0 if it always is."""

    @staticmethod
    def none() -> "Planes":
        empty = np.zeros(0)
        return Planes(np.zeros(0, np.intp), np.zeros((0, 0)), empty, empty, empty, empty)

    def __len__(self) -> int:
        return len(self.modes)

    def __getitem__(self, rows: np.ndarray) -> "Planes":
        parts = (self.modes, self.alpha, self.radius, self.slope, self.beta)
        return Planes(*(part[rows] for part in parts), self.knees)  # type: ignore[call-arg]

    def betas(self, instance: Instance) -> Tensor:
        """At the instance's design, which autograd can follow."""
        surfaces = comparable(instance, self.knees)
        tensor = surfaces.tensor
        margins = surfaces.margins(tensor(self.radius[:, None] * self.alpha), self.modes)
        return tensor(self.radius) + margins / tensor(self.slope)

    def as_points(self) -> Points:
        """The planes' nearest points, as the design points that they stand for."""
        u = self.beta[:, None] * self.alpha
        return Points(self.modes, u, np.zeros(len(self)), -self.alpha, np.ones(len(self), bool))

    def joined(self, points: Points) -> "Planes":
        """With a plane at each of these design points, to be searched from."""
        return Planes(
            np.r_[self.modes, points.which],
            np.r_[self.alpha, points.alpha],
            np.r_[self.radius, points.beta],
            np.r_[self.slope, np.zeros(len(points))],
            np.r_[self.beta, points.beta],
            self.knees,
        )


def knees_of(instance: Instance) -> Array:
    return _KNEE * np.abs(array(instance.capacities.nominal()))


def relative_margins(capacity: Tensor, response: Tensor, knee: Tensor) -> Tensor:
    """asinh(capacity/knee) - asinh(response/knee), or the plain margin where the knee is 0.

    That has the margin's sign, and is about ln(capacity/response). So it is nearly linear in the
    logarithms of a structure's sizes, and its design points hardly move as the structure is scaled.
    """
    size = torch.where(knee > 0, knee, 1.0)
    in_logs = torch.asinh(capacity / size) - torch.asinh(response / size)
    return torch.where(knee > 0, in_logs, capacity - response)


def comparable(instance: Instance, knees: Array) -> Surfaces:
    """The modes' relative margins, with smooth marginals."""
    instance = Smoothed.of(instance)
    instance.warm()
    by_mode = instance.study.tensor(knees)

    def margins(u: Tensor, which: Index) -> Tensor:
        modes = torch.from_numpy(which).to(instance.device)
        capacity, response = (side.gather(0, modes[None])[0] for side in own_sides(instance, u))
        return relative_margins(capacity, response, by_mode[modes])

    return Surfaces(margins, own_dims(instance), instance.device, _TOLERANCE)


def first_planes(instance: Instance, modes: Index, radius: Array) -> Planes:
    """One for each of the `modes`, in the direction of its steepest descent at the origin."""
    knees = knees_of(instance)
    surfaces = comparable(instance, knees)
    at_origin = started(surfaces, np.zeros((len(modes), surfaces.dims)), modes)
    alpha = np.nan_to_num(at_origin.alpha, posinf=0.0, neginf=0.0)
    return Planes(modes, alpha, radius, np.zeros(len(modes)), radius, knees)


def with_opposites(planes: Planes, inputs: int) -> Planes:
    """With a start for each plane whose `inputs` are reversed: a load may act either way."""
    alpha = planes.alpha.copy()
    alpha[:, :inputs] *= -1
    turned = np.flatnonzero(alpha[:, :inputs].any(1))
    doubled = planes[np.r_[np.arange(len(planes)), turned]]
    return dataclasses.replace(doubled, alpha=np.r_[planes.alpha, alpha[turned]])


def searched(instance: Instance, planes: Planes, low: Array, high: Array, known: int) -> Planes:
    """The planes after inverse FORM at their β, which is kept between each mode's `low` and `high`.

    Those after the first `known` are trials, and stay only if their search converges.
    """
    surfaces = comparable(instance, planes.knees)
    radius = np.clip(np.nan_to_num(planes.beta), low[planes.modes], high[planes.modes])
    points, alpha = worst_on_sphere(surfaces, radius, planes.alpha, planes.modes, _SEARCH_STEPS)
    for _ in range(3):  # a model may be undefined so far out
        undefined = np.flatnonzero(~np.isfinite(points.g + points.slope))
        if not len(undefined):
            break
        radius[undefined] /= 2
        u = radius[undefined, None] * alpha[undefined]
        points.move(undefined, u, *surfaces.linearize(u, planes.modes[undefined]))

    is_relative = planes.knees[planes.modes] > 0
    least = _LEAST_SLOPE * np.where(is_relative | (points.g == 0), 1.0, np.abs(points.g))
    slope = np.nan_to_num(points.slope, posinf=0.0)
    # A mode with no scatter keeps its scale, which would vanish with its margin.
    slope = np.where((slope == 0) & (planes.slope > 0), planes.slope, np.fmax(slope, least))
    found = Planes(planes.modes, alpha, radius, slope, radius + points.g / slope, planes.knees)

    is_minimum = points.converged & (np.vecdot(points.alpha, alpha) > 0)
    order = np.argsort(found.beta, kind="stable")
    order = order[((order < known) | is_minimum[order])]
    return found[_distinct(found, order, high)]


def _distinct(planes: Planes, order: Index, high: Array) -> Index:
    """Each mode's nearest plane, and its others that are unlike it and not remote."""
    kept: dict[int, list[int]] = {}
    for number in order.tolist():
        mode = int(planes.modes[number])
        others = kept.setdefault(mode, [])
        if others:
            is_remote = not planes.beta[number] < max(high[mode], planes.beta[others[0]]) + _REMOTE
            cosines = planes.alpha[others] @ planes.alpha[number]
            if is_remote or not planes.alpha[number].any() or cosines.max() > _ALIKE:
                continue
        others.append(number)
    return np.array([number for mode in sorted(kept) for number in kept[mode]], dtype=np.intp)
