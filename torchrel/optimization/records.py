"""The typed records in which loops keep their variables, and their form as JSON data.

A record is a dataclass. It is stored as its fields' values, by name, and is rebuilt from its type
hints. So a class may be renamed or moved, and a new field with a default needs no migration.
"""

import base64
import dataclasses
import types
import typing
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np
import torch

from torchrel.errors import InputError

R = TypeVar("R")


@dataclass(kw_only=True)
class Memory:
    """Holds the records of the loops that are under way."""

    records: dict[str, Any] = field(default_factory=dict)

    def remembered(self, name: str, fresh: R) -> R:
        """The record in which a loop keeps its variables: the stored one, or else `fresh`."""
        if not dataclasses.is_dataclass(fresh) or isinstance(fresh, type):
            raise InputError(f"the record {name!r} must be a dataclass object, not {fresh!r}")
        record = self.records.get(name, fresh)
        if isinstance(record, dict):  # as a checkpoint gave it
            record = rebuilt(type(fresh), vars(fresh) | record)
        self.records[name] = record
        return typing.cast(R, record)

    def forget(self, name: str) -> None:
        """End a loop, so that the next one of that name begins afresh."""
        self.records.pop(name, None)


def rebuilt(hint: Any, value: Any) -> Any:
    """`value`, with the records that the type `hint` names in place of their dicts."""
    origin = typing.get_origin(hint)
    arguments = typing.get_args(hint)
    if value is None:
        return None
    if origin in (types.UnionType, typing.Union):
        return rebuilt(arguments[0], value)
    if origin is list:
        return [rebuilt(arguments[0], item) for item in value]
    if origin is dict:
        return {key: rebuilt(arguments[1], item) for key, item in value.items()}
    if isinstance(hint, type) and dataclasses.is_dataclass(hint) and isinstance(value, dict):
        hints = typing.get_type_hints(hint)
        names = [field.name for field in dataclasses.fields(hint) if field.name in value]
        return hint(**{name: rebuilt(hints[name], value[name]) for name in names})
    return value


def packed(value: Any) -> Any:
    """As strict JSON data. What JSON lacks is an object whose "$" gives its kind."""
    if isinstance(value, torch.Tensor):
        return packed(value.detach().cpu().numpy()) | {"$": "tensor"}
    if isinstance(value, np.ndarray):
        content = base64.b64encode(value.tobytes()).decode()
        return {"$": "array", "dtype": value.dtype.str, "shape": value.shape, "value": content}
    if isinstance(value, np.generic):
        return packed(value.item())
    if isinstance(value, float) and not np.isfinite(value):
        return {"$": "float", "value": str(value)}
    if dataclasses.is_dataclass(value):
        return {
            member.name: packed(getattr(value, member.name)) for member in dataclasses.fields(value)
        }
    if isinstance(value, dict) and all(isinstance(key, str) for key in value):
        items = {key: packed(item) for key, item in value.items()}
        return {"$": "dict", "value": items} if "$" in value else items
    if isinstance(value, list):
        return [packed(item) for item in value]
    if isinstance(value, tuple):
        return {"$": "tuple", "value": [packed(item) for item in value]}
    if isinstance(value, int | float | str | None):
        return value
    raise InputError(
        f"a checkpoint cannot hold {repr(value)[:60]}; keep numbers, text, arrays, tensors, lists, "
        "dicts by name and dataclasses in a record"
    )


def unpacked(data: Any, device: torch.device) -> Any:
    """The inverse of `packed`, but that a record is a dict."""
    if isinstance(data, list):
        return [unpacked(item, device) for item in data]
    if not isinstance(data, dict):
        return data
    kind = data.get("$")
    if kind in ("array", "tensor"):
        flat = np.frombuffer(base64.b64decode(data["value"]), data["dtype"])
        values = flat.reshape(data["shape"]).copy()
        return values if kind == "array" else torch.from_numpy(values).to(device)
    if kind == "float":
        return float(data["value"])
    if kind == "tuple":
        return tuple(unpacked(data["value"], device))
    items = data if kind is None else data["value"]
    return {key: unpacked(item, device) for key, item in items.items()}
