"""FORM's second derivative is right, and those that are not are refused."""

import pytest
import torch
from known import U, leaf
from torch.autograd.functional import hessian, jacobian

import torchrel as tr

START = torch.tensor([2.0, 10.0, 2.0], dtype=torch.float64)


def linear(mean=10.0, std=2.0):
    return tr.Problem(
        design={"d": tr.Design(2.0, bounds=(1, 9))},
        random={"S": tr.Normal(mean=mean, std=std)},
        response=lambda S, d: S / d,
        capacity=tr.Normal(mean=9, std=1),
    )


def curved(mean=10.0, std=2.0):
    return tr.Problem(
        design={"d": tr.Design(2.0, bounds=(1, 9))},
        random={"S": tr.Gumbel(mean=mean, std=std), "T": tr.LogNormal(mean=1, std=std / 10)},
        response=lambda S, T, d: S * T / d + T**d,
        capacity=tr.Weibull(scale=14.5, shape=34 / std),
    )


def two_modes(mean=10.0, std=2.0):
    return curved(mean, std).replace(
        response=lambda S, T, d: {"a": S * T / d + T**d, "b": 2 * S / d**2 + 2 * T}
    )


def form(problem_of, method="form", **settings):
    return lambda theta: tr.analyze(
        problem_of(*theta[1:]), method, design={"d": theta[0]}, **settings
    )


def by_differences(function, at, step=1e-3):
    steps = step * torch.eye(len(at), dtype=at.dtype)
    rows = [jacobian(function, at + h) - jacobian(function, at - h) for h in steps]
    return torch.stack(rows) / (2 * step)


@pytest.mark.parametrize("vectorize", [False, True])
@pytest.mark.parametrize("mean", [10.0, 20.0])
def test_a_linear_limit_state_has_the_closed_form(mean, vectorize):
    def exact(theta):
        d, mean, std = theta
        return (9 - mean / d) / (1 + (std / d) ** 2).sqrt()

    at = START.new_tensor([2.0, mean, 2.0])
    found = hessian(lambda theta: form(linear)(theta).beta, at, vectorize=vectorize)
    torch.testing.assert_close(found, hessian(exact, at), rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize(
    "function",
    [
        lambda theta: form(curved)(theta).beta,
        lambda theta: 1e3 * form(curved)(theta).pf,
        lambda theta: form(two_modes)(theta).modes["b"].beta,
        lambda theta: tr.sweep(curved(*theta[1:]), {"d": theta[:1]}, "form").beta.sum(),
    ],
)
def test_a_curved_limit_state_agrees_with_differences_of_the_gradient(function):
    torch.testing.assert_close(
        hessian(function, START), by_differences(function, START), rtol=1e-3, atol=1e-4
    )


def test_through_a_structure():
    truss = tr.problems.get("ten-bar")
    start = truss.design["A"].start

    def beta(scales):
        found = tr.analyze(truss, "form", design={"A": start * scales.repeat(5)}, probes=0)
        return next(iter(found.modes.values())).beta.reshape(-1)[0]

    at = START.new_ones(2)
    torch.testing.assert_close(hessian(beta, at), by_differences(beta, at), rtol=1e-3, atol=1e-3)


class Square(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        ctx.slope = 2 * x.detach()
        return x * x

    @staticmethod
    def backward(ctx, grad):
        return grad * ctx.slope


def with_function(mean, std):
    return linear(mean, std).replace(response=lambda S, d: 2 * S / Square.apply(d))


def black_box(mean, std):
    return linear(mean, std).replace(response=tr.BlackBox(lambda S, d: S / d))


def ridge(mean, std):
    return tr.Problem(
        design={"d": tr.Design(2.0)},
        random={"a": U, "b": U},
        limit_state=lambda a, b, d: d * mean / std - a * a - b * b,
    )


@pytest.mark.parametrize(
    ("function", "words"),
    [
        (lambda theta: form(curved, "sorm")(theta).beta, "SORM has no second"),
        (lambda theta: form(two_modes)(theta).pf, "fitted correlations"),
        (lambda theta: form(curved, curvature=False)(theta).pf, "curvature=True"),
        (lambda theta: form(two_modes, curvature=False)(theta).sum.pf, "curvature=True"),
        (lambda theta: form(with_function)(theta).pf, r"autograd\.Function"),
        (lambda theta: form(black_box)(theta).pf, "black box"),
        (lambda theta: form(ridge, probes=0)(theta).pf, "ridge"),
        (lambda theta: tr.analyze(linear(), "active", design={"d": theta[0]}).pf, "sampled"),
        (
            lambda theta: sum(tr.inverse_form(curved(*theta[1:]), 3.0).margins.values()),
            "inverse FORM",
        ),
        (
            lambda theta: tr.MSR(tr.Series(), theta[::2], correlation=theta[1] / 20).pf,
            "loadings=",
        ),
    ],
)
def test_a_second_derivative_that_would_be_wrong_is_refused(function, words):
    assert jacobian(function, START).isfinite().all()
    with pytest.raises(tr.GradientError, match=words):
        hessian(function, START)


def test_a_third_derivative_is_refused():
    d = leaf(2.0)
    value = tr.analyze(linear(), "form", design={"d": d}).beta
    for _ in range(2):
        (value,) = torch.autograd.grad(value, d, create_graph=True)
    with pytest.raises(tr.GradientError, match="third derivative"):
        value.backward()


def test_msr_in_its_indices_and_loadings():
    def pf(theta):
        return tr.MSR(tr.Series(), theta[:2], loadings=theta[2:]).pf

    at = START.new_tensor([1.5, 2.0, 0.6, 0.8])
    torch.testing.assert_close(hessian(pf, at), by_differences(pf, at), rtol=1e-3, atol=1e-6)


@pytest.mark.parametrize(
    "problem_of",
    [
        lambda m, s: linear().replace(random={"S": tr.Weibull(mean=m, std=s)}),
        lambda m, s: linear().replace(random={"S": tr.Frechet(mean=m, std=s)}),
        lambda m, s: linear().replace(random={"S": tr.Gamma(mean=10, std=2)}),
        lambda m, s: linear().replace(
            random={"S": tr.Gumbel(characteristic=m, fractile=0.9, cov=s / 10)}
        ),
        lambda m, s: linear().replace(random={"S": tr.Truncated(tr.Normal(mean=m, std=s), low=7)}),
        lambda m, s: curved(m, s).replace(dependence=tr.Nataf("S", "T", correlation=s / 4)),
    ],
)
def test_through_parameters_that_are_solved_for(problem_of):
    def beta(theta):
        return form(problem_of)(theta).beta

    torch.testing.assert_close(
        hessian(beta, START), by_differences(beta, START, 1e-2), rtol=2e-3, atol=2e-4
    )


@pytest.mark.parametrize("method", ["conditional", "form"])
def test_sufficiency_has_a_gradient_by_func_and_no_more(method):
    def factor(d):
        return tr.sufficiency(linear(), method, beta=2.0, design={"d": d}).factor

    d = START[0]
    torch.testing.assert_close(torch.func.grad(factor)(d), factor(d) / d)
    with pytest.raises(tr.GradientError, match="no second derivative"):
        hessian(factor, d)
    with pytest.raises(tr.GradientError, match="no forward mode"):
        torch.func.jacfwd(factor)(d)
