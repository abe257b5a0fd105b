"""Users' functions, called with the inputs that they name."""

import contextlib
import inspect
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchrel.checks import suggest
from torchrel.devices import following
from torchrel.errors import GradientError, InputError, ModelError, TorchrelError
from torchrel.model.counts import Counts

_WRAP = "write it with torch operations (torch.where for an if), or wrap it in tr.BlackBox"
_ONE_SAMPLE = (
    "Boolean value of Tensor",
    "only one element",
    "converted to Scalar",
    "0-dimensional",
)


@dataclass(frozen=True)
class Batching:
    """Which inputs of an outside model have a sample axis."""

    spreads: Mapping[str, Tensor] = field(default_factory=dict)
    """The random ones, with their standard deviations."""
    designs: Collection[str] = ()
    """The others, where each run has a design of its own."""


@dataclass(frozen=True, kw_only=True)
class OutsideModel:
    """What the library needs of a model that torch cannot see into."""

    signature: inspect.Signature
    evaluate: Callable[[Mapping[str, Any], Batching, str, Counts], Any]
    """From the inputs, how they are batched, the model's role and the account.

    It asks that account before every run, and keeps to its chunk size.
    """
    stored_runs: Callable[[], list[tuple[dict[str, Any], list[float]]]]
    """The journal's inputs by name, each with its outputs side by side."""
    workers: Callable[[], int]
    """How many runs it can make at a time."""
    gives_gradients: bool
    is_expensive: bool
    counts_failed_runs: bool
    """Whether a failed run counts as a failure of every mode."""
    uncounted_runs: int


class Outside:
    """The base of the objects by which users give such a model."""

    _model: OutsideModel


class NamedFunction:
    """`function` in the `role` that messages call it by, such as "response"."""

    def __init__(self, function: Callable[..., Any] | Outside, role: str) -> None:
        self.function = function
        self.role = role
        self._gradient_checked = False
        self.outside = function._model if isinstance(function, Outside) else None
        if self.outside is not None:
            signature = self.outside.signature
        elif callable(function):
            signature = inspect.signature(getattr(function, "forward", function))
        else:
            raise InputError(f"{role} must be a function of named inputs, not {function!r}")
        parameters = signature.parameters.values()
        if any(p.kind in (p.VAR_POSITIONAL, p.POSITIONAL_ONLY) for p in parameters):
            raise InputError(f"{role} receives its inputs by name; name them, or use **inputs")
        self.takes_all = any(p.kind is p.VAR_KEYWORD for p in parameters)
        self.names = [p.name for p in parameters if p.kind is not p.VAR_KEYWORD]
        self.required = [
            p.name for p in parameters if p.name in self.names and p.default is p.empty
        ]

    def takes(self, name: str) -> bool:
        return self.takes_all or name in self.names

    def check_names(self, known: Collection[str]) -> None:
        for name in self.required:
            if name not in known:
                raise InputError(
                    f"{self.role} asks for {name!r}, which is not among its inputs; "
                    f"{suggest(name, known)}"
                )

    def __call__(
        self,
        available: Mapping[str, Any],
        counts: Counts,
        batching: Batching | None = None,
    ) -> Any:
        self.check_names(available)
        inputs = {name: value for name, value in available.items() if self.takes(name)}
        if self.outside is not None:
            return self.outside.evaluate(inputs, batching or Batching(), self.role, counts)
        assert callable(self.function)
        watch = (
            not self._gradient_checked
            and torch.is_grad_enabled()
            and any(getattr(value, "requires_grad", False) for value in inputs.values())
        )
        try:
            with _GradientGuard(self.role) if watch else contextlib.nullcontext():
                output = _called(self.function, inputs)
        except TorchrelError:
            raise
        except Exception as error:
            raise self._explain(error) from error
        self._gradient_checked |= watch
        return output

    def _explain(self, error: Exception) -> TorchrelError:
        text = str(error).partition("\n")[0]
        if any(sign in text for sign in _ONE_SAMPLE):
            return ModelError(f"{self.role} seems written for one sample, but gets many; {_WRAP}")
        if "Double" in text.title() and "Float" in text.title():
            return ModelError(
                f"{self.role} mixes single and double precision ({text}); call .double() on its "
                "network or tensors, or pass dtype=torch.float32"
            )
        if "numpy()" in text:
            return GradientError(f"{self.role} uses NumPy, which has no gradients; {_WRAP}")
        return ModelError(f"{self.role} raised {type(error).__name__}: {text}")


@following
def _called(function: Callable[..., Any], inputs: dict[str, Any]) -> Any:
    """A user's constants need not be on the device of the inputs."""
    return function(**inputs)


class _GradientGuard(TorchFunctionMode):
    """Catches the calls that turn a tensor into a plain number, and silently drop its gradient."""

    _DROPS = frozenset({"__float__", "item", "tolist", "tensor", "as_tensor"})

    def __init__(self, role: str) -> None:
        super().__init__()
        self.role = role

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(func, "__name__", "")
        passes_through = name == "as_tensor" and args and isinstance(args[0], Tensor)
        if name in self._DROPS and not passes_through and _needs_grad(args[:1]):
            raise GradientError(
                f"{self.role} turns a tensor into a plain number, by math.*, float(), .item() or "
                "torch.tensor([...]), which loses its gradient; use torch functions and "
                "torch.stack, or call .detach() first if that is intended"
            )
        return func(*args, **(kwargs or {}))


def _needs_grad(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return any(map(_needs_grad, value))
    return isinstance(value, Tensor) and value.requires_grad
