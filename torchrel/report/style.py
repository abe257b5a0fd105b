"""What the figures have in common."""

import io
from collections.abc import Callable
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

BEFORE = "#9aa5b1"
AFTER = "#1f6fb2"
TARGET = "#c2410c"
_FEWEST_BARS = 4


def axes(ax: Axes | None) -> Axes:
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def leave_room(ax: Axes, bars: int) -> None:
    """Around a few horizontal bars, which would otherwise fill the whole height."""
    spare = max(_FEWEST_BARS - bars, 0) / 2
    ax.set_ylim(-0.6 - spare, bars - 0.4 + spare)


def text(name: str) -> str:
    """A user's name, which Matplotlib must not read as mathematics."""
    return name.replace("$", r"\$")


def png(draw: Callable[[Axes], Any], size: tuple[float, float] = (6.0, 3.8)) -> bytes:
    """Drawn without pyplot, whose state is the user's."""
    figure = Figure(size, layout="constrained")
    buffer = io.BytesIO()
    draw(figure.add_subplot())
    figure.savefig(buffer, format="png", dpi=150, bbox_inches="tight")
    return buffer.getvalue()
