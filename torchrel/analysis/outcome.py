"""`outcome`: a design's probabilistic results, as its cost and its constraints receive them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import torch
from torch import Tensor

from torchrel.analysis.estimator import Findings
from torchrel.analysis.goals import Goals
from torchrel.analysis.result import Life
from torchrel.checks import suggest
from torchrel.engine.accumulate import by_replicate
from torchrel.engine.instance import Instance
from torchrel.errors import InputError
from torchrel.probability.special import TINY, beta_of
from torchrel.probability.streams import REPLICATES, Key, PaddedStream

_SURE = 1 - 1e-15
_CHUNK = 4096
_USUAL_PF = 1e-3
_USUAL_SCATTER = 0.1


@dataclass(frozen=True, eq=False)
class Risk:
    pf: Tensor

    @property
    def beta(self) -> Tensor:
        return beta_of(self.pf.clamp(TINY, _SURE))


@dataclass(frozen=True, eq=False)
class ModeOutcome(Risk):
    """With the mean and the deviation of its response, or of its limit state."""

    mean: Tensor
    std: Tensor


class _Modes(dict[str, ModeOutcome]):
    def __missing__(self, name: str) -> ModeOutcome:
        raise InputError(f"outcome has no mode {name!r}; {suggest(name, self)}")


@dataclass(frozen=True, eq=False)
class LifeOutcome:
    """As the `life` of an analysis."""

    times: Tensor
    cumulative: Risk
    rate: Risk


@dataclass(frozen=True, eq=False)
class Parts:
    """Every goal's probability, each mode's moments, and the curves of a `Life` end to end."""

    pf: Tensor
    mean: Tensor
    std: Tensor
    curves: Tensor


@dataclass(frozen=True, eq=False)
class Outcome(Risk):
    """The system's probability, with the `modes`, their `sum`, and the `life` over any times."""

    sum: Risk
    modes: Mapping[str, ModeOutcome]
    _stated: tuple[Instance, Goals, Parts]

    @staticmethod
    def of(instance: Instance, goals: Goals, parts: Parts) -> "Outcome":
        pf = parts.pf
        each = [goals.modes.split(part) for part in (pf[: goals.sum], parts.mean, parts.std)]
        modes = _Modes({name: ModeOutcome(*(part[name] for part in each)) for name in each[0]})
        return Outcome(pf[goals.system], Risk(pf[goals.sum]), modes, (instance, goals, parts))

    @property
    def life(self) -> LifeOutcome:
        instance, _, parts = self._stated
        service = instance.statement.service
        if service is None:
            raise InputError("outcome.life needs the problem's times=")
        if not len(parts.curves):
            raise InputError("outcome.life needs a check that samples; use check='auto'")
        cumulative, rate = parts.curves.tensor_split([len(service.ends)])
        return LifeOutcome(service.ends.to(rate), Risk(cumulative), Risk(rate))

    def detached(self) -> "Outcome":
        instance, goals, parts = self._stated
        return Outcome.of(instance, goals, Parts(*(part.detach() for part in vars(parts).values())))


def usual_parts(instance: Instance, goals: Goals, level: float = _USUAL_PF) -> Parts:
    """Stand-ins that take no samples, for the steps before any design has been assessed."""
    nominal = signed(instance, instance.nominal_response())
    service = instance.statement.service
    curves = nominal[:0] if service is None else level * service.even_curves.to(nominal)
    pf = nominal.new_full((len(goals),), level)
    return Parts(pf, nominal, _USUAL_SCATTER * nominal.abs(), curves)


class Sampled:
    """The outcome that an analysis has `found`, with `count` samples for the moments."""

    def __init__(
        self,
        instance: Instance,
        goals: Goals,
        found: Findings,
        life: Life | None,
        count: int,
        key: Key,
    ) -> None:
        self._instance = instance
        self._goals = goals
        self.has_errors = found.replicates is not None
        curves = [] if life is None else [life.cumulative, life.rate]
        columns = [_columns(found.pf, found.replicates), *moments(instance, count, key)]
        columns.append(
            torch.cat([columns[0][:0], *(_columns(c.pf, c._replicates) for c in curves)])
        )
        self._columns = [part.detach() for part in columns]

    def scaled(self, factor: float, column: int = 0) -> Outcome:
        """With every probability times the factor.

        A later column is moved toward that replicate, so far that all scatter by a standard error.
        """
        pf, mean, std, curves = (
            torch.lerp(part[:, 0], part[:, column], REPLICATES**-0.5) for part in self._columns
        )
        return Outcome.of(
            self._instance, self._goals, Parts(factor * pf, mean, std, factor * curves)
        )

    def of(
        self, instance: Instance, function: Callable[[Instance], Tensor], factor: float = 1.0
    ) -> tuple[Tensor, Tensor]:
        """The value of a function of the design and this outcome, and its standard error."""
        columns = range(1 + REPLICATES)
        each = torch.stack(
            [function(instance.with_outcome(self.scaled(factor, n))) for n in columns]
        )
        return each[0], (each[1:] - each[1:].mean(0)).square().sum(0).div(REPLICATES - 1).sqrt()


def _columns(pf: Tensor, replicates: Tensor | None) -> Tensor:
    """By all the samples, and then by each replicate."""
    whole = pf[:, None]
    return torch.cat([whole, whole.expand(-1, REPLICATES) if replicates is None else replicates], 1)


def signed(instance: Instance, responses: Tensor) -> Tensor:
    """As the model gives them."""
    return responses if instance.statement.separates else -responses


def moments(instance: Instance, count: int, key: Key) -> tuple[Tensor, Tensor]:
    """Each mode's mean and deviation [modes, 1 + replicates]: by all the samples, then by each."""
    stream = PaddedStream(instance.inputs.dims, key, instance.device)
    centre = None
    sums = []
    for first in range(0, count, _CHUNK):
        size = min(_CHUNK, count - first)
        x = instance.inputs.from_uniform(stream.points(first, size))
        values = signed(instance, instance.checked(x, size))
        if centre is None:  # so that a small scatter is not lost beside a large mean
            centre = values.detach().mean(1, keepdim=True)
        sums.append(torch.stack([by_replicate((values - centre) ** power) for power in (1, 2)]))
    each = torch.stack(sums).sum(0) / (count / REPLICATES)
    mean, square = torch.cat([each.mean(-1, keepdim=True), each], -1)
    return centre + mean, (square - mean**2).clamp(min=TINY).sqrt()
