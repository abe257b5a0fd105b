"""An optimization's state on disk."""

import base64
import dataclasses
import hashlib
import json
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import torch

from torchrel.analysis.integrand import Plan
from torchrel.errors import StorageError
from torchrel.optimization.program import State
from torchrel.optimization.result import Step
from torchrel.probability.mixture import Mixture
from torchrel.storage import FilePath, read_document, write_atomically

R = TypeVar("R")

_FORMAT, _VERSION = "torchrel checkpoint", 1
_RECORDS = {kind.__name__: kind for kind in (Plan, Mixture, Step)}


class Checkpoint:
    """`identity` describes the study, so that another one cannot take the file for its own."""

    def __init__(self, path: FilePath, identity: dict[str, Any], device: torch.device) -> None:
        self.path, self.identity, self.device = Path(path), json.loads(json.dumps(identity)), device

    def begin(self, resume: bool) -> State:
        """The stored state, or an empty one if nothing is stored."""
        if not self.path.exists():
            return {}
        if not resume:
            raise StorageError(
                f"{self.path} holds an earlier run; resume it, or choose another place"
            )
        data = read_document(self.path, {_FORMAT: _VERSION})
        if data.get("checksum") != _checksum(data.get("state")):
            raise StorageError(
                f"{self.path} is damaged; restore a copy, or move it away and run again"
            )
        for key, value in self.identity.items():
            if not _agree(data["study"].get(key, value), value):
                raise StorageError(
                    f"{self.path} belongs to another study: its {key} differs; resume with the "
                    "same problem, method and seed, or choose another place"
                )
        state: State = self._unpack(data["state"])
        return state

    def save(self, state: State) -> None:
        packed = _pack(state)
        document = {"format": _FORMAT, "version": _VERSION, "study": self.identity}
        text = json.dumps(
            document | {"checksum": _checksum(packed), "state": packed}, allow_nan=False
        )
        write_atomically(self.path, text, overwrite=True)

    def _unpack(self, data: Any) -> Any:
        if isinstance(data, list):
            return [self._unpack(item) for item in data]
        if not isinstance(data, dict):
            return data
        kind, content = data.get("$", "dict"), data.get("value", "")
        if kind in ("array", "tensor"):
            values = (
                np.frombuffer(base64.b64decode(content), data["dtype"])
                .reshape(data["shape"])
                .copy()
            )
            return values if kind == "array" else torch.from_numpy(values).to(self.device)
        if kind == "dict":
            return {key: self._unpack(item) for key, item in data.items()}
        if kind in _RECORDS:
            return _RECORDS[kind](**self._unpack(content))
        return float(content) if kind == "float" else tuple(self._unpack(content))


def rebuilt(fresh: R, stored: dict[str, Any]) -> R:
    """The record `fresh` with the stored values of its fields. A new field keeps its own."""
    values = {}
    for field in dataclasses.fields(fresh):  # type: ignore[arg-type]
        own = getattr(fresh, field.name)
        value = stored.get(field.name, own)
        is_nested = dataclasses.is_dataclass(own) and isinstance(value, dict)
        values[field.name] = rebuilt(own, value) if is_nested else value
    return type(fresh)(**values)


def _agree(stored: Any, now: Any) -> bool:
    """Numbers may differ in their last digits from one machine to the next."""
    if isinstance(stored, list) and isinstance(now, list):
        return len(stored) == len(now) and all(map(_agree, stored, now))
    if isinstance(stored, dict) and isinstance(now, dict):  # a later release may add settings
        return all(_agree(value, now.get(key)) for key, value in stored.items())
    if isinstance(stored, float) and isinstance(now, float):
        return bool(np.isclose(stored, now, rtol=1e-9, atol=1e-12))
    return bool(stored == now)


def _checksum(packed: Any) -> str:
    return hashlib.sha256(json.dumps(packed).encode()).hexdigest()


def _pack(value: Any) -> Any:
    if isinstance(value, torch.Tensor):
        return _pack(value.detach().cpu().numpy()) | {"$": "tensor"}
    if isinstance(value, np.ndarray):
        content = base64.b64encode(value.tobytes()).decode()
        return {
            "$": "array",
            "dtype": value.dtype.str,
            "shape": list(value.shape),
            "value": content,
        }
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not np.isfinite(value):
        return {"$": "float", "value": str(value)}
    if dataclasses.is_dataclass(value):
        fields = _pack({f.name: getattr(value, f.name) for f in dataclasses.fields(value)})
        name = type(value).__name__
        return {"$": name, "value": fields} if name in _RECORDS else fields
    if isinstance(value, dict):
        return {key: _pack(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        items = [_pack(item) for item in value]
        return items if isinstance(value, list) else {"$": "tuple", "value": items}
    return value
