"""What one call of `analyze` or `optimize` works with, and the problem at one design."""

import functools
import itertools
import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torchrel.checks import finite_tensor, is_in_vmap, suggest, whole_number
from torchrel.engine.capacities import Capacities
from torchrel.engine.inputs import Inputs
from torchrel.engine.outputs import Layout, discover, named_tensors
from torchrel.engine.ranks import Ranks
from torchrel.errors import InputError, ModelError, PrecisionError
from torchrel.footprint import Footprint
from torchrel.model.functions import Counts, NamedFunction
from torchrel.model.modes import entry_labels
from torchrel.model.problem import Problem, Source, as_marginal
from torchrel.probability.marginal import Marginal
from torchrel.progress import Progress, silent

_PROBE_ROWS = 3
_MOST_HALVINGS = 2000  # of one batch; with so many failures, their probability is not negligible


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
    """A problem with the seed, the device and the running count of model evaluations."""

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
        self.problem, self.statement = problem, problem._statement
        self.seed = whole_number(seed, "seed", 0)
        self.device, self.dtype, self.progress = usable_device(device), dtype, progress
        # An outside model spreads its runs through its own executor.
        self.ranks = Ranks(distributed and not self.statement.is_outside)
        self.stage = self.statement.stages[-1]
        self.counts = Counts(report=progress)
        self.layout: Layout | None = None

    def tensor(self, values: Any) -> Tensor:
        return torch.as_tensor(values, dtype=torch.float64, device=self.device)

    def at(self, design: Mapping[str, Any] | None = None) -> "Instance":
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
            value = finite_tensor(given, f"design[{name!r}]")
            if value.dim() and value.shape != values[name].shape:
                raise InputError(
                    f"design[{name!r}] has the shape {tuple(value.shape)}, but the variable has "
                    f"{tuple(values[name].shape)}; for many designs use tr.sweep"
                )
            values[name] = value.expand(values[name].shape)
        return Instance(
            self, {name: value.to(self.device).clone() for name, value in values.items()}
        )


