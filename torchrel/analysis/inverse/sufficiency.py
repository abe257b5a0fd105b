"""`sufficiency`: the probabilistic sufficiency factor of a design."""

import dataclasses
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrel.analysis.auto import Auto
from torchrel.analysis.first_order.form import Form, require_smooth
from torchrel.analysis.first_order.surfaces import Index, Surfaces
from torchrel.analysis.goals import Goals, one_goal
from torchrel.analysis.inverse.factors import (
    FITTED_PROBABILITIES,
    Factors,
    extrapolation,
    require_monotone,
    safety_factors,
    solve_factor,
)
from torchrel.analysis.inverse.inverse_form import least_on_sphere
from torchrel.analysis.sampling.integrand import Plan
from torchrel.analysis.sampling.missing_terms import unless_rough
from torchrel.analysis.sampling.simulation import Simulation
from torchrel.analysis.sampling.tally import NORMAL, STUDENT
from torchrel.checks import between, finite_tensor, one_of, require, strict, whole_number
from torchrel.display import Printable, Table, number, probability
from torchrel.engine.altered import Scaled
from torchrel.engine.instance import Instance
from torchrel.engine.study import Study
from torchrel.engine.transforms.guards import USE_DIFFERENCES, first_order_only, transformable
from torchrel.errors import ArgumentError, ConvergenceError, InputError
from torchrel.files.storage import Storable
from torchrel.model.events import Event
from torchrel.model.problem import Problem
from torchrel.probability.special import beta_of, normal_cdf
from torchrel.probability.streams import REPLICATES, RandomStream, Use
from torchrel.progress import Progress, reporting

EXTRAPOLATION_NOTE = (
    "Beyond beta = 3 the factor is extrapolated. The interval covers the sampling error, and not "
    "the error of the quadratic."
)
FEWEST_TO_EXTRAPOLATE = 7_500  # ten failures at β = 3
PLAIN_SAMPLES = 100_000  # as in the paper

_MOST_KEPT = 2**21  # samples, since they are all held in memory
_ROUGH_ERROR = 0.1  # in Pf, while the factor is still being looked for
_FINE_ERROR = 0.005
_NEAR = 2  # samples suit a probability within this factor of their own
_MOST_GUESSES = 20


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Sufficiency(Printable, Storable):
    """The `factor` at each `beta`, with its standard error and 95% interval (NaN for FORM)."""

    _format = "torchrel sufficiency"

    method: str
    on: str
    beta: Tensor
    factor: Tensor
    stderr: Tensor
    interval: Tensor
    evaluations: int
    notes: tuple[str, ...] = ()

    def cost_needed(self, cost: float, exponent: float) -> Tensor:
        """The cost at which the factor would be 1, if it grows as cost^`exponent`.

        Scaling a beam's section gives 1.5 for stress and 2 for deflection; a truss's areas give 1.
        """
        return cost * self.factor ** (-1 / between(exponent, "exponent"))

    def _blocks(self) -> list[str | Table]:
        columns = (self.beta, normal_cdf(-self.beta), self.factor, *self.interval.unbind(-1))
        rows = [
            [
                number(beta, 4),
                probability(pf),
                number(s, 5),
                f"{number(low, 5)} to {number(high, 5)}",
            ]
            for beta, pf, s, low, high in zip(
                *(c.reshape(-1).tolist() for c in columns), strict=True
            )
        ]
        return [
            f"Sufficiency factor of {self.on} by {self.method}, {self.evaluations:,} evaluations",
            Table(("beta", "Pf", "factor", "95% interval"), rows),
            "\n".join(self.notes),
        ]


def wanted_betas(pf: Any, beta: Any) -> Tensor:
    if (pf is None) == (beta is None):
        raise ArgumentError("give one of pf= and beta=, as a number or a list")
    given = finite_tensor(beta, "beta") if pf is None else beta_of(finite_tensor(pf, "pf"))
    require(
        (given > -8) & (given < 37), "pf must lie inside (0, 1), and so beta inside (-8, 37)", given
    )
    return given.detach()


@strict
@transformable
def sufficiency(
    problem: Problem,
    method: str = "auto",
    *,
    pf: Any = None,
    beta: Any = None,
    on: str | Event = "system",
    design: Mapping[str, Any] | None = None,
    samples: int | None = None,
    extrapolate: bool = False,
    seed: int = 0,
    device: Any = None,
    progress: bool | Progress | None = None,
) -> Sufficiency:
    """The factor on the responses at which `on` would fail with the probability `pf`.

    It is differentiable in the design. For a limit state it is the factor in g = S - 1.

    Args:
        method: "order" (the order statistic of plain samples), "conditional" (smooth), "form"
            (inverse FORM), or "auto", which samples as `analyze` would, to 0.5% in Pf.
        samples: for "order" and "conditional", and to extrapolate; 100,000 by default.
        extrapolate: fit a quadratic in ln β between β = 2 and 3, with a bootstrap interval.
    """
    one_of(method, "method", ("auto", "order", "conditional", "form"))
    counted = extrapolate or method in ("order", "conditional")
    if (samples is not None and not counted) or (extrapolate and method == "form"):
        raise ArgumentError("samples= and extrapolate= go with method 'order' or 'conditional'")
    with reporting(progress) as report:
        instance = Study(problem, seed, device, distributed=False, progress=report).at(design)
        plan = plain_plan(instance, method, samples or PLAIN_SAMPLES) if counted else None
        return find_sufficiency(
            instance, on, wanted_betas(pf, beta), plan, extrapolate, by_form=method == "form"
        )


