"""What trusses and frames share: straight members between two nodes."""

from torch import Tensor

from torchrel.checks import unbatched
from torchrel.errors import InputError
from torchrel.structures.elements.element import Element
from torchrel.structures.tensors import Resident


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
