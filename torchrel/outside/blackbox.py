"""Models that torch cannot see into: plain Python, NumPy, or an outside program."""

import concurrent.futures as futures
import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any

from torchrel.checks import between, one_of, real_tensor, strict, whole_number
from torchrel.errors import ArgumentError, InputError
from torchrel.files.storage import FilePath
from torchrel.model.counts import Counts
from torchrel.model.functions import Batching, Outside, OutsideModel
from torchrel.outside.calls import Call, PlainModel
from torchrel.outside.executors import workers_of
from torchrel.outside.external import ExternalProgram
from torchrel.outside.runs import Runner

_FUNCTION_STEP = 1e-6
_PROGRAM_STEP = 1e-3  # a program prints its results to few digits


@strict
class BlackBox(Outside):
    """Stands wherever a model function does.

    Args:
        fn: takes one sample's inputs by name, as floats or NumPy vectors, and returns a number or
            a dict of numbers. Or an `ExternalProgram`.
        vectorized: `fn` takes and returns NumPy arrays with the samples first.
        expensive: whether runs are few and precious; by default unless `vectorized`.
        dear: another name for `expensive`.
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
        expensive: bool | None = None,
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
        if step is None:
            step = _PROGRAM_STEP if is_program else _FUNCTION_STEP
        runner = Runner(
            executor=executor,
            journal=journal,
            version=str(version) if version else None,
            timeout=None if timeout is None else between(timeout, "timeout"),
            retries=whole_number(retries, "retries", 0),
            tolerant=one_of(on_failure, "on_failure", ("raise", "fail")) == "fail",
        )
        model = PlainModel(fn, gradient, vectorized, between(step, "step", 0, 0.5), runner)
        self._model = OutsideModel(
            signature=inspect.signature(fn),
            evaluate=functools.partial(_evaluate, model),
            stored_runs=model.stored_runs,
            workers=functools.partial(workers_of, executor),
            gives_gradients=gradient is not None,
            is_expensive=_is_expensive(expensive, dear, vectorized),
            counts_failed_runs=runner.tolerant,
            uncounted_runs=1 if runner.checks_journal else 0,
        )


def _is_expensive(expensive: bool | None, dear: bool | None, vectorized: bool) -> bool:
    stated = {bool(flag) for flag in (expensive, dear) if flag is not None}
    if len(stated) > 1:
        raise InputError("expensive= and dear= are two names for one setting; give one of them")
    return stated.pop() if stated else not vectorized


def _evaluate(
    model: PlainModel,
    inputs: Mapping[str, Any],
    batching: Batching,
    role: str,
    counts: Counts,
) -> Any:
    if model.runner.tolerant and role not in ("response", "limit_state"):
        raise InputError(f"on_failure='fail' has no meaning for {role}; leave it out")
    tensors = {
        name: real_tensor(value, f"{name}, an input of a BlackBox,")
        for name, value in inputs.items()
    }
    return Call(model, tensors, batching, role, counts).outputs()
