import dataclasses

import numpy as np
import pytest
import torch
from hard import HARD
from known import BEAM, BEAM_PF, U, agrees, beam, standard, ten_bar_probabilities
from scipy import stats

import torchrel as tr
from torchrel.analysis.api import METHODS
from torchrel.engine.accumulate import Accumulator

SAMPLERS = [name for name in METHODS if name not in ("form", "sorm")]


@pytest.mark.parametrize("method", ["mc", "conditional", "separable", "importance"])
@pytest.mark.parametrize("points", ["random", "lhs", "sobol"])
def test_modes_sum_and_system_match_quadrature(method, points):
    found = tr.analyze(beam(tip_limit=2.145), method, design=BEAM, points=points, samples=200_001)
    assert agrees(found, BEAM_PF["system"]) and agrees(
        found.sum, BEAM_PF["stress"] + BEAM_PF["tip"]
    )
    assert all(agrees(found.modes[name], BEAM_PF[name]) for name in ("stress", "tip"))
    assert found.evaluations == 200_001 or method == "importance"


@pytest.mark.parametrize("method", SAMPLERS)
def test_a_requested_accuracy_is_reached(method):
    found = tr.analyze(beam(tip_limit=2.145), method, design=BEAM, rel_error=0.015)
    assert found.converged and found.stderr <= 0.02 * found.pf and agrees(found, BEAM_PF["system"])


def test_ten_bar_matches_the_closed_form():
    areas = [7.9, 0.1, 8.1, 3.9, 0.1, 0.1, 5.7983, 5.5154, 3.677, 0.14142]
    found, (total, system) = (
        tr.analyze(tr.problems.get("ten-bar"), design={"A": areas}),
        ten_bar_probabilities(areas),
    )
    assert (total, system) == pytest.approx((0.03965, 0.02166), rel=5e-3)
    assert agrees(found.sum, total) and agrees(found, system)


@pytest.mark.parametrize(
    "method",
    [
        tr.MonteCarlo(samples=8192),
        tr.Conditional(samples=2048, points="lhs"),
        tr.Conditional(samples=2048),
        tr.Separable(samples=2048, capacity_samples=500),
    ],
)
def test_the_standard_error_is_the_true_scatter(method):
    problem = tr.Problem(
        random={"a": U, "b": U}, response=lambda a, b: a + b, capacity=tr.Normal(mean=3.5, std=1)
    )
    runs = [tr.analyze(problem, method, seed=seed) for seed in range(100)]
    exact = stats.norm.sf(3.5 / 3**0.5)
    errors = np.array([run.pf.item() - exact for run in runs])
    assert (
        0.7 < np.sqrt(np.mean(errors**2) / np.mean([run.stderr.item() ** 2 for run in runs])) < 1.3
    )
    assert sum(run.interval[0] <= exact <= run.interval[1] for run in runs) >= 87


def test_a_capacity_known_by_samples_counts_every_pair():
    strengths, loads = (
        stats.norm.rvs(3, 1, 300, random_state=0),
        stats.norm.rvs(0, 1, 2000, random_state=1),
    )
    found = tr.Responses({"r": loads}, {"r": tr.Samples(strengths)}).analyze()
    pairs = loads[:, None] >= strengths
    assert found.pf.item() == pytest.approx(pairs.mean(), rel=1e-12)
    assert found.stderr.item() == pytest.approx(
        np.sqrt(pairs.mean(1).var() / 2000 + pairs.mean(0).var() / 300), rel=0.6
    )
    problem = tr.Problem(random={"u": U}, response=lambda u: u, capacity=tr.Samples(strengths))
    assert (
        tr.analyze(problem).method == "separable"
        and "finite sample" in tr.analyze(problem, "mc").notes[0]
    )
    for method, words in (("conditional", "separable"), ("form", "tr.fit")):
        with pytest.raises(tr.InputError, match=words):
            tr.analyze(problem, method)


