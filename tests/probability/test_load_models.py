"""Counts, mixtures, characteristic values and censored fits. `test_marginals` has the others."""

import numpy as np
import pytest
import torch
from known import U, agrees, leaf
from scipy import stats

import torchrel as tr

close = np.testing.assert_allclose


@pytest.mark.parametrize(
    ("ours", "law"),
    [
        (tr.Poisson(mean=3.5), stats.poisson(3.5)),
        (tr.Poisson(mean=2e4), stats.poisson(2e4)),
        (tr.Binomial(n=400, probability=0.1), stats.binom(400, 0.1)),
        (
            tr.Categorical([5, 1, 2], [0.2, 0.5, 0.3]),
            stats.rv_discrete(values=([1, 2, 5], [0.5, 0.3, 0.2])),
        ),
    ],
)
def test_counts_and_categories_match_scipy(ours, law):
    p = np.array([1e-12, 0.01, 0.31, 0.6, 0.9999])
    x = law.ppf(p)
    for found, expected in (
        *((ours.icdf(p), x), (ours.isf(p), law.isf(p)), (ours.cdf(x + 0.5), law.cdf(x))),
        *((ours.sf(x), law.sf(x)), (ours.pdf(x), law.pmf(x)), (ours.std, law.std())),
    ):
        close(found, expected, rtol=1e-8, atol=1e-15)
    far = ours.isf(1e-300)
    assert ours.sf(far) <= 1e-300 < ours.sf(far - 1)


def test_a_load_that_is_usually_absent():
    snow = tr.Mixture([0, tr.Gumbel(location=3, scale=2)], [0.9, 0.1])
    law = stats.gumbel_r(3, 2)
    close(snow.isf([1e-200, 0.05, 0.3, 0.7]), [*law.isf([1e-199, 0.5]), 0, 0], rtol=1e-10)
    close(snow.mean, 0.1 * law.mean())
    close(tr.Largest(snow, 50).cdf([0.0, 9.0]), (0.9 + 0.1 * law.cdf([0, 9])) ** 50)


@pytest.mark.parametrize("capacity", [tr.Normal(mean=8, std=1e-3), 8.0])
def test_gradients_in_probabilities_that_no_sample_moves_with(capacity):
    weight, location, rate = leaf(0.1), leaf(3.0), leaf(3.0)
    mixed = tr.Mixture(
        [0, tr.Gumbel(location=location, scale=2)], torch.stack([1 - weight, weight])
    )
    law = stats.gumbel_r(3, 2)
    for marginal, exact, slopes in (
        (mixed, 0.1 * law.sf(8), {weight: law.sf(8), location: 0.1 * law.pdf(8)}),
        (
            tr.Shifted(tr.Poisson(mean=rate), 0.5),
            stats.poisson(3).sf(7),
            {rate: stats.poisson(3).pmf(7)},
        ),
    ):
        found = tr.analyze(
            tr.Problem(random={"S": marginal}, response=lambda S: S, capacity=capacity)
        )
        assert agrees(found, exact)
        for tensor, slope in slopes.items():
            (ours,) = torch.autograd.grad(found.pf, tensor, retain_graph=True)
            assert ours.item() == pytest.approx(slope, rel=0.06)


def test_a_stepped_capacity_and_a_stepped_load_in_an_optimization():
    grades = tr.Categorical([2.0, 3.0], [0.1, 0.9])
    problem = tr.Problem(
        design={"a": tr.Design(3, (0.5, 9))},
        random={"u": U, "extra": tr.Mixture([0, tr.Uniform(low=0, high=1e-9)], [0.5, 0.5])},
        response=lambda a, u, extra: (u + extra) / a,
        capacity=grades,
        cost=lambda a: a,
        targets=tr.Target(pf=1e-3),
    )
    a = tr.optimize(problem).design["a"].item()
    assert 0.1 * stats.norm.sf(2 * a) + 0.9 * stats.norm.sf(3 * a) == pytest.approx(1e-3, rel=0.04)
    with pytest.raises(tr.InputError, match="needs smooth marginals, not Mixture"):
        tr.analyze(problem, "form")


def test_a_gradient_that_cannot_be_had_is_refused():
    inner = tr.Mixture([tr.Uniform(low=1, high=leaf(2.0)), tr.Normal(mean=1, std=1)], [0.5, 0.5])
    for marginal in (tr.Mixture([0, inner], [0.5, 0.5]), tr.Largest(tr.Poisson(mean=leaf(1.0)), 3)):
        with pytest.raises(tr.GradientError, match="values jump"):
            tr.analyze(tr.Problem(random={"S": marginal}, limit_state=lambda S: 1.5 - S))


