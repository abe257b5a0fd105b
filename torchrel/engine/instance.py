"""A problem at one design."""

import copy
import functools
import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torchrel.checks import suggest
from torchrel.engine.capacities import Capacities
from torchrel.engine.evaluator import AtDesign, Evaluator, Sample
from torchrel.engine.inputs import Inputs
from torchrel.engine.outputs import Layout, named_tensors
from torchrel.errors import InputError, ModelError
from torchrel.model.functions import NamedFunction
from torchrel.model.modes import entry_labels
from torchrel.model.problem import StatedMarginal, as_marginal
from torchrel.probability.field import RandomField
from torchrel.probability.marginal import Marginal
from torchrel.probability.streams import Key, generator

if TYPE_CHECKING:
    from torchrel.engine.study import Study

_ENTRIES_SHOWN = 12  # of a vector input, in a message
_TIE = 1e-6  # a solve may lose eight digits, and a scatter is some 3% of a response
_ROUGH_TIE = 1e-3


class Instance:
    """The problem at one design. Work that depends on the design alone is done once, and kept.

    Its standard normal space has `dims` coordinates: the random inputs, then the random capacities.
    """

    def __init__(self, study: "Study", design: dict[str, Tensor]) -> None:
        self.study = study
        self.design = design
        self.statement = study.statement
        self.device = study.device
        self._grad_enabled = torch.is_grad_enabled()

    @property
    def evaluator(self) -> Evaluator:
        return self.study.evaluator

    @functools.cached_property
    def _variables(self) -> dict[str, Any]:
        variables = self.study.problem.design
        with torch.set_grad_enabled(self._grad_enabled):
            return {name: variables[name]._as_received(v) for name, v in self.design.items()}

    @functools.cached_property
    def _known(self) -> dict[str, Any]:
        """Everything that a function of the design may ask for."""
        known = self._variables | self.study.stage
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

    def _at_design(self) -> AtDesign:
        inputs = self.inputs
        return AtDesign(self._known, inputs)

    def warm(self) -> None:
        """Do now all that depends on the design alone, so that no chunk's graph includes it."""
        _ = self._known, self.inputs, self.capacities

    def for_search(self) -> "Instance":
        """The instance to use for gradients in the inputs alone.

        An outside model would pay for differences in every design variable that needs a gradient.
        """
        if not self.evaluator.takes_differences:
            self.warm()
            return self
        return self.detached()

    @property
    def has_gradient(self) -> bool:
        """Whether a gradient in the design is wanted."""
        return any(value.requires_grad for value in self.design.values())

    def detached(self) -> "Instance":
        if not self.has_gradient:
            return self
        return self.at({name: value.detach() for name, value in self.design.items()})

    def at(self, design: dict[str, Tensor]) -> "Instance":
        """The same problem, altered as this one is, at another design."""
        other = copy.copy(self)
        for name in ("_variables", "_known", "inputs", "capacities", "_outcome"):
            vars(other).pop(name, None)
        other.design = design
        other._grad_enabled = torch.is_grad_enabled()
        return other

    def in_study(self, study: "Study") -> "Instance":
        """The same design and marginals, in a study whose model stands in for this one's."""
        self.warm()
        other = copy.copy(self)
        other.study = study
        other.statement = study.statement
        return other

    def call(self, function: NamedFunction, **more: Any) -> Any:
        """A function of the design. `prepare` runs only if the function needs it."""
        known = self._variables | self.study.stage | more
        if function.takes_all or any(name not in known for name in function.names):
            known = self._known | more
        with torch.set_grad_enabled(self._grad_enabled):
            return function(known, self.study.counts)

    def _marginal(self, name: str | None, stated: StatedMarginal) -> Marginal:
        if isinstance(stated, NamedFunction):
            stated = as_marginal(self.call(stated), f"the value of {stated.role}")
        with torch.set_grad_enabled(self._grad_enabled):
            return stated.to(self.device)

    def _capacity(self, name: str | None, stated: StatedMarginal) -> Marginal:
        return self._marginal(name, stated)

    @functools.cached_property
    def inputs(self) -> Inputs:
        marginals = {}
        fields = {}
        for name, stated in self.statement.random.items():
            given = self.call(stated) if isinstance(stated, NamedFunction) else stated
            if isinstance(given, RandomField):
                fields[name] = given
                given = given.marginal
            what = f"the value of random[{name!r}]"
            marginals[name] = self._marginal(name, as_marginal(given, what))
        with torch.set_grad_enabled(self._grad_enabled):
            return Inputs(marginals, fields, self.statement.copulas, self.device)

    @functools.cached_property
    def capacities(self) -> Capacities:
        given = self.statement.capacity
        names = list(self.modes.shapes)
        for name in given:
            if name is not None and name not in names:
                raise InputError(
                    f"capacity names {name!r}, which the response does not give; "
                    f"{suggest(name, names)}"
                )
        for name in names:
            if name not in given and None not in given:
                raise InputError(f"the mode {name!r} has no capacity; add it to capacity")
        built = {
            name: (self._capacity(name, stated), shared) for name, (stated, shared) in given.items()
        }
        by_mode = {name: built.get(name) or built[None] for name in names}
        return Capacities(self.modes, by_mode, self.device)

    def capacity_of(self, label: str) -> tuple[Marginal, int]:
        """That of a mode or of its entry, and which entry of the marginal it is. No run is made."""
        given = self.statement.capacity
        name, _, index = (label, "", "") if label in given else label.rpartition("[")
        key = name if name in given else None
        marginal = self._capacity(key, given[key][0])
        if not marginal.shape:
            return marginal, 0
        places = [int(place) for place in index[:-1].split(",")][-len(marginal.shape) :]
        return marginal, int(np.ravel_multi_index(places, marginal.shape))

    @property
    def marginals(self) -> list[tuple[str, Marginal]]:
        """Of the inputs and of the capacities, with their names."""
        return [*self.inputs.marginals.items(), *self.capacities.marginals.items()]

    @property
    def modes(self) -> Layout:
        return self.evaluator.layout(self._at_design)

    @property
    def dims(self) -> int:
        return self.inputs.dims + self.capacities.dims

    @property
    def is_rough(self) -> bool:
        """Whether differences or single precision limit how far a search can be driven."""
        _ = self.modes  # the trial that shows them also shows the precision
        return self.evaluator.takes_differences or self.evaluator.is_single

    @property
    def tie(self) -> float:
        """The share of their scatter within which two modes' margins differ by rounding alone."""
        return _ROUGH_TIE if self.is_rough else _TIE

    @property
    def is_slow(self) -> bool:
        """Whether each sample takes a solve of a mesh, or of a large eigenproblem."""
        return self.modes.footprint.is_slow

    @property
    def width(self) -> int:
        """The numbers that a sample takes: a measure of its cost that does not rest on a clock."""
        return self.dims + max(len(self.modes), self.modes.footprint.values // 4)

    def _altered(self, response: Tensor) -> Tensor:
        """For the subclasses that scale or shift the model's responses."""
        return response

    def respond(self, x: Sample, count: int) -> Tensor:
        """The responses [modes, count] to the inputs `x`; for a limit state, -g."""
        return self._altered(self.evaluator.respond(self._at_design(), x, count))

    def respond_far_out(self, x: Sample, count: int) -> Tensor:
        """`respond`, with NaN for the samples at which the model raises."""
        return self._altered(self.evaluator.respond_far_out(self._at_design(), x, count))

    def worst_so_far(self, x: Sample, count: int) -> Tensor:
        """The largest responses [modes, years' ends, count] of a model over time."""
        return self.evaluator.worst_so_far(self._at_design(), x, count)

    def respond_at_each(self, instances: Sequence["Instance"], x: Sample) -> Tensor:
        """`checked`, for one sample at each of these designs."""
        response = self.evaluator.respond_at_each([at._at_design() for at in instances], x)
        undefined = response.isnan().any(0)
        if undefined.any():
            first = int(undefined.nonzero()[0])
            raise instances[first].nan_error(int(undefined.sum()), len(instances), x, first)
        return response

    def checked(self, x: Sample, count: int) -> Tensor:
        """`respond`, raising at NaN."""
        response = self.respond(x, count)
        undefined = response.isnan().any(0)
        if undefined.any():
            raise self.nan_error(int(undefined.sum()), count, x, int(undefined.nonzero()[0]))
        return response

    def nan_error(self, undefined: int, count: int, x: Sample, example: int) -> ModelError:
        """The error for NaN outputs, which would otherwise pass for safe."""
        named = {name: value[example] for name, value in x.items()} | self.design
        shown = []
        for name, value in named.items():
            entries = value.detach().flatten()[:_ENTRIES_SHOWN].tolist()
            labels = entry_labels(name, value.shape)
            shown += [f"{k}={entry:.6g}" for k, entry in zip(labels, entries, strict=False)]
        return ModelError(
            f"{self.statement.model.role} returned NaN for {undefined} of {count} samples, such as "
            f"{', '.join(shown)}; define it there, or truncate the inputs"
        )

    def normal_points(self, count: int, key: Key) -> Tensor:
        """Independent standard normal points [count, dims], which depend on `key` alone."""
        random = generator(key, self.device)
        shape = (count, self.dims)
        return torch.randn(shape, generator=random, dtype=torch.float64, device=self.device)

    def margins(self, u: Tensor, check: bool = True) -> Tensor:
        """Capacity less response, or g, as [modes, n], at standard normal points [n, dims].

        Unless told not to `check`, it raises where the model is undefined.
        """
        of_inputs, of_capacities = u.split([self.inputs.dims, self.capacities.dims], dim=1)
        respond = self.checked if check else self.respond_far_out
        response = respond(self.inputs.from_normal(of_inputs), len(u))
        return self.capacities.from_normal(self.capacities.by_mode(of_capacities)) - response

    def margins_or_failure(self, u: Tensor) -> Tensor:
        """`margins`, with -∞ where the model is undefined."""
        return self.margins(u, check=False).nan_to_num(-math.inf, math.inf, -math.inf)

    def nominal_response(self) -> Tensor:
        """The responses [modes] to the mean inputs; for a limit state, -g."""
        return self.respond(self.inputs.nominal(), 1)[:, 0]

    def nominal_capacity(self) -> Tensor:
        """The mean capacities [modes]; for a limit state, 0."""
        return self.capacities.nominal()

    def _asks_for_outcome(self, function: NamedFunction | None) -> bool:
        """An input of that name wins."""
        if function is None or "outcome" not in function.required:
            return False
        return "outcome" not in self._known

    @property
    def asks_for_outcome(self) -> bool:
        return any(map(self._asks_for_outcome, (self.statement.cost, self.statement.constraints)))

    @functools.cached_property
    def _outcome(self) -> Any:
        assert self.study.outcome_of is not None
        with torch.set_grad_enabled(self._grad_enabled):
            return self.study.outcome_of(self)

    def with_outcome(self, outcome: Any) -> "Instance":
        other = copy.copy(self)
        other._outcome = outcome
        return other

    def with_outcome_held(self) -> "Instance":
        """With an outcome that has no gradient."""
        return self.with_outcome(self._outcome.detached()) if self.asks_for_outcome else self

    def _of_design(self, function: NamedFunction) -> dict[str, Tensor]:
        more = {"outcome": self._outcome} if self._asks_for_outcome(function) else {}
        return named_tensors(self.call(function, **more), function.role, function.role, self.device)

    def cost_parts(self) -> dict[str, Tensor]:
        assert self.statement.cost is not None
        parts = self._of_design(self.statement.cost)
        if any(part.numel() != 1 for part in parts.values()):
            raise ModelError(
                "cost must return one number, or a dict of them; add its entries up with .sum()"
            )
        return {name: part.reshape(()) for name, part in parts.items()}

    def cost(self) -> Tensor:
        return functools.reduce(torch.add, self.cost_parts().values())

    def constraints(self) -> dict[str, Tensor]:
        function = self.statement.constraints
        return {} if function is None else self._of_design(function)

    def flat_constraints(self) -> Tensor:
        parts = [part.reshape(-1) for part in self.constraints().values()]
        return torch.cat([self.study.tensor([]), *parts])
