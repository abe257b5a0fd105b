"""The report: one HTML page with everything inside it, in the order in which a checker reads."""

import base64
import dataclasses
import functools
import math
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from importlib import resources
from typing import Any

import jinja2
import numpy as np
from matplotlib.axes import Axes

from torchrel.analysis.insight.partial_factors import factors_at
from torchrel.analysis.result import Analysis, span, verdict_table
from torchrel.display import Table, number, probability
from torchrel.errors import InputError, TorchrelError
from torchrel.optimization.result import Optimum
from torchrel.report import account, insight_plots, learning_plots, model_plots, plots
from torchrel.report import problem_tables as stated
from torchrel.report.evidence import Evidence, Result
from torchrel.report.structure_plot import draw_mesh
from torchrel.report.style import png

_HALF = (4.8, 3.1)  # inches, at which a figure's text prints at about the size of the page's
_WIDE = (9.0, 5.4)
_MOST_ROWS = 12  # of modes, targets, members or factors
_LEAST_IMPORTANCE = 0.005  # below which a partial factor means nothing
_FORM_MISLEADS = 0.2  # an error in β, which is about a factor of two in Pf
_LEAST_SHARE = 5e-4  # which would be printed as 0.0%


@dataclass(frozen=True)
class Figure:
    caption: str
    image: str | None = None
    is_wide: bool = False


@dataclass(frozen=True)
class Points:
    heading: str
    items: list[str]


@dataclass(frozen=True)
class Code:
    text: str


Block = str | Table | Points | Code | list[Figure]


def _figure(caption: str, draw: Callable[[Axes], Any], is_wide: bool = False) -> Figure:
    """A figure that cannot be made is replaced by the reason, and costs no result."""
    try:
        image = png(draw, _WIDE if is_wide else _HALF)
    except TorchrelError as error:
        return Figure(f"{caption} Not drawn: {error}.")
    return Figure(caption, base64.b64encode(image).decode(), is_wide)


def _first_rows(table: Table | str) -> Table | str:
    return table if isinstance(table, str) else Table(table.header, table.rows, _MOST_ROWS)


def render(result: Result, evidence: Evidence | None) -> str:
    page = _Page(result, evidence)
    check = page.check
    met = check.met if check else None
    sections = {
        "The problem": page.problem,
        "The design": page.design,
        "The governing modes": page.modes,
        "Service life": page.life,
        "What drives the risk": page.drivers,
        "The structure": page.structure,
        "Convergence": page.convergence,
        "How it was checked": page.checks,
        "To repeat it": page.repetition,
    }
    is_bad = met is False or not getattr(result, "success", result.converged)
    template = resources.files("torchrel.report").joinpath("page.html").read_text(encoding="utf-8")
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    environment.filters["kind"] = lambda block: type(block).__name__
    environment.filters["is_numeric"] = _is_numeric
    return environment.from_string(template).render(
        title=result.problem,
        tone="bad" if is_bad else "good" if met else "open",
        verdict=result._verdict,
        headline=list(page.headline()),
        targets=_first_rows(verdict_table(check.targets)) if check else "",
        sections={title: list(filter(None, blocks())) for title, blocks in sections.items()},
    )


def _is_numeric(table: Table, column: int) -> bool:
    return column > 0 and all(re.match(r"[-+]?(\d|inf|$)", row[column]) for row in table.rows)


