"""Jacobians in the design, by whichever way through autograd is the shortest."""

import torch
from torch import Tensor

from torchrel.analysis.first_order.surfaces import Array, array
from torchrel.errors import GradientError

_FEWEST_BATCHED = 5  # rows; below that a pass for each costs less than batching them
_MOST_ROWS_BATCHED = 128  # beyond that a pass for each variable is the shorter
_MOST_BATCHED = 1000  # variables; beyond that the model is a mesh, which cannot be batched


def finite(gradient: Tensor) -> Array:
    if not gradient.isfinite().all():
        raise GradientError(
            "the gradient of the cost or of a constraint is NaN or infinite; look for a root, a "
            "logarithm or a division at 0, and keep the bounds away from it"
        )
    return array(gradient)


def finite_jacobian(values: Tensor, leaf: Tensor, may_batch: bool = True) -> Array:
    """[values, variables]: in one batched pass, or a pass for each variable, or for each value."""
    if not values.requires_grad:
        return array(leaf.new_zeros(len(values), len(leaf)))
    found = None
    if (
        _FEWEST_BATCHED <= len(values) <= _MOST_ROWS_BATCHED
        and may_batch
        and len(leaf) <= _MOST_BATCHED
    ):
        found = _batched(values, leaf)
    if found is None and len(values) > len(leaf):
        found = _by_columns(values, leaf)
    if found is None or not found.isfinite().all():
        found = by_rows(values, leaf)
    return finite(found)


def by_rows(values: Tensor, leaf: Tensor) -> Tensor:
    """A backward pass for each value, so that each takes its own cheapest path."""
    if not values.requires_grad or not len(values):
        return leaf.new_zeros(len(values), len(leaf))
    rows = [
        torch.autograd.grad(value, leaf, retain_graph=True, materialize_grads=True)[0]
        for value in values
    ]
    return torch.stack(rows)


def _batched(values: Tensor, leaf: Tensor) -> Tensor | None:
    eye = torch.eye(len(values), dtype=values.dtype, device=values.device)
    try:
        return torch.autograd.grad(values, leaf, eye, retain_graph=True, is_grads_batched=True)[0]
    except (RuntimeError, TypeError):  # some step cannot be batched
        return None


def _by_columns(values: Tensor, leaf: Tensor) -> Tensor | None:
    """Forward mode, as the derivative of the backward pass, which is linear in its weights.

    A backward pass that autograd cannot follow would lose terms, so the result is checked.
    """
    steps = torch.arange(1, len(values) + 1, dtype=values.dtype, device=values.device)
    weights = (1.5 + steps.sin()).requires_grad_()
    try:
        (pulled,) = torch.autograd.grad(values, leaf, weights, create_graph=True)
        found = by_rows(pulled, weights).T
    except (RuntimeError, GradientError):
        return None
    gap = (weights.detach() @ found - pulled.detach()).abs()
    return found if (gap <= 1e-6 * found.abs().sum(0)).all() else None
