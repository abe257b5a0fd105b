"""The true runs of a dear model: making them, and taking over earlier ones."""

import dataclasses
import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrel.checks import finite_tensor, suggest
from torchrel.engine.instance import Instance
from torchrel.engine.upstream import leaves_of
from torchrel.errors import InputError
from torchrel.files.tables import DataTable
from torchrel.model.functions import NamedFunction
from torchrel.model.modes import entry_labels
from torchrel.probability.special import TINY
from torchrel.surrogates.surrogate import as_matrix


@dataclass(frozen=True, repr=False)
class Runs:
    """A row for each run. What is not known of one is NaN."""

    inputs: Tensor
    """[runs, entries]"""
    responses: Tensor
    """[runs, modes]; for a limit state, -g."""
    slopes: Tensor
    """[runs, modes, entries]; or [runs, modes, 0] of a model that gives none."""
    u: Tensor
    """[runs, random inputs]: the points of standard normal space that they were made for."""

    def __len__(self) -> int:
        return len(self.inputs)

    def __add__(self, other: "Runs") -> "Runs":
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Runs(*(torch.cat(pair) for pair in pairs))

    def __getitem__(self, which: Tensor) -> "Runs":
        return Runs(*(part[which] for part in vars(self).values()))

    def thinned(self, count: int, capacities: Tensor) -> "Runs":
        """At most `count`, far apart. Half are from the tenth that lie nearest to a capacity."""
        if len(self) <= count:
            return self
        x = self.inputs / self.inputs.std(0).clamp(min=TINY)
        margins = ((capacities - self.responses) / self.responses.std(0)).abs().nan_to_num(math.inf)
        nearest = margins.amin(1).argsort()[: max(len(self) // 10, count // 2)]
        gaps = torch.full_like(x[:, 0], math.inf)
        chosen = []
        for number in range(count):
            pick = int(nearest[gaps[nearest].argmax()] if number < count // 2 else gaps.argmax())
            chosen.append(pick)
            gaps = gaps.minimum((x - x[pick]).norm(dim=1))
        return self[torch.tensor(chosen, device=x.device)]

    def __repr__(self) -> str:
        return f"{len(self)} earlier runs"


class Columns:
    """What the model's outputs depend on: design variables first, then entries of `random`."""

    def __init__(self, instance: Instance, moves_design: bool = False) -> None:
        statement = instance.statement
        model = statement.model
        is_prepared = statement.prepare is not None and (
            model.takes_all or not set(model.names) <= {*instance.design, *statement.random}
        )
        self._instance = instance
        self._moves_design = moves_design
        self._is_direct = not is_prepared
        self.design = {
            name: tuple(value.shape)
            for name, value in instance.design.items()
            if is_prepared or model.takes(name)
        }
        self.random = {
            name: tuple(value.shape[1:])
            for name, value in instance.inputs.nominal().items()
            if model.takes(name)
        }
        self.shapes = self.design | self.random
        self.labels = [k for name, shape in self.shapes.items() for k in entry_labels(name, shape)]
        self.design_size = sum(math.prod(shape) for shape in self.design.values())
        plain = self.random.keys() - instance.inputs.marginals.keys()
        self.has_design_effect = bool(self.design) or any(
            isinstance(statement.random[name], NamedFunction) for name in plain
        )
        """Whether the design reaches the model other than through the marginals."""
        self.closed_over: list[Tensor] = []
        """The tensors inside the model that need a gradient, which no surrogate can give."""

    def matrix(self, instance: Instance, x: Mapping[str, Tensor]) -> Tensor:
        return as_matrix({**instance.design, **x}, self.shapes)

    def at(self, instance: Instance, u: Tensor) -> Tensor:
        """[n, entries] for the instance's design, at points of its standard normal space."""
        x = instance.inputs.from_normal(u[:, : instance.inputs.dims])
        return self.matrix(instance, x).expand(len(u), -1)

    def known(self, inputs: Tensor, responses: Tensor) -> Runs:
        """Runs that were made for another purpose."""
        instance = self._instance
        entries = len(self.labels) if instance.evaluator.gives_gradients else 0
        slopes = inputs.new_full((*responses.shape, entries), math.nan)
        return Runs(
            inputs,
            responses,
            slopes,
            inputs.new_full((len(inputs), instance.inputs.dims), math.nan),
        )

    def placed(self, instance: Instance, runs: Runs) -> Runs:
        """With their points in the instance's standard normal space, so that they count in audits.

        Those are right for independent inputs. The learner checks each before it relies on it.
        """
        if not len(runs):
            return runs
        u = instance.inputs.to_normal(self._by_name(runs.inputs), len(runs))
        return dataclasses.replace(runs, u=torch.where(u.isfinite(), u, math.nan))

    def none(self) -> Runs:
        tensor = self._instance.study.tensor
        modes = len(self._instance.modes)
        return self.known(tensor(np.zeros((0, len(self.labels)))), tensor(np.zeros((0, modes))))

    def run(self, instances: Sequence[Instance], u: Tensor) -> Runs:
        """One true run at each design, all together, with the slopes if the model gives them."""
        evaluator = self._instance.evaluator
        inputs = torch.cat([self.at(at, own[None]) for at, own in zip(instances, u, strict=True)])
        leaves = inputs.detach().requires_grad_(evaluator.gives_gradients)
        with torch.enable_grad():
            responses = self._responses(instances, u, leaves)
            self.closed_over = [leaf for leaf in leaves_of(responses) if leaf is not leaves]
            slopes = responses.new_zeros(*responses.shape, 0)
            if evaluator.gives_gradients:
                slopes = torch.stack([_slopes(own, leaves) for own in responses.T], 1)
                if not self._moves_design:
                    slopes[..., : self.design_size] = math.nan
        return Runs(leaves.detach(), responses.detach(), slopes, u)

    def _responses(self, instances: Sequence[Instance], u: Tensor, inputs: Tensor) -> Tensor:
        named = self._by_name(inputs)
        if not self._moves_design:
            at = [instances[0]] * len(instances)
        else:
            at = [
                Instance(own.study, own.design | {k: named[k][n] for k in self.design})
                for n, own in enumerate(instances)
            ]
        x = instances[0].inputs.from_normal(u) | {name: named[name] for name in self.random}
        return instances[0].respond_at_each(at, x).T

    def _by_name(self, inputs: Tensor) -> dict[str, Tensor]:
        blocks = inputs.split([math.prod(shape) for shape in self.shapes.values()], 1)
        parts = zip(self.shapes.items(), blocks, strict=True)
        return {name: block.reshape(len(inputs), *shape) for (name, shape), block in parts}

    def first_run(self) -> Runs:
        """The run that showed an outside model's modes, if this study made it."""
        first = self._instance.evaluator.first_run
        if first is None or not self._is_same_stage(first[0]):
            return self.none()
        return self.known(as_matrix(first[0], self.shapes).reshape(1, -1).detach(), first[1].T)

    def _is_same_stage(self, inputs: Mapping[str, Any]) -> bool:
        stage = self._instance.study.stage
        return all(float(inputs[name]) == stage[name] for name in stage.keys() & inputs.keys())

    def in_journal(self) -> Runs:
        """The journal's runs. Those of a model that gets what `prepare` made cannot be placed."""
        instance = self._instance
        stored = instance.evaluator.stored_runs() if self._is_direct else []
        stored = [(inputs, outputs) for inputs, outputs in stored if self._is_same_stage(inputs)]
        if not stored:
            return self.none()
        inputs = [np.hstack([np.ravel(own[name]) for name in self.shapes]) for own, _ in stored]
        responses = np.array([outputs for _, outputs in stored])
        return self.known(instance.study.tensor(np.array(inputs)), instance.study.tensor(responses))

    def of_table(self, table: Any) -> Runs:
        """From a file or a dict, with a column for each input and each mode.

        A design variable or a plain number that has none is taken to have had its present value.
        """
        instance = self._instance
        present = self.matrix(instance, instance.inputs.nominal()).reshape(-1).tolist()
        sampled = set(instance.inputs.value_labels)
        needed = [label for label in self.labels if label in sampled] + instance.modes.labels
        if isinstance(table, Mapping):
            columns = _dict_columns(table)
            for label in needed:
                if label not in columns:
                    raise InputError(f"runs has no column {label!r}; {suggest(label, columns)}")
        elif isinstance(table, str | os.PathLike):
            read = DataTable(table, needed)
            labels = [*needed, *filter(read.has, self.labels)]
            columns = {label: read.numbers(label, samples=False) for label in labels}
        else:
            raise InputError(
                "runs must be a dict of columns, or the path of a CSV, TSV or xlsx file"
            )
        lengths = {len(column) for column in columns.values()}
        if len(lengths) > 1:
            raise InputError(f"the columns of runs need one length, not {sorted(lengths)}")
        ones = np.ones(lengths.pop())
        inputs = [
            columns.get(k, value * ones) for k, value in zip(self.labels, present, strict=True)
        ]
        outputs = instance.study.tensor(np.array([columns[k] for k in instance.modes.labels]).T)
        responses = outputs if instance.statement.separates else -outputs
        return self.known(instance.study.tensor(np.array(inputs).T), responses)


def _dict_columns(table: Mapping[str, Any]) -> dict[str, np.ndarray]:
    columns: dict[str, np.ndarray] = {}
    for name, given in table.items():
        values = finite_tensor(given, f"runs[{name!r}]").detach().cpu().numpy()
        if not values.ndim or not len(values):
            raise InputError(f"runs[{name!r}] must have a value for each run")
        entries = values.reshape(len(values), -1).T
        columns |= zip(entry_labels(name, values.shape[1:]), entries, strict=True)
    return columns


def _slopes(responses: Tensor, inputs: Tensor) -> Tensor:
    if not responses.requires_grad:
        return torch.zeros_like(inputs)
    total = responses.sum()
    return torch.autograd.grad(total, inputs, retain_graph=True, materialize_grads=True)[0]
