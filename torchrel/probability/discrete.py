"""Marginals with a stepped distribution function: plain numbers, samples, counts, categories."""

import math
from typing import Any

import torch
from torch import Tensor

from torchrel.checks import (
    finite_tensor,
    positive_tensor,
    real_tensor,
    require,
    strict,
    unmasked,
    whole_number,
)
from torchrel.errors import InputError
from torchrel.probability.marginal import Marginal
from torchrel.probability.special import TINY

_ROUNDED_SUM = 1e-3  # by which probabilities that were typed may miss 1
_DEVIATIONS = 40
_SPARE_COUNTS = 300  # for a small mean, whose tail is long beside its deviation


class Constant(Marginal):
    """What a plain number stands for among random inputs and capacities."""

    is_continuous = False
    family_name = "fixed"

    def __init__(self, value: Tensor) -> None:
        self.value = value

    def moments(self) -> tuple[Tensor, Tensor]:
        return self.value, torch.zeros_like(self.value)

    def cdf(self, x: Any) -> Tensor:
        return (real_tensor(x, "x") >= self.value).to(torch.float64)

    def tails(self, x: Tensor) -> tuple[Tensor, Tensor]:
        reached = self.cdf(x)
        return reached.log(), (1 - reached).log()

    def inverse_tails(self, log_p: Tensor, log_q: Tensor) -> Tensor:
        return self.from_normal(log_p)

    def from_normal(self, u: Any) -> Tensor:
        value: Tensor = torch.broadcast_tensors(self.value, real_tensor(u, "u"))[0]
        return value

    def from_uniform(self, p: Tensor) -> Tensor:
        return self.from_normal(p)


def is_stepped(marginal: Marginal) -> bool:
    """Whether it is random, and yet takes some values with a probability of their own."""
    return not marginal.is_continuous and not isinstance(marginal, Constant)


@strict
class Samples(Marginal):
    """A variable known only by independent samples of it, such as coupon strengths."""

    is_continuous = False
    has_jumps = True

    def __init__(self, values: Any) -> None:
        data = finite_tensor(unmasked(values), "the values of Samples")
        if data.dim() != 1 or len(data) < 2:
            raise InputError("Samples takes a flat list of at least two values")
        self.values = data.sort().values

    @property
    def shape(self) -> torch.Size:
        return torch.Size()

    def moments(self) -> tuple[Tensor, Tensor]:
        return self.values.mean(), self.values.std()

    def _rank(self, x: Tensor) -> Tensor:
        """How many of the values are at most x."""
        return torch.searchsorted(self.values.detach(), x.detach().contiguous(), right=True)

    def cdf(self, x: Any) -> Tensor:
        return self._rank(real_tensor(x, "x")).to(torch.float64) / len(self.values)

    def tails(self, x: Tensor) -> tuple[Tensor, Tensor]:
        p = self.cdf(x)
        return p.log(), torch.log1p(-p)

    def log_density(self, x: Tensor) -> Tensor:
        raise InputError("Samples has no density; fit a marginal to them with tr.fit")

    def inverse_tails(self, log_p: Tensor, log_q: Tensor) -> Tensor:
        count = len(self.values)
        return self.values[(log_p.exp() * count).ceil().long().clamp(1, count) - 1]


def checked_probabilities(given: Any, count: int, name: str) -> Tensor:
    probabilities = finite_tensor(given, name)
    if probabilities.shape != (count,):
        raise InputError(f"{name} must be a list of {count} probabilities")
    require(probabilities >= 0, f"{name} must be at least 0", probabilities)
    total = probabilities.sum()
    require((total - 1).abs() < _ROUNDED_SUM, f"{name} must sum to 1", total)
    return probabilities / total


