import numpy as np
import pytest
import torch
from known import U, beam, beam_probabilities, ten_bar_probabilities
from scipy import stats
from torchrel.problems import get

import torchrel as tr
from torchrel.optimization.api import STRATEGIES

FIRST_ORDER = ["ria", "pma", "sora", "single-loop"]
OPTIMA = [
    ({"on": "sum"}, 9.43789),
    ({"on": "system"}, 9.42861),
    ({"on": "each", "beta": 3}, 9.52027),
]


def test_ten_bar_by_the_default_method():
    best = tr.optimize(get("ten-bar"))
    assert best.method == "sora-corrected" and best.success and best.check.met
    assert (
        best.cost <= 1404 and best.assessments <= 6 and best.baseline.cost == pytest.approx(1497.6)
    )
    before, after = (
        ten_bar_probabilities(design["A"])[0] for design in (best.baseline.design, best.design)
    )
    assert after == pytest.approx(before, rel=0.01)


def test_ten_bar_under_its_system_probability():
    assert tr.optimize(get("ten-bar", on="system"), check=False).cost == pytest.approx(
        1413.2, rel=1e-3
    )


@pytest.mark.parametrize(
    ("name", "method", "cost"),
    [
        *(("cantilever", "deterministic", 10.04227), ("cantilever", "ecard", 9.4754)),
        *(
            ("ten-bar", "ecard", 1417.8),
            ("ten-bar", "ecard-characteristic", 1418.0),
            ("ten-bar", "sampling", 1402.4),
        ),
    ],
)
def test_published_methods_land_on_their_values(name, method, cost):
    assert tr.optimize(get(name), method, check=False).cost == pytest.approx(
        cost, rel=8e-4 if name == "ten-bar" else 1e-4
    )


@pytest.mark.parametrize(
    ("method", "driver", "options", "cost"),
    [
        *(
            (method, "slsqp", *case)
            for method in ("sampling", "ecard-corrected")
            for case in OPTIMA
        ),
        ("ecard-corrected", torch.optim.Adam, *OPTIMA[0]),
        ("sampling", torch.optim.LBFGS, *OPTIMA[1]),
    ],
)
def test_cantilever_under_both_drivers(method, driver, options, cost):
    best = tr.optimize(beam(**options), method, driver=driver)
    assert best.cost == pytest.approx(cost, rel=5e-4) and best.success


@pytest.mark.parametrize("method", ["ecard", "ecard-scale", "ecard-characteristic", "psf"])
@pytest.mark.parametrize("on", ["system", "each", "tip", tr.Parallel()])
def test_every_kind_of_target_is_met(method, on):
    best = tr.optimize(beam(on=on, pf=1e-3), method, check=False)
    stress, tip, system = beam_probabilities(*(value.item() for value in best.design.values()))
    reached = {"system": system, "each": max(stress, tip), "tip": tip}.get(
        on, stress + tip - system
    )
    assert reached == pytest.approx(1e-3, rel=0.02)


@pytest.mark.parametrize(
    "driver",
    [
        "mma",
        "lbfgs",
        "rmsprop",
        "adamw",
        "sgd",
        lambda parameters, lr: torch.optim.NAdam(parameters, lr),
    ],
)
def test_any_driver(driver):
    assert tr.optimize(beam(), "deterministic", driver=driver, check=False).cost == pytest.approx(
        10.04227, rel=5e-4
    )


def test_a_safety_factor_design_of_very_unequal_members_takes_few_steps():
    best = tr.optimize(get("ten-bar", pf=0.04), "deterministic", check=False)
    assert best.cost == pytest.approx(1497.6, abs=0.1)
    assert best.evaluations < 50  # SLSQP takes 67 without its change of units


def test_the_search_inside_an_iteration_reports_progress():
    tasks = set()
    tr.optimize(beam(), check=False, progress=lambda task, *_: tasks.add(task))
    assert {"iterations", "inner steps", "samples"} <= tasks


def test_a_stalled_driver_does_not_pass_for_converged():
    truss = get("ten-bar", pf=0.04)  # Adadelta alone comes to rest 3% above the optimum
    stalling, sure = (
        tr.optimize(truss, "deterministic", driver=driver, check=False)
        for driver in ("adadelta", "slsqp")
    )
    assert stalling.cost == pytest.approx(sure.cost, rel=2e-4)


@pytest.mark.parametrize("method", ["auto", "sampling"])
@pytest.mark.parametrize("start", [(1, 1), (10, 10), (1, 10), (9.5, 1.2)])
def test_hopeless_and_absurd_starts(method, start):
    best = tr.optimize(
        beam().replace(safety_factor=None),
        method,
        start=dict(zip("wt", start, strict=True)),
        check=False,
    )
    assert best.cost == pytest.approx(9.43789, rel=5e-4)


