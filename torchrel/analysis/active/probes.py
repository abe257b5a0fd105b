"""Where to test a surrogate that is sure that nothing fails.

A surrogate knows nothing of a mechanism that no run has set off, such as a contact or a buckle
beyond some load. One that matters would fill a half-space within a known distance of the origin.
A safe run inside that half-space rules it out, so a few far runs rule out many.

A resonance is a band instead, which is narrow along one input and spans all the others. So one run
can look for a band along each of several inputs.
"""

import itertools
import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchrel.probability.special import beta_of

IsSafe = Callable[[Tensor], Tensor]
"""The surrogate's verdict [n] at points of the inputs' standard normal space."""

HIDDEN_SHARE = 0.1  # of the probability: a hidden region smaller than this is not looked for
_LEAST_DISTANCE = 2.0
FEW_INPUTS = 3  # up to which every direction is covered, and not the axes alone
_DIRECTIONS = 48
_BEYOND = (1.08, 1.25)  # times the distance; a farther probe covers more directions
_ALONE = 12  # inputs, beyond which a probe moves several at once
_GROUPINGS = 12
_SAME_DIRECTION = 0.95  # a cosine

_GAP_CANDIDATES = 512
_ISLANDS_WITHIN = 3.5  # of the origin; farther out there is too much room to search
_OUTER_DISCOUNT = 0.4
_WIDEST_GAP = 0.7  # in standard deviations, which is about the radius of an island that is found
_FEWEST_GAPS = 4
_MOST_GAPS = 12  # of a few inputs, whose space can be filled

# In standard deviations. A run then lies within 0.3 of any peak, where a resonance with 0.5% of
# damping, at a scatter of 10% in the stiffness, has a fifth of its height.
_WIDEST_STRETCH = 0.6


def hidden_distance(pf: float, like: Tensor) -> float:
    """That of a half-space whose probability is just worth knowing beside `pf`."""
    return max(beta_of(like.new_tensor(HIDDEN_SHARE * min(pf, 1.0))).item(), _LEAST_DISTANCE)


def far_probes(
    u: Tensor, was_safe: Tensor, distance: float, is_safe: IsSafe, random: torch.Generator
) -> Tensor:
    """Few points that rule out every half-space at `distance` that the runs at `u` do not."""
    dims = u.shape[1]
    eye = torch.eye(dims, dtype=u.dtype, device=u.device)
    directions = torch.cat([eye, -eye])
    if 1 < dims <= FEW_INPUTS:
        directions = torch.cat([directions, _unit(_normal(_DIRECTIONS, u, random))])
    directions = directions[is_safe(distance * directions)]
    # A run that failed says nothing of other mechanisms, unless it was a probe of this very one.
    counts = was_safe[:, None] | (_unit(u) @ directions.T > _SAME_DIRECTION)
    directions = directions[~(counts & (u @ directions.T >= distance)).any(0)]
    if not len(directions):
        return u[:0]

    nearest = _BEYOND[0] * distance * directions
    others = _BEYOND[1] * distance * directions if dims <= FEW_INPUTS else _grouped(nearest, random)
    candidates = torch.cat([nearest, others[is_safe(others)]])
    covers = candidates @ directions.T >= distance * (1 + _BEYOND[0]) / 2
    chosen = []
    while covers.any():
        chosen.append(int(covers.sum(1).argmax()))
        covers = covers & ~covers[chosen[-1]]
    return candidates[chosen]


def drawn_back(probes: Tensor, distance: float) -> Tensor:
    """Onto the planes that they were to test."""
    order = 2 if probes.shape[1] <= FEW_INPUTS else math.inf
    reach: Tensor = torch.linalg.vector_norm(probes, order, dim=1, keepdim=True)
    return probes * distance / reach


def _grouped(probes: Tensor, random: torch.Generator) -> Tensor:
    """Sums of several probes along the axes, in random groups."""
    size = math.ceil(probes.shape[1] / _ALONE)
    groups = [probes[:0]]
    for _ in range(_GROUPINGS if size > 1 else 0):
        order = torch.randperm(len(probes), generator=random, device=probes.device)
        groups.append(torch.stack([group.sum(0) for group in probes[order].split(size)]))
    return torch.cat(groups)


def gap_probes(u: Tensor, distance: float, is_safe: IsSafe, random: torch.Generator) -> Tensor:
    """Points in the widest gaps between the runs at `u`, where an island of failure could lie."""
    dims = u.shape[1]
    radius = max(min(distance, _ISLANDS_WITHIN), math.sqrt(dims) + 1)
    points = _normal(_GAP_CANDIDATES, u, random) * max(1.0, radius / math.sqrt(dims + 2))
    points = points[points.norm(dim=1) < radius]
    points = points[is_safe(points)]
    if not len(points):
        return points
    gaps = torch.cdist(points, torch.cat([u, u.new_zeros(1, dims)])).amin(1)
    # An island of one size holds more probability near the origin.
    weights = 1 - _OUTER_DISCOUNT * (points.norm(dim=1) / radius) ** 2
    most = _MOST_GAPS if dims <= FEW_INPUTS else _FEWEST_GAPS
    chosen: list[int] = []
    while len(chosen) < most and gaps.max() > 0:
        best = int((gaps * weights).argmax())
        if len(chosen) >= _FEWEST_GAPS and (gaps * weights)[best] < _WIDEST_GAP:
            break
        chosen.append(best)
        gaps = gaps.minimum((points - points[best]).norm(dim=1))
    return points[chosen]


def band_probes(u: Tensor, distance: float, is_safe: IsSafe, most: int) -> Tensor:
    """At most so many points, that leave no long stretch of any input without a run at `u`."""
    dims = u.shape[1]
    places = [(axis, value) for axis in range(dims) for value in _unvisited(u[:, axis], distance)]
    places.sort(key=lambda place: abs(place[1]))  # the likeliest first
    moves = u.new_zeros(len(places), dims)
    for number, (axis, value) in enumerate(places):
        moves[number, axis] = value
    moves = moves[is_safe(moves)]
    probes = [u[:0]]
    for left in range(most, 0, -1):
        if not len(moves):
            break
        probe = u.new_zeros(dims)
        for turn in range(max(math.ceil(len(moves) / left), FEW_INPUTS)):
            fits = (moves[:, probe != 0] == 0).all(1) & is_safe(probe + moves)
            if not fits.any():
                break
            # A probe has one move along an input, so the input with the most left goes first.
            # And far moves are hard to join safely, so they take turns with near ones.
            waiting = ((moves != 0) * (moves != 0).sum(0)).sum(1) * fits
            pick = int((waiting == waiting.max()).nonzero()[0 if turn % 2 else -1])
            probe = probe + moves[pick]
            moves = torch.cat([moves[:pick], moves[pick + 1 :]])
        probes.append(probe[None])
    return torch.cat(probes)


def _unvisited(values: Tensor, distance: float) -> list[float]:
    """Places that part each long stretch between the `values` evenly."""
    edges = sorted([-distance, 0.0, distance, *values[values.abs() < distance].tolist()])
    places = []
    for low, high in itertools.pairwise(edges):
        parts = math.ceil((high - low) / _WIDEST_STRETCH)
        places += [low + (high - low) * part / parts for part in range(1, parts)]
    return places


def _normal(count: int, like: Tensor, random: torch.Generator) -> Tensor:
    shape = (count, like.shape[1])
    return torch.randn(shape, generator=random, dtype=like.dtype, device=like.device)


def _unit(points: Tensor) -> Tensor:
    return torch.nn.functional.normalize(points, dim=1)
