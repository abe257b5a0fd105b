"""Estimates and verdicts that could be wrong and look right."""

import numpy as np
import pytest
import torch
from hard import hidden_extreme
from known import U, agrees, beam, leaf, standard
from scipy import stats

import torchrel as tr
from torchrel.analysis.sampling.exploring import regions
from torchrel.structures import superpose

sf = stats.norm.sf


@pytest.mark.parametrize(
    ("kind", "terms", "pf"), [("gumbel", 50, 3e-4), ("weibull", 100, 1e-3), ("normal", 32, 1e-7)]
)
def test_a_hidden_maximum_of_many_terms(kind, terms, pf):
    found = tr.analyze(hidden_extreme(kind, terms, pf))
    assert found.converged and agrees(found, pf) and found.evaluations < 300_000


@pytest.mark.parametrize("seed", range(3))
def test_the_error_over_many_regions_is_not_left_to_the_luck_of_the_replicates(seed):
    found = tr.analyze(hidden_extreme("gumbel", 24, 1e-3), "importance", samples=4096, seed=seed)
    of_independent_points = (1 / found.diagnostics["effective_failures"] - 1 / 4096) ** 0.5
    assert found.stderr / found.pf >= 0.999 * of_independent_points


def test_a_hidden_maximum_in_numpy():
    found = tr.analyze(standard(lambda u: 5 - np.abs(u.numpy()).max(-1), 12))
    assert found.converged and agrees(found, 24 * sf(5)) and found.evaluations < 300_000


def test_missed_regions_are_caught_by_the_audit(monkeypatch):
    monkeypatch.setattr(regions.Regions, "add_design_points", lambda *_: 0.0)
    monkeypatch.setattr(regions.Regions, "add_clusters", lambda *_: None)
    problem = hidden_extreme("normal", 30, 1e-6).replace(targets=[tr.Target(pf=5e-7)])
    found = tr.analyze(problem, "importance", samples=2**14, adaptations=0)
    assert not found.converged and found.met is None and "independent check" in str(found)
    assert found.pf < 2e-7 and found.interval[1] > 5e-7


def test_an_estimate_that_could_not_be_audited_is_not_converged():
    found = tr.analyze(hidden_extreme("gumbel", 50, 3e-6), max_evaluations=20_000)
    assert not found.converged and "no room to check" in str(found)


def root(limit, raises=False):
    """Fails beyond u₀ = 4.5, and is undefined beyond u₁ = `limit`."""

    def limit_state(u):
        if raises and (u[:, 1] > limit).any():
            raise ValueError("no modulus")
        return 4.5 - u[:, 0] + 0 * (limit - u[:, 1]).sqrt()

    return standard(limit_state)


@pytest.mark.parametrize("raises", [False, True])
def test_a_model_may_be_undefined_where_that_is_negligible(raises):
    found = tr.analyze(root(6.5, raises))
    assert agrees(found, sf(4.5)) and "counted as failure" in str(found)


@pytest.mark.parametrize("method", ["auto", "subset"])
@pytest.mark.parametrize(("raises", "words"), [(False, "NaN for"), (True, "no modulus")])
def test_but_not_where_it_matters_however_rare(method, raises, words):
    with pytest.raises(tr.ModelError, match=words):
        tr.analyze(root(4.6, raises), method)


def test_the_gradient_survives_undefined_samples():
    d = leaf(4.5)
    problem = root(6.5).replace(limit_state=lambda u: d - u[:, 0] + 0 * (6.5 - u[:, 1]).sqrt() * d)
    found = tr.analyze(problem, rel_error=0.005)
    found.pf.backward()
    assert d.grad.item() == pytest.approx(-stats.norm.pdf(4.5), rel=0.1) and "NaN" in str(found)


def test_an_impossible_event_gets_the_bound_of_plain_sampling():
    problem = standard(lambda u: {"a": 3 - u[:, 0], "b": 3 + u[:, 0]}, system=tr.Parallel())
    found = tr.analyze(problem, max_evaluations=200_000)
    assert found.pf == 0 and found.interval[1] < 5 / 150_000


def test_no_mode_is_bounded_above_its_series_system():
    found = tr.analyze(standard(lambda u: {"a": 5 - u[:, 0], "b": 50 - u[:, 1]}))
    assert found.modes["b"].interval[1] <= found.interval[1] < 1.1 * sf(5)


