import pytest
from dear import OPTIMA, boxed
from known import beam, beam_probabilities

import torchrel as tr
from torchrel.analysis.active import learner


def test_a_design_that_acts_through_the_marginals():
    calls = []
    best = tr.optimize(boxed(OPTIMA["three-constraints"][0], calls))
    assert best.method == "active" and best.success and len(calls) < 100
    assert best.cost == pytest.approx(7.2755, rel=0.01)
    assert best.check.evaluations > 0 and "rests on a surrogate" in " ".join(best.check.notes)


def test_a_target_like_the_safety_factor_design():
    best = tr.optimize(boxed(beam().replace(targets=tr.Target(like="deterministic"))))
    assert best.success and best.baseline.cost == pytest.approx(10.042, rel=2e-3)
    true = beam_probabilities(*(value.item() for value in best.design.values()))[2]
    assert true == pytest.approx(2.747e-3, rel=0.1)


@pytest.mark.parametrize("sign", [1, -1])
def test_an_unreachable_target(sign):
    calls = []
    problem = tr.Problem(
        design={"a": tr.Design(0, (-2, 2))},
        random={"x": tr.Normal(mean=0, std=1)},
        limit_state=lambda a, x: sign * a - x,
        cost=lambda a: sign * a,
        targets=tr.Target(beta=3),
    )
    with pytest.raises(tr.ConvergenceError, match=r"unreachable.*stays at 0.02"):
        tr.optimize(boxed(problem, calls))
    assert len(calls) < 100


def test_an_interrupted_search_resumes_to_the_same_end(tmp_path):
    def stop(task, done, total):
        if task == "iterations" and done == 2:
            raise KeyboardInterrupt

    calls = []
    cheap = OPTIMA["three-constraints"][0]
    whole = tr.optimize(boxed(cheap), check=False)
    problem = boxed(cheap, calls, journal=tmp_path / "journal")
    with pytest.raises(tr.Interrupted):
        tr.optimize(problem, checkpoint=tmp_path / "c", progress=stop)
    resumed = tr.optimize(problem, checkpoint=tmp_path / "c", resume=True, check=False)
    assert resumed.cost == whole.cost and len(calls) <= whole.evaluations + 1


def test_where_a_surrogate_does_not_cope(monkeypatch):
    monkeypatch.setattr(learner, "_MOST_RUNS", 1)
    best = tr.optimize(boxed(beam()), check=False)
    assert "did not cope" in " ".join(best.notes) and best.cost == pytest.approx(9.438, rel=0.01)


def test_too_many_variables():
    problem = tr.Problem(
        design={"a": tr.Design([2.0] * 31, (1, 9))},
        random={"x": tr.Normal(mean=0, std=1)},
        limit_state=tr.BlackBox(lambda a, x: a.mean() - x),
        cost=lambda a: a.sum(),
        targets=tr.Target(beta=3),
    )
    with pytest.raises(tr.InputError, match="31 design variables"):
        tr.optimize(problem, "active")
