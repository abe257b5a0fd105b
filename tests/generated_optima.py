"""Small design problems drawn from a seed, their exact optima, and a judge of what is returned.

Members carry one lasting load S, and each has a capacity of its own. A member's response is the
load over a product of powers of the sizes. Over a service life that response grows with age, and
at time 0 the first member carries an erection load E instead. Given S the members are independent,
so each probability is a quadrature over S. The truth uses NumPy and SciPy alone.
"""

import inspect
import itertools
import math
import time
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np
import torch
from scipy import interpolate, optimize, special

import torchrel as tr

DESIGNS = ("free", "list", "rows", "list and free")
AIMS = (
    *itertools.product(("system", "each", "priced", "constraint"), (False, True)),
    ("yearly", True),
    ("discounted", True),
)
"""Each with whether the problem has times."""
MODELS = ("cheap", "black box")
STARTS = {"too weak": 0.45, "near": 1.1, "far too strong": 3.0}  # an optimum is near 1
KINDS = list(itertools.product(DESIGNS, AIMS, MODELS, STARTS))
ORDER = np.random.default_rng(0).permutation(len(KINDS))  # so that a few seeds mix the kinds
BOUNDS = (0.3, 4.0)
INTEREST = 0.04

ALLOWED = {"cheap": 1.05, "black box": 1.1}  # times a limit
EITHER_WAY = {"cheap": 0.03, "black box": 0.1}  # a choice this near to a limit may be passed over
COST_TOLERANCE = 0.005
MOST_RUNS = 600

SCORES = np.linspace(-8.5, 8.5, 341)  # beyond lies 1e-17, and no target is under 1e-5
DENSITY = np.exp(-(SCORES**2) / 2) / math.sqrt(2 * math.pi)
WEIGHTS = DENSITY / DENSITY.sum()


@dataclass(frozen=True)
class Law:
    """A marginal of mean 1, by its map to and from a standard normal score."""

    family: str
    cov: float

    @property
    def marginal(self):
        return getattr(tr, self.family)(mean=1.0, cov=self.cov)

    @property
    def _log_std(self):
        return math.sqrt(math.log1p(self.cov**2))

    def value(self, score):
        if self.family == "Normal":
            return 1 + self.cov * score
        if self.family == "LogNormal":
            return np.exp(self._log_std * score - self._log_std**2 / 2)
        scale = self.cov * math.sqrt(6) / math.pi  # of a Gumbel
        return 1 - scale * (np.euler_gamma + np.log(-special.log_ndtr(score)))

    def score(self, value):
        if self.family == "Normal":
            return (value - 1) / self.cov
        assert self.family == "LogNormal"
        return np.log(np.maximum(value, 1e-300)) / self._log_std + self._log_std / 2


@dataclass(frozen=True)
class Variable:
    """Free, unless it has `options`: a mass, an area and a modulus for each choice."""

    name: str
    unit: float
    options: np.ndarray | None = None
    is_row: bool = False

    def design(self, start):
        if self.options is None:
            return tr.Design(self.unit * start, tuple(self.unit * bound for bound in BOUNDS))
        nearest = int(abs(np.log(self.options[:, 0] / start)).argmin())
        mass, area, modulus = self.unit * self.options.T
        if not self.is_row:
            return tr.Design(mass[nearest], choices=mass.tolist())
        names = [f"P{number}" for number in range(len(mass))]
        table = {"name": names, "mass": mass, "area": area, "modulus": modulus}
        return tr.Design(names[nearest], choices=tr.Catalogue(table))

    def received(self, value):
        """The mass, area and modulus, from what a function of the problem receives."""
        parts = (value.mass, value.area, value.modulus) if self.is_row else (value,) * 3
        return [part / self.unit for part in parts]

    def returned(self, value):
        """The same from a result's number, or None if that is no choice."""
        if self.options is None:
            return np.full(3, value / self.unit)
        listed = np.arange(len(self.options)) if self.is_row else self.unit * self.options[:, 0]
        matches = self.options[np.isclose(listed, value, rtol=1e-9, atol=0)]
        return matches[0] if len(matches) else None


