"""Where to test a surrogate that is sure that nothing fails.

A surrogate knows nothing of a mechanism that no run has set off, such as a contact or a buckle
beyond some load. One that matters would fill a half-space within a known distance of the origin.
A safe run inside that half-space rules it out, so a few far runs rule out many.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchrel.probability.special import beta_of

IsSafe = Callable[[Tensor], Tensor]
"""The surrogate's verdict [n] at points of the inputs' standard normal space."""

_SHARE = 0.1  # of the probability: a hidden region smaller than this is not looked for
_LEAST_DISTANCE = 2.0
_FEW_INPUTS = 3  # up to which every direction is covered, and not the axes alone
_DIRECTIONS = 48
_BEYOND = (1.08, 1.25)  # times the distance; a farther probe covers more directions
_ALONE = 12  # inputs, beyond which a probe moves several at once
_GROUPINGS = 12
_SAME_DIRECTION = 0.95  # a cosine
_GAP_CANDIDATES = 512


def hidden_distance(pf: float, like: Tensor) -> float:
    """That of a half-space whose probability is just worth knowing beside `pf`."""
    return max(beta_of(like.new_tensor(_SHARE * min(pf, 1.0))).item(), _LEAST_DISTANCE)


def far_probes(
    u: Tensor, was_safe: Tensor, distance: float, is_safe: IsSafe, random: torch.Generator
) -> Tensor:
    """Few points that rule out every half-space at `distance` that the runs at `u` do not."""
    dims = u.shape[1]
    eye = torch.eye(dims, dtype=u.dtype, device=u.device)
    directions = torch.cat([eye, -eye])
    if 1 < dims <= _FEW_INPUTS:
        directions = torch.cat([directions, _unit(_normal(_DIRECTIONS, u, random))])
    directions = directions[is_safe(distance * directions)]
    # A run that failed says nothing of other mechanisms, unless it was a probe of this very one.
    counts = was_safe[:, None] | (_unit(u) @ directions.T > _SAME_DIRECTION)
    directions = directions[~(counts & (u @ directions.T >= distance)).any(0)]
    if not len(directions):
        return u[:0]

    nearest = _BEYOND[0] * distance * directions
    others = (
        _BEYOND[1] * distance * directions if dims <= _FEW_INPUTS else _grouped(nearest, random)
    )
    candidates = torch.cat([nearest, others[is_safe(others)]])
    covers = candidates @ directions.T >= distance * (1 + _BEYOND[0]) / 2
    chosen = []
    while covers.any():
        chosen.append(int(covers.sum(1).argmax()))
        covers = covers & ~covers[chosen[-1]]
    return candidates[chosen]


def _grouped(probes: Tensor, random: torch.Generator) -> Tensor:
    """Sums of several probes along the axes, in random groups."""
    size = math.ceil(probes.shape[1] / _ALONE)
    groups = [probes[:0]]
    for _ in range(_GROUPINGS if size > 1 else 0):
        order = torch.randperm(len(probes), generator=random, device=probes.device)
        groups.append(torch.stack([group.sum(0) for group in probes[order].split(size)]))
    return torch.cat(groups)


def gap_probes(
    u: Tensor, distance: float, count: int, is_safe: IsSafe, random: torch.Generator
) -> Tensor:
    """Points in the widest gaps between the runs at `u`, where an island of failure could lie."""
    dims = u.shape[1]
    points = _normal(_GAP_CANDIDATES, u, random) * max(1.0, distance / math.sqrt(dims + 2))
    points = points[points.norm(dim=1) < max(distance, math.sqrt(dims) + 1)]
    points = points[is_safe(points)]
    if not len(points):
        return points
    gaps = torch.cdist(points, torch.cat([u, u.new_zeros(1, dims)])).amin(1)
    chosen = []
    for _ in range(min(count, len(points))):
        chosen.append(int(gaps.argmax()))
        gaps = gaps.minimum((points - points[chosen[-1]]).norm(dim=1))
    return points[chosen]


def _normal(count: int, like: Tensor, random: torch.Generator) -> Tensor:
    shape = (count, like.shape[1])
    return torch.randn(shape, generator=random, dtype=like.dtype, device=like.device)


def _unit(points: Tensor) -> Tensor:
    return torch.nn.functional.normalize(points, dim=1)
