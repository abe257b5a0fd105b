"""The four-node isoparametric element: its geometry, and the plane-stress law."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchrel.checks import between, strict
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
    may_inspect,
    onto,
    precision_of,
)

CORNERS = ((-1.0, -1.0), (1.0, -1.0), (1.0, 1.0), (-1.0, 1.0))
GAUSS = tuple((a / math.sqrt(3), b / math.sqrt(3)) for a, b in CORNERS)

_STRESS_BOUND = 10  # the rounding of a sum is seldom a tenth of its bound


class At:
    """The shape functions at (ξ, η) of elements with the corners `xy` [elements, 4, 2]."""

    def __init__(self, xy: Tensor, xi: float, eta: float) -> None:
        self.shape = xy.new_tensor([(1 + a * xi) * (1 + b * eta) / 4 for a, b in CORNERS])
        self.natural = xy.new_tensor(
            [[a * (1 + b * eta) / 4, b * (1 + a * xi) / 4] for a, b in CORNERS]
        ).T
        self.jacobian = self.natural @ xy
        a, b, c, d = self.jacobian.flatten(1).unbind(1)
        self.area = a * d - b * c
        self.inverse = (
            torch.stack([d, -b, -c, a], 1).unflatten(1, (2, 2)) / self.area[:, None, None]
        )
        self.gradient = self.inverse @ self.natural
        """[elements, 2, 4]"""

    def integrated(self, strain: Tensor, law: Tensor) -> Tensor:
        """This Gauss point's part of ∫ Bᵀ D B dA."""
        return strain.mT @ law @ strain * self.area[:, None, None]


def strain_matrix(gradient: Tensor) -> Tensor:
    """(εxx, εyy, γxy) from (u, v) at each node, given the shape functions' gradient."""
    x, y = gradient.unbind(1)
    o = torch.zeros_like(x)
    return torch.stack([torch.stack(pair, -1).flatten(1) for pair in ((x, o), (o, y), (y, x))], 1)


def elasticity(poisson: float, like: Tensor) -> Tensor:
    """Plane stress, for a unit modulus."""
    nu = between(poisson, "poisson", -1, 0.5)
    return like.new_tensor([[1, nu, 0], [nu, 1, 0], [0, 0, (1 - nu) / 2]]) / (1 - nu**2)


def von_mises(stress: Tensor) -> Tensor:
    """Of (σxx, σyy, τxy) on the last axis, as a norm, whose gradient at zero is zero."""
    xx, yy, xy = stress.unbind(-1)
    parts = torch.stack([(xx + yy) / 2, math.sqrt(0.75) * (xx - yy), math.sqrt(3) * xy], -1)
    equivalent: Tensor = torch.linalg.vector_norm(parts, dim=-1)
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


@strict
class Quadrilaterals(Structure):
    """A mesh of quadrilaterals, whose element matrices are E Σ tⁿ Kₙ over a few powers n.

    Attributes:
        areas: of the elements.
    """

    _matrices: dict[int, Resident]
    """Kₙ [elements, k, k] by the power of the thickness."""

    def __init__(
        self,
        nodes: Any,
        elements: Any,
        supports: Mapping[Any, str],
        *,
        poisson: float = 0.3,
        solver: str = "auto",
    ) -> None:
        super().__init__(nodes, elements, supports, corners=4)
        self._sparse = SparseSystem(self.freedoms, solver)
        self._element_dofs = Resident(self.freedoms.of_elements)
        self._formulate(self.nodes[self._corners.on(self.nodes)], elasticity(poisson, self.nodes))

    def _formulate(self, corners: Tensor, law: Tensor) -> None:
        """Set the element matrices, from the `corners` [elements, 4, 2 or 3]."""
        raise NotImplementedError

    def _measure(self, xy: Tensor) -> None:
        turns = torch.stack([At(xy.detach(), *corner).area for corner in CORNERS])
        if not (turns > 0).all():
            element = int((~(turns > 0).all(0)).nonzero()[0])
            corners = [self._labels[node] for node in self.elements[element]]
            raise InputError(
                f"element {element}, with the nodes {corners}, is inverted or not convex; list its "
                "nodes in order, counter-clockwise"
            )
        self.areas = 4 * At(xy, 0, 0).area

    def _solve(self, modulus: Any, thickness: Any, loads: Any) -> Sheet:
        """A sample with a property that is not positive gives NaN."""
        given = [self._property(modulus, "modulus"), self._property(thickness, "thickness")]
        force = Loads.parse(self, loads).dense(len(self.freedoms))
        like = common(*given, force)
        precision = precision_of(*given, force)
        e, t = (onto(torch.where(value > 0, value, torch.nan), like) for value in given)
        force = onto(force, like)

        note_values(self.freedoms.of_elements.size)
        factor, own = common_factor(e)
        terms = [(own * t**power, matrix.on(like)) for power, matrix in self._matrices.items()]
        u = self._sparse.solve(terms, force)
        return Sheet(e, t, force, u if factor is None else u / factor[..., None], precision)

    def _at_centres(self, operator: Resident, scale: Tensor, sheet: Sheet) -> Tensor:
        """The stresses `scale` × S uₑ, as [..., elements, 3], for an `operator` S [elements, 3, k].

        In a stiff part that moves far, they are small differences that rounding can swamp.
        """
        matrices = operator.on(sheet.displacements)
        moved = sheet.displacements[..., self._element_dofs.on(matrices)]
        stress = scale[..., None] * torch.einsum("eik,...ek->...ei", matrices, moved)
        if may_inspect(stress):
            with torch.no_grad():
                summed = torch.einsum("ek,...ek->...e", matrices.abs().amax(1), moved.abs())
                section = sheet.thickness.max() * self.freedoms.extent
                of_loads = sheet.loads.abs().amax(-1) / section
                largest = torch.maximum(stress.abs().amax((-2, -1)), of_loads)
                errors = (ROUNDING * scale * summed / largest[..., None]).nan_to_num(0.0)
            error, element = worst(errors)
            if error > _STRESS_BOUND * TOLERATED:
                raise self.freedoms.unresolved(element)
        return stress
