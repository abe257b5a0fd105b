"""The loop of active learning: fit, measure the doubt, run where it is largest, and audit."""

import math

from torchrel.analysis.active.audit import Audit
from torchrel.analysis.active.doubt import Candidates, Doubt, doubt_of, most_useful
from torchrel.analysis.active.experiment import Experiment, Knowledge, Nearby
from torchrel.analysis.goals import Goals
from torchrel.engine.instance import Instance
from torchrel.progress import announce

__all__ = ["Knowledge", "Learner", "Nearby"]

_GROWTH = 0.06  # of the runs so far, in a batch, so that the number of fits grows slowly
_MOST_RUNS = 600  # beyond three for each input; a surrogate that needs more does not cope
_CONFIRMING = 3  # subset simulations, for the doubt that ends the learning


class Learner(Experiment):
    """Learns the model of `instance`, and with `nearby`, how it changes with the design."""

    @property
    def is_overwhelmed(self) -> bool:
        """Whether so many runs have been made for it that a surrogate is not the way."""
        return self._runs_made >= _MOST_RUNS + 3 * len(self.columns.labels)

    @property
    def _runs_made(self) -> int:
        return len(self.known.runs) - self.known.adopted

    def doubt(self, instance: Instance, goals: Goals, runs: int = 1) -> Doubt:
        self._instance = instance
        self.vary_all(instance)
        doubt = doubt_of(self.belief, instance, goals, self.next_key(), runs)
        shown = (
            goals.system if goals.system in doubt.pf else max(doubt.pf, key=doubt.pf.__getitem__)
        )
        pf = doubt.pf[shown]
        low = doubt.low[shown]
        high = doubt.high[shown]
        self.known.history.append([len(self.known.runs), pf, low, high])
        announce(
            self._study.progress,
            f"{len(self.known.runs)} runs, Pf {pf:.2e} ({low:.2e} to {high:.2e})",
        )
        return doubt

    def refine(
        self, instance: Instance, candidates: list[Candidates], least: int = 1, moves: bool = True
    ) -> None:
        count = self.filling(max(least, int(_GROWTH * self._runs_made)))
        self.run_at(instance, most_useful(self.belief, instance, candidates, count), moves)

    def learn(
        self, instance: Instance, goals: Goals, width: float, most: float = math.inf
    ) -> Doubt | None:
        """Run until the band is within `width` of each probability, and an audit agrees.

        Returns None if `most` runs, or all that a surrogate can use, do not get there.
        """
        last = len(self.known.runs) + most
        is_confirmed = False
        while True:
            doubt = self.doubt(instance, goals, _CONFIRMING if is_confirmed else 1)
            is_narrow = doubt.width <= width and not doubt.fragile
            audit = Audit(self, instance, goals, doubt) if is_narrow else None
            if audit and is_confirmed and audit.is_complete:
                if not audit.follow_hint():
                    return doubt
                is_confirmed = not self.surprising
                continue
            before = len(self.known.runs)
            if before >= last or self.is_overwhelmed:
                return None
            if audit:
                is_confirmed = audit.passes()
                continue
            is_confirmed = False
            self.refine(instance, doubt.doubtful if doubt.width > width else doubt.fragile)
            if len(self.known.runs) == before:  # all that is in doubt has been run already
                return None
