"""Ties, jumps and stepped capacities: each gradient against a closed form or a quadrature."""

import numpy as np
import pytest
import torch
from known import U, leaf
from scipy import integrate, optimize, stats

import torchrel as tr
from torchrel.analysis.sampling import missing_terms, smoothed_step
from torchrel.analysis.sampling.jumps import Roughness
from torchrel.engine.capacities import Capacities

norm = stats.norm
LOAD = tr.Normal(mean=10, std=2)
STRENGTH = tr.Normal(mean=5, std=0.7)


def assert_slope(found, tensor, exact, precision=0.15):
    (slope,) = torch.autograd.grad(found.pf, tensor, retain_graph=True)
    error = found.gradient_stderr(tensor).numpy()
    assert (abs(slope.numpy() - exact) <= 4.5 * error + 0.01 * np.abs(exact)).all(), (slope, exact)
    assert (error <= precision * np.abs(exact).max()).all(), (error, exact)


def central(function, x, step=1e-4):
    return (function(x + step) - function(x - step)) / (2 * step)


def bars(factors, **more):
    """Each fails at a load of 4 A over its factor."""
    factors = torch.as_tensor(factors, dtype=torch.float64)
    stated = {"response": lambda S, A: (2 * S / A)[:, None] * factors, "capacity": 8.0}
    return tr.Problem(design={"A": tr.Design(4.0)}, random={"S": LOAD}, **stated | more)


STATIONS = [4 * x * (1 - x) for x in np.linspace(0, 1, 51)]
METHODS = [tr.Auto(), tr.MonteCarlo(samples=2**18), tr.Subset(rel_error=0.1), tr.LineSampling()]


@pytest.mark.parametrize("method", METHODS, ids=lambda method: method.name)
@pytest.mark.parametrize("factors", [[1.0] * 9, [1, 1 - 1e-15, 1 - 1e-7, 0.999], STATIONS])
def test_a_failure_of_tied_modes_counts_once(method, factors):
    found = tr.analyze(bars(factors), method, design={"A": (A := leaf(4.0))})
    assert_slope(found, A, -2 * norm.pdf(3))


@pytest.mark.parametrize("system", [tr.KofN(3), tr.Parallel()])
def test_k_of_n_tied_modes(system):
    found = tr.analyze(bars([1.0] * 5, system=system), design={"A": (A := leaf(4.0))})
    assert_slope(found, A, -2 * norm.pdf(3))


@pytest.mark.parametrize(
    ("system", "share"),
    [
        (tr.Series(), norm.sf(-1)),
        (tr.KofN(2), 1),
        (tr.KofN(4), norm.cdf(-1)),
        (tr.Parallel(), norm.cdf(-1)),
    ],
)
def test_ties_beside_a_random_capacity(system, share):
    """The other mode fails with the probability Φ(-1), whatever the load."""
    problem = bars(
        [],
        response=lambda S, A: {"tied": (2 * S / A)[:, None].expand(-1, 3), "other": 0 * S - 1},
        capacity={"tied": 8.0, "other": U},
        system=system,
    )
    found = tr.analyze(problem, "conditional", design={"A": (A := leaf(4.0))}, samples=2**17)
    assert_slope(found, A, -2 * norm.pdf(3) * share)


@pytest.mark.parametrize("method", ["auto", "line"])
def test_at_a_kink_the_slope_is_the_mean_despite_rounding(method):
    rounding = torch.tensor([1, 1 + 1e-14, 1 - 1e-14], dtype=torch.float64)
    problem = bars([], response=lambda S, A: 2 * S[:, None] / A * rounding)
    problem = problem.replace(design={"A": tr.Design([4.0] * 3)})
    found = tr.analyze(problem, method, design={"A": (A := leaf([4.0] * 3))})
    assert_slope(found, A, np.full(3, -2 * norm.pdf(3) / 3))


def test_a_tie_in_another_cut_set_takes_no_share():
    problem = tr.Problem(
        design={"a": tr.Design(2.0), "c": tr.Design(2.0)},
        random={"x": U, "y": U},
        limit_state=lambda a, c, x, y: {"a": a - x, "b": -y, "c": c - x, "d": 9 - y},
        system=tr.CutSets(["a", "b"], ["c", "d"]),
    )
    found = tr.analyze(problem, design={"a": (a := leaf(2.0)), "c": 2.0})
    assert_slope(found, a, -norm.pdf(2) / 2)


