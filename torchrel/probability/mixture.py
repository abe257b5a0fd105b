"""Gaussian mixtures in standard normal space, as importance-sampling densities."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchrel.probability.special import normal_from_uniform


@dataclass(frozen=True)
class Mixture:
    """Each component is a sphere of deviation `spread`, stretched along a few orthonormal axes.

    That takes O(dims) numbers for a component, so it can be fitted in a hundred dimensions.
    """

    shares: Tensor
    """[components]"""
    means: Tensor
    """[components, dims]"""
    spread: Tensor
    """[components]"""
    axes: Tensor
    """[axes, dims]"""
    owner: Tensor
    """[axes]: the component that each axis belongs to."""
    stretch: Tensor
    """[axes]: the deviation along each axis."""

    @staticmethod
    def spheres(means: Tensor, shares: Tensor | None = None) -> "Mixture":
        """Standard normal densities moved to `means`."""
        ones = means.new_ones(len(means))
        shares = ones if shares is None else shares
        return Mixture(shares / shares.sum(), means, ones, means[:0], ones[:0].long(), ones[:0])

    @staticmethod
    def joined(parts: Sequence[tuple["Mixture", float]]) -> "Mixture":
        """The mixtures, each with a weight."""
        mixtures = [mixture for mixture, _ in parts]
        firsts = [0]
        for mixture in mixtures:
            firsts.append(firsts[-1] + len(mixture))
        shares = torch.cat([mixture.shares * weight for mixture, weight in parts])
        return Mixture(
            shares / shares.sum(),
            torch.cat([m.means for m in mixtures]),
            torch.cat([m.spread for m in mixtures]),
            torch.cat([m.axes for m in mixtures]),
            torch.cat([m.owner + first for m, first in zip(mixtures, firsts, strict=False)]),
            torch.cat([m.stretch for m in mixtures]),
        )

    def __len__(self) -> int:
        return len(self.shares)

    def with_shares(self, shares: Tensor) -> "Mixture":
        return dataclasses.replace(self, shares=shares / shares.sum())

    def sample(self, points: Tensor) -> Tensor:
        """[n, dims] from points [n, 1 + dims] of the unit cube. The first picks the component."""
        edges = self.shares.detach().cumsum(0)[:-1]
        component = torch.bucketize(points[:, 0].contiguous(), edges)
        z = normal_from_uniform(points[:, 1:]).T
        u = torch.addcmul(self.means.T[:, component], z, self.spread[component])
        if len(self.owner):
            extra = (self.stretch - self.spread[self.owner])[:, None]
            u = u + self.axes.T @ (self.axes @ z * extra * (self.owner[:, None] == component))
        return u.T

    def log_ratios(self, u: Tensor) -> Tensor:
        """ln[shareₖ qₖ(u)/φ(u)], as [components, n]."""
        squares = (u * u).sum(1)
        precision = self.spread[:, None] ** -2
        offsets = torch.addmm((self.means**2).sum(1, keepdim=True), self.means, u.T, alpha=-2)
        constant = self.shares.log() - u.shape[1] * self.spread.log()
        ratios = constant[:, None] - (offsets * precision + squares * (precision - 1)) / 2
        if not len(self.owner):
            return ratios
        along = self.axes @ u.T - (self.axes * self.means[self.owner]).sum(1, keepdim=True)
        spread = self.spread[self.owner, None]
        stretch = self.stretch[:, None]
        change = along**2 * (stretch**-2 - spread**-2) / 2 + torch.log(stretch / spread)
        return ratios.index_add(0, self.owner, change, alpha=-1)

    def weights(self, u: Tensor) -> Tensor:
        """φ(u)/q(u)."""
        return torch.exp(-self.log_ratios(u).logsumexp(0))
