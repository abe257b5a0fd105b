"""Models that torch cannot see into: plain Python, NumPy, or an outside program."""

import concurrent.futures as futures
import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrel.checks import between, one_of, real_tensor, strict, whole_number
from torchrel.errors import ArgumentError, InputError, ModelError
from torchrel.model.attempts import UNNAMED, Row, as_outputs, explain, failure, within
from torchrel.model.executors import Batch, submit
from torchrel.model.external import ExternalProgram
from torchrel.model.functions import Counts, Outside
from torchrel.model.journal import Outcome
from torchrel.model.runs import Runner
from torchrel.storage import FilePath

_FAILED = 1e30  # the response of a run that counts as a failure


@strict
class BlackBox(Outside):
    """Stands wherever a model function does.

    Args:
        fn: takes one sample's inputs by name, as floats or NumPy vectors, and returns a number or
            a dict of numbers. Or an `ExternalProgram`.
        vectorized: `fn` takes and returns NumPy arrays with the samples first.
        dear: whether runs are few and precious; by default unless `vectorized`.
        gradient: takes the same inputs, for one sample, and returns `{input: derivative}`, or
            `{mode: {input: derivative}}`. Without it, a method that needs one takes differences.
        step: of those forward differences, relative to each input: 1e-6, or 1e-3 for a program.
        executor: any `concurrent.futures.Executor`; by default runs are made in this process.
        journal: a file that keeps every finished run, so that none is paid for twice.
        version: names the model in the journal. Without it, each study repeats one stored run to
            see that the model is unchanged.
        timeout: in seconds, for each run.
        retries: further attempts at a run that raises, hangs or gives NaN.
        on_failure: after those, "raise", or "fail" to count every mode of the run as failed.
    """

    def __init__(
        self,
        fn: Callable[..., Any],
        *,
        vectorized: bool = False,
        dear: bool | None = None,
        gradient: Callable[..., Any] | None = None,
        step: float | None = None,
        executor: futures.Executor | None = None,
        journal: FilePath | None = None,
        version: str | None = None,
        timeout: float | None = None,
        retries: int = 0,
        on_failure: str = "raise",
    ) -> None:
        if not callable(fn) or not (gradient is None or callable(gradient)):
            raise ArgumentError(
                "BlackBox takes a function, or a tr.ExternalProgram, and gradient= a function"
            )
        if executor is not None and not isinstance(executor, futures.Executor):
            raise InputError(
                "executor must be a concurrent.futures.Executor; for Dask, client.get_executor()"
            )
        is_program = isinstance(fn, ExternalProgram)
        if is_program and (timeout is not None or vectorized):
            raise ArgumentError(
                "an ExternalProgram takes one sample, and a timeout= of its own, which kills it"
            )
        self._fn, self._gradient, self._vectorized = fn, gradient, vectorized
        self._dear = not vectorized if dear is None else dear
        self._step = between(
            (1e-3 if is_program else 1e-6) if step is None else step, "step", 0, 0.5
        )
        self._tolerant = one_of(on_failure, "on_failure", ("raise", "fail")) == "fail"
        self._runner = Runner(
            executor,
            journal,
            str(version) if version else None,
            None if timeout is None else between(timeout, "timeout"),
            whole_number(retries, "retries", 0),
            self._tolerant,
        )
        self._shapes: dict[str, tuple[int, ...]] | None = None

    @property
    def _signature(self) -> inspect.Signature:
        return inspect.signature(self._fn)

    def _evaluate(
        self, inputs: Mapping[str, Any], spreads: Mapping[str, Tensor], role: str, counts: Counts
    ) -> Any:
        if self._tolerant and role not in ("response", "limit_state"):
            raise InputError(f"on_failure='fail' has no meaning for {role}; leave it out")
        tensors = {
            name: real_tensor(value, f"{name}, an input of a BlackBox,")
            for name, value in inputs.items()
        }
        call = _Call(self, tensors, spreads, role, counts)
        flat = _Derivative.apply(call, 0, call.matrix(tensors), {})
        assert self._shapes is not None
        parts = flat.split([math.prod(shape) for shape in self._shapes.values()], dim=1)
        lead = (len(flat),) if call.sampled else ()
        named = {
            k: part.reshape((*lead, *shape))
            for (k, shape), part in zip(self._shapes.items(), parts, strict=True)
        }
        return named.get(UNNAMED, named)


