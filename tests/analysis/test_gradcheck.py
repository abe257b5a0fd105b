import pytest
import torch
from known import U, beam, leaf

import torchrel as tr

COLUMN = {"b": 8.0, "h": 24.0}


@pytest.mark.parametrize("name", ["cantilever", "ten-bar", "six-bar"])
def test_a_smooth_estimate_agrees_closely(name):
    check = tr.gradcheck(tr.problems.get(name), "conditional", samples=2048, entries=10)
    assert check.passed and check.max_error < 1e-6


def test_it_finds_a_wrong_gradient():
    cut = beam().replace(
        response=lambda w, t, X: {"stress": X * 400 / w / t.detach() + t, "tip": X * t}
    )
    check = tr.gradcheck(cut)
    assert not check.passed and "DIFFERS" in str(check)


@pytest.mark.parametrize("method", ["auto", "form", "line", tr.Subset(rel_error=0.2)])
def test_it_judges_the_gradient_that_analyze_gives(method):
    column = tr.problems.get("short-column")
    found = tr.analyze(column, method, design=COLUMN | {"b": (b := leaf(8.0))})
    check = tr.gradcheck(column, method, design=COLUMN)
    assert check.passed and check.method == found.method
    assert check.rows[0].autograd == pytest.approx(torch.autograd.grad(found.pf, b)[0].item())


def test_it_checks_the_parameters_of_a_problem_with_no_design():
    problem = tr.Problem(
        random={
            "a": tr.Truncated(U, high=3),
            "b": tr.Normal(mean=[0, 0.1], std=1),
            "n": tr.Binomial(n=3, probability=0.2),
            "c": 0.5,
            "f": tr.RandomField([0, 1, 2], tr.Normal(mean=0, std=0.3), length=1),
        },
        dependence=tr.GaussianCopula("a", "b", correlation=[[1, 0.2, 0], [0.2, 1, 0], [0, 0, 1]]),
        response=lambda a, b, n, c, f: {"one": a + b.sum(1) + n + c, "two": a + f[:, 1]},
        capacity=dict.fromkeys(("one", "two"), tr.Shared(tr.Categorical([2, 4], [0.3, 0.7]))),
    )
    check = tr.gradcheck(problem)
    assert check.passed, check
    assert {row.by for row in check.rows} == {
        *("a.marginal.mean", "a.marginal.std", "a.high", "b.mean[0]", "b.mean[1]", "b.std"),
        *("n.probability", "c", "f.mean", "f.std"),
        *(f"capacity[one, two].{k}[{n}]" for k in ("values", "probabilities") for n in (0, 1)),
        *(f"copula(a, b).correlation[{pair}]" for pair in ("0,1", "0,2", "1,2")),
    }


def test_a_mode_with_a_slope_of_1e_158_passes():
    problem = tr.Problem(
        design={"d": tr.Design(1.0)},
        random={"x": U},
        response=lambda d, x: {"near": x / d, "far": x / d},
        capacity={"near": tr.Normal(mean=3, std=1), "far": tr.Normal(mean=30.5, std=1)},
    )
    check = tr.gradcheck(problem)
    far = next(row for row in check.rows if row.of == "far")
    assert check.passed and 0 < abs(far.autograd) < 1e-100


def test_a_kink_passes_with_a_note():
    problem = tr.Problem(
        design={"A": tr.Design([2.0] * 4)}, random={"x": U}, limit_state=lambda A, x: A - x[:, None]
    )
    check = tr.gradcheck(problem)
    assert check.passed and "kink in A[0]" in check.notes[0]


def test_a_refused_parameter_is_named_and_the_rest_are_checked():
    problem = tr.Problem(
        random={"x": tr.Uniform(low=0, high=3)}, response=lambda x: x + (x > 2), capacity=U
    )
    check = tr.gradcheck(problem, step=0.01)
    assert check.passed and {row.by for row in check.rows} == {"capacity.mean", "capacity.std"}
    assert "x.low is refused" in check.notes[0]


def test_what_cannot_be_checked_is_refused():
    with pytest.raises(tr.InputError, match="no gradient to check"):
        tr.gradcheck(beam(), "separable")
    data = tr.Problem(random={"x": tr.Samples([1, 2, 3])}, limit_state=lambda x: 2.5 - x)
    with pytest.raises(tr.InputError, match="nothing to vary"):
        tr.gradcheck(data)
