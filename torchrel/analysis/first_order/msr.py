"""The matrix-based system reliability method (Song and Kang 2009; Nguyen, Song and Paulino).

P = ∫ cᵀ p(s) f(s) ds, where c marks which of the 2ⁿ joint states of the components belong to the
event, and p(s) holds their probabilities given the common sources. cᵀp is evaluated in factored
form, by a decision diagram, so n is not limited by 2ⁿ.
"""

from collections.abc import Iterator, Mapping
from typing import Any

import torch
from torch import Tensor

from torchrel.analysis.first_order.common_sources import (
    both_fail,
    fit_error,
    fit_loadings,
    integration_rule,
    on_limit,
    scores_given,
)
from torchrel.analysis.first_order.surfaces import array
from torchrel.checks import finite_tensor, require, strict, whole_number
from torchrel.devices import following
from torchrel.engine.transforms.guards import USE_DIFFERENCES, first_order_only, refuse_transforms
from torchrel.errors import ArgumentError, InputError
from torchrel.model.diagram import Diagram
from torchrel.model.events import Event, Gate, resolve
from torchrel.model.modes import Modes
from torchrel.probability.copulas import correlation_matrix
from torchrel.probability.special import normal_cdf, normal_log_pdf

_LARGEST_VECTOR = 20  # components, whose million states can still be listed
_VALUES_AT_ONCE = 2**22
_SHARP = 0.1  # of its own deviation; at 0.02, slopes on the drawn nodes are 5% off
_SURE = 40.0  # a normal score whose probability is 1 in float64
_FITTED = (
    "a system with fitted correlations has no second derivative; take that of each mode, give "
    f"tr.MSR its loadings=, or {USE_DIFFERENCES}"
)


class GaussianSystem:
    """An event over components that fail at Zᵢ ≥ βᵢ, where the Z are correlated standard normals.

    Give the `loadings`, or a `correlation` for them to be fitted to.
    """

    def __init__(
        self,
        gate: Gate,
        beta: Tensor,
        correlation: Tensor | None = None,
        loadings: Tensor | None = None,
        sources: int | None = None,
        shared: Tensor | None = None,
    ) -> None:
        self._gate = gate
        self._beta = beta
        self._fitted_to = correlation
        self._diagram = Diagram(gate, range(len(beta)))
        self.fit_error = 0.0
        if correlation is not None:
            fitted = fit_loadings(
                array(correlation), sources, None if shared is None else array(shared)
            )
            self.fit_error = fit_error(array(correlation), fitted)
            loadings = torch.from_numpy(fitted.copy()).to(beta.device)
        self.loadings = beta.new_zeros(len(beta), 0) if loadings is None else loadings
        self._whole_rule = integration_rule(
            beta, self.loadings, self._given, len(beta) + self._diagram.size
        )
        self._rule = self._whole_rule.pruned()
        self.integration_error = self._rule.error
        self.pf = self._integral(beta, self.loadings)
        if correlation is not None and (correlation.requires_grad or self._is_sharp):
            pf = _Plackett.apply(self, self.pf.detach(), beta, correlation)
            self.pf = first_order_only(pf, _FITTED)

    @property
    def _is_sharp(self) -> bool:
        """Whether a component is all but a step in the sources, which few drawn nodes lie on."""
        is_drawn = self._rule.centres is not None
        return is_drawn and bool(1 - (self.loadings**2).sum(1).max() < _SHARP**2)

    def _slopes(self, beta: Tensor) -> Iterator[Tensor]:
        """Each ∂P/∂βᵢ, with a graph to `beta`.

        It is -φ(βᵢ) times the chance that component i decides the event, given that it is at its
        limit. That needs nodes of its own, which only a sharp integrand repays.
        """
        if not self._is_sharp:
            pf = self._integral(beta, self.loadings)
            yield from torch.autograd.grad(pf, beta, create_graph=True)[0]
            return
        assert self._rule.centres is not None
        numbers = torch.arange(len(beta), device=beta.device)[:, None]
        for number, limit in enumerate(beta.detach()):
            nodes, weights = on_limit(limit, self.loadings[number], self._rule.centres)
            z = scores_given(beta, self.loadings, nodes)
            failed, safe = (self._given(z.where(numbers != number, end)) for end in (_SURE, -_SURE))
            yield -normal_log_pdf(limit).exp() * ((failed - safe) @ weights)

    def _given(self, z: Tensor) -> Tensor:
        survival = normal_cdf(-z) if self._diagram.needs_survival else None
        return self._diagram.probability(normal_cdf(z), survival)

    def _integral(self, beta: Tensor, loadings: Tensor) -> Tensor:
        return self._given(scores_given(beta, loadings, self._rule.nodes)) @ self._rule.weights

    def nearby(self, beta: Tensor) -> Tensor:
        """The probability at other β, on the same nodes, so that it is smooth in them."""
        rule = self._whole_rule
        return self._given(scores_given(beta, self.loadings, rule.nodes)) @ rule.weights

    def importance(self) -> Tensor:
        """For each component, the probability that it has failed given that the system has."""
        z = scores_given(self._beta, self.loadings, self._rule.nodes).detach()
        with torch.enable_grad():
            p = normal_cdf(z).requires_grad_()
            given = self._diagram.probability(p, normal_cdf(-z) - (p - p.detach()))
            (slope,) = torch.autograd.grad(given.sum(), p)
        joint = p.detach() * (given.detach() + normal_cdf(-z) * slope)
        return joint @ self._rule.weights / (given.detach() @ self._rule.weights)

    def bounds(self, order: int = 2) -> tuple[Tensor, Tensor]:
        """Ditlevsen's lower and upper bounds of the first or second order, for a series system."""
        if order not in (1, 2) or not self._gate.is_union:
            raise InputError("bounds are of order 1 or 2, and for series systems only; use .pf")
        used = list(self._gate.modes())
        correlation = (
            self.loadings @ self.loadings.T if self._fitted_to is None else self._fitted_to
        )
        return series_bounds(self._beta[used], correlation[used][:, used], order)


