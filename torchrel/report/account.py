"""How a result was checked, what was not, and how to repeat it."""

from collections.abc import Iterator, Mapping
from typing import Any

from torchrel.analysis.result import Analysis
from torchrel.optimization.result import Optimum
from torchrel.report.evidence import Result

_METHODS = {
    "mc": "crude Monte Carlo sampling",
    "conditional": "sampling the inputs, with the capacities integrated exactly",
    "separable": "sampling the inputs and the capacities separately",
    "importance": "importance sampling around the regions of failure",
    "subset": "subset simulation",
    "line": "line sampling",
    "active": "sampling a surrogate that was learnt from runs of the model",
    "form": "the first-order reliability method (FORM)",
    "sorm": "the second-order reliability method (SORM)",
}
_ENVIRONMENT = ("method", "device", "dtype", "versions")
_DEFAULTS = {"max_iterations": 60, "estimator": "auto"}  # of the optimizers


def what_was_checked(result: Result, check: Analysis | None) -> Iterator[str]:
    if isinstance(result, Optimum):
        analyses = "analysis" if result.assessments == 1 else "analyses"
        yield (
            f"The design was found by method {result.method!r}, in {result.assessments} "
            f"reliability {analyses} and {result.evaluations:,} evaluations of the model."
        )
        yield from result.notes
    if check is None:
        return
    method = _METHODS.get(check.method, f"method {check.method!r}")
    fresh = "" if check is result else " Its random numbers are not those of the search."
    yield f"Pf was found by {method}.{fresh} It took {check.evaluations:,} evaluations."
    if check.pf > 0 and check.stderr.isfinite():
        yield f"Its standard error is {(check.stderr / check.pf).item():.1%} of Pf."
    if check.targets and check.stderr.isfinite():
        yield "A target counts as met if the whole 95% interval lies below 1.05 times the target."
    yield from check.notes


def what_was_not(result: Result, check: Analysis | None) -> Iterator[str]:
    if check is None:
        yield "The design's failure probability. It was not analysed afresh."
    elif not check.stderr.isfinite():
        yield "The error of this approximation. Sampling would verify it."
    else:
        yield "That no region of failure was missed. No sampling can prove it."
    yield "The model, and the distributions' far tails. The intervals take both as exact."
    yield "Any way of failing that is not among the modes."
    if isinstance(result, Optimum):
        yield "That no other design is cheaper. The search is local."


def call_of(result: Result) -> str:
    """The Python that repeats it, given the same problem."""
    settings = result.settings
    given = {k: v for k, v in settings.items() if k not in _ENVIRONMENT and v is not None}
    given = {
        k: v for k, v in given.items() if v != _DEFAULTS.get(k) or isinstance(result, Analysis)
    }
    arguments = ["problem", repr(settings.get("method", result.method)), f"seed={result.seed}"]
    if isinstance(result, Analysis) and result.design:
        arguments.append('design=tr.load("result.json").design')
    arguments += [f"{name}={_code(value)}" for name, value in given.items()]
    if settings.get("device", "cpu") != "cpu":
        arguments.append(f"device={settings['device']!r}")
    if settings.get("dtype") == "torch.float32":
        arguments.append("dtype=torch.float32")
    return f"tr.{'analyze' if isinstance(result, Analysis) else 'optimize'}({', '.join(arguments)})"


def _code(value: Any) -> str:
    """Settings objects are stored as the text of their call."""
    return f"tr.{value}" if isinstance(value, str) and value.endswith(")") else repr(value)


def versions(result: Result) -> str:
    known: Mapping[str, str] = result.settings.get("versions", {})
    listed = ", ".join(f"{name} {number}" for name, number in known.items())
    return (
        f"It ran with {listed}. Every value is in result.json and the CSV files beside this page."
    )