@dataclass(frozen=True)
class Case:
    """A design `x` holds a mass, an area and a modulus for each variable."""

    kind: str
    aim: str
    model: str
    start: str
    variables: tuple[Variable, ...]
    weights: np.ndarray  # of each variable in the cost
    powers: np.ndarray  # [modes, variables]
    load: Law
    erection: Law
    capacities: tuple[Law, ...]
    times: np.ndarray | None
    target: float
    effects: np.ndarray  # of the load on each mode
    erection_effect: float = 0.0
    price: float = 0.0  # of a failure
    discounts_rate: bool = False  # and not the growth of the cumulative probability

    def __str__(self):
        times = "no times" if self.times is None else f"{len(self.times)} times"
        return (
            f"{self.kind}, {self.aim}, {self.model}, {times}, start {self.start}, "
            f"{len(self.variables)} variables, {len(self.effects)} modes, Pf {self.target:.1e}"
        )

    # What the problem and its truth share

    def mass(self, x):
        return sum(float(weight) * parts[0] for weight, parts in zip(self.weights, x, strict=True))

    def sections(self, x):
        """Of each mode. They rest on the areas and on the moduli by turns."""
        return [
            math.prod(
                parts[1 + mode % 2] ** float(power) for parts, power in zip(x, powers, strict=True)
            )
            for mode, powers in enumerate(self.powers)
        ]

    def ageing(self, times):
        return np.where(times > 0, 0.7 + 0.3 * (times / self.times[-1]) ** 2, 0.0)

    # The truth

    def probabilities(self, x):
        """Each mode's [modes, ends], and the system's [ends], up to the end of each year."""
        ageing = np.ones(1) if self.times is None else self.ageing(np.arange(self.times[-1] + 1))
        loads = ageing[:, None] * self.load.value(SCORES)
        sections = self.sections(x)
        scores = [
            capacity.score(effect * loads / section)
            for capacity, effect, section in zip(
                self.capacities, self.effects, sections, strict=True
            )
        ]
        failed = special.ndtr(scores)
        if self.erection_effect:
            failed[0] += self._in_erection_alone(sections[0], scores[0])
        system = -np.expm1(np.log1p(-failed.clip(0, 1 - 1e-16)).sum(0))
        return failed @ WEIGHTS, system @ WEIGHTS

    def _in_erection_alone(self, section, scores):
        """The probability that the first capacity is above these scores, and yet under E."""
        bearable = self.capacities[0].value(SCORES) * section / self.erection_effect
        density = DENSITY * special.ndtr(-self.erection.score(bearable))
        below = interpolate.CubicSpline(SCORES, density).antiderivative()
        return below(SCORES[-1]) - below(scores.clip(SCORES[0], SCORES[-1]))

    def limited(self, x):
        """The probabilities that must stay under the target."""
        modes, system = self.probabilities(x)
        if self.aim == "each":
            return modes[:, -1]
        if self.aim == "yearly":
            return yearly_rates(system)
        return system[-1:] if self.aim in ("system", "constraint") else np.zeros(1)

    def risk(self, x):
        """What the price of a failure multiplies."""
        system = self.probabilities(x)[1]
        if self.aim != "discounted":
            return system[-1]
        discounts = np.exp(-INTEREST * np.arange(len(system)))
        if self.discounts_rate:
            return yearly_rates(system) @ discounts[1:]
        return np.diff(system, prepend=0) @ discounts

    def cost(self, x):
        return self.mass(x) + (self.price * self.risk(x) if self.price else 0)

    @cached_property
    def least_cost(self):
        """Among the designs that no method may pass over."""
        choices = [[None] if v.options is None else v.options for v in self.variables]
        designs = itertools.product(*choices)
        if any(variable.options is None for variable in self.variables):
            return min(self._least_with(chosen) for chosen in designs)
        least = math.inf
        limit = (1 - EITHER_WAY[self.model]) * self.target
        for x in sorted(designs, key=self.mass):
            if self.mass(x) < least and self.limited(x).max() <= limit:
                least = min(least, self.cost(x))
        return least

    def _least_with(self, chosen):
        """Over the free variables. In their logarithms the problem is all but convex."""
        count = sum(parts is None for parts in chosen)

        def design(logs):
            free = iter(np.exp(logs))
            return [np.full(3, next(free)) if parts is None else parts for parts in chosen]

        def slacks(logs):
            limited = self.limited(design(logs)).clip(1e-15, 1 - 1e-15)
            return special.ndtri(self.target) - special.ndtri(limited)

        # It starts where the weakest mode is as strong as at the design of ones.
        diagonal = np.linspace(*np.log(BOUNDS), 200)[:, None] * np.ones(count)
        sound = (logs for logs in diagonal if min(self.sections(design(logs))) >= 1)
        found = optimize.minimize(
            lambda logs: math.log(self.cost(design(logs))),
            next(sound, diagonal[-1]),
            method="SLSQP",
            bounds=[np.log(BOUNDS)] * count,
            constraints=[] if self.price else {"type": "ineq", "fun": slacks},
            options={"ftol": 1e-10, "maxiter": 200},
        )
        return math.exp(found.fun) if slacks(found.x).min() > -1e-5 else math.inf

    # The problem

    def problem(self, runs=None):
        """Each run of a black box adds an entry to the list `runs`."""
        modes = [f"mode{number}" for number in range(len(self.effects))]
        random = {"S": self.load.marginal}
        if self.times is not None:
            random["E"] = self.erection.marginal

        def design_of(inputs):
            return [variable.received(inputs[variable.name]) for variable in self.variables]

        def prepare(**inputs):
            return {"sections": torch.stack(self.sections(design_of(inputs)))}

        def responses(sections, S, E, convert):
            if self.times is None:
                loads = [float(effect) * S for effect in self.effects]
            else:
                loads = [S * convert(effect * self.ageing(self.times)) for effect in self.effects]
                loads[0] = loads[0] + E * convert(self.erection_effect * (self.times == 0))
            return {mode: loads[number] / sections[number] for number, mode in enumerate(modes)}

        def cheap(**inputs):
            S, E = inputs["S"], inputs.get("E")
            if self.times is not None:
                S, E = S[:, None], E[:, None]
            return responses(self.sections(design_of(inputs)), S, E, torch.as_tensor)

        def black_box(**inputs):
            if runs is not None:
                runs.append(None)
            sections = inputs["sections"] if unpacks else self.sections(design_of(inputs))
            return responses(sections, inputs["S"], inputs.get("E"), np.asarray)

        def mass(**inputs):
            return self.mass(design_of(inputs))

        def priced(**inputs):
            return mass(**inputs) + self.price * self._risk_of(inputs["outcome"])

        names = [variable.name for variable in self.variables]
        unpacks = self.kind == "rows" and self.model == "black box"
        if self.model == "cheap":
            response = taking([*names, *random], cheap)
        else:
            response = tr.BlackBox(
                taking([*(["sections"] if unpacks else names), *random], black_box)
            )
        beta = float(-special.ndtri(self.target))
        on = {"system": "system", "each": "each", "yearly": "year"}.get(self.aim)
        return tr.Problem(
            design={v.name: v.design(STARTS[self.start]) for v in self.variables},
            random=random,
            prepare=taking(names, prepare) if unpacks else None,
            response=response,
            capacity={mode: law.marginal for mode, law in zip(modes, self.capacities, strict=True)},
            times=self.times,
            cost=taking([*names, "outcome"], priced) if self.price else taking(names, mass),
            constraints=(lambda outcome: outcome.beta - beta) if self.aim == "constraint" else None,
            targets=tr.Target(pf=self.target, on=on) if on else (),
        )

    def _risk_of(self, outcome):
        if self.aim == "priced":
            return outcome.pf
        life = outcome.life
        discounts = torch.exp(-INTEREST * life.times)
        if self.discounts_rate:
            return (life.rate.pf * discounts[1:]).sum()
        return life.cumulative.pf[0] + (life.cumulative.pf.diff() * discounts[1:]).sum()


