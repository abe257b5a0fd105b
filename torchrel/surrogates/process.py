"""A Gaussian process with a linear trend: universal kriging (Sacks et al. 1989).

y(x) = f(x)ᵀb + σ Z(x), where f = (1, x) and Z has the correlation matrix R at the observations.
With R = L Lᵀ, b is the least-squares fit of L⁻¹y on L⁻¹F, and σ² the mean square of what is left.

Several outputs may share R, each with a b and a σ of its own (Gu and Berger 2016). They then cost
little more than one, and have a last axis in the values and in all that is predicted.
"""

import functools

import torch
from torch import Tensor

from torchrel.surrogates.kernels import KERNELS, among, squared_distances, with_values

_RIDGE = 1e-9  # of each trend column's weight, for inputs that are functions of each other
_LEAST_VARIANCE = 1e-16  # of standardized values: the rounding of a model that is linear
_BLOCK = 2**17  # correlations at once, which then stay near the processor


class NotPositiveError(ArithmeticError):
    """Rounding has made the correlation matrix singular, so it needs a larger nugget."""


class GaussianProcess:
    """Conditioned on `values` [n, ...] at `points` [n, dims], and on `slopes` at the last of those.

    The `nugget` is the share of the variance that is noise, as from outputs with few digits.
    Everything is differentiable, in the lengths and the nugget too.
    """

    def __init__(
        self,
        points: Tensor,
        values: Tensor,
        slopes: Tensor,
        kernel: str,
        lengths: Tensor,
        nugget: Tensor,
    ) -> None:
        self._kernel = KERNELS[kernel]
        self._lengths = lengths
        self._nugget = nugget
        self._points = points / lengths
        self._sloped = len(slopes)
        self._outputs = values.shape[1:]
        observed = torch.cat([values, (slopes * lengths).flatten()]) if len(slopes) else values
        of_slopes = torch.nn.functional.pad(lengths.diag(), (1, 0)).repeat(self._sloped, 1)
        basis = torch.cat([_trend(points), of_slopes])

        correlation = among(self._kernel, self._points, self._sloped)
        self._factor = _cholesky(correlation + nugget.expand(len(observed)).diag())
        whitened = _solve(self._factor, torch.column_stack([basis, observed]))
        self._basis, targets = whitened.tensor_split([basis.shape[1]], 1)
        gram = self._basis.T @ self._basis
        self._gram_factor = _cholesky(gram + (_RIDGE * gram.diagonal() + _RIDGE).diag())
        fitted = torch.cholesky_solve(self._basis.T @ targets, self._gram_factor)
        self._coefficients = fitted.reshape(-1, *self._outputs)
        self._residual = targets.reshape(observed.shape) - self._basis @ self._coefficients
        self.freedom = max(len(observed) - basis.shape[1], 1)
        """The degrees of freedom of `variance`."""
        self.variance = self._residual.square().sum(0) / self.freedom + _LEAST_VARIANCE

    def misfit(self) -> Tensor:
        """The negative logarithm of the restricted likelihood, but for a constant.

        Several outputs count as one, of their mean variance, so the hardest ones decide.
        """
        determinants = (
            self._factor.diagonal().log().sum() + self._gram_factor.diagonal().log().sum()
        )
        scaling = self._sloped * self._lengths.log().sum()
        return self.freedom / 2 * self.variance.mean().log() + determinants - scaling

    @functools.cached_property
    def _weights(self) -> Tensor:
        """R⁻¹(y - F b)"""
        columns = self._residual.reshape(len(self._residual), -1)
        weights: Tensor = torch.linalg.solve_triangular(self._factor.T, columns, upper=True)
        return weights.reshape(self._residual.shape)

    @functools.cached_property
    def _inverse_factor(self) -> Tensor:
        return _solve(self._factor, torch.ones_like(self._factor[0]).diag())

    def _correlations(self, x: Tensor) -> Tensor:
        return with_values(self._kernel, x / self._lengths, self._points, self._sloped)

    def _blocks(self, x: Tensor) -> tuple[Tensor, ...]:
        blocks: tuple[Tensor, ...] = x.split(max(_BLOCK // len(self._residual), 256))
        return blocks

    def mean(self, x: Tensor) -> Tensor:
        """The prediction [m] at x [m, dims]."""
        local = torch.cat([self._correlations(block) @ self._weights for block in self._blocks(x)])
        return _trend(x) @ self._coefficients + local

    def _parts(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The mean; and the roots of what the data explain, and of what the trend's error adds."""
        correlations = self._correlations(x)
        trend = _trend(x)
        explained = correlations @ self._inverse_factor.T
        added = _solve(self._gram_factor, (trend - explained @ self._basis).T).T
        return trend @ self._coefficients + correlations @ self._weights, explained, added

    @property
    def noise(self) -> Tensor:
        """Its standard deviation."""
        return (self.variance * self._nugget).sqrt()

    def predict(self, x: Tensor, noise: float = 1.0) -> tuple[Tensor, Tensor]:
        """The mean and the standard deviation of a new run at x, with that share of its noise."""
        means = []
        shares = []
        for block in self._blocks(x):
            mean, explained, added = self._parts(block)
            means.append(mean)
            shares.append((1 - explained.square().sum(1) + added.square().sum(1)).clamp(min=0))
        return torch.cat(means), self._deviations(torch.cat(shares) + noise**2 * self._nugget)

    def _for_outputs(self, by_point: Tensor) -> Tensor:
        return by_point[:, None] if self._outputs else by_point

    def _deviations(self, shares: Tensor) -> Tensor:
        """From the shares [m] of the variance."""
        return self._for_outputs(shares.sqrt()) * self.variance.sqrt()

    def covariance(self, x: Tensor) -> Tensor:
        """Of the errors of new runs at x, as [m, m]; the mean over the outputs."""
        _, explained, added = self._parts(x)
        scaled = x / self._lengths
        prior = self._kernel(squared_distances(scaled, scaled), 0)
        noise = (self._nugget * torch.ones_like(x[:, 0])).diag()
        return self.variance.mean() * (prior - explained @ explained.T + added @ added.T + noise)

    def leave_one_out(self) -> tuple[Tensor, Tensor]:
        """Each value less its prediction from the other runs, and that prediction's deviation.

        It takes no refit (Dubrule 1983). A run's slopes are left out with its value.
        """
        count, dims = self._points.shape
        inverse = self._inverse_factor
        of_trend = _solve(self._gram_factor, self._basis.T @ inverse)
        precision = inverse.T @ inverse - of_trend.T @ of_trend
        variances = 1 / precision.diagonal()[:count].clamp(min=_LEAST_VARIANCE)
        errors = self._weights[:count] * self._for_outputs(variances)
        for number in range(self._sloped):
            run = count - self._sloped + number
            rows = [run, *range(count + number * dims, count + (number + 1) * dims)]
            covariance = torch.linalg.pinv(precision[rows][:, rows], hermitian=True)
            errors[run] = covariance[0] @ self._weights[rows]
            variances[run] = covariance[0, 0].clamp(min=_LEAST_VARIANCE)
        return errors, self._deviations(variances)


def _trend(x: Tensor) -> Tensor:
    return torch.nn.functional.pad(x, (1, 0), value=1.0)


def _solve(factor: Tensor, columns: Tensor) -> Tensor:
    solved: Tensor = torch.linalg.solve_triangular(factor, columns, upper=False)
    return solved


def _cholesky(matrix: Tensor) -> Tensor:
    factor: Tensor
    factor, failed_at = torch.linalg.cholesky_ex(matrix)
    if failed_at:
        raise NotPositiveError
    return factor
