"""Design variables."""

import math
import os
from collections.abc import Mapping
from typing import Any

import torch

from torchrel.checks import finite_tensor, real_tensor, require, strict
from torchrel.errors import ArgumentError, InputError
from torchrel.model.catalogue import Catalogue, Rows
from torchrel.model.networks import Network

_SAME = 1e-6  # a start this near to a choice or a bound is on it, as one in single precision is
_ROUNDING = 1e-12


@strict
class Design:
    """A design variable: a number or a list as its start, and `bounds=(low, high)`.

    Each bound is a number, a list as long as the start, or None for no bound.

    With `choices=`, each entry takes one of a list of numbers, or one row of a `Catalogue`. The
    start of rows is their names or their numbers, and a result holds their numbers.

    The start may be a `torch.nn.Module`, which functions then receive with the design's parameters.
    A result holds those as one vector; `module` turns that into a module again.
    """

    def __init__(
        self, start: Any, bounds: tuple[Any, Any] = (None, None), *, choices: Any = None
    ) -> None:
        self._network = Network(start) if isinstance(start, torch.nn.Module) else None
        self.choices = _parsed(choices)
        start = self._as_numbers(start)
        self.start = finite_tensor(start, "the start of Design").detach().cpu().clone()
        if self.choices is not None:
            bounds = self._take_choices(bounds)
        if not hasattr(bounds, "__len__") or len(bounds) != 2:
            raise InputError(f"the bounds of Design are a pair (low, high), not {bounds!r}")
        self.low = self._bound(bounds[0], -math.inf)
        self.high = self._bound(bounds[1], math.inf)
        require(
            self.low <= self.high, "the high bound of Design must be at least the low", self.high
        )
        nearest = self.start.clamp(self.low, self.high)
        inside = (self.start - nearest).abs() <= _SAME * self.start.abs()
        require(inside, "the start of Design must lie within its bounds", self.start)
        self.start = nearest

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

    def _take_choices(self, bounds: Any) -> tuple[Any, Any]:
        """Returns the bounds that they imply."""
        if not isinstance(bounds, tuple) or bounds != (None, None) or self._network is not None:
            raise ArgumentError("Design takes bounds= or choices=, not both; shorten the choices")
        options = self._options
        assert options is not None
        nearest = self._nearest(self.start)
        strays = self.start[(nearest - self.start).abs() > _SAME * nearest.abs()]
        if len(strays):
            raise InputError(
                f"the start {strays[0]:g} is not among the choices; the nearest is "
                f"{self._nearest(strays[0]):g}"
            )
        self.start = nearest
        return options.min(), options.max()

    @property
    def _options(self) -> torch.Tensor | None:
        """The values that it may take, from small to large; for rows, by their first column."""
        if not isinstance(self.choices, Catalogue):
            return self.choices
        return next(iter(self.choices.columns.values())).argsort(stable=True).double()

    def _nearest(self, values: torch.Tensor) -> torch.Tensor:
        options = self._options
        assert options is not None
        options = options.to(values.device)
        return options[(values.detach()[..., None] - options).abs().argmin(-1)]

    def _snapped(self, values: torch.Tensor) -> torch.Tensor:
        """Exactly a choice where only rounding parts it from one, and always a row."""
        if self.choices is None:
            return values
        nearest = self._nearest(values)
        is_near = (nearest - values).abs() <= _ROUNDING * nearest.abs()
        is_row = isinstance(self.choices, Catalogue)
        return torch.where(is_near | is_row, nearest + (values - values.detach()), values)

    def _as_numbers(self, value: Any) -> Any:
        if isinstance(self.choices, Catalogue):
            return self.choices._numbered(value)
        is_module = isinstance(value, torch.nn.Module)
        return self._network.vector_of(value) if self._network and is_module else value

    def _as_received(self, value: torch.Tensor) -> Any:
        """What a user's function gets."""
        if isinstance(self.choices, Catalogue):
            return Rows(self.choices, value)
        return value if self._network is None else self._network.bound(value)

    def _started_at(self, start: torch.Tensor) -> "Design":
        if self.choices is not None:
            return Design(start, choices=self.choices)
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


def _parsed(choices: Any) -> torch.Tensor | Catalogue | None:
    if choices is None or isinstance(choices, Catalogue):
        return choices
    if isinstance(choices, Mapping | str | os.PathLike):
        return Catalogue(choices)
    values = finite_tensor(
        list(choices) if isinstance(choices, range | set) else choices, "choices"
    )
    if values.dim() != 1 or not len(values):
        raise InputError("choices is empty, or not flat; list the values that each entry may take")
    distinct: torch.Tensor = values.detach().cpu().unique()
    return distinct