def taking(names, function):
    """`function`, with a signature that lists these arguments."""

    def named(*values, **inputs):
        return function(**dict(zip(names, values, strict=False)), **inputs)

    kind = inspect.Parameter.POSITIONAL_OR_KEYWORD
    named.__signature__ = inspect.Signature([inspect.Parameter(name, kind) for name in names])
    return named


def yearly_rates(cumulative):
    """Among the survivors. What fails at once counts in the first year."""
    before = np.append(0, cumulative[1:-1])
    return (cumulative[1:] - before) / (1 - before).clip(1e-300)


def draw_variable(random, name, kind):
    unit = float(10 ** random.uniform(-1, 2))
    if kind == "free":
        return Variable(name, unit)
    sizes = np.array([0.45, 0.65, 0.8, 0.9, 1.0, 1.1, 1.25, 1.5, 2.0, 3.0])
    sizes = sizes * np.exp(random.uniform(-0.04, 0.04, len(sizes)))
    if kind == "list":
        return Variable(name, unit, np.tile(sizes[:, None], 3))
    # As among rolled sections, a heavier row is not always the stronger.
    options = sizes[:, None] * np.exp(random.uniform(-0.12, 0.12, (len(sizes), 3)) * [0, 1, 1])
    return Variable(name, unit, random.permutation(options), is_row=True)


def root(function):
    """The positive number at which a rising function is 0."""
    return math.exp(optimize.brentq(lambda log: function(math.exp(log)), -5, 2, xtol=1e-6))


