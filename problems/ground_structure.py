"""The layout of a cantilever truss, chosen from a grid of candidate members. Units are N and m.

Every member is a thin tube of one shape, so I = 0.8 A². It fails by yielding or by Euler buckling.
Each has a yield strength and a modulus of its own. A member cannot vanish:
one at the lower bound is as good as absent, and its slenderness is taken at a small real size, so
that such a wire does not count as buckled.
"""

import itertools
import math

from torch import Tensor

import torchrel as tr
from torchrel.structures import Truss, superpose

SHAPE = 0.8
LEAST_AREA = 1e-5
WIRE = 4e-4  # the area below which a member's buckling stress stops falling


def problem(columns: int = 3, rows: int = 2, pf: float = 1e-4) -> tr.Problem:
    """`columns` × `rows` bays of 1 m, fixed on the left and loaded at the bottom right."""
    nodes = {(i, j): (i, j) for i in range(columns + 1) for j in range(rows + 1)}
    members = [
        (a, b)
        for a, b in itertools.combinations(nodes, 2)
        if b[0] and math.gcd(b[0] - a[0], b[1] - a[1]) == 1 and math.dist(a, b) < 2.3
    ]
    truss = Truss(nodes, members, supports={(0, j): "xy" for j in range(rows + 1)})

    def prepare(A: Tensor) -> dict[str, Tensor]:
        patterns = [{(columns, 0): (0, -1)}, {(columns, 0): (1, 0)}]
        return {"unit_stress": truss.solve(area=A, modulus=1.0, loads=patterns).stress}

    def response(A: Tensor, unit_stress: Tensor, V: Tensor, H: Tensor) -> dict[str, Tensor]:
        stress = superpose(unit_stress, V, H)
        slenderness = truss.lengths.to(A) ** 2 / (math.pi**2 * SHAPE * (A**2 + WIRE**2).sqrt())
        return {
            "yield": stress.abs(),
            "buckling": -stress * slenderness,
        }  # the modulus that is needed

    return tr.Problem(
        name="ground-structure",
        design={"A": tr.Design([1e-3] * len(members), bounds=(LEAST_AREA, 2e-2))},
        random={"V": tr.Gumbel(mean=1e5, cov=0.15), "H": tr.Normal(mean=0, std=3e4)},
        prepare=prepare,
        response=response,
        capacity={
            "yield": tr.LogNormal(mean=355e6, cov=0.07),
            "buckling": tr.LogNormal(mean=210e9, cov=0.1),
        },
        cost=lambda A: 7850 * A @ truss.lengths.to(A),
        safety_factor=2.2,
        targets=[tr.Target(pf=pf)],
        view=lambda A, risk: truss.mesh(area=A, risk=risk["yield"] + risk["buckling"]),
    )
