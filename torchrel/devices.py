"""Keeping a computation on one device, without waiting for it."""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar, cast

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchrel.checks import is_in_vmap

T = TypeVar("T", bound=Callable[..., Any])

_CONTAINERS = (list, tuple, dict)
_SEEN = 256  # entries of a list; a longer one holds plain numbers
_is_recording = contextvars.ContextVar("is_recording", default=False)


@contextlib.contextmanager
def recording() -> Iterator[None]:
    """Say that the steps taken inside it will be repeated on other values."""
    token = _is_recording.set(True)
    try:
        yield
    finally:
        _is_recording.reset(token)


def is_recording() -> bool:
    return torch.compiler.is_compiling() or _is_recording.get()


def may_inspect(tensor: Tensor) -> bool:
    """Whether an `if` on its values is free: it would wait for a GPU, or break a compiled graph."""
    return tensor.is_cpu and not is_recording()


def sent(tensor: Tensor, device: torch.device) -> Tensor:
    """On the device. A plain copy to a GPU would first wait for all the work that it has queued."""
    return tensor.to(device, non_blocking=tensor.is_cpu and device.type != "cpu")


def accelerator_of(values: Iterable[Any]) -> torch.device | None:
    """The device of the first tensor that is not on the CPU, in lists and dicts too."""
    for value in values:
        if isinstance(value, Tensor):
            if not value.is_cpu:
                return value.device
        elif isinstance(value, _CONTAINERS):
            parts = value.values() if isinstance(value, dict) else value[:_SEEN]
            if device := accelerator_of(parts):
                return device
    return None


class Following(TorchFunctionMode):
    """Inside it, a CPU tensor that meets a GPU's follows it there, and no copy waits."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return _followed(func, args, kwargs or {})


def following(function: T) -> T:
    """Run it inside `Following`, if an argument is on an accelerator or holds tensors that are."""

    @functools.wraps(function)
    def followed(*args: Any, **kwargs: Any) -> Any:
        if not (accelerator_of(args) or accelerator_of(kwargs.values())):
            try:
                return function(*args, **kwargs)
            except RuntimeError:  # it is cheaper to ask the objects only now
                if not any(getattr(arg, "accelerator", None) for arg in args):
                    raise
        with Following():
            return function(*args, **kwargs)

    return cast(T, followed)


class Portable(Tensor):
    """A constant that follows the tensors it is combined with. The results are plain tensors."""

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        with torch._C.DisableTorchFunctionSubclass():
            return _followed(func, args, kwargs or {})

    def __repr__(self, **options: Any) -> str:  # type: ignore[override]
        return repr(self.as_subclass(Tensor))

    def __deepcopy__(self, memo: Any) -> Tensor:
        return self.clone().as_subclass(Portable)


def portable(tensor: Tensor) -> Tensor:
    is_constant = tensor.is_cpu and not tensor.requires_grad and not is_in_vmap()
    return tensor.as_subclass(Portable) if is_constant else tensor


_CONVERSIONS = frozenset({"to", "type_as", "copy_", "_has_compatible_shallow_copy_type", "__set__"})
_WRITES = frozenset({"__setitem__", "__iadd__", "__isub__", "__imul__", "__idiv__", "__itruediv__"})


def _followed(func: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    name = getattr(func, "__name__", "")
    if name in ("tensor", "as_tensor", "new_tensor"):
        return _made_on_host(func, name, args, kwargs)
    device = accelerator_of((*args, *kwargs.values()))
    if device is None:
        return func(*args, **kwargs)
    if name == "to" and args[0].is_cpu and len(args) == 2 and isinstance(args[1], Tensor):
        return func(*args, **{"non_blocking": True} | kwargs)
    writes = name in _WRITES or (name.endswith("_") and not name.endswith("__"))
    if name in _CONVERSIONS or (writes and accelerator_of(args[:1]) is None):
        return func(*args, **kwargs)  # a write to a copy would be lost
    if name == "__getitem__":
        args = (args[0], _as_indices(args[1]))
    return func(*_moved(args, device), **{k: _moved(v, device) for k, v in kwargs.items()})


def _moved(value: Any, device: torch.device) -> Any:
    if isinstance(value, Tensor):
        return sent(value, device) if value.is_cpu else value
    if type(value) in (list, tuple):
        return type(value)(_moved(part, device) for part in value)
    return value


def _as_indices(index: Any) -> Any:
    if isinstance(index, tuple):
        return tuple(map(_as_indices, index))
    is_listed = isinstance(index, list) and index and all(type(entry) is int for entry in index)
    return torch.tensor(index, device="cpu") if is_listed else index


def _made_on_host(func: Any, name: str, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    device = kwargs.get("device") or (args[0].device if name == "new_tensor" else "cpu")
    data = args[1:] if name == "new_tensor" else args
    if torch.device(device).type == "cpu" or accelerator_of(data) or kwargs.get("requires_grad"):
        return func(*args, **kwargs)
    if name == "new_tensor":
        func = torch.tensor
        kwargs = {"dtype": args[0].dtype} | kwargs
    return sent(func(*data, **kwargs | {"device": "cpu"}), torch.device(device))
