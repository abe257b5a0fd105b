"""Ten problems stated for torchrel and for OpenTURNS."""

import math

import openturns as ot
import torch

import torchrel as tr


def normal(mean, std):
    return tr.Normal(mean=mean, std=std), ot.Normal(mean, std)


def lognormal(mean, std):
    return tr.LogNormal(mean=mean, std=std), ot.LogNormalMuSigma(mean, std).getDistribution()


def gumbel(mean, std):
    return tr.Gumbel(mean=mean, std=std), ot.GumbelMuSigma(mean, std).getDistribution()


def weibull(shape, scale):
    return tr.Weibull(shape=shape, scale=scale), ot.WeibullMin(scale, shape)


def gamma(shape, scale):
    return tr.Gamma(shape=shape, scale=scale), ot.Gamma(shape, 1 / scale)


def uniform(low, high):
    return tr.Uniform(low=low, high=high), ot.Uniform(low, high)


def beta(a, b):
    return tr.Beta(a=a, b=b, low=1, high=3), ot.Beta(a, b, 1, 3)


GAUSSIAN = (
    tr.GaussianCopula("a", "b", correlation=0.6),
    ot.NormalCopula(ot.CorrelationMatrix(2, [1, 0.6, 0.6, 1])),
)
CASES = {
    "parabola": ("3 - a + 0.2*b^2 + 0.1*b", [normal(0, 1)] * 2, None),
    "lognormal against Gumbel": ("a - b", [lognormal(10, 1), gumbel(5, 1)], None),
    "beam": (
        "a - 4e6/(21*2.145/2.2)*sqrt((b/13.5)^2 + (c/6.78)^2)",
        [normal(2.9e7, 1.45e6), normal(1000, 100), normal(500, 100)],
        None,
    ),
    "Weibull product": ("a*b - c", [weibull(12, 5), lognormal(2, 0.1), gumbel(4, 0.6)], None),
    "gamma sum": ("30 - a - b", [gamma(3, 2), gamma(5, 1)], None),
    "bounded": ("a*c - b", [beta(4, 3), uniform(2, 6), normal(5, 0.6)], None),
    "Gaussian copula": ("22 - a*b", [lognormal(3, 0.5), gumbel(3, 0.5)], GAUSSIAN),
    "Clayton": (
        "a + b - 13",
        [normal(10, 1), lognormal(8, 1)],
        (tr.ClaytonCopula("a", "b", theta=2), ot.ClaytonCopula(2)),
    ),
    "Frank": (
        "25 - a - b",
        [gumbel(10, 1), normal(8, 1)],
        (tr.FrankCopula("a", "b", theta=4), ot.FrankCopula(4)),
    ),
    "Gumbel copula": (
        "24 - a - b",
        [normal(10, 1), weibull(8, 8)],
        (tr.GumbelCopula("a", "b", theta=1.5), ot.GumbelCopula(1.5)),
    ),
}


def ours(name):
    formula, marginals, copula = CASES[name]
    return tr.Problem(
        random=dict(zip("abc", (pair[0] for pair in marginals), strict=False)),
        dependence=[copula[0]] if copula else [],
        limit_state=lambda **x: eval(formula.replace("^", "**"), {"sqrt": torch.sqrt}, x),
    )


def theirs(name):
    formula, marginals, copula = CASES[name]
    joint = ot.JointDistribution([pair[1] for pair in marginals], *([copula[1]] if copula else []))
    function = ot.SymbolicFunction(list("abc"[: len(marginals)]), [formula])
    event = ot.ThresholdEvent(
        ot.CompositeRandomVector(function, ot.RandomVector(joint)), ot.LessOrEqual(), 0
    )
    solver = ot.Cobyla()
    solver.setStartingPoint(joint.getMean())
    solver.setMaximumCallsNumber(20_000)
    solver.setMaximumIterationNumber(20_000)
    solver.setMaximumConstraintError(1e-9 * max(1, math.fabs(function(joint.getMean())[0])))
    for setter in (
        solver.setMaximumAbsoluteError,
        solver.setMaximumRelativeError,
        solver.setMaximumResidualError,
    ):
        setter(1e-10)
    sorm = ot.SORM(solver, event)
    sorm.run()
    return sorm.getResult()