def test_many_modes_in_parallel_narrow_the_step():
    problem = tr.Problem(
        design={"d": tr.Design(0.0)},
        random={"u": tr.Normal(mean=[0.0] * 8, std=1)},
        limit_state=lambda d, u: d - u,
        system=tr.Parallel(),
    )
    found = tr.analyze(problem, "mc", design={"d": (d := leaf(0.0))}, samples=2**20)
    assert_slope(found, d, -8 * norm.pdf(0) / 2**7, precision=0.04)


def test_an_atom_near_the_limit_has_no_slope():
    """Most failures lie deep, so the width that their depth gives would reach the atom."""
    load = tr.Mixture([1.95, tr.Normal(mean=2, std=1)], [0.5, 0.5])
    problem = tr.Problem(
        design={"d": tr.Design(2)}, random={"x": load}, limit_state=lambda d, x: d - x
    )
    found = tr.analyze(problem, "mc", design={"d": (d := leaf(2.0))}, samples=2**15)
    assert_slope(found, d, -norm.pdf(0) / 2)


@pytest.mark.parametrize("seed", range(3))
def test_deep_failures_do_not_widen_the_step_past_the_safe_side(seed):
    """Just beyond its limit, the response grows twenty times as fast."""
    problem = tr.Problem(
        design={"w": tr.Design(1.0)},
        random={"x": U},
        response=lambda w, x: x / w + 19 * (x / w - 2.5).relu(),
        capacity=2.4,
    )
    found = tr.analyze(problem, design={"w": (w := leaf(1.0))}, seed=seed, rel_error=0.003)
    assert_slope(found, w, -2.4 * norm.pdf(2.4), precision=0.05)


def test_the_least_of_two_margins_in_different_units():
    limit = leaf(0.0)
    problem = tr.Problem(
        design={"a": tr.Design(2.5), "b": tr.Design(2.5)},
        random={"x": U, "y": U},
        response=lambda a, b, x, y: torch.maximum(1e4 * (x - a), y - b),
        capacity=limit,
    )
    found = tr.analyze(problem, design={"a": (a := leaf(2.5)), "b": (b := leaf(2.5))})
    for tensor in (a, b):
        assert_slope(found, tensor, -norm.pdf(2.5) * norm.cdf(2.5))
    with pytest.raises(tr.GradientError, match="a mode of its own"):
        torch.autograd.grad(found.pf, limit)
    with pytest.raises(tr.GradientError, match="no second derivative"):
        torch.autograd.functional.hessian(
            lambda a: tr.analyze(problem.replace(capacity=0), design={"a": a}).pf, leaf(2.5)
        )


def stepped_pf(mean=0.1, place=2.0, scale=1.0):
    def integrand(x):
        return norm.pdf(x - mean) * norm.cdf(scale * (x + 3 * (x > place)), 5, 0.7)

    return integrate.quad(integrand, -9, 10, points=[place], epsabs=1e-12)[0]


def stepped(**changes):
    """The response jumps by 3 where X passes `place`."""
    return tr.Problem(
        design={"mean": tr.Design(0.1, bounds=(-1, 1)), "scale": tr.Design(1.0)},
        random={"X": lambda mean: tr.Normal(mean=mean, std=1)},
        response=lambda X, scale: scale * torch.where(X > 2, X + 3, X),
        capacity=STRENGTH,
    ).replace(**changes)


MOVING = {
    "design": {"place": tr.Design(2.0, bounds=(2, 4)), "scale": tr.Design(1.0, bounds=(0.5, 2))},
    "random": {"X": tr.Normal(mean=0.1, std=1)},
    "response": lambda X, place, scale: scale * torch.where(place < X, X + 3, X),
}


@pytest.mark.parametrize("method", ["auto", "importance", tr.Subset(rel_error=0.05)])
@pytest.mark.parametrize("changes", [{}, MOVING], ids=["fixed", "moving"])
def test_a_jump(method, changes):
    problem = stepped(**changes)
    design = {name: leaf(spec.start.item()) for name, spec in problem.design.items()}
    found = tr.analyze(problem, method, design=design)
    for name, value in design.items():
        assert_slope(found, value, central(lambda x, k=name: stepped_pf(**{k: x}), value.item()))


