"""Failure outside a circle (Ramu, Kim and Haftka 2006, equation 14). Pf = exp(-size/2)."""

import torchrel as tr


def problem(size: float = 13.5) -> tr.Problem:
    """The paper prints a `size` of 12, but its Table 8 follows from 13.5."""
    return tr.Problem(
        name="circle",
        random={"x": tr.Normal(mean=0, std=1), "y": tr.Normal(mean=0, std=1)},
        limit_state=lambda x, y: size / (x**2 + y**2) - 1,
    )