def calibrated(case, random):
    """With loads and a price that put the optimum near the design of ones."""
    ones = np.ones((len(case.variables), 3))
    modes = len(case.effects)
    shares = case.target * random.uniform(0.3, 1, modes + 1)

    def excess(mode, share, **changes):
        return replace(case, **changes).probabilities(ones)[0][mode, -1] - share

    effects = [
        root(lambda effect, mode=mode: excess(mode, shares[mode], effects=np.full(modes, effect)))
        for mode in range(modes)
    ]
    erection_effect = 0.0
    if case.times is not None:
        erection_effect = root(
            lambda effect: excess(0, shares[-1], effects=np.zeros(modes), erection_effect=effect)
        )
    case = replace(case, effects=np.array(effects), erection_effect=erection_effect)
    if case.aim not in ("priced", "discounted"):
        return case
    price = 0.01 * case.mass(ones) / (case.risk(ones) - case.risk(1.01 * ones))
    return replace(case, price=float(price))


@cache
def case(seed):
    kind, (aim, has_times), model, start = KINDS[ORDER[seed % len(KINDS)]]
    random = np.random.default_rng(seed)
    count = random.integers(2 if kind == "list and free" else 1, 4)
    modes = random.integers(1, 4)
    kinds = ["list", "free", "free"] if kind == "list and free" else [kind] * 3

    # Each mode leans on one variable, and each variable carries some mode.
    powers = random.uniform(0, 0.4, (modes, count))
    for number in range(max(modes, count)):
        powers[number % modes, number % count] = random.uniform(0.8, 1.6)
    years = random.integers(5, 13)
    times = np.linspace(0, years, years * random.integers(1, 3) + 1)

    def law(families, low, high):
        return Law(str(random.choice(families)), float(random.uniform(low, high)))

    drawn = Case(
        kind=kind,
        aim=aim,
        model=model,
        start=start,
        variables=tuple(draw_variable(random, "abc"[n], kinds[n]) for n in range(count)),
        weights=powers.sum(0) * random.uniform(0.8, 1.25, count),
        powers=powers,
        load=law(("Normal", "LogNormal", "Gumbel"), 0.1, 0.25),
        erection=law(("Normal", "LogNormal"), 0.15, 0.3),
        capacities=tuple(law(("Normal", "LogNormal"), 0.05, 0.1) for _ in range(modes)),
        times=times if has_times else None,
        target=float(10 ** random.uniform(-5, -2.3)),
        effects=np.ones(modes),
        discounts_rate=bool(random.integers(2)),
    )
    return calibrated(drawn, random)


@dataclass(frozen=True)
class Record:
    """`outcome` is "best", "costlier", "no success", "off its limits" or "raw error"."""

    seed: int
    description: str
    outcome: str
    detail: str
    seconds: float
    runs: int  # of a black box, with the check's

    @property
    def is_unacceptable(self):
        return self.outcome in ("off its limits", "raw error") or self.runs > MOST_RUNS

    @property
    def is_bad(self):
        return self.is_unacceptable or self.outcome != "best"

    def __str__(self):
        return (
            f"seed {self.seed} ({self.description}): {self.outcome}, {self.detail}; "
            f"{self.seconds:.1f} s, {self.runs} runs"
        )


def judged(case, design, success):
    """The outcome and its detail, by the true values at a design that was returned."""
    x = [variable.returned(float(design[variable.name])) for variable in case.variables]
    if any(parts is None for parts in x):
        return "off its limits" if success else "no success", "a choice is not on its list"
    ratio = case.limited(x).max() / case.target
    excess = case.cost(x) / case.least_cost - 1
    detail = f"Pf {ratio:.3f} of its limit, cost {excess:+.2%}"
    if not success:
        return "no success", detail
    if ratio > ALLOWED[case.model]:
        return "off its limits", detail
    return "best" if excess <= COST_TOLERANCE else "costlier", detail


def trial(seed):
    drawn = case(seed)
    runs = []
    began = time.perf_counter()
    try:
        best = tr.optimize(drawn.problem(runs), seed=seed)
    except Exception as error:
        outcome = "no success" if isinstance(error, tr.TorchrelError) else "raw error"
        detail = f"{type(error).__name__}: {str(error).partition(chr(10))[0][:200]}"
        return Record(seed, str(drawn), outcome, detail, time.perf_counter() - began, len(runs))
    seconds = time.perf_counter() - began
    return Record(seed, str(drawn), *judged(drawn, best.design, best.success), seconds, len(runs))
