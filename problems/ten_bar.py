"""The ten-bar truss (Kumar et al. 2008, section 4), in kips and inches."""

from torch import Tensor

import torchrel as tr
from torchrel.structures import Truss

TRUSS = Truss(
    nodes={1: (720, 360), 2: (720, 0), 3: (360, 360), 4: (360, 0), 5: (0, 360), 6: (0, 0)},
    members=[(5, 3), (3, 1), (6, 4), (4, 2), (3, 4), (1, 2), (5, 4), (6, 3), (3, 2), (4, 1)],
    supports={5: "xy", 6: "xy"},
)
ALLOWABLE = [25.0] * 8 + [75.0, 25.0]
KNOCKDOWN = 0.87
LOAD = 100 / 1.5  # printed as 66.67


def response(
    P1: Tensor,
    P2: Tensor,
    e_f: Tensor,
    e_stress: Tensor,
    e_P1: Tensor,
    e_P2: Tensor,
    built: Tensor,
    e_A: Tensor,
) -> dict[str, Tensor]:
    """Equation 19: the stresses, with the errors in the stress and in the strength folded in."""
    loads = {4: (0, -(1 + e_P1) * P1), 2: (0, -(1 + e_P2) * P2)}
    stress = TRUSS.solve(area=(1 + e_A) * built, modulus=1e4, loads=loads).stress
    return {"stress": stress.abs() * ((1 + e_stress[:, None]) / (1 - e_f))}


def error(size: float, count: int | None = None) -> tr.Uniform:
    return tr.Uniform(low=-size, high=size if count is None else [size] * count)


def problem(on: str = "sum", pf: float | None = None, shared_error: bool = True) -> tr.Problem:
    """As safe as the safety-factor design unless `pf` is given. All members share one e_f."""
    return tr.Problem(
        name="ten-bar",
        design={"A": tr.Design([8.0] * 10, bounds=(0.1, 40))},
        random={
            "e_f": error(0.2, 1 if shared_error else 10),
            "P2": tr.Gumbel(mean=LOAD, cov=0.1),
            "P1": tr.Gumbel(mean=LOAD, cov=0.1),
            "e_P2": error(0.1),
            "e_P1": error(0.1),
            "e_stress": error(0.05),
            "built": lambda A: tr.Uniform(low=0.96 * A, high=1.04 * A),
            "e_A": error(0.03, 10),
        },
        response=response,
        capacity={"stress": tr.LogNormal(mean=[s / KNOCKDOWN for s in ALLOWABLE], cov=0.08)},
        cost=lambda A: 0.1 * A @ TRUSS.lengths.to(A),
        safety_factor=1.5,
        knockdown=KNOCKDOWN,
        targets=[tr.Target(like="deterministic", on=on) if pf is None else tr.Target(pf=pf, on=on)],
        view=lambda A, risk: TRUSS.mesh(area=A, risk=risk["stress"]),
    )
