import math

import numpy as np
import pytest
import torch
from known import U
from scipy import stats

import torchrel as tr

STD = math.hypot(30, 20)
PAIR = tr.Problem(
    random={"S": tr.Normal(mean=100, std=20), "idle": U},
    response=lambda S: S,
    capacity=tr.Normal(mean=200, std=30),
)


@pytest.mark.parametrize("method", ["auto", "form", "mc"])
def test_sensitivities_of_a_normal_margin(method):
    found = tr.sensitivities(PAIR, method)
    assert list(found.inputs)[:2] == ["capacity", "S"] and "dβ/dmean" in found._blocks()[1].header
    for name, sign, std in (("S", -1, 20), ("capacity", 1, 30)):
        row = found[name]
        assert abs(row.to_mean - sign / STD) < 4 * np.nan_to_num(row.to_mean_stderr, nan=1e-8)
        assert abs(row.to_std + 100 * std / STD**3) < 4 * np.nan_to_num(row.to_std_stderr, nan=1e-8)
    assert len(tr.report.plot_sensitivities(found).patches) == 6


def test_sensitivities_of_other_inputs_against_differences():
    def problem(mean=1.0, std=0.2, shift=0.0, field=1.0, limit=3.0):
        return tr.Problem(
            random={
                "L": tr.LogNormal(mean=[mean, 1.0], std=[std, 0.1]),
                "T": tr.Triangular(low=shift, mode=shift, high=1 + shift),
                "z": tr.RandomField([0, 1], tr.Normal(mean=0, std=0.1 * field), length=1),
            },
            response=lambda L, T, z: L.prod(-1) + T + z.sum(-1),
            capacity=limit,
        )

    def slope(name, at):
        above, below = (tr.analyze(problem(**{name: at + h}), "form").beta for h in (1e-4, -1e-4))
        return pytest.approx((above - below).item() / 2e-4, rel=1e-4)

    found = tr.sensitivities(problem(), "form")
    assert found["L[0]"].to_mean == slope("mean", 1) and found["L[0]"].to_std == slope("std", 0.2)
    assert found["T"].to_mean == slope("shift", 0) and found["capacity"].to_mean == slope(
        "limit", 3
    )
    assert 0.1 * found["z"].to_std == slope("field", 1)


def test_ishigamis_function():
    angle = tr.Uniform(low=[-math.pi] * 3, high=math.pi)

    def response(x):
        return x[:, 0].sin() * (1 + 0.1 * x[:, 2] ** 4) + 7 * x[:, 1].sin() ** 2

    found = tr.sobol(tr.Problem(random={"x": angle}, response=response, capacity=10))
    alone = np.array([(1 + 0.1 * math.pi**4 / 5) ** 2 / 2, 49 / 8, 0])
    joint = 0.01 * math.pi**8 * (1 / 18 - 1 / 50)
    exact = np.array([alone, alone + joint * np.array([1, 0, 1])]) / (alone.sum() + joint)
    errors = torch.cat([found.first_stderr, found.total_stderr]).numpy()
    assert (np.abs(torch.cat([found.first, found.total]).numpy() - exact) < 4 * errors).all()
    assert errors.max() < 0.02 and "x[1]" in str(found)
    assert tr.report.plot_sobol(found).get_yticklabels()[0].get_text() == "x[0]"


def test_dependent_inputs_and_a_field_are_groups():
    problem = tr.Problem(
        random={"a": U, "b": U, "z": tr.RandomField([0, 1e3], U, length=1)},
        dependence=tr.GaussianCopula("a", "b", correlation=0.5),
        limit_state=lambda a, b, z: a + b + z.sum(-1),
    )
    found = tr.sobol(problem)
    assert found.inputs == ("a, b", "z") and found.total[0].tolist() == pytest.approx(
        [0.6, 0.4], abs=0.01
    )


def test_partial_factors():
    found = tr.partial_factors(PAIR, fractiles={"S": 0.98})
    value = 100 + 20**2 * 100 / STD**2
    assert found["S"].factor == pytest.approx(value / (100 + 20 * stats.norm.ppf(0.98)))
    assert found["capacity"].factor == pytest.approx((200 - 30 * stats.norm.ppf(0.95)) / value)
    assert list(found.factors) == ["capacity", "S"] and "resistance" in str(found)
    stated = PAIR.replace(random={"S": tr.Gumbel(characteristic=-90, fractile=0.02, std=9)})
    factor = tr.partial_factors(stated.replace(response=lambda S: -2 * S))["S"]
    assert factor.is_load and factor.characteristic == pytest.approx(-90)
    assert len(tr.report.plot_partial_factors(found).patches) == 2


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: tr.sensitivities(PAIR.replace(capacity=-1e9)), "0 or 1"),
        (lambda: tr.sobol(PAIR.replace(dear=True)), "give samples="),
        (lambda: tr.sobol(PAIR.replace(random={"S": 1.0})), "random inputs"),
        (lambda: tr.report.plot_sobol(tr.sobol(PAIR, samples=64), "top"), "no response 'top'"),
        (lambda: tr.partial_factors(PAIR, fractiles={"Q": 0.5}), "names 'Q'"),
        (
            lambda: tr.partial_factors(
                tr.Problem(random={"u": U}, limit_state=lambda u: {"a": 3 - u, "b": 99 - u}),
                mode="b",
            ),
            "no design point",
        ),
    ],
)
def test_misuse(call, words):
    with pytest.raises(tr.TorchrelError, match=words):
        call()


@pytest.mark.parametrize("strength", [200, 90])
@pytest.mark.parametrize("names", [("S", "R"), ("R", "S")])
@pytest.mark.parametrize(
    "copula",
    [
        lambda *names: tr.GaussianCopula(*names, correlation=0.7),
        lambda *names: tr.GumbelCopula(*names, tau=0.5),
    ],
)
def test_a_strength_that_a_load_carries_upward_is_still_a_strength(copula, names, strength):
    laws = {"S": tr.Normal(mean=100, std=30), "R": tr.Normal(mean=strength, std=8)}
    problem = tr.Problem(
        random={name: laws[name] for name in names},
        dependence=copula(*names),
        limit_state=lambda S, R: R - S,
    )
    factors = tr.partial_factors(problem)
    assert factors["S"].is_load and not factors["R"].is_load
    assert (factors["S"].fractile, factors["R"].fractile) == (0.95, 0.05)
