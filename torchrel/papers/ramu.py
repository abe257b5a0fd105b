"""Ramu, Kim and Haftka (2006): the probabilistic sufficiency factor and its extrapolation."""

import math
from typing import Any

import numpy as np
import torch
from scipy import stats

import torchrel as tr
from torchrel.papers import independent
from torchrel.papers.ledger import Erratum, Ledger
from torchrel.problems import algebraic, cantilever, circle

_BETAS = [2 + step / 5 for step in range(12)]
# fmt: off
_PRINTED = {  # from 1e7 samples, then the median of ten quadratic fits to 1e5
    6: ((1.1090, 1.0864, 1.0646, 1.0434, 1.0227, 1.0024, 0.9825, 0.9632, 0.9447, 0.9267, 0.9110,
         0.8939),
        (1.1088, 1.0869, 1.0649, 1.0435, 1.0221, 1.0015, 0.9824, 0.9634, 0.9453, 0.9276, 0.9102,
         0.8932)),
    7: ((1.1276, 1.1007, 1.0747, 1.0494, 1.0251, 1.0011, 0.9780, 0.9561, 0.9347, 0.9143, 0.8930,
         0.8746),
        (1.1270, 1.1000, 1.0741, 1.0498, 1.0257, 1.0027, 0.9804, 0.9587, 0.9385, 0.9191, 0.9002,
         0.8817)),
    8: ((1.7856, 1.5795, 1.4066, 1.2589, 1.1313, 1.0229, 0.9282, 0.8457, 0.7740, 0.7124, 0.6532,
         0.6010),
        (1.7839, 1.5813, 1.4072, 1.2584, 1.1286, 1.0174, 0.9180, 0.8320, 0.7601, 0.6949, 0.6376,
         0.5873)),
    9: ((1.0920, 1.0702, 1.0488, 1.0281, 1.0079, 0.9881, 0.9688, 0.9500, 0.9328, 0.9147, 0.8976,
         0.8784),
        (1.0918, 1.0697, 1.0481, 1.0273, 1.0077, 0.9888, 0.9706, 0.9530, 0.9359, 0.9193, 0.9028,
         0.8867)),
}
# fmt: on


def recompute(ledger: Ledger) -> None:
    _algebraic(ledger)
    single = {"w": 2.4526, "t": 3.8884}
    both = {"w": 2.6041, "t": 3.6746}
    system = cantilever.problem(tip_limit=2.145)
    _factors(ledger, 6, cantilever.problem(), on="stress", design=single)
    _factors(ledger, 7, cantilever.problem(), on="tip", design=single)
    _factors(ledger, 8, circle.problem())
    misprint = Erratum("A misprint, in all four tables.", stats.norm.sf(2.4), 1e-6)
    ledger.add("Pf at beta 2.4", 1.89e-3, tr.Normal(mean=0, std=1).sf(2.4), 0.005, erratum=misprint)
    # Each factor of the table is the constant over -2 ln Pf.
    implied = np.median(-2 * stats.norm.logsf(_BETAS) * _PRINTED[8][0])
    constant = Erratum("The table follows from 13.5, which our problem takes.", implied, 0.005)
    ours = -2 * ledger.analyze(circle.problem()).pf.log()
    ledger.add("the constant in equation 14", 12, ours, 0.005, erratum=constant)
    _factors(ledger, 9, system, design=both)
    at = ledger.analyze(system, **both)
    estimates = {"stress": at.modes["stress"], "tip": at.modes["tip"], "system": at}
    computed = independent.beam(both["w"], both["t"], 2.145)
    for name, printed, value in zip(estimates, (0.00099, 0.00117, 0.002), computed, strict=True):
        swapped = Erratum("The two modes' values seem to be exchanged.", value, 0.02)
        ledger.sampled(f"Pf, {name}", printed, estimates[name], 1e7, 5e-6, swapped)
    ledger.table = "section 5"
    scaled = {"w": 2.7004, "t": 3.8105}
    factor = tr.sufficiency(system, beta=4.2, design=scaled, seed=ledger.seed, device=ledger.device)
    short = Erratum(
        "The paper scales by the deficiency in place of its reciprocal, and from an extrapolated "
        "factor. Its own Pf of 1.9e-5 misses the target of 1.33e-5, so the factor is below 1.",
        independent.beam_factor(scaled["w"], scaled["t"], 2.145, 4.2),
        0.001,
    )
    ledger.add("factor of the scaled design", 1.0002, factor.factor, within=0.004, erratum=short)
    ledger.sampled("its Pf", 1.9e-5, ledger.analyze(system, **scaled), 1e7, 5e-7)


def _factors(ledger: Ledger, table: int, problem: tr.Problem, **where: Any) -> None:
    """Tolerances are the paper's own scatter, which grows with β and with the factor's slope."""
    ledger.table = f"Table {table}"
    where = where | {"beta": _BETAS, "device": ledger.device}
    exact = tr.sufficiency(problem, seed=ledger.seed, **where).factor
    fits = [
        tr.sufficiency(
            problem, "order", extrapolate=True, seed=10 * ledger.seed + run, **where
        ).factor
        for run in range(10)
    ]
    slopes = np.abs(np.gradient(_PRINTED[table][0], 0.2))
    for beta, many, few, ours, fitted, slope in zip(
        _BETAS, *_PRINTED[table], exact, torch.stack(fits).median(0).values, slopes, strict=True
    ):
        error = (
            1 / math.sqrt(1e7 * math.erfc(beta / math.sqrt(2)) / 2) / beta
        )  # of β, from 1e7 samples
        ledger.add(f"factor at beta {beta:.1f}", many, ours, within=4 * error * slope + 0.002)
        ledger.add(
            f"quadratic fit at beta {beta:.1f}",
            few,
            fitted,
            0.003 + 0.01 * max(0, beta - 2.8) * max(1, 10 * slopes[5] / 2),
        )


def _algebraic(ledger: Ledger) -> None:
    ledger.table = "Table 2"
    problem = algebraic.problem()
    found = ledger.analyze(problem)
    margins = independent.algebraic_margins()

    def restored(value: float) -> Erratum:
        reason = "Equation 10 as printed always fails. These are with its bracket restored."
        return Erratum(reason, value, 0.01, 0.003)

    for names, printed in (
        ("1", 0.432),
        ("2", 0.468),
        ("3", 0.336),
        ("12", 0.386),
        ("13", 0.253),
        ("23", 0.249),
        ("123", 0.209),
    ):
        joint = problem.replace(system=tr.Parallel(*(f"g{n}" for n in names)))
        erratum = restored((margins[[int(n) - 1 for n in names]] <= 0).all(0).mean())
        ledger.add(
            f"Pf of {' and '.join(names)}",
            printed,
            ledger.analyze(joint).pf,
            within=0.003,
            erratum=erratum,
        )
    erratum = restored((margins <= 0).any(0).mean())
    ledger.add("system Pf", 0.557, found.pf, within=0.003, erratum=erratum)
    ledger.table = "Table 3"
    factors = tr.sufficiency(
        problem, "order", pf=[0.557, 0.5, 0.6], seed=ledger.seed, device=ledger.device
    ).factor
    for pf, printed, ours in zip((0.557, 0.5, 0.6), (0.9996, 0.8444, 1.1191), factors, strict=True):
        erratum = restored(1 + np.quantile(margins.min(0), pf))
        ledger.add(f"factor at Pf {pf}", printed, ours, within=0.003, erratum=erratum)
