"""Finding mechanisms from the geometry alone.

Rounding gives a mechanism a little stiffness, so a factorization cannot be trusted to fail on one.
"""

from typing import Any

import numpy as np

from torchrel.checks import irregular
from torchrel.structures.freedoms import Freedoms

_LOOSE = 1e-14
"""A motion that strains no more than this, in the square and per unit of motion, is free."""

_SHIFT = 1e-15  # keeps the matrix of a mechanism factorizable, and is well below _LOOSE
_INVERSE_ITERATIONS = 6  # each leaves a tenth, at most, of any motion that is not loose


def loose_motion(constraints: Any) -> np.ndarray | None:
    """A motion x with C x = 0, for the sparse matrix C, or None if there is none.

    Inverse iteration finds the least strained motion. Its strain is then measured as |C x|², which
    is free of the rounding in CᵀC.
    """
    from scipy import sparse
    from scipy.sparse.linalg import splu

    count = constraints.shape[1]
    if not count:
        return None
    norms = np.sqrt(np.asarray(constraints.multiply(constraints).sum(0)).ravel())
    norms = np.maximum(norms, 1e-9 * norms.max() + 1e-150)  # a column of rounding stays small
    scaled = sparse.csr_matrix(constraints) @ sparse.diags(1 / norms)
    factor = splu((scaled.T @ scaled + _SHIFT * sparse.identity(count)).tocsc())
    motion = irregular(count).numpy()
    for _ in range(_INVERSE_ITERATIONS):
        motion = factor.solve(motion)
        motion /= np.linalg.norm(motion)
    return motion / norms if np.linalg.norm(scaled @ motion) ** 2 < _LOOSE else None


def require_supported(freedoms: Freedoms) -> None:
    """Every connected part must be held against every motion as a rigid body."""
    parts, part = _components(_incidence(freedoms).T @ _incidence(freedoms))
    offsets = (freedoms.places - freedoms.places.mean(0)) / freedoms.extent
    for nodes in (np.flatnonzero(part == number) for number in range(parts)):
        motions = freedoms.rigid_motions(offsets[nodes])
        count = motions.shape[-1]
        held = np.r_[motions[freedoms.fixed[nodes]], np.zeros((count, count))]
        _, strengths, combinations = np.linalg.svd(held, full_matrices=False)
        loose = np.abs(motions @ combinations[strengths < 1e-9].T).max(-1, initial=0.0)
        if loose.max() > 1e-6:
            node, direction = np.unravel_index(loose.argmax(), loose.shape)
            dof = nodes[node] * len(freedoms.directions) + direction
            raise freedoms.mechanism(dof, "is a mechanism for lack of supports")


def require_no_hinge(freedoms: Freedoms) -> None:
    """Solid elements that touch only at a corner, or along an edge in 3-D, can turn there.

    Elements that share a face form a rigid body. The bodies' motions must agree at shared nodes.
    """
    from scipy import sparse

    incidence = _incidence(freedoms)
    dims = freedoms.places.shape[1]
    bodies, body = _components(incidence @ incidence.T >= dims)
    if bodies == 1:
        return
    corners = freedoms.elements.shape[1]
    node, owner = np.unique([freedoms.elements.ravel(), body.repeat(corners)], axis=1)
    pivots = freedoms.places[node[np.unique(owner, return_index=True)[1]]]
    blocks = freedoms.rigid_motions((freedoms.places[node] - pivots[owner]) / freedoms.extent)
    moves = sparse.bsr_matrix((blocks, owner, np.arange(len(node) + 1))).tocsr()
    rows = np.arange(len(node) * dims).reshape(-1, dims)
    again = np.flatnonzero(node[1:] == node[:-1])  # a node's next body
    gaps = moves[rows[again + 1].ravel()] - moves[rows[again].ravel()]
    motion = loose_motion(sparse.vstack([gaps, moves[rows[freedoms.fixed[node]]]]))
    if motion is not None:
        place, direction = divmod(int(np.abs(moves @ motion).argmax()), dims)
        raise freedoms.mechanism(node[place] * dims + direction, "is a mechanism, with a hinge")


def _incidence(freedoms: Freedoms) -> Any:
    """[elements, nodes]"""
    from scipy import sparse

    count, corners = freedoms.elements.shape
    starts = corners * np.arange(count + 1)
    ones = np.ones(count * corners, dtype=np.int32)
    return sparse.csr_matrix(
        (ones, freedoms.elements.flatten(), starts), (count, len(freedoms.labels))
    )


def _components(graph: Any) -> tuple[int, np.ndarray]:
    from scipy.sparse import csgraph

    count, labels = csgraph.connected_components(graph, directed=False)
    return count, labels
