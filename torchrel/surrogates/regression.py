"""One output as a Gaussian process, with its form and its lengths chosen by likelihood."""

import dataclasses
import functools
import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchrel.surrogates.kernels import KERNELS
from torchrel.surrogates.process import GaussianProcess, NotPositiveError
from torchrel.surrogates.warps import Warp, input_warps, output_warps

# Lengths are in deviations of the runs' inputs. Their priors are normal in the logarithm.
_LENGTHS = (0.03, 100.0)
_TYPICAL_LENGTH = 1.5  # times the root of the number of inputs
_COMMON_SCATTER = 1.5
_INPUT_SCATTER = 1.0  # of one input's about the others'
_SHORT_START = 0.2  # of the typical length: a model with ripples has a second maximum there
_NUGGETS = (1e-11, 1e2)  # noise may be all that the trend leaves
# For each factor of e, so that noise needs some evidence. Over the whole range it is less than the
# prior's price of the short lengths that could mimic noise.
_NUGGET_PRICE = 0.05

_OUTLIER = 4.0  # times the typical error, which normal noise passes in one run of 16,000
_MEDIAN_SCORE = 0.6745  # of a standard normal variable's size

_REFIT_GROWTH = 1.08  # of the number of runs, after which the lengths are fitted again
_CHOICE_GROWTH = 1.25  # and after which the form is chosen again
_STEPS = 12
_TOLERANCE = 0.05  # in the logarithm of the likelihood
_ROUGH_PREFERENCE = 2.0  # likewise, for the Matérn kernel, whose errors are the more cautious


@dataclass(frozen=True)
class Data:
    points: Tensor
    """[n, dims]"""
    values: Tensor
    """[n]; or [n, times] of an output over time, which has no slopes."""
    slopes: Tensor
    """[k, dims], at the last k points."""


@dataclass(frozen=True)
class Form:
    """All that is fitted. With the data, it gives the regression again."""

    kernel: str
    inputs: Warp
    output: Warp
    log_lengths: Tensor
    log_nugget: float
    fitted_at: int = 0
    """The number of runs at the time, like the next."""
    chosen_at: int = 0
    times: int = 0
    """Of an output over time. They share all of the form, so that its curves are smooth."""


class Regression:
    """The process models the warped output, so its `predict` is on that scale."""

    def __init__(self, data: Data, form: Form) -> None:
        self.data = data
        while True:
            try:
                self.process = _Warped(data, form).process(_parameters(form))
                break
            except NotPositiveError:
                form = dataclasses.replace(form, log_nugget=form.log_nugget + math.log(10))
        self.form = form

    def __call__(self, x: Tensor) -> Tensor:
        """The median of the output [m] at x [m, dims]."""
        return self.form.output.inverse(self.process.mean(self.form.inputs(x)))

    def predict(self, x: Tensor, noise: float = 1.0) -> tuple[Tensor, Tensor]:
        """The mean and the calibrated deviation of the warped output, with that share of noise."""
        mean, deviation = self.process.predict(self.form.inputs(x), noise)
        return mean, deviation * self.calibration

    @functools.cached_property
    def left_out(self) -> tuple[Tensor, Tensor]:
        """Each value as the other runs predict it, and its error in their deviations."""
        errors, deviations = self.process.leave_one_out()
        warp = self.form.output
        return warp.inverse(warp(self.data.values) - errors), errors / deviations

    @property
    def typical_score(self) -> Tensor:
        """The scatter of those errors. A few odd runs hide each other, but not from a median."""
        return self.left_out[1].abs().median(0).values / _MEDIAN_SCORE

    @property
    def has_outlier(self) -> bool:
        return bool((self.left_out[1].abs() > _OUTLIER * self.typical_score).any())

    @functools.cached_property
    def calibration(self) -> Tensor:
        """The factor on the deviations, for few runs and for errors that the process underrates."""
        from scipy.special import ndtri, stdtrit

        student = stdtrit(self.process.freedom, 0.975) / ndtri(0.975)
        return float(student) * self.left_out[1].square().mean(0).sqrt().nan_to_num(1.0).clamp(
            min=1
        )


def fitted(data: Data, last: Form | None = None, is_surprised: bool = False) -> Regression:
    """From the `last` form, which is kept as it is while the data have hardly changed."""
    count = len(data.values)
    if last is not None and len(last.log_lengths) != data.points.shape[1]:
        last = None
    telling = _without_fixed_times(data)
    if last is None or is_surprised or count >= _CHOICE_GROWTH * last.chosen_at:
        form = dataclasses.replace(_chosen(telling, last), fitted_at=count, chosen_at=count)
    elif count >= _REFIT_GROWTH * last.fitted_at:
        form = dataclasses.replace(_optimized(telling, last)[1], fitted_at=count)
    else:
        form = last
    times = data.values.shape[1] if data.values.dim() > 1 else 0
    return Regression(data, dataclasses.replace(form, times=times))


