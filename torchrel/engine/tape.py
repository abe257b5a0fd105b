"""A record of the tensor operations that lead from some inputs to a function's results.

It sees every operation that runs, those of a backward pass too, so the Python around them may be
anything. Whatever does not depend on the inputs is left out, and its results become constants.
"""

import functools
import itertools
import operator
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, fx
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.weak import WeakIdKeyDictionary

from torchrel.devices import recording

_READS = frozenset({"numpy", "__array__", "tolist", "data_ptr", "__dlpack__", "untyped_storage"})
_DEPENDS_ON_VALUES = {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape}


@dataclass(frozen=True)
class _Value:
    """Stands for a tensor. Views of one another have the same `memory`."""

    number: int
    memory: int
    shape: tuple[int, ...]


@dataclass(frozen=True)
class Step:
    operation: Any
    args: Any
    kwargs: Any
    result: Any

    @functools.cached_property
    def values(self) -> list[_Value]:
        return list(_values_in((self.args, self.kwargs, self.result)))


@dataclass(frozen=True)
class Tape:
    """The `steps` give `outputs` from `arguments`: the inputs, and then the `constants`."""

    arguments: list[_Value]
    steps: list[Step]
    outputs: list[_Value]
    constants: list[Tensor]
    layouts: list[tuple[Any, ...]]
    obstacle: str | None
    """Why the steps would not serve for other inputs, if they would not."""

    @functools.cached_property
    def signature(self) -> str:
        """Equal for two tapes that differ in their constants' values alone."""
        numbers: dict[_Value, int] = {}

        def renumbered(part: Any) -> Any:
            return (numbers.setdefault(part, len(numbers)),) if isinstance(part, _Value) else part

        steps = [(step.operation, step.args, step.kwargs, step.result) for step in self.steps]
        return repr((self.layouts, _mapped((self.arguments, steps, self.outputs), renumbered)))

    def module(self, function_for: Callable[[Step], Callable[..., Any]]) -> fx.GraphModule:
        graph = fx.Graph()
        nodes = {value: graph.placeholder(f"x{n}") for n, value in enumerate(self.arguments)}

        def node_of(part: Any) -> Any:
            return nodes[part] if isinstance(part, _Value) else part

        for step in self.steps:
            target = function_for(step)
            node = graph.call_function(target, *_mapped((step.args, step.kwargs), node_of))
            if isinstance(step.result, _Value):
                nodes[step.result] = node
                continue
            for place, part in enumerate(step.result or ()):
                if isinstance(part, _Value):
                    nodes[part] = graph.call_function(operator.getitem, (node, place))
        graph.output([nodes[value] for value in self.outputs])
        return fx.GraphModule(torch.nn.Module(), graph)


def record(
    function: Callable[..., list[Tensor]], inputs: Sequence[Tensor]
) -> tuple[list[Tensor], Tape]:
    """Run `function(*inputs)` once. Returns its results, and the tape."""
    recorder = _Recorder(inputs)
    with recording(), _Guard(recorder), recorder:
        results = function(*inputs)
    return results, recorder.tape(results)


class _Recorder(TorchDispatchMode):
    """It holds no tensor that varies, so a recorded call takes the memory of a plain one."""

    def __init__(self, inputs: Sequence[Tensor]) -> None:
        super().__init__()
        self.obstacle: str | None = None
        self._numbers = itertools.count()
        self._values = WeakIdKeyDictionary()
        self._memories = WeakIdKeyDictionary()
        self._steady: dict[_Value, Tensor] = {}
        self._steps: list[Step] = []
        self._varying: set[int] = set()
        """The memories that depend on the inputs."""
        self._inputs = [self._value(tensor, varies=True) for tensor in inputs]
        self._layouts = [_layout(tensor) for tensor in inputs]

    def _value(self, part: Any, varies: bool = False) -> Any:
        if not isinstance(part, Tensor):
            return part
        value = self._values.get(part)
        if value is None:
            with torch._C.DisableTorchFunction():
                is_dense = part.layout is torch.strided
                owner = part.untyped_storage() if is_dense else part
                shape = tuple(part.shape)
            if not is_dense:
                self.obstacle = "it uses sparse tensors"
            memory = self._memories.setdefault(owner, next(self._numbers))
            value = self._values[part] = _Value(next(self._numbers), memory, shape)
        if varies:
            self._varying.add(value.memory)
        elif value.memory not in self._varying:
            self._steady[value] = part
        return value

    def varies(self, tensor: Tensor) -> bool:
        return self._value(tensor).memory in self._varying

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        given = _mapped((args, kwargs or {}), self._value)
        result = func(*args, **(kwargs or {}))
        varies = any(value.memory in self._varying for value in _values_in(given))
        if varies and self._reads_values(func, args):
            self.obstacle = f"it branches on the samples' values, through {func.__name__}"
        made = _mapped(result, functools.partial(self._value, varies=varies))
        self._steps.append(Step(func, given[0], given[1], made))
        return result

    def _reads_values(self, func: Any, args: Any) -> bool:
        if func is torch.ops.aten.index.Tensor:  # whose shape only a mask leaves open
            return any(index is not None and index.dtype == torch.bool for index in args[1])
        return not _DEPENDS_ON_VALUES.isdisjoint(func.tags)

    def tape(self, results: list[Tensor]) -> Tape:
        outputs = [self._value(result) for result in results]
        if self.obstacle:
            return Tape([], [], [], [], [], self.obstacle)
        # An array that is filled with varying values must be made afresh each time, too.
        steps = [
            step
            for step in self._steps
            if any(value.memory in self._varying for value in step.values)
        ]
        known = set(self._inputs)
        needed = []
        for read, made in [*(((s.args, s.kwargs), s.result) for s in steps), (outputs, ())]:
            needed += [value for value in dict.fromkeys(_values_in(read)) if value not in known]
            known.update(_values_in((read, made)))
        if any(value.memory in self._varying for value in needed):
            self.obstacle = "it writes the samples into an array that outlives the call"
        constants = [self._steady[value].detach() for value in needed if value in self._steady]
        layouts = [*self._layouts, *map(_layout, constants)]
        return Tape([*self._inputs, *needed], steps, outputs, constants, layouts, self.obstacle)


class _Guard(TorchFunctionMode):
    """Sees the values that leave torch, which no operation would show."""

    def __init__(self, recorder: _Recorder) -> None:
        super().__init__()
        self._recorder = recorder

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if getattr(func, "__name__", "") in _READS and self._recorder.varies(args[0]):
            self._recorder.obstacle = "it passes the samples to NumPy, SciPy or plain Python"
        return func(*args, **(kwargs or {}))


def _layout(tensor: Tensor) -> tuple[Any, ...]:
    return tuple(tensor.shape), tensor.stride(), tensor.dtype, tensor.device


def _mapped(parts: Any, function: Callable[[Any], Any]) -> Any:
    if isinstance(parts, list):
        return [_mapped(part, function) for part in parts]
    if isinstance(parts, tuple):
        return tuple(_mapped(part, function) for part in parts)
    if isinstance(parts, dict):
        return {name: _mapped(part, function) for name, part in parts.items()}
    return function(parts)


def _values_in(parts: Any) -> Iterator[_Value]:
    if isinstance(parts, _Value):
        yield parts
    elif isinstance(parts, list | tuple | dict):
        for part in parts.values() if isinstance(parts, dict) else parts:
            yield from _values_in(part)
