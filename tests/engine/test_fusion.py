"""A chunk as one graph. Most tests replay the tape with no compiler; one compiles for real."""

import shutil

import numpy as np
import pytest
import torch
from known import BEAM, U, beam, beam_probabilities, leaf, standard
from scipy import special, stats

import torchrel as tr
from torchrel.engine import accumulate, arithmetic, fusion

CHUNK = 256


@pytest.fixture
def graphs(monkeypatch):
    """The graphs that were handed to the compiler, which runs them as they are."""
    made = []
    fusion._slot_for.cache_clear()
    monkeypatch.setattr(torch, "compile", lambda function, **_: made.append(function) or function)
    yield made
    fusion._slot_for.cache_clear()


def numbers(problem, method, scale=1.0, samples=6 * CHUNK + 48, **settings):
    design = {k: (scale * v.start).requires_grad_() for k, v in problem.design.items()}
    found = tr.analyze(problem, method, design=design, samples=samples, **settings)
    slopes = torch.autograd.grad(found.pf, list(design.values())) if design else ()
    values = [found.pf, found.stderr, found.sum.pf, *slopes]
    return torch.cat([value.flatten() for value in values]).tolist(), found


@pytest.mark.parametrize(
    ("name", "method", "points", "scale"),
    [
        ("cantilever", "mc", "random", 0.9),
        ("cantilever", "importance", "sobol", 1.0),
        ("ten-bar", "conditional", "counter", 0.7),
        ("tower", "conditional", "lhs", 1.6),
        ("frame", "mc", "counter", 0.6),
        ("short-column", "mc", "counter", 1.3),
        ("three-constraints", "mc", "counter", 0.7),
    ],
)
def test_the_graph_gives_the_plain_result_at_any_design(graphs, name, method, points, scale):
    problem = tr.problems.get(name).replace(chunk=CHUNK)
    for factor, samples in ((scale, 6 * CHUNK + 48), (1.01 * scale, 5 * CHUNK)):
        plain, before = numbers(problem, method, factor, samples, points=points)
        fused, after = numbers(problem, method, factor, samples, points=points, compile=True)
        assert fused == pytest.approx(plain, rel=1e-8, abs=1e-16) and plain[0] > 0
        assert after.diagnostics["compiled"]
        # Rounding can move the search for jumps by a few points.
        assert after.evaluations == pytest.approx(before.evaluations, rel=0.02)
    assert len(graphs) == 1


def test_an_optimization_compiles_once(graphs):
    problem = beam(on="system").replace(chunk=CHUNK)
    plain, fused = (
        tr.optimize(problem, "sampling", estimator=tr.Conditional(samples=2048, compile=compiles))
        for compiles in (False, True)
    )
    assert fused.cost == pytest.approx(plain.cost, rel=1e-6) and 1 <= len(graphs) <= 2


def filled_in(u):
    both = torch.zeros(len(u), 2, dtype=u.dtype)
    both[:, 0] = u[:, 1]
    both += 0.5 * u
    return 2 - both.sum(1)


def test_arrays_that_are_filled_in_place(graphs):
    problem = standard(filled_in, chunk=CHUNK)
    fused, found = numbers(problem, "mc", compile=True)
    assert fused == numbers(problem, "mc")[0] and found.diagnostics["compiled"]


KEPT = torch.zeros(CHUNK, dtype=torch.float64)


def unseen_by_torch(u):
    with torch._C.DisableTorchFunction():
        return torch.from_numpy(1 - u[:, 0].numpy())


@pytest.mark.parametrize(
    ("limit_state", "words"),
    [
        (lambda u: 1 - u[:, 0].numpy(), "NumPy"),
        (lambda u: 1 - u[:, 0] if u.max() < 99 else u[:, 1], "branches"),
        (lambda u: 1 - u[:, 0] + 0 * u[u > 0].sum(), "branches"),
        (lambda u: 1 - KEPT[: len(u)].copy_(u[:, 0]), "outlives"),
        (lambda u: 1 - (torch.eye(2).double().to_sparse() @ u.T)[0], "sparse"),
        (unseen_by_torch, "other values"),
    ],
)
def test_a_model_that_no_graph_can_repeat_runs_plainly(graphs, limit_state, words):
    problem = standard(limit_state, chunk=CHUNK)
    fused, found = numbers(problem, "mc", compile=True)
    assert fused == numbers(problem, "mc")[0]
    assert words in found.notes[0] and not found.diagnostics["compiled"]


