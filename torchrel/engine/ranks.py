"""Sharing chunks of samples among the processes of `torch.distributed`."""

import re
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchrel.errors import InputError, TorchrelError

T = TypeVar("T")

_ROUNDING = 1e-6  # of a solve, or of a model in single precision
_LOST = re.compile(r"connection|timed? ?out|broken pipe|peer|remote process", re.IGNORECASE)


class Ranks:
    """A place in the default process group; alone if there is none, or if not `shard`."""

    def __init__(self, shard: bool) -> None:
        active = shard and torch.distributed.is_available() and torch.distributed.is_initialized()
        self.rank = torch.distributed.get_rank() if active else 0
        self.size = torch.distributed.get_world_size() if active else 1

    def gather(self, value: T) -> list[T]:
        """Every rank's `value`, in the order of the ranks."""
        if self.size == 1:
            return [value]
        values: list[Any] = [None] * self.size
        self._talk(torch.distributed.all_gather_object, values, value)
        return values

    def add(self, tensors: list[Tensor], device: torch.device) -> list[Tensor]:
        """Each tensor summed over the ranks."""
        if self.size == 1 or not tensors:
            return tensors
        flat = torch.cat([t.to(device, torch.float64).reshape(-1) for t in tensors])
        self._talk(torch.distributed.all_reduce, flat)
        parts = flat.split([t.numel() for t in tensors])
        return [part.reshape(t.shape).to(t) for part, t in zip(parts, tensors, strict=True)]

    def together(self, work: Callable[[], T]) -> T:
        """Do this rank's `work`. If any rank's fails, all raise, so none is left waiting."""
        if self.size == 1:
            return work()
        try:
            result = work()
        except Exception as error:
            self.gather(f"rank {self.rank} failed: {error}")
            raise
        for message in self.gather(""):
            if message:
                raise TorchrelError(message)
        return result

    def require_same(self, settings: object, numbers: list[float]) -> None:
        """The `numbers` may differ by rounding, since a GPU adds in no fixed order."""
        first, *others = self.gather((settings, numbers))
        if not all(
            theirs == first[0] and _are_close(first[1], values) for theirs, values in others
        ):
            raise InputError(
                "the ranks were given different problems, designs or seeds, so they cannot share "
                "samples; give them the same, or pass distributed=False"
            )

    def _talk(self, operation: Callable[..., Any], *arguments: Any) -> None:
        try:
            operation(*arguments)
        except RuntimeError as error:
            text = str(error).strip().partition("\n")[0]
            if isinstance(error, torch.distributed.DistNetworkError) or _LOST.search(text):
                raise TorchrelError(
                    f"rank {self.rank} lost contact with another rank, which may have died; run "
                    "again"
                ) from error
            raise TorchrelError(
                f"rank {self.rank} could not exchange its sums through "
                f"{torch.distributed.get_backend()!r}: {text}; 'nccl' needs device='cuda' and "
                "torch.cuda.set_device on each rank, and 'gloo' serves the CPU"
            ) from error


def _are_close(first: list[float], second: list[float]) -> bool:
    if len(first) != len(second):
        return False
    size = np.abs(np.nan_to_num(first, posinf=0, neginf=0)).max(initial=0)
    return np.allclose(first, second, _ROUNDING, _ROUNDING**2 * size, equal_nan=True)
