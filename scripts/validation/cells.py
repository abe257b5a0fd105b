"""Every method on every small problem, against references that owe nothing to torchrel's methods.

The rules are fixed here, and each cell is run once.

- A sampled Pf must lie within `ERRORS` of its standard errors, beside the reference's own error.
- FORM and SORM must not call a target met. Their errors are only shown.
- An optimum's cost must lie within its method's `TOLERANCE`, and its check must not contradict the
  reference's Pf at that design.
- A method may refuse only what `refuses` lists, and must do so.
"""

import functools

import numpy as np
import torch
from scipy import optimize, stats
from torchrel.problems import get, side_impact

import torchrel as tr
from torchrel.analysis.api import METHODS
from torchrel.optimization.api import STRATEGIES
from torchrel.papers import independent, truss_tables

DESIGNS = {
    "cantilever": {"w": 2.27524, "t": 4.41372},
    "ten-bar": {"A": list(truss_tables.FACTORED)},
    "six-bar": {"A": [27.73] * 2 + [20.46] * 4},
    "short-column": {"b": 8.6685, "h": 25},
    "three-constraints": {"m1": 3.60894, "m2": 3.65932},
    "side-impact": {"m": [0.5, 1.34853, 0.5, 1.32386, 0.88581, 1.2, 0.4]},
    "nonlinear-2d": {"d1": 4.61755, "d2": 1.82434},
    **{name: {} for name in ("function-2d", "rosenbrock", "circle", "algebraic")},
}
SAMPLED_CELLS = len(DESIGNS) * sum(not method.is_approximate for method in METHODS.values())
ERRORS = stats.t(15).isf(0.01 / 2 / SAMPLED_CELLS)
"""An error from 16 replicates follows Student's t. A sound matrix then fails in 1 run of 100."""
REFERENCE_ERROR = {"rosenbrock": 0.03}
USUAL_REFERENCE_ERROR = 0.003

FIRST_ORDER = ("ria", "pma", "sora", "single-loop")
PUBLISHED_FORM_OPTIMA = {
    "six-bar": 160.25,
    "short-column": 216.71,
    "three-constraints": 7.26826,
}
TOLERANCE = {
    **dict.fromkeys(STRATEGIES, 0.0015),
    **dict.fromkeys(("ecard", "ecard-scale", "ecard-characteristic"), 0.015),
    **dict.fromkeys(("esd", "active", "single-loop-corrected"), 0.01),
    **dict.fromkeys(FIRST_ORDER, 0.05),  # of the true optimum, where FORM's is not known
}
HAS_RANDOM_CAPACITY = ("cantilever", "ten-bar", "six-bar")


def refuses(name, method):
    if method == "conditional" or method.startswith("ecard"):
        return name not in HAS_RANDOM_CAPACITY
    return {
        "separable": name not in (*HAS_RANDOM_CAPACITY, "side-impact"),
        "line": name == "six-bar",  # which is no series system
        "sorm": name == "circle",  # whose curvature is -1/β
    }.get(method, False)


def six_bar(A):
    z, weights = np.polynomial.hermite_e.hermegauss(80)
    p = stats.norm.cdf(np.outer(1000 + 100 * z, np.r_[[0.707] * 2, [0.5] * 4] / A), 36, 3)
    return 1 - ((1 - p).prod(1) * (1 + (p / (1 - p + 1e-300)).sum(1))) @ weights / weights.sum()


def short_column(x):
    """Exact in the strength, which fails below the root of a quadratic."""
    first, second, weights = independent.hermite(80)
    P, M = 500 + 100 * first, 2000 + 400 * (0.5 * first + 0.75**0.5 * second)
    bending, axial = 2 * M / (x[0] * x[1] ** 2), P / (x[0] * x[1])
    strength = stats.lognorm(np.log1p(0.01) ** 0.5, scale=5 / 1.01**0.5)
    return (weights * strength.cdf(bending + np.hypot(bending, axial))).sum()


