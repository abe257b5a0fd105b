"""A strongly curved limit state in two inputs (Lee, Choi and Gorsich 2011, section 5.1)."""

from torch import Tensor

import torchrel as tr


def curved(X1: Tensor, X2: Tensor) -> Tensor:
    """Equation 38, with its sign turned: the paper counts G > 0 as failure."""
    y = 0.9063 * X1 + 0.4226 * X2 - 6
    z = 0.4226 * X1 - 0.9063 * X2
    return 1 - y**2 - y**3 + 0.6 * y**4 - z


def problem(clayton: bool = False, delta: float = 1.0) -> tr.Problem:
    """`delta` multiplies the standard deviations."""
    std = delta * (0.45 if clayton else 0.3)
    return tr.Problem(
        name="function-2d",
        random={"X1": tr.Normal(mean=4.5, std=std), "X2": tr.Normal(mean=2, std=std)},
        dependence=[tr.ClaytonCopula("X1", "X2", tau=0.5)] if clayton else [],
        limit_state=curved,
    )
