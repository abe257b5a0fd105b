"""A known approximation withholds "met", and leaves a miss as it is."""

import numpy as np
import pytest
import torch
from known import U
from scipy import stats

import torchrel as tr


def withheld(found):
    return [note for note in found.notes if "withheld" in note]


def peaks(points, kernel, length):
    """The largest values of a whole standard field, by NumPy."""
    distances = abs(points[:, None] - points) / length
    matrix = np.exp(-(distances ** (2 if kernel == "gaussian" else 1)))
    factor = np.linalg.cholesky(matrix + 1e-9 * np.eye(len(points)))
    return (np.random.default_rng(0).normal(size=(30_000, len(points))) @ factor.T).max(1)


def cut_field(target, terms=6):
    field = tr.RandomField(np.linspace(0, 1, 40), U, length=0.2, terms=terms)
    return tr.Problem(
        random={"K": field},
        response=lambda K: K.amax(-1),
        capacity=3.0,
        targets=tr.Target(pf=target),
    )


@pytest.mark.parametrize("terms", [6, 20, 35])
def test_a_cut_field_does_not_meet_a_target_that_the_whole_one_misses(terms):
    truth = (peaks(np.linspace(0, 1, 40), "exponential", 0.2) >= 3).mean()
    found = tr.analyze(cut_field(truth / 1.06, terms))
    assert found.met is not True and (found.met is False or "terms=" in withheld(found)[0])


@pytest.mark.parametrize(("target", "terms", "met"), [(0.5, 20, True), (1e-4, 6, False)])
def test_a_cut_field_has_a_verdict_far_from_its_target(target, terms, met):
    found = tr.analyze(cut_field(target, terms))
    assert found.met is met and not withheld(found)


def test_no_samples_are_spent_on_a_verdict_that_is_withheld():
    plain = tr.analyze(cut_field(0.5).replace(targets=[]), "mc")
    found = tr.analyze(cut_field(plain.pf.item() / 1.03), "mc")
    assert found.met is None and found.evaluations == plain.evaluations


def process(count, kernel, target, unit=1.0):
    times = np.linspace(0, 10, count)
    return tr.Problem(
        random={"S": tr.RandomField(unit * times, U, length=4 * unit, kernel=kernel)},
        response=lambda S: S,
        capacity=2.5,
        times=times,
        targets=tr.Target(pf=target),
    )


@pytest.mark.parametrize(
    ("count", "kernel", "unit"),
    [(3, "gaussian", 1), (5, "gaussian", 365), (11, "exponential", 1), (41, "exponential", 1)],
)
def test_coarse_times_do_not_meet_a_target_that_the_process_misses(count, kernel, unit):
    truth = (peaks(np.linspace(0, 10, 201), kernel, 4) >= 2.5).mean()
    found = tr.analyze(process(count, kernel, truth / 1.06, unit))
    assert found.met is None and "between the times" in withheld(found)[0]


def test_close_times_give_a_verdict_on_a_smooth_process():
    truth = (peaks(np.linspace(0, 10, 201), "gaussian", 4) >= 2.5).mean()
    assert tr.analyze(process(41, "gaussian", 1.1 * truth)).met is True


def test_a_field_over_space_is_no_process():
    field = tr.RandomField(np.linspace(0, 1, 4), U, length=0.1)
    problem = process(3, "gaussian", 0.1).replace(
        random={"S": field}, response=lambda S: S.amax(-1, keepdim=True).expand(-1, 3)
    )
    assert tr.analyze(problem).met is True


@pytest.mark.parametrize(("target", "met"), [(0.01, None), (5e-4, False)])
def test_what_fails_at_once_counts_in_the_first_year_of_a_long_interval(target, met):
    times = torch.tensor([0.0, 10.0, 20.0], dtype=torch.float64)
    problem = tr.Problem(
        random={"S": U},
        response=lambda S: S[:, None] + 0.01 * times,
        capacity=3.0,
        times=times,
        targets=tr.Target(pf=target, on="year"),
    )
    found = tr.analyze(problem)
    at_once, later = stats.norm.sf([3.0, 2.9])
    first = found.life.rate[0]
    assert abs(first.pf - (at_once + (later - at_once) / 10)) < 4 * first.stderr < 0.2 * at_once
    assert found.met is met and len(withheld(found)) == (met is None)
    assert tr.analyze(problem.replace(targets=tr.Target(pf=0.01))).met is True


@pytest.mark.parametrize(
    "method",
    [
        tr.Importance(explore=False),
        tr.LineSampling(explore=False),
        tr.Subset(samples=200, max_evaluations=50_000),
    ],
)
def test_no_target_is_met_without_a_search_for_further_regions(method):
    problem = tr.Problem(
        random={"x": U, "y": U},
        limit_state=lambda x, y: torch.minimum(4 - x, 9 * (3.5 - y)),
        targets=tr.Target(pf=1e-3),
    )
    found = tr.analyze(problem, method)
    assert found.met is None and "further regions" in withheld(found)[0]
    assert tr.analyze(problem.replace(targets=tr.Target(pf=1e-6)), method).met is False


def test_the_check_of_an_optimum_withholds_it_too():
    problem = cut_field(1e-2).replace(
        design={"a": tr.Design(1.0, (0.5, 2))},
        response=lambda a, K: K.amax(-1) / a,
        cost=lambda a: a,
    )
    check = tr.optimize(problem).check
    assert check.met is None and withheld(check)
