"""What plates, shells and solids share: elements that give their stiffness matrices."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchrel.devices import may_inspect
from torchrel.errors import InputError
from torchrel.footprint import note_values
from torchrel.structures.loads import Loads
from torchrel.structures.solvers.refinement import ROUNDING, TOLERATED, worst
from torchrel.structures.solvers.sparse import SparseSystem
from torchrel.structures.structure import Structure
from torchrel.structures.tensors import (
    Resident,
    common,
    common_factor,
    onto,
    precision_of,
)

_STRESS_BOUND = 10  # the rounding of a sum is seldom a tenth of its bound


def von_mises(stress: Tensor) -> Tensor:
    """Of (σxx, σyy, τxy), or (σxx, σyy, σzz, τxy, τyz, τzx), on the last axis."""
    if stress.shape[-1:] not in ((3,), (6,)):
        raise InputError(
            "von_mises takes 3 or 6 components on the last axis, not the shape "
            f"{tuple(stress.shape)}"
        )
    xx, yy, *shears = stress.unbind(-1)
    if len(shears) > 1:  # a pressure changes nothing
        zz = shears.pop(0)
        xx = xx - zz
        yy = yy - zz
    square = torch.addcmul((xx - yy).square(), xx, yy)
    for shear in shears:
        square = torch.addcmul(square, shear, shear, value=3)
    least = torch.finfo(stress.dtype).tiny ** 0.5  # so that the root has derivatives at zero
    equivalent: Tensor = square.clamp(min=least).sqrt() - least**0.5
    return equivalent


@dataclass(frozen=True)
class Sheet:
    """A solved mesh. The displacements and the loads are [..., degrees of freedom]."""

    modulus: Tensor
    """[..., elements], like the `thickness`."""
    thickness: Tensor
    loads: Tensor
    displacements: Tensor
    precision: torch.dtype


class SolidState:
    """Results with the samples, or the load patterns, first."""

    def __init__(self, sheet: Sheet, dims: int, stress: Callable[[], Tensor]) -> None:
        self.displacement = sheet.displacements.unflatten(-1, (-1, dims)).to(sheet.precision)
        """[..., nodes, directions]"""
        self.compliance = (sheet.loads * sheet.displacements).sum(-1).to(sheet.precision)
        """The work f·u."""
        self._sheet = sheet
        self._stress = stress

    @functools.cached_property
    def stress(self) -> Tensor:
        """[..., elements, components] at the centres, in the order that `von_mises` takes."""
        return self._stress().to(self._sheet.precision)

    @property
    def von_mises(self) -> Tensor:
        return von_mises(self.stress)


class Continuum(Structure):
    """A mesh whose element matrices are E Σ tⁿ Kₙ over a few powers n of the thickness."""

    _matrices: dict[int, Resident]
    """Kₙ by the power: [elements, k, k], or [k, k] if the elements are alike."""
    _sparse: SparseSystem

    @functools.cached_property
    def _element_dofs(self) -> Resident:
        return Resident(self.freedoms.of_elements)

    def _solve(self, modulus: Any, thickness: Any, loads: Any, springs: Any = None) -> Sheet:
        """A sample with a property that is not positive gives NaN."""
        given = [self._property(modulus, "modulus"), self._property(thickness, "thickness")]
        force = Loads.parse(self, loads).dense(len(self.freedoms))
        grounded = self._springs(springs)
        like = common(*given, force, *([] if grounded is None else [grounded]))
        precision = precision_of(*given, force)
        e, t = (onto(torch.where(value > 0, value, torch.nan), like) for value in given)
        force = onto(force, like)

        note_values(self.freedoms.of_elements.size)
        factor, relative = common_factor(e) if grounded is None else (None, e)
        terms = [(relative * t**power, matrix.on(like)) for power, matrix in self._matrices.items()]
        u = self._sparse.solve(terms, force, None if grounded is None else onto(grounded, like))
        return Sheet(e, t, force, u if factor is None else u / factor[..., None], precision)

    def _applied(self, operator: Tensor, displacements: Tensor) -> Tensor:
        """S uₑ as [..., elements, rows], for S [elements, rows, k] or [rows, k]."""
        moved = displacements[..., self._element_dofs.on(operator)]
        if operator.dim() == 2:
            return moved @ operator.T
        return torch.einsum("eik,...ek->...ei", operator, moved)

    def _at_centres(self, operator: Resident, scale: Tensor, sheet: Sheet) -> Tensor:
        """The stresses `scale` × S uₑ, as [..., elements, components].

        In a stiff part that moves far, they are small differences that rounding can swamp.
        """
        matrices = operator.on(sheet.displacements)
        stress = scale[..., None] * self._applied(matrices, sheet.displacements)
        if may_inspect(stress):
            with torch.no_grad():
                largest_row = matrices.abs().amax(-2, keepdim=True)
                summed = self._applied(largest_row, sheet.displacements.abs())[..., 0]
                of_loads = sheet.loads.abs().amax(-1) / self._section(sheet)
                largest = torch.maximum(stress.abs().amax((-2, -1)), of_loads)
                errors = (ROUNDING * scale * summed / largest[..., None]).nan_to_num(0.0)
            error, element = worst(errors)
            if error > _STRESS_BOUND * TOLERATED:
                raise self.freedoms.unresolved(element)
        return stress

    def _section(self, sheet: Sheet) -> Tensor | float:
        """About the largest area that carries the loads."""
        return sheet.thickness.max() * self.freedoms.extent
