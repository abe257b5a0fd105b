"""Fitting an importance-sampling mixture to failures: by clustering, then by cross-entropy."""

import dataclasses
import math

import numpy as np
import torch
from torch import Tensor

from torchrel.probability.mixture import Mixture

_NARROW = 0.85  # a component thinner than this along some axis gets a broad twin
_MOST_AXES = 8
_FEW_DRAWS = 30  # from a component, whose weights then tell its share as well as FORM does
_ALIKE = 0.5  # components nearer than this overlap by four fifths
_LLOYD_STEPS = 6
_APART = 2  # the squared distance, beyond their noise, at which two clusters stay two
_MOSTLY_INPUTS = 0.9  # a share of the distance, above which the capacity hardly thins the density
_THINNING = 0.8  # of the ideal density's thinning that a first guess dares
_KEPT_SHARE = 0.2  # spread evenly over the components at each step
_WIDENING = 1.15  # of a fitted deviation: too wide costs little, too thin gives wild weights
_LEAST_DEPARTURE = 0.1  # in the logarithm of a deviation, for an axis of its own
_FEWEST_POINTS = 20  # effective ones, to fit more than a mean
_POINTS_AN_INPUT = 4  # to fit axes
_MOST_INPUTS = 500  # for which an eigendecomposition is cheap

# The weights in the density that is sampled.
_FITTED = 7.0
_OF_WHICH_THIN = 3.0
_DEFENSIVE = 0.5  # for the wide sphere, and again for the original density

MANY = 48
"""Beyond this many components, each gets too few samples to be given a shape of its own."""


def clusters(points: Tensor, most: int) -> Tensor:
    """The centres of k-means from the farthest points; those that noise alone parts are merged."""
    dims = points.shape[1]
    chosen = [points[points.norm(dim=1).argmin()]]
    while len(chosen) < min(most, len(points)):
        chosen.append(points[torch.cdist(points, torch.stack(chosen)).amin(1).argmax()])
    centres = torch.stack(chosen)
    for _ in range(_LLOYD_STEPS):
        member = torch.nn.functional.one_hot(torch.cdist(points, centres).argmin(1)).to(points).T
        sizes = member.sum(1)
        centres = (member @ points)[sizes > 0] / sizes[sizes > 0, None]
        sizes = sizes[sizes > 0]
    while len(centres) > 1:
        noise = dims * (1 / sizes[:, None] + 1 / sizes[None])
        apart = (torch.cdist(centres, centres) ** 2 - noise).fill_diagonal_(math.inf)
        if apart.min() > _APART:
            break
        i, j = divmod(int(apart.argmin()), len(centres))
        centres[i] = (sizes[i] * centres[i] + sizes[j] * centres[j]) / (sizes[i] + sizes[j])
        sizes[i] += sizes[j]
        stays = torch.arange(len(centres), device=points.device) != j
        centres = centres[stays]
        sizes = sizes[stays]
    return centres


def at_centres(centres: Tensor, shares: Tensor, dims: int) -> Mixture:
    """A first guess in the leading `dims`, from centres in the joint space.

    Beyond a plane at β the ideal density is thin along the normal. Where the capacity takes the
    share 1 - a of the distance and is integrated out, its variance along the normal is about 1 - a.
    """
    means = centres[:, :dims]
    if len(means) > MANY:
        return _merged(means, shares)
    mixture = Mixture.spheres(means, shares)
    length = means.norm(dim=1)
    input_share = (length / centres.norm(dim=1).clamp(min=1e-9)) ** 2
    owner = ((length > 1) & (input_share < _MOSTLY_INPUTS)).nonzero()[:, 0]
    axes = means[owner] / length[owner, None]
    stretch = (1 - _THINNING * input_share[owner]).sqrt()
    means = means.index_add(0, owner, axes * (input_share / length)[owner, None] * _THINNING)
    return dataclasses.replace(mixture, means=means, axes=axes, owner=owner, stretch=stretch)


