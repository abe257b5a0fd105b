"""Numbers as people type them, with a decimal point or a decimal comma."""

import math
import re

_GROUPS = " '’"


def _pattern(mark: str, other: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{other}{_GROUPS}]\d{{3}})+)"
    return re.compile(rf"[+-]?(?:{whole}(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eEdD][+-]?\d+)?", re.ASCII)


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_PLAIN = {
    ".": str.maketrans("dD", "ee", "," + _GROUPS),
    ",": str.maketrans("dD,", "ee.", "." + _GROUPS),
}
_TYPOGRAPHY = str.maketrans(
    "\u2212\u2013\u00a0\u202f\u2009０１２３４５６７８９．，－＋", "--   0123456789.,-+"
)


def readings(text: str) -> dict[str, float]:
    """The value under each decimal mark with which `text` is a finite number: "1,234" has two."""
    text = text.translate(_TYPOGRAPHY).removeprefix("'").removeprefix("=").strip('" ')
    found = {
        mark: float(text.translate(_PLAIN[mark]))
        for mark, pattern in _PATTERNS.items()
        if pattern.fullmatch(text)
    }
    return {mark: value for mark, value in found.items() if math.isfinite(value)}
