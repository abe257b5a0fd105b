"""What a model needs for each sample, beyond its inputs and outputs: memory, time and precision.

It is learnt while the model is first tried, so that chunks and tolerances can suit it.
"""

import contextvars
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

_watching: contextvars.ContextVar["Footprint | None"] = contextvars.ContextVar(
    "footprint", default=None
)


def note_values(count: int) -> None:
    """Say that each sample holds arrays of `count` numbers, such as a structure's forces."""
    if not torch.compiler.is_compiling() and (footprint := _watching.get()) is not None:
        footprint.values = max(footprint.values, count)


def note_slow_samples() -> None:
    """Say that each sample takes milliseconds or more, as a mesh with a random stiffness does."""
    if not torch.compiler.is_compiling() and (footprint := _watching.get()) is not None:
        footprint.is_slow = True


class Footprint(TorchFunctionMode):
    """Watches the calls that are made inside it."""

    def __init__(self) -> None:
        super().__init__()
        self.values = 0
        self.is_slow = False
        self.is_single = False
        """Whether the model rounds values to single precision."""

    def __enter__(self) -> "Footprint":
        self._token = _watching.set(self)
        super().__enter__()
        return self

    def __exit__(self, *details: Any) -> None:
        super().__exit__(*details)
        _watching.reset(self._token)

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        if isinstance(result, Tensor) and result.dtype == torch.float32 and result.numel():
            given = args[0] if args else None
            is_double = isinstance(given, Tensor) and given.dtype == torch.float64
            self.is_single |= is_double and given.dim() > 0  # type: ignore[union-attr]
        return result
