"""A structure's matrix, held as its elements' parts."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchrel.structures.solvers.factorization import Pattern

Term = tuple[Tensor, Tensor]
"""Scales [..., elements] and the matrices [elements, k, k] that they multiply, or one [k, k].

Kept apart, a scale's gradient needs no matrix of its own for every element.
"""


@dataclass(frozen=True)
class Assembly:
    """The sum of some terms and a diagonal, for each of n samples or once for all.

    Attributes:
        scales: [n or 1, elements] for each term.
        diagonal: [n or 1, unknowns], such as springs or point masses.
    """

    pattern: Pattern
    scales: tuple[Tensor, ...]
    matrices: tuple[Tensor, ...]
    diagonal: Tensor | None = None

    @staticmethod
    def of(
        pattern: Pattern, terms: Sequence[Term], diagonal: Tensor | None, batch: tuple[int, ...]
    ) -> "Assembly":
        """With the `batch` flattened."""
        elements = len(pattern.unknowns)
        scales = [scale.expand(*batch, elements).reshape(-1, elements) for scale, _ in terms]
        if diagonal is not None:
            diagonal = diagonal.expand(*batch, -1).reshape(-1, pattern.size)
        return Assembly(pattern, tuple(scales), tuple(matrix for _, matrix in terms), diagonal)

    def __len__(self) -> int:
        return len(self.scales[0])

    def __getitem__(self, samples: slice | Tensor) -> "Assembly":
        return self.with_factors([factor[samples] for factor in self.factors])

    @property
    def factors(self) -> list[Tensor]:
        """All that can differ between samples: the scales, and then the diagonal."""
        return [*self.scales, *([] if self.diagonal is None else [self.diagonal])]

    def with_factors(self, factors: Sequence[Tensor]) -> "Assembly":
        scales = tuple(factors[: len(self.scales)])
        diagonal = None if self.diagonal is None else factors[-1]
        return Assembly(self.pattern, scales, self.matrices, diagonal)

    def by_columns(self) -> "Assembly":
        """Stored with the samples innermost, for many products."""
        return self.with_factors([factor.T.contiguous().T for factor in self.factors])

    @property
    def is_finite(self) -> bool:
        return all(factor.isfinite().all() for factor in self.factors)

    def times(self, columns: Tensor) -> Tensor:
        """The product with [unknowns, n]."""

        def forces(elements: slice, parts: Tensor) -> Tensor:
            terms = [
                (matrix if matrix.dim() == 2 else matrix[elements])
                .expand(len(parts), -1, -1)
                .bmm(parts)
                * scale.T[elements, None]
                for scale, matrix in zip(self.scales, self.matrices, strict=True)
            ]
            return sum(terms[1:], terms[0])

        product = self.pattern.through(forces, columns)
        return product if self.diagonal is None else product.addcmul(self.diagonal.T, columns)

    def of_elements(self) -> Tensor:
        """[n, elements, k, k], without the diagonal."""
        total = self.scales[0][..., None, None] * self.matrices[0]
        for scale, matrix in zip(self.scales[1:], self.matrices[1:], strict=True):
            total = total.addcmul(scale[..., None, None], matrix)
        return total

    def dense(self) -> Tensor:
        """[n, unknowns, unknowns]"""
        matrix = self.pattern.dense(self.of_elements())
        return matrix if self.diagonal is None else matrix + torch.diag_embed(self.diagonal)


def batch_of(terms: Sequence[Term], diagonal: Tensor | None) -> tuple[int, ...]:
    shapes = [scale.shape[:-1] for scale, _ in terms]
    return np.broadcast_shapes(*shapes, () if diagonal is None else diagonal.shape[:-1])
