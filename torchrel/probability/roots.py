"""The roots of rising functions, for many entries at once."""

import math
from collections.abc import Callable

import torch
from torch import Tensor


def bisected(
    is_low: Callable[[Tensor], Tensor], low: Tensor, high: Tensor
) -> tuple[Tensor, Tensor]:
    """The neighbouring floats in [low, high] between which `is_low` turns false.

    The bits of a float rise with it, so 64 halvings reach the last digit at any size.
    """
    low = _ordinal(low)
    high = _ordinal(high)
    for _ in range(64):
        middle = (low >> 1) + (high >> 1) + (low & high & 1)
        rises = is_low(_from_ordinal(middle))
        low = torch.where(rises, middle, low)
        high = torch.where(rises, high, middle)
    return _from_ordinal(low), _from_ordinal(high)


def with_derivatives(root: Tensor, newton_step: Callable[[Tensor], Tensor]) -> Tensor:
    """Two Newton steps from a root leave its value, and give it first and second derivatives."""
    for _ in range(2):
        step = newton_step(root)
        root = root + (step - step.detach()).nan_to_num(0.0)
    return root


def increasing_root(residual: Callable[[Tensor], tuple[Tensor, Tensor]], x: Tensor) -> Tensor:
    """Newton's method inside a shrinking bracket. Two last steps carry the derivatives."""
    with torch.no_grad():
        low = torch.full_like(x, -math.inf)
        high = torch.full_like(x, math.inf)
        for iteration in range(60):
            value, slope = residual(x)
            if value.abs().max() < 1e-7:
                break
            low = torch.where(value < 0, x, low)
            high = torch.where(value < 0, high, x)
            reach = 2.0 ** (iteration + 1)
            step = x - (value / slope).clamp(-reach, reach)
            x = torch.where((step >= low) & (step <= high), step, (low + high) / 2)
    for _ in range(2 if torch.is_grad_enabled() else 1):
        value, slope = residual(x)
        x = x - value / slope
    return x


def _ordinal(x: Tensor) -> Tensor:
    """Whole numbers in the order of the floats."""
    return torch.where(x < 0, -1, 1) * x.abs().view(torch.int64)


def _from_ordinal(number: Tensor) -> Tensor:
    return number.sign() * number.abs().view(torch.float64)
