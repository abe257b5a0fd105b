import numpy as np
import pytest
import torch
from known import U
from practice import degrading, yearly_loads
from scipy import stats

import torchrel as tr


def within(curve, exact, errors=4.5):
    return (np.abs(curve.pf.numpy() - exact) <= errors * curve.stderr.numpy()).all()


def test_the_degrading_resistance(tmp_path):
    found = tr.analyze(degrading())
    life = found.life
    assert life.times.tolist() == list(range(51)) and life.cumulative.pf[-1] == pytest.approx(
        found.pf
    )
    assert within(life.cumulative[[0, -1]], [3.018e-4, 1.583e-2])
    assert "Service life" in tr.report.write(found, tmp_path, degrading()).read_text()
    assert torch.equal(tr.load(tmp_path / "result.json").life.rate.pf, life.rate.pf)


@pytest.mark.parametrize("method", ["auto", "mc", "importance", "subset"])
def test_both_curves_against_quadrature(method):
    problem, exact = yearly_loads(8)
    life = tr.analyze(problem, method, design={"a": 2.3}, rel_error=0.05).life
    so_far = exact(2.3)
    rates = np.r_[so_far[1], np.diff(so_far[1:]) / (1 - so_far[1:-1])]
    assert within(life.cumulative, so_far) and within(life.rate, rates)


def test_the_parts_of_a_system_may_fail_at_different_times():
    problem = tr.Problem(
        random={
            "a": tr.Normal(mean=[0.0] * 5, std=1),
            "b": tr.Normal(mean=[0.0] * 5, std=1),
            "c": U,
        },
        limit_state=lambda a, b, c: {"a": 1.5 - a, "b": 1.5 - b, "always": 1 - c},
        system=tr.Parallel(),
        times=[0, 0.5, 1, 2, 4],
    )
    life = tr.analyze(problem).life
    each = 1 - stats.norm.cdf(1.5) ** np.array([1, 3, 4, 5])
    assert life.times.tolist() == [0, 1, 2, 4] and within(
        life.cumulative, each**2 * stats.norm.sf(1)
    )


@pytest.mark.parametrize("on", ["system", "year"])
def test_a_target_on_the_span_or_on_the_worst_year(on):
    problem, exact = yearly_loads(8)
    best = tr.optimize(problem.replace(targets=tr.Target(pf=1e-3, on=on)))
    so_far = exact(best.design["a"].item())
    true = so_far[-1] if on == "system" else max(so_far[1], np.diff(so_far).max())
    assert best.check.met and 0.92e-3 < true < 1.03e-3


def test_with_no_samples_there_are_no_curves():
    problem = degrading(11).replace(targets=tr.Target(pf=0.1, on="year"))
    for found in (tr.analyze(problem, "form"), tr.analyze(problem, max_evaluations=5000)):
        assert found.life is None and found.met is None and "no curves" in " ".join(found.notes)
    with pytest.raises(tr.InputError, match="times="):
        tr.report.plot_life(found)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"times": [0, 2, 1]}, "rising list"),
        ({"times": range(7)}, "the 7 times on the last axis"),
        ({"targets": tr.Target(like="deterministic", on="year")}, "needs pf="),
    ],
)
def test_bad_input(changes, words):
    with pytest.raises(tr.TorchrelError, match=words):
        tr.analyze(degrading().replace(**changes))


@pytest.mark.parametrize("capacity", [2.0, tr.Normal(mean=2, std=1e-6)])
def test_times_from_one_are_the_ends_of_years_and_no_curve_is_surer_than_the_span(capacity):
    problem = tr.Problem(
        random={"load": tr.Normal(mean=[0.0] * 4, std=1)},
        response=lambda load: load,
        capacity=capacity,
        times=[1, 2, 3, 4],
    )
    found = tr.analyze(problem)
    assert found.life.times.tolist() == [0, 1, 2, 3, 4]
    assert within(found.life.cumulative, 1 - stats.norm.cdf(2) ** np.arange(5))
    assert within(found.life.rate, stats.norm.sf(2))
    assert found.life.cumulative.stderr[-1] >= 0.999 * found.stderr


def four_bars(**changes):
    """Four bars that do not age, beside a mode that does, over four times."""
    times = torch.arange(1.0, 5.0, dtype=torch.float64)
    problem = tr.Problem(
        random={"S": U},
        response=lambda S: {"bars": 0 * S[:, None] * times, "creep": S[:, None] * times / 4},
        capacity={"bars": tr.Normal(mean=2.5, std=1), "creep": 2.5},
        times=times,
    )
    return problem.replace(**changes)


@pytest.mark.parametrize(("stated", "parts"), [(None, 2), ("creep", 5), (["creep"], 5)])
def test_the_modes_that_vary_in_time_are_noted_or_stated(stated, parts):
    found = tr.analyze(four_bars(time_dependent=stated))
    assert within(found, 1 - stats.norm.cdf(2.5) ** parts)
    assert found.life.cumulative.pf[-1] == pytest.approx(found.pf)
    assert any("'bars', 'creep'" in note for note in found.notes) == (stated is None)


def test_the_report_names_the_modes_that_vary_in_time(tmp_path):
    problem = four_bars(time_dependent="creep")
    page = tr.report.write(tr.analyze(problem), tmp_path, problem).read_text()
    assert "vary in time are: creep." in page


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"time_dependent": "creeps"}, "no mode 'creeps'"),
        ({"time_dependent": "creep", "times": [1, 2]}, "2 times on the last axis of 'creep'"),
        ({"time_dependent": "creep", "times": None}, "needs times="),
        ({"time_dependent": []}, "one mode or more"),
        ({"time_dependent": True}, "one mode or more"),
    ],
)
def test_mistakes_in_the_modes_that_vary_in_time(changes, words):
    with pytest.raises(tr.TorchrelError, match=words):
        tr.analyze(four_bars(**changes))
