import numpy as np
import pytest
import torch
from known import BEAM, BEAM_PF, U, agrees, beam, leaf, standard
from scipy import optimize, stats
from torchrel.problems import cantilever

import torchrel as tr

SINGLE, BETAS = {"w": 2.4526, "t": 3.8884}, [2, 3, 4, 4.2]
TABLE = {
    "stress": (beam(), SINGLE, [1.10916, 1.00259, 0.90924, 0.89190]),
    "tip": (beam(), SINGLE, [1.12931, 1.00276, 0.89514, 0.87551]),
    "system": (beam(tip_limit=2.145), BEAM, [1.09196, 0.98810, 0.89604, 0.87878]),
}


@pytest.mark.parametrize("on", TABLE)
def test_sufficiency_factors_match_quadrature(on):
    problem, design, exact = TABLE[on]

    def factor(method, beta=BETAS, **more):
        return tr.sufficiency(problem, method, beta=beta, on=on, design=design, **more)

    assert factor("auto").factor.tolist() == pytest.approx(exact, abs=1e-3)
    assert factor("form").factor.tolist() == pytest.approx(
        exact, abs=1e-5 if on == "stress" else 4e-3
    )
    for method in ("order", "conditional"):
        plain = factor(method, BETAS[:2])
        assert ((plain.factor - torch.tensor(exact[:2])).abs() < 4 * plain.stderr).all()
    extrapolated = factor("auto", 4.2, extrapolate=True)
    assert extrapolated.evaluations == 100_000 and extrapolated.factor.item() == pytest.approx(
        exact[3], rel=0.015
    )
    assert extrapolated.interval[0] < extrapolated.factor < extrapolated.interval[
        1
    ] and "extrapolated" in str(extrapolated)


def test_the_circle_has_its_closed_form():
    found = tr.sufficiency(tr.problems.get("circle"), beta=[2, 5])
    assert (
        (found.factor + 13.5 / 2 / torch.tensor(stats.norm.logsf([2, 5]))).abs() < 4 * found.stderr
    ).all()


@pytest.mark.parametrize("method", ["conditional", "form"])
def test_the_factor_is_differentiable(method):
    more = {"samples": 8192} if method == "conditional" else {}
    assert torch.autograd.gradcheck(
        lambda w: tr.sufficiency(beam(), method, beta=2, design={"w": w}, **more).factor,
        leaf(2.5),
        eps=1e-4,
        rtol=1e-4,
    )


def test_the_cost_needed_makes_the_factor_one():
    found = tr.sufficiency(beam(), "form", beta=4, on="stress", design=SINGLE)
    scale = (found.cost_needed(1.0, 1.5)).sqrt().item()
    assert tr.analyze(beam(), "form", design={k: v * scale for k, v in SINGLE.items()}).modes[
        "stress"
    ].beta.item() == pytest.approx(4)


def test_responses_from_a_table_need_no_model(tmp_path):
    loads = np.sort(stats.norm.rvs(10, 1, 50_000, random_state=3))
    (path := tmp_path / "out.csv").write_text(
        "run;Stress\n" + "\n".join(f"{n};{x:.8f}".replace(".", ",") for n, x in enumerate(loads))
    )
    counted = tr.Responses(path, {"stress": 12.5})
    assert counted.analyze().pf.item() == pytest.approx((loads >= 12.5).mean(), rel=1e-12)
    assert counted.sufficiency(pf=0.01).factor.item() == pytest.approx(12.5 / loads[-501], rel=1e-8)
    smooth = tr.Responses({"stress": loads}, {"stress": tr.Normal(mean=14, std=1)})
    assert agrees(smooth.analyze(), stats.norm.sf(4 / 2**0.5))
    far = smooth.sufficiency(beta=4, extrapolate=True).factor.item()
    assert far == pytest.approx(np.roots([100 - 16, -280, 196 - 16]).min(), rel=0.02)


def test_the_inflation_model_is_exact_for_a_linear_mode():
    problem = tr.Problem(random={"a": U, "b": U}, limit_state=lambda a, b: 5 - a - b)
    every, some = tr.equivalent_std(problem), tr.equivalent_std(problem, exempt=["b"])
    assert every.pf(1.5) == pytest.approx(stats.norm.sf(5 / 1.5 / 2**0.5), rel=0.04)
    assert some.pf(1.5) == pytest.approx(stats.norm.sf(5 / 3.25**0.5), rel=0.04)
    assert some.delta(some.pf(1.5)) == pytest.approx(1.5)
    with pytest.raises(tr.InputError, match="no inflation"):
        every.delta(0.9)


@pytest.mark.parametrize("method", ["conditional", "mc", "form"])
def test_a_sweep_equals_a_loop(method):
    w, t, more = (
        torch.tensor([[2.4], [2.6]], dtype=torch.float64),
        [3.6, 3.8, 3.9],
        {} if method == "form" else {"samples": 8192},
    )
    swept = tr.sweep(beam(), {"w": w, "t": t}, method, **more)
    looped = [
        [tr.analyze(beam(), method, design={"w": a, "t": b}, **more).pf.item() for b in t]
        for a in w[:, 0]
    ]
    np.testing.assert_allclose(swept.pf, looped, rtol=1e-7)


