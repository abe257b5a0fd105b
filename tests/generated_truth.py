"""Small models of two inputs, X and Y, and their Pf by quadrature in NumPy and SciPy alone.

Every response is made of planes in (X, Y), so its integrand is smooth between straight lines.
Panels end on those lines. They move with the parameters, which makes a difference of Pf accurate.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, lru_cache
from types import SimpleNamespace

import numpy as np
from scipy import special, stats

# Under 1e-13 lies beyond these normal scores, against a least Pf of about 1e-6.
SCORES = np.linspace(-7.5, 7.5, 21)
# A capacity's distribution function is smooth between its quantiles at these.
CAPACITY_SCORES = np.array([-7.0, -4.0, -2.0, 0.0, 2.0, 4.0, 7.0])
NODES = 6
# Relative. At a kink a central difference errs in proportion to the step, and below this one
# rounding takes over.
STEP = 1e-5
TIMES = (0.0, 1.0, 2.0, 3.0)


@dataclass(frozen=True)
class Law:
    """Continuous `parts`, as (weight, distribution), and atoms at `values` with `masses`."""

    parts: tuple = ()
    values: tuple = ()
    masses: tuple = ()

    def tails(self, x):
        """The continuous parts' probabilities below and above x."""
        below = sum(weight * part.cdf(x) for weight, part in self.parts)
        above = sum(weight * part.sf(x) for weight, part in self.parts)
        return below, above

    def cdf(self, x):
        atoms = np.cumsum([0.0, *self.masses])[np.searchsorted(self.values, x, side="right")]
        return atoms + sum(weight * part.cdf(x) for weight, part in self.parts)

    def quantiles(self, scores):
        lower = [part.ppf(special.ndtr(scores[scores <= 0])) for _, part in self.parts]
        upper = [part.isf(special.ndtr(-scores[scores > 0])) for _, part in self.parts]
        return np.concatenate([[], *lower, *upper])

    def corners(self):
        """Where the distribution function has a step or a kink, or all but a step."""
        found = list(self.values)
        for _, part in self.parts:
            found += [end for end in part.support() if 0 < end < np.inf]
            low, middle, high = part.ppf([0.25, 0.5, 0.75])
            if high - low < 1e-3 * middle:  # far narrower than a panel
                found.append(middle)
        return found


@lru_cache
def continuous(family, *shapes, loc=0.0, scale=1.0):
    return Law(parts=((1.0, family(*shapes, loc=loc, scale=scale)),))


def lognormal(mean, cov):
    return continuous(stats.lognorm, math.log1p(cov**2) ** 0.5, scale=mean / math.hypot(1, cov))


def gumbel(mean, std):
    scale = std * math.sqrt(6) / math.pi
    return continuous(stats.gumbel_r, loc=mean - np.euler_gamma * scale, scale=scale)


class Truncation:
    def __init__(self, whole, low, high):
        self.whole, self.low, self.high = whole, low, high
        self.below, self.above = whole.cdf(low), whole.sf(high)
        self.kept = 1 - self.below - self.above

    def support(self):
        return self.low, self.high

    def cdf(self, x):
        return np.clip((self.whole.cdf(x) - self.below) / self.kept, 0, 1)

    def sf(self, x):
        return np.clip((self.whole.sf(x) - self.above) / self.kept, 0, 1)

    def ppf(self, p):
        return self.whole.ppf(self.below + self.kept * np.asarray(p))

    def isf(self, q):
        return self.whole.isf(self.above + self.kept * q)


def mixture(marginals, weights):
    pairs = list(zip(weights, marginals, strict=True))
    atoms = sorted((value, weight) for weight, value in pairs if not isinstance(value, Law))
    return Law(
        parts=tuple((weight, law.parts[0][1]) for weight, law in pairs if isinstance(law, Law)),
        values=tuple(value for value, _ in atoms),
        masses=tuple(weight for _, weight in atoms),
    )


def count(family, *parameters):
    values = np.arange(80.0)
    masses = family.pmf(values, *parameters)
    kept = masses > 1e-14  # as little as lies beyond SCORES
    return Law(values=tuple(values[kept]), masses=tuple(masses[kept]))


