"""Where features meet in the one loop, and its one verdict. The truths are closed forms."""

import math

import generated_optima
import halfway
import numpy as np
import pytest
import torch
from scipy import optimize, stats

import torchrel as tr
from torchrel.optimization import conclusion
from torchrel.optimization.models import plane_errors
from torchrel.optimization.steps import neighbourhood

TIMES = torch.linspace(0, 20, 21, dtype=torch.float64)
SIZES = [1.2, 1.4, 1.6, 1.8, 2.0, 2.4]


def bar(**changes):
    """It fails when S > a, so that β = (a - 1) / 0.2."""
    stated = {
        "design": {"a": tr.Design(2.0, (1, 4))},
        "random": {"S": tr.Normal(mean=1, std=0.2)},
        "limit_state": lambda a, S: a - S,
        "cost": lambda a: a,
    }
    return tr.Problem(**stated | changes)


def listed(sizes=SIZES):
    return {"a": tr.Design(2.0, choices=sizes)}


def failed_by_year(a):
    """Of `halfway.ageing_bar`."""
    return stats.norm.sf((3 - 3 / a - 0.03 * TIMES.numpy()) / math.hypot(0.5 / a, 0.2))


def test_a_discounted_cost():
    discounts = 1.04 ** -TIMES[1:]

    def cost(a, outcome):
        return a + 300 * outcome.life.cumulative.pf.diff() @ discounts

    def true_cost(a):
        return a + 300 * np.diff(failed_by_year(a)) @ discounts.numpy()

    best = tr.optimize(halfway.ageing_bar().replace(cost=cost, targets=[]))
    least = optimize.minimize_scalar(true_cost, bounds=(1.5, 4), method="bounded").fun
    assert true_cost(best.design["a"].item()) == pytest.approx(least, rel=1e-3)
    assert abs(best.cost - true_cost(best.design["a"].item())) < 4 * best.cost_stderr + 1e-4


def test_the_life_of_an_outcome_needs_times():
    with pytest.raises(tr.InputError, match="times="):
        tr.optimize(bar(cost=lambda a, outcome: a + outcome.life.rate.pf.sum()))


@pytest.mark.parametrize("method", ["auto", "sora"])
def test_a_yearly_target_is_met_by_any_method(method):
    best = tr.optimize(halfway.ageing_bar(), method)
    worst_year = np.diff(failed_by_year(best.design["a"].item())).max()
    assert best.success and worst_year == pytest.approx(1e-4, rel=0.05)


@pytest.mark.parametrize("expensive", [False, True])
def test_a_list_under_a_constraint_on_the_outcome(expensive):
    problem = bar(design=listed(), constraints=lambda outcome: outcome.beta - 2.5)
    best = tr.optimize(problem.replace(expensive=expensive))
    assert best.success and best.design["a"].item() == pytest.approx(1.6)
    assert (best.method == "active") == expensive and (best.evaluations < 200) == expensive


def test_free_variables_beside_a_list_stay_on_the_safe_side_of_a_constraint():
    problem = bar(
        design=listed() | {"b": tr.Design(1.0, (0.1, 3))},
        limit_state=lambda a, b, S: a * b - S,
        cost=lambda a, b: a + 1.2 * b,
        constraints=lambda outcome: outcome.beta - 3,
    )
    best = tr.optimize(problem)
    assert best.success and best.cost == pytest.approx(1.4 + 1.2 * 1.6 / 1.4, rel=2e-3)


def test_the_check_alone_finds_a_constraint_on_the_outcome_broken(monkeypatch):
    real = conclusion._checked
    monkeypatch.setattr(
        conclusion, "_checked", lambda run, by, z, decides: real(run, by, z - 0.05, decides)
    )
    best = tr.optimize(bar(constraints=lambda outcome: outcome.beta - 3))
    assert not best.success and "constraint" in best.notes[-1]


def test_a_value_off_its_list_is_no_success(monkeypatch):
    monkeypatch.setattr("torchrel.optimization.stages._chosen", lambda run, z: z)
    best = tr.optimize(bar(design=listed(), targets=tr.Target(beta=2.5)))
    assert best.check.met and not best.success and "not among" in best.notes[-1]


