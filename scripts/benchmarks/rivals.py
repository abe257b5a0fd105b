"""The peers, set up as their experts would: symbolic functions, large blocks, the best solver."""

import contextlib
import io
from unittest import mock

import numpy as np
import openturns as ot
import pystra
from scipy.optimize import minimize

ot.Log.Show(ot.Log.NONE)
BLOCK = 20_000
TEN_BAR = """
var p1 := P1*(1 + eP1); var p2 := P2*(1 + eP2); var r := sqrt(2); var k := (1 + es)/(1 - ef);
{flexibilities}
var a11 := f1 + f3 + f5 + 2*r*(f7 + f8); var a22 := f2 + f4 + f5 + f6 + 2*r*(f9 + f10);
var b1 := r*(p2*f1 - (p1 + 2*p2)*f3 - p2*f5 - 2*r*(p1 + p2)*f7);
var b2 := -r*p2*(f4 + f5) - 4*p2*f9; var d := a11*a22 - f5^2;
var n8 := (b1*a22 - f5*b2)/d; var n10 := (a11*b2 - f5*b1)/d;
var n1 := p2 - n8/r; var n2 := -n10/r; var n3 := -p1 - 2*p2 - n8/r; var n4 := -p2 - n10/r;
var n5 := -p2 - (n8 + n10)/r; var n6 := n2; var n7 := r*(p1 + p2) + n8; var n9 := r*p2 + n10;
"""
MEMBERS = range(1, 11)
STRENGTH = [
    ot.LogNormalMuSigmaOverMu((75 if i == 9 else 25) / 0.87, 0.08).getDistribution()
    for i in MEMBERS
]


class Model:
    """Limit states as formulas, after a common `prelude`."""

    def __init__(self, names, distribution, formulas, prelude=""):
        self.distribution, self.vector = distribution, ot.RandomVector(distribution)

        def function(formula):
            return (
                ot.SymbolicFunction(names, ["g"], f"{prelude} g := {formula};")
                if prelude
                else ot.SymbolicFunction(names, [formula])
            )

        self.modes = [function(formula) for formula in formulas]
        self.system = function(f"min({', '.join(formulas)})")

    def event(self, function):
        return ot.ThresholdEvent(
            ot.CompositeRandomVector(function, self.vector), ot.LessOrEqual(), 0.0
        )


def cantilever(w, t, tip=2.145):
    laws = ot.Normal([500, 1000, 40e3, 2.9e7], [100, 100, 2e3, 1.45e6])
    formulas = [
        f"1 - ({600 / (w * t * t)}*Y + {600 / (w * w * t)}*X)/R",
        f"1 - {4e6 / (tip * w * t)}*sqrt((Y*{t**-2})^2 + (X*{w**-2})^2)/E",
    ]
    return Model(["X", "Y", "R", "E"], laws, formulas)


def ten_bar_inputs(areas):
    names = [
        "ef",
        "P2",
        "P1",
        "eP2",
        "eP1",
        "es",
        *(f"{kind}{i}" for kind in "ve" for i in MEMBERS),
    ]
    load = ot.GumbelMuSigma(100 / 1.5, 10 / 1.5).getDistribution()
    errors = [ot.Uniform(-size, size) for size in (0.2, 0.1, 0.1, 0.05, *[0.04] * 10, *[0.03] * 10)]
    flexibilities = " ".join(
        f"var f{i} := 1/({areas[i - 1]}*(1 + v{i})*(1 + e{i}));" for i in MEMBERS
    )
    return names, [errors[0], load, load, *errors[1:]], TEN_BAR.format(flexibilities=flexibilities)


def ten_bar(areas):
    names, laws, prelude = ten_bar_inputs(areas)
    formulas = [f"1 - k*abs(n{i})*f{i}/s{i}" for i in MEMBERS]
    return Model(
        [*names, *(f"s{i}" for i in MEMBERS)],
        ot.JointDistribution(laws + STRENGTH),
        formulas,
        prelude,
    )


