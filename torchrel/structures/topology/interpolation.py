"""From design densities to material properties. Each is a plain function that can be replaced."""

import math
from typing import Any

import torch
from torch import Tensor

_ROUNDING_UNITS = 1000
VOID = 1e-3
"""The share of the solid's stiffness, as at a density of 0.1, below which an element is void."""


def simp(density: Tensor, penalty: Any = 3.0, floor: float = 1e-9) -> Tensor:
    """The modulus as a share of the solid's: floor + (1 - floor) ρᵖ (Bendsøe 1989)."""
    share: Tensor = floor + (1 - floor) * density**penalty
    return share


def heaviside(density: Tensor, sharpness: float, threshold: Any = 0.5) -> Tensor:
    """A smooth step from 0 to 1 (Wang, Lazarov and Sigmund 2011). Sharpness 0 changes nothing.

    A higher `threshold` erodes the layout. It may be a tensor that broadcasts with the density.
    """
    is_tensor = isinstance(threshold, Tensor)
    if not sharpness:
        return density + 0 * threshold if is_tensor else density
    tanh: Any = torch.tanh if is_tensor else math.tanh
    below = tanh(sharpness * threshold)
    above = tanh(sharpness * (1 - threshold))
    projected: Tensor = (below + torch.tanh(sharpness * (density - threshold))) / (below + above)
    return without_negative_rounding(projected)


def without_negative_rounding(density: Tensor) -> Tensor:
    """Void can come out just below 0, which has no mass and no root. The slope stays."""
    value = density.detach()
    rounding = _ROUNDING_UNITS * torch.finfo(value.dtype).eps
    return density - torch.where((value < 0) & (value > -rounding), value, 0.0)


def presence(share: Tensor) -> Tensor:
    """1 down to `VOID` of the solid's stiffness, and then smoothly to 0.

    Void would otherwise sag, vibrate and buckle on its own, as its stiffness falls faster than its
    mass (Pedersen 2000).
    """
    ratio = (share / VOID).clamp(max=1)
    return ratio**2 * (3 - 2 * ratio)
