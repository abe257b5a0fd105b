"""A car's side impact: ten response surfaces in series (Gu et al.).

The pubic force has two design points with a saddle between them. A first-order method that
settles on one of those, or on the saddle, misses the target.
"""

from torch import Tensor

import torchrel as tr

LOW = (0.5, 1.1, 0.5, 1.0, 0.875, 0.9, 0.4)
HIGH = (1.5, 1.35, 1.5, 1.5, 2.625, 1.2, 1.2)
WEIGHTS = (4.9, 6.67, 6.98, 4.01, 1.78, 0.0, 2.73)
LIMITS = {
    "abdomen load": 1.0,
    "upper rib deflection": 32.0,
    "middle rib deflection": 32.0,
    "lower rib deflection": 32.0,
    "upper viscous criterion": 0.32,
    "middle viscous criterion": 0.32,
    "lower viscous criterion": 0.32,
    "pubic force": 4.01,
    "pillar velocity": 9.9,
    "door velocity": 15.69,
}


def response(x: Tensor, x8: Tensor, x9: Tensor, x10: Tensor, x11: Tensor) -> dict[str, Tensor]:
    x1, x2, x3, x4, x5, x6, x7 = x.unbind(-1)
    # fmt: off
    values = (
        1.16 - 0.3717*x2*x4 - 0.00931*x2*x10 - 0.484*x3*x9 + 0.01343*x6*x10,
        28.98 + 3.818*x3 - 4.2*x1*x2 + 0.0207*x5*x10 + 6.63*x6*x9 - 7.7*x7*x8 + 0.32*x9*x10,
        33.86 + 2.95*x3 + 0.1792*x10 - 5.057*x1*x2 - 11*x2*x8 - 0.0215*x5*x10 - 9.98*x7*x8
        + 22*x8*x9,
        46.36 - 9.9*x2 - 12.9*x1*x8 + 0.1107*x3*x10,
        0.261 - 0.0159*x1*x2 - 0.188*x1*x8 - 0.019*x2*x7 + 0.0144*x3*x5 + 0.0008757*x5*x10
        + 0.08045*x6*x9 + 0.00139*x8*x11 + 0.00001575*x10*x11,
        0.214 + 0.00817*x5 - 0.131*x1*x8 - 0.0704*x1*x9 + 0.03099*x2*x6 - 0.018*x2*x7
        + 0.0208*x3*x8 + 0.121*x3*x9 - 0.00364*x5*x6 + 0.0007715*x5*x10 - 0.0005354*x6*x10
        + 0.00121*x8*x11,
        0.74 - 0.61*x2 - 0.163*x3*x8 + 0.001232*x3*x10 - 0.166*x7*x9 + 0.227*x2**2,
        4.72 - 0.5*x4 - 0.19*x2*x3 - 0.0122*x4*x10 + 0.009325*x6*x10 + 0.000191*x11**2,
        10.58 - 0.674*x1*x2 - 1.95*x2*x8 + 0.02054*x3*x10 - 0.0198*x4*x10 + 0.028*x6*x10,
        16.45 - 0.489*x3*x7 - 0.843*x5*x6 + 0.0432*x9*x10 - 0.0556*x9*x11 - 0.000786*x11**2,
    )
    # fmt: on
    return dict(zip(LIMITS, values, strict=True))


def problem(pf: float = 0.1) -> tr.Problem:
    middle = [(low + high) / 2 for low, high in zip(LOW, HIGH, strict=True)]
    return tr.Problem(
        name="side-impact",
        design={"m": tr.Design(middle, bounds=(LOW, HIGH))},
        random={
            "x10": tr.Normal(mean=0, std=10),
            "x11": tr.Normal(mean=0, std=10),
            "x": lambda m: tr.Normal(mean=m, std=0.03),
            "x8": tr.Normal(mean=0.345, std=0.006),
            "x9": tr.Normal(mean=0.192, std=0.006),
        },
        response=response,
        capacity=LIMITS,
        cost=lambda m: 1.98 + m @ m.new_tensor(WEIGHTS),
        targets=[tr.Target(pf=pf)],
    )
