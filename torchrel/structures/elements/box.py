"""The bilinear square and the trilinear cube, with two Gauss points along each axis."""

import itertools
import math

import numpy as np

from torchrel.checks import between
from torchrel.structures.solvers.multigrid import corners_of
from torchrel.structures.tensors import Resident

_COMPONENTS = {
    2: [(0, 0), (1, 1), (0, 1)],
    3: [(0, 0), (1, 1), (2, 2), (0, 1), (1, 2), (2, 0)],
}


class Box:
    """The matrices of one element with the side `size`. A square is in plane stress.

    Attributes:
        stiffness: ∫ Bᵀ D B for a unit modulus and thickness.
        mass: ∫ Nᵀ N.
        stress: D B at the centre.
        stress_stiffness: ∫ ∇Nᵀ σ ∇N for each unit component of the stress.
    """

    def __init__(self, dims: int, size: float, poisson: float) -> None:
        law = _elasticity(dims, between(poisson, "poisson", -1, 0.5))
        points = np.array(list(itertools.product((-1, 1), repeat=dims))) / math.sqrt(3)
        weight = (size / 2) ** dims
        shapes, gradients = _shape_functions(points, size)
        strains = _strains(gradients)
        eye = np.eye(dims)

        self.stiffness = Resident(weight * (strains.mT @ law @ strains).sum(0))
        self.mass = Resident(weight * np.kron(shapes.T @ shapes, eye))
        self.stress = Resident(law @ _strains(_shape_functions(0 * points[:1], size)[1])[0])
        self.stress_stiffness = []
        for i, j in _COMPONENTS[dims]:
            product = gradients[:, i].T @ gradients[:, j]
            both_ways = product if i == j else product + product.T
            self.stress_stiffness.append(Resident(weight * np.kron(both_ways, eye)))


def _elasticity(dims: int, poisson: float) -> np.ndarray:
    shear = 1 / (2 + 2 * poisson)
    lame = 2 * shear * poisson / (1 - (dims - 1) * poisson)
    is_normal = np.array([i == j for i, j in _COMPONENTS[dims]])
    law: np.ndarray = np.diag(np.where(is_normal, 2 * shear, shear))
    law += lame * np.outer(is_normal, is_normal)
    return law


def _shape_functions(points: np.ndarray, size: float) -> tuple[np.ndarray, np.ndarray]:
    """N [points, corners] and ∇N [points, dims, corners], at natural coordinates."""
    signs = 2 * np.array(corners_of(points.shape[1])) - 1
    factors = (1 + signs * points[:, None]) / 2
    shapes = factors.prod(-1)
    return shapes, (shapes[..., None] * signs / (factors * size)).mT


def _strains(gradients: np.ndarray) -> np.ndarray:
    """B [points, components, corners × directions]."""
    count, dims, corners = gradients.shape
    strains = np.zeros((count, len(_COMPONENTS[dims]), corners, dims))
    for row, (i, j) in enumerate(_COMPONENTS[dims]):
        strains[:, row, :, i] = gradients[:, j]
        strains[:, row, :, j] = gradients[:, i]
    return strains.reshape(count, -1, corners * dims)
