"""Plane stress on bilinear quadrilaterals."""

from typing import Any

import torch
from torch import Tensor

from torchrel.checks import strict
from torchrel.errors import InputError
from torchrel.structures.elements.continuum import SolidState
from torchrel.structures.elements.quadrilateral import (
    GAUSS,
    At,
    Quadrilaterals,
    strain_matrix,
)
from torchrel.structures.solvers.stability import require_no_hinge
from torchrel.structures.tensors import Resident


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
    def solve(
        self, *, modulus: Any, thickness: Any = 1.0, loads: Any, springs: Any = None
    ) -> SolidState:
        """Properties are numbers or tensors [..., elements]; `loads` are as for a truss.

        `springs` go to the ground, and have the form of loads: `{node: (kx, ky)}`.
        """
        sheet = self._solve(modulus, thickness, loads, springs)
        return SolidState(
            sheet, 2, lambda: self._at_centres(self._unit_stress, sheet.modulus, sheet)
        )