def series_bounds(beta: Tensor, correlation: Tensor, order: int) -> tuple[Tensor, Tensor]:
    """max Pᵢ and ΣPᵢ; or Σ max(Pᵢ - Σⱼ Pᵢⱼ, 0) and Σ(Pᵢ - maxⱼ Pᵢⱼ) over j < i (Ditlevsen 1979)."""
    ranked = beta.argsort()
    p = normal_cdf(-beta[ranked])
    if order == 1:
        return p[0], p.sum().clamp(max=1)
    pairs = both_fail(beta[ranked], correlation[ranked][:, ranked]).tril(-1)
    return (p - pairs.sum(1)).clamp(min=0).sum(), (p - pairs.amax(1)).sum().clamp(max=1)


class _Plackett(torch.autograd.Function):
    """P, with its slopes in β and ∂P/∂ρᵢⱼ = ∂²P/∂βᵢ∂βⱼ (Plackett 1954), whatever the loadings."""

    @staticmethod
    def forward(ctx: Any, system: GaussianSystem, pf: Tensor, *beta_and_rho: Tensor) -> Tensor:
        ctx.system = system
        return pf.clone()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[None, None, Tensor, Tensor | None]:
        beta = ctx.system._beta.detach().requires_grad_()
        slopes = []
        rows = []
        with torch.enable_grad():
            for slope in ctx.system._slopes(beta):
                slopes.append(slope.detach())
                if ctx.needs_input_grad[3]:
                    rows += torch.autograd.grad(slope, beta, retain_graph=True)
        of_correlation = grad * torch.stack(rows).fill_diagonal_(0) / 2 if rows else None
        return None, None, grad * torch.stack(slopes), of_correlation


