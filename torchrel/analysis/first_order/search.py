"""Searches for design points, forward and inverse, on many limit states at once.

Both are quasi-Newton methods with a line search. Every search that is still running takes one
trial step in each call of the model, so a short step for one costs the others nothing.
"""

from dataclasses import dataclass

import numpy as np

from torchrel.analysis.first_order.surfaces import Array, Index, Surfaces
from torchrel.checks import irregular
from torchrel.probability.special import TINY

HORIZON = 37.5
"""Beyond this distance from the origin, a probability is 0 in float64."""
_LONGEST_STEP = 6.0
_LEAST_CURVATURE = 0.02  # of a step that is learnt from; on a plane the curvature is 1
_MEMORY = 40  # steps, after which a search starts its Hessian afresh
_SIDESTEPS = (0.5, -2.0)  # from a start that has no slope
_SHORTEST = 1e-6  # a share of the full step, at which a line search gives up
_MISLED = 0.01  # and one that shows the Hessian to be wrong
_REGROWTH = 4  # of that share, after a good step
_TINY_STEP = 0.02
_LEAST_PENALTY = 0.1
_LEAST_FORWARD = 0.3  # of a direction that is kept when the gradient points far from it


@dataclass
class Points:
    """Where each search stands."""

    which: Index
    u: Array
    g: Array
    gradient: Array
    converged: np.ndarray

    @staticmethod
    def at(which: Index, u: Array) -> "Points":
        """Places alone, where the limit states have not been evaluated."""
        unknown = np.full(len(u), np.nan)
        return Points(which, u, unknown, np.full_like(u, np.nan), np.zeros(len(u), bool))

    @staticmethod
    def none(dims: int) -> "Points":
        nowhere = np.zeros((0, dims))
        return Points(np.zeros(0, np.intp), nowhere, nowhere[:, 0], nowhere, np.zeros(0, bool))

    @property
    def slope(self) -> Array:
        return _norm(self.gradient)

    @property
    def alpha(self) -> Array:
        """The unit vectors towards failure."""
        return -self.gradient / np.maximum(self.slope, TINY)[:, None]

    @property
    def beta(self) -> Array:
        return _dot(self.alpha, self.u) + self.g / np.maximum(self.slope, TINY)

    def __getitem__(self, active: np.ndarray) -> "Points":
        return Points(*(part[active] for part in vars(self).values()))

    def __add__(self, other: "Points") -> "Points":
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Points(*(np.concatenate(pair) for pair in pairs))

    def __len__(self) -> int:
        return len(self.which)

    def move(self, active: Index, u: Array, g: Array, gradient: Array) -> None:
        self.u[active] = u
        self.g[active] = g
        self.gradient[active] = gradient


def _dot(a: Array, b: Array) -> Array:
    product: Array = np.vecdot(a, b)
    return product


def _norm(a: Array) -> Array:
    return np.sqrt(_dot(a, a))


def _usable(g: Array, gradient: Array) -> np.ndarray:
    return np.isfinite(g + _norm(gradient)) & (_norm(gradient) > 0)


def _next_length(length: Array, was_good: np.ndarray) -> Array:
    return np.where(was_good, np.minimum(1, _REGROWTH * length), length / 2)


def started(surfaces: Surfaces, u: Array, which: Index) -> Points:
    """The searches at `u`. One that stands where its limit state has no slope is moved aside."""
    points = Points(which, u.copy(), *surfaces.linearize(u, which), np.zeros(len(u), bool))
    aside = irregular(surfaces.dims).numpy()
    for distance in _SIDESTEPS:
        flat = np.flatnonzero(~_usable(points.g, points.gradient))
        if len(flat) and surfaces.dims:
            moved = u[flat] + distance * aside / _norm(aside)
            points.move(flat, moved, *surfaces.linearize(moved, which[flat]))
    return points


class _InverseHessians:
    """One BFGS approximation for each search: the identity plus Σ (h sᵀ + s hᵀ) over its steps s.

    Held as those vectors, it takes memory in proportion to the inputs and not to their square.
    """

    def __init__(self, count: int, dims: int) -> None:
        self._steps = np.zeros((count, 0, dims))
        self._halves = np.zeros((count, 0, dims))
        self._used = np.zeros(count, np.intp)

    def times(self, active: Index, vectors: Array) -> Array:
        steps = self._steps[active]
        halves = self._halves[active]
        column = vectors[:, :, None]
        update = halves.mT @ (steps @ column) + steps.mT @ (halves @ column)
        product: Array = vectors + update[:, :, 0]
        return product

    def learn(self, active: Index, step: Array, change: Array) -> None:
        """From a step and its change in the gradient, where the curvature is safely positive."""
        curvature = _dot(step, change)
        safe = curvature > _LEAST_CURVATURE * _dot(step, step) + TINY
        if not safe.any():
            return
        active = active[safe]
        step = step[safe]
        change = change[safe]
        self.forget(active[self._used[active] == _MEMORY])
        rho = 1 / curvature[safe, None]
        pulled = self.times(active, change)
        half = rho * (1 + rho * _dot(change, pulled)[:, None]) / 2 * step - rho * pulled
        if self._used[active].max() == self._steps.shape[1]:
            room = np.zeros((len(self._used), 4, step.shape[1]))
            self._steps = np.concatenate([self._steps, room], 1)
            self._halves = np.concatenate([self._halves, room], 1)
        self._steps[active, self._used[active]] = step
        self._halves[active, self._used[active]] = half
        self._used[active] += 1

    def forget(self, active: Index) -> None:
        self._steps[active] = 0
        self._halves[active] = 0
        self._used[active] = 0


