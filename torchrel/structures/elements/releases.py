"""Hinges at the ends of beams.

With a hinge at one end, a beam keeps one natural deformation in each plane of bending: its other
end's rotation from the chord, with the stiffness 3EI/L. With two it keeps none.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from torchrel.checks import one_of
from torchrel.errors import InputError
from torchrel.structures.tensors import Resident

# For the two bending deformations, θ₂ - θ₁ and θ₁ + θ₂ - 2ψ, whose stiffnesses are as 1 to 3.
_KEPT = {
    "start": [[0, 0], [0.5, 0.5]],
    "end": [[0, 0], [-0.5, 0.5]],
    "both": [[0, 0], [0, 0]],
}
_STIFFNESSES = np.diag([1.0, 3.0])
_END_ROTATIONS = np.array([[-0.5, 0.5], [0.5, 0.5]])  # from the chord


class Releases:
    """Matrices [members, deformations, deformations], which are the identity for a rigid member.

    Attributes:
        kept: T, which gives the deformations that still take a force.
        relieved: gives a member's fixed-end forces with its hinges from those without.
        slips: [members, planes, ends, deformations]: each end's rotation less its node's.
    """

    def __init__(self, given: Any, members: int, planes: int) -> None:
        if not isinstance(given, Mapping):
            raise InputError("releases must be a dict such as {member: 'start', 'end' or 'both'}")
        count = 3 * planes
        kept = np.tile(np.eye(count), (members, 1, 1))
        relieved = kept.copy()
        slips = np.zeros((members, planes, 2, count))
        self.ends: dict[int, str] = {}
        for member, end in given.items():
            if member not in range(members):
                raise InputError(f"releases names member {member!r}; use 0 to {members - 1}")
            self.ends[member] = one_of(end, "released end", _KEPT)
            basis = np.array(_KEPT[end])
            relief = basis.T @ _STIFFNESSES @ basis @ np.linalg.inv(_STIFFNESSES)
            for plane in range(planes):
                bending = slice(1 + 2 * plane, 3 + 2 * plane)
                kept[member, bending, bending] = basis
                relieved[member, bending, bending] = relief
                slips[member, plane, :, bending] = _END_ROTATIONS @ (relief.T - np.eye(2))
        self.kept = Resident(kept)
        self.relieved = Resident(relieved)
        self.slips = Resident(slips)

    def pins(self, members: Any) -> list[Any]:
        """The nodes at which every member is released, and which therefore have no rotation."""
        rigid = set()
        for number, ends in enumerate(members):
            released = self.ends.get(number)
            sides = zip(("start", "end"), ends, strict=False)
            rigid |= {node for side, node in sides if released not in (side, "both")}
        return list(dict.fromkeys(node for ends in members for node in ends if node not in rigid))

    def divided(self, divisions: int) -> dict[int, str]:
        """The same hinges, with each member cut into that many."""
        if divisions == 1:
            return self.ends
        starts = {m * divisions: "start" for m, end in self.ends.items() if end != "end"}
        ends = {(m + 1) * divisions - 1: "end" for m, end in self.ends.items() if end != "start"}
        return starts | ends
