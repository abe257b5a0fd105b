"""The second-order reliability method."""

import dataclasses

import torch
from torch import Tensor

from torchrel.analysis.estimator import Findings
from torchrel.analysis.first_order.design_points import curvature_matrix
from torchrel.analysis.first_order.form import FirstOrder, Form
from torchrel.analysis.goals import Goals
from torchrel.checks import one_of
from torchrel.engine.instance import Instance
from torchrel.engine.transforms.guards import USE_DIFFERENCES, first_order_only
from torchrel.probability.special import beta_of, normal_cdf, normal_log_cdf, normal_log_pdf
from torchrel.probability.streams import Key

_LEAST_FACTOR = 1e-4  # of 1 + βκ, below which a formula is outside its range
_LARGEST_BETA = 39  # whose probability is 0
FORMULAS = ("tvedt", "hohenbichler", "breitung")
_DISAGREE = 1.5  # a formula grows without bound as the curvature nears the end of its range
_NO_SECOND = f"SORM has no second derivative; use method 'form', or {USE_DIFFERENCES}"


class Sorm(Form):
    """FORM, corrected for the curvatures κ at each design point, from the exact Hessian.

    With D(b) = ∏(1 + bκ)^(-½), P = Φ(-β) and ψ = φ(β)/P:
    Breitung (1984) gives P D(β); Hohenbichler and Rackwitz (1988) P D(ψ); and Tvedt (1983)
    P D(β) + (βP - φ(β)) [D(β) - D(β + 1) + (β + 1)(D(β) - Re D(β + i))].

    `diagnostics` holds the system's Pf by each formula, or None for one outside its range.
    `formula` picks the one to report; by default it is the first valid one in the order Tvedt,
    Hohenbichler, Breitung.
    """

    name = "sorm"
    order = 2
    formula: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.formula is not None:
            one_of(self.formula, "formula", FORMULAS)

    def estimate(self, instance: Instance, goals: Goals, key: Key) -> Findings:
        first = self._first_order(instance, turn=True)
        plain = first.linearized(first.beta, self.sources)
        if not len(first.survey.points):
            return first.findings(self.name, goals, plain)
        kappa = _curvatures(first)
        # Where the origin fails, it is the safe region that is rare.
        side = torch.where(first.beta < 0, -1.0, 1.0)
        tails = _formulas(side * first.beta, side[:, None] * kappa)
        valid = [name for name in FORMULAS if ((tails[name] >= 0) & (tails[name] < 1)).all()]
        linear = {
            name: first.linearized(
                side * beta_of(tails[name]).clamp(max=_LARGEST_BETA), self.sources
            )
            for name in valid
        }
        chosen = self.formula or next(iter(valid), FORMULAS[0])
        by_formula = {
            k: linear[k].probability(goals.gates[0]).item() if k in valid else None
            for k in FORMULAS
        }
        found = first.findings(
            self.name,
            goals,
            linear.get(chosen, plain),
            formula=chosen,
            form=plain.probability(goals.gates[0]).item(),
            curvatures=kappa.tolist(),
            **by_formula,
        )
        found = dataclasses.replace(found, pf=first_order_only(found.pf, _NO_SECOND))
        notes = [
            f"The formula of {k.title()} is invalid here: the curvature is too strong."
            for k in FORMULAS
            if k not in valid
        ]
        values = {k: pf for k, pf in by_formula.items() if pf is not None}
        if values and max(values.values()) > _DISAGREE * min(values.values()):
            each = ", ".join(f"{k.title()} {pf:.3g}" for k, pf in values.items())
            notes.append(f"The formulas disagree ({each}), so trust none; use method 'auto'.")
        if chosen in valid:
            return dataclasses.replace(found, notes=(*notes, *found.notes))
        refusal = f"the SORM formula {chosen!r} is outside its range here; use method 'auto'"
        return dataclasses.replace(
            found, method="form", converged=False, notes=(*notes, *found.notes, refusal)
        )


def _curvatures(first: FirstOrder) -> Tensor:
    """[points, dims], with one zero for the normal. Differentiable if the design point is."""
    surfaces = first.surfaces
    points = first.survey.points
    hessians = first.survey.hessians
    has_gradient = first.beta.requires_grad
    if has_gradient or hessians is None:
        gradient, hessian = surfaces.second_order(
            first.beta[:, None] * first.alpha, points.which, has_gradient
        )
    else:
        gradient = surfaces.tensor(points.gradient)
        hessian = surfaces.tensor(hessians)
    kappa: Tensor = torch.linalg.eigvalsh(
        curvature_matrix(gradient, hessian.nan_to_num(0.0, 0.0, 0.0))
    )
    return kappa


def _formulas(beta: Tensor, kappa: Tensor) -> dict[str, Tensor]:
    """Each formula's probability for each point; NaN outside its range."""

    def product(b: Tensor) -> Tensor:
        factors = 1 + b[:, None] * kappa
        return torch.where(factors > _LEAST_FACTOR, factors, torch.nan).log().sum(1).mul(-0.5).exp()

    p = normal_cdf(-beta)
    density = normal_log_pdf(beta).exp()
    psi = torch.exp(normal_log_pdf(beta) - normal_log_cdf(-beta))
    complex_product = (
        torch.complex(1 + beta[:, None] * kappa, kappa).log().sum(1).mul(-0.5).exp().real
    )
    at_beta = product(beta)
    correction = at_beta - product(beta + 1) + (beta + 1) * (at_beta - complex_product)
    return {
        "breitung": p * at_beta,
        "hohenbichler": p * product(psi),
        "tvedt": p * at_beta + (beta * p - density) * correction,
    }
