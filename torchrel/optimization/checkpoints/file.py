"""An optimization's state on disk."""

import hashlib
import json
import math
from pathlib import Path
from typing import Any

from torchrel.errors import StorageError
from torchrel.files.storage import FilePath, read_document, write_atomically
from torchrel.optimization.checkpoints.identity import identity_of
from torchrel.optimization.checkpoints.version_1 import identity_from_1, state_from_1
from torchrel.optimization.checkpoints.version_2 import state_from_2
from torchrel.optimization.records import packed, rebuilt, unpacked
from torchrel.optimization.run import Run, Strategy
from torchrel.optimization.state import RunState

_FORMAT = "torchrel checkpoint"
_VERSION = 3
_ROUNDING = 1e-9  # numbers may differ in their last digits from one machine to the next


class Checkpoint:
    """The file of one study, which another cannot take for its own."""

    def __init__(self, path: FilePath, run: Run, strategy: Strategy) -> None:
        self._path = Path(path)
        self._run = run
        self._identity = identity_of(run, strategy)

    def stored(self, resume: bool) -> RunState | None:
        if not self._path.exists():
            return None
        if not resume:
            raise StorageError(
                f"{self._path} holds an earlier run; resume it, or choose another place"
            )
        data = read_document(self._path, {_FORMAT: _VERSION})
        damaged = StorageError(
            f"{self._path} is damaged; restore a copy, or move it away and run again"
        )
        if data.get("checksum") != _checksum(data.get("state")):
            raise damaged
        try:
            identity = dict(data["study"])
            fields = unpacked(data["state"], self._run.study.device)
            if data["version"] == 1:
                identity = identity_from_1(identity, self._run.goals)
                fields = state_from_1(fields)
            if data["version"] <= 2:
                fields = state_from_2(fields, len(self._run.study.statement.stages))
            state: RunState = rebuilt(RunState, fields)
        except (KeyError, TypeError, ValueError, AttributeError):
            raise damaged from None
        for key, value in self._identity.items():
            # A later release may compare more than an earlier one stored.
            if not _agree(identity.get(key, value), value):
                raise StorageError(
                    f"{self._path} belongs to another study: its {key} differs; resume with the "
                    "same problem, method and seed, or choose another place"
                )
        return state

    def save(self, state: RunState) -> None:
        data = packed(state)
        document = {
            "format": _FORMAT,
            "version": _VERSION,
            "study": self._identity,
            "checksum": _checksum(data),
            "state": data,
        }
        write_atomically(self._path, json.dumps(document, allow_nan=False), overwrite=True)


def _agree(stored: Any, now: Any) -> bool:
    if isinstance(stored, list) and isinstance(now, list):
        return len(stored) == len(now) and all(map(_agree, stored, now))
    if isinstance(stored, dict) and isinstance(now, dict):
        return stored.keys() == now.keys() and all(_agree(stored[k], now[k]) for k in now)
    if isinstance(stored, float) and isinstance(now, float):
        return math.isclose(stored, now, rel_tol=_ROUNDING, abs_tol=_ROUNDING / 1000)
    return bool(stored == now)


def _checksum(data: Any) -> str:
    return hashlib.sha256(json.dumps(data).encode()).hexdigest()
