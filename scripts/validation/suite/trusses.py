"""Trusses, in N and m unless they say otherwise."""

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
        for kind, own in enumerate(by_kind):
            bars += own
            kinds += [4 * s + kind] * len(own)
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


ALL = [ten_bar_sway, pratt_bridge, seventy_two_bar, tall_mast]
