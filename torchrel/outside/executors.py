"""Runs through a `concurrent.futures.Executor`, of which none that has begun is ever lost."""

import concurrent.futures as futures
import itertools
import queue
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from torchrel.errors import ModelError
from torchrel.outside.attempts import Abandoned
from torchrel.outside.journal import Outcome

Batch = list[tuple[int, Outcome]]
"""Runs that have ended, by their numbers."""

_QUEUED = 512  # runs at a time, for an executor that can cancel just those that have not begun
_UNKNOWN_WORKERS = 32
_USUAL_WORKERS = 4  # of an executor that does not say
_POLL = 0.2  # seconds between looks at whether the executor is still there


def submit(executor: futures.Executor, *call: Any) -> futures.Future[Any]:
    try:
        return executor.submit(*call)
    except Exception as error:
        if "pickle" in f"{type(error)} {error}".lower() or "serialize" in str(error):
            raise _unsendable() from error
        raise _closed(str(error).partition("\n")[0][:100]) from error


def workers_of(executor: futures.Executor | None) -> int:
    """How many runs it makes at a time, as far as it tells."""
    if executor is None:
        return 1
    client = getattr(executor, "_client", None)
    if client is None:
        return int(getattr(executor, "_max_workers", None) or _USUAL_WORKERS)
    try:
        return max(int(sum(client.nthreads().values())), 1)
    except Exception:  # a closed client, which the first run will name
        return 1


def outcomes(
    executor: futures.Executor,
    calls: Iterable[tuple[int, tuple[Any, ...]]],
    keep: Callable[[Batch], bool],
    abandon: Callable[[], None],
) -> None:
    """Give `keep` each batch of outcomes as it comes, until all are done or it returns False.

    Whatever stops the work, the runs under way are waited for and kept. On Ctrl-C, those that
    `abandon` can kill are not waited for, and a second Ctrl-C gives up on the rest.
    """
    flight = _Flight(executor)
    try:
        flight.run(iter(calls), keep, lambda: None)
    except KeyboardInterrupt:
        flight.cancel_waiting()
        flight.run(iter(()), keep, abandon)
        raise
    finally:
        for future in flight.running:
            future.cancel()
    if flight.fault is not None:
        raise flight.fault


class _Flight:
    def __init__(self, executor: futures.Executor) -> None:
        self._executor = executor
        self._ended: queue.SimpleQueue[futures.Future[Outcome]] = queue.SimpleQueue()
        self.running: dict[futures.Future[Outcome], int] = {}
        self.fault: ModelError | None = None
        # Others, such as Dask's, cancel a run that is under way too, and its result is lost.
        self._can_cancel = isinstance(
            executor, futures.ThreadPoolExecutor | futures.ProcessPoolExecutor
        )
        self._client = getattr(executor, "_client", None)

    def run(
        self,
        waiting: Iterator[tuple[int, tuple[Any, ...]]],
        keep: Callable[[Batch], bool],
        meanwhile: Callable[[], None],
    ) -> None:
        window = self._window()
        while True:
            try:
                for number, call in itertools.islice(waiting, max(0, window - len(self.running))):
                    future = submit(self._executor, *call)
                    self.running[future] = number
                    future.add_done_callback(self._ended.put)
            except ModelError as error:
                self.fault = self.fault or error
                waiting = iter(())
            if not self.running:
                return
            meanwhile()
            ended = self._next_ended()
            goes_on = keep([(self.running[f], f.result()) for f in ended if self._has_outcome(f)])
            for future in ended:
                del self.running[future]
            if not goes_on or self.fault is not None:
                waiting = iter(())
                self.cancel_waiting()

    def cancel_waiting(self) -> None:
        if self._can_cancel:
            self.running = {f: number for f, number in self.running.items() if not f.cancel()}

    def _window(self) -> int:
        if self._can_cancel:
            return _QUEUED
        workers = workers_of(self._executor) if self._client else _UNKNOWN_WORKERS
        return max(2 * workers, 4)

    def _next_ended(self) -> list[futures.Future[Outcome]]:
        try:
            self._ended.get(timeout=_POLL)
            while not self._ended.empty():
                self._ended.get()
        except queue.Empty:
            if getattr(self._client, "status", "") == "closed":
                self.fault = self.fault or _closed("its client was closed")
                return list(self.running)
        return [future for future in self.running if future.done()]

    def _has_outcome(self, future: futures.Future[Outcome]) -> bool:
        """A fault of the executor says nothing of the structure, so it is no failed run."""
        error = future.exception() if future.done() and not future.cancelled() else None
        if future.done() and not future.cancelled() and error is None:
            return True
        if not isinstance(error, Abandoned | KeyboardInterrupt):
            self.fault = self.fault or _lost(error)
        elif self.fault is None:
            self.fault = _lost(None)
        return False


def _closed(reason: str) -> ModelError:
    return ModelError(
        f"the executor takes no more runs ({reason}); keep it open until the study ends"
    )


def _unsendable() -> ModelError:
    return ModelError(
        "the executor cannot send the model to its workers; define the function at the top level "
        "of a module"
    )


def _lost(error: BaseException | None) -> ModelError:
    if "pickle" in f"{type(error)} {error}".lower():
        return _unsendable()
    what = "it was cancelled" if error is None else f"{type(error).__name__}: {str(error)[:100]}"
    return ModelError(
        f"the executor lost a run ({what}); run again, with journal= to keep the finished runs"
    )
