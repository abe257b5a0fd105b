"""Design variables."""

import math
from typing import Any

import torch

from torchrel.checks import finite_tensor, real_tensor, require, strict
from torchrel.errors import InputError


@strict
class Design:
    """A design variable: a number or a list as its start, and `bounds=(low, high)`.

    Each bound is a number, a list as long as the start, or None for no bound.
    """

    def __init__(self, start: Any, bounds: tuple[Any, Any] = (None, None)) -> None:
        self.start = finite_tensor(start, "the start of Design").detach().cpu().clone()
        if not hasattr(bounds, "__len__") or len(bounds) != 2:
            raise InputError(f"the bounds of Design are a pair (low, high), not {bounds!r}")
        self.low = self._bound(bounds[0], -math.inf)
        self.high = self._bound(bounds[1], math.inf)
        require(
            self.low <= self.high, "the high bound of Design must be at least the low", self.high
        )
        inside = (self.start >= self.low) & (self.start <= self.high)
        require(inside, "the start of Design must lie within its bounds", self.start)

    def _bound(self, value: Any, absent: float) -> torch.Tensor:
        bound = real_tensor(absent if value is None else value, "a bound of Design").detach().cpu()
        if bound.dim() and bound.shape != self.start.shape:
            raise InputError(
                f"a bound of Design has the shape {tuple(bound.shape)} and its start "
                f"{tuple(self.start.shape)}; give one number, or one for each entry"
            )
        return bound.expand(self.start.shape).clone()

    def __repr__(self) -> str:
        return f"Design({self.start.tolist()}, bounds=({self.low.tolist()}, {self.high.tolist()}))"
