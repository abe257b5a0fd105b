"""Lee, Choi and Gorsich (2011): the equivalent standard deviation."""

import functools
import math
from collections.abc import Callable, Mapping

import torchrel as tr
from torchrel.papers import independent
from torchrel.papers.ledger import Erratum, Ledger
from torchrel.problems import function_2d, nonlinear_2d, rosenbrock

# The new target over the old, the design, and its two probabilities in %.
_TABLE_10 = (
    (10, 4.6206, 1.8258, 0.002964, 0.003256),
    (20, 4.6215, 1.8242, 0.003120, 0.003468),
    (30, 4.6235, 1.8263, 0.002850, 0.003396),
    (40, 4.6259, 1.8271, 0.002768, 0.003564),
    (50, 4.6286, 1.8280, 0.002660, 0.003730),
)


def recompute(ledger: Ledger) -> None:
    ledger.table = "Table 4"
    printed = {
        1: (0.0299, 0.0299),
        1.2: (0.1678, 0.1663),
        1.4: (0.4881, 0.4821),
        1.6: (0.9912, 0.9833),
        1.8: (1.6483, 1.6284),
    }
    _inflated(ledger, function_2d.problem, printed, independent.function_2d)
    ledger.table = "Table 5"
    printed = {
        1: (0.0298, 0.0298),
        1.2: (0.1894, 0.1823),
        1.4: (0.5792, 0.5609),
        1.6: (1.3124, 1.1891),
        1.8: (2.372, 2.0229),
    }
    _inflated(
        ledger,
        functools.partial(function_2d.problem, clayton=True),
        printed,
        functools.partial(independent.function_2d, clayton=True),
    )
    ledger.table = "Table 7"
    printed = {
        1: (0.0088, 0.0088),
        1.1: (0.0402, 0.0422),
        1.2: (0.1488, 0.1408),
        1.3: (0.3992, 0.363),
        1.4: (0.8718, 0.7759),
    }
    _inflated(ledger, rosenbrock.problem, printed, independent.rosenbrock)
    _four_sigma(ledger)


def _inflated(
    ledger: Ledger,
    problem: Callable[..., tr.Problem],
    printed: Mapping[float, tuple[float, float]],
    computed: Callable[[float], float],
) -> None:
    """`printed` has the sampled and the modelled percentages. `computed` is an independent Pf."""
    reason = "The printed values do not follow from the stated function."
    model = tr.equivalent_std(problem(), seed=ledger.seed, device=ledger.device)
    computed_model = independent.inflation_model(computed)
    for delta, (sampled, modelled) in printed.items():
        found = ledger.analyze(problem(delta=delta))
        erratum = Erratum(reason, computed(delta), 0.04)
        ledger.sampled(f"Pf at delta {delta}", sampled / 100, found, 2e6, erratum=erratum)
        erratum = Erratum(reason, computed_model(delta), 0.06)
        ledger.add(
            f"its model at delta {delta}", modelled / 100, model.pf(delta), 0.05, erratum=erratum
        )


def _four_sigma(ledger: Ledger) -> None:
    ledger.table = "section 5.3"
    problem = nonlinear_2d.problem()
    for method, design in (("deterministic", (5.1956, 0.7407)), ("auto", (4.6184, 1.8247))):
        best = ledger.optimize(problem, method)
        for name, printed in zip(best.design, design, strict=True):
            ledger.add(f"{method} optimum, {name}", printed, best.design[name], within=0.002)
    ledger.table = "Table 9"
    target = 3.167e-5
    for (gain, *_), millions in zip(_TABLE_10, (5.05, 2.52, 1.68, 1.26, 1.01), strict=True):
        ledger.add(
            f"million samples for 5% at {gain} times the target",
            millions,
            (1 - gain * target) / (gain * target) * 40**2 / 1e6,
            within=0.01,
        )
    ledger.table = "Table 10"
    for gain, d1, d2, *percents in (*_TABLE_10, (1, 4.6184, 1.8247, 0.003132, 0.003218)):
        found = ledger.analyze(problem, d1=d1, d2=d2)
        for mode, percent in zip(("g1", "g2"), percents, strict=True):
            ledger.sampled(
                f"printed design, gain {gain}: Pf of {mode}", percent / 100, found.modes[mode], 5e7
            )
        if gain > 1:
            ours = ledger.optimize(problem, "esd", gain=gain).design
            # The printed design's distance from the optimum is the method's own error.
            off = math.dist((d1, d2), independent.four_sigma_optimum())
            for name, printed in zip(ours, (d1, d2), strict=True):
                ledger.add(f"esd, gain {gain}: {name}", printed, ours[name], within=off + 0.001)
