"""The report: one HTML page with everything inside it."""

import base64
import functools
import math
from collections.abc import Callable, Iterator, Mapping
from importlib import resources
from typing import Any

import jinja2
from markupsafe import Markup
from matplotlib.axes import Axes

from torchrel.analysis.result import Analysis, verdict_table
from torchrel.display import Table, number, probability
from torchrel.errors import InputError, TorchrelError
from torchrel.model.problem import Problem, statement_of
from torchrel.optimization.result import Optimum, design_table
from torchrel.report import insight_plots, learning_plots, model_plots, plots
from torchrel.report.style import png


def _figure(caption: str, draw: Callable[[Axes], Any], wide: bool = False) -> dict[str, Any]:
    """A figure that cannot be made is replaced by the reason, and costs no result."""
    try:
        image = base64.b64encode(png(draw, (9.0, 4.5) if wide else (6.0, 3.8))).decode()
    except TorchrelError as error:
        return {"caption": f"{caption} Not drawn: {error}."}
    return {"caption": caption, "image": image, "wide": wide}


def _table(table: Table | str) -> Markup | None:
    return (
        None
        if isinstance(table, str) or not table.rows
        else Markup(Table(table.header, table.rows, 400).html())
    )


def render(result: Analysis | Optimum, problem: Problem | None) -> str:
    check = result if isinstance(result, Analysis) else result.check
    met = check.met if check else None
    if isinstance(result, Optimum):
        saving = f", {result._saving}" if result._saving else ""
        headline = " ".join([f"Cost {number(result.cost)}{saving}.", *result._cost_remarks])
        verdict = result._verdict
    else:
        headline = f"System Pf {probability(result.pf)}, β = {number(result.beta, 4)}."
        verdict = result._verdict
    notes = (
        [*result.notes, *(f"Check: {note}" for note in check.notes if check is not result)]
        if check
        else result.notes
    )
    template = resources.files("torchrel.report").joinpath("page.html").read_text(encoding="utf-8")
    return (
        jinja2.Environment(autoescape=True)
        .from_string(template)
        .render(
            title=result.problem,
            tone="bad" if met is False or not result.converged else "good" if met else "open",
            headline=headline,
            verdict=verdict,
            targets=_table(verdict_table(check.targets)) if check else None,
            notes=notes,
            sections=list(_sections(result, check, problem)),
        )
    )


def _sections(
    result: Analysis | Optimum, check: Analysis | None, problem: Problem | None
) -> Iterator[dict[str, Any]]:
    optimum = result if isinstance(result, Optimum) else None

    def with_model(caption: str, plot: Callable[..., Axes], wide: bool = False) -> dict[str, Any]:
        def draw(ax: Axes) -> None:
            if problem is None or (
                statement_of(problem).is_dear and plot is not model_plots.plot_structure
            ):
                raise InputError(
                    "it needs the problem"
                    if problem is None
                    else "it would cost more runs of the model"
                )
            plot(problem, result, ax=ax)

        return _figure(caption, draw, wide)

    if result.design:
        yield {
            "title": "Design",
            "table": _table(
                optimum._design_table() if optimum else design_table({"value": result.design})
            ),
        }
    if check:
        risk = _figure(
            "Bars end in their 95% intervals.", functools.partial(plots.plot_risk, result)
        )
        yield {
            "title": "Risk by mode",
            "table": _table(optimum._risk_table() if optimum else check._table()),
            "figures": [risk],
        }
        figures = [with_model("The mode that fails most often.", model_plots.plot_densities)]
        if math.isfinite(beta := check.beta.item()):
            figures.append(
                with_model(
                    "The factor on the responses that would give each β.",
                    functools.partial(model_plots.plot_factors, beta),
                )
            )
        yield {"title": "Response and capacity", "figures": figures}
    if check and check.life:
        curves = functools.partial(insight_plots.plot_life, check)
        yield {
            "title": "Service life",
            "table": _table(check.life._blocks()[0]),
            "figures": [_figure("Bands are 95% intervals.", curves)],
        }
    if check and "learning" in check.diagnostics:
        yield {"title": "The surrogate", "figures": _surrogate_figures(check)}
    if optimum:
        figures = [
            _figure(
                "The cost at each iteration.", functools.partial(plots.plot_convergence, optimum)
            )
        ]
        if sum(value.numel() for value in result.design.values()) == 2:
            caption = "The optimizer's path. Contours stop where their error passes a quarter."
            figures.append(with_model(caption, model_plots.plot_contours))
        yield {"title": "Convergence", "figures": figures}
    yield {
        "title": "Importance of the inputs",
        "figures": [with_model("By FORM, over all modes.", model_plots.plot_importance)],
    }
    if problem is not None and problem.view is not None:
        yield {
            "title": "Structure",
            "figures": [with_model("The final design.", model_plots.plot_structure, wide=True)],
        }
    yield {
        "title": "To repeat the run",
        "table": _table(Table(("setting", "value"), list(_settings(result, check)))),
    }


def _surrogate_figures(analysis: Analysis) -> list[dict[str, Any]]:
    return [
        _figure(
            "The estimate as the runs were spent. Its jitter is that of a quick sampling.",
            functools.partial(learning_plots.plot_learning, analysis),
        ),
        _figure(
            "Each run, as the other runs predict it.",
            lambda ax: learning_plots.plot_predictions(analysis, ax=ax),
        ),
    ]


def _settings(result: Analysis | Optimum, check: Analysis | None) -> Iterator[list[str]]:
    def flat(settings: Mapping[str, Any], prefix: str = "") -> Iterator[list[str]]:
        for name, value in settings.items():
            yield from (
                flat(value, prefix)
                if isinstance(value, Mapping)
                else [[prefix + name, "default" if value is None else str(value)]]
            )

    yield from flat(
        {
            "seed": result.seed,
            "method used": result.method,
            "evaluations": f"{result.evaluations:,}",
        }
    )
    if isinstance(result, Optimum):
        yield ["assessments", str(result.assessments)]
    yield from flat(result.settings)
    if check is not None and check is not result:
        own = {k: v for k, v in check.settings.items() if k not in ("versions", "device", "dtype")}
        yield from flat(own | {"evaluations": f"{check.evaluations:,}"}, "check: ")
