"""The studies of the half-finished checkpoints in `stored`: name -> (problem, method, settings)."""

import numpy as np
import plain_models

import torchrel as tr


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
