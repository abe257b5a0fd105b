"""Small problems drawn from a seed, and a judge of the gradients that estimators give for them."""

import math
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import torch
from generated_truth import TIMES, Bend, Mode, Model, Variable, probability, slope
from scipy import optimize, stats

import torchrel as tr

# A mixture is drawn half as often as the rest, since its samples cost ten times as much.
SMOOTH_INPUTS = (
    *2
    * ("Normal", "Normal of d", "LogNormal", "Gumbel", "Weibull", "Gamma", "Uniform", "Truncated"),
    "Mixture",
)
STEPPED_INPUTS = (*2 * ("Poisson", "Categorical"), "Mixture with an atom")
FIXED_CAPACITIES = ("number", "number of d")
NORMAL_CAPACITIES = ("Normal", "narrow", "Normal of d")
COUNTS = ("Poisson", "Binomial")
OTHER_CAPACITIES = (
    *("LogNormal", "Weibull", "Uniform", "Mixture", "Mixture with an atom", "Categorical"),
    *COUNTS,
)
TIES = ("duplicates", "entries", "units", "near", "stations", "slopes")


def pick(random, options):
    return options[random.integers(len(options))]


def draw_variable(random, name, kind, cov):
    """A variable of this kind, with about this scatter, and the values of its leaves."""
    one, two = f"{name}.1", f"{name}.2"
    share = random.uniform(0.1, 0.4)
    is_input = name in ("X", "Y")
    side = 1 if is_input else -1  # toward failure
    unusual = 1 + side * 2 * cov
    mean_count = random.uniform(2, 5) if is_input else random.uniform(9, 14)

    def mixture(laws, v, part):
        return laws.Mixture([part, laws.Normal(mean=v[two], std=cov)], [v[one], 1 - v[one]])

    def categorical(laws, v):
        return laws.Categorical([v[two], 1.0, 1 - side * cov], [v[one], 0.5, 0.5 - v[one]])

    kinds = {
        "number": (lambda laws, v: v[one], {"value": 1.0}),
        "number of d": (lambda laws, v: v["d"] ** 0.5, {}),
        "narrow": (lambda laws, v: laws.Normal(mean=v[one], std=1e-5), {"mean": 1.0}),
        "Normal": (lambda laws, v: laws.Normal(mean=v[one], std=v[two]), {"mean": 1.0, "std": cov}),
        "Normal of d": (
            lambda laws, v: laws.Normal(mean=v["d"] ** (-side / 2), std=v[one]),
            {"std": cov},
        ),
        "LogNormal": (
            lambda laws, v: laws.LogNormal(mean=v[one], cov=v[two]),
            {"mean": 1.0, "cov": cov},
        ),
        "Gumbel": (lambda laws, v: laws.Gumbel(mean=v[one], std=v[two]), {"mean": 1.0, "std": cov}),
        "Weibull": (
            lambda laws, v: laws.Weibull(shape=v[one], scale=v[two]),
            {"shape": 1.2 / cov, "scale": 1.05},
        ),
        "Gamma": (
            lambda laws, v: laws.Gamma(shape=v[one], scale=v[two]),
            {"shape": cov**-2, "scale": cov**2},
        ),
        "Uniform": (
            lambda laws, v: laws.Uniform(low=v[one], high=v[two]),
            {"low": 1 - 1.7 * cov, "high": 1 + 1.7 * cov},
        ),
        "Truncated": (
            lambda laws, v: laws.Truncated(
                laws.Normal(mean=v[one], std=cov), low=1 - cov, high=v[two]
            ),
            {"mean": 1.0, "high": 1 + 3 * cov},
        ),
        "Mixture": (
            lambda laws, v: mixture(laws, v, laws.Normal(mean=unusual, std=cov / 2)),
            {"weight": share, "mean": 1.0},
        ),
        "Mixture with an atom": (
            lambda laws, v: mixture(laws, v, unusual),
            {"weight": share, "mean": 1.0},
        ),
        "Categorical": (categorical, {"probability": share, "value": unusual}),
        "Poisson": (lambda laws, v: laws.Poisson(mean=v[one]), {"mean": mean_count}),
        "Binomial": (
            lambda laws, v: laws.Binomial(n=12, probability=v[one]),
            {"probability": 1 - share},
        ),
    }
    state, parameters = kinds[kind]
    leaves = {f"{name}.{parameter}": value for parameter, value in parameters.items()}
    one, two, *_ = *leaves, None, None
    size = {"Poisson": mean_count, "Binomial": 12 * (1 - share)}.get(kind, 1.0)
    return Variable(kind, state, size), leaves


