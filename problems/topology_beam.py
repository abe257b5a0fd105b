"""The layout of a simply supported beam under three loads (Nguyen, Song and Paulino, section 4.2).

Each mode is the deflection under one load. The paper's figure of the domain is lost; this one is
112 × 40, with the loads on top at the quarter points and the middle. The layout is mirrored, since
rounding errors would otherwise grow into a lopsided one.
"""

import functools
from typing import Any

import torch
from torch import Tensor

import torchrel as tr
from torchrel.checks import one_of
from torchrel.structures import Domain, simp, superpose

CASES = ("deterministic", "component", "split", "series", "parallel", "mixed")
LIMIT = 1.5


def problem(
    case: str = "series",
    correlation: float = 0.0,
    columns: int = 112,
    rows: int = 40,
    projection: bool = True,
    pf: float | None = None,
) -> tr.Problem:
    """`series` and `split` take the system Pf of the `component` design, unless `pf` is given."""
    domain = Domain(columns, rows, size=112 / columns, supports={(0, 0): "xy", (columns, 0): "y"})
    loaded = [(columns // 4, rows), (columns - columns // 4, rows), (columns // 2, rows)]
    places = [domain.node(node) for node in loaded]

    def prepare(x: Tensor, sharpness: float) -> dict[str, Tensor]:
        density = domain.density((x + x.flip(0)) / 2, radius=2.5, sharpness=sharpness)
        unit_loads = [{node: (0, -1)} for node in loaded]
        state = domain.solve(modulus=2e8 * simp(density), thickness=0.05, loads=unit_loads)
        return {"density": density, "flexibility": -state.displacement[:, places, 1]}

    def response(flexibility: Tensor, F1: Tensor, F2: Tensor, F3: Tensor) -> dict[str, Tensor]:
        return dict(
            zip(("d1", "d2", "d3"), superpose(flexibility, F1, F2, F3).unbind(-1), strict=True)
        )

    return tr.Problem(
        name=f"topology-beam ({one_of(case, 'case', CASES)})",
        design={
            "x": tr.Design(
                torch.ones((columns, rows), dtype=torch.float64, device="cpu"), bounds=(0, 1)
            )
        },
        random={
            "F1": tr.Normal(mean=3e5, std=1.5e4),
            "F2": tr.Normal(mean=3e5, std=1.5e4),
            "F3": tr.Normal(mean=3e5, std=1e5),
        },
        dependence=[tr.Nataf("F1", "F2", "F3", correlation=correlation)] if correlation else [],
        continuation={"sharpness": [0, 2, 4, 8, 16] if projection else [0]},
        prepare=prepare,
        response=response,
        capacity=LIMIT,
        cost=lambda density: domain.volume(density),
        view=lambda density: domain.mesh(density=density),
        **_reliability(case, pf, correlation, projection),
    )


def _reliability(
    case: str, pf: float | None, correlation: float, projection: bool
) -> dict[str, Any]:
    if case == "deterministic":  # each limit is reached at the mean loads
        return {"targets": [tr.Target(beta=0, on="each")]}
    if case == "component":
        return {"targets": [tr.Target(pf=pf, on="each") if pf else tr.Target(beta=2, on="each")]}
    if case in ("series", "split"):
        total = pf or _component_pf(correlation, projection)
        return {
            "targets": [
                tr.Target(pf=total) if case == "series" else tr.Target(pf=total / 3, on="each")
            ]
        }
    # The paper defines `mixed` by its complement: it holds when d3 alone passes its limit.
    event = (
        tr.Parallel()
        if case == "parallel"
        else tr.Not(tr.Parallel(tr.Not("d1"), tr.Not("d2"), "d3"))
    )
    # These events let a mode fail, and the lightest answer is then a limp mechanism that lifts one
    # load with the others. So no load may deflect the beam too far on its own.
    most = LIMIT * (1 if case == "parallel" else 5)
    return {
        "system": event,
        "targets": [tr.Target(pf=pf or 0.005)],
        "constraints": lambda flexibility: most - 3e5 * flexibility.diagonal(),
    }


@functools.cache
def _component_pf(correlation: float, projection: bool) -> float:
    """On the standard mesh. FORM is exact here, as the modes are linear in normal loads."""
    component = problem("component", correlation, projection=projection)
    best = tr.optimize(component, "ria", check=False, distributed=False)
    return tr.analyze(component, "form", design=best.design, distributed=False).pf.item()
