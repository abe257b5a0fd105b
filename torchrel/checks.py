"""Validation of arguments, with messages that name the input and the remedy."""

import difflib
import functools
import inspect
import math
import numbers
from collections.abc import Callable, Iterable
from typing import Any, TypeVar, cast

import numpy as np
import torch
from torch import Tensor

from torchrel.errors import ArgumentError, InputError

T = TypeVar("T", bound=Callable[..., Any])


class ReadOnly(dict[Any, Any]):
    """A dict that cannot be changed. Unlike a mapping proxy, it can be sent to another process."""

    def _refuse(self, *arguments: Any, **keywords: Any) -> Any:
        raise TypeError("this dict is read-only; change a copy, from dict(...)")

    __setitem__ = __delitem__ = __ior__ = clear = pop = popitem = setdefault = update = _refuse

    def __reduce__(self) -> tuple[Any, ...]:
        return ReadOnly, (dict(self),)


def suggest(name: object, known: Iterable[object]) -> str:
    """The closing words of a message about an unknown name."""
    names = [str(k) for k in known]
    lowered = {n.lower(): n for n in names}
    close = difflib.get_close_matches(str(name).lower(), lowered, n=1)
    if close:
        return f"did you mean {lowered[close[0]]!r}?"
    listed = ", ".join(names[:20]) + (", ..." if len(names) > 20 else "")
    return f"choose from: {listed}" if names else "there are none"


def strict(target: T) -> T:
    """Make a function or class answer a call that does not fit with an `ArgumentError`."""
    is_class = isinstance(target, type)
    function = vars(target)["__init__"] if is_class else target

    @functools.wraps(function)
    def checked(*args: Any, **kwargs: Any) -> Any:
        try:
            return function(*args, **kwargs)
        except TypeError:
            name = type(args[0]).__name__ if is_class else target.__name__
            _explain_call(name, inspect.signature(function), args, kwargs)
            raise

    if not is_class:
        return cast(T, checked)
    cast(Any, target).__init__ = checked
    return target


def _explain_call(
    name: str, signature: inspect.Signature, args: tuple[Any, ...], kwargs: dict[str, Any]
) -> None:
    try:
        signature.bind(*args, **kwargs)
    except TypeError as error:
        known = [p for p in signature.parameters if p != "self"]
        takes_any = any(p.kind is p.VAR_KEYWORD for p in signature.parameters.values())
        for key in kwargs:
            if key not in known and not takes_any:
                message = f"{name} has no argument {key!r}; {suggest(key, known)}"
                raise ArgumentError(message) from None
        raise ArgumentError(f"{name}: {error}; give these by name: {', '.join(known)}") from None


def real_tensor(value: Any, name: str) -> Tensor:
    """`value` as a float64 tensor. A tensor keeps its device and its gradient."""
    if isinstance(value, Tensor):
        return value if value.dtype == torch.float64 else value.to(torch.float64)
    if np.ma.is_masked(value):
        raise InputError(f"{name} has masked entries; drop them with .compressed(), or fill them")
    try:
        if isinstance(value, list | tuple) and any(
            isinstance(v, Tensor | np.ndarray) for v in value
        ):
            parts = [real_tensor(v, name) for v in value]
            device = next((part.device for part in parts if not part.is_cpu), parts[0].device)
            is_sent = device.type != "cpu"  # which need not wait
            return torch.stack([part.to(device, non_blocking=is_sent) for part in parts])
        return torch.tensor(value, dtype=torch.float64, device="cpu")
    except (TypeError, ValueError, RuntimeError):
        shown = repr(value)[:60]
        raise InputError(f"{name} must be a number or a list of numbers, not {shown}") from None


def unmasked(values: Any) -> Any:
    """A flat list of samples, without those that a NumPy mask hides."""
    return values.compressed() if np.ma.isMaskedArray(values) and values.ndim == 1 else values


def unbatched(value: Tensor) -> Tensor:
    """The plain values behind a tensor, also inside `torch.vmap`, where `if` cannot see them."""
    while torch._C._functorch.is_batchedtensor(value):
        value = torch._C._functorch.get_unwrapped(value)
    return value.detach()


def is_in_vmap() -> bool:
    return bool(torch._C._functorch.get_interpreter_stack())


def require(holds: Tensor, rule: str, value: Tensor) -> None:
    """Raise unless every entry of `holds` is true, quoting one `value` that breaks the rule."""
    holds = unbatched(holds)
    if not holds.all():
        value = unbatched(value)
        broken = value[~holds] if value.shape == holds.shape else value.flatten()
        raise InputError(f"{rule}, not {broken[0].item():g}")


def finite_tensor(value: Any, name: str) -> Tensor:
    tensor = real_tensor(value, name)
    require(tensor.isfinite(), f"{name} must be finite", tensor)
    return tensor


def positive_tensor(value: Any, name: str) -> Tensor:
    tensor = real_tensor(value, name)
    require((tensor > 0) & (tensor < math.inf), f"{name} must be positive and finite", tensor)
    return tensor


def whole_number(value: Any, name: str, least: int = 1) -> int:
    """`value` as an int. A float such as 1e6 is accepted where it is whole."""
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not is_number or not math.isfinite(value) or value != int(value) or value < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}")
    return int(value)


def between(value: Any, name: str, low: float = 0.0, high: float = math.inf) -> float:
    """`value` as a float strictly between `low` and `high`."""
    if isinstance(value, Tensor) and value.numel() == 1:
        value = value.item()
    if (
        isinstance(value, bool)
        or not isinstance(value, numbers.Real)
        or not low < float(value) < high
    ):
        span = f"above {low:g}" if high == math.inf else f"between {low:g} and {high:g}"
        raise InputError(f"{name} must be a number {span}, not {value!r}")
    return float(value)


def one_of(value: Any, name: str, known: Iterable[str]) -> str:
    known = list(known)
    if not isinstance(value, str) or value not in known:
        raise InputError(f"unknown {name} {value!r}; {suggest(value, known)}")
    return value


def irregular(count: int, device: torch.device | str = "cpu") -> Tensor:
    """Fixed numbers in (-1, 1) with no pattern, for a trial that no symmetry must defeat."""
    return torch.from_numpy(np.sin(np.e * np.arange(1, count + 1))).to(device)
