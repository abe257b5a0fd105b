"""Limit states in standard normal space, many at a time, with their derivatives."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchrel.engine.instance import Instance
from torchrel.errors import GradientError

Array = NDArray[np.float64]
Index = NDArray[np.intp]

_STEP = 1e-4  # in standard deviations: large enough for a model in single precision
_TOLERANCE = 1e-6  # of a search, likewise
_ROUGH_TOLERANCE = 1e-3


@dataclass(frozen=True)
class Surfaces:
    """`margins(u, which)` is the limit state numbered `which[i]` at the point `u[i]`."""

    margins: Callable[[Tensor, Index], Tensor]
    dims: int
    device: torch.device
    tolerance: float
    by_differences: bool = False
    """Whether `linearize` takes forward differences, for a model that autograd cannot follow."""
    is_outside: bool = False
    """Whether the model is outside torch, so that each derivative costs more runs."""

    @staticmethod
    def of(instance: Instance) -> "Surfaces":
        """One for each mode, in the space of the inputs and that mode's own capacity."""

        def margins(u: Tensor, which: Index) -> Tensor:
            modes = torch.from_numpy(which).to(instance.device)
            return own_margins(instance, u).gather(0, modes[None])[0]

        instance.warm()
        return Surfaces(
            margins,
            own_dims(instance),
            instance.device,
            search_tolerance(instance),
            is_outside=instance.evaluator.takes_differences,
        )

    def tensor(self, values: np.ndarray) -> Tensor:
        return torch.from_numpy(np.ascontiguousarray(values)).to(self.device)

    def values(self, u: Array, which: Index) -> Array:
        with torch.no_grad():
            return array(self.margins(self.tensor(u), which))

    def linearize(self, u: Array, which: Index) -> tuple[Array, Array]:
        if self.by_differences:
            steps = _STEP * np.r_[np.zeros((1, self.dims)), np.eye(self.dims)]
            values = np.stack([self.values(u + step, which) for step in steps], 1)
            with np.errstate(invalid="ignore"):
                return values[:, 0], (values[:, 1:] - values[:, :1]) / _STEP
        g, gradient = self.slopes(self.tensor(u).requires_grad_(), which, differentiable=False)
        return array(g), array(gradient)

    def slopes(self, u: Tensor, which: Index, differentiable: bool) -> tuple[Tensor, Tensor]:
        with torch.enable_grad():
            g = self.margins(u, which)
            return g, gradient_of(g, u, differentiable)

    def second_order(self, u: Tensor, which: Index, differentiable: bool) -> tuple[Tensor, Tensor]:
        """The gradients [n, dims] and the Hessians [n, dims, dims]."""
        with torch.enable_grad():
            u = u if u.requires_grad else u.clone().requires_grad_()
            gradient = self.slopes(u, which, differentiable=True)[1]
            try:
                columns = [gradient_of(column, u, differentiable) for column in gradient.unbind(1)]
            except (RuntimeError, NotImplementedError) as error:
                raise GradientError(
                    f"the model has no second derivatives ({str(error)[:80]}); use method 'auto'"
                ) from error
        hessian = torch.stack(columns, 1)
        return gradient if differentiable else gradient.detach(), (hessian + hessian.mT) / 2


def gradient_of(values: Tensor, u: Tensor, differentiable: bool) -> Tensor:
    if not values.requires_grad:
        return torch.zeros_like(u)
    (gradient,) = torch.autograd.grad(
        values.sum(), u, retain_graph=True, create_graph=differentiable, allow_unused=True
    )
    return torch.zeros_like(u) if gradient is None else gradient


def array(tensor: Tensor) -> Array:
    return tensor.detach().cpu().numpy()


def search_tolerance(instance: Instance) -> float:
    """Finite differences and single precision cannot be driven as far as exact gradients."""
    return _ROUGH_TOLERANCE if instance.is_rough else _TOLERANCE


def own_dims(instance: Instance) -> int:
    return instance.inputs.dims + min(instance.capacities.dims, 1)


def own_margins(instance: Instance, u: Tensor) -> Tensor:
    """Every mode's margin [modes, n], each taking u's last entry as its own capacity's."""
    capacity, response = own_sides(instance, u)
    return capacity - response if instance.statement.separates else -response


def own_sides(instance: Instance, u: Tensor) -> tuple[Tensor, Tensor]:
    """The capacities and the responses behind `own_margins`."""
    x = instance.inputs.from_normal(u[:, : instance.inputs.dims])
    response = instance.respond_far_out(x, len(u))
    if not instance.statement.separates:
        return response.new_zeros(()).expand_as(response), response
    last = u[:, -1] if instance.capacities.dims else u.new_zeros(len(u))
    return instance.capacities.from_normal(last.expand(len(response), -1)), response


def in_joint_space(instance: Instance, vectors: Tensor, modes: Index) -> Tensor:
    """Vectors [..., n, own dims] of the modes' own spaces, with each capacity in its own column."""
    input_dims = instance.inputs.dims
    capacities = instance.capacities
    if not capacities.dims:
        return vectors
    columns = np.array(capacities.variable)[modes, None] == np.arange(capacities.dims)
    placed = vectors[..., input_dims:] * torch.from_numpy(columns).to(vectors)
    return torch.cat([vectors[..., :input_dims], placed], -1)
