"""Marginals with a stepped distribution function: a plain number, and a set of samples."""

from typing import Any

import torch
from torch import Tensor

from torchrel.checks import finite_tensor, real_tensor, strict, unmasked
from torchrel.errors import InputError
from torchrel.probability.marginal import Marginal


class Constant(Marginal):
    """What a plain number stands for among random inputs and capacities."""

    is_continuous = False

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


@strict
class Samples(Marginal):
    """A variable known only by independent samples of it, such as coupon strengths."""

    is_continuous = False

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