class Tabulated(Marginal):
    """One variable that takes some ascending `values`, with the logarithms of their probabilities.

    Those have their gradient through the score function, since a sample cannot move with them.
    """

    is_continuous = False
    has_jumps = True

    def __init__(self, values: Tensor, log_masses: Tensor) -> None:
        self._values = values
        self._log_masses = log_masses
        self.support = (values[0].detach(), values[-1].detach())

    @property
    def shape(self) -> torch.Size:
        return torch.Size()

    def moments(self) -> tuple[Tensor, Tensor]:
        masses = self._log_masses.exp()
        mean = masses @ self._values
        return mean, (masses @ (self._values - mean) ** 2).sqrt()

    def _tables(self) -> tuple[Tensor, Tensor]:
        """The tails before the first value, and at each."""
        none = self._log_masses.new_full((1,), -math.inf)
        lower = torch.cat([none, self._log_masses.logcumsumexp(0)])
        upper = torch.cat([self._log_masses.flip(0).logcumsumexp(0).flip(0), none])
        return lower.clamp(max=0), upper.clamp(max=0)

    def _rank(self, x: Tensor) -> Tensor:
        values = self._values.detach().to(x.device)
        return torch.searchsorted(values, x.detach().contiguous(), right=True)

    def tails(self, x: Tensor) -> tuple[Tensor, Tensor]:
        lower, upper = (table.to(x.device)[self._rank(x)] for table in self._tables())
        return lower, upper

    def log_density(self, x: Tensor) -> Tensor:
        """That of the probability of x itself."""
        place = (self._rank(x) - 1).clamp(min=0)
        return torch.where(self._values[place] == x, self._log_masses[place], -math.inf)

    def inverse_tails(self, log_p: Tensor, log_q: Tensor) -> Tensor:
        lower, upper = (table.detach()[1:].to(log_p.device) for table in self._tables())
        from_below = torch.searchsorted(lower, log_p.detach().contiguous())
        from_above = torch.searchsorted(-upper, -log_q.detach().contiguous())
        place = torch.where(log_p < log_q, from_below, from_above)
        return self._values.to(place.device)[place.clamp(max=len(lower) - 1)]

    def scored(self, u: Tensor) -> tuple[Tensor, Tensor | None]:
        x = self.from_normal(u)
        return x, self.log_density(x.detach()) if self._log_masses.requires_grad else None

    def _rarest_alternatives(self) -> list[Tensor]:
        """That of any but the likeliest count."""
        return [-self._log_masses.max().expm1()]


@strict
class Categorical(Tabulated):
    """One of the numbers `values`, with these `probabilities`, such as a load case or a grade."""

    def __init__(self, values: Any, probabilities: Any) -> None:
        numbers = finite_tensor(values, "the values of Categorical")
        if numbers.dim() != 1 or len(numbers.unique()) != len(numbers):
            raise InputError("Categorical takes a flat list of values that all differ")
        masses = checked_probabilities(probabilities, len(numbers), "the probabilities")
        ordered, order = numbers.sort()
        super().__init__(ordered, masses[order].clamp(min=TINY).log())

    def _rarest_alternatives(self) -> list[Tensor]:
        return [self._log_masses.min().exp()]


@strict
class Poisson(Tabulated):
    """The count of independent events, such as storms, with that `mean`."""

    def __init__(self, *, mean: Any) -> None:
        rate = _one(positive_tensor(mean, "the mean of Poisson"), "the mean of Poisson")
        counts = _counts(rate, rate.item(), math.inf)
        super().__init__(counts, counts * rate.log() - rate - torch.lgamma(counts + 1))


@strict
class Binomial(Tabulated):
    """The count among `n` independent trials, each with the `probability`."""

    def __init__(self, *, n: int, probability: Any) -> None:
        n = whole_number(n, "the n of Binomial")
        name = "the probability of Binomial"
        p = _one(finite_tensor(probability, name), name)
        require((p > 0) & (p < 1), f"{name} must lie between 0 and 1", p)
        counts = _counts(p, n * p.item(), n)
        ways = math.lgamma(n + 1) - torch.lgamma(counts + 1) - torch.lgamma(n - counts + 1)
        super().__init__(counts, ways + counts * p.log() + (n - counts) * torch.log1p(-p))


def _one(value: Tensor, name: str) -> Tensor:
    if value.dim():
        raise InputError(f"{name} must be one number; give each count an input of its own")
    return value


def _counts(like: Tensor, mean: float, most: float) -> Tensor:
    """All whose probability is above 0 in float64."""
    reach = _DEVIATIONS * math.sqrt(mean) + _SPARE_COUNTS
    ends = math.floor(max(mean - reach, 0)), min(mean + reach, most) + 1
    return torch.arange(*ends, dtype=like.dtype, device=like.device)
