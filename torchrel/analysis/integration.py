"""Sampling to a budget or to an accuracy: the one loop that every sampling method runs."""

import dataclasses
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import torch

from torchrel.analysis.audit import Audit
from torchrel.analysis.goals import Goals
from torchrel.analysis.integrand import REMOTE, Integrand, Plan
from torchrel.analysis.levels import RAREST
from torchrel.analysis.method import Findings, Method, judge
from torchrel.analysis.scout import Descent
from torchrel.analysis.tally import ENOUGH, Tally
from torchrel.checks import between, one_of, whole_number
from torchrel.engine.accumulate import Accumulator
from torchrel.engine.study import Instance
from torchrel.errors import ArgumentError
from torchrel.probability.streams import POINTS, REPLICATES, Key
from torchrel.progress import announce

DEFAULT_ERROR = 0.02

_NEGLIGIBLE = 1e-3  # of Pf: far inside the error of any estimate
_AUDITED = 2**19  # the most samples to satisfy an audit; past that, subset simulation is cheaper


@dataclass(frozen=True, kw_only=True)
class Request:
    """What is asked of a sampler."""

    key: Key
    rel_error: float | None
    """None to use the whole budget."""
    budget: int
    """The most evaluations to spend."""
    compile: bool = False
    most_plain: int = 2**18
    """Past this many samples, looking for the regions of failure is the cheaper way."""
    repeatable: bool = False
    """Whether the result must come with a plan that can be used again."""
    partly: bool = True
    """Whether it may condition on the random capacities when others are plain numbers."""


