"""The same beam, etched too much here and too little there: its threshold is a random field."""

import torch

import torchrel as tr
from torchrel.structures import Domain, simp


def problem(columns=120, rows=40):
    supports = {(0, j): "x" for j in range(rows + 1)} | {(columns, 0): "y"}
    domain = Domain(columns, rows, size=120 / columns, supports=supports)
    loads = {(0, rows): (0, -1)}
    etching = tr.Uniform(low=0.4, high=0.6)

    def response(x, sharpness, threshold):
        as_built = domain.density(x, 4, sharpness, threshold)
        return domain.solve(modulus=simp(as_built), loads=loads).compliance

    return tr.Problem(
        design={"x": tr.Design(torch.ones(columns, rows), bounds=(0, 1))},
        random={"threshold": tr.RandomField(domain.centres, etching, length=30, kernel="gaussian")},
        continuation={"sharpness": [2, 4, 8, 16]},
        prepare=lambda x, sharpness: {"density": domain.density(x, 4, sharpness)},
        response=response,
        capacity=220,
        cost=lambda density: domain.volume(density),
        targets=tr.Target(beta=3),
        view=lambda density: domain.mesh(density=density, loads=loads),
    )
