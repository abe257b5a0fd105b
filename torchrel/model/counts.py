"""The account of a model's runs, which every kind of model must ask before it runs."""

import contextlib
import math
from collections.abc import Iterator
from dataclasses import dataclass, field

from torchrel.errors import ConvergenceError
from torchrel.progress import Progress, silent


class AllowanceSpentError(ConvergenceError):
    """One analysis, or one stage of it, has no room for a call. It may end with what it has."""


@dataclass
class Counts:
    """The work that a study has asked of the model, and the limits on it."""

    evaluations: int = 0
    failed_runs: int = 0
    retries: int = 0
    chunk: int | None = None
    """The most samples that the model may get at once."""
    limit: int | None = None
    """The budget of a whole optimization. Passing it ends the study."""
    is_spent: bool = False
    """Whether that limit has refused a call."""
    report: Progress = silent
    verified: set[tuple[int, str]] = field(default_factory=set)
    """The journals that have been shown to belong to their models."""
    _allowance_ends_at: float = math.inf

    def spend(self, evaluations: int) -> None:
        """Count the runs that are about to be made, or refuse them all."""
        if self.limit is not None and self.evaluations + evaluations > self.limit:
            self.is_spent = True
            raise ConvergenceError(_RAN_OUT.format(self.evaluations, evaluations))
        if evaluations > self.left:
            raise AllowanceSpentError(_RAN_OUT.format(self.evaluations, evaluations))
        self.evaluations += evaluations

    @property
    def left(self) -> float:
        """The evaluations that the present allowance still has."""
        return self._allowance_ends_at - self.evaluations

    @contextlib.contextmanager
    def within(self, evaluations: float | None) -> Iterator[None]:
        """Allow at most this many more, inside any allowance that already holds."""
        outer = self._allowance_ends_at
        if evaluations is not None:
            self._allowance_ends_at = min(outer, self.evaluations + evaluations)
        try:
            yield
        finally:
            self._allowance_ends_at = outer

    @contextlib.contextmanager
    def exempt(self) -> Iterator[None]:
        """For the runs that find what to name in an error."""
        outer = self._allowance_ends_at
        self._allowance_ends_at = math.inf
        try:
            yield
        finally:
            self._allowance_ends_at = outer


_RAN_OUT = (
    "the budget of model evaluations ran out: {:,} are spent, and the next step takes {:,}; "
    "raise max_evaluations"
)
