"""Half of an MBB beam whose modulus is a lognormal random field."""

import torch

import torchrel as tr
from torchrel.structures import Domain, simp


def problem(columns=120, rows=40):
    supports = {(0, j): "x" for j in range(rows + 1)} | {(columns, 0): "y"}
    domain = Domain(columns, rows, size=120 / columns, supports=supports)
    loads = {(0, rows): (0, -1)}
    modulus = tr.LogNormal(mean=1, cov=0.25)

    def response(density, E):
        return domain.solve(modulus=E * simp(density), loads=loads).compliance

    return tr.Problem(
        design={"x": tr.Design(torch.ones(columns, rows), bounds=(0, 1))},
        random={"E": tr.RandomField(domain.centres, modulus, length=20, kernel="exponential")},
        continuation={"sharpness": [1, 4, 8, 16, 32, 64, 128]},
        prepare=lambda x, sharpness: {"density": domain.density(x, 4, sharpness)},
        response=response,
        capacity=300,
        cost=lambda density: domain.volume(density),
        targets=tr.Target(beta=3),
        view=lambda density: domain.mesh(density=density, loads=loads),
    )