def draw_bend(random, cov):
    kind = random.choice(["jump", "abs", "maximum", "clamp", "none"], p=[0.3, 0.1, 0.1, 0.1, 0.4])
    if kind == "none":
        return None
    low, high = {"abs": (-0.5, 0.5), "clamp": (1.5, 3.5)}.get(kind, (0.3, 2.5))
    height = cov * random.uniform(0.5, 2) * pick(random, (1, 1, -1))
    return Bend(str(kind), 1 + cov * random.uniform(low, high), random.random() < 0.5, height)


def tied(random, mode, tie, has_e):
    """The modes that take the place of one."""
    twin = replace(mode, name=mode.name + "2")
    if tie == "duplicates":
        return [mode, twin, replace(mode, name=mode.name + "3")][: random.integers(2, 4)]
    if tie == "units":
        return [mode, replace(twin, units=pick(random, (1e-3, 6.894757, 1e6)))]
    if tie == "near":
        return [mode, replace(twin, level=mode.level * (1 + 10 ** random.uniform(-9, -2)))]
    if tie == "slopes":
        return [mode, replace(twin, powers=(0, 1) if has_e else (mode.powers[0] + 1, 0))]
    if tie == "entries":
        entries = (1.0,) * int(random.integers(2, 10))
    else:
        along = np.linspace(0.02, 0.98, pick(random, (11, 24, 51)))
        entries = tuple(4 * along * (1 - along))
        mode = replace(mode, batch=mode.batch or mode.name)
    k = pick(random, (1, 1, 2, min(len(entries), 5)))
    return [replace(mode, entries=entries, k=k)]


def draw_event(random, names):
    if len(names) == 1:
        return ("Series", *names)
    kinds = ["Series", "Series", "Series", "Parallel", "Not"]
    kinds += ["KofN", "KofN", "CutSets", "CutSets"] if len(names) > 2 else ["Parallel"]
    kind = pick(random, kinds)
    first, *middle, last = (names[i] for i in random.permutation(len(names)))
    if kind == "KofN":
        return (kind, int(random.integers(2, len(names))), *names)
    if kind == "CutSets":
        return (kind, [first, middle[0]], [middle[-1], last])
    if kind == "Not":
        return ("Parallel", ("Series", first, *middle), ("Not", last))
    return (kind, *names)


def calibrated(model, mode, values, pf):
    """The mode at the level where it alone has about this Pf, or None if it has at no level."""

    def excess(log_level):
        trial = model.alone(replace(mode, level=mode.level * math.exp(log_level)))
        return math.log(max(probability(trial, values, nodes=2), 1e-30) / pf)

    if not excess(-2.5) < 0 < excess(1):
        return None
    return replace(mode, level=mode.level * math.exp(optimize.brentq(excess, -2.5, 1, xtol=0.003)))


