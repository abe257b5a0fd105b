"""The probability that any of hundreds of planes is crossed, as a smooth function of their own.

Far in the tail the way in which planes overlap hardly changes with their distances. So

    P = Σᵢ maxⱼ (Gᵢⱼ pⱼ),

where row i of the table G is a sampled failure, and Gᵢⱼ says how deep it lies beyond plane j: the
spectral measure of extreme-value theory (de Haan and Resnick 1977). Each column sums to 1, so a
single plane is exact, planes that exclude each other add up, and parallel ones give the largest pⱼ.

That largest has a kink wherever two modes are equally likely to fail, as a shared strength makes
them in an optimum. So it is rounded off as a norm of high order.
"""

import numpy as np

from torchrel.analysis.first_order.surfaces import Array

_ORDER = 100.0
"""Of the norm. Modes that tie then differ by about 0.003 in β, or 0.03% in a structure's cost."""

_FAILURES_A_PLANE = 16
_FEWEST_FAILURES = 1024
_LARGEST_EXPONENT = 250.0  # well inside float64, also as the product of two such factors


class Union:
    """Of the planes α·u ≥ β, with `alpha` [planes, dims] and the distances near `beta`."""

    def __init__(self, alpha: Array, beta: Array, random: np.random.Generator) -> None:
        self._log_table = _ORDER * _log_table(alpha, beta, random)
        self._centre = np.full(len(beta), np.inf)
        self._powers = self._log_table
        self._log_largest = np.zeros(0)

    def __call__(self, log_p: Array) -> tuple[float, Array]:
        """ln P from each plane's ln p, and its gradient, which is each plane's share of P."""
        exponents = _ORDER * (log_p - log_p.max())
        if np.abs(exponents - self._centre).max() > _LARGEST_EXPONENT:
            self._recentre(exponents)
        factors = np.exp(exponents - self._centre)
        sums = self._powers @ factors
        terms = np.exp((np.log(sums) + self._log_largest) / _ORDER)
        shares = (terms / sums) @ self._powers * factors / terms.sum()
        return float(np.log(terms.sum()) + log_p.max()), shares

    def _recentre(self, exponents: Array) -> None:
        """Take the exponentials once, so that each evaluation near here is a matrix product."""
        self._centre = exponents
        logs = self._log_table + exponents
        self._log_largest = logs.max(1)
        logs -= self._log_largest[:, None]
        self._powers = np.exp(np.maximum(logs, -2 * _LARGEST_EXPONENT - 40, out=logs), out=logs)


def _log_table(alpha: Array, beta: Array, random: np.random.Generator) -> Array:
    """ln G [failures, planes], from as many failures beyond each plane (Owen et al. 2019)."""
    from scipy.special import log_ndtr, logsumexp, ndtri_exp

    count = len(beta)
    each = max(_FAILURES_A_PLANE, -(-_FEWEST_FAILURES // count))
    source = np.arange(count).repeat(each)
    correlation = alpha @ alpha.T
    own_scatter = np.sqrt(np.clip(1 - np.diag(correlation), 0, 1))  # of a mode with no direction
    correlation[np.diag_indices(count)] = 1
    factor = alpha if alpha.shape[1] <= count else np.linalg.qr(alpha.T).R.T
    scores = random.standard_normal((len(source), factor.shape[1])) @ factor.T
    scores += random.standard_normal(scores.shape) * own_scatter * (own_scatter > 0.5)

    log_p = log_ndtr(-beta)
    strata = (np.tile(np.arange(each), count) + 0.5) / each
    beyond = -ndtri_exp(log_p[source] + np.log(strata))
    scores += (beyond - scores[np.arange(len(source)), source])[:, None] * correlation[source]

    log_weights = -np.log((scores > beta) @ np.exp(log_p.min() - log_p))
    depths = log_p - log_ndtr(-scores)
    logs: Array = log_weights[:, None] + depths - depths.max(1, keepdims=True)
    logs -= logsumexp(logs, axis=0)
    return logs
