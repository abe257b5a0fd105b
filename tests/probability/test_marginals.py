import mpmath
import numpy as np
import pytest
import torch
from known import leaf
from scipy import stats

import torchrel as tr


class Lindley(stats.rv_continuous):
    """An even mixture of the gamma distributions of shapes 1 and 2."""

    def _pdf(self, x):
        return (1 + x) * np.exp(-x) / 2

    def _cdf(self, x):
        return -np.expm1(-x) - x * np.exp(-x) / 2

    def _logsf(self, x):
        return np.log1p(x / 2) - x

    def _stats(self):
        return 1.5, 1.75, None, None


FAMILIES = {
    "normal": (lambda a, b: tr.Normal(mean=a, std=b), stats.norm(3, 2)),
    "lognormal": (
        lambda a, b: tr.LogNormal(log_mean=a, log_std=b / 4),
        stats.lognorm(0.5, scale=np.exp(3)),
    ),
    "gumbel": (lambda a, b: tr.Gumbel(location=a, scale=b), stats.gumbel_r(3, 2)),
    "weibull": (lambda a, b: tr.Weibull(shape=a, scale=b), stats.weibull_min(3, scale=2)),
    "uniform": (lambda a, b: tr.Uniform(low=b - 2, high=a), stats.uniform(0, 3)),
    "exponential": (lambda a, b: tr.Exponential(mean=a * b), stats.expon(scale=6)),
    "gamma": (lambda a, b: tr.Gamma(shape=a, scale=b), stats.gamma(3, scale=2)),
    "beta": (lambda a, b: tr.Beta(a=a, b=b), stats.beta(3, 2)),
    "truncated": (
        lambda a, b: tr.Truncated(tr.Normal(mean=a, std=b), low=b - 2),
        stats.truncnorm(-1.5, np.inf, 3, 2),
    ),
    "largest": (
        lambda a, b: tr.Largest(tr.Gumbel(location=3, scale=b), a),
        stats.gumbel_r(3 + 2 * np.log(3), 2),
    ),
    "smallest": (
        lambda a, b: tr.Smallest(tr.Weibull(shape=3, scale=b), a),
        stats.weibull_min(3, scale=2 / 3 ** (1 / 3)),
    ),
    "smallest gumbel": (lambda a, b: tr.SmallestGumbel(location=a, scale=b), stats.gumbel_l(3, 2)),
    "gev": (lambda a, b: tr.GEV(location=a, scale=b, shape=b / 20), stats.genextreme(-0.1, 3, 2)),
    "frechet": (lambda a, b: tr.Frechet(shape=a, scale=b), stats.invweibull(3, scale=2)),
    "shifted": (
        lambda a, b: tr.Shifted(tr.Weibull(shape=a, scale=2), b - 2),
        stats.weibull_min(3, scale=2),
    ),
    "triangular": (
        lambda a, b: tr.Triangular(low=b - 2, mode=b, high=a),
        stats.triang(2 / 3, 0, 3),
    ),
    "student": (lambda a, b: tr.StudentT(dof=a, location=1, scale=b), stats.t(3, 1, 2)),
    "mixture": (
        lambda a, b: tr.Mixture(
            [tr.Gamma(shape=1, scale=a / 3), tr.Gamma(shape=2, scale=a / 3)], [b / 4, 1 - b / 4]
        ),
        Lindley(a=0)(),
    ),
}
EVERY = {name: (make(3.0, 2.0), law) for name, (make, law) in FAMILIES.items()} | {
    "scipy": (tr.SciPy(stats.logistic(1, 2)), stats.logistic(1, 2)),
}
if hasattr(stats, "Normal"):  # from SciPy 1.15
    EVERY["new scipy"] = (tr.SciPy(stats.Normal(mu=1, sigma=2)), stats.norm(1, 2))
close = np.testing.assert_allclose


@pytest.mark.parametrize("name", EVERY)
def test_matches_scipy(name):
    ours, law = EVERY[name]
    p = np.array([1e-6, 0.01, 0.3, 0.5, 0.9, 0.9999])
    x = law.ppf(p)
    for found, expected in (
        *((ours.cdf(x), p), (ours.sf(x), 1 - p), (ours.pdf(x), law.pdf(x)), (ours.icdf(p), x)),
        *((ours.isf(p), law.isf(p)), (ours.mean, law.mean()), (ours.std, law.std())),
        *((ours.from_normal(stats.norm.ppf(p)), x), (ours.to_normal(x), stats.norm.ppf(p))),
    ):
        close(found, expected, rtol=1e-8, atol=1e-13)
    assert stats.kstest(ours.sample(4000, seed=1), law.cdf).pvalue > 1e-3


