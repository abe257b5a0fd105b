"""One batch of samples through an outside model, and its derivatives by differences."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrel.errors import ModelError
from torchrel.model.counts import Counts
from torchrel.model.functions import Batching
from torchrel.outside.attempts import UNNAMED, Row, as_outputs, explain, failure, within
from torchrel.outside.executors import Batch, submit
from torchrel.outside.journal import Journal, Outcome
from torchrel.outside.runs import Runner

FAILED = 1e30
"""The response of a run that counts as a failure."""

Shapes = dict[str, tuple[int, ...]]


@dataclass
class PlainModel:
    """What `BlackBox` was told of a function, and the outputs that it has shown."""

    function: Callable[..., Any]
    gradient: Callable[..., Any] | None
    is_vectorized: bool
    step: float
    runner: Runner
    output_shapes: Shapes | None = None

    def stored_runs(self) -> list[tuple[Row, list[float]]]:
        """The journal's runs that succeeded, once a run has shown the outputs and checked it."""
        if not self.runner.journal or self.output_shapes is None:
            return []
        with Journal.open(self.runner.journal, self.runner.version) as journal:
            stored = journal.succeeded("value")
        names = list(self.output_shapes)
        return [(x, np.hstack([np.ravel(y[k]) for k in names]).tolist()) for x, y in stored]


