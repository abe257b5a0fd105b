"""torch.func, forward mode and batched passes give the right derivative, or name the remedy."""

import subprocess
import sys

import pytest
import torch
from known import leaf
from torch import func
from torch.autograd import forward_ad
from torch.autograd.functional import jacobian

import torchrel as tr

START = torch.tensor([2.0, 10.0, 1.1], dtype=torch.float64)
METHODS = {
    "form": ({}, 1e-5),
    "sorm": ({}, 1e-5),
    "auto": ({"rel_error": 0.002}, 0.03),
    "conditional": ({"samples": 2**14, "points": "sobol"}, 0.01),
    "mc": ({"samples": 2**17, "points": "sobol"}, 0.05),
    "importance": ({"rel_error": 0.005}, 0.05),
    "line": ({}, 0.03),
}


def problem_of(mean=10.0, factor=1.1):
    return tr.Problem(
        design={"d": tr.Design(2.0, bounds=(1, 9))},
        random={"S": tr.Normal(mean=mean, std=2)},
        response=lambda S, d: {"a": factor * S / d, "b": S / d},
        capacity=tr.Normal(mean=7, std=1),
    )


def modes(theta, method="form"):
    """A design, a marginal's parameter and a closure."""
    d, mean, factor = theta
    found = tr.analyze(problem_of(mean, factor), method, design={"d": d}, **METHODS[method][0])
    return torch.stack([found.modes["a"].pf, found.modes["b"].pf])


def exact(theta):
    d, mean, factor = theta
    scale = torch.stack([factor / d, 1 / d])
    return torch.special.ndtr((scale * mean - 7) / (1 + 4 * scale**2).sqrt())


@pytest.mark.parametrize("method", METHODS)
def test_jacrev_of_several_modes(method):
    found = func.jacrev(modes)(START, method)
    torch.testing.assert_close(found, jacobian(exact, START), rtol=METHODS[method][1], atol=1e-9)


@pytest.mark.parametrize("method", ["form", "auto", "subset"])
def test_grad_and_vjp_give_what_autograd_does(method):
    def pf(theta):
        return tr.analyze(problem_of(*theta[1:]), method, design={"d": theta[0]}).pf

    plain = jacobian(pf, START)
    grad, value = func.grad_and_value(pf)(START)
    (pulled,) = func.vjp(pf, START)[1](torch.ones_like(value))
    torch.testing.assert_close([grad, pulled, value], [plain, plain, pf(START)])


def test_a_value_from_func_still_leads_to_a_plain_tensor():
    factor, d = leaf(1.1), leaf(2.0)
    problem = problem_of(factor=factor)

    def pf(d):
        return tr.analyze(problem, "form", design={"d": d}).modes["a"].pf

    func.grad_and_value(pf)(d)[1].backward()
    truth = jacobian(exact, START)[0]
    assert [d.grad.item(), factor.grad.item()] == pytest.approx(truth[::2].tolist(), rel=1e-5)


def swept(d, method="form"):
    return tr.sweep(problem_of(), {"d": torch.stack([d, 1.1 * d])}, method, on="a").pf.sum()


def inverse(d):
    return tr.inverse_form(problem_of(), 2.0, design={"d": d}).margins["a"]


def by_msr(d):
    return tr.MSR(tr.Series(), [2.0, 2.5], correlation=d / 4).pf


def analyzed(d):
    return tr.analyze(problem_of(), design={"d": d}).pf


@pytest.mark.parametrize("call", [swept, lambda d: swept(d, "conditional"), inverse])
def test_grad_of_the_other_calls(call):
    torch.testing.assert_close(func.grad(call)(START[0]), jacobian(call, START[0]))


@pytest.mark.parametrize(
    "call",
    [
        analyzed,
        lambda mean: tr.analyze(problem_of(mean=mean)).pf,
        lambda factor: tr.analyze(problem_of(factor=factor), "form").pf,
        swept,
        inverse,
        by_msr,
    ],
)
@pytest.mark.filterwarnings("ignore:.*torch.jit.*")
def test_forward_mode_is_refused(call):
    d, one = START[0], torch.ones_like(START[0])
    with forward_ad.dual_level(), pytest.raises(tr.GradientError, match="no forward mode"):
        call(forward_ad.make_dual(d, one))
    for way in (func.jacfwd(call), func.hessian(call), lambda d: func.jvp(call, (d,), (one,))):
        with pytest.raises(tr.GradientError, match=r"torch\.autograd\.grad"):
            way(d)


