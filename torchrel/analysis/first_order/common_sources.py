"""Dependence through common sources: the generalized Dunnett-Sobel model.

Zᵢ = sᵢ Uᵢ + Σₖ rᵢₖ Sₖ with sᵢ² = 1 - Σₖ rᵢₖ², so that ρᵢⱼ = Σₖ rᵢₖ rⱼₖ and the components are
independent given the sources S (Nguyen, Song and Paulino, equation 17).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchrel.analysis.first_order.surfaces import Array
from torchrel.probability.mixture import Mixture
from torchrel.probability.special import TINY, gauss_legendre, normal_cdf, normal_log_pdf
from torchrel.probability.streams import REPLICATES, SobolStream

_FEW_SOURCES = 3  # up to which a fit with fewer sources than the guesses give is looked for
_AXIS_STEPS = 40
_EXCESS_WEIGHT = 10  # in a least-squares fit, of loadings whose squares sum to more than 1
_LEAST_OWN = 2e-2  # of a component's deviation; less makes the integrand a step
_LEAST_OWN_OF_ONE = 2e-3  # one source allows a finer grid
_FIRST_STEP = 0.45  # of the trapezoid rule, over the width of the sharpest component
_FIRST_REACH = 8.0
_REFINEMENT = 1.6
_COARSE_ERROR = 1e-4  # of every second node alone; that of the whole rule is about its square
_CENTRES = 24  # of the mixture, on the nearest components
_STAGES = (0.3, 0.6, 0.85, 1.0)  # of β, on the way out
_STAGE_NODES = 4096
_AT_ORIGIN = 0.05  # the share of the original density, which bounds the weights
_PAIR_NODES = 48
_EXACT = 1e-8
_GRID_WORK = 2**23  # the most nodes times components for quadrature
_SOBOL_NODES = 2**15
_LIMIT_NODES = 2**13  # fewer will do on a limit, where the event is no longer rare


def fit_loadings(
    correlation: Array, sources: int | None = None, shared: Array | None = None
) -> Array:
    """Loadings r [components, sources] whose products match the correlations off the diagonal.

    With no number of `sources` given, the fewest that fit exactly are used. `shared` is a guess
    at each Σₖ rᵢₖ². A little of each component is kept its own, so that the integrand is smooth.
    """
    size = len(correlation)
    strongest = np.abs(correlation - np.eye(size)).max(1)
    if sources == 0 or strongest.max() < _EXACT:
        return np.zeros((size, 0))
    if sources is not None:
        return _softened(
            _least_squares(correlation, _principal_axes(correlation, strongest, sources))
        )
    # With equal residuals, the smallest eigenvalue is each component's own and the rest is shared.
    guesses = [np.full(size, 1 - max(np.linalg.eigvalsh(correlation)[0], 0.0))]
    if shared is not None:
        guesses.append(shared)
    fits = [_factor(correlation, guess, size) for guess in guesses]
    fits = [r[:, (r**2).sum(0) > _EXACT / 10] for r in fits]
    best = min(
        (r for r in fits if fit_error(correlation, r) < _EXACT or r is fits[0]),
        key=lambda r: r.shape[1],
    )
    for count in range(1, min(best.shape[1], _FEW_SOURCES + 1)):
        trial = _principal_axes(correlation, strongest, count)
        if fit_error(correlation, trial) < _EXACT and (trial**2).sum(1).max() < 1:
            return _softened(trial)
    return _softened(best)


def fit_error(correlation: Array, loadings: Array) -> float:
    """The largest error in a correlation."""
    error = correlation - loadings @ loadings.T
    return float(np.abs(error - np.diag(np.diag(error))).max())


def _factor(correlation: Array, shared: Array, count: int) -> Array:
    values, vectors = np.linalg.eigh(correlation - np.diag(1 - shared))
    loadings: Array = (vectors * np.sqrt(values.clip(0)))[:, ::-1][:, :count]
    # An eigenvector's sign is arbitrary, so it is fixed to be the same from call to call.
    signs = np.sign(np.sqrt(np.arange(1, len(loadings) + 1)) @ loadings)
    return loadings * np.where(signs < 0, -1.0, 1.0)


def _principal_axes(correlation: Array, shared: Array, count: int) -> Array:
    for _ in range(_AXIS_STEPS):
        loadings = _factor(correlation, shared, count)
        before = shared
        shared = (loadings**2).sum(1).clip(max=1)
        if np.abs(shared - before).max() < _EXACT / 100:
            break
    return loadings


def _least_squares(correlation: Array, start: Array) -> Array:
    from scipy.optimize import minimize

    def misfit(flat: Array) -> tuple[float, Array]:
        r = flat.reshape(start.shape)
        error = r @ r.T - correlation  # on the diagonal, only an excess over 1 counts
        np.fill_diagonal(error, _EXCESS_WEIGHT * np.diag(error).clip(0))
        value = (error**2).sum() - (1 - 1 / _EXCESS_WEIGHT) * (np.diag(error) ** 2).sum()
        return float(value), 4 * (error @ r).ravel()

    best = minimize(misfit, start.ravel(), jac=True, method="L-BFGS-B", tol=1e-16)
    return np.asarray(best.x).reshape(start.shape)


def _softened(loadings: Array) -> Array:
    least_std = _LEAST_OWN_OF_ONE if loadings.shape[1] == 1 else _LEAST_OWN
    length = np.linalg.norm(loadings, axis=1, keepdims=True)
    return np.asarray(loadings * np.minimum(1, math.sqrt(1 - least_std**2) / length.clip(1e-9)))


def scores_given(beta: Tensor, loadings: Tensor, sources: Tensor) -> Tensor:
    """z [components, nodes] with Pᵢ(s) = Φ(z) (equation 22)."""
    residual_std = (1 - (loadings**2).sum(1, keepdim=True)).sqrt()
    return (loadings @ sources.T - beta[:, None]) / residual_std


@dataclass(frozen=True)
class Rule:
    """Nodes [n, sources] and weights for the integral over the sources (equation 16)."""

    nodes: Tensor
    weights: Tensor
    error: float
    """An estimate of its relative error."""
    terms: Tensor
    centres: Mixture | None = None
    """Where the event lies among the sources, if the nodes were drawn and form no grid."""

    def pruned(self) -> "Rule":
        """Without the nodes that add nothing to the integral that it was made for."""
        matters = self.terms >= max(1e-17, 1e-9 * self.error) * self.terms.sum()
        kept = {name: getattr(self, name)[matters] for name in ("nodes", "weights", "terms")}
        return replace(self, **kept)


def integration_rule(
    beta: Tensor, loadings: Tensor, probability: Callable[[Tensor], Tensor], size: int
) -> Rule:
    """For the event whose `probability` follows from `scores_given`, and takes `size` work."""
    if not loadings.shape[1]:
        return Rule(beta.new_zeros(1, 0), beta.new_ones(1), 0.0, beta.new_ones(1))
    with torch.no_grad():
        return _trapezoid(beta, loadings, probability, size) or _sobol(beta, loadings, probability)


def _trapezoid(
    beta: Tensor, loadings: Tensor, probability: Callable[[Tensor], Tensor], size: int
) -> Rule | None:
    """On a Gaussian integrand the trapezoid rule converges faster than geometrically.

    The grid lies on the loadings' principal axes, and is refined until every second node alone
    gives four digits. None if that takes too many nodes.
    """
    axes = torch.linalg.svd(loadings, full_matrices=False).Vh
    residual_std = (1 - (loadings**2).sum(1, keepdim=True)).sqrt()
    steps = (_FIRST_STEP / ((loadings @ axes.T).abs() / residual_std).amax(0).clamp(min=1)).tolist()
    reach = _FIRST_REACH
    while True:
        halves = [2 * math.ceil(reach / step / 2) for step in steps]
        if math.prod(2 * half + 1 for half in halves) * size > _GRID_WORK:
            return None
        lines = [
            step * torch.arange(-half, half + 1, dtype=beta.dtype, device=beta.device)
            for step, half in zip(steps, halves, strict=True)
        ]
        grid = torch.stack(torch.meshgrid(*lines, indexing="ij"))
        weights = normal_log_pdf(grid).sum(0).exp().reshape(-1) * math.prod(steps)
        nodes = (axes.T @ grid.reshape(len(steps), -1)).T
        terms = weights * probability(scores_given(beta, loadings, nodes))
        fine = terms.sum().item()
        coarse = terms.reshape(grid.shape[1:])[(slice(None, None, 2),) * len(steps)].sum().item()
        error = abs(coarse * 2 ** len(steps) - fine) / max(fine, TINY)
        needed = math.sqrt(44 - 2 * math.log(max(fine, TINY)))  # leaves out a share of 1e-9
        if needed > reach:
            reach = needed + 0.5
        elif error > _COARSE_ERROR:
            steps = [step / _REFINEMENT for step in steps]
        else:
            return Rule(nodes, weights, error**2, terms)


def _sobol(beta: Tensor, loadings: Tensor, probability: Callable[[Tensor], Tensor]) -> Rule:
    """Sobol points from a mixture that follows the event outwards as β grows to its full size."""
    stream = SobolStream(1 + loadings.shape[1], (0,), beta.device)
    nearest = beta.abs().argsort()[:_CENTRES]
    origin = Mixture.spheres(loadings.new_zeros(1, loadings.shape[1]))
    means = (beta[:, None] * loadings)[nearest]
    shares = torch.ones_like(beta[nearest])
    for scale, count in [*((scale, _STAGE_NODES) for scale in _STAGES), (1.0, _SOBOL_NODES)]:
        centres = Mixture.spheres(scale * means, shares)
        mixture = Mixture.joined([(centres, 1 - _AT_ORIGIN), (origin, _AT_ORIGIN)])
        nodes = mixture.sample(stream.points(0, count))
        weights = mixture.weights(nodes)
        terms = weights * probability(scores_given(scale * beta, loadings, nodes))
        parts = mixture.log_ratios(nodes)[:-1].softmax(0) * terms / terms.sum().clamp(min=TINY)
        means = (parts @ nodes / scale + 1e-3 * means) / (parts.sum(1, keepdim=True) + 1e-3)
        shares = parts.sum(1) + 0.1 / len(shares)
    replicates = terms.reshape(-1, REPLICATES).mean(0)
    error = replicates.std() / math.sqrt(REPLICATES) / replicates.mean().clamp(min=TINY)
    return Rule(nodes, weights / _SOBOL_NODES, error.item(), terms, centres)


def on_limit(beta: Tensor, loading: Tensor, centres: Mixture) -> tuple[Tensor, Tensor]:
    """Nodes and weights for the sources, given that one component is at its limit Z = β.

    They are normal about β r, with the covariance I - r rᵀ. Across r they follow the `centres`.
    """
    along = loading / loading.norm().clamp(min=TINY)
    across = Mixture.spheres(
        centres.means - (centres.means @ along)[:, None] * along, centres.shares
    )
    origin = Mixture.spheres(torch.zeros_like(along[None]))
    mixture = Mixture.joined([(across, 0.5), (origin, 0.5)])
    w = mixture.sample(SobolStream(1 + len(along), (0,), beta.device).points(0, _LIMIT_NODES))
    residual_std = (1 - loading @ loading).sqrt()
    nodes = beta * loading + w - (1 - residual_std) * (w @ along)[:, None] * along
    return nodes, mixture.weights(w) / _LIMIT_NODES


def both_fail(beta: Tensor, correlation: Tensor) -> Tensor:
    """P(Zᵢ ≥ βᵢ, Zⱼ ≥ βⱼ) for every pair: Plackett's integral in arcsin ρ, by Gauss's rule."""
    nodes, weights = gauss_legendre(_PAIR_NODES, beta.device)
    top = correlation.clamp(-1 + 1e-12, 1 - 1e-12).asin()
    angle = top[..., None] * (nodes + 1) / 2
    a = beta[:, None, None]
    b = beta[None, :, None]
    density = torch.exp(-(a * a + b * b - 2 * a * b * angle.sin()) / (2 * angle.cos() ** 2))
    p = normal_cdf(-beta)
    return (p[:, None] * p[None] + top * (density @ weights) / (4 * math.pi)).clamp(min=0)
