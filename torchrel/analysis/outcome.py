"""`outcome`: a design's probabilistic results, as its cost and its constraints receive them."""

from collections.abc import Mapping
from dataclasses import dataclass

import torch
from torch import Tensor

from torchrel.analysis.goals import Goals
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
class Outcome(Risk):
    """The system's probability, with the `modes` and their `sum`."""

    sum: Risk
    modes: Mapping[str, ModeOutcome]

    @staticmethod
    def of(goals: Goals, pf: Tensor, mean: Tensor, std: Tensor) -> "Outcome":
        """From every goal's probability, and each mode's moments."""
        parts = [goals.modes.split(part) for part in (pf[: goals.sum], mean, std)]
        modes = _Modes({name: ModeOutcome(*(own[name] for own in parts)) for name in parts[0]})
        return Outcome(pf[goals.system], Risk(pf[goals.sum]), modes)


def usual_parts(instance: Instance, goals: Goals) -> tuple[Tensor, Tensor, Tensor]:
    """Stand-ins that take no samples, for the steps before any design has been assessed."""
    nominal = signed(instance, instance.nominal_response())
    return nominal.new_full((len(goals),), _USUAL_PF), nominal, _USUAL_SCATTER * nominal.abs()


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
