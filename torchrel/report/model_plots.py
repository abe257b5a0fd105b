"""Figures that run the problem's model."""

from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes

from torchrel.analysis.api import analyze
from torchrel.analysis.goals import Goals
from torchrel.analysis.inverse.sufficiency import find_sufficiency, sample_for_factors
from torchrel.analysis.result import Analysis
from torchrel.analysis.sweep import sweep_around
from torchrel.engine.instance import Instance
from torchrel.engine.study import Study
from torchrel.errors import ConvergenceError, InputError
from torchrel.model.problem import Problem, statement_of
from torchrel.optimization.result import Optimum
from torchrel.probability.streams import SobolStream
from torchrel.report.plots import analysis_of, plot_sufficiency
from torchrel.report.structure_plot import draw_mesh
from torchrel.report.style import AFTER, BEFORE, TARGET, axes, text
from torchrel.structures.mesh import Mesh

Result = Analysis | Optimum


def _instance(problem: Problem, result: Result) -> Instance:
    with torch.no_grad():
        return Study(problem, distributed=False).at(result.design)


def riskiest(result: Result) -> str:
    """The label of the mode that fails most often."""
    modes = analysis_of(result)._by_mode()
    return max(modes, key=lambda label: modes[label][0])


@torch.no_grad()
def plot_densities(
    problem: Problem, result: Result, mode: str | None = None, ax: Axes | None = None
) -> Axes:
    """The response and the capacity of a mode, by default the riskiest; or its limit state."""
    ax = axes(ax)
    instance = _instance(problem, result)
    label = mode or riskiest(result)
    number = instance.modes.numbers(label)[0]
    count = 2**13
    points = SobolStream(instance.inputs.dims, (0,), instance.device).points(0, count)
    response = instance.respond(instance.inputs.from_uniform(points), count)[number]
    separates = instance.statement.separates
    spread = np.linspace(-4.5, 4.5, 300)
    values = (response if separates else -response).numpy()
    values = values[np.abs(values) < 1e29]
    span = tuple(np.quantile(values, [0.0005, 0.9995]))
    ax.hist(
        values,
        60,
        range=span,
        density=True,
        color=AFTER,
        alpha=0.7,
        label="response" if separates else "g",
    )
    capacities = instance.capacities
    capacity = capacities.from_normal(instance.study.tensor(spread).expand(len(instance.modes), -1))
    if capacities.smooth[number]:
        ax.plot(
            capacity[number],
            capacities.apply(lambda m, x: m.pdf(x) if m.is_continuous else x, capacity)[number],
            color=TARGET,
            label="capacity",
        )
    elif capacities.variable[number] >= 0:
        drawn = capacities.from_uniform(
            instance.study.tensor(np.linspace(1e-4, 1 - 1e-4, 4000)).expand(len(instance.modes), -1)
        )
        ax.hist(
            drawn[number].numpy(), 20, density=True, histtype="step", color=TARGET, label="capacity"
        )
    else:
        ax.axvline(
            capacity[number, 0].item(),
            color=TARGET,
            label="capacity" if separates else "failure at g ≤ 0",
        )
    ax.set(xlabel=text(label), ylabel="density", yticks=[])
    ax.set_ylim(bottom=0)
    ax.legend(frameon=False)
    return ax


def plot_factors(beta: float, problem: Problem, result: Result, ax: Axes) -> Axes:
    """The sufficiency factor around the design's own `beta`, from the samples of one analysis."""
    instance = _instance(problem, result)
    with torch.no_grad():
        plan = sample_for_factors(instance, Goals(instance, []), 0.02).plan
    betas = round(beta, 1) + instance.study.tensor([-1.0, -0.5, 0.0, 0.5])
    return plot_sufficiency(find_sufficiency(instance, "system", betas, plan, False), ax)


def plot_importance(problem: Problem, result: Result, ax: Axes | None = None) -> Axes:
    """The inputs' squared direction cosines, over FORM's design points by their probabilities."""
    points = result.design_points if isinstance(result, Analysis) else ()
    try:
        points = (
            points
            or analyze(
                problem,
                "form",
                design=result.design,
                probes=0,
                curvature=False,
                sources=0,
                distributed=False,
            ).design_points
        )
    except ConvergenceError as error:
        points = error.partial.design_points
    if not points:
        raise InputError("FORM finds no design point here, so it cannot rank the inputs")
    nearest = min(point.beta for point in points)
    weights = np.exp([(max(nearest, 0) ** 2 - max(point.beta, 0) ** 2) / 2 for point in points])
    shares: dict[str, float] = {}
    for point, weight in zip(points, weights / weights.sum(), strict=True):
        for label, share in point.importance.items():
            name = label.partition("[")[0]
            shares[name] = shares.get(name, 0.0) + 100 * weight * share
    ax = axes(ax)
    names = sorted(shares, key=shares.__getitem__)[-12:]
    ax.bar_label(
        ax.barh([text(name) for name in names], [shares[name] for name in names], color=AFTER),
        fmt="%.1f",
        padding=3,
    )
    ax.set(xlabel="importance, %")
    return ax


