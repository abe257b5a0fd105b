"""The journal: every finished run of an outside model, in an SQLite file.

Format 1 has `PRAGMA user_version = 1`, a table `model(identity)` of one row, and a table
`runs(kind, inputs, outputs, error, attempts)`. Inputs and outputs are JSON objects by name.
The identity is the `version=` that the journal was begun with; without one, any text.
"""

import contextlib
import json
import sqlite3
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from torchrel.errors import StorageError
from torchrel.files.storage import FilePath

_APPLICATION = 0x7472_6A6C
_VERSION = 1
_UNVERSIONED = "unversioned"
_COMPARED = 2000  # runs, among which one is chosen to be repeated
_FAR = 2.0  # deviations; farther is no better, as a model may saturate there
_AGREEMENT = 2e-6  # a solver's last printed digit can change with its threads


@dataclass(frozen=True)
class Outcome:
    """A run's outputs, as numbers or nested lists by name, or why it has none."""

    outputs: dict[str, Any] | None
    error: str | None = None
    attempts: int = 1


class Journal:
    def __init__(self, connection: sqlite3.Connection, path: FilePath) -> None:
        self._connection = connection
        self._path = path

    @staticmethod
    @contextlib.contextmanager
    def open(path: FilePath, version: str | None) -> Iterator["Journal"]:
        try:
            Path(path).parent.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise StorageError(
                f"cannot make the journal {path}: {error.strerror}; choose another place"
            ) from None
        try:
            with contextlib.closing(
                sqlite3.connect(path, timeout=60, isolation_level=None)
            ) as connection:
                _prepare(connection, path, version or _UNVERSIONED)
                journal = Journal(connection, path)
                if version not in (None, journal._version):
                    raise journal._of_another_model(f"its version is not {version!r}")
                yield journal
        except sqlite3.OperationalError as error:
            raise StorageError(
                f"cannot use the journal {path}: {error}; the runs in it are unharmed. Free some "
                "space, or check the place, and run again"
            ) from None
        except sqlite3.DatabaseError as error:
            raise StorageError(
                f"{path} is damaged or is no journal ({error}); restore a copy, or choose "
                "another path"
            ) from None

    def find(self, kind: str, inputs: Mapping[str, Any]) -> Outcome | None:
        query = "SELECT outputs, error, attempts FROM runs WHERE kind = ? AND inputs = ?"
        row = self._connection.execute(query, (kind, _key(inputs))).fetchone()
        return None if row is None else Outcome(json.loads(row[0]), row[1], row[2])

    def succeeded(self, kind: str) -> list[tuple[dict[str, Any], dict[str, Any]]]:
        """The inputs and the outputs of every such run, in the order of their keeping."""
        query = "SELECT inputs, outputs FROM runs WHERE kind = ? AND error IS NULL ORDER BY rowid"
        rows = self._connection.execute(query, (kind,))
        return [(json.loads(inputs), json.loads(outputs)) for inputs, outputs in rows]

    def keep(self, kind: str, runs: Sequence[tuple[Mapping[str, Any], Outcome]]) -> None:
        rows = [
            (kind, _key(inputs), json.dumps(o.outputs), o.error, o.attempts) for inputs, o in runs
        ]
        with self._connection:
            self._connection.execute("BEGIN IMMEDIATE")
            self._connection.executemany("INSERT OR REPLACE INTO runs VALUES (?, ?, ?, ?, ?)", rows)

    def verify(
        self, kind: str, like: Mapping[str, Any], repeat: Callable[[dict[str, Any]], Outcome]
    ) -> None:
        """Raise unless the model, whose inputs are `like` these, gives a stored run's outputs.

        Source code cannot show whether a model has changed: it may import or read anything. The
        run is one where every input is far from its usual value, so that none is idle.
        """
        query = (
            "SELECT inputs, outputs FROM runs WHERE kind = ? AND error IS NULL AND rowid % ? = 0"
        )
        count = self._connection.execute("SELECT coalesce(max(rowid), 0) FROM runs").fetchone()[0]
        some = self._connection.execute(query, (kind, 1 + count // _COMPARED)).fetchall()
        some = some or self._connection.execute(f"{query} LIMIT {_COMPARED}", (kind, 1)).fetchall()
        runs = [(json.loads(inputs), json.loads(outputs)) for inputs, outputs in some]
        if not runs:
            return
        if any(_shapes(inputs) != _shapes(like) for inputs, _ in runs):
            raise self._of_another_model(f"its runs have the inputs {list(runs[0][0])}")
        table = np.array([_flat(inputs) for inputs, _ in runs])
        offsets = np.abs(table - np.median(table, 0)) / np.maximum(table.std(0), 1e-300)
        inputs, stored = runs[int(np.minimum(offsets, _FAR).sum(1).argmax())]

        now = repeat(inputs)
        if now.outputs is None:
            raise self._of_another_model(f"a stored run now fails, as {now.error}")
        if _shapes(now.outputs) != _shapes(stored):
            raise self._of_another_model(f"its runs have the outputs {list(stored)}")
        for name, value in stored.items():
            size = np.abs(np.nan_to_num(value, posinf=0, neginf=0)).max(initial=0)
            if not np.allclose(now.outputs[name], value, rtol=_AGREEMENT, atol=1e-12 * size):
                shown = f"{str(now.outputs[name])[:40]} for {str(value)[:40]}"
                raise self._of_another_model(f"a stored run now gives {shown}")

    @property
    def _version(self) -> str:
        return str(self._connection.execute("SELECT identity FROM model").fetchone()[0])

    def _of_another_model(self, reason: str) -> StorageError:
        return StorageError(
            f"the journal {self._path} belongs to a different model: {reason}; choose another path "
            f"or, if its runs still hold, pass version={self._version!r} to BlackBox"
        )


def _shapes(named: Mapping[str, Any]) -> dict[str, tuple[int, ...]]:
    return {name: np.shape(value) for name, value in named.items()}


def _flat(named: Mapping[str, Any]) -> np.ndarray:
    return np.concatenate([np.ravel(named[name]) for name in sorted(named)])


def _key(inputs: Mapping[str, Any]) -> str:
    return json.dumps(inputs, sort_keys=True)


def _prepare(connection: sqlite3.Connection, path: FilePath, identity: str) -> None:
    def one(query: str) -> Any:
        return connection.execute(query).fetchone()[0]

    if not one("SELECT count(*) FROM sqlite_master"):
        with connection:
            connection.execute("BEGIN IMMEDIATE")
            connection.execute("CREATE TABLE IF NOT EXISTS model (identity TEXT NOT NULL)")
            connection.execute(
                "INSERT INTO model SELECT ? WHERE NOT EXISTS (SELECT * FROM model)", (identity,)
            )
            connection.execute(
                "CREATE TABLE IF NOT EXISTS runs (kind TEXT, inputs TEXT, outputs TEXT, error "
                "TEXT, "
                "attempts INTEGER, PRIMARY KEY (kind, inputs))"
            )
            connection.execute(f"PRAGMA application_id = {_APPLICATION}")
            connection.execute(f"PRAGMA user_version = {_VERSION}")
    if one("PRAGMA application_id") != _APPLICATION:
        raise StorageError(f"{path} is a database, but no torchrel journal; choose another path")
    if (version := one("PRAGMA user_version")) > _VERSION:
        raise StorageError(
            f"the journal {path} has format version {version}, which this torchrel does not "
            "know; upgrade torchrel"
        )
