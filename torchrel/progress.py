"""Showing how long work is going: in a terminal or a notebook, unasked, and never in a pipe."""

import contextlib
import contextvars
import sys
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

Progress = Callable[[str, float, float | None], None]
"""Called with a task's name, the work done, and the work in all where that is known."""

_PATIENCE = 2.0  # seconds; shorter work shows nothing
_REFRESH = 0.25  # seconds
_LOG_EVERY = 10.0  # seconds, for a log file that was asked to get progress

_showing: contextvars.ContextVar["_Display | None"] = contextvars.ContextVar("shown", default=None)


def silent(task: str, done: float, total: float | None) -> None:
    """Report nothing."""


def announce(progress: Progress, text: str) -> None:
    """Show the result so far. A user's own callback gets the counts alone."""
    if isinstance(progress, _Display):
        progress.result = text


@contextlib.contextmanager
def reporting(progress: bool | Progress | None) -> Iterator[Progress]:
    """The callback that a `progress=` argument stands for.

    None shows progress in a terminal or a notebook. True also writes a line to a log now and then.
    A call inside another shares its display.
    """
    if progress is False or callable(progress):
        yield progress or silent
        return
    outer = _showing.get()
    screen = None if outer else _screen(logs=progress is True)
    if screen is None:
        yield outer or silent
        return
    display = _Display(screen)
    token = _showing.set(display)
    try:
        yield display
    finally:
        _showing.reset(token)
        display.close()


class _Screen:
    """A log file, which gets a line now and then."""

    interval = _LOG_EVERY

    def write(self, line: str) -> None:
        print(line, file=sys.stderr, flush=True)

    def clear(self) -> None:
        """A log keeps its lines."""


class _Terminal(_Screen):
    interval = _REFRESH

    def __init__(self) -> None:
        self._length = 0

    def write(self, line: str) -> None:
        import shutil

        line = line[: shutil.get_terminal_size().columns - 1]
        print("\r" + line.ljust(self._length), end="", file=sys.stderr, flush=True)
        self._length = len(line)

    def clear(self) -> None:
        print("\r" + " " * self._length, end="\r", file=sys.stderr, flush=True)


class _Notebook(_Screen):
    interval = 2 * _REFRESH

    def __init__(self, ipython: Any) -> None:
        self._display = ipython.display.display
        self._handle: Any = None

    def write(self, line: str) -> None:
        if self._handle is None:
            self._handle = self._display({"text/plain": line}, raw=True, display_id=True)
        else:
            self._handle.update({"text/plain": line}, raw=True)

    def clear(self) -> None:
        self._handle.update({"text/plain": ""}, raw=True)


def _screen(logs: bool) -> _Screen | None:
    ipython = sys.modules.get("IPython")
    if ipython is not None and getattr(ipython.get_ipython(), "kernel", None) is not None:
        return _Notebook(ipython)
    with contextlib.suppress(AttributeError, ValueError):  # no standard error, or a closed one
        if sys.stderr.isatty():
            return _Terminal()
    return _Screen() if logs else None


class _Display:
    """A thread draws it, so the clock also runs through one long call of the model."""

    def __init__(self, screen: _Screen) -> None:
        self.result = ""
        self._task = "working"
        self._screen = screen
        self._began = time.monotonic()
        self._ended = threading.Event()
        # A notebook finds the cell to write to in the caller's context.
        context = contextvars.copy_context()
        self._thread = threading.Thread(target=context.run, args=(self._draw,), daemon=True)
        self._thread.start()

    def __call__(self, task: str, done: float, total: float | None) -> None:
        self._task = f"{task} {done:,.0f}" + (f" of {total:,.0f}" if total else "")

    def close(self) -> None:
        self._ended.set()
        self._thread.join()

    def _draw(self) -> None:
        if self._ended.wait(max(_PATIENCE, self._screen.interval)):
            return
        with contextlib.suppress(OSError, ValueError):  # the work goes on if the screen is gone
            while True:
                minutes, seconds = divmod(int(time.monotonic() - self._began), 60)
                parts = (f"{minutes}:{seconds:02}", self.result, self._task)
                self._screen.write("  ".join(filter(None, parts)))
                if self._ended.wait(self._screen.interval):
                    break
            self._screen.clear()
