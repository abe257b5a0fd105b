"""Cross-sections of beams. Dimensions may be tensors, [..., members] as other properties are."""

import math
from dataclasses import dataclass
from typing import Any

import torch

from torchrel.checks import real_tensor, require, strict
from torchrel.devices import following, may_inspect

__all__ = ["Section", "box", "circle", "i_beam", "rectangle", "tube"]


@strict
@dataclass(frozen=True, kw_only=True, eq=False)
class Section:
    """The height lies along a member's local y axis, which is in the plane of a 2-D frame.

    `iz` resists bending in that plane, `iy` out of it, and `j` twisting. `height` and `width` place
    the outermost fibres: on the corners, or on a circle if the section is `round`.
    """

    area: Any
    iz: Any
    iy: Any
    j: Any
    height: Any
    width: Any
    round: bool = False


def _fitting(inner: Any, rule: str) -> Any:
    """Samples are not checked: one that does not fit has no positive stiffness, or is solid.

    Where a check would wait for the device, a dimension that does not fit becomes NaN.
    """
    tensor = real_tensor(inner, "a dimension")
    if tensor.dim() >= 2:
        return inner
    if isinstance(inner, torch.Tensor) and not may_inspect(tensor):
        return torch.where(inner >= 0, inner, torch.nan)
    require(tensor >= 0, f"{rule}, so the room left inside must be at least 0", tensor)
    return inner


@following
def rectangle(width: Any, height: Any) -> Section:
    w = real_tensor(width, "width")
    h = real_tensor(height, "height")
    long = torch.maximum(w, h)
    short = torch.minimum(w, h)
    j = long * short**3 * (1 / 3 - 0.21 * short / long * (1 - (short / long) ** 4 / 12))  # Roark
    return Section(area=w * h, iz=w * h**3 / 12, iy=h * w**3 / 12, j=j, height=h, width=w)


@following
def tube(diameter: Any, wall: Any) -> Section:
    bore = _fitting(diameter - 2 * wall, "the wall of a tube cannot pass its radius")
    area = math.pi * (diameter**2 - bore**2) / 4
    inertia = math.pi * (diameter**4 - bore**4) / 64
    return Section(
        area=area,
        iz=inertia,
        iy=inertia,
        j=2 * inertia,
        height=diameter,
        width=diameter,
        round=True,
    )


def circle(diameter: Any) -> Section:
    return tube(diameter, diameter / 2)


@following
def box(width: Any, height: Any, wall: Any) -> Section:
    """A hollow rectangle, with Bredt's torsion constant."""
    w, h = (
        _fitting(side - 2 * wall, "the walls of a box cannot overlap") for side in (width, height)
    )
    return Section(
        area=width * height - w * h,
        iz=(width * height**3 - w * h**3) / 12,
        iy=(height * width**3 - h * w**3) / 12,
        j=2 * wall * ((width - wall) * (height - wall)) ** 2 / (width + height - 2 * wall),
        height=height,
        width=width,
    )


@following
def i_beam(width: Any, height: Any, flange: Any, web: Any) -> Section:
    """`flange` and `web` are thicknesses. Warping is free."""
    rule = "the flanges and the web of an I-beam must fit its height and width"
    h = _fitting(height - 2 * flange, rule)
    beside = _fitting(width - web, rule)
    return Section(
        area=2 * width * flange + h * web,
        iz=(width * height**3 - beside * h**3) / 12,
        iy=(2 * flange * width**3 + h * web**3) / 12,
        j=(2 * width * flange**3 + (height - flange) * web**3) / 3,
        height=height,
        width=width,
    )