@pytest.mark.parametrize("name", EVERY)
@pytest.mark.parametrize("p", [1e-17, 1e-100, 1e-300])
def test_both_tails_return(name, p):
    ours, law = EVERY[name]
    close(ours.cdf(ours.icdf(p)), p, rtol=1e-9)
    if law.support()[1] == np.inf:
        close(ours.sf(ours.isf(p)), p, rtol=1e-9)
        close(law.logsf(ours.isf(p).item()), np.log(p), rtol=1e-9)


def test_bounded_upper_tails_keep_their_digits():
    close(tr.Uniform(low=-1, high=0).isf(1e-300), -1e-300, rtol=1e-10)
    close(tr.Beta(a=2, b=3, low=-1, high=0).sf(-1e-90), 4e-270, rtol=1e-10)
    half = tr.Truncated(tr.Normal(mean=0, std=1), high=0)
    close(half.isf(1e-300), -1e-300 * np.sqrt(np.pi / 2), rtol=1e-10)


def test_values_that_break_other_tools():
    standard = tr.Normal(mean=0, std=1)
    close(standard.cdf(-9), 1.128588406e-19, rtol=1e-9)
    close(standard.cdf(-37), float(mpmath.ncdf(-37)), rtol=1e-11)
    close(standard.icdf(1e-17), -8.4937932, rtol=1e-8)
    close(tr.Gumbel(mean=0.16, std=0.064).from_normal(9), 2.3082672064, rtol=1e-10)
    far = tr.Truncated(standard, low=10, high=39)
    close(far.pdf(10.1), 3.69635285004, rtol=1e-10)
    close(far.sf(far.isf(1e-300)), 1e-300, rtol=1e-8)
    assert standard.mean.dtype == torch.float64
    shape = leaf(2.0)
    tr.Gamma(shape=shape, scale=1).cdf(1.0).backward()
    close(shape.grad, -0.2761960457, rtol=1e-9)


def test_the_far_left_tail_keeps_its_gradient():
    from torchrel.probability.special import normal_log_cdf

    u = leaf(-1e6)
    normal_log_cdf(u).backward()
    close(u.grad, 1e6, rtol=1e-10)


@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.parametrize("function", ["cdf", "sf", "log_pdf", "from_normal"])
def test_gradients_in_value_and_parameters(name, function):
    make, law = FAMILIES[name]
    x = leaf([-4.0, 0.0, 3.0] if function == "from_normal" else law.ppf([0.01, 0.4, 0.99]))
    assert torch.autograd.gradcheck(
        lambda x, a, b: getattr(make(a, b), function)(x),
        (x, leaf(3.0), leaf(2.0)),
        atol=1e-7,
        rtol=1e-5,
    )


@pytest.mark.parametrize("name", EVERY)
def test_second_derivatives_of_the_transform(name):
    assert torch.autograd.gradgradcheck(
        EVERY[name][0].from_normal, (leaf([-2.0, 0.3, 2.5]),), rtol=1e-4
    )


@pytest.mark.parametrize(
    "family",
    [
        tr.Normal,
        tr.LogNormal,
        tr.Gumbel,
        tr.Weibull,
        tr.Uniform,
        tr.Gamma,
        tr.Beta,
        tr.Frechet,
        tr.SmallestGumbel,
        tr.Triangular,
    ],
)
def test_mean_and_deviation_are_kept(family):
    marginal = family(mean=[0.3, 0.5], cov=0.2)
    close(marginal.mean, [0.3, 0.5], rtol=1e-10)
    close(marginal.std, [0.06, 0.1], rtol=1e-9)
    assert torch.autograd.gradcheck(
        lambda m, s: family(mean=m, std=s).from_normal(1.3), (leaf(0.4), leaf(0.1))
    )


@pytest.mark.parametrize("name", FAMILIES)
def test_outside_the_support_nothing_is_nan(name):
    x, a = leaf([-1e4, -1.0, 0.0, 1e4]), leaf(3.0)
    marginal = FAMILIES[name][0](a, 2.0)
    close(marginal.cdf(x).detach(), FAMILIES[name][1].cdf(x.detach()), atol=1e-12)
    (marginal.cdf(x) + marginal.sf(x) * 2).sum().backward()
    assert x.grad.isfinite().all() and a.grad.isfinite()