def _without_fixed_times(data: Data) -> Data:
    """A time that no input moves fits perfectly, and would favour a warp that is steep there."""
    moves = data.values.amax(0) > data.values.amin(0)
    if data.values.dim() == 1 or not moves.any():
        return data
    return dataclasses.replace(data, values=data.values[:, moves])


def _chosen(data: Data, last: Form | None) -> Form:
    """The best warps at the present lengths, and then the best kernel and lengths for them."""
    dims = data.points.shape[1]
    typical = data.points.new_full((dims,), _typical_log_length(dims))
    forms = [
        Form(
            kernel="matern52" if last is None else last.kernel,
            inputs=inputs,
            output=output,
            log_lengths=typical if last is None else last.log_lengths,
            log_nugget=math.log(1e-8) if last is None else last.log_nugget,
        )
        for inputs in input_warps(data.points)
        for output in output_warps(data.values.flatten())
    ]
    with torch.no_grad():
        best = min(forms, key=lambda form: _Warped(data, form).cost(_parameters(form)).item())
    # Lengths that were fitted under one warp favour it, so the plain form has a try of its own.
    starts = [dataclasses.replace(best, kernel=kernel) for kernel in KERNELS]
    short = typical + math.log(_SHORT_START)
    starts.append(dataclasses.replace(forms[0], kernel="gaussian", log_lengths=short))
    if best is not forms[0]:
        starts.append(forms[0])
    fits = [_optimized(data, form) for form in starts]
    noisy = _optimized(data, dataclasses.replace(best, log_lengths=typical, log_nugget=0.0))
    if not Regression(data, noisy[1]).has_outlier:  # or else it has taken a kink for noise
        fits.append(noisy)
    return min(fits, key=lambda pair: pair[0])[1]


def _optimized(data: Data, form: Form) -> tuple[float, Form]:
    from scipy.optimize import minimize

    warped = _Warped(data, form)
    start = _parameters(form)
    best = (math.inf, start)

    def cost(flat: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal best
        with torch.enable_grad():
            parameters = start.new_tensor(flat).requires_grad_()
            value = warped.cost(parameters)
            if not value.isfinite():  # lead toward shorter lengths and more noise
                return 1e6, np.r_[np.ones(len(flat) - 1), -1.0]
            (slope,) = torch.autograd.grad(value, parameters)
        if value < best[0]:
            best = (value.item(), parameters.detach())
        return value.item(), slope.nan_to_num().cpu().numpy()

    bounds = np.log([_LENGTHS] * len(form.log_lengths) + [_NUGGETS])
    minimize(
        cost,
        start.cpu().numpy().clip(*bounds.T),
        jac=True,
        method="L-BFGS-B",
        bounds=bounds,
        options={"maxiter": _STEPS, "maxfun": 2 * _STEPS, "gtol": _TOLERANCE, "ftol": 1e-4},
    )
    value, found = best
    return value, dataclasses.replace(form, log_lengths=found[:-1], log_nugget=found[-1].item())


def _typical_log_length(dims: int) -> float:
    return math.log(_TYPICAL_LENGTH * math.sqrt(dims))


def _parameters(form: Form) -> Tensor:
    return torch.cat([form.log_lengths, form.log_lengths.new_tensor([form.log_nugget])])


class _Warped:
    """The data on a form's scales."""

    def __init__(self, data: Data, form: Form) -> None:
        self._kernel = form.kernel
        self._points = form.inputs(data.points)
        self._values = form.output(data.values)
        first_sloped = len(data.values) - len(data.slopes)
        stretch = form.output.slope(data.values).flatten()
        of_values = stretch[first_sloped : len(data.values), None]
        of_slopes = of_values / form.inputs.slope(data.points[first_sloped:])
        self._slopes = data.slopes * of_slopes
        self._log_stretch = torch.cat([stretch, of_slopes.flatten()]).log().mean()

    def process(self, parameters: Tensor) -> GaussianProcess:
        lengths = parameters[:-1].exp()
        nugget = parameters[-1].exp()
        return GaussianProcess(
            self._points, self._values, self._slopes, self._kernel, lengths, nugget
        )

    def cost(self, parameters: Tensor) -> Tensor:
        """-ln of the posterior density, in the data's own units, so that forms can be compared."""
        try:
            process = self.process(parameters)
        except NotPositiveError:
            return parameters.new_tensor(math.inf)
        log_lengths = parameters[:-1]
        common = log_lengths.mean()
        prior = (
            ((common - _typical_log_length(len(log_lengths))) / _COMMON_SCATTER) ** 2 / 2
            + ((log_lengths - common) / _INPUT_SCATTER).square().sum() / 2
            + _NUGGET_PRICE * parameters[-1]
        )
        preference = _ROUGH_PREFERENCE if self._kernel == "gaussian" else 0.0
        cost = process.misfit() - process.freedom * self._log_stretch + prior + preference
        return cost.nan_to_num(math.inf, math.inf)
