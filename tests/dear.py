"""Published benchmarks for expensive models: name -> (problem, Pf, the median runs to stay within).

The probabilities are by quadrature, or from large samples. That of the rare oscillator, often
quoted as 1.55e-8, is from 2²² Sobol points about its design point in NumPy, to 0.2%.
"""

import functools
import math

import numpy as np
import torch

import torchrel as tr


def normals(dims, limit_state, mean=0.0, **box):
    random = {"x": tr.Normal(mean=[mean] * dims, std=1)}
    return tr.Problem(random=random, limit_state=tr.BlackBox(limit_state, **box))


def four_branches(x):
    across = x[0] - x[1]
    return min(3 + 0.1 * across**2 - abs(x[0] + x[1]) / 2**0.5, 6 / 2**0.5 - abs(across))


def hat(x):
    return 20 - (x[0] - x[1]) ** 2 - 8 * (x[0] + x[1] - 4) ** 3


def rastrigin(x):
    return 10 - (x**2 - 5 * np.cos(2 * np.pi * x)).sum()


def cliff(x):
    return min(4.8 - x[0], 6 - 0.1 * x[1] - 12 * max(0, x[1] - 3.2))


def oscillator(force, scatter):
    def limit_state(m, c1, c2, r, F, t):
        omega = math.sqrt((c1 + c2) / m)
        return 3 * r - abs(2 * F * math.sin(omega * t / 2) / (m * omega**2))

    moments = {"m": (1, 0.05), "c1": (1, 0.1), "c2": (0.1, 0.01), "r": (0.5, 0.05), "t": (1, 0.2)}
    moments["F"] = (force, scatter)
    random = {name: tr.Normal(mean=mean, std=std) for name, (mean, std) in moments.items()}
    return tr.Problem(random=random, limit_state=tr.BlackBox(limit_state))


def truss():
    def limit_state(E1, E2, A1, A2, P):
        chords = np.dot((36, 100, 140, 140, 100, 36), P) / (E1 * A1)
        return 0.12 - chords - 2**0.5 * np.dot((2, 6, 10, 10, 6, 2), P) / (E2 * A2)

    means = {"E1": 2.1e11, "E2": 2.1e11, "A1": 2e-3, "A2": 1e-3}
    random = {name: tr.LogNormal(mean=mean, cov=0.1) for name, mean in means.items()}
    random["P"] = tr.Gumbel(mean=[5e4] * 6, std=7.5e3)
    return tr.Problem(random=random, limit_state=tr.BlackBox(limit_state))


def lognormal_sum(n):
    random = {"x": tr.LogNormal(mean=[1.0] * n, cov=0.2)}
    return tr.Problem(random=random, limit_state=tr.BlackBox(lambda x: n + 0.6 * n**0.5 - x.sum()))


ANALYSES = {
    "four branches": (normals(2, four_branches), 4.4573e-3, 80),
    "oscillator": (oscillator(1, 0.2), 2.86e-2, 50),
    "rare oscillator": (oscillator(0.45, 0.075), 1.516e-8, 90),
    "23-bar": (truss(), 1.518e-3, 130),
    "hat": (normals(2, hat, mean=0.25), 3.8654e-4, 50),
    "lognormal sum": (lognormal_sum(40), 1.981e-3, 200),
    "Rastrigin": (normals(2, rastrigin), 7.297e-2, 450),
    "cliff": (normals(2, cliff), 1.2234e-4, 150),
}


def bracket():
    """Chateauneuf and Aoues's, whose variables are the means of three random sizes."""
    sine, cosine = math.sin(math.pi / 3), 0.5

    def limit_state(w1, w2, t, P, E, fy, rho, L):
        weight = 9.81 * rho * w2 * t * L
        buckling = math.pi**2 * E * t * w1**3 / (12 * (2 * L / (3 * sine)) ** 2)
        return {
            "bending": fy - 6 * (P * L / 3 + weight * L / 18) / (w2 * t**2),
            "buckling": buckling - (1.5 * P + 0.75 * weight) / cosine,
        }

    return tr.Problem(
        design={name: tr.Design(0.2, bounds=(0.05, 0.3)) for name in ("m1", "m2", "mt")},
        random={
            "w1": lambda m1: tr.Normal(mean=m1, cov=0.05),
            "w2": lambda m2: tr.Normal(mean=m2, cov=0.05),
            "t": lambda mt: tr.Normal(mean=mt, cov=0.05),
            "P": tr.Gumbel(mean=1e5, cov=0.15),
            "E": tr.Gumbel(mean=2e11, cov=0.08),
            "fy": tr.LogNormal(mean=2.25e8, cov=0.08),
            "rho": tr.Weibull(mean=7860, cov=0.1),
            "L": tr.Normal(mean=5, cov=0.05),
        },
        limit_state=limit_state,
        cost=lambda m1, m2, mt: 7860 * 5 * mt * (4 * 3**0.5 * m1 / 9 + m2),
        targets=tr.Target(beta=2, on="each"),
    )


def pair():
    """Two limit states that do not separate, in three variables and six random inputs."""

    def limit_state(a, b, c, x1, x2, x3, x4, x5, x6):
        wave = 0.3 * torch.sin(x5 * x3)
        return {
            "g1": a * b * x1 * (1 - (x3 / (3 * a * c * x1)) ** 2) - x2 * (1 + 0.1 * x5 * x2 / b),
            "g2": c * b**0.5 * x4 * torch.exp(-0.1 * x3 / a) - x6 * x2**0.5 - wave,
        }

    return tr.Problem(
        design={name: tr.Design(2.5, bounds=(0.5, 6)) for name in "abc"},
        random={
            "x1": tr.LogNormal(mean=1, cov=0.1),
            "x2": tr.Gumbel(mean=2, cov=0.2),
            "x3": tr.Normal(mean=2, std=0.4),
            "x4": tr.Weibull(mean=1, cov=0.1),
            "x5": tr.Normal(mean=1, std=0.2),
            "x6": tr.LogNormal(mean=1, cov=0.2),
        },
        limit_state=limit_state,
        cost=lambda a, b, c: a + 1.5 * b + c,
        targets=tr.Target(beta=3),
    )


def boxed(problem, calls=None, **box):
    """The problem with its torch model behind a black box, which adds its inputs to `calls`."""
    role = "limit_state" if problem.response is None else "response"
    model = getattr(problem, role)

    @functools.wraps(model)
    def plain(**inputs):
        if calls is not None:
            calls.append(inputs)
        return model(**{k: torch.tensor(v, dtype=torch.float64) for k, v in inputs.items()})

    return problem.replace(**{role: tr.BlackBox(plain, **box)})


# name -> (the cheap problem, the runs to stay within, its check included)
OPTIMA = {
    "cantilever": (tr.problems.get("cantilever"), 100),
    "three-constraints": (tr.problems.get("three-constraints"), 100),
    "short-column": (tr.problems.get("short-column"), 150),
    "bracket": (bracket(), 300),
    "pair": (pair(), 400),
}
