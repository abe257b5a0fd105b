"""The forces and the stresses along the members of a solved frame."""

import functools
import itertools
from collections.abc import Mapping
from dataclasses import dataclass

import torch
from torch import Tensor

from torchrel.structures.solvers.natural import Solved

STATIONS = 11


@dataclass(frozen=True)
class Diagram:
    """A force along each member, for t from 0 to 1: (1 - t) start + t end + 4 t (1 - t) sag.

    Each part is [members, ...], with the samples innermost. With no load, there is no `sag`.
    """

    start: Tensor
    end: Tensor
    sag: Tensor | None = None

    def at(self, t: Tensor) -> Tensor:
        line = torch.addcmul(self.start, t, self.end - self.start)
        return line if self.sag is None else torch.addcmul(line, t * (1 - t), self.sag, value=4)

    def times(self, scale: Tensor) -> "Diagram":
        sag = None if self.sag is None else self.sag * scale
        return Diagram(self.start * scale, self.end * scale, sag)


class FrameState:
    """Results with the samples, or the load patterns, first.

    Forces along a member are given at 11 evenly spaced stations, on the last axis. A moment is
    EI times the curvature, so `moment_z` is positive where a horizontal 2-D beam sags.
    """

    def __init__(
        self,
        solved: Solved,
        natural: Tensor,
        spread: Tensor | None,
        section: Mapping[str, Tensor],
        is_round: bool,
        precision: torch.dtype,
    ) -> None:
        """`natural` is [natural forces, members, ...], and `spread` [axes, members, ...].

        That holds q·L along, and q·L² across, each member.
        """
        self._solved = solved
        self._natural = natural.unbind()
        self._spread = None if spread is None else spread.unbind()
        self._section = section
        self._is_round = is_round
        self._precision = precision
        self._is_plane = len(natural) == 3

    @functools.cached_property
    def displacement(self) -> Tensor:
        """[..., nodes, directions]: x, y, rz in 2-D; x, y, z, rx, ry, rz in 3-D."""
        by_node = torch.unflatten(self._solved.displacements(), -1, (-1, len(self._natural)))
        return by_node.to(self._precision)

    @functools.cached_property
    def axial_force(self) -> Tensor:
        return self._at_stations(self._axial)

    @functools.cached_property
    def moment_z(self) -> Tensor:
        return self._at_stations(self._moments[0])

    @functools.cached_property
    def moment_y(self) -> Tensor:
        if self._is_plane:
            return torch.zeros_like(self.moment_z)
        return self._at_stations(self._moments[1])

    @property
    def torque(self) -> Tensor:
        """[..., members]"""
        return self._by_member(0 * self._natural[0] if self._is_plane else self._natural[5])

    @functools.cached_property
    def stress(self) -> Tensor:
        """[..., members]: the largest normal stress, in magnitude, at any station and fibre."""
        section = self._section
        parts = [
            self._axial.times(1 / section["area"]),
            self._moments[0].times(section["height"] / (2 * section["iz"])),
        ]
        if not self._is_plane:
            parts.append(self._moments[1].times(section["width"] / (2 * section["iy"])))
        at_start = self._outermost([part.start for part in parts])
        largest = torch.maximum(at_start, self._outermost([part.end for part in parts]))
        if self._spread is not None:  # or else the stress is convex along the member
            for t in self._candidates(parts):
                largest = torch.maximum(largest, self._outermost([part.at(t) for part in parts]))
        return self._by_member(largest)

    @functools.cached_property
    def _axial(self) -> Diagram:
        force = self._natural[0]
        if self._spread is None:
            return Diagram(force, force)
        return Diagram(force + self._spread[0] / 2, force - self._spread[0] / 2)

    @functools.cached_property
    def _moments(self) -> list[Diagram]:
        """About the local z, and in 3-D the local y."""
        diagrams = []
        for plane, sign in enumerate((1,) if self._is_plane else (1, -1)):
            mean = self._natural[1 + 2 * plane]
            tilt = self._natural[2 + 2 * plane]
            sag = None
            if self._spread is not None:
                sag = self._spread[1 + plane] * (-sign / 8)
                mean = torch.add(mean, sag, alpha=-2 / 3)  # the moment at a fixed end, qL²/12
            diagrams.append(Diagram(mean - tilt, mean + tilt, sag))
        return diagrams

    def _outermost(self, stresses: list[Tensor]) -> Tensor:
        """Of the axial stress and the bending stresses."""
        axial, *bending = stresses
        if self._is_round and not self._is_plane:
            # As a norm, whose gradient at zero is zero.
            resultant: Tensor = torch.linalg.vector_norm(torch.stack(bending, -1), dim=-1)
            return axial.abs() + resultant
        return functools.reduce(torch.add, [part.abs() for part in stresses])

    @torch.no_grad()
    def _candidates(self, parts: list[Diagram]) -> list[Tensor]:
        """The inner stations at which the stress can be largest.

        At each corner of the section it is a parabola, so that is the station nearest its vertex.
        """
        if self._is_round and not self._is_plane:
            return list(self._stations[1:-1])
        rises = [part.end - part.start for part in parts]
        sags = [0.0 if part.sag is None else part.sag for part in parts]
        stations = []
        for signs in itertools.product((1, -1), repeat=len(parts) - 1):
            rise = rises[0] + sum(s * part for s, part in zip(signs, rises[1:], strict=True))
            sag = sum(s * part for s, part in zip(signs, sags[1:], strict=True))
            vertex = (rise / sag).mul_(1 / 8).add_(0.5).nan_to_num_(0.0).clamp(0, 1)
            stations.append(torch.round(vertex * (STATIONS - 1)) / (STATIONS - 1))
        return stations

    @functools.cached_property
    def _stations(self) -> Tensor:
        like = self._natural[0]
        return torch.linspace(0, 1, STATIONS, dtype=like.dtype, device=like.device)

    def _at_stations(self, diagram: Diagram) -> Tensor:
        values = diagram.at(self._stations.reshape(-1, *[1] * diagram.start.dim()))
        return values.movedim((0, 1), (-1, -2)).to(self._precision)

    def _by_member(self, values: Tensor) -> Tensor:
        return values.movedim(0, -1).to(self._precision)
