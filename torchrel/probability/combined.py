"""Marginals that are made of others: shifted ones, and mixtures."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchrel.checks import finite_tensor, real_tensor, strict
from torchrel.errors import ArgumentError, InputError
from torchrel.probability.discrete import Constant, checked_probabilities
from torchrel.probability.marginal import Marginal
from torchrel.probability.special import TINY, log1mexp

_NO_TAIL = -1 / TINY  # the logarithm of 0, which keeps gradients finite in a sum


class Affine(Marginal):
    """shift + factor × `marginal`, for a positive factor."""

    def __init__(self, marginal: Marginal, shift: Tensor, factor: Tensor) -> None:
        self._base = marginal
        self._shift = shift
        self._factor = factor
        self.support = tuple(self._end(end) for end in marginal.support)

    def _end(self, end: Any) -> Any:
        if not isinstance(end, Tensor) and math.isinf(end):
            return end
        end = real_tensor(end, "the support").to(self._shift.device)
        return torch.where(end.isinf(), end, self._moved(end.nan_to_num(0.0, 0.0, 0.0)))

    def _moved(self, x: Tensor) -> Tensor:
        return self._shift + self._factor * x

    @property
    def is_continuous(self) -> bool:  # type: ignore[override]
        return self._base.is_continuous

    @property
    def has_jumps(self) -> bool:
        return self._base.has_jumps

    def moments(self) -> tuple[Tensor, Tensor]:
        mean, std = self._base.moments()
        return self._moved(mean), self._factor * std

    def log_density(self, x: Tensor) -> Tensor:
        return self._base.log_pdf((x - self._shift) / self._factor) - self._factor.log()

    def tails(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return self._base.tails((x - self._shift) / self._factor)

    log_tails = tails

    def inverse_tails(self, log_p: Tensor, log_q: Tensor) -> Tensor:
        return self._moved(self._base.inverse_tails(log_p, log_q))

    def from_normal(self, u: Any) -> Tensor:
        return self._moved(self._base.from_normal(u))

    def from_uniform(self, p: Tensor) -> Tensor:
        return self._moved(self._base.from_uniform(p))

    def scored(self, u: Tensor) -> tuple[Tensor, Tensor | None]:
        if not self.has_jumps:
            return super().scored(u)
        x, log_density = self._base.scored(u)
        return self._moved(x), log_density


@strict
class Shifted(Affine):
    """`marginal` plus `by`, such as a lognormal or a Weibull strength that has a lower bound."""

    def __init__(self, marginal: Marginal, by: Any) -> None:
        if not isinstance(marginal, Marginal):
            raise ArgumentError("Shifted takes a marginal, such as tr.Weibull(...)")
        shift = finite_tensor(by, "the shift of Shifted")
        super().__init__(marginal, shift, shift.new_ones(()))


@strict
class Mixture(Marginal):
    """One of the `marginals`, chosen with the probabilities `weights`.

    A plain number is a value that occurs exactly, such as 0 for a load that is usually absent.
    """

    has_jumps = True

    def __init__(self, marginals: Sequence[Any], weights: Any) -> None:
        if not isinstance(marginals, list | tuple) or not marginals:
            raise ArgumentError("Mixture takes a list of marginals and numbers")
        self._weights = checked_probabilities(weights, len(marginals), "the weights of Mixture")
        for number, given in enumerate(marginals):
            if not isinstance(given, Marginal):
                given = Constant(finite_tensor(given, "a number in Mixture"))
            elif not given.is_continuous:
                raise InputError("Mixture takes continuous marginals; list other values as numbers")
            setattr(self, f"_part{number}", given)  # where `to` and `shape` look for them
        lows, highs = zip(*map(_ends, self._components), strict=True)
        self.support = (
            functools.reduce(torch.minimum, lows),
            functools.reduce(torch.maximum, highs),
        )

    @property
    def _components(self) -> list[Marginal]:
        return [part for part in self._parts().values() if isinstance(part, Marginal)]

    @property
    def _atoms(self) -> list[Tensor]:
        return [part.value for part in self._components if isinstance(part, Constant)]

    @property
    def shape(self) -> torch.Size:
        shapes = [part.shape for part in self._components]
        return torch.Size(torch.broadcast_shapes(*shapes))

    @property
    def is_continuous(self) -> bool:  # type: ignore[override]
        return not self._atoms

    def _mixed(self, logarithms: Sequence[Tensor]) -> Tensor:
        stacked = torch.stack(torch.broadcast_tensors(*logarithms), -1).clamp(min=_NO_TAIL)
        total = (stacked + self._weights.clamp(min=TINY).log()).logsumexp(-1)
        return torch.where(total > _NO_TAIL / 2, total, -math.inf)

    def moments(self) -> tuple[Tensor, Tensor]:
        parts = zip(*(part.moments() for part in self._components), strict=True)
        means, stds = (torch.stack(torch.broadcast_tensors(*moment), -1) for moment in parts)
        mean = means @ self._weights
        return mean, ((stds**2 + (means - mean[..., None]) ** 2) @ self._weights).sqrt()

    def tails(self, x: Tensor) -> tuple[Tensor, Tensor]:
        lower, upper = zip(*(part.tails(x) for part in self._components), strict=True)
        log_p = self._mixed(lower)
        log_q = self._mixed(upper)
        # The larger tail is 1 less the smaller, whose digits a sum would lose.
        is_lower = log_p < log_q
        smaller = torch.where(is_lower, log_p, log_q)
        larger = log1mexp(smaller)
        return torch.where(is_lower, smaller, larger), torch.where(is_lower, larger, smaller)

    log_tails = tails

    def _is_atom(self, x: Tensor) -> Tensor:
        return functools.reduce(torch.logical_or, [x == atom for atom in self._atoms], x != x)

    def log_density(self, x: Tensor) -> Tensor:
        """At a value that occurs exactly, it is that of its probability."""
        return self._mixed(self._log_densities(x))

    def _log_densities(self, x: Tensor) -> list[Tensor]:
        is_atom = self._is_atom(x)
        return [
            (x == part.value).double().log()
            if isinstance(part, Constant)
            else torch.where(is_atom, -math.inf, part.log_pdf(part.made_safe(x, is_atom)))
            for part in self._components
        ]

    def _on_atoms(self, x: Tensor) -> Tensor:
        """Bisection ends on an atom, or on the number just before it."""
        after = x.detach().nextafter(x.new_full((), math.inf))
        for atom in self._atoms:
            x = torch.where((x == atom) | (after == atom), atom, x)
        return x

    def inverse_tails(self, log_p: Tensor, log_q: Tensor) -> Tensor:
        has_gradient = torch.is_grad_enabled() and (log_p.requires_grad or self._needs_gradient)
        if len(self._components) == len(self._atoms) + 1 and not has_gradient:
            return self._inverse_beside_atoms(log_p, log_q)
        return self._on_atoms(super().inverse_tails(log_p, log_q))

    def _inverse_beside_atoms(self, log_p: Tensor, log_q: Tensor) -> Tensor:
        """With one continuous part: the least x, at or past any atom, at which F reaches p."""
        parts = list(zip(self._components, self._weights, strict=True))
        ((spread, weight),) = [pair for pair in parts if not isinstance(pair[0], Constant)]
        atoms = [(part.value, share) for part, share in parts if isinstance(part, Constant)]
        zero = torch.zeros_like(weight)
        least = torch.full_like(log_p, math.inf)
        for start in [zero - math.inf, *self._atoms]:
            below = sum((share * (value <= start) for value, share in atoms), zero)
            above = sum((share * (value > start) for value, share in atoms), zero)
            own_p = _less(log_p, below) - weight.clamp(min=TINY).log()
            own_q = _less(log_q, above) - weight.clamp(min=TINY).log()
            x = spread.inverse_tails(own_p.clamp(max=0), own_q.clamp(max=0))
            x = torch.where((own_p == -math.inf) & (below > 0), start, x)
            x = torch.where((own_q == -math.inf) & (above > 0), math.inf, x)
            least = torch.minimum(least, torch.maximum(x, start))
        return least

    @property
    def has_score(self) -> bool:
        return all(part.has_score for part in self._components)

    def scored(self, u: Tensor) -> tuple[Tensor, Tensor | None]:
        """A part with no valid score moves each value, by its share of the density there."""
        if not self._needs_gradient:
            return self.from_normal(u), None
        with torch.no_grad():
            still = self.from_normal(u)
        x = self._on_atoms(still)
        densities = self._log_densities(still)
        whole = self._mixed(densities).detach()
        for number, part in enumerate(self._components):
            if not part.is_continuous or part.has_score:
                continue
            if part.has_jumps:
                raise self._no_gradient()
            densities[number] = densities[number].detach()
            share = (densities[number] - whole).exp() * self._weights[number].detach()
            scores = part.to_normal(still).detach().nan_to_num(0.0, 0.0, 0.0)
            moving = part.from_normal(scores)
            x = x + share * (moving - moving.detach())
        return x, self._mixed(densities)

    def _rarest_alternatives(self) -> list[Tensor]:
        return [self._weights.min(), *super()._rarest_alternatives()]


def _ends(marginal: Marginal) -> tuple[Tensor, ...]:
    ends = (marginal.value,) * 2 if isinstance(marginal, Constant) else marginal.support
    return tuple(real_tensor(end, "the support") for end in ends)


def _less(log_p: Tensor, share: Tensor) -> Tensor:
    """ln(p - share), or -∞ if nothing is left."""
    return torch.where(share > 0, (log_p.exp() - share).clamp(min=0).log(), log_p)
