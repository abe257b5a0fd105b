"""A table of which a design chooses rows, such as rolled sections."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrel.checks import finite_tensor, strict, suggest, unbatched
from torchrel.errors import InputError
from torchrel.files.footers import is_statistic
from torchrel.files.headers import matching, plain_name
from torchrel.files.tables import DataTable


@strict
class Catalogue:
    """From a dict of columns, or from a CSV, TSV or xlsx file with a header.

    A function receives the chosen rows with a tensor for each column: `section.area`, or
    `section["area"]`. Letter case and a unit in brackets do not matter.

    Args:
        name: the column of the rows' names; by default the first that holds text.
        sheet, decimal, encoding: for a file that leaves them in doubt.

    Attributes:
        names: of the rows.
        columns: the numeric ones.
    """

    def __init__(
        self,
        table: Any,
        *,
        name: str | None = None,
        sheet: str | None = None,
        decimal: str | None = None,
        encoding: str | None = None,
    ) -> None:
        if isinstance(table, str | os.PathLike):
            wanted = [name] if name else []
            read = DataTable(table, wanted, sheet=sheet, decimal=decimal, encoding=encoding)
            names, columns = _of_file(read, name)
        elif isinstance(table, Mapping):
            names, columns = _of_dict(table, name)
        else:
            raise InputError("Catalogue takes a dict of columns, or the path of a table")
        self.columns = {k: finite_tensor(v, f"the column {k!r}").cpu() for k, v in columns.items()}
        shapes = {tuple(column.shape) for column in self.columns.values()}
        if not shapes or shapes == {(0,)}:
            raise InputError("the catalogue is empty; give it a column of numbers, and some rows")
        if names is not None:
            shapes.add((len(names),))
        if len(shapes) > 1 or len(min(shapes)) != 1:
            raise InputError(f"the catalogue's columns need one length, not {sorted(shapes)}")
        self.names = names or [f"row {number}" for number in range(min(shapes)[0])]
        self._numbers: dict[str, int] = {}
        for number, label in enumerate(self.names):
            if self._numbers.setdefault(plain_name(label), number) != number:
                raise InputError(f"the catalogue lists {label!r} twice; rename one")

    def __len__(self) -> int:
        return len(self.names)

    def _numbered(self, given: Any) -> Any:
        """With each name, in lists to any depth, as its row's number."""
        if isinstance(given, list | tuple | np.ndarray):
            return [self._numbered(entry) for entry in given]
        if not isinstance(given, str):
            return given
        if plain_name(given) not in self._numbers:
            raise InputError(f"{given!r} is not in the catalogue; {suggest(given, self.names)}")
        return self._numbers[plain_name(given)]

    def __repr__(self) -> str:
        return f"Catalogue({len(self)} rows of {list(self.columns)})"


class Rows:
    """Some rows of a catalogue, in the shape of their design variable."""

    def __init__(self, catalogue: Catalogue, numbers: Tensor) -> None:
        plain = unbatched(numbers)
        if not ((plain == plain.round()) & (plain >= 0) & (plain < len(catalogue))).all():
            raise InputError(
                f"a row of the catalogue is a name, or a whole number under {len(catalogue)}"
            )
        self._catalogue = catalogue
        self._numbers = numbers.detach().long()

    def __getitem__(self, column: str) -> Tensor:
        columns = self._catalogue.columns
        found = [column] if column in columns else matching(list(columns), column)
        if len(found) != 1:
            raise InputError(
                f"the catalogue has no one column {column!r}; {suggest(column, columns)}"
            )
        return columns[found[0]].to(self._numbers.device)[self._numbers]

    def __getattr__(self, column: str) -> Tensor:
        if column.startswith("_") or column == "requires_grad":
            raise AttributeError(column)
        return self[column]


def _of_file(table: DataTable, name: str | None) -> tuple[list[str] | None, dict[str, Any]]:
    numeric = table.numeric_columns
    name = name or next((column for column in table.columns if column not in numeric), None)
    others = [column for column in numeric if name is None or not matching([column], name)]
    columns = {column: table.numbers(column, samples=False) for column in others}
    if name is None:
        return None, columns
    labels = table.labels(name)
    if is_statistic(labels[-1]):
        problem = f"{labels[-1]!r} seems to be a statistic and no choice; delete or rename it"
        raise table.error(table.row_numbers[-1], name, problem)
    return labels, columns


def _of_dict(table: Mapping[str, Any], name: str | None) -> tuple[list[str] | None, dict[str, Any]]:
    texts = [key for key, column in table.items() if _holds_text(column)]
    name = name or next(iter(texts), None)
    if name is not None and name not in table:
        raise InputError(f"the catalogue has no column {name!r}; {suggest(name, table)}")
    columns = {key: column for key, column in table.items() if key not in (name, *texts)}
    return None if name is None else [str(entry) for entry in table[name]], columns


def _holds_text(column: Any) -> bool:
    return not torch.is_tensor(column) and any(isinstance(cell, str) for cell in np.ravel(column))
