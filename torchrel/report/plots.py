"""Figures that need a result alone."""

from typing import TYPE_CHECKING

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from torchrel.analysis.result import Analysis
from torchrel.errors import InputError
from torchrel.optimization.result import Optimum
from torchrel.probability.fits.censoring import adjusted_ranks
from torchrel.probability.special import normal_quantile
from torchrel.report.style import AFTER, BEFORE, TARGET, axes, leave_room, text

if TYPE_CHECKING:
    from torchrel.analysis.inverse.sufficiency import Sufficiency
    from torchrel.probability.fits.fitting import Fit

_MOST_BARS = 10
_FAINTEST = 1e-4  # of the longest bar


def analysis_of(result: Analysis | Optimum) -> Analysis:
    analysis = result if isinstance(result, Analysis) else result.check
    if analysis is None:
        raise InputError("this figure needs the design's check; optimize with check=True")
    return analysis


def plot_risk(result: Analysis | Optimum, ax: Axes | None = None) -> Axes:
    """Each mode's probability with its interval, beside that of the safety-factor design."""
    ax = axes(ax)
    after = analysis_of(result)._by_label()
    earlier = result._before if isinstance(result, Optimum) else None
    before = earlier._by_label() if earlier else {}
    highest = max(row[0] for row in after.values())
    labels = shown = [k for k, row in after.items() if row[0] >= _FAINTEST * highest][:_MOST_BARS]
    largest = {label: max(after[label][0], before.get(label, after[label])[0]) for label in labels}
    y = np.arange(len(labels))
    (pf, _, _, low, high) = np.array([after[label] for label in labels]).T
    top = max(*largest.values(), *np.nan_to_num(high[pf > 0]), 1e-300) if pf.any() else 1.0
    smallest = min(rows[label][0] for rows in (before or after, after) for label in labels)
    least = max(min(smallest / 3, top / 100), top * 1e-6)
    if before:
        ax.barh(
            y - 0.2,
            [before[label][0] for label in labels],
            0.38,
            color=BEFORE,
            label="safety-factor design",
        )
    errors = np.nan_to_num([pf - low, high - pf]).clip(0)
    ax.barh(
        y + 0.2 if before else y,
        pf,
        0.38 if before else 0.6,
        xerr=errors,
        color=AFTER,
        label="this design",
        error_kw={"lw": 1},
    )
    limits = [(v.target, labels.index(v.on)) for v in analysis_of(result).targets if v.on in shown]
    if limits:
        ax.plot(*zip(*limits, strict=True), "|", ms=16, mew=2.5, color=TARGET, label="target")
    ax.set_xlim(least, 2 * max([top, *(limit for limit, _ in limits)]))
    ax.set(xscale="log", xlabel="failure probability")
    ax.tick_params(axis="x", which="minor", labelbottom=False)
    ax.set_yticks(y, [text(label) for label in labels])
    leave_room(ax, len(labels))
    ax.invert_yaxis()
    ax.legend(
        frameon=False,
        ncols=3,
        columnspacing=1,
        handlelength=1.2,
        loc="lower center",
        bbox_to_anchor=(0.5, 1),
    )
    return ax


def plot_convergence(result: Optimum, ax: Axes | None = None) -> Axes:
    """The cost at each iteration."""
    ax = axes(ax)
    costs = [step.cost for step in result.history]
    ax.plot([*costs, result.cost], "-o" if len(costs) < 40 else "-", color=AFTER, ms=4)
    if result.baseline is not None:
        ax.axhline(result.baseline.cost, color=BEFORE, ls="--", label="safety-factor design")
        ax.legend(frameon=False)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.ticklabel_format(axis="y", useOffset=False)
    ax.set(xlabel="iteration", ylabel="cost")
    return ax


def plot_sufficiency(result: "Sufficiency", ax: Axes | None = None) -> Axes:
    """The probabilistic sufficiency factor against β, with its interval."""
    ax = axes(ax)
    beta, factor = (
        values.detach().cpu().reshape(-1).numpy() for values in (result.beta, result.factor)
    )
    order = beta.argsort()
    interval = result.interval.cpu().reshape(-1, 2).numpy()
    ax.fill_between(beta[order], *interval[order].T, color=AFTER, alpha=0.2, lw=0)
    ax.vlines(beta, *interval.T, color=AFTER, lw=1)
    ax.plot(beta[order], factor[order], "-o", color=AFTER, ms=4)
    ax.axhline(1, color=TARGET, ls="--", label="just sufficient")
    ax.set(xlabel="reliability index β", ylabel=f"sufficiency factor of {text(result.on)}")
    ax.legend(frameon=False)
    return ax


def plot_fit(result: "Fit", ax: Axes | None = None) -> Axes:
    """The data and each candidate on normal probability paper, drawn a little beyond the data."""
    ax = axes(ax)
    count = len(result.values)
    sides = np.zeros(count) if result.censored is None else result.censored.numpy()
    numbers = torch.from_numpy(adjusted_ranks(sides)[sides == 0])
    ranks = (numbers - 0.375) / (count + 0.25)  # Blom's plotting positions
    scores = normal_quantile(ranks)
    u = torch.linspace(
        scores[0].item() - 1, scores[-1].item() + 1, 200, dtype=torch.float64, device="cpu"
    )
    for rank, candidate in enumerate(result.candidates):
        ax.plot(candidate.marginal.from_normal(u), u, lw=1 if rank else 2.5, label=candidate.family)
    ax.plot(result.values.numpy()[sides == 0], scores, "o", color="black", ms=3, label="data")
    levels = u.new_tensor([1e-6, 1e-4, 1e-3, 0.01, 0.1, 0.5, 0.9, 0.99, 0.999, 0.9999])
    ax.set_yticks(normal_quantile(levels).tolist(), [f"{100 * p:g}%" for p in levels.tolist()])
    ax.set(
        ylim=(u[0].item(), u[-1].item()),
        xlabel=text(result.name),
        ylabel="probability of a lower value",
    )
    ax.legend(frameon=False)
    return ax