def simulate(event, experiment, error, block):
    algorithm = ot.ProbabilitySimulationAlgorithm(event, experiment)
    algorithm.setBlockSize(block)
    algorithm.setMaximumOuterSampling(10**6)
    algorithm.setMaximumCoefficientOfVariation(error)
    algorithm.run()
    return algorithm.getResult().getProbabilityEstimate()


def crude(model, error):
    return simulate(model.event(model.system), ot.MonteCarloExperiment(), error, BLOCK)


def count_failures(model, samples):
    blocks = (
        np.asarray(model.system(model.distribution.getSample(BLOCK)))
        for _ in range(samples // BLOCK)
    )
    return sum((g <= 0).sum() for g in blocks) / samples


def form(model, function, tolerance=1e-5):
    solver = ot.AbdoRackwitz()
    solver.setStartingPoint(model.distribution.getMean())
    for setter in (
        solver.setMaximumAbsoluteError,
        solver.setMaximumRelativeError,
        solver.setMaximumResidualError,
        solver.setMaximumConstraintError,
    ):
        setter(tolerance)
    solver.setCheckStatus(False)
    algorithm = ot.FORM(solver, model.event(function))
    algorithm.run()
    return algorithm.getResult()


def form_and_importance(model, error, negligible=()):
    """A mixture over the modes' design points. An expert leaves out the `negligible` modes."""
    found = [form(model, mode, 1e-2) for n, mode in enumerate(model.modes) if n not in negligible]
    size = model.distribution.getDimension()
    atoms = [ot.Normal(result.getStandardSpaceDesignPoint(), [1.0] * size) for result in found]
    mixture = ot.Mixture(atoms, [result.getEventProbability() for result in found])
    return simulate(
        ot.StandardEvent(model.event(model.system)),
        ot.ImportanceSamplingExperiment(mixture),
        error,
        500,
    )


def subset(model, error):
    """Sized from a first small run, which is not timed against it."""

    def run(size):
        algorithm = ot.SubsetSampling(model.event(model.system))
        algorithm.setBlockSize(size)
        algorithm.setMaximumOuterSampling(1)
        algorithm.run()
        return algorithm.getResult()

    size = 10 * round(200 * (run(2000).getCoefficientOfVariation() / error) ** 2)
    return lambda: run(size).getProbabilityEstimate()


def pystra_tip(w, t, tip=2.145):
    model, options = pystra.StochasticModel(), pystra.AnalysisOptions()
    for name, mean, std in (("X", 500, 100), ("Y", 1000, 100), ("E", 2.9e7, 1.45e6)):
        model.addVariable(pystra.Normal(name, mean, std))
    state = pystra.LimitState(
        lambda X, Y, E: 1 - 4e6 / (tip * w * t) * np.hypot(Y / t**2, X / w**2) / E
    )
    analysis = pystra.Form(stochastic_model=model, limit_state=state, analysis_options=options)
    with contextlib.redirect_stdout(io.StringIO()):
        analysis.run()
    return analysis.getBeta()


def optimize_ten_bar(start, lengths, samples):
    """SLSQP with finite differences on common Sobol points, with exact capacities."""
    laws = ot.JointDistribution(ten_bar_inputs(start)[1])
    experiment = ot.LowDiscrepancyExperiment(ot.SobolSequence(), laws, samples)
    experiment.setRandomize(True)
    sample = experiment.generate()

    def log_sum(log_areas):
        names, _, prelude = ten_bar_inputs(np.exp(log_areas).tolist())
        terms = (
            f"erfc(({mu} - log(k*abs(n{i})*f{i}))/{sigma * 2**0.5})/2"
            for i, (mu, sigma, _) in enumerate((law.getParameter() for law in STRENGTH), 1)
        )
        return np.log(
            ot.SymbolicFunction(names, ["p"], f"{prelude} p := {' + '.join(terms)};")(
                sample
            ).computeMean()[0]
        )

    z, target = np.log(start), log_sum(np.log(start))
    best = minimize(
        lambda z: np.exp(z) @ lengths / 15e3,
        z,
        jac=lambda z: np.exp(z) * lengths / 15e3,
        method="SLSQP",
        bounds=[(np.log(0.1), np.log(40))] * 10,
        constraints={"type": "ineq", "fun": lambda z: target - log_sum(z)},
        options={"ftol": 1e-6},
    )
    return np.exp(best.x)


def active_learning(limit_state, seed):
    """AK-MCS in two standard normal inputs, with the U function: Pf and the runs.

    It has the published first design of 12 runs, and 2e5 samples, whose own error is 3% here. It
    stops by its default rule.
    """
    from openturns import experimental

    ot.RandomGenerator.SetSeed(seed)
    ot.ResourceMap.SetAsUnsignedInteger(
        "ActiveLearningReliabilityAlgorithm-DefaultSimulationAlgorithmSeed", seed
    )
    model = ot.PythonFunction(2, 1, lambda x: [limit_state(x)])
    first = ot.LHSExperiment(ot.JointDistribution([ot.Uniform(-5, 5)] * 2), 12).generate()
    trend = ot.ConstantBasisFactory(2).build()
    fitter = ot.GaussianProcessFitter(first, model(first), ot.MaternModel([1.0] * 2, 2.5), trend)
    fitter.run()
    output = ot.CompositeRandomVector(model, ot.RandomVector(ot.Normal(2)))
    event = ot.ThresholdEvent(output, ot.LessOrEqual(), 0.0)
    sampling = ot.ProbabilitySimulationAlgorithm(event, ot.MonteCarloExperiment())
    sampling.setBlockSize(BLOCK)
    sampling.setMaximumOuterSampling(10)
    sampling.setMaximumCoefficientOfVariation(0.0)
    criterion = experimental.ActiveLearningUFunction(0.0, 2.0)
    algorithm = experimental.ActiveLearningReliabilityAlgorithm(fitter, sampling, criterion)
    algorithm.setMaximumIterations(200)
    algorithm.run()
    return algorithm.getResult().getProbabilityEstimate(), model.getCallsNumber()


def pymoto_cantilever(shape, tolerance):
    """A function from densities to the compliance of top3D125's cantilever and its gradient.

    It filters, assembles, and solves by pyMOTO's multigrid on three grids, as its examples do.
    """
    with mock.patch("matplotlib.use"):  # it asks for a window, which a server lacks
        import pymoto as pym

    domain = pym.VoxelDomain(*shape)
    wall = domain.nodes[0].ravel()
    force = np.zeros(3 * domain.nnodes)
    force[3 * domain.nodes[-1, :, 0] + 2] = -np.sin(np.linspace(0, np.pi, shape[1] + 1))
    fine = pym.solvers.GeometricMultigrid(domain)
    fine.inner_level = pym.solvers.GeometricMultigrid(fine.sub_domain)
    solver = pym.solvers.CG(preconditioner=fine, tol=tolerance)
    x = pym.Signal("x", np.full(domain.nel, 0.5))
    with pym.Network() as network:
        density = pym.DensityFilter(domain, radius=3**0.5)(x)
        modulus = pym.MathExpression("1e-9 + (1 - 1e-9) * inp0^3")(density)
        stiffness = pym.AssembleStiffness(domain, bc=(3 * wall[:, None] + np.arange(3)).ravel())
        u = pym.LinSolve(hermitian=True, solver=solver)(stiffness(modulus), force)
        compliance = pym.EinSum("i,i->")(u, force)

    def iteration(densities):
        x.state = densities.ravel(order="F")
        network.reset()
        network.response()
        compliance.sensitivity = 1.0
        network.sensitivity()
        return float(compliance.state), x.sensitivity.reshape(shape, order="F")

    return iteration
