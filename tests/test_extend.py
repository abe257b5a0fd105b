"""The classes on the manual's page on extending, against closed forms."""

import dataclasses
import re
import sys
import types
from pathlib import Path

import numpy as np
import pytest
import torch
from known import BEAM, BEAM_PF, U, agrees, beam, beam_probabilities, leaf, standard
from scipy import stats

import torchrel as tr
from torchrel import extend

PAGE = (Path(__file__).parents[1] / "docs/extending.md").read_text(encoding="utf-8")
BLOCKS = [code for code in re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL) if "class " in code]
manual = sys.modules["manual"] = types.ModuleType("manual")
for block in BLOCKS:
    exec(block.partition("\nprint(")[0], vars(manual))


@pytest.mark.parametrize("name", ["Directional", "CalibratedFactor", "Springs"])
def test_an_example_is_short_and_rests_on_extend_alone(name):
    (code,) = [block for block in BLOCKS if f"class {name}" in block]
    assert len(code.splitlines()) <= 40
    assert re.findall(r".*torchrel.*|\btr\.|\._\w", code) == ["from torchrel import extend"]


def test_a_marginal_from_its_tails_alone():
    location = leaf([1.0, -3.0])
    ours = manual.Logistic(location, 2)
    theirs = stats.logistic([1, -3], 2)
    q = np.array([[1e-200], [1e-9], [0.3], [0.5]])
    assert ours.isf(q).detach().numpy() == pytest.approx(theirs.isf(q), rel=1e-12, abs=1e-14)
    assert ours.icdf(q).detach().numpy() == pytest.approx(theirs.ppf(q), rel=1e-12, abs=1e-14)
    assert ours.log_pdf(theirs.isf(q)).detach().numpy() == pytest.approx(
        theirs.logpdf(theirs.isf(q))
    )
    assert ours.std.detach().numpy() == pytest.approx(theirs.std())
    assert torch.autograd.grad(ours.mean.sum(), location)[0].tolist() == pytest.approx([1, 1])


@pytest.mark.parametrize("method", ["auto", "form", "sorm"])
def test_an_own_marginal_in_an_analysis_with_its_gradient(method):
    scale = leaf(1.0)
    problem = tr.Problem(random={"S": manual.Logistic(10, scale)}, limit_state=lambda S: 20 - S)
    found = tr.analyze(problem, method)
    assert found.pf.item() == pytest.approx(stats.logistic.sf(10), rel=0.06)
    slope = torch.autograd.grad(found.pf, scale)[0].item()
    assert slope == pytest.approx(10 * stats.logistic.pdf(10), rel=0.06)


def test_an_own_marginal_on_a_half_line_as_a_capacity(tmp_path):
    class Rayleigh(extend.Marginal):
        support = (0.0, np.inf)

        def log_tails(self, x):
            return torch.log(-torch.expm1(-x * x / 2)), -x * x / 2

    assert Rayleigh().icdf([1e-30, 0.9]).numpy() == pytest.approx(stats.rayleigh.ppf([1e-30, 0.9]))
    problem = tr.Problem(
        design={"A": tr.Design(30, (1, 100))},
        response=lambda A: 1 / A,
        capacity=Rayleigh(),
        cost=lambda A: A,
        targets=tr.Target(pf=1e-3),
    )
    best = tr.optimize(problem, checkpoint=tmp_path / "checkpoint.json")
    assert best.success and best.cost == pytest.approx(1 / stats.rayleigh.ppf(1e-3), rel=1e-3)


def test_directional_sampling_gives_modes_and_systems():
    found = tr.analyze(beam(tip_limit=2.145), manual.Directional(), design=BEAM)
    assert found.method == "directional" and found.settings["directions"] == 4000
    assert agrees(found, BEAM_PF["system"]) and agrees(found.modes["tip"], BEAM_PF["tip"])
    assert found.stderr < 0.1 * found.pf
    both = standard(lambda u: 2 - u, system=tr.Parallel())
    assert agrees(tr.analyze(both, manual.Directional(), directions=2000), stats.norm.sf(2) ** 2)
    assert tr.gradcheck(beam(), manual.Directional(directions=500)).passed


def test_an_own_estimator_drives_checks_and_is_reported(tmp_path):
    problem = beam(on="system")
    options = {"estimator": manual.Directional(directions=2000), "check": manual.Directional()}
    best = tr.optimize(problem, checkpoint=tmp_path / "checkpoint.json", **options)
    assert (best.method, best.check.method) == ("sampling", "directional")
    true = beam_probabilities(*(value.item() for value in best.design.values()))[2]
    assert abs(true - 0.0027) < 4 * 2**0.5 * best.check.stderr
    page = tr.report.write(best, tmp_path / "out", problem).read_text(encoding="utf-8")
    assert "directional" in page and tr.load(tmp_path / "out/result.json").cost == best.cost


def test_an_own_strategy_resumes_from_its_record_under_another_class_name(tmp_path):
    whole = tr.optimize(beam(on="system"), manual.CalibratedFactor())
    true = beam_probabilities(*(value.item() for value in whole.design.values()))[2]
    assert whole.method == "calibrated-factor" and true == pytest.approx(0.0027, rel=0.08)

    class Renamed(manual.CalibratedFactor):
        added: int = 3

    options = {"checkpoint": tmp_path / "checkpoint.json", "check": False}
    with pytest.raises(tr.ConvergenceError, match="budget") as stopped:
        budget = whole.evaluations // 2
        tr.optimize(beam(on="system"), manual.CalibratedFactor(), max_evaluations=budget, **options)
    assert 0 < len(stopped.value.partial.history) < len(whole.history)
    with pytest.raises(tr.StorageError, match="method differs"):
        tr.optimize(beam(on="system"), Renamed(added=4), resume=True, **options)
    resumed = tr.optimize(beam(on="system"), Renamed(), resume=True, **options)
    assert (resumed.cost, len(resumed.history)) == (whole.cost, len(whole.history))


