"""Frames, in N and m."""

import itertools
import math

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


def pitched_portal():
    """12 members, 12 variables. Wind from either side; a target for strength and one for sway."""
    nodes = [(0, 2 * k) for k in range(3)] + [(3 * k, 6 + 0.6 * (3 - abs(k - 3))) for k in range(7)]
    nodes += [(18, 4 - 2 * k) for k in range(3)]
    frame = Frame(nodes, list(itertools.pairwise(range(13))), {0: "xy", 12: "xy"})

    def section(h):
        return sections.i_beam(0.2, h, 0.014, 0.008)

    def response(h, roof, snow, wind):
        state = frame.solve(
            section=section(h),
            modulus=210e9,
            distributed=dict.fromkeys(range(3, 9), (0, -roof - snow))
            | dict.fromkeys(range(3), (wind, 0)),
        )
        return {"stress": state.stress, "sway": state.displacement[:, [3, 9], 0].abs()}

    return tr.Problem(
        design={"h": tr.Design([0.6] * 12, bounds=(0.15, 1.2))},
        random={
            "roof": tr.Normal(mean=3e3, cov=0.08),
            "snow": tr.Gumbel(mean=3.5e3, cov=0.4),
            "wind": tr.Normal(mean=0, std=2.5e3),
        },
        response=response,
        capacity={"stress": tr.Shared(tr.LogNormal(mean=300e6, cov=0.08)), "sway": 0.05},
        cost=lambda h: 7850 * section(h).area @ frame.lengths,
        targets=[
            tr.Target(beta=4, on=tr.Series("stress")),
            tr.Target(beta=2, on=tr.Series("sway")),
        ],
    )


def jacket():
    """80 members, 30 variables: tubes in space, with a modulus and a strength for each member."""
    levels = 5
    signs = [(1, 1), (-1, 1), (-1, -1), (1, -1)]
    nodes = {
        (k, c): (x * (9 - k), y * (9 - k), 10.0 * k)
        for k in range(levels + 1)
        for c, (x, y) in enumerate(signs)
    }
    members = []
    group = []
    for k, c in itertools.product(range(levels), range(4)):
        after = (c + 1) % 4
        members += [((k, c), (k + 1, c)), ((k + 1, c), (k + 1, after))]
        members += [((k, c), (k + 1, after)), ((k, after), (k + 1, c))]
        group += [3 * k, 3 * k + 1, 3 * k + 2, 3 * k + 2]
    frame = Frame(nodes, members, {(0, c): "all" for c in range(4)})

    def section(D, t):
        return sections.tube(D[group], t[group])

    def response(D, t, wave, heading, deck, E):
        push = (wave * heading.cos(), wave * heading.sin())
        loads = {(levels, c): (*push, -deck) for c in range(4)}
        loads |= {(levels - 1, c): (*push, 0) for c in range(4)}
        state = frame.solve(section=section(D, t), modulus=E, loads=loads)
        euler = math.pi**2 * E * section(D, t).iz / (0.8 * frame.lengths) ** 2
        return {"stress": state.stress, "buckling": -state.axial_force[..., 0] / euler}

    return tr.Problem(
        design={
            "D": tr.Design([0.7] * 15, bounds=(0.2, 1.6)),
            "t": tr.Design([0.02] * 15, bounds=(0.006, 0.06)),
        },
        random={
            "wave": tr.Weibull(mean=250e3, cov=0.35),
            "heading": tr.Normal(mean=0.3, std=0.4),
            "deck": tr.Normal(mean=2.5e6, cov=0.07),
            "E": tr.LogNormal(mean=[205e9] * len(members), cov=0.05),
        },
        response=response,
        capacity={"stress": tr.LogNormal(mean=380e6, cov=0.06), "buckling": 1.0},
        constraints=lambda D, t: 60 * t - D,
        cost=lambda D, t: 7850 * section(D, t).area @ frame.lengths,
        targets=[tr.Target(beta=3.5)],
    )


def office():
    """240 members, 18 variables, 576 unknowns. One batch of steel, and one modulus."""
    storeys = 6
    frame, columns, beams = building(3, 3, storeys)
    group = [2 * a[2] + (a[0] in (1, 2) and a[1] in (1, 2)) for a, _ in columns]
    group += [2 * storeys + a[2] - 1 for a, _ in beams]
    corners = [frame.node((0, 0, k)) for k in range(storeys + 1)]

    def section(h):
        return sections.box(0.8 * h[group], h[group], 0.04 * h[group])

    def response(h, dead, live, wind, E):
        state = frame.solve(
            section=section(h),
            modulus=E[:, None],
            loads={
                (0, j, k): (wind, 0.3 * wind, 0) for j in range(4) for k in range(1, storeys + 1)
            },
            distributed={len(columns) + n: (0, 0, -dead - live) for n in range(len(beams))},
        )
        drift = state.displacement[:, corners, :2].diff(dim=1).abs() / 3.5
        return {"stress": state.stress, "drift": drift}

    return tr.Problem(
        design={"h": tr.Design([0.35] * 18, bounds=(0.12, 0.7))},
        random={
            "dead": tr.Normal(mean=14e3, cov=0.1),
            "live": tr.Gumbel(mean=5e3, cov=0.3),
            "wind": tr.Gumbel(mean=12e3, cov=0.3),
            "E": tr.LogNormal(mean=210e9, cov=0.03),
        },
        response=response,
        capacity={"stress": tr.Shared(tr.Normal(mean=390e6, cov=0.06)), "drift": 1 / 120},
        cost=lambda h: 7850 * section(h).area @ frame.lengths,
        targets=[tr.Target(beta=3.8)],
        safety_factor=1.6,
    )


ALL = [ten_storeys, space_frame, pitched_portal, jacket, office]
