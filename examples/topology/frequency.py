"""A clamped beam that carries a machine, and must stay above the machine's random speed."""

import torch

import torchrel as tr
from torchrel.structures import Domain, simp


def problem(columns=120, rows=24):
    supports = {(i, j): "xy" for i in (0, columns) for j in range(rows + 1)}
    domain = Domain(columns, rows, size=6 / columns, supports=supports, symmetry="x")
    machine = {(columns // 2, rows): 2000.0}

    def prepare(x, sharpness):
        density = domain.density(x, radius=0.13, sharpness=sharpness)
        steel = {"modulus": 210e9 * simp(density), "mass_density": 7850 * density}
        lowest = domain.frequencies(**steel, thickness=0.02, masses=machine, count=2)
        return {"density": density, "lowest": lowest}

    def limit_state(lowest, stiffness, speed):
        return lowest * stiffness[:, None].sqrt() - speed[:, None]

    return tr.Problem(
        design={"x": tr.Design(torch.ones(columns, rows), bounds=(0, 1))},
        random={"stiffness": tr.LogNormal(mean=1, cov=0.06), "speed": tr.Gumbel(mean=36, cov=0.05)},
        continuation={"sharpness": [1, 4, 8, 16, 32, 64]},
        prepare=prepare,
        limit_state=limit_state,
        cost=lambda density: domain.volume(density),
        targets=tr.Target(beta=3),
        view=lambda density: domain.mesh(density=density, loads=dict.fromkeys(machine, (0, -1))),
    )
