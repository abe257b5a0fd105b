"""torch's other ways to differentiate: each gives the right derivative, or names one that does.

An analysis branches on values, calls SciPy and runs backward passes of its own, none of which
`torch.func` can follow. So it runs outside the transform, on stand-ins, and its results join the
transform as those of one `autograd.Function`.
"""

import contextlib
import copy
import dataclasses
import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, TypeVar, cast

import torch
from torch import Tensor
from torch.autograd import forward_ad

from torchrel.engine.transforms.stand_ins import (
    USE_AUTOGRAD,
    active_transforms,
    original_of,
    standing_in,
)
from torchrel.engine.upstream import Refusal, leaves_of, require_plain
from torchrel.errors import GradientError, ModelError

T = TypeVar("T", bound=Callable[..., Any])

USE_DIFFERENCES = "take differences of the gradient"


def transformable(function: T) -> T:
    """For a public call that returns differentiable tensors, in dataclasses and mappings."""

    @functools.wraps(function)
    def guarded(*args: Any, **kwargs: Any) -> Any:
        refuse_transforms(function.__name__, but="Grad")
        with explaining_backward():
            if active_transforms():
                return _joined(_Outside.apply(_Call(function, args, kwargs)).result)
            return function(*args, **kwargs)

    return cast(T, guarded)


def refuse_transforms(name: str, but: str | None = None) -> None:
    """Raise in forward mode, whose tangents may hide in any closure, and inside `torch.func`."""
    trial = torch.zeros((), device="cpu")
    if forward_ad.unpack_dual(trial).primal is not trial:
        raise GradientError(
            f"{name} has no forward mode, which forward_ad and torch.func's jvp, jacfwd and "
            f"hessian need; {USE_AUTOGRAD}, or torch.autograd.functional.hessian for method 'form'"
        )
    refused = set(active_transforms()) - {but}
    if "Vmap" in refused:
        raise GradientError(f"{name} cannot run inside torch.vmap; use tr.sweep, or a loop")
    if refused:
        raise GradientError(f"{name} cannot run inside torch.func; {USE_AUTOGRAD}")


@contextlib.contextmanager
def explaining_backward() -> Iterator[None]:
    """Name the remedy for a model that allows `.backward()` but not `torch.autograd.grad`."""
    try:
        yield
    except RuntimeError as error:
        if "checkpoint" not in str(error).lower() or ".grad()" not in str(error):
            raise
        raise GradientError(
            "a reentrant checkpoint gives no gradient here; call torch.utils.checkpoint with "
            "use_reentrant=False"
        ) from error


def is_batched(cotangent: Tensor) -> bool:
    """Whether it stands for many, as with `is_grads_batched`, so that it has no values to read."""
    try:
        cotangent.sum().item()
    except RuntimeError:
        return True
    return False


def first_order_only(tensor: Tensor, reason: str) -> Tensor:
    """The same values and gradient. A second derivative that needs its own raises the `reason`."""
    return _FirstOrderOnly.apply(tensor, reason) if tensor.requires_grad else tensor


class _FirstOrderOnly(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, tensor: Tensor, reason: str) -> Tensor:
        ctx.reason = reason
        ctx.save_for_backward(tensor)
        return tensor.clone()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        if torch.is_grad_enabled() and (is_batched(grad) or grad.any()):
            grad = grad + Refusal.apply(ctx.reason, *ctx.saved_tensors)
        return grad, None


class _Call:
    """A call to be made on stand-ins, in the caller's grad mode."""

    def __init__(self, function: Callable[..., Any], args: Any, kwargs: Any) -> None:
        self._function = function
        self._arguments = args, kwargs
        self._is_grad_enabled = torch.is_grad_enabled()
        self.result: Any = None

    def make(self) -> None:
        try:
            with torch.set_grad_enabled(self._is_grad_enabled), standing_in() as stand_ins:
                args, kwargs = stand_ins.plain(self._arguments)
                self.result = self._function(*args, **kwargs)
        except (RuntimeError, ModelError) as error:
            if not isinstance(error.__cause__ or error, RuntimeError):
                raise
            text = str(error).partition("\n")[0][:200]
            raise GradientError(
                f"this failed inside torch.func ({text}); {USE_AUTOGRAD}"
            ) from error


