import numpy as np
import pytest
import torch
from known import U, agrees, leaf
from scipy import integrate, stats

import torchrel as tr
from torchrel.engine.study import Study

KINDS = [tr.GaussianCopula, tr.ClaytonCopula, tr.FrankCopula, tr.GumbelCopula]
GENERATORS = {
    tr.ClaytonCopula: (lambda v: v**-2.5 - 1, lambda t: (1 + t) ** -0.4),
    tr.GumbelCopula: (lambda v: (-np.log(v)) ** 2.5, lambda t: np.exp(-(t**0.4))),
    tr.FrankCopula: (
        lambda v: -np.log(np.expm1(-2.5 * v) / np.expm1(-2.5)),
        lambda t: -np.log1p(np.exp(-t) * np.expm1(-2.5)) / 2.5,
    ),
}


def inputs(copula, **marginals):
    return (
        Study(tr.Problem(random=marginals, dependence=copula, limit_state=lambda: 1.0)).at().inputs
    )


@pytest.mark.parametrize(
    ("kind", "tau"), [*((kind, 0.5) for kind in KINDS), (tr.FrankCopula, -0.4)]
)
def test_samples_have_kendalls_tau(kind, tau):
    u = torch.from_numpy(
        stats.norm.ppf(stats.qmc.Sobol(2, seed=np.random.default_rng(0)).random_base2(12))
    )
    x = inputs(kind("a", "b", tau=tau), a=U, b=tr.Gumbel(mean=1, std=1)).from_normal(u)
    assert stats.kendalltau(x["a"], x["b"]).statistic == pytest.approx(tau, abs=0.005)


@pytest.mark.parametrize("kind", GENERATORS)
def test_four_inputs_follow_the_copulas_own_formula(kind):
    phi, psi = GENERATORS[kind]
    v = np.array([0.3, 0.6, 0.2, 0.5])
    problem = tr.Problem(
        random={"x": tr.Uniform(low=[0.0] * 4, high=1)},
        dependence=kind("x", theta=2.5),
        limit_state=lambda x: x - torch.from_numpy(v),
        system=tr.Parallel(),
    )
    assert agrees(tr.analyze(problem, "mc", samples=2**15, points="sobol"), psi(phi(v).sum()))


@pytest.mark.parametrize("kind", KINDS)
def test_density_is_the_jacobian_of_the_transform_far_into_both_tails(kind):
    coupling = kind("x", tau=0.4)._bind([tr.Normal(mean=[0.0] * 3, std=1)], torch.device("cpu"))
    for point in ([0.3, -1.0, 2.0], [-8.0, -7.0, 1.0], [8.5, 9.0, -2.0], [1.0, 9.0, -9.0]):
        u = torch.tensor([point], dtype=torch.float64)
        z = coupling.scores(u)
        slopes = torch.autograd.functional.jacobian(coupling.scores, u)[0, :, 0].diagonal()
        expected = ((z**2).sum() - (u**2).sum()) / 2 - slopes.log().sum()
        assert coupling.log_density(z).item() == pytest.approx(expected.item(), abs=1e-5)


@pytest.mark.parametrize("kind", KINDS)
def test_gradient_in_tau(kind):
    u = torch.tensor([[0.5, -1.2], [2.0, 1.0]], dtype=torch.float64)
    assert torch.autograd.gradcheck(
        lambda tau: inputs(kind("a", "b", tau=tau), a=U, b=U).from_normal(u)["b"], leaf(0.4)
    )


def score_correlation(rho, a, b):
    return inputs(tr.Nataf("a", "b", correlation=rho), a=a, b=b)._couplings[0][1].factor[1, 0]