def find_sufficiency(
    instance: Instance,
    on: str | Event,
    betas: Tensor,
    plan: Plan | None,
    extrapolate: bool,
    by_form: bool = False,
) -> Sufficiency:
    """On the samples of `plan`; with none, on samples that suit each β."""
    betas = betas.to(instance.device)
    goals = one_goal(instance, on)
    goal = goals.limits[0].goal
    probabilities = normal_cdf(-betas).reshape(-1).tolist()
    require_monotone(goals, goal)
    if by_form:
        method = "form"
        factor = torch.stack([_by_form(instance, goals, goal, p) for p in probabilities])
        deviations = factor.new_full((len(factor), 2), math.nan).detach()
    else:
        shared = Factors(instance, goals, plan) if plan else None
        found = []
        for p in FITTED_PROBABILITIES if extrapolate else probabilities:
            factors = shared or _adapted(instance, goals.with_limits({goal: p}), goal, p)
            value = factors.factor(goal, p, smooth=False)
            value = value + unless_rough(value, factors.integrand, "a sufficiency factor")
            reason = f"a sufficiency factor has no second derivative; {USE_DIFFERENCES}"
            value = first_order_only(value, reason)
            found.append((value, factors.deviations(goal, p, value)))
        method = "conditional" if factors.conditional else "order"
        factor, deviations = (torch.stack(part) for part in zip(*found, strict=True))
    if extrapolate:
        require(betas > 0, "extrapolation needs a positive beta", betas)
        matrix = extrapolation(betas.reshape(-1))
        factor = matrix @ factor
        deviations = matrix @ deviations
    stderr = deviations.std(1) / math.sqrt(REPLICATES)
    if extrapolate:
        spread = _bootstrap(deviations, instance.study.seed)
    else:
        spread = STUDENT * torch.stack([-stderr, stderr], 1)
    return Sufficiency(
        method=method,
        on=goals.limits[0].label,
        beta=betas,
        factor=factor.reshape(betas.shape),
        stderr=stderr.reshape(betas.shape),
        interval=(factor.detach()[:, None] + spread).reshape(*betas.shape, 2),
        evaluations=instance.study.counts.evaluations,
        notes=(EXTRAPOLATION_NOTE,) if extrapolate else (),
    )


def plain_plan(instance: Instance, method: str, samples: int) -> Plan:
    smooth = instance.capacities.are_all_smooth
    if method == "conditional" and not smooth:
        raise InputError("method 'conditional' needs a marginal for every capacity; use 'order'")
    count = whole_number(samples, "samples", 2 * REPLICATES)
    return Plan(
        conditional=smooth and method != "order",
        points="sobol",
        key=(instance.study.seed, Use.ESTIMATE),
        rounds=(count,),
    )


def sample_for_factors(instance: Instance, goals: Goals, rel_error: float) -> Simulation:
    """An analysis whose plan `Factors` can use."""
    request = Auto().request(instance, (instance.study.seed, Use.ESTIMATE), rel_error)
    request = dataclasses.replace(
        request, budget=min(request.budget, _MOST_KEPT), repeatable=True, partly=False
    )
    return Auto().simulate(instance, goals, request)


def _adapted(instance: Instance, goals: Goals, goal: int, pf: float) -> Factors:
    """Samples that suit the factor, found by assessing the problem at each guess of it."""
    factor = 1.0
    rel_error = _ROUGH_ERROR
    for _ in range(_MOST_GUESSES):
        with torch.no_grad():
            simulation = sample_for_factors(Scaled(instance, factor), goals, rel_error)
        factors = Factors(instance, goals, simulation.plan)
        if 1 / _NEAR < simulation.tally.pf[goal].item() / pf < _NEAR:
            if rel_error == _FINE_ERROR:
                return factors
            rel_error = _FINE_ERROR
        factor = factors.factor(goal, pf, start=factor if factor > 0 else 1.0).item()
    raise ConvergenceError(
        "the sufficiency factor did not settle; use method 'order' with more samples"
    )


def _by_form(instance: Instance, goals: Goals, goal: int, pf: float) -> Tensor:
    """Inverse FORM on S for a mode; for an event, the factor at which FORM with MSR gives `pf`."""
    require_smooth(instance, "form")
    modes = list(goals.gate(goal).modes())
    input_dims = instance.inputs.dims
    if len(modes) > 1:

        def probability(factor: Tensor) -> Tensor:
            found = Form(probes=0, curvature=False).estimate(Scaled(instance, factor), goals, ())
            return found.pf[goal]

        return solve_factor(
            probability, pf, instance.study.tensor(1.0), instance.statement.separates
        )

    def ratio(u: Tensor, which: Index) -> Tensor:
        response = instance.respond(instance.inputs.from_normal(u[:, :input_dims]), len(u))
        capacity = instance.capacities.from_normal(u[:, -1].expand(len(response), -1))
        return safety_factors(instance, response, capacity)[modes[0]]

    surfaces = dataclasses.replace(Surfaces.of(instance), margins=ratio)
    return least_on_sphere(surfaces, beta_of(instance.study.tensor([pf])), np.array(modes))[0][0]


def _bootstrap(deviations: Tensor, seed: int, draws: int = 4000) -> Tensor:
    """Percentiles of the mean of resampled replicates, widened as Student's t is."""
    points = RandomStream(REPLICATES, (seed, Use.BOOTSTRAP), deviations.device).points(0, draws)
    picks = (points * REPLICATES).long()
    widening = math.sqrt(REPLICATES / (REPLICATES - 1))
    means = deviations[:, picks].mean(-1) * STUDENT / NORMAL * widening
    return means.quantile(means.new_tensor([0.025, 0.975]), dim=1).T
