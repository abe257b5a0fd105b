"""The defaults that depend on what a run of the model costs."""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class Effort:
    explores: bool
    """Whether thousands of runs may go to searches and checks beside the estimate itself."""
    probe_samples: int
    """That show the model's modes. Several also show whether it mixes its samples."""
    first_round: int
    """The samples that are drawn before an error is first estimated."""
    analysis_budget: int
    optimization_budget: int | None
    trial_budget: int
    """For each design that is tried when an optimization is stuck."""
    check_budget: int
    """The most for the check of an optimum."""
    assessment_error: float
    """The relative error in a target's probability that an optimum is sampled to."""
    slope_samples: int
    """From which corrected ECARD takes each mode's gradient."""
    cost_tolerance: float
    """The relative change in cost at which an optimization stops."""
    beta_tolerance: float
    """How far below its target's β a design may end. 0.004 is about 1% in Pf."""


CHEAP = Effort(
    explores=True,
    probe_samples=3,
    first_round=4096,
    analysis_budget=2**24,
    optimization_budget=None,
    trial_budget=2**18,
    check_budget=2**22,
    assessment_error=0.003,
    slope_samples=2**12,
    cost_tolerance=1e-4,
    beta_tolerance=0.004,
)

EXPENSIVE = Effort(
    explores=False,
    probe_samples=1,
    first_round=128,
    analysis_budget=4096,
    optimization_budget=20_000,
    trial_budget=512,
    check_budget=1024,
    assessment_error=0.03,
    slope_samples=64,
    cost_tolerance=5e-4,
    beta_tolerance=0.02,
)
