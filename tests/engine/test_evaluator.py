"""No method passes its budget or its chunk size, as the model itself counts them."""

import contextlib

import numpy as np
import plain_models
import pytest
import torch
from known import beam, leaf, standard

import torchrel as tr
from torchrel.analysis.api import METHODS
from torchrel.optimization.api import STRATEGIES

CHUNK = 100


def counted(kind, **box):
    """The cantilever, and the list of its model's calls' sizes."""
    sizes = []

    def response(w, t, X, Y):
        sizes.append(np.size(X) if kind != "torch" else X.numel())
        return plain_models.beam(w, t, X, Y)

    if kind != "torch":
        response = tr.BlackBox(response, vectorized=kind == "vectorized", **box)
    return beam(on="system").replace(response=response, chunk=CHUNK), sizes


@pytest.mark.parametrize("budget", [40, 700, 40_000])
@pytest.mark.parametrize("kind", ["torch", "vectorized", "dear"])
@pytest.mark.parametrize("method", METHODS)
def test_an_analysis(method, kind, budget):
    if kind == "dear":
        budget = min(budget, 2000)
    problem, sizes = counted(kind)
    design = {"w": leaf(2.9), "t": 3.9}
    try:
        found = tr.analyze(problem, method, design=design, max_evaluations=budget)
    except tr.TorchrelError as error:
        assert "max_evaluations" in str(error)
    else:
        assert found.evaluations <= budget
    assert sum(sizes) <= budget and max(sizes, default=0) <= CHUNK


@pytest.mark.parametrize("kind", ["torch", "vectorized", "dear"])
@pytest.mark.parametrize("method", STRATEGIES)
def test_an_optimization(method, kind):
    budget = 300 if kind == "dear" else 12_000
    problem, sizes = counted(kind)
    with contextlib.suppress(tr.ConvergenceError):
        tr.optimize(problem, method, max_evaluations=budget, check=False)
    assert 0 < sum(sizes) <= budget and max(sizes) <= CHUNK


@pytest.mark.parametrize(
    "call",
    [
        lambda problem: tr.analyze(problem, "subset", rel_error=0.3, design={"w": 2.5, "t": 3.5}),
        lambda problem: tr.analyze(problem, rel_error=0.1, design={"w": 3.0, "t": 4.0}),
        lambda problem: tr.sufficiency(problem, "order", beta=2, samples=2000),
        lambda problem: tr.gradcheck(problem, "form"),
    ],
)
def test_the_chunk_size_with_no_budget(call):
    problem, sizes = counted("torch")
    call(problem)
    assert CHUNK / 2 < max(sizes) <= CHUNK or sum(sizes) < 3000


@pytest.mark.parametrize(("method", "settings"), [("form", {}), ("mc", {"samples": 256})])
def test_a_sweep_counts_its_cases_in_a_chunk(method, settings):
    sizes = []

    def response(w, t, X, Y):
        outputs = plain_models.beam(w, t, X, Y)
        sizes.append(tr.checks.unbatched(outputs["stress"]).numel())
        return outputs

    problem = beam().replace(response=response, chunk=CHUNK)
    cases = {"w": torch.linspace(2, 3, 60, dtype=torch.float64)}
    assert tr.sweep(problem, cases, method, **settings).pf.isfinite().all()
    assert max(sizes) <= CHUNK


def test_many_inputs_and_modes_do_not_overrun_a_small_budget():
    calls = []
    slopes = np.random.default_rng(0).normal(size=(10, 40)) / 40**0.5
    box = tr.BlackBox(lambda u: calls.append(1) or 3 - slopes @ u)
    found = tr.analyze(standard(box, 40), "importance", max_evaluations=200)
    assert found.evaluations == len(calls) + 9 == 200  # ten searches shared their first run
    assert not found.converged and "too small to search" in " ".join(found.notes)


def test_the_journals_own_check_is_within_the_budget(tmp_path):
    for seed in (0, 1):
        problem, sizes = counted("dear", journal=tmp_path / "journal")
        tr.analyze(problem, "mc", max_evaluations=64, seed=seed)
        assert 60 < sum(sizes) <= 64


def test_a_negligible_nan_costs_no_second_pass():
    sizes = []

    def limit_state(u):
        sizes.append(len(u))
        return 3 - u[:, 0] + 0 * (7.5 - u[:, 1]).sqrt() * (9 - u[:, 0]).sqrt()

    found = tr.analyze(standard(limit_state), "importance", samples=8192, explore=False)
    assert sum(sizes) < 8192 + 100 and found.converged
