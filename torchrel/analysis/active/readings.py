"""The numbers through which a design reaches the model.

As a rule they are the design variables. But a row's number in a catalogue says nothing of the row,
so its place is taken by what the model gets from it, and runs at one row inform the next.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchrel.engine.instance import Instance
from torchrel.errors import ModelError
from torchrel.model.catalogue import Catalogue, Rows
from torchrel.surrogates.surrogate import numbers_of

_MOST_PREPARED = 30  # numbers, as many as an optimization can learn; a matrix has far more


@dataclass(frozen=True)
class Readings:
    shapes: dict[str, tuple[int, ...]]
    """By label: a variable, an entry of what `prepare` gives, or "s.A" for a column of rows."""
    is_direct: bool
    """Whether they are the model's very arguments, and not those of `prepare`."""

    def numbers(self, instance: Instance) -> dict[str, Tensor]:
        is_prepared = any(label.partition(".")[0] not in instance.design for label in self.shapes)
        known = (instance._known if is_prepared else instance._variables) | _plain(instance)
        return {label: numbers_of(known, label).to(instance.device) for label in self.shapes}

    def given(self, instance: Instance, numbers: Mapping[str, Tensor]) -> Instance:
        """The instance whose model reads these very tensors, so that it has slopes in them."""
        design = {name: numbers.get(name, value) for name, value in instance.design.items()}
        other = Instance(instance.study, design)
        for name in _catalogues(instance):
            if any(label.startswith(f"{name}.") for label in numbers):
                other._variables[name] = _ListedRows(name, other._variables[name], numbers)
        prepared = [label for label in numbers if label.partition(".")[0] not in design]
        if prepared:
            other._known.update({name: numbers[name] for name in prepared})
        return other

    def guarded(self, instance: Instance) -> Instance:
        """The same instance, but that the model can read no column that is not among these."""
        has_columns = any("." in label for label in self.shapes)
        return self.given(instance, self.numbers(instance)) if has_columns else instance


def readings_of(instance: Instance) -> Readings:
    statement = instance.statement
    model = statement.model
    is_prepared = statement.prepare is not None and (
        model.takes_all or not set(model.names) <= {*instance.design, *statement.random}
    )
    names = [name for name in instance.design if is_prepared or model.takes(name)]
    catalogues = [name for name in _catalogues(instance) if name in names]
    if catalogues and is_prepared and (arguments := _arguments(instance)):
        return Readings(arguments, is_direct=True)
    columns = _columns_read(instance, catalogues) if catalogues else {}
    shapes = {
        label: tuple(instance.design[name].shape)
        for name in names
        for label in columns.get(name, [name])
    }
    return Readings(shapes, is_direct=not is_prepared)


def _catalogues(instance: Instance) -> list[str]:
    variables = instance.study.problem.design
    return [name for name in instance.design if isinstance(variables[name].choices, Catalogue)]


def _plain(instance: Instance) -> dict[str, Tensor]:
    """The variables that are no rows. A network is its parameters."""
    catalogues = _catalogues(instance)
    return {name: value for name, value in instance.design.items() if name not in catalogues}


def _arguments(instance: Instance) -> dict[str, tuple[int, ...]] | None:
    """The shapes of what the model gets of the design, if that is a few real numbers."""
    model = instance.statement.model
    known = instance._known | _plain(instance)
    names = [name for name in known if model.takes(name) and name not in instance.study.stage]
    are_real = all(torch.is_tensor(known[k]) and known[k].is_floating_point() for k in names)
    if not (are_real or model.outside):  # a black box gets nothing else
        return None
    shapes = {name: tuple(numbers_of(known, name).shape) for name in names}
    return shapes if sum(map(math.prod, shapes.values())) <= _MOST_PREPARED else None


def _columns_read(instance: Instance, catalogues: list[str]) -> dict[str, list[str]]:
    """For each of these variables, the labels of the columns that `prepare` or the model reads.

    It takes a trial of a torch model, which is made once in a study.
    """
    statement = instance.statement
    read = instance.evaluator.columns_read
    if not read:
        with torch.no_grad():
            trial = Instance(instance.study, instance.design)
            rows = {name: _WatchedRows(trial._variables[name]) for name in catalogues}
            trial._variables.update(rows)
            known = trial._known
            if not statement.is_outside:
                statement.model(known | instance.inputs.nominal(), instance.study.counts)
        for name, watched in rows.items():
            read[name] = [f"{name}.{column}" for column in watched._read]
    return read


class _WatchedRows(Rows):
    def __init__(self, rows: Rows) -> None:
        vars(self).update(vars(rows))
        self._read: list[str] = []

    def __getitem__(self, column: str) -> Tensor:
        if column not in self._read:
            self._read.append(column)
        return super().__getitem__(column)


class _ListedRows(Rows):
    """Rows with only the columns that the surrogate knows of."""

    def __init__(self, name: str, rows: Rows, numbers: Mapping[str, Any]) -> None:
        vars(self).update(vars(rows))
        self._name = name
        self._listed = numbers

    def __getitem__(self, column: str) -> Tensor:
        label = f"{self._name}.{column}"
        if label not in self._listed:
            raise ModelError(
                f"the column {column!r} of {self._name!r} is read in some runs only, so a "
                "surrogate cannot follow it; read it in every run"
            )
        value: Tensor = self._listed[label]
        return value
