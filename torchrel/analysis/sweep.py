"""`sweep`: one probability at many designs or parameter values, in one batched call."""

import copy
import dataclasses
import inspect
import math
from collections.abc import Callable, Mapping
from typing import Any, TypeGuard

import numpy as np
import torch
from torch import Tensor

from torchrel.analysis.api import as_estimator
from torchrel.analysis.estimator import Estimator, Findings
from torchrel.analysis.first_order.design_points import differentiable, survey
from torchrel.analysis.first_order.form import Form, certain_betas, require_smooth
from torchrel.analysis.first_order.linearized import Linearized
from torchrel.analysis.first_order.surfaces import Index, Surfaces, in_joint_space, own_margins
from torchrel.analysis.goals import Goals, one_goal
from torchrel.analysis.result import Estimate, estimate
from torchrel.analysis.sampling.conditional import Conditional, can_condition
from torchrel.analysis.sampling.crude import MonteCarlo
from torchrel.analysis.sampling.importance import Importance
from torchrel.analysis.sampling.integrand import Integrand, Plan
from torchrel.analysis.sampling.jumps import Roughness
from torchrel.analysis.sampling.missing_terms import unless_rough
from torchrel.analysis.sampling.sampler import PlainSampler, Request
from torchrel.analysis.sampling.tally import Tally
from torchrel.checks import finite_tensor, strict
from torchrel.engine.accumulate import Accumulator, Chunk, ChunkSums, Kernel, by_replicate
from torchrel.engine.instance import Instance
from torchrel.engine.study import Study
from torchrel.engine.transforms.guards import transformable
from torchrel.errors import InputError
from torchrel.model.events import Event
from torchrel.model.problem import Problem
from torchrel.probability.special import normal_cdf
from torchrel.probability.streams import REPLICATES, Use
from torchrel.progress import Progress, reporting

_SAMPLES = 2**16
_VALUES_AT_ONCE = 2**21  # so that the arrays stay near the processor
_LARGEST_CHUNK = 2**13  # which leaves room for many cases at once


