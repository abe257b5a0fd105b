"""Tails and quantiles in tensor operations, with no step that waits for a device.

The logarithm of a gamma variable and the logit of a beta variable have log-concave densities. So
the tail beyond a point falls steadily, which suits a fixed double-exponential rule (Takahasi and
Mori 1974), and Newton's method on its logarithm converges from either side.
"""

import math

import numpy as np
import torch
from torch import Tensor

from torchrel.probability.special import log1mexp

_STEP = 1 / 12  # of the rule, for 8 digits with small shapes, and 12 with others
_ARGUMENTS = np.arange(-3.5, 6.01, _STEP)
_NODES = np.exp(_ARGUMENTS - np.exp(-_ARGUMENTS))
_WEIGHTS = _STEP * _NODES * (1 + np.exp(-_ARGUMENTS))
_FARTHEST = 745.0  # in y, where exp(-y) underflows
_HALVINGS = 26  # for a start within 2e-5 in y, and so within a deviation for shapes up to 1e9
_NEWTON_STEPS = 6
_NORMAL_HAZARD = 0.8  # at the mode, in deviations


class LogConcave:
    """The distribution of y. A subclass gives its log density and the derivatives of that."""

    def log_density(self, y: Tensor) -> Tensor:
        raise NotImplementedError

    def change(self, y: Tensor, step: Tensor) -> Tensor:
        """In the log density, without the rounding of two large values."""
        raise NotImplementedError

    def derivatives(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """The log density's slope, and the size of its curvature."""
        raise NotImplementedError

    def log_tails(self, y: Tensor, is_rough: bool = False) -> tuple[Tensor, Tensor]:
        """From the tail that leads away from the mode."""
        slope, curvature = self.derivatives(y)
        is_left = slope > 0
        reach = 1 / (slope.abs() + _NORMAL_HAZARD * curvature.sqrt())
        integral = torch.ones_like(reach)
        if not is_rough:
            outward = torch.where(is_left, -reach, reach)
            integral = torch.zeros_like(reach)
            for node, weight in zip(_NODES.tolist(), _WEIGHTS.tolist(), strict=True):
                integral = integral + weight * self.change(y, node * outward).exp()
        outer = (self.log_density(y) + (reach * integral).log()).clamp(max=0)
        outer = torch.where(y.isinf(), -math.inf, outer)
        inner = log1mexp(outer)
        return torch.where(is_left, outer, inner), torch.where(is_left, inner, outer)

    def quantile(self, log_p: Tensor, log_q: Tensor) -> Tensor:
        is_lower = log_p < log_q
        wanted = torch.where(is_lower, log_p, log_q)
        sign = torch.where(is_lower, 1.0, -1.0)
        y = torch.zeros_like(wanted)
        for halving in range(1, _HALVINGS + 1):
            tail = torch.where(is_lower, *self.log_tails(y.clamp(max=700), is_rough=True))
            y = y + (sign * (wanted - tail)).sign() * (_FARTHEST / 2**halving)
        for _ in range(_NEWTON_STEPS):
            tail = torch.where(is_lower, *self.log_tails(y))
            y = y + sign * (wanted - tail) * torch.exp(tail - self.log_density(y))
        return torch.where(wanted == -math.inf, sign * wanted, y)


class LogGamma(LogConcave):
    def __init__(self, shape: Tensor) -> None:
        self._shape = shape

    def log_density(self, y: Tensor) -> Tensor:
        return self._shape * y - y.exp() - self._shape.lgamma()

    def change(self, y: Tensor, step: Tensor) -> Tensor:
        return self._shape * step - y.exp() * step.clamp(max=700).expm1()

    def derivatives(self, y: Tensor) -> tuple[Tensor, Tensor]:
        return self._shape - y.exp(), y.exp()


class LogitBeta(LogConcave):
    def __init__(self, a: Tensor, b: Tensor) -> None:
        self._a = a
        self._b = b

    def _unscaled(self, y: Tensor) -> Tensor:
        log_sigmoid = torch.nn.functional.logsigmoid
        return self._a * log_sigmoid(y) + self._b * log_sigmoid(-y)

    def log_density(self, y: Tensor) -> Tensor:
        log_beta = self._a.lgamma() + self._b.lgamma() - (self._a + self._b).lgamma()
        return self._unscaled(y) - log_beta

    def change(self, y: Tensor, step: Tensor) -> Tensor:
        return self._unscaled(y + step) - self._unscaled(y)

    def derivatives(self, y: Tensor) -> tuple[Tensor, Tensor]:
        x = y.sigmoid()
        rest = (-y).sigmoid()
        return self._a * rest - self._b * x, (self._a + self._b) * x * rest
