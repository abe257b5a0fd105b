"""The forces along the members of a solved frame. Tensors have the members first, samples last."""

import functools
from dataclasses import dataclass

import torch
from torch import Tensor

from torchrel.structures.elements.span_loads import SpanLoad

_BESIDE = 1e-12  # of the length: either side of a point load, where a force jumps
_SIGNS = (1, -1)  # of the moments about z and y, for a deflection along y and z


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


class Spans:
    """Diagrams hold the end forces and the uniform loads. The other loads add their own.

    Args:
        natural: [natural forces, members, ...].
        spread: [axes, members, ...]: q·L along, and q·L² across, each member.
    """

    def __init__(
        self, natural: Tensor, spread: Tensor | None, loads: list[SpanLoad], lengths: Tensor
    ) -> None:
        self.natural = natural.unbind()
        self.spread = None if spread is None else spread.unbind()
        self.loads = loads
        self.lengths = lengths
        self.planes = len(natural) // 3

    @functools.cached_property
    def diagrams(self) -> list[Diagram]:
        """The axial force; then the moments about the local z, and in 3-D the local y."""
        force = self.natural[0]
        half = 0.0 if self.spread is None else self.spread[0] / 2
        diagrams = [
            Diagram(force, force) if self.spread is None else Diagram(force + half, force - half)
        ]
        for plane, sign in enumerate(_SIGNS[: self.planes]):
            mean = self.natural[1 + 2 * plane]
            tilt = self.natural[2 + 2 * plane]
            sag = None
            if self.spread is not None:
                sag = self.spread[1 + plane] * (-sign / 8)
                mean = torch.add(mean, sag, alpha=-2 / 3)  # the moment at a fixed end, qL²/12
            diagrams.append(Diagram(mean - tilt, mean + tilt, sag))
        return diagrams

    def _with_loads(self, values: Tensor, t: Tensor, part: int, is_slope: bool) -> Tensor:
        """`values` and `t` are [places, members or 1, ...]."""
        for load in self.loads:
            at = t[:, load.member if t.shape[1] > 1 else 0]
            size = load.local[..., part]
            if part:
                size = size * load.length * -_SIGNS[part - 1]
            effect = size * (load.moment(at) if part and not is_slope else load.shear(at))
            member = torch.full((1,), load.member, device=values.device)
            values = values.index_add(1, member, effect.expand_as(values[:, 0])[:, None])
        return values

    def at(self, part: int, t: Tensor) -> Tensor:
        """The force of that diagram, with all the loads."""
        return self._with_loads(self.diagrams[part].at(t), t, part, is_slope=False)

    def slope(self, part: int, t: Tensor) -> Tensor:
        """Of a moment, in t."""
        diagram = self.diagrams[part]
        slope = diagram.end - diagram.start + 0 * t
        if diagram.sag is not None:
            slope = slope + 4 * (1 - 2 * t) * diagram.sag
        return self._with_loads(slope, t, part, is_slope=True)

    @functools.cached_property
    def breaks(self) -> Tensor:
        """[places, members, ...]: the ends of the stretches over which a moment is one parabola."""
        zero = torch.zeros_like(self.natural[0])
        rows = [zero, zero + 1]
        counts = [2] * len(zero)
        for load in self.loads:
            member = torch.full((1,), load.member, device=zero.device)
            for place in (load.start, load.end):
                if counts[load.member] == len(rows):
                    rows.append(zero)
                row = counts[load.member]
                rows[row] = rows[row].index_copy(0, member, place.clamp(0, 1).expand_as(zero[:1]))
                counts[load.member] += 1
        return torch.stack(rows).sort(0).values

    def critical(self, part: int) -> Tensor:
        """The places at which that moment can be largest: the breaks, and where the shear is 0."""
        start = self.breaks[:-1]
        width = self.breaks[1:] - start
        first, second = (self.slope(part, start + share * width) for share in (0.25, 0.75))
        fall = first - second
        vertex = 0.25 + 0.5 * first / torch.where(fall == 0, 1.0, fall)
        return torch.cat([self.breaks, start + width * vertex.clamp(0, 1)])

    def around_loads(self) -> Tensor:
        """Every place where a stress can peak because of a point load or a partial one."""
        critical = [self.critical(1 + plane) for plane in range(self.planes)]
        return torch.cat([*critical, self.breaks + _BESIDE]).clamp(0, 1)
