"""Figures of what method "active" has learnt."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from torchrel.analysis.result import Analysis
from torchrel.checks import suggest
from torchrel.errors import InputError
from torchrel.optimization.result import Optimum
from torchrel.report.plots import analysis_of
from torchrel.report.style import AFTER, BEFORE, axes, text

_SPAN = 100  # the factor on the last Pf beyond which the early, wild values are cut off


def _diagnostic(result: Analysis | Optimum, name: str) -> Any:
    diagnostics = analysis_of(result).diagnostics
    if name not in diagnostics:
        raise InputError("this figure needs a result of method 'active'")
    return diagnostics[name]


def plot_learning(result: Analysis | Optimum, ax: Axes | None = None) -> Axes:
    """Pf by the surrogate, and by the ends of its band, as the runs were spent."""
    runs, pf, low, high = np.array(_diagnostic(result, "learning"), dtype=float).T
    ax = axes(ax)
    ax.fill_between(runs, low, high, color=AFTER, alpha=0.2, lw=0, label="95% band")
    ax.plot(runs, pf, "-o", color=AFTER, ms=3, label="surrogate")
    if pf[-1] > 0:
        ax.set_yscale("log")
        ax.set_ylim(max(low.min(), pf[-1] / _SPAN) / 1.2, min(high.max(), pf[-1] * _SPAN) * 1.2)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(xlabel="runs of the model", ylabel="failure probability")
    ax.legend(frameon=False)
    return ax


def plot_predictions(
    result: Analysis | Optimum, mode: str | None = None, ax: Axes | None = None
) -> Axes:
    """Each run's value against its prediction from the other runs; of the riskiest mode."""
    by_mode = _diagnostic(result, "left_out")
    mode = mode or next(iter(by_mode))
    if mode not in by_mode:
        raise InputError(f"no predictions were kept for {mode!r}; {suggest(mode, by_mode)}")
    true = by_mode[mode]["true"]
    ax = axes(ax)
    ax.axline((true[0], true[0]), slope=1, color=BEFORE, lw=1, label="exact")
    ax.plot(true, by_mode[mode]["predicted"], "o", color=AFTER, ms=4, label="runs")
    ax.set(xlabel=f"true value of {text(mode)}", ylabel="predicted from the other runs")
    ax.legend(frameon=False)
    return ax
