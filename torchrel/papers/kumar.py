"""Kumar, Pippy, Acar, Kim and Haftka (2008): ECARD on a cantilever and on the ten-bar truss."""

from torchrel.engine.study import Study
from torchrel.papers import independent
from torchrel.papers import truss_tables as truss
from torchrel.papers.ledger import Erratum, Ledger
from torchrel.probability.streams import SobolStream
from torchrel.problems import cantilever, ten_bar

# w, t, Pf of stress, Pf of the tip
_BEAM_STEPS = (
    (2.2752, 4.4137, 9.56e-5, 2.76e-3),
    (2.4490, 3.9723, 4e-4, 6e-4),
    (2.5234, 3.7561, 1.7e-3, 7e-4),
    (2.5162, 3.7569, 1.9e-3, 9e-4),
    (2.5180, 3.7582, 1.8e-3, 8e-4),
)
_LAST_AREAS = (7.395, 0.1, 7.0944, 3.9636, 0.1, 0.1, 5.1198, 5.2688, 3.9953, 0.1311)


def recompute(ledger: Ledger) -> None:
    _beam(ledger)
    _truss(ledger)


def _beam_probabilities(
    ledger: Ledger, w: float, t: float, label: str = "", rounding: float = 0.0, **printed: float
) -> None:
    found = ledger.analyze(cantilever.problem(), w=w, t=t)
    for name, value in printed.items():
        ours = {"system": found, "sum": found.sum, **found.modes}[name]
        ledger.sampled(f"{label}Pf, {name}", value, ours, 1e6, rounding)


def _beam(ledger: Ledger) -> None:
    beam = cantilever.problem()
    ledger.table = "Table 2"
    best = ledger.optimize(beam, "deterministic")
    w = best.design["w"].item()
    t = best.design["t"].item()
    for name, printed, ours in (("w", 2.275, w), ("t", 4.414, t), ("area", 10.042, best.cost)):
        ledger.add(name, printed, ours, within=5e-4)
    _beam_probabilities(ledger, w, t, stress=9.82e-5, tip=2.66e-3, sum=2.76e-3)
    ledger.table = "Table 3"
    _beam_probabilities(ledger, w, t, stress=8.5e-5, tip=2.61e-3, sum=2.69e-3, system=2.66e-3)
    ledger.table = "Table 4"
    best = ledger.optimize(beam, "sampling")
    ledger.add("area", 9.437, best.cost, 5e-4)
    for name, printed, value in zip("wt", (2.651, 3.559), independent.beam_optimum(), strict=True):
        flat = Erratum("The optimum is flat: the areas agree to 0.01%.", value, 0.004)
        ledger.add(name, printed, best.design[name], 1e-3, erratum=flat)
    _beam_probabilities(
        ledger, 2.651, 3.559, "printed design: ", stress=2.37e-3, tip=3.31e-4, sum=2.7e-3
    )
    ledger.table = "Table 5"
    _beam_probabilities(
        ledger, 2.651, 3.559, stress=2.38e-3, tip=3.35e-4, sum=2.72e-3, system=2.61e-3
    )
    ledger.table = "Table 6"
    best = ledger.optimize(beam, "ecard")
    reason = "The paper's steps are not those of its equations, which swing before they settle."
    areas = zip(
        (10.042, 9.7281, 9.4783, 9.4530, 9.4630), independent.beam_ecard_areas(4), strict=True
    )
    for step, (area, value) in enumerate(areas):
        path = Erratum(reason, value, 1e-3)
        ledger.add(f"area, iteration {step}", area, best.history[step].cost, 2e-3, erratum=path)
    ledger.add("area, settled", 9.463, best.cost, 2e-3)
    for step, (w, t, stress, tip) in enumerate(_BEAM_STEPS):
        _beam_probabilities(
            ledger, w, t, f"printed design {step}: ", 5e-5 if step else 0.0, stress=stress, tip=tip
        )
    ledger.table = "Table 7"
    _beam_probabilities(
        ledger, 2.518, 3.7582, stress=1.85e-3, tip=7.97e-4, sum=2.65e-3, system=2.47e-3
    )


def _truss(ledger: Ledger) -> None:
    ledger.table = "Table 9"
    truss.factored_design(ledger)
    found = truss.probabilities(ledger, truss.FACTORED, truss.FACTORED_PF, 4.08e-2, 1e6)
    truss.system(ledger, truss.FACTORED, 2.9e-2, found)
    ledger.table = "Table 11"
    truss.full_optimum(ledger)
    _mean_responses(ledger)
    found = truss.probabilities(ledger, truss.OPTIMUM, truss.OPTIMUM_PF, 4.1e-2, 1e4)
    truss.system(ledger, truss.OPTIMUM, 3.37e-2, found)
    ledger.table = "Table 12, at its own target of 0.0418"
    best = ledger.optimize(ten_bar.problem(pf=0.0418), "ecard")
    for step, weight in enumerate((1497, 1384, 1432, 1408, 1420, 1414)):
        ledger.add(
            f"weight, iteration {step}", weight, best.history[step].cost, 5e-3
        )  # it used 1e4 samples
    for member, area in enumerate(_LAST_AREAS):
        ledger.add(
            f"area {member + 1}, iteration 5", area, best.history[5].design["A"][member], 0.02
        )
    truss.stresses(
        ledger,
        _LAST_AREAS,
        (17.882, 14.276, -18.949, -16.459, 3.304, 14.27, 18.718, -17.6, 23.093, -15.395),
    )
    ledger.table = "Table 13"
    printed = (5.9e-3, 2.6e-3, 6.8e-3, 2.2e-3, 1.4e-3, 2.8e-3, 1.03e-2, 4e-3, 0, 6.8e-3)
    truss.system(
        ledger,
        _LAST_AREAS,
        3.33e-2,
        truss.probabilities(ledger, _LAST_AREAS, printed, 4.28e-2, 1e4, 5e-5),
    )


def _mean_responses(ledger: Ledger) -> None:
    """Unlike Table 12, Table 11 prints the mean of equation 19's response, errors included."""
    instance = Study(ten_bar.problem(), distributed=False).at({"A": truss.OPTIMUM})
    points = SobolStream(instance.inputs.dims, (ledger.seed,), instance.device).points(0, 2**14)
    means = instance.respond(instance.inputs.from_uniform(points), len(points)).mean(1)
    printed = (18.349, 15.675, 19.329, 16.965, 4.434, 15.287, 19.492, 18.286, 25.302, 16.579)
    for member, (value, ours) in enumerate(zip(printed, means, strict=True), 1):
        ledger.add(f"mean size of stress {member}", value, ours, within=0.15)
