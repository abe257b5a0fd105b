"""One run of an outside model, with its time limit and its retries."""

import concurrent.futures as futures
import threading
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from torchrel.errors import ModelError
from torchrel.outside.journal import Outcome

Row = dict[str, Any]
"""One run's inputs: floats, or nested lists of them."""

UNNAMED = ""


class Abandoned(BaseException):
    """A run was killed because the study stops. That is no failure, and is not retried."""


class RunError(Exception):
    """A run failed, for a reason that needs no traceback."""


def as_outputs(returned: Any) -> dict[str, np.ndarray]:
    """Arrays by name; `UNNAMED` for a lone one. Nested dicts give names such as "stress/w"."""
    if not isinstance(returned, Mapping):
        is_masked = np.ma.isMaskedArray(returned)  # which np.asarray would unmask
        values = returned.astype(float).filled(np.nan) if is_masked else np.asarray(returned)
        if values.dtype.kind not in "fiu":
            raise RunError(f"it returned {repr(returned)[:60]}, not a number or a dict of numbers")
        return {UNNAMED: values.astype(float)}
    parts = ((name, as_outputs(value)) for name, value in returned.items())
    return {
        f"{name}/{key}" if key else str(name): v
        for name, inner in parts
        for key, v in inner.items()
    }


def within(timeout: float | None, call: Callable[[], Any]) -> Any:
    """Python cannot stop a function, so one that overruns is abandoned in its thread."""
    if timeout is None:
        return call()
    future: futures.Future[Any] = futures.Future()

    def work() -> None:
        try:
            future.set_result(call())
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=work, daemon=True).start()
    if not futures.wait([future], timeout).done:
        raise RunError(f"it passed its time limit of {timeout:g} s")
    return future.result()


def explain(error: BaseException) -> str:
    text = str(error).partition("\n")[0]
    return text if isinstance(error, RunError) else f"it raised {type(error).__name__}: {text}"


def attempt(
    function: Callable[..., Any], row: Row, timeout: float | None, retries: int, token: str
) -> Outcome:
    """Runs in the worker. The `token` keeps Dask from taking two calls for one."""
    for attempts in range(1, retries + 2):
        inputs = {
            name: np.array(value) if isinstance(value, list) else value
            for name, value in row.items()
        }
        try:
            outputs = as_outputs(within(timeout, lambda inputs=inputs: function(**inputs)))  # type: ignore[misc]
            if any(np.isnan(value).any() for value in outputs.values()):
                raise RunError("it returned NaN")
            return Outcome(
                {name: value.tolist() for name, value in outputs.items()}, None, attempts
            )
        except (Exception, SystemExit) as error:
            reason = explain(error)
    return Outcome(None, reason, retries + 1)


def failure(role: str, row: Row, outcome: Outcome) -> ModelError:
    shown = ", ".join(f"{name}={repr(value)[:120]}" for name, value in row.items())
    tries = f" {outcome.attempts} times" if outcome.attempts > 1 else ""
    return ModelError(
        f"a run of {role} failed{tries} at {shown}: {outcome.error}; mend the model, or give "
        "BlackBox retries= or on_failure='fail'"
    )
