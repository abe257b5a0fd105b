"""Hard problems with exact answers: name -> (problem, Pf)."""

import numpy as np
import torch
from known import U, standard
from scipy import integrate, stats

import torchrel as tr

sf = stats.norm.sf


def either(a, b):
    return a + b - a * b


def parabola(beta, bend):
    exact = integrate.quad(
        lambda v: stats.norm.pdf(v) * sf(beta + bend * v * v), -12, 12, epsabs=0, points=[-3, 0, 3]
    )[0]
    return standard(lambda u: beta - u[:, 0] + bend * u[:, 1] ** 2), exact


def rare_jump():
    """The capacity's tail looks well sampled, but a rare jump in the response matters far more."""
    problem = tr.Problem(
        random={"a": U, "b": U},
        response=lambda a, b: 0.2 * a + torch.where(b > 4.4, 20.0, 0.0),
        capacity=tr.Normal(mean=5.5, std=1),
    )
    return problem, either(sf(4.4), sf(5.5 / np.hypot(1, 0.2)))


def hidden_extreme(kind, terms, pf):
    """The largest load, the weakest link or the largest magnitude of `terms` independent ones."""
    each = -np.expm1(np.log1p(-pf) / terms)
    if kind == "gumbel":
        loads = {"Q": tr.Gumbel(location=[100.0] * terms, scale=10)}
        limit = stats.gumbel_r(100, 10).isf(each)
        return tr.Problem(random=loads, response=lambda Q: Q.amax(-1), capacity=limit)
    if kind == "weibull":
        links = {"R": tr.Weibull(shape=[12.0] * terms, scale=500)}
        load = stats.weibull_min(12, scale=500).ppf(each)
        return tr.Problem(random=links, limit_state=lambda R: R.amin(-1) - load)
    return standard(lambda u: stats.norm.isf(each / 2) - u.abs().amax(-1), terms)


HARD = {
    "four regions": (standard(lambda u: 4.5 - u.abs().amax(-1)), either(2 * sf(4.5), 2 * sf(4.5))),
    "regions on unequal scales": (
        standard(lambda u: torch.minimum(4.4 - u[:, 0], 50 * (4.2 + u[:, 1]))),
        either(sf(4.4), sf(4.2)),
    ),
    "a gradient that leads away": (
        standard(
            lambda u: torch.minimum(0.1 * (5 - u[:, 0]), 2 * torch.sigmoid(4 * (u[:, 1] + 4)) - 1)
        ),
        either(sf(5), sf(4)),
    ),
    "pass or fail": (standard(lambda u: torch.where(u.sum(-1) > 4 * 2**0.5, -1.0, 1.0)), sf(4)),
    "staircase": (standard(lambda u: torch.ceil(2 * (4.5 - u[:, 0]))), sf(4.5)),
    "kink at the design point": (standard(lambda u: (3 - u).amax(-1)), sf(3) ** 2),
    "strongly convex": parabola(4, 3.0),
    "strongly concave": parabola(6, -0.5),
    "thin strip": (standard(lambda u: (u[:, 0] - 3.5).abs() - 0.002), sf(3.498) - sf(3.502)),
    "ring": (standard(lambda u: 36 - (u**2).sum(-1)), np.exp(-18)),
    "100 dimensions, a plane": (standard(lambda u: 5 - u.sum(-1) / 10, 100), sf(5)),
    "100 dimensions, two planes": (
        standard(lambda u: 4.5 - u.sum(-1).abs() / 10, 100),
        2 * sf(4.5),
    ),
    "100 dimensions, a sphere": (
        standard(lambda u: 180 - (u**2).sum(-1), 100),
        stats.chi2.sf(180, 100),
    ),
    "ten exponentials": (
        tr.Problem(
            random={"x": tr.Exponential(mean=[1.0] * 10)}, limit_state=lambda x: 36 - x.sum(-1)
        ),
        stats.gamma.sf(36, 10),
    ),
    "lognormal product at 1e-9": (
        tr.Problem(
            random={"x": tr.LogNormal(log_mean=[0.0] * 4, log_std=0.5)},
            limit_state=lambda x: np.exp(6) - x.prod(-1),
        ),
        sf(6),
    ),
    "Pf of 0.6": (standard(lambda u: stats.norm.isf(0.6) - u[:, 0]), 0.6),
    "two of three": (
        standard(lambda u: 3.2 - u, 3, system=tr.KofN(2)),
        stats.binom.sf(1, 3, sf(3.2)),
    ),
    "a rare jump in the response": rare_jump(),
}
