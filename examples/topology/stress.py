"""An L-bracket whose largest stress is limited, under a load of random size and direction."""

import torch

import torchrel as tr
from torchrel.structures import Domain, simp, superpose, von_mises


def problem(n=100):
    arm = 2 * n // 5
    domain = Domain(
        n,
        n,
        size=100 / n,
        mask=lambda x, y: (x < 40) | (y < 40),
        solid=lambda x, y: (x > 92) & (y > 36),  # a pad under the load
        supports={(i, n): "xy" for i in range(arm + 1)},
    )
    pad = [(i, arm) for i in range(round(0.94 * n), n)]
    patterns = [dict.fromkeys(pad, force) for force in ((1 / len(pad), 0), (0, -1 / len(pad)))]

    def prepare(x, sharpness):
        density = domain.density(x, radius=4, sharpness=sharpness)
        state = domain.solve(modulus=simp(density), loads=patterns)
        return {"density": density, "unit": domain.relaxed_stress(state, density)}

    def response(unit, F, angle):
        return domain.peak(von_mises(superpose(unit, F * angle.sin(), F * angle.cos())))

    return tr.Problem(
        design={"x": tr.Design(torch.ones(n, n), bounds=(0, 1))},
        random={"F": tr.Normal(mean=1, cov=0.1), "angle": tr.Normal(mean=0, std=0.15)},
        continuation={"sharpness": [1, 1, 2, 4, 8, 16, 32, 64, 128]},
        prepare=prepare,
        response=response,
        capacity=tr.LogNormal(mean=0.8, cov=0.07),
        cost=lambda density: domain.volume(density),
        targets=tr.Target(beta=3),
        view=lambda density: domain.mesh(density=density, loads=patterns[1]),
    )
