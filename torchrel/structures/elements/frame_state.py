"""The forces and the stresses along the members of a solved frame."""

import functools
import itertools
from collections.abc import Callable, Mapping

import torch
from torch import Tensor

from torchrel.structures.elements.spans import Diagram, Spans
from torchrel.structures.solvers.natural import Solved

STATIONS = 11


class FrameState:
    """Results with the samples, or the load patterns, first.

    Forces along a member are given at 11 evenly spaced stations, on the last axis. A moment is
    EI times the curvature, so `moment_z` is positive where a horizontal 2-D beam sags.
    """

    def __init__(
        self,
        solved: Solved,
        reactions: Callable[[], Tensor],
        spans: Spans,
        section: Mapping[str, Tensor],
        is_round: bool,
        precision: torch.dtype,
    ) -> None:
        self._solved = solved
        self._reactions = reactions
        self._spans = spans
        self._natural = spans.natural
        self._section = section
        self._is_round = is_round
        self._precision = precision
        self._is_plane = spans.planes == 1

    @functools.cached_property
    def displacement(self) -> Tensor:
        """[..., nodes, directions]: x, y, rz in 2-D; x, y, z, rx, ry, rz in 3-D."""
        by_node = torch.unflatten(self._solved.displacements(), -1, (-1, len(self._natural)))
        return by_node.to(self._precision)

    @functools.cached_property
    def reaction(self) -> Tensor:
        """The forces and moments of the supports and the springs on the nodes, in that form."""
        return self._reactions().to(self._precision)

    @functools.cached_property
    def axial_force(self) -> Tensor:
        return self._at_stations(self._spans.at(0, self._places))

    @functools.cached_property
    def moment_z(self) -> Tensor:
        return self._at_stations(self._spans.at(1, self._places))

    @functools.cached_property
    def moment_y(self) -> Tensor:
        if self._is_plane:
            return torch.zeros_like(self.moment_z)
        return self._at_stations(self._spans.at(2, self._places))

    @functools.cached_property
    def shear_y(self) -> Tensor:
        """The slope of `moment_z` along the member; at a point load, that just before it."""
        return self._at_stations(self._spans.slope(1, self._places) / self._spans.lengths)

    @functools.cached_property
    def shear_z(self) -> Tensor:
        """The negative of the slope of `moment_y`."""
        if self._is_plane:
            return torch.zeros_like(self.shear_y)
        return self._at_stations(-self._spans.slope(2, self._places) / self._spans.lengths)

    @functools.cached_property
    def peak_moment_z(self) -> Tensor:
        """[..., members]: the largest size of `moment_z` anywhere along each, exactly."""
        return self._peak(1)

    @functools.cached_property
    def peak_moment_y(self) -> Tensor:
        return torch.zeros_like(self.peak_moment_z) if self._is_plane else self._peak(2)

    def _peak(self, part: int) -> Tensor:
        return self._by_member(self._spans.at(part, self._spans.critical(part)).abs().amax(0))

    @property
    def torque(self) -> Tensor:
        """[..., members]"""
        return self._by_member(0 * self._natural[0] if self._is_plane else self._natural[5])

    @functools.cached_property
    def stress(self) -> Tensor:
        """[..., members]: the largest size of the normal stress, at any station or load."""
        section = self._section
        scales = [1 / section["area"], section["height"] / (2 * section["iz"])]
        if not self._is_plane:
            scales.append(section["width"] / (2 * section["iy"]))
        if self._spans.loads:
            around = self._spans.around_loads()
            t = torch.cat([around, self._places.expand(-1, *around.shape[1:])])
            stresses = [self._spans.at(part, t) * scale for part, scale in enumerate(scales)]
            return self._by_member(self._outermost(stresses).amax(0))
        parts = [
            diagram.times(scale)
            for diagram, scale in zip(self._spans.diagrams, scales, strict=True)
        ]
        at_start = self._outermost([part.start for part in parts])
        largest = torch.maximum(at_start, self._outermost([part.end for part in parts]))
        if self._spans.spread is not None:  # or else the stress is convex along the member
            for t in self._candidates(parts):
                largest = torch.maximum(largest, self._outermost([part.at(t) for part in parts]))
        return self._by_member(largest)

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

    @property
    def _places(self) -> Tensor:
        """The stations, as [stations, 1, ...]."""
        return self._stations.reshape(-1, *[1] * self._natural[0].dim())

    def _at_stations(self, values: Tensor) -> Tensor:
        return values.movedim((0, 1), (-1, -2)).to(self._precision)

    def _by_member(self, values: Tensor) -> Tensor:
        return values.movedim(0, -1).to(self._precision)