def test_a_checkpoint_of_other_choices_is_refused(tmp_path):
    options = {"checkpoint": tmp_path / "study.json", "resume": True, "check": False}
    tr.optimize(bar(design=listed(), targets=tr.Target(beta=2.5)), **options)
    with pytest.raises(tr.StorageError, match="differs"):
        tr.optimize(
            bar(design=listed([1.2, 1.55, 2.0, 2.4]), targets=tr.Target(beta=2.5)), **options
        )


def test_an_integer_program_that_is_cut_short_is_noted(monkeypatch):
    real = optimize.milp

    def cut_short(*args, **options):
        found = real(*args, **options)
        if found.status == neighbourhood._INFEASIBLE:
            found.status = 1
        return found

    monkeypatch.setattr(optimize, "milp", cut_short)
    best = tr.optimize(bar(design=listed(), targets=tr.Target(beta=2.5)))
    assert any("cut short" in note for note in best.notes)


def test_a_layout_outlives_a_stage_at_which_failure_is_certain():
    problem = halfway.layout()
    leaping = tr.optimize(problem.replace(continuation={"penalty": [1.0, 5.0]}))
    assert leaping.success and leaping.cost < 0.8


def test_sampled_slopes_move_the_optimum_of_a_curved_mode(monkeypatch):
    """`b` damps a scatter that FORM cannot see, since its design point has none of it."""
    problem = tr.Problem(
        design={"a": tr.Design(4.0, (1, 8)), "b": tr.Design(1.0, (0.5, 8))},
        random={"x": tr.Normal(mean=0, std=1), "y": tr.Normal(mean=[0.0] * 8, std=1)},
        limit_state=lambda a, b, x, y: a - x - 0.015 * y.square().sum(-1) / b,
        cost=lambda a, b: a + 0.025 * b,
        targets=tr.Target(beta=3),
    )

    def true_cost(b):
        def excess(a):
            pf = stats.chi2(8).expect(lambda square: stats.norm.sf(a - 0.015 * square / b))
            return pf - stats.norm.sf(3)

        return optimize.brentq(excess, 2, 8, xtol=1e-5) + 0.025 * b

    least = min(map(true_cost, (2.0, 2.3, 2.6)))
    assert tr.optimize(problem, check=False).cost == pytest.approx(least, rel=0.005)
    monkeypatch.setattr(plane_errors, "tilt", lambda run, *_: np.zeros(len(run.space)))
    assert tr.optimize(problem, check=False).cost > 1.02 * least


def test_expensive_and_dear_are_one_setting():
    problem = bar(dear=True)
    assert tr.analyze(problem).method == tr.analyze(bar(expensive=True)).method == "active"
    assert tr.analyze(problem.replace(expensive=False)).method != "active"
    box = tr.BlackBox(lambda a, S: a - S, vectorized=True, expensive=True)
    assert tr.analyze(bar(limit_state=box)).method == "active"
    with pytest.raises(tr.InputError, match="one of them"):
        tr.BlackBox(lambda S: S, expensive=True, dear=False)


def test_a_constraint_on_a_tiny_pf_sets_a_free_variable_beside_a_row():
    rows = tr.Catalogue({"mass": [1.0, 1.3, 3.0], "area": [0.5, 1.0, 2.0]})
    problem = bar(
        design={"row": tr.Design(2, choices=rows), "b": tr.Design(1.0, (0, 3))},
        limit_state=lambda row, b, S: row.area + b - S,
        cost=lambda row, b: row.mass + b,
        constraints=lambda outcome: stats.norm.sf(4.5) - outcome.pf,
    )
    assert tr.optimize(problem).cost == pytest.approx(1.3 + 0.9, rel=2e-3)


def test_a_constraint_on_moments_sets_a_free_variable_beside_a_list():
    def robust(outcome):
        return outcome.modes["g"].mean - 3 * outcome.modes["g"].std

    problem = bar(
        design=listed() | {"b": tr.Design(1.0, (0.1, 3))},
        random={"S": tr.Gumbel(mean=1, std=0.2)},
        limit_state=lambda a, b, S: {"g": a * b - S},
        cost=lambda a, b: a + 1.2 * b,
        constraints=robust,
    )
    best = tr.optimize(problem)
    assert best.success and best.cost == pytest.approx(1.4 + 1.2 * 1.6 / 1.4, rel=2e-3)


def test_a_start_that_surely_fails_does_not_mislead_the_choice():
    assert not generated_optima.trial(43).is_bad
