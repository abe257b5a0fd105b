"""An expensive model over a service life."""

import dataclasses
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import stats

import torchrel as tr
from torchrel.analysis.active.learner import Knowledge, Learner
from torchrel.analysis.goals import Goals
from torchrel.engine.study import Study

YEARS = np.arange(0, 21.0)
Z = np.linspace(-8, 8, 1601)
WEIGHTS = stats.norm.pdf(Z) / stats.norm.pdf(Z).sum()


def normal(mean, std):
    return tr.Normal(mean=mean, std=std)


def erected(times=YEARS, calls=None, **box):
    """It fails at once under E, or late as S + c t grows."""

    def response(E, S, c):
        if calls is not None:
            calls.append(1)
        return np.where(times == 0, E, S + c * times)

    return tr.Problem(
        random={"E": normal(2.5, 0.8), "S": normal(3, 0.3), "c": tr.LogNormal(mean=0.06, cov=0.2)},
        response=tr.BlackBox(response, **box),
        capacity=normal(5.5, 0.2),
        times=times,
    )


def erected_by(t):
    capacity = 5.5 + 0.2 * Z[:, None]
    c = tr.LogNormal(mean=0.06, cov=0.2).from_normal(torch.tensor(Z)).numpy()
    early = stats.norm.sf(capacity[:, 0], 2.5, 0.8)
    late = stats.norm.sf(capacity - c * t, 3, 0.3) @ WEIGHTS if t else 0
    return (early + late - early * late) @ WEIGHTS


def is_within(curve, exact, errors=4.5):
    return (np.abs(curve.pf.numpy() - exact) <= errors * curve.stderr.numpy()).all()


def test_both_ways_to_fail_are_in_the_curves():
    calls = []
    found = tr.analyze(erected(calls=calls))
    exact = np.array([erected_by(t) for t in YEARS])
    rate = np.diff(np.r_[0, exact[1:]]) / (1 - np.r_[0, exact[1:-1]])
    assert found.method == "active" and found.converged and len(calls) == found.evaluations < 80
    assert is_within(found, exact[-1]) and is_within(found.life.cumulative, exact)
    assert is_within(found.life.rate, rate) and found.life.rate.stderr[-1] < 0.05 * rate[-1]


@pytest.mark.parametrize(("share", "met"), [(1.3, True), (0.7, False)])
def test_a_yearly_target_gets_a_verdict(share, met):
    worst = erected_by(20) - erected_by(19)
    found = tr.analyze(erected().replace(targets=tr.Target(pf=share * worst, on="year")))
    assert found.met is met


def test_the_curves_hold_the_surrogates_error():
    times = np.linspace(0, 50, 100)
    problem = tr.Problem(
        random={"x": normal([0.0, 0.0], 1)},
        limit_state=tr.BlackBox(lambda x: 4 - x[0] - 0.02 * times * (0.5 + abs(x[1]))),
        times=times,
    )
    found = tr.analyze(problem, rel_error=0.2)
    ends = found.life.times.numpy()[:, None]
    exact = stats.norm.sf(4 - 0.02 * ends * (0.5 + abs(Z))) @ WEIGHTS
    blind = tr.analyze(problem.replace(limit_state=found.surrogate), rel_error=0.01)
    assert is_within(found.life.cumulative, exact)
    assert is_within(found.life.rate[1:], (np.diff(exact) / (1 - exact[:-1]))[1:])
    assert found.life.cumulative.stderr[-1] > 1.5 * blind.life.cumulative.stderr[-1]


def test_modes_with_and_without_times_and_a_saved_surrogate(tmp_path):
    times = torch.arange(1.0, 6.0, dtype=torch.float64)

    def limit_state(a, b):
        worn = 4 - a[:, None, None] - torch.tensor([[0.1], [0.2]]).double() * times
        return {"once": 3 - b, "worn": worn}

    random = {"a": normal(0, 1), "b": normal(0, 1)}
    problem = tr.Problem(random=random, limit_state=limit_state, times=times, dear=True)
    found = tr.analyze(problem)
    assert is_within(found.modes["worn"], stats.norm.sf([3.5, 3]))
    assert is_within(found.life.cumulative[0], stats.norm.sf(3))
    found.surrogate.save(tmp_path / "surrogate.json")
    predicted = tr.Surrogate.load(tmp_path / "surrogate.json")(a=1.0, b=2.0)
    assert predicted["once"].item() == pytest.approx(1, abs=1e-4)
    assert predicted["worn"][1].tolist() == pytest.approx((3 - 0.2 * times).tolist(), abs=1e-4)


def test_failed_runs_and_a_time_with_no_load():
    def limit_state(x):
        if x[0] > 3.3:
            raise RuntimeError("diverged")
        return np.array([np.inf, 3.5 - x[0], 3 - x[0] + 0 * x[1]])

    box = tr.BlackBox(limit_state, on_failure="fail")
    problem = tr.Problem(random={"x": normal([0.0, 0.0], 1)}, limit_state=box, times=[0, 1, 2])
    assert is_within(tr.analyze(problem), stats.norm.sf(3))


def test_earlier_runs_serve_if_they_have_every_time(tmp_path):
    calls = []
    problem = erected(calls=calls, journal=tmp_path / "journal")
    spent = tr.analyze(problem).evaluations
    assert tr.analyze(problem, seed=1).evaluations < 0.7 * spent
    E, S, c = np.random.default_rng(0).uniform([0, 2, 0.03], [6, 4, 0.12], (40, 3)).T
    outputs = np.where(YEARS == 0, E[:, None], S[:, None] + c[:, None] * YEARS)
    table = {"E": E, "S": S, "c": c}
    whole = tr.analyze(erected(), "active", runs=table | {"response": outputs})
    worst = tr.analyze(erected(), "active", runs=table | {"response": outputs.max(1)})
    assert whole.diagnostics["runs"] == whole.evaluations + 40 and is_within(whole, erected_by(20))
    assert worst.diagnostics["runs"] == worst.evaluations and "not used" in " ".join(worst.notes)


def test_stored_runs_of_the_worst_alone_are_made_anew():
    instance = Study(erected()).at()
    first = Learner(instance, (0,), None, None)
    first.begin(instance, None)
    known = Knowledge(dataclasses.replace(first.known.runs, histories=None), first.belief.forms)
    learner = Learner(instance, (1,), known, None)
    assert learner.belief.study(instance.study).statement.service is not None
    doubt = learner.learn(instance, Goals(instance), 0.1)
    assert doubt.pf[2] == pytest.approx(erected_by(20), rel=0.3) and learner.known is known


def test_the_report_spends_no_run(tmp_path):
    calls = []
    problem = erected(calls=calls)
    found = tr.analyze(problem)
    tr.report.write(found, tmp_path, problem)
    assert len(calls) == found.evaluations


def test_a_stored_surrogate_with_times_and_rows_predicts():
    surrogate = tr.Surrogate.load(Path(__file__).parents[2] / "stored" / "surrogate-2.json")
    predicted = surrogate(s={"A": 4.0}, x=1.0)
    assert predicted["once"].item() == pytest.approx(5, abs=1e-4)
    assert predicted["worn"].tolist() == pytest.approx([3, 2.5, 2], abs=1e-4)