@pytest.mark.parametrize("method", FIRST_ORDER)
@pytest.mark.parametrize(
    ("problem", "cost", "calls"),
    [
        (beam(on="each", beta=3), 9.52025, 241),
        (get("short-column"), 216.71, 69),
        (get("three-constraints"), 7.26826, 400),
    ],
    ids=lambda value: getattr(value, "name", ""),
)
def test_first_order_optima(method, problem, cost, calls):
    best = tr.optimize(problem, method, check=False)
    assert best.cost == pytest.approx(cost, rel=1e-4) and best.evaluations < calls
    assert "only the check can verify" in str(best)


@pytest.mark.parametrize("method", FIRST_ORDER)
def test_six_bar(method):
    best = tr.optimize(problem := get("six-bar"), method)
    areas = best.design["A"]
    assert best.cost == pytest.approx(160.25, abs=0.005) and best.success
    assert tr.analyze(problem, "form", design=best.design).pf.item() == pytest.approx(
        1e-3, rel=5e-4
    )
    assert areas[:2].std() < 1e-3 and areas[2:].std() < 1e-3


def test_the_papers_approximations_are_conservative():
    problem = beam(on="system")
    costs = {
        name: tr.optimize(problem, "single-loop", approximation=name, check=False).cost
        for name in ("sum", "independent", "independent-sensitivities", "second-order", "msr")
    }
    assert costs["sum"] >= costs["independent"] > costs["msr"] + 1e-3
    assert costs["second-order"] == pytest.approx(costs["msr"], rel=1e-5)  # exact for two modes
    assert costs["independent-sensitivities"] == pytest.approx(costs["msr"], rel=1e-3)


@pytest.mark.parametrize("method", ["ria", "sora", "sampling"])
def test_a_negated_mode_is_pushed_to_fail(method):
    problem = tr.Problem(
        design={"d": tr.Design([1.0, -1.0], bounds=(-6, 6))},
        random={"u": tr.Normal(mean=[0.0, 0.0], std=1)},
        limit_state=lambda d, u: d - u,
        system=tr.Series("g[0]", tr.Not("g[1]")),
        cost=lambda d: d[0] - d[1],
        targets=[tr.Target(pf=0.01)],
    )
    assert tr.optimize(problem, method).cost == pytest.approx(
        2 * stats.norm.ppf(0.99**0.5), rel=2e-3
    )


def test_a_first_order_design_that_misses_is_no_success():
    best = tr.optimize(get("three-constraints"), "sora")
    assert best.converged and not best.success and best.check.met is False and "MISSED" in str(best)


def four_sigma_probabilities(design):
    """Each mode's failing share of X2, summed over a fine grid of X1."""
    d1, d2 = (value.item() for value in design.values())
    u = np.linspace(-7, 7, 2801)
    x1, x2, w = d1 + 0.2 * u[:, None], d2 + 0.2 * u, stats.norm.pdf(u) * (u[1] - u[0])
    y, z = 0.9063 * x1 + 0.4226 * x2 - 6, 0.4226 * x1 - 0.9063 * x2
    return [w @ failed @ w for failed in (x1**2 * x2 <= 20, y**2 + y**3 - 0.6 * y**4 + z >= 1)]


def test_four_sigma_design():
    best = tr.optimize(get("nonlinear-2d"))
    assert [value.item() for value in best.design.values()] == pytest.approx(
        [4.6176, 1.8243], abs=0.002
    )
    assert four_sigma_probabilities(best.design) == pytest.approx([stats.norm.sf(4)] * 2, rel=0.05)
    assert best.evaluations + best.check.evaluations < 1e6 and best.success


def test_esd_comes_as_close_as_the_paper():
    best = tr.optimize(get("nonlinear-2d"), "esd", check=False)
    assert [value.item() for value in best.design.values()] == pytest.approx(
        [4.6176, 1.8243], abs=0.003
    )
    exempt = tr.optimize(beam(on="each", pf=1e-4), "esd", exempt=["stress", "tip"], check=False)
    assert beam_probabilities(*(v.item() for v in exempt.design.values()))[0] == pytest.approx(
        1e-4, rel=0.18
    )


def test_one_in_ten_million():
    best = tr.optimize(beam(on="system", pf=1e-7))
    assert beam_probabilities(*(value.item() for value in best.design.values()))[
        2
    ] == pytest.approx(1e-7, rel=0.05)
    best = tr.optimize(get("ten-bar", on="system", pf=1e-7), check=False)
    assert ten_bar_probabilities(best.design["A"], 20, heavier=8)[1] == pytest.approx(
        1e-7, rel=0.05
    )


def test_psf_on_the_extrapolated_factor():
    best = tr.optimize(
        beam(on="system", beta=4), "psf", extrapolate=True, samples=2**15, check=False
    )
    assert best.cost == pytest.approx(
        tr.optimize(beam(on="system", beta=4), check=False).cost, rel=0.01
    )


def test_side_impact_meets_its_target():
    best = tr.optimize(problem := get("side-impact"))
    crude = tr.analyze(problem, "mc", design=best.design, samples=10**6, seed=5)
    assert best.check.met and crude.pf.item() == pytest.approx(0.1, rel=0.02) and best.cost < 25.3


