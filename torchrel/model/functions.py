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
from torchrel.errors import ConvergenceError, GradientError, InputError, ModelError, TorchrelError
from torchrel.progress import Progress, silent

_WRAP = "write it with torch operations (torch.where for an if), or wrap it in tr.BlackBox"
_ONE_SAMPLE = (
    "Boolean value of Tensor",
    "only one element",
    "converted to Scalar",
    "0-dimensional",
)


@dataclass
class Counts:
    """The work that a study has asked of the model."""

    evaluations: int = 0
    failed_runs: int = 0
    retries: int = 0
    limit: int | None = None
    report: Progress = silent
    verified: set[tuple[int, str]] = field(default_factory=set)
    """The journals that have been shown to belong to their models."""
    is_spent: bool = False
    """Whether the limit has refused a call."""

    def spend(self, evaluations: int) -> None:
        if self.limit is not None and self.evaluations + evaluations > self.limit:
            self.is_spent = True
            raise ConvergenceError(
                f"the budget of {self.limit:,} model evaluations ran out; raise max_evaluations"
            )
        self.evaluations += evaluations


class Outside:
    """A model that torch cannot see into. It counts its own runs."""

    _dear: bool
    _tolerant: bool
    """Whether a failed run counts as a failure of every mode."""

    @property
    def _signature(self) -> inspect.Signature:
        raise NotImplementedError

    def _evaluate(
        self, inputs: Mapping[str, Any], spreads: Mapping[str, Tensor], role: str, counts: Counts
    ) -> Any:
        """The outputs for `inputs`, of which those in `spreads` have a sample axis."""
        raise NotImplementedError


class NamedFunction:
    """`function` in the `role` that messages call it by, such as "response"."""

    def __init__(self, function: Callable[..., Any] | Outside, role: str) -> None:
        self.function, self.role = function, role
        self._gradient_checked = False
        if isinstance(function, Outside):
            signature = function._signature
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
        spreads: Mapping[str, Tensor] | None = None,
    ) -> Any:
        """An outside model needs the `spreads`: the standard deviation of each sampled input."""
        self.check_names(available)
        inputs = {k: v for k, v in available.items() if self.takes_all or k in self.names}
        if isinstance(self.function, Outside):
            return self.function._evaluate(inputs, spreads or {}, self.role, counts)
        watch = not self._gradient_checked and torch.is_grad_enabled()
        watch = watch and any(getattr(v, "requires_grad", False) for v in inputs.values())
        try:
            with _GradientGuard(self.role) if watch else contextlib.nullcontext():
                output = self.function(**inputs)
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
