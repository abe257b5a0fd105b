"""Finding the tensors that a computation's gradient must flow to.

They are the design, the marginals' parameters, what `prepare` made, and whatever a user's function
closes over. Watching one chunk finds them all, with no list to keep.
"""

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchrel.errors import GradientError


def _clock() -> int:
    """Autograd numbers its nodes as it makes them."""
    with torch.enable_grad():
        node = torch.zeros((), device="cpu", requires_grad=True).neg().grad_fn
    assert node is not None
    return node._sequence_nr()


class UpstreamFinder(TorchFunctionMode):
    """Collects the tensors that need a gradient, are used inside it, and were made before it."""

    def __init__(self) -> None:
        super().__init__()
        self._began = _clock()
        self._used: dict[int, Tensor] = {}
        self._made: dict[int, Tensor] = {}

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        name = getattr(func, "__name__", "")
        if name == "requires_grad_" or (kwargs and kwargs.get("requires_grad")):
            self._made[id(result)] = result
        elif (
            name == "detach"
            or name not in _LOOKS
            or (isinstance(result, Tensor) and name == "__get__")
        ):
            self._note([*args, *(kwargs or {}).values()])
            for part in result if isinstance(result, tuple | list) else [result]:
                is_leaf = isinstance(part, Tensor) and part.requires_grad and part.grad_fn is None
                if is_leaf and id(part) not in self._used:
                    self._made[id(part)] = part  # a view taken under no_grad
        return result

    def _note(self, values: Sequence[Any]) -> None:
        for value in values:
            if isinstance(value, list | tuple):
                self._note(value)
            elif isinstance(value, Tensor) and value.requires_grad and id(value) not in self._made:
                self._used[id(value)] = value

    def found(self) -> list[Tensor]:
        now = _clock()
        return [
            tensor
            for tensor in self._used.values()
            if tensor.grad_fn is None or not self._began < tensor.grad_fn._sequence_nr() < now
        ]


_LOOKS = frozenset(
    {"__get__", "__len__", "dim", "size", "numel", "is_floating_point", "new_zeros", "new_ones"}
    | {"new_full", "zeros_like", "ones_like", "full_like", "empty_like"}
)
"""Calls that read a tensor's shape and type, and not its values."""


@contextlib.contextmanager
def as_independent(upstream: Sequence[Tensor]) -> Iterator[None]:
    """Stop gradients at these tensors, so that one made from another is not counted twice."""
    nodes = {tensor.grad_fn for tensor in upstream if tensor.grad_fn is not None}
    handles = [node.register_prehook(lambda grads: (None,) * len(grads)) for node in nodes]
    retained = [(tensor, tensor.grad) for tensor in upstream if tensor.retains_grad]
    try:
        yield
    finally:
        for handle in handles:
            handle.remove()
        for tensor, grad in retained:
            tensor.grad = grad


def leaves_of(tensor: Tensor) -> list[Tensor]:
    """The tensors whose `grad` a backward pass from this one would fill."""
    nodes: list[Any] = [tensor.grad_fn]
    seen = {None, tensor.grad_fn}
    for node in nodes:
        for earlier, _ in node.next_functions if node is not None else ():
            if earlier not in seen:
                seen.add(earlier)
                nodes.append(earlier)
    return [node.variable for node in nodes if hasattr(node, "variable")]


class Refusal(torch.autograd.Function):
    """A zero that raises with the `reason` if its gradient in any of the tensors is asked for."""

    @staticmethod
    def forward(ctx: Any, reason: str, *tensors: Tensor) -> Tensor:
        ctx.reason = reason
        return tensors[0].new_zeros(())

    @staticmethod
    def backward(ctx: Any, *_: Any) -> Any:
        raise GradientError(ctx.reason)
