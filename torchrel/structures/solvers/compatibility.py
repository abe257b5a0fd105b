"""B, the matrix that gives the members' natural deformations from the displacements."""

import functools
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrel.checks import unbatched
from torchrel.structures.tensors import Resident

_SMALL = 20_000  # entries, up to which a dense product beats a sparse one


class Compatibility:
    """Vectors have the samples first, and are stored with the samples innermost.

    Args:
        local: each member's part, [..., members, natural deformations, its nodes' directions].
        slots: the unknown behind each of those directions, or `size` for a fixed one.
        size: the number of unknowns.
    """

    def __init__(self, local: Tensor, slots: Resident, size: int) -> None:
        self.local = Resident(local)
        self.slots = slots
        self.size = size
        self.count = local.shape[-3] * local.shape[-2]
        self.is_batched = local.dim() > 3
        self._is_small = not self.is_batched and self.count * size <= _SMALL

    def deformations(self, displacements: Tensor) -> Tensor:
        """B u, from [..., unknowns] to [..., deformations]."""
        local = self.local.on(displacements)
        slots = self.slots.on(displacements)
        if self.is_batched:
            at_ends = torch.nn.functional.pad(displacements, (0, 1))[..., slots]
            return (local * at_ends[..., None, :]).sum(-1).flatten(-2)
        columns = displacements.reshape(-1, self.size).T
        if self._is_small:
            product = self._dense(displacements) @ columns
        else:
            product = (local @ self.at_ends(columns)).reshape(self.count, -1)
        return product.T.reshape(*displacements.shape[:-1], self.count)

    def nodal(self, forces: Tensor) -> Tensor:
        """Bᵀ Q, from [..., deformations] to [..., unknowns]."""
        if self._is_small:
            return forces @ self._dense(forces)
        local = self.local.on(forces)
        by_member = torch.unflatten(forces, -1, (*local.shape[-3:-1], 1))
        at_ends = (local * by_member).sum(-2).flatten(-2)
        sums = at_ends.new_zeros(*at_ends.shape[:-1], self.size + 1)
        return sums.index_add(-1, self.slots.on(forces).ravel(), at_ends)[..., :-1]

    def at_ends(self, columns: Tensor) -> Tensor:
        """[members, directions, n] from [unknowns, n]."""
        return torch.nn.functional.pad(columns, (0, 0, 0, 1))[self.slots.on(columns)]

    def member_matrices(self, stiffness: Tensor) -> Tensor:
        """Bₑᵀ diag(k) Bₑ, as [..., members, directions, directions]."""
        local = self.local.on(stiffness)
        return local.mT @ (torch.unflatten(stiffness, -1, (*local.shape[-3:-1], 1)) * local)

    def matrix(self, stiffness: Tensor) -> Tensor:
        """K = Bᵀ diag(k) B, dense."""
        if self._is_small and stiffness.dim() == 1:
            dense = self._dense(stiffness)
            return dense.T @ (stiffness[:, None] * dense)
        side = self.size + 1
        slots = self.slots.on(stiffness)
        cells = (slots[:, :, None] * side + slots[:, None, :]).ravel()
        entries = self.member_matrices(stiffness).flatten(-3)
        sums = entries.new_zeros(*entries.shape[:-1], side**2).index_add(-1, cells, entries)
        return torch.unflatten(sums, -1, (side, side))[..., :-1, :-1]

    def absolute(self) -> "Compatibility":
        return Compatibility(self.local.value.detach().abs(), self.slots, self.size)

    def sample(self, batch: tuple[int, ...], number: int) -> "Compatibility":
        """That of one sample, counted through the flattened `batch`."""
        if not self.is_batched:
            return self
        local = self.local.value.expand(*batch, -1, -1, -1)
        of_sample = local[tuple(int(i) for i in np.unravel_index(number, batch))]
        return Compatibility(of_sample, self.slots, self.size)

    @functools.cached_property
    def sparse(self) -> Any:
        """As a SciPy matrix; in a batch, the first sample's."""
        from scipy import sparse

        shape = self.local.value.shape[-3:]
        local = unbatched(self.local.value).reshape(-1, *shape)[0].cpu().numpy()
        columns = np.broadcast_to(self.slots.value.numpy()[:, None], shape)
        rows = np.arange(self.count).repeat(shape[-1])
        entries = (local.ravel(), (rows, columns.ravel()))
        matrix = sparse.csr_matrix(entries, (self.count, self.size + 1))[:, :-1]
        matrix.eliminate_zeros()
        return matrix

    def times_stiffness(self, stiffness: Tensor, columns: Tensor) -> Tensor:
        """Bᵀ diag(k) B u for each column of k and of u, on the CPU and with no gradient."""
        if self._is_small:
            dense = self._dense(columns)
            return dense.T @ (dense @ columns).mul_(stiffness)
        forces = torch.from_numpy(self.sparse @ columns.numpy()).mul_(stiffness)
        return torch.from_numpy(self._transposed @ forces.numpy())

    @functools.cached_property
    def _transposed(self) -> Any:
        return self.sparse.T.tocsr()

    def _dense(self, like: Tensor) -> Tensor:
        """Kept, unless it has a graph, which a backward pass would free."""
        if self.local.value.requires_grad:
            return self._assembled(self.local.on(like))
        return self._kept_dense.on(like)

    @functools.cached_property
    def _kept_dense(self) -> Resident:
        return Resident(self._assembled(self.local.value))

    def _assembled(self, local: Tensor) -> Tensor:
        slots = self.slots.on(local)[:, None].expand(local.shape)
        full = local.new_zeros(*local.shape[:-1], self.size + 1).scatter_add(-1, slots, local)
        return full[..., :-1].flatten(0, 1).contiguous()
