"""Correlation functions of the squared distance s, with their first two derivatives in s."""

from collections.abc import Callable

import torch
from torch import Tensor

_NEAREST = 1e-14  # a squared distance, below which the root would have no gradient
_FARTHEST = 400.0  # beyond which the correlation is 0, and subnormal numbers would be slow

Kernel = Callable[[Tensor, int], Tensor]
"""From s and the order of the derivative."""


def gaussian(s: Tensor, order: int) -> Tensor:
    """exp(-s/2), for a very smooth model."""
    value = torch.exp(s.clamp(0, _FARTHEST) * -0.5)
    return value * (-0.5) ** order if order else value


def matern52(s: Tensor, order: int) -> Tensor:
    """(1 + a + a²/3) exp(-a) with a = √(5s), which forgives a kink."""
    a = (5 * s.clamp(_NEAREST, 20 * _FARTHEST)).sqrt()
    decay = torch.exp(-a)
    if order == 0:
        return torch.addcmul(1 + a, a, a, value=1 / 3) * decay
    return -5 / 6 * (1 + a) * decay if order == 1 else 25 / 12 * decay


KERNELS: dict[str, Kernel] = {"gaussian": gaussian, "matern52": matern52}


def squared_distances(a: Tensor, b: Tensor) -> Tensor:
    """[len(a), len(b)]"""
    return torch.addmm(a.square().sum(1, keepdim=True) + b.square().sum(1), a, b.T, alpha=-2)


def with_values(kernel: Kernel, at: Tensor, points: Tensor, sloped: int) -> Tensor:
    """The correlations of the values `at` some places with the observations.

    Those are the values at all the `points`, and then the slopes at the last `sloped` of them.
    """
    s = squared_distances(at, points)
    values = kernel(s, 0)
    if not sloped:
        return values
    offsets = at[:, None] - points[-sloped:]
    slopes = -2 * kernel(s[:, -sloped:], 1)[..., None] * offsets
    return torch.cat([values, slopes.flatten(1)], 1)


def among(kernel: Kernel, points: Tensor, sloped: int) -> Tensor:
    """The correlation matrix of those observations (Morris, Mitchell and Ylvisaker 1993)."""
    top = with_values(kernel, points, points, sloped)
    if not sloped:
        return top
    last = points[-sloped:]
    offsets = last[:, None] - last
    s = offsets.square().sum(-1)[..., None, None]
    eye = torch.eye(last.shape[1], dtype=last.dtype, device=last.device)
    blocks = -4 * kernel(s, 2) * offsets[..., None] * offsets[..., None, :] - 2 * kernel(s, 1) * eye
    slopes = blocks.transpose(1, 2).reshape(last.numel(), last.numel())
    return torch.cat([top, torch.cat([top[:, len(points) :].T, slopes], 1)])
