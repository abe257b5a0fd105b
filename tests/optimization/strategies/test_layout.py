import functools
import re
import runpy
from pathlib import Path

import pytest
import torch
from known import U, agrees

import torchrel as tr
from torchrel.structures import Frame, sections

ROOT = Path(__file__).parents[3]
SMALL = {
    "stress": {"n": 25},
    "random_modulus": {"columns": 9, "rows": 3},
    "random_threshold": {"columns": 9, "rows": 3},
    "inverter": {"n": 8},
    "frequency": {"columns": 20, "rows": 4},
    "bridge": {"columns": 12, "rows": 4},
    "neural": {"columns": 6, "rows": 4},
    "cantilever_3d": {"n": 4},
}


def example(name, **sizes):
    return runpy.run_path(str(ROOT / "examples" / "topology" / f"{name}.py"))["problem"](**sizes)


@pytest.mark.parametrize("name", SMALL)
def test_the_gallery_shows_the_examples_and_their_gradients_are_right(name):
    code = (ROOT / "examples" / "topology" / f"{name}.py").read_text()
    assert re.sub('""".*?"""\n\n', "", code, count=1) in (ROOT / "docs" / "gallery.md").read_text()
    problem = example(name, **SMALL[name]).replace(continuation={"sharpness": [2]})
    design = {}
    if "x" in problem.design:
        start = problem.design["x"].start
        design["x"] = 0.7 + 0.2 * torch.arange(start.numel()).reshape(start.shape).sin()
    # The limit is moved to where failure is neither certain nor impossible.
    role = "limit_state" if problem.response is None else "response"
    usual = tr.inverse_form(problem, 2.0, design=design).margins
    shifted = min(margin.min().item() for margin in usual.values())
    model = getattr(problem, role)
    sign = 1 if role == "response" else -1
    moved = functools.wraps(model)(lambda **inputs: model(**inputs) + sign * shifted)
    method = "form" if name.startswith("random") else "auto"  # each of their samples takes a solve
    assert tr.gradcheck(problem.replace(**{role: moved}), method, design=design).passed


def test_a_stress_limit_under_a_load_of_either_side():
    problem = example("stress", n=25).replace(continuation={"sharpness": [1, 4]})
    best = tr.optimize(problem, driver=tr.MMA(max_iterations=80))
    fresh = tr.analyze(problem, "mc", design=best.design, samples=2**17, seed=5)
    assert best.success and best.cost < 0.6 and agrees(fresh, 1.33e-3)


def test_a_mechanism_that_first_moves_the_wrong_way():
    problem = example("inverter", n=20).replace(continuation={"sharpness": [1]})
    best = tr.optimize(problem, driver=tr.MMA(max_iterations=60))
    assert best.success and best.check.pf > 1e-3


def test_a_random_modulus():
    problem = example("random_modulus", columns=33, rows=11).replace(
        continuation={"sharpness": [2]}
    )
    best = tr.optimize(problem, driver=tr.MMA(max_iterations=60))
    assert best.success and best.check.method == "line" and best.check.pf > 1.2e-3


def test_a_slow_model_of_few_variables():
    """Euler's load of a pinned column, whose load gives each sample its own eigenproblem."""
    column = Frame([(0, j) for j in range(7)], [(j, j + 1) for j in range(6)], {0: "xy", 6: "x"})

    def response(side, P):
        section = sections.rectangle(side, side)
        return 1 / column.buckling_factors(section=section, modulus=1e6, loads={6: (0, -P)})[:, 0]

    load = tr.Gumbel(mean=10, cov=0.2)
    problem = tr.Problem(
        design={"side": tr.Design(0.3, (0.05, 1))},
        random={"P": load},
        response=response,
        capacity=1,
        cost=lambda side: side**2,
        targets=tr.Target(pf=1e-3),
    )
    best = tr.optimize(problem)
    exact = (load.isf(1e-3) * 36 * 12 / (1e6 * torch.pi**2)) ** 0.25
    assert best.method == "single-loop-corrected" and best.success
    assert best.design["side"].item() == pytest.approx(exact.item(), rel=2e-3)


def line_problem():
    network = torch.nn.Sequential(torch.nn.Dropout(), torch.nn.Linear(1, 1))
    torch.nn.init.constant_(network[1].weight, 1.0)
    torch.nn.init.constant_(network[1].bias, 4.0)
    return network, tr.Problem(
        design={"net": tr.Design(network)},
        random={"u": U},
        limit_state=lambda net, u: net(torch.ones(1)) - u,
        cost=lambda net: sum(parameter.square().sum() for parameter in net.parameters()),
        targets=tr.Target(beta=3),
    )


@pytest.mark.parametrize("driver", [None, "mma", "adam"])
def test_a_module_as_the_design(driver):
    network, problem = line_problem()
    best = tr.optimize(problem, "ria", driver=driver, start={"net": network})
    trained = problem.design["net"].module(best.design["net"])
    assert [p.item() for p in trained.parameters()] == pytest.approx([1.5, 1.5], abs=0.02)
    assert network.training and network[1].bias.item() == 4 and network[1].bias.grad is None


def test_a_gradient_flows_to_a_modules_parameters():
    network, problem = line_problem()
    tr.analyze(problem, "form", design={"net": network}).beta.backward()
    assert network[1].weight.grad.item() == pytest.approx(1)
    for call, words in (
        (lambda: tr.analyze(problem, design={"net": torch.nn.Linear(2, 1)}), "other parameters"),
        (lambda: problem.design["net"].module([1.0]), "has 2 parameters"),
        (lambda: tr.Design(1.0).module([1.0]), "not made from"),
        (lambda: tr.Design(torch.nn.ReLU()), "no parameter"),
    ):
        with pytest.raises(tr.InputError, match=words):
            call()


def test_a_system_of_modes_that_each_fail_on_two_sides():
    """Its inputs are too many for a cloud, so each mode has two planes."""
    problem = tr.Problem(
        design={"size": tr.Design([6.0, 4.0], bounds=(1, 10))},
        random={"u": tr.Normal(mean=[0.0] * 10, std=1)},
        response=lambda size, u: (u[:, :2] + 0.01).abs() / size,
        capacity=1.0,
        cost=lambda size: size.sum(),
        targets=tr.Target(pf=4e-3),
    )
    best = tr.optimize(problem, "single-loop-corrected")
    assert best.success and best.design["size"].tolist() == pytest.approx([3.09] * 2, rel=0.01)