@pytest.mark.parametrize("name", [name for name in EVERY if name != "truncated"])
def test_any_marginal_can_be_truncated(name):
    ours, law = EVERY[name]
    low, middle, high = law.ppf([0.2, 0.35, 0.7])
    cut = tr.Truncated(ours, low=low, high=high)
    close(cut.cdf(middle), 0.3, rtol=1e-9)
    close(cut.icdf(0.3), middle, rtol=1e-9)


def test_scipy_inverse_is_repaired_in_the_tail():
    class Rough(type(stats.expon)):
        def _isf(self, q):
            return -np.log(1 - (1 - q))

    close(tr.SciPy(Rough(a=0)()).isf(1e-200), 200 * np.log(10), rtol=1e-12)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: tr.Normal(mean=1, std=-2), "std of Normal must be positive"),
        (lambda: tr.Normal(mean=1, sdt=2), "did you mean 'std'"),
        (lambda: tr.Normal(1, 2), "by name"),
        (lambda: tr.Normal(mean=1, std=1, cov=1), "one of std= and cov="),
        (lambda: tr.Normal(mean=0, cov=0.1), "std= instead"),
        (lambda: tr.Normal(mean="a", std=1), "must be a number"),
        (lambda: tr.Normal(mean=float("nan"), std=1), "finite"),
        (lambda: tr.Normal(mean=[1, 2], std=[1, 2, 3]), "one length"),
        (lambda: tr.Gumbel(location=[1, 2], scale=[1, 2, 3]).shape, "one length"),
        (lambda: tr.LogNormal(mean=-1, std=1), "positive"),
        (lambda: tr.Uniform(low=2, high=1), "above its low"),
        (lambda: tr.Uniform(low=[0, 0], high=[1, 1, 1]), "one length"),
        (lambda: tr.Beta(mean=0.5, std=0.6), "std of Beta"),
        (lambda: tr.Beta(mean=2, std=0.1), "between"),
        (lambda: tr.Truncated(tr.Exponential(mean=1), high=-1), "above its low"),
        (lambda: tr.Truncated(3), "continuous marginal"),
        (lambda: tr.SciPy(stats.poisson(3)), "continuous"),
        (lambda: tr.SciPy(stats.gamma), "one value for each"),
        (lambda: tr.SciPy(stats.norm(0, -1)), "rejects"),
        (lambda: tr.Samples([1.0]), "at least two"),
        (lambda: tr.Samples([1.0, 2.0]).pdf(1), "no density"),
        (lambda: tr.Normal(mean=0, std=1).icdf(2), r"\[0, 1\]"),
    ],
)
def test_bad_input_is_named(make, words):
    with pytest.raises(tr.InputError, match=words) as caught:
        make()
    assert "\n" not in str(caught.value)


def test_samples_are_independent_unless_they_share_a_seed():
    first, second = (tr.Normal(mean=0, std=1).sample(4000) for _ in range(2))
    assert abs(np.corrcoef(first, second)[0, 1]) < 7 / 4000**0.5
    assert torch.equal(*(tr.Normal(mean=0, std=1).sample(9, seed=0) for _ in range(2)))


@pytest.mark.skipif(not hasattr(stats, "Binomial"), reason="needs SciPy 1.16")
@pytest.mark.parametrize(("n", "p"), [(10, 0.3), (1, 0.5), (100_000, 0.5), (3, 0.001)])
def test_a_discrete_law_of_the_newer_interface_is_refused(n, p):
    with pytest.raises(tr.InputError, match="continuous"):
        tr.SciPy(stats.Binomial(n=n, p=p))


class Plain(stats.rv_continuous):
    """The logistic law, whose upper tail SciPy then finds as 1 less the rest."""

    def _pdf(self, x):
        return stats.logistic.pdf(x)

    def _cdf(self, x):
        return stats.logistic.cdf(x)


@pytest.mark.parametrize(
    ("law", "low", "exact"),
    [
        (stats.norm(), 40, stats.truncnorm(40, np.inf)),
        (stats.gamma(1), 800, stats.expon(800)),
        (Plain()(), 33, stats.expon(33)),
    ],
)
def test_a_scipy_law_cut_far_in_its_tail(law, low, exact):
    cut, p = tr.Truncated(tr.SciPy(law), low=low), np.array([0.01, 0.5, 0.999])
    np.testing.assert_allclose(cut.icdf(p) - low, exact.ppf(p) - low, rtol=1e-6)
    np.testing.assert_allclose(cut.cdf(exact.ppf(p)), p, rtol=1e-6)
