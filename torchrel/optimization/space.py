"""The coordinates that optimizers work in."""

import contextlib
import math
from collections.abc import Iterator, Mapping

import numpy as np
import torch
from torch import Tensor

from torchrel.analysis.first_order.surfaces import Array
from torchrel.model.catalogue import Catalogue
from torchrel.model.design import Design
from torchrel.optimization.drivers.program import MANY_VARIABLES

_VANISHED = 1e-12  # of a variable's typical size: what SLSQP leaves at a bound of 0


class Space:
    """The design as one vector z, in which a step of 1 is a large change of any variable.

    A variable that must stay positive is taken by its logarithm, where the responses of a
    structure are nearly linear. Any other is divided by its typical size.
    """

    def __init__(
        self, variables: Mapping[str, Design], device: torch.device, logarithmic: bool
    ) -> None:
        self._shapes = {name: variable.start.shape for name, variable in variables.items()}
        self._variables = variables
        self._device = device
        start, low, high = (
            np.concatenate([getattr(v, part).numpy().ravel() for v in variables.values()])
            for part in ("start", "low", "high")
        )
        self._log = (low > 0) & logarithmic
        has_span = np.isfinite(high - low) & (high > low)
        span = np.where(has_span, high - low, 1.0)
        # The start's size, but within the span and at least a tenth of it.
        bounded = np.clip(np.abs(start), span / 10, span) if logarithmic else span
        unbounded = np.concatenate([v._sizes.numpy().ravel() for v in variables.values()])
        self._unit = np.where(self._log, 1.0, np.where(has_span, bounded, unbounded))
        self.start, self.low, self.high = (self._coordinates(x) for x in (start, low, high))
        self._tensors = [torch.from_numpy(a).to(device) for a in (self._log, self._unit, low, high)]

        self.options: dict[int, Array] = {}
        """The coordinates that each entry with choices may take, from small to large."""
        self.rows: set[int] = set()
        """The entries that choose rows of a catalogue."""
        owners = [
            variable for variable in variables.values() for _ in range(variable.start.numel())
        ]
        for entry, variable in enumerate(owners):
            if (values := variable._options) is not None:
                x = values.numpy()
                self.options[entry] = np.log(x) if self._log[entry] else x / self._unit[entry]
            if isinstance(variable.choices, Catalogue):
                self.rows.add(entry)

    def __len__(self) -> int:
        return len(self.start)

    def _coordinates(self, x: Array) -> Array:
        return np.where(self._log, np.log(np.where(self._log, x, 1)), x / self._unit)

    def tensor(self, z: Array) -> Tensor:
        return torch.tensor(z, dtype=torch.float64, device=self._device)

    @property
    def is_mesh(self) -> bool:
        return len(self) > MANY_VARIABLES

    def around(self, z: Array, reach: float) -> tuple[Array, Array]:
        """The least and the largest z within reach. Rows have no distances, so all of them are."""
        is_row = np.isin(np.arange(len(self)), list(self.rows))
        reaches = np.where(is_row, np.inf, reach)
        return np.maximum(self.low, z - reaches), np.minimum(self.high, z + reaches)

    @contextlib.contextmanager
    def narrowed(self, z: Array, reach: float) -> Iterator[None]:
        bounds = self.low, self.high
        self.low, self.high = self.around(z, reach)
        try:
            yield
        finally:
            self.low, self.high = bounds

    def choices_near(self, z: Array, entry: int, places: int) -> Array:
        """An entry's nearest choice, and so many on each side of it."""
        values = self.options[entry]
        place = int(np.abs(values - z[entry]).argmin())
        return values[max(place - places, 0) : place + places + 1]

    def moved(self, z: Array, reach: float, steps: Array) -> Array:
        """By `steps` between -1 and 1 of the reach; for a row, of that share of its catalogue."""
        low, high = self.around(z, reach)
        moved = low + (high - low) * (steps + 1) / 2
        for entry in self.rows:
            rows = self.choices_near(z, entry, math.ceil(reach * len(self.options[entry])))
            moved[entry] = rows[min(int((steps[entry] + 1) / 2 * len(rows)), len(rows) - 1)]
        return moved

    def coordinates_of(self, design: Mapping[str, Tensor]) -> Tensor:
        """The inverse of `design`."""
        log, unit, _, _ = self._tensors
        x = torch.cat([design[name].reshape(-1) for name in self._shapes])
        return torch.where(log, torch.where(log, x, 1.0).log(), x / unit)

    def design(self, z: Tensor) -> dict[str, Tensor]:
        """The variables by name. Entries of z past the design's own are ignored."""
        log, unit, low, high = self._tensors
        z = z[: len(self)]
        x = torch.where(log, torch.where(log, z, 0.0).exp(), z * unit)
        # Rounding must neither cross a bound, nor leave a trace of a variable that has vanished.
        has_vanished = ~log & (z.detach().abs() < _VANISHED)
        exact = torch.where(has_vanished, 0.0, x.detach()).clamp(low, high)
        x = x + (exact - x.detach())
        parts = x.split([shape.numel() for shape in self._shapes.values()])
        return {
            k: self._variables[k]._snapped(part.reshape(shape))
            for (k, shape), part in zip(self._shapes.items(), parts, strict=True)
        }
