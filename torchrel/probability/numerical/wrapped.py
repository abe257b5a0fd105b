"""Any of SciPy's distributions as a marginal. It computes on the host, whatever the device."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrel.checks import real_tensor, strict
from torchrel.errors import ArgumentError, InputError
from torchrel.probability.marginal import Marginal
from torchrel.probability.numerical.standard import Array, Standard, on_host, slope
from torchrel.probability.roots import bisected

_FAR_TAIL = -16.0  # the log of a tail that has half its digits if it is found as 1 less the rest
_UNDERFLOW = -700.0
_LOG_STEP = 0.25  # of the trapezoid rule, which is then exact to rounding


class _Wrapped(Standard):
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
        logs = np.array(self.tails[upper](x), dtype=float)
        inside = (x > self.low) & (x < self.high)
        if not (inside & ~(logs > _FAR_TAIL)).any():
            return logs
        doubtful = inside & ~(logs > (_FAR_TAIL if self._loses_tail[upper] else _UNDERFLOW))
        logs[doubtful] = self._integral(upper, x[doubtful])
        return logs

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
        def is_low(x: Tensor) -> Tensor:
            tail = np.nan_to_num(log_tail(x.numpy()), nan=-np.inf)
            return torch.from_numpy((tail < wanted) != upper)

        ends = np.clip([self.low, self.high], -1e300, 1e300)
        low, high = (torch.from_numpy(np.full(wanted.shape, end, dtype=float)) for end in ends)
        return bisected(is_low, low, high)[1].numpy()

    def log_pdf(self, x: Tensor, *shapes: Tensor) -> Tensor:
        def density(at: Tensor) -> Tensor:
            return on_host(self.law.logpdf, at)

        if not (x.requires_grad and torch.is_grad_enabled()):
            return density(x)
        at = x.detach()
        step = 1e-3 * torch.minimum(at - self.low, self.high - at).clamp(max=self.spread)
        return density(at) + (x - at) * slope(density, at, step)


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
