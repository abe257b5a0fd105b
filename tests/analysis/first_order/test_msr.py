import numpy as np
import pytest
import torch
from known import leaf
from scipy import integrate, optimize, stats

import torchrel as tr


def equicorrelated(k, n, beta, rho):
    def integrand(s):
        return stats.norm.pdf(s) * stats.binom.sf(
            k - 1, n, stats.norm.sf((beta - rho**0.5 * s) / (1 - rho) ** 0.5)
        )

    return integrate.quad(
        integrand, -12, 14, epsabs=0, epsrel=1e-10, points=range(-2, 10), limit=300
    )[0]


@pytest.mark.parametrize(("k", "n"), [(1, 200), (8, 8), (3, 100)])
@pytest.mark.parametrize("rho", [0.2, 0.9])
@pytest.mark.parametrize("pf", [1e-2, 1e-12])
def test_equicorrelated_systems_match_quadrature(k, n, rho, pf):
    beta = optimize.brentq(lambda b: np.log(equicorrelated(k, n, b, rho) / pf), 0, 8.5, xtol=0.02)
    system = tr.MSR(tr.KofN(k), [beta] * n, correlation=rho)
    assert system.pf.item() == pytest.approx(equicorrelated(k, n, beta, rho), rel=1e-6)
    assert system.loadings.shape[1] == 1 and system.fit_error < 1e-10


EVENT = tr.CutSets(["a", "b"], ["c", tr.Not("a")])
LOADINGS = np.array([[0.6, 0.3], [0.5, -0.4], [0.7, 0.1]])


def test_vectors_and_sensitivities_follow_equations_15_to_24():
    beta = leaf([1.5, 1.0, 2.0])
    system = tr.MSR(EVENT, dict(zip("abc", beta, strict=True)), loadings=LOADINGS)
    c = system.event_vector().numpy()
    assert c.tolist() == [1, 1, 0, 1, 1, 0, 0, 0]
    z, w = np.polynomial.hermite_e.hermegauss(80)
    s, w = np.stack(np.meshgrid(z, z)).reshape(2, -1), np.outer(w, w).ravel() / (2 * np.pi)
    scatter = np.sqrt(1 - (LOADINGS**2).sum(1))[:, None]
    score = (LOADINGS @ s - beta.detach().numpy()[:, None]) / scatter
    P = stats.norm.cdf(score)  # equation 22

    def vector(replaced=None):
        p = np.ones((1, len(w)))
        for i in range(3):
            p = np.r_[p, -p] if i == replaced else np.r_[p * P[i], p * (1 - P[i])]
        return p

    np.testing.assert_allclose(system.probability_vector().detach(), vector() @ w, rtol=1e-8)
    assert system.pf.item() == pytest.approx(c @ vector() @ w, rel=1e-9)  # equations 15 and 16
    slopes = -stats.norm.pdf(score) / scatter  # equation 23, with the sign that the paper lacks
    expected = np.array([c @ vector(i) * slopes[i] @ w for i in range(3)])  # equations 19 and 20
    np.testing.assert_allclose(torch.autograd.grad(system.pf, beta)[0], expected, rtol=1e-8)
    p = leaf(stats.norm.sf([1.5, 1.0, 2.0]))
    tr.MSR(
        EVENT, dict(zip("abc", -torch.special.ndtri(p), strict=True)), loadings=LOADINGS
    ).pf.backward()
    np.testing.assert_allclose(
        p.grad, -expected / stats.norm.pdf([1.5, 1.0, 2.0]), rtol=1e-8
    )  # equation 24
    failed = np.array([[not state >> i & 1 for state in range(8)] for i in range(3)])
    np.testing.assert_allclose(
        system.importance(), failed @ (c * (vector() @ w)) / system.pf.item(), rtol=1e-8
    )


def test_independent_components_follow_equation_18():
    p = leaf([0.1, 0.2, 0.3])
    tr.MSR(tr.Series(), -torch.special.ndtri(p)).pf.backward()
    np.testing.assert_allclose(p.grad, [0.56, 0.63, 0.72])


def test_gradient_in_the_correlation():
    def pf(rho):
        return tr.MSR(
            tr.KofN(2),
            [1.0, 1.5, 2.0],
            correlation=torch.eye(3)
            + (
                upper := torch.zeros(3, 3, dtype=rho.dtype).index_put(
                    tuple(torch.triu_indices(3, 3, 1)), rho
                )
            )
            + upper.T,
        ).pf

    assert torch.autograd.gradcheck(pf, leaf([0.5, -0.2, 0.3]), eps=1e-4, atol=1e-8)


def random_correlation(size):
    return np.corrcoef(
        np.random.default_rng(0).standard_normal((size, 3 * size)) + np.linspace(-1, 1, 3 * size)
    )


@pytest.mark.parametrize("event", [tr.Series(), tr.Parallel()])
def test_many_sources_match_scipys_multivariate_normal(event):
    R, beta = random_correlation(7), np.linspace(1.2, 2.2, 7)
    system = tr.MSR(event, beta, correlation=R)
    law = stats.multivariate_normal(cov=R, seed=0)
    law.abseps, law.releps = 1e-9, 1e-4  # SciPy 1.14 does not take them as arguments
    exact = 1 - law.cdf(beta) if isinstance(event, tr.Series) else law.cdf(-beta)
    assert system.loadings.shape[1] > 3 and system.integration_error < 0.01
    assert system.pf.item() == pytest.approx(exact, rel=4 * system.integration_error + 2e-3)


def test_a_fit_with_few_sources_reports_its_error_and_bounds_hold():
    R = random_correlation(6)
    rough, exact = (tr.MSR(tr.Series(), [2.5] * 6, correlation=R, sources=n) for n in (1, None))
    fitted = (rough.loadings @ rough.loadings.T).fill_diagonal_(1).numpy()
    assert (
        rough.fit_error == pytest.approx(np.abs(fitted - R).max())
        and rough.fit_error > 0.01 > exact.fit_error
    )
    (low1, high1), (low2, high2) = exact.bounds(1), exact.bounds(2)
    assert low1 < low2 < exact.pf * 1.001 and exact.pf < high2 < high1
    pair = tr.MSR(tr.Series(), [2.0, 2.5], correlation=0.6)
    assert [bound.item() for bound in pair.bounds()] == pytest.approx(
        [pair.pf.item()] * 2, rel=1e-9
    )


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: tr.MSR("series", [1]), "takes an event"),
        (lambda: tr.MSR(tr.Series(), [1] * 3, correlation=-0.9), "contradicts"),
        (lambda: tr.MSR(tr.Series(), [1] * 2, loadings=[1.0, 0.5]), "less than 1"),
        (lambda: tr.MSR(tr.Series(), [1] * 2, loadings=[0.5]), "one row for each"),
        (lambda: tr.MSR(tr.Series(), [1] * 2, sources=1), "or loadings="),
        (lambda: tr.MSR(tr.Parallel(), [1] * 2).bounds(), "series systems"),
        (lambda: tr.MSR(tr.Series(), [1] * 30).event_vector(), "too many states"),
    ],
)
def test_bad_input_is_named(call, words):
    with pytest.raises(tr.InputError, match=words):
        call()
