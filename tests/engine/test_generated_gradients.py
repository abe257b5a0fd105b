"""A quick draw of generated problems, and checks of the quadrature and the judge behind it."""

import math
from dataclasses import replace

import generated_gradients as generated
import pytest
from generated_truth import NODES, Bend, Mode, Model, Variable, probability, slope
from scipy import stats

# The quadrature promises 0.1%. On these models it has two digits to spare.
ACCURACY = 1e-5
NORMAL = Variable("Normal", lambda laws, v: laws.Normal(mean=1.0, std=0.2))
UNIFORM = Variable("Uniform", lambda laws, v: laws.Uniform(low=0.0, high=1.0))
VALUES = {"d": 1.0, "e": 1.0, "dependence": 0.5}


def number(value):
    return Variable("number", lambda laws, v: value)


def model_of(*modes, x=NORMAL, y=NORMAL, event="Series", copula=None):
    return Model(x, y, modes, (event, *(mode.name for mode in modes)), copula)


def assert_truth(model, pf, leaf, derivative, values=VALUES):
    assert probability(model, values) == pytest.approx(pf, rel=ACCURACY)
    assert slope(model, values, leaf) == pytest.approx(derivative, rel=ACCURACY)


@pytest.mark.parametrize("std", [1e-5, 0.1])
@pytest.mark.parametrize("mean", [2.3, 3.6])
def test_quadrature_of_a_plane_in_correlated_normals(mean, std):
    capacity = Variable("Normal", lambda laws, v: laws.Normal(mean=mean, std=std))
    model = model_of(Mode("a", 1, 1, capacity), copula="Gaussian")
    variance = 0.08 * (1 + VALUES["dependence"]) + std**2
    beta = (mean - 2) / math.sqrt(variance)
    derivative = stats.norm.pdf(beta) * beta * 0.04 / variance
    assert_truth(model, stats.norm.sf(beta), "dependence", derivative)


def test_quadrature_of_a_jump_that_moves():
    model = model_of(Mode("a", 1, 0, number(2.0), bend=Bend("jump", 1.6, moves=True, height=1)))
    assert_truth(model, stats.norm.sf(3), "d", -stats.norm.pdf(3) * 1.6 / 0.2)


def test_quadrature_gives_the_mean_slope_of_tied_modes():
    mode = Mode("a", 1, 0, number(1.6))
    model = model_of(mode, replace(mode, name="b", powers=(0, 1)))
    half = -stats.norm.pdf(3) * 1.6 / 0.2 / 2
    assert probability(model, VALUES) == pytest.approx(stats.norm.sf(3), rel=ACCURACY)
    assert slope(model, VALUES, "d") == pytest.approx(half, rel=1e-3)  # of first order at a kink


def test_quadrature_of_a_parallel_pair_under_claytons_copula():
    modes = Mode("a", 1, 0, number(0.9)), Mode("b", 0, 1, number(0.8), powers=(0, 0))
    model = model_of(*modes, x=UNIFORM, y=UNIFORM, event="Parallel", copula="Clayton")
    copula = (0.9**-0.5 + 0.8**-0.5 - 1) ** -2
    assert_truth(model, 1 - 0.9 - 0.8 + copula, "d", 0.9 * ((copula / 0.9) ** 1.5 - 1))


def test_quadrature_of_a_count_as_an_input():
    storms = Variable("Poisson", lambda laws, v: laws.Poisson(mean=v["mean"]))
    model = model_of(Mode("a", 0, 1, number(7.5)), y=storms)
    law = stats.poisson(3)
    assert_truth(model, law.sf(7), "mean", law.pmf(7), {"d": 1.0, "mean": 3.0})


@pytest.mark.parametrize(("batch", "pf"), [("shared", 1 / 2), (None, 2 / 5)])
def test_quadrature_of_three_of_four_entries(batch, pf):
    """By symmetry: X is above one uniform capacity, or is among the top two of five uniforms."""
    model = model_of(Mode("a", 1, 0, UNIFORM, entries=(1.0,) * 4, k=3, batch=batch), x=UNIFORM)
    assert probability(model, VALUES) == pytest.approx(pf, rel=ACCURACY)


def test_the_judge_tells_right_from_wrong():
    record = generated.Record(0, "", True, "auto", "system", "d", truth=1.0, rounding=1e-9)
    assert record.judged(1.04, 0.01).outcome == "right"
    assert record.judged(1.05, 0.01).outcome == "wrong"
    assert record.judged(1.019, math.nan).outcome == "right"
    assert record.judged(1.021, math.nan).outcome == "wrong"
    assert record.judged(math.nan, 1.0).outcome == "wrong"


# Early seeds that run quickly. The slow ones, with mixtures or a long subset simulation, are left
# to scripts/validate.
QUICK = (0, 5, 7, 8, 9, 10, 11, 12, 16, 17, 18, 25, 27, 33)


@pytest.mark.parametrize("seed", QUICK)
def test_more_nodes_do_not_change_a_truth(seed):
    case = generated.case(seed)
    for record in generated.blank_records(case, "auto", case.system):
        finer = slope(case.system.model, case.values, record.leaf, NODES + 2)
        assert record.truth == pytest.approx(finer, rel=1e-3, abs=record.rounding)


@pytest.mark.parametrize("seed", QUICK)
def test_each_gradient_is_right_or_refused(seed):
    records = generated.trial(seed)
    assert [str(record) for record in records if record.is_unacceptable] == []
    assert any(record.outcome in ("right", "refused") for record in records)
