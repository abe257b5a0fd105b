"""Trusses, in N and m unless they say otherwise."""

import itertools
import math

import torchrel as tr
from torchrel.structures import Truss


def ten_bar_sway():
    """10 members, 10 variables, in kips and inches. One strength, one modulus, fixed sways."""
    nodes = [(720, 360), (720, 0), (360, 360), (360, 0), (0, 360), (0, 0)]
    bars = [(4, 2), (2, 0), (5, 3), (3, 1), (2, 3), (0, 1), (4, 3), (5, 2), (2, 1), (3, 0)]
    truss = Truss(nodes, bars, {4: "xy", 5: "xy"})

    def response(A, P1, P2, E):
        state = truss.solve(area=A, modulus=E[:, None], loads={1: (0, -P1), 3: (0, -P2)})
        return {"stress": state.stress.abs(), "sag": state.displacement[:, :4, 1].abs()}

    return tr.Problem(
        design={"A": tr.Design([15.0] * 10, bounds=(0.1, 60))},
        random={
            "P1": tr.LogNormal(mean=100, cov=0.1),
            "P2": tr.LogNormal(mean=100, cov=0.1),
            "E": tr.Normal(mean=1e4, cov=0.05),
        },
        response=response,
        capacity={"stress": tr.Shared(tr.Normal(mean=25, cov=0.08)), "sag": 4.0},
        cost=lambda A: 0.1 * A @ truss.lengths,
        targets=[tr.Target(beta=2)],
    )


