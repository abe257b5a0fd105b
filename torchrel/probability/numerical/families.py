"""The gamma, beta and Student marginals."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrel.checks import finite_tensor, positive_tensor, require
from torchrel.devices import may_inspect
from torchrel.errors import ArgumentError
from torchrel.probability.families import interval
from torchrel.probability.family import Family
from torchrel.probability.numerical.log_concave import LogGamma, LogitBeta
from torchrel.probability.numerical.standard import Array, Standard


class _StandardGamma(Standard):
    """On a CPU, SciPy is the faster. On a GPU or in a compiled graph, tensor operations serve."""

    def tail(self, upper: bool, x: Tensor, *shapes: Tensor) -> Tensor:
        if may_inspect(x):
            return super().tail(upper, x, *shapes)
        return LogGamma(*shapes).log_tails(x.log())[upper]

    def root(self, log_p: Tensor, log_q: Tensor, *shapes: Tensor) -> Tensor:
        if may_inspect(log_p):
            return super().root(log_p, log_q, *shapes)
        return LogGamma(*shapes).quantile(log_p, log_q).exp()

    def log_tail(self, upper: bool, x: Array, *shapes: Array) -> Any:
        from scipy import special

        p = special.gammainc(shapes[0], x)
        q = special.gammaincc(shapes[0], x)
        return _accurate_log(q, p) if upper else _accurate_log(p, q)

    def inverse(self, upper: bool, probability: Array, *shapes: Array) -> Any:
        from scipy import special

        return (special.gammainccinv if upper else special.gammaincinv)(shapes[0], probability)

    def log_pdf(self, x: Tensor, *shapes: Tensor) -> Tensor:
        return torch.xlogy(shapes[0] - 1, x) - x - torch.lgamma(shapes[0])


class _StandardBeta(Standard):
    def tail(self, upper: bool, x: Tensor, *shapes: Tensor) -> Tensor:
        if may_inspect(x):
            return super().tail(upper, x, *shapes)
        return LogitBeta(*shapes).log_tails(x.logit())[upper]

    def root(self, log_p: Tensor, log_q: Tensor, *shapes: Tensor) -> Tensor:
        if may_inspect(log_p):
            return super().root(log_p, log_q, *shapes)
        return LogitBeta(*shapes).quantile(log_p, log_q).sigmoid()

    def log_tail(self, upper: bool, x: Array, *shapes: Array) -> Any:
        from scipy import special

        p = special.betainc(*shapes, x)
        q = special.betaincc(*shapes, x)
        return _accurate_log(q, p) if upper else _accurate_log(p, q)

    def inverse(self, upper: bool, probability: Array, *shapes: Array) -> Any:
        from scipy import special

        if upper:
            return 1 - self.inverse(False, probability, *shapes[::-1])
        a, b = shapes  # SciPy gives up far in the tail, where the series' first term is exact
        first_term = np.exp((np.log(probability * a) + special.betaln(a, b)) / a)
        deep = first_term * (1 + b) < 1e-16
        return np.where(
            deep, first_term, special.betaincinv(a, b, np.where(deep, 0.5, probability))
        )

    def log_pdf(self, x: Tensor, *shapes: Tensor) -> Tensor:
        a, b = shapes
        log_beta = torch.lgamma(a) + torch.lgamma(b) - torch.lgamma(a + b)
        density: Tensor = torch.xlogy(a - 1, x) + torch.special.xlog1py(b - 1, -x) - log_beta
        return density


def _accurate_log(p: Array, complement: Array) -> Array:
    return np.where(p < 0.5, np.log(p), np.log1p(-complement))


_GAMMA = _StandardGamma()
_BETA = _StandardBeta()


class Gamma(Family):
    """The gamma distribution: `mean=` with `std=` or `cov=`, or `shape=` with `scale=`."""

    support = (0.0, math.inf)
    parameters = ("shape", "scale")
    has_positive_mean = True

    def _take_parameters(self, shape: Any, scale: Any) -> None:
        self._k = positive_tensor(shape, "the shape of Gamma")
        self._scale = positive_tensor(scale, "the scale of Gamma")

    def _take_moments(self, mean: Tensor, std: Tensor) -> None:
        self._take_parameters((mean / std) ** 2, std**2 / mean)

    def moments(self) -> tuple[Tensor, Tensor]:
        return self._k * self._scale, self._k.sqrt() * self._scale

    def log_density(self, x: Tensor) -> Tensor:
        return _GAMMA.log_pdf(x / self._scale, self._k) - self._scale.log()

    def log_tails(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return _GAMMA.log_tails(x / self._scale, self._k)

    def inverse_tails(self, log_p: Tensor, log_q: Tensor) -> Tensor:
        return self._scale * _GAMMA.quantile(log_p, log_q, self._k)


class Beta(Family):
    """Beta on [`low`, `high`]: `mean=` with `std=` or `cov=`, or `a=` with `b=`."""

    parameters = ("a", "b")

    def __init__(self, *unnamed: Any, low: Any = 0.0, high: Any = 1.0, **given: Any) -> None:
        self._low, self._high = self.support = interval("Beta", low, high)
        self._width = self._high - self._low
        super().__init__(*unnamed, **given)

    def _take_parameters(self, a: Any, b: Any) -> None:
        self._a = positive_tensor(a, "the a of Beta")
        self._b = positive_tensor(b, "the b of Beta")

    def _take_moments(self, mean: Tensor, std: Tensor) -> None:
        m = (mean - self._low) / self._width
        require((m > 0) & (m < 1), "the mean of Beta must lie between its low and high", mean)
        total = m * (1 - m) * (self._width / std) ** 2 - 1
        require(total > 0, "the std of Beta must be below √((mean - low)(high - mean))", std)
        self._take_parameters(m * total, (1 - m) * total)

    def moments(self) -> tuple[Tensor, Tensor]:
        total = self._a + self._b
        m = self._a / total
        return self._low + self._width * m, self._width * torch.sqrt(m * (1 - m) / (total + 1))

    def _nearer_end(self, upper: Tensor) -> tuple[Tensor, Tensor]:
        """The shapes as seen from the end that is nearer, where distances keep their digits."""
        return torch.where(upper, self._b, self._a), torch.where(upper, self._a, self._b)

    def _inset(self, x: Tensor) -> tuple[Tensor, Tensor]:
        upper = self._high - x < x - self._low
        return upper, torch.where(upper, self._high - x, x - self._low) / self._width

    def log_density(self, x: Tensor) -> Tensor:
        upper, inset = self._inset(x)
        return _BETA.log_pdf(inset, *self._nearer_end(upper)) - self._width.log()

    def log_tails(self, x: Tensor) -> tuple[Tensor, Tensor]:
        upper, inset = self._inset(x)
        near, far = _BETA.log_tails(inset, *self._nearer_end(upper))
        return torch.where(upper, far, near), torch.where(upper, near, far)

    def inverse_tails(self, log_p: Tensor, log_q: Tensor) -> Tensor:
        upper = log_q < log_p
        tails = torch.where(upper, log_q, log_p), torch.where(upper, log_p, log_q)
        inset = self._width * _BETA.quantile(*tails, *self._nearer_end(upper))
        return torch.where(upper, self._high - inset, self._low + inset)


class _StandardStudent(Standard):
    def log_tail(self, upper: bool, x: Array, *shapes: Array) -> Any:
        from scipy import special

        signed = -x if upper else x
        return _accurate_log(special.stdtr(shapes[0], signed), special.stdtr(shapes[0], -signed))

    def inverse(self, upper: bool, probability: Array, *shapes: Array) -> Any:
        """The two tails together are an incomplete beta function of ν/(ν + t²)."""
        from scipy import special

        both = 2 * np.minimum(probability, 1 - probability)
        near = special.betaincinv(shapes[0] / 2, 0.5, both)
        far = special.betainccinv(0.5, shapes[0] / 2, both)
        size = np.sqrt(shapes[0] * far / near)
        return np.where((probability < 0.5) == upper, size, -size)

    def log_pdf(self, x: Tensor, *shapes: Tensor) -> Tensor:
        dof = shapes[0]
        constant = torch.lgamma((dof + 1) / 2) - torch.lgamma(dof / 2) - (math.pi * dof).log() / 2
        return constant - (dof + 1) * torch.hypot(x / dof.sqrt(), x.new_ones(())).log()


class StudentT(Family):
    """Student's t: `dof=`, with `location=` and `scale=`, or with `mean=` and `std=` or `cov=`."""

    parameters = ("location", "scale")

    def __init__(self, *unnamed: Any, dof: Any = None, **given: Any) -> None:
        if dof is None:
            raise ArgumentError("StudentT needs dof=, its degrees of freedom")
        self._dof = positive_tensor(dof, "the dof of StudentT")
        super().__init__(*unnamed, **given)

    def _take_parameters(self, location: Any, scale: Any) -> None:
        self._location = finite_tensor(location, "the location of StudentT")
        self._scale = positive_tensor(scale, "the scale of StudentT")

    def _take_moments(self, mean: Tensor, std: Tensor) -> None:
        require(self._dof > 2, "a StudentT with a deviation needs a dof above 2", self._dof)
        self._take_parameters(mean, std * (1 - 2 / self._dof).sqrt())

    def moments(self) -> tuple[Tensor, Tensor]:
        share = torch.where(self._dof > 2, 1 - 2 / self._dof, 1.0)
        std = torch.where(self._dof > 2, self._scale / share.sqrt(), math.inf)
        return torch.where(self._dof > 1, self._location, math.nan), std

    def log_density(self, x: Tensor) -> Tensor:
        z = (x - self._location) / self._scale
        return _StandardStudent().log_pdf(z, self._dof) - self._scale.log()

    def log_tails(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return _StandardStudent().log_tails((x - self._location) / self._scale, self._dof)

    def inverse_tails(self, log_p: Tensor, log_q: Tensor) -> Tensor:
        return self._location + self._scale * _StandardStudent().quantile(log_p, log_q, self._dof)
