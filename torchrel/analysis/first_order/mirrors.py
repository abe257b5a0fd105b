"""Further design points from a few runs, for a model that is too slow or too wide to explore.

A mode mostly has several because some input, such as a load of either sign, can act either way. So
each design point is mirrored in each such input, and searched from if failure is near there too.
"""

import numpy as np

from torchrel.analysis.first_order.search import Points
from torchrel.analysis.first_order.surfaces import Array, Index, Surfaces
from torchrel.engine.instance import Instance

_MOST_INPUTS = 12  # to mirror in, with the largest direction cosines first
_ASIDE = 1.5  # the step either way in an input that has little part in a design point
_NEARER = 0.1  # than the known planes predict, for a point to belong to another region
_WITHIN = 2.0  # of the limit state, for that region to matter
_MOST_EACH = 2  # starts for one mode


def mirror_starts(instance: Instance, surfaces: Surfaces, known: Points) -> tuple[Array, Index]:
    """Points from which a search may find another design point, and their modes."""
    is_plain = np.r_[instance.inputs.is_plain, np.zeros(surfaces.dims - instance.inputs.dims, bool)]
    images = [_images(u, is_plain) for u in known.u]
    origins = np.repeat(np.arange(len(known)), [len(mirrored) for mirrored in images])
    if not len(origins):
        return known.u[:0], known.which[:0]
    u = np.concatenate(images)
    which = known.which[origins]
    distances = surfaces.values(u, which) / known.slope[origins]
    by_planes = np.where(which[:, None] == known.which, known.beta - u @ known.alpha.T, np.inf)
    beyond = distances - np.minimum(0, known.beta - (known.alpha * known.u).sum(1))[origins]
    is_new = (distances < by_planes.min(1) - _NEARER) & (beyond < _WITHIN)
    chosen: list[int] = []
    for image in np.argsort(distances):
        if is_new[image] and (which[chosen] == which[image]).sum() < _MOST_EACH:
            chosen.append(image)
    return u[chosen], which[chosen]


def _images(u: Array, is_plain: np.ndarray) -> Array:
    """At the same distance from the origin."""
    entries = [entry for entry in np.argsort(-np.abs(u)) if is_plain[entry]][:_MOST_INPUTS]
    images = []
    for entry in entries:
        for value in (-u[entry],) if abs(u[entry]) > _ASIDE else (-_ASIDE, _ASIDE):
            image = u.copy()
            image[entry] = value
            images.append(image * max(float(np.linalg.norm(u)), _ASIDE) / np.linalg.norm(image))
    return np.reshape(images, (-1, len(u)))
