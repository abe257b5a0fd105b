"""The structural problems, on coarse meshes."""

import runpy
from pathlib import Path

import pytest
import torch
from torchrel.problems import get

import torchrel as tr
from torchrel.structures.solvers.factorization import Pattern


def test_topology_is_crisp_symmetric_and_confirmed_by_sampling():
    problem = get("topology-beam", case="series", pf=0.036, columns=56, rows=20)
    best = tr.optimize(problem)
    density = problem.prepare(best.design["x"], 16)["density"]
    assert (
        best.method == "single-loop-corrected"
        and best.check.method == "mc"
        and best.check.met
        and best.cost < 0.653
    )
    assert (4 * density * (1 - density)).mean() < 0.1 and torch.allclose(
        density, density.flip(0), atol=1e-9
    )


def test_any_number_of_load_samples_takes_one_factorization(monkeypatch):
    calls, real = [], Pattern.banded
    monkeypatch.setattr(Pattern, "banded", lambda *arguments: calls.append(1) or real(*arguments))
    x = torch.full((28, 10), 0.56, dtype=torch.float64, requires_grad=True)
    tr.analyze(
        get("topology-beam", case="component", columns=28, rows=10),
        "mc",
        design={"x": x},
        samples=300_000,
    ).pf.backward()
    assert len(calls) == 1 and x.grad.sum() < 0


def test_a_variant_in_a_users_file():
    problem = runpy.run_path(str(Path(__file__).parents[1] / "examples/l_bracket.py"))["problem"](
        n=30
    )
    best = tr.optimize(problem)
    assert best.success and best.cost < 0.7
    assert best.check.pf.item() == pytest.approx(1.35e-3, rel=0.03)
    assert not tr.optimize(problem, "ria").check.met  # FORM alone is 20% off here


@pytest.mark.parametrize("zones", [0, 4])
def test_wingbox(zones):
    best = tr.optimize(get("wingbox", zones=zones, stations=20, across=4, up=2))
    assert best.success and best.assessments <= 6 and best.cost <= best.baseline.cost * 1.0001
    assert best.baseline.check.modes["tip"].pf.item() == pytest.approx(3.167e-5, rel=0.02)


def test_ground_structure_drops_members_and_meets_its_target():
    best = tr.optimize(get("ground-structure", columns=2, rows=1))
    assert best.check.met and (best.design["A"] < 2e-5).sum() >= 4


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("wingbox", {"zones": 3}),
        ("wingbox", {"stations": 30}),
        ("topology-beam", {"case": "x"}),
        ("beam", {}),
        ("circle", {"radius": 1}),
    ],
)
def test_wrong_options_are_named(name, options):
    with pytest.raises(tr.InputError, match=next(iter(options), "built-in problem")):
        get(name, **options)
