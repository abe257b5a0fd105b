"""The problem as it was stated, and its design, as tables."""

from collections.abc import Iterator, Mapping

import numpy as np
import torch
from torch import Tensor

from torchrel.display import Table, number
from torchrel.errors import TorchrelError
from torchrel.model.functions import NamedFunction
from torchrel.model.modes import entry_labels
from torchrel.model.problem import Problem, StatedMarginal, as_marginal
from torchrel.optimization.result import Optimum
from torchrel.probability.copulas import Copula
from torchrel.probability.discrete import Constant
from torchrel.probability.field import RandomField
from torchrel.probability.marginal import Marginal
from torchrel.report.evidence import Evidence, Result

_MOST_ENTRIES = 60  # of a design variable, beyond which it is summed up in one row
_ON_BOUND = 1e-4  # of the bound, or of the range
_COLUMNS = ("distribution", "mean", "deviation", "unit", "source")


def _range(values: Tensor) -> str:
    """One number, or the least and the largest."""
    least, most = (number(end, 5) for end in values.detach().aminmax())
    return least if least == most else f"{least} to {most}"


def inputs_table(evidence: Evidence) -> Table:
    random = evidence.statement.random
    rows = [[name, *_described(evidence, name, stated)] for name, stated in random.items()]
    return Table(("input", *_COLUMNS), rows).without_empty_columns()


def modes_table(evidence: Evidence) -> Table:
    """Each mode with its capacity."""
    statement = evidence.statement
    modes = evidence.analysis.modes if evidence.analysis else {}
    rows = []
    for name in modes or [label or "every mode" for label in statement.capacity]:
        count = modes[name].pf.numel() if modes else 1
        stated, shared = statement.capacity.get(name) or statement.capacity[None]
        kind, *rest = _described(evidence, name, stated)
        if not statement.separates:
            kind, *rest = "fails at g ≤ 0", "", "", rest[2], _description(evidence.problem, name)
        elif kind != "fixed" and (shared or count > 1):
            kind += ", shared" if shared else ", one for each"
        rows.append([name if count == 1 else f"{name} ({count} entries)", kind, *rest])
    header = ("mode", "capacity" if statement.separates else "limit state", *_COLUMNS[1:])
    return Table(header, rows).without_empty_columns()


def _description(problem: Problem, name: str) -> str:
    return problem.descriptions.get(name, "")


def _described(evidence: Evidence, name: str, stated: StatedMarginal | RandomField) -> list[str]:
    problem = evidence.problem
    sources = [_description(problem, name)]
    given = stated
    if isinstance(stated, NamedFunction):
        sources.append("depends on the design")
        try:
            given = evidence.stated.call(stated)
        except TorchrelError:
            return ["", "", "", problem.units.get(name, ""), "; ".join(filter(None, sources))]
    marginal = given.marginal if isinstance(given, RandomField) else as_marginal(given, name)
    kind = marginal.family_name
    if isinstance(given, RandomField):
        kind += f" field on {given.shape.numel()} points; {given.correlation_text}"
    elif marginal.shape and name in problem.random:
        kind += f", {marginal.shape.numel()} of them"
    sources += _origins(marginal)
    deviation = "" if isinstance(marginal, Constant) else _range(marginal.std)
    source = "; ".join(filter(None, sources)) or "as stated"
    return [kind, _range(marginal.mean), deviation, problem.units.get(name, ""), source]


def _origins(marginal: Marginal) -> Iterator[str]:
    if marginal.data_count:
        yield f"fitted to {marginal.data_count} values"
    if marginal.fractile is not None:
        value = _range(marginal.icdf(marginal.fractile))
        yield f"from the characteristic value {value} at the {100 * marginal.fractile:g}% fractile"


def assumptions(evidence: Evidence) -> Iterator[str]:
    problem = evidence.problem
    statement = evidence.statement
    if text := _description(problem, "problem"):
        yield text
    is_any = repr(problem.system) == "Series()"
    when = "if any mode does" if is_any else f"in the event {problem.system!r}"
    yield f"The system fails {when}."
    yield from map(_dependence, statement.copulas)
    others = "All other inputs" if statement.copulas else "The inputs"
    yield f"{others} are independent of one another."
    if statement.separates:
        yield "A mode fails where its response reaches its capacity, which no input affects."
    if statement.service is not None:
        yield f"Failure at any of {len(statement.service.times)} times in the span counts."
        if statement.service.modes is not None:
            yield f"The modes that vary in time are: {', '.join(statement.service.modes)}."
    if statement.has_factors:
        factors = {"responses": problem.safety_factor, "capacities": problem.knockdown}
        listed = [f"the {name} by {_factors(factor)}" for name, factor in factors.items() if factor]
        yield (
            "The conventional, or safety-factor, design takes the mean inputs, and multiplies "
            f"{' and '.join(listed)}."
        )
    if statement.constraints is not None:
        yield "The design must also meet the problem's own constraints."


def _factors(given: float | Mapping[str, float]) -> str:
    if isinstance(given, Mapping):
        return ", ".join(f"{value:g} for {name}" for name, value in given.items())
    return f"{given:g}"


def _dependence(copula: Copula) -> str:
    name = "theta" if hasattr(copula, "theta") else "correlation"
    value = getattr(copula, name)
    if value.dim():
        value = value[~torch.eye(len(value), dtype=torch.bool, device=value.device)]
    kind = type(copula).__name__
    return f"{', '.join(copula.names)} are dependent: {kind}, with the {name} {_range(value)}."


def design_table(result: Result, problem: Problem | None) -> Table:
    """Each variable beside its bounds and the conventional design."""
    optimum = result if isinstance(result, Optimum) else None
    baseline = optimum.baseline.design if optimum and optimum.baseline else {}
    rows = []
    for name, value in result.design.items():
        variable = problem.design[name] if problem else None
        bounds = (variable.low, variable.high) if variable else (None, None)
        columns = [*bounds, baseline.get(name), value]
        flat = [None if column is None else column.detach().cpu().reshape(-1) for column in columns]
        remarks = _on_bounds(*flat)
        if optimum and name in optimum.rows:
            flat[:2] = None, None
            remarks = [str(row) for row in np.ravel(optimum.rows[name])]
        unit = problem.units.get(name, "") if problem else ""
        text = _description(problem, name) if problem else ""
        if value.numel() > _MOST_ENTRIES:
            bound = sum(map(bool, remarks))
            cells = ["" if column is None else _range(column) for column in flat]
            rows.append(
                [f"{name} ({value.numel()} entries)", *cells, unit, f"{bound} on a bound", text]
            )
            continue
        for entry, label in enumerate(entry_labels(name, value.shape)):
            cells = [
                "" if column is None or column[entry].isinf() else number(column[entry], 5)
                for column in flat
            ]
            rows.append([label, *cells, unit, remarks[entry], "" if entry else text])
    header = (
        "variable",
        "least",
        "most",
        "conventional",
        "this design",
        "unit",
        "remark",
        "meaning",
    )
    return Table(header, rows).without_empty_columns()


def _on_bounds(*columns: Tensor | None) -> list[str]:
    low, high, _, value = columns
    assert value is not None
    if low is None or high is None:
        return [""] * len(value)
    near = _ON_BOUND * (high - low).nan_to_num(posinf=0.0)
    is_low = (value - low <= near.maximum(_ON_BOUND * low.abs())) & low.isfinite()
    is_high = (high - value <= near.maximum(_ON_BOUND * high.abs())) & high.isfinite()
    pairs = zip(is_low.tolist(), is_high.tolist(), strict=True)
    return ["at its least" if least else "at its most" if most else "" for least, most in pairs]
