"""A short column under a correlated axial force and moment (Kuschel and Rackwitz)."""

import torchrel as tr


def problem(beta: float = 2.5) -> tr.Problem:
    return tr.Problem(
        name="short-column",
        design={"b": tr.Design(10, bounds=(5, 15)), "h": tr.Design(15, bounds=(15, 25))},
        random={
            "P": tr.Normal(mean=500, std=100),
            "M": tr.Normal(mean=2000, std=400),
            "Y": tr.LogNormal(mean=5, std=0.5),
        },
        dependence=[tr.Nataf("P", "M", correlation=0.5)],
        limit_state=lambda b, h, P, M, Y: 1 - 4 * M / (b * h**2 * Y) - (P / (b * h * Y)) ** 2,
        cost=lambda b, h: b * h,
        targets=[tr.Target(beta=beta)],
    )
