"""The parts of density-based topology optimization, each a plain function that can be replaced."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrel.checks import between, strict, whole_number
from torchrel.errors import InputError
from torchrel.structures.elements.plane_stress import PlaneState, PlaneStress
from torchrel.structures.mesh import Mesh
from torchrel.structures.tensors import Resident


def simp(density: Tensor, penalty: Any = 3.0, floor: float = 1e-9) -> Tensor:
    """The modulus as a share of the solid's: floor + (1 - floor) ρᵖ (Bendsøe 1989)."""
    share: Tensor = floor + (1 - floor) * density**penalty
    return share


def heaviside(density: Tensor, sharpness: float, threshold: float = 0.5) -> Tensor:
    """A smooth step from 0 to 1 (Wang, Lazarov and Sigmund 2011). Sharpness 0 changes nothing."""
    if not sharpness:
        return density
    below = math.tanh(sharpness * threshold)
    return (below + torch.tanh(sharpness * (density - threshold))) / (
        below + math.tanh(sharpness * (1 - threshold))
    )


@strict
class Domain(PlaneStress):
    """`columns` × `rows` squares of the side `size`. Node (i, j) lies at (i·size, j·size).

    Densities and moduli are tensors [columns, rows]. A region is a boolean array of that shape, or
    a function of the elements' centres x and y that gives one.

    Args:
        mask: the region that has elements; by default all.
        solid, void: passive regions, whose density stays 1 or 0.
    """

    def __init__(
        self,
        columns: int,
        rows: int,
        *,
        supports: Mapping[Any, str],
        size: float = 1.0,
        mask: Any = True,
        solid: Any = False,
        void: Any = False,
        poisson: float = 0.3,
        solver: str = "auto",
    ) -> None:
        self.shape = whole_number(columns, "columns"), whole_number(rows, "rows")
        self._size = between(size, "size")
        self._mask, self._solid, self._void = (
            self._region(*pair) for pair in ((mask, "mask"), (solid, "solid"), (void, "void"))
        )
        if (self._solid & self._void).any():
            raise InputError("the solid and the void regions overlap; make them distinct")
        cells = np.argwhere(self._mask).tolist()
        elements = [((i, j), (i + 1, j), (i + 1, j + 1), (i, j + 1)) for i, j in cells]
        nodes = {
            node: (node[0] * size, node[1] * size)
            for node in sorted({n for cell in elements for n in cell})
        }
        super().__init__(nodes, elements, supports, poisson=poisson, solver=solver)
        self._cells = Resident(np.flatnonzero(self._mask))
        self._inside = Resident(self._mask)
        self._empty = Resident(self._void | ~self._mask)
        self._full = Resident(self._solid)

    def _region(self, given: Any, name: str) -> np.ndarray:
        x, y = (np.indices(self.shape) + 0.5) * self._size
        region = np.asarray(given(x, y) if callable(given) else given)
        if region.dtype != bool or region.shape not in ((), self.shape):
            raise InputError(f"{name} must be true or false for each of the {self.shape} elements")
        return np.broadcast_to(region, self.shape).copy()

    def _per_element(self, values: Any, name: str) -> Any:
        if not isinstance(values, Tensor) or values.dim() < 2:
            return values
        if values.shape[-2:] != self.shape:
            raise InputError(
                f"{name} has the shape {tuple(values.shape)}, but the domain has {self.shape}"
            )
        return values.flatten(-2)[..., self._cells.on(values)]

    def filter(
        self, x: Tensor, radius: float, kernel: Callable[[Tensor], Tensor] = lambda r: 1 - r
    ) -> Tensor:
        """The mean of x around each element, weighted by `kernel(distance/radius)`, or a cone."""
        self._per_element(x, "the density")
        reach = math.ceil(between(radius, "radius") / self._size)
        offsets = (
            torch.arange(-reach, reach + 1, dtype=x.dtype, device=x.device) * self._size / radius
        )
        distance = torch.hypot(offsets[:, None], offsets)
        weights = torch.where(distance < 1, kernel(distance), 0.0)
        mask = self._inside.on(x)
        padded = [16 * math.ceil((n + 2 * reach) / 16) for n in self.shape]

        def blurred(field: Tensor) -> Tensor:
            full = torch.fft.irfft2(
                torch.fft.rfft2(field, padded) * torch.fft.rfft2(weights, padded), padded
            )
            inside: Tensor = full[..., reach : reach + self.shape[0], reach : reach + self.shape[1]]
            return inside

        return blurred(x * mask) / torch.where(mask, blurred(mask.to(x)), 1.0) * mask

    def passive(self, density: Tensor) -> Tensor:
        """The density with its passive regions set."""
        self._per_element(density, "the density")
        filled = torch.where(self._full.on(density), 1.0, density)
        return torch.where(self._empty.on(density), 0.0, filled)

    def density(self, x: Tensor, radius: float, sharpness: float = 0.0) -> Tensor:
        """The physical density of the variables x: filtered, projected, and passive where due."""
        smooth = self.filter(self.passive(x), radius)
        smooth = smooth + (smooth.detach().clamp(0, 1) - smooth.detach())  # rounding aside
        return self.passive(heaviside(smooth, sharpness))

    def volume(self, density: Tensor) -> Tensor:
        """The share of the domain that is filled."""
        share: Tensor = self._per_element(density, "the density").mean(-1)
        return share

    @strict
    def solve(self, *, modulus: Any, thickness: Any = 1.0, loads: Any) -> PlaneState:
        """As for `PlaneStress`, with properties as [columns, rows] and loads on nodes (i, j)."""
        modulus = self._per_element(modulus, "modulus")
        thickness = self._per_element(thickness, "thickness")
        return super().solve(modulus=modulus, thickness=thickness, loads=loads)

    def mesh(self, displacement: Any = None, **fields: Any) -> Mesh:
        on_grid = {k: v for k, v in fields.items() if getattr(v, "shape", ()) == self.shape}
        return super().mesh(
            displacement, **(fields | {k: self._per_element(v, k) for k, v in on_grid.items()})
        )
