"""The four-node isoparametric element: its geometry, and the plane-stress law."""

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torchrel.checks import between, strict
from torchrel.errors import InputError
from torchrel.structures.elements.continuum import Continuum
from torchrel.structures.solvers.sparse import SparseSystem

CORNERS = ((-1.0, -1.0), (1.0, -1.0), (1.0, 1.0), (-1.0, 1.0))
GAUSS = tuple((a / math.sqrt(3), b / math.sqrt(3)) for a, b in CORNERS)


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


@strict
class Quadrilaterals(Continuum):
    """A mesh of quadrilaterals.

    Attributes:
        areas: of the elements.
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
        super().__init__(nodes, elements, supports, corners=4)
        self._sparse = SparseSystem(self.freedoms, solver)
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