# Under torchrel's names, so that one function of a library states a law in either.
LAWS = SimpleNamespace(
    Normal=lambda mean, std: continuous(stats.norm, loc=mean, scale=std),
    LogNormal=lognormal,
    Gumbel=gumbel,
    Weibull=lambda shape, scale: continuous(stats.weibull_min, shape, scale=scale),
    Gamma=lambda shape, scale: continuous(stats.gamma, shape, scale=scale),
    Uniform=lambda low, high: continuous(stats.uniform, loc=low, scale=high - low),
    Truncated=lambda law, low, high: Law(parts=((1.0, Truncation(law.parts[0][1], low, high)),)),
    Mixture=mixture,
    Categorical=mixture,
    Poisson=lambda mean: count(stats.poisson, mean),
    Binomial=lambda n, probability: count(stats.binom, n, probability),
)


@dataclass(frozen=True)
class Variable:
    """An input or a capacity, of about this `size`. `state(library, values)` gives its law."""

    kind: str
    state: Callable
    size: float = 1.0

    def law(self, values):
        stated = self.state(LAWS, values)
        return stated if isinstance(stated, Law) else Law(values=(stated,), masses=(1.0,))


@dataclass(frozen=True)
class Bend:
    """A kink or a jump in what X does, at X = `at`, or at `at` times d if it `moves`."""

    kind: str
    at: float
    moves: bool = False
    height: float = 0.0

    def place(self, values):
        return self.at * values["d"] if self.moves else self.at

    def pieces(self, values):
        """(slope, intercept) before the place, and after it."""
        place = self.place(values)
        return {
            "abs": [(-1, 2 * place), (1, 0)],
            "maximum": [(1, 0), (2, -place)],
            "clamp": [(1, 0), (0, place)],
            "jump": [(1, 0), (1, self.height)],
        }[self.kind]


@dataclass(frozen=True)
class Mode:
    """The response is level × (a bend(X) + b Y) / (d^i e^j), with (i, j) the `powers`.

    Over time, b fades by `fade` a year, and the leaf "rate" adds to the sum. The response is cut
    off at `ceiling`. A vector has a factor for each of its `entries`, and counts in the system's
    event when `k` of them fail. Modes with one `batch` share their capacity.
    """

    name: str
    a: float
    b: float
    capacity: Variable
    level: float = 1.0
    powers: tuple = (1, 0)
    bend: Bend | None = None
    fade: float = 0.0
    ceiling: float | None = None
    entries: tuple = ()
    k: int = 1
    batch: str | None = None
    units: float = 1.0

    def scale(self, values):
        section = values["d"] ** self.powers[0] * values.get("e", 1.0) ** self.powers[1]
        return self.level / section

    def planes(self, values):
        """(a, b, c) of a X + b Y + c, as [ends of the life, pieces, 3].

        The response is linear in time, so it is worst at one end. Against one capacity, k entries
        of a vector fail when the kth largest does.
        """
        factor = sorted(self.entries)[-self.k] if self.entries else 1.0
        pieces = self.bend.pieces(values) if self.bend else [(1, 0)]
        rate = values.get("rate", 0.0)
        times = [TIMES[0], TIMES[-1]] if self.fade else [TIMES[-1]]
        planes = [
            [(self.a * s, self.b * (1 - self.fade * t), self.a * c + rate * t) for s, c in pieces]
            for t in times
        ]
        return factor * self.scale(values) * np.array(planes)

    def response(self, values, x, y):
        planes = self.planes(values)[..., None, None]
        heights = planes[:, :, 0] * x + planes[:, :, 1] * y + planes[:, :, 2]
        worst = heights.max(0)
        chosen = (
            np.where(x > self.bend.place(values), worst[1], worst[0]) if self.bend else worst[0]
        )
        return np.minimum(chosen, self.ceiling or np.inf)

    def chance(self, values, x, y):
        """Of failure at these inputs."""
        one = self.capacity.law(values).cdf(self.response(values, x, y))
        if not self.entries or self.batch:
            return one
        assert len(set(self.entries)) == 1, "entries with capacities of their own must be equal"
        return special.bdtrc(self.k - 1, len(self.entries), np.minimum(one, 1))