def test_steps_that_change_with_the_design_are_given_up(graphs):
    problem = tr.Problem(
        design={"a": tr.Design(5, (1, 9))},
        random={"u": U},
        response=lambda a, u: u / a + 1e-9 * a.detach().item(),
        capacity=tr.Normal(mean=1, std=0.2),
        cost=lambda a: a,
        targets=tr.Target(beta=2),
        chunk=CHUNK,
    )
    plain, fused = (
        tr.optimize(problem, "sampling", estimator=tr.Conditional(samples=1024, compile=compiles))
        for compiles in (False, True)
    )
    assert fused.cost == pytest.approx(plain.cost) and len(graphs) == fusion._MOST_GRAPHS


def test_no_compiler(graphs, monkeypatch):
    def missing(*arguments):
        raise RuntimeError("No working C++ compiler found")

    monkeypatch.setattr(torch, "compile", lambda function, **_: missing)
    fused, found = numbers(beam().replace(chunk=CHUNK), "conditional", compile=True)
    assert fused == numbers(beam().replace(chunk=CHUNK), "conditional")[0]
    assert "C++ compiler" in found.notes[0]


def test_nan_in_a_late_chunk_is_not_taken_for_safe(graphs):
    problem = standard(lambda u: (3.7 - u[:, 0]).sqrt() - 0.5, chunk=16)
    with pytest.raises(tr.ModelError, match="returned NaN"):
        tr.analyze(problem, "mc", samples=2**14, points="counter", compile=True)
    assert graphs


def test_auto_compiles_where_that_repays(graphs, monkeypatch):
    problem = beam().replace(chunk=CHUNK)
    monkeypatch.setattr(accumulate, "_MANY_CHUNKS", 8)
    plain = tr.analyze(problem, rel_error=0.005)
    assert not graphs
    monkeypatch.setattr(fusion, "_REPAYING_WORK", 1e4)
    fused = tr.analyze(problem, rel_error=0.005)
    assert fused.diagnostics["compiled"] and fused.pf.item() == pytest.approx(plain.pf.item())


@pytest.mark.skipif(not shutil.which("g++"), reason="needs a C++ compiler")
def test_the_real_compiler():
    fusion._slot_for.cache_clear()
    w = leaf(BEAM["w"])
    problem = beam().replace(chunk=4096)
    settings = {"design": BEAM | {"w": w}, "samples": 2**16, "points": "counter"}
    plain = tr.analyze(problem, "conditional", **settings)
    fused = tr.analyze(problem, "conditional", compile=True, **settings)
    assert fused.diagnostics["compiled"]
    assert abs(fused.pf - beam_probabilities(**BEAM)[2]) < 4 * fused.stderr
    slopes = [torch.autograd.grad(result.pf, w)[0].item() for result in (plain, fused)]
    assert slopes[1] == pytest.approx(slopes[0], rel=1e-10)


def test_the_arithmetic_functions_against_scipy():
    p = np.r_[stats.norm.cdf(np.linspace(-8.2, 0, 999)) // 2.0**-53 * 2.0**-53, 0]
    x = np.r_[2 * p - 1, 1 - 2 * p]
    ours = arithmetic.erfinv_by_arithmetic(torch.from_numpy(x)).numpy()
    assert ours == pytest.approx(special.erfinv(x), rel=1e-14)
    x = np.r_[np.linspace(-7, 26, 999), np.inf, -np.inf]
    ours = arithmetic.erfc_by_arithmetic(torch.from_numpy(x)).numpy()
    assert ours == pytest.approx(special.erfc(x), rel=1e-13, abs=0)
    sides = np.array([[0, 3, -1e200, 1e-200, np.inf], [0, -4, 1e200, 0, 1]])
    ours = arithmetic.hypot_by_arithmetic(*torch.from_numpy(sides)).numpy()
    assert ours == pytest.approx(np.hypot(*sides), rel=1e-15, abs=0)
