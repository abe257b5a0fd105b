"""Least compliance with no uncertainty, against the published codes top88 and top3D125."""

import math

import torch

import torchrel as tr
from torchrel.structures import Domain, Domain3D, simp

TOP88 = {60: 233.71, 150: 235.73, 300: 238.31}
PENALTIES = (1, 1.5, 2, 2.5, 3)  # for the solid; with 3 from the start it ends at 4,559
TOP3D125 = 4088  # the upper end of its range


def least_compliance(domain, loads, radius, volume, penalties=(3,)):
    def prepare(x, penalty):
        density = domain.density(x, radius)
        compliance = domain.solve(modulus=simp(density, penalty), loads=loads).compliance
        return {"density": density, "compliance": compliance}

    problem = tr.Problem(
        design={"x": tr.Design(torch.full(domain.shape, volume), bounds=(0, 1))},
        continuation={"penalty": penalties},
        prepare=prepare,
        limit_state=lambda density: volume - domain.volume(density),
        cost=lambda compliance: compliance,
    )
    best = tr.optimize(problem, "deterministic", check=False)
    return (
        best.cost,
        domain.volume(domain.density(best.design["x"], radius)).item(),
        len(best.history),
    )


def case(columns):
    """The half MBB beam of that length, or with None the solid cantilever."""
    if columns is None:
        wall = {(0, j, k): "xyz" for j in range(25) for k in range(25)}
        loads = {(48, j, 0): (0, 0, -math.sin(math.pi * j / 24)) for j in range(25)}
        found = least_compliance(
            Domain3D(48, 24, 24, supports=wall), loads, 3**0.5, 0.12, PENALTIES
        )
        name, published, most = "top3D125", TOP3D125, TOP3D125
    else:
        rows = columns // 3
        supports = {(0, j): "x" for j in range(rows + 1)} | {(columns, 0): "y"}
        domain = Domain(columns, rows, supports=supports)
        found = least_compliance(domain, {(0, rows): (0, -1)}, 0.04 * columns, 0.5)
        name, published, most = f"top88, {columns} x {rows}", TOP88[columns], 1.01 * TOP88[columns]
    print(
        f"{name}: {found[0]:.2f} against {published}, at a volume of {found[1]:.4f}, in "
        f"{found[2]} iterations",
        flush=True,
    )
    return found[0] <= most
