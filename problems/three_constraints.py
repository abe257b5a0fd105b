"""Two design variables that are the means of random inputs (Youn and Choi)."""

from torch import Tensor

import torchrel as tr


def limit_state(X1: Tensor, X2: Tensor) -> dict[str, Tensor]:
    return {
        "g1": X1**2 * X2 / 20 - 1,
        "g2": (X1 + X2 - 5) ** 2 / 30 + (X1 - X2 - 12) ** 2 / 120 - 1,
        "g3": 80 / (X1**2 + 8 * X2 + 5) - 1,
    }


def problem(beta: float = 2.0, on: str = "each") -> tr.Problem:
    return tr.Problem(
        name="three-constraints",
        design={"m1": tr.Design(5, bounds=(0, 10)), "m2": tr.Design(5, bounds=(0, 10))},
        random={
            "X1": lambda m1: tr.Normal(mean=m1, std=0.6),
            "X2": lambda m2: tr.Normal(mean=m2, std=0.6),
        },
        limit_state=limit_state,
        cost=lambda m1, m2: m1 + m2,
        targets=[tr.Target(beta=beta, on=on)],
    )