def _merged(means: Tensor, shares: Tensor) -> Mixture:
    """Spheres, of which the one with the largest share stands for its near neighbours."""
    near = (torch.cdist(means, means) < _ALIKE).cpu().numpy()
    left = shares.cpu().numpy().copy()
    kept: dict[int, float] = {}
    for number in np.argsort(-left).tolist():
        if left[number] > 0:
            kept[number] = float(left[near[number]].sum())
            left[near[number]] = 0
    return Mixture.spheres(means[list(kept)], shares.new_tensor(list(kept.values())))


def broadened(mixture: Mixture) -> Mixture:
    """No thinner than the standard normal in any direction, so that the weights stay bounded."""
    return dataclasses.replace(
        mixture, spread=mixture.spread.clamp(min=1), stretch=mixture.stretch.clamp(min=1)
    )


def defended(mixture: Mixture, wide: float) -> Mixture:
    """The density to sample from: the fit, its broad twin, a wide sphere, and last the original."""
    origin = Mixture.spheres(torch.zeros_like(mixture.means[:1]))
    parts = [(broadened(mixture), _FITTED)]
    if (mixture.stretch < _NARROW).any():
        parts = [(broadened(mixture), _FITTED - _OF_WHICH_THIN), (mixture, _OF_WHICH_THIN)]
    sphere = dataclasses.replace(origin, spread=wide * origin.spread)
    return Mixture.joined([*parts, (sphere, _DEFENSIVE), (origin, _DEFENSIVE)])


def cross_entropy_step(mixture: Mixture, u: Tensor, mass: Tensor) -> Mixture:
    """One weighted EM step towards the density of the points `u` with the weights `mass`.

    That step minimizes the cross-entropy to the ideal density (Kurtz and Song 2013). No component
    loses all its share, so a region that was once found is never given up.
    """
    parts = broadened(mixture).log_ratios(u).softmax(0) * mass / mass.sum()
    fitted = [_component(mean, u, part) for mean, part in zip(mixture.means, parts, strict=True)]
    drawn = len(u) * mixture.shares
    trust = drawn / (drawn + _FEW_DRAWS)
    shares = torch.lerp(mixture.shares, parts.sum(1), trust) + _KEPT_SHARE / len(mixture)
    return Mixture.joined(list(zip(fitted, shares.tolist(), strict=True)))


def _component(before: Tensor, u: Tensor, mass: Tensor) -> Mixture:
    """The weighted moments, as far as they stand out from their own noise."""
    dims = u.shape[1]
    if not mass.sum() > 1e-100:
        return Mixture.spheres(before[None])
    mass = mass / mass.sum()
    noise = dims * float((mass**2).sum())  # dimensions over effective points
    shift = mass @ u - before
    trust = (1 - noise / (shift @ shift).clamp(min=1e-30)).clamp(min=0)  # James and Stein
    mean = before + shift * trust
    sphere = Mixture.spheres(mean[None])
    if noise > dims / _FEWEST_POINTS:
        return sphere
    centred = u - mass @ u
    typical = float(mass @ (centred**2).sum(1)) / dims
    if noise > 1 / _POINTS_AN_INPUT or dims > _MOST_INPUTS:
        return dataclasses.replace(sphere, spread=sphere.spread * math.sqrt(max(typical, 1)))
    variances, axes = torch.linalg.eigh(centred.T * mass @ centred)
    bulk = max(float(variances.median()), 1.0) if dims > _MOST_AXES else 1.0
    # Sampling noise alone spreads the eigenvalues over bulk · (1 ± √noise)² (Marchenko and Pastur).
    departure = (variances.clamp(min=1e-12) / bulk).sqrt().log().abs()
    stands_out = departure.argsort(descending=True)[:_MOST_AXES]
    stands_out = stands_out[departure[stands_out] > _LEAST_DEPARTURE + 2 * math.sqrt(noise)]
    return dataclasses.replace(
        sphere,
        spread=sphere.spread * math.sqrt(bulk),
        axes=axes.T[stands_out],
        owner=torch.zeros_like(stands_out),
        stretch=_WIDENING * variances[stands_out].clamp(min=1e-12).sqrt(),
    )
