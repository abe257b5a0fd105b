"""Preconditioned conjugate gradients (Hestenes and Stiefel 1952), for many systems at once."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchrel.errors import ConvergenceError

Operator = Callable[[Tensor], Tensor]
"""A linear map of each column of [unknowns, systems]."""

_TINY = 1e-300  # added to denominators, which are 0 for a system that is solved exactly


def conjugate_gradients(
    multiply: Operator,
    precondition: Operator,
    loads: Tensor,
    tolerance: float,
    most: int,
    guess: Tensor | None = None,
) -> Tensor:
    """The solutions [unknowns, systems], to a relative `tolerance` in the energy norm.

    A load with NaN in it gives NaN, and does not hold up the others.
    """
    tests_every = 1 if loads.is_cpu else 10  # a test waits for a GPU
    size = loads.abs().amax(0) + _TINY  # the squares of a tiny load would underflow
    residual = loads / size
    solution = torch.zeros_like(loads) if guess is None else guess / size
    known = (residual * solution).sum(0).abs()
    if guess is not None:
        residual = residual - multiply(solution)
    direction = precondition(residual)
    energy = (residual * direction).sum(0)
    enough = tolerance**2 * (known + energy)
    undefined = ~energy.isfinite()
    for iteration in range(most):
        if iteration % tests_every == 0 and ((energy.abs() <= enough) | undefined).all():
            return solution * (size + 0 * energy)
        pushed = multiply(direction)
        step = energy / ((direction * pushed).sum(0) + _TINY)
        solution.addcmul_(direction, step)
        residual.addcmul_(pushed, step, value=-1)
        preconditioned = precondition(residual)
        before = energy
        energy = (residual * preconditioned).sum(0)
        direction = preconditioned.addcmul_(direction, energy / (before + _TINY))
    raise ConvergenceError(
        f"conjugate gradients did not converge in {most} iterations; use solver='banded'"
    )