@pytest.mark.parametrize("method", ["conditional", "separable"])
def test_a_limit_state_is_refused_with_a_method_that_works(method):
    with pytest.raises(tr.InputError, match="use method 'auto'"):
        tr.analyze(standard(lambda u: 3 - u[:, 0]), method)


@pytest.mark.parametrize("name", HARD)
def test_auto_on_hard_problems(name):
    problem, exact = HARD[name]
    found = tr.analyze(problem)
    assert found.converged and found.stderr <= 0.02 * found.pf and agrees(found, exact)
    assert found.notes[0].startswith(f"Chose {found.method!r} because")


@pytest.mark.parametrize("method", ["importance", "subset"])
def test_rare_events_with_negation(method):
    problem = standard(lambda u: 3 - u, 3, system=tr.Parallel("g[0]", "g[1]", tr.Not("g[2]")))
    assert agrees(
        tr.analyze(problem, method, rel_error=0.05), stats.norm.sf(3) ** 2 * stats.norm.cdf(3)
    )


@pytest.mark.parametrize("method", ["auto", "mc", "importance", "subset", "form", "sorm"])
@pytest.mark.parametrize("t", [0.01, 0.3, 0.5, 0.7, 0.99])
def test_a_uniform_input_gives_its_own_threshold(method, t):
    found = tr.analyze(
        tr.Problem(random={"X": tr.Uniform(low=0, high=1)}, limit_state=lambda X: X - t), method
    )
    assert found.pf.item() == pytest.approx(t, abs=1e-6) if "orm" in method else agrees(found, t)
    assert (found.beta < 0) == (t > 0.5) or t == 0.5


@pytest.mark.parametrize("method", ["auto", "mc", "importance", "subset"])
def test_with_no_failure_seen_there_is_an_upper_bound(method):
    problem = tr.Problem(
        random={"R": tr.Uniform(low=2, high=3), "S": tr.Uniform(low=0, high=1)},
        limit_state=lambda R, S: R - S,
    )
    found = tr.analyze(problem, method, max_evaluations=200_000)
    assert found.pf == 0 and found.stderr > 0 and 0 < found.interval[1] < 1e-3
    assert not found.converged and found.evaluations <= 200_000 and "upper bound" in str(found)


def test_the_bound_on_no_failures_is_poissons():
    assert tr.analyze(standard(lambda u: 9 - u[:, 0]), "mc", samples=10**4).interval[
        1
    ].item() == pytest.approx(3.689e-4, rel=1e-3)


def test_subset_simulation_at_its_edges():
    certain = tr.analyze(standard(lambda u: u[:, 0] - 5000), "subset")
    assert certain.pf.item() == pytest.approx(1) and certain.diagnostics["levels"] == 1
    small = tr.analyze(standard(lambda u: 4 - u.sum(-1)), tr.Subset(samples=100, rel_error=0.05))
    assert agrees(small, 2.3388675e-3) and small.stderr > 0
    with pytest.raises(tr.InputError, match="raise max_evaluations"):
        tr.analyze(standard(lambda u: u[:, 0]), "subset", max_evaluations=100)


def test_an_accuracy_out_of_reach_raises_with_the_result_so_far():
    with pytest.raises(tr.ConvergenceError, match="budget ran out") as caught:
        tr.analyze(beam(), "mc", rel_error=0.001, max_evaluations=10_000)
    assert 9_990 < caught.value.partial.evaluations <= 10_000
    short = tr.analyze(beam(), rel_error=0.001, max_evaluations=5000)
    assert not short.converged and short.evaluations <= 5000


@pytest.mark.parametrize(("budget", "method"), [(None, "subset"), (100_000, "importance")])
def test_auto_notices_a_collapsed_importance_sampler(monkeypatch, budget, method):
    adapted = tr.Importance._adapted

    def astray(*arguments):
        plan = adapted(*arguments)
        return plan.replace(
            proposal=dataclasses.replace(
                plan.proposal, means=-plan.proposal.means, spread=plan.proposal.spread.clamp(max=1)
            )
        )

    monkeypatch.setattr(tr.Importance, "_adapted", astray)
    found = tr.analyze(standard(lambda u: 5 - u[:, 0]), rel_error=0.1, max_evaluations=budget)
    assert found.method == method and "importance sampling" in " ".join(found.notes)
    assert agrees(found, stats.norm.sf(5)) and found.converged == (method == "subset")