class Integration:
    """A plan's samples, of which more can be drawn."""

    def __init__(self, integrand: Integrand) -> None:
        self.integrand, self.goals, self.instance = integrand, integrand.goals, integrand.instance
        study = self.instance.study
        self._sums = Accumulator(study, integrand, integrand.chunk_size, self.goals.eager)
        self._rounds: list[int] = []
        self._spent = 0
        self.tally: Tally
        self.method = "conditional" if integrand.plan.conditional else "mc"
        self.diagnostics: dict[str, Any] = {}
        self.notes: list[str] = []
        self.is_unchecked = False
        """Whether regions of failure may have been missed, with no audit to show it."""
        self.is_remote = False
        self._audits: dict[int, Audit] = {}

    @classmethod
    def repeat(cls, instance: Instance, goals: Goals, plan: Plan) -> "Integration":
        """The same random numbers as the run that `plan` came from."""
        integration = cls(Integrand(instance, goals, plan))
        for count in plan.rounds[-1:] if plan.points == "sobol" else plan.rounds:
            integration.extend(count)
        return integration

    @property
    def plan(self) -> Plan:
        integrand = self.integrand
        return integrand.plan.replace(rounds=tuple(self._rounds), meets_nan=integrand.tolerates_nan)

    @property
    def count(self) -> int:
        return self._sums.count

    def extend(self, count: int) -> None:
        integrand, exact = self.integrand, not self.integrand.dims
        counts = self.instance.study.counts
        before = counts.evaluations
        self._sums.extend(REPLICATES if exact else count)
        self._spent += counts.evaluations - before
        self._rounds.append(self.count)
        squares, checksum, *_ = self._sums.extras
        if checksum.isnan() and not integrand.tolerates_nan:
            integrand.tolerates_nan = True
            self._sums = self._sums.anew()
            squares = self._sums.extras[0]
        unseen = torch.full_like(squares, 0.0 if exact else integrand.largest_weight / self.count)
        for row in integrand.plan.remote:
            unseen[row] = unseen[row].clamp(max=REMOTE * self.goals.floors[row])
        tally = Tally.of(*self._sums.result(), squares, self.count, integrand.independent, unseen)
        if exact:
            tally = dataclasses.replace(tally, scatter=torch.zeros_like(squares))
        elif len(self._rounds) > 1 and not integrand.independent:
            tally = tally.following(self.tally)
        if integrand.has_many_regions:
            tally = tally.as_if_independent()
        self.tally = tally
        if self.goals.with_system:  # or else an optimization is showing its own
            pf = tally.pf[self.goals.system_row].item()
            error = tally.scatter[self.goals.system_row].item()
            announce(self.instance.study.progress, f"Pf {pf:.3e} +/- {error:.1e}")
        if integrand.tolerates_nan and self._undefined > self._negligible:
            integrand.refuse_nan(list(self._sums.chunks()))

    @property
    def _undefined(self) -> float:
        """The probability of the inputs at which the model gave NaN."""
        return self._sums.extras[1].item() / self.count if self.integrand.tolerates_nan else 0.0

    @property
    def _negligible(self) -> float:
        pf = self.tally.pf.tolist()
        least = min(max(pf[goal], floor) for goal, floor in self.goals.floors.items())
        return max(_NEGLIGIBLE * least, RAREST)

    def audit_with(self, descents: Mapping[int, Descent]) -> None:
        self._audits = {
            goal: Audit.of(self.integrand, goal, descent) for goal, descent in descents.items()
        }

    def missed(self, rel_error: float | None) -> dict[int, float]:
        """The probability that an audit shows the samples to have missed, of each such goal."""
        pf = self.tally.pf.tolist()
        missed = {
            goal: audit.missed(pf[goal], self._floor(goal), rel_error or DEFAULT_ERROR, self.count)
            for goal, audit in self._audits.items()
        }
        return {goal: probability for goal, probability in missed.items() if probability}

    def _floor(self, goal: int) -> float:
        """Many targets on single modes are audited together, through their sum."""
        floors = self.goals.floors
        return floors[goal] if goal in floors else max(floors.values())

    def _needed_by_audits(self, rel_error: float) -> float:
        pf = self.tally.pf.tolist()
        needs = (
            audit.samples_needed(pf[goal], self._floor(goal), rel_error, self.count)
            for goal, audit in self._audits.items()
        )
        return max(needs, default=0)

    def shortfall(self, rel_error: float) -> float:
        return self.tally.shortfall(self.goals, rel_error)[0]

    def refine(self, rel_error: float | None, most: int, first: int) -> None:
        """Sample until every row that matters has `rel_error`, or until `most` samples."""
        most = max(most, 2 * REPLICATES)
        if not self.count:
            self.extend(most if rel_error is None else min(first, most))
        while rel_error is not None and self.count < most and not self.count % REPLICATES:
            shortfall = self.shortfall(rel_error)
            if shortfall <= 1:
                if not self.count < self._needed_by_audits(rel_error) <= min(most, _AUDITED):
                    break
                shortfall = math.sqrt(2)
            if self.integrand.independent:
                growth = min(max(1.1 * shortfall**2, 1.25), 8)
                count = REPLICATES * math.ceil(self.count * growth / REPLICATES)
            else:  # stratified points balance at powers of two, and their error can fall as 1/n
                count = self.count * (2 if shortfall < 3 else 4)
            self.extend(min(count, most))

    def doubled(self, budget: int) -> bool:
        """Draw as many samples again, if `budget` allows and they would help."""
        if not self.integrand.dims or self.count % REPLICATES or self._spent > budget:
            return False
        self.extend(2 * self.count)
        return True

    def final_tally(self) -> Tally:
        return self.tally

    def findings(self, rel_error: float | None) -> Findings:
        goals = self.goals
        missed = self.missed(rel_error)
        tally = self.final_tally().widened(missed)
        most = goals.ceilings(tally.scatter)
        stderr, interval = tally.errors(most, goals.inclusions)
        shortfall, worst = self.tally.shortfall(goals, rel_error or 1.0)
        notes = self.notes + self.integrand.notes
        for row, floor in list(goals.floors.items()):
            if not tally.resolved[row] and interval[row, 1] > floor and len(notes) < 8:
                seen = tally.effective[row].item()
                what = f"Only {seen:.0f} failures (in effect) of" if seen else "No failure of"
                notes.append(
                    f"{what} {goals.label(row)} in {tally.count:,} samples, and {ENOUGH} are "
                    "needed: "
                    f"rely on its upper bound, {interval[row, 1]:.2e}, and not on its estimate."
                )
        if self._undefined:
            notes.append(
                f"The model gave NaN with a probability of about {self._undefined:.1e}. That is "
                "negligible here, and was counted as failure."
            )
        converged = rel_error is None or shortfall <= 1
        if missed or self.is_unchecked:
            converged = False
            notes.append(_doubt([goals.label(goal) for goal in missed]))
        elif not converged:
            notes.append(
                f"The budget ran out before {goals.label(worst)} reached a relative error of "
                f"{rel_error:g}; raise max_evaluations"
                + (", or use method 'auto'." if self.method in ("mc", "conditional") else ".")
            )
        return Findings(
            method=self.method,
            pf=tally.pf - (tally.pf.detach() - most).clamp(min=0),  # weights can overshoot 1
            stderr=stderr,
            interval=interval,
            resolved=tally.resolved,
            replicates=tally.replicates,
            converged=converged,
            is_in_doubt=bool(missed) or self.is_unchecked,
            is_remote=self.is_remote,
            diagnostics={
                "samples": tally.count,
                "points": self.integrand.plan.points,
                "effective_failures": tally.effective[goals.system_row].item(),
                "compiled": self.integrand.compiles,
                **self.diagnostics,
            },
            notes=tuple(notes),
        )