FAMILIES = {
    **{
        family: {}
        for family in (tr.Normal, tr.LogNormal, tr.Gumbel, tr.Weibull, tr.Uniform, tr.Gamma)
    },
    **{family: {} for family in (tr.SmallestGumbel, tr.Frechet, tr.Triangular)},
    tr.GEV: {"shape": 0.1},
    tr.StudentT: {"dof": 5},
    tr.Beta: {"high": 300},
}


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize(("fractile", "scatter"), [(0.05, "cov"), (0.98, "cov"), (0.98, "std")])
def test_a_characteristic_value(family, fractile, scatter):
    def made(value, spread):
        return family(
            characteristic=value, fractile=fractile, **{scatter: spread}, **FAMILIES[family]
        )

    marginal = made([10.0, 12.0], 0.3)
    close(marginal.icdf(fractile), [10, 12], rtol=1e-10)
    close(marginal.std / (marginal.mean if scatter == "cov" else 1), [0.3, 0.3], rtol=1e-9)
    assert torch.autograd.gradcheck(lambda *given: made(*given).mean, (leaf(10.0), leaf(0.3)))
    close(tr.Exponential(characteristic=10, fractile=fractile).icdf(fractile), 10)


@pytest.mark.parametrize("shape", [-0.3, -1e-3, 0.0, 1e-9, 0.02, 0.45])
def test_the_gev_through_a_shape_of_zero(shape):
    ours = tr.GEV(location=1, scale=2, shape=shape)
    p = np.array([1e-9, 0.5, 0.999])
    close(ours.icdf(p), stats.genextreme(-shape, 1, 2).ppf(p), rtol=1e-10)
    if shape < 0.1:
        close(ours.moments(), tr.Marginal.moments(ours), rtol=1e-9)
    assert torch.autograd.gradcheck(
        lambda xi: tr.GEV(mean=1, std=2, shape=xi).cdf(3.0), leaf(shape)
    )


@pytest.mark.parametrize(
    ("family", "law", "fixed", "named"),
    [
        ("normal", stats.norm, {}, lambda m, s: (m, s)),
        ("lognormal", stats.lognorm, {"floc": 0}, lambda s, _, scale: (np.log(scale), s)),
        ("weibull", stats.weibull_min, {"floc": 0}, lambda k, _, scale: (k, scale)),
        ("gumbel", stats.gumbel_r, {}, lambda m, s: (m, s)),
        ("gamma", stats.gamma, {"floc": 0}, lambda k, _, scale: (k, scale)),
    ],
)
def test_a_censored_fit_agrees_with_scipy(family, law, fixed, named):
    lives = 5 * np.random.default_rng(0).weibull(2.5, 80)
    sides = (lives > 5) * 1 - (lives < 1.5)
    values = lives.clip(1.5, 5)
    data = stats.CensoredData(values[sides == 0], left=values[sides < 0], right=values[sides > 0])
    (ours,) = tr.fit(values, censored=sides, families=family).candidates
    close(list(ours.parameters.values()), named(*law.fit(data, **fixed)), rtol=2e-4)
    assert np.isnan(ours.b_basis)


def test_run_outs_from_a_file(tmp_path):
    lives = [3.1, 5.0, 2.2, 4.0, 5.0, 3.7]
    flags = ["", "yes", "0", "no", "1", ""]
    path = tmp_path / "lives.csv"
    path.write_text(
        "life,run-out\n" + "\n".join(f"{a},{b}" for a, b in zip(lives, flags, strict=True))
    )
    fit = tr.fit(path, censored="run-out")
    assert fit.best.mean == tr.fit(lives, censored=np.array(lives) == 5).best.mean
    assert len(tr.report.plot_fit(fit).lines[-1].get_xdata()) == 4
    path.write_text(path.read_text().replace("yes", "maybe"))
    with pytest.raises(tr.InputError, match=r"row 3.*no flag"):
        tr.fit(path, censored="run-out")


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: tr.Largest(3, 2), "takes a marginal"),
        (lambda: tr.Smallest(U, 0), "n of Smallest"),
        (lambda: tr.Shifted(1, 2), "takes a marginal"),
        (lambda: tr.GEV(mean=1, std=1), "needs shape="),
        (lambda: tr.GEV(mean=1, std=1, shape=0.6), "under 0.5"),
        (lambda: tr.StudentT(mean=1, std=1), "needs dof="),
        (lambda: tr.StudentT(mean=1, std=1, dof=2), "above 2"),
        (lambda: tr.Triangular(low=0, mode=3, high=2), "mode of Triangular"),
        (lambda: tr.Mixture([0, U], [0.5, 0.6]), "sum to 1"),
        (lambda: tr.Mixture([0, U], [1.0]), "2 probabilities"),
        (lambda: tr.Mixture(U, [1.0]), "a list"),
        (lambda: tr.Mixture([tr.Poisson(mean=1)], [1.0]), "continuous marginals"),
        (lambda: tr.Categorical([1, 1], [0.5, 0.5]), "all differ"),
        (lambda: tr.Poisson(mean=[1, 2]), "one number"),
        (lambda: tr.Binomial(n=3, probability=1), "between 0 and 1"),
        (lambda: tr.Normal(characteristic=1, cov=0.1), "with fractile="),
        (lambda: tr.Normal(characteristic=1, fractile=0.05, cov=0.7), "smaller scatter"),
        (lambda: tr.Exponential(), "takes mean="),
        (lambda: tr.fit([1, 2, 3], censored=[1, 1, 0]), "two different values"),
        (lambda: tr.fit([1, 2, 3], censored=[1, 0]), "each of the 3"),
        (lambda: tr.fit([1, 2, 3], censored="flag"), "only for a file"),
    ],
)
def test_bad_input(make, words):
    with pytest.raises(tr.InputError, match=words):
        make()