def draw_model(random):
    """A model, its leaves' values and the name of its tie; or None if a level cannot be found."""
    is_linear = random.random() < 0.15  # which chance alone would seldom give FORM
    is_bounded_parallel = not is_linear and random.random() < 0.06  # as rare by chance
    smooth = ("Normal", "Normal", "Normal of d") if is_linear else SMOOTH_INPUTS
    stepped = () if is_linear or is_bounded_parallel else STEPPED_INPUTS
    cov = random.uniform(0.1, 0.25)
    x_kind = "Uniform" if is_bounded_parallel else pick(random, smooth)
    x, of_x = draw_variable(random, "X", x_kind, cov)
    y, of_y = draw_variable(random, "Y", pick(random, smooth + stepped), random.uniform(0.1, 0.25))
    values = {"d": 1.0} | ({"e": 1.0} if random.random() < 0.5 else {}) | of_x | of_y

    copula = None
    if is_bounded_parallel or (y.kind in smooth and random.random() < 0.35):
        copula = "Gaussian" if is_linear else pick(random, ("Gaussian", "Clayton"))
        correlation = random.uniform(0.2, 0.7) * pick(random, (1, 1, -1))
        values["dependence"] = correlation if copula == "Gaussian" else random.uniform(0.5, 2.5)
    if random.random() < 0.15:
        values["rate"] = random.uniform(0.01, 0.05)

    model = Model(x, y, (), (), copula)
    tie = pick(random, TIES) if random.random() < 0.6 else None
    bend = None if is_linear else draw_bend(random, cov)
    pf = 10 ** random.uniform(*pick(random, ((-3, -0.7), (-6, -2))))
    all_fixed = random.random() < 0.3
    modes = []
    for name in "abc"[: 2 if is_bounded_parallel else random.integers(1, 3 if tie else 4)]:
        kinds = NORMAL_CAPACITIES + (() if is_linear else OTHER_CAPACITIES)
        is_hard_tie = name == "a" and (tie == "units" or (tie and random.random() < 0.5))
        if is_hard_tie or all_fixed or random.random() < 0.15:
            kinds = FIXED_CAPACITIES
        elif any(mode.capacity.kind in COUNTS for mode in modes):
            kinds = NORMAL_CAPACITIES  # two counts would cross on thousands of panels

        if modes and modes[0].batch == "shared" and modes[0].capacity.kind not in COUNTS:
            capacity, batch = modes[0].capacity, "shared"
        else:
            capacity, leaves = draw_variable(
                random, name, pick(random, kinds), random.uniform(0.04, 0.1)
            )
            values |= leaves
            is_shared = not modes and kinds != FIXED_CAPACITIES and random.random() < 0.3
            batch = "shared" if is_shared else None

        a = random.uniform(0.4, 1)
        b = random.uniform(0.2, 1) * pick(random, (1, 1, 1, -0.3))
        b *= 0.3 / y.size if y.kind == "Poisson" else 1
        mode = Mode(name, a, b, capacity, level=capacity.size / (a + b * y.size), batch=batch)
        mode = replace(
            mode, powers=(pick(random, (1, 2)), pick(random, (0, 1, 1)) * ("e" in values))
        )
        if name == "a" or random.random() < 0.5:
            mode = replace(mode, bend=bend)
        if not is_linear and capacity.kind not in COUNTS:
            if "rate" in values and random.random() < 0.6:
                mode = replace(mode, fade=random.uniform(0.02, 0.15))
            if random.random() < 0.12:
                mode = replace(mode, ceiling=random.uniform(1.02, 1.3))

        mode = calibrated(model, mode, values, pf * random.uniform(0.5, 1.5))
        if mode is None:
            return None
        # A root may be a discontinuity of Pf, where an atom of the response meets a capacity.
        mode = replace(mode, level=mode.level * (1 + random.uniform(0.01, 0.03)))
        modes += tied(random, mode, tie, "e" in values) if tie and name == "a" else [mode]

    if not any(mode.powers[1] for mode in modes):
        values.pop("e", None)
    names = [mode.name for mode in modes]
    event = ("Parallel", *names) if is_bounded_parallel else draw_event(random, names)
    return replace(model, modes=tuple(modes), event=event), values, tie


def bent(bend, values, x):
    if bend is None:
        return x
    place = bend.place(values)
    if bend.kind == "abs":
        return place + (x - place).abs()
    if bend.kind == "maximum":
        return torch.maximum(x, 2 * x - place)
    if bend.kind == "clamp":
        return x.clamp(max=place)
    return torch.where(x > place, x + bend.height, x)


def response_of(mode, values, x, y):
    """As [samples, entries, times], less the axes that the mode does not have."""
    x = bent(mode.bend, values, x)
    effect = mode.a * x + mode.b * y
    if "rate" in values:
        yearly = values["rate"] - mode.fade * mode.b * y
        effect = effect[:, None] + yearly[:, None] * effect.new_tensor(TIMES)
    if mode.entries:
        effect = torch.stack([factor * effect for factor in mode.entries], 1)
    response = mode.scale(values) * effect
    return mode.units * (response.clamp(max=mode.ceiling) if mode.ceiling else response)