class _Call:
    """One batch of inputs, as a matrix with a row for each run and a column for each number."""

    def __init__(
        self,
        box: BlackBox,
        inputs: Mapping[str, Tensor],
        spreads: Mapping[str, Tensor],
        role: str,
        counts: Counts,
    ) -> None:
        self.box, self.role, self.counts = box, role, counts
        self.sampled = [name for name in inputs if name in spreads]
        self.shapes = {
            k: tuple(v.shape[1:] if k in spreads else v.shape) for k, v in inputs.items()
        }
        sizes = [math.prod(shape) for shape in self.shapes.values()]
        self.ends = np.cumsum(sizes)[:-1]
        self.moving = np.flatnonzero(np.repeat([v.requires_grad for v in inputs.values()], sizes))
        scatter = [
            np.broadcast_to(spreads[k].detach().cpu() if k in spreads else 0, shape)
            for k, shape in self.shapes.items()
        ]
        self.spread = np.nan_to_num(np.concatenate([s.ravel() for s in scatter]), posinf=0.0)

    def matrix(self, inputs: Mapping[str, Tensor]) -> Tensor:
        count = len(inputs[self.sampled[0]]) if self.sampled else 1
        device = next((v.device for v in inputs.values() if not v.is_cpu), "cpu")
        return torch.cat(
            [
                v.to(device).expand(count, *self.shapes[k]).reshape(count, -1)
                for k, v in inputs.items()
            ],
            1,
        )

    def _named(self, x: np.ndarray) -> dict[str, np.ndarray]:
        blocks = zip(self.shapes.items(), np.split(x, self.ends, axis=1), strict=True)
        return {name: block.reshape(len(x), *shape) for (name, shape), block in blocks}

    def _rows(self, x: np.ndarray) -> list[Row]:
        columns = {name: block.tolist() for name, block in self._named(x).items()}
        return [
            dict(zip(columns, values, strict=True))
            for values in zip(*columns.values(), strict=True)
        ]

    def derivative(self, order: int, x: np.ndarray, lower: np.ndarray | None) -> np.ndarray:
        """[runs, outputs, moving columns × order]. `lower` is the derivative before, if it is
        known.
        """
        if order == 0:
            return self._values(x)
        if order == 1 and self.box._gradient is not None:
            return self._given_gradient(x)
        lower = self.derivative(order - 1, x, None) if lower is None else lower
        size = np.maximum(np.abs(x), self.spread)[:, self.moving]
        moved = np.tile(x, (len(self.moving), 1, 1))
        for k, column in enumerate(self.moving):
            moved[k, :, column] += self.box._step ** (1 / order) * np.where(
                size[:, k] > 0, size[:, k], 1
            )
        steps = (moved - x).sum(-1).reshape(*moved.shape[:2], *[1] * (lower.ndim - 1))
        beside = self.derivative(order - 1, moved.reshape(-1, x.shape[1]), None).reshape(
            len(moved), *lower.shape
        )
        usable = np.maximum(np.abs(beside), np.abs(lower)) < _FAILED  # a failed run has no slope
        with np.errstate(invalid="ignore"):
            return np.moveaxis(np.where(usable, (beside - lower) / steps, 0.0), 0, -1)

    def _values(self, x: np.ndarray) -> np.ndarray:
        box, runner = self.box, self.box._runner
        self.counts.spend(len(x))
        if box._vectorized and not runner.journal:
            values, attempts = self._at_once(x)
            self.counts.retries += int((attempts - 1).sum())
            failed = np.isnan(values).any(1)
            if failed.any() and not box._tolerant:
                reason = f"it returned NaN for {failed.sum()} of {len(x)} samples"
                raise failure(
                    self.role,
                    self._rows(x[failed][:1])[0],
                    Outcome(None, reason, runner.retries + 1),
                )
            self.counts.failed_runs += int(failed.sum())
            return np.where(failed[:, None], self._failed_value, values)
        rows = self._rows(x)

        work = self._together if box._vectorized else runner.one_by_one(box._fn)
        outcomes = runner.run("value", rows, work, self.role, self.counts)
        good = {
            n: self._flat(o.outputs, 0) for n, o in enumerate(outcomes) if o.outputs is not None
        }
        if box._shapes is None:
            raise ModelError(
                f"the first run of {self.role} must succeed, to show its modes, but "
                f"{outcomes[0].error}"
            )
        failed_row = np.full(sum(map(math.prod, box._shapes.values())), self._failed_value)
        return np.stack([good.get(n, failed_row) for n in range(len(x))])

    def _together(
        self, rows: Sequence[Row], numbers: list[int], keep: Callable[[Batch], bool]
    ) -> None:
        x = np.array([np.hstack([np.ravel(rows[n][k]) for k in self.shapes]) for n in numbers])
        keep(list(zip(numbers, map(self._outcome, *self._at_once(x)), strict=True)))

    @property
    def _failed_value(self) -> float:
        return _FAILED if self.role == "response" else -_FAILED

    def _flat(self, outputs: Mapping[str, Any], lead: int) -> np.ndarray:
        """The outputs side by side. They must be the same at every run."""
        shapes = {name: np.shape(value)[lead:] for name, value in outputs.items()}
        known = self.box._shapes = self.box._shapes or shapes
        if shapes != known or not shapes:
            raise ModelError(
                f"{self.role} returned the outputs {shapes} after {known}; return the same ones "
                "at every run"
            )
        return np.concatenate(
            [np.reshape(outputs[k], (*np.shape(outputs[k])[:lead], -1)) for k in known], -1
        )

    def _outcome(self, values: np.ndarray, attempts: int) -> Outcome:
        assert self.box._shapes is not None
        if np.isnan(values).any():
            return Outcome(None, "it returned NaN", int(attempts))
        parts = np.split(
            values, np.cumsum([math.prod(shape) for shape in self.box._shapes.values()])[:-1]
        )
        outputs = {
            k: part.reshape(shape).tolist()
            for (k, shape), part in zip(self.box._shapes.items(), parts, strict=True)
        }
        return Outcome(outputs, None, int(attempts))

    def _at_once(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A vectorized function's values, and the attempts that each row took."""
        values, attempts = self._by_design(x), np.ones(len(x), dtype=int)
        for _ in range(self.box._runner.retries):
            if (again := np.isnan(values).any(1)).any():
                values[again], attempts[again] = self._by_design(x[again]), attempts[again] + 1
        return values, attempts

    def _by_design(self, x: np.ndarray) -> np.ndarray:
        """One call for each run of rows with the same design, which comes with no sample axis."""
        fixed = [
            block.reshape(len(x), -1)
            for name, block in self._named(x).items()
            if name not in self.sampled
        ]
        changes = np.flatnonzero(np.diff(np.concatenate([x[:, :0], *fixed], 1), axis=0).any(1)) + 1
        return np.concatenate([self._one_call(part) for part in np.split(x, changes)])

    def _one_call(self, x: np.ndarray) -> np.ndarray:
        box, runner = self.box, self.box._runner
        inputs = {
            k: v.copy() if k in self.sampled else v[0].copy() for k, v in self._named(x).items()
        }
        call = (box._fn, inputs, runner.timeout)
        future = runner.executor and submit(runner.executor, _vectorized, *call)
        try:
            outputs = future.result() if future else _vectorized(*call)
        except Exception as error:
            raise ModelError(
                f"{self.role} failed on {len(x)} samples: {explain(error)}; return NaN for a "
                "sample that fails"
            ) from error
        if not self.sampled:
            outputs = {name: value[None] for name, value in outputs.items()}
        if any(value.shape[:1] != (len(x),) for value in outputs.values()):
            raise ModelError(
                f"{self.role} must return arrays with its {len(x)} samples first; drop "
                "vectorized=True if it takes one sample"
            )
        return self._flat(outputs, 1)

    def _given_gradient(self, x: np.ndarray) -> np.ndarray:
        box, rows = self.box, self._rows(x)
        gradient, runner, modes = box._gradient, box._runner, box._shapes
        assert gradient is not None and modes is not None
        outcomes = runner.run(
            "gradient", rows, runner.one_by_one(gradient), "gradient", self.counts
        )
        needed = set(np.searchsorted(self.ends, self.moving, side="right").tolist())

        def block(
            outputs: Mapping[str, Any] | None, mode: str, number: int, name: str
        ) -> np.ndarray:
            shape, key = (
                (math.prod(modes[mode]), math.prod(self.shapes[name])),
                f"{mode}/{name}" if mode else name,
            )
            if outputs is None or number not in needed:
                return np.zeros(shape)
            if key not in outputs or np.size(outputs[key]) != math.prod(shape):
                raise ModelError(
                    f"gradient must give the derivative of {mode or self.role} by {name}, even "
                    "if it is 0"
                )
            return np.reshape(outputs[key], shape)

        full = [
            np.block(
                [
                    [block(o.outputs, mode, *pair) for pair in enumerate(self.shapes)]
                    for mode in modes
                ]
            )
            for o in outcomes
        ]
        return np.stack(full)[..., self.moving]


def _vectorized(
    fn: Callable[..., Any], inputs: dict[str, Any], timeout: float | None
) -> dict[str, np.ndarray]:
    return as_outputs(within(timeout, lambda: fn(**inputs)))


class _Derivative(torch.autograd.Function):
    """The model's derivative of some order. Its backward pass asks for the next, once."""

    @staticmethod
    def forward(
        ctx: Any, call: _Call, order: int, x: Tensor, known: dict[int, np.ndarray]
    ) -> Tensor:
        ctx.call, ctx.order = call, order
        # `known` carries the derivatives found so far, so that no backward pass runs the model
        # twice.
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
