"""A load at a point of a beam, or over a part of it. Places are shares t of the length."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchrel.checks import unbatched
from torchrel.devices import may_inspect
from torchrel.errors import InputError
from torchrel.structures.loads import stacked
from torchrel.structures.tensors import as_given, onto

_ROUNDING = 1e-9  # of the length, by which a load may lie beyond an end


@dataclass(frozen=True)
class Stated:
    """As a user gives it: the distances [2, ...] from the member's start, and a global vector."""

    member: int
    distances: Tensor
    vector: Tensor
    """[directions, ...]: a force, or a force for each unit of length."""
    is_point: bool

    @staticmethod
    def parse(given: Any, is_point: bool, members: int, dims: int) -> list["Stated"]:
        name = "point_loads" if is_point else "partial_loads"
        form = "(member, distance, force)" if is_point else "(member, from, to, load)"
        loads = []
        entries: Any = given if isinstance(given, list | tuple) else [None]
        for entry in entries:
            is_sound = isinstance(entry, list | tuple) and len(entry) == (3 if is_point else 4)
            if not is_sound or not hasattr(entry[-1], "__len__") or len(entry[-1]) != dims:
                raise InputError(f"{name} must be a list of {form}, the last of {dims} components")
            member, *distances, vector = entry
            if member not in range(members):
                raise InputError(f"{name} names member {member!r}; use 0 to {members - 1}")
            ends = [as_given(end, "a distance") for end in (distances[0], distances[-1])]
            parts = [as_given(part, "a load") for part in vector]
            loads.append(
                Stated(member, stacked(ends, "distances"), stacked(parts, "loads"), is_point)
            )
        return loads

    def on(self, axes: Tensor, lengths: Tensor) -> "SpanLoad":
        """For the members' `axes` [..., members, 3, 3]. A sample off its member gives NaN."""
        length = lengths[..., self.member]
        start, end = (distance / length for distance in onto(self.distances, lengths))
        is_on = (start >= -_ROUNDING) & (start <= end) & (end <= 1 + _ROUNDING)
        if not is_on.dim() and may_inspect(is_on) and not unbatched(is_on).all():
            places = " to ".join(dict.fromkeys(f"{d:g}" for d in unbatched(self.distances).ravel()))
            raise InputError(
                f"the load at {places} is not on member {self.member}, which runs from 0 to "
                f"{unbatched(length).max():g}; give distances from its start, in rising order"
            )
        total = torch.where(is_on, 1.0 if self.is_point else (end - start) * length, torch.nan)
        force = onto(self.vector, lengths).movedim(0, -1) * total[..., None]
        dims = force.shape[-1]
        local = (axes[..., self.member, :dims, :dims] @ force[..., None])[..., 0]
        return SpanLoad(self.member, start, end, length, force, local)


@dataclass(frozen=True)
class SpanLoad:
    """What it does to a simply supported span. `t` broadcasts with the samples."""

    member: int
    start: Tensor
    end: Tensor
    length: Tensor
    force: Tensor
    """Its resultant, [..., directions], globally; and in the member's axes:"""
    local: Tensor

    @property
    def centre(self) -> Tensor:
        return (self.start + self.end) / 2

    def passed(self, t: Tensor) -> Tensor:
        """The share of it that lies before t."""
        width = self.end - self.start
        spread = ((t - self.start) / torch.where(width > 0, width, 1.0)).clamp(0, 1)
        return torch.where(width > 0, spread, (t > self.start).to(t))

    def moment(self, t: Tensor) -> Tensor:
        """The sagging moment of a unit load, over the length."""
        passed = self.passed(t)
        arm = t - self.start - passed * (self.end - self.start) / 2
        return t * (1 - self.centre) - passed * arm

    def shear(self, t: Tensor) -> Tensor:
        """The slope of that in t. It is also the axial force of a unit load along a held member."""
        return 1 - self.centre - self.passed(t)

    def fixed_end_forces(self) -> Tensor:
        """The natural forces [..., deformations] that hold the member's ends still."""
        width = self.end - self.start
        offset = 1 - 2 * self.centre
        # The means over the load of t(1 - t), and of t(1 - t)(1 - 2t).
        even = (1 - offset**2) / 4 - width**2 / 12
        odd = offset * (1 - offset**2 - width**2) / 4
        along, *across = self.local.unbind(-1)
        forces = [0 * along]
        for part, sign in zip(across, (1, -1), strict=False):
            forces += [sign * part * self.length * even / 2, -sign * part * self.length * odd / 2]
        forces += [0 * along] * (len(across) - 1)
        return torch.stack(torch.broadcast_tensors(*forces), -1)

    def on_ends(self) -> Tensor:
        """The share of it that each end takes, [..., 2, directions]."""
        return torch.stack([1 - self.centre, self.centre], -1)[..., None] * self.force[..., None, :]
