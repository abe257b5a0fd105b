"""Pippy (2008): ECARD with a characteristic response, on the ten-bar truss and a wingbox."""

import functools

import torchrel as tr
from torchrel.papers import truss_tables as truss
from torchrel.papers.ledger import Ledger
from torchrel.problems import ten_bar, wingbox

_LAST_AREAS = (7.4849, 0.1, 7.0402, 3.9716, 0.1, 0.1, 5.0441, 5.3951, 3.9908, 0.1309)
_LAST_STRESSES = [17.6918, 13.9147, -19.0684, -16.4354, 4.7977]
_LAST_STRESSES += [13.9147, 18.9468, -17.2363, 23.1313, -15.0354]


def recompute(ledger: Ledger) -> None:
    ledger.table = "chapter 2"
    example = tr.Problem(
        random={"r": tr.Normal(mean=42.49, cov=0.2)},
        response=lambda r: r,
        capacity=tr.LogNormal(mean=100, cov=0.08),
    )
    ledger.add("Pf of the correction-factor example", 1e-7, ledger.analyze(example).pf, 0.015)
    _truss(ledger)
    _wingbox(ledger)


def _truss(ledger: Ledger) -> None:
    """Its Tables 3-2 to 3-5 are those of Kumar et al."""
    ledger.table = "Table 3-6"
    best = ledger.optimize(ten_bar.problem(pf=0.0408), "ecard-characteristic", tolerance=1e-5)
    for step, weight in enumerate((1497.6, 1407.16, 1415.94, 1417.71, 1418.0)):
        ledger.add(f"weight, iteration {step}", weight, best.history[step].cost, 2.5e-3)
    for member, area in enumerate(_LAST_AREAS):
        ledger.add(f"area {member + 1}", area, best.design["A"][member], 0.025)
    truss.stresses(
        ledger,
        _LAST_AREAS,
        _LAST_STRESSES,
    )
    ledger.table = "Table 3-7"
    printed = (
        5.2e-3,
        2.11e-3,
        7.5e-3,
        1.74e-3,
        1.88e-3,
        2.09e-3,
        1.2e-2,
        3.16e-3,
        1.48e-15,
        5.24e-3,
    )
    truss.probabilities(ledger, _LAST_AREAS, printed, 4.08e-2, 1e5)


def _wingbox(ledger: Ledger) -> None:
    best = ledger.optimize(wingbox.problem(), "ecard-characteristic", check=True)
    before = best.baseline
    assert before is not None and before.check is not None and best.check is not None
    lost = functools.partial(
        ledger.not_comparable,
        reason="The thesis gives no ribs, sweep or modulus, so our wingbox is another.",
        is_sound=best.success,
    )
    ledger.table = "Table 4-2"
    for name, printed in (("root", 0.78226), ("middle", 0.44164)):
        lost(f"{name} thickness", printed, before.design[name])
    lost("weight", 19174.4, before.cost)
    ledger.table = "Table 4-4, which holds for any linear model with both limits active"
    for name, printed in (("stress", 5.26e-6), ("tip", 3.17e-5)):
        ledger.add(f"Pf, {name}", printed, before.check.modes[name].pf, 0.025)
    ledger.add("sum", 3.69e-5, before.check.sum.pf, 0.025)
    ledger.table = "Table 4-5"
    lost("weight", 19131.7, best.cost)
    ledger.add("sum", 3.694e-5, best.check.sum.pf, 0.025)
    for step, means, pfs in (
        (1, (50257, 45.249), (1.141e-5, 2.545e-5)),
        (2, (50246, 45.255), (1.13e-5, 2.564e-5)),
    ):
        linear = tr.Problem(
            random={"r": tr.Normal(mean=means, cov=0.1)},
            response=lambda r: r,
            capacity=tr.Normal(mean=[80_500, 68.2], std=[5072, 3.41]),
        )
        for name, printed, ours in zip(
            ("stress", "tip"), pfs, ledger.analyze(linear, "form").modes["response"].pf, strict=True
        ):
            ledger.add(f"iteration {step}: Pf at the printed mean {name}", printed, ours, 0.01)
