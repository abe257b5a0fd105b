"""Tables that print in a terminal and in a notebook."""

import html
import math
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, SupportsFloat

_SPELT = {"≤": "<=", "≥": ">=", "β": "beta", "σ": "sigma", "×": "x", "±": "+/-", "√": "sqrt"}


def number(value: SupportsFloat | None, digits: int = 6) -> str:
    """A number for a table cell; a dash where there is none."""
    x = math.nan if value is None else float(_plain(value))
    return "-" if math.isnan(x) else f"{x:.{digits}g}"


def probability(value: SupportsFloat, digits: int = 4) -> str:
    x = float(_plain(value))
    return "-" if math.isnan(x) else "0" if x == 0 else f"{x:.{digits - 1}e}"


def encodable(text: str, stream: Any) -> str:
    """With the symbols spelt out that the stream's encoding lacks, as Windows' pipes do."""
    encoding = getattr(stream, "encoding", None) or "utf-8"
    if text.isascii():
        return text
    spelt = (c if c.encode(encoding, "ignore") else _SPELT.get(c, ascii(c)[1:-1]) for c in text)
    return "".join(spelt)


def _plain(value: Any) -> Any:
    return value.detach() if hasattr(value, "detach") else value


@dataclass(frozen=True)
class Table:
    """Rows of text under a header. Past `limit` rows, the rest are counted and not shown."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    limit: int = 40

    def shown(self) -> list[Sequence[str]]:
        hidden = len(self.rows) - self.limit
        more = [[f"... {hidden} more", *[""] * (len(self.header) - 1)]] if hidden > 0 else []
        return [*self.rows[: self.limit], *more]

    def without_empty_columns(self) -> "Table":
        """And with every row shown."""
        used = [n for n in range(len(self.header)) if any(row[n] for row in self.rows)]
        rows = [[row[n] for n in used] for row in self.rows]
        return Table([self.header[n] for n in used], rows, len(rows))

    def text(self) -> str:
        rows = [self.header, *self.shown()]
        widths = [max(len(row[i]) for row in rows) for i in range(len(self.header))]
        rows.insert(1, ["-" * width for width in widths])
        lines = (
            "  ".join(
                cell.rjust(width) if i else cell.ljust(width)
                for i, (cell, width) in enumerate(zip(row, widths, strict=True))
            )
            for row in rows
        )
        return "\n".join(line.rstrip() for line in lines)

    def html(self) -> str:
        def line(cells: Sequence[str], tag: str) -> str:
            return "<tr>" + "".join(f"<{tag}>{html.escape(c)}</{tag}>" for c in cells) + "</tr>"

        body = "".join(line(row, "td") for row in self.shown())
        return f"<table><thead>{line(self.header, 'th')}</thead><tbody>{body}</tbody></table>"


class Printable:
    """Prints as the paragraphs and tables that `_blocks` gives."""

    def _blocks(self) -> list[str | Table]:
        raise NotImplementedError

    def __repr__(self) -> str:
        blocks = (b if isinstance(b, str) else b.text() for b in self._blocks() if b)
        return encodable("\n\n".join(blocks), sys.stdout)

    def _repr_html_(self) -> str:
        return "".join(
            "<p>" + html.escape(b).replace("\n", "<br>") + "</p>"
            if isinstance(b, str)
            else b.html()
            for b in self._blocks()
            if b
        )
