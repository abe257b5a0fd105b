"""Running an outside model many times: through an executor, with retries, and into the journal."""

import concurrent.futures as futures
import contextlib
import itertools
import threading
import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from torchrel.errors import ModelError
from torchrel.model.functions import Counts
from torchrel.model.journal import Journal, Outcome
from torchrel.storage import FilePath

Row = dict[str, Any]
"""One run's inputs: floats, or nested lists of them."""

_QUEUED = 512  # runs handed to the executor at a time
UNNAMED = ""


class RunError(Exception):
    """A run failed, for a reason that needs no traceback."""


def as_outputs(returned: Any) -> dict[str, np.ndarray]:
    """Arrays by name; `UNNAMED` for a lone one. Nested dicts give names such as "stress/w"."""
    if not isinstance(returned, Mapping):
        values = np.asarray(returned)
        if values.dtype.kind not in "fiu":
            raise RunError(f"it returned {repr(returned)[:60]}, not a number or a dict of numbers")
        return {UNNAMED: values.astype(float)}
    parts = ((name, as_outputs(value)) for name, value in returned.items())
    return {
        f"{name}/{key}" if key else str(name): v
        for name, inner in parts
        for key, v in inner.items()
    }


def within(timeout: float | None, call: Callable[[], Any]) -> Any:
    """Python cannot stop a function, so one that overruns is abandoned in its thread."""
    if timeout is None:
        return call()
    future: futures.Future[Any] = futures.Future()

    def work() -> None:
        try:
            future.set_result(call())
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=work, daemon=True).start()
    if not futures.wait([future], timeout).done:
        raise RunError(f"it passed its time limit of {timeout:g} s")
    return future.result()


def explain(error: BaseException) -> str:
    text = str(error).partition("\n")[0]
    return text if isinstance(error, RunError) else f"it raised {type(error).__name__}: {text}"


def attempt(
    function: Callable[..., Any], row: Row, timeout: float | None, retries: int, token: str
) -> Outcome:
    """Runs in the worker. The `token` keeps Dask from taking two calls for one."""
    for attempts in range(1, retries + 2):
        inputs = {
            name: np.array(value) if isinstance(value, list) else value
            for name, value in row.items()
        }
        try:
            outputs = as_outputs(within(timeout, lambda inputs=inputs: function(**inputs)))  # type: ignore[misc]
            if any(np.isnan(value).any() for value in outputs.values()):
                raise RunError("it returned NaN")
            return Outcome(
                {name: value.tolist() for name, value in outputs.items()}, None, attempts
            )
        except (Exception, SystemExit) as error:
            reason = explain(error)
    return Outcome(None, reason, retries + 1)


def failure(role: str, row: Row, outcome: Outcome) -> ModelError:
    shown = ", ".join(f"{name}={repr(value)[:120]}" for name, value in row.items())
    tries = f" {outcome.attempts} times" if outcome.attempts > 1 else ""
    return ModelError(
        f"a run of {role} failed{tries} at {shown}: {outcome.error}; mend the model, or give "
        "BlackBox retries= or on_failure='fail'"
    )


@dataclass(frozen=True)
class Runner:
    executor: futures.Executor | None
    journal: FilePath | None
    identity: str
    timeout: float | None
    retries: int
    tolerant: bool

    def run(
        self,
        kind: str,
        rows: Sequence[Row],
        finished: Callable[[list[int]], Iterator[list[tuple[int, Outcome]]]],
        role: str,
        counts: Counts,
    ) -> list[Outcome]:
        """Every row's outcome: from the journal, or else as `finished` yields them for those
        missing.

        Equal rows are run once.
        """
        firsts: dict[str, int] = {}
        same = [firsts.setdefault(repr(row), number) for number, row in enumerate(rows)]
        with (
            Journal.open(self.journal, self.identity)
            if self.journal
            else contextlib.nullcontext() as journal
        ):
            stored = (
                (n, journal.find(kind, rows[n]) if journal else None) for n in firsts.values()
            )
            outcomes = {
                n: o
                for n, o in stored
                if o and (o.error is None or (self.tolerant and o.attempts > self.retries))
            }
            with contextlib.closing(
                finished([n for n in firsts.values() if n not in outcomes])
            ) as batches:  # type: ignore[type-var]
                for batch in batches:
                    if journal:
                        journal.keep(kind, [(rows[n], outcome) for n, outcome in batch])
                    outcomes |= dict(batch)
                    counts.report("runs", len(outcomes), len(firsts))
        for number, outcome in sorted(outcomes.items()):
            if outcome.error is not None and not self.tolerant:
                raise failure(role, rows[number], outcome)
            counts.failed_runs += outcome.error is not None
            counts.retries += outcome.attempts - 1
        return [outcomes[number] for number in same]

    def one_by_one(
        self, function: Callable[..., Any], rows: Sequence[Row], numbers: list[int]
    ) -> Iterator[list[tuple[int, Outcome]]]:
        """Outcomes as they come. After a failure that stops the study, runs under way finish."""
        if self.executor is None:
            for number in numbers:
                outcome = attempt(function, rows[number], self.timeout, self.retries, "")
                yield [(number, outcome)]
                if outcome.error is not None and not self.tolerant:
                    return
            return
        waiting, running = iter(numbers), dict[futures.Future[Outcome], int]()
        broken: Exception | None = None
        try:
            while True:
                for number in itertools.islice(waiting, _QUEUED - len(running)):
                    arguments = function, rows[number], self.timeout, self.retries, uuid.uuid4().hex
                    running[self.submit(attempt, *arguments)] = number
                if not running:
                    break
                done = futures.wait(running, return_when=futures.FIRST_COMPLETED).done
                ended = [(running.pop(future), future) for future in done]
                batch = [
                    (n, f.result()) for n, f in ended if not f.cancelled() and not f.exception()
                ]
                if len(batch) < len(ended):
                    broken = broken or next(
                        _executor_error(f) for _, f in ended if f.cancelled() or f.exception()
                    )
                yield batch
                if broken or (not self.tolerant and any(outcome.error for _, outcome in batch)):
                    waiting, running = (
                        iter([]),
                        {f: n for f, n in running.items() if not f.cancel()},
                    )
        finally:
            for future in running:
                future.cancel()
        if broken:
            raise broken

    def submit(self, *call: Any) -> futures.Future[Any]:
        assert self.executor is not None
        try:
            return self.executor.submit(*call)
        except RuntimeError as error:
            raise ModelError(
                f"the executor takes no more runs ({error}); keep it open until the study ends"
            ) from error


def _executor_error(future: futures.Future[Any]) -> ModelError:
    """A fault of the executor says nothing of the structure, so it never counts as a failure."""
    error = None if future.cancelled() else future.exception()
    if "pickle" in f"{type(error)} {error}".lower():
        return ModelError(
            "the executor cannot send the model to its workers; define the function at the top "
            "level of a module"
        )
    what = "it was cancelled" if error is None else f"{type(error).__name__}: {str(error)[:100]}"
    return ModelError(
        f"the executor lost a run ({what}); run again, with journal= to keep the finished runs"
    )