def test_sampling_optimizes_a_pass_or_fail_model_through_its_means():
    problem = tr.Problem(
        design={"m": tr.Design(4.0, bounds=(0, 10))},
        random={"x": lambda m: tr.Normal(mean=m, std=1)},
        limit_state=lambda x: torch.where(x > 0, 1.0, -1.0),
        cost=lambda m: m,
        targets=[tr.Target(beta=2.5)],
    )
    assert tr.optimize(problem, "sampling").cost == pytest.approx(2.5, abs=0.01)


def test_constraints_dependence_and_a_capacity_that_depends_on_the_design():
    problem = tr.Problem(
        design={"a": tr.Design(8.0, bounds=(1, 20)), "b": tr.Design(3.0)},
        random={"x": U, "y": U},
        dependence=tr.Nataf("x", "y", correlation=0.5),
        response=lambda x, y: x + y,
        capacity=lambda a, b: tr.Normal(mean=a + b, std=1),
        constraints=lambda b: {"small": 2 - b},
        cost=lambda a, b: 2 * a + b,
        targets=[tr.Target(beta=3)],
    )
    for method in ("auto", "sampling", "sora"):
        assert [
            v.item() for v in tr.optimize(problem, method, check=False).design.values()
        ] == pytest.approx([4, 2], abs=0.01)


@pytest.mark.parametrize("method", [name for name in STRATEGIES if name != "deterministic"])
def test_an_unreachable_target_raises(method):
    narrow = beam().replace(
        design={"w": tr.Design(2, bounds=(1, 2.4)), "t": tr.Design(3, bounds=(1, 3.5))}
    )
    with pytest.raises(tr.ConvergenceError, match="unreachable") as caught:
        tr.optimize(narrow, method)
    assert not caught.value.partial.success and "NOT CONVERGED" in str(caught.value.partial)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: tr.optimize(get("circle")), "needs design= and cost= and targets="),
        (lambda: tr.optimize(get("short-column"), "ecard"), "use method 'sampling'"),
        (
            lambda: tr.optimize(get("ten-bar").replace(safety_factor=None, knockdown=None)),
            "safety_factor=",
        ),
        (lambda: tr.optimize(get("ten-bar").replace(safety_factor=0.8)), "nothing can be like it"),
        (lambda: tr.optimize(beam(), driver="adamm"), "did you mean 'adam'"),
        (lambda: tr.optimize(beam(), driver="sparseadam"), "cannot drive a vector"),
        (lambda: tr.TorchDriver(optimizer="x"), "unknown torch optimizer"),
        (lambda: tr.optimize(beam(), "ria", estimator="mc"), "no setting 'estimator'"),
        (lambda: tr.optimize(beam(), estimator="form"), "use method 'ria'"),
        (lambda: tr.optimize(beam(), "psf", samples=10**4), "with extrapolate=True"),
        (lambda: tr.optimize(beam(pf=0.3), "esd", gain=2), "small targets"),
        (lambda: tr.optimize(get("six-bar"), "ria", approximation="sum"), "series systems"),
        (
            lambda: tr.optimize(beam(on=tr.CutSets(["tip", "stress"], [tr.Not("tip")])), "pma"),
            "use method 'ria'",
        ),
        (lambda: tr.optimize(beam(), resume=True), "needs checkpoint="),
        (lambda: tr.optimize(beam().replace(cost=lambda w, t: torch.stack([w, t]))), "one number"),
        (
            lambda: tr.optimize(beam().replace(cost=lambda w, t: w * t + (0 * w).sqrt())),
            "NaN or infinite",
        ),
        (lambda: tr.optimize(beam(), "ecard", max_iterations=2), "did not settle"),
        (lambda: tr.optimize(beam(), "sora", max_iterations=1), "did not settle"),
        (
            lambda: tr.optimize(beam(), "deterministic", driver=tr.SLSQP(max_iterations=1)),
            "did not converge",
        ),
        (lambda: tr.optimize(beam(), max_evaluations=1000), "budget"),
        (lambda: tr.tradeoff(get("circle"), pf=[0.1]), "targets="),
    ],
)
def test_what_cannot_be_done_is_named(call, words):
    with pytest.raises(tr.TorchrelError, match=words):
        call()


def test_cost_against_target():
    curve = tr.tradeoff(beam(on="each"), "sora", beta=[2, 3, 4], check=False)
    assert curve.cost[0] < curve.cost[1] < curve.cost[2] and curve.cost[1] == pytest.approx(
        9.52025, rel=1e-5
    )
    assert "target" in str(curve)


def test_an_optimum_saves_and_loads(tmp_path):
    best = tr.optimize(beam())
    best.save(tmp_path / "best.json")
    loaded = tr.Optimum.load(tmp_path / "best.json")
    assert loaded.to_json() == best.to_json() and str(loaded) == str(best)


def test_mma_meets_a_constraint_that_was_far_steeper_at_its_start():
    problem = tr.Problem(
        design={"x": tr.Design(torch.full((400,), 0.01), (0.01, 1))},
        limit_state=lambda x: 8 - x.mean() ** -3,
        cost=lambda x: x.mean(),
    )
    assert tr.optimize(problem, "deterministic", check=False).cost == pytest.approx(0.5, rel=1e-3)
