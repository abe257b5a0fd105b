"""The drawing of a structure or a layout, with its supports and its loads."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import LinearSegmentedColormap, to_rgb
from matplotlib.patheffects import withStroke

from torchrel.checks import suggest
from torchrel.errors import InputError
from torchrel.report.style import AFTER, BEFORE, TARGET, text
from torchrel.structures.mesh import Mesh
from torchrel.structures.topology.surface import lattice_of, surface_of

_SOLID = "#1f2933"
_SURFACE = "#8fb8de"
_EMPTY = "#f1f3f5"
_ZOOM = 8  # pixels along an element
_BLUR = 0.7  # in elements
_OUTLINE = 0.46  # a little under a half, so that a member one element wide stays whole
_EDGE = 1.5  # which makes an edge about a pixel wide
_MOST_PIXELS = 1600
_LIGHT = np.array([0.35, -0.45, 0.82])
_AMBIENT = 0.35
_MOST_MARKS = 20  # supports or loads, along the whole structure
_RISK = LinearSegmentedColormap.from_list("risk", ["#b8c2cc", "#f0b429", "#de3a11", "#610316"])
_WIDEST = 7.0  # in points, of a member
_THINNEST = 0.12  # of that
_FEW_MEMBERS = 30  # which can all be numbered; of more, those that matter are
_MOST_LABELS = 12
_MOST_NODES = 1000  # for which views are compared
_SHORTEST_ARROW = 0.4  # of the longest, so that a small load still shows
_ARROW = 0.11  # of the structure's size
_FEW_ARROWS = 10  # more are drawn smaller, so that they do not hide the structure
_CUBE_FACES = np.array(
    [(0, 3, 2, 1), (4, 5, 6, 7), (0, 1, 5, 4), (1, 2, 6, 5), (2, 3, 7, 6), (3, 0, 4, 7)]
)


def draw_mesh(mesh: Mesh, field: str | None, ax: Axes) -> None:
    """Coloured by a cell field: by default the risk, else the first."""
    fields = {
        name: values
        for name, values in mesh.cell_data.items()
        if values.ndim == 1 and np.isfinite(values).all()
    }
    name = field or ("risk" if "risk" in fields else next(iter(fields), None))
    if name is not None and name not in fields:
        raise InputError(f"the view has no field {name!r}; {suggest(name, fields)}")
    values = fields[name] if name else np.ones(len(mesh.cells))
    view = _view(mesh)
    lattice = lattice_of(mesh.points, mesh.cells, values) if name == "density" else None
    if lattice is None:
        _draw_cells(mesh, name, values, view, ax)
    elif mesh.points.shape[1] == 2:
        _draw_layout(*lattice, ax)
    else:
        _draw_solid(mesh, values, view, ax)
    _draw_marks(mesh, view, ax)
    if mesh.cells.shape[1] == 2:
        _draw_labels(mesh, fields.get("risk"), view, ax)
    ax.autoscale_view()
    ax.set_aspect("equal")
    ax.set_axis_off()


def _view(mesh: Mesh) -> np.ndarray:
    """The columns are right, up and nearer. It is oblique, and hides no node behind another."""
    points = mesh.points
    if points.shape[1] == 2:
        return np.eye(2, 3)
    usual = 70 if np.ptp(points[:, 1]) > np.ptp(points[:, 0]) else 25
    if mesh.cells.shape[1] != 2 or len(points) > _MOST_NODES:
        return _oblique(usual, 30)
    from scipy.spatial.distance import pdist

    views = [_oblique(usual + turn, tilt) for turn in (-10, -5, 0, 5, 10) for tilt in (14, 20, 26)]
    return min(views, key=lambda view: (1 / (pdist(points @ view[:, :2]) ** 2 + 1e-300)).sum())


def _oblique(turn: float, tilt: float) -> np.ndarray:
    turn = np.radians(turn)
    tilt = np.radians(tilt)
    right = np.array([np.cos(turn), np.sin(turn), 0])
    towards = np.array([np.sin(turn) * np.cos(tilt), -np.cos(turn) * np.cos(tilt), np.sin(tilt)])
    return np.stack([right, np.cross(towards, right), towards], 1)


def _draw_cells(
    mesh: Mesh, name: str | None, values: np.ndarray, view: np.ndarray, ax: Axes
) -> None:
    cells = mesh.cells
    is_risk = name == "risk"
    if is_risk:
        name = "share of the risk, %"
        values = 100 * values / (values.sum() or 1)
    if cells.shape[1] == 8:
        cells, values = _outer_faces(mesh, values)
    seen = mesh.points @ view
    order = seen[cells, 2].mean(1).argsort(kind="stable")
    corners = list(seen[cells[order], :2])
    colours = "Greys" if name == "density" else _RISK if is_risk else "viridis"
    drawn: LineCollection | PolyCollection
    if cells.shape[1] == 2:
        size = mesh.cell_data.get("area", np.ones(len(order)))[order]
        widest = min(_WIDEST, _WIDEST * (_FEW_MEMBERS / len(size)) ** 0.5)
        widths = widest * np.sqrt(size / size.max()).clip(_THINNEST)
        drawn = LineCollection(corners, linewidths=widths, cmap=colours, capstyle="round")
    else:
        drawn = PolyCollection(corners, cmap=colours, linewidths=0, antialiased=False)
    drawn.set_array(values[order])
    ax.add_collection(drawn)
    if name == "density":
        drawn.set_clim(0, 1)
    elif name:
        drawn.set_clim(0 if is_risk else None, None)
        width, height = np.ptp(seen[:, :2], axis=0)
        side = "bottom" if width > 1.5 * height else "right"
        ax.figure.colorbar(drawn, ax=ax, label=text(name), shrink=0.6, location=side, aspect=30)


def _outer_faces(mesh: Mesh, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of the cubes that are solid, with their values."""
    is_solid = mesh.cell_data.get("density", np.ones(len(values))) > 0.5
    faces = mesh.cells[is_solid][:, _CUBE_FACES].reshape(-1, 4)
    _, first, counts = np.unique(np.sort(faces, 1), axis=0, return_index=True, return_counts=True)
    outer = first[counts == 1]
    return faces[outer], values[is_solid][outer // len(_CUBE_FACES)]


def _draw_layout(field: np.ndarray, first: np.ndarray, step: float, ax: Axes) -> None:
    """Its outline is smoothed over about an element. Wide grey regions stay grey."""
    from scipy import ndimage

    is_outside = np.isnan(field)
    nearest = ndimage.distance_transform_edt(is_outside, return_indices=True)[1]
    density = field[tuple(nearest)]
    zoom = max(min(_ZOOM, _MOST_PIXELS // max(field.shape)), 1)
    pixel = np.ones((zoom, zoom))
    blur = _BLUR * zoom
    smooth, least, most = (
        ndimage.gaussian_filter(np.kron(layer, pixel), blur)
        for layer in (
            density,
            ndimage.minimum_filter(density, 3),
            ndimage.maximum_filter(density, 3),
        )
    )
    # Each pixel takes the lightest or the darkest density near it, with a soft edge between.
    share = (smooth - least) / np.maximum(most - least, 1e-9)
    is_dark = (0.5 + (share - _OUTLINE) * _EDGE * zoom).clip(0, 1)
    shade = (least + (most - least) * is_dark).clip(0, 1)[..., None]
    colours = (1 - shade) * to_rgb(_EMPTY) + shade * to_rgb(_SOLID)
    image = np.dstack([colours, np.kron(~is_outside, pixel)]).swapaxes(0, 1)
    low = first - step / 2
    high = low + step * np.array(field.shape)
    shown = ax.imshow(image, origin="lower", extent=(low[0], high[0], low[1], high[1]))
    shown.sticky_edges.x[:] = shown.sticky_edges.y[:] = []
    ax.set_autoscale_on(True)
    ax.margins(0.02)


def _draw_solid(mesh: Mesh, density: np.ndarray, view: np.ndarray, ax: Axes) -> None:
    points, quads = surface_of(mesh.points, mesh.cells, density, 0.5)
    corners = points[quads]
    normals = np.cross(corners[:, 2] - corners[:, 0], corners[:, 3] - corners[:, 1])
    at_points = np.zeros_like(points)
    np.add.at(at_points, quads, normals[:, None])
    normals = at_points[quads].sum(1)
    normals /= np.linalg.norm(normals, axis=1, keepdims=True).clip(1e-300)
    light = _AMBIENT + (1 - _AMBIENT) * (normals @ _LIGHT).clip(0)
    seen = corners @ view
    order = seen[..., 2].mean(1).argsort()
    colours = light[order, None] * to_rgb(_SURFACE)
    faces = list(seen[order, :, :2])
    ax.add_collection(PolyCollection(faces, facecolors=colours, edgecolors=colours, linewidths=0.3))


def _draw_marks(mesh: Mesh, view: np.ndarray, ax: Axes) -> None:
    """A filled triangle is fixed in every direction, and an open circle in some."""
    flat = mesh.points @ view[:, :2]
    size = np.ptp(mesh.points, axis=0).max()
    if mesh.supports is not None:
        behind = 0 if mesh.cells.shape[1] == 8 else 3
        is_full = mesh.supports.all(1)
        is_partial = mesh.supports.any(1) & ~is_full
        for is_held, marker, fill in ((is_full, "^", BEFORE), (is_partial, "o", "white")):
            held = _thinned(mesh.points, is_held, size)
            points = 11 if mesh.cells.shape[1] == 2 else 6
            ax.plot(*flat[held].T, marker, color=AFTER, mfc=fill, ms=points, zorder=behind)
    for forces in mesh.loads:
        sizes = np.linalg.norm(forces, axis=1)
        loaded = _thinned(mesh.points, sizes > 0, size)
        shrink = min(1.0, _FEW_ARROWS / max(len(loaded), 1)) ** 0.5
        width = 1.5 * shrink
        arrow = {"arrowstyle": "-|>", "color": TARGET, "lw": width, "mutation_scale": 10 * shrink}
        arrow |= {"shrinkA": 0, "shrinkB": 0}
        for node in loaded:
            length = shrink * _ARROW * size * max(sizes[node] / sizes.max(), _SHORTEST_ARROW)
            tail = flat[node] - length * forces[node] @ view[:, :2] / sizes[node]
            ax.annotate("", flat[node], tail, arrowprops=arrow, annotation_clip=False)
            ax.update_datalim([tail])


def _draw_labels(mesh: Mesh, risk: np.ndarray | None, view: np.ndarray, ax: Axes) -> None:
    """Members have their numbers in boxes, and their nodes have their labels in blue."""
    flat = mesh.points @ view[:, :2]
    members = np.arange(len(mesh.cells))
    if len(members) > _FEW_MEMBERS:
        members = members[:0] if risk is None else np.argsort(-risk, kind="stable")[:_MOST_LABELS]
    clearance = np.ptp(flat, axis=0).max() / 25
    taken = list(flat[np.unique(mesh.cells[members])])
    box = {"boxstyle": "round,pad=0.15", "facecolor": "white", "edgecolor": BEFORE, "lw": 0.5}
    for member in members:
        start, end = flat[mesh.cells[member]]
        places = start + np.array([0.5, 0.38, 0.62, 0.27, 0.73])[:, None] * (end - start)
        room = np.linalg.norm(places[:, None] - np.array(taken), axis=2).min(1)
        taken.append(places[room.clip(max=clearance).argmax()])
        ax.annotate(str(member), taken[-1], size=8, ha="center", va="center", bbox=box)
    for node in np.unique(mesh.cells[members]):
        ax.annotate(
            text(mesh.label(node)),
            flat[node],
            xytext=(6, 5),
            textcoords="offset points",
            color=AFTER,
            size=9,
            path_effects=[withStroke(linewidth=2.5, foreground="white")],
        )


def _thinned(points: np.ndarray, is_marked: np.ndarray, size: float) -> np.ndarray:
    """The marked points' numbers; if they are many, one in each cell of a coarse grid."""
    numbers = np.flatnonzero(is_marked)
    if len(numbers) <= _MOST_MARKS // 3 or len(points) < 10 * _MOST_MARKS:
        return numbers
    is_face = (np.ptp(points[numbers], axis=0) > 0).sum() > 1 and len(numbers) > 5 * _MOST_MARKS
    spacing = size / _MOST_MARKS * (2.5 if is_face else 1)
    cells = (points[numbers] - points.min(0)) / spacing // 1
    thinned: np.ndarray = numbers[np.unique(cells, axis=0, return_index=True)[1]]
    return thinned
