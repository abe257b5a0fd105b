"""Figures of what drives the risk, and of how it grows with time."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes

from torchrel.analysis.insight.partial_factors import PartialFactors
from torchrel.analysis.insight.sensitivity import Sensitivities
from torchrel.analysis.insight.variance import SobolIndices
from torchrel.analysis.result import Analysis
from torchrel.checks import suggest
from torchrel.errors import InputError
from torchrel.optimization.result import Optimum
from torchrel.report.plots import analysis_of
from torchrel.report.style import AFTER, BEFORE, TARGET, axes, text

_MOST_BARS = 12
_DECADES = 1e-4  # of the span's probability, below which a curve is cut off


def _paired_bars(
    ax: Axes, labels: Sequence[str], bars: Mapping[str, tuple[Sequence[float], Sequence[float]]]
) -> None:
    """Two series by name, each with its standard errors."""
    y = np.arange(len(labels))
    for offset, colour, (name, (values, errors)) in zip(
        (-0.2, 0.2), (AFTER, BEFORE), bars.items(), strict=True
    ):
        reach = 2 * np.nan_to_num(errors)
        ax.barh(y + offset, values, 0.38, xerr=reach, color=colour, label=name, error_kw={"lw": 1})
    ax.set_yticks(y, [text(label) for label in labels])
    ax.invert_yaxis()
    ax.legend(frameon=False, ncols=2, loc="lower center", bbox_to_anchor=(0.5, 1))


def plot_sensitivities(result: Sensitivities, ax: Axes | None = None) -> Axes:
    """The change in β if an input's mean, or its deviation, rose by one deviation."""
    ax = axes(ax)
    labels = [label for label, row in result.inputs.items() if row.std][:_MOST_BARS]
    rows = [result[label] for label in labels]
    scaled = np.array([[o.to_mean, o.to_mean_stderr, o.to_std, o.to_std_stderr] for o in rows]).T
    scaled *= [row.std for row in rows]
    _paired_bars(ax, labels, {"mean": (scaled[0], scaled[1]), "deviation": (scaled[2], scaled[3])})
    ax.axvline(0, color="black", lw=0.8)
    ax.set(xlabel="change in β for a rise of one deviation")
    return ax


def plot_sobol(result: SobolIndices, mode: str | None = None, ax: Axes | None = None) -> Axes:
    """The indices of one response; by default the first."""
    mode = mode or result.modes[0]
    if mode not in result.modes:
        raise InputError(f"there is no response {mode!r}; {suggest(mode, result.modes)}")
    ax = axes(ax)
    row = result.modes.index(mode)
    order = result.total[row].argsort(descending=True)[:_MOST_BARS].tolist()
    first, first_error, total, total_error = (
        part[row, order].tolist()
        for part in (result.first, result.first_stderr, result.total, result.total_stderr)
    )
    bars = {"alone": (first, first_error), "with its interactions": (total, total_error)}
    _paired_bars(ax, [result.inputs[place] for place in order], bars)
    ax.set(xlabel=f"share of the variance of {text(mode)}", xlim=(0, None))
    return ax


def plot_partial_factors(result: PartialFactors, ax: Axes | None = None) -> Axes:
    """Each factor, from 1."""
    ax = axes(ax)
    labels = [k for k, row in result.factors.items() if np.isfinite(row.factor)][:_MOST_BARS]
    for is_load, colour, name in ((True, TARGET, "loads"), (False, AFTER, "resistances")):
        places = [n for n, label in enumerate(labels) if result[label].is_load == is_load]
        factors = [result[labels[place]].factor for place in places]
        bars = ax.barh(places, np.subtract(factors, 1), 0.6, left=1, color=colour, label=name)
        ax.bar_label(bars, [f"{factor:.2f}" for factor in factors], padding=3)
    ax.axvline(1, color="black", lw=0.8)
    ax.use_sticky_edges = False
    ax.margins(x=0.15)
    ax.set_yticks(range(len(labels)), [text(label) for label in labels])
    ax.invert_yaxis()
    ax.set(xlabel=f"partial factor for {text(result.mode)}")
    ax.legend(frameon=False, ncols=2, loc="lower center", bbox_to_anchor=(0.5, 1))
    return ax


def plot_life(result: Analysis | Optimum, ax: Axes | None = None) -> Axes:
    """The probability of failure so far and the yearly rate, with their 95% intervals."""
    life = analysis_of(result).life
    if life is None:
        raise InputError("this figure needs a sampled analysis of a problem with times=")
    ax = axes(ax)
    times = life.times.cpu()
    curves = (
        (times, life.cumulative, AFTER, "so far"),
        (times[1:], life.rate, TARGET, "in each year"),
    )
    for at, curve, colour, name in curves:
        ax.fill_between(at, *curve.interval.cpu().T, color=colour, alpha=0.2, lw=0)
        ax.plot(at, curve.pf.cpu(), color=colour, label=name)
    if last := life.cumulative.pf[-1].item():
        least = min(life.rate.pf.min().item(), life.cumulative.pf[0].item())
        ax.set(yscale="log", ylim=(max(least / 2, _DECADES * last), 2 * last))
    ax.set(xlabel="time", ylabel="failure probability")
    ax.legend(frameon=False)
    return ax
