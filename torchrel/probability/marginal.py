"""What every marginal distribution offers."""

import copy
import math
import secrets
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor

from torchrel.checks import real_tensor, require, whole_number
from torchrel.devices import accelerator_of, following, sent
from torchrel.errors import GradientError, InputError
from torchrel.probability.arguments import remember_arguments
from torchrel.probability.roots import bisected, with_derivatives
from torchrel.probability.special import (
    TINY,
    normal_from_uniform,
    normal_log_cdf,
    normal_log_pdf,
    normal_score,
)
from torchrel.probability.streams import RandomStream

_TAKE_ANY_DEVICE = {"__init__", "moments", "cdf", "sf", "from_normal", "to_normal"}
_NODES = 193  # eight in each deviation, at which the trapezoid rule is exact to rounding


class Marginal:
    """A distribution of one variable, or of a vector of independent ones.

    A subclass keeps its parameters as tensor attributes, and writes `log_tails`. The other three
    hooks then follow numerically; where they have closed forms, those are faster. Probabilities
    travel as the pair (ln p, ln(1 - p)), so that neither tail is lost.
    """

    support: tuple[Any, ...] = (-math.inf, math.inf)
    """The least and the largest value."""
    is_continuous: ClassVar[bool] = True
    fractile: float | None = None
    """That of the characteristic value that it was given by, if it was."""
    data_count = 0
    """How many values it was fitted to, if it was."""

    def __init_subclass__(cls) -> None:
        """Parameters and arguments may be on different devices, in a user's marginal too."""
        for name in vars(cls).keys() & _TAKE_ANY_DEVICE:
            setattr(cls, name, following(vars(cls)[name]))
        remember_arguments(cls)

    @property
    def accelerator(self) -> torch.device | None:
        """The device of its parameters, unless that is the CPU."""
        inner = (part.accelerator for part in self._parts().values() if isinstance(part, Marginal))
        return accelerator_of(vars(self).values()) or next(filter(None, inner), None)

    def log_tails(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """ln P(X ≤ x) and ln P(X > x), for x inside the support."""
        raise NotImplementedError(f"{type(self).__name__} must define log_tails")

    def log_density(self, x: Tensor) -> Tensor:
        """ln f(x), for x inside the support. By default, from the slope of the smaller tail."""
        keeps_graph = torch.is_grad_enabled() and (x.requires_grad or self._needs_gradient)
        with torch.enable_grad():
            at = x + x.new_zeros(self.shape)
            at = at if at.requires_grad else at.detach().requires_grad_()
            log_p, log_q = self.log_tails(at)
            smaller = torch.where(log_p < log_q, log_p, log_q)
            (slope,) = torch.autograd.grad(smaller.sum(), at, create_graph=keeps_graph)
            density = smaller + slope.abs().log()
        return density if keeps_graph else density.detach()

    def inverse_tails(self, log_p: Tensor, log_q: Tensor) -> Tensor:
        """The x with these `log_tails`. By default, by bisection and then Newton's method."""
        lower = log_p < log_q
        wanted = torch.where(lower, log_p, log_q)

        def excess(x: Tensor) -> tuple[Tensor, Tensor]:
            """By how much x is too high, in the logarithm of the smaller tail; and that tail."""
            tail = torch.where(lower, *self.tails(x))
            return torch.where(lower, tail - wanted, wanted - tail), tail

        with torch.no_grad():
            ends = [_like(end, wanted).clamp(-1 / TINY, 1 / TINY) for end in self.support]
            least, most, _ = torch.broadcast_tensors(*ends, wanted + wanted.new_zeros(self.shape))
            low, high = bisected(lambda x: excess(x)[0] < 0, least, most)
            x = torch.where(lower, high, low)
        if not torch.is_grad_enabled() or not (wanted.requires_grad or self._needs_gradient):
            return x

        def newton_step(x: Tensor) -> Tensor:
            gap, tail = excess(x)
            return -gap * torch.exp(tail - self.log_pdf(x))

        return with_derivatives(x, newton_step)

    @following
    def moments(self) -> tuple[Tensor, Tensor]:
        """The mean and the deviation. By default, by the trapezoid rule in the normal score."""
        u = torch.linspace(-12, 12, _NODES, dtype=torch.float64, device=self.accelerator or "cpu")
        u = u.reshape(-1, *[1] * len(self.shape))
        x = self.from_normal(u)
        weights = normal_log_pdf(u).softmax(0)
        mean = (weights * x).sum(0)
        return mean, (weights * (x - mean) ** 2).sum(0).sqrt()

    @property
    def _needs_gradient(self) -> bool:
        parts = self._parts().values()
        return any(p.requires_grad if isinstance(p, Tensor) else p._needs_gradient for p in parts)

    @property
    def mean(self) -> Tensor:
        return self.moments()[0].expand(self.shape)

    @property
    def std(self) -> Tensor:
        return self.moments()[1].expand(self.shape)

    @property
    def shape(self) -> torch.Size:
        """Empty for one variable; the parameters' shape for a vector."""
        shapes = {part.shape for part in self._parts().values()} - {torch.Size()}
        try:
            return shapes.pop() if len(shapes) == 1 else torch.Size(np.broadcast_shapes(*shapes))
        except ValueError:
            raise InputError(
                f"the parameters of {type(self).__name__} have the shapes "
                f"{sorted(map(tuple, shapes))}; give them one length"
            ) from None

    @following
    def log_pdf(self, x: Any) -> Tensor:
        x = real_tensor(x, "x")
        low, high = self.support
        outside = (x < low) | (x > high) | x.isinf()
        return torch.where(outside, -math.inf, self.log_density(self.made_safe(x, outside)))

    def pdf(self, x: Any) -> Tensor:
        return self.log_pdf(x).exp()

    @following
    def cdf(self, x: Any) -> Tensor:
        """P(X ≤ x)."""
        return self.tails(real_tensor(x, "x"))[0].exp()

    @following
    def sf(self, x: Any) -> Tensor:
        """P(X > x), accurate where `1 - cdf` is not."""
        return self.tails(real_tensor(x, "x"))[1].exp()

    @following
    def icdf(self, p: Any) -> Tensor:
        """The x with `cdf(x) == p`."""
        p = _probability(p)
        return self.inverse_tails(p.log(), torch.log1p(-p))

    @following
    def isf(self, q: Any) -> Tensor:
        """The x with `sf(x) == q`."""
        q = _probability(q)
        return self.inverse_tails(torch.log1p(-q), q.log())

    @following
    def from_normal(self, u: Any) -> Tensor:
        """The x that is as probable as the standard normal value u."""
        u = real_tensor(u, "u")
        return self.inverse_tails(normal_log_cdf(u), normal_log_cdf(-u))

    @following
    def to_normal(self, x: Any) -> Tensor:
        """The inverse of `from_normal`."""
        return normal_score(*self.tails(real_tensor(x, "x")))

    def sample(self, count: int, *, seed: int | None = None, device: Any = None) -> Tensor:
        """`count` independent draws on the first axis, differentiable in the parameters.

        Each call draws afresh. A `seed` repeats the draws; give each variable its own, or they
        will rise and fall together.
        """
        count = whole_number(count, "count")
        device = torch.device(device or "cpu")
        key = secrets.randbits(128) if seed is None else whole_number(seed, "seed", 0)
        stream = RandomStream(self.shape.numel(), (key,), device)
        return self.to(device).from_uniform(stream.points(0, count).reshape(count, *self.shape))

    def from_uniform(self, p: Tensor) -> Tensor:
        """`icdf` for sample points, by the fastest route."""
        return self.inverse_tails(p.log(), torch.log1p(-p))

    def tails(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """`log_tails` on the whole real line."""
        low, high = self.support
        below = x <= low
        above = x >= high
        log_p, log_q = self.log_tails(self.made_safe(x, below | above))
        return (
            torch.where(below, -math.inf, torch.where(above, 0.0, log_p)),
            torch.where(above, -math.inf, torch.where(below, 0.0, log_q)),
        )

    def made_safe(self, x: Tensor, outside: Tensor) -> Tensor:
        """`x` with its `outside` entries moved inside the support, so no NaN gradient arises."""
        low, high = (_like(end, x).detach() for end in self.support)
        low = torch.where(low.isinf(), high.clamp(max=1.0) - 2, low)
        high = torch.where(high.isinf(), low + 2 + low.abs(), high)
        return torch.where(outside, (low + high) / 2, x)

    @property
    def has_score(self) -> bool:
        """Whether ∂ ln f/∂θ is a valid sensitivity: not if θ can move an end of the support."""
        return self.is_continuous and not any(
            isinstance(end, Tensor) and end.requires_grad for end in self.support
        )

    @property
    def has_jumps(self) -> bool:
        """Whether a sample can jump as a parameter changes, so that its own slope misleads."""
        return False

    def scored(self, u: Tensor) -> tuple[Tensor, Tensor | None]:
        """The values at normal scores, held still where ln f carries their gradient; and ln f."""
        x = self.from_normal(u)
        if not (x.requires_grad and self.has_score):
            return x, None
        return x.detach(), self.log_pdf(x.detach())

    def _rarest_alternatives(self) -> list[Tensor]:
        """The least probability in each choice that it makes, of which a score needs samples."""
        parts = (part for part in self._parts().values() if isinstance(part, Marginal))
        return [chance for part in parts for chance in part._rarest_alternatives()]

    def _no_gradient(self) -> GradientError:
        return GradientError(
            f"this {type(self).__name__} has no gradient in its parameters, as its values jump; "
            "keep them fixed, and scale the input in the model instead"
        )

    def _parts(self) -> dict[str, "Tensor | Marginal"]:
        return {k: v for k, v in vars(self).items() if isinstance(v, Tensor | Marginal)}

    def to(self, device: torch.device) -> Self:
        moved = copy.copy(self)
        for name, part in self._parts().items():
            setattr(moved, name, part.to(device))
        moved.support = tuple(e.to(device) if isinstance(e, Tensor) else e for e in self.support)
        return moved

    @property
    def family_name(self) -> str:
        """With that of any marginal that it is made of."""
        parts = [part.family_name for part in self._parts().values() if isinstance(part, Marginal)]
        return type(self).__name__ + (f" of {', '.join(parts)}" if parts else "")

    def __repr__(self) -> str:
        def shown(value: Tensor) -> str:
            entries = [f"{v:.6g}" for v in value.flatten()[:6].tolist()]
            more = ", ..." if value.numel() > 6 else ""
            return f"[{', '.join(entries)}{more}]" if value.dim() else entries[0]

        return f"{type(self).__name__}(mean={shown(self.mean)}, std={shown(self.std)})"


class NormalBased(Marginal):
    """A family that is a simple function of a standard normal variable."""

    def log_tails(self, x: Tensor) -> tuple[Tensor, Tensor]:
        u = self.to_normal(x)
        return normal_log_cdf(u), normal_log_cdf(-u)

    def inverse_tails(self, log_p: Tensor, log_q: Tensor) -> Tensor:
        return self.from_normal(normal_score(log_p, log_q))

    def from_uniform(self, p: Tensor) -> Tensor:
        return self.from_normal(normal_from_uniform(p))


def _like(end: Any, x: Tensor) -> Tensor:
    """With no copy that would wait for the device."""
    return sent(end, x.device).to(x.dtype) if isinstance(end, Tensor) else x.new_full((), end)


def _probability(p: Any) -> Tensor:
    tensor = real_tensor(p, "the probability")
    require((tensor >= 0) & (tensor <= 1), "a probability must lie in [0, 1]", tensor)
    return tensor
