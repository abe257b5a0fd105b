import numpy as np
import pytest
import torch
from by_numpy import frame_pf, tower_pf
from known import U, beam, leaf
from scipy import optimize, stats
from torchrel.problems import get

import torchrel as tr
from torchrel.optimization.derivatives import finite_jacobian
from torchrel.optimization.models.union import Union

sf, isf = stats.norm.sf, stats.norm.isf


@pytest.mark.parametrize(
    ("name", "most", "pf"), [("tower", 749, tower_pf), ("frame", 2950, frame_pf)]
)
def test_natural_structures_land_on_their_target(name, most, pf):
    best = tr.optimize(get(name), check=False)
    assert best.method == "sora-corrected" and best.cost < most and best.assessments <= 4
    assert isf(pf(*best.design.values())) == pytest.approx(3, abs=0.02)


def hangers(capacity, count=20, hidden=False, **changes):
    """Bars that carry 1 to 3 times one load, whose logarithm has a deviation of 0.2."""
    shares = torch.linspace(1, 3, count, dtype=torch.float64)

    def response(A, P):
        stress = P[:, None] * shares / A
        return stress.amax(-1) if hidden else stress

    return tr.Problem(
        design={"A": tr.Design([5.0] * count, bounds=(0.5, 50))},
        random={"P": tr.LogNormal(log_mean=0, log_std=0.2)},
        response=response,
        capacity=capacity,
        cost=lambda A: A.sum(),
        targets=[tr.Target(beta=3)],
    ).replace(**changes)


STRENGTH = tr.LogNormal(log_mean=0, log_std=0.1)


@pytest.mark.parametrize("hidden", [False, True])
@pytest.mark.parametrize(
    ("capacity", "scatter"), [(tr.Shared(STRENGTH), np.hypot(0.2, 0.1)), (1, 0.2)]
)
def test_modes_that_tie_end_fully_stressed(capacity, scatter, hidden):
    best = tr.optimize(hangers(capacity, hidden=hidden))
    assert best.cost == pytest.approx(40 * np.exp(3 * scatter), rel=3e-3) and best.check.met
    assert best.assessments <= 6


def test_independent_strengths_share_the_risk_as_quadrature_says():
    u, weights = np.polynomial.hermite_e.hermegauss(120)
    shares = np.linspace(1, 3, 20)

    def beta(logs):
        holds = stats.norm.logcdf((logs[:, None] - 0.2 * u) / 0.1).sum(0)
        return isf(-np.expm1(holds) @ weights / weights.sum())

    exact = optimize.minimize(
        lambda logs: shares @ np.exp(logs) / 80,
        np.full(20, 0.8),
        constraints={"type": "ineq", "fun": lambda logs: beta(logs) - 3},
    )
    best = tr.optimize(hangers(STRENGTH), check=False)
    assert best.cost == pytest.approx(80 * exact.fun, rel=2e-3)
    assert beta(np.log(best.design["A"].numpy() / shares)) == pytest.approx(3, abs=0.01)


def test_a_capacity_known_by_samples_is_optimized():
    strengths = np.exp(0.1 * stats.norm.ppf((np.arange(400) + 0.5) / 400))
    best = tr.optimize(hangers(tr.Shared(tr.Samples(strengths)), count=3))
    logs = np.log(best.design["A"].numpy() / [1, 2, 3]).min() + np.log(strengths)
    assert sf(logs / 0.2).mean() == pytest.approx(sf(3), rel=0.03) and best.success


def test_a_load_that_acts_either_way_gets_a_plane_for_each():
    problem = tr.Problem(
        design={"r": tr.Design(6.0, bounds=(1, 9)), "offset": tr.Design(1.5, bounds=(-2, 2))},
        random={"u": U},
        response=lambda u, offset: (u + offset - 0.3).abs(),
        capacity=lambda r: r,
        cost=lambda r: r,
        targets=[tr.Target(pf=1e-3)],
    )
    best = tr.optimize(problem, check=False)
    assert [v.item() for v in best.design.values()] == pytest.approx([isf(5e-4), 0.3], abs=0.02)


def two_of_three():
    return tr.Problem(
        design={"d": tr.Design([3.0, 2.0, 4.0], bounds=(0, 6))},
        random={"u": tr.Normal(mean=[0.0] * 3, std=1)},
        limit_state=lambda d, u: d - u,
        system=tr.KofN(2),
        cost=lambda d: (d**2).sum(),
        targets=[tr.Target(pf=1e-3)],
    )


def test_two_of_three():
    each = optimize.brentq(lambda b: stats.binom.sf(1, 3, sf(b)) - 1e-3, 1, 3)
    assert tr.optimize(two_of_three()).cost == pytest.approx(3 * each**2, rel=5e-3)


def test_a_mode_with_no_scatter_and_a_constraint_are_kept():
    problem = tr.Problem(
        design={"d": tr.Design([6.0, 6.0, 6.0], bounds=(0.1, 9))},
        random={"u": U},
        limit_state=lambda d, u: {"random": d[0] - u, "certain": d[1] - 2},
        constraints=lambda d: d[2] - d[0] / 2,
        cost=lambda d: d.sum(),
        targets=[tr.Target(beta=3)],
    )
    best = tr.optimize(problem)
    assert best.design["d"].tolist() == pytest.approx([3, 2, 1.5], abs=0.03) and best.check.met


