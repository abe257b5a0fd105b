"""What trusses and frames share: straight members between two nodes."""

import functools
from typing import Any

import torch
from torch import Tensor

from torchrel.checks import unbatched
from torchrel.errors import InputError
from torchrel.structures.elements.element import Element
from torchrel.structures.solvers.eigen import Matrix, largest_eigenvalues
from torchrel.structures.solvers.sparse import SparseSystem
from torchrel.structures.tensors import Resident, common, common_factor, onto


class Bars(Element):
    _element = "member"

    def _require_sound_geometry(self) -> None:
        self.lengths = self.geometry(self.nodes)[0]
        if not (unbatched(self.lengths) > 0).all():
            member = int((unbatched(self.lengths) <= 0).nonzero()[0, -1])
            raise InputError(f"member {member} joins two nodes at the same place; remove it")
        self._lengths = Resident(self.lengths)

    def geometry(self, nodes: Tensor) -> tuple[Tensor, Tensor]:
        """The lengths [..., members] and the unit vectors along them."""
        start, end = self.corners(nodes).unbind(-2)
        lengths = (end - start).norm(dim=-1)
        return lengths, (end - start) / lengths[..., None]

    @functools.cached_property
    def _modal_system(self) -> SparseSystem:
        return SparseSystem(self.freedoms, "auto")

    def _eigenvalues(
        self, unit: Tensor, modulus: Tensor, nodes: Tensor, other: Matrix, count: int
    ) -> Tensor:
        """The largest of the `other` matrix against K = Σ k BᵀB.

        `unit` [..., members, deformations] is each stiffness k for a unit modulus and length.
        """
        factor, own = common_factor(modulus)
        stiffness = unit * (own / self.geometry(nodes)[0])[..., None]
        stiffness = torch.where(stiffness > 0, stiffness, torch.nan)
        pairs = zip(stiffness.unbind(-1), self.deformations(nodes).unbind(-2), strict=True)
        terms = [(k, row[..., :, None] * row[..., None, :]) for k, row in pairs]
        values = largest_eigenvalues(self._modal_system, (terms, None), other, count)
        return values if factor is None else values / factor[..., None]

    def _placed_nodes(self, nodes: Any, *others: Tensor) -> Tensor:
        """The coordinates, on the device that a computation with the `others` should use."""
        moved = self._moved_nodes(nodes)
        places = self.nodes if moved is None else moved
        return onto(places, common(*others, places))
