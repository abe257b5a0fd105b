"""Marginals whose values come from SciPy, with derivatives supplied here.

They compute on the host, whatever device their arguments are on.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchrel.checks import finite_tensor, positive_tensor, real_tensor, require, strict
from torchrel.errors import ArgumentError, InputError
from torchrel.probability.families import interval
from torchrel.probability.family import Family
from torchrel.probability.marginal import Marginal

Array = NDArray[np.float64]

_FAR_TAIL = -16.0  # the log of a tail that has half its digits if it is found as 1 less the rest
_UNDERFLOW = -700.0
_LOG_STEP = 0.25  # of the trapezoid rule, which is then exact to rounding


def _on_host(function: Callable[..., Any], *tensors: Tensor) -> Tensor:
    with np.errstate(all="ignore"):
        values = function(*np.broadcast_arrays(*(t.detach().cpu().numpy() for t in tensors)))
    return torch.tensor(np.asarray(values), dtype=torch.float64, device=tensors[0].device)


def _slope(function: Callable[[Tensor], Tensor], at: Tensor, step: Tensor) -> Tensor:
    """A fourth-order central difference; zero where the function has underflowed."""
    near, far = (function(at + k * step) - function(at - k * step) for k in (1, 2))
    return ((8 * near - far) / (12 * step)).nan_to_num(0.0, 0.0, 0.0)


class _Standard:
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

    def quantile(self, log_p: Tensor, log_q: Tensor, *shapes: Tensor) -> Tensor:
        def invert(lower: Array, upper: Array, *parameters: Array) -> Array:
            x = np.empty(lower.shape)
            for side, log_tail, rows in (
                (False, lower, lower < upper),
                (True, upper, ~(lower < upper)),
            ):
                x[rows] = self.inverse_of_log(side, log_tail[rows], *(p[rows] for p in parameters))
            return x

        x = _on_host(invert, log_p, log_q, *shapes)
        if not torch.is_grad_enabled() or not any(t.requires_grad for t in (log_p, log_q, *shapes)):
            return x
        # Two Newton steps from the root leave its value, and give it first and second derivatives.
        lower = log_p < log_q
        usable = self.log_pdf(x, *shapes).isfinite()
        usable = usable & torch.minimum(log_p, log_q).isfinite()
        median = _on_host(lambda _, *s: self.inverse(False, np.full(_.shape, 0.5), *s), x, *shapes)
        moved = torch.where(usable, x, median)
        for _ in range(2):
            tail = torch.where(lower, *self.log_tails(moved, *shapes))
            gap = torch.where(usable, torch.where(lower, log_p - tail, tail - log_q), 0.0)
            step = gap * torch.exp(tail - self.log_pdf(moved, *shapes))
            moved = moved + (step - step.detach())
        return torch.where(usable, moved, x)


class _LogTail(torch.autograd.Function):
    """ln p or ln q. Its slope in x is ±f/tail; those in the shapes are differences."""

    @staticmethod
    def forward(ctx: Any, law: _Standard, upper: bool, *arguments: Tensor) -> Tensor:
        value = _on_host(lambda *a: law.log_tail(upper, *a), *arguments)
        ctx.law = law
        ctx.upper = upper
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
                return _on_host(lambda *a: ctx.law.log_tail(ctx.upper, *a), *changed_all)

            step = 1e-3 * torch.minimum(shape, shape.sqrt()).detach()
            grads.append(grad * _slope(tail, shape, step) if ctx.needs_input_grad[i + 2] else None)
        return tuple(grads)


class _StandardGamma(_Standard):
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


class _StandardBeta(_Standard):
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


class _StandardStudent(_Standard):
    def log_tail(self, upper: bool, x: Array, *shapes: Array) -> Any:
        from scipy import special

        own = -x if upper else x
        return _accurate_log(special.stdtr(shapes[0], own), special.stdtr(shapes[0], -own))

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


class _Wrapped(_Standard):
    """A frozen SciPy distribution, of the classic or of the newer interface."""

    def __init__(self, law: Any) -> None:
        classic = hasattr(law, "ppf")
        self.law = law
        self.tails = law.logcdf, law.logsf if classic else law.logccdf
        self.inverses = (law.ppf, law.isf) if classic else (law.icdf, law.iccdf)
        self.std = law.std if classic else law.standard_deviation
        self.low, self.high = (float(end) for end in law.support())
        self.spread = float(self.inverses[1](0.25) - self.inverses[0](0.25))

    @property
    def has_steps(self) -> bool:
        """Whether a quantile fails to return to its probability, as at an atom."""
        p = (np.arange(64) + 0.4142) / 64
        x = self.inverses[0](p)
        inside = (x > self.low + 1e-9 * self.spread) & (x < self.high - 1e-9 * self.spread)
        missed = np.abs(np.exp(self.tails[0](x)) - p) > 1e-4
        return bool((missed & inside).any() or (missed.any() and (x == np.round(x)).all()))

    def log_tail(self, upper: bool, x: Array, *shapes: Array) -> Any:
        """SciPy's, or the density's integral where that has underflowed or is 1 less the rest."""
        own = np.array(self.tails[upper](x), dtype=float)
        inside = (x > self.low) & (x < self.high)
        if not (inside & ~(own > _FAR_TAIL)).any():
            return own
        doubtful = inside & ~(own > (_FAR_TAIL if self._loses_tail[upper] else _UNDERFLOW))
        own[doubtful] = self._integral(upper, x[doubtful])
        return own

    @functools.cached_property
    def _loses_tail(self) -> list[bool]:
        verdicts = []
        for upper in (False, True):
            x = self._bisected(self.tails[upper], upper, np.array([-30.0, -33.0]))
            x = x[(x > self.low + 1e-6 * self.spread) & (x < self.high - 1e-6 * self.spread)]
            verdicts.append(
                not np.allclose(self.tails[upper](x), self._integral(upper, x), 0, 1e-5)
            )
        return verdicts

    def _integral(self, upper: bool, x: Array) -> Array:
        """ln of the density's integral beyond x, by the trapezoid rule in ln of the distance."""
        from scipy.special import logsumexp

        room = np.minimum(np.abs((self.high if upper else self.low) - x), 1e150)[:, None]
        reach = self.spread * np.exp(np.arange(-36, 80, _LOG_STEP))
        shrink = room / (room + reach)  # which keeps the points inside the support
        density = self.law.logpdf(x[:, None] + (1 if upper else -1) * reach * shrink)
        terms = np.nan_to_num(density, nan=-np.inf, posinf=-np.inf, neginf=-np.inf)
        integral: Array = logsumexp(terms + np.log(_LOG_STEP * reach * shrink**2), axis=1)
        return integral

    def inverse(self, upper: bool, probability: Array, *shapes: Array) -> Any:
        return self.inverse_of_log(upper, np.log(probability))

    def inverse_of_log(self, upper: bool, log_tail: Array, *shapes: Array) -> Any:
        """SciPy's inverse, or bisection where that does not return to the probability."""
        x = np.array(self.inverses[upper](np.exp(log_tail)), dtype=float)
        wrong = ~(np.abs(self.log_tail(upper, x) - log_tail) < 1e-9) & (log_tail > -np.inf)
        if wrong.any():
            x[wrong] = self._bisected(lambda at: self.log_tail(upper, at), upper, log_tail[wrong])
        return x

    def _bisected(self, log_tail: Callable[[Array], Array], upper: bool, wanted: Array) -> Array:
        """In asinh(x), which spans every size."""
        ends = np.arcsinh(np.clip([self.low, self.high], -1e300, 1e300))
        low, high = (np.full(wanted.shape, end) for end in ends)
        for _ in range(100):
            middle = (low + high) / 2
            if ((middle == low) | (middle == high)).all():
                break
            right = (np.nan_to_num(log_tail(np.sinh(middle)), nan=-np.inf) < wanted) != upper
            low = np.where(right, middle, low)
            high = np.where(right, high, middle)
        found: Array = np.clip(np.sinh(high), self.low, self.high)
        return found

    def log_pdf(self, x: Tensor, *shapes: Tensor) -> Tensor:
        def density(at: Tensor) -> Tensor:
            return _on_host(self.law.logpdf, at)

        if not (x.requires_grad and torch.is_grad_enabled()):
            return density(x)
        at = x.detach()
        step = 1e-3 * torch.minimum(at - self.low, self.high - at).clamp(max=self.spread)
        return density(at) + (x - at) * _slope(density, at, step)


