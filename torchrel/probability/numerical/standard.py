"""A distribution whose values come from SciPy, with its derivatives supplied here."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchrel.probability.roots import with_derivatives
from torchrel.probability.special import LOG_HALF

Array = NDArray[np.float64]


def on_host(function: Callable[..., Any], *tensors: Tensor) -> Tensor:
    with np.errstate(all="ignore"):
        values = function(*np.broadcast_arrays(*(t.detach().cpu().numpy() for t in tensors)))
    return torch.tensor(np.asarray(values), dtype=torch.float64, device=tensors[0].device)


def slope(function: Callable[[Tensor], Tensor], at: Tensor, step: Tensor) -> Tensor:
    """A fourth-order central difference; zero where the function has underflowed."""
    near, far = (function(at + k * step) - function(at - k * step) for k in (1, 2))
    return ((8 * near - far) / (12 * step)).nan_to_num(0.0, 0.0, 0.0)


class Standard:
    """A distribution in standard position: its ln p or ln q, their inverse, and its density."""

    def log_tail(self, upper: bool, x: Array, *shapes: Array) -> Any:
        raise NotImplementedError

    def inverse(self, upper: bool, probability: Array, *shapes: Array) -> Any:
        raise NotImplementedError

    def inverse_of_log(self, upper: bool, log_tail: Array, *shapes: Array) -> Any:
        return self.inverse(upper, np.exp(log_tail), *shapes)

    def log_pdf(self, x: Tensor, *shapes: Tensor) -> Tensor:
        raise NotImplementedError

    def log_tails(self, x: Tensor, *shapes: Tensor) -> tuple[Tensor, Tensor]:
        arguments = torch.broadcast_tensors(x, *shapes)
        return _LogTail.apply(self, False, *arguments), _LogTail.apply(self, True, *arguments)

    def tail(self, upper: bool, x: Tensor, *shapes: Tensor) -> Tensor:
        """`log_tail` on tensors, with no gradient."""
        return on_host(functools.partial(self.log_tail, upper), x, *shapes)

    def root(self, log_p: Tensor, log_q: Tensor, *shapes: Tensor) -> Tensor:
        """`quantile`, with no gradient."""

        def invert(lower: Array, upper: Array, *parameters: Array) -> Array:
            x = np.empty(lower.shape)
            for side, log_tail, rows in (
                (False, lower, lower < upper),
                (True, upper, ~(lower < upper)),
            ):
                x[rows] = self.inverse_of_log(side, log_tail[rows], *(p[rows] for p in parameters))
            return x

        return on_host(invert, log_p, log_q, *shapes)

    def quantile(self, log_p: Tensor, log_q: Tensor, *shapes: Tensor) -> Tensor:
        with torch.no_grad():
            x = self.root(log_p, log_q, *shapes)
        if not torch.is_grad_enabled() or not any(t.requires_grad for t in (log_p, log_q, *shapes)):
            return x
        lower = log_p < log_q
        usable = self.log_pdf(x, *shapes).isfinite()
        usable = usable & torch.minimum(log_p, log_q).isfinite()
        with torch.no_grad():
            half = x.new_full((), LOG_HALF)
            median = self.root(half, half, *shapes)

        def newton_step(at: Tensor) -> Tensor:
            tail = torch.where(lower, *self.log_tails(at, *shapes))
            gap = torch.where(usable, torch.where(lower, log_p - tail, tail - log_q), 0.0)
            return gap * torch.exp(tail - self.log_pdf(at, *shapes))

        return torch.where(usable, with_derivatives(torch.where(usable, x, median), newton_step), x)


class _LogTail(torch.autograd.Function):
    """ln p or ln q. Its slope in x is ±f/tail; those in the shapes are differences."""

    @staticmethod
    def forward(ctx: Any, law: Standard, upper: bool, *arguments: Tensor) -> Tensor:
        value = law.tail(upper, *arguments)
        ctx.law = law
        ctx.upper = upper
        ctx.is_twice_differentiable = not any(shape.requires_grad for shape in arguments[1:])
        ctx.save_for_backward(value, *arguments)
        return value

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        value, *arguments = ctx.saved_tensors
        log_hazard = ctx.law.log_pdf(*arguments) - torch.where(value.isfinite(), value, math.inf)
        grads: list[Tensor | None] = [None, None, (-grad if ctx.upper else grad) * log_hazard.exp()]
        for i, shape in enumerate(arguments[1:], 1):

            def tail(changed: Tensor, i: int = i) -> Tensor:
                changed_all = [*arguments[:i], changed, *arguments[i + 1 :]]
                value: Tensor = ctx.law.tail(ctx.upper, *(part.detach() for part in changed_all))
                return value

            step = 1e-3 * torch.minimum(shape, shape.sqrt()).detach()
            grads.append(grad * slope(tail, shape, step) if ctx.needs_input_grad[i + 2] else None)
        return tuple(grads)