def event_of(event, modes):
    if isinstance(event, str):
        k = next(mode.k for mode in modes if mode.name == event)
        return event if k == 1 else tr.KofN(k, event)
    if isinstance(event, int):
        return event
    if isinstance(event, list):
        return [event_of(part, modes) for part in event]
    kind, *parts = event
    # In any event but Series, a vector's name alone would stand for each of its entries.
    vectors = [mode.name for mode in modes if mode.entries and kind != "Series"]

    def whole(part):
        if isinstance(part, list):
            return [whole(member) for member in part]
        return ("Series", part) if part in vectors else part

    return getattr(tr, kind)(*(event_of(whole(part), modes) for part in parts))


def problem_of(model, leaves, is_limit_state):
    def stated(variable, units=1.0):
        def at(d):
            law = variable.state(tr, leaves | {"d": d})
            return law if units == 1 else units * law

        return at if variable.kind.endswith("of d") else at(None)

    def outputs(X, Y, design):
        values = leaves | design
        found = {mode.name: response_of(mode, values, X, Y) for mode in model.modes}
        if is_limit_state:
            return {
                m.name: m.units * m.capacity.state(tr, values) - found[m.name] for m in model.modes
            }
        return found

    def of_one(X, Y, d):
        return outputs(X, Y, {"d": d})

    def of_two(X, Y, d, e):
        return outputs(X, Y, {"d": d, "e": e})

    function = of_two if "e" in leaves else of_one
    if is_limit_state:
        failure = {"limit_state": function}
    else:
        shared, capacities = {}, {}
        for mode in model.modes:
            capacity = stated(mode.capacity, mode.units)
            if mode.batch and mode.capacity.kind not in FIXED_CAPACITIES:
                capacity = shared.setdefault(mode.batch, tr.Shared(capacity))
            capacities[mode.name] = capacity
        failure = {"response": function, "capacity": capacities}

    dependence = ()
    if model.copula == "Gaussian":
        dependence = tr.GaussianCopula("X", "Y", correlation=leaves["dependence"])
    elif model.copula == "Clayton":
        dependence = tr.ClaytonCopula("X", "Y", theta=leaves["dependence"])
    return tr.Problem(
        design={name: tr.Design(1.0, bounds=(0.5, 2.0)) for name in ("d", "e") if name in leaves},
        random={"X": stated(model.x), "Y": stated(model.y)},
        dependence=dependence,
        system=event_of(model.event, model.modes),
        times=TIMES if "rate" in leaves else None,
        **failure,
    )


def describe(model, values, tie, is_limit_state):
    def words(mode):
        bend = mode.bend and ("moving " if mode.bend.moves else "fixed ") + mode.bend.kind
        is_shared = mode.batch and mode.capacity.kind not in FIXED_CAPACITIES
        found = [
            mode.entries and f"x{len(mode.entries)}",
            bend,
            mode.ceiling and "saturated",
            "v. " + ("shared " if is_shared else "") + mode.capacity.kind,
        ]
        return " ".join([mode.name, *filter(None, found)])

    parts = [
        f"X {model.x.kind}, Y {model.y.kind}",
        model.copula and f"{model.copula} copula",
        tie and f"tie: {tie}",
        ", ".join(words(mode) for mode in model.modes if len(mode.name) == 1),
        repr(event_of(model.event, model.modes)).replace("'", ""),
        "rate" in values and "times",
        is_limit_state and "limit state",
    ]
    return "; ".join(filter(None, parts))


@dataclass(frozen=True)
class Truth:
    """Of the system, or of the mode with this `label`."""

    label: str
    model: Model
    pf: float
    slopes: dict


@dataclass(frozen=True)
class Case:
    """The leaves that the truths have slopes in are those that require a gradient."""

    seed: int
    description: str
    values: dict
    is_limit_state: bool
    system: Truth
    mode: Truth

    @property
    def is_continuous(self):
        return not any(mode.bend and mode.bend.kind == "jump" for mode in self.system.model.modes)

    @property
    def is_linear(self):
        """Whether every mode is a plane in normal variables."""
        model = self.system.model
        variables = [model.x, model.y, *(mode.capacity for mode in model.modes)]
        return (
            all(v.kind in FIXED_CAPACITIES + NORMAL_CAPACITIES for v in variables)
            and model.copula != "Clayton"
            and not any(mode.bend or mode.ceiling or mode.fade for mode in model.modes)
        )

    @property
    def is_slow(self):
        """Whether it has a mixture, whose samples are each found by bisection."""
        model = self.system.model
        variables = [model.x, model.y, *(mode.capacity for mode in model.modes)]
        return any(variable.kind.startswith("Mixture") for variable in variables)

    def build(self):
        """A fresh `tr.Problem`, its tensors by name, and the leaf of those that need a gradient.

        Several are the entries of one leaf, since each call of `gradient_stderr` draws the samples
        again for each replicate.
        """
        tensors = {k: torch.tensor(v, dtype=torch.float64) for k, v in self.values.items()}
        wanted = [tensors[name] for name in self.system.slopes]
        leaf = torch.stack(wanted).squeeze().requires_grad_()
        tensors |= zip(self.system.slopes, leaf.unbind() if leaf.dim() else [leaf], strict=True)
        return problem_of(self.system.model, tensors, self.is_limit_state), tensors, leaf