@strict
@transformable
def sweep(
    problem: Problem | Callable[..., Problem],
    values: Mapping[str, Any],
    method: str | Estimator = "auto",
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
        chosen = as_estimator(method, settings)
        goals = one_goal(cases.first, on)
        if isinstance(chosen, Form) and chosen.order == 1 and not chosen.max_evaluations:
            rough = Findings.approximate(_by_form(cases, goals, chosen))
            found = estimate(rough.pf, rough.stderr, rough.interval, None)
        elif _takes_fixed_samples(chosen):
            plan = chosen.plan(cases.first, (cases.study.seed, Use.ESTIMATE))
            found = _by_sampling(cases, goals, plan, chosen.samples or _SAMPLES)
        else:
            raise InputError(
                "sweep takes method 'form', or 'conditional' or 'mc' with samples=; else call "
                "analyze in a loop"
            )
    return cases.shaped(found)


def _takes_fixed_samples(method: Estimator) -> TypeGuard[PlainSampler]:
    if not isinstance(method, PlainSampler):
        return False
    return method.is_repeatable and not (method.rel_error or method.max_evaluations)


def sweep_around(
    centre: Instance, values: Mapping[str, Any], on: str | Event, samples: int
) -> Estimate:
    """A sweep of designs near `centre`, by importance sampling that is fitted there."""
    cases = _Cases(centre.study.problem, values, None, lambda _: centre.study)
    goals = one_goal(centre, on)
    request = Request(key=(centre.study.seed, Use.ESTIMATE), rel_error=None, budget=samples)
    plan = Importance().prepare(centre, goals, request)[0].plan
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
        self._parameters = [name for name in given if name in taken]
        self._make = problem
        first = {name: given[name].detach().reshape(-1)[0] for name in self._parameters}
        self.study = study_of(problem(**first) if callable(problem) else problem)
        self._fixed = self.study.at(design).design
        self.study.at(dict.fromkeys(given.keys() - first.keys(), 0.0))  # refuses an unknown name
        value_shapes = {
            name: () if name in first else tuple(self._fixed[name].shape) for name in given
        }
        try:
            self.shape = np.broadcast_shapes(
                *(v.shape[: v.dim() - len(value_shapes[k])] for k, v in given.items())
            )
            self.count = math.prod(self.shape)
            self.values = {
                k: v.to(self.study.device)
                .expand((*self.shape, *value_shapes[k]))
                .reshape(self.count, *value_shapes[k])
                for k, v in given.items()
            }
        except (ValueError, RuntimeError):
            shapes = {name: tuple(value.shape) for name, value in given.items()}
            raise InputError(
                f"the values have the shapes {shapes}, which do not broadcast; for a grid write "
                "w[:, None] and t"
            ) from None
        self.first = self.numbered(0)
        _ = self.first.modes  # which the other cases' evaluators then take over
        self.study.evaluator = self.first.evaluator
        self._vectorizes = not self.study.evaluator.takes_differences

    def _instance(self, case: Mapping[str, Tensor]) -> Instance:
        study = self.study
        if self._parameters:
            study = study.of_variant(self._make(**{name: case[name] for name in self._parameters}))
        design = {name: value for name, value in case.items() if name not in self._parameters}
        return Instance(study, self._fixed | design)

    def numbered(self, case: int) -> Instance:
        return self._instance({name: value[case] for name, value in self.values.items()})

    def shaped(self, found: Estimate) -> Estimate:
        return found[torch.arange(self.count, device=found.pf.device).reshape(self.shape)]

    def map(
        self, function: Callable[..., Tensor], at_once: int, cases: Tensor, *arguments: Tensor
    ) -> Tensor:
        """`function(instance, *its arguments)` for the numbered cases, `at_once` at a time."""
        blocks = zip(*(part.split(at_once) for part in (cases, *arguments)), strict=True)
        return torch.cat([self._block(function, *block) for block in blocks])

    def _block(self, function: Callable[..., Tensor], cases: Tensor, *arguments: Tensor) -> Tensor:
        if self._vectorizes:
            chosen = {name: value[cases] for name, value in self.values.items()}
            batched = torch.vmap(lambda case, *of_case: function(self._instance(case), *of_case))
            try:
                together: Tensor = batched(chosen, *arguments)
                return together
            except Exception:  # a true fault shows again below, where its message is plain
                self._vectorizes = False
        each = zip(cases.tolist(), *arguments, strict=True)
        return torch.stack([function(self.numbered(case), *of_case) for case, *of_case in each])


class _EveryCase(Kernel):
    def __init__(self, cases: _Cases, goals: Goals, plan: Plan) -> None:
        self.cases = cases
        self.goal = goals.limits[0].goal
        self.integrand = Integrand(cases.first, goals, plan.replace(roughness=Roughness()))
        self.size = min(self.integrand.chunk_size, _LARGEST_CHUNK)
        if not (plan.conditional and cases.first.capacities.are_all_smooth):
            self.no_gradient = (
                "a sweep that counts failures has no gradient; use 'conditional', 'form', or "
                "analyze"
            )

    def __call__(self, chunk: Chunk, replicate: int | None = None) -> ChunkSums:
        draw = self.integrand.draw(chunk)

        def sums(instance: Instance) -> Tensor:
            integrand = copy.copy(self.integrand)
            integrand.instance = instance
            values, response = integrand.values(draw)
            terms = values[self.goal].double()
            return torch.cat(
                [by_replicate(terms[None])[0], (terms @ terms)[None], response.isnan().sum()[None]]
            )

        at_once = max(1, _VALUES_AT_ONCE // (self.size * len(self.integrand.goals)))
        if most := self.cases.study.counts.chunk:
            at_once = min(at_once, most // self.size)
        numbers = torch.arange(self.cases.count, device=draw.points.device)
        found = self.cases.map(sums, at_once, numbers)
        return ChunkSums(found[:, :REPLICATES], list(found.detach()[:, REPLICATES:].unbind(1)))


def _by_sampling(cases: _Cases, goals: Goals, plan: Plan, count: int) -> Estimate:
    kernel = _EveryCase(cases, goals, plan)
    sums = Accumulator(cases.study, kernel, kernel.size, with_gradient=[])
    sums.extend(count)
    squares, undefined = sums.extras
    if undefined.any():
        case = int(undefined.nonzero()[0])
        instance = cases.numbered(case)
        Integrand(instance, goals, plan).refuse_nan(list(sums.chunks()))
    tally = Tally.of(
        *sums.result(),
        squares,
        count,
        kernel.integrand.independent,
        torch.full_like(squares, kernel.integrand.largest_weight / count),
    )
    if tally.pf.requires_grad and kernel.no_gradient is None:
        for case in {0, cases.count // 2, cases.count - 1}:
            integrand = Integrand(cases.numbered(case), goals, plan)
            tally = tally.plus(unless_rough(tally.pf, integrand, "a sweep"))
    stderr, interval = tally.errors(goals.ceilings(squares)[kernel.goal])
    return estimate(tally.pf, stderr, interval, tally.replicates)


def _by_form(cases: _Cases, goals: Goals, method: Form) -> Tensor:
    """One search for every case and every mode in the event, all in step."""
    require_smooth(cases.first, "form")
    goal = goals.limits[0].goal
    modes = np.array(sorted(set(goals.gate(goal).modes())))

    def margins(u: Tensor, which: Index) -> Tensor:
        case = surfaces.tensor(which // len(modes))
        mode = surfaces.tensor(modes[which % len(modes)])
        at_once = cases.study.counts.chunk or max(len(u), 1)
        every = cases.map(lambda at, point: own_margins(at, point[None])[:, 0], at_once, case, u)
        return every.gather(1, mode[:, None])[:, 0]

    surfaces = dataclasses.replace(Surfaces.of(cases.first), margins=margins)
    found = survey(
        surfaces, cases.count * len(modes), method.max_iterations, method.probes, method.curvature
    )
    which = np.concatenate([found.points.which, found.lost.which])
    simple = len(which) == cases.count
    beta, alpha = differentiable(surfaces, found.points, found.hessians, turn=not simple)
    beta = torch.cat([beta, surfaces.tensor(certain_betas(found))])
    if simple and goals.gate(goal).is_union:
        pf = normal_cdf(-beta[surfaces.tensor(which.argsort())])
    else:
        alpha = torch.cat([alpha, alpha.new_zeros(len(found.lost), surfaces.dims)])
        owners = modes[which % len(modes)]
        alpha = in_joint_space(cases.first, alpha, owners)
        each = []
        for case in range(cases.count):
            rows = np.flatnonzero(which // len(modes) == case)
            linear = Linearized(
                owners[rows].tolist(), beta[rows.tolist()], alpha[rows.tolist()], method.sources
            )
            each.append(
                linear.probabilities(goals, [])[goal]
                if goal == goals.sum
                else linear.probability(goals.gate(goal))
            )
        pf = torch.stack(each)
    stuck = np.isin(np.arange(cases.count), np.array(found.stuck, dtype=int) // len(modes))
    return torch.where(surfaces.tensor(stuck), math.nan, pf)
