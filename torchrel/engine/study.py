"""What one call of `analyze` or `optimize` works with."""

import copy
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from torchrel.checks import finite_tensor, suggest, whole_number
from torchrel.engine.evaluator import Evaluator
from torchrel.engine.instance import Instance
from torchrel.engine.ranks import Ranks
from torchrel.errors import InputError
from torchrel.model.counts import Counts
from torchrel.model.problem import Problem, statement_of
from torchrel.progress import Progress, silent


def usable_device(device: Any) -> torch.device:
    try:
        chosen = torch.device("cpu" if device is None else device)
    except (RuntimeError, TypeError):
        raise InputError(f"unknown device {device!r}; use 'cpu', 'cuda' or 'cuda:1'") from None
    if chosen.type == "mps":
        raise InputError(
            "the device 'mps' has no float64, which tail probabilities need; use 'cpu'"
        )
    try:
        trial = torch.zeros(1, dtype=torch.float64, device=chosen)
        trial.item()
    except (RuntimeError, AssertionError, ImportError):
        raise InputError(
            f"the device {device!r} is not available to this torch; use 'cpu'"
        ) from None
    return trial.device


class Study:
    """A problem with the seed, the device, the ranks and the evaluator of its model."""

    def __init__(
        self,
        problem: Problem,
        seed: int = 0,
        device: Any = None,
        dtype: torch.dtype = torch.float64,
        distributed: bool = True,
        progress: Progress = silent,
    ) -> None:
        if not isinstance(problem, Problem):
            call = "; call it to get the Problem" if callable(problem) else ""
            raise InputError(
                f"the problem must be a tr.Problem, not {type(problem).__name__}{call}"
            )
        if dtype not in (torch.float64, torch.float32):
            raise InputError(f"dtype must be torch.float64 or torch.float32, not {dtype!r}")
        self.problem = problem
        self.statement = statement_of(problem)
        self.seed = whole_number(seed, "seed", 0)
        self.device = usable_device(device)
        self.dtype = dtype
        self.progress = progress
        # An outside model spreads its runs through its own executor.
        self.ranks = Ranks(distributed and not self.statement.is_outside)
        self.stage = self.statement.stages[-1]
        self.outcome_of: Callable[[Instance], Any] | None = None
        """What a cost or constraints get as `outcome`. An optimization provides it."""
        self.evaluator = Evaluator(self.statement, self.device, dtype, progress)

    @property
    def counts(self) -> Counts:
        return self.evaluator.counts

    def with_fresh_counts(self) -> "Study":
        other = copy.copy(self)
        other.evaluator = self.evaluator.with_fresh_counts()
        return other

    def of_variant(self, problem: Problem) -> "Study":
        """For a problem with the same modes, whose runs count with this one's."""
        other = copy.copy(self)
        other.problem = problem
        other.statement = statement_of(problem)
        other.evaluator = self.evaluator.for_statement(other.statement)
        return other

    def tensor(self, values: Any) -> Tensor:
        return torch.as_tensor(values, dtype=torch.float64, device=self.device)

    def at(self, design: Mapping[str, Any] | None = None) -> Instance:
        """The problem at `design`. A variable that is left out takes its start."""
        variables = self.problem.design
        if design is not None and not isinstance(design, Mapping):
            raise InputError(f"design must be a dict of values by name: {list(variables)}")
        values = {name: variable.start for name, variable in variables.items()}
        for name, given in (design or {}).items():
            if name not in variables:
                raise InputError(
                    f"there is no design variable {name!r}; {suggest(name, variables)}"
                )
            value = finite_tensor(variables[name]._as_numbers(given), f"design[{name!r}]")
            if value.dim() and value.shape != values[name].shape:
                raise InputError(
                    f"design[{name!r}] has the shape {tuple(value.shape)}, but the variable has "
                    f"{tuple(values[name].shape)}; for many designs use tr.sweep"
                )
            values[name] = value.expand(values[name].shape)
        return Instance(
            self, {name: value.to(self.device).clone() for name, value in values.items()}
        )
