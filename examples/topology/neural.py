"""A cantilever whose density is a neural network of the position."""

import torch

import torchrel as tr
from torchrel.structures import Domain, heaviside, simp, superpose


def problem(columns=80, rows=40):
    domain = Domain(columns, rows, supports={(0, j): "xy" for j in range(rows + 1)})
    tip = (columns, rows // 2)
    with torch.random.fork_rng():
        torch.manual_seed(0)
        phases = domain.centres @ torch.randn(2, 48, dtype=torch.float64) * (12 / columns)
        network = torch.nn.Sequential(
            torch.nn.Linear(96, 16), torch.nn.Tanh(), torch.nn.Linear(16, 1)
        )
    waves = torch.cat([phases.sin(), phases.cos()], -1)

    def prepare(net, sharpness):
        density = heaviside(torch.sigmoid(2 + net(waves)[..., 0]), sharpness)
        state = domain.solve(modulus=simp(density), loads=[{tip: (1, 0)}, {tip: (0, 1)}])
        return {"density": density, "unit": state.displacement[:, domain.node(tip)]}

    def response(unit, H, V):
        across, up = superpose(unit, H, V).unbind(-1)
        return H * across + V * up

    return tr.Problem(
        design={"net": tr.Design(network)},
        random={"H": tr.Normal(mean=0.5, std=0.2), "V": tr.Normal(mean=-1, std=0.1)},
        continuation={"sharpness": [0, 0, 4, 8, 16, 32]},
        prepare=prepare,
        response=response,
        capacity=140,
        cost=lambda density: domain.volume(density),
        targets=tr.Target(beta=3),
        view=lambda density: domain.mesh(density=density, loads={tip: (0.5, -1)}),
    )