@dataclass(frozen=True)
class Model:
    """`event` is a mode's name, or (kind, *parts); KofN has its k first, and CutSets has lists.

    `copula` is "Gaussian" or "Clayton", whose parameter is the leaf "dependence". X has no atoms,
    nor has Y under a copula.
    """

    x: Variable
    y: Variable
    modes: tuple
    event: tuple | str
    copula: str | None = None

    def alone(self, mode, entry=None):
        """With one mode, or one entry of it, as its system."""
        if entry is not None:
            mode = replace(mode, entries=(mode.entries[entry],), k=1)
        return replace(self, modes=(mode,), event=mode.name)


def occurs(event, failed):
    if isinstance(event, str):
        return event in failed
    kind, *parts = event
    if kind == "KofN":
        return sum(occurs(part, failed) for part in parts[1:]) >= parts[0]
    if kind == "CutSets":
        return any(all(occurs(part, failed) for part in cut) for cut in parts)
    found = [occurs(part, failed) for part in parts]
    return {"Series": any(found), "Parallel": all(found), "Not": not any(found)}[kind]


def subsets(items):
    return [s for size in range(len(items) + 1) for s in itertools.combinations(items, size)]


def system_chance(model, values, x, y):
    """By inclusion and exclusion, from the chances that all the modes of a set fail."""
    chances = {mode.name: mode.chance(values, x, y) for mode in model.modes}
    batches = {mode.name: mode.batch or mode.name for mode in model.modes}
    total = 0.0
    for names in subsets(chances):
        times = sum((-1) ** (len(names) - len(s)) * occurs(model.event, s) for s in subsets(names))
        if times:
            least = {}
            for name in names:
                least[batches[name]] = np.minimum(least.get(batches[name], 1.0), chances[name])
            total = total + times * math.prod(least.values())
    return total


def contours(model, values):
    """Lines a X + b Y + c = 0: where the integrand has a kink or a step, and where it is steep."""
    sharp, steep = [], []
    planes = {mode.name: mode.planes(values) for mode in model.modes}
    for mode in model.modes:
        law = mode.capacity.law(values)
        of_mode = planes[mode.name].reshape(-1, 3)
        levels = law.corners() + ([mode.ceiling] if mode.ceiling else [])
        sharp += [plane - (0, 0, level) for plane in of_mode for level in levels]
        steep += [p - (0, 0, level) for p in of_mode for level in law.quantiles(CAPACITY_SCORES)]
        if mode.fade:
            sharp += list(planes[mode.name][0] - planes[mode.name][1])
    for one, other in itertools.combinations(model.modes, 2):
        if one.batch and one.batch == other.batch and (one.a, one.b) != (other.a, other.b):
            pairs = itertools.product(*(planes[m.name].reshape(-1, 3) for m in (one, other)))
            sharp += [first - second for first, second in pairs]
    places = [mode.bend.place(values) for mode in model.modes if mode.bend]
    sharp += [(1, 0, -place) for place in places + model.x.law(values).corners()]
    return (np.unique(np.reshape(lines, (-1, 3)), axis=0) for lines in (sharp, steep))


def crossings(lines, low, high):
    """The Y at which two lines meet with X between `low` and `high`, or at which one is level."""
    first, second = np.triu_indices(len(lines), 1)
    x, y, w = np.cross(lines[first], lines[second]).T
    meet = np.abs(w) > 1e-12  # else they are parallel but for rounding
    x, y = x[meet] / w[meet], y[meet] / w[meet]
    inside = (low - 1e-6 < x) & (x < high + 1e-6)  # the ends of a support are among the lines
    level = lines[(lines[:, 0] == 0) & (lines[:, 1] != 0)]
    return np.concatenate([y[inside], -level[:, 2] / level[:, 1]])