class Instance:
    """The problem at one design. Work that depends on the design alone is done once, and kept."""

    def __init__(self, study: Study, design: dict[str, Tensor]) -> None:
        self.study, self.design = study, design
        self.statement, self.device = study.statement, study.device
        self._grad_enabled = torch.is_grad_enabled()

    @functools.cached_property
    def _known(self) -> dict[str, Any]:
        """Everything that a function of the design may ask for."""
        known: dict[str, Any] = self.design | self.study.stage
        if self.statement.prepare is None:
            return known
        with torch.set_grad_enabled(self._grad_enabled):
            prepared = self.statement.prepare(known, self.study.counts)
        if not isinstance(prepared, Mapping):
            raise ModelError(
                "prepare must return a dict, whose entries other functions get by name"
            )
        for name in prepared:
            if name in known or name in self.statement.random:
                raise InputError(
                    f"prepare returned {name!r}, which already names an input; rename it"
                )
        return known | dict(prepared)

    def warm(self) -> None:
        """Do now all that depends on the design alone, so that no chunk's graph includes it."""
        _ = self._known, self.inputs, self.capacities

    def for_search(self) -> "Instance":
        """The instance to use for gradients in the inputs alone.

        An outside model would pay for differences in every design variable that needs a gradient.
        """
        if not self.statement.is_outside:
            self.warm()
            return self
        if not any(value.requires_grad for value in self.design.values()):
            return self
        return Instance(self.study, {name: value.detach() for name, value in self.design.items()})

    def call(self, function: NamedFunction, **more: Any) -> Any:
        """A function of the design. `prepare` runs only if the function needs it."""
        known = self.design | self.study.stage | more
        if function.takes_all or any(name not in known for name in function.names):
            known = self._known | more
        with torch.set_grad_enabled(self._grad_enabled):
            return function(known, self.study.counts)

    def _marginal(self, name: str | None, source: Source) -> Marginal:
        if isinstance(source, NamedFunction):
            source = as_marginal(self.call(source), f"the value of {source.role}")
        with torch.set_grad_enabled(self._grad_enabled):
            return source._to(self.device)

    @functools.cached_property
    def inputs(self) -> Inputs:
        marginals = {
            name: self._marginal(name, source) for name, source in self.statement.random.items()
        }
        with torch.set_grad_enabled(self._grad_enabled):
            return Inputs(marginals, self.statement.copulas, self.device)

    @functools.cached_property
    def capacities(self) -> Capacities:
        given, names = self.statement.capacity, list(self.modes.shapes)
        for name in given:
            if name is not None and name not in names:
                known = suggest(name, names)
                raise InputError(
                    f"capacity names {name!r}, which the response does not give; {known}"
                )
        for name in names:
            if name not in given and None not in given:
                raise InputError(f"the mode {name!r} has no capacity; add it to capacity")
        built = {
            name: (self._marginal(name, source), shared) for name, (source, shared) in given.items()
        }
        return Capacities(self.modes, {k: built.get(k) or built[None] for k in names}, self.device)

    @property
    def modes(self) -> Layout:
        """Learnt from a few rows, once for a problem. Only a black box counts them."""
        study, statement = self.study, self.statement
        if study.layout is None:
            study.layout = statement.modes if isinstance(statement.modes, Layout) else self._probe()
            is_general = study.dtype == torch.float64  # or else its footprint is this study's own
            # Every study asks the same runs of an outside model, so that its journal serves them.
            if is_general and not statement.is_outside:
                statement.modes = study.layout
        return study.layout

    def _probe(self) -> Layout:
        count, dims = 1 if self.statement.is_dear else _PROBE_ROWS, self.inputs.dims
        steps = torch.arange(1, count * dims + 1, dtype=torch.float64, device=self.device)
        with torch.no_grad():
            u = torch.sin(steps * math.e).reshape(count, dims)
            x = self.inputs.nominal() if count == 1 else self.inputs.from_normal(u)
            _ = self._known  # what `prepare` does is no part of a sample's footprint
            with Footprint() as footprint:
                layout = discover(
                    lambda rows: self._outputs({name: value[rows] for name, value in x.items()}),
                    count,
                    self.statement.model.role,
                )
        layout.footprint = footprint
        return layout

    @property
    def is_rough(self) -> bool:
        """Whether differences or single precision limit how far a search can be driven."""
        is_single = self.study.dtype != torch.float64 or self.modes.footprint.is_single
        return self.statement.is_outside or is_single

    def _outputs(self, x: Mapping[str, Tensor]) -> dict[str, Tensor]:
        model, values = self.statement.model, self._known | dict(x)
        if self.study.dtype != torch.float64:
            wanted = (k for k in values if model.takes_all or k in model.names)
            values |= {k: _lowered(values[k], self.study.dtype) for k in wanted}
        named = [name for name in self.statement.capacity if name is not None]
        default = named[0] if len(named) == 1 else "response" if self.statement.separates else "g"
        spreads = self.inputs.spreads if self.statement.is_outside else None
        return named_tensors(
            model(values, self.study.counts, spreads), model.role, default, self.device
        )

    def respond(self, x: Mapping[str, Tensor], count: int) -> Tensor:
        """The responses [modes, count] to the inputs `x`; for a limit state, -g."""
        if not self.statement.is_outside:  # which counts its own runs
            self.study.counts.spend(count)
        return self.run_model(x, count)

    def respond_far_out(self, x: Mapping[str, Tensor], count: int) -> Tensor:
        """`respond` for inputs that a method has chosen, and that may be all but impossible.

        A model may raise there, as on a negative modulus. The batch is then halved until those
        samples are found, and they give NaN. The caller must judge how probable they are.
        """
        try:
            return self.respond(x, count)
        except (ModelError, PrecisionError):
            if self.statement.is_dear or is_in_vmap():
                raise
        # A model that raises at the mean inputs too has a fault of another kind.
        self.respond(
            {k: v + 0 * x[k][:1].nan_to_num() for k, v in self.inputs.nominal().items()}, 1
        )
        calls = itertools.count()

        def halved(start: int, stop: int) -> Tensor:
            if stop - start == 1 or next(calls) >= _MOST_HALVINGS:
                return self.study.tensor([[math.nan]]).expand(len(self.modes), stop - start)
            middle = (start + stop) // 2
            return torch.cat([tried(start, middle), tried(middle, stop)], 1)

        def tried(start: int, stop: int) -> Tensor:
            try:
                return self.respond({k: v[start:stop] for k, v in x.items()}, stop - start)
            except (ModelError, PrecisionError):
                return halved(start, stop)

        return halved(0, count)

    def run_model(self, x: Mapping[str, Tensor], count: int) -> Tensor:
        """`respond`, with the rows not counted."""
        rows = self.modes.stack(self._outputs(x), count)
        return rows if self.statement.separates else -rows

    def refuse_nan(
        self, undefined: int, count: int, x: Mapping[str, Tensor], row: int
    ) -> ModelError:
        """The error for NaN outputs, which would otherwise pass for safe."""
        named = {name: value[row] for name, value in x.items()} | self.design
        shown = [
            f"{label}={entry:.6g}"
            for name, value in named.items()
            for label, entry in zip(
                entry_labels(name, value.shape),
                value.detach().flatten()[:12].tolist(),
                strict=False,
            )
        ]
        return ModelError(
            f"{self.statement.model.role} returned NaN for {undefined} of {count} samples, such as "
            f"{', '.join(shown)}; define it there, or truncate the inputs"
        )

    def checked(self, x: Mapping[str, Tensor], count: int) -> Tensor:
        """`respond`, raising at NaN."""
        response = self.respond(x, count)
        undefined = response.isnan().any(0)
        if undefined.any():
            raise self.refuse_nan(int(undefined.sum()), count, x, int(undefined.nonzero()[0]))
        return response

    @property
    def dims(self) -> int:
        """The size of the joint space: the inputs, then the capacities."""
        return self.inputs.dims + self.capacities.dims

    def margins(self, u: Tensor, check: bool = True) -> Tensor:
        """Capacity less response, [modes, n], at standard normal points of the joint space."""
        inputs, rest = u.split([self.inputs.dims, self.capacities.dims], dim=1)
        respond = self.checked if check else self.respond_far_out
        response = respond(self.inputs.from_normal(inputs), len(u))
        return self.capacities.from_normal(self.capacities.by_mode(rest)) - response

    def margins_or_failure(self, u: Tensor) -> Tensor:
        """`margins`, with -∞ where the model is undefined."""
        return self.margins(u, check=False).nan_to_num(-math.inf, math.inf, -math.inf)

    @property
    def width(self) -> int:
        """The numbers that a sample takes: a measure of its cost that does not rest on a clock."""
        return self.dims + max(len(self.modes), self.modes.footprint.values // 4)

    def nominal_response(self) -> Tensor:
        """The responses [modes] to the mean inputs."""
        return self.respond(self.inputs.nominal(), 1)[:, 0]

    def cost(self) -> Tensor:
        assert self.statement.cost is not None
        values = named_tensors(self.call(self.statement.cost), "cost", "cost", self.device)
        if sum(value.numel() for value in values.values()) != 1:
            raise ModelError("cost must return one number; add its parts up with .sum()")
        return next(iter(values.values())).reshape(())

    def constraints(self) -> dict[str, Tensor]:
        function = self.statement.constraints
        if function is None:
            return {}
        return named_tensors(self.call(function), "constraints", "constraints", self.device)


def _lowered(value: Any, dtype: torch.dtype) -> Any:
    return value.to(dtype) if isinstance(value, Tensor) and value.is_floating_point() else value
