"""Versioned JSON files, written atomically."""

import dataclasses
import json
import math
import os
import secrets
import types
import typing
from collections.abc import Mapping
from pathlib import Path
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from torchrel.errors import StorageError

FilePath = str | os.PathLike[str]

_MOST_DEPTH = 64  # of lists and objects; ours reach about ten

RESULT_FILES = (
    *("result.json", "report.html", "design.csv", "probabilities.csv", "history.csv"),
    *("structure.png", "structure.vtu", "structure.csv", "structure.stl"),
)
"""What a result's folder may hold."""


def write_atomically(path: FilePath, content: str | bytes, *, overwrite: bool) -> None:
    """Write the whole of `content` or nothing, whenever the process dies or the disk fills."""
    path = Path(path)
    if not overwrite and path.exists():
        raise StorageError(f"{path} exists; choose another name, or ask to overwrite it")
    scratch = path.with_name(f".{path.name}.{secrets.token_hex(4)}.tmp")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            with scratch.open("xb") as file:
                file.write(content.encode() if isinstance(content, str) else content)
                file.flush()
                os.fsync(file.fileno())
            scratch.replace(path)
        finally:
            scratch.unlink(missing_ok=True)
    except OSError as error:
        raise StorageError(
            f"cannot write {path}: {error.strerror}; what was stored before is unharmed. "
            "Free some space or choose another place"
        ) from error


def remove(path: Path) -> None:
    try:
        path.unlink(missing_ok=True)
    except OSError as error:
        raise StorageError(
            f"cannot remove {path}, which an earlier result left: {error.strerror}; close or "
            "remove it, or choose another place"
        ) from None


def _is_too_deep(data: Any) -> bool:
    level = [data]
    for _ in range(_MOST_DEPTH):
        inner = (item.values() if isinstance(item, dict) else item for item in level)
        level = [part for parts in inner for part in parts if isinstance(part, dict | list)]
    return bool(level)


def read_document(path: FilePath, kinds: Mapping[str, int]) -> dict[str, Any]:
    """A stored JSON object. `kinds` maps each accepted format to its newest known version."""
    wanted = " or ".join(kinds)
    too_deep = StorageError(
        f"{path} is nested more than {_MOST_DEPTH} deep, so it is no {wanted}; check the path"
    )
    try:
        data = json.loads(Path(path).read_bytes())
    except OSError as error:
        raise StorageError(f"cannot read {path}: {error.strerror}; check the path") from None
    except RecursionError:
        raise too_deep from None
    except ValueError:
        raise StorageError(
            f"{path} is cut short or is not JSON, so it is no {wanted}; "
            "restore a copy, or move it away and run again"
        ) from None
    if not isinstance(data, dict) or str(data.get("format")) not in kinds:
        raise StorageError(f"{path} is not a {wanted}; check the path")
    if _is_too_deep(data):
        raise too_deep
    if data.get("version") not in range(1, kinds[data["format"]] + 1):
        raise StorageError(
            f"{path} has format version {data.get('version')}, which this torchrel does not know; "
            "upgrade torchrel"
        )
    return data


def encode(value: Any) -> Any:
    """`value` as strict JSON data: NaN becomes null, and infinities "inf" and "-inf"."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, float):
        return value if math.isfinite(value) else None if math.isnan(value) else str(value)
    if isinstance(value, Mapping):
        return {str(key): encode(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [encode(item) for item in value]
    if dataclasses.is_dataclass(value):
        fields = (f.name for f in dataclasses.fields(value) if not f.name.startswith("_"))
        return {name: encode(getattr(value, name)) for name in fields}
    return value


def decode(data: Any, hint: Any) -> Any:
    """The inverse of `encode`, for a value of the type `hint`."""
    origin = typing.get_origin(hint)
    arguments = typing.get_args(hint)
    if origin in (types.UnionType, typing.Union):
        return None if data is None else decode(data, arguments[0])
    if hint is Tensor:
        return torch.tensor(_floats(data), dtype=torch.float64, device="cpu")
    if hint is float:
        return _floats(data)
    if origin is tuple:
        return tuple(decode(item, arguments[0]) for item in data)
    if origin in (Mapping, dict):
        return {key: decode(item, arguments[1]) for key, item in data.items()}
    if isinstance(hint, type) and dataclasses.is_dataclass(hint):
        hints = typing.get_type_hints(hint)
        names = (f.name for f in dataclasses.fields(hint) if f.name in data)
        return hint(**{name: decode(data[name], hints[name]) for name in names})
    return data


def _floats(data: Any) -> Any:
    if isinstance(data, list):
        return [_floats(item) for item in data]
    return math.nan if data is None else float(data)


class Storable:
    """A dataclass that saves to and loads from JSON, under its attribute names."""

    _format: ClassVar[str]
    _version: ClassVar[int] = 1

    def to_json(self) -> str:
        data = {"format": self._format, "version": self._version, **encode(self)}
        return json.dumps(data, indent=1, allow_nan=False)

    def save(self, path: FilePath, *, overwrite: bool = False) -> None:
        """Write the result as JSON. An existing file is kept unless `overwrite` is set."""
        write_atomically(path, self.to_json(), overwrite=overwrite)

    @classmethod
    def load(cls, path: FilePath) -> Self:
        """Read what `save` wrote. The tensors are on the CPU and carry no gradient."""
        return typing.cast(Self, load_any(path, [cls]))


def load_any(path: FilePath, classes: list[type[Storable]]) -> Any:
    data = read_document(path, {cls._format: cls._version for cls in classes})
    try:
        return decode(data, next(cls for cls in classes if cls._format == data["format"]))
    except (TypeError, ValueError, AttributeError) as error:
        raise StorageError(f"{path} is damaged ({error}); restore a copy") from None