def test_sensitivities_across_a_jump():
    found = tr.sensitivities(stepped())["X"]
    exact = central(lambda mean: norm.isf(stepped_pf(mean)), 0.1)
    assert abs(found.to_mean - exact) < 4.5 * found.to_mean_stderr


@pytest.mark.parametrize(
    "limit_state",
    [
        lambda d, x: torch.where(x > d, -1.0, 1.0) + 0 * d,
        lambda d, x: (d - x).clamp(min=0),
        lambda d, x: ((d - x) * 50).ceil(),
    ],
    ids=["pass or fail", "saturated on the limit", "rounded"],
)
def test_failures_with_no_slope_of_their_own(limit_state):
    problem = tr.Problem(design={"d": tr.Design(2.0)}, random={"x": U}, limit_state=limit_state)
    assert_slope(tr.analyze(problem, design={"d": (d := leaf(2.0))}), d, -norm.pdf(2))


@pytest.mark.parametrize(
    "response",
    [
        lambda x, k: 100 * (x - 1).abs() + k,
        lambda x, k: torch.maximum(x, 30 * x - 40) + k,
        lambda x, k: (2 * x).exp() + torch.sin(9 * x) + k,
        lambda x, k: x + torch.tensor([0.0, 1, 5])[k.long()],
    ],
)
def test_a_kink_or_a_counts_own_steps_are_no_jump(response):
    kinds = tr.Categorical([0, 1, 2], [0.5, 0.3, 0.2])
    s = leaf(1.0)
    problem = tr.Problem(
        random={"x": U, "k": kinds}, response=lambda x, k: s * response(x, k), capacity=STRENGTH
    )
    assert tr.analyze(problem)._plan.roughness == Roughness()


def test_a_design_that_moves_a_range_across_a_jump():
    problem = stepped(
        design={"high": tr.Design(3.0)},
        random={"X": lambda high: tr.Uniform(low=0, high=high)},
        response=lambda X: torch.where(X > 2, 9.0, 0 * X),
    )
    assert_slope(tr.analyze(problem, design={"high": (high := leaf(3.0))}), high, 2 / 9)


def test_what_a_jump_leaves_without_a_gradient_is_refused_alone():
    place, high, strength = leaf(2.0), leaf(9.0), leaf(5.0)
    problem = stepped(
        design={},
        random={"X": tr.Normal(mean=0.1, std=1), "Y": tr.Uniform(low=0, high=high)},
        response=lambda X, Y: torch.where(place < X, X + 3, X) + 0 * place + 0 * Y,
        capacity=tr.Normal(mean=strength, std=0.7),
    )
    found = tr.analyze(problem)
    for tensor in (place, high):
        with pytest.raises(tr.GradientError, match="make that tensor a design variable"):
            torch.autograd.grad(found.pf, tensor, retain_graph=True)
    assert torch.autograd.grad(found.pf, strength)[0] < 0


MANY = MOVING | {
    "design": {"place": tr.Design([2.0] * 101, bounds=(1, 4))},
    "response": lambda X, place: torch.where(place.mean() < X, X + 3, X) + 0 * place.sum(),
}


@pytest.mark.parametrize(
    ("changes", "call", "words"),
    [
        (MANY, lambda p, d: tr.analyze(p, design=d).pf, "over 100 entries"),
        (MOVING, lambda p, d: tr.analyze(p, design=d, max_evaluations=4096).pf, "max_evaluations"),
        (
            MOVING,
            lambda p, d: tr.analyze(p, design=d, max_evaluations=20_000).pf,
            "max_evaluations",
        ),
        (MOVING, lambda p, d: tr.analyze(p, "line", design=d).pf, "method 'line'"),
        (
            MOVING,
            lambda p, d: tr.sweep(p, {"place": d["place"][None]}, "conditional").pf,
            "a sweep",
        ),
        ({}, lambda p, d: tr.sufficiency(p, beta=2, design=d).factor, "a sufficiency factor"),
    ],
)
def test_a_term_that_cannot_be_found_is_refused(changes, call, words):
    problem = stepped(**changes)
    design = {name: spec.start.clone().requires_grad_() for name, spec in problem.design.items()}
    value = call(problem, design)
    with pytest.raises(tr.GradientError, match=words):
        value.sum().backward()


