"""The times of a service life, at which a model gives its outputs."""

from typing import Any

import torch
from torch import Tensor

from torchrel.checks import finite_tensor
from torchrel.errors import InputError

_ROUNDING = 1e-6  # of a year, as in times that were given in single precision


class Service:
    """A year is one unit of the times, counted from the first.

    Attributes:
        ends: the first time, and then the last one in each year that has any.
    """

    def __init__(self, times: Any) -> None:
        self.times = finite_tensor(times, "times").detach().cpu()
        if self.times.dim() != 1 or len(self.times) < 2 or not (self.times.diff() > 0).all():
            raise InputError("times must be a rising list of at least two, in years")
        years = (self.times - self.times[0] - _ROUNDING).ceil().clamp(min=1)
        years[0] = 0
        self._counts = years.unique_consecutive(return_counts=True)[1].tolist()
        self.ends = self.times[torch.tensor(self._counts, device="cpu").cumsum(0) - 1]

    @property
    def span(self) -> float:
        return (self.times[-1] - self.times[0]).item()

    def varies(self, output: Tensor, samples: int) -> bool:
        """Whether its last axis is the times. An output with none holds for the whole life."""
        is_sample_axis = output.dim() == 1 and len(output) == samples
        return output.shape[-1:] == self.times.shape and not is_sample_axis

    def worst_so_far(self, responses: Tensor) -> Tensor:
        """[..., ends] from [..., times]."""
        yearly = [part.amax(-1) for part in responses.split(self._counts, -1)]
        return torch.stack(yearly, -1).cummax(-1).values
