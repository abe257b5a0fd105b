"""The `fit` command: test values, or an outside solver's responses."""

import ast
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torchrel as tr
from torchrel.analysis.inverse.sufficiency import Sufficiency
from torchrel.cli.session import Session
from torchrel.display import Printable, Table
from torchrel.files.storage import Storable, write_atomically

_FAMILIES = (
    *("Normal", "LogNormal", "Gumbel", "Weibull", "Uniform", "Exponential", "Gamma", "Beta"),
    *("SmallestGumbel", "GEV", "Frechet", "Triangular", "StudentT"),
)


@dataclass(frozen=True, kw_only=True, repr=False)
class Assessed(Printable, Storable):
    _format = "torchrel responses"

    analysis: tr.Analysis
    sufficiency: Sufficiency | None

    def _blocks(self) -> list[str | Table]:
        return self.analysis._blocks() + (self.sufficiency._blocks() if self.sufficiency else [])


def fit_column(
    run: Session,
    file: Path,
    column: str | None,
    pf: float | None,
    reading: dict[str, Any],
    out: Path | None,
) -> None:
    result = tr.fit(file, column, pf=pf, **reading)
    run.show(result, out and out / "fit.json")
    if out is not None:
        from torchrel.report.style import png

        write_atomically(
            out / "fit.png", png(lambda ax: tr.report.plot_fit(result, ax)), overwrite=True
        )


def assess_responses(
    run: Session,
    file: Path,
    column: str | None,
    capacity: str | None,
    pf: float | None,
    extrapolate: bool,
    reading: dict[str, Any],
    out: Path | None,
) -> None:
    if column is None or capacity is None or (extrapolate and pf is None):
        raise tr.InputError("responses need --column and --capacity, and --extrapolate needs --pf")
    responses = tr.Responses(file, {column: _capacity(capacity)}, **reading)
    factor = None if pf is None else responses.sufficiency(pf=pf, extrapolate=extrapolate)
    run.show(Assessed(analysis=responses.analyze(), sufficiency=factor), out and out / "fit.json")


def _capacity(text: str) -> Any:
    """A number, or a marginal's call with plain values. Nothing is executed."""
    families = {name.lower(): name for name in _FAMILIES}
    try:
        call = ast.parse(text.strip(), mode="eval").body
        if not isinstance(call, ast.Call):
            return float(text)
        family = getattr(tr, families[ast.unparse(call.func).lower().removeprefix("tr.")])
        arguments = [ast.literal_eval(a) for a in call.args]
        keywords = {str(k.arg): ast.literal_eval(k.value) for k in call.keywords}
    except (SyntaxError, ValueError, KeyError, TypeError, RecursionError, MemoryError):
        raise tr.InputError(
            f"--capacity takes a number, or such as 'Normal(mean=40e3, cov=0.05)', not {text!r}"
        ) from None
    return family(*arguments, **keywords)
