"""`sweep`: one probability at many designs or parameter values, in one batched call."""

import copy
import dataclasses
import inspect
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrel.analysis.api import METHODS
from torchrel.analysis.conditional import Conditional, can_condition
from torchrel.analysis.crude import MonteCarlo
from torchrel.analysis.design_points import differentiable, survey
from torchrel.analysis.form import Form, certain_betas, require_smooth
from torchrel.analysis.goals import Goals
from torchrel.analysis.importance import Importance
from torchrel.analysis.integrand import Integrand, Plan
from torchrel.analysis.integration import Request
from torchrel.analysis.linearized import Linearized
from torchrel.analysis.method import Method
from torchrel.analysis.result import Estimate, estimate
from torchrel.analysis.sufficiency import one_row
from torchrel.analysis.surfaces import Index, Surfaces, in_joint_space, own_margins
from torchrel.analysis.tally import Tally
from torchrel.checks import finite_tensor, strict
from torchrel.engine.accumulate import Accumulator, Chunk, ChunkSums, Kernel, by_replicate
from torchrel.engine.study import Instance, Study
from torchrel.errors import InputError
from torchrel.model.events import Event
from torchrel.model.problem import Problem
from torchrel.probability.special import normal_cdf
from torchrel.probability.streams import REPLICATES
from torchrel.progress import Progress, reporting
from torchrel.settings import choose

_SAMPLES = 2**16
_VALUES_AT_ONCE = 2**21


@strict
def sweep(
    problem: Problem | Callable[..., Problem],
    values: Mapping[str, Any],
    method: str | Method = "auto",
    *,
    on: str | Event = "system",
    design: Mapping[str, Any] | None = None,
    seed: int = 0,
    device: Any = None,
    distributed: bool = True,
    progress: bool | Progress | None = None,
    **settings: Any,
) -> Estimate:
    """The probability of `on` for every case, with the cases' shape.

    The cases go through the model together, by `torch.vmap`, or one by one if it cannot follow.

    Args:
        problem: a problem, or a function of parameters that returns one.
        values: for design variables or parameters, arrays of cases that broadcast together.
        method: "form", or "conditional" or "mc" with `samples` (65,536 by default), which all the
            cases share, so that a map is smooth. "auto" is the better of those two samplers. FORM
            gives NaN for a case where its search does not converge.
        design: the variables that stay fixed; by default at their starts.
    """
    with reporting(progress) as report:
        cases = _Cases(
            problem,
            values,
            design,
            lambda p: Study(p, seed, device, distributed=distributed, progress=report),
        )
        if method == "auto":
            method = (Conditional if can_condition(cases.first) else MonteCarlo)(points="sobol")
        chosen = choose(method, settings, METHODS)
        goals = one_row(cases.first, on)
        if type(chosen) is Form:
            pf = _by_form(cases, goals, chosen)
            found = estimate(
                pf, math.nan * pf.detach(), math.nan * pf.detach()[:, None].expand(-1, 2), None
            )
        elif isinstance(chosen, Conditional | MonteCarlo) and not (
            chosen.rel_error or chosen.max_evaluations
        ):
            plan = chosen._plan(cases.first, (cases.study.seed, 0))
            found = _by_sampling(cases, goals, plan, chosen.samples or _SAMPLES)
        else:
            raise InputError(
                "sweep takes method 'form', or 'conditional' or 'mc' with samples=; else call "
                "analyze in a loop"
            )
    return cases.shaped(found)


def sweep_around(
    centre: Instance, values: Mapping[str, Any], on: str | Event, samples: int
) -> Estimate:
    """A sweep of designs near `centre`, by importance sampling that is fitted there."""
    cases = _Cases(centre.study.problem, values, None, lambda _: centre.study)
    goals = one_row(centre, on)
    request = Request(key=(centre.study.seed, 0), rel_error=None, budget=samples)
    plan = Importance()._prepare(centre, goals, request)[0].plan
    return cases.shaped(_by_sampling(cases, goals, plan, samples))


class _Cases:
    def __init__(
        self,
        problem: Any,
        values: Mapping[str, Any],
        design: Mapping[str, Any] | None,
        study_of: Callable[[Problem], Study],
    ) -> None:
        if not isinstance(values, Mapping) or not values:
            raise InputError("values must be a dict of arrays, by design variable or parameter")
        given = {name: finite_tensor(value, f"values[{name!r}]") for name, value in values.items()}
        taken = inspect.signature(problem).parameters if callable(problem) else {}
        self._parameters, self._make = [name for name in given if name in taken], problem
        first = {name: given[name].detach().reshape(-1)[0] for name in self._parameters}
        self.study = study_of(problem(**first) if callable(problem) else problem)
        self._fixed = self.study.at(design).design
        self.study.at(dict.fromkeys(given.keys() - first.keys(), 0.0))  # refuses an unknown name
        own = {name: () if name in first else tuple(self._fixed[name].shape) for name in given}
        try:
            self.shape = np.broadcast_shapes(
                *(v.shape[: v.dim() - len(own[k])] for k, v in given.items())
            )
            self.count = math.prod(self.shape)
            self.values = {
                k: v.to(self.study.device)
                .expand((*self.shape, *own[k]))
                .reshape(self.count, *own[k])
                for k, v in given.items()
            }
        except (ValueError, RuntimeError):
            shapes = {name: tuple(value.shape) for name, value in given.items()}
            raise InputError(
                f"the values have the shapes {shapes}, which do not broadcast; for a grid write "
                "w[:, None] and t"
            ) from None
        self.first = self._instance({name: value[0] for name, value in self.values.items()})
        self.study.layout = self.first.modes
        self._vectorizes = not self.study.statement.is_outside

    def _instance(self, case: Mapping[str, Tensor]) -> Instance:
        study = self.study
        if self._parameters:
            study = copy.copy(study)
            study.problem = self._make(**{name: case[name] for name in self._parameters})
            study.statement = study.problem._statement
        return Instance(
            study, self._fixed | {k: v for k, v in case.items() if k not in self._parameters}
        )

    def shaped(self, found: Estimate) -> Estimate:
        return found[torch.arange(self.count, device=found.pf.device).reshape(self.shape)]

    def map(self, function: Callable[..., Tensor], cases: Tensor, *arguments: Tensor) -> Tensor:
        """`function(instance, *row of arguments)` for the numbered cases."""
        if self._vectorizes:
            try:
                chosen = {name: value[cases] for name, value in self.values.items()}
                batched: Tensor = torch.vmap(
                    lambda case, *row: function(self._instance(case), *row)
                )(chosen, *arguments)
                return batched
            except Exception:  # a true fault shows again below, where its message is plain
                self._vectorizes = False
        instances = [
            self._instance({k: v[case] for k, v in self.values.items()}) for case in cases.tolist()
        ]
        return torch.stack(
            [function(instance, *row) for instance, *row in zip(instances, *arguments, strict=True)]
        )


