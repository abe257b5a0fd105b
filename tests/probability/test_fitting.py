import numpy as np
import pytest
from known import U
from scipy import stats

import torchrel as tr
from torchrel.probability.fits.basis import weibull_basis

DATA = stats.weibull_min(14, scale=520).rvs(60, random_state=1)


def test_fits_match_scipy_and_rank_the_true_family_first():
    fit = tr.fit(DATA)
    laws = {
        "normal": stats.norm,
        "lognormal": stats.lognorm,
        "weibull": stats.weibull_min,
        "gumbel": stats.gumbel_r,
        "gamma": stats.gamma,
    }
    for candidate in fit.candidates:
        law = laws[candidate.family]
        fitted = law(*law.fit(DATA, **({"floc": 0} if law.a == 0 else {})))
        np.testing.assert_allclose(candidate.marginal.cdf(DATA), fitted.cdf(DATA), rtol=1e-4)
        assert candidate.aic == pytest.approx(4 - 2 * fitted.logpdf(DATA).sum(), rel=1e-8)
    assert fit.candidates[0].family == "weibull" and isinstance(fit.best, tr.Weibull)


@pytest.mark.parametrize(("count", "a", "b"), [(10, 3.981, 2.355), (30, 3.064, 1.777)])
def test_basis_values_have_the_tabulated_noncentral_t_factors(count, a, b):
    values, fit = DATA[:count], tr.fit(DATA[:count])
    factors = [(values.mean() - basis) / values.std(ddof=1) for basis in (fit.a_basis, fit.b_basis)]
    assert factors == pytest.approx([a, b], abs=1e-3)


def test_weibull_basis_has_its_confidence():
    law, trials = stats.weibull_min(10), 400
    below = 0
    for values in law.rvs((trials, 12), random_state=2):
        location, spread = stats.gumbel_l.fit(np.log(values))
        below += weibull_basis(values, 1 / spread, np.exp(location), 0.9) < law.ppf(0.1)
    assert abs(below / trials - 0.95) < 4 * (0.95 * 0.05 / trials) ** 0.5


def test_a_target_far_beyond_the_data_is_flagged():
    assert "far beyond the data" in str(tr.fit(DATA, pf=1e-6))
    assert "far beyond" not in str(tr.fit(DATA, pf=0.05))
    problem = tr.Problem(
        random={"u": U}, response=lambda u: 200 + 10 * u, capacity=tr.fit(DATA).best
    )
    assert any("far beyond the data" in note for note in tr.analyze(problem).notes)


def test_unsuitable_data_is_explained():
    assert "not positive" in str(tr.fit(DATA - 500))
    assert "fits badly" in str(tr.fit(np.r_[DATA, DATA + 900]))
    for arguments, words in (
        ({"data": [1, 1, 1]}, "that differ"),
        ({"data": -DATA, "families": ["gamma"]}, "positive values"),
        ({"data": DATA, "families": ["weibul"]}, "did you mean"),
        ({"data": DATA, "decimal": ","}, "go with a file"),
    ):
        with pytest.raises(tr.InputError, match=words):
            tr.fit(**arguments)


def test_masked_values_are_no_samples():
    masked = np.ma.masked_equal([*DATA, -999.0], -999)
    assert tr.fit(masked).a_basis == tr.fit(DATA).a_basis and "1 masked" in str(tr.fit(masked))
    assert tr.Samples(masked).mean.item() == pytest.approx(DATA.mean())
    with pytest.raises(tr.InputError, match="masked entries"):
        tr.Normal(mean=masked, std=1)
    with pytest.raises(tr.ModelError, match="NaN"):
        tr.analyze(tr.Problem(random={"u": U}, limit_state=lambda u: np.ma.sqrt(u.numpy() + 2)))


@pytest.mark.parametrize("scatter", [1e-3, 1e-5, 1e-8, 1e-11])
def test_a_tiny_scatter(scatter):
    values = 7e9 * (1 + scatter * stats.norm.ppf((np.arange(30) + 0.5) / 30))
    fit = tr.fit(values)
    assert fit.best.std.item() == pytest.approx(values.std(), rel=0.01)
    assert all(np.isfinite(c.aic) and c.anderson_darling < 1 for c in fit.candidates)
    if scatter < 1e-4:
        with pytest.raises(tr.InputError, match="too small for a gamma"):
            tr.fit(values, families="gamma")
