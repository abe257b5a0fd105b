"""Design variables."""

import math
from typing import Any

import torch

from torchrel.checks import finite_tensor, real_tensor, require, strict
from torchrel.errors import InputError
from torchrel.model.networks import Network


@strict
class Design:
    """A design variable: a number or a list as its start, and `bounds=(low, high)`.

    Each bound is a number, a list as long as the start, or None for no bound.

    The start may be a `torch.nn.Module`, which functions then receive with the design's parameters.
    A result holds those as one vector; `module` turns that into a module again.
    """

    def __init__(self, start: Any, bounds: tuple[Any, Any] = (None, None)) -> None:
        self._network = Network(start) if isinstance(start, torch.nn.Module) else None
        start = self._as_numbers(start)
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

    def module(self, values: Any) -> torch.nn.Module:
        """A copy of the module that was the start, with these parameters, in float64."""
        if self._network is None:
            raise InputError("this Design was not made from a torch.nn.Module")
        vector = finite_tensor(values, "the parameters")
        if vector.shape != self.start.shape:
            raise InputError(f"the module has {len(self.start)} parameters, not {vector.numel()}")
        return self._network.trained(vector)

    @property
    def _sizes(self) -> torch.Tensor:
        """A large change of each entry, if no bounds tell that."""
        if self._network is not None:
            return self._network.sizes.double().cpu()
        return torch.where(self.start == 0, 1.0, self.start.abs())

    def _as_numbers(self, value: Any) -> Any:
        is_module = isinstance(value, torch.nn.Module)
        return self._network.vector_of(value) if self._network and is_module else value

    def _as_received(self, value: torch.Tensor) -> Any:
        """What a user's function gets."""
        return value if self._network is None else self._network.bound(value)

    def _started_at(self, start: torch.Tensor) -> "Design":
        other = Design(start, (self.low, self.high))
        other._network = self._network
        return other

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