@pytest.mark.parametrize(
    "problem",
    [
        standard(lambda u: 6 - torch.where(u[:, 1] < -2, 5.0, 0.0) - u[:, 0]),
        standard(lambda u: 4 - (u + torch.tensor([0.1, 0.0])).amax(-1)),
    ],
)
def test_form_names_an_input_that_it_cannot_see(problem):
    assert "no slope in 'u[" in str(tr.analyze(problem, "form"))
    assert "no slope" not in str(tr.analyze(standard(lambda u: 3 - u[:, 0]), "form"))


def over(factor):
    return standard(lambda u: 2.2 - u[:, 0], targets=[tr.Target(pf=sf(2.2) / factor)])


@pytest.mark.parametrize("samples", [2000, 8000, 64_000])
def test_a_design_ten_percent_over_is_seldom_called_met(samples):
    verdicts = [tr.analyze(over(1.1), "mc", samples=samples, seed=seed).met for seed in range(60)]
    assert verdicts.count(True) < 3


@pytest.mark.parametrize(("factor", "met"), [(1.0, True), (1.1, False)])
def test_the_default_samples_until_it_can_decide(factor, met):
    assert [tr.analyze(over(factor), "mc", seed=seed).met for seed in range(5)] == [met] * 5


def test_a_slip_of_units_is_pointed_out():
    slipped = beam().replace(capacity={"stress": 40e9, "tip": 2.9e13}, safety_factor=None)
    best = tr.optimize(slipped, check=tr.Auto(max_evaluations=10**5))
    assert "NO TARGET IS ACTIVE" in str(best) and "Every target is met" not in str(best)
    assert "signs and units" in str(tr.analyze(slipped, max_evaluations=10**5))
    assert "all but certain" in str(tr.analyze(beam().replace(capacity={"stress": 40, "tip": 29})))


def test_an_unfinished_search_claims_nothing():
    with pytest.raises(tr.ConvergenceError) as caught:
        tr.optimize(beam(), "sora", max_iterations=1)
    assert "were met" not in str(caught.value.partial)


def test_a_network_in_single_precision():
    network = torch.nn.Linear(2, 1).requires_grad_(False)
    network.weight[:], network.bias[:] = torch.tensor([0.6, 0.8]), 0
    problem = tr.Problem(
        design={"d": tr.Design(3.0)},
        random={"u": tr.Normal(mean=[0.0] * 2, std=1)},
        limit_state=lambda d, u: (d - network(u)[:, 0]).sinh(),
    )
    with pytest.raises(tr.ModelError, match=r"dtype=torch\.float32"):
        tr.analyze(problem)
    casting = problem.replace(
        limit_state=lambda d, u: (d.float() - network(u.float())[:, 0]).sinh()
    )
    assert tr.analyze(casting, "form").beta.item() == pytest.approx(3, abs=1e-4)
    assert tr.gradcheck(casting).passed and tr.gradcheck(problem, dtype=torch.float32).passed


def test_a_large_structure_with_one_mode_gets_small_chunks():
    unit, sizes = torch.ones(1, 20_000, dtype=torch.float64), []

    def response(u):
        sizes.append(len(u))
        return superpose(unit, u).amax(-1)

    tr.analyze(tr.Problem(random={"u": U}, response=response, capacity=2), "mc", samples=1024)
    assert 16 < max(sizes) <= 256


def test_methods_that_keep_their_samples_survive_undefined_ones():
    problem = tr.Problem(
        design={"d": tr.Design(1.0, bounds=(0.5, 2))},
        random={"u": tr.Normal(mean=[0.0] * 2, std=1)},
        response=lambda d, u: (10 + u[:, 0] + 0 * (6.5 - u[:, 1]).sqrt()) / d,
        capacity=tr.Normal(mean=16, std=1),
        cost=lambda d: d,
        targets=[tr.Target(beta=6 / 2**0.5)],
    )
    assert tr.optimize(problem).cost == pytest.approx(1, rel=2e-3)
    assert tr.sufficiency(problem, beta=6 / 2**0.5).factor.item() == pytest.approx(1, rel=2e-3)


def test_the_regions_of_a_largest_value_are_found_among_very_many_inputs():
    problem = standard(lambda u: 4.2 - u[:, :20].amax(-1), 1600)
    found = tr.analyze(problem, rel_error=0.05)
    assert agrees(found, 1 - stats.norm.cdf(4.2) ** 20) and found.evaluations < 60_000