@strict
class SciPy(Marginal):
    """Any frozen continuous SciPy distribution, such as `SciPy(scipy.stats.t(5))`.

    It has gradients in the value, but none in the parameters.
    """

    def __init__(self, distribution: Any) -> None:
        if not hasattr(distribution, "logpdf") or hasattr(
            getattr(distribution, "dist", None), "pmf"
        ):
            raise ArgumentError("SciPy takes a continuous distribution, such as scipy.stats.t(5)")
        try:
            self._law = _Wrapped(distribution)
        except TypeError:
            raise ArgumentError(
                "SciPy takes a distribution with one value for each parameter, such as "
                "scipy.stats.t(5)"
            ) from None
        with np.errstate(all="ignore"):
            if self._law.has_steps:
                raise ArgumentError(
                    "SciPy takes a continuous distribution, but this one has steps; list its "
                    "values in tr.Samples, each as often as it is likely"
                )
        if not self._law.spread > 0:
            raise InputError("SciPy rejects this distribution's parameters; check their ranges")
        self.support = self._law.low, self._law.high

    def moments(self) -> tuple[Tensor, Tensor]:
        return real_tensor(self._law.law.mean(), "mean"), real_tensor(self._law.std(), "std")

    def log_density(self, x: Tensor) -> Tensor:
        return self._law.log_pdf(x)

    def log_tails(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return self._law.log_tails(x)

    def inverse_tails(self, log_p: Tensor, log_q: Tensor) -> Tensor:
        return self._law.quantile(log_p, log_q)
