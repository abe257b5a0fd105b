"""The cells of a CSV, TSV or xlsx file, however it was saved."""

import codecs
import csv
import io
import itertools
import re
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from torchrel.errors import InputError
from torchrel.files.bulk import Bulk, abridged

Cell = str | float
Line = tuple[int, list[Cell]]
"""A row's number, as a spreadsheet or an editor shows it, and its cells."""

LARGEST = 256 * 2**20
"""Bytes of text, or of an xlsx file once unpacked: some ten million numbers."""
SPACES = " "
_SPECIAL = re.compile(r'["#%(\[]')
_UNIT = r"(?:\[[^\]]*\]|\([^)]*\))"
_WORD = re.compile(rf'"([^"]*)"(?!\S)|{_UNIT}(?!\S)|(?:{_UNIT}|\S)+(?:\s+{_UNIT}(?!\S))*')

_BOMS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


@dataclass(frozen=True)
class Sheet:
    """One way to split a file into cells: a worksheet, or text with one delimiter."""

    name: str
    source: str | list[Line]
    delimiter: str | None = None
    bulk: Bulk | None = None
    """What was cut out of the source. The rows keep their numbers."""

    def lines(self) -> Iterator[Line]:
        """The rows that are not empty, without their empty last cells."""
        for number, cells in self._split():
            cells = [
                cell.strip(" \t\u00a0\u200b\ufeff\x1a") if isinstance(cell, str) else cell
                for cell in cells
            ]
            while cells and cells[-1] == "":
                cells.pop()
            if self.bulk is not None and number > self.bulk.after:
                number += self.bulk.count
            if cells:
                yield number, cells

    def widest(self, after: int) -> int:
        """The most cells, empty ones too, in any row after the one with the number `after`."""
        return max((len(cells) for number, cells in self._split() if number > after), default=0)

    def quotes_first_cell(self, number: int) -> bool:
        if not isinstance(self.source, str):
            return False
        line = next(itertools.islice(io.StringIO(self.source, newline=None), number - 1, None), "")
        return line.lstrip().startswith('"')

    def _split(self) -> Iterator[Line]:
        if not isinstance(self.source, str):
            yield from self.source
            return
        text = io.StringIO(self.source, newline=None)
        if self.delimiter == SPACES:
            for number, line in enumerate(text, 1):
                yield number, list(_words(line))
            return
        reader = csv.reader(text, delimiter=self.delimiter or "\x1f", skipinitialspace=True)
        number = 1
        try:
            for cells in reader:
                if reader.line_num > number and _swallows_rows(cells, self.delimiter):
                    raise InputError(
                        f"{self.name}, row {number}: a quotation mark is not closed; close or "
                        "remove it"
                    )
                yield number, list(cells)
                number = reader.line_num + 1
        except csv.Error as error:
            raise InputError(
                f"{self.name}, row {number}: {error}; look for a quotation mark that is not closed"
            ) from None


def _words(line: str) -> list[str]:
    """A line's cells between spaces, but not those within quotes or before a unit in brackets."""
    if not _SPECIAL.search(line):
        return line.split()
    found = _WORD.finditer(re.sub(r"^\s*[#%]+", "", line))  # as numpy.savetxt marks its header
    return [word[0] if word[1] is None else word[1] for word in found]


def _swallows_rows(cells: list[str], delimiter: str | None) -> bool:
    """A cell may hold a line break, but one followed by a row of numbers is a stray quote's."""
    mark = re.escape(delimiter or "\x1f")
    return any(
        re.search(rf"\n(?:[^\n]*{mark})?\s*[-+]?[\d.,]+\s*(?:{mark}[^\n]*)?(?:\n|$)", cell)
        for cell in cells
    )


def sheets_of(path: Path, encoding: str | None, may_abridge: bool = False) -> list[Sheet]:
    try:
        if not path.is_file():
            raise InputError(
                f"{path} "
                + ("is not a file" if path.exists() else "does not exist")
                + "; check the path"
            )
        _require_size(path, path.stat().st_size)
        raw = path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    if raw.startswith(b"PK\x03\x04"):
        return _worksheets(path, raw)
    if raw.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(
            f"{path} is an old .xls file or has a password; save it as plain .xlsx or CSV"
        )
    text = _decoded(path, raw, encoding)
    text, bulk = abridged(text) if may_abridge else (text, None)
    if declared := re.match(r'"?sep=(.)"?\r?(?=\n|\r)', text, re.IGNORECASE):
        return [Sheet(str(path), text[declared.end() :], declared[1], bulk)]
    return [
        Sheet(str(path), text, mark, bulk)
        for mark in (None, "\t", ";", ",", "|", SPACES)
        if mark is None or mark in text
    ]


def _require_size(path: Path, size: int) -> None:
    if size > LARGEST:
        raise InputError(
            f"{path} holds {size / 2**20:,.0f} MiB, and the limit is {LARGEST >> 20} MiB; keep "
            "only "
            "the columns you need, or pass the numbers as an array"
        )


def _decoded(path: Path, raw: bytes, encoding: str | None) -> str:
    """Digits are the same in every legacy code page, so any of them reads the numbers rightly."""
    marked = next((name for bom, name in _BOMS if raw.startswith(bom)), None)
    even = raw[:4096:2].count(0)
    odd = raw[1:4096:2].count(0)
    wide = (
        ("utf-16-be" if even > odd else "utf-16-le")
        if abs(even - odd) > len(raw[:4096]) / 8
        else None
    )
    chosen = encoding or marked or wide
    try:
        text = raw.decode(chosen or "utf-8")
    except LookupError:
        raise InputError(f"unknown encoding {encoding!r}; try 'cp1252' or 'utf-8'") from None
    except UnicodeError:
        if chosen:
            raise InputError(
                f"{path} is not valid {chosen} text; save it again, or give its encoding"
            ) from None
        text = raw.decode("latin-1")
    if "\0" in text.rstrip("\0"):
        raise InputError(f"{path} is not a table in text; save it as CSV or xlsx")
    return text.rstrip("\0")


def _worksheets(path: Path, raw: bytes) -> list[Sheet]:
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:
            _require_size(path, sum(member.file_size for member in archive.infolist()))
        books = [
            openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=values)
            for values in (True, False)
        ]
        sheets = []
        for values, formulas in zip(*(book.worksheets for book in books), strict=True):
            values.reset_dimensions()  # some programs write wrong ones
            formulas.reset_dimensions()
            rows = zip(
                values.iter_rows(values_only=True),
                formulas.iter_rows(values_only=True),
                strict=True,
            )
            sheets.append(
                Sheet(
                    values.title, [(n, list(map(_cell, *pair))) for n, pair in enumerate(rows, 1)]
                )
            )
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"{path} is not a readable xlsx file ({type(error).__name__}); save it again as xlsx "
            "or CSV"
        ) from None
    return sheets


def _cell(value: object, formula: object) -> Cell:
    if value is None:
        return "" if formula is None else "a formula with no saved value"
    return (
        float(value)
        if isinstance(value, int | float) and not isinstance(value, bool)
        else str(value)
    )
