"""`tradeoff`: cost against target."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from torchrel.analysis.inverse.sufficiency import wanted_betas
from torchrel.checks import strict
from torchrel.display import Printable, Table, number, probability
from torchrel.errors import InputError
from torchrel.model.problem import Problem, statement_of
from torchrel.model.targets import Target
from torchrel.optimization.api import optimize
from torchrel.optimization.result import Optimum
from torchrel.optimization.run import Strategy
from torchrel.probability.special import normal_cdf


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Tradeoff(Printable):
    """The optimum at each target `pf`."""

    pf: tuple[float, ...]
    optima: tuple[Optimum, ...]

    @property
    def cost(self) -> tuple[float, ...]:
        return tuple(optimum.cost for optimum in self.optima)

    def _blocks(self) -> list[str | Table]:
        rows = [
            [probability(pf), number(o.cost), o._verdict]
            for pf, o in zip(self.pf, self.optima, strict=True)
        ]
        return [Table(("target", "cost", "check"), rows)]


@strict
def tradeoff(
    problem: Problem,
    method: str | Strategy = "auto",
    *,
    pf: Any = None,
    beta: Any = None,
    **options: Any,
) -> Tradeoff:
    """Optimize with every target set to each `pf` in turn. `options` go to `optimize`."""
    if not isinstance(problem, Problem) or not statement_of(problem).targets:
        raise InputError("tradeoff needs a problem with targets=, whose probabilities it varies")
    levels = normal_cdf(-wanted_betas(pf, beta)).reshape(-1).tolist()

    def optima() -> Iterator[Optimum]:
        start = options.pop("start", None)
        for level in levels:
            targets = [Target(pf=level, on=target.on) for target in statement_of(problem).targets]
            best = optimize(problem.replace(targets=targets), method, start=start, **options)
            start = best.design
            yield best

    return Tradeoff(pf=tuple(levels), optima=tuple(optima()))
