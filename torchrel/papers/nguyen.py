"""Nguyen, Song and Paulino: system reliability on a six-bar truss and in topology optimization."""

import functools
from collections.abc import Mapping

from matplotlib.axes import Axes

import torchrel as tr
from torchrel.files.storage import write_atomically
from torchrel.papers.ledger import Ledger
from torchrel.problems import six_bar, topology_beam
from torchrel.report.style import AFTER, png

_LOST = "The figure of the domain was not available, so our domain is another."
_CORRELATIONS = (0.0, 0.25, 0.5, 0.75)


def recompute(ledger: Ledger) -> None:
    _six_bar(ledger)
    _topology(ledger)


def _six_bar(ledger: Ledger) -> None:
    ledger.table = "Table 1"
    problem = six_bar.problem()
    best = ledger.optimize(problem, "single-loop")
    ledger.add("cost", 160.25, best.cost, within=0.005)
    ledger.add("system Pf", 1e-3, ledger.analyze(problem, "form", **best.design).pf, 1e-3)
    for bar, ours in enumerate(best.design["A"]):
        ledger.add(
            f"area {bar + 1}", 27.73 if bar < 2 else 20.46, ours, 0.004
        )  # the optimum is flat
    for label, areas, betas in (
        ("printed", [27.73] * 2 + [20.46] * 4, [2.67] * 2 + [2.99] * 4),
        (
            "comparison",
            [28.57, 28.32, 20.94, 20.83, 20.66, 20.29],
            [2.89, 2.83, 3.16, 3.12, 3.06, 2.92],
        ),
    ):
        found = ledger.analyze(problem, "form", A=areas)
        for bar, (beta, ours) in enumerate(zip(betas, found.modes["bar"].beta, strict=True), 1):
            ledger.add(f"{label} design: beta {bar}", beta, ours, within=0.012)


def _topology(ledger: Ledger) -> None:
    def solved(
        case: str, approximation: str = "msr", correlation: float = 0.0, pf: float | None = None
    ) -> tr.Optimum:
        return ledger.optimize(
            topology_beam.problem(case, correlation, pf=pf),
            "ria",
            approximation=approximation,
            check=True,
        )

    def exact(best: tr.Optimum, correlation: float = 0.0) -> tr.Analysis:
        return ledger.analyze(
            topology_beam.problem("component", correlation), "form", **best.design
        )

    best = {"component": solved("component")}
    target = exact(best["component"]).pf.item()
    best |= {
        case: solved(case, pf=target if case in ("series", "split") else None)
        for case in topology_beam.CASES
        if case not in best
    }
    ledger.table = "Figure 4"
    printed_volumes = {"deterministic": 40.9, "component": 60.4, "split": 62.7, "series": 58.2}
    for case, printed in (printed_volumes | {"parallel": 44.5, "mixed": 47.0}).items():
        optimum = best[case]
        ledger.not_comparable(
            f"volume %, {case}", printed, 100 * optimum.cost, _LOST, optimum.success
        )
    costs = [best[case].cost for case in sorted(printed_volumes, key=printed_volumes.__getitem__)]
    ledger.add("the first four are in the paper's order (1 for yes)", 1, costs == sorted(costs))
    is_sound = best["component"].success and best["series"].success
    ledger.not_comparable("system Pf of component", 0.0434, target, _LOST, is_sound)
    modes = exact(best["series"]).modes
    for name, printed in (("d1", 0.0084), ("d2", 0.0084), ("d3", 0.0389)):
        ledger.not_comparable(f"series: Pf of {name}", printed, modes[name].pf, _LOST, is_sound)
    series = {
        rho: solved("series", correlation=rho, pf=target) if rho else best["series"]
        for rho in _CORRELATIONS
    }
    ledger.table = "Figure 5"
    volumes = [series[rho].cost for rho in _CORRELATIONS]
    for rho, before, after in zip(_CORRELATIONS[1:], volumes, volumes[1:], strict=False):
        ledger.add(
            f"volume rises to {100 * after:.1f}% at correlation {rho} (1 for yes)",
            1,
            after > before,
        )
    ledger.table = "Table 2, with probabilities over the target"
    for rho, pfs, percentages in (
        (0.0, (0.0377, 0.0378, 0.0434, 0.0434), (59.1, 59.0, 58.3, 58.2)),
        (0.5, (0.0365, 0.0365, 0.0434, 0.0434), (61.1, 61.0, 59.7, 59.4)),
    ):
        for approximation, pf, volume in zip(
            ("sum", "independent", "independent-sensitivities", "msr"),
            pfs,
            percentages,
            strict=True,
        ):
            found = (
                series[rho]
                if approximation == "msr"
                else solved("series", approximation, rho, target)
            )
            share = exact(found, rho).pf.item() / target
            label = f"correlation {rho}, {approximation}"
            ledger.not_comparable(f"{label}: Pf", pf / 0.0434, share, _LOST, found.success)
            if found is not best["series"]:  # whose volume is in Figure 4
                cost = 100 * found.cost
                ledger.not_comparable(f"{label}: volume %", volume, cost, _LOST, found.success)
    if ledger.out is not None:
        write_atomically(
            ledger.out / "layouts.png",
            png(functools.partial(_draw_layouts, best), (10, 6.5)),
            overwrite=True,
        )
        write_atomically(
            ledger.out / "correlation.png",
            png(functools.partial(_draw_volumes, volumes)),
            overwrite=True,
        )


def _draw_layouts(best: Mapping[str, tr.Optimum], ax: Axes) -> None:
    figure = ax.figure
    problem = topology_beam.problem("component")
    ax.remove()
    for case, panel in zip(topology_beam.CASES, figure.subplots(3, 2).flat, strict=True):
        tr.report.plot_structure(problem, best[case], ax=panel).set_title(
            f"{case}: {best[case].cost:.1%}"
        )


def _draw_volumes(volumes: list[float], ax: Axes) -> None:
    ax.plot(_CORRELATIONS, [100 * volume for volume in volumes], "-o", color=AFTER)
    ax.set(xlabel="correlation of the loads", ylabel="volume, %")
