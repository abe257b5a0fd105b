"""The 25-bar transmission tower (Schmit and Farshi 1974) under random loads, in kips and inches.

All members are of one batch, so they share a strength and a modulus. They are tubes whose buckling
stress is 39.274 E A / L². The two top nodes may sway 0.35 in each way.
"""

from torch import Tensor

import torchrel as tr
from torchrel.structures import Truss

NODES = [
    *((x, 0, 200) for x in (-37.5, 37.5)),
    *((37.5 * x, 37.5 * y, 100) for x, y in ((-1, 1), (1, 1), (1, -1), (-1, -1))),
    *((100 * x, 100 * y, 0) for x, y in ((-1, 1), (1, 1), (1, -1), (-1, -1))),
]
GROUPS = [
    [(0, 1)],
    [(0, 3), (1, 2), (0, 4), (1, 5)],
    [(1, 4), (1, 3), (0, 2), (0, 5)],
    [(2, 5), (3, 4)],
    [(2, 3), (4, 5)],
    [(2, 9), (5, 6), (3, 8), (4, 7)],
    [(2, 7), (3, 6), (5, 8), (4, 9)],
    [(2, 6), (3, 7), (4, 8), (5, 9)],
]
GROUP = [number for number, bars in enumerate(GROUPS) for _ in bars]
TRUSS = Truss(NODES, [bar for bars in GROUPS for bar in bars], dict.fromkeys(range(6, 10), "xyz"))
BUCKLING = 39.274
DENSITY = 0.1


def response(A: Tensor, Px: Tensor, Py: Tensor, Pz: Tensor, E: Tensor) -> dict[str, Tensor]:
    loads = {0: (Px, -Py, -Pz), 1: (0, -Py, -Pz), 2: (0.5 * Px, 0, 0), 5: (0.6 * Px, 0, 0)}
    state = TRUSS.solve(area=A[GROUP], modulus=E[:, None], loads=loads)
    critical = BUCKLING * A[GROUP] * E[:, None] / TRUSS.lengths.to(A) ** 2
    return {
        "stress": state.stress.abs(),
        "buckling": -state.stress / critical,
        "sway": state.displacement[:, :2, :2].abs().flatten(1),
    }


def problem(beta: float = 3.0) -> tr.Problem:
    return tr.Problem(
        name="tower",
        design={"A": tr.Design([2.0] * len(GROUPS), bounds=(0.1, 10))},
        random={
            "Px": tr.Normal(mean=1, cov=0.1),
            "Py": tr.Gumbel(mean=10, cov=0.12),
            "Pz": tr.Normal(mean=10, cov=0.1),
            "E": tr.LogNormal(mean=1e4, cov=0.05),
        },
        response=response,
        capacity={
            "stress": tr.Shared(tr.LogNormal(mean=40, cov=0.07)),
            "buckling": 1.0,
            "sway": 0.35,
        },
        cost=lambda A: DENSITY * A[GROUP] @ TRUSS.lengths.to(A),
        targets=[tr.Target(beta=beta)],
        safety_factor=1.5,
        units={"A": "in²", "cost": "lb", "sway": "in"}
        | dict.fromkeys(("Px", "Py", "Pz"), "kip")
        | dict.fromkeys(("E", "stress"), "ksi"),
        descriptions={
            "cost": "weight",
            "A": "the areas of eight groups of bars",
            "Py": "wind on the two top nodes",
            "Pz": "gravity on the two top nodes",
            "stress": "one batch of aluminium",
            "buckling": "compression over Euler's stress",
            "sway": "of the top nodes, each way",
        },
        view=lambda A, risk: TRUSS.mesh(area=A[GROUP], risk=risk["stress"] + risk["buckling"]),
    )
