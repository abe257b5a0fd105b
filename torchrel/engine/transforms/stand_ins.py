"""Plain tensors that stand in for those of `torch.func.grad`, while an analysis runs outside it."""

import contextlib
import contextvars
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

from torchrel.errors import GradientError

USE_AUTOGRAD = "use torch.autograd.grad or .backward(), on tensors with requires_grad=True"

_ORIGINAL = "torchrel_original"


def active_transforms() -> list[str]:
    """Those of `torch.func` that this call is inside, such as "Grad" and "Vmap"."""
    return [level.key().name for level in torch._C._functorch.get_interpreter_stack() or ()]


def is_tracked(tensor: Tensor) -> bool:
    """Whether it is a wrapper by which `torch.func` follows derivatives."""
    return torch._C._functorch.is_gradtrackingtensor(tensor)


def original_of(leaf: Tensor) -> Tensor | None:
    """The tensor that it stands in for, if it does."""
    return getattr(leaf, _ORIGINAL, None)


class StandIns(TorchFunctionMode):
    """Puts a plain leaf in the place of each tracked tensor, wherever that has been kept."""

    def __init__(self) -> None:
        super().__init__()
        self._pairs: dict[int, tuple[Tensor, Tensor]] = {}
        self.is_in_call = False
        self.has_hidden_steps = False

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.is_in_call = True
        try:
            return func(*self.plain(args), **self.plain(kwargs or {}))
        finally:
            self.is_in_call = False

    def plain(self, value: Any) -> Any:
        if type(value) in (list, tuple):
            return type(value)(map(self.plain, value))
        if type(value) is dict:
            return {name: self.plain(part) for name, part in value.items()}
        if not isinstance(value, Tensor) or not is_tracked(value):
            return value
        if id(value) not in self._pairs:
            self._pairs[id(value)] = value, _stand_in(value)
        return self._pairs[id(value)][1]


class _HiddenSteps(TorchDispatchMode):
    """Notes the arithmetic that `StandIns` does not see, where a tracked tensor is a constant.

    While it is active, torch runs a compiled function as plain Python, which is seen.
    """

    def __init__(self, stand_ins: StandIns) -> None:
        super().__init__()
        self._stand_ins = stand_ins

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if not self._stand_ins.is_in_call and not func.is_view:
            self._stand_ins.has_hidden_steps = True
        return func(*args, **(kwargs or {}))


def _stand_in(original: Tensor) -> Tensor:
    if set(active_transforms()) - {"Vmap"}:
        raise GradientError(f"a model that uses torch.func cannot run inside it; {USE_AUTOGRAD}")
    with torch._C.DisableTorchFunction():
        value = original
        needs_gradient = value.requires_grad
        while is_tracked(value):
            value = torch._C._functorch.get_unwrapped(value)
            needs_gradient |= value.requires_grad
        if not needs_gradient:
            return value
        leaf = value.detach().requires_grad_()
    setattr(leaf, _ORIGINAL, original)
    return leaf


_current = contextvars.ContextVar[StandIns | None]("stand_ins", default=None)


def current_stand_ins() -> StandIns | None:
    """For work that goes on after the call has returned, as a backward pass does."""
    return _current.get()


@contextlib.contextmanager
def standing_in() -> Iterator[StandIns]:
    stand_ins = StandIns()
    token = _current.set(stand_ins)
    try:
        with _HiddenSteps(stand_ins), stand_ins:
            yield stand_ins
    finally:
        _current.reset(token)
    if stand_ins.has_hidden_steps:
        raise GradientError(f"torch.func cannot follow a model in TorchScript; {USE_AUTOGRAD}")
