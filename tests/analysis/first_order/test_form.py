import numpy as np
import peers
import pytest
import torch
from known import U, beam, leaf, standard
from scipy import stats

import torchrel as tr

DAKOTA = [0.5, 1.34853, 0.5, 1.32386, 0.88581, 1.2, 0.4]


@pytest.mark.parametrize("name", peers.CASES)
def test_form_and_sorm_agree_with_openturns(name):
    theirs, ours = peers.theirs(name), tr.analyze(peers.ours(name), "sorm", probes=0)
    assert ours.design_points[0].beta == pytest.approx(
        theirs.getHasoferReliabilityIndex(), rel=1e-6
    )
    assert list(ours.design_points[0].x.values()) == pytest.approx(
        list(theirs.getPhysicalSpaceDesignPoint()), rel=1e-4, abs=1e-4
    )
    for formula in ("breitung", "hohenbichler", "tvedt"):
        assert ours.diagnostics[formula] == pytest.approx(
            getattr(theirs, f"getEventProbability{formula.title()}")(), rel=2e-3
        )


def test_importance_factors_of_a_linear_mode():
    (point,) = tr.analyze(
        tr.Problem(
            random={"a": U, "b": U},
            response=lambda a, b: a + 2 * b,
            capacity=tr.Normal(mean=9, std=2),
        ),
        "form",
    ).design_points
    assert point.beta == pytest.approx(3) and point.importance == pytest.approx(
        {"a": 1 / 9, "b": 4 / 9, "capacity": 4 / 9}
    )
    assert point.x == pytest.approx({"a": 1, "b": 2, "capacity": 5})


@pytest.mark.parametrize("method", ["form", "sorm"])
def test_gradients_through_the_optimality_conditions(method):
    def pf(w, mean, rho):
        problem = beam().replace(
            random={"X": tr.Gumbel(mean=mean * 500, std=100), "Y": tr.Gamma(mean=1000, cov=0.1)},
            dependence=tr.Nataf("X", "Y", correlation=rho),
        )
        return tr.analyze(problem, method, design={"w": w, "t": 3.7}, probes=0).pf

    assert torch.autograd.gradcheck(
        pf, (leaf(2.6), leaf(1.0), leaf(0.3)), eps=1e-4, atol=0, rtol=2e-5
    )


def test_a_saddle_leads_to_both_design_points():
    found = tr.analyze(standard(lambda u: 4 - u[:, 0] - 0.5 * u[:, 1] ** 2), "form")
    assert [point.beta for point in found.design_points] == pytest.approx([7**0.5] * 2)
    assert "saddle" in str(found) and "several design points" in str(found)
    assert found.pf.item() == pytest.approx(2 * stats.norm.sf(7**0.5), rel=1e-3)


def test_a_separate_region_is_found_and_a_ridge_is_named():
    found = tr.analyze(standard(lambda u: torch.minimum(3 - u[:, 0], 9 * (3.2 + u[:, 1]))), "form")
    assert [point.beta for point in found.design_points] == pytest.approx([3, 3.2])
    assert "ridge" in str(tr.analyze(tr.problems.get("circle"), "form"))


def test_no_design_point_is_said_so():
    bounded = {"R": tr.Uniform(low=2, high=3), "S": tr.Uniform(low=0, high=1)}
    for problem in (
        tr.Problem(random=bounded, limit_state=lambda R, S: R - S),
        standard(lambda u: u[:, 0] - 5000),
    ):
        with pytest.raises(tr.ConvergenceError, match="no design point") as caught:
            tr.analyze(problem, "form")
        assert not caught.value.partial.converged
    mixed = tr.analyze(
        tr.Problem(random=bounded, limit_state=lambda R, S: {"never": R - S, "often": S - 0.1}),
        "form",
    )
    assert mixed.pf.item() == pytest.approx(0.1) and "No design point was found for 'never'" in str(
        mixed
    )
    with pytest.raises(tr.ConvergenceError, match="did not converge"):
        tr.analyze(beam(), "form", max_iterations=1)
    with pytest.raises(tr.ModelError, match="NaN"):
        tr.analyze(standard(lambda u: (u[:, 0] - 9).sqrt()), "form")
    with pytest.raises(tr.InputError, match="at least one random"):
        tr.analyze(tr.Problem(limit_state=lambda: 1.0), "form")


def test_a_step_to_where_the_model_is_undefined_is_shortened():
    assert tr.analyze(
        standard(lambda u: (3 + u[:, 0]) ** 0.3 - 0.5), "form"
    ).beta.item() == pytest.approx(3 - 0.5 ** (1 / 0.3))


def test_a_sorm_formula_outside_its_range_is_marked():
    problem = standard(lambda u: 2 - u[:, 0] - 0.19 * u[:, 1] ** 2)
    found = tr.analyze(problem, "sorm")
    assert found.diagnostics["tvedt"] is None and found.diagnostics["formula"] == "hohenbichler"
    assert found.diagnostics["breitung"] == pytest.approx(stats.norm.sf(2) / (1 - 0.76) ** 0.5)
    with pytest.raises(tr.ConvergenceError, match="outside its range"):
        tr.analyze(problem, "sorm", formula="tvedt")


def test_inverse_form_undoes_form():
    w = leaf(2.6)
    beta = tr.analyze(beam(), "form", design={"w": 2.6, "t": 3.6}).modes["tip"].beta.item()
    assert tr.inverse_form(beam(), beta, design={"w": w, "t": 3.6}).margins[
        "tip"
    ].item() == pytest.approx(0, abs=1)
    assert torch.autograd.gradcheck(
        lambda w: tr.inverse_form(beam(), 3, design={"w": w}).margins["stress"],
        w,
        eps=1e-5,
        rtol=1e-5,
    )
    concave = tr.inverse_form(standard(lambda u: 4 - u[:, 0] - 0.5 * u[:, 1] ** 2), 7**0.5)
    assert concave.margins["g"].item() == pytest.approx(0, abs=1e-8) and "margin" in str(concave)


def test_dakotas_side_impact_design_misses_its_target():
    problem = tr.problems.get("side-impact")
    sampled, first = (
        tr.analyze(problem, method, design={"m": DAKOTA}) for method in ("auto", "form")
    )
    assert sampled.met is False and sampled.pf.item() == pytest.approx(
        0.175, abs=4 * sampled.stderr.item() + 5e-4
    )
    assert first.met is None and "not verified" in str(first)
    assert sum(point.mode == "pubic force" for point in first.design_points) == 2


def test_six_bar_system_probabilities():
    for areas, pf in (
        ([27.73] * 2 + [20.46] * 4, 9.995e-4),
        ([28.57, 28.32, 20.94, 20.83, 20.66, 20.29], 5.573e-4),
    ):
        found = tr.analyze(tr.problems.get("six-bar"), "form", design={"A": areas})
        assert found.pf.item() == pytest.approx(pf, rel=2e-4) and found.diagnostics["sources"] == 1
    assert np.isnan(found.stderr.item())


def test_sorm_says_when_its_formulas_disagree():
    def notes(problem, **design):
        return " ".join(tr.analyze(tr.problems.get(problem), "sorm", design=design).notes)

    assert "disagree" in notes("side-impact", m=[0.5, 1.34853, 0.5, 1.32386, 0.88581, 1.2, 0.4])
    assert "disagree" not in notes("cantilever")