def truth_of(label, model, values, leaves):
    slopes = {leaf: slope(model, values, leaf) for leaf in leaves}
    return Truth(label, model, probability(model, values), slopes)


@cache
def case(seed):
    random = np.random.default_rng(seed)
    drawn = None
    while drawn is None or not 5e-7 < probability(*drawn[:2], nodes=2) < 0.25:
        drawn = draw_model(random)
    model, values, tie = drawn

    # Which tensors need a gradient decides the path that an estimator takes.
    chances = np.array([3.0 if name in ("d", "e") else 1.0 for name in values])
    number = min(pick(random, (1, 2, 4, 6)), len(values))
    leaves = random.choice(list(values), number, replace=False, p=chances / chances.sum()).tolist()

    mode = pick(random, model.modes)
    entry = len(mode.entries) // 2 if mode.entries else None
    label = f"{mode.name}[{entry}]" if mode.entries else mode.name
    is_fixed = all(stated.capacity.kind in FIXED_CAPACITIES for stated in model.modes)
    is_limit_state = is_fixed and random.random() < 0.5
    return Case(
        seed,
        describe(model, values, tie, is_limit_state),
        values,
        is_limit_state,
        truth_of("system", model, values, leaves),
        truth_of(label, model.alone(mode, entry), values, leaves),
    )


MOST_SAMPLES = 2**17
WANTED_FAILURES = 1000  # for an error of about 3% in Pf
# Well over the few dozen from which the manual promises a bias under 1%.
LEAST_FAILURES = 100
MOST_ERRORS = 4.5  # of a t with 15 degrees: 1 in 2,400
MOST_SHARE = 0.02  # room for the bias of a smoothed step
# The quadrature's own error in a slope, over Pf per unit of the leaf's logarithm.
ROUNDING = 1e-6
RESOLVED = 0.2  # a mode's Pf that is less sure rests on under 25 failures
INTERVAL = stats.t(15).ppf(0.975)  # the standard errors come from 16 replicates


@dataclass(frozen=True)
class Record:
    """One gradient. The outcome is right, wrong, refused, fault, not applicable or not judged."""

    seed: int
    description: str
    is_continuous: bool
    method: str
    of: str
    leaf: str
    truth: float
    rounding: float
    outcome: str = "not applicable"
    estimate: float = math.nan
    stderr: float = math.nan
    message: str = ""

    @property
    def is_sampled(self):
        """Whether it has an interval that could miss: an exact 0 would flatter the coverage."""
        is_nil = max(abs(self.estimate), abs(self.truth)) <= self.rounding
        return self.outcome in ("right", "wrong") and not math.isnan(self.stderr) and not is_nil

    @property
    def covers(self):
        return abs(self.estimate - self.truth) <= INTERVAL * self.stderr + self.rounding

    @property
    def is_unacceptable(self):
        must_answer = self.method == "auto" and self.is_continuous
        return self.outcome in ("wrong", "fault") or (self.outcome == "refused" and must_answer)

    def judged(self, estimate, stderr):
        errors = 0.0 if math.isnan(stderr) else MOST_ERRORS * stderr
        allowed = max(errors, MOST_SHARE * abs(self.truth), self.rounding)
        outcome = "right" if abs(estimate - self.truth) <= allowed else "wrong"
        return replace(self, outcome=outcome, estimate=estimate, stderr=stderr)

    def stopped(self, error):
        outcome = "refused" if isinstance(error, tr.GradientError) else "fault"
        return replace(self, outcome=outcome, message=f"{type(error).__name__}: {error}"[:120])

    def __str__(self):
        found = self.message or f"{self.estimate:.4g} ± {self.stderr:.2g} for {self.truth:.4g}"
        return (
            f"{self.outcome}: seed {self.seed}, {self.method}, {self.of} in {self.leaf}: {found} "
            f"({self.description})"
        )


