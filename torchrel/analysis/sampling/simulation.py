"""Sampling to a budget or to an accuracy: the one loop that every sampling method runs."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torchrel.analysis.estimator import LEAST_SAMPLES, Findings
from torchrel.analysis.goals import Goals
from torchrel.analysis.sampling.audit import Audit
from torchrel.analysis.sampling.exploring.levels import RAREST
from torchrel.analysis.sampling.exploring.scout import SubsetEstimate
from torchrel.analysis.sampling.integrand import REMOTE, Integrand, Plan
from torchrel.analysis.sampling.missing_terms import completed
from torchrel.analysis.sampling.tally import ENOUGH, Tally
from torchrel.engine.accumulate import Accumulator
from torchrel.engine.instance import Instance
from torchrel.model.counts import AllowanceSpentError
from torchrel.probability.streams import REPLICATES, STREAMS
from torchrel.progress import announce

DEFAULT_ERROR = 0.02

_NEGLIGIBLE = 1e-3  # of Pf: far inside the error of any estimate
_AUDITED = 2**19  # the most samples to satisfy an audit; past that, subset simulation is cheaper
_OVERSHOOT = 1.1  # of the independent samples that should be enough, so that one round often is
_LEAST_GROWTH = 1.25  # of a round, so that rounds are few
_MOST_GROWTH = 8  # since the error from few failures is itself rough
_FAR_SHORT = 3  # times the wanted error, from which stratified points are quadrupled
_MOST_NOTES = 8


class Simulation:
    """A plan's samples, of which more can be drawn. `method` names it, unless it is plain."""

    is_repeatable = True
    """Whether its `plan` gives common random numbers at another design."""

    def __init__(self, integrand: Integrand, method: str | None = None) -> None:
        self.integrand = integrand
        self.goals = integrand.goals
        self.instance = integrand.instance
        self.method = method or ("conditional" if integrand.plan.conditional else "mc")
        self.tally: Tally
        self.diagnostics: dict[str, Any] = {}
        self.notes: list[str] = []
        self.is_unchecked = False
        """Whether regions of failure may have been missed, with no audit to show it."""
        self.is_unexplored = False
        """Whether the method, by its settings, looked for no further regions."""
        self.is_remote = False
        self._is_plain = method is None
        self._counts = self.instance.study.counts
        self._sums = Accumulator(
            self.instance.study, integrand, integrand.chunk_size, self.goals.with_gradient
        )
        self._rounds: list[int] = []
        self._spent = 0
        self._wants_gradient = False
        self._completed: Tally | None = None
        self.audits: dict[int, Audit] = {}

    @classmethod
    def repeat(cls, instance: Instance, goals: Goals, plan: Plan) -> "Simulation":
        """The same random numbers as the run that `plan` came from."""
        simulation = cls(Integrand(instance, goals, plan))
        rounds = plan.rounds if STREAMS[plan.points].depends_on_rounds else plan.rounds[-1:]
        for count in rounds:
            simulation.extend(count)
        return simulation

    @property
    def plan(self) -> Plan:
        integrand = self.integrand
        return integrand.plan.replace(rounds=tuple(self._rounds), meets_nan=integrand.tolerates_nan)

    @property
    def count(self) -> int:
        return self._sums.count

    def extend(self, count: int) -> None:
        """Go on to exactly `count` samples in all."""
        integrand = self.integrand
        integrand.planned = count
        before = self._counts.evaluations
        self._sums.extend(count if integrand.dims else REPLICATES)
        self._spent += self._counts.evaluations - before
        if self._sums.extras[1].isnan():  # on a GPU or in a graph, where no chunk could look
            integrand.tolerates_nan = True
            self._sums = self._sums.anew()
        self._rounds.append(self.count)
        self.tally = self._tallied()
        self._wants_gradient |= self.tally.pf.requires_grad
        if self.goals.with_system:  # or else an optimization is showing its own
            pf = self.tally.pf[self.goals.system].item()
            error = self.tally.scatter[self.goals.system].item()
            announce(self.instance.study.progress, f"Pf {pf:.3e} +/- {error:.1e}")
        if self._undefined:
            integrand.tolerates_nan = True  # also where another rank met it
            smallest = self.goals.smallest_of_interest(self.tally.pf.tolist())
            if self._undefined > max(_NEGLIGIBLE * smallest, RAREST):
                with self._counts.exempt():
                    integrand.refuse_nan(list(self._sums.chunks()))

    def _tallied(self) -> Tally:
        integrand = self.integrand
        squares = self._sums.extras[0]
        is_exact = not integrand.dims
        unseen = torch.full_like(
            squares, 0.0 if is_exact else integrand.largest_weight / self.count
        )
        for goal in integrand.plan.remote:
            unseen[goal] = unseen[goal].clamp(max=REMOTE * self.goals.of_interest[goal])
        tally = Tally.of(*self._sums.result(), squares, self.count, integrand.independent, unseen)
        if is_exact:
            tally = dataclasses.replace(tally, scatter=torch.zeros_like(squares))
        elif len(self._rounds) > 1 and not integrand.independent:
            tally = tally.following(self.tally)
        return tally.as_if_independent() if integrand.has_many_regions else tally

    @property
    def _undefined(self) -> float:
        """The probability of the inputs at which the model gave NaN."""
        return self._sums.extras[1].item() / self.count

    def begin(self, count: int) -> None:
        """The first round: `count` samples, or as many as the allowance leaves room for."""
        instance = self.instance
        most_each = 1
        if instance.evaluator.takes_differences and torch.is_grad_enabled():
            moving = sum(v.numel() for v in instance.design.values() if v.requires_grad)
            if moving:  # an input whose marginal depends on the design moves too
                most_each += moving + instance.inputs.dims
        if most_each == 1:
            self.extend(int(max(min(count, self._counts.left), REPLICATES)))
        elif count * most_each <= self._counts.left:
            self.extend(count)
        else:  # a few samples show what their differences cost
            self.extend(REPLICATES)
            self.grow(count)

    def grow(self, count: int) -> bool:
        """Go on toward `count` samples, as far as the allowance goes. Returns whether any came."""
        if self.count % REPLICATES:  # the replicates' turns would be broken
            return False
        each = max(self._spent / self.count, 1)
        count = int(min(count, self.count + self._counts.left / each))
        count -= count % self.integrand.batch
        if count <= self.count:
            return False
        sums = self._sums
        before = sums.count
        try:
            self.extend(count)
        except AllowanceSpentError:
            if sums.count > before:  # it was the second pass, for NaN, that did not fit
                raise
            return False
        return True

    def refine(self, rel_error: float | None, most: int, first: int) -> None:
        """Sample until every goal of interest has `rel_error`, or until `most` samples."""
        most = max(most, LEAST_SAMPLES)
        if not self.count:
            self.begin(most if rel_error is None else min(first, most))
        while rel_error is not None and self.count < most:
            shortfall = self.shortfall(rel_error)
            if shortfall <= 1:
                if not self.count < self._needed_by_audits(rel_error) <= min(most, _AUDITED):
                    break
                shortfall = math.sqrt(2)
            if not self.grow(min(self._next_count(shortfall), most)):
                break

    def _next_count(self, shortfall: float) -> int:
        if (
            self.integrand.independent or self.instance.is_slow
        ):  # for which doubling is too expensive
            growth = min(max(_OVERSHOOT * shortfall**2, _LEAST_GROWTH), _MOST_GROWTH)
            return REPLICATES * math.ceil(self.count * growth / REPLICATES)
        # Stratified points balance at powers of two, and their error can fall as 1/n.
        return self.count * (2 if shortfall < _FAR_SHORT else 4)

    def doubled(self) -> bool:
        """Draw as many samples again, if the allowance has room and they would help."""
        if not self.integrand.dims or self._spent > self._counts.left:
            return False
        return self.grow(2 * self.count)

    def shortfall(self, rel_error: float) -> float:
        """How many times `rel_error` the worst goal of interest has."""
        return self.tally.shortfall(self.goals, rel_error)[0]

    def audit_with(self, descents: Mapping[int, SubsetEstimate]) -> None:
        self.audits = {
            goal: Audit.of(self.integrand, goal, descent) for goal, descent in descents.items()
        }

    def missed(self, rel_error: float | None) -> dict[int, float]:
        """The probability that an audit shows the samples to have missed, of each such goal."""
        pf = self.tally.pf.tolist()
        missed = {
            goal: audit.missed(pf[goal], self._target(goal), rel_error or DEFAULT_ERROR, self.count)
            for goal, audit in self.audits.items()
        }
        return {goal: probability for goal, probability in missed.items() if probability}

    def _target(self, goal: int) -> float:
        """Many targets on single modes are audited together, through their sum."""
        targets = self.goals.of_interest
        return targets[goal] if goal in targets else max(targets.values())

    def _needed_by_audits(self, rel_error: float) -> float:
        pf = self.tally.pf.tolist()
        needs = (
            audit.samples_needed(pf[goal], self._target(goal), rel_error, self.count)
            for goal, audit in self.audits.items()
        )
        return max(needs, default=0)

    def final_tally(self) -> Tally:
        """With all of its gradient. That may take further runs, and the sums once more."""
        integrand = self.integrand
        if not (self._wants_gradient and integrand.dims) or integrand.no_gradient:
            return self.tally
        if self._completed is None or self._completed.count != self.count:
            self._completed = completed(
                self.instance, integrand, self._rounds, self.tally, self._summed_again
            )
        return self._completed

    def _summed_again(self) -> Tally:
        """For an integrand whose gradient has changed, and not its values."""
        self._sums = self._sums.anew()
        again = self._tallied()
        self.tally = dataclasses.replace(self.tally, pf=again.pf, replicates=again.replicates)
        return self.tally

    def findings(self, rel_error: float | None) -> Findings:
        goals = self.goals
        missed = self.missed(rel_error)
        tally = self.final_tally().widened(missed)
        most = goals.ceilings(tally.scatter)
        stderr, interval = tally.errors(most, goals.inclusions)
        failure = self._failure(rel_error, list(missed))
        notes = self._notes(tally, interval)
        if failure is not None:
            notes.append(failure)
        return Findings(
            method=self.method,
            pf=tally.pf - (tally.pf.detach() - most).clamp(min=0),  # weights can overshoot 1
            stderr=stderr,
            interval=interval,
            resolved=tally.resolved,
            replicates=tally.replicates,
            converged=failure is None,
            is_in_doubt=bool(missed) or self.is_unchecked,
            is_unexplored=self.is_unexplored,
            is_remote=self.is_remote,
            diagnostics={
                "samples": tally.count,
                "points": self.integrand.plan.points,
                "effective_failures": tally.effective[goals.system].item(),
                "compiled": self._sums.is_fused,
                **self.diagnostics,
            },
            notes=tuple(notes),
            _samples=(self.integrand, tuple(self._rounds)) if self.integrand.has_points else None,
        )

    def _notes(self, tally: Tally, interval: Tensor) -> list[str]:
        notes = list(self.notes)
        if self.integrand.plan.compile and (reason := self.instance.evaluator.compiling.failure):
            notes.append(f"torch.compile failed, so the run went on without it: {reason}")
        for goal, target in self.goals.of_interest.items():
            bound = interval[goal, 1]
            if tally.resolved[goal] or bound <= target or len(notes) >= _MOST_NOTES:
                continue
            seen = tally.effective[goal].item()
            what = f"Only {seen:.0f} failures (in effect) of" if seen else "No failure of"
            notes.append(
                f"{what} {self.goals.label(goal)} in {tally.count:,} samples, and {ENOUGH} are "
                f"needed: rely on its upper bound, {bound:.2e}, and not on its estimate."
            )
        if self._undefined:
            notes.append(
                f"The model gave NaN with a probability of about {self._undefined:.1e}. That is "
                "negligible here, and was counted as failure."
            )
        return notes

    def _failure(self, rel_error: float | None, missed: list[int]) -> str | None:
        """Why it has not converged, if it has not."""
        if missed:
            return (
                f"An independent check found failures of {self.goals.label(missed[0])} that the "
                "samples do not reach, so Pf is too low, and its error has been widened; use "
                "method 'subset', or raise max_evaluations."
            )
        if self.is_unchecked:
            return (
                "The budget left no room to check for further regions of failure, so Pf may be far "
                "too low; raise max_evaluations."
            )
        if rel_error is None:
            return None
        shortfall, worst = self.tally.shortfall(self.goals, rel_error)
        if shortfall <= 1:
            return None
        remedy = ", or use method 'auto'" if self._is_plain else ""
        return (
            f"The budget ran out before {self.goals.label(worst)} reached a relative error of "
            f"{rel_error:g}; raise max_evaluations{remedy}."
        )
