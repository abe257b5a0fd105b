"""The middle of a long table, which NumPy reads if it is clean.

Titles, units and footers stand at a table's ends, so only those need the careful reader.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

_SHORTEST = 2**18  # characters, below which the careful reader is quick enough
_END_ROWS = 500  # at each end: more than are searched for a header or a footer


@dataclass(frozen=True)
class Bulk:
    """Whole lines that were cut out of a text, after its line number `after`."""

    text: str
    after: int
    count: int

    def decimal_mark(self, delimiter: str | None) -> str:
        has_commas = delimiter != "," and "," in self.text
        return "," if has_commas and "." not in self.text else "."

    def columns(self, delimiter: str | None, are_numeric: Sequence[bool]) -> np.ndarray | None:
        """A record for each line; or None unless each has just those cells, with plain numbers."""
        if '"' in self.text:
            return None
        text = self.text.replace(",", ".") if self.decimal_mark(delimiter) == "," else self.text
        kinds = ",".join("f8" if is_numeric else "U1" for is_numeric in are_numeric) + ","
        separator = None if delimiter == " " else delimiter or "\x1f"
        if text.isspace():
            return None
        try:
            records = np.loadtxt(text.split("\n"), kinds, comments=None, delimiter=separator)
        except ValueError:
            return None
        return records if records.shape == (self.count,) else None


def abridged(text: str) -> tuple[str, Bulk | None]:
    """The text without its bulk, if it is long enough to have one."""
    if len(text) < _SHORTEST or text.count("\n") < 4 * _END_ROWS:
        return text, None
    start = 0
    stop = len(text)
    for _ in range(_END_ROWS):
        start = text.index("\n", start) + 1
        stop = text.rindex("\n", 0, stop - 1) + 1
    head = text[:start]
    if head.count("\r") != head.count("\r\n"):  # a lone one ends a line too
        return text, None
    return head + text[stop:], Bulk(text[start:stop], _END_ROWS, text.count("\n", start, stop))