def test_nataf_matches_closed_forms():
    assert score_correlation(0.9999, U, U).item() == pytest.approx(0.9999, abs=1e-12)
    wide, flat = tr.LogNormal(mean=1, cov=0.8), tr.Uniform(low=0, high=1)
    assert score_correlation(0.5, wide, wide).item() == pytest.approx(
        np.log1p(0.32) / np.log1p(0.64), abs=1e-10
    )
    assert score_correlation(-0.7, flat, flat).item() == pytest.approx(
        2 * np.sin(-0.7 * np.pi / 6), abs=1e-10
    )
    assert torch.autograd.gradcheck(
        lambda rho, c: score_correlation(rho, tr.LogNormal(mean=1, cov=c), flat),
        (leaf(0.5), leaf(0.6)),
    )


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (
            lambda: score_correlation(-0.9, *[tr.LogNormal(mean=1, cov=1)] * 2),
            "reach only from -0.5 to 1",
        ),
        (lambda: score_correlation(0.5, U, tr.SciPy(stats.cauchy())), "no variance"),
        (
            lambda: inputs(tr.Nataf("a", "b", "c", correlation=-0.9), a=U, b=U, c=U),
            "not positive definite",
        ),
        (
            lambda: inputs(tr.Nataf("a", "b", correlation=[[1, 0.2], [0.3, 1]]), a=U, b=U),
            "symmetric",
        ),
        (
            lambda: inputs(tr.Nataf("a", "b", correlation=[[2, 0.2], [0.2, 1]]), a=U, b=U),
            "diagonal",
        ),
        (lambda: inputs(tr.Nataf("a", "b", correlation=np.eye(3)), a=U, b=U), "2 × 2"),
        (lambda: inputs(tr.Nataf("a", "c", correlation=0.1), a=U, b=U), "no random input"),
        (lambda: inputs([tr.Nataf("a", "b", correlation=0.1)] * 2, a=U, b=U), "twice"),
        (lambda: inputs(tr.Nataf("a", "b", correlation=0.1), a=U, b=3), "plain number"),
        (lambda: inputs(tr.Nataf("a", correlation=0.1), a=U), "at least two"),
        (lambda: inputs(tr.FrankCopula("a", "b", "c", theta=-2), a=U, b=U, c=U), "positive theta"),
        (lambda: tr.ClaytonCopula("a", "b", tau=-0.2), "above 0"),
        (lambda: tr.GumbelCopula("a", "b", theta=0.5), "theta ≥ 1"),
        (lambda: tr.FrankCopula("a", "b"), "one of theta= and tau="),
        (lambda: tr.FrankCopula("a", "b", tau=[0.1, 0.2]), "one number"),
        (lambda: tr.GaussianCopula("a", "b"), "one of correlation= and tau="),
        (lambda: tr.Nataf(correlation=0.5), "names first"),
    ],
)
def test_impossible_dependence_is_refused_with_the_reason(make, words):
    with pytest.raises(tr.InputError, match=words):
        make()


@pytest.mark.parametrize("correlation", [-0.04, 0.3, 0.6, 0.8, 1.0])
def test_nataf_gives_stepped_inputs_their_correlation(correlation):
    on = tr.Samples([0] * 19 + [1])
    rho, z = min(float(score_correlation(correlation, on, on)), 1 - 1e-12), stats.norm.isf(0.05)
    given = lambda u: stats.norm.pdf(u) * stats.norm.sf((z - rho * u) / (1 - rho**2) ** 0.5)  # noqa: E731
    both = integrate.quad(given, z, 9)[0]
    assert (both - 0.05**2) / (0.05 * 0.95) == pytest.approx(correlation, abs=2e-4)


def test_nataf_refuses_what_its_series_cannot_resolve():
    on = tr.Samples([0] * 19 + [1])
    with pytest.raises(tr.InputError, match="have steps"):
        score_correlation(0.97, on, on)


@pytest.mark.parametrize("copula", [tr.GaussianCopula, tr.Nataf])
@pytest.mark.parametrize("length", [np.inf, 0.5])
def test_a_matrix_that_is_singular_by_rounding(copula, length):
    t, mean = np.linspace(0, 1, 20), leaf(0.0)
    matrix = np.exp(-(((t[:, None] - t) / length) ** 2)).round(7)
    deviation = matrix.mean() ** 0.5
    problem = tr.Problem(
        random={"x": tr.Normal(mean=mean.expand(20), std=1)},
        dependence=copula("x", correlation=matrix),
        limit_state=lambda x: 2 * deviation - x.mean(-1),
    )
    found = tr.analyze(problem, "mc", samples=2**17, points="sobol")
    found.pf.backward()
    assert abs(found.pf.item() - stats.norm.sf(2)) < 4 * found.stderr
    assert mean.grad.item() == pytest.approx(stats.norm.pdf(2) / deviation, rel=0.05)
