"""`fit`: a capacity's marginal from test data."""

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrel.checks import between, finite_tensor, one_of, strict, unmasked
from torchrel.display import Printable, Table, number
from torchrel.errors import ArgumentError, InputError
from torchrel.files.headers import plain_name
from torchrel.files.storage import Storable
from torchrel.files.tables import DataTable
from torchrel.probability.families import Gumbel, LogNormal, Normal, Weibull
from torchrel.probability.fits.basis import normal_basis, weibull_basis
from torchrel.probability.fits.censoring import checked_sides, most_likely, read_sides
from torchrel.probability.marginal import Marginal
from torchrel.probability.numerical.families import Gamma

FAMILIES: dict[str, type[Marginal]] = {
    "normal": Normal,
    "lognormal": LogNormal,
    "weibull": Weibull,
    "gumbel": Gumbel,
    "gamma": Gamma,
}
_POSITIVE = ("lognormal", "weibull", "gamma")
_NARROWEST_GAMMA = 1e-4  # coefficient of variation; its density loses its digits below that
_OUTLYING = 4.5  # robust deviations; a normal sample of 100 has one that far in 1 case of 200
_A = 0.99  # the share of the material that exceeds an A-basis value
_B = 0.90
_TIED = 2  # a difference in AIC that tells nothing
_BAD_FIT = 1.1  # of the Anderson-Darling statistic: past its 1% point in every family
_NAMED = 6  # outliers


@dataclass(frozen=True, kw_only=True)
class Candidate:
    """A family's maximum-likelihood fit. The basis values are NaN for Gumbel and gamma."""

    family: str
    parameters: Mapping[str, float]
    count: int
    aic: float
    anderson_darling: float
    a_basis: float
    b_basis: float

    @property
    def marginal(self) -> Marginal:
        """Remembers how many values it came from, so that an analysis can warn of reaching far."""
        marginal = FAMILIES[self.family](**self.parameters)
        marginal.data_count = self.count
        return marginal


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Fit(Printable, Storable):
    """The `candidates`, best first by AIC. `a_basis` and `b_basis` assume a normal distribution.

    They are the values exceeded by 99% and by 90%, with 95% confidence.
    """

    _format = "torchrel fit"

    name: str
    values: Tensor
    candidates: tuple[Candidate, ...]
    a_basis: float
    b_basis: float
    notes: tuple[str, ...] = ()
    censored: Tensor | None = None
    """For each of the `values`: 1 if the true one is larger, -1 if it is smaller, or else 0."""

    @property
    def best(self) -> Marginal:
        return self.candidates[0].marginal

    def _blocks(self) -> list[str | Table]:
        rows = [
            [
                c.family,
                ", ".join(f"{key}={number(value)}" for key, value in c.parameters.items()),
                f"{c.aic - self.candidates[0].aic:.2f}",
                "-" if self.censored is not None else f"{c.anderson_darling:.3f}",
                number(c.a_basis),
                number(c.b_basis),
            ]
            for c in self.candidates
        ]
        return [
            (
                f"{self.name}: {len(self.values):,} values, mean {number(self.values.mean())}, "
                f"deviation {number(self.values.std())}"
            ),
            Table(
                ("family", "parameters", "AIC over best", "Anderson-Darling", "A-basis", "B-basis"),
                rows,
            ),
            "\n".join(self.notes),
        ]


def beyond_data(what: str, count: int, pf: float) -> str | None:
    """A warning if `pf` is ten times as rare as anything that `count` values can show."""
    if pf * count >= 0.1:
        return None
    return (
        f"Warning: Pf = {pf:.2g} lies far beyond the data: {what} was fitted to {count:,} values, "
        f"which show nothing rarer than about {1 / count:.1g}. The result may rest on the choice "
        "of family."
    )