def methods_for(case):
    """The general samplers take turns. The special methods run wherever they may apply."""
    can_count = case.system.pf * MOST_SAMPLES >= LEAST_FAILURES
    plain = "mc" if can_count else "importance"
    general = ("importance", plain, "subset", plain)
    methods = ["auto"]
    if not case.is_slow or case.seed % 5 == 0:  # five shares no factor with the turns
        methods += [general[case.seed % len(general)], "line"]
    methods += ["conditional"] if can_count else []
    return methods + (["form", "sorm"] if case.is_linear else [])


def gradients(estimate, tensor, is_sampled):
    """(slope, standard error) for each entry. The slope is 0 if Pf does not use the tensor."""
    found = None
    if estimate.pf.requires_grad:
        (found,) = torch.autograd.grad(estimate.pf, tensor, retain_graph=True, allow_unused=True)
    errors = torch.full_like(tensor, 0.0 if is_sampled else math.nan)
    if found is None:
        found = torch.zeros_like(tensor)
    elif is_sampled:
        errors = estimate.gradient_stderr(tensor)
    return list(zip(found.reshape(-1).tolist(), errors.reshape(-1).tolist(), strict=True))


def verdicts(records, estimate, tensor, tensors, is_sampled):
    """On the records of one probability, whose leaves are the entries of `tensor`."""
    try:
        found = gradients(estimate, tensor, is_sampled)
    except Exception as error:
        if len(records) == 1 or not isinstance(error, tr.GradientError):
            return [record.stopped(error) for record in records]
        # A refusal may be of one entry alone.
        return [verdicts([r], estimate, tensors[r.leaf], tensors, is_sampled)[0] for r in records]
    return [record.judged(*outcome) for record, outcome in zip(records, found, strict=True)]


def blank_records(case, method, truth):
    shared = (case.seed, case.description, case.is_continuous, method, truth.label)
    return [
        Record(*shared, leaf, value, ROUNDING * truth.pf / abs(case.values[leaf]))
        for leaf, value in truth.slopes.items()
    ]


def settings_for(case, method):
    """The defaults, but for the runs that would take many seconds."""
    if method in ("mc", "conditional"):
        enough = 2 ** math.ceil(math.log2(WANTED_FAILURES / case.system.pf))
        return {"samples": min(enough, MOST_SAMPLES)}
    if method == "subset":
        return {"rel_error": 0.15}
    return {"rel_error": 0.05} if case.is_slow else {}


def judge(case, method, with_mode=True):
    """A record for each leaf, of the system and of the case's mode."""
    of_system = blank_records(case, method, case.system)
    of_mode = blank_records(case, method, case.mode) if with_mode else []
    problem, tensors, leaf = case.build()
    design = {name: tensors[name] for name in problem.design}
    settings = settings_for(case, method)
    try:
        result = tr.analyze(problem, method, design=design, seed=case.seed, **settings)
    except (tr.InputError, tr.ConvergenceError) as error:
        return [replace(record, message=str(error)[:120]) for record in of_system + of_mode]
    except Exception as error:
        return [record.stopped(error) for record in of_system + of_mode]
    if not result.converged:
        return [replace(record, message="not converged") for record in of_system + of_mode]

    is_sampled = method not in ("form", "sorm")
    records = verdicts(of_system, result, leaf, tensors, is_sampled)
    if not with_mode:
        return records
    mode = result.modes[case.mode.label]
    if is_sampled and not (mode.pf > 0 and mode.stderr <= RESOLVED * mode.pf):
        return records + [replace(record, outcome="not judged") for record in of_mode]
    return records + verdicts(of_mode, mode, leaf, tensors, is_sampled)


def trial(seed):
    """Every method's records. A mode's gradient doubles a run's cost, so one in four has it."""
    drawn = case(seed)
    turns = enumerate(methods_for(drawn), start=seed // 4)  # out of step with the samplers' turns
    return [record for turn, method in turns for record in judge(drawn, method, turn % 4 == 0)]