def test_a_model_with_no_slope_goes_on_by_sampling():
    problem = tr.Problem(
        design={"m": tr.Design(3.0, bounds=(0, 10))},
        random={"x": lambda m: tr.Normal(mean=m, std=1)},
        limit_state=lambda x: torch.where(x > 0, 1.0, -1.0),
        cost=lambda m: m,
        targets=[tr.Target(beta=2.5)],
    )
    best = tr.optimize(problem)
    assert best.cost == pytest.approx(2.5, abs=0.01) and "sampling finished" in str(best)


@pytest.mark.parametrize("correlation", [0.0, 0.5, 0.9, 1.0])
def test_a_union_shares_its_probability_as_quadrature_says(correlation):
    beta = np.array([3.0, 3.1, 3.2, 3.5])
    alpha = np.c_[np.full(4, correlation**0.5), (1 - correlation) ** 0.5 * np.eye(4)]
    union = Union(alpha, beta, np.random.default_rng(0))
    log_pf, shares = union(stats.norm.logsf(beta))

    def exact(b):
        if correlation == 1:
            return np.log(sf(b.min()))
        u, weights = np.polynomial.hermite_e.hermegauss(200)
        holds = stats.norm.logcdf((b[:, None] - alpha[0, 0] * u) / alpha[0, 1]).sum(0)
        return np.log(-np.expm1(holds) @ weights / weights.sum())

    slopes = np.array([exact(beta - 1e-5 * e) - exact(beta) for e in np.eye(4)])
    slopes /= stats.norm.pdf(beta) / sf(beta)
    assert log_pf == pytest.approx(exact(beta), abs=0.08)
    assert shares == pytest.approx(slopes / slopes.sum(), abs=0.04)


def test_forward_mode_is_not_fooled_by_a_backward_pass_in_numpy():
    class Squares(torch.autograd.Function):
        @staticmethod
        def forward(ctx, x):
            ctx.x = x.detach().numpy()
            return x**2

        @staticmethod
        def backward(ctx, grad):
            return torch.from_numpy(2 * ctx.x * grad.detach().numpy())

    x, matrix = leaf([1.0, 2.0]), torch.arange(12.0, dtype=torch.float64).reshape(6, 2)
    found = finite_jacobian(matrix @ (Squares.apply(x) + x), x)
    np.testing.assert_allclose(found, matrix * torch.tensor([3, 5]))


def kinked():
    """Fails only where both parts do, so the design point lies on a corner."""
    return tr.Problem(
        design={"d": tr.Design([3.0, 3.0], bounds=(0.5, 5))},
        random={"u": tr.Normal(mean=[0.0] * 2, std=1)},
        limit_state=lambda d, u: (d - u).amax(-1),
        cost=lambda d: (d**2).sum(),
        targets=[tr.Target(pf=1e-3)],
    )


def test_a_corner_is_optimized_by_default():
    assert tr.optimize(kinked()).cost == pytest.approx(2 * isf(1e-3**0.5) ** 2, rel=0.01)


@pytest.mark.parametrize(
    ("problem", "method"), [(kinked, "ria"), (two_of_three, "sora"), (two_of_three, "pma")]
)
def test_a_target_that_the_start_meets_is_never_unreachable(problem, method):
    try:
        outcome = str(tr.optimize(problem(), method, check=False))
    except tr.ConvergenceError as error:
        outcome = str(error)
    assert "unreachable" not in outcome


def two_valleys():
    """β has a local peak of 2 near the start, and reaches 3 only from d = 8 on."""
    return tr.Problem(
        design={"d": tr.Design(2.2, bounds=(1, 10))},
        random={"u": U},
        limit_state=lambda d, u: 2 * torch.exp(-((d - 2) ** 2)) + 1.5 * (d - 6).clamp(min=0) - u,
        cost=lambda d: d,
        targets=[tr.Target(beta=3)],
    )


@pytest.mark.parametrize("method", ["ria", "sora", "sampling", "sora-corrected"])
def test_a_method_that_is_stuck_says_so(method):
    with pytest.raises(tr.ConvergenceError, match=r"is stuck.*can be reached.*upper bounds"):
        tr.optimize(two_valleys(), method)


def test_the_default_goes_on_from_another_start():
    best = tr.optimize(two_valleys())
    assert best.cost == pytest.approx(8, abs=0.01) and "another start" in str(best)


def test_unreachable_safety_factors_are_named():
    narrow = beam().replace(design={"w": tr.Design(2, (1, 2.2)), "t": tr.Design(3, (1, 3.2))})
    with pytest.raises(tr.ConvergenceError, match=r"safety factors.*unreachable"):
        tr.optimize(narrow, "deterministic")


def test_sora_settles_where_its_design_point_swings():
    problem = tr.Problem(
        design={"d": tr.Design([5.0, 0.8], bounds=(-9, 9))},
        random={"u": tr.Normal(mean=[0.0] * 2, std=1)},
        limit_state=lambda d, u: d[0] - u[:, 0] - d[1] * u[:, 1],
        cost=lambda d: d[0] + 0.5 * (d[1] - 1) ** 2,
        targets=[tr.Target(beta=3)],
    )
    exact = optimize.minimize_scalar(lambda b: 3 * np.hypot(1, b) + 0.5 * (b - 1) ** 2).fun
    for method in ("sora", "auto"):
        assert tr.optimize(problem, method, check=False).cost == pytest.approx(exact, rel=2e-3)