def _doubt(missed: list[str]) -> str:
    if not missed:
        return (
            "The budget left no room to check for further regions of failure, so Pf may be far "
            "too low; raise max_evaluations."
        )
    return (
        f"An independent check found failures of {missed[0]} that the samples do not reach, so Pf "
        "is too low, and its error has been widened; use method 'subset', or raise max_evaluations."
    )


class Sampler(Method):
    """A method that samples until `rel_error`, the standard error over Pf, or `max_evaluations`."""

    rel_error: float | None = None
    max_evaluations: int | None = None

    _budget: ClassVar[int] = 2**24
    _dear_budget: ClassVar[int] = 4096

    def __post_init__(self) -> None:
        if self.rel_error is not None:
            self._set(rel_error=between(self.rel_error, "rel_error", 0, 1))
        if self.max_evaluations is not None:
            self._set(max_evaluations=whole_number(self.max_evaluations, "max_evaluations", 32))

    def _request(self, instance: Instance, key: Key, rel_error: float = DEFAULT_ERROR) -> Request:
        budget = self._dear_budget if instance.statement.is_dear else self._budget
        return Request(
            key=key, rel_error=self.rel_error or rel_error, budget=self.max_evaluations or budget
        )

    def _sample(self, instance: Instance, goals: Goals, request: Request) -> Integration:
        raise NotImplementedError

    def _run(self, instance: Instance, goals: Goals, key: Key) -> Findings:
        request = self._request(instance, key)
        counts = instance.study.counts
        last = counts.evaluations + request.budget
        integration = self._sample(instance, goals, request)
        found = integration.findings(request.rel_error)
        while goals.decides and request.rel_error and _is_undecided(goals, found):
            if not integration.doubled(last - counts.evaluations):
                break
            found = integration.findings(request.rel_error)
        return found


def _is_undecided(goals: Goals, found: Findings) -> bool:
    """Whether more samples would settle if the design meets its targets."""
    verdicts = {judge(limit, found).met for limit in goals.limits if limit.pf is not None}
    return None in verdicts and False not in verdicts and not found.is_in_doubt


class CountedSampler(Sampler):
    """A sampler that can also take a fixed number of `samples`, on a choice of `points`.

    `compile` runs the model through `torch.compile`, which pays on long runs of long formulas.
    """

    samples: int | None = None
    points: str = "sobol"
    compile: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        one_of(self.points, "kind of points", POINTS)
        if self.samples is not None:
            self._set(samples=whole_number(self.samples, "samples", 2 * REPLICATES))
            if self.rel_error is not None or self.max_evaluations is not None:
                raise ArgumentError("give samples=, or rel_error= and max_evaluations=, not both")

    def _request(self, instance: Instance, key: Key, rel_error: float = DEFAULT_ERROR) -> Request:
        if self.compile and (instance.statement.is_outside or self.name == "separable"):
            raise ArgumentError("compile=True is for a torch model, and not for method 'separable'")
        if self.samples is None:
            return dataclasses.replace(
                super()._request(instance, key, rel_error), compile=self.compile
            )
        return Request(key=key, rel_error=None, budget=self.samples, compile=self.compile)


def first_round(instance: Instance) -> int:
    return 128 if instance.statement.is_dear else 4096


def plain(integration: Integration, request: Request) -> Integration:
    """Run an integration that needs no preparation."""
    integration.integrand.compiles = request.compile
    integration.refine(request.rel_error, request.budget, first_round(integration.instance))
    return integration
