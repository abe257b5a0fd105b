"""The mass and the stress stiffness of beams, from their cubic shape functions."""

import numpy as np
import torch
from torch import Tensor

from torchrel.structures.tensors import Resident

_POINTS, _WEIGHTS = np.polynomial.legendre.leggauss(4)  # exact for a product of two cubics
ALONG = Resident((_POINTS + 1) / 2)
"""The Gauss points, as shares of the length."""
_SHARES = Resident(_WEIGHTS / 2)


class Shapes:
    """Rows [..., members, points, 12] that give a member's motions from those of its two ends."""

    def __init__(self, axes: Tensor, lengths: Tensor) -> None:
        x, y, z = axes[..., None, :, :].unbind(-2)
        length = lengths[..., None, None]
        t = ALONG.on(axes)[:, None]
        rise = t**2 * (3 - 2 * t)
        tilt = 6 * t * (1 - t) / length
        none = 0 * t * x

        def across(moves: Tensor, turns: Tensor) -> Tensor:
            start, end = length * t * (1 - t) ** 2, length * t**2 * (t - 1)
            return torch.cat([(1 - rise) * moves, start * turns, rise * moves, end * turns], -1)

        def slope(moves: Tensor, turns: Tensor) -> Tensor:
            start, end = (1 - t) * (1 - 3 * t), t * (3 * t - 2)
            return torch.cat([-tilt * moves, start * turns, tilt * moves, end * turns], -1)

        along = torch.cat([(1 - t) * x, none, t * x, none], -1)
        self._translations = [along, across(y, z), across(z, -y)]
        self._twist = torch.cat([none, (1 - t) * x, none, t * x], -1)
        self._slopes = [slope(y, z), slope(z, -y)]
        self._spans = lengths[..., None] * _SHARES.on(axes)

    def translational_mass(self) -> Tensor:
        """For a unit mass in each unit of length."""
        return self._integrated(self._translations).sum(-3)

    def torsional_mass(self) -> Tensor:
        return self._integrated([self._twist]).sum(-3)

    def stress_stiffness(self) -> Tensor:
        """[..., members, points, 12, 12], for a unit tension at each point."""
        return self._integrated(self._slopes)

    def _integrated(self, rows: list[Tensor]) -> Tensor:
        stacked = torch.stack(rows, -2)
        return self._spans[..., None, None] * (stacked.mT @ stacked)
