"""The numbers of a problem that a gradient can be checked in, each with a way to move it."""

import copy
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchrel.analysis.differences import first_steps
from torchrel.engine.instance import Instance
from torchrel.errors import InputError
from torchrel.model.functions import NamedFunction
from torchrel.model.modes import Shared, entry_labels
from torchrel.model.problem import Problem
from torchrel.probability.arguments import Path, parameters_of, restated
from torchrel.probability.discrete import Constant, Samples
from torchrel.probability.field import RandomField

_SHARES = ("weights", "probabilities")  # which sum to 1
_PAIRS = ("correlation", "tau")  # whose matrices are symmetric


@dataclass(frozen=True)
class Direction:
    """One entry of a tensor, with any others that must change along with it."""

    label: str
    change: Tensor
    size: float
    steps: tuple[float, float]
    """The first to try, and the longest."""


@dataclass(frozen=True, eq=False)
class Variation:
    """A design variable, or a parameter of the law that `owner` names, at `path`."""

    value: Tensor
    directions: list[Direction]
    left_out: int
    owner: tuple[str, Any]
    path: Path = ()

    @property
    def is_design(self) -> bool:
        return self.owner[0] == "design"


class Variations:
    """Of a problem at one design: at most `entries` of a variable, and a tenth of a parameter."""

    def __init__(self, instance: Instance, entries: int) -> None:
        self._instance = instance
        self._laws = dict(self._stated_laws())
        self.of_design = [self._of_variable(name, entries) for name in instance.design]
        self.of_laws = [
            _variation(_label(owner, path, law), value, math.ceil(entries / 10), owner, path)
            for owner, law in self._laws.items()
            for path, value in parameters_of(law)
            if _takes_gradient(law, path, value)
        ]

    def _stated_laws(self) -> Iterator[tuple[tuple[str, Any], Any]]:
        statement = self._instance.statement

        def law_of(stated: Any) -> Any:
            law = self._instance.call(stated) if isinstance(stated, NamedFunction) else stated
            if isinstance(law, RandomField):
                return law.marginal
            return law.value if isinstance(law, Constant) else law

        for name, stated in statement.random.items():
            yield ("random", name), law_of(stated)
        sharing: dict[object, list[str | None]] = {}
        for mode, (_, shared) in statement.capacity.items() if statement.separates else ():
            sharing.setdefault(shared or mode, []).append(mode)
        for modes in sharing.values():
            yield ("capacity", tuple(modes)), law_of(statement.capacity[modes[0]][0])
        for number, copula in enumerate(statement.copulas):
            yield ("dependence", number), copula

    def _of_variable(self, name: str, entries: int) -> Variation:
        value = self._instance.design[name].detach()
        variable = self._instance.study.problem.design[name]
        span = variable.high - variable.low
        return _variation(name, value, entries, ("design", name), (), span)

    def changed(self, values: Mapping[Variation, Tensor]) -> tuple[Problem, dict[str, Tensor]]:
        """The problem and the design, with these values."""
        problem = self._instance.study.problem
        design = {name: value.detach() for name, value in self._instance.design.items()}
        laws: dict[tuple[str, Any], Any] = {}
        for variation, value in values.items():
            owner = variation.owner
            if variation.is_design:
                design[owner[1]] = value
            else:
                laws[owner] = restated(laws.get(owner, self._laws[owner]), variation.path, value)
        for (role, key), law in laws.items():
            if role == "random" and key in self._instance.inputs.fields:
                field = copy.copy(self._instance.inputs.fields[key])
                field.marginal = law
                law = field
            problem = problem.replace(**{role: _PLACED[role](problem, key, law)})
        return problem, design


def _placed_capacity(problem: Problem, modes: tuple[str | None, ...], law: Any) -> Any:
    stated = problem.capacity if modes[0] is None else problem.capacity[modes[0]]
    capacity = Shared(law) if isinstance(stated, Shared) else law
    return capacity if modes[0] is None else {**problem.capacity, **dict.fromkeys(modes, capacity)}


def _placed_copula(problem: Problem, number: int, law: Any) -> Any:
    given = problem.dependence
    copulas = list(given) if isinstance(given, list | tuple) else [given]
    return [law if place == number else copula for place, copula in enumerate(copulas)]


_PLACED: dict[str, Callable[[Problem, Any, Any], Any]] = {
    "random": lambda problem, name, law: {**problem.random, name: law},
    "capacity": _placed_capacity,
    "dependence": _placed_copula,
}


def _takes_gradient(law: Any, path: Path, value: Tensor) -> bool:
    """Not a count, a datum, or what a user's marginal makes a plain number of."""
    if isinstance(law, Samples) or "fractile" in path:
        return False
    if not path:
        return True
    try:
        changed = restated(law, path, value.clone().requires_grad_())
    except (InputError, TypeError, RuntimeError):
        return False
    return getattr(changed, "_needs_gradient", True)


def _label(owner: tuple[str, Any], path: Path, law: Any) -> str:
    """Such as "X.mean", "capacity[tip].marginals[1].std" or "copula(X, Y).tau"."""
    role, key = owner
    if role == "capacity":
        name = "capacity" if key[0] is None else f"capacity[{', '.join(key)}]"
    else:
        name = key if role == "random" else f"copula({', '.join(law.names)})"
    return name + "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in path)


def _variation(
    name: str,
    value: Tensor,
    most: int,
    owner: tuple[str, Any],
    path: Path,
    span: Tensor | None = None,
) -> Variation:
    is_free = value.isfinite()
    is_matrix = value.dim() == 2 and bool(path) and path[-1] in _PAIRS
    if is_matrix:
        is_free = is_free.triu(1)
    entries = is_free.reshape(-1).nonzero()[:, 0].tolist()
    chosen = entries[:: max(math.ceil(len(entries) / most), 1)]
    labels = entry_labels(name, value.shape)
    sizes, steps = first_steps(value.nan_to_num(0.0, 0.0, 0.0), span)
    directions = []
    for entry in chosen:
        change = torch.zeros_like(value, memory_format=torch.contiguous_format)
        change.view(-1)[entry] = 1
        if is_matrix:
            change = change + change.T
        elif path and path[-1] in _SHARES:
            change = change - value / value.sum()
        directions.append(Direction(labels[entry], change, sizes[entry], steps[entry]))
    return Variation(value, directions, len(entries) - len(chosen), owner, path)