def pratt_bridge():
    """45 members, 45 variables, determinate. One batch of steel, and a modulus for each member."""
    panels = 12
    nodes = {("low", i): (4.0 * i, 0.0) for i in range(panels + 1)}
    nodes |= {("top", i): (4.0 * i, 5.0) for i in range(1, panels)}
    bars = [(("low", i), ("low", i + 1)) for i in range(panels)]
    bars += [(("top", i), ("top", i + 1)) for i in range(1, panels - 1)]
    bars += [(("low", i), ("top", i)) for i in range(1, panels)]
    bars += [(("low", 0), ("top", 1)), (("low", panels), ("top", panels - 1))]
    bars += [(("top", i), ("low", i + 1)) for i in range(1, panels // 2)]
    bars += [(("top", i + 1), ("low", i)) for i in range(panels // 2, panels - 1)]
    truss = Truss(nodes, bars, {("low", 0): "xy", ("low", panels): "y"})

    def response(A, dead, live, E):
        loads = {("low", i): (0, -dead - live[:, i - 1]) for i in range(1, panels)}
        state = truss.solve(area=A, modulus=E, loads=loads)
        return {
            "yield": state.stress.abs(),
            "buckling": -state.force * truss.lengths**2 / (math.pi**2 * E * 0.9 * A**2),
            "sag": -state.displacement[:, truss.node(("low", panels // 2)), 1],
        }

    return tr.Problem(
        design={"A": tr.Design([6e-3] * len(bars), bounds=(2e-4, 5e-2))},
        random={
            "dead": tr.Normal(mean=60e3, cov=0.08),
            "live": tr.Gumbel(mean=[50e3] * (panels - 1), cov=0.3),
            "E": tr.LogNormal(mean=[205e9] * len(bars), cov=0.05),
        },
        response=response,
        capacity={
            "yield": tr.Shared(tr.LogNormal(mean=300e6, cov=0.07)),
            "buckling": 1.0,
            "sag": 48 / 350,
        },
        cost=lambda A: 7850 * A @ truss.lengths,
        targets=[tr.Target(beta=3.8)],
        safety_factor=1.8,
    )


def braced_mast(storeys, width, height):
    """A square mast: in each storey 4 legs, 8 diagonals, 4 horizontals and 2 plan braces."""
    corners = [(0, 0), (width, 0), (width, width), (0, width)]
    nodes = {(s, c): (*corners[c], s * height) for s in range(storeys + 1) for c in range(4)}
    bars = []
    kinds = []
    for s in range(storeys):
        by_kind = [
            [((s, c), (s + 1, c)) for c in range(4)],
            [((s, c), (s + 1, (c + turn) % 4)) for c in range(4) for turn in (1, -1)],
            [((s + 1, c), (s + 1, (c + 1) % 4)) for c in range(4)],
            [((s + 1, c), (s + 1, c + 2)) for c in range(2)],
        ]
        for kind, group in enumerate(by_kind):
            bars += group
            kinds += [4 * s + kind] * len(group)
    return Truss(nodes, bars, {(0, c): "xyz" for c in range(4)}), kinds


def seventy_two_bar():
    """72 members, 16 variables, in kips and inches. Wind from any side; independent strengths."""
    truss, group = braced_mast(4, 120, 60)

    def response(A, Wx, Wy, V, E):
        loads = {(4, c): (0, 0, -V) for c in range(1, 4)} | {(4, 0): (Wx, Wy, -V)}
        state = truss.solve(area=A[group], modulus=E[:, None], loads=loads)
        return {"stress": state.stress.abs(), "sway": state.displacement[:, -4:, :2].abs()}

    return tr.Problem(
        design={"A": tr.Design([1.0] * 16, bounds=(0.1, 6))},
        random={
            "Wx": tr.Normal(mean=0, std=2.5),
            "Wy": tr.Normal(mean=0, std=2.5),
            "V": tr.Gumbel(mean=5, cov=0.15),
            "E": tr.LogNormal(mean=1e4, cov=0.05),
        },
        response=response,
        capacity={"stress": tr.LogNormal(mean=25, cov=0.1), "sway": 0.35},
        cost=lambda A: 0.1 * (A[group] * truss.lengths).sum(),
        targets=[tr.Target(beta=3.5)],
    )


def tall_mast():
    """270 members, 60 variables. A modulus and a strength for each member; 542 modes."""
    storeys = 15
    truss, group = braced_mast(storeys, 3.0, 2.5)

    def response(A, Wx, Wy, ice, E):
        loads = {
            (s, c): (Wx * (s / storeys) ** 0.3, Wy * (s / storeys) ** 0.3, -ice)
            for s in range(1, storeys + 1)
            for c in range(4)
        }
        area = A[group]
        state = truss.solve(area=area, modulus=E, loads=loads)
        return {
            "yield": state.stress.abs(),
            "buckling": -state.stress * truss.lengths**2 / (math.pi**2 * E * 0.6 * area),
            "sway": state.displacement[:, -1, :2].abs(),
        }

    return tr.Problem(
        design={"A": tr.Design([2e-3] * 60, bounds=(1e-4, 2e-2))},
        random={
            "Wx": tr.Gumbel(mean=1500, cov=0.3),
            "Wy": tr.Normal(mean=0, std=700),
            "ice": tr.LogNormal(mean=2000, cov=0.25),
            "E": tr.LogNormal(mean=[200e9] * len(group), cov=0.05),
        },
        response=response,
        capacity={"yield": tr.LogNormal(mean=280e6, cov=0.08), "buckling": 1.0, "sway": 0.45},
        cost=lambda A: 7850 * (A[group] * truss.lengths).sum(),
        targets=[tr.Target(beta=3.7)],
        safety_factor=2.0,
    )


def roof_grid():
    """288 members, 12 variables: a double-layer grid under drifted snow. A fixed yield stress."""
    n = 6
    nodes = {("top", i, j): (3.0 * i, 3.0 * j, 1.6) for i in range(n + 1) for j in range(n + 1)}
    nodes |= {("low", i, j): (3.0 * i + 1.5, 3.0 * j + 1.5, 0) for i in range(n) for j in range(n)}
    bars = []
    group = []
    for a, b in itertools.combinations(nodes, 2):
        if math.dist(nodes[a], nodes[b]) < 3.01:
            from_middle = max(abs(nodes[a][d] + nodes[b][d] - 3 * n) / 2 for d in (0, 1))
            layer = 2 if a[0] != b[0] else a[0] == "low"
            bars.append((a, b))
            group.append(4 * layer + min(int(from_middle / 2.3), 3))
    edge = [node for node in nodes if node[0] == "top" and {0, n} & {*node[1:]}]
    truss = Truss(nodes, bars, dict.fromkeys(edge, "z") | {edge[0]: "xyz", edge[-1]: "yz"})

    def response(A, dead, snow, drift, E):
        loads = {
            ("top", i, j): (0, 0, -9 * (dead + snow * (1 + drift * (2 * i / n - 1))))
            for i in range(1, n)
            for j in range(1, n)
        }
        state = truss.solve(area=A[group], modulus=E[:, None], loads=loads)
        euler = math.pi**2 * E[:, None] * 0.8 * A[group] / truss.lengths**2
        return {
            "yield": state.stress.abs(),
            "buckling": -state.stress / euler,
            "sag": -state.displacement[..., 2].amin(-1),
        }

    return tr.Problem(
        design={"A": tr.Design([1.5e-3] * 12, bounds=(1e-4, 8e-3))},
        random={
            "dead": tr.Normal(mean=700, cov=0.1),
            "snow": tr.Gumbel(mean=600, cov=0.35),
            "drift": tr.Uniform(low=-0.6, high=0.6),
            "E": tr.LogNormal(mean=205e9, cov=0.04),
        },
        response=response,
        capacity={"yield": 275e6, "buckling": tr.LogNormal(mean=1, cov=0.1), "sag": 0.12},
        cost=lambda A: 7850 * (A[group] * truss.lengths).sum(),
        targets=[tr.Target(beta=4.2)],
    )


def shaped_crane():
    """25 members, 30 variables, five of them depths. Areas scatter; written as limit states."""
    bays = 5
    labels = [(i, side) for i in range(bays + 1) for side in (0, 1)]
    bars = [((i, a), (i + 1, b)) for i in range(bays) for a in (0, 1) for b in (0, 1)]
    bars += [((i, 0), (i, 1)) for i in range(1, bays + 1)]
    truss = Truss(
        {(i, s): (2.0 * i, -2.0 * s) for i, s in labels}, bars, {(0, 0): "xy", (0, 1): "xy"}
    )

    def placed(depth):
        nodes = truss.nodes.clone()
        nodes[3::2, 1] = -depth
        return nodes

    def limit_state(A, depth, hook, side, built, fy):
        state = truss.solve(
            area=A * built, modulus=210e9, loads={(bays, 0): (side, -hook)}, nodes=placed(depth)
        )
        return {
            "yield": fy[:, None] - state.stress.abs(),
            "tip": 0.09 + state.displacement[:, truss.node((bays, 0)), 1],
        }

    def weight(A, depth):
        start, end = placed(depth)[truss.elements].unbind(1)
        return 7850 * A @ (end - start).norm(dim=1)

    return tr.Problem(
        design={
            "A": tr.Design([2e-3] * len(bars), bounds=(1e-4, 1e-2)),
            "depth": tr.Design([2.0] * bays, bounds=(0.4, 3)),
        },
        random={
            "hook": tr.Gumbel(mean=60e3, cov=0.15),
            "side": tr.Normal(mean=0, std=15e3),
            "built": tr.Normal(mean=[1.0] * len(bars), std=0.03),
            "fy": tr.LogNormal(mean=355e6, cov=0.06),
        },
        limit_state=limit_state,
        cost=weight,
        targets=[tr.Target(beta=4.5)],
    )


def star_dome():
    """24 members, 24 variables. Correlated loads; a strength and a modulus for each member."""
    nodes = [(0.0, 0.0, 3.2)]
    for radius, height, turn in ((5, 2.4, 0), (10, 0, 0.5)):
        angles = [(k + turn) * math.pi / 3 for k in range(6)]
        nodes += [(radius * math.cos(a), radius * math.sin(a), height) for a in angles]
    bars = [(0, 1 + k) for k in range(6)] + [(1 + k, 1 + (k + 1) % 6) for k in range(6)]
    bars += [(1 + k, 7 + (k - back) % 6) for k in range(6) for back in (0, 1)]
    truss = Truss(nodes, bars, dict.fromkeys(range(7, 13), "xyz"))

    def response(A, P, E):
        state = truss.solve(area=A, modulus=E, loads={k: (0, 0, -P[:, k]) for k in range(7)})
        return {
            "yield": state.stress.abs(),
            "buckling": -state.force * truss.lengths**2 / (math.pi**2 * E * 1.2 * A**2),
        }

    return tr.Problem(
        design={"A": tr.Design([3e-3] * 24, bounds=(1e-4, 2e-2))},
        random={
            "P": tr.LogNormal(mean=[30e3] * 7, cov=0.25),
            "E": tr.Normal(mean=[70e9] * 24, cov=0.06),
        },
        dependence=tr.Nataf("P", correlation=0.7),
        response=response,
        capacity={
            "yield": tr.Weibull(mean=240e6, cov=0.08),
            "buckling": tr.LogNormal(mean=0.9, cov=0.08),
        },
        cost=lambda A: 2700 * A @ truss.lengths,
        targets=[tr.Target(beta=2.5)],
        safety_factor=1.5,
    )


ALL = [
    *(ten_bar_sway, pratt_bridge, seventy_two_bar, tall_mast),
    *(roof_grid, shaped_crane, star_dome),
]
