"""A solid cantilever under random vertical and lateral loads."""

import torch

import torchrel as tr
from torchrel.structures import Domain3D, simp


def problem(n=32):
    wall = {(0, j, k): "xyz" for j in range(n + 1) for k in range(n + 1)}
    domain = Domain3D(2 * n, n, n, size=32 / n, supports=wall, symmetry="y")
    edge = [(2 * n, j, 0) for j in range(3 * n // 8, 5 * n // 8 + 1)]
    share = 1 / len(edge)
    patterns = [dict.fromkeys(edge, force) for force in ((0, share, 0), (0, 0, -share))]

    def prepare(x, sharpness):
        density = domain.density(x, radius=2.5, sharpness=sharpness)
        state = domain.solve(modulus=simp(density, floor=1e-6), loads=patterns)
        return {"density": density, "unit": state.compliance}

    return tr.Problem(
        design={"x": tr.Design(torch.full((2 * n, n, n), 0.5), bounds=(0, 1))},
        random={"H": tr.Normal(mean=0, std=0.15), "V": tr.Gumbel(mean=1, cov=0.1)},
        continuation={"sharpness": [1, 4, 16]},
        prepare=prepare,
        response=lambda unit, H, V: unit[0] * H**2 + unit[1] * V**2,  # the symmetry parts them
        capacity=14,
        cost=lambda density: domain.volume(density),
        targets=tr.Target(beta=3),
        view=lambda density: domain.mesh(density=density, loads=patterns),
    )
