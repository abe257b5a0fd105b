"""Basis values: the strength that a share of the material exceeds, with 95% confidence."""

import math

import numpy as np

CONFIDENCE = 0.95


def normal_basis(values: np.ndarray, exceeded: float) -> float:
    """mean - k s, with k = t′(0.95; n - 1, z√n)/√n from the non-central t distribution."""
    from scipy import stats

    root = math.sqrt(len(values))
    k = stats.nct.ppf(CONFIDENCE, len(values) - 1, stats.norm.ppf(exceeded) * root) / root
    return float(values.mean() - k * values.std(ddof=1))


def weibull_basis(values: np.ndarray, shape: float, scale: float, exceeded: float) -> float:
    """The exact conditional bound of Lawless (1975), from the maximum-likelihood fit."""
    from scipy import optimize, special

    n = len(values)
    a = shape * np.log(values / scale)
    log_z = np.linspace(-1, 1, 401) * (24 / math.sqrt(n) if n < 20 else 9 / math.sqrt(n))
    z = np.exp(log_z)
    log_sum = z * a.max() + np.log([np.exp((a - a.max()) * point).sum() for point in z])
    weights = special.softmax((n - 1) * log_z + z * a.sum() - n * log_sum)
    level = math.log(-math.log(exceeded))

    def confidence(t: float) -> float:
        return float(
            weights @ special.gammainc(n, np.exp(np.minimum(level + t * z + log_sum, 700)))
        )

    return scale * math.exp(
        -optimize.brentq(lambda t: confidence(t) - CONFIDENCE, -10, 1e4) / shape
    )