@np.errstate(all="ignore")
def nearest_failure(surfaces: Surfaces, at: Points, iterations: int = 100) -> Points:
    """min |u| subject to g(u) = 0 (Hasofer and Lind 1974), by SQP from the points `at`.

    The first step is that of Rackwitz and Fiessler. A step is halved until it lowers the merit
    ½|u|² + c|g| (Zhang and Der Kiureghian 1995), so one that lands where g is NaN is shortened.
    """
    tolerance = surfaces.tolerance
    inverse = _InverseHessians(len(at), surfaces.dims)
    length = np.ones(len(at))
    for iteration in range(iterations + 1):
        alpha = at.alpha
        slope = at.slope
        off_axis = _norm(at.u - _dot(alpha, at.u)[:, None] * alpha)
        usable = _usable(at.g, at.gradient)
        at.converged = usable & (off_axis < tolerance * 4) & (np.abs(at.g) < tolerance * slope)
        active = np.flatnonzero(
            usable & ~at.converged & (length > _SHORTEST) & (_norm(at.u) < HORIZON)
        )
        if not len(active) or iteration == iterations:
            break
        now = at[active]
        slope = slope[active]
        normal = -alpha[active]  # g is scaled to a slope of 1 throughout
        along = inverse.times(active, normal)
        distance = now.g / slope
        multiplier = (distance - _dot(along, now.u)) / _dot(along, normal)
        step = -inverse.times(active, now.u) - multiplier[:, None] * along
        step *= (length[active] * np.minimum(1, _LONGEST_STEP / _norm(step)))[:, None]
        g, gradient = surfaces.linearize(now.u + step, now.which)
        penalty = 2 * np.maximum(np.abs(multiplier), _norm(now.u)) + _LEAST_PENALTY
        gain = penalty * (np.abs(distance) - np.abs(g) / slope) - _dot(now.u + step / 2, step)
        # Beside the solution the merit cannot tell a good step from a bad one (Maratos).
        tiny = (_norm(step) < _TINY_STEP) & (length[active] == 1) & (iteration < iterations // 2)
        good = _usable(g, gradient) & ((gain > 0) | tiny)
        change = step + multiplier[:, None] * (gradient - now.gradient) / slope[:, None]
        learn = good & (np.abs(distance) < 1)
        inverse.learn(active[learn], step[learn], change[learn])
        inverse.forget(active[length[active] < _MISLED])
        length[active] = _next_length(length[active], good)
        at.move(active[good], (now.u + step)[good], g[good], gradient[good])
    return at


@np.errstate(all="ignore")
def worst_on_sphere(
    surfaces: Surfaces, beta: Array, direction: Array, which: Index, iterations: int = 100
) -> tuple[Points, Array]:
    """min g(u) subject to |u| = β (Tu, Choi and Park 1999), and the directions a with u = βa.

    The first step is that of the advanced mean value method. For a negative β, g is maximized.
    """
    direction = direction.copy()
    u = beta[:, None] * direction
    at = Points(which, u, *surfaces.linearize(u, which), np.zeros(len(u), bool))
    inverse = _InverseHessians(len(at), surfaces.dims)
    length = np.ones(len(at))

    def downhill(gradient: Array, a: Array) -> Array:
        alpha = -gradient / np.maximum(_norm(gradient), TINY)[:, None]
        return alpha - _dot(alpha, a)[:, None] * a

    for iteration in range(iterations + 1):
        slant = downhill(at.gradient, direction)
        at.converged = np.isfinite(at.g) & (_norm(slant) < 10 * surfaces.tolerance)
        active = np.flatnonzero(np.isfinite(at.g) & ~at.converged & (length > _SHORTEST))
        if not len(active) or iteration == iterations:
            break
        now = at[active]
        a = direction[active]
        forward = np.maximum(_dot(now.alpha, a), _LEAST_FORWARD)[:, None]
        trial = forward * a + length[active, None] * inverse.times(active, slant[active])
        trial /= _norm(trial)[:, None]
        g, gradient = surfaces.linearize(beta[active, None] * trial, now.which)
        good = np.isfinite(g + _norm(gradient)) & ((now.g - g) * beta[active] >= -1e-12 * now.slope)
        change = slant[active] - downhill(gradient, trial)
        inverse.learn(active[good], (trial - a)[good], change[good])
        length[active] = _next_length(length[active], good)
        direction[active[good]] = trial[good]
        at.move(active[good], (beta[active, None] * trial)[good], g[good], gradient[good])
    at.converged |= np.isfinite(at.g) & (
        length <= _SHORTEST
    )  # a kink, from which every way is uphill
    return at, direction
