"""Finding the tensors that a computation's gradient must flow to.

They are the design, the marginals' parameters, what `prepare` made, and whatever a user's function
closes over: the places where the computation's graph joins an older one. There is no list to keep.
"""

import contextlib
import gc
import threading
import weakref
from collections.abc import Container, Iterable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import FunctionCtx
from torch.autograd.graph import get_gradient_edge
from torch.overrides import TorchFunctionMode

from torchrel.engine.transforms.stand_ins import USE_AUTOGRAD, current_stand_ins, is_tracked
from torchrel.errors import GradientError

Edge = tuple[Any, int]
"""A node of autograd's graph, and the number of one of its outputs."""

_LOOKS = frozenset(
    {"__get__", "__len__", "dim", "size", "numel", "is_floating_point", "new_zeros", "new_ones"}
    | {"new_full", "zeros_like", "ones_like", "full_like", "empty_like"}
)
"""Calls that read a tensor's shape and type, and not its values."""


class UpstreamFinder(TorchFunctionMode):
    """Collects the tensors that need a gradient, are used inside it, and were made before it.

    It sees torch's calls, but not those inside TorchScript or compiled code, whose results look
    like older tensors. What it has `found` then still covers every path of the gradient, but only
    of this run. To serve for other runs too, it must be `confirmed`.
    """

    def __init__(self) -> None:
        super().__init__()
        self._stand_ins = current_stand_ins()
        self._made = _WeakTensors()
        self._confirmed: dict[int, Tensor] = {}
        self._census: _WeakTensors | None = None
        self._begin_run()

    def __enter__(self) -> "UpstreamFinder":
        self._builds_graph = torch.is_grad_enabled()
        super().__enter__()
        return self

    def _begin_run(self) -> None:
        self._made = _WeakTensors(self._made)  # without those that have died
        self._used: dict[int, Tensor] = {}
        self._seen_nodes: set[Any] = {None}
        self._presumed_made = _WeakTensors()
        self._has_hidden_input = False

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if torch.compiler.is_dynamo_compiling():
            return func(*args, **kwargs)
        if self._stand_ins is not None:
            args, kwargs = self._stand_ins.plain((args, kwargs))
        name = getattr(func, "__name__", "")
        if name == "requires_grad_" and not args[0].requires_grad:
            self._made.add(args[0])
        result = func(*args, **kwargs)
        if name in _LOOKS and not isinstance(result, Tensor):
            return result
        if name not in _LOOKS or name == "__get__":
            self._note_used((*args, *kwargs.values()))
        for part in result if isinstance(result, (tuple, list)) else (result,):
            # The result of an `autograd.Function` has no graph yet, but will have one.
            if isinstance(part, Tensor) and (self._builds_graph or part.requires_grad):
                self._note_made(part)
        return result

    def _note_made(self, tensor: Tensor) -> None:
        """A call may also hand back its argument."""
        if id(tensor) not in self._used and tensor not in self._presumed_made:
            self._made.add(tensor)
            self._seen_nodes.add(tensor.grad_fn)

    def _note_used(self, values: Iterable[Any]) -> None:
        for value in values:
            if isinstance(value, Tensor):
                if value.requires_grad and id(value) not in self._used:
                    self._note_one(value)
            elif isinstance(value, (list, tuple)):
                self._note_used(value)

    def _note_one(self, tensor: Tensor) -> None:
        node = tensor.grad_fn
        self._seen_nodes.add(node)
        if tensor in self._made:
            return
        if self._census is not None:
            is_older = node is None or tensor in self._census
        elif isinstance(node, FunctionCtx) and self._has_seen_inputs(node):
            is_older = False  # as when a user's `autograd.Function` returns `torch.from_numpy`
            self._presumed_made.add(tensor)
        else:
            is_older = True
        if is_older:
            self._used[id(tensor)] = tensor

    def _has_seen_inputs(self, node: Any) -> bool:
        return all(
            parent in self._seen_nodes or _is_leaf(parent) for parent, _ in node.next_functions
        )

    def found(self, *outputs: Tensor) -> list[Tensor]:
        """Those that it saw used, if only in a comparison, and those that the outputs lead to."""
        known = [*(self._census or ()), *self._confirmed.values(), *self._used.values()]
        older = {_edge(tensor): tensor for tensor in known if tensor.grad_fn is not None}
        self._seen_nodes.update(node for node, _ in older)
        for edge in edges_behind(outputs, older):
            node = edge[0]
            if edge in older:
                self._used[id(older[edge])] = older[edge]
            elif _is_leaf(node) and node.variable not in self._made:
                self._used[id(node.variable)] = node.variable
            elif isinstance(node, FunctionCtx) and not self._has_seen_inputs(node):
                self._has_hidden_input = True
        self._note_used(output for output in outputs if output.grad_fn is None)
        require_plain(self._used.values())
        return list(self._used.values())

    def confirmed(self, may_grow: bool) -> bool:
        """Whether what it found holds for other runs. Ask once the run's results have been dropped.

        An older tensor outlives the run, and one that the run made does not. If that shows a
        mistake, or more was found and it was not meant to `grow`, it lists every tensor that is
        alive now. From the next run on it then knows the older ones for certain.
        """
        if self._census is not None:
            self._confirmed |= self._used
            self._begin_run()
            return True
        used = _WeakTensors(self._used.values())
        count = len(self._used)
        presumed_made = self._presumed_made
        has_hidden_input = self._has_hidden_input
        self._begin_run()
        alive = {id(tensor): tensor for tensor in used}
        is_mistaken = len(alive) < count or has_hidden_input or bool(list(presumed_made))
        has_grown = not alive.keys() <= self._confirmed.keys()
        if is_mistaken or (has_grown and not may_grow):
            self._census = _WeakTensors(live for live in _live_results() if live not in self._made)
            return False
        self._confirmed |= alive
        return True

    @property
    def tensors(self) -> list[Tensor]:
        """Of all the runs that were confirmed, in the order of their first use."""
        return list(self._confirmed.values())


