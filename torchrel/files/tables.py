"""The one reader of users' tables, and the writer of ours."""

import contextlib
import csv
import functools
import io
import itertools
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from torchrel.checks import one_of, suggest
from torchrel.errors import InputError
from torchrel.files.bulk import Bulk
from torchrel.files.footers import find_footer
from torchrel.files.headers import (
    SEARCHED,
    are_units,
    has_row_names,
    header_row,
    is_number,
    is_spoilt,
    places_of,
    plain_name,
    top_rows,
)
from torchrel.files.numerals import readings
from torchrel.files.sheets import SPACES, Cell, Line, Sheet, sheets_of
from torchrel.files.storage import FilePath, write_atomically

_UNNAMED = "data"


class DataTable:
    """The rows under the first header that has the `columns`. With none named, the first header.

    Args:
        sheet: the worksheet, if several have those columns.
        decimal: "." or ",", for numbers such as 1,234 where the file does not show which.
        encoding: of a text file whose names come out wrong.
        has_numbers: whether every row holds a number, so that one with none can be the units.

    Attributes:
        notes: every row that was left out, and why.
    """

    def __init__(
        self,
        path: FilePath,
        columns: Sequence[str] = (),
        *,
        sheet: str | None = None,
        decimal: str | None = None,
        encoding: str | None = None,
        has_numbers: bool = True,
    ) -> None:
        self.path = Path(path)
        self._decimal = None if decimal is None else one_of(decimal, "decimal mark", ".,")
        self._bulk: Bulk | None = None
        self._records: np.ndarray | None = None
        self._read_rows = functools.partial(self._read, columns, sheet, encoding, has_numbers)
        try:
            self._read_rows(may_abridge=True)
        except InputError:
            if self._bulk is None:
                raise
        else:
            self._read_bulk()
        if self._records is None:
            self._read_in_full()

    def _read_bulk(self) -> None:
        if self._bulk is not None:
            numeric = self.numeric_columns
            are_numeric = [str(name) in numeric for name in self._header]
            self._records = self._bulk.columns(self._delimiter, are_numeric)

    def _read_in_full(self) -> None:
        if self._bulk is not None:
            self._read_rows(may_abridge=False)

    def _read(
        self,
        columns: Sequence[str],
        sheet: str | None,
        encoding: str | None,
        has_numbers: bool,
        may_abridge: bool,
    ) -> None:
        path = self.path
        self.notes = list[str]()
        sheets = sheets_of(path, encoding, may_abridge)
        self._bulk = sheets[0].bulk if sheets else None
        if sheet is not None:
            named = {plain_name(s.name): s for s in sheets if not isinstance(s.source, str)}
            if plain_name(sheet) not in named:
                raise InputError(
                    f"{path} has no sheet {sheet!r}; "
                    f"{suggest(sheet, (s.name for s in named.values()))}"
                )
            sheets = [named[plain_name(sheet)]]
        if not columns and self._read_bare_column(sheets):
            return
        chosen, at = self._choose(sheets, columns)
        lines = list(chosen.lines())
        self._delimiter = chosen.delimiter
        self._header = lines[at][1]
        self._rows = lines[at + 1 :]
        if has_numbers and len(self._rows) > 1 and are_units(self._rows[0][1], self._rows[1][1]):
            self.notes.append(f"Row {self._rows.pop(0)[0]} was taken for the units.")
        if has_row_names(chosen, self._header, self._rows):
            self._header = ["", *self._header]
        self._check_rows(lines[:at])
        self._check_widths(chosen, lines[at][0])

    def _read_bare_column(self, sheets: list[Sheet]) -> bool:
        """Take a file that holds one number in each row, and no header. Returns whether it is."""
        filled = [sheet for sheet in sheets if sheet.delimiter is None and top_rows(sheet)]
        if len(filled) != 1:
            return False
        tops = [[cell for cell in cells if cell != ""] for _, cells in top_rows(filled[0])]
        if not all(len(cells) == 1 for cells in tops):
            return False
        if not (is_number(tops[0][0]) or is_spoilt(tops[0], False)):
            return False
        self._delimiter = None
        self._rows = list(filled[0].lines())
        self._header = [*[""] * (len(self._rows[0][1]) - 1), _UNNAMED]
        self._check_rows([])
        if self._decimal is None and all("," in str(cells[0]) for cells in tops):
            raise self.error(
                self._rows[0][0],
                _UNNAMED,
                "with no header, this may be one number or two; add a header, or give decimal=','",
            )
        self._check_spaces()
        return True

    def _choose(self, sheets: list[Sheet], columns: Sequence[str]) -> tuple[Sheet, int]:
        """The sheet, and which of its rows is the header."""
        tops = [(sheet, top_rows(sheet)) for sheet in sheets]
        found = [
            (sheet, at, top) for sheet, top in tops if (at := header_row(top, columns)) is not None
        ]
        if not found:
            guesses = [top[at][1] for _, top in tops if (at := header_row(top, ())) is not None]
            if not guesses or not columns:
                raise InputError(
                    f"{self.path} has no header above rows of numbers; put the columns' names in "
                    "a row over them"
                )
            header = max(guesses, key=len)
            missing = next((c for c in columns if not places_of(header, c)), columns[0])
            raise InputError(
                f"{self.path} has no column {missing!r}; {suggest(missing, filter(None, header))}"
            )
        if len(found) > 1 and not isinstance(sheets[0].source, str):
            raise InputError(
                f"{self.path} has such a table on the sheets {[s.name for s, _, _ in found]}; "
                "name one with sheet"
            )

        def fit(candidate: tuple[Sheet, int, list[Line]]) -> tuple[bool, int]:
            _, at, top = candidate
            width = len(top[at][1])
            rows = [cells for _, cells in top[at + 1 :]]
            if has_row_names(candidate[0], top[at][1], top[at + 1 :]):
                width += 1
            full = sum(len(cells) == width and any(map(is_number, cells)) for cells in rows)
            return full > len(rows) / 2, width

        return max(found, key=fit)[:2]

    def _check_rows(self, above: list[Line]) -> None:
        if not self._rows:
            raise InputError(f"{self.path} has no rows under its header")
        for number, cells in above:
            if len(cells) == len(self._header) and all(map(is_number, cells)):
                self.notes.append(f"Row {number} stands above the header, and was left out.")
        if above and len(self._header) == 1 and above[-1][0] == self._rows[0][0] - 2:
            self.notes.append(f"{self._header[0]!r} was taken for the header, under a title.")
        for number, cells in self._rows:
            if len(cells) > len(self._header):
                raise InputError(
                    f"{self.path}, row {number}, column {len(cells)}: {cells[-1]!r} stands under "
                    "no "
                    "name; name that column, or look for a delimiter inside a cell"
                )

    def _check_widths(self, sheet: Sheet, header_number: int) -> None:
        """Where a header and its rows differ in width, nothing shows which name is whose."""
        width = len(self._header)
        if self._delimiter is None:
            if isinstance(sheet.source, str) and " " in str(self._header[0]):
                self._check_spaces()
            return
        short = [row for row in self._rows if len(row[1]) < width]
        full = next((cells for _, cells in self._rows if len(cells) == width), None)
        if self._delimiter == SPACES and full is not None:  # only words at the end may be absent
            short = [row for row in short if any(map(is_number, full[len(row[1]) :]))]
        elif full is not None or sheet.widest(after=header_number) >= width:
            short = []
        if short:
            raise InputError(
                f"{self.path} has {width} names in its header but {len(short[0][1])} cells in row "
                f"{short[0][0]}; give every row a cell for each name, and put a name with spaces "
                "in quotes"
            )

    def _check_spaces(self) -> None:
        """Cells such as 100 500 can be two columns as well as one with grouped thousands."""
        if all(" " in str(cells[-1]) for _, cells in self._rows):
            raise InputError(
                f"{self.path}, row {self._rows[0][0]}: {self._rows[0][1][-1]!r} may be one number "
                "or several; give each column one name with no spaces, or separate them by commas"
            )

    @property
    def row_numbers(self) -> list[int]:
        numbers = [number for number, _ in self._rows]
        if self._bulk is None:
            return numbers
        first = self._bulk.after + 1
        return sorted([*numbers, *range(first, first + self._bulk.count)])

    @property
    def numeric_columns(self) -> list[str]:
        """Those with a number near the top. A spoilt first cell must not hide its column."""
        top = [cells for _, cells in self._rows[:SEARCHED]]
        return [
            str(name)
            for place, name in enumerate(self._header)
            if name != "" and any(is_number(cells[place]) for cells in top if place < len(cells))
        ]

    @property
    def columns(self) -> list[str]:
        return [str(name) for name in self._header if name != ""]

    def labels(self, column: str) -> list[str]:
        """The column's cells as they are written, but for their spacing."""
        self.texts(column)  # which refuses an empty one
        cells = [cell for _, cell in self._cells(column)]
        return [f"{c:g}" if isinstance(c, float) else " ".join(str(c).split()) for c in cells]

    def has(self, column: str) -> bool:
        return bool(places_of(self._header, column))

    def _cells(self, column: str) -> list[tuple[int, Cell]]:
        places = places_of(self._header, column)
        if len(places) != 1:
            problem = "several columns called" if places else "no column"
            remedy = "rename one" if places else suggest(column, self._header)
            raise InputError(f"{self.path} has {problem} {column!r}; {remedy}")
        return [
            (number, cells[places[0]] if places[0] < len(cells) else "")
            for number, cells in self._rows
        ]

    def error(self, row: int, column: str, problem: str) -> InputError:
        return InputError(f"{self.path}, row {row}, column {column!r}: {problem}")

    def texts(self, column: str, blank: bool = False) -> list[tuple[int, str]]:
        """Each row's number and its cell, without letter case and spacing."""
        self._read_in_full()
        cells = [(number, plain_name(cell)) for number, cell in self._cells(column)]
        for number, text in cells:
            if not text and not blank:
                raise self.error(number, column, "the cell is empty; fill it, or delete the row")
        return cells

    def numbers(self, column: str, ragged: bool = False, samples: bool = True) -> np.ndarray:
        """The column's values. If `ragged`, it may end before its neighbours do.

        If they are `samples`, statistics under them are refused.
        """
        if self._bulk is not None:
            with contextlib.suppress(InputError):  # which is found again, at its first row
                return self._numbers(column, False, samples)
            self._read_in_full()
        return self._numbers(column, ragged, samples)

    def _with_bulk(self, numbers: np.ndarray, place: int, mark: str, is_shown: bool) -> np.ndarray:
        """The ends' numbers with the bulk's between them. Their decimal `mark` must be its own."""
        assert self._bulk is not None and self._records is not None
        middle = self._records[f"f{place}"]
        is_sure = is_shown or self._delimiter == "," or mark not in self._bulk.text
        is_clean = middle.dtype == float and np.isfinite(middle).all()
        if not (is_clean and is_sure and mark == self._bulk.decimal_mark(self._delimiter)):
            raise InputError("the middle of the table needs the careful reader")
        before = sum(number <= self._bulk.after for number, _ in self._rows)
        return np.concatenate([numbers[:before], middle, numbers[before:]])

    def _numbers(self, column: str, ragged: bool, samples: bool) -> np.ndarray:
        cells = self._cells(column)
        filled = max((n for n, (_, cell) in enumerate(cells, 1) if cell != ""), default=len(cells))
        if ragged and filled < len(cells):
            self.notes.append(
                f"Column {column!r} is empty from row {cells[filled][0]} on; those rows were "
                "left out."
            )
            cells = cells[:filled]
        found = [
            {".": cell, ",": cell} if isinstance(cell, float) else readings(cell)
            for _, cell in cells
        ]
        for (number, cell), values in zip(cells, found, strict=True):
            if not values:
                what = f"{str(cell)[:40]!r} is not a number" if cell != "" else "the cell is empty"
                raise self.error(number, column, f"{what}; correct it, or delete the row")
        mark = self._mark(column, cells, found)
        for (number, cell), values in zip(cells, found, strict=True):
            if mark not in values:
                raise self.error(
                    number,
                    column,
                    f"{cell!r} does not use the decimal mark {mark!r} as the rest do; correct it",
                )
        numbers = np.array([values[mark] for values in found])
        place = places_of(self._header, column)[0]
        if self._bulk is not None:
            is_shown = any(mark in str(cell) for _, cell in cells)
            numbers = self._with_bulk(numbers, place, mark, is_shown)
        if samples and (footer := find_footer(self._rows[: len(cells)], numbers, place)):
            doubt = f"{footer[1]}, so it seems to be no sample; delete it, or list it as the rest"
            raise self.error(footer[0], column, doubt)
        return numbers

    def _mark(
        self, column: str, cells: list[tuple[int, Cell]], found: list[dict[str, float]]
    ) -> str:
        """The decimal mark: as given; else as the column, the file, or its delimiter shows."""
        certain = [next(iter(values)) for values in found if len(values) == 1]
        doubtful = [
            cell for cell, values in zip(cells, found, strict=True) if len(set(values.values())) > 1
        ]
        if self._decimal or certain or not doubtful:
            return self._decimal or max(".,", key=certain.count)
        number, cell = doubtful[0]
        used = {mark for _, text in doubtful for mark in ".," if mark in str(text)}
        others = (
            readings(c) for _, row in self._rows[:SEARCHED] for c in row if isinstance(c, str)
        )
        shown = {next(iter(values)) for values in others if len(values) == 1}
        usual = shown or {"," if self._delimiter == ";" else "."}
        if len(used) == 1 and used == usual:  # grouping alone is never assumed
            return used.pop()
        raise self.error(
            number,
            column,
            f"{cell!r} may have decimals or thousands; say which with decimal='.' or decimal=','",
        )


def write_csv(
    path: FilePath, header: Sequence[str], rows: Iterable[Sequence[Any]], *, overwrite: bool
) -> None:
    """UTF-8 for Excel. A name that it would read as a formula or a number stays text."""

    def safe(cell: Any) -> Any:
        risky = isinstance(cell, str) and (
            cell.lstrip()[:1] in tuple("=+-@") or cell[:1] in ("\t", "\r") or readings(cell)
        )
        return f"'{cell}" if risky else cell

    text = io.StringIO()
    csv.writer(text).writerows(
        [safe(cell) for cell in row] for row in itertools.chain([header], rows)
    )
    write_atomically(path, text.getvalue().encode("utf-8-sig"), overwrite=overwrite)
