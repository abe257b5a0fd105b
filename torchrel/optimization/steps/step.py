"""What the loop asks of a step."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

from torchrel.analysis.first_order.surfaces import Array
from torchrel.optimization.assessor import Assessment
from torchrel.optimization.drivers.program import Box
from torchrel.optimization.run import Run

if TYPE_CHECKING:
    from torchrel.optimization.aims import Aims


@dataclass(frozen=True, kw_only=True)
class Reached:
    z: Array
    indices: Array
    """Each row's β there, by the corrected model."""
    gain: float = 0.0
    """The relative saving."""
    is_feasible: bool = True
    steepness: float = 1.0
    """The change in the binding rows' β over a unit step."""
    is_last: bool = False
    """Among choices: whether this is the best, and nothing is left to try."""


class Step:
    """Finds a better design on the corrected model, to a relative `tolerance` in the cost."""

    records_itself = False
    """Whether it writes the history, or else the loop adds a line for each cycle."""

    def __init__(self, run: Run, aims: "Aims", tolerance: float) -> None:
        self.run = run
        self.aims = aims
        self.tolerance = tolerance

    def __call__(
        self, z: Array, box: Box, found: Assessment | None, *, is_first: bool, is_near: bool
    ) -> Reached | None:
        """From z, where an assessment has `found` this. None if the model is undefined there.

        A step that `is_near` starts from an optimum, but for a small change in the corrections.
        """
        raise NotImplementedError
