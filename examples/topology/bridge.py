"""A symmetric bridge that carries its own weight, and random traffic on its deck."""

import torch

import torchrel as tr
from torchrel.structures import Domain, simp, superpose


def problem(columns=120, rows=40):
    supports = {(0, 0): "xy", (columns, 0): "xy"}
    size = 120 / columns
    domain = Domain(
        columns, rows, size=size, supports=supports, solid=lambda x, y: y < 2, symmetry="x"
    )
    traffic = {(i, 0): (0, -1 / columns) for i in range(1, columns)}
    watched = [domain.node((i, 0)) for i in range(columns // 12, columns // 2 + 1, columns // 12)]

    def prepare(x, sharpness):
        density = domain.density(x, radius=3, sharpness=sharpness)
        patterns = [domain.weight(density, (0, -1e-3)), traffic]
        state = domain.solve(modulus=simp(density), loads=patterns)
        return {"density": density, "sags": -state.displacement[:, watched, 1].mean(-1)}

    return tr.Problem(
        design={"x": tr.Design(torch.ones(columns, rows), bounds=(0, 1))},
        random={"own": tr.Normal(mean=1, cov=0.05), "live": tr.Gumbel(mean=1, cov=0.2)},
        continuation={"sharpness": [1, 4, 8, 16, 32, 64, 128]},
        prepare=prepare,
        response=lambda sags, own, live: superpose(sags, own, live),
        capacity=30,
        cost=lambda density: domain.volume(density),
        targets=tr.Target(beta=3),
        view=lambda density: domain.mesh(density=density, loads=traffic),
    )
