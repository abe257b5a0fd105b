"""Reliability targets."""

import math
from dataclasses import dataclass

from torchrel.checks import between, one_of, strict
from torchrel.errors import ArgumentError
from torchrel.model.events import Event


@strict
@dataclass(frozen=True, kw_only=True)
class Target:
    """The largest acceptable failure probability: `pf=`, `beta=`, or `like="deterministic"`.

    `like="deterministic"` asks for a design as safe as the safety-factor design. `on` is "system",
    "each" (mode), "sum" (of the modes), a mode's name (each entry of a vector), or an event.
    With a problem's `times`, those are for the whole span, and "year" is the worst yearly rate.
    """

    pf: float | None = None
    beta: float | None = None
    like: str | None = None
    on: str | Event = "system"

    def __post_init__(self) -> None:
        if [self.pf, self.beta, self.like].count(None) != 2:
            raise ArgumentError("Target takes exactly one of pf=, beta= and like='deterministic'")
        if not isinstance(self.on, str | Event):
            raise ArgumentError(
                f"on= of Target is 'system', 'each', 'sum', a mode or an event, not {self.on!r}"
            )
        if self.pf is not None:
            between(self.pf, "the pf of Target", 0, 1)
        if self.beta is not None:
            between(self.beta, "the beta of Target", -8, 37)
        if self.like is not None:
            one_of(self.like, "design to be like", ["deterministic"])


def probability_of(target: Target) -> float | None:
    """None until the safety-factor design has been assessed."""
    if target.beta is not None:
        return 0.5 * math.erfc(target.beta / math.sqrt(2))
    return None if target.pf is None else float(target.pf)
