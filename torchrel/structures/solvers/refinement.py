"""Iterative refinement (Wilkinson 1963), by which every solve knows its own error.

Solving again for what the solution leaves of the loads gives a correction, whose size is the
error. Where it is large it is applied, for as long as each correction is much less than the last.
"""

import math
from dataclasses import dataclass

from torch import Tensor

from torchrel.checks import unbatched

ACCURATE = 1e-9
"""A relative error that needs no correction: finite differences of a response still hold."""

TOLERATED = 1e-6
"""The most error that is accepted where corrections have stopped helping."""

ROUNDING = 2.0**-53

_CONTRACTION = 0.5  # slower corrections no longer measure the error that is left


def relative(change: Tensor, value: Tensor) -> Tensor:
    """|change| [..., n] over the largest |value| of its own sample, or 0 if that is undefined."""
    scale = value.detach().abs().amax(-1, keepdim=True)
    return (change.detach().abs() / scale).nan_to_num(0.0, math.inf)


def worst(errors: Tensor) -> tuple[float, int]:
    """The largest of `errors` [..., n], and its place on the last axis."""
    plain = unbatched(errors.reshape(-1, errors.shape[-1]).amax(0))
    place = int(plain.argmax())
    return float(plain.reshape(-1)[place]), place % errors.shape[-1]


@dataclass
class Refinement:
    """Judges the errors of one solve's successive corrections."""

    error: float = math.inf
    steps: int = 0

    def goes_on(self, error: float) -> bool:
        helps = error < _CONTRACTION * self.error
        self.error = error
        self.steps += 1
        return helps and error > ACCURATE

    @property
    def failed(self) -> bool:
        return self.error > TOLERATED
