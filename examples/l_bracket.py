"""A topology variant: another domain, loads, mode, filter and material law.

scripts/run optimize examples/l_bracket.py --out bracket
"""

import torch

import torchrel as tr
from torchrel.structures import Domain, heaviside, superpose


def problem(n=60):
    arm = 2 * n // 5
    domain = Domain(
        n,
        n,
        mask=lambda x, y: (x < arm) | (y < arm),
        solid=lambda x, y: (x > n - 3) & (y > arm - 3),  # a pad under the load
        supports={(i, n): "xy" for i in range(arm + 1)},
    )

    def prepare(x, sharpness):
        smooth = domain.filter(domain.passive(x), 3.0, kernel=lambda r: torch.exp(-4 * r**2))
        density = domain.passive(heaviside(smooth, sharpness))
        modulus = 1e-6 + density / (1 + 6 * (1 - density))  # RAMP in place of SIMP
        state = domain.solve(modulus=modulus, loads=[{(n, arm): (1, 0)}, {(n, arm): (0, 1)}])
        return {"density": density, "flexibility": state.displacement[:, domain.node((n, arm))]}

    def response(flexibility, H, V):
        across, up = superpose(flexibility, H, V).unbind(-1)
        return {"compliance": H * across + V * up}

    return tr.Problem(
        design={"x": tr.Design(torch.ones(n, n), bounds=(0, 1))},
        random={"H": tr.Normal(mean=-0.2, std=0.1), "V": tr.Normal(mean=-1, std=0.1)},
        continuation={"sharpness": [0, 2, 4, 8]},
        prepare=prepare,
        response=response,
        capacity=380,
        cost=lambda density: domain.volume(density),
        targets=[tr.Target(beta=3)],
        view=lambda density: domain.mesh(density=density),
    )