@strict
def fit(
    data: Any,
    column: str | None = None,
    *,
    families: Sequence[str] = tuple(FAMILIES),
    censored: Any = None,
    pf: float | None = None,
    sheet: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Fit:
    """Fit and rank marginals to `data`: numbers, or the path of a CSV, TSV or xlsx file.

    Args:
        column: of the file; it may be left out if only one holds numbers.
        censored: which values are only bounds: true or 1 for a run-out, whose true value is larger,
            and -1 where it is smaller. For a file, the name of a column of those.
        pf: a target to compare the candidates at, with a warning if it lies far beyond the data.
        sheet, decimal, encoding: for a file that leaves them in doubt.
    """
    notes: list[str] = []
    rows = None
    if isinstance(data, str | os.PathLike):
        flags = censored if isinstance(censored, str) else None
        wanted = [name for name in (column, flags) if name]
        table = DataTable(data, wanted, sheet=sheet, decimal=decimal, encoding=encoding)
        numeric = [
            k for k in table.numeric_columns if not flags or plain_name(k) != plain_name(flags)
        ]
        if column is None and len(numeric) != 1:
            raise InputError(f"{data} has the numeric columns {numeric}; name one with column")
        column = column or numeric[0]
        data = table.numbers(column, ragged=True)
        notes = table.notes
        rows = table.row_numbers
        if flags:
            censored = read_sides(table, flags)[: len(data)]
    elif any(option is not None for option in (sheet, decimal, encoding)):
        raise ArgumentError("sheet=, decimal= and encoding= go with a file")
    elif np.ma.is_masked(data):
        notes.append(f"{np.ma.count_masked(data)} masked values were left out.")
    values = finite_tensor(unmasked(data), "the data").detach().cpu().numpy()
    if values.ndim != 1 or len(values) < 3 or np.ptp(values) <= 1e-13 * np.abs(values).max():
        raise InputError(
            f"a fit needs a flat list of at least three values that differ, not {values.size}"
        )
    sides = checked_sides(censored, data, values)
    names = [
        one_of(name, "family", FAMILIES)
        for name in ([families] if isinstance(families, str) else families)
    ]
    usable = [name for name in names if name not in _POSITIVE or values.min() > 0]
    if not usable:
        raise InputError(
            f"the families {names} need positive values, but the least is {values.min():g}; add "
            "'normal'"
        )
    if usable != names:
        left_out = ", ".join(name for name in names if name not in usable)
        notes.append(f"Left out, as some values are not positive: {left_out}.")
    if "gamma" in usable and values.std() < _NARROWEST_GAMMA * values.mean():
        if usable == ["gamma"]:
            raise InputError("the scatter is too small for a gamma distribution; add 'normal'")
        usable.remove("gamma")
        notes.append("Left out, as it is the normal at so small a scatter: gamma.")
    notes += _outliers(values, rows)
    if sides is not None:
        notes.append(
            f"{np.count_nonzero(sides)} values are censored. Basis values and the Anderson-Darling "
            "statistic need complete data, so none are given."
        )
    candidates = sorted((_candidate(name, values, sides) for name in usable), key=lambda c: c.aic)
    if len(candidates) > 1 and candidates[1].aic - candidates[0].aic < _TIED:
        notes.append(
            f"The data cannot tell {candidates[0].family} from {candidates[1].family}, whose "
            "tails differ."
        )
    if candidates[0].anderson_darling > _BAD_FIT:
        notes.append(
            "Warning: even the best family fits badly; look for outliers or mixed batches."
        )
    if pf is not None:
        pf = between(pf, "pf", 0, 1)
        reach = ", ".join(f"{c.family} {number(c.marginal.icdf(pf), 4)}" for c in candidates)
        if warning := beyond_data("the marginal", len(values), pf):
            notes.append(warning)
        notes.append(f"At Pf = {pf:.2g} the families give: {reach}.")
    return Fit(
        name=column or "data",
        values=torch.from_numpy(np.sort(values)),
        candidates=tuple(candidates),
        censored=None
        if sides is None
        else torch.from_numpy(sides[np.argsort(values, stable=True)]),
        a_basis=normal_basis(values, _A) if sides is None else math.nan,
        b_basis=normal_basis(values, _B) if sides is None else math.nan,
        notes=tuple(notes),
    )


def _candidate(family: str, values: np.ndarray, sides: np.ndarray | None) -> Candidate:
    parameters = _estimate(family, values)
    count = len(values)
    if sides is not None:
        parameters, log_likelihood = most_likely(FAMILIES[family], parameters, values, sides)
        unknown = dict.fromkeys(("anderson_darling", "a_basis", "b_basis"), math.nan)
        aic = 4 - 2 * log_likelihood
        return Candidate(family=family, parameters=parameters, count=count, aic=aic, **unknown)
    marginal = FAMILIES[family](**parameters)
    ordered = torch.from_numpy(np.sort(values))
    log_p, log_q = (part.numpy() for part in marginal.tails(ordered))
    a_basis, b_basis = (_basis(family, parameters, values, share) for share in (_A, _B))
    return Candidate(
        family=family,
        parameters=parameters,
        count=count,
        aic=4 - 2 * marginal.log_pdf(ordered).sum().item(),
        anderson_darling=float(
            -count - np.mean(np.arange(1, 2 * count, 2) * (log_p + log_q[::-1]))
        ),
        a_basis=a_basis,
        b_basis=b_basis,
    )


def _outliers(values: np.ndarray, rows: Sequence[int] | None) -> list[str]:
    """A warning that names the values far from the rest, as they are and in logarithms."""
    from scipy import stats

    # The more values there are, the farther the farthest lies by chance; and Gumbel's tail is long.
    limit = max(_OUTLYING, 0.9 * math.log(len(values)) + 1.5)
    far = np.ones(len(values), dtype=bool)
    for scaled in [values, np.log(values)] if values.min() > 0 else [values]:
        offsets = np.abs(scaled - np.median(scaled))
        spread = np.median(offsets) / stats.norm.isf(0.25) or offsets.mean()
        far &= offsets > limit * spread
    places = np.flatnonzero(far)
    if not len(places):
        return []
    named = [
        f"{number(values[at])} ({f'row {rows[at]}' if rows else f'entry {at}'})"
        for at in places[:_NAMED]
    ]
    more = f" and {len(places) - _NAMED} more" if len(places) > _NAMED else ""
    return [
        f"Warning: outliers, far from the other values: {', '.join(named)}{more}. They were "
        "fitted too, and can ruin the basis values; remove any that is no test result."
    ]


def _estimate(family: str, values: np.ndarray) -> dict[str, float]:
    """SciPy gets the values standardized, or it would lose a small scatter beside a large mean."""
    from scipy import stats

    scaled = np.log(values) if family in ("lognormal", "weibull") else values
    centre = scaled.mean()
    spread = scaled.std()
    if family == "normal":
        found = {"mean": centre, "std": spread}
    elif family == "lognormal":
        found = {"log_mean": centre, "log_std": spread}
    elif family == "gumbel":
        location, scale = stats.gumbel_r.fit((scaled - centre) / spread)
        found = {"location": centre + spread * location, "scale": spread * scale}
    elif family == "weibull":  # whose logarithm has Gumbel's distribution of smallest values
        location, scale = stats.gumbel_l.fit((scaled - centre) / spread)
        found = {"shape": 1 / (spread * scale), "scale": math.exp(centre + spread * location)}
    else:
        shape, _, scale = stats.gamma.fit(values / centre, floc=0)
        found = {"shape": shape, "scale": centre * scale}
    return {name: float(value) for name, value in found.items()}


def _basis(
    family: str, parameters: Mapping[str, float], values: np.ndarray, exceeded: float
) -> float:
    if family == "weibull":
        return weibull_basis(values, parameters["shape"], parameters["scale"], exceeded)
    if family == "lognormal":
        return math.exp(normal_basis(np.log(values), exceeded))
    return normal_basis(values, exceeded) if family == "normal" else math.nan
