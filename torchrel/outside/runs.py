"""Running an outside model many times: through an executor, and into the journal."""

import concurrent.futures as futures
import contextlib
import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from torchrel.files.storage import FilePath
from torchrel.model.counts import Counts
from torchrel.outside import executors
from torchrel.outside.attempts import Row, attempt, failure
from torchrel.outside.executors import Batch
from torchrel.outside.journal import Journal, Outcome

Work = Callable[[Sequence[Row], list[int], Callable[[Batch], bool]], None]
"""Runs the rows with the given numbers, and hands their outcomes on until that returns False."""


@dataclass(frozen=True)
class Runner:
    executor: futures.Executor | None
    journal: FilePath | None
    version: str | None
    timeout: float | None
    retries: int
    tolerant: bool

    @property
    def checks_journal(self) -> bool:
        """Whether each study repeats a stored run, as no version names the model."""
        return bool(self.journal) and self.version is None

    def run(
        self, kind: str, rows: Sequence[Row], work: Work, role: str, counts: Counts
    ) -> list[Outcome]:
        """Every row's outcome, from the journal or else by `work`. Equal rows are run once."""
        firsts: dict[str, int] = {}
        same = [firsts.setdefault(repr(row), number) for number, row in enumerate(rows)]
        outcomes: dict[int, Outcome] = {}
        with contextlib.ExitStack() as stack:
            journal = None
            if self.journal:
                journal = stack.enter_context(Journal.open(self.journal, self.version))
                self._verify(journal, kind, rows[0], work, counts)
                for number in firsts.values():
                    stored = journal.find(kind, rows[number])
                    if stored is not None and self._stands(stored):
                        outcomes[number] = stored

            def keep(batch: Batch) -> bool:
                if journal and batch:
                    journal.keep(kind, [(rows[number], outcome) for number, outcome in batch])
                outcomes.update(batch)
                counts.report("runs", len(outcomes), len(firsts))
                return self.tolerant or not any(outcome.error for _, outcome in batch)

            if missing := [number for number in firsts.values() if number not in outcomes]:
                work(rows, missing, keep)
        for number, outcome in sorted(outcomes.items()):
            if outcome.error is not None:
                if not self.tolerant:
                    raise failure(role, rows[number], outcome)
                counts.failed_runs += 1
            counts.retries += outcome.attempts - 1
        return [outcomes[number] for number in same]

    def one_by_one(self, function: Callable[..., Any]) -> Work:
        """After a failure that stops the study, the runs under way finish."""

        def work(rows: Sequence[Row], numbers: list[int], keep: Callable[[Batch], bool]) -> None:
            calls = (
                (n, (attempt, function, rows[n], self.timeout, self.retries, uuid.uuid4().hex))
                for n in numbers
            )
            if self.executor is not None:
                abandon = getattr(function, "_abandon", lambda: None)
                executors.outcomes(self.executor, calls, keep, abandon)
                return
            for number, (_, *arguments) in calls:
                if not keep([(number, attempt(*arguments))]):  # type: ignore[arg-type]
                    return

        return work

    def _stands(self, stored: Outcome) -> bool:
        """A failed run is tried again, unless it counts as a failure and has had its retries."""
        return stored.error is None or (self.tolerant and stored.attempts > self.retries)

    def _verify(self, journal: Journal, kind: str, like: Row, work: Work, counts: Counts) -> None:
        """Once in a study, repeat a stored run to see that the model is still the same."""
        mark = (id(self), kind)
        if not self.checks_journal or mark in counts.verified:
            return

        def repeat(row: Row) -> Outcome:
            batch: Batch = []

            def keep(ended: Batch) -> bool:
                batch.extend(ended)
                return True

            work([row], [0], keep)
            return batch[0][1]

        journal.verify(kind, like, repeat)
        counts.verified.add(mark)
