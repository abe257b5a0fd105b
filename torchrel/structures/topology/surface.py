"""The smooth boundary of a layout, from the densities of its squares or cubes."""

import numpy as np

from torchrel.errors import InputError

_STL_HEADER = 80  # bytes
_TRIANGLE = np.dtype([("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("spare", "<u2")])
_ON_GRID = 1e-6  # of an element's side


def lattice_of(
    points: np.ndarray, cells: np.ndarray, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float] | None:
    """The values on a grid with a rim of NaN, its first centre and its step; None off a grid."""
    dims = points.shape[1]
    if cells.shape[1] != 2**dims:
        return None
    corners = points[cells]
    step = float(np.ptp(corners[0], axis=0).max())
    centres = corners.mean(1)
    first = centres.min(0) - step
    places = (centres - first) / step
    sides = np.ptp(corners, axis=1) / step
    if max(np.abs(places - places.round()).max(), np.abs(sides - 1).max()) > _ON_GRID:
        return None
    numbers = places.round().astype(int)
    field = np.full(numbers.max(0) + 2, np.nan)
    field[tuple(numbers.T)] = values
    return field, first, step


def surface_of(
    points: np.ndarray, cells: np.ndarray, density: np.ndarray, level: float
) -> tuple[np.ndarray, np.ndarray]:
    """Vertices and outward quadrilaterals, by surface nets (Gibson 1998).

    A face lies between each two neighbours on either side of the level. A vertex is the mean of
    the places around it where the density crosses the level.
    """
    lattice = lattice_of(points, cells, density)
    if lattice is None:
        raise InputError("a surface needs the equal cubes of a Domain3D")
    field, first, step = lattice
    is_inside = field > level
    if not is_inside.any():
        raise InputError(f"no density is above {level:g}, so the layout has no surface")
    eye = np.eye(3, dtype=int)
    faces = []
    crossings = []
    for axis in range(3):
        low = np.argwhere(is_inside != np.roll(is_inside, -1, axis))
        before = field[tuple(low.T)]
        after = field[tuple((low + eye[axis]).T)]
        share = np.nan_to_num((level - before) / (after - before), nan=0.5)  # at the domain's edge
        crossings.append(low + share[:, None] * eye[axis])
        a = eye[(axis + 1) % 3]
        b = eye[(axis + 2) % 3]
        around = low[:, None] - np.array([a + b, b, 0 * a, a])
        numbers = np.ravel_multi_index(tuple(np.moveaxis(around, -1, 0)), field.shape)
        faces.append(np.where(is_inside[tuple(low.T)][:, None], numbers, numbers[:, ::-1]))
    used, quads = np.unique(np.concatenate(faces), return_inverse=True)
    quads = quads.reshape(-1, 4)
    vertices = _means(quads, np.concatenate(crossings), len(used))
    return first + step * vertices, quads


def _means(quads: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    """For each vertex, of the `values` [faces, 3] of its faces."""
    sums = np.zeros((count, 3))
    np.add.at(sums, quads, values[:, None])
    means: np.ndarray = sums / np.bincount(quads.ravel())[:, None]
    return means


def stl_of(quads: np.ndarray) -> bytes:
    """The binary file of the faces [n, 4, 3]."""
    corners = np.concatenate([quads[:, [0, 1, 2]], quads[:, [0, 2, 3]]])
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    triangles = np.zeros(len(corners), _TRIANGLE)
    triangles["normal"] = normals / np.linalg.norm(normals, axis=1, keepdims=True).clip(1e-300)
    triangles["corners"] = corners
    count = len(corners).to_bytes(4, "little")
    return b"torchrel layout".ljust(_STL_HEADER) + count + triangles.tobytes()
