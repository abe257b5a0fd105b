"""A batch of stiffnesses that scatter about a mean, solved on one factorization.

Conjugate gradients, preconditioned with the mean stiffness, gain about a digit in each iteration
at a scatter of 5%. That costs far less than a factorization for each sample.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torchrel.structures.solvers.factorization import Solver
from torchrel.structures.solvers.iterative import Operator, conjugate_gradients

WIDEST = 100.0
"""The most that a sample's stiffnesses, over the mean's, may differ among themselves.

That ratio bounds the condition number, and so the iterations.
"""

_TOLERANCE = 1e-12  # near rounding, so that finite differences of a response stay smooth
_MOST_ITERATIONS = 400  # over twice the bound, ½ √WIDEST ln(2/_TOLERANCE)
_BLOCK = 2**18  # values in an array, to stay in the processor's cache
_INVERTED = 1500  # unknowns, up to which a product with the inverse beats two substitutions

Multiply = Callable[[Tensor, Tensor], Tensor]
"""K u, from stiffnesses [entries, n] and displacements [unknowns, n]."""


def typical(stiffness: Tensor) -> Tensor:
    """The geometric mean [entries] of a few of the samples [n, entries], leaving out NaN."""
    some = stiffness.detach()[:: max(1, len(stiffness) // 64)]
    return some.log().nanmean(0).exp()


def contrast(stiffness: Tensor, mean: Tensor) -> Tensor:
    """For each sample, its largest stiffness over its least, both relative to the mean's."""
    ratios = stiffness.detach() / mean
    return ratios.amax(1) / ratios.amin(1)


def near_mean(multiply: Multiply, of_mean: Solver, stiffness: Tensor, size: int) -> Solver:
    """The solver of `size` unknowns for `stiffness` [n, entries], from that `of_mean`."""
    precondition = _preconditioner(of_mean, size, len(stiffness), stiffness)
    columns = stiffness.detach().T
    width = max(16, _BLOCK // len(columns))

    def solve_block(own: Tensor, loads: Tensor) -> Tensor:
        own = own.contiguous()
        return conjugate_gradients(
            lambda u: multiply(own, u),
            precondition,
            loads.contiguous(),
            _TOLERANCE,
            _MOST_ITERATIONS,
        )

    def solve(loads: Tensor) -> Tensor:
        # In an adjoint solve most samples, being far from failure, have no load.
        loaded = (loads.abs().amax(1) != 0).nonzero()[:, 0]
        solved = loads.new_zeros(size, len(loads))
        if len(loaded) == len(loads):
            blocks = [slice(at, at + width) for at in range(0, len(loads), width)]
            for block in blocks:
                solved[:, block] = solve_block(columns[:, block], loads.T[:, block])
        elif len(loaded):
            for some in loaded.split(width):
                solved[:, some] = solve_block(columns[:, some], loads.T[:, some])
        return solved.T

    return solve


def _preconditioner(of_mean: Solver, size: int, samples: int, like: Tensor) -> Operator:
    repays = 8 * samples >= size  # each sample takes at least that many iterations
    if size > _INVERTED or not repays:
        return lambda residuals: of_mean(residuals.T).T.contiguous()
    inverse = of_mean(torch.eye(size, dtype=like.dtype, device=like.device))
    return lambda residuals: inverse @ residuals
