"""What an analysis returns."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from statistics import NormalDist
from typing import Any

import torch
from torch import Tensor

from torchrel.analysis.sampling.integrand import Plan
from torchrel.checks import ReadOnly, suggest
from torchrel.display import Printable, Table, number, probability
from torchrel.errors import GradientError
from torchrel.files.storage import Storable
from torchrel.model.modes import entry_labels
from torchrel.probability.special import beta_of
from torchrel.surrogates.surrogate import Surrogate

_LEADING = 4  # inputs shown for a design point
MOST_MODES = 20  # that are printed
_YEARS_SHOWN = 5
_LEAST_IMPORTANCE = 0.005  # which would be printed as 0%

Numbers = tuple[float, ...]
"""pf, beta, stderr, and the low and high of the interval."""


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Estimate(Printable):
    """A probability, or one for each entry of a vector mode.

    `stderr` is its standard error and `interval` its 95% interval, with low and high on the last
    axis. Both are NaN for FORM and SORM, whose error is not known.
    """

    pf: Tensor
    beta: Tensor
    stderr: Tensor
    interval: Tensor
    _replicates: Tensor | None = None

    def gradient_stderr(self, tensor: Tensor) -> Tensor:
        """The standard error of ∂pf/∂tensor, from the scatter of the independent replicates.

        They can agree by luck, so its share of the gradient is at least `stderr`'s share of pf.
        """
        if self._replicates is None or not self._replicates.requires_grad or self.pf.dim():
            raise GradientError(
                "gradient_stderr needs one sampled probability, of a design or parameter with "
                "requires_grad=True; index a vector mode first"
            )
        if not isinstance(tensor, Tensor) or not tensor.requires_grad:
            raise GradientError("gradient_stderr takes a tensor with requires_grad=True")
        grads = []
        for replicate in self._replicates:
            (grad,) = torch.autograd.grad(replicate, tensor, retain_graph=True, allow_unused=True)
            if grad is None:
                raise GradientError(
                    "this probability does not depend on that tensor; give gradient_stderr the "
                    "very tensor that the design, a marginal or the model was given"
                )
            grads.append(grad)
        each = torch.stack(grads)
        share = (self.stderr / self.pf.detach()).nan_to_num(0.0, 0.0).to(each)
        return torch.maximum(each.std(0) / math.sqrt(len(grads)), share * each.mean(0).abs())

    def __getitem__(self, index: Any) -> "Estimate":
        replicates = None if self._replicates is None else self._replicates[index]
        parts = {k: getattr(self, k)[index] for k in ("pf", "beta", "stderr", "interval")}
        return Estimate(**parts, _replicates=replicates)

    def _entries(self, name: str) -> dict[str, Numbers]:
        columns = [self.pf, self.beta, self.stderr, *self.interval.unbind(-1)]
        rows = zip(*(column.detach().reshape(-1).tolist() for column in columns), strict=True)
        return dict(zip(entry_labels(name, self.pf.shape), rows, strict=True))

    def _blocks(self) -> list[str | Table]:
        return [_table(_ranked(self._entries("Pf")))]


def _ranked(entries: Mapping[str, Numbers]) -> dict[str, Numbers]:
    """The most probable first, so that no table cuts off a mode that governs."""
    return dict(sorted(entries.items(), key=lambda entry: -entry[1][0]))


def _table(entries: Mapping[str, Numbers]) -> Table:
    rows = [
        [label, probability(pf), number(beta, 4), probability(error, 2), span(low, high)]
        for label, (pf, beta, error, low, high) in entries.items()
    ]
    return Table(("", "Pf", "β", "stderr", "95% interval"), rows, MOST_MODES)


def span(low: float, high: float) -> str:
    return "-" if math.isnan(low) else f"{probability(low, 3)} to {probability(high, 3)}"


def estimate(pf: Tensor, stderr: Tensor, interval: Tensor, replicates: Tensor | None) -> Estimate:
    return Estimate(
        pf=pf, beta=beta_of(pf), stderr=stderr, interval=interval, _replicates=replicates
    )


@dataclass(frozen=True, kw_only=True)
class Verdict:
    """Whether a target is met: True, False, or None where this analysis cannot tell."""

    on: str
    target: float
    pf: float
    stderr: float
    interval: tuple[float, ...]
    met: bool | None

    @property
    def _word(self) -> str:
        return {True: "met", False: "MISSED", None: "not verified"}[self.met]


VERDICTS = {
    True: "Every target is met.",
    False: "A TARGET IS MISSED.",
    None: "The targets are not verified.",
}


def verdict_table(verdicts: tuple[Verdict, ...]) -> Table | str:
    ordered = sorted(verdicts, key=lambda v: (v.met is not False, v.met is True, -v.pf / v.target))
    rows = [
        [
            v.on,
            probability(v.target),
            _index(v.target),
            probability(v.pf),
            _index(v.pf),
            span(*v.interval),
            v._word,
        ]
        for v in ordered
    ]
    header = ("target on", "Pf at most", "β at least", "Pf", "β", "95% interval", "verdict")
    return Table(header, rows) if rows else ""


def _index(pf: float) -> str:
    return f"{-NormalDist().inv_cdf(pf):.3f}" if 0 < pf < 1 else "-"


@dataclass(frozen=True, kw_only=True, eq=False)
class DesignPoint:
    """A most probable point of failure of one mode, by the labels of the random variables.

    `importance` holds the squared direction cosines, which sum to 1. For dependent inputs, `u` and
    `importance` refer to the independent variables of the Rosenblatt transform, in input order.
    """

    mode: str
    beta: float
    x: Mapping[str, float]
    u: Mapping[str, float]
    importance: Mapping[str, float]


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Life(Printable):
    """The system over a service life.

    Attributes:
        times: the start, and the end of each year.
        cumulative: the probability of failure by each of those.
        rate: that of a first failure in each year, among the structures that reach it.
    """

    times: Tensor
    cumulative: Estimate
    rate: Estimate

    def _blocks(self) -> list[str | Table]:
        years = len(self.rate.pf)
        worst = int(self.rate.pf.argmax())
        shown = sorted({0, worst, years - 1, *range(years - 1, 0, -max(years // _YEARS_SHOWN, 1))})
        rows = [
            [
                number(self.times[year + 1], 4),
                *(
                    cell
                    for of_year in (self.cumulative[year + 1], self.rate[year])
                    for cell in (probability(of_year.pf), span(*of_year.interval.tolist()))
                ),
            ]
            for year in shown
        ]
        return [Table(("time", "Pf so far", "95% interval", "yearly rate", "95% interval"), rows)]


class ByMode(Mapping[str, Estimate]):
    """Estimates by the mode's name, or by an entry's label such as "stress[2]"."""

    def __init__(self, estimates: Mapping[str, Estimate]) -> None:
        self._estimates = dict(estimates)

    def __getitem__(self, key: str) -> Estimate:
        if key in self._estimates:
            return self._estimates[key]
        name, _, index = str(key).rpartition("[")
        if name in self._estimates and key in entry_labels(name, self._estimates[name].pf.shape):
            return self._estimates[name][tuple(map(int, index[:-1].split(",")))]
        raise KeyError(f"there is no mode {key!r}; {suggest(key, self._estimates)}")

    def __iter__(self) -> Iterator[str]:
        return iter(self._estimates)

    def __len__(self) -> int:
        return len(self._estimates)

    def __repr__(self) -> str:
        return _table(_ranked(_entries_of(self))).text()


def _entries_of(modes: Mapping[str, Estimate]) -> dict[str, Numbers]:
    return {k: row for name, mode in modes.items() for k, row in mode._entries(name).items()}


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Analysis(Estimate, Storable):
    """The system's failure probability, with those of the `modes` and their `sum`.

    Attributes:
        targets: a verdict on each of the problem's targets.
        met: True if every target is met, False if one is missed, else None.
        converged: False if the accuracy that was asked for was not reached; `notes` say why.
        evaluations: the samples that the model was asked for.
        life: the curves over time, of a problem with `times`.
        diagnostics: plain data that depends on the method.
        settings: the method's settings and the versions, to repeat the run.
    """

    _format = "torchrel analysis"

    problem: str
    method: str
    design: Mapping[str, Tensor]
    modes: Mapping[str, Estimate]
    sum: Estimate
    targets: tuple[Verdict, ...]
    met: bool | None
    converged: bool
    evaluations: int
    seed: int
    failed_runs: int = 0
    retries: int = 0
    design_points: tuple[DesignPoint, ...] = ()
    diagnostics: Mapping[str, Any] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    settings: Mapping[str, Any] = field(default_factory=dict)
    life: Life | None = None
    _surrogate: Surrogate | None = None
    _plan: Plan | None = None
    """What draws its samples again, for the figures of a report."""

    @property
    def surrogate(self) -> Surrogate | None:
        """That of method "active". It is not saved with the result, but has a `save` of its own."""
        return self._surrogate

    def __post_init__(self) -> None:
        object.__setattr__(self, "modes", ByMode(self.modes))
        freeze(self, "design", "diagnostics", "settings")

    @property
    def _verdict(self) -> str:
        if not self.converged:
            return "NOT CONVERGED: see the notes."
        return VERDICTS[self.met] if self.targets else ""

    def _by_mode(self) -> dict[str, Numbers]:
        return _entries_of(self.modes)

    def _governing_first(self) -> dict[str, Numbers]:
        return _ranked(self._by_mode())

    def _by_label(self, is_ranked: bool = True) -> dict[str, Numbers]:
        """The system; then, if there are several modes, their sum and each of them."""
        modes = self._governing_first() if is_ranked else self._by_mode()
        system = self._entries("system")
        return system if len(modes) == 1 else system | self.sum._entries("sum") | modes

    def _table(self) -> Table:
        return _table(self._by_label())

    def _blocks(self) -> list[str | Table]:
        return [
            f"{self.problem}: analysis by {self.method}, {self.evaluations:,} evaluations, "
            f"seed {self.seed}",
            self._table(),
            self._design_point_table(),
            *(self.life._blocks() if self.life else ()),
            verdict_table(self.targets),
            "\n".join(self.notes),
        ]

    def _design_point_table(self) -> Table | str:
        def leading(point: DesignPoint) -> str:
            names = sorted(point.importance, key=lambda k: -point.importance[k])[:_LEADING]
            shown = (k for k in names if point.importance[k] >= _LEAST_IMPORTANCE)
            return ", ".join(
                f"{k} = {point.x.get(k, point.u[k]):.5g} ({point.importance[k]:.0%})" for k in shown
            )

        rows = [
            [p.mode, number(p.beta, 5), leading(p)]
            for p in sorted(self.design_points, key=lambda p: p.beta)
        ]
        return Table(("design point", "β", "leading inputs (importance)"), rows) if rows else ""


def freeze(result: object, *names: str) -> None:
    """Make the named dicts of a frozen result read-only too."""
    for name in names:
        object.__setattr__(result, name, ReadOnly(getattr(result, name)))
