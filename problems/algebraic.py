"""Three overlapping modes in series (Ramu, Kim and Haftka 2006, equations 8 to 10)."""

from torch import Tensor

import torchrel as tr


def limit_state(x: Tensor, y: Tensor) -> dict[str, Tensor]:
    return {
        "g1": y - (x**3 - x**2 + 15) / 40,
        "g2": (x + y - 5) ** 2 / 30 + (x - y - 12) ** 2 / 140 - 0.8,
        "g3": y - (80 / x - 20),  # printed without the bracket, when it always fails
    }


def problem() -> tr.Problem:
    return tr.Problem(
        name="algebraic",
        random={"x": tr.Normal(mean=4, std=0.5), "y": tr.Normal(mean=2, std=3)},
        limit_state=limit_state,
    )
