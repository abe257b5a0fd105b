"""The statement of a reliability problem."""

import dataclasses
import functools
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from torchrel.checks import ReadOnly, between, finite_tensor, strict, suggest, whole_number
from torchrel.errors import ArgumentError, InputError
from torchrel.model.design import Design
from torchrel.model.events import Event, Series
from torchrel.model.functions import NamedFunction, Outside, OutsideModel
from torchrel.model.modes import Modes, Shared
from torchrel.model.service import Service
from torchrel.model.targets import Target
from torchrel.probability.copulas import Copula
from torchrel.probability.discrete import Constant
from torchrel.probability.field import RandomField
from torchrel.probability.marginal import Marginal

Function = Callable[..., Any] | Outside
StatedMarginal = Marginal | NamedFunction
"""A marginal, or a function of the design that gives one."""


@strict
@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Problem:
    """What is uncertain, how it fails, and what to minimize. Functions receive inputs by name.

    Attributes:
        design: the design variables.
        random: the random inputs: each a marginal, a `RandomField`, a number, or a function of the
            design that gives one.
        dependence: copulas over groups of random inputs. Others are independent.
        response: gives a tensor or a dict of them, one for each mode, with samples on the first
            axis. A mode fails when its response is at least its capacity.
        capacity: for each mode a marginal, a number, a function of the design, or a `Shared` one.
        limit_state: replaces `response` and `capacity`. A mode fails at g ≤ 0.
        system: which failed modes fail the system; any one by default.
        cost: the function of the design to minimize. It may give a dict of parts. It and the
            constraints may also ask for `outcome`, the design's probabilities and moments.
        constraints: a function of the design that gives a tensor or a dict, met at ≥ 0.
        targets: the failure probabilities to keep below.
        prepare: a function of the design that runs once per design, not once per chunk of
            samples. It gives a dict, whose entries the other functions receive by name.
        safety_factor: multiplies the response at the mean inputs in the safety-factor design:
            one number, or a dict by mode.
        knockdown: multiplies the mean capacity in the safety-factor design, likewise.
        continuation: named lists of values, which functions receive by name. An optimization
            solves for each in turn; an analysis uses the last.
        view: a function of the design that gives a `structures.Mesh` to draw and export. It may
            also ask for `risk`, the failure probabilities by mode.
        chunk: the most samples to give the model at once, for a model that needs much memory.
        expensive: whether runs of the model are few and precious, as a `BlackBox`'s are by default.
        dear: another name for `expensive`.
        times: of a service life, in years. The model then gives its outputs with the times on
            their last axis. A mode fails if it does at any time, against one capacity.
        time_dependent: the names of the modes that vary in time. By default, every output whose
            last axis is as long as the times.
        name: the title of results and reports.
        units, descriptions: for the report, by the name of a variable, an input or a mode, or
            "cost". A description may give the source of a distribution; that of "problem" may
            give the assumptions. Nothing is converted.
    """

    design: Mapping[str, Design] = field(default_factory=dict)
    random: Mapping[str, Any] = field(default_factory=dict)
    dependence: Copula | Sequence[Copula] = ()
    response: Function | None = None
    capacity: Any = None
    limit_state: Function | None = None
    system: Event = field(default_factory=Series)
    cost: Function | None = None
    constraints: Function | None = None
    targets: Target | Sequence[Target] = ()
    prepare: Function | None = None
    safety_factor: float | Mapping[str, float] | None = None
    knockdown: float | Mapping[str, float] | None = None
    continuation: Mapping[str, Sequence[float]] = field(default_factory=dict)
    view: Callable[..., Any] | None = None
    chunk: int | None = None
    expensive: bool = False
    dear: bool = False
    times: Any = None
    time_dependent: str | Sequence[str] | None = None
    name: str = "problem"
    units: Mapping[str, str] = field(default_factory=dict)
    descriptions: Mapping[str, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for name in ("design", "random", "continuation", "capacity", "units", "descriptions"):
            value = getattr(self, name)
            if isinstance(value, Mapping) and all(isinstance(key, str) for key in value):
                object.__setattr__(self, name, ReadOnly(value))
            elif name != "capacity" or isinstance(value, Mapping):
                raise InputError(f"{name} must be a dict with names as its keys")
        object.__setattr__(self, "_parsed", Statement(self))

    def replace(self, **changes: Any) -> "Problem":
        """A copy with some arguments changed."""
        if changes.keys() & {"expensive", "dear"}:  # either name overrides both
            changes = {"expensive": False, "dear": False} | changes
        return dataclasses.replace(self, **changes)

    def __repr__(self) -> str:
        return f"Problem({self.name!r}, design={list(self.design)}, random={list(self.random)})"


def statement_of(problem: Problem) -> "Statement":
    statement: Statement = vars(problem)["_parsed"]
    return statement


def as_marginal(value: Any, what: str) -> Marginal:
    if isinstance(value, Marginal):
        value.shape  # noqa: B018 - raises if its parameters do not fit together
        return value
    if isinstance(value, RandomField):
        raise InputError(
            f"{what} cannot be a RandomField; put the field in random=, and let the response be "
            "the demand over it, with a capacity of 1"
        )
    try:
        return Constant(finite_tensor(value, what))
    except InputError:
        wrap = "; wrap a SciPy distribution in tr.SciPy" if hasattr(value, "cdf") else ""
        raise InputError(
            f"{what} must be a marginal such as tr.Normal(...), a finite number, or a function "
            f"of the design that gives one, not {repr(value)[:60]}{wrap}"
        ) from None


class Statement:
    """A problem's arguments, checked and brought to one form."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.modes: Modes | None = None  # known once the model has run
        self._check_model()
        self._check_variables()
        self.targets = _several(problem.targets, Target, "targets")
        self.copulas = _several(problem.dependence, Copula, "dependence")
        self._check_copulas()
        self.stages = self._stages()
        self.service = self._service()
        self.prepare = self._function(problem.prepare, "prepare")
        outcome = [] if "outcome" in problem.random else ["outcome"]
        self.cost = self._function(problem.cost, "cost", outcome)
        self.constraints = self._function(problem.constraints, "constraints", outcome)
        self.view = self._function(problem.view, "view", ["risk"])
        self.separates = problem.response is not None
        role = "response" if self.separates else "limit_state"
        model = self._function(getattr(problem, role), role, list(problem.random))
        assert model is not None
        self.model = model
        self.random = {
            name: given
            if isinstance(given, RandomField)
            else self._marginal(given, f"random[{name!r}]")
            for name, given in problem.random.items()
        }
        self.capacity = self._capacities()
        """By mode. The key None stands for every mode."""
        self.chunk = None if problem.chunk is None else int(problem.chunk)
        self.check_labels(None if None in self.capacity else [str(key) for key in self.capacity])

    def check_labels(self, modes: Collection[str] | None) -> None:
        """The units and the descriptions; their names too, once the `modes` are known."""
        known = [*self.problem.design, *self.problem.random, *(modes or ()), "cost", "problem"]
        for role in ("units", "descriptions"):
            for name, text in getattr(self.problem, role).items():
                if not isinstance(text, str):
                    raise InputError(f"{role}[{name!r}] must be a text, not {text!r}")
                if modes is not None and name not in known:
                    raise InputError(
                        f"{role} names {name!r}, which is no variable, input or mode; "
                        f"{suggest(name, known)}"
                    )

    def _capacities(self) -> dict[str | None, tuple[StatedMarginal, Shared | None]]:
        given = self.problem.capacity if self.separates else 0.0
        if not isinstance(given, Mapping):
            return {None: self._capacity(given, "capacity")}
        return {name: self._capacity(v, f"capacity[{name!r}]") for name, v in given.items()}

    @functools.cached_property
    def lone_mode(self) -> str:
        """The name of the mode of a model that returns a tensor, and not a dict."""
        named = [name for name in self.capacity if name is not None]
        if len(named) == 1:
            return named[0]
        return "response" if self.separates else "g"

    @property
    def outside(self) -> OutsideModel | None:
        return self.model.outside

    @property
    def is_outside(self) -> bool:
        """Whether the model is a black box, whose derivatives are differences."""
        return self.outside is not None

    @property
    def has_outside_part(self) -> bool:
        """Whether a function of the design alone is a black box."""
        parts = (self.prepare, self.cost, self.constraints)
        return any(part is not None and part.outside is not None for part in parts)

    @property
    def is_expensive(self) -> bool:
        is_declared = bool(self.problem.expensive or self.problem.dear)
        return is_declared or (self.outside is not None and self.outside.is_expensive)

    @property
    def counts_failed_runs(self) -> bool:
        return self.outside is not None and self.outside.counts_failed_runs

    @property
    def has_factors(self) -> bool:
        return self.problem.safety_factor is not None or self.problem.knockdown is not None

    def _check_model(self) -> None:
        problem = self.problem
        given = [getattr(problem, k) is not None for k in ("response", "capacity", "limit_state")]
        if given not in ([True, True, False], [False, False, True]):
            raise ArgumentError("Problem takes response= with capacity=, or limit_state= alone")
        if not isinstance(problem.system, Event):
            raise InputError(f"system must be an event such as tr.Series(), not {problem.system!r}")
        if problem.chunk is not None:
            whole_number(problem.chunk, "chunk", 16)
        for name in ("safety_factor", "knockdown"):
            factor = getattr(problem, name)
            if factor is not None and problem.response is None:
                raise InputError(f"{name} needs response= and capacity=; a limit state has neither")
            values = factor.values() if isinstance(factor, Mapping) else [factor]
            for value in values:
                if value is not None:
                    between(value, name)

    def _check_variables(self) -> None:
        problem = self.problem
        for name, variable in problem.design.items():
            if not isinstance(variable, Design):
                raise InputError(f"design[{name!r}] must be tr.Design(start, bounds=(low, high))")
        names = [*problem.design, *problem.random, *problem.continuation]
        for name in names:
            if names.count(name) > 1:
                raise InputError(f"{name!r} names two inputs of the problem; rename one")

    def _check_copulas(self) -> None:
        coupled = [name for copula in self.copulas for name in copula.names]
        for name in coupled:
            if name not in self.problem.random:
                known = suggest(name, self.problem.random)
                raise InputError(f"dependence names {name!r}, which is no random input; {known}")
            if coupled.count(name) > 1:
                raise InputError(f"dependence names {name!r} twice; put each input in one copula")

    def _service(self) -> Service | None:
        problem = self.problem
        if problem.times is not None:
            return Service(problem.times, problem.time_dependent)
        if problem.time_dependent is not None:
            raise ArgumentError("time_dependent= needs times=, those of the service life")
        return None

    def _stages(self) -> list[dict[str, float]]:
        lists = {
            name: finite_tensor(values, f"continuation[{name!r}]").reshape(-1).tolist()
            for name, values in self.problem.continuation.items()
        }
        if len({len(values) for values in lists.values()}) > 1 or [] in lists.values():
            raise InputError("the lists in continuation must have one length, of at least 1")
        if not lists:
            return [{}]
        stages = zip(*lists.values(), strict=True)
        return [dict(zip(lists, values, strict=True)) for values in stages]

    def _function(self, given: Any, role: str, more: Sequence[str] = ()) -> NamedFunction | None:
        if given is None:
            return None
        function = NamedFunction(given, role)
        for name in function.required:
            if name in self.problem.random and name not in more:
                raise InputError(f"{role} may depend on the design alone, but {name!r} is random")
        if self.problem.prepare is None or role == "prepare":  # else the names come with its output
            function.check_names([*self._known, *more])
        return function

    @functools.cached_property
    def _known(self) -> list[str]:
        return [*self.problem.design, *self.problem.continuation]

    def _marginal(self, given: Any, what: str) -> StatedMarginal:
        is_function = callable(given) and not hasattr(given, "cdf")
        function = self._function(given, what) if is_function else None
        return function or as_marginal(given, what)

    def _capacity(self, entry: Any, what: str) -> tuple[StatedMarginal, Shared | None]:
        if isinstance(entry, Shared):
            return self._marginal(entry.capacity, what), entry
        return self._marginal(entry, what), None


def _several(given: Any, kind: type, name: str) -> tuple[Any, ...]:
    items = tuple(given) if isinstance(given, list | tuple) else (given,)
    for item in items:
        if not isinstance(item, kind):
            raise InputError(f"{name} must be a list of {kind.__name__} objects, not {item!r}")
    return items