def test_a_spent_budget_leaves_a_continuous_model_its_gradient():
    found = tr.analyze(bars([1.0]), design={"A": (A := leaf(3.0))}, max_evaluations=4096)
    assert found.evaluations <= 4096
    assert_slope(found, A, -2 * norm.pdf(1))


@pytest.mark.parametrize("method", ["auto", "sampling"])
def test_optimize_copes_with_a_jump_that_moves(method):
    def cost(place, scale):
        return place + 2 / scale

    def slack(z):
        return np.log(0.005 / stepped_pf(0.1, *z))

    limits = {"bounds": [(2, 4), (0.5, 2)], "constraints": {"type": "ineq", "fun": slack}}
    problem = stepped(**MOVING, cost=cost, targets=tr.Target(pf=0.005))
    best = tr.optimize(problem, method, start={"place": 3.3})
    end = [value.item() for value in best.design.values()]  # there are two local optima
    least = optimize.minimize(lambda z: cost(*z), end, **limits).fun
    assert best.success and best.cost == pytest.approx(least, rel=0.01)


def test_sampling_reaches_the_optimum_of_two_equal_buckling_modes():
    column = tr.Problem(
        design={"b": tr.Design(3.0, bounds=(1, 9)), "h": tr.Design(5.0, bounds=(1, 9))},
        random={"P": tr.Normal(mean=100, std=20)},
        limit_state=lambda b, h, P: {"x": b * h**3 - P, "y": h * b**3 - P},
        cost=lambda b, h: b * h,
        targets=tr.Target(beta=3),
    )
    best = tr.optimize(column, "sampling")
    assert best.success
    assert [best.design[name].item() for name in "bh"] == pytest.approx([160**0.25] * 2, rel=2e-3)


def against(capacity, load=None, **more):
    load = load or tr.Normal(mean=10, std=1)
    return tr.Problem(random={"S": load}, **{"response": lambda S: S, "capacity": capacity} | more)


def flawed(share):
    return tr.Mixture([0, tr.Normal(mean=15, std=1)], torch.stack([share, 1 - share]))


def poisson_pf(mean):
    counts = np.arange(200)
    return stats.poisson.pmf(counts, mean) @ norm.sf(counts, 10)


STEPPED_CAPACITIES = {
    "mixture": (flawed, 0.01, norm.cdf(5 / 2**0.5)),
    "count": (lambda mean: tr.Poisson(mean=mean), 20.0, central(poisson_pf, 20.0)),
    "category": (
        lambda p: tr.Categorical([11, 14], torch.stack([p, 1 - p])),
        0.1,
        norm.sf(1) - norm.sf(4),
    ),
}


@pytest.mark.parametrize("method", ["auto", tr.Subset(rel_error=0.05)])
@pytest.mark.parametrize("kind", STEPPED_CAPACITIES)
def test_a_capacity_has_a_score(kind, method):
    law, value, exact = STEPPED_CAPACITIES[kind]
    assert_slope(tr.analyze(against(law(value := leaf(value))), method), value, exact)


def test_a_shared_capacity_is_scored_once():
    problem = against(
        tr.Shared(flawed(w := leaf(0.01))), response=lambda S: S[:, None].expand(-1, 3)
    )
    assert_slope(tr.analyze(problem), w, norm.cdf(5 / 2**0.5))


def test_a_count_of_loads_under_subset():
    found = tr.analyze(against(7.5, tr.Poisson(mean=(mean := leaf(2.0)))), "subset", rel_error=0.05)
    assert_slope(found, mean, stats.poisson.pmf(7, 2))


def test_an_alternative_that_no_sample_shows_is_refused():
    found = tr.analyze(against(flawed(w := leaf(1e-9))))
    with pytest.raises(tr.GradientError, match="too rare"):
        torch.autograd.grad(found.pf, w)


