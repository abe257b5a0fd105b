"""Plane stress on bilinear quadrilaterals."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

from torch import Tensor

from torchrel.checks import strict
from torchrel.errors import InputError
from torchrel.structures.quadrilateral import (
    GAUSS,
    At,
    Quadrilaterals,
    elasticity,
    strain_matrix,
    von_mises,
)


class PlaneState:
    """Results with the samples, or the load patterns, first."""

    def __init__(
        self, displacement: Tensor, compliance: Tensor, stress: Callable[[], Tensor]
    ) -> None:
        self.displacement = displacement
        """[..., nodes, 2]"""
        self.compliance = compliance
        """The work f·u."""
        self._stress = stress

    @functools.cached_property
    def stress(self) -> Tensor:
        """[..., elements, 3]: σxx, σyy and τxy at the centres."""
        return self._stress()

    @property
    def von_mises(self) -> Tensor:
        return von_mises(self.stress)


@strict
class PlaneStress(Quadrilaterals):
    """`elements` list four nodes each, counter-clockwise. K = E t ∫ Bᵀ D B dA, by 2 × 2 Gauss
    points.
    """

    def __init__(
        self,
        nodes: Any,
        elements: Any,
        supports: Mapping[Any, str],
        *,
        poisson: float = 0.3,
        solver: str = "auto",
    ) -> None:
        super().__init__(nodes, elements, supports, solver)
        if self.nodes.shape[1] != 2:
            raise InputError("PlaneStress takes nodes with two coordinates; for three use Shell")
        xy, law = self.nodes[self._on("elements", self.nodes)], elasticity(poisson, self.nodes)
        self._measure(xy)
        points = [At(xy, *point) for point in GAUSS]
        self._unit = sum(at.integrated(strain_matrix(at.gradient), law) for at in points)
        self._unit_stress = law @ strain_matrix(At(xy, 0, 0).gradient)

    @strict
    def solve(self, *, modulus: Any, thickness: Any = 1.0, loads: Any) -> PlaneState:
        """Properties are numbers or tensors [..., elements]; `loads` are as for a truss."""
        e, t, force = self._arguments(modulus, thickness, loads)
        u = self._sparse.solve([((e * t)[..., 0], self._on("_unit", force))], force)
        return PlaneState(
            u.unflatten(-1, (-1, 2)),
            (force * u).sum(-1),
            lambda: e * self._at_centres("_unit_stress", u),
        )
