"""A steel frame of three storeys and two bays, in N and m.

Each storey has one depth for its columns and one for its beams, and all I-sections have the same
proportions. Every member has a modulus and a strength of its own. A storey may drift by 1/200.
"""

from torch import Tensor

import torchrel as tr
from torchrel.structures import Frame, sections

BAY = 6.0
STOREY = 3.5
NODES = {(i, j): (BAY * i, STOREY * j) for j in range(4) for i in range(3)}
COLUMNS = [((i, j), (i, j + 1)) for j in range(3) for i in range(3)]
BEAMS = [((i, j), (i + 1, j)) for j in (1, 2, 3) for i in range(2)]
FRAME = Frame(NODES, COLUMNS + BEAMS, {(i, 0): "all" for i in range(3)})
GROUP = [0] * 3 + [1] * 3 + [2] * 3 + [3, 3, 4, 4, 5, 5]
DENSITY = 7850


def section(h: Tensor) -> sections.Section:
    depth = h[GROUP]
    return sections.i_beam(0.55 * depth, depth, 0.04 * depth, 0.025 * depth)


def response(h: Tensor, D: Tensor, Q: Tensor, W: Tensor, E: Tensor) -> dict[str, Tensor]:
    state = FRAME.solve(
        section=section(h),
        modulus=E,
        loads={(0, 1): (W, 0), (0, 2): (W, 0), (0, 3): (W / 2, 0)},
        distributed={len(COLUMNS) + beam: (0, -(D + Q)) for beam in range(len(BEAMS))},
    )
    sway = state.displacement[:, ::3, 0]  # of the windward column
    return {"stress": state.stress, "drift": sway.diff(dim=-1).abs() / STOREY}


def problem(beta: float = 3.0) -> tr.Problem:
    return tr.Problem(
        name="frame",
        design={"h": tr.Design([0.4] * 6, bounds=(0.15, 0.8))},
        random={
            "D": tr.Normal(mean=20e3, cov=0.1),
            "Q": tr.Gumbel(mean=10e3, cov=0.25),
            "W": tr.Gumbel(mean=25e3, cov=0.3),
            "E": tr.LogNormal(mean=[210e9] * len(GROUP), cov=0.04),
        },
        response=response,
        capacity={"stress": tr.LogNormal(mean=355e6, cov=0.07), "drift": 1 / 200},
        cost=lambda h: DENSITY * section(h).area @ FRAME.lengths.to(h),
        targets=[tr.Target(beta=beta)],
        safety_factor=1.7,
        units={"h": "m", "D": "N/m", "Q": "N/m", "W": "N", "E": "Pa", "stress": "Pa", "cost": "kg"},
        descriptions={
            "cost": "mass",
            "h": "the depths of the columns, and then the beams, of each storey",
            "D": "dead load",
            "Q": "live load",
            "W": "wind on a storey",
        },
        view=lambda h, risk: FRAME.mesh(area=section(h).area, risk=risk["stress"]),
    )