def test_what_func_cannot_do_is_refused():
    d = START[0]
    for call, words in (
        (lambda: func.vmap(analyzed)(START), r"tr\.sweep"),
        (lambda: func.vmap(func.grad(analyzed))(START), r"tr\.sweep"),
        (lambda: func.grad(func.grad(analyzed))(d), "no second derivative"),
        (lambda: func.jacrev(func.jacrev(swept))(d), "no second derivative"),
        (lambda: func.grad(analyzed)(leaf(2.0)).backward(), "no second derivative"),
        (lambda: func.grad(by_msr)(d), r"torch\.autograd\.grad"),
    ):
        with pytest.raises(tr.GradientError, match=words):
            call()


class Scale(torch.autograd.Function):
    @staticmethod
    def forward(ctx, factor, x):
        ctx.save_for_backward(factor, x)
        return factor * x

    @staticmethod
    def backward(ctx, grad):
        factor, x = ctx.saved_tensors
        return (grad * x).sum(), grad * factor


@pytest.mark.parametrize("method", ["form", "auto"])
@pytest.mark.parametrize("way", ["function", "script", "func"])
@pytest.mark.filterwarnings("ignore:.*torch.jit.*")
def test_a_closure_that_no_stand_in_reaches_is_refused(way, method):
    scale = {
        "function": Scale.apply,
        "script": torch.jit.trace(lambda a, x: a * x, (START[0], START)),
        "func": lambda a, x: func.grad(lambda x: (a * x * x).sum() / 2)(x),
    }[way]

    def pf(factor):
        problem = problem_of().replace(response=lambda S, d: scale(factor, S) / d)
        return tr.analyze(problem, method).pf

    with pytest.raises(tr.GradientError, match=r"torch\.autograd\.grad"):
        func.grad(pf)(START[2])


def test_grad_through_a_compiled_closure():
    scale = torch.compile(lambda a, x: a * x, backend="aot_eager")

    def pf(factor):
        problem = problem_of().replace(response=lambda S, d: scale(factor, S) / d)
        return tr.analyze(problem, "conditional", samples=2**12, points="sobol").pf

    truth = jacobian(exact, START)[0, 2].item()
    assert func.grad(pf)(START[2]).item() == pytest.approx(truth, rel=0.01)


def test_the_library_may_first_be_used_inside_func():
    script = """
import torch, torchrel as tr
def beta(mean):
    problem = tr.Problem(random={"x": tr.Normal(mean=mean, std=2)}, limit_state=lambda x: 5 - x)
    return tr.analyze(problem, "form").beta
assert abs(torch.func.grad(beta)(torch.tensor(1.0)) + 0.5) < 1e-6
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_a_models_own_error_passes_through_func():
    problem = problem_of().replace(response=lambda S, d: {}["missing"])
    with pytest.raises(tr.ModelError, match="KeyError"):
        func.grad(lambda d: tr.analyze(problem, design={"d": d}).pf)(START[0])


def test_a_model_may_use_func_itself():
    def response(S, d):
        return func.grad(lambda load: (load**2).sum() / (2 * d))(S)

    d = leaf(2.0)
    tr.analyze(problem_of().replace(response=response), design={"d": d}).pf.backward()
    assert d.grad.item() == pytest.approx(jacobian(exact, START)[1, 0].item(), rel=0.03)


def test_batched_passes_are_right_for_form_and_refused_for_samples():
    found = jacobian(modes, START, vectorize=True)
    torch.testing.assert_close(found, jacobian(exact, START), rtol=1e-5, atol=1e-9)
    with pytest.raises(tr.GradientError, match="vectorize=True"):
        jacobian(lambda theta: modes(theta, "conditional"), START, vectorize=True)
