import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import plain_models
import pytest
import torch
from dear import ANALYSES, boxed, four_branches, normals
from known import BEAM, beam, beam_probabilities, leaf
from scipy import integrate, stats

import torchrel as tr
from torchrel.analysis.active import learner

PARABOLA = integrate.quad(lambda v: stats.norm.pdf(v) * stats.norm.sf(3 - 0.2 * v**2), -9, 9)[0]


def parabola(x):
    return 3 - x[0] - 0.2 * x[1] ** 2


def crashing(x):
    if parabola(x) < -0.3:
        raise RuntimeError("diverged")
    return parabola(x)


def is_near(found, exact):
    return abs(found.pf.item() - exact) <= 4 * found.stderr.item() <= 0.25 * exact


@pytest.mark.parametrize("name", ["four branches", "rare oscillator", "cliff"])
def test_a_benchmark_by_default(name):
    problem, exact, runs = ANALYSES[name]
    found = tr.analyze(problem)
    assert found.method == "active" and found.converged and is_near(found, exact)
    assert found.evaluations < 1.3 * runs and found.diagnostics["audit_runs"] > 0


@pytest.mark.parametrize(
    ("function", "box"),
    [
        (lambda x: max(parabola(x), 0.0), {}),
        (lambda x: round(parabola(x), 2) + 0.005, {}),
        (crashing, {"on_failure": "fail"}),
    ],
    ids=["clipped", "few digits", "failed runs"],
)
def test_awkward_outputs(function, box):
    assert is_near(tr.analyze(normals(2, function, **box)), PARABOLA)


def test_a_model_that_is_undefined_far_out():
    found = tr.analyze(normals(2, lambda x: 2.5 - x[0] + 0 * math.sqrt(3.3 + x[1])))
    assert is_near(found, stats.norm.sf(2.5)) and "failed at" in " ".join(found.notes)


def test_a_system_event():
    problem = normals(2, lambda x: {"a": 2.5 - x[0], "b": 2.5 - x[1]})
    assert is_near(tr.analyze(problem.replace(system=tr.Parallel())), stats.norm.sf(2.5) ** 2)


@pytest.mark.parametrize("kind", ["torch", "box", "box with gradients"])
def test_the_gradient(kind):
    box = {"gradient": plain_models.beam_gradient} if "gradients" in kind else {}
    problem = beam().replace(response=tr.BlackBox(plain_models.beam, **box), targets=[])
    if kind == "torch":
        problem = beam().replace(dear=True, targets=[])
    w = leaf(2.6)
    found = tr.analyze(problem, design={"w": w, "t": 3.6})
    above, below = (beam_probabilities(2.6 + step, 3.6)[2] for step in (1e-4, -1e-4))
    assert found.method == "active" and is_near(found, (above + below) / 2)
    slope = torch.autograd.grad(found.pf, w)[0].item()
    assert slope == pytest.approx((above - below) / 2e-4, rel=0.1)


@pytest.mark.parametrize("seed", [0, 1])
def test_the_gradients_error_holds_the_surrogates(seed):
    problem = tr.Problem(
        design={"a": tr.Design(3.0, (1, 6))},
        random={"x": tr.Normal(mean=[0.0, 0.0], std=1)},
        response=tr.BlackBox(lambda a, x: (5 + x[0] + 0.5 * abs(x[1])) / a),
        capacity=tr.Normal(mean=3, std=0.1),
    )

    def pf(a):
        def given(v):
            return stats.norm.pdf(v) * stats.norm.sf((3 * a - 5 - v / 2) / math.hypot(1, a / 10))

        return 2 * integrate.quad(given, 0, 9)[0]

    a = leaf(3.0)
    found = tr.analyze(problem, design={"a": a}, seed=seed)
    stderr = found.gradient_stderr(a).item()
    exact = (pf(3.001) - pf(2.999)) / 0.002
    assert abs(torch.autograd.grad(found.pf, a)[0].item() - exact) < 4.5 * stderr
    assert stderr < 0.3 * abs(exact)


def test_the_gradient_in_a_marginals_parameter():
    mean = leaf(0.0)
    problem = normals(2, parabola)
    random = {"x": tr.Normal(mean=torch.stack([mean, 0 * mean]), std=1)}
    found = tr.analyze(problem.replace(random=random))
    exact = integrate.quad(lambda v: stats.norm.pdf(v) * stats.norm.pdf(3 - 0.2 * v**2), -9, 9)[0]
    assert torch.autograd.grad(found.pf, mean)[0].item() == pytest.approx(exact, rel=0.1)


def test_a_closure_that_needs_a_gradient_is_refused():
    limit = leaf(3.0)
    problem = tr.Problem(
        random={"x": tr.Normal(mean=0, std=1)}, limit_state=lambda x: limit - x, dear=True
    )
    found = tr.analyze(problem)
    assert is_near(found, stats.norm.sf(3))
    with pytest.raises(tr.GradientError, match="design variable"):
        found.pf.backward()


