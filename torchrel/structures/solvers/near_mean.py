"""A batch of stiffnesses that scatter about a mean, solved on one factorization.

Conjugate gradients, preconditioned with the mean stiffness, gain about a digit in each iteration
at a scatter of 5%. That costs far less than a factorization for each sample.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchrel.structures.solvers.factorization import Solver
from torchrel.structures.solvers.iterative import Operator, conjugate_gradients
from torchrel.structures.solvers.refinement import TOLERATED

_INVERTED = 1500  # unknowns, up to which a product with the inverse beats two substitutions

Stiffnesses = Callable[[slice | Tensor], Operator]
"""For some of the samples, the product of each one's stiffness with its own column."""


def typical(stiffness: Tensor) -> Tensor:
    """The geometric mean [entries] of a few of the samples [n, entries], leaving out NaN."""
    some = stiffness.detach()[:: max(1, len(stiffness) // 64)]
    return some.log().nanmean(0).exp()


@dataclass(frozen=True, kw_only=True)
class NearMean:
    widest: float
    """The most that a sample's stiffnesses, over the mean's, may differ among themselves.

    That ratio bounds the condition number, and so the iterations.
    """
    tolerance: float

    def is_near(self, stiffness: Tensor, mean: Tensor) -> Tensor:
        """For each of the samples [n, entries]. One that is undefined is not."""
        ratios = (stiffness.detach() / mean).masked_fill_(stiffness == mean, 1.0)  # also for 0/0
        return ratios.amax(1) <= self.widest * ratios.amin(1)

    def accepts(self, error: float) -> bool:
        """Whether the mean's factorization, with this relative error, can serve the samples."""
        return error <= TOLERATED / self.widest

    def solver(
        self, stiffnesses: Stiffnesses, of_mean: Solver, like: Tensor, together: int
    ) -> Solver:
        """For loads that are `like` these [n, unknowns], in blocks of `together` samples."""
        precondition = _preconditioner(of_mean, like)
        bound = math.sqrt(self.widest) * math.log(2 / self.tolerance) / 2
        most = math.ceil(3 * bound)  # since rounding delays them

        def solve(loads: Tensor) -> Tensor:
            solved = loads.new_zeros(loads.T.shape)
            for block in _loaded_blocks(loads, together):
                columns = loads.T[:, block].contiguous()
                solved[:, block] = conjugate_gradients(
                    stiffnesses(block), precondition, columns, self.tolerance, most
                )
            return solved.T

        return solve


def _loaded_blocks(loads: Tensor, size: int) -> list[slice | Tensor]:
    """In an adjoint solve most samples, being far from failure, have no load."""
    loaded = (loads.abs().amax(1) != 0).nonzero()[:, 0]
    blocks = [slice(first, first + size) for first in range(0, len(loaded), size)]
    return [block if len(loaded) == len(loads) else loaded[block] for block in blocks]


def _preconditioner(of_mean: Solver, loads: Tensor) -> Operator:
    samples, size = loads.shape
    repays = 8 * samples >= size  # each sample takes at least that many iterations
    if size > _INVERTED or not repays:
        return lambda residuals: of_mean(residuals.T).T.contiguous()
    inverse = of_mean(torch.eye(size, dtype=loads.dtype, device=loads.device))
    return lambda residuals: inverse @ residuals