class Call:
    """The inputs form a matrix, with a row for each run and a column for each number."""

    def __init__(
        self,
        model: PlainModel,
        inputs: Mapping[str, Tensor],
        batching: Batching,
        role: str,
        counts: Counts,
    ) -> None:
        self._model = model
        self._inputs = inputs
        self._role = role
        self._counts = counts
        spreads = batching.spreads
        self._sampled = [name for name in inputs if name in spreads]
        self._batched = [name for name in inputs if name in spreads or name in batching.designs]
        self._shapes = {
            name: tuple(value.shape[1:] if name in self._batched else value.shape)
            for name, value in inputs.items()
        }
        needs_gradient = [value.requires_grad for value in inputs.values()]
        self.moving = np.flatnonzero(np.repeat(needs_gradient, _sizes(self._shapes)))
        """The columns whose derivatives are wanted."""
        scatter = [
            np.broadcast_to(spreads[name].detach().cpu() if name in spreads else 0, shape).ravel()
            for name, shape in self._shapes.items()
        ]
        self._spread = np.nan_to_num(np.concatenate(scatter), posinf=0.0)

    def outputs(self) -> Any:
        """A tensor, or a dict of them, that autograd can follow."""
        flat = _Derivative.apply(self, 0, self._matrix(), {})
        shapes = self._output_shapes
        samples = (len(flat),) if self._batched else ()
        parts = zip(shapes.items(), flat.split(_sizes(shapes), dim=1), strict=True)
        named = {name: part.reshape((*samples, *shape)) for (name, shape), part in parts}
        return named.get(UNNAMED, named)

    @property
    def _output_shapes(self) -> Shapes:
        assert self._model.output_shapes is not None
        return self._model.output_shapes

    def _matrix(self) -> Tensor:
        inputs = self._inputs
        count = len(inputs[self._batched[0]]) if self._batched else 1
        device = next((value.device for value in inputs.values() if not value.is_cpu), "cpu")
        blocks = [
            value.to(device).expand(count, *self._shapes[name]).reshape(count, -1)
            for name, value in inputs.items()
        ]
        return torch.cat(blocks, 1)

    def _rows(self, x: np.ndarray) -> list[Row]:
        columns = {name: block.tolist() for name, block in _by_name(x, self._shapes).items()}
        return [{name: column[run] for name, column in columns.items()} for run in range(len(x))]

    def derivative(self, order: int, x: np.ndarray, lower: np.ndarray | None) -> np.ndarray:
        """[runs, outputs, moving columns × order]. `lower` is that of one order less, if known."""
        if order == 0:
            return self._values(x)
        if order == 1 and self._model.gradient is not None:
            return self._given_gradient(self._model.gradient, x)
        if lower is None:
            lower = self.derivative(order - 1, x, None)
        size = np.maximum(np.abs(x), self._spread)
        wanted_steps = self._model.step ** (1 / order) * np.where(size > 0, size, 1)
        moved = np.tile(x, (len(self.moving), 1, 1))
        for number, column in enumerate(self.moving):
            moved[number, :, column] += wanted_steps[:, column]
        steps = (moved - x).sum(-1)  # as rounding left them
        steps = steps.reshape(*steps.shape, *[1] * (lower.ndim - 1))
        beside = self.derivative(order - 1, moved.reshape(-1, x.shape[1]), None)
        beside = beside.reshape(len(moved), *lower.shape)
        usable = np.maximum(np.abs(beside), np.abs(lower)) < FAILED  # a failed run has no slope
        with np.errstate(invalid="ignore"):
            return np.moveaxis(np.where(usable, (beside - lower) / steps, 0.0), 0, -1)

    def _values(self, x: np.ndarray) -> np.ndarray:
        model = self._model
        runner = model.runner
        self._counts.spend(len(x))
        if model.is_vectorized and not runner.journal:
            return self._values_at_once(x)
        work = self._run_together if model.is_vectorized else runner.one_by_one(model.function)
        outcomes = runner.run("value", self._rows(x), work, self._role, self._counts)
        good = {
            run: self._side_by_side(outcome.outputs, sample_axes=0)
            for run, outcome in enumerate(outcomes)
            if outcome.outputs is not None
        }
        if model.output_shapes is None:
            raise ModelError(
                f"the first run of {self._role} must succeed, to show its modes, but "
                f"{outcomes[0].error}"
            )
        failed = np.full(sum(_sizes(model.output_shapes)), self._failed_value)
        return np.stack([good.get(run, failed) for run in range(len(x))])

    def _values_at_once(self, x: np.ndarray) -> np.ndarray:
        runner = self._model.runner
        values, attempts = self._with_retries(x)
        self._counts.retries += int((attempts - 1).sum())
        failed = np.isnan(values).any(1)
        if failed.any() and not runner.tolerant:
            reason = f"it returned NaN for {failed.sum()} of {len(x)} samples"
            example = self._rows(x[failed][:1])[0]
            raise failure(self._role, example, Outcome(None, reason, runner.retries + 1))
        self._counts.failed_runs += int(failed.sum())
        return np.where(failed[:, None], self._failed_value, values)

    def _run_together(
        self, rows: Sequence[Row], numbers: list[int], keep: Callable[[Batch], bool]
    ) -> None:
        x = np.array([np.hstack([np.ravel(rows[n][k]) for k in self._shapes]) for n in numbers])
        outcomes = map(self._outcome, *self._with_retries(x))
        keep(list(zip(numbers, outcomes, strict=True)))

    @property
    def _failed_value(self) -> float:
        return FAILED if self._role == "response" else -FAILED

    def _side_by_side(self, outputs: Mapping[str, Any], sample_axes: int) -> np.ndarray:
        """The outputs along one axis. They must be the same at every run."""
        shapes = {name: np.shape(value)[sample_axes:] for name, value in outputs.items()}
        known = self._model.output_shapes or shapes
        self._model.output_shapes = known
        if shapes != known or not shapes:
            raise ModelError(
                f"{self._role} returned the outputs {shapes} after {known}; return the same ones "
                "at every run"
            )
        parts = [np.asarray(outputs[name]) for name in known]
        return np.concatenate([p.reshape(*p.shape[:sample_axes], -1) for p in parts], -1)

    def _outcome(self, values: np.ndarray, attempts: int) -> Outcome:
        if np.isnan(values).any():
            return Outcome(None, "it returned NaN", int(attempts))
        named = _by_name(values[None], self._output_shapes)
        return Outcome(
            {name: part[0].tolist() for name, part in named.items()}, None, int(attempts)
        )

    def _with_retries(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A vectorized function's values, and the attempts that each run took."""
        values = self._in_calls(x)
        attempts = np.ones(len(x), dtype=int)
        for _ in range(self._model.runner.retries):
            again = np.isnan(values).any(1)
            if again.any():
                values[again] = self._in_calls(x[again])
                attempts[again] += 1
        return values, attempts

    def _in_calls(self, x: np.ndarray) -> np.ndarray:
        """A call takes at most a chunk of samples, and one design, which has no sample axis."""
        is_design = np.repeat([k not in self._sampled for k in self._shapes], _sizes(self._shapes))
        new_designs = np.flatnonzero(np.diff(x[:, is_design], axis=0).any(1)) + 1
        size = self._counts.chunk or len(x)
        values = [
            self._one_call(part[first : first + size])
            for part in np.split(x, new_designs)
            for first in range(0, len(part), size)
        ]
        return np.concatenate(values)

    def _one_call(self, x: np.ndarray) -> np.ndarray:
        runner = self._model.runner
        inputs = {
            name: block.copy() if name in self._sampled else block[0].copy()
            for name, block in _by_name(x, self._shapes).items()
        }
        arguments = (self._model.function, inputs, runner.timeout)
        future = runner.executor and submit(runner.executor, _vectorized, *arguments)
        try:
            outputs = future.result() if future else _vectorized(*arguments)
        except Exception as error:
            raise ModelError(
                f"{self._role} failed on {len(x)} samples: {explain(error)}; return NaN for a "
                "sample that fails"
            ) from error
        if not self._sampled:
            outputs = {name: value[None] for name, value in outputs.items()}
        if any(value.shape[:1] != (len(x),) for value in outputs.values()):
            raise ModelError(
                f"{self._role} must return arrays with its {len(x)} samples first; drop "
                "vectorized=True if it takes one sample"
            )
        return self._side_by_side(outputs, sample_axes=1)

    def _given_gradient(self, gradient: Callable[..., Any], x: np.ndarray) -> np.ndarray:
        runner = self._model.runner
        work = runner.one_by_one(gradient)
        outcomes = runner.run("gradient", self._rows(x), work, "gradient", self._counts)
        jacobians = []
        for outcome in outcomes:
            blocks = [
                [self._derivatives(outcome, mode, name) for name in self._shapes]
                for mode in self._output_shapes
            ]
            jacobians.append(np.block(blocks))
        return np.stack(jacobians)[..., self.moving]

    def _derivatives(self, outcome: Outcome, mode: str, name: str) -> np.ndarray:
        """Of one output by one input, as a matrix."""
        shape = (math.prod(self._output_shapes[mode]), math.prod(self._shapes[name]))
        if outcome.outputs is None or not self._inputs[name].requires_grad:
            return np.zeros(shape)
        key = f"{mode}/{name}" if mode else name
        if key not in outcome.outputs or np.size(outcome.outputs[key]) != math.prod(shape):
            raise ModelError(
                f"gradient must give the derivative of {mode or self._role} by {name}, even "
                "if it is 0"
            )
        return np.reshape(outcome.outputs[key], shape)


def _sizes(shapes: Shapes) -> list[int]:
    return [math.prod(shape) for shape in shapes.values()]


def _by_name(matrix: np.ndarray, shapes: Shapes) -> dict[str, np.ndarray]:
    blocks = np.split(matrix, np.cumsum(_sizes(shapes))[:-1], axis=1)
    pairs = zip(shapes.items(), blocks, strict=True)
    return {name: block.reshape(len(matrix), *shape) for (name, shape), block in pairs}


def _vectorized(
    function: Callable[..., Any], inputs: dict[str, Any], timeout: float | None
) -> dict[str, np.ndarray]:
    return as_outputs(within(timeout, lambda: function(**inputs)))


class _Derivative(torch.autograd.Function):
    """The model's derivative of some order. Its backward pass asks for the next.

    `known` holds the derivatives found so far, so that no backward pass runs the model twice.
    """

    @staticmethod
    def forward(
        ctx: Any, call: Call, order: int, x: Tensor, known: dict[int, np.ndarray]
    ) -> Tensor:
        ctx.call = call
        ctx.order = order
        ctx.known = known
        if order not in known:
            known[order] = call.derivative(order, x.detach().cpu().numpy(), known.get(order - 1))
        ctx.save_for_backward(x)
        return torch.tensor(known[order], device=x.device)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        (x,) = ctx.saved_tensors
        higher = _Derivative.apply(ctx.call, ctx.order + 1, x, ctx.known)
        pulled = (grad[..., None] * higher).reshape(len(x), -1, higher.shape[-1]).sum(1)
        columns = torch.from_numpy(ctx.call.moving).to(x.device)
        return None, None, torch.zeros_like(x).index_copy(1, columns, pulled), None
