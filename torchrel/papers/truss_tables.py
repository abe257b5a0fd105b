"""The ten-bar tables of Kumar et al. Those that Pippy prints again are counted once."""

from collections.abc import Sequence

import torch

import torchrel as tr
from torchrel.papers import independent
from torchrel.papers.ledger import Erratum, Ledger
from torchrel.problems.ten_bar import LOAD, TRUSS, problem

FACTORED = (7.9, 0.1, 8.1, 3.9, 0.1, 0.1, 5.798, 5.515, 3.677, 0.141)
FACTORED_PF = [2.13e-3, 1.06e-2, 4.8e-4, 2.19e-3, 4.04e-4]
FACTORED_PF += [1.07e-2, 1.69e-3, 1.89e-3, 5.47e-13, 1.07e-2]
OPTIMUM = (7.192, 0.3243, 7.162, 3.701, 0.4512, 0.3337, 5.1697, 4.9782, 3.5069, 0.4325)
OPTIMUM_PF = [5.88e-3, 3.07e-3, 8.26e-3, 2.15e-3, 3.18e-5]
OPTIMUM_PF += [2.14e-3, 1.02e-2, 3.75e-3, 4.7e-13, 5.46e-3]


def stresses(
    ledger: Ledger,
    areas: Sequence[float],
    printed: Sequence[float],
    factor: float = 1.0,
    label: str = "",
) -> None:
    """At the printed areas, whose last digit moves a light member's stress by up to 0.1 ksi."""
    loads = dict.fromkeys((2, 4), (0, -factor * LOAD))
    found = TRUSS.solve(
        area=torch.tensor(areas, dtype=torch.float64), modulus=1e4, loads=loads
    ).stress
    for member, (value, ours) in enumerate(zip(printed, found, strict=True), 1):
        ledger.add(f"{label}stress {member}", value, ours, within=0.1)


def probabilities(
    ledger: Ledger,
    areas: Sequence[float],
    printed: Sequence[float],
    total: float,
    samples: float,
    rounding: float = 0.0,
    label: str = "",
) -> tr.Analysis:
    found = ledger.analyze(problem(), A=areas)
    for member, value in enumerate(printed):
        ledger.sampled(
            f"{label}Pf {member + 1}", value, found.modes["stress"][member], samples, rounding
        )
    ledger.sampled(f"{label}sum", total, found.sum, samples / 3, rounding)  # members fail together
    return found


def system(ledger: Ledger, areas: Sequence[float], printed: float, found: tr.Analysis) -> None:
    """The printed value is also set beside the model that it follows from."""
    reason = (
        "Table 10 gives one error e_f for all members, as here. The printed system probability "
        "follows from an e_f for each member."
    )
    erratum = Erratum(reason, independent.ten_bar(areas)[1], 0.015)
    ledger.sampled("system Pf", printed, found, 1e7, 5e-5, erratum)
    separate = ledger.analyze(problem(shared_error=False), A=areas)
    ledger.add("system Pf with an e_f for each member", printed, separate.pf, 0.04)


def factored_design(ledger: Ledger) -> None:
    best = ledger.optimize(problem(pf=0.04), "deterministic")
    ledger.add("weight", 1497.6, best.cost, within=0.05)
    for member, (area, ours) in enumerate(zip(FACTORED, best.design["A"], strict=True), 1):
        ledger.add(f"area {member}", area, ours, within=1e-3)
    stresses(
        ledger, best.design["A"].tolist(), (25, 25, -25, -25, 0, 25, 25, -25, 37.5, -25), factor=1.5
    )


def full_optimum(ledger: Ledger) -> None:
    best = ledger.optimize(problem(pf=0.0408), "sampling")
    reason = "The printed design is not the optimum."
    erratum = Erratum(reason, independent.ten_bar_weight(0.0408, OPTIMUM), 1e-3)
    ledger.add("weight at a sum of 0.0408", 1407.13, best.cost, 1e-3, erratum=erratum)