class _Outside(torch.autograd.Function):
    """Makes a call outside the transforms, which is where torch runs any `forward`."""

    @staticmethod
    def forward(call: _Call) -> _Call:
        call.make()
        return call

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        pass


def _joined(result: Any) -> Any:
    """The result, with tensors that lead back to the originals of the stand-ins."""
    outputs: list[Tensor] = []
    _replaced(result, outputs.append)
    leaves = leaves_of(*outputs)
    require_plain(leaves)
    stand_ins = [leaf for leaf in leaves if original_of(leaf) is not None]
    if not stand_ins:
        return result
    graph = _PlainGraph(outputs, stand_ins)
    joined = iter(_Join.apply(graph, *outputs, *map(original_of, stand_ins)))
    return _replaced(result, lambda _: next(joined))


def _replaced(value: Any, function: Callable[[Tensor], Any]) -> Any:
    """A copy, with `function` of each tensor that has a graph."""
    if isinstance(value, Tensor):
        return value if value.grad_fn is None else function(value)
    if isinstance(value, Mapping):
        parts = {name: _replaced(part, function) for name, part in value.items()}
        return cast(Any, type(value))(parts)
    if dataclasses.is_dataclass(value):
        other = copy.copy(value)
        vars(other).update(_replaced(vars(value), function))
        return other
    return value


class _PlainGraph:
    def __init__(self, outputs: list[Tensor], stand_ins: list[Tensor]) -> None:
        self.outputs = outputs
        self.stand_ins = stand_ins

    def pull(self, cotangents: Sequence[Tensor | None]) -> tuple[Tensor, ...]:
        given = [(a, b) for a, b in zip(self.outputs, cotangents, strict=True) if b is not None]
        outputs, weights = zip(*given, strict=True)
        grads = torch.autograd.grad(
            outputs, self.stand_ins, weights, retain_graph=True, allow_unused=True
        )
        pairs = zip(grads, self.stand_ins, strict=True)
        return tuple(torch.zeros_like(leaf) if grad is None else grad for grad, leaf in pairs)


class _Join(torch.autograd.Function):
    """The graph's outputs, as functions of the originals too. It takes the first, then those."""

    @staticmethod
    def forward(graph: _PlainGraph, *tensors: Tensor) -> tuple[Tensor, ...]:
        return tuple(output.clone() for output in graph.outputs)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.graph, *tensors = inputs
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*tensors[len(output) :])

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor | None) -> Any:
        if all(cotangent is None for cotangent in cotangents):
            return (None,) * len(ctx.needs_input_grad)
        return None, *cotangents, *_Pull.apply(ctx.graph, *cotangents, *ctx.saved_tensors)


class _Pull(torch.autograd.Function):
    """A backward pass outside the transforms. It takes the cotangents, and then the originals."""

    @staticmethod
    def forward(graph: _PlainGraph, *tensors: Tensor | None) -> tuple[Tensor, ...]:
        return graph.pull(tensors[: len(graph.outputs)])

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        pass

    @staticmethod
    def backward(ctx: Any, *_: Any) -> Any:
        raise GradientError(
            "there is no second derivative through torch.func; use "
            f"torch.autograd.functional.hessian with method 'form', or {USE_DIFFERENCES}"
        )

    @staticmethod
    def vmap(info: Any, in_dims: Any, *arguments: Any) -> Any:
        """For `jacrev`: a pass for each row."""
        rows = []
        for row in range(info.batch_size):
            pairs = zip(arguments, in_dims, strict=True)
            of_row = [part if dim is None else part.select(dim, row) for part, dim in pairs]
            rows.append(_Pull.apply(*of_row))
        grads = tuple(torch.stack(column) for column in zip(*rows, strict=True))
        return grads, (0,) * len(grads)
