"""Finding a table's header among titles and units, and a column by its name."""

import itertools
import re
import unicodedata
from collections.abc import Sequence

from torchrel.errors import InputError
from torchrel.files.numerals import readings
from torchrel.files.sheets import Cell, Line, Sheet

SEARCHED = 200  # rows in which the header must stand
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp1253", "mac_roman", "cp850", "cp932", "gbk")
_MISSING = re.compile(r"n/?a|nan|null|none|[-+]?inf(inity)?|#[\w/]+[!?]|#n/a|error|failed|missing")
_FIGURE = re.compile(r"(\d[.,]\d+|\d{3})$|^[<>~]|^[-+]?\d")
_LONGEST_UNIT = 16


def plain_name(name: Cell) -> str:
    """A name without its letter case and spacing."""
    text = f"{name:.15g}" if isinstance(name, float) else name
    return re.sub(r"[\s_]+", " ", unicodedata.normalize("NFKC", text).casefold()).strip(" #'\"")


def _spellings(cell: Cell) -> set[str]:
    """With and without a unit in brackets; and, from a legacy code page, as each would read it."""
    texts = {cell}
    if isinstance(cell, str) and not cell.isascii() and max(cell) < "\u0100":
        texts |= {cell.encode("latin-1").decode(page, "replace") for page in _CODE_PAGES}
    names = {plain_name(text) for text in texts}
    return names | {re.sub(r" ?[(\[].*[)\]]$", "", name) for name in names}


def is_number(cell: Cell) -> bool:
    return isinstance(cell, float) or bool(readings(cell))


def is_spoilt(cells: list[Cell], is_under_a_header: bool) -> bool:
    """Whether a lone word stands for a number, as NaN or "about 1.5" does, and so is no header."""
    if len(cells) != 1:
        return False
    text = str(cells[0]).casefold()
    return bool(_MISSING.fullmatch(text) or (is_under_a_header and _FIGURE.search(text)))


def are_units(cells: list[Cell], below: list[Cell]) -> bool:
    """A row of short words over numbers, none of which stands for a missing value."""
    if any(map(is_number, cells)) or not any(map(is_number, below)):
        return False
    texts = [str(cell).casefold() for cell in cells]
    return not any(len(text) > _LONGEST_UNIT or is_spoilt([text], True) for text in texts)


def has_row_names(sheet: Sheet, header: list[Cell], rows: list[Line]) -> bool:
    """R's write.table begins each row with its name in quotes, which the header leaves out."""
    if not rows or sheet.delimiter is None or len(rows[0][1]) != len(header) + 1:
        return False
    names = {cells[0] for _, cells in rows}
    return len(names) == len(rows) and sheet.quotes_first_cell(rows[0][0])


def top_rows(sheet: Sheet) -> list[Line]:
    lines: list[Line] = []
    try:
        lines.extend(itertools.islice(sheet.lines(), SEARCHED))
    except InputError:  # raised again if this way of splitting is the one chosen
        lines.append((0, [0.0]))
    return lines


def places_of(header: Sequence[Cell], column: str) -> list[int]:
    exact = [n for n, cell in enumerate(header) if cell == column.strip()]
    same = [n for n, cell in enumerate(header) if plain_name(cell) == plain_name(column)]
    return (
        exact
        or same
        or [n for n, cell in enumerate(header) if plain_name(column) in _spellings(cell)]
    )


def matching(names: Sequence[str], column: str) -> list[str]:
    """Those that a table would take for that column."""
    return [names[place] for place in places_of(names, column)]


def header_row(lines: list[Line], columns: Sequence[str]) -> int | None:
    """The last row with the columns that comes before their numbers; a title may repeat a name."""
    found = None
    data = False
    for at, (_, cells) in enumerate(lines):
        numeric = any(map(is_number, cells)) or is_spoilt(cells, found is not None)
        width = 0 if found is None else len(lines[found][1])
        if all(places_of(cells, column) for column in columns) if columns else not numeric:
            if not data or (len(cells) > width and at < 20):
                found = at
                data = False
        elif found is not None and numeric:
            data = True
    if found and not columns and len(lines[found - 1][1]) >= max(len(lines[found][1]), 2):
        above = lines[found - 1][1]
        below = lines[found + 1][1] if found + 1 < len(lines) else []
        is_names = len(above) == len(below) and not any(map(is_number, above))
        if is_names and are_units(lines[found][1], below):
            found -= 1
    return found if columns or data else None
