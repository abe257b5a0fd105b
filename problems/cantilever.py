"""A cantilever of width w and height t under two tip loads (Kumar et al. 2008, section 3)."""

import torch
from torch import Tensor

import torchrel as tr

LENGTH = 100.0


def problem(
    on: str = "sum", pf: float | None = None, beta: float | None = None, tip_limit: float = 2.2535
) -> tr.Problem:
    """The target is Pf ≤ 0.0027 unless `pf` or `beta` is given."""

    def response(w: Tensor, t: Tensor, X: Tensor, Y: Tensor) -> dict[str, Tensor]:
        return {
            "stress": 6 * LENGTH / (w * t**2) * Y + 6 * LENGTH / (w**2 * t) * X,
            # The modulus at which the tip would just reach its limit.
            "tip": 4 * LENGTH**3 / (tip_limit * w * t) * torch.hypot(Y / t**2, X / w**2),
        }

    return tr.Problem(
        name="cantilever",
        design={"w": tr.Design(2.5, bounds=(1, 10)), "t": tr.Design(4.0, bounds=(1, 10))},
        random={"X": tr.Normal(mean=500, std=100), "Y": tr.Normal(mean=1000, std=100)},
        response=response,
        capacity={"stress": tr.Normal(mean=40e3, cov=0.05), "tip": tr.Normal(mean=2.9e7, cov=0.05)},
        cost=lambda w, t: w * t,
        safety_factor=1.5,
        targets=[tr.Target(pf=0.0027 if pf is None and beta is None else pf, beta=beta, on=on)],
    )
