import numpy as np
import openturns as ot
import pytest
import torch

from torchrel.surrogates.process import GaussianProcess
from torchrel.surrogates.regression import Data, fitted

LENGTHS = torch.tensor([0.8, 1.7], dtype=torch.float64)
NUGGET = torch.tensor(1e-12, dtype=torch.float64)


def points(count, seed=0):
    return torch.tensor(np.random.default_rng(seed).uniform(-2, 2, (count, 2)))


def wavy(x):
    return (2 * x[:, 0]).sin() + x[:, 0] * x[:, 1] ** 2


def slopes(x):
    return torch.func.grad(lambda x: wavy(x).sum())(x)


@pytest.mark.parametrize(
    ("kernel", "theirs"),
    [
        ("gaussian", ot.SquaredExponential(LENGTHS.tolist())),
        ("matern52", ot.MaternModel(LENGTHS.tolist(), 2.5)),
    ],
)
def test_against_openturns(kernel, theirs):
    x, new = points(15), points(6, 1)
    ours = GaussianProcess(x, wavy(x), x[:0], kernel, LENGTHS, NUGGET)
    theirs.setAmplitude([ours.variance.sqrt().item()])
    trend = ot.LinearBasisFactory(2).build()
    fitter = ot.GaussianProcessFitter(x.numpy(), wavy(x)[:, None].numpy(), theirs, trend)
    fitter.setOptimizeParameters(False)
    fitter.run()
    regression = ot.GaussianProcessRegression(fitter.getResult())
    regression.run()
    posterior = ot.GaussianProcessConditionalCovariance(regression.getResult())
    mean, deviation = ours.predict(new)
    covariance = np.array(posterior.getConditionalCovariance(ot.Sample(new.numpy())))
    assert mean.tolist() == pytest.approx(np.ravel(posterior.getConditionalMean(new.numpy())))
    assert ours.covariance(new).numpy() == pytest.approx(covariance, rel=1e-4, abs=1e-8)
    assert (deviation**2).tolist() == pytest.approx(covariance.diagonal(), rel=1e-4)


@pytest.mark.parametrize("sloped", [0, 3])
def test_leave_one_out_equals_a_refit(sloped):
    x = points(12)
    known = slopes(x)[12 - sloped :]
    errors, _ = GaussianProcess(x, wavy(x), known, "matern52", LENGTHS, NUGGET).leave_one_out()
    for run, rest, kept in ((0, x[1:], known), (11, x[:-1], known[:-1])):
        refit = GaussianProcess(rest, wavy(rest), kept, "matern52", LENGTHS, NUGGET)
        assert errors[run].item() == pytest.approx((wavy(x) - refit.mean(x))[run].item(), rel=1e-5)


@pytest.mark.parametrize("kernel", ["gaussian", "matern52"])
def test_it_passes_through_values_and_slopes(kernel):
    x = points(8)
    process = GaussianProcess(x, wavy(x), slopes(x), kernel, LENGTHS, NUGGET)
    step = 1e-5 * torch.eye(2, dtype=torch.float64)
    differences = torch.stack([process.mean(x + h) - process.mean(x - h) for h in step], 1) / 2e-5
    assert torch.allclose(process.mean(x), wavy(x)) and torch.allclose(
        differences, slopes(x), atol=1e-4
    )


@pytest.mark.parametrize(
    ("function", "error"),
    [
        (wavy, 0.05),
        (lambda x: wavy(x).round(decimals=1), 0.1),
        (lambda x: x[:, 0].abs() + x[:, 1], 0.05),
        (lambda x: (6 * x[:, 0] + 3 * x[:, 1]).exp(), 0.1),
        (lambda x: 1e9 + 1e-2 * x[:, 0], 1e-3),
    ],
    ids=["smooth", "few digits", "kink", "decades", "offset"],
)
def test_a_fit_is_sound_with_near_duplicates(function, error):
    x, new = points(60), 0.8 * points(200, 1)
    x = torch.cat([x, x[:5] + 1e-12, x[:5]])
    regression = fitted(Data(x, function(x), x[:0]))
    mean, deviation = regression.predict(new)
    true = regression.form.output(function(new))
    assert (mean - true).square().mean().sqrt() < error
    assert ((mean - true).abs() <= 3 * deviation + 1e-4).double().mean() > 0.9
