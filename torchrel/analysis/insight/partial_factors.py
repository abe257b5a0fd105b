"""`partial_factors`: the safety factors that a design point implies."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch

from torchrel.analysis.api import analyze
from torchrel.analysis.result import DesignPoint
from torchrel.checks import between, strict, suggest
from torchrel.display import Printable, Table, number
from torchrel.engine.instance import Instance
from torchrel.engine.study import Study
from torchrel.errors import InputError
from torchrel.model.modes import entry_labels
from torchrel.model.problem import Problem
from torchrel.probability.marginal import Marginal

_USUAL_FRACTILE = 0.05  # on the unfavourable side
_NO_PART = 1e-6  # an importance


@dataclass(frozen=True, kw_only=True)
class PartialFactor:
    """Of one variable. A load is one whose larger size is the worse; any other is a resistance."""

    is_load: bool
    fractile: float
    characteristic: float
    design_value: float
    factor: float
    """The design value over the characteristic one for a load, and its reciprocal otherwise."""
    importance: float


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class PartialFactors(Printable):
    """At the design point of one `mode`, by label, with the most important first."""

    mode: str
    beta: float
    factors: Mapping[str, PartialFactor]

    def __getitem__(self, label: str) -> PartialFactor:
        return self.factors[label]

    def _blocks(self) -> list[str | Table]:
        rows = [
            [
                label,
                "load" if row.is_load else "resistance",
                f"{100 * row.fractile:.3g}%",
                *(number(value, 4) for value in (row.characteristic, row.design_value, row.factor)),
                f"{row.importance:.0%}",
            ]
            for label, row in self.factors.items()
        ]
        header = ("variable", "acts as", "fractile", "characteristic", "design value", "factor")
        opening = f"At the design point of {self.mode}, with β = {self.beta:.4g} by FORM:"
        return [opening, Table((*header, "importance"), rows)]


@strict
def partial_factors(
    problem: Problem,
    *,
    design: Mapping[str, Any] | None = None,
    mode: str | None = None,
    fractiles: Mapping[str, float] | None = None,
    device: Any = None,
) -> PartialFactors:
    """Each variable's value at FORM's design point, against its characteristic value.

    Args:
        mode: by default the one that fails most often.
        fractiles: of the characteristic values, by input, or "capacity". By default it is the one
            that the marginal was given by, or else 5% from the unfavourable end.
    """
    with torch.no_grad():
        found = analyze(problem, "form", design=design, device=device)
        instance = Study(problem, device=device, distributed=False).at(design)
        points = found.design_points
        if mode is not None:
            labels = {instance.modes.labels[k] for k in instance.modes.numbers(mode)}
            points = tuple(point for point in points if point.mode in labels)
        if not points:
            raise InputError(f"the mode {mode!r} has no design point; choose another")
        return factors_at(instance, min(points, key=lambda p: p.beta), fractiles or {})


def factors_at(
    instance: Instance, point: DesignPoint, fractiles: Mapping[str, float]
) -> PartialFactors:
    """It does not run the model."""
    factors = _factors(instance, point, fractiles)
    return PartialFactors(mode=point.mode, beta=point.beta, factors=factors)


def _factors(
    instance: Instance, point: DesignPoint, fractiles: Mapping[str, float]
) -> dict[str, PartialFactor]:
    inputs = instance.inputs
    plain = {name: law for name, law in inputs.marginals.items() if name not in inputs.fields}
    for name, fractile in fractiles.items():
        if name not in (*plain, "capacity"):
            raise InputError(f"fractiles names {name!r}; {suggest(name, [*plain, 'capacity'])}")
        between(fractile, f"the fractile of {name!r}", 0, 1)
    variables = [
        (name, label, marginal, entry)
        for name, marginal in plain.items()
        for entry, label in enumerate(entry_labels(name, marginal.shape))
    ]
    if "capacity" in point.x:
        marginal, entry = instance.capacity_of(point.mode)
        variables.append(("capacity", "capacity", marginal, entry))
    effects = _effects(instance, point)
    factors = {
        label: _factor(
            point, label, marginal, entry, fractiles.get(name, marginal.fractile), effects[label]
        )
        for name, label, marginal, entry in variables
    }
    # A variable with no part of its own may still be carried along by a copula.
    kept = [k for k, factor in factors.items() if factor.importance > _NO_PART or inputs.is_coupled]
    return {label: factors[label] for label in sorted(kept, key=lambda k: -factors[k].importance)}


def _effects(instance: Instance, point: DesignPoint) -> dict[str, float]:
    """How fast each variable lowers the margin, with the others held: Der Kiureghian's γ.

    A design point is β α, and α is that rate in the independent coordinates.
    """
    inputs = instance.inputs
    u = instance.study.tensor([point.u[label] for label in inputs.labels])
    alpha = (u / point.beta).nan_to_num(0.0, 0.0, 0.0)
    effects = inputs.slopes_in_scores(u, alpha).tolist()
    return {"capacity": -1.0, **dict(zip(inputs.labels, effects, strict=True))}


def _factor(
    point: DesignPoint,
    label: str,
    marginal: Marginal,
    entry: int,
    fractile: float | None,
    effect: float,
) -> PartialFactor:
    def quantile(p: float) -> float:
        return marginal.icdf(p).expand(marginal.shape).reshape(-1)[entry].item()

    value = point.x[label]
    median = quantile(0.5)
    is_carried_high = (value > median) == (point.beta > 0)
    is_high = effect > 0 if effect**2 > _NO_PART else is_carried_high
    if fractile is None:
        fractile = 1 - _USUAL_FRACTILE if is_high else _USUAL_FRACTILE
    characteristic = quantile(fractile)
    is_load = median == 0 or is_high == (median > 0)
    larger, smaller = (value, characteristic) if is_load else (characteristic, value)
    return PartialFactor(
        is_load=is_load,
        fractile=fractile,
        characteristic=characteristic,
        design_value=value,
        factor=larger / smaller if larger * smaller > 0 else torch.nan,
        importance=point.importance[label],
    )
