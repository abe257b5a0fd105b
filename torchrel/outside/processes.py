"""Running an outside program so that it never outlives the study."""

import contextlib
import os
import signal
import subprocess
import threading
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from torchrel.outside.attempts import Abandoned, RunError

_WATCHDOG = 'read word || kill -s KILL -- "-$0"'
"""Its input closes with no word only if this process dies, and then it kills the program's group.

No signal handler could do that: a library must not set one, and SIGKILL runs none.
"""


class Processes:
    """The copies of one program that this process has under way."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._running: set[subprocess.Popen[bytes]] = set()
        self._abandoned: set[subprocess.Popen[bytes]] = set()

    def __reduce__(self) -> tuple[Any, ...]:
        """A worker process starts with none."""
        return Processes, ()

    def run(self, command: Sequence[str], folder: Path, log: Path, timeout: float | None) -> None:
        with log.open("wb") as output:
            process = subprocess.Popen(
                command,
                cwd=folder,
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                start_new_session=True,
            )
        try:
            with self._lock:
                self._running.add(process)
            with _watched(process):
                code = process.wait(timeout)
        except subprocess.TimeoutExpired:
            raise RunError(f"it passed its time limit of {timeout:g} s") from None
        finally:
            _kill(process)
            with self._lock:
                self._running.discard(process)
                was_abandoned = process in self._abandoned
                self._abandoned.discard(process)
        if code and was_abandoned:
            raise Abandoned
        if code:
            raise RunError(f"the program ended with exit code {code}")

    def abandon(self) -> None:
        """Kill them all. Their runs count neither as done nor as failed."""
        with self._lock:
            self._abandoned |= self._running
            running = list(self._running)
        for process in running:
            _kill(process)


@contextlib.contextmanager
def _watched(process: subprocess.Popen[bytes]) -> Iterator[None]:
    if not hasattr(os, "killpg"):
        yield
        return
    watchdog = subprocess.Popen(
        ["/bin/sh", "-c", _WATCHDOG, str(process.pid)],
        stdin=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        start_new_session=True,
    )
    try:
        yield
    finally:
        _kill(process)
        watchdog.communicate(b"done\n")


def _kill(process: subprocess.Popen[bytes]) -> None:
    if process.poll() is not None:
        return
    with contextlib.suppress(ProcessLookupError):
        if hasattr(os, "killpg"):
            os.killpg(process.pid, signal.SIGKILL)
        else:
            process.kill()
    process.wait()
