import numpy as np
import pytest
import torch
from known import U, agrees, leaf
from scipy import stats

import torchrel as tr
from torchrel.analysis.api import METHODS
from torchrel.probability import expansions
from torchrel.probability.field import KERNELS

FORMULAS = {
    "exponential": lambda r: np.exp(-r),
    "gaussian": lambda r: np.exp(-(r**2)),
    "matern32": lambda r: (1 + 3**0.5 * r) * np.exp(-(3**0.5) * r),
    "matern52": lambda r: (1 + 5**0.5 * r + 5 * r**2 / 3) * np.exp(-(5**0.5) * r),
}


def midpoints(n):
    return (np.arange(n) + 0.5) / n


def grid(*shape):
    return np.stack(np.indices(shape), -1) * 1.0


def correlations_with(field, point):
    """Exactly, from the linear map of a normal field."""
    u = torch.zeros(1, field.terms, dtype=torch.float64, requires_grad=True)
    (row,) = torch.autograd.grad(field._scores(u).flatten()[point], u)
    return field._scores(row).flatten().numpy()


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize(
    ("points", "length", "error"),
    [
        (midpoints(50)[:, None], 0.3, 1e-6),
        (np.random.default_rng(0).random((200, 3)).repeat(2, 0), [0.2, 0.5, 1.0], 1e-6),
        (grid(90, 40), [12, 5], 2e-3),
        (grid(60, 50) @ [[1, 0.5], [0, 1]], 6, 2e-3),
        (grid(20, 16, 12), 3, 2e-3),
        (midpoints(5000)[:, None], 0.02, 2e-3),
    ],
    ids=["line", "scattered, repeated", "grid", "skew grid", "solid", "long line"],
)
def test_the_correlation(points, length, error, kernel):
    field = tr.RandomField(points, U, length=length, kernel=kernel)
    flat = points.reshape(-1, points.shape[-1])
    for point in (0, len(flat) // 3):
        exact = FORMULAS[kernel](np.linalg.norm((flat - flat[point]) / length, axis=1))
        assert np.abs(correlations_with(field, point) - exact).max() < error
    assert field.lost_variance < 1e-6 and field.sample(2).shape == (2, *points.shape[:-1])


@pytest.mark.parametrize(
    ("length", "exact"),
    [(1, [0.73881081, 0.13800378, 0.04508849]), (0.1, [0.18708255, 0.15604556, 0.12115435])],
)
def test_the_eigenvalues_and_a_cut(length, exact):
    field = tr.RandomField(midpoints(500), U, length=length, terms=3)
    assert field.eigenvalues.tolist() == pytest.approx(exact, rel=2e-4)
    assert field.lost_variance == pytest.approx(1 - sum(exact), rel=2e-4)
    found = tr.analyze(tr.Problem(random={"z": field}, limit_state=lambda z: 2 - z[:, 0]), "form")
    assert f"{1 - sum(exact):.1%} of its variance" in " ".join(found.notes)


def test_the_diffusion_problem():
    x = torch.tensor(midpoints(1000))
    field = tr.RandomField(x, tr.LogNormal(mean=1, std=0.1), length=0.01, terms=150)
    problem = tr.Problem(random={"a": field}, limit_state=lambda a: 0.535 - ((1 - x) / a).mean(1))
    found = tr.analyze(problem)
    assert abs(found.pf - 1.58e-4) < 4 * np.hypot(found.stderr.item(), 1.58e-6)


def test_too_many_scattered_points_lose_variance_and_say_so(monkeypatch):
    monkeypatch.setattr(expansions, "_MOST_ENTRIES", 4000)
    field = tr.RandomField(np.random.default_rng(0).random((200, 2)), U, length=0.3)
    sampled = field.sample(20_000, seed=0).var(0).mean().item()
    assert field.terms == 20 and 1 - field.lost_variance == pytest.approx(sampled, abs=0.02)


def test_any_marginal_at_each_point():
    marginal = tr.Gumbel(mean=[1.0, 2.0, 3.0], std=0.5)
    values = tr.RandomField([0, 1, 2], marginal, length=2).sample(4000, seed=0)
    assert all(stats.kstest(column, "uniform").pvalue > 1e-3 for column in marginal.cdf(values).T)
    spearman = 6 / np.pi * np.arcsin(np.exp(-0.5) / 2)
    assert stats.spearmanr(values[:, 0], values[:, 1])[0] == pytest.approx(spearman, abs=0.04)


def mean_of_field(points, **options):
    """With its exact Pf, as a function of the mean and the length."""

    def field(mean, length):
        return tr.RandomField(points, tr.Normal(mean=mean, std=1), length=length, **options)

    def exact(mean, length):
        flat = torch.tensor(points).reshape(-1, points.shape[-1])
        deviation = torch.exp(-torch.cdist(flat, flat) / length).mean().sqrt()
        return torch.special.erfc((2 - mean) / torch.hypot(deviation, leaf(0.2)) / 2**0.5) / 2

    problem = tr.Problem(
        design={"mean": tr.Design(0.1), "length": tr.Design(points.max() / 3)},
        random={"z": field},
        response=lambda z: z.flatten(1).mean(1),
        capacity=tr.Normal(mean=2, std=0.2),
    )
    return problem, exact


@pytest.mark.parametrize("method", METHODS)
def test_every_method_and_its_gradients(method):
    problem, exact = mean_of_field(grid(4, 3))
    design = {"mean": leaf(0.5), "length": leaf(3.0)}
    found = tr.analyze(problem, method, design=design)
    pf = exact(**design)
    assert abs(found.pf - pf) < 4 * found.stderr.nan_to_num(1e-8)
    if method != "separable":
        slopes = [
            torch.stack(torch.autograd.grad(p, list(design.values()))) for p in (found.pf, pf)
        ]
        assert slopes[0].tolist() == pytest.approx(slopes[1].tolist(), rel=0.2)


def test_a_large_grid_and_its_gradients():
    problem, exact = mean_of_field(grid(60, 40))
    design = {"mean": leaf(0.5), "length": leaf(8.0)}
    pair = tr.analyze(problem, "form", design=design).pf, exact(**design)
    ours, theirs = (
        torch.stack([p, *torch.autograd.grad(p, list(design.values()))]).tolist() for p in pair
    )
    assert ours == pytest.approx(theirs, rel=5e-3)
    assert agrees(tr.analyze(problem, "line", design={"mean": 0.5, "length": 8}), theirs[0])


@pytest.mark.parametrize("options", [{}, {"terms": 3}, {"terms": 3, "kernel": "gaussian"}])
def test_the_samples_vary_smoothly_with_the_length(options):
    def sample(length):
        return tr.RandomField(midpoints(12), U, length=length, **options).sample(2, seed=0)

    assert torch.autograd.gradcheck(sample, leaf(0.3), atol=1e-4)


def test_a_cut_at_repeated_eigenvalues_has_a_finite_gradient():
    length = leaf(2.0)
    field = tr.RandomField(grid(5, 5), U, length=length, terms=3)
    (slope,) = torch.autograd.grad(field._expansion.matrix.square().mean(0).sum(), length)
    near = [
        tr.RandomField(grid(5, 5), U, length=2 + h, terms=3).lost_variance for h in (-1e-5, 1e-5)
    ]
    assert slope.item() == pytest.approx((near[0] - near[1]) / 2e-5, rel=1e-5)


FIELD = tr.RandomField([0, 1], U, length=1)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: tr.RandomField(1.0, U, length=1), "on a line"),
        (lambda: tr.RandomField([0, 1], 3.0, length=1), "takes a marginal"),
        (lambda: tr.RandomField([0, 1], tr.Normal(mean=[0] * 3, std=1), length=1), "each point"),
        (lambda: tr.RandomField([0, 1], U, length=0), "must be positive"),
        (lambda: tr.RandomField([0, 1], U, length=[1, 2]), "1 axes"),
        (lambda: tr.RandomField([0, 1], U, length=1, kernel="gauss"), "gaussian"),
        (lambda: tr.RandomField([0, 1], U, length=1, kernel=lambda r: 2 - r), "1 at r = 0"),
        (lambda: tr.RandomField([0, 1], U, length=1, kernel=lambda r: 1 + r), "positive definite"),
        (lambda: tr.RandomField(grid(70, 70), U, length=1).eigenvalues, "give terms="),
        (lambda: tr.Problem(response=lambda: 1.0, capacity=FIELD), "put the field in random="),
        (
            lambda: tr.analyze(
                tr.Problem(
                    random={"z": FIELD, "u": U},
                    dependence=tr.GaussianCopula("z", "u", correlation=0.5),
                    limit_state=lambda u: u,
                )
            ),
            "names the field",
        ),
    ],
)
def test_bad_input(call, words):
    with pytest.raises(tr.InputError, match=words):
        call()
