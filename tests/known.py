"""Answers that owe nothing to torchrel, and small problems to ask them of."""

import numpy as np
import torch
from scipy import stats

import torchrel as tr

U = tr.Normal(mean=0, std=1)
BEAM = {"w": 2.6041, "t": 3.6746}
BEAM_PF = {"stress": 1.1190e-3, "tip": 1.0433e-3, "system": 1.99665e-3}  # with a tip limit of 2.145


def leaf(value):
    return torch.tensor(value, dtype=torch.float64, requires_grad=True)


def standard(limit_state, dims=2, **more):
    """A problem in the standard normal vector u."""
    return tr.Problem(
        random={"u": tr.Normal(mean=[0.0] * dims, std=1)}, limit_state=limit_state, **more
    )


def agrees(estimate, exact, errors=4):
    return bool(
        ((estimate.pf.detach() - torch.as_tensor(exact)).abs() <= errors * estimate.stderr).all()
    )


def beam(**options):
    return tr.problems.get("cantilever", **options)


def beam_probabilities(w, t, tip_limit=2.2535):
    """Stress, tip and system, by Gauss-Hermite quadrature over the two loads."""
    z, weights = np.polynomial.hermite_e.hermegauss(160)
    x, y, weights = 500 + 100 * z[:, None], 1000 + 100 * z, np.outer(weights, weights) / (2 * np.pi)
    stress = stats.norm.cdf(600 * y / (w * t**2) + 600 * x / (w**2 * t), 40e3, 2e3)
    tip = stats.norm.cdf(4e6 / (tip_limit * w * t) * np.hypot(y / t**2, x / w**2), 2.9e7, 1.45e6)
    return [float((weights * p).sum()) for p in (stress, tip, stress + tip - stress * tip)]


def ten_bar_forces(A, P1, P2):
    """The closed form in the appendix of Kumar et al. `A` has the members first."""
    f, r = [None, *(1 / a for a in A)], 2**0.5
    a11, a12 = f[1] + f[3] + f[5] + 2 * r * (f[7] + f[8]), f[5]
    a22 = f[2] + f[4] + f[5] + f[6] + 2 * r * (f[9] + f[10])
    b1 = r * (P2 * f[1] - (P1 + 2 * P2) * f[3] - P2 * f[5] - 2 * r * (P1 + P2) * f[7])
    b2 = -r * P2 * (f[4] + f[5]) - 4 * P2 * f[9]
    determinant = a11 * a22 - a12**2
    n8, n10 = (b1 * a22 - a12 * b2) / determinant, (a11 * b2 - a12 * b1) / determinant
    return [
        *(P2 - n8 / r, -n10 / r, -P1 - 2 * P2 - n8 / r, -P2 - n10 / r, -P2 - (n8 + n10) / r),
        *(-n10 / r, r * (P1 + P2) + n8, n8, r * P2 + n10, n10),
    ]


def ten_bar_probabilities(A, power=18, heavier=1.0):
    """The sum and the system, in NumPy on SciPy's Sobol points.

    For small probabilities, each load is drawn from a Gumbel `heavier` times as wide, and
    reweighted.
    """
    p = stats.qmc.Sobol(26, seed=np.random.default_rng(1)).random_base2(power).T
    scale = 0.1 * (100 / 1.5) * 6**0.5 / np.pi
    true, wide = (
        stats.gumbel_r(100 / 1.5 - np.euler_gamma * scale, k * scale) for k in (1, heavier)
    )
    P, e = wide.ppf(p[:2]), 2 * p[2:] - 1
    weights = (true.pdf(P) / wide.pdf(P)).prod(0)
    built = np.asarray(A)[:, None] * (1 + 0.04 * e[4:14]) * (1 + 0.03 * e[14:])
    forces = np.array(ten_bar_forces(built, *(P * (1 + 0.1 * e[1:3]))))
    stress = np.abs(forces) / built * (1 + 0.05 * e[3]) / (1 - 0.2 * e[0])
    median = np.array([25] * 8 + [75, 25])[:, None] / 0.87 / np.hypot(1, 0.08)
    each = stats.norm.cdf(np.log(stress / median) / np.log1p(0.08**2) ** 0.5)
    with np.errstate(divide="ignore"):
        system = -np.expm1(np.log1p(-each).sum(0))
    return float((weights * each.sum(0)).mean()), float((weights * system).mean())