def test_a_capacity_with_next_to_no_scatter():
    found = tr.analyze(against(tr.Normal(mean=(mean := leaf(12.0)), std=1e-7)))
    assert_slope(found, mean, -norm.pdf(2))


def test_the_end_of_a_mixtures_part():
    load = tr.Mixture([0, tr.Uniform(low=1, high=(high := leaf(2.0)))], [0.5, 0.5])
    assert_slope(tr.analyze(against(1.5, load)), high, 0.5 * 0.5)


def joint_tail(a, b, rho):
    return stats.multivariate_normal(cov=[[1, rho], [rho, 1]]).cdf([-a, -b])


def test_a_count_under_a_copula():
    def pf(mean=2.0, rho=0.6):
        return joint_tail(norm.isf(stats.poisson.sf(3, mean)), 1, rho)

    mean, rho = leaf(2.0), leaf(0.6)
    problem = tr.Problem(
        random={"n": tr.Poisson(mean=mean), "x": U},
        dependence=tr.GaussianCopula("n", "x", correlation=rho),
        response=lambda n, x: torch.minimum(n - 3.5, x - 1),
        capacity=tr.Normal(mean=0, std=0.02),
    )
    found = tr.analyze(problem, rel_error=0.003)
    assert_slope(found, mean, central(pf, 2.0, 0.01))
    assert_slope(found, rho, central(lambda r: pf(rho=r), 0.6, 0.01))


def test_a_uniforms_bound_in_a_parallel_system_with_a_copula():
    problem = tr.Problem(
        random={"a": tr.Uniform(low=0, high=(high := leaf(2.0))), "b": U},
        dependence=tr.GaussianCopula("a", "b", correlation=0.6),
        limit_state=lambda a, b: {"a": 1.8 - a, "b": 1.5 - b},
        system=tr.Parallel(),
    )
    exact = central(lambda h: joint_tail(norm.ppf(1.8 / h), 1.5, 0.6), 2.0, 0.005)
    assert_slope(tr.analyze(problem, rel_error=0.002), high, exact, precision=0.015)


def test_the_curves_of_a_life_have_gradients():
    times = torch.arange(4.0, dtype=torch.float64)
    problem = tr.Problem(
        design={"d": tr.Design(3.0)},
        random={"x": U},
        limit_state=lambda d, x: d - x[:, None] - 0.4 * times,
        times=times,
    )
    life = tr.analyze(problem, design={"d": (d := leaf(3.0))}).life
    assert_slope(life.cumulative[2], d, -norm.pdf(2.2))
    assert_slope(life.rate[2], d, central(lambda d: 1 - norm.cdf(d - 1.2) / norm.cdf(d - 0.8), 3.0))
    jumping = problem.replace(limit_state=lambda d, x: (x[:, None] + times < d).double() - 0.5)
    with pytest.raises(tr.GradientError, match="curves over time"):
        tr.analyze(jumping, design={"d": d}).life.rate.pf.sum().backward()


def smooth_each_mode(monkeypatch):
    """An event's slope as the sum of its modes', as if they never failed together."""
    whole = smoothed_step._Boundary.__call__

    def each(self, margins, p, tie):
        return margins, whole(self, margins, p, tie)[1].expand_as(margins)

    monkeypatch.setattr(smoothed_step._Boundary, "__call__", each)


def see_no_jump(monkeypatch):
    monkeypatch.setattr(missing_terms, "roughness_of", lambda *_: Roughness())


def score_no_capacity(monkeypatch):
    monkeypatch.setattr(Capacities, "needs_score", False)


@pytest.mark.parametrize(
    ("problem", "undo"),
    [
        (bars([1.0, 1.0]), smooth_each_mode),
        (stepped(), see_no_jump),
        (
            stepped(**MOVING | {"response": lambda X, place: (X + 3 * (place < X)) * place / 2}),
            see_no_jump,
        ),
        (against(flawed(torch.tensor(0.01, dtype=torch.float64))), score_no_capacity),
    ],
    ids=["ties", "a fixed jump", "a moving jump", "a capacity's weights"],
)
def test_the_default_gradcheck_shows_each_term_missing(problem, undo, monkeypatch):
    assert tr.gradcheck(problem).passed
    undo(monkeypatch)
    assert not tr.gradcheck(problem).passed
