"""Telling the statistics under a column from its samples, by the table's shape and its values."""

import itertools
import re
from collections.abc import Sequence
from decimal import Decimal

import numpy as np

from torchrel.files.sheets import Cell, Line

_LONGEST = 12  # rows of a footer
_FEWEST = 3  # samples above one
_SURE_DIGITS = 5  # a sample seldom equals the mean to this many
_FAR = 6.0  # deviations from the mean
_WORDS = re.compile(
    r"(grand |sub ?)?(totals?|sum|summe|gesamt|mean|average|avg|mittelwert|moyenne|median"
    r"|std\.? ?dev\w*|min(imum)?|max(imum)?|count)\W*"
)


def find_footer(rows: Sequence[Line], values: np.ndarray, column: int) -> tuple[int, str] | None:
    """The number of a row near the end that seems to be no sample, and why.

    `values` are the numbers in the `column` of the `rows`. Rows that are far from the end may be
    left out of those.
    """
    for at in range(max(0, len(rows) - _LONGEST), len(rows)):
        reason = _by_word(rows[at][1], column)
        if reason is None and at >= _FEWEST:
            reason = _by_label(rows, at, column) or _by_value(rows, values, at)
        if reason is not None:
            return rows[at][0], reason
    return None


def is_statistic(label: str) -> bool:
    """Whether it is a word such as "Total"."""
    return bool(_WORDS.fullmatch(label.casefold()))


def _by_word(cells: list[Cell], column: int) -> str | None:
    for place, cell in enumerate(cells[: column + 1]):
        if place != column and isinstance(cell, str) and is_statistic(cell):
            return f"the row is labelled {cell!r}"
    return None


def _shape(cell: Cell) -> str:
    """Such as "a-9" for "S-12". A number is "9" however it is written."""
    if isinstance(cell, float) or re.fullmatch(r"[-+\d.,eE ]*\d[.,]?", cell):
        return "9"
    return re.sub(r"\d+", "9", re.sub(r"[^\W\d]+", "a", cell))


def _by_label(rows: Sequence[Line], at: int, column: int) -> str | None:
    """The labels on its left are numbered in one way down to here, and from here on are not."""
    for place in range(column):
        above = [cells for _, cells in rows[max(0, at - 200) : at]]
        shapes = {_shape(cells[place]) for cells in above}
        shape = shapes.pop()
        if shapes or (shape and "9" not in shape):
            continue
        labels = [cells[place] for _, cells in rows[at:]]
        retest = re.compile(re.escape(shape) + r"[-_ ]?[a*']?")  # such as 12b
        is_unlike = all(not retest.fullmatch(_shape(label)) for label in labels)
        is_numbered = shape and all(re.search(r"\d$", str(label)) for label in labels)
        if is_unlike and not is_numbered and len(labels) <= at:
            return f"its label {labels[0]!r} is unlike those above"
    return None


def _by_value(rows: Sequence[Line], values: np.ndarray, at: int) -> str | None:
    """The last values are statistics of those above, or stand apart after an empty row."""
    count = at + len(values) - len(rows)
    body = values[:count]
    tail = values[count:]
    mean = body.mean()
    deviation = body.std(ddof=1)
    is_far = np.abs(tail - mean) > _FAR * deviation
    steps = [b[0] - a[0] for a, b in itertools.pairwise(rows[max(0, at - 200) : at + 1])]
    follows_gap = steps[-1] > np.median(steps[:-1])
    if not (follows_gap or is_far.any() or _rounds_to(mean, tail[0])):
        return None
    statistics = {
        "mean": mean,
        "median": np.median(body),
        "standard deviation": deviation,
        "deviation": body.std(),
        "variance": deviation**2,
        "sum": body.sum(),
        "count": count,
        "coefficient of variation": deviation / abs(mean or 1),
        "coefficient of variation in percent": 100 * deviation / abs(mean or 1),
    }
    matches = [
        next((name for name, exact in statistics.items() if _rounds_to(exact, value)), None)
        for value in tail
    ]
    if follows_gap and len(tail) <= at / 2 and is_far.any() and steps[-1] > max(steps[:-1]):
        return "it follows an empty row, among values that are far from those above"
    if matches[0] is None or not deviation:
        return None
    is_exact = matches[0] == "mean" and _digits(tail[0]) >= _SURE_DIGITS + np.log10(
        max(abs(mean) / deviation / 10, 1)
    )
    has_far_statistic = any(name and far for name, far in zip(matches, is_far, strict=True))
    all_match = all(matches) and (follows_gap or (is_exact and at > _FEWEST))
    if all_match or (has_far_statistic and at > _FEWEST):
        return f"its value is the {matches[0]} of the rows above"
    return None


def _digits(value: float) -> int:
    return len(Decimal(repr(float(value))).normalize().as_tuple().digits)


def _rounds_to(exact: float, value: float) -> bool:
    """To the digits that `value` shows, and to two at least."""
    if not value:
        return False
    digits = min(max(_digits(value), 2), 12)
    unit = 10.0 ** (np.floor(np.log10(abs(value))) - digits + 1)
    if value == round(value):
        unit = min(unit, 1.0)
    return bool(abs(exact - value) <= 0.51 * unit)
