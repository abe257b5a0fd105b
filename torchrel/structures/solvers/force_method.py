"""The force method, for a batch of stiffnesses on a structure with few redundant members.

Q = Q₀ + S x with (Sᵀ F S) x = -Sᵀ F Q₀, where Q₀ balances the loads, S holds the states of
self-stress, and F = 1/k. That is two equations for the ten-bar truss, and not eight.
"""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchrel.structures.freedoms import Freedoms
from torchrel.structures.loads import Loads
from torchrel.structures.tensors import Resident

MOST_REDUNDANTS = 8
"""Up to this many equations, elementwise elimination beats every other batched solve."""


class ForceMethod:
    def __init__(self, compatibility: np.ndarray, freedoms: Freedoms, scales: np.ndarray) -> None:
        """`compatibility` is B [deformations, free directions], with rows of the size `scales`."""
        lever = freedoms.lever[freedoms.free]
        left, sizes, right = np.linalg.svd(compatibility / scales[:, None] / lever)
        balancing = np.zeros((len(left), len(freedoms)))
        balancing[:, freedoms.free] = left[:, : len(sizes)] / sizes @ right / lever
        states = left[:, len(sizes) :] / scales[:, None]
        self.condition = float(sizes[0] / sizes[-1])
        self._balancing = Resident(balancing / scales[:, None])
        self._states = Resident(states)
        products = states[:, :, None] * states[:, None]
        self._products = Resident(products.reshape(len(states), -1).T.copy())

    def solve(self, stiffness: Tensor, loads: Loads) -> tuple[Tensor, Callable[[], Tensor]]:
        """The natural forces [..., deformations], and a function for the displacements."""
        batch = np.broadcast_shapes(stiffness.shape[:-1], loads.batch)
        flexibility = stiffness.reciprocal().expand(*batch, -1).reshape(-1, stiffness.shape[-1]).T
        balancing = self._balancing.on(stiffness)
        states = self._states.on(stiffness)
        forces = balancing.index_select(1, loads.index) @ loads.columns(batch)
        if count := states.shape[1]:
            matrix = (self._products.on(stiffness) @ flexibility).unflatten(0, (count, count))
            redundants = _eliminate(matrix, states.T @ (flexibility * forces))
            forces = torch.addmm(forces, states, redundants, alpha=-1)

        def displacements() -> Tensor:
            return (balancing.T @ (flexibility * forces)).T.reshape(*batch, -1)

        return forces.T.reshape(*batch, -1), displacements


def _eliminate(matrix: Tensor, loads: Tensor) -> Tensor:
    """Gauss's solution of positive definite systems [size, size, n] with loads [size, n]."""
    size = len(loads)
    a = [list(row.unbind()) for row in matrix.unbind()]
    b = list(loads.unbind())
    for i in range(size):
        for j in range(i + 1, size):
            ratio = a[i][j] / a[i][i]
            b[j] = torch.addcmul(b[j], ratio, b[i], value=-1)
            for k in range(j, size):
                a[j][k] = torch.addcmul(a[j][k], ratio, a[i][k], value=-1)
    for i in reversed(range(size)):
        for j in range(i + 1, size):
            b[i] = torch.addcmul(b[i], a[i][j], b[j], value=-1)
        b[i] = b[i] / a[i][i]
    return torch.stack(b)
