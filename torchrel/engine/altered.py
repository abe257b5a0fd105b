"""A problem at a design, with its responses scaled or its marginals changed."""

from collections.abc import Collection

from torch import Tensor

from torchrel.checks import suggest
from torchrel.engine.instance import Instance
from torchrel.errors import InputError
from torchrel.model.problem import StatedMarginal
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

    def _altered(self, response: Tensor) -> Tensor:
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
        vars(self).update(_without_marginals(instance))
        known = [
            *instance.statement.random,
            *(name or "capacity" for name in instance.statement.capacity),
        ]
        for name in exempt:
            if name not in known:
                raise InputError(
                    f"exempt names {name!r}, which is not random; {suggest(name, known)}"
                )
        self.delta = delta
        self.exempt = exempt
        self.other = other
        self.shift = shift

    def _marginal(self, name: str | None, stated: StatedMarginal) -> Marginal:
        marginal = super()._marginal(name, stated)
        name = name or "capacity"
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

    def _altered(self, response: Tensor) -> Tensor:
        return response + self.shift

    def for_search(self) -> Instance:
        return self


class Smoothed(Instance):
    """With a normal marginal in place of each `Samples`, so that every input has a slope."""

    def __init__(self, instance: Instance) -> None:
        vars(self).update(_without_marginals(instance))

    @staticmethod
    def of(instance: Instance) -> Instance:
        has_samples = any(isinstance(marginal, Samples) for _, marginal in instance.marginals)
        return Smoothed(instance) if has_samples else instance

    def _marginal(self, name: str | None, stated: StatedMarginal) -> Marginal:
        marginal = super()._marginal(name, stated)
        if not isinstance(marginal, Samples):
            return marginal
        return Normal(mean=marginal.mean, std=marginal.std.clamp(min=1e-300))


def _without_marginals(instance: Instance) -> dict[str, object]:
    """An instance's attributes, with what `prepare` made, but with the marginals still to build."""
    instance.warm()
    return {k: v for k, v in vars(instance).items() if k not in ("inputs", "capacities")}
