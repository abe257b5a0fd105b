"""A four-sigma design on three limit states (Lee, Choi and Gorsich 2011, section 5.3)."""

from torch import Tensor
from torchrel.problems.function_2d import curved

import torchrel as tr


def limit_state(X1: Tensor, X2: Tensor) -> dict[str, Tensor]:
    return {"g1": X1**2 * X2 / 20 - 1, "g2": curved(X1, X2), "g3": 80 / (X1**2 + 8 * X2 + 5) - 1}


def problem(beta: float = 4.0) -> tr.Problem:
    return tr.Problem(
        name="nonlinear-2d",
        design={"d1": tr.Design(5, bounds=(0, 10)), "d2": tr.Design(5, bounds=(0, 10))},
        random={
            "X1": lambda d1: tr.Normal(mean=d1, std=0.2),
            "X2": lambda d2: tr.Normal(mean=d2, std=0.2),
        },
        limit_state=limit_state,
        cost=lambda d1, d2: -((d1 + d2 - 10) ** 2) / 30 - (d1 - d2 + 10) ** 2 / 120,
        targets=[tr.Target(beta=beta, on="each")],
    )
