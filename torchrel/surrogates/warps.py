"""Monotone changes of scale, under which a model may be nearly linear.

A product of powers, as most structural responses are, is linear in logarithms. asinh is a logarithm
far from 0, and unlike one it is defined everywhere.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

_LARGEST = 200.0  # of a warped value, whose sinh is then still finite
_FAR_FROM_ZERO = 1.0  # deviations, for the mean of an input that may be taken by its logarithm
_KNEE = 0.1  # of the distance from a bound to the nearest value
_BOUNDS = (0.03, 0.3, 1.5)  # deviations beyond the values, at which a bound is tried
_SIZES = (0.3, 1.0)  # of a typical value, beyond which values of both signs are compressed


@dataclass(frozen=True)
class Warp:
    """t = (asinh((x - origin)/knee) - centre)/scale by column. A knee of 0 means no asinh."""

    origin: Tensor
    knee: Tensor
    centre: Tensor
    scale: Tensor

    @staticmethod
    def standardizing(x: Tensor, origin: Tensor, knee: Tensor) -> "Warp":
        bent = Warp(origin, knee, torch.zeros_like(knee), torch.ones_like(knee))(x)
        scale = bent.std(0) if len(x) > 1 else torch.ones_like(knee)
        return Warp(origin, knee, bent.mean(0), torch.where(scale > 0, scale, 1.0))

    def _reduced(self, x: Tensor) -> Tensor:
        return (x - self.origin) / torch.where(self.knee > 0, self.knee, 1.0)

    def __call__(self, x: Tensor) -> Tensor:
        bent = self._reduced(x)
        if self.knee.any():
            bent = torch.where(self.knee > 0, bent.asinh(), bent)
        return (bent - self.centre) / self.scale

    def inverse(self, t: Tensor) -> Tensor:
        bent = torch.addcmul(self.centre, t, self.scale)
        straight = self.knee * bent.clamp(-_LARGEST, _LARGEST).sinh()
        return self.origin + torch.where(self.knee > 0, straight, bent)

    def slope(self, x: Tensor) -> Tensor:
        """dt/dx"""
        stretch = torch.hypot(self.knee, x - self.origin)
        return 1 / (self.scale * torch.where(self.knee > 0, stretch, 1.0))


def input_warps(x: Tensor) -> list[Warp]:
    """For runs [n, dims]: none; and the logarithm of the inputs that keep their sign."""
    zero = torch.zeros_like(x[0])
    keeps_sign = (x.amin(0) * x.amax(0) > 0) & (x.mean(0).abs() > _FAR_FROM_ZERO * x.std(0))
    is_positive = (x.amin(0) > 0) & (x.log().std(0) > 1)  # spanning decades
    warps = [Warp.standardizing(x, zero, zero)]
    if (keeps_sign | is_positive).any():
        knee = torch.where(keeps_sign | is_positive, _KNEE * x.abs().amin(0), 0.0)
        warps.append(Warp.standardizing(x, zero, knee))
    return warps


def output_warps(y: Tensor) -> list[Warp]:
    """For values [n]: none; and logarithms of their distance from 0, or from a bound beyond them.

    A bound above the values would hide that larger ones are possible, so it is tried only where
    values of both signs have been seen.
    """
    zero = y.new_zeros(())
    least = y.min()
    most = y.max()
    pairs = [(zero, zero)]
    if least > 0:
        pairs.append((zero, _KNEE * least))
    else:
        pairs += [(zero, size * y.abs().quantile(0.75)) for size in _SIZES]
    for distance in _BOUNDS if most > least else ():
        gap = distance * y.std()
        pairs.append((least - gap, _KNEE * gap))
        if least < 0 < most:
            pairs.append((most + gap, _KNEE * gap))
    return [Warp.standardizing(y, origin, knee) for origin, knee in pairs]
