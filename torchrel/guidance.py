"""Marks the design of a search, whose slopes only guide it and may be a smooth stand-in's.

The mark is a node in autograd's graph. So only derivatives in the search's own coordinates change,
which no user sees, and no value ever does.
"""

from typing import Any

import torch
from torch import Tensor


class _Guiding(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, design: Tensor) -> Tensor:
        ctx.is_guiding = True
        return design.clone()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Tensor:
        return grad


def guiding(design: Tensor) -> Tensor:
    marked: Tensor = _Guiding.apply(design)
    return marked


def is_guiding(tensor: Tensor) -> bool:
    """Whether it was made from a design that is marked."""
    nodes: list[Any] = [tensor.grad_fn] if tensor.grad_fn is not None else []
    seen = set(nodes)
    for node in nodes:
        if getattr(node, "is_guiding", False):
            return True
        earlier = {before for before, _ in node.next_functions if before is not None} - seen
        seen |= earlier
        nodes += earlier
    return False