def plot_contours(problem: Problem, result: Optimum, ax: Axes | None = None) -> Axes:
    """Pf of the first target, or else the system, over two variables, and the path taken.

    The contours are sampled, most accurately near the optimum. They stop where their error passes
    a quarter.
    """
    if [value.numel() for value in result.design.values()] not in ([1, 1], [2]):
        raise InputError("contours need a design of two numbers")
    ax = axes(ax)
    designs = [*(step.design for step in result.history), result.design]
    path = np.array(
        [torch.cat([v.reshape(-1) for v in design.values()]).tolist() for design in designs]
    )
    low, high = (
        torch.cat([getattr(v, end).reshape(-1) for v in problem.design.values()]).numpy()
        for end in ("low", "high")
    )
    margin = np.maximum(0.2 * np.ptp(path, axis=0), 0.08 * np.abs(path[-1]) + 1e-9)
    # `prepare` runs once for each design, and marks a large model.
    size = 24 if statement_of(problem).prepare is None else 5
    lines = np.linspace(
        np.maximum(path.min(0) - margin, low), np.minimum(path.max(0) + margin, high), size
    ).T
    grid = np.stack(np.meshgrid(*lines), -1)
    names = list(result.design)
    values = (
        {names[0]: grid}
        if len(names) == 1
        else {
            name: grid[..., i].reshape(size, size, *result.design[name].shape)
            for i, name in enumerate(names)
        }
    )
    targets = statement_of(problem).targets
    on: Any = targets[0].on if targets and targets[0].on in ("sum", "system") else "system"
    with torch.no_grad():
        found = sweep_around(_instance(problem, result), values, on, 2**14)
    pf = found.pf.numpy()
    logarithm = np.ma.masked_where(found.stderr.numpy() > pf / 4, np.log10(pf.clip(1e-300)))
    known = pf[~np.ma.getmaskarray(logarithm)]
    least = known.min(initial=1.0)
    most = known.max(initial=0.0)
    levels = [10.0**k for k in range(-12, 0) if least < 10.0**k < most]
    if levels:
        contours = ax.contour(
            *lines, logarithm, np.log10(levels), colors=BEFORE, linestyles="solid", linewidths=1
        )
        ax.clabel(contours, fmt=lambda level: f"{10**level:.0e}")
    wanted = [v.target for v in (result.check.targets if result.check else ()) if v.on == on]
    if wanted and least < wanted[0] < most:
        ax.contour(*lines, logarithm, [np.log10(wanted[0])], colors=TARGET, linestyles="solid")
        ax.plot([], [], color=TARGET, label="target")
    ax.plot([], [], color=BEFORE, label=f"Pf of the {on}")
    ax.plot(*path.T, "-o", color=AFTER, ms=4, label="path")
    ax.plot(*path[-1], "*", color=AFTER, ms=15, label="optimum", clip_on=False)
    labels = names if len(names) == 2 else [f"{names[0]}[{i}]" for i in range(2)]
    ax.set(xlabel=text(labels[0]), ylabel=text(labels[1]))
    ax.set(xlim=lines[0, [0, -1]], ylim=lines[1, [0, -1]])
    ax.legend(frameon=False, ncols=4, loc="lower center", bbox_to_anchor=(0.5, 1))
    return ax


def mesh_of(problem: Problem, result: Result) -> Mesh:
    view = statement_of(problem).view
    if view is None:
        raise InputError("the problem has no view=, the function that gives its mesh")
    instance = _instance(problem, result)
    analysis = result if isinstance(result, Analysis) else result.check
    unknown = instance.modes.split(instance.study.tensor([torch.nan] * len(instance.modes)))
    risk = (
        {name: mode.pf.detach().cpu() for name, mode in analysis.modes.items()}
        if analysis
        else unknown
    )
    mesh = instance.call(view, risk=risk)
    if not isinstance(mesh, Mesh):
        raise InputError(
            "view must return a structures.Mesh, such as truss.mesh(area=A), not "
            f"{type(mesh).__name__}"
        )
    return mesh


def plot_structure(
    problem: Problem, result: Result, field: str | None = None, ax: Axes | None = None
) -> Axes:
    """The problem's `view`, coloured by a cell field: by default the risk, else the first."""
    ax = axes(ax)
    draw_mesh(mesh_of(problem, result), field, ax)
    return ax
