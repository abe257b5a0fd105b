"""The base of every method of `analyze`, and what it gives back."""

import dataclasses
import math
from dataclasses import dataclass, field
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchrel.analysis.approximations import approximations_of
from torchrel.analysis.goals import Goals
from torchrel.analysis.result import DesignPoint
from torchrel.analysis.sampling.integrand import Integrand, Plan
from torchrel.analysis.sampling.tally import Tally
from torchrel.checks import whole_number
from torchrel.engine.accumulate import by_replicate
from torchrel.engine.effort import Effort
from torchrel.engine.instance import Instance
from torchrel.errors import InputError
from torchrel.probability.streams import REPLICATES, Key
from torchrel.settings import Settings
from torchrel.surrogates.surrogate import Surrogate

LEAST_SAMPLES = 2 * REPLICATES


@dataclass(frozen=True, kw_only=True)
class Findings:
    """An estimator's answer. Each tensor has the goals on its first axis."""

    pf: Tensor
    stderr: Tensor
    interval: Tensor
    resolved: Tensor
    """Whether enough failures were seen for the standard error to be trusted."""
    method: str = ""
    """The method that ran, if the estimator handed over to another."""
    replicates: Tensor | None = None
    converged: bool = True
    """If not, the last of the notes says why."""
    is_in_doubt: bool = False
    """Whether failures may have been missed, so that no target can be called met."""
    is_unexplored: bool = False
    """Whether the method, by its settings, left out the search for further regions of failure."""
    is_remote: bool = False
    """Whether a search found the system's failure to be absurdly rare, or impossible."""
    design_points: tuple[DesignPoint, ...] = ()
    surrogate: Surrogate | None = None
    diagnostics: dict[str, Any] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    _samples: tuple[Integrand, tuple[int, ...]] | None = None
    """What draws the samples again, and their counts after each round."""

    @property
    def plan(self) -> Plan | None:
        """Of the samples, if they can be drawn again."""
        if self._samples is None:
            return None
        integrand, rounds = self._samples
        return integrand.plan.replace(rounds=rounds, meets_nan=integrand.tolerates_nan)

    @staticmethod
    def approximate(pf: Tensor, **more: Any) -> "Findings":
        """For probabilities [goals] whose error is not known. No target is then called met."""
        unknown = torch.full_like(pf, math.nan).detach()
        interval = torch.stack([unknown, unknown], -1)
        return Findings(
            pf=pf, stderr=unknown, interval=interval, resolved=unknown.isfinite(), **more
        )

    @staticmethod
    def of_samples(values: Tensor, **more: Any) -> "Findings":
        """For the means of `values` [goals, n] over n independent samples, with their errors."""
        if values.dim() != 2 or values.shape[1] < LEAST_SAMPLES:
            raise InputError(
                f"of_samples takes values [goals, samples] with at least {LEAST_SAMPLES} samples, "
                f"not the shape {tuple(values.shape)}"
            )
        values = values.double()
        count = values.shape[1]
        squares = values.detach().square().sum(1)
        unseen = values.detach().amax(1).clamp(min=1) / count
        tally = Tally.of(values.sum(1), by_replicate(values), squares, count, True, unseen)
        stderr, interval = tally.errors(torch.full_like(squares, math.inf))
        return Findings(
            pf=tally.pf,
            stderr=stderr,
            interval=interval,
            resolved=tally.resolved,
            replicates=tally.replicates,
            **more,
        )


class Estimator(Settings):
    """A method of `analyze`. A subclass lists its settings as fields, and writes `estimate`.

    Attributes:
        max_evaluations: the most runs of the model. A call that would pass it is refused.
    """

    max_evaluations: int | None = None

    has_gradient: ClassVar[bool] = True
    """Whether autograd can follow its probabilities back to the design."""
    is_repeatable: ClassVar[bool] = True
    """Whether one key gives common random numbers at nearby designs."""
    is_approximate: ClassVar[bool] = False
    """Whether it has an error that no effort removes, as FORM has."""
    integrates_capacity: ClassVar[bool] = False
    """Whether it uses a random capacity's exact distribution, and does not sample it."""
    is_automatic: ClassVar[bool] = False
    """Whether it chooses its own way, and returns what it has if that falls short."""

    def __post_init__(self) -> None:
        if self.max_evaluations is not None:
            budget = whole_number(self.max_evaluations, "max_evaluations", LEAST_SAMPLES)
            self._set(max_evaluations=budget)

    def estimate(self, instance: Instance, goals: Goals, key: Key) -> Findings:
        """The probabilities of the goals, from random numbers that depend on `key` alone."""
        raise NotImplementedError(f"{type(self).__name__} must define estimate")

    @property
    def has_set_accuracy(self) -> bool:
        """Whether the user has said how accurate it must be. Falling short is then an error."""
        return True

    def budget(self, effort: Effort) -> int | None:
        """The most evaluations for one analysis."""
        return self.max_evaluations


def _has_no_verdict_near_a_target(instance: Instance, goals: Goals) -> bool:
    """Only there would more samples be drawn for a verdict."""
    return any(
        approximation.could_hide_a_miss(limit.pf, limit.pf)
        for limit in goals.limits
        if limit.pf is not None and limit.yearly is None
        for approximation in approximations_of(instance, limit)
    )


def findings_of(estimator: Estimator, instance: Instance, goals: Goals, key: Key) -> Findings:
    """Run an estimator within its budget, and see that its answer can be used."""
    if goals.decides and _has_no_verdict_near_a_target(instance, goals):
        goals = goals.changed(decides=False)
    with instance.study.counts.within(estimator.budget(instance.evaluator.effort)):
        found = estimator.estimate(instance, goals, key)
    if not isinstance(found, Findings) or found.pf.shape != (len(goals),):
        raise InputError(
            f"method {estimator.name!r} must return Findings with a probability for each of the "
            f"{len(goals)} goals; make those with goals.joined or goals.from_margins"
        )
    if not found.converged and not found.notes:
        found = dataclasses.replace(found, notes=(f"method {estimator.name!r} did not converge",))
    if found.converged and not (found.pf >= 0).all():
        raise InputError(
            f"method {estimator.name!r} gave a probability that is NaN or negative; mend its "
            "estimate"
        )
    return dataclasses.replace(found, method=found.method or estimator.name)