@pytest.mark.filterwarnings("ignore:delta_grad")
@pytest.mark.parametrize(("method", "cost"), [("deterministic", 10.04227), ("sora", 9.52025)])
def test_an_own_driver(method, cost, tmp_path):
    problem = beam().replace(targets=tr.Target(beta=3, on="each"))
    options = {"driver": manual.TrustConstr(), "checkpoint": tmp_path / "c.json", "check": False}
    assert tr.optimize(problem, method, **options).cost == pytest.approx(cost, rel=1e-4)


def test_springs_in_series_with_gradients_and_batches():
    chain = manual.Springs([(0, 0), (1, 0), (3, 0)], [(0, 1), (1, 2)], {0: "xy", 1: "y", 2: "y"})
    k = leaf([[2.0, 4.0], [1.0, 5.0]])
    state = chain.solve(k, {2: (3, 0)})
    assert state.force.flatten().tolist() == pytest.approx([3] * 4)
    tip = state.displacement[:, 2, 0]
    assert torch.allclose(tip, (3 / k).sum(1))
    assert torch.allclose(torch.autograd.grad(tip.sum(), k)[0], -3 / k**2)
    with pytest.raises(tr.InputError, match="node 1 is free in y"):
        manual.Springs([(0, 0), (1, 0), (2, 0)], [(0, 1), (1, 2)], {0: "xy", 2: "xy"})
    with pytest.raises(tr.InputError, match=r"k\[\.\.\., None\]"):
        chain.equilibrium([1.0, 2.0], {2: (3, 0)})
    with pytest.raises(tr.InputError, match="stiffness of element 1 is not positive"):
        chain.equilibrium([[1.0], [0.0]], {2: (3, 0)})


def test_an_element_with_no_length_and_two_deformations():
    class Bearing(extend.Element):
        def deformations(self, nodes):
            eye = torch.eye(2, dtype=nodes.dtype)
            return torch.cat([-eye, eye], 1).expand(len(self.elements), 2, 4)

    state = Bearing([(0, 0), (0, 0)], [(0, 1)], {0: "xy"}).equilibrium([[2.0, 5.0]], {1: (1, 1)})
    assert state.displacement[1].tolist() == pytest.approx([0.5, 0.2])


class Counting(extend.Estimator):
    def estimate(self, instance, goals, key):
        margins = instance.margins(instance.normal_points(20_000, key))
        return extend.Findings.of_samples(goals.from_margins(margins))


def estimator(function):
    return type("Own", (extend.Estimator,), {"estimate": lambda self, *given: function(*given)})()


def strategy(function):
    return type("Own", (extend.Strategy,), {"solve": lambda self, *given: function(*given)})()


def test_an_estimator_that_sees_no_failure_gives_a_bound():
    found = tr.analyze(standard(lambda u: 9 - u[:, 0]), Counting())
    assert found.method == "counting" and found.pf == 0
    assert found.interval[1].item() == pytest.approx(-np.log(0.025) / 20_000)


@dataclasses.dataclass
class Holding:
    thing: object


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: tr.analyze(beam(), Counting), r"write Counting\(\)"),
        (lambda: tr.analyze(beam(), manual.CalibratedFactor()), "not a method for this call"),
        (lambda: tr.analyze(beam(), Counting(max_evaluations=100)), "budget"),
        (lambda: tr.analyze(beam(), estimator(lambda *_: 0.1)), "each of the 4 goals"),
        (
            lambda: tr.analyze(
                beam(), estimator(lambda *_: extend.Findings.approximate(leaf([np.nan] * 4)))
            ),
            "NaN or negative",
        ),
        (
            lambda: tr.analyze(
                beam(),
                estimator(lambda *_: extend.Findings.approximate(leaf([0.1] * 4), converged=False)),
            ),
            "'own' did not converge",
        ),
        (lambda: extend.Findings.of_samples(torch.zeros(4, 8)), "at least 32 samples"),
        (lambda: tr.optimize(beam(), estimator=Counting()), "no gradient in the design"),
        (lambda: tr.optimize(beam(), "ecard", estimator=Counting()), "use method 'sampling'"),
        (lambda: tr.optimize(beam(), strategy(lambda run, z: None)), "a NumPy vector"),
        (
            lambda: tr.optimize(beam(), strategy(lambda run, z: run.remembered("a", {}))),
            "dataclass",
        ),
        (
            lambda: tr.optimize(
                beam(),
                strategy(lambda run, z: run.remembered("a", Holding(U)) and z),
                checkpoint="checkpoint.json",
            ),
            "cannot hold Normal",
        ),
        (
            lambda: type("Flat", (extend.Element,), {"deformations": lambda self, nodes: nodes})(
                [(0, 0), (1, 0)], [(0, 1)], {0: "xy", 1: "y"}
            ),
            r"shape \[1, deformations, 4\]",
        ),
    ],
)
def test_a_mistake_in_a_subclass_is_named(call, words, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(tr.TorchrelError, match=words):
        call()
