"""The values that stand in for the papers' errata, by quadrature and Sobol points.

Nothing here uses torch or the rest of torchrel, so a fault there cannot excuse itself.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import optimize, stats

Array = np.ndarray

_GRID = 2001  # points along each axis, for an indicator to 0.2%
_ROOT2 = math.sqrt(2)


def least(
    cost: Callable[[Array], Any], slack: Callable[[Array], Any], start: Any, bounds: Any
) -> Array:
    """The cheapest design whose slacks are at least 0, by SLSQP on finite differences."""
    scale = abs(cost(np.asarray(start, float)))
    found = optimize.minimize(
        lambda x: cost(x) / scale,
        start,
        method="SLSQP",
        bounds=bounds,
        constraints={"type": "ineq", "fun": slack},
        options={"ftol": 1e-10, "eps": 1e-6, "maxiter": 200},
    )
    return np.asarray(found.x)


def hermite(count: int) -> tuple[Array, Array, Array]:
    """Nodes [count, 1] and [count] of two standard normals, and their weights."""
    z, weights = np.polynomial.hermite_e.hermegauss(count)
    return z[:, None], z, np.outer(weights, weights) / (2 * np.pi)


def sobol(dims: int, power: int) -> Array:
    """[dims, 2^power]"""
    engine = stats.qmc.Sobol(dims, seed=np.random.default_rng(1))
    return np.asarray(engine.random_base2(power).T)


# The cantilever


def _beam_responses(w: float, t: float, x: Any, y: Any, tip_limit: float) -> Array:
    stress = 600 * y / (w * t**2) + 600 * x / (w**2 * t)
    return np.array([stress, 4e6 / (tip_limit * w * t) * np.hypot(y / t**2, x / w**2)])


def beam(
    w: float, t: float, tip_limit: float = 2.2535, factor: float = 1.0, shift: Any = (0, 0)
) -> Array:
    """Pf of the stress, the tip and the system, with the responses scaled and shifted."""
    first, second, weights = hermite(48)
    responses = _beam_responses(w, t, 500 + 100 * first, 1000 + 100 * second, tip_limit)
    stress = stats.norm.cdf(factor * responses[0] + shift[0], 40e3, 2e3)
    tip = stats.norm.cdf(factor * responses[1] + shift[1], 2.9e7, 1.45e6)
    return np.array([(weights * p).sum() for p in (stress, tip, stress + tip - stress * tip)])


def _least_beam(pf: Callable[[Array], float], start: Any) -> Array:
    return least(np.prod, lambda x: math.log(0.0027 / pf(x)), start, [(2, 3), (3, 5)])


def beam_optimum() -> Array:
    return _least_beam(lambda x: beam(*x)[:2].sum(), (2.5, 3.8))


def beam_ecard_areas(steps: int) -> list[float]:
    """From the safety-factor design, with the responses shifted as those at the mean loads are."""

    def nominal(x: Array) -> Array:
        return _beam_responses(x[0], x[1], 500, 1000, 2.2535)

    def shifted_pf(anchor: Array, x: Array) -> float:
        return float(beam(anchor[0], anchor[1], shift=nominal(x) - nominal(anchor))[:2].sum())

    bounds = [(2, 3), (3, 5)]
    designs = [least(np.prod, lambda x: 1 - 1.5 * nominal(x) / [40e3, 2.9e7], (2.5, 4), bounds)]
    for _ in range(steps):
        designs.append(_least_beam(functools.partial(shifted_pf, designs[-1]), designs[-1]))
    return [float(design.prod()) for design in designs]


def beam_factor(w: float, t: float, tip_limit: float, beta: float) -> float:
    """The sufficiency factor of the system."""
    wanted = stats.norm.sf(beta)
    return float(optimize.brentq(lambda s: beam(w, t, tip_limit, s)[2] - wanted, 0.5, 1.5))


# The ten-bar truss


def ten_bar_forces(areas: Array, p1: Any, p2: Any) -> Array:
    """The closed form in the appendix of Kumar et al. The members come first."""
    f = dict(enumerate(1 / areas, 1))
    a11 = f[1] + f[3] + f[5] + 2 * _ROOT2 * (f[7] + f[8])
    a22 = f[2] + f[4] + f[5] + f[6] + 2 * _ROOT2 * (f[9] + f[10])
    b1 = _ROOT2 * (p2 * f[1] - (p1 + 2 * p2) * f[3] - p2 * f[5] - 2 * _ROOT2 * (p1 + p2) * f[7])
    b2 = -_ROOT2 * p2 * (f[4] + f[5]) - 4 * p2 * f[9]
    determinant = a11 * a22 - f[5] ** 2
    n8 = (b1 * a22 - f[5] * b2) / determinant
    n10 = (a11 * b2 - f[5] * b1) / determinant
    chords = [p2 - n8 / _ROOT2, -n10 / _ROOT2, -p1 - 2 * p2 - n8 / _ROOT2, -p2 - n10 / _ROOT2]
    posts = [-p2 - (n8 + n10) / _ROOT2, -n10 / _ROOT2]
    return np.array([*chords, *posts, _ROOT2 * (p1 + p2) + n8, n8, _ROOT2 * p2 + n10, n10])


@functools.cache
def _ten_bar_inputs(power: int) -> tuple[Array, Array, Array]:
    """The loads, the factors on the areas, and that on the stresses."""
    p = sobol(26, power)
    scale = 0.1 * (100 / 1.5) * math.sqrt(6) / math.pi
    loads = stats.gumbel_r(100 / 1.5 - np.euler_gamma * scale, scale).ppf(p[:2])
    e = 2 * p[2:] - 1
    built = (1 + 0.04 * e[4:14]) * (1 + 0.03 * e[14:])
    return loads * (1 + 0.1 * e[1:3]), built, (1 + 0.05 * e[3]) / (1 - 0.2 * e[0])


def ten_bar(areas: Sequence[float] | Array, power: int = 18) -> tuple[float, float]:
    """The sum of the members' probabilities, and the system's."""
    loads, factors, error = _ten_bar_inputs(power)
    built = np.asarray(areas)[:, None] * factors
    stress = np.abs(ten_bar_forces(built, *loads)) / built * error
    median = np.array([25] * 8 + [75, 25])[:, None] / 0.87 / math.hypot(1, 0.08)
    each = stats.norm.cdf(np.log(stress / median) / math.sqrt(math.log1p(0.08**2)))
    return float(each.sum(0).mean()), float(1 - (1 - each).prod(0).mean())


def ten_bar_weight(total: float, start: Sequence[float]) -> float:
    """The least for that sum. Few points find the shape, and many then scale it to the target."""
    weights = 36 * np.r_[np.ones(6), np.full(4, _ROOT2)]

    def slack(areas: Array, power: int) -> float:
        return math.log(total / ten_bar(areas, power)[0])

    bounds = [(math.log(0.1), 3)] * 10
    logs = least(
        lambda x: weights @ np.exp(x), lambda x: slack(np.exp(x), 14), np.log(start), bounds
    )
    scale = optimize.brentq(lambda s: slack(s * np.exp(logs), 18), 0.98, 1.02, xtol=1e-5)
    return float(scale * weights @ np.exp(logs))


# Limit states of two inputs


def plane(fails: Callable[[Array, Array], Array], theta: float | None = None) -> float:
    """The probability of a region of two standard normals. `theta` is a Clayton copula's."""
    z = np.linspace(-7.5, 7.5, _GRID)
    masses = np.outer(*[stats.norm.pdf(z) * (z[1] - z[0])] * 2)
    if theta is not None:
        u = stats.norm.cdf(z)
        joint = u[:, None] ** -theta + u**-theta - 1
        masses *= (1 + theta) * np.outer(u, u) ** (-1 - theta) * joint ** (-2 - 1 / theta)
    # The grid is sheared a little, so that no boundary runs along its lines.
    shear = (z[1] - z[0]) * ((np.arange(_GRID) * 0.618034) % 1 - 0.5)
    return float((masses * fails(z[:, None] + shear, z + shear[:, None])).sum())