def test_a_sweep_is_one_batched_call_with_gradients():
    calls, w, problem = [], leaf(np.linspace(2.4, 2.8, 20)), beam()
    counted = problem.replace(
        response=lambda **inputs: calls.append(1) or problem.response(**inputs)
    )
    for method, more in (("conditional", {"samples": 4096}), ("form", {})):
        calls.clear()
        (grad,) = torch.autograd.grad(
            tr.sweep(counted, {"w": w}, method, on="tip", **more).pf.sum(), w
        )
        (one,) = torch.autograd.grad(
            tr.analyze(problem, method, design={"w": w[7]}, **more).modes["tip"].pf, w
        )
        assert len(calls) < 16 and grad[7].item() == pytest.approx(one[7].item(), rel=1e-6)


def test_a_sweep_over_parameters_vectors_and_a_model_that_cannot_be_batched():
    found = tr.sweep(cantilever.problem, {"tip_limit": [2.145, 3.0]}, design=BEAM)
    assert agrees(found[0], BEAM_PF["system"]) and agrees(found[1], BEAM_PF["stress"])
    truss, areas = tr.problems.get("ten-bar"), [[5.0] * 10, [7.0] * 10]
    assert tr.sweep(truss, {"A": areas}, samples=512).pf[1].item() == pytest.approx(
        tr.analyze(truss, "conditional", design={"A": areas[1]}, samples=512).pf.item()
    )
    gamma = tr.Problem(
        design={"k": tr.Design(2)},
        random={"x": lambda k: tr.Gamma(shape=k, scale=1)},
        limit_state=lambda x: 6 - x,
    )
    np.testing.assert_allclose(
        tr.sweep(gamma, {"k": [2, 3]}, "form").pf, stats.gamma.sf(6, [2, 3]), rtol=1e-6
    )


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: tr.sufficiency(beam()), "one of pf= and beta="),
        (lambda: tr.sufficiency(beam(), pf=0), "inside"),
        (lambda: tr.sufficiency(beam(), beta=3, samples=100), "go with method"),
        (lambda: tr.sufficiency(beam(), beta=3, on="each"), "several modes"),
        (lambda: tr.sufficiency(beam(), beta=3, on=tr.Not("tip")), "no meaning"),
        (lambda: tr.sufficiency(beam(), "order", beta=5), "ten are needed"),
        (
            lambda: tr.sufficiency(beam().replace(capacity=-1), "order", beta=2),
            "positive capacities",
        ),
        (lambda: tr.sufficiency(tr.problems.get("circle"), "conditional", beta=2), "use 'order'"),
        (lambda: tr.equivalent_std(beam(), exempt=["Z"]), "not random"),
        (
            lambda: tr.equivalent_std(
                tr.Problem(random={"x": tr.Exponential(mean=1)}, limit_state=lambda x: 5 - x)
            ),
            "exempt=",
        ),
        (lambda: tr.equivalent_std(standard(lambda u: -1 - u[:, 0])), "does not grow"),
        (lambda: tr.Responses({"a": [1.0] * 5}, {"a": 1}), "at least 32"),
        (lambda: tr.Responses({"a": [1.0] * 50}, {"b": 1}), "with the columns"),
        (lambda: tr.Responses({"a": [1.0] * 50}, 1), "must be a dict"),
        (lambda: tr.sweep(beam(), {"w": [1, 2], "t": [1, 2, 3]}), "do not broadcast"),
        (lambda: tr.sweep(beam(), {"x": [1, 2]}), "no design variable"),
        (lambda: tr.sweep(beam(), {"w": [1, 2]}, "subset"), "in a loop"),
        (lambda: tr.sweep(beam(), {"w": leaf([2.0])}, "mc").pf.sum().backward(), "no gradient"),
        (
            lambda: tr.sweep(
                standard(lambda u, d: (u[:, 0] + d).sqrt(), design={"d": tr.Design(9)}),
                {"d": [9, 1]},
            ),
            "NaN for",
        ),
    ],
)
def test_bad_input_is_named(call, words):
    with pytest.raises(tr.TorchrelError, match=words):
        call()


def test_the_factor_where_one_capacity_is_random_and_another_a_number(tmp_path):
    problem = tr.Problem(
        design={"a": tr.Design(1, (0.2, 5))},
        random={"x": tr.Normal(mean=10, std=1), "y": tr.Normal(mean=5, std=1)},
        response=lambda a, x, y: {"stress": x / a, "sag": y / a},
        capacity={"stress": tr.Normal(mean=18, std=1.2), "sag": 9.5},
        cost=lambda a: a,
        targets=[tr.Target(pf=1e-6)],
    )

    def pf(s):
        return stats.norm.sf((18 - 10 * s) / np.hypot(1.2, s)) + stats.norm.sf(9.5 / s - 5)

    found = tr.sufficiency(problem, pf=1e-6)
    exact = optimize.brentq(lambda s: pf(s) - 1e-6, 0.5, 2)
    assert abs(found.factor - exact) < 4 * found.stderr < 0.005
    best = tr.optimize(problem, "psf")
    assert pf(1 / best.cost) == pytest.approx(1e-6, rel=0.03)
    assert "Not drawn" not in tr.report.write(best, tmp_path, problem).read_text()
    with pytest.raises(tr.InputError, match="every capacity random"):
        tr.optimize(problem.replace(targets=[tr.Target(pf=0.01)]), "psf", estimator="conditional")
