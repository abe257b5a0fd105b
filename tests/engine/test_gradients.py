import weakref

import numpy as np
import pytest
import torch
from known import BEAM, U, beam, beam_probabilities, leaf
from scipy import stats

import torchrel as tr


def test_every_row_has_the_true_gradient_whatever_the_chunks():
    w, h = leaf(BEAM["w"]), 1e-5
    exact = np.subtract(*(beam_probabilities(BEAM["w"] + s * h, BEAM["t"]) for s in (1, -1))) / (
        2 * h
    )
    found = [
        tr.analyze(
            beam().replace(chunk=chunk), "conditional", design=BEAM | {"w": w}, samples=2**17
        )
        for chunk in (2**12, 2**17)
    ]
    for pick, slope in zip(
        (lambda r: r.modes["stress"], lambda r: r.modes["tip"], lambda r: r), exact, strict=True
    ):
        small, whole = (
            torch.autograd.grad(pick(r).pf, w, retain_graph=True)[0].item() for r in found
        )
        assert small == pytest.approx(whole, rel=1e-11)
        assert abs(whole - slope) < 4 * pick(found[1]).gradient_stderr(w)


def test_gradients_reach_closures_and_tensors_made_from_each_other():
    def pf(root):
        scale = root.exp()
        square = scale**2
        problem = tr.Problem(
            random={"u": tr.Normal(mean=scale, std=1)},
            response=lambda u: u * square + scale,
            capacity=tr.Normal(mean=5, std=scale),
            chunk=64,
        )
        return tr.analyze(problem, "conditional", samples=256).pf

    assert torch.autograd.gradcheck(pf, leaf(0.1))


def test_a_retained_gradient_is_counted_once():
    root = leaf(1.0)
    mean = root * 1
    mean.retain_grad()
    tr.analyze(
        tr.Problem(
            random={"u": tr.Normal(mean=mean, std=1)}, response=lambda u: u, capacity=U, chunk=64
        ),
        "conditional",
        samples=256,
    ).pf.backward()
    assert mean.grad == root.grad and root.grad.item() == pytest.approx(
        stats.norm.pdf(1, scale=2**0.5), rel=0.05
    )


def test_no_chunk_outlives_the_next():
    alive, most = weakref.WeakSet(), []

    def response(w, t, X, Y):
        alive.add(scaled := X * 60 / w)
        most.append(len(alive))
        return {"stress": scaled**1.1, "tip": Y * t}

    found = tr.analyze(
        beam().replace(response=response, chunk=64),
        "conditional",
        design={"w": leaf(2.0)},
        samples=6400,
    )
    found.sum.pf.backward()
    assert len(most) > 200 and max(most) <= 3


def test_an_estimator_with_no_gradient_raises():
    w = leaf(2.6)
    with pytest.raises(tr.GradientError, match="no gradient"):
        tr.analyze(beam(), "separable", design={"w": w}, samples=1024).pf.backward()
    with pytest.raises(tr.GradientError, match="second derivative"):
        torch.autograd.grad(tr.analyze(beam(), design={"w": w}).pf, w, create_graph=True)
    with pytest.raises(tr.GradientError, match="requires_grad"):
        tr.analyze(beam()).gradient_stderr(w)


def within_errors(found, tensor, exact, bias=0.0):
    (grad,) = torch.autograd.grad(found.pf, tensor, retain_graph=True)
    error = found.gradient_stderr(tensor).item()
    return abs(grad.item() - exact) < 4 * error + bias * abs(exact) and error < 0.1 * abs(exact)


@pytest.mark.parametrize(
    "method", [tr.MonteCarlo(samples=200_000), tr.Importance(), tr.Subset(rel_error=0.2), tr.Auto()]
)
def test_score_function_in_mean_deviation_and_correlation(method):
    mean, std, rho = leaf(0.5), leaf(1.2), leaf(0.3)
    problem = tr.Problem(
        random={"a": tr.Normal(mean=mean, std=std), "b": U},
        dependence=tr.GaussianCopula("a", "b", correlation=rho),
        limit_state=lambda a, b: (
            torch.where(a + b > 4.5, -1.0, 1.0) + 0 * a if method.name == "mc" else 4.5 - a - b
        ),
    )
    exact = torch.special.ndtr((mean - 4.5) / (std**2 + 2 * rho * std + 1).sqrt())
    found = tr.analyze(problem, method)
    for tensor, slope in zip(
        (mean, std, rho), torch.autograd.grad(exact, (mean, std, rho)), strict=True
    ):
        assert within_errors(found, tensor, slope.item())


def test_score_function_in_an_archimedean_parameter():
    theta, flat = leaf(2.0), tr.Uniform(low=0, high=1)
    problem = tr.Problem(
        random={"a": flat, "b": flat},
        dependence=tr.ClaytonCopula("a", "b", theta=theta),
        limit_state=lambda a, b: torch.maximum(a, b) - 0.2,
    )
    (slope,) = torch.autograd.grad((2 * 0.2**-theta - 1) ** (-1 / theta), theta)
    assert within_errors(
        tr.analyze(problem, "mc", samples=2**16, points="sobol"), theta, slope.item()
    )


def test_a_moving_support_and_a_plain_design_variable_get_valid_gradients():
    high, d = leaf(2.0), leaf(1.5)
    problem = tr.Problem(
        design={"d": tr.Design(1)},
        random={"x": tr.Uniform(low=0, high=high)},
        limit_state=lambda x, d: d - x,
    )
    found = tr.analyze(problem, "mc", design={"d": d}, samples=100_000)
    assert within_errors(found, high, 1.5 / 4) and within_errors(found, d, -0.5)
    rare = tr.analyze(problem.replace(random={"x": U}), design={"d": (d := leaf(5.0))})
    assert within_errors(rare, d, -stats.norm.pdf(5), bias=0.01)


def test_a_capacity_that_is_a_number_beside_a_random_one():
    d = leaf(2.0)
    problem = tr.Problem(
        design={"d": tr.Design(1)},
        random={"a": U, "b": U},
        response=lambda a, b, d: {"hard": a - d, "soft": b},
        capacity={"hard": 0, "soft": U},
    )
    assert within_errors(
        tr.analyze(problem, "conditional", design={"d": d}, samples=2**16),
        d,
        -stats.norm.pdf(2) / 2,
        bias=0.01,
    )


@pytest.mark.parametrize("other", [tr.Uniform(low=0, high=2), tr.Normal(mean=-9, std=1)])
@pytest.mark.parametrize("beta", [4.75, 6.0])
def test_a_mode_that_never_fails_adds_no_slope_to_a_rare_one(other, beta):
    problem = tr.Problem(
        design={"d": tr.Design(beta, (0, 10))},
        random={"x": U, "y": other},
        limit_state=lambda d, x, y: {"rare": d - x, "safe": 2 * d - y},
    )
    found = tr.analyze(problem, design={"d": (d := leaf(beta))}, rel_error=0.005)
    error = found.gradient_stderr(d)
    found.pf.backward()
    exact = -stats.norm.pdf(beta)
    assert abs(d.grad - exact) < 4 * error + 0.01 * abs(exact) and error < 0.05 * abs(exact)
