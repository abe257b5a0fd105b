"""The true runs of an expensive model: making them, and taking over earlier ones."""

import copy
import dataclasses
import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrel.analysis.active.readings import readings_of
from torchrel.checks import finite_tensor, suggest
from torchrel.engine.instance import Instance
from torchrel.engine.upstream import leaves_of
from torchrel.errors import InputError
from torchrel.files.tables import DataTable
from torchrel.model.functions import NamedFunction
from torchrel.model.modes import entry_labels
from torchrel.probability.special import TINY
from torchrel.surrogates.surrogate import as_matrix, numbers_of

FARTHEST = 7  # standard deviations, beyond which a value is too rare for any probability to need


@dataclass(frozen=True, repr=False)
class Runs:
    """A row for each run. What is not known of one is NaN."""

    inputs: Tensor
    """[runs, entries]"""
    responses: Tensor
    """[runs, modes]; for a limit state, -g. Of a model over time, the worst."""
    slopes: Tensor
    """[runs, modes, entries]; or [runs, modes, 0] of a model that gives none."""
    u: Tensor
    """[runs, random inputs]: the points of standard normal space that they were made for."""
    histories: Tensor | None = None
    """[runs, modes, times]: the responses of a model over time."""

    def __len__(self) -> int:
        return len(self.inputs)

    def __add__(self, other: "Runs") -> "Runs":
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Runs(*(torch.cat(pair) for pair in pairs if pair[0] is not None))

    def __getitem__(self, which: Tensor) -> "Runs":
        return Runs(*(part[which] for part in vars(self).values() if part is not None))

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
    """What the model's outputs depend on: the design's numbers first, then entries of `random`."""

    def __init__(self, instance: Instance, moves_design: bool = False) -> None:
        statement = instance.statement
        model = statement.model
        self._instance = instance
        self._moves_design = moves_design
        self.readings = readings_of(instance)
        self.design = self.readings.shapes
        self.outputs = _at_every_time(instance).modes
        """As the model gives them, with their times."""
        self._is_timed = [
            self.outputs.shapes[name] != shape
            for name, shape in instance.modes.shapes.items()
            for _ in range(math.prod(shape))
        ]
        self._times = len(statement.service.times) if statement.service else 0
        # The slopes of every time would each take a backward pass of their own.
        self.has_slopes = instance.evaluator.gives_gradients and not self._times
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
        self.has_refused_table = False
        self.closed_over: list[Tensor] = []
        """The tensors inside the model that need a gradient, which no surrogate can give."""

    def matrix(self, instance: Instance, x: Mapping[str, Tensor]) -> Tensor:
        return as_matrix({**self.readings.numbers(instance), **x}, self.shapes)

    def at(self, instance: Instance, u: Tensor) -> Tensor:
        """[n, entries] for the instance's design, at points of its standard normal space."""
        if not len(u):  # which a copula cannot take
            return u.new_zeros(0, len(self.labels))
        x = instance.inputs.from_normal(u[:, : instance.inputs.dims])
        return self.matrix(instance, x).expand(len(u), -1)

    def along_axes(self, instance: Instance) -> Tensor:
        """The origin, and points ever farther from it along each axis of standard normal space."""
        eye = instance.study.tensor(np.eye(instance.inputs.dims))
        rungs = [distance * torch.cat([eye, -eye]) for distance in range(1, FARTHEST + 1)]
        return torch.cat([eye.new_zeros(1, len(eye)), *rungs])

    def values(self, runs: Runs, mode: int) -> Tensor:
        """What is learnt of a mode: its responses [runs], or [runs, times] if it has times."""
        if runs.histories is not None and self._is_timed[mode]:
            return runs.histories[:, mode]
        return runs.responses[:, mode]

    def can_learn_from(self, runs: Runs) -> bool:
        """The worst over time alone would hide that there are several ways to fail."""
        return runs.histories is not None or not self._times

    def known(self, inputs: Tensor, responses: Tensor) -> Runs:
        """Runs that were made for another purpose. The responses are [runs, `outputs`]."""
        histories = None
        if self._times:
            sizes = [self._times if is_timed else 1 for is_timed in self._is_timed]
            by_mode = [block.expand(-1, self._times) for block in responses.split(sizes, 1)]
            histories = torch.stack(by_mode, 1)
            responses = histories.amax(2)
        entries = len(self.labels) if self.has_slopes else 0
        slopes = inputs.new_full((*responses.shape, entries), math.nan)
        u = inputs.new_full((len(inputs), self._instance.inputs.dims), math.nan)
        return Runs(inputs, responses, slopes, u, histories)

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
        outputs = len(self.outputs)
        return self.known(tensor(np.zeros((0, len(self.labels)))), tensor(np.zeros((0, outputs))))

    def run(self, instances: Sequence[Instance], u: Tensor) -> Runs:
        """One true run at each design, all together, with the slopes if the model gives them."""
        inputs = self.at_each(instances, u).detach()
        leaves = inputs.clone().requires_grad_(self.has_slopes)
        with torch.enable_grad():
            responses = self._responses(instances, u, leaves)
            self.closed_over = [leaf for leaf in leaves_of(responses) if leaf is not leaves]
            runs = dataclasses.replace(self.known(inputs, responses.detach()), u=u)
            if not self.has_slopes:
                return runs
            slopes = torch.stack([_slopes(response, leaves) for response in responses.T], 1)
        if not self._moves_design:
            slopes[..., : self.design_size] = math.nan
        return dataclasses.replace(runs, slopes=slopes)

    def at_each(self, instances: Sequence[Instance], u: Tensor) -> Tensor:
        """[n, entries], for a point at each of these designs."""
        return torch.cat([self.at(at, point[None]) for at, point in zip(instances, u, strict=True)])

    def _responses(self, instances: Sequence[Instance], u: Tensor, inputs: Tensor) -> Tensor:
        named = self._by_name(inputs)
        if self._moves_design:
            at = [
                self.readings.given(instance, {name: named[name][run] for name in self.design})
                for run, instance in enumerate(instances)
            ]
        else:
            at = [self.readings.guarded(instances[0])] * len(instances)
        x = instances[0].inputs.from_normal(u) | {name: named[name] for name in self.random}
        return _at_every_time(instances[0]).respond_at_each(at, x).T

    def _by_name(self, inputs: Tensor) -> dict[str, Tensor]:
        blocks = inputs.split([math.prod(shape) for shape in self.shapes.values()], 1)
        parts = zip(self.shapes.items(), blocks, strict=True)
        return {name: block.reshape(len(inputs), *shape) for (name, shape), block in parts}

    def first_run(self) -> Runs:
        """The run that showed an outside model's modes, if this study made it."""
        first = _at_every_time(self._instance).evaluator.first_run
        if first is None or not self._is_same_stage(first[0]):
            return self.none()
        numbers = {label: numbers_of(first[0], label).to(first[1].device) for label in self.shapes}
        return self.known(as_matrix(numbers, self.shapes).reshape(1, -1).detach(), first[1].T)

    def _is_same_stage(self, inputs: Mapping[str, Any]) -> bool:
        stage = self._instance.study.stage
        return all(float(inputs[name]) == stage[name] for name in stage.keys() & inputs.keys())

    def in_journal(self) -> Runs:
        """The journal's runs. They cannot be placed if they name other inputs than these."""
        instance = _at_every_time(self._instance)
        stored = instance.evaluator.stored_runs() if self.readings.is_direct else []
        stored = [(inputs, outputs) for inputs, outputs in stored if self._is_same_stage(inputs)]
        if not stored:
            return self.none()
        inputs = [np.hstack([np.ravel(run[name]) for name in self.shapes]) for run, _ in stored]
        responses = np.array([outputs for _, outputs in stored])
        return self.known(instance.study.tensor(np.array(inputs)), instance.study.tensor(responses))

    def of_table(self, table: Any) -> Runs:
        """From a file or a dict, with a column for each input and each mode, at each time.

        A design variable or a plain number that has none is taken to have had its present value.
        """
        instance = self._instance
        present = self.matrix(instance, instance.inputs.nominal()).reshape(-1).tolist()
        sampled = set(instance.inputs.value_labels)
        needed = [label for label in self.labels if label in sampled]
        if isinstance(table, Mapping):
            columns = _dict_columns(table)
        elif isinstance(table, str | os.PathLike):
            read = DataTable(table, needed)
            labels = filter(read.has, [*self.labels, *self.outputs.labels, *instance.modes.labels])
            columns = {label: read.numbers(label, samples=False) for label in labels}
        else:
            raise InputError(
                "runs must be a dict of columns, or the path of a CSV, TSV or xlsx file"
            )
        has_worst = all(label in columns for label in instance.modes.labels)
        for label in [*needed, *self.outputs.labels]:
            if label in columns:
                continue
            if has_worst and label not in needed:  # but not at each time
                self.has_refused_table = True
                return self.none()
            raise InputError(f"runs has no column {label!r}; {suggest(label, columns)}")
        lengths = {len(column) for column in columns.values()}
        if len(lengths) > 1:
            raise InputError(f"the columns of runs need one length, not {sorted(lengths)}")
        ones = np.ones(lengths.pop())
        inputs = [
            columns.get(k, value * ones) for k, value in zip(self.labels, present, strict=True)
        ]
        outputs = instance.study.tensor(np.array([columns[k] for k in self.outputs.labels]).T)
        responses = outputs if instance.statement.separates else -outputs
        return self.known(instance.study.tensor(np.array(inputs).T), responses)


def _at_every_time(instance: Instance) -> Instance:
    """The instance whose modes are the entries of the outputs, times included."""
    if instance.statement.service is None:
        return instance
    study = copy.copy(instance.study)
    study.evaluator = instance.evaluator.at_every_time(instance._at_design())
    return instance.in_study(study)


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
