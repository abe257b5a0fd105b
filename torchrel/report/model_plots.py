"""Figures that run the problem's model."""

from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from torch import Tensor

from torchrel.analysis.sweep import sweep_around
from torchrel.errors import InputError
from torchrel.model.problem import Problem
from torchrel.optimization.result import Optimum
from torchrel.probability.special import beta_of
from torchrel.report.evidence import Evidence, Result
from torchrel.report.structure_plot import draw_mesh
from torchrel.report.style import AFTER, BEFORE, TARGET, axes, leave_room, text
from torchrel.structures.mesh import Mesh

_HUGE = 1e29  # which stands for a failed run
_SCORES = np.linspace(-4.5, 4.5, 300)
_FACTOR_REACH = 1.2  # in deviations of the governing margin
_FACTORS = 17
_ROUGHEST = 0.25  # the relative error of a probability that is still drawn
_MOST_INPUTS = 12
_CONTOUR_VALUES = 2**20  # for each design of the grid


def plot_densities(
    problem: Problem, result: Result, mode: str | None = None, ax: Axes | None = None
) -> Axes:
    """The response and the capacity of a mode, by default the riskiest; or its limit state."""
    return draw_densities(Evidence(problem, result), axes(ax), mode)


@torch.no_grad()
def draw_densities(evidence: Evidence, ax: Axes, mode: str | None = None) -> Axes:
    axes(ax)
    instance = evidence.instance
    label = mode or evidence.governing()[0]
    number = instance.modes.numbers(label)[0]
    separates = instance.statement.separates
    response = evidence.typical_responses[number].cpu().numpy()
    values = (response if separates else -response)[np.abs(response) < _HUGE]
    span = tuple(np.quantile(values, [0.0005, 0.9995]))
    bins = min(len(values) // 8, 60)
    name = "response" if separates else "g"
    ax.hist(values, bins, range=span, density=True, color=AFTER, alpha=0.7, label=name)

    capacities = instance.capacities
    capacity = capacities.from_normal(
        instance.study.tensor(_SCORES).expand(len(instance.modes), -1)
    )
    limit = capacity[number].cpu().numpy()
    if capacities.smooth[number]:
        density = capacities.apply(lambda m, x: m.pdf(x) if m.is_continuous else x, capacity)
        ax.plot(limit, density[number].cpu(), color=TARGET, label="capacity")
    elif capacities.variable[number] >= 0:
        weights = np.exp(-(_SCORES**2) / 2)
        ax.hist(
            limit,
            20,
            weights=weights,
            density=True,
            histtype="step",
            color=TARGET,
            label="capacity",
        )
    else:
        ax.axvline(limit[0], color=TARGET, label="capacity" if separates else "failure at g ≤ 0")
    unit = evidence.problem.units.get(label) or evidence.problem.units.get(label.rpartition("[")[0])
    ax.set(xlabel=text(f"{label}, {unit}" if unit else label), ylabel="density", yticks=[])
    ax.set_ylim(bottom=0)
    ax.legend(frameon=False, ncols=2, loc="lower center", bbox_to_anchor=(0.5, 1))
    return ax


@torch.no_grad()
def draw_factors(evidence: Evidence, ax: Axes) -> Axes:
    """The sufficiency factor against β, as far as the analysis's samples reach."""
    factors = _factors_to_try(evidence)
    terms = torch.stack([_system_terms(evidence, factor) for factor in factors.tolist()])
    pf = terms.mean(1)
    error = terms.std(1) / terms.shape[1] ** 0.5
    is_known = (error < _ROUGHEST * pf) & (pf + 2 * error < 1)
    if is_known.sum() < 2:
        raise InputError("too few of the samples fail")
    low, beta, high = (beta_of(pf + k * error)[is_known].cpu().numpy() for k in (2, 0, -2))
    factors = factors[is_known.cpu().numpy()]
    axes(ax)
    ax.fill_betweenx(factors, low, high, color=AFTER, alpha=0.2, lw=0)
    ax.plot(beta, factors, "-o", color=AFTER, ms=3)
    ax.axhline(1, color=TARGET, ls="--", label="as designed")
    ax.set(xlabel="reliability index β", ylabel="sufficiency factor")
    ax.legend(frameon=False)
    return ax


def _factors_to_try(evidence: Evidence) -> np.ndarray:
    instance = evidence.instance
    mode = instance.modes.numbers(evidence.governing()[0])[0]
    response = evidence.typical_responses[mode]
    scores = instance.study.tensor([-1.0, 0.0, 1.0]).expand(len(instance.modes), -1)
    low, median, high = instance.capacities.from_normal(scores)[mode].tolist()
    scatter = np.hypot(response[response.abs() < _HUGE].std().item(), (high - low) / 2)
    steps: np.ndarray = scatter * np.linspace(-_FACTOR_REACH, _FACTOR_REACH, _FACTORS)
    if not instance.statement.separates:
        return np.asarray(1 + steps)
    if median <= 0:
        raise InputError("a sufficiency factor needs positive capacities")
    factors: np.ndarray = np.exp(steps / median)
    return factors


def _system_terms(evidence: Evidence, factor: float) -> Tensor:
    """Each sample's part in the system's probability, with the responses scaled."""
    sampled = evidence.sampled
    goals = evidence.goals
    response = sampled.response.nan_to_num(_HUGE)
    response = factor * response if evidence.statement.separates else response + (factor - 1)
    if sampled.capacity is None:
        values = goals.from_probabilities(evidence.instance.capacities.cdf(response))
    else:
        values = goals.from_margins(sampled.capacity - response)
    return values[goals.system] * sampled.weights


def plot_importance(problem: Problem, result: Result, ax: Axes | None = None) -> Axes:
    """The inputs' squared direction cosines, over FORM's design points by their probabilities."""
    return draw_importance(Evidence(problem, result), axes(ax))


def draw_importance(evidence: Evidence, ax: Axes) -> Axes:
    points = evidence.design_points
    nearest = min(point.beta for point in points)
    weights = np.exp([(max(nearest, 0) ** 2 - max(point.beta, 0) ** 2) / 2 for point in points])
    shares: dict[str, float] = {}
    for point, weight in zip(points, weights / weights.sum(), strict=True):
        for label, share in point.importance.items():
            name = label.partition("[")[0].removesuffix(" term")
            shares[name] = shares.get(name, 0.0) + 100 * weight * share
    axes(ax)
    names = sorted(shares, key=shares.__getitem__)[-_MOST_INPUTS:]
    ax.bar_label(
        ax.barh([text(name) for name in names], [shares[name] for name in names], color=AFTER),
        fmt="%.1f",
        padding=3,
    )
    leave_room(ax, len(names))
    ax.margins(x=0.1)
    ax.set(xlabel="importance, %")
    return ax


def plot_contours(problem: Problem, result: Optimum, ax: Axes | None = None) -> Axes:
    """Pf of the first target, or else the system, over two variables, and the path taken.

    The contours are sampled, most accurately near the optimum. They stop where their error passes
    a quarter.
    """
    return draw_contours(Evidence(problem, result), axes(ax))


def has_plane(evidence: Evidence) -> bool:
    """Whether the design is two numbers that may take any values."""
    sizes = [value.numel() for value in evidence.result.design.values()]
    is_continuous = all(variable.choices is None for variable in evidence.problem.design.values())
    return sizes in ([1, 1], [2]) and is_continuous


def draw_contours(evidence: Evidence, ax: Axes) -> Axes:
    problem = evidence.problem
    result = evidence.result
    if not has_plane(evidence) or not isinstance(result, Optimum):
        raise InputError("contours need an optimized design of two numbers, with no choices")
    if evidence.instance.is_slow:
        raise InputError("each sample would take a solve of its own")
    axes(ax)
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
    size = 24 if evidence.statement.prepare is None else 5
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
    targets = evidence.statement.targets
    on: Any = targets[0].on if targets and targets[0].on in ("sum", "system") else "system"
    count = 1 << min(max(_CONTOUR_VALUES // evidence.instance.width, 256).bit_length() - 1, 13)
    with torch.no_grad():
        found = sweep_around(evidence.instance, values, on, count)
    pf = found.pf.cpu().numpy()
    logarithm = np.ma.masked_where(
        found.stderr.cpu().numpy() > _ROUGHEST * pf, np.log10(pf.clip(1e-300))
    )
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
    ax.legend(
        frameon=False,
        ncols=4,
        columnspacing=1,
        handlelength=1.2,
        loc="lower center",
        bbox_to_anchor=(0.5, 1),
    )
    return ax


def mesh_of(problem: Problem, result: Result) -> Mesh:
    return Evidence(problem, result).mesh


def plot_structure(
    problem: Problem, result: Result, field: str | None = None, ax: Axes | None = None
) -> Axes:
    """The problem's `view`, coloured by a cell field: by default the risk, else the first."""
    ax = axes(ax)
    draw_mesh(mesh_of(problem, result), field, ax)
    return ax