def three_constraints(m):
    """Each mode's and the system's, exact in X2."""
    z = np.linspace(-5.9, 8, 20001)
    x, weights = m[0] + 0.6 * z, stats.norm.pdf(z) * (z[1] - z[0])
    a, b, c = 5, 8 * (x - 5) - 2 * (x - 12), 4 * (x - 5) ** 2 + (x - 12) ** 2 - 120
    root = np.sqrt((b**2 - 4 * a * c).clip(0))
    ends = 20 / x**2, (-b - root) / (2 * a), (-b + root) / (2 * a), (75 - x**2) / 8
    first, low, high, third = (stats.norm.cdf(end, m[1], 0.6) for end in ends)
    safe = (third - first).clip(0) - (np.minimum(high, third) - np.maximum(low, first)).clip(0)
    return np.array([first, high - low, 1 - third, 1 - safe]) @ weights


def side(m, power=18):
    """Exact in x10, in which every response is linear."""
    z = torch.from_numpy(stats.norm.ppf(independent.sobol(10, power)))
    x = torch.from_numpy(np.asarray(m)) + 0.03 * z[:7].T
    others = 0.345 + 0.006 * z[7], 0.192 + 0.006 * z[8]
    at_0, at_1 = (
        np.array(list(side_impact.response(x, *others, x10, 10 * z[9]).values())) for x10 in (0, 1)
    )
    slope = at_1 - at_0
    ends = (np.array(list(side_impact.LIMITS.values()))[:, None] - at_0) / slope
    low, high = np.where(slope < 0, ends, -np.inf).max(0), np.where(slope > 0, ends, np.inf).min(0)
    return 1 - (stats.norm.cdf(high / 10) - stats.norm.cdf(low / 10)).clip(0).mean()


def flat(design):
    return np.concatenate([np.ravel(np.asarray(value, float)) for value in design.values()])


def system_pf(name):
    x = flat(DESIGNS[name]) if DESIGNS[name] else None
    return {
        "cantilever": lambda: independent.beam(*x)[2],
        "ten-bar": lambda: independent.ten_bar(x)[1],
        "six-bar": lambda: six_bar(x),
        "short-column": lambda: short_column(x),
        "three-constraints": lambda: three_constraints(x)[3],
        "side-impact": lambda: side(x),
        "nonlinear-2d": lambda: independent.four_sigma(x).sum(),  # they never fail together
        "function-2d": lambda: independent.function_2d(1.0),
        "rosenbrock": lambda: independent.rosenbrock(1.0),
        "circle": lambda: np.exp(-6.75),
        "algebraic": lambda: (independent.algebraic_margins() <= 0).any(0).mean(),
    }[name]()


@functools.cache
def ten_bar_target():
    return independent.ten_bar(truss_tables.FACTORED)[0]


RISKS = {  # the probabilities over their targets
    "cantilever": lambda x: independent.beam(*x)[:2].sum() / 0.0027,
    "ten-bar": lambda x: independent.ten_bar(x)[0] / ten_bar_target(),
    "six-bar": lambda x: six_bar(x) / 1e-3,
    "short-column": lambda x: short_column(x) / stats.norm.sf(2.5),
    "three-constraints": lambda x: three_constraints(x)[:2] / stats.norm.sf(2),
    "side-impact": lambda x: side(x, 15) / 0.1,
    "nonlinear-2d": lambda x: independent.four_sigma(x) / stats.norm.sf(4),
}


def named(problem, x):
    parts = torch.from_numpy(np.array(x)).split([v.start.numel() for v in problem.design.values()])
    pairs = zip(problem.design.items(), parts, strict=True)
    return {name: part.reshape(variable.start.shape) for (name, variable), part in pairs}


def least_cost(name, slack):
    problem = get(name)
    low, high = (
        flat({k: getattr(v, end) for k, v in problem.design.items()}) for end in ("low", "high")
    )

    def cost(x):
        return problem.cost(**named(problem, x)).item()

    start = flat(DESIGNS[name]).clip(low, high)
    return cost(independent.least(cost, slack, start, optimize.Bounds(low, high)))


def margins_at_means(name, x):
    """With the safety factors. They are relative where there is a capacity."""
    problem = get(name)
    design = named(problem, x)

    def taken(function, values):
        code = function.__code__
        return function(**{k: values[k] for k in code.co_varnames[: code.co_argcount]})

    marginals = {k: taken(m, design) if callable(m) else m for k, m in problem.random.items()}
    values = design | {k: m.mean[None] for k, m in marginals.items()}
    outputs = taken(problem.response or problem.limit_state, values)
    if problem.response is None:
        return flat(outputs if isinstance(outputs, dict) else {"g": outputs})
    factor = (problem.safety_factor or 1) / (problem.knockdown or 1)
    capacities = {k: getattr(law, "mean", law) for k, law in problem.capacity.items()}
    return flat({k: 1 - factor * outputs[k] / capacities[k] for k in outputs})


