"""Frames, in N and m."""

import itertools

import torch

import torchrel as tr
from torchrel.structures import Frame, sections


def ten_storeys():
    """70 members, 20 variables, in a plane. One batch of steel, and a modulus for each member."""
    storeys, bays = 10, 3
    nodes = {(i, j): (7.0 * i, 3.6 * j) for j in range(storeys + 1) for i in range(bays + 1)}
    columns = [((i, j), (i, j + 1)) for j in range(storeys) for i in range(bays + 1)]
    beams = [((i, j), (i + 1, j)) for j in range(1, storeys + 1) for i in range(bays)]
    frame = Frame(nodes, columns + beams, {(i, 0): "all" for i in range(bays + 1)})
    group = [a[1] for a, _ in columns] + [storeys + a[1] - 1 for a, _ in beams]

    def section(h):
        return sections.i_beam(0.5 * h[group], h[group], 0.04 * h[group], 0.022 * h[group])

    def response(h, dead, live, wind, E):
        state = frame.solve(
            section=section(h),
            modulus=E,
            loads={(0, j): (wind * (j / storeys) ** 0.25, 0) for j in range(1, storeys + 1)},
            distributed={
                len(columns) + n: (0, -dead - live[:, n // bays]) for n in range(len(beams))
            },
        )
        sway = state.displacement[:, [frame.node((0, j)) for j in range(storeys + 1)], 0]
        return {"stress": state.stress, "drift": sway.diff(dim=-1).abs() / 3.6}

    return tr.Problem(
        design={"h": tr.Design([0.6] * 20, bounds=(0.2, 1.2))},
        random={
            "dead": tr.Normal(mean=22e3, cov=0.1),
            "live": tr.Gamma(mean=[9e3] * storeys, cov=0.4),
            "wind": tr.Gumbel(mean=20e3, cov=0.3),
            "E": tr.LogNormal(mean=[210e9] * len(group), cov=0.04),
        },
        response=response,
        capacity={"stress": tr.Shared(tr.LogNormal(mean=355e6, cov=0.07)), "drift": 1 / 150},
        cost=lambda h: 7850 * (section(h).area * frame.lengths).sum(),
        targets=[tr.Target(beta=3.3)],
        safety_factor=1.6,
    )


def building(bays_x, bays_y, storeys):
    """A space frame, with its columns first."""
    grid = list(itertools.product(range(bays_x + 1), range(bays_y + 1)))
    nodes = {(i, j, k): (6.0 * i, 5.0 * j, 3.5 * k) for k in range(storeys + 1) for i, j in grid}
    columns = [((i, j, k), (i, j, k + 1)) for k in range(storeys) for i, j in grid]
    beams = [
        ((i, j, k), end)
        for k in range(1, storeys + 1)
        for i, j in grid
        for end in ((i + 1, j, k), (i, j + 1, k))
        if end in nodes
    ]
    return Frame(nodes, columns + beams, {(i, j, 0): "all" for i, j in grid}), columns, beams


def space_frame():
    """63 members, 18 variables. Each mode has a target of its own; one modulus."""
    frame, columns, beams = building(2, 2, 3)
    group = [a[2] for a, _ in columns] + [3 + 2 * (a[2] - 1) + (a[0] == b[0]) for a, b in beams]

    def section(b, h):
        return sections.box(b[group], h[group], 0.04 * h[group])

    def response(b, h, floor, Wx, Wy, E):
        state = frame.solve(
            section=section(b, h),
            modulus=E[:, None],
            loads={(0, 0, k): (Wx, Wy, 0) for k in (1, 2, 3)},
            distributed={len(columns) + n: (0, 0, -floor) for n in range(len(beams))},
        )
        top = state.displacement[:, frame.node((0, 0, 3))]
        return {"stress": state.stress, "sway": torch.hypot(top[:, 0], top[:, 1])}

    return tr.Problem(
        design={
            "b": tr.Design([0.25] * 9, bounds=(0.1, 0.5)),
            "h": tr.Design([0.3] * 9, bounds=(0.1, 0.6)),
        },
        random={
            "floor": tr.LogNormal(mean=15e3, cov=0.15),
            "Wx": tr.Gumbel(mean=30e3, cov=0.25),
            "Wy": tr.Normal(mean=10e3, std=12e3),
            "E": tr.Normal(mean=205e9, cov=0.03),
        },
        response=response,
        capacity={"stress": tr.Weibull(mean=340e6, cov=0.06), "sway": 0.07},
        cost=lambda b, h: 7850 * (section(b, h).area * frame.lengths).sum(),
        targets=[tr.Target(beta=3.1, on="each")],
    )


ALL = [ten_storeys, space_frame]