@strict
class MSR(GaussianSystem):
    """The probability of `event` over components with the reliability indices `beta`.

    Args:
        beta: a dict by name, or a vector, whose entries are then called "E[0]", "E[1]", ...
        correlation: of the components' safety margins: a matrix, or one number for every pair.
            Loadings are fitted to it, with the fewest sources that fit exactly or with `sources`.
        loadings: [components, sources], in place of `correlation`.

    Attributes:
        pf: the probability, differentiable in `beta`, `correlation` and `loadings`.
        fit_error: the largest difference between a fitted and a given correlation.
        integration_error: an estimate of the relative error of the integral over the sources.
    """

    @following
    def __init__(
        self,
        event: Event,
        beta: Any,
        *,
        correlation: Any = None,
        loadings: Any = None,
        sources: int | None = None,
    ) -> None:
        refuse_transforms("MSR")
        if not isinstance(event, Event):
            raise ArgumentError(f"MSR takes an event such as tr.Series() first, not {event!r}")
        named = beta if isinstance(beta, Mapping) else {"E": beta}
        parts = {name: finite_tensor(value, f"beta[{name!r}]") for name, value in named.items()}
        indices = torch.cat([part.reshape(-1) for part in parts.values()])
        is_fitted = correlation is not None
        if (is_fitted and loadings is not None) or (not is_fitted and sources is not None):
            raise ArgumentError("MSR takes correlation=, with sources= if you like, or loadings=")
        super().__init__(
            resolve(event, Modes({name: tuple(part.shape) for name, part in parts.items()})),
            indices,
            None if correlation is None else _correlation(correlation, indices),
            None if loadings is None else _loadings(loadings, indices),
            None if sources is None else whole_number(sources, "sources", 0),
        )

    def _states(self) -> Tensor:
        """[components, 2ⁿ]: true where failed. State 0 has all failed; the first varies fastest."""
        count = len(self._beta)
        device = self._beta.device
        if count > _LARGEST_VECTOR:
            raise InputError(f"{count} components have too many states to list; .pf needs no list")
        bits = torch.arange(2**count, device=device) >> torch.arange(count, device=device)[:, None]
        return bits & 1 == 0

    def event_vector(self) -> Tensor:
        """c: 1 for each joint state in the event.

        State k has component i safe if bit i of k is set.
        """
        margins = 1 - 2 * self._states().to(self._beta.dtype)
        return (self._gate.margin(margins) <= 0).to(self._beta.dtype)

    def probability_vector(self) -> Tensor:
        """p: the probability of each joint state, so that `pf` is c · p."""
        states = self._states()

        def event_or_typical(z: Tensor) -> Tensor:  # so that the rule covers both
            return self._given(z) + self.pf.detach()

        rule = integration_rule(self._beta, self.loadings, event_or_typical, len(states)).pruned()
        total = 0 * states[0].to(self._beta.dtype)
        block = max(1, _VALUES_AT_ONCE // states.shape[1])
        for nodes, weights in zip(rule.nodes.split(block), rule.weights.split(block), strict=True):
            p = weights[None]
            for z in scores_given(self._beta, self.loadings, nodes):
                p = torch.cat([p * normal_cdf(z), p * normal_cdf(-z)])
            total = total + p.sum(1)
        return total


def _correlation(given: Any, beta: Tensor) -> Tensor:
    matrix = correlation_matrix(
        finite_tensor(given, "correlation").to(beta.device), len(beta), "correlation"
    )
    smallest = torch.linalg.eigvalsh(matrix.detach())[0]
    require(
        smallest > -1e-10,
        "correlation contradicts itself: its eigenvalues must be at least 0",
        smallest,
    )
    return matrix


def _loadings(given: Any, beta: Tensor) -> Tensor:
    loadings = finite_tensor(given, "loadings").to(beta.device)
    if loadings.shape[:1] != beta.shape or loadings.dim() > 2:
        raise InputError(f"loadings needs one row for each of the {len(beta)} components")
    loadings = loadings.reshape(len(beta), -1)
    squares = (loadings**2).sum(1)
    require(squares < 1, "the squares in each row of loadings must sum to less than 1", squares)
    return loadings
