"""What every marginal distribution offers, built from four primitives."""

import copy
import math
import secrets
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from torchrel.checks import finite_tensor, positive_tensor, real_tensor, require, whole_number
from torchrel.errors import ArgumentError, InputError
from torchrel.probability.special import normal_from_uniform, normal_log_cdf, normal_score
from torchrel.probability.streams import RandomStream


class Marginal:
    """A distribution of one variable, or of a vector of independent ones.

    A family stores its parameters as tensor attributes, and states `_log_pdf` and `_log_tails`
    inside its support, `_quantile`, and `_moments`. Probabilities travel as the pair
    (ln p, ln(1 - p)), so that neither tail is lost.
    """

    _support: tuple[Any, ...] = (-math.inf, math.inf)
    _continuous: ClassVar[bool] = True
    _data_count = 0
    """How many values it was fitted to, if it was."""

    def _log_pdf(self, x: Tensor) -> Tensor:
        raise NotImplementedError

    def _log_tails(self, x: Tensor) -> tuple[Tensor, Tensor]:
        raise NotImplementedError

    def _quantile(self, log_p: Tensor, log_q: Tensor) -> Tensor:
        raise NotImplementedError

    def _moments(self) -> tuple[Tensor, Tensor]:
        raise NotImplementedError

    @property
    def mean(self) -> Tensor:
        return self._moments()[0].expand(self.shape)

    @property
    def std(self) -> Tensor:
        return self._moments()[1].expand(self.shape)

    @property
    def shape(self) -> torch.Size:
        """Empty for one variable; the parameters' shape for a vector."""
        shapes = {part.shape for part in self._parts().values()} - {torch.Size()}
        try:
            return shapes.pop() if len(shapes) == 1 else torch.Size(_broadcast(shapes))
        except ValueError:
            raise InputError(
                f"the parameters of {type(self).__name__} have the shapes "
                f"{sorted(map(tuple, shapes))}; give them one length"
            ) from None

    def log_pdf(self, x: Any) -> Tensor:
        x = real_tensor(x, "x")
        low, high = self._support
        outside = (x < low) | (x > high) | x.isinf()
        return torch.where(outside, -math.inf, self._log_pdf(self._made_safe(x, outside)))

    def pdf(self, x: Any) -> Tensor:
        return self.log_pdf(x).exp()

    def cdf(self, x: Any) -> Tensor:
        """P(X ≤ x)."""
        return self._tails(real_tensor(x, "x"))[0].exp()

    def sf(self, x: Any) -> Tensor:
        """P(X > x), accurate where `1 - cdf` is not."""
        return self._tails(real_tensor(x, "x"))[1].exp()

    def icdf(self, p: Any) -> Tensor:
        """The x with `cdf(x) == p`."""
        p = _probability(p)
        return self._quantile(p.log(), torch.log1p(-p))

    def isf(self, q: Any) -> Tensor:
        """The x with `sf(x) == q`."""
        q = _probability(q)
        return self._quantile(torch.log1p(-q), q.log())

    def from_normal(self, u: Any) -> Tensor:
        """The x that is as probable as the standard normal value u."""
        u = real_tensor(u, "u")
        return self._quantile(normal_log_cdf(u), normal_log_cdf(-u))

    def to_normal(self, x: Any) -> Tensor:
        """The inverse of `from_normal`."""
        return normal_score(*self._tails(real_tensor(x, "x")))

    def sample(self, count: int, *, seed: int | None = None, device: Any = None) -> Tensor:
        """`count` independent draws on the first axis, differentiable in the parameters.

        Each call draws afresh. A `seed` repeats the draws; give each variable its own, or they
        will rise and fall together.
        """
        count = whole_number(count, "count")
        device = torch.device(device or "cpu")
        key = secrets.randbits(128) if seed is None else whole_number(seed, "seed", 0)
        stream = RandomStream(self.shape.numel(), (key,), device)
        return self._to(device)._from_uniform(stream.points(0, count).reshape(count, *self.shape))

    def _from_uniform(self, p: Tensor) -> Tensor:
        """`icdf` for sample points, by the fastest route."""
        return self._quantile(p.log(), torch.log1p(-p))

    def _tails(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """`_log_tails` on the whole real line."""
        low, high = self._support
        below, above = x <= low, x >= high
        log_p, log_q = self._log_tails(self._made_safe(x, below | above))
        return (
            torch.where(below, -math.inf, torch.where(above, 0.0, log_p)),
            torch.where(above, -math.inf, torch.where(below, 0.0, log_q)),
        )

    def _made_safe(self, x: Tensor, outside: Tensor) -> Tensor:
        """`x` with its `outside` entries moved inside the support, so no NaN gradient arises."""
        low, high = (
            torch.as_tensor(b, dtype=x.dtype, device=x.device).detach() for b in self._support
        )
        low = torch.where(low.isinf(), high.clamp(max=1.0) - 2, low)
        high = torch.where(high.isinf(), low + 2 + low.abs(), high)
        return torch.where(outside, (low + high) / 2, x)

    @property
    def _has_score(self) -> bool:
        """Whether ∂ ln f/∂θ is a valid sensitivity: not if θ can move an end of the support."""
        return self._continuous and not any(
            isinstance(end, Tensor) and end.requires_grad for end in self._support
        )

    def _parts(self) -> dict[str, "Tensor | Marginal"]:
        return {k: v for k, v in vars(self).items() if isinstance(v, Tensor | Marginal)}

    def _to(self, device: torch.device) -> Self:
        moved = copy.copy(self)
        for name, part in self._parts().items():
            setattr(moved, name, part.to(device) if isinstance(part, Tensor) else part._to(device))
        moved._support = tuple(e.to(device) if isinstance(e, Tensor) else e for e in self._support)
        return moved

    def __repr__(self) -> str:
        def shown(value: Tensor) -> str:
            entries = [f"{v:.6g}" for v in value.flatten()[:6].tolist()]
            more = ", ..." if value.numel() > 6 else ""
            return f"[{', '.join(entries)}{more}]" if value.dim() else entries[0]

        return f"{type(self).__name__}(mean={shown(self.mean)}, std={shown(self.std)})"


class NormalBased(Marginal):
    """A family that is a simple function of a standard normal variable."""

    def _log_tails(self, x: Tensor) -> tuple[Tensor, Tensor]:
        u = self.to_normal(x)
        return normal_log_cdf(u), normal_log_cdf(-u)

    def _quantile(self, log_p: Tensor, log_q: Tensor) -> Tensor:
        return self.from_normal(normal_score(log_p, log_q))

    def _from_uniform(self, p: Tensor) -> Tensor:
        return self.from_normal(normal_from_uniform(p))


def _broadcast(shapes: set[torch.Size]) -> tuple[int, ...]:
    import numpy as np  # torch.broadcast_shapes imports SymPy, which takes a second

    return np.broadcast_shapes(*shapes)


def _probability(p: Any) -> Tensor:
    tensor = real_tensor(p, "the probability")
    require((tensor >= 0) & (tensor <= 1), "a probability must lie in [0, 1]", tensor)
    return tensor


def given_natively(family: str, moments: tuple[Any, Any, Any], **native: Any) -> bool:
    """Whether a family got its `native` parameters, and not `mean`, `std` and `cov`."""
    mean, std, cov = (value is not None for value in moments)
    count = sum(value is not None for value in native.values())
    if native and count == len(native) and not (mean or std or cov):
        return True
    if count == 0 and mean and std != cov:
        return False
    other = ", or " + " with ".join(f"{name}=" for name in native) if native else ""
    raise ArgumentError(f"{family} takes mean= with one of std= and cov={other}")


def mean_and_std(
    family: str, mean: Any, std: Any, cov: Any, positive: bool = False
) -> tuple[Tensor, Tensor]:
    centre = (positive_tensor if positive else finite_tensor)(mean, f"the mean of {family}")
    name = "std" if cov is None else "cov"
    spread = positive_tensor(std if cov is None else cov, f"the {name} of {family}")
    try:
        _broadcast({centre.shape, spread.shape})
    except ValueError:
        raise InputError(f"the mean and the {name} of {family} must have one length") from None
    if spread.device != centre.device:
        device = spread.device if centre.is_cpu else centre.device
        centre, spread = centre.to(device), spread.to(device)
    if cov is None:
        return centre, spread
    require(centre != 0, f"{family} with cov= needs std= instead, or a mean other than 0", centre)
    return centre, spread * centre.abs()
