"""Sharing chunks of samples among the processes of `torch.distributed`."""

from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchrel.errors import InputError, TorchrelError

T = TypeVar("T")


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

    def require_same(self, fingerprint: object) -> None:
        if len(set(self.gather(repr(fingerprint)))) > 1:
            raise InputError(
                "the ranks were given different problems, designs or seeds, so they cannot share "
                "samples; give them the same, or pass distributed=False"
            )

    def _talk(self, operation: Callable[..., Any], *arguments: Any) -> None:
        try:
            operation(*arguments)
        except RuntimeError as error:
            raise TorchrelError(
                f"rank {self.rank} lost contact with another rank, which may have died; run again"
            ) from error
