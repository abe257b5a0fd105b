"""Where a solve is computed, and in what precision its results are given."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrel.checks import real_tensor, unbatched


def as_given(value: Any, name: str) -> Tensor:
    """A real tensor as it is, and anything else as a float64 one."""
    if isinstance(value, Tensor) and value.is_floating_point():
        return value
    return real_tensor(value, name)


def common(*tensors: Tensor) -> Tensor:
    """An empty float64 tensor on the device that a computation on these should use."""
    device = next((t.device for t in tensors if not t.is_cpu), tensors[0].device)
    return torch.empty(0, dtype=torch.float64, device=device)


def precision_of(*tensors: Tensor) -> torch.dtype:
    """That of the results: single if an argument is, so that they fit the caller's tensors."""
    single = any(t.dtype == torch.float32 and t.dim() for t in tensors)
    return torch.float32 if single else torch.float64


def onto(tensor: Tensor, like: Tensor) -> Tensor:
    """With the device and the precision of `like`, and no wait for a copy to a GPU."""
    return tensor.to(like, non_blocking=tensor.is_cpu and not like.is_cpu)


def is_vmapped(*tensors: Tensor) -> bool:
    return any(unbatched(tensor).dim() > tensor.dim() for tensor in tensors)


class Resident:
    """A constant that is copied once to each device on which it is used."""

    def __init__(self, value: np.ndarray | Tensor) -> None:
        self.value = torch.from_numpy(value) if isinstance(value, np.ndarray) else value
        self._copies: dict[tuple[torch.device, torch.dtype], Tensor] = {}

    def on(self, like: Tensor) -> Tensor:
        """On the device of `like`, and in its precision if it is real."""
        dtype = like.dtype if self.value.is_floating_point() else self.value.dtype
        if self.value.device == like.device and self.value.dtype == dtype:
            return self.value
        if self.value.requires_grad:  # a kept copy would keep a graph that may have been freed
            return self.value.to(like.device, dtype)
        if (like.device, dtype) not in self._copies:
            self._copies[like.device, dtype] = self.value.to(like.device, dtype)
        return self._copies[like.device, dtype]


def indices(numbers: Any, like: Tensor) -> Tensor:
    """Whole numbers on the device of `like`, with no wait for the copy."""
    tensor = torch.from_numpy(np.asarray(numbers, dtype=np.int64))
    return tensor if like.is_cpu else tensor.to(like.device, non_blocking=True)


def to_front(tensor: Tensor, axes: int, batch_rank: int) -> Tensor:
    """[..., a, b] as [a, b, ...], for two `axes`, with the batch padded to `batch_rank` axes.

    With the samples innermost, each operation runs along contiguous memory.
    """
    padded = tensor.reshape((1,) * (axes + batch_rank - tensor.dim()) + tensor.shape)
    return padded.permute(*range(batch_rank, batch_rank + axes), *range(batch_rank))


def common_factor(value: Tensor) -> tuple[Tensor | None, Tensor]:
    """A property as the product of a factor [...] of each sample and a part [..., elements].

    One that is the same for all elements, such as `E[:, None]`, only scales the displacements. So
    one factorization serves every sample. A factor that is not positive becomes NaN.
    """
    if value.dim() < 2 or value.shape[-1] > 1:
        return None, value
    factor = value[..., 0]
    return torch.where(factor > 0, factor, torch.nan), value.new_ones(())
