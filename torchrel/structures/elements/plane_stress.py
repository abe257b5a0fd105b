"""Plane stress on bilinear quadrilaterals."""

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchrel.checks import strict
from torchrel.errors import InputError
from torchrel.structures.elements.quadrilateral import (
    GAUSS,
    At,
    Quadrilaterals,
    strain_matrix,
    von_mises,
)
from torchrel.structures.solvers.stability import require_no_hinge
from torchrel.structures.tensors import Resident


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


class PlaneStress(Quadrilaterals):
    """`elements` list four nodes each, counter-clockwise.

    K = E t ∫ Bᵀ D B dA, by 2 × 2 Gauss points.
    """

    def _formulate(self, corners: Tensor, law: Tensor) -> None:
        if self.nodes.shape[1] != 2:
            raise InputError("PlaneStress takes nodes with two coordinates; for three use Shell")
        self._measure(corners)
        require_no_hinge(self.freedoms)
        points = [At(corners, *point) for point in GAUSS]
        parts = [at.integrated(strain_matrix(at.gradient), law) for at in points]
        self._matrices = {1: Resident(torch.stack(parts).sum(0))}
        self._unit_stress = Resident(law @ strain_matrix(At(corners, 0, 0).gradient))

    @strict
    def solve(self, *, modulus: Any, thickness: Any = 1.0, loads: Any) -> PlaneState:
        """Properties are numbers or tensors [..., elements]; `loads` are as for a truss."""
        sheet = self._solve(modulus, thickness, loads)
        return PlaneState(
            sheet.displacements.unflatten(-1, (-1, 2)).to(sheet.precision),
            (sheet.loads * sheet.displacements).sum(-1).to(sheet.precision),
            lambda: self._at_centres(self._unit_stress, sheet.modulus, sheet).to(sheet.precision),
        )
