"""The journal: every finished run of an outside model, in an SQLite file.

Format 1 has `PRAGMA user_version = 1`, a table `model(identity)` of one row, and a table
`runs(kind, inputs, outputs, error, attempts)`. Inputs and outputs are JSON objects by name.
"""

import contextlib
import json
import sqlite3
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from torchrel.errors import StorageError
from torchrel.storage import FilePath

_APPLICATION, _VERSION = 0x7472_6A6C, 1


@dataclass(frozen=True)
class Outcome:
    """A run's outputs, as numbers or nested lists by name, or why it has none."""

    outputs: dict[str, Any] | None
    error: str | None = None
    attempts: int = 1


class Journal:
    def __init__(self, connection: sqlite3.Connection) -> None:
        self._connection = connection

    @staticmethod
    @contextlib.contextmanager
    def open(path: FilePath, identity: str) -> Iterator["Journal"]:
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
                _prepare(connection, path, identity)
                yield Journal(connection)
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

    def keep(self, kind: str, runs: Sequence[tuple[Mapping[str, Any], Outcome]]) -> None:
        rows = [
            (kind, _key(inputs), json.dumps(o.outputs), o.error, o.attempts) for inputs, o in runs
        ]
        with self._connection:
            self._connection.execute("BEGIN IMMEDIATE")
            self._connection.executemany("INSERT OR REPLACE INTO runs VALUES (?, ?, ?, ?, ?)", rows)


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
    if (stored := one("SELECT identity FROM model")) != identity:
        raise StorageError(
            f"the journal {path} belongs to a different model; choose another path or, if the "
            f"change cannot affect the results, pass version={stored!r} to BlackBox"
        )
