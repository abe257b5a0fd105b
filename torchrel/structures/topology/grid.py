"""A grid of equal elements, and the densities on it: regions, symmetry, filter and projection."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrel.checks import between, real_tensor
from torchrel.errors import InputError
from torchrel.structures.elements.continuum import Continuum
from torchrel.structures.mesh import Mesh
from torchrel.structures.solvers.multigrid import corners_of
from torchrel.structures.tensors import Resident, onto
from torchrel.structures.topology.interpolation import heaviside, without_negative_rounding

_FAST_SIZE = 16  # a Fourier transform is fast on multiples of it


class Grid(Continuum):
    """A field has the grid's `shape` on its last axes, and any samples before them.

    Attributes:
        centres: of the elements, [*shape, dims], as the points of a `RandomField`.
    """

    shape: tuple[int, ...]

    def _lay_out(
        self, shape: tuple[int, ...], size: float, regions: Mapping[str, Any], symmetry: str
    ) -> tuple[dict[tuple[int, ...], list[float]], np.ndarray]:
        """Set the regions. Returns the nodes by label, and the elements by their nodes' numbers."""
        self.shape = shape
        self._size = between(size, "size")
        self._axes = tuple(range(-len(shape), 0))
        self.centres = torch.from_numpy((np.moveaxis(np.indices(shape), 0, -1) + 0.5) * size)
        self._mask, solid, void = (self._region(regions[k], k) for k in ("mask", "solid", "void"))
        if (solid & void).any():
            raise InputError("the solid and the void regions overlap; make them distinct")
        if not self._mask.any():
            raise InputError("the mask leaves no element; make it true where there is material")
        self._mirrors = self._mirror_axes(symmetry, [self._mask, solid, void])
        self._cells = Resident(np.flatnonzero(self._mask))
        self._inside = Resident(self._mask)
        self._empty = Resident(void | ~self._mask)
        self._full = Resident(solid)

        lattice = [count + 1 for count in shape]
        corners = np.argwhere(self._mask)[:, None] + np.array(corners_of(len(shape)))
        places = np.ravel_multi_index(tuple(np.moveaxis(corners, -1, 0)), lattice)
        used, elements = np.unique(places, return_inverse=True)
        self._lattice_places = np.stack(np.unravel_index(used, lattice), 1)
        labels = map(tuple, self._lattice_places.tolist())
        nodes = dict(zip(labels, (self._lattice_places * self._size).tolist(), strict=True))
        return nodes, elements.reshape(places.shape)

    def _numbered(self, elements: Any, corners: int) -> np.ndarray:
        return np.asarray(elements)

    def _region(self, given: Any, name: str) -> np.ndarray:
        coordinates = np.moveaxis(self.centres.numpy(), -1, 0)
        region = np.asarray(given(*coordinates) if callable(given) else given)
        if region.dtype != bool or region.shape not in ((), self.shape):
            raise InputError(f"{name} must be true or false for each of the {self.shape} elements")
        return np.broadcast_to(region, self.shape).copy()

    def _mirror_axes(self, symmetry: str, regions: list[np.ndarray]) -> list[int]:
        axes = dict(zip("xyz", self._axes, strict=False))
        if not isinstance(symmetry, str) or not set(symmetry) <= set(axes):
            raise InputError(f"symmetry names axes among {''.join(axes)!r}, not {symmetry!r}")
        for name in symmetry:
            if any((region != np.flip(region, axes[name])).any() for region in regions):
                raise InputError(
                    f"the mask or a passive region is not symmetric in {name}; mirror it too, or "
                    "drop that symmetry"
                )
        return [axes[name] for name in symmetry]

    def _require_field(self, values: Tensor, name: str) -> None:
        if values.shape[-len(self.shape) :] != self.shape:
            raise InputError(
                f"{name} has the shape {tuple(values.shape)}, but the domain has {self.shape}; "
                f"for one value in each sample, add {len(self.shape)} axes of size 1"
            )

    def _per_element(self, values: Any, name: str) -> Any:
        """A field as [..., elements]. A number, or a vector of the elements, is left as it is."""
        if not isinstance(values, Tensor) or values.dim() < 2:
            return values
        if values.shape[-len(self.shape) :] == (1,) * len(self.shape):
            return values.flatten(-len(self.shape))
        self._require_field(values, name)
        return values.flatten(-len(self.shape))[..., self._cells.on(values)]

    def on_grid(self, values: Tensor) -> Tensor:
        """Results [..., elements], such as `state.von_mises`, as a field. It is 0 off the mask."""
        if values.shape[-1:] != (len(self.elements),):
            raise InputError(
                f"on_grid takes the {len(self.elements)} elements on the last axis, not the shape "
                f"{tuple(values.shape)}"
            )
        flat = values.new_zeros(*values.shape[:-1], math.prod(self.shape))
        return torch.unflatten(flat.index_copy(-1, self._cells.on(values), values), -1, self.shape)

    def filter(
        self, x: Tensor, radius: float, kernel: Callable[[Tensor], Tensor] = lambda r: 1 - r
    ) -> Tensor:
        """The mean of x around each element, weighted by `kernel(distance/radius)`, or a cone."""
        self._require_field(x, "the density")
        reach = math.ceil(between(radius, "radius") / self._size)
        line = torch.arange(-reach, reach + 1, dtype=x.dtype, device=x.device) * self._size / radius
        offsets = torch.meshgrid([line] * len(self.shape), indexing="ij")
        distance = torch.stack(offsets).norm(dim=0)
        padded = [_FAST_SIZE * math.ceil((n + 2 * reach) / _FAST_SIZE) for n in self.shape]
        weights = torch.fft.rfftn(torch.where(distance < 1, kernel(distance), 0.0), padded)
        inner: Any = (..., *(slice(reach, reach + count) for count in self.shape))
        mask = self._inside.on(x)

        def blurred(field: Tensor) -> Tensor:
            full: Tensor = torch.fft.irfftn(torch.fft.rfftn(field, padded) * weights, padded)
            return full[inner]

        filtered = blurred(x * mask) / torch.where(mask, blurred(mask.to(x)), 1.0) * mask
        return without_negative_rounding(filtered)

    def mirrored(self, x: Tensor) -> Tensor:
        """The mean of x and its images under the domain's `symmetry`."""
        for axis in self._mirrors:
            x = (x + x.flip(axis)) / 2
        return x

    def passive(self, density: Tensor) -> Tensor:
        """The density with its passive regions set."""
        self._require_field(density, "the density")
        filled = torch.where(self._full.on(density), 1.0, density)
        return torch.where(self._empty.on(density), 0.0, filled)

    def density(
        self, x: Tensor, radius: float, sharpness: float = 0.0, threshold: Any = 0.5
    ) -> Tensor:
        """The physical density of the variables x: mirrored, filtered, projected and passive.

        A random `threshold` is manufacturing error: [samples], or a field for each sample.
        """
        smooth = self.filter(self.passive(self.mirrored(x)), radius)
        smooth = smooth + (smooth.detach().clamp(0, 1) - smooth.detach())  # rounding aside
        if not isinstance(threshold, int | float):
            threshold = onto(real_tensor(threshold, "threshold"), smooth)
            if threshold.dim() == 1:
                threshold = threshold.reshape(-1, *(1 for _ in self.shape))
            self._per_element(threshold, "threshold")
        return self.passive(heaviside(smooth, sharpness, threshold))

    def volume(self, density: Tensor) -> Tensor:
        """The share of the domain that is filled."""
        share: Tensor = self._per_element(density, "the density").mean(-1)
        return share

    def mesh(self, displacement: Any = None, **fields: Any) -> Mesh:
        on_grid = {k: v for k, v in fields.items() if getattr(v, "shape", ()) == self.shape}
        return super().mesh(
            displacement, **(fields | {k: self._per_element(v, k) for k, v in on_grid.items()})
        )
