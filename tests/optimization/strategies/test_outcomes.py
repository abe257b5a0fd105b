import numpy as np
import pytest
import torch
from known import U
from practice import rackwitz, rackwitz_cost
from scipy import optimize, stats

import torchrel as tr
from torchrel.structures import Domain, simp


def test_the_least_expected_cost():
    best = tr.optimize(rackwitz())
    true = rackwitz_cost(best.design["p"].item())
    assert true == pytest.approx(1.941943, rel=1e-4) and best.success
    assert abs(best.cost - true) < 4 * best.cost_stderr < 1e-3
    assert sum(best.cost_parts.values()) == pytest.approx(best.cost)
    assert "expected from failure" in str(best)


def test_among_choices():
    problem = rackwitz().replace(design={"p": tr.Design(3, choices=[3, 4, 4.5, 5.1, 6])})
    assert tr.optimize(problem).design["p"] == min([4.5, 5.1], key=rackwitz_cost)


def two_bars(inputs=2, **parts):
    return tr.Problem(
        design={"a": tr.Design([4.0, 4.0], (1, 9))},
        random={"u": tr.Normal(mean=[0.0] * inputs, std=1)},
        limit_state=lambda a, u: a - u[:, :2] * torch.tensor([1.0, 1.5]),
        **parts,
    )


@pytest.mark.parametrize("inputs", [2, 12])
@pytest.mark.parametrize("cost", [lambda outcome: outcome.pf, lambda outcome: -outcome.beta])
def test_the_safest_design_within_a_budget(cost, inputs):
    def exact(first):
        return 1 - stats.norm.cdf([first, (8 - first) / 1.5]).prod()

    best = tr.optimize(two_bars(inputs, cost=cost, constraints=lambda a: 8 - a.sum()))
    least = optimize.minimize_scalar(exact, bounds=(2, 6)).fun
    assert (
        best.design["a"].sum() == pytest.approx(8)
        and exact(best.design["a"][0].item()) < 1.02 * least
    )


def test_a_robust_design_with_named_parts_and_a_target():
    def constraints(outcome):
        g = outcome.modes["g"]
        return g.mean[1] - 4 * g.std[1]

    problem = two_bars(
        cost=lambda a: {"first": a[0], "second": a[1]},
        constraints=constraints,
        targets=tr.Target(beta=2, on="g[0]"),
    )
    best = tr.optimize(problem)
    assert list(best.cost_parts.values()) == pytest.approx([2, 6], rel=3e-3) and best.success


def test_a_layout_of_least_expected_cost():
    domain = Domain(30, 12, supports={(0, j): "xy" for j in range(13)})

    def prepare(x):
        density = domain.density(x, 1.5)
        state = domain.solve(modulus=simp(density), loads={(30, 6): (0, -1)})
        return {"volume": domain.volume(density), "unit": state.compliance}

    problem = tr.Problem(
        design={"x": tr.Design(torch.ones(30, 12), (0, 1))},
        random={"P": tr.LogNormal(log_mean=0, log_std=0.1)},
        prepare=prepare,
        response=lambda unit, P: unit * P,
        capacity=200,
        cost=lambda volume, outcome: volume + 10 * outcome.pf,
    )
    best = tr.optimize(problem)
    fixed = problem.replace(cost=lambda volume: volume)
    for beta in (2.4, 4.0):
        other = tr.optimize(fixed.replace(targets=tr.Target(beta=beta)), check=False)
        assert best.cost < other.cost + 10 * stats.norm.sf(beta)
    assert 2.9 < best.check.beta < 3.4  # where the slopes of the two parts cancel


def test_an_input_of_that_name_wins():
    problem = tr.Problem(
        design={"outcome": tr.Design(4, (1, 9))},
        random={"u": U},
        limit_state=lambda outcome, u: outcome - u,
        cost=lambda outcome: outcome,
        targets=tr.Target(beta=2),
    )
    assert tr.optimize(problem, "ria").cost == pytest.approx(2)


def test_misuse():
    with pytest.raises(tr.InputError, match="cannot give a cost or constraints their outcome"):
        tr.optimize(rackwitz(), "sora")
    with pytest.raises(tr.InputError, match="outcome has no mode 'h'"):
        tr.optimize(two_bars(cost=lambda outcome: outcome.modes["h"].pf))
    assert np.isnan(tr.optimize(rackwitz(), check="form").cost_stderr)
