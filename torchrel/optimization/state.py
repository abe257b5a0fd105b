"""All that an optimization has done so far, which is what a checkpoint stores."""

import math
from dataclasses import dataclass, field

from torchrel.analysis.first_order.surfaces import Array
from torchrel.analysis.sampling.integrand import Plan
from torchrel.optimization.records import Memory
from torchrel.optimization.result import Step


@dataclass(kw_only=True)
class RunState(Memory):
    """Designs are in the optimizer's coordinates."""

    z: Array
    """Where the search stands."""
    cost: float = math.nan
    history: list[Step] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    chosen: str | None = None
    """What "auto" chose, so that a resumed run goes on with it."""

    assessments: int = 0
    evaluations: int = 0
    failed_runs: int = 0
    retries: int = 0

    baseline: Array | None = None
    """The safety-factor design."""
    baseline_pf: list[float] | None = None
    """Its probability of each goal, if a target is to be like it."""
    safest: Array | None = None
    """The visited design that came nearest to its targets, by the method's belief."""
    safest_ratio: float = math.inf
    """Its largest probability over a target."""

    relaxed_cost: float | None = None
    """The least cost if the choices were continuous."""

    plan: Plan | None = None
    """Of the last sampled assessment, if that can be repeated."""
    plan_error: float | None = None
    """The relative error that it was made for."""