class _Page:
    def __init__(self, result: Result, evidence: Evidence | None) -> None:
        self.result = result
        self.optimum = result if isinstance(result, Optimum) else None
        self.check = result if isinstance(result, Analysis) else result.check
        self._evidence = evidence

    @property
    def evidence(self) -> Evidence:
        if self._evidence is None:
            raise InputError("it needs the problem")
        return self._evidence

    def _with_model(self, caption: str, draw: Callable[[Evidence, Axes], Any]) -> Figure:
        if self._evidence is not None and self.evidence.statement.is_expensive:
            caption += " By the surrogate."
        return _figure(caption, lambda ax: draw(self.evidence, ax))

    def headline(self) -> Iterator[str]:
        if check := self.check:
            low, high = check.interval.tolist()
            interval = "" if math.isnan(low) else f" (95% interval {span(low, high)})"
            yield (
                f"Failure probability Pf = {probability(check.pf)}{interval}; reliability index "
                f"β = {number(check.beta, 4)}."
            )
        if optimum := self.optimum:
            problem = self._evidence.problem if self._evidence else None
            name = problem.descriptions.get("cost", "Cost") if problem else "Cost"
            unit = f" {problem.units['cost']}" if problem and "cost" in problem.units else ""
            saving = f", {optimum._saving}" if optimum._saving else ""
            cost = f"{name[:1].upper()}{name[1:]}: {number(optimum.cost)}{unit}{saving}."
            yield " ".join([cost, *optimum._cost_remarks])
        if not self.result.converged:
            yield from self.result.notes[-1:]

    def problem(self) -> Iterator[Block]:
        if self._evidence is None:
            yield "It is not shown, as the report was written without it."
            return
        yield stated.inputs_table(self.evidence)
        yield stated.modes_table(self.evidence)
        yield Points("Assumptions", list(stated.assumptions(self.evidence)))

    def design(self) -> Iterator[Block]:
        if self.result.design:
            yield stated.design_table(
                self.result, self._evidence.problem if self._evidence else None
            )

    def modes(self) -> Iterator[Block]:
        if self.check is None:
            return
        yield _modes_table(self.check, self.optimum._before if self.optimum else None)
        yield [
            _figure(
                "Bars end in their 95% intervals.", lambda ax: plots.plot_risk(self.result, ax)
            ),
            self._with_model("The mode that fails most often.", model_plots.draw_densities),
        ]

    def life(self) -> Iterator[Block]:
        if self.check and self.check.life:
            curves = functools.partial(insight_plots.plot_life, self.check)
            yield self.check.life._blocks()[0]
            yield [_figure("Bands are 95% intervals.", curves)]

    def drivers(self) -> Iterator[Block]:
        figures = [
            self._with_model(
                "Each input's share, by FORM over the governing modes.", model_plots.draw_importance
            )
        ]
        if self.check and self.check.pf > 0:
            caption = "The system's β if every response were multiplied by a factor."
            if self._evidence and not self.evidence.statement.separates:
                caption = "The system's β if every limit state g were lowered by the factor less 1."
            figures.append(self._with_model(caption, model_plots.draw_factors))
        yield figures
        try:
            point = min(self.evidence.design_points, key=lambda p: p.beta)
            factors = factors_at(self.evidence.stated, point, {})
        except TorchrelError:
            return
        kept = {k: row for k, row in factors.factors.items() if row.importance >= _LEAST_IMPORTANCE}
        if kept:
            opening, table = dataclasses.replace(factors, factors=kept)._blocks()
            yield f"The partial safety factors that this design implies. {opening}"
            yield _first_rows(table)
        yield from self._doubts_of_form(point.beta)

    def _doubts_of_form(self, beta: float) -> Iterator[str]:
        """`beta` is FORM's, of the governing mode."""
        if self.check is None:
            return
        checked = min(estimate.beta.min().item() for estimate in self.check.modes.values())
        if abs(beta - checked) > _FORM_MISLEADS:
            yield (
                f"FORM gives β = {beta:.2f} for the governing mode, and the analysis "
                f"{checked:.2f}. So the shares and the factors are a rough guide, and an input "
                "with no share may still matter."
            )

    def structure(self) -> Iterator[Block]:
        if self._evidence is None or not self.evidence.has_mesh:
            return
        caption = (
            "Triangles are full supports and circles partial ones. Arrows are loads; those on "
            "members are shown at their ends."
        )
        figure = _figure(caption, lambda ax: draw_mesh(self.evidence.mesh, None, ax), is_wide=True)
        yield [figure]
        if figure.image:
            yield _members_table(self.evidence)

    def convergence(self) -> Iterator[Block]:
        figures = []
        if optimum := self.optimum:
            costs = functools.partial(plots.plot_convergence, optimum)
            figures.append(_figure("The cost at each iteration.", costs))
            is_cheap = self._evidence is not None and not self.evidence.statement.is_expensive
            if is_cheap and model_plots.has_plane(self.evidence):
                caption = "The optimizer's path. Contours stop where their error passes a quarter."
                figures.append(self._with_model(caption, model_plots.draw_contours))
        if (check := self.check) and "learning" in check.diagnostics:
            if len(check.diagnostics["learning"]) > 2:
                caption = (
                    "The estimate as the runs were spent, with the jitter of a quick sampling."
                )
                figures.append(_figure(caption, lambda ax: learning_plots.plot_learning(check, ax)))
            predictions = functools.partial(learning_plots.plot_predictions, check, None)
            figures.append(_figure("Each run, as the other runs predict it.", predictions))
        yield figures

    def checks(self) -> Iterator[Block]:
        yield Points("Done", list(account.what_was_checked(self.result, self.check)))
        yield Points("Not checked", list(account.what_was_not(self.result, self.check)))

    def repetition(self) -> Iterator[Block]:
        yield Code(account.call_of(self.result))
        yield account.versions(self.result)


def _modes_table(check: Analysis, before: Analysis | None) -> Table:
    """The system, and the modes that make up most of the sum. The rest share one row."""
    modes = check._governing_first()
    total = sum(row[0] for row in modes.values())
    shown = [label for label, row in modes.items() if row[0] >= _LEAST_SHARE * total]
    shown = list(modes) if len(modes) <= _MOST_ROWS else shown[:_MOST_ROWS]
    earlier = before._by_label() if before else {}
    rows = []
    for label, (pf, beta, _, low, high) in check._by_label().items():
        if label not in modes or label in shown:
            share = f"{pf / total:.1%}" if label in modes and total else ""
            conventional = probability(earlier[label][0]) if earlier else ""
            rows.append(
                [label, probability(pf), number(beta, 4), span(low, high), share, conventional]
            )
    if len(shown) < len(modes):
        rest = sum(row[0] for label, row in modes.items() if label not in shown)
        label = f"{len(modes) - len(shown)} others"
        rows.append([label, probability(rest), "", "", f"{rest / (total or 1):.1%}", ""])
    header = ("", "Pf", "β", "95% interval", "share of the sum", "Pf, conventional design")
    return Table(header, rows, len(rows)).without_empty_columns()


def _members_table(evidence: Evidence) -> Table | str:
    mesh = evidence.mesh
    risk = mesh.cell_data.get("risk")
    if mesh.cells.shape[1] != 2 or risk is None or not risk.sum() > 0:
        return ""
    shares = risk / risk.sum()
    order = np.argsort(-shares, kind="stable")[:_MOST_ROWS]
    rows = [
        [
            str(member),
            " to ".join(mesh.label(node) for node in mesh.cells[member]),
            number(mesh.cell_data["area"][member], 4) if "area" in mesh.cell_data else "",
            probability(risk[member]),
            f"{shares[member]:.1%}",
        ]
        for member in order[shares[order] >= _LEAST_SHARE]
    ]
    header = ("member", "nodes", "area", "Pf of its modes", "share of the members' risk")
    return Table(header, rows).without_empty_columns()