@cache
def rule(nodes):
    """Points of [0, 1], with both ends, and the matrix from F there to the weights for ∫ g dF.

    It integrates by parts the polynomial through g at Gauss's nodes. That needs no density, and is
    exact for a constant g.
    """
    t, w = np.polynomial.legendre.leggauss(nodes)
    basis = np.linalg.inv(np.polynomial.legendre.legvander(t, nodes - 1))
    slopes = np.polynomial.legendre.legval(t, np.polynomial.legendre.legder(basis))
    ends = np.polynomial.legendre.legval([-1.0, 1.0], basis)
    return (np.r_[-1, t, 1] + 1) / 2, np.vstack([-ends[:, 0], -(slopes * w).T, ends[:, 1]])


def panels(edges, tails, nodes):
    """Nodes and weights, each [rows, points], between the sorted `edges` [rows, edges]."""
    shares, matrix = rule(nodes)
    points = edges[:, :-1, None] + np.diff(edges)[..., None] * shares
    below, above = tails(points)
    smaller = np.where(below[..., :1] < above[..., :1], below, -above)
    weights = (smaller - smaller[..., :1]) @ matrix
    return points[..., 1:-1].reshape(len(edges), -1), weights.reshape(len(edges), -1)


def score(below, above):
    return np.sign(above - below) * special.ndtri(np.maximum(np.minimum(below, above), 1e-300))


def given_y(model, values, y):
    """The function that gives X's tails at each of these Y."""
    tails = model.x.law(values).tails
    if model.copula is None:
        return tails
    of_y = model.y.law(values).tails(y[..., None])
    parameter = values["dependence"]

    def gaussian(x):
        z = (score(*tails(x)) - parameter * score(*of_y)) / math.sqrt(1 - parameter**2)
        return special.ndtr(z), special.ndtr(-z)

    def clayton(x):
        log_u = np.maximum(special.log_ndtr(score(*tails(x))), -100)  # short of overflow
        excess = of_y[0] ** parameter * np.expm1(-parameter * log_u)
        log_below = -(1 + 1 / parameter) * np.log1p(excess)
        return np.exp(log_below), -np.expm1(log_below)

    return gaussian if model.copula == "Gaussian" else clayton


def probability(model, values, nodes=NODES):
    x_law, y_law = model.x.law(values), model.y.law(values)
    sharp, steep = contours(model, values)
    x_grid = x_law.quantiles(SCORES)
    low, high = x_grid.min(), x_grid.max()

    y, y_weights = np.array(y_law.values), np.array(y_law.masses)
    if y_law.parts:
        # Finer than X's grid, since the capacities' quantiles do not divide it.
        grid = y_law.quantiles(np.linspace(SCORES[0], SCORES[-1], 31))
        # A copula is singular at the end of a support, so panels shrink where a line nears one.
        # A count has too many lines for that, and each of them weighs little.
        is_singular = model.copula and x_law.corners() and len(sharp) < 20
        grading = [(1, 0, -x) for x in x_grid] if is_singular else []
        breaks = crossings(np.vstack([sharp, *grading]), low, high)
        edges = np.r_[grid, breaks].clip(grid.min(), grid.max())
        points, weights = panels(np.unique(edges)[None], y_law.tails, nodes)
        y, y_weights = np.r_[y, points[0]], np.r_[y_weights, weights[0]]
    y = y[:, None]

    lines = np.vstack([sharp, steep])
    a, b, c = lines[lines[:, 0] != 0].T
    roots = (-(b * y + c) / a).clip(low, high)
    edges = np.sort(np.hstack([roots, np.tile(x_grid, (len(y), 1))]))
    edges = edges[:, np.r_[True, np.diff(edges).any(0)]]
    x, x_weights = panels(edges, given_y(model, values, y), nodes)
    return float(y_weights @ (x_weights * system_chance(model, values, x, y)).sum(1))


def slope(model, values, leaf, nodes=NODES):
    """Where two tied modes have different slopes, this is their mean."""
    step = STEP * abs(values[leaf])
    up, down = (probability(model, values | {leaf: values[leaf] + h}, nodes) for h in (step, -step))
    return (up - down) / (2 * step)