def curved(x1: Array, x2: Array) -> Array:
    """Equation 38 of Lee et al., with failure below 0."""
    y = 0.9063 * x1 + 0.4226 * x2 - 6
    return np.asarray(1 - y * y * (1 + y - 0.6 * y * y) - (0.4226 * x1 - 0.9063 * x2))


def function_2d(delta: float, clayton: bool = False) -> float:
    std = delta * (0.45 if clayton else 0.3)
    return plane(lambda a, b: curved(4.5 + std * a, 2 + std * b) <= 0, 2.0 if clayton else None)


@functools.cache
def _rosenbrock_radii() -> Array:
    """Along each of many directions, where failure begins, in deviations."""
    z = stats.norm.ppf(sobol(9, 18))
    z /= np.linalg.norm(z, axis=0)
    radius = np.full(z.shape[1], 8.0)
    for halving in range(1, 14):
        x = 1 + 0.2 * radius * z
        fails = ((1 - x[:-1]) ** 2 + 100 * (x[1:] - x[:-1] ** 2) ** 2).sum(0) >= 1136
        radius += np.where(fails, -8.0, 8.0) / 2**halving
    return radius


def rosenbrock(delta: float) -> float:
    return float(stats.chi(9).sf(_rosenbrock_radii() / delta).mean())


def inflation_model(pf: Callable[[float], float]) -> Callable[[float], float]:
    """Equations 21 and 22 of Lee et al., with a central difference for the slope."""
    step = 0.03
    slope = math.log(pf(math.exp(step)) / pf(math.exp(-step))) / (2 * step)
    d0 = optimize.brentq(lambda d: -d * stats.norm.pdf(d) / stats.norm.cdf(d) - slope, -9, 0)
    current = pf(1.0)
    return lambda delta: float(current * stats.norm.cdf(d0 / delta) / stats.norm.cdf(d0))


def four_sigma(d: Array) -> Array:
    """The two active modes' probabilities. The first is exact along X2, and the second across."""
    z, weights = np.polynomial.hermite_e.hermegauss(80)
    first = stats.norm.cdf(20 / (d[0] + 0.2 * z) ** 2, d[1], 0.2)
    y = 0.9063 * d[0] + 0.4226 * d[1] - 6 + 0.2 * z
    second = stats.norm.sf(1 - y**2 - y**3 + 0.6 * y**4, 0.4226 * d[0] - 0.9063 * d[1], 0.2)
    return np.asarray(np.array([first, second]) @ weights / weights.sum())


def four_sigma_optimum() -> Array:
    wanted = stats.norm.logsf(4)
    return np.asarray(optimize.fsolve(lambda d: np.log(four_sigma(d)) - wanted, (4.6, 1.8)))


def algebraic(x: Array, y: Array) -> Array:
    """Equations 8 to 10 of Ramu et al. with the bracket restored, from standard normals."""
    x, y = np.broadcast_arrays(4 + 0.5 * x, 2 + 3 * y)
    second = (x + y - 5) ** 2 / 30 + (x - y - 12) ** 2 / 140 - 0.8
    return np.array([y - (x**3 - x**2 + 15) / 40, second, y - (80 / x - 20)])


def algebraic_margins() -> Array:
    """[modes, samples]"""
    return algebraic(*stats.norm.ppf(sobol(2, 20)))
