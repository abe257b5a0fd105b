"""The numbered degrees of freedom of a structure, and the errors that name one."""

import functools
from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np

from torchrel.errors import InputError, PrecisionError

TRANSLATIONS = ("x", "y", "z")
ROTATIONS = ("rx", "ry", "rz")


@dataclass(frozen=True, eq=False)
class Freedoms:
    """Degree of freedom number `node × len(directions) + direction`."""

    labels: Sequence[Hashable]
    directions: tuple[str, ...]
    places: np.ndarray
    """The coordinates [nodes, 2 or 3]."""
    elements: np.ndarray
    """The nodes [elements, corners]."""
    fixed: np.ndarray
    """[nodes, directions]"""
    element_word: str
    """What messages call an element."""

    def __len__(self) -> int:
        return self.fixed.size

    @functools.cached_property
    def free(self) -> np.ndarray:
        return np.flatnonzero(~self.fixed)

    @functools.cached_property
    def of_elements(self) -> np.ndarray:
        """[elements, corners × directions]"""
        width = len(self.directions)
        numbers = self.elements[:, :, None] * width + np.arange(width)
        return np.reshape(numbers, (len(self.elements), -1))

    def unknowns_of_elements(self, order: np.ndarray) -> np.ndarray:
        """`of_elements` as places in `order`, which lists the free ones; -1 for a fixed one."""
        place = np.full(len(self), -1)
        place[order] = np.arange(len(order))
        unknowns: np.ndarray = place[self.of_elements]
        return unknowns

    @functools.cached_property
    def extent(self) -> float:
        return float(np.ptp(self.places, axis=0).max()) or 1.0

    @functools.cached_property
    def lever(self) -> np.ndarray:
        """1 for a translation and the structure's size for a rotation, to make them comparable."""
        by_direction = [self.extent if name in ROTATIONS else 1.0 for name in self.directions]
        return np.tile(by_direction, len(self.labels))

    def rigid_motions(self, offsets: np.ndarray) -> np.ndarray:
        """[..., directions, motions] of points at `offsets` [..., 2 or 3] from the pivot."""
        xyz = np.zeros((*offsets.shape[:-1], 3))
        xyz[..., : offsets.shape[-1]] = offsets
        motions = np.tile(np.eye(6), (*xyz.shape[:-1], 1, 1))
        motions[..., :3, 3:] = np.cross(np.eye(3), xyz[..., None, :]).swapaxes(-1, -2)
        names = TRANSLATIONS + ROTATIONS
        possible = names if offsets.shape[-1] == 3 else ("x", "y", "rz")
        rows = [names.index(name) for name in self.directions]
        return motions[..., rows, :][..., [names.index(name) for name in possible]]

    def mechanism(self, dof: int, cause: str = "is a mechanism") -> InputError:
        node, direction = divmod(int(dof), len(self.directions))
        return InputError(
            f"the structure {cause}: node {self.labels[node]!r} is free in "
            f"{self.directions[direction]}; add supports or {self.element_word}s"
        )

    def ill_conditioned(self, dof: int) -> PrecisionError:
        node, direction = divmod(int(dof), len(self.directions))
        return self._imprecise(f"node {self.labels[node]!r}, in {self.directions[direction]}")

    def unresolved(self, element: int) -> PrecisionError:
        return self._imprecise(f"the stress of {self.element_word} {element}")

    def _imprecise(self, place: str) -> PrecisionError:
        return PrecisionError(
            f"the structure is too ill-conditioned to solve in float64, worst at {place}: it is "
            f"nearly a mechanism, or some {self.element_word}s are far stiffer than others; keep "
            "the stiffnesses within a factor of about 1e8, and the mesh no finer than needed"
        )