class _WeakTensors:
    """A set that keeps no tensor alive. `WeakSet` would compare the tensors' values."""

    def __init__(self, tensors: Iterable[Tensor] = ()) -> None:
        self._references = {id(tensor): weakref.ref(tensor) for tensor in tensors}

    def add(self, tensor: Tensor) -> None:
        self._references[id(tensor)] = weakref.ref(tensor)

    def __contains__(self, tensor: Tensor) -> bool:
        reference = self._references.get(id(tensor))
        return reference is not None and reference() is tensor

    def __iter__(self) -> Iterator[Tensor]:
        tensors = (reference() for reference in self._references.values())
        return (tensor for tensor in tensors if tensor is not None)


def _live_results() -> list[Tensor]:
    """Every tensor that is alive and has a graph. A graph leads to its leaves, but not to these."""
    tensors = [item for item in gc.get_objects() if type(item) is Tensor]
    return list(filter(_is_result, tensors))


def _is_result(tensor: Tensor) -> bool:
    try:
        return not is_tracked(tensor) and tensor.grad_fn is not None
    except RuntimeError:  # torch can leave an object with no tensor in it
        return False


def _edge(tensor: Tensor) -> Edge:
    return tensor.grad_fn, tensor.output_nr


def _is_leaf(node: Any) -> bool:
    return not isinstance(node, FunctionCtx) and hasattr(node, "variable")


def edges_behind(tensors: Iterable[Tensor], ends: Container[Edge] = ()) -> list[Edge]:
    """Those that a backward pass from the tensors would follow, if it stopped at the `ends`."""
    edges = [_edge(tensor) for tensor in tensors if tensor.grad_fn is not None]
    seen = set(edges)
    for edge in edges:
        for earlier in () if edge in ends else edge[0].next_functions:
            if earlier[0] is not None and earlier not in seen:
                seen.add(earlier)
                edges.append(earlier)
    return edges


def leaves_of(*tensors: Tensor) -> list[Tensor]:
    """The tensors whose `grad` a backward pass from these would fill."""
    return [node.variable for node, _ in edges_behind(tensors) if _is_leaf(node)]


def are_related(tensor: Tensor, others: Sequence[Tensor]) -> bool:
    """Whether it was made from one of the others, or one of them from it."""

    def is_behind(first: Sequence[Tensor], later: Sequence[Tensor]) -> bool:
        edges = {(edge.node, edge.output_nr) for edge in map(get_gradient_edge, first)}
        return not edges.isdisjoint(edges_behind(later))

    return is_behind([tensor], others) or is_behind(others, [tensor])


def require_plain(upstream: Iterable[Tensor]) -> None:
    """A tensor of `torch.func` is among them only if it slipped past its stand-in."""
    if any(map(is_tracked, upstream)):
        raise GradientError(
            "torch.func cannot follow a tensor that is handed straight to an autograd.Function; "
            f"{USE_AUTOGRAD}"
        )


@contextlib.contextmanager
def as_independent(upstream: Sequence[Tensor]) -> Iterator[None]:
    """Stop gradients at these tensors, so that one made from another is not counted twice."""
    thread = threading.get_ident()

    def stopped(grads: tuple[Tensor | None, ...]) -> tuple[None, ...] | None:
        """Another thread's pass may share the node. A GPU's passes all run in torch's threads."""
        is_on_cpu = all(grad is None or grad.is_cpu for grad in grads)
        return None if is_on_cpu and threading.get_ident() != thread else (None,) * len(grads)

    nodes = {tensor.grad_fn for tensor in upstream if tensor.grad_fn is not None}
    handles = [node.register_prehook(stopped) for node in nodes]
    retained = [(tensor, tensor.grad) for tensor in upstream if tensor.retains_grad]
    try:
        yield
    finally:
        for handle in handles:
            handle.remove()
        for tensor, grad in retained:
            tensor.grad = grad


class Refusal(torch.autograd.Function):
    """A zero that raises with the `reason` if its gradient in any of the tensors is asked for."""

    @staticmethod
    def forward(ctx: Any, reason: str, *tensors: Tensor) -> Tensor:
        ctx.reason = reason
        return tensors[0].new_zeros(())

    @staticmethod
    def backward(ctx: Any, *_: Any) -> Any:
        raise GradientError(ctx.reason)
