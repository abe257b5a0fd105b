"""The times of a service life, at which a model gives its outputs."""

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torchrel.checks import finite_tensor, suggest
from torchrel.errors import InputError, ModelError

_ROUNDING = 1e-6  # of a year, as in times that were given in single precision


class Service:
    """A year is one unit of the times, counted from the first.

    Times that begin within the first year, such as 1, 2, ..., 50, are counted from 0.

    Attributes:
        ends: the start of the life, and then the last time in each year that has any.
        modes: those that vary in time: as stated, or else as the model's first outputs show.
    """

    def __init__(self, times: Any, modes: Any = None) -> None:
        self.modes = None if modes is None else _names(modes)
        self._is_stated = modes is not None
        self.times = finite_tensor(times, "times").detach().cpu()
        if self.times.dim() != 1 or len(self.times) < 2 or not (self.times.diff() > 0).all():
            raise InputError("times must be a rising list of at least two, in years")
        first = self.times[:1]
        start = torch.zeros_like(first) if 0 < first <= 1 else first
        later = self.times[self.times > start]
        years = (later - start - _ROUNDING).ceil().clamp(min=1)
        counts = years.unique_consecutive(return_counts=True)[1]
        self._counts = [len(self.times) - len(later), *counts.tolist()]
        self.ends = torch.cat([start, later[counts.cumsum(0) - 1]])

    @property
    def span(self) -> float:
        return (self.ends[-1] - self.ends[0]).item()

    @property
    def even_curves(self) -> Tensor:
        """For failures that are spread evenly: the share by each end, and then in each year."""
        shares = (self.ends - self.ends[0] + 1) / (self.span + 1)
        return torch.cat([shares, torch.full_like(shares[1:], 1 / (self.span + 1))])

    @property
    def skips_years(self) -> bool:
        return bool(self.times.diff().max() > 1 + _ROUNDING * self.span)

    @property
    def notes(self) -> list[str]:
        """On the modes that were read as varying, since an axis may fit the times by chance."""
        if self._is_stated or self.modes is None:
            return []
        return [
            f"Read as varying in time, by a last axis of {len(self.times)}: "
            f"{', '.join(map(repr, self.modes))}. If that is wrong, state time_dependent=."
        ]

    def varying(self, outputs: Mapping[str, Tensor], samples: int, role: str) -> tuple[str, ...]:
        """The outputs whose last axis is the times. Any other holds for the whole life."""
        modes = self.modes or tuple(k for k in outputs if self._fits(outputs[k], samples))
        rule = f"with times=, {role} must give the {len(self.times)} times on the last axis of"
        if not modes:
            raise ModelError(f"{rule} an output")
        for name in modes:
            if name not in outputs:
                raise ModelError(
                    f"{role} gives no mode {name!r}, which is to vary in time; "
                    f"{suggest(name, outputs)}"
                )
            if outputs[name].shape[-1:] != self.times.shape:
                raise ModelError(f"{rule} {name!r}, not the shape {tuple(outputs[name].shape)}")
        self.modes = modes
        return modes

    def _fits(self, output: Tensor, samples: int) -> bool:
        is_sample_axis = output.dim() == 1 and len(output) == samples
        return output.shape[-1:] == self.times.shape and not is_sample_axis

    def worst_so_far(self, responses: Tensor) -> Tensor:
        """[..., ends] from [..., times]."""
        unloaded = torch.full_like(responses[..., 0], -math.inf)
        parts = responses.split(self._counts, -1)
        yearly = [part.amax(-1) if part.shape[-1] else unloaded for part in parts]
        return torch.stack(yearly, -1).cummax(-1).values


def _names(modes: Any) -> tuple[str, ...]:
    names = tuple(modes) if isinstance(modes, list | tuple) else (modes,)
    if not names or not all(isinstance(name, str) for name in names):
        raise InputError(f"time_dependent must name one mode or more, not {modes!r}")
    return names
