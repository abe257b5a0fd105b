"""Progress bars on standard error."""

import contextlib
import time
from collections.abc import Callable, Iterator

Progress = Callable[[str, float, float | None], None]
"""Called with a task's name, the work done, and the work in all where that is known."""

_PATIENCE = 0.5  # seconds; shorter work shows no bar


def silent(task: str, done: float, total: float | None) -> None:
    """Report nothing."""


@contextlib.contextmanager
def reporting(progress: bool | Progress) -> Iterator[Progress]:
    """The callback that a `progress=` argument stands for."""
    if progress is not True:
        yield progress or silent
        return
    from rich import progress as bars
    from rich.console import Console

    console = Console(stderr=True)
    columns = (
        bars.TextColumn("{task.description}", markup=False),
        bars.BarColumn(),
        bars.MofNCompleteColumn(),
        bars.TimeElapsedColumn(),
    )
    display = bars.Progress(
        *columns,
        console=console,
        transient=True,
        redirect_stdout=False,
        disable=not console.is_terminal,
    )
    tasks: dict[str, bars.TaskID] = {}
    began = logged = time.monotonic()

    def report(task: str, done: float, total: float | None) -> None:
        nonlocal logged
        now = time.monotonic()
        if now - began < _PATIENCE:
            return
        if not console.is_terminal and now - logged > 10:  # a log file gets a line now and then
            logged = now
            console.print(f"{task}: {done:.0f}" + (f" of {total:.0f}" if total else ""))
        if task not in tasks:
            tasks[task] = display.add_task(task, total=total)
        display.update(tasks[task], completed=done, total=total)

    with display if console.is_terminal else contextlib.nullcontext():
        yield report
