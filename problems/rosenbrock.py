"""The extended Rosenbrock function in nine inputs (Lee, Choi and Gorsich 2011, section 5.2)."""

from torch import Tensor

import torchrel as tr


def limit_state(X: Tensor) -> Tensor:
    return 1136 - ((1 - X[:, :-1]) ** 2 + 100 * (X[:, 1:] - X[:, :-1] ** 2) ** 2).sum(-1)


def problem(delta: float = 1.0) -> tr.Problem:
    """`delta` multiplies the standard deviations."""
    return tr.Problem(
        name="rosenbrock",
        random={"X": tr.Normal(mean=[1.0] * 9, std=0.2 * delta)},
        limit_state=limit_state,
    )
