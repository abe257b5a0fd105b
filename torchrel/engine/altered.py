"""A problem at a design, with its responses scaled or its marginals changed."""

from collections.abc import Collection, Mapping

from torch import Tensor

from torchrel.checks import suggest
from torchrel.engine.study import Instance
from torchrel.errors import InputError
from torchrel.model.problem import Source
from torchrel.probability.discrete import Constant, Samples
from torchrel.probability.families import Gumbel, LogNormal, Normal, Uniform, Weibull
from torchrel.probability.marginal import Marginal
from torchrel.probability.numerical import Gamma

_INFLATABLE = (Normal, LogNormal, Gumbel, Weibull, Uniform, Gamma)


class Scaled(Instance):
    """Fails where the safety factor, capacity over response or g + 1, is at most `factor`."""

    def __init__(self, instance: Instance, factor: Tensor | float) -> None:
        instance.warm()
        vars(self).update(vars(instance))
        self.factor = factor

    def run_model(self, x: Mapping[str, Tensor], count: int) -> Tensor:
        response = super().run_model(x, count)
        return response * self.factor if self.statement.separates else response + (self.factor - 1)

    def for_search(self) -> Instance:
        return self


class Inflated(Instance):
    """Every standard deviation times `delta`, or times `other` for the `exempt` inputs and modes.

    Each marginal keeps its family and its mean. `shift` is taken from the margins [modes, 1].
    """

    def __init__(
        self,
        instance: Instance,
        delta: Tensor | float,
        exempt: Collection[str],
        other: Tensor | float = 1.0,
        shift: Tensor | float = 0.0,
    ) -> None:
        instance.warm()
        vars(self).update(
            {k: v for k, v in vars(instance).items() if k not in ("inputs", "capacities")}
        )
        known = [
            *instance.statement.random,
            *(name or "capacity" for name in instance.statement.capacity),
        ]
        for name in exempt:
            if name not in known:
                raise InputError(
                    f"exempt names {name!r}, which is not random; {suggest(name, known)}"
                )
        self.delta, self.exempt, self.other, self.shift = delta, exempt, other, shift

    def _marginal(self, name: str | None, source: Source) -> Marginal:
        marginal, name = super()._marginal(name, source), name or "capacity"
        family = next((kind for kind in _INFLATABLE if type(marginal) is kind), None)
        if family is not None:
            ratio = self.other if name in self.exempt else self.delta
            return family(mean=marginal.mean, std=marginal.std * ratio)
        if name in self.exempt or isinstance(marginal, Constant):
            return marginal
        raise InputError(
            f"the deviation of {name!r}, a {type(marginal).__name__}, cannot be inflated with its "
            "mean kept; list it in exempt=, or use method 'auto'"
        )

    def run_model(self, x: Mapping[str, Tensor], count: int) -> Tensor:
        return super().run_model(x, count) + self.shift

    def for_search(self) -> Instance:
        return self


class Smoothed(Instance):
    """With a normal marginal in place of each `Samples`, so that every input has a slope."""

    def __init__(self, instance: Instance) -> None:
        instance.warm()
        kept = {k: v for k, v in vars(instance).items() if k not in ("inputs", "capacities")}
        vars(self).update(kept)

    @staticmethod
    def of(instance: Instance) -> Instance:
        marginals = [*instance.inputs.marginals.values(), *instance.capacities.marginals.values()]
        return Smoothed(instance) if any(isinstance(m, Samples) for m in marginals) else instance

    def _marginal(self, name: str | None, source: Source) -> Marginal:
        marginal = super()._marginal(name, source)
        if not isinstance(marginal, Samples):
            return marginal
        return Normal(mean=marginal.mean, std=marginal.std.clamp(min=1e-300))
