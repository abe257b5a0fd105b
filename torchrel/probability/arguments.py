"""The numbers that a marginal or a copula was stated by, and a way to change one."""

import contextlib
import functools
import inspect
import numbers
from collections.abc import Iterator
from typing import Any

import numpy as np
from torch import Tensor

from torchrel.checks import real_tensor
from torchrel.errors import InputError

Path = tuple[str | int, ...]
"""An argument's name; then that of one of its own, or its place in a list of laws; and so on."""

_STATED = "_stated_by"


def remember_arguments(cls: type[Any]) -> None:
    """Make each instance of the class keep the arguments of its constructor."""
    if "__init__" not in vars(cls):
        return
    initialize = cls.__init__

    @functools.wraps(initialize)
    def remembering(self: Any, *args: Any, **kwargs: Any) -> None:
        initialize(self, *args, **kwargs)
        setattr(self, _STATED, (args, kwargs))  # a subclass's constructor ends last

    cls.__init__ = remembering


def _parts(law: Any) -> dict[str | int, Any]:
    """A law's arguments, by name where they have one; or the entries of a list of laws."""
    if _holds_laws(law):
        return dict(enumerate(law))
    args, kwargs = getattr(law, _STATED)
    _, *parameters = inspect.signature(type(law).__init__).parameters.values()
    names = [p.name for p in parameters if p.kind is p.POSITIONAL_OR_KEYWORD]
    unnamed = {names[n] if n < len(names) else n: value for n, value in enumerate(args)}
    return {**unnamed, **kwargs}


def _holds_laws(value: Any) -> bool:
    return isinstance(value, list | tuple) and any(hasattr(part, _STATED) for part in value)


def parameters_of(stated: Any) -> Iterator[tuple[Path, Tensor]]:
    """Each argument that is numbers, also of the laws that it is made of."""
    if hasattr(stated, _STATED) or _holds_laws(stated):
        for name, part in _parts(stated).items():
            yield from (((name, *path), value) for path, value in parameters_of(part))
    elif isinstance(stated, numbers.Real | list | tuple | np.ndarray | Tensor):
        with contextlib.suppress(InputError):  # a user's marginal may take anything
            yield (), real_tensor(stated, "a parameter").detach()


def restated(stated: Any, path: Path, value: Tensor) -> Any:
    """With `value` for the parameter at that path."""
    if not path:
        return value
    parts = _parts(stated)
    parts[path[0]] = restated(parts[path[0]], path[1:], value)
    if _holds_laws(stated):
        return list(parts.values())
    args, kwargs = getattr(stated, _STATED)
    return type(stated)(*list(parts.values())[: len(args)], **{k: parts[k] for k in kwargs})