def test_a_numpy_model_is_sampled_without_gradients():
    found = tr.analyze(standard(lambda u: 4.5 - np.hypot(u.numpy()[:, 0], 0)))
    assert agrees(found, 2 * stats.norm.sf(4.5))


def test_verdicts_follow_the_error():
    def verdict(pf, **settings):
        return tr.analyze(
            standard(lambda u: 2 - u[:, 0], targets=[tr.Target(pf=pf)]), **settings
        ).met

    exact = stats.norm.sf(2)
    assert [verdict(k * exact) for k in (2, 1, 0.8)] == [True, True, False]
    assert (
        verdict(exact, method="form") is None and verdict(exact, method="mc", samples=200) is None
    )
    assert verdict(1e-9, method="mc", samples=500) is False


def test_results_are_frozen_printable_and_storable(tmp_path):
    for method in ("auto", "form"):
        found = tr.analyze(tr.problems.get("six-bar"), method)
        found.save(path := tmp_path / f"{method}.json")
        loaded = tr.load(path)
        assert loaded.to_json() == found.to_json() and repr(loaded) == repr(found)
        assert (
            torch.equal(loaded.modes["bar"].pf, found.modes["bar"].pf)
            and "<table>" in found._repr_html_()
        )
    with pytest.raises(dataclasses.FrozenInstanceError):
        found.pf = 0
    with pytest.raises(TypeError):
        found.design["A"] = 0
    with pytest.raises(tr.StorageError, match="exists"):
        found.save(path)
    for text, words in (
        (found.to_json()[:200], "cut short"),
        ("[]", "is not a"),
        (found.to_json().replace('"version": 1', '"version": 2'), "upgrade"),
        (found.to_json().replace('"modes"', '"nodes"'), "damaged"),
    ):
        path.write_text(text)
        with pytest.raises(tr.StorageError, match=words):
            tr.load(path)
    with pytest.raises(tr.StorageError, match="cannot read"):
        tr.load(tmp_path / "absent.json")


def test_subset_simulation_is_unbiased_on_a_plateau():
    problem, exact = HARD["pass or fail"]
    found = tr.analyze(problem, "subset", rel_error=0.1)
    assert abs(found.pf.item() - exact) < 4 * found.stderr.item() < exact


@pytest.mark.parametrize("points", ["counter", "sobol"])
def test_a_count_of_samples_whose_square_outgrows_an_integer(points, monkeypatch):
    """One chunk stands for all, so that the rest of the analysis meets the full count."""
    count, run = 2**33 if points == "sobol" else 10**12, 2**14

    def own_share(self, count):
        totals = self._first((0, run), True)
        return totals.like([part * (count / run) for part in totals.flat()])

    monkeypatch.setattr(Accumulator, "_own_share", own_share)
    problem = tr.Problem(random={"u": tr.Normal(mean=0, std=1)}, limit_state=lambda u: 1 - u)
    found = tr.analyze(problem, "mc", samples=count, points=points)
    assert found.pf == pytest.approx(0.1587, abs=0.012)
    if points == "counter":
        assert found.stderr == pytest.approx((found.pf * (1 - found.pf) / count) ** 0.5)


@pytest.mark.parametrize("gentle", [5.3, 6.5])
def test_subset_simulation_keeps_a_region_that_its_first_levels_lead_away_from(gentle):
    problem = standard(lambda u: torch.minimum(gentle - u[:, 0], 4 * (5.3 - u[:, 1])))
    found = tr.analyze(problem, "subset", rel_error=0.1, max_evaluations=2**21)
    assert agrees(found, stats.norm.sf([gentle, 5.3]).sum())