@functools.cache
def cantilever_by_form():
    def pf(w, t):
        def margin(u):
            tip = np.hypot((1000 + 100 * u[0]) / t**2, (500 + 100 * u[1]) / w**2)
            return 4e6 / (2.2535 * w * t) * tip / 2.9e7 - 1 - 0.05 * u[2]

        nearest = independent.least(lambda u: u @ u, margin, (1.0, 1.0, -1.0), None)
        a, b = 600 / (w * t**2), 600 / (w**2 * t)
        stress = (40e3 - 1000 * a - 500 * b) / np.linalg.norm([100 * a, 100 * b, 2e3])
        return stats.norm.sf([stress, np.linalg.norm(nearest)]).sum()

    def area(w):
        return w * optimize.brentq(lambda t: pf(w, t) - 0.0027, 3.4, 4, xtol=1e-8)

    return optimize.minimize_scalar(area, bounds=(2.55, 2.7), options={"xatol": 2e-3}).fun


def references(name):
    """The system's Pf; and the least cost under the targets, and under the safety factors."""
    if name not in RISKS:
        return system_pf(name), None, None
    if name == "ten-bar":
        optimum = independent.ten_bar_weight(ten_bar_target(), truss_tables.OPTIMUM)
    else:
        optimum = least_cost(name, lambda x: -np.log(RISKS[name](x)))
    return system_pf(name), optimum, least_cost(name, functools.partial(margins_at_means, name))


def analysis_cell(name, method, exact, *_):
    found = tr.analyze(get(name), method, design=DESIGNS[name])
    if METHODS[method].is_approximate:
        return found.met is None, f"{found.pf.item() / exact - 1:+.0%}"
    off = found.pf.item() - exact
    slack = exact * REFERENCE_ERROR.get(name, USUAL_REFERENCE_ERROR)
    text = f"{off / found.stderr.item():+.1f}σ" + ("" if found.converged else " unconverged")
    return abs(off) <= ERRORS * found.stderr.item() + slack, text


def optimizer_cell(name, method, _, optimum, factored):
    best = tr.optimize(get(name), method, check=tr.Auto(rel_error=0.01))
    if method == "deterministic":
        return abs(best.cost / factored - 1) < 1e-4, f"{best.cost / factored - 1:+.2%}"
    is_right = abs(best.cost / optimum - 1) < TOLERANCE[method]
    if method in FIRST_ORDER and name in ("cantilever", *PUBLISHED_FORM_OPTIMA):
        by_form = PUBLISHED_FORM_OPTIMA.get(name) or cantilever_by_form()
        is_right = abs(best.cost / by_form - 1) < 1e-4
    risk = np.max(RISKS[name](flat(best.design)))
    is_truthful = risk < 1.07 if best.check.met else best.check.met is None or risk > 1
    return is_right and is_truthful, f"{best.cost / optimum - 1:+.2%}" + "*" * (not best.success)


def cell(function, name, method, known):
    try:
        is_right, text = function(name, method, *known)
    except tr.TorchrelError as error:
        return refuses(name, method), "refuses" if refuses(name, method) else f"raises ({error})"
    return is_right and not refuses(name, method), text


def judge(spread):
    known = dict(zip(DESIGNS, spread(references, [(name,) for name in DESIGNS]), strict=True))
    for name, values in known.items():
        print(
            f"{name}: references",
            ", ".join(f"{value:.6g}" for value in values if value),
            flush=True,
        )
    passed = True
    for function, methods, names in (
        (analysis_cell, METHODS, DESIGNS),
        (optimizer_cell, STRATEGIES, RISKS),
    ):
        cases = [(function, name, method, known[name]) for name in names for method in methods]
        cells = iter(spread(cell, cases))
        for name in names:
            line = {method: next(cells) for method in methods}
            texts = (f"{m} {text}{'' if good else ' FAILS'}" for m, (good, text) in line.items())
            print(f"{name}: {', '.join(texts)}", flush=True)
            passed &= all(good for good, _ in line.values())
    print(f"Samplers are allowed {ERRORS:.1f}σ. * means that the check reports a missed target.")
    return passed
