"""All the design points of each limit state, with their curvatures and their derivatives."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import FunctionCtx

from torchrel.analysis.first_order.search import HORIZON, Points, nearest_failure, started
from torchrel.analysis.first_order.surfaces import Array, Index, Surfaces, array, gradient_of
from torchrel.engine.transforms.guards import USE_DIFFERENCES, first_order_only, is_batched
from torchrel.engine.upstream import Refusal, edges_behind, leaves_of

_RESTARTS = 4  # rounds of searches from saddles and from probes
_SAME_POINT = 0.1  # the distance within which two searches have found one design point
_ON_ORIGIN = 1e-6  # a β this small has no side
_BESIDE_SADDLE = 0.5  # of β, along the direction in which the limit state comes nearer
_BLIND_RADIUS = 5.0  # of the probes of a limit state that has no design point
_STARTS_EACH = 4  # from the probes of one limit state, in one round
_NO_SLOPE = 1e-9  # a direction cosine
_MATTERS = 0.1  # a fall in the limit state, as a distance
_FLAT = 1e-4  # how near 1 + βκ is to 0 on a ridge of equally near points
_FARTHER = 2.0  # a design point this much farther than the nearest is left out
_SIDESTEPS = (-6.0, -3.0, 3.0, 6.0)  # in an input that has no slope

_NO_SECOND = (
    "FORM's second derivative needs curvature=True, and a model and marginals in plain torch, with "
    f"no black box, autograd.Function, compiled code or field of over 500 terms; {USE_DIFFERENCES}"
)
_NO_THIRD = "FORM has no third derivative; take differences of the second"
_ON_RIDGE = f"β has no second derivative where the design points form a ridge; {USE_DIFFERENCES}"


@dataclass
class Survey:
    """What the searches found on the limit states numbered 0 to count - 1."""

    points: Points
    """The design points, by limit state and nearest first."""
    origin_fails: np.ndarray
    lost: Points
    """The first search of each limit state that has no design point."""
    saddles: set[int] = field(default_factory=set)
    ridges: set[int] = field(default_factory=set)
    hessians: Array | None = None

    @property
    def stuck(self) -> list[int]:
        """Limit states that may well fail somewhere, though no search converged."""
        with np.errstate(all="ignore"):
            distance = np.fmax(np.abs(self.lost.beta), np.linalg.norm(self.lost.u, axis=1))
        return [int(k) for k in self.lost.which[~(distance > HORIZON)]]


def survey(
    surfaces: Surfaces, count: int, iterations: int = 100, probes: int = 0, curvature: bool = False
) -> Survey:
    """Search from the origin; then from beside each saddle, and from unexplained failures.

    Args:
        probes: how many points to try for failures that the known design points do not explain.
        curvature: whether to compute the Hessians, which is how saddles are recognized.
    """
    which = np.arange(count)
    origin = np.zeros((count, surfaces.dims))
    first = started(surfaces, origin, which)
    moved = first.u.any(1)
    origin_fails = first.g <= 0
    if moved.any():
        origin_fails[moved] = surfaces.values(origin[moved], which[moved]) <= 0
    first = nearest_failure(surfaces, first, iterations)
    found = Survey(Points.none(surfaces.dims), origin_fails, first)
    found.hessians = np.zeros((0, surfaces.dims, surfaces.dims)) if curvature else None
    searched = first
    tried = None
    for _ in range(_RESTARTS):
        starts = _admit(surfaces, found, searched)
        if probes and tried is None:
            tried = _Probes(surfaces, found, probes)
        if tried is not None:
            starts += tried.unexplained(found)
        if not starts:
            break
        u, owners = (np.concatenate(part) for part in zip(*starts, strict=True))
        searched = nearest_failure(surfaces, started(surfaces, u, owners), iterations)
    else:
        _admit(surfaces, found, searched)
    found.lost = first[~np.isin(which, found.points.which)]
    return found


def _admit(surfaces: Surfaces, found: Survey, new: Points) -> list[tuple[Array, Index]]:
    """Add the true, new design points to the survey. Returns starts beside the saddles."""
    with np.errstate(all="ignore"):
        facing = ((new.beta <= 0) == found.origin_fails[new.which]) | (
            np.abs(new.beta) < _ON_ORIGIN
        )
    known = len(found.points)
    both = found.points + new[new.converged & facing]
    new = both[np.array([row for row in distinct(both) if row >= known], dtype=np.intp)]
    starts = []
    if found.hessians is not None and len(new):
        hessians = array(surfaces.second_order(surfaces.tensor(new.u), new.which, False)[1])
        hessians = np.nan_to_num(hessians, posinf=0.0, neginf=0.0)
        kappa = curvature_matrix(surfaces.tensor(new.gradient), surfaces.tensor(hessians))
        values, vectors = np.linalg.eigh(new.beta[:, None, None] * array(kappa))
        flat = max(_FLAT, 10 * surfaces.tolerance)
        saddle = 1 + values[:, 0] < -flat
        found.saddles |= set(new.which[saddle].tolist())
        found.ridges |= set(new.which[np.abs(1 + values[:, 0]) <= flat].tolist())
        aside = _BESIDE_SADDLE * np.abs(new.beta[saddle, None]) * vectors[saddle, :, 0]
        if saddle.any():
            starts = [(new.u[saddle] + sign * aside, new.which[saddle]) for sign in (1, -1)]
        new = new[~saddle]
        found.hessians = np.concatenate([found.hessians, hessians[~saddle]])
    points = found.points + new
    distance = np.abs(points.beta)
    nearest = np.full(len(found.origin_fails), np.inf)
    np.minimum.at(nearest, points.which, distance)
    order = np.lexsort((distance, points.which))
    order = order[(distance < nearest[points.which] + _FARTHER)[order]]
    found.points = points[order]
    found.hessians = None if found.hessians is None else found.hessians[order]
    return starts


def distinct(points: Points, apart: float = _SAME_POINT) -> list[int]:
    """The rows that repeat no earlier point of their limit state."""
    kept: dict[int, list[int]] = {}
    for row, which in enumerate(points.which.tolist()):
        others = kept.setdefault(which, [])
        if not others or np.linalg.norm(points.u[others] - points.u[row], axis=1).min() > apart:
            others.append(row)
    return sorted(row for rows in kept.values() for row in rows)


class _Probes:
    """Fixed points around each limit state's origin, a little beyond its nearest design point."""

    def __init__(self, surfaces: Surfaces, found: Survey, count: int) -> None:
        points = found.points
        states = len(found.origin_fails)
        dims = surfaces.dims
        axes = np.concatenate([np.eye(dims), -np.eye(dims)])[: count // 2]
        spread = np.random.default_rng(0).standard_normal((count - len(axes), dims))
        spread /= np.linalg.norm(spread, axis=1, keepdims=True) / max(1.0, np.sqrt(dims) / 1.5)
        self.u = np.tile(np.concatenate([axes, spread]), (states, 1, 1))
        radius = np.full(states, _BLIND_RADIUS)
        rows = np.unique(points.which, return_index=True)[1]
        radius[points.which[rows]] = np.abs(points.beta[rows]) + _FARTHER
        self.u[points.which[rows], -1] = -points.alpha[rows] * np.sign(points.beta[rows, None])
        self.u *= radius[:, None, None]
        g = surfaces.values(self.u.reshape(-1, dims), np.arange(states).repeat(count))
        g = g.reshape(states, count)
        self.open = np.where(found.origin_fails[:, None], g > 0, g <= 0)

    def unexplained(self, found: Survey) -> list[tuple[Array, Index]]:
        """A few probes of each limit state that crossed it far from every tangent plane."""
        points = found.points
        reach = np.einsum("nkd,nd->nk", self.u[points.which], points.u)
        np.logical_and.at(self.open, points.which, reach < 0.5 * points.beta[:, None] ** 2)
        chosen = self.open & (self.open.cumsum(1) <= _STARTS_EACH)
        self.open &= ~chosen
        return [(self.u[chosen], chosen.nonzero()[0])] if chosen.any() else []


def unseen_inputs(surfaces: Surfaces, points: Points, inputs: int, most: int) -> list[int]:
    """Those of the first `inputs` that have no slope at a design point, and yet matter.

    Up to `most` are moved, each alone, from the nearest design points.
    """
    flat = np.abs(points.alpha[:, :inputs]) < _NO_SLOPE
    if not flat.any():
        return []
    nearest = np.argsort(points.beta)
    pairs = np.argwhere(flat[nearest] & (points.beta[nearest, None] < points.beta.min() + _FARTHER))
    pairs = pairs[:: 1 + len(pairs) // (most + 1)][:most]
    if not len(pairs):
        return []
    at = points[nearest[pairs[:, 0]].repeat(len(_SIDESTEPS))]
    entries = pairs[:, 1].repeat(len(_SIDESTEPS))
    u = at.u.copy()
    u[np.arange(len(u)), entries] += np.tile(_SIDESTEPS, len(pairs))
    falls = surfaces.values(u, at.which) < at.g - _MATTERS * at.slope
    found: list[int] = np.unique(entries[falls]).tolist()
    return found


def curvature_matrix(gradient: Tensor, hessian: Tensor) -> Tensor:
    """The Hessian within the tangent plane, over the slope. Its eigenvalues are the curvatures."""
    slope = gradient.norm(dim=1)[:, None, None]
    eye = torch.eye(gradient.shape[1], dtype=gradient.dtype, device=gradient.device)
    project = eye - gradient[:, :, None] * gradient[:, None, :] / slope**2
    matrix: Tensor = project @ hessian @ project / slope
    return matrix


def differentiable(
    surfaces: Surfaces, points: Points, hessians: Array | None, turn: bool
) -> tuple[Tensor, Tensor]:
    """β and α, with the derivatives that the optimality conditions give them.

    α is held still unless it may `turn`. Given the `hessians`, β has a second derivative too.
    """
    u, gradient, beta, alpha = (
        surfaces.tensor(a) for a in (points.u, points.gradient, points.beta, points.alpha)
    )
    if not torch.is_grad_enabled() or not len(points):
        return beta, alpha
    has_second = hessians is not None and not surfaces.is_outside
    at = u.clone().requires_grad_(has_second)
    g = surfaces.margins(at, points.which)
    if not any(leaf is not at for leaf in leaves_of(g)):
        return beta, alpha
    has_second = has_second and _is_twice_differentiable(g)
    if not (turn or has_second):
        return beta + first_order_only(_change(g) / gradient.norm(dim=1), _NO_SECOND), alpha

    if hessians is None:
        hessian = surfaces.second_order(u, points.which, differentiable=False)[1]
    else:
        hessian = surfaces.tensor(hessians)
    if at.requires_grad:
        moving = gradient_of(g, at, differentiable=True)
    else:
        moving = surfaces.slopes(u.clone().requires_grad_(), points.which, differentiable=True)[1]
    conditions = _Optimality(beta, alpha, gradient, hessian)
    if has_second:
        d_beta = _BetaChange.apply(conditions, g, moving)
    else:
        d_beta = first_order_only(_change(g) / conditions.slope, _NO_SECOND)
    return beta + d_beta, alpha + conditions.d_alpha(g, moving) if turn else alpha


def _change(value: Tensor) -> Tensor:
    """Zero, with the value's derivatives."""
    return value - value.detach()


def _is_twice_differentiable(g: Tensor) -> bool:
    """A custom backward pass may lose its own derivatives without a word, so each must say."""
    custom = [node for node, _ in edges_behind([g]) if isinstance(node, FunctionCtx)]
    return all(getattr(node, "is_twice_differentiable", False) for node in custom)


@dataclass(frozen=True)
class _Optimality:
    """The conditions g(βα) = 0 and α = -∇g/|∇g|, and how their solution moves.

    The methods take g and ∇g at the fixed points, as functions of the parameters.
    """

    beta: Tensor
    alpha: Tensor
    gradient: Tensor
    hessian: Tensor

    @property
    def slope(self) -> Tensor:
        slope: Tensor = self.gradient.norm(dim=1)
        return slope

    @property
    def stiffness(self) -> Tensor:
        """I + βK, where K is the curvature matrix."""
        eye = torch.eye(self.alpha.shape[1], dtype=self.alpha.dtype, device=self.alpha.device)
        return eye + self.beta[:, None, None] * curvature_matrix(self.gradient, self.hessian)

    def _d_gradient(self, moving: Tensor, d_u: Tensor) -> Tensor:
        return _change(moving) + (self.hessian @ d_u[..., None])[..., 0]

    def _along(self, g: Tensor) -> Tensor:
        """α dβ, where dβ = ∂g/|∇g|."""
        return self.alpha * (_change(g) / self.slope)[:, None]

    def d_alpha(self, g: Tensor, moving: Tensor) -> Tensor:
        """From (I + βK) dα = -P (∂∇g + Hα dβ)/|∇g|, where P projects on the tangent plane."""
        pull = self._d_gradient(moving, self._along(g))
        pull = (self.alpha * (self.alpha * pull).sum(1, keepdim=True) - pull) / self.slope[:, None]
        inverse: Tensor = torch.linalg.pinv(self.stiffness, atol=_FLAT, hermitian=True)
        return (inverse @ pull[..., None])[..., 0]

    def weights(self, g: Tensor, moving: Tensor) -> tuple[Tensor, Tensor]:
        """Those of ∂g and ∂∇g in dβ = (∂g + du·∂∇g)/|∇g|, as the design point moves by du."""
        d_u = self._along(g) + self.beta[:, None] * self.d_alpha(g, moving)
        slope = self.slope - (self.alpha * self._d_gradient(moving, d_u)).sum(1)
        return 1 / slope, d_u / self.slope[:, None]

    @property
    def is_on_ridge(self) -> Tensor:
        on_ridge: Tensor = torch.linalg.eigvalsh(self.stiffness)[:, 0] <= _FLAT
        return on_ridge


class _BetaChange(torch.autograd.Function):
    """Zero, with β's first and second derivatives. The second costs nothing until it is wanted."""

    @staticmethod
    def forward(ctx: Any, conditions: _Optimality, g: Tensor, moving: Tensor) -> Tensor:
        ctx.conditions = conditions
        ctx.save_for_backward(g, moving)
        return torch.zeros_like(g)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[None, Tensor, Tensor | None]:
        conditions: _Optimality = ctx.conditions
        if not torch.is_grad_enabled():
            return None, grad / conditions.slope, None
        g, moving = ctx.saved_tensors
        of_g, of_moving = (first_order_only(w, _NO_THIRD) for w in conditions.weights(g, moving))
        if (on_ridge := conditions.is_on_ridge).any() and (
            is_batched(grad) or grad[on_ridge].any()
        ):
            of_g = of_g + Refusal.apply(_ON_RIDGE, g)
        return None, grad * of_g, grad[:, None] * of_moving