class _EveryCase(Kernel):
    def __init__(self, cases: _Cases, goals: Goals, plan: Plan) -> None:
        self.cases, self.row = cases, goals.limits[0].row
        self.integrand = Integrand(cases.first, goals, plan)
        self.size = min(self.integrand.chunk_size, 2**13)
        if not (plan.conditional and all(cases.first.capacities.smooth)):
            self.no_gradient = (
                "a sweep that counts failures has no gradient; use 'conditional', 'form', or "
                "analyze"
            )

    def __call__(self, chunk: Chunk, replicate: int | None = None) -> ChunkSums:
        draw = self.integrand.draw(chunk)

        def sums(instance: Instance) -> Tensor:
            integrand = copy.copy(self.integrand)
            integrand.instance = instance
            rows, response = integrand.values(draw)
            terms = rows[self.row].double()
            return torch.cat(
                [by_replicate(terms[None])[0], (terms @ terms)[None], response.isnan().sum()[None]]
            )

        block = max(1, _VALUES_AT_ONCE // (self.size * len(self.integrand.goals)))
        numbers = torch.arange(self.cases.count, device=draw.points.device)
        found = torch.cat([self.cases.map(sums, part) for part in numbers.split(block)])
        return ChunkSums(found[:, :REPLICATES], list(found.detach()[:, REPLICATES:].unbind(1)))


def _by_sampling(cases: _Cases, goals: Goals, plan: Plan, count: int) -> Estimate:
    kernel = _EveryCase(cases, goals, plan)
    sums = Accumulator(cases.study, kernel, kernel.size, eager=[])
    sums.extend(count)
    squares, undefined = sums.extras
    if undefined.any():
        case = int(undefined.nonzero()[0])
        instance = cases._instance({name: value[case] for name, value in cases.values.items()})
        Integrand(instance, goals, plan).refuse_nan(list(sums.chunks()))
    tally = Tally.of(
        *sums.result(),
        squares,
        count,
        kernel.integrand.independent,
        torch.full_like(squares, kernel.integrand.largest_weight / count),
    )
    stderr, interval = tally.errors(goals.ceilings(squares)[kernel.row])
    return estimate(tally.pf, stderr, interval, tally.replicates)


def _by_form(cases: _Cases, goals: Goals, method: Form) -> Tensor:
    """One search for every case and every mode in the event, all in step."""
    require_smooth(cases.first, "form")
    row = goals.limits[0].row
    modes = np.array(sorted(set(goals.gate(row).modes())))

    def margins(u: Tensor, which: Index) -> Tensor:
        case, mode = (
            surfaces.tensor(part) for part in (which // len(modes), modes[which % len(modes)])
        )
        every = cases.map(lambda instance, point: own_margins(instance, point[None])[:, 0], case, u)
        return every.gather(1, mode[:, None])[:, 0]

    surfaces = dataclasses.replace(Surfaces.of(cases.first), margins=margins)
    found = survey(
        surfaces, cases.count * len(modes), method.max_iterations, method.probes, method.curvature
    )
    which = np.concatenate([found.points.which, found.lost.which])
    simple = len(which) == cases.count
    beta, alpha = differentiable(surfaces, found.points, found.hessians, turn=not simple)
    beta = torch.cat([beta, surfaces.tensor(certain_betas(found))])
    if simple and goals.gate(row).is_union:
        pf = normal_cdf(-beta[surfaces.tensor(which.argsort())])
    else:
        alpha = torch.cat([alpha, alpha.new_zeros(len(found.lost), surfaces.dims)])
        owners = modes[which % len(modes)]
        alpha, each = in_joint_space(cases.first, alpha, owners), []
        for case in range(cases.count):
            own = np.flatnonzero(which // len(modes) == case)
            linear = Linearized(
                owners[own].tolist(), beta[own.tolist()], alpha[own.tolist()], method.sources
            )
            each.append(
                linear.rows(goals, [])[row]
                if row == goals.sum_row
                else linear.probability(goals.gate(row))
            )
        pf = torch.stack(each)
    stuck = np.isin(np.arange(cases.count), np.array(found.stuck, dtype=int) // len(modes))
    return torch.where(surfaces.tensor(stuck), math.nan, pf)
