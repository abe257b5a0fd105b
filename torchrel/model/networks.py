"""A `torch.nn.Module` as one vector of design variables."""

import copy
from typing import Any

import torch
from torch import Tensor, nn

from torchrel.errors import InputError

_LEAST_SIZE = 0.1  # of a layer's parameters, for one that starts at zero


class Network:
    """A copy of the module, in evaluation mode. Its trainable parameters are the design."""

    def __init__(self, module: nn.Module) -> None:
        self._module = copy.deepcopy(module).eval()
        self._free = _free(self._module)
        if not self._free:
            raise InputError("the module of Design has no parameter that requires a gradient")

    @property
    def sizes(self) -> Tensor:
        """For each entry, the root mean square of its layer's."""
        return torch.cat(
            [
                part.detach().square().mean().sqrt().clamp(min=_LEAST_SIZE).expand(part.numel())
                for part in self._free
            ]
        )

    def vector_of(self, module: nn.Module) -> Tensor:
        """Gradients in it flow on to the module's parameters."""
        free = _free(module)
        if [part.shape for part in free] != [part.shape for part in self._free]:
            raise InputError(
                "the module has other parameters than the one that Design was given; pass one of "
                "the same layers"
            )
        return torch.cat([part.double().reshape(-1) for part in free])

    def _parts(self, vector: Tensor) -> dict[int, Tensor]:
        parts = vector.split([part.numel() for part in self._free])
        return {id(part): v.reshape(part.shape) for part, v in zip(self._free, parts, strict=True)}

    def bound(self, vector: Tensor) -> nn.Module:
        """The module as a function of the vector. It computes on that device, in that precision."""
        tensors = [*self._module.parameters(), *self._module.buffers()]
        memo = {id(tensor): _like(tensor, vector) for tensor in tensors} | self._parts(vector)
        module = copy.deepcopy(self._module, memo)
        module.register_forward_pre_hook(lambda _, inputs: tuple(_like(x, vector) for x in inputs))
        return module

    def trained(self, vector: Tensor) -> nn.Module:
        """An ordinary module, in float64, with those parameters."""
        memo = {key: nn.Parameter(v.clone()) for key, v in self._parts(vector.detach()).items()}
        return copy.deepcopy(self._module, memo).to(vector)


def _free(module: nn.Module) -> list[nn.Parameter]:
    return [weight for weight in module.parameters() if weight.requires_grad]


def _like(value: Any, vector: Tensor) -> Any:
    if not isinstance(value, Tensor):
        return value
    return value.to(vector) if value.is_floating_point() else value.to(vector.device)
