"""A Gaussian process with a linear trend: universal kriging (Sacks et al. 1989).

y(x) = f(x)ᵀb + σ Z(x), where f = (1, x) and Z has the correlation matrix R at the observations.
With R = L Lᵀ, b is the least-squares fit of L⁻¹y on L⁻¹F, and σ² the mean square of what is left.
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
    """Conditioned on `values` [n] at `points` [n, dims], and on `slopes` at the last of those.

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
        observed = torch.cat([values, (slopes * lengths).flatten()])
        of_slopes = torch.nn.functional.pad(lengths.diag(), (1, 0)).repeat(self._sloped, 1)
        basis = torch.cat([_trend(points), of_slopes])

        correlation = among(self._kernel, self._points, self._sloped)
        self._factor = _cholesky(correlation + (nugget * torch.ones_like(observed)).diag())
        whitened = _solve(self._factor, torch.column_stack([basis, observed]))
        self._basis = whitened[:, :-1]
        gram = self._basis.T @ self._basis
        self._gram_factor = _cholesky(gram + (_RIDGE * gram.diagonal() + _RIDGE).diag())
        fitted = torch.cholesky_solve(self._basis.T @ whitened[:, -1:], self._gram_factor)
        self._coefficients = fitted[:, 0]
        self._residual = whitened[:, -1] - self._basis @ self._coefficients
        self.freedom = max(len(observed) - basis.shape[1], 1)
        """The degrees of freedom of `variance`."""
        self.variance = self._residual.square().sum() / self.freedom + _LEAST_VARIANCE

    def misfit(self) -> Tensor:
        """The negative logarithm of the restricted likelihood, but for a constant."""
        determinants = (
            self._factor.diagonal().log().sum() + self._gram_factor.diagonal().log().sum()
        )
        scaling = self._sloped * self._lengths.log().sum()
        return self.freedom / 2 * self.variance.log() + determinants - scaling

    @functools.cached_property
    def _weights(self) -> Tensor:
        """R⁻¹(y - F b)"""
        weights: Tensor = torch.linalg.solve_triangular(
            self._factor.T, self._residual[:, None], upper=True
        )
        return weights[:, 0]

    @functools.cached_property
    def _inverse_factor(self) -> Tensor:
        return _solve(self._factor, torch.ones_like(self._residual).diag())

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

    def predict(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and the standard deviation of a new run at x, noise included."""
        means = []
        shares = []
        for block in self._blocks(x):
            mean, explained, added = self._parts(block)
            means.append(mean)
            shares.append((1 - explained.square().sum(1) + added.square().sum(1)).clamp(min=0))
        return torch.cat(means), (self.variance * (torch.cat(shares) + self._nugget)).sqrt()

    def covariance(self, x: Tensor) -> Tensor:
        """Of the errors of new runs at x, as [m, m]."""
        _, explained, added = self._parts(x)
        scaled = x / self._lengths
        prior = self._kernel(squared_distances(scaled, scaled), 0)
        noise = (self._nugget * torch.ones_like(x[:, 0])).diag()
        return self.variance * (prior - explained @ explained.T + added @ added.T + noise)

    def leave_one_out(self) -> tuple[Tensor, Tensor]:
        """Each value less its prediction from the other runs, and that prediction's deviation.

        It takes no refit (Dubrule 1983). A run's slopes are left out with its value.
        """
        count, dims = self._points.shape
        inverse = self._inverse_factor
        of_trend = _solve(self._gram_factor, self._basis.T @ inverse)
        precision = inverse.T @ inverse - of_trend.T @ of_trend
        variances = 1 / precision.diagonal()[:count].clamp(min=_LEAST_VARIANCE)
        errors = self._weights[:count] * variances
        for number in range(self._sloped):
            run = count - self._sloped + number
            own = [run, *range(count + number * dims, count + (number + 1) * dims)]
            covariance = torch.linalg.pinv(precision[own][:, own], hermitian=True)
            errors[run] = covariance[0] @ self._weights[own]
            variances[run] = covariance[0, 0].clamp(min=_LEAST_VARIANCE)
        return errors, (self.variance * variances).sqrt()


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
