"""A force inverter: a push on the left must pull the right, against a random workpiece."""

import torch

import torchrel as tr
from torchrel.structures import Domain, simp


def problem(n=80):
    corners = [(0, j) for j in (0, 1, 2, n - 2, n - 1, n)]
    domain = Domain(n, n, size=80 / n, supports=dict.fromkeys(corners, "xy"), symmetry="y")
    inlet, outlet = (0, n // 2), (n, n // 2)

    def prepare(x, sharpness):
        density = domain.density(x, radius=3.5, sharpness=sharpness)
        pushes = [{inlet: (1, 0)}, {outlet: (1, 0)}]
        springs = {inlet: (0.2, 0), outlet: (0.02, 0)}  # the actuator, and the softest workpiece
        state = domain.solve(modulus=simp(density), loads=pushes, springs=springs)
        return {"density": density, "moves": state.displacement[:, domain.node(outlet), 0]}

    def limit_state(moves, F, extra):
        stroke = -F * moves[0] / (1 + extra * moves[1])  # with the rest of the workpiece
        return stroke - 0.85

    return tr.Problem(
        design={"x": tr.Design(torch.full((n, n), 0.5), bounds=(0, 1))},
        random={"F": tr.Normal(mean=1, cov=0.05), "extra": tr.LogNormal(mean=0.01, cov=0.4)},
        continuation={"sharpness": [1, 4, 8, 16, 32, 64, 128]},
        prepare=prepare,
        limit_state=limit_state,
        cost=lambda density: domain.volume(density),
        targets=tr.Target(beta=3),
        view=lambda density: domain.mesh(density=density, loads={inlet: (1, 0)}),
    )