def test_earlier_runs_spare_new_ones(tmp_path):
    x = np.random.default_rng(0).uniform(-4.5, 4.5, (120, 2))
    g = np.array([four_branches(row) for row in x])
    problem, exact, _ = ANALYSES["four branches"]
    path = tmp_path / "runs.csv"
    np.savetxt(path, np.c_[x, g], delimiter=",", header="x[0],x[1],g", comments="")
    from_dict = tr.analyze(problem, "active", runs={"x": x, "g": g})
    from_file = tr.analyze(problem, "active", runs=path)
    assert is_near(from_dict, exact) and from_dict.evaluations < 55
    assert from_file.pf == from_dict.pf


@pytest.mark.parametrize(
    ("runs", "words"),
    [
        ({"x": np.ones((3, 2))}, "no column 'g'"),
        ({"x": np.ones((3, 2)), "g": [1, 2]}, "one length"),
        ({"x": np.ones((3, 2)), "g": 1}, "a value for each run"),
        ({"x": np.ones((3, 2)), "g": [1, 2, np.nan]}, r"runs\['g'\]"),
        ([1, 2], "a dict of columns"),
    ],
)
def test_bad_runs(runs, words):
    with pytest.raises(tr.InputError, match=words):
        tr.analyze(normals(2, parabola), "active", runs=runs)


def test_a_journal_is_retraced_or_built_on(tmp_path):
    calls = []
    problem = normals(2, lambda x: calls.append(1) or parabola(x), journal=tmp_path / "journal")
    first = tr.analyze(problem)
    spent = len(calls)
    assert tr.analyze(problem).pf == first.pf and len(calls) == spent + 1
    assert is_near(tr.analyze(problem, seed=1), PARABOLA) and len(calls) < 1.7 * spent


def test_batches_fill_the_executor():
    with ThreadPoolExecutor(4) as pool:
        found = tr.analyze(normals(2, four_branches, executor=pool))
    runs = [step[0] for step in found.diagnostics["learning"]]
    assert is_near(found, ANALYSES["four branches"][1])
    assert np.median([step for step in np.diff(runs) if step]) >= 4


def test_a_short_budget_is_not_converged():
    found = tr.analyze(ANALYSES["four branches"][0], max_evaluations=32)
    assert found.evaluations <= 32 and not found.converged
    assert "not confirmed" in " ".join(found.notes)


def test_a_jump_falls_back_on_sampling(monkeypatch):
    monkeypatch.setattr(learner, "_MOST_RUNS", 40)
    problem = normals(2, lambda x: 1.0 if x[0] + x[1] < 2.5 else -1.0)
    found = tr.analyze(problem)
    assert "did not cope" in found.notes[1] and is_near(found, stats.norm.sf(2.5 / 2**0.5))
    short = tr.analyze(problem, max_evaluations=100)
    assert not short.converged and "does not cope" in " ".join(short.notes)


@pytest.mark.parametrize(
    ("problem", "settings", "words"),
    [
        (normals(151, lambda x: x.sum()), {}, "151 numbers"),
        (normals(2, lambda x: 3 - x[0] + np.arange(201)), {}, "201 modes"),
        (normals(30, parabola), {"max_evaluations": 32}, "first runs"),
        (beam().replace(response=lambda w: {"stress": w, "tip": w}), {}, "no random input"),
    ],
)
def test_obstacles(problem, settings, words):
    with pytest.raises(tr.InputError, match=words):
        tr.analyze(problem, "active", **settings)


def test_a_model_that_nearly_always_fails():
    problem = normals(2, lambda x: 1.0 if not x.any() else 1 / 0, on_failure="fail")
    with pytest.raises(tr.ModelError, match="no surrogate can be fitted"):
        tr.analyze(problem)


def test_the_surrogate_as_a_model(tmp_path):
    found = tr.analyze(boxed(beam()), design=BEAM)
    found.surrogate.save(tmp_path / "surrogate.json")
    loaded = tr.Surrogate.load(tmp_path / "surrogate.json")
    inputs = BEAM | {"X": 650.0, "Y": 1200.0}
    true = plain_models.beam(**inputs)["tip"]
    assert loaded(**inputs)["tip"] == found.surrogate(**inputs)["tip"]
    assert abs(loaded(**inputs)["tip"] - true) < 4 * loaded.deviation(**inputs)["tip"] < true / 50
    again = tr.analyze(beam().replace(response=loaded), design=BEAM)
    assert again.pf.item() == pytest.approx(found.pf.item(), rel=0.05)
    with pytest.raises(tr.InputError, match="knows 'w' only at"):
        loaded(**inputs | {"w": 3.0})
    with pytest.raises(tr.InputError, match="this surrogate takes"):
        loaded(X=1.0)
    found.save(tmp_path / "result.json")
    assert tr.load(tmp_path / "result.json").diagnostics == found.diagnostics


def test_the_report_draws_the_learning_and_spends_no_run(tmp_path):
    calls = []
    problem = boxed(beam(), calls)
    found = tr.analyze(problem, design=BEAM)
    spent = len(calls)
    assert "as the other runs predict it" in tr.report.write(found, tmp_path, problem).read_text()
    assert len(calls) == spent
    with pytest.raises(tr.InputError, match="no predictions"):
        tr.report.plot_predictions(found, "top")
    with pytest.raises(tr.InputError, match="method 'active'"):
        tr.report.plot_learning(tr.analyze(beam()))
