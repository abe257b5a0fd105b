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
from torchrel.analysis.factors import (
    FITTED_PROBABILITIES,
    Factors,
    extrapolation,
    require_monotone,
    safety_factors,
    solve_factor,
)
from torchrel.analysis.form import Form, require_smooth
from torchrel.analysis.goals import Goals
from torchrel.analysis.integrand import Plan
from torchrel.analysis.integration import Integration
from torchrel.analysis.inverse_form import least_on_sphere
from torchrel.analysis.surfaces import Index, Surfaces
from torchrel.analysis.tally import STUDENT
from torchrel.checks import between, finite_tensor, one_of, require, strict, whole_number
from torchrel.display import Printable, Table, number, probability
from torchrel.engine.altered import Scaled
from torchrel.engine.study import Instance, Study
from torchrel.errors import ArgumentError, ConvergenceError, InputError
from torchrel.model.events import Event
from torchrel.model.problem import Problem
from torchrel.model.targets import Target
from torchrel.probability.special import beta_of, normal_cdf
from torchrel.probability.streams import REPLICATES, RandomStream
from torchrel.progress import Progress, reporting
from torchrel.storage import Storable

EXTRAPOLATION_NOTE = (
    "Beyond beta = 3 the factor is extrapolated. The interval covers the sampling error, and not "
    "the error of the quadratic."
)
FEWEST_TO_EXTRAPOLATE = 7_500  # ten failures at β = 3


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
        plan = plain_plan(instance, method, samples or 100_000) if counted else None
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
    betas, goals = betas.to(instance.device), one_row(instance, on)
    row, probabilities = goals.limits[0].row, normal_cdf(-betas).reshape(-1).tolist()
    require_monotone(goals, row)
    if by_form:
        method, factor = (
            "form",
            torch.stack([_by_form(instance, goals, row, p) for p in probabilities]),
        )
        deviations = factor.new_full((len(factor), 2), math.nan).detach()
    else:
        shared, found = Factors(instance, goals, plan) if plan else None, []
        for p in FITTED_PROBABILITIES if extrapolate else probabilities:
            factors = shared or _adapted(instance, goals.with_limits({row: p}), row, p)
            value = factors.factor(row, p, smooth=False)
            found.append((value, factors.deviations(row, p, value)))
        method = "conditional" if factors.conditional else "order"
        factor, deviations = (torch.stack(part) for part in zip(*found, strict=True))
    if extrapolate:
        require(betas > 0, "extrapolation needs a positive beta", betas)
        matrix = extrapolation(betas.reshape(-1))
        factor, deviations = matrix @ factor, matrix @ deviations
    stderr = deviations.std(1) / math.sqrt(REPLICATES)
    spread = (
        _bootstrap(deviations, instance.study.seed)
        if extrapolate
        else STUDENT * torch.stack([-stderr, stderr], 1)
    )
    return Sufficiency(
        method=method,
        on=goals.limits[0].label,
        beta=betas,
        factor=factor.reshape(betas.shape),
        stderr=stderr.reshape(betas.shape),
        interval=(factor.detach()[:, None] + spread).reshape(*betas.shape, 2),
        evaluations=instance.study.counts.evaluations,
        notes=(EXTRAPOLATION_NOTE,) * extrapolate,
    )


def one_row(instance: Instance, on: str | Event) -> Goals:
    """Goals with one open limit, on `on`."""
    goals = Goals(instance, [Target(like="deterministic", on=on)]).changed(
        with_system=False, eager=[]
    )
    if len(goals.limits) != 1:
        raise InputError(
            f"on={on!r} covers several modes; name one, such as {goals.limits[0].label!r}"
        )
    return goals


def plain_plan(instance: Instance, method: str, samples: int) -> Plan:
    smooth = all(instance.capacities.smooth)
    if method == "conditional" and not smooth:
        raise InputError("method 'conditional' needs a marginal for every capacity; use 'order'")
    count = whole_number(samples, "samples", 2 * REPLICATES)
    return Plan(
        conditional=smooth and method != "order",
        points="sobol",
        key=(instance.study.seed, 0),
        rounds=(count,),
    )


def sample_for_factors(instance: Instance, goals: Goals, rel_error: float) -> Integration:
    """An analysis whose plan `Factors` can use."""
    request = Auto()._request(instance, (instance.study.seed, 0), rel_error)
    request = dataclasses.replace(
        request, budget=min(request.budget, 2**21), repeatable=True, partly=False
    )
    return Auto()._sample(instance, goals, request)


def _adapted(instance: Instance, goals: Goals, row: int, pf: float) -> Factors:
    """Samples that suit the factor, found by assessing the problem at each guess of it."""
    factor, rel_error = 1.0, 0.1
    for _ in range(20):
        with torch.no_grad():
            integration = sample_for_factors(Scaled(instance, factor), goals, rel_error)
        factors = Factors(instance, goals, integration.plan)
        if 0.5 < integration.tally.pf[row].item() / pf < 2:
            if rel_error < 0.1:
                return factors
            rel_error = 0.005
        factor = factors.factor(row, pf, start=factor if factor > 0 else 1.0).item()
    raise ConvergenceError(
        "the sufficiency factor did not settle; use method 'order' with more samples"
    )


def _by_form(instance: Instance, goals: Goals, row: int, pf: float) -> Tensor:
    """Inverse FORM on S for a mode; for an event, the factor at which FORM with MSR gives `pf`."""
    require_smooth(instance, "form")
    modes, own = list(goals.gate(row).modes()), instance.inputs.dims
    if len(modes) > 1:

        def probability(factor: Tensor) -> Tensor:
            found = Form(probes=0, curvature=False)._run(Scaled(instance, factor), goals, ())
            return found.pf[row]

        return solve_factor(
            probability, pf, instance.study.tensor(1.0), instance.statement.separates
        )

    def ratio(u: Tensor, which: Index) -> Tensor:
        response = instance.respond(instance.inputs.from_normal(u[:, :own]), len(u))
        capacity = instance.capacities.from_normal(u[:, -1].expand(len(response), -1))
        return safety_factors(instance, response, capacity)[modes[0]]

    surfaces = dataclasses.replace(Surfaces.of(instance), margins=ratio)
    return least_on_sphere(surfaces, beta_of(instance.study.tensor([pf])), np.array(modes))[0][0]


def _bootstrap(deviations: Tensor, seed: int, draws: int = 4000) -> Tensor:
    """Percentiles of the mean of resampled replicates, widened as Student's t widens a normal
    interval.
    """
    picks = (
        RandomStream(REPLICATES, (seed, 3), deviations.device).points(0, draws) * REPLICATES
    ).long()
    means = (
        deviations[:, picks].mean(-1) * STUDENT / 1.96 * math.sqrt(REPLICATES / (REPLICATES - 1))
    )
    return means.quantile(means.new_tensor([0.025, 0.975]), dim=1).T
