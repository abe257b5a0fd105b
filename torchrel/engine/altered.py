"""A problem at a design, with its responses scaled or its marginals changed."""

from collections.abc import Collection
from dataclasses import dataclass

import torch
from torch import Tensor

from torchrel.checks import suggest
from torchrel.engine.inputs import centre
from torchrel.engine.instance import Instance
from torchrel.engine.study import Study
from torchrel.errors import InputError
from torchrel.model.problem import StatedMarginal
from torchrel.probability.combined import Affine
from torchrel.probability.discrete import Constant, is_stepped
from torchrel.probability.extremes import Frechet, SmallestGumbel
from torchrel.probability.families import Gumbel, LogNormal, Normal, Uniform, Weibull
from torchrel.probability.marginal import Marginal
from torchrel.probability.numerical.families import Gamma

_INFLATABLE = (Normal, LogNormal, Gumbel, Weibull, Uniform, Gamma, SmallestGumbel, Frechet)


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


@dataclass(frozen=True)
class Change:
    """Leaves that are 0, which add to a marginal's `mean` and to the logarithm of its `std`."""

    shift: Tensor
    stretch: Tensor
    mean: Tensor
    std: Tensor


class Perturbed(Instance):
    """With every marginal a function of its `changes`, for the slopes in those."""

    def __init__(self, study: Study, design: dict[str, Tensor]) -> None:
        super().__init__(study, design)
        self.changes: dict[str, Change] = {}
        self._fields = set(Instance(study, design).inputs.fields)
        self._owners: dict[object, str] = {}
        self.warm()

    def _marginal(self, name: str | None, stated: StatedMarginal) -> Marginal:
        return self._changed(str(name), super()._marginal(name, stated), name in self._fields)

    def _capacity(self, name: str | None, stated: StatedMarginal) -> Marginal:
        marginal = super()._marginal(name, stated)
        if not self.statement.separates:
            return marginal
        owner = self.statement.capacity[name][1] or name
        label = self._owners.setdefault(
            owner, "capacity" if name is None else f"capacity of {name}"
        )
        return self._changed(label, marginal, is_field=False)

    def _changed(self, label: str, marginal: Marginal, is_field: bool) -> Marginal:
        mean = centre(marginal, self.device).detach()
        std = marginal.std.detach().to(self.device)
        if label not in self.changes:
            shown = (mean.mean(), std.mean()) if is_field else (mean, std)
            leaves = [torch.zeros_like(shown[0]).requires_grad_() for _ in range(2)]
            self.changes[label] = Change(leaves[0], leaves[1], *shown)
        shift = self.changes[label].shift
        stretch = self.changes[label].stretch
        if isinstance(marginal, Constant):
            return Constant(mean + shift)
        family = next((kind for kind in _INFLATABLE if type(marginal) is kind), None)
        if family is not None:
            return family(mean=mean + shift, std=std * stretch.exp())
        return Affine(marginal, shift - mean * stretch.expm1(), stretch.exp())


class Smoothed(Instance):
    """With a normal marginal in place of each stepped one, so that every input has a slope."""

    def __init__(self, instance: Instance) -> None:
        vars(self).update(_without_marginals(instance))

    @staticmethod
    def of(instance: Instance) -> Instance:
        has_steps = any(is_stepped(marginal) for _, marginal in instance.marginals)
        return Smoothed(instance) if has_steps else instance

    def _marginal(self, name: str | None, stated: StatedMarginal) -> Marginal:
        marginal = super()._marginal(name, stated)
        if not is_stepped(marginal):
            return marginal
        return Normal(mean=marginal.mean, std=marginal.std.clamp(min=1e-300))


def _without_marginals(instance: Instance) -> dict[str, object]:
    """An instance's attributes, with what `prepare` made, but with the marginals still to build."""
    instance.warm()
    return {k: v for k, v in vars(instance).items() if k not in ("inputs", "capacities")}
