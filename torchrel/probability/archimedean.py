"""The Clayton, Frank and Gumbel copulas, in any dimension.

C(v) = ψ(Σ φ(vᵢ)) with φ = ψ⁻¹. With Dₖ = (-1)ᵏ ψ⁽ᵏ⁾ and s the sum over the first k entries, the
next entry has the conditional distribution Dₖ(s + t)/Dₖ(s), where t = φ(v) (Nelsen 1999; Hofert,
Mächler and McNeil 2012). Each family gives ln φ, ψ and ln Dₖ; one solver inverts them all.
"""

import copy
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchrel.checks import finite_tensor, require, strict
from torchrel.errors import ArgumentError
from torchrel.probability.copulas import Copula, Coupling, entries
from torchrel.probability.marginal import Marginal
from torchrel.probability.roots import increasing_root
from torchrel.probability.special import (
    gauss_legendre,
    log1mexp,
    log_neg_log,
    log_tails_of_hazard,
    normal_log_cdf,
    normal_score,
)


def _softplus(x: Tensor) -> Tensor:
    return torch.logaddexp(x, torch.zeros_like(x))


def _log_expm1(log_x: Tensor) -> Tensor:
    """ln(exp(x) - 1) from ln x."""
    log_complement, minus_x = log_tails_of_hazard(log_x)
    return log_complement - minus_x


def _log_softplus(x: Tensor) -> Tensor:
    return torch.where(x < -40, x, _softplus(x.clamp(min=-40)).log())


class _Archimedean(Copula, Coupling):
    """Values v travel as ln(-ln v), and generator values t as ln t, so both tails survive."""

    theta: Tensor

    def __init__(self, names: Sequence[str], theta: Any, tau: Any) -> None:
        super().__init__(names)
        kind = type(self).__name__
        if (theta is None) == (tau is None):
            raise ArgumentError(f"{kind} takes one of theta= and tau=")
        given = finite_tensor(theta if tau is None else tau, f"the parameter of {kind}")
        if given.dim():
            raise ArgumentError(f"{kind} takes one number for all its inputs")
        if tau is not None:
            require(given.abs() < 1, f"the tau of {kind} must lie inside (-1, 1)", given)
        self.theta = given if tau is None else self._theta_of(given)

    def _theta_of(self, tau: Tensor) -> Tensor:
        raise NotImplementedError

    def _log_phi(self, y: Tensor) -> Tensor:
        """ln φ(v) from y = ln(-ln v)."""
        raise NotImplementedError

    def _psi(self, log_t: Tensor) -> Tensor:
        """The inverse of `_log_phi`."""
        raise NotImplementedError

    def _log_derivative(self, k: int, log_t: Tensor) -> Tensor:
        """ln Dₖ(t)."""
        raise NotImplementedError

    def _bind(self, marginals: Sequence[Marginal], device: torch.device) -> Coupling:
        bound = copy.copy(self)
        bound.theta = self.theta.to(device)
        return bound

    def log_density(self, z: Tensor) -> Tensor:
        log_t = self._log_phi(_level(z))
        joint = self._log_derivative(z.shape[1], log_t.logsumexp(1))
        return joint - self._log_derivative(1, log_t).sum(1)

    def scores(self, u: Tensor) -> Tensor:
        levels = _level(u)
        log_s = self._log_phi(levels[:, 0])
        scores = [u[:, 0]]
        for k in range(1, u.shape[1]):
            log_t = self._next(k, log_s, levels[:, k])
            log_q, log_p = log_tails_of_hazard(self._psi(log_t))
            scores.append(normal_score(log_p, log_q))
            log_s = torch.logaddexp(log_s, log_t)
        return torch.stack(scores).T

    def _next(self, k: int, log_s: Tensor, y: Tensor) -> Tensor:
        """The ln t at which -ln[Dₖ(s + t)/Dₖ(s)] = exp(y)."""

        def hazard(log_at: Tensor) -> Tensor:
            return self._log_derivative(k + 1, log_at) - self._log_derivative(k, log_at)

        def residual(log_t: Tensor) -> tuple[Tensor, Tensor]:
            log_sum = torch.logaddexp(log_s, log_t)
            drop = self._log_derivative(k, log_s) - self._log_derivative(k, log_sum)
            # A small drop cancels, and the midpoint rule on the hazard takes its place.
            small = log_t + hazard(torch.logaddexp(log_s, log_t - math.log(2)))
            level = torch.where(drop < 1e-5, small, drop.clamp(min=1e-5).log())
            return level - y, torch.exp(log_t + hazard(log_sum) - level)

        return increasing_root(residual, (y - hazard(log_s)).detach())


def _level(z: Tensor) -> Tensor:
    return log_neg_log(normal_log_cdf(z), normal_log_cdf(-z))


@strict
class ClaytonCopula(_Archimedean):
    """Dependence in the lower tail: `theta=` above 0, or Kendall's `tau=` above 0."""

    def __init__(self, *names: str, theta: Any = None, tau: Any = None) -> None:
        super().__init__(names, theta, tau)
        require(self.theta > 0, "ClaytonCopula needs tau and theta above 0", self.theta)

    def _theta_of(self, tau: Tensor) -> Tensor:
        return 2 * tau / (1 - tau)

    def _log_phi(self, y: Tensor) -> Tensor:  # φ = v^-θ - 1
        return _log_expm1(y + self.theta.log())

    def _psi(self, log_t: Tensor) -> Tensor:
        return _log_softplus(log_t) - self.theta.log()

    def _log_derivative(self, k: int, log_t: Tensor) -> Tensor:
        a = 1 / self.theta
        return torch.lgamma(a + k) - torch.lgamma(a) - (a + k) * _softplus(log_t)

    def _next(self, k: int, log_s: Tensor, y: Tensor) -> Tensor:
        return _softplus(log_s) + _log_expm1(y - torch.log(1 / self.theta + k))


