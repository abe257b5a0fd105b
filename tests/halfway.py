"""The studies of the half-finished checkpoints in `stored`: name -> (problem, method, settings)."""

import numpy as np
import plain_models
import torch

import torchrel as tr
from torchrel.structures import Domain, simp


def beam():
    return tr.problems.get("cantilever", on="system")


def beam_as_safe_as_its_factors():
    return beam().replace(
        targets=tr.Target(like="deterministic", on=tr.CutSets(["stress"], ["tip"]))
    )


def column():
    return tr.problems.get("short-column")


def dear_beam():
    return beam().replace(response=tr.BlackBox(plain_models.beam))


def many_springs():
    """With too many variables for sampled gradients."""
    shares = np.linspace(1, 2, 301)
    return tr.Problem(
        design={"k": tr.Design(np.full(301, 5.0), bounds=(0.5, 10))},
        random={"P": tr.Gumbel(mean=[1.0, 1.0], std=0.3)},
        response=lambda k, P: P.sum(-1) * (k.new_tensor(shares) / k).mean(),
        capacity=2.0,
        cost=lambda k: k.mean(),
        targets=tr.Target(beta=3),
    )


def priced_beam():
    return beam().replace(targets=[], cost=lambda w, t, outcome: w * t + 500 * outcome.pf)


def listed_beam():
    sizes = tr.Design(3.0, choices=np.linspace(2, 4, 21).tolist())
    return beam().replace(design={"w": sizes, "t": sizes})


def joist():
    profiles = tr.Catalogue(
        {"mass": [8.1, 12.9, 18.8, 26.2, 36.1], "W": [34.2, 77.3, 146.0, 252.0, 429.0]}
    )
    return tr.Problem(
        design={"section": tr.Design(4, choices=profiles)},
        random={"M": tr.Gumbel(mean=16e3, cov=0.2)},
        response=lambda section, M: M / section.W,
        capacity=tr.LogNormal(mean=400, cov=0.07),
        cost=lambda section: section.mass,
        targets=tr.Target(beta=3.8),
    )


def ageing_bar():
    times = torch.linspace(0, 20, 21, dtype=torch.float64)
    return tr.Problem(
        design={"a": tr.Design(2.5, (1, 4))},
        random={"S": tr.Normal(mean=3, std=0.5)},
        response=lambda a, S: S[:, None] / a + 0.03 * times,
        capacity=tr.Normal(mean=3, std=0.2),
        cost=lambda a: a,
        targets=tr.Target(pf=1e-4, on="year"),
        times=times,
    )


def layout():
    domain = Domain(30, 12, supports={(0, j): "xy" for j in range(13)})

    def prepare(x, penalty):
        density = domain.density(x, 1.5)
        state = domain.solve(modulus=simp(density, penalty), loads={(30, 6): (0, -1)})
        return {"volume": domain.volume(density), "unit": state.compliance}

    return tr.Problem(
        design={"x": tr.Design(torch.ones(30, 12), (0, 1))},
        random={"P": tr.LogNormal(log_mean=0, log_std=0.1)},
        prepare=prepare,
        response=lambda unit, P: unit * P,
        capacity=200,
        cost=lambda volume: volume,
        targets=tr.Target(beta=3),
        continuation={"penalty": [2.0, 3.0]},
    )


_OF_THE_BEAM = (
    *("auto", "deterministic", "sampling", "ecard", "ecard-scale", "ecard-characteristic"),
    *("ecard-corrected", "ria", "pma", "sora", "sora-corrected", "single-loop", "psf", "esd"),
)
CASES = {method: (beam, method, {}) for method in _OF_THE_BEAM} | {
    "auto-limit-state": (column, "auto", {}),
    "auto-dear": (dear_beam, "auto", {}),
    "calibrated": (many_springs, "auto", {}),
    "like-deterministic": (beam_as_safe_as_its_factors, "ecard-corrected", {}),
    "estimator": (beam, "sampling", {"estimator": tr.Importance(rel_error=0.01)}),
    "mma": (beam, "sora", {"driver": tr.MMA(move=0.1)}),
    "mma-steps": (beam, "ria", {"driver": "mma"}),
    "lbfgs": (beam, "deterministic", {"driver": "lbfgs"}),
}

# The costs at which the code that wrote each checkpoint ended, when it was not stopped.
UNBROKEN = {
    "auto": 9.428404,
    "deterministic": 10.042273,
    "sampling": 9.428604,
    "ecard": 9.462147,
    "ecard-scale": 9.459876,
    "ecard-characteristic": 9.457835,
    "ecard-corrected": 9.428404,
    "ria": 9.426548,
    "pma": 9.42655,
    "sora": 9.426551,
    "single-loop": 9.42655,
    "psf": 9.428602,
    "esd": 9.431832,
    "auto-limit-state": 216.244521,
    "auto-dear": 9.426754,
    "calibrated": 2.805833,
    "like-deterministic": 9.425206,
    "estimator": 9.428893,
    "mma": 9.426539,
    "mma-steps": 9.426548,
    "lbfgs": 10.042023,
    "sora-corrected": 9.429045,
}

# The default's further paths, stored from version 2 on: name -> (problem, the cost at its end).
DEFAULT_PATHS = {
    name: (CASES[name][0], UNBROKEN[name])
    for name in ("auto", "auto-limit-state", "auto-dear", "calibrated")
} | {
    "priced": (priced_beam, 9.966021),
    "listed": (listed_beam, 9.45),
    "catalogue": (joist, 18.8),
    "yearly": (ageing_bar, 2.196945),
    "layout": (layout, 0.503497),
}
