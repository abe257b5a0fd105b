"""Searches for design points, forward and inverse, on many limit states at once.

Both are quasi-Newton methods with a line search. Every search that is still running takes one
trial step in each call of the model, so a short step for one costs the others nothing.
"""

from dataclasses import dataclass

import numpy as np

from torchrel.analysis.surfaces import Array, Index, Surfaces

HORIZON = 37.5
"""Beyond this distance from the origin, a probability is 0 in float64."""
_LONGEST_STEP = 6.0
_LEAST_CURVATURE = 0.02  # of a step that is learnt from; on a plane the curvature is 1
_MEMORY = 40  # steps, after which a search starts its Hessian afresh


@dataclass
class Points:
    """Where each search stands."""

    which: Index
    u: Array
    g: Array
    gradient: Array
    converged: np.ndarray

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
        return -self.gradient / np.maximum(self.slope, 1e-300)[:, None]

    @property
    def beta(self) -> Array:
        return _dot(self.alpha, self.u) + self.g / np.maximum(self.slope, 1e-300)

    def __getitem__(self, rows: np.ndarray) -> "Points":
        return Points(*(part[rows] for part in vars(self).values()))

    def __add__(self, other: "Points") -> "Points":
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Points(*(np.concatenate(pair) for pair in pairs))

    def __len__(self) -> int:
        return len(self.which)

    def move(self, rows: Index, u: Array, g: Array, gradient: Array) -> None:
        self.u[rows], self.g[rows], self.gradient[rows] = u, g, gradient


def _dot(a: Array, b: Array) -> Array:
    product: Array = np.vecdot(a, b)
    return product


def _norm(a: Array) -> Array:
    return np.sqrt(_dot(a, a))


def _usable(g: Array, gradient: Array) -> np.ndarray:
    return np.isfinite(g + _norm(gradient)) & (_norm(gradient) > 0)


def started(surfaces: Surfaces, u: Array, which: Index) -> Points:
    """The searches at `u`. One that stands where its limit state has no slope is moved aside."""
    points = Points(which, u.copy(), *surfaces.linearize(u, which), np.zeros(len(u), bool))
    aside = np.sin(np.arange(1, surfaces.dims + 1) * np.e)
    for distance in (0.5, -2.0):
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

    def times(self, rows: Index, vectors: Array) -> Array:
        steps = self._steps[rows]
        halves = self._halves[rows]
        column = vectors[:, :, None]
        update = halves.mT @ (steps @ column) + steps.mT @ (halves @ column)
        product: Array = vectors + update[:, :, 0]
        return product

    def learn(self, rows: Index, step: Array, change: Array) -> None:
        """From a step and its change in the gradient, where the curvature is safely positive."""
        curvature = _dot(step, change)
        safe = curvature > _LEAST_CURVATURE * _dot(step, step) + 1e-300
        if not safe.any():
            return
        rows = rows[safe]
        step = step[safe]
        change = change[safe]
        self.forget(rows[self._used[rows] == _MEMORY])
        rho = 1 / curvature[safe, None]
        pulled = self.times(rows, change)
        half = rho * (1 + rho * _dot(change, pulled)[:, None]) / 2 * step - rho * pulled
        if self._used[rows].max() == self._steps.shape[1]:
            room = np.zeros((len(self._used), 4, step.shape[1]))
            self._steps = np.concatenate([self._steps, room], 1)
            self._halves = np.concatenate([self._halves, room], 1)
        self._steps[rows, self._used[rows]] = step
        self._halves[rows, self._used[rows]] = half
        self._used[rows] += 1

    def forget(self, rows: Index) -> None:
        self._steps[rows] = 0
        self._halves[rows] = 0
        self._used[rows] = 0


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
        alpha, slope = at.alpha, at.slope
        off_axis = _norm(at.u - _dot(alpha, at.u)[:, None] * alpha)
        usable = _usable(at.g, at.gradient)
        at.converged = usable & (off_axis < tolerance * 4) & (np.abs(at.g) < tolerance * slope)
        rows = np.flatnonzero(usable & ~at.converged & (length > 1e-6) & (_norm(at.u) < HORIZON))
        if not len(rows) or iteration == iterations:
            break
        now = at[rows]
        slope = slope[rows]
        normal = -alpha[rows]  # g is scaled to a slope of 1 throughout
        along = inverse.times(rows, normal)
        distance = now.g / slope
        multiplier = (distance - _dot(along, now.u)) / _dot(along, normal)
        step = -inverse.times(rows, now.u) - multiplier[:, None] * along
        step *= (length[rows] * np.minimum(1, _LONGEST_STEP / _norm(step)))[:, None]
        g, gradient = surfaces.linearize(now.u + step, now.which)
        penalty = 2 * np.maximum(np.abs(multiplier), _norm(now.u)) + 0.1
        gain = penalty * (np.abs(distance) - np.abs(g) / slope) - _dot(now.u + step / 2, step)
        # Beside the solution the merit cannot tell a good step from a bad one (Maratos).
        tiny = (_norm(step) < 0.02) & (length[rows] == 1) & (iteration < iterations // 2)
        good = _usable(g, gradient) & ((gain > 0) | tiny)
        change = step + multiplier[:, None] * (gradient - now.gradient) / slope[:, None]
        learn = good & (np.abs(distance) < 1)
        inverse.learn(rows[learn], step[learn], change[learn])
        inverse.forget(rows[length[rows] < 0.01])
        length[rows] = np.where(good, np.minimum(1, 4 * length[rows]), length[rows] / 2)
        at.move(rows[good], (now.u + step)[good], g[good], gradient[good])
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
        alpha = -gradient / np.maximum(_norm(gradient), 1e-300)[:, None]
        return alpha - _dot(alpha, a)[:, None] * a

    for iteration in range(iterations + 1):
        slant = downhill(at.gradient, direction)
        at.converged = np.isfinite(at.g) & (_norm(slant) < 10 * surfaces.tolerance)
        rows = np.flatnonzero(np.isfinite(at.g) & ~at.converged & (length > 1e-6))
        if not len(rows) or iteration == iterations:
            break
        now, a = at[rows], direction[rows]
        forward = np.maximum(_dot(now.alpha, a), 0.3)[:, None]
        trial = forward * a + length[rows, None] * inverse.times(rows, slant[rows])
        trial /= _norm(trial)[:, None]
        g, gradient = surfaces.linearize(beta[rows, None] * trial, now.which)
        good = np.isfinite(g + _norm(gradient)) & ((now.g - g) * beta[rows] >= -1e-12 * now.slope)
        change = slant[rows] - downhill(gradient, trial)
        inverse.learn(rows[good], (trial - a)[good], change[good])
        length[rows] = np.where(good, np.minimum(1, 4 * length[rows]), length[rows] / 2)
        direction[rows[good]] = trial[good]
        at.move(rows[good], (beta[rows, None] * trial)[good], g[good], gradient[good])
    at.converged |= np.isfinite(at.g) & (length <= 1e-6)  # a kink, from which every way is uphill
    return at, direction