@strict
class GumbelCopula(_Archimedean):
    """Dependence in the upper tail: `theta=` of at least 1, or Kendall's `tau=` of at least 0."""

    def __init__(self, *names: str, theta: Any = None, tau: Any = None) -> None:
        super().__init__(names, theta, tau)
        require(self.theta >= 1, "GumbelCopula needs tau ≥ 0, which is theta ≥ 1", self.theta)

    def _theta_of(self, tau: Tensor) -> Tensor:
        return 1 / (1 - tau)

    def _log_phi(self, y: Tensor) -> Tensor:  # φ = (-ln v)^θ
        return self.theta * y

    def _psi(self, log_t: Tensor) -> Tensor:
        return log_t / self.theta

    def _log_derivative(self, k: int, log_t: Tensor) -> Tensor:
        """Dₖ = exp(-x) t⁻ᵏ Σⱼ cⱼ xʲ with x = t^(1/θ); differentiating gives the recurrence."""
        a = 1 / self.theta
        zero = torch.zeros_like(self.theta)
        c = [zero + 1]
        for order in range(k):
            c = [
                (order - a * j) * same + a * lower
                for j, (same, lower) in enumerate(zip([*c, zero], [zero, *c], strict=True))
            ]
        log_x = a * log_t
        terms = [c[j].clamp(min=1e-300).log() + j * log_x for j in range(1, k + 1)]
        return torch.stack(terms).logsumexp(0) - log_x.exp() - k * log_t


@strict
class FrankCopula(_Archimedean):
    """Dependence with no tail: `theta=` or Kendall's `tau=`, not 0; negative for a pair only."""

    def __init__(self, *names: str, theta: Any = None, tau: Any = None) -> None:
        super().__init__(names, theta, tau)
        rule = "FrankCopula needs a tau other than 0, and a theta within ±300"
        require((self.theta != 0) & (self.theta.abs() <= 300), rule, self.theta)

    def _theta_of(self, tau: Tensor) -> Tensor:
        """Inverts τ = 1 - (4/θ)(1 - D(θ)), where D is the first Debye function."""
        require(tau != 0, "FrankCopula needs a tau other than 0", tau)
        nodes, weights = gauss_legendre(96, tau.device)

        def residual(log_theta: Tensor) -> tuple[Tensor, Tensor]:
            theta = log_theta.exp()
            t = theta * (nodes + 1) / 2
            excess = (weights * (t / torch.expm1(t) - 1 + t / 2)).sum() / 2
            slope = 4 * (theta / torch.expm1(theta) - 1 + theta / 2 - 2 * excess) / theta
            return 4 * excess / theta - tau.abs(), slope

        return tau.sign() * increasing_root(residual, (9 * tau.abs()).log().detach()).exp()

    def _bind(self, marginals: Sequence[Marginal], device: torch.device) -> Coupling:
        if entries(marginals) > 2:
            rule = "FrankCopula of more than two inputs needs a positive theta"
            require(self.theta > 0, rule, self.theta)
        bound = copy.copy(self)
        bound.theta = self.theta.to(device).abs()
        return bound if self.theta > 0 else _Mirrored(bound)

    def _log_phi(self, y: Tensor) -> Tensor:  # φ = -ln r with r = (1 - e^-θv)/(1 - e^-θ)
        log_q, log_v = log_tails_of_hazard(y)
        log_theta = self.theta.log()
        log_mass = log1mexp(-self.theta)
        log_r = log_tails_of_hazard(log_theta + log_v)[0] - log_mass
        log_rest = _log_expm1(log_theta + log_q) - self.theta - log_mass
        return log_neg_log(torch.where(log_rest < -1, log1mexp(log_rest), log_r), log_rest)

    def _psi(self, log_t: Tensor) -> Tensor:
        log_w, log_rest = self._argument(log_t)
        log_v = log_neg_log(log_rest, log_w) - self.theta.log()
        log_gap = log_tails_of_hazard(log_t)[0] + _log_expm1(self.theta.log())
        log_q = _log_softplus(log_gap) - self.theta.log()
        return log_neg_log(torch.where(log_q < -1, log1mexp(log_q), log_v), log_q)

    def _argument(self, log_t: Tensor) -> tuple[Tensor, Tensor]:
        """ln w and ln(1 - w) for w = (1 - e^-θ) e^-t."""
        log_w = log1mexp(-self.theta) - log_t.exp()
        return log_w, log1mexp(log_w)

    def _log_derivative(self, k: int, log_t: Tensor) -> Tensor:
        """Dₖ = Li₁₋ₖ(w)/θ, a polylogarithm whose numerator has the Eulerian numbers."""
        eulerian = [1]
        for n in range(2, k):
            pairs = enumerate(zip([*eulerian, 0], [0, *eulerian], strict=True))
            eulerian = [(j + 1) * same + (n - j) * lower for j, (same, lower) in pairs]
        log_w, log_rest = self._argument(log_t)
        terms = [math.log(a) + (j + 1) * log_w for j, a in enumerate(eulerian)]
        return torch.stack(terms).logsumexp(0) - k * log_rest - self.theta.log()


class _Mirrored(Coupling):
    """A pair's copula with its second variable reversed."""

    def __init__(self, coupling: Coupling) -> None:
        self.coupling = coupling

    @staticmethod
    def _flip(z: Tensor) -> Tensor:
        return torch.stack([z[:, 0], -z[:, 1]]).T

    def scores(self, u: Tensor) -> Tensor:
        return self._flip(self.coupling.scores(self._flip(u)))

    def log_density(self, z: Tensor) -> Tensor:
        return self.coupling.log_density(self._flip(z))
