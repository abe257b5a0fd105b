"""Published problems with catalogues, expected costs and service lives, and their answers."""

import itertools
import math

import numpy as np
import torch
from scipy import integrate, stats
from torchrel.problems import ten_bar, tower

import torchrel as tr

TEN_BAR_AREAS = [1.62, 1.8, 1.99, 2.13, 2.38, 2.62, 2.63, 2.88, 2.93, 3.09, 3.13, 3.38, 3.47, 3.55]
TEN_BAR_AREAS += [3.63, 3.84, 3.87, 3.88, 4.18, 4.22, 4.49, 4.59, 4.8, 4.97, 5.12, 5.74, 7.22, 7.97]
TEN_BAR_AREAS += [11.5, 13.5, 13.9, 14.2, 15.5, 16, 16.9, 18.8, 19.9, 22, 22.9, 26.5, 30, 33.5]
TOWER_AREAS = [*np.arange(1, 27) / 10, 2.8, 3.0, 3.2, 3.4]


def _certain(truss, groups, loads, areas, stress, move):
    def response(A):
        state = truss.solve(area=A[groups], modulus=1e4, loads=loads)
        return {"stress": state.stress.abs(), "move": state.displacement.abs().flatten()}

    return tr.Problem(
        design={"A": tr.Design([areas[-1]] * (max(groups) + 1), choices=areas)},
        response=response,
        capacity={"stress": stress, "move": move},
        cost=lambda A: 0.1 * A[groups] @ truss.lengths,
    )


def certain_ten_bar():
    """The lightest known is 5490.738 lb."""
    loads = {2: (0, -100), 4: (0, -100)}
    return _certain(ten_bar.TRUSS, list(range(10)), loads, TEN_BAR_AREAS, 25, 2)


def certain_tower():
    """484.854 lb."""
    loads = {0: (1, -10, -10), 1: (0, -10, -10), 2: (0.5, 0, 0), 5: (0.6, 0, 0)}
    return _certain(tower.TRUSS, tower.GROUP, loads, TOWER_AREAS, 40, 0.35)


def random_choices(seed):
    """Five variables and three modes under two loads; with the exact Pf, and the best design.

    Given the loads the modes are independent, so Gauss-Hermite quadrature gives any design's Pf.
    """
    random = np.random.default_rng(seed)
    choices = np.sort(random.uniform(1, 4, 6)).round(2)
    prices = random.uniform(0.5, 2, 5)
    shares = random.dirichlet(np.full(5, 0.7), (2, 3))
    powers = random.uniform(1, 2, 5)
    nodes, weights = np.polynomial.hermite_e.hermegauss(24)
    P, Q = (grid.ravel() for grid in np.meshgrid(np.exp(0.2 * nodes), 1 + 0.15 * nodes))
    weights = np.outer(weights, weights).ravel() / weights.sum() ** 2

    def exact(a):
        unit = shares @ np.asarray(a) ** -powers
        responses = (np.outer(P, unit[0]) + np.outer(Q, unit[1])).clip(1e-9)
        return weights @ (1 - stats.norm.sf(np.log(responses / 1.4) / 0.12).prod(1))

    def response(a, P, Q):
        unit = torch.tensor(shares) @ a ** -torch.tensor(powers)
        return P[:, None] * unit[0] + Q[:, None] * unit[1]

    designs = np.array(list(itertools.product(choices, repeat=5)))
    target = max(1e-3, 30 * exact(designs[-1]))
    best = next(a for a in designs[np.argsort(designs @ prices)] if exact(a) <= target)
    problem = tr.Problem(
        design={"a": tr.Design([choices[-1]] * 5, choices=choices)},
        random={"P": tr.LogNormal(log_mean=0, log_std=0.2), "Q": tr.Normal(mean=1, std=0.15)},
        response=response,
        capacity=tr.LogNormal(log_mean=math.log(1.4), log_std=0.12),
        cost=lambda a: a @ torch.tensor(prices),
        targets=tr.Target(pf=target),
    )
    return problem, exact, best


def rackwitz():
    """The least is 1.941943, at p = 4.837456."""

    def cost(p, outcome):
        built = 1 + 0.03 * p
        service, collapse = (outcome.modes[name].pf for name in ("service", "collapse"))
        return built + (0.3 * service + 0.02 * (built + 0.2) + (built + 2.5) * collapse) / 0.035

    return tr.Problem(
        design={"p": tr.Design(3, (1, 10))},
        random={"R": tr.LogNormal(mean=1, cov=0.3), "S": tr.LogNormal(mean=1, cov=0.3)},
        limit_state=lambda p, R, S: {"service": p * R / 1.5 - S, "collapse": p * R - S},
        cost=cost,
    )


def rackwitz_cost(p):
    service, collapse = stats.norm.sf(np.log([p / 1.5, p]) / (2 * math.log(1.09)) ** 0.5)
    built = 1 + 0.03 * p
    return built + (0.3 * service + 0.02 * (built + 0.2) + (built + 2.5) * collapse) / 0.035


def degrading(steps=101):
    """Sudret's. Pf is 3.018e-4 at the start, and 1.583e-2 over the span."""
    t = torch.linspace(0, 50, steps, dtype=torch.float64)
    load = tr.RandomField(t, tr.Normal(mean=3, std=0.5), length=10, kernel="gaussian")
    return tr.Problem(
        random={"S": load},
        response=lambda S: S + 0.01 * t,
        capacity=tr.Normal(mean=5, std=0.3),
        times=t,
    )


FIRST_PASSAGE = {1.5: 2.07e-2, 1.8: 1.19e-3, 2.0: 1.22e-4}


def first_passage(barrier):
    """After Au and Beck, to 2%."""
    step, omega, zeta = 0.02, 7.85, 0.02
    t = step * torch.arange(1, 1501, dtype=torch.float64)
    damped = omega * (1 - zeta**2) ** 0.5
    impulse = torch.exp(-zeta * omega * t) * torch.sin(damped * t) / damped
    transfer = torch.fft.rfft(impulse * (2 * math.pi * step) ** 0.5, 3000)

    def response(Z):
        return torch.fft.irfft(torch.fft.rfft(Z, 3000) * transfer)[:, :1500].abs()

    random = {"Z": tr.Normal(mean=[0.0] * 1500, std=1)}
    return tr.Problem(random=random, response=response, capacity=barrier, times=t)


def yearly_loads(years=20):
    """A resistance of median a that loses 1% a year; and the exact Pf up to each year."""
    t = torch.arange(years + 1, dtype=torch.float64)
    load = tr.Gumbel(location=1, scale=0.15)
    problem = tr.Problem(
        design={"a": tr.Design(3, (1, 9))},
        random={"S": tr.Gumbel(location=[1.0] * (years + 1), scale=0.15)},
        response=lambda a, S: S / (a * (1 - 0.01 * t)),
        capacity=tr.LogNormal(log_mean=0, log_std=0.1),
        cost=lambda a: a,
        times=t,
    )

    def exact(a):
        def given(u):
            return (
                stats.norm.pdf(u)
                * (1 - load.cdf(a * (1 - 0.01 * t) * math.exp(0.1 * u)).cumprod(0)).numpy()
            )

        return integrate.quad_vec(given, -9, 9)[0]

    return problem, exact
