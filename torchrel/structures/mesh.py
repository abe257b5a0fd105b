"""A mesh with fields, to draw or to export."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any
from xml.sax.saxutils import quoteattr

import numpy as np
from torch import Tensor

from torchrel.errors import InputError
from torchrel.files.storage import FilePath, write_atomically
from torchrel.structures.topology.surface import stl_of, surface_of

_VTK_TYPE = {2: 3, 4: 9, 8: 12}  # by nodes in a cell: a line, a quadrilateral, a hexahedron


def _numpy(values: Any) -> np.ndarray:
    return values.detach().cpu().numpy() if isinstance(values, Tensor) else np.asarray(values)


@dataclass(frozen=True, eq=False)
class Mesh:
    """Lines, quadrilaterals or cubes, with named values for each cell and for each point.

    A drawing shows the first of `cell_data`. Lines take their width from "area", and their colour
    from "risk", if those are there. A "density" on a grid is drawn as the layout's outline.

    Attributes:
        supports: whether each point is fixed in each direction, [points, dims].
        loads: a list of forces [points, dims].
        labels: of the points; by default their numbers.
    """

    points: Any
    cells: Any
    cell_data: Mapping[str, Any] = field(default_factory=dict)
    point_data: Mapping[str, Any] = field(default_factory=dict)
    supports: Any = None
    loads: Sequence[Any] = ()
    labels: Sequence[Any] = ()

    def __post_init__(self) -> None:
        for name, count in (("point", len(self.points)), ("cell", len(self.cells))):
            data = {key: _numpy(values) for key, values in getattr(self, f"{name}_data").items()}
            for key, values in data.items():
                if values.ndim == 0:
                    data[key] = np.full(count, values)
                elif len(values) != count or values.ndim > 2:
                    raise InputError(
                        f"the field {key!r} has the shape {values.shape}; give one value for "
                        f"each of {count} {name}s"
                    )
            object.__setattr__(self, f"{name}_data", data)
            object.__setattr__(self, f"{name}s", _numpy(getattr(self, f"{name}s")))
        object.__setattr__(self, "loads", [_numpy(forces) for forces in self.loads])

    def label(self, point: int) -> str:
        return str(self.labels[point] if len(self.labels) else point)

    def write_vtk(self, path: FilePath, *, overwrite: bool = False) -> None:
        """Write a `.vtu` file, which ParaView opens."""
        count, corners = self.cells.shape
        cells = {
            "connectivity": self.cells.ravel(),
            "offsets": corners * np.arange(1, count + 1),
            "types": np.full(count, _VTK_TYPE[corners]),
        }
        parts = {
            "Points": [_array("points", self.points, "Float64")],
            "Cells": [_array(name, values, "Int64") for name, values in cells.items()],
            "PointData": [
                _array(name, values, "Float64") for name, values in self.point_data.items()
            ],
            "CellData": [
                _array(name, values, "Float64") for name, values in self.cell_data.items()
            ],
        }
        body = "".join(f"<{tag}>\n{''.join(arrays)}</{tag}>\n" for tag, arrays in parts.items())
        write_atomically(
            path,
            '<?xml version="1.0"?>\n<VTKFile type="UnstructuredGrid" '
            'version="0.1">\n<UnstructuredGrid>\n'
            f'<Piece NumberOfPoints="{len(self.points)}" NumberOfCells="{count}">\n{body}'
            "</Piece>\n</UnstructuredGrid>\n</VTKFile>\n",
            overwrite=overwrite,
        )

    def write_stl(self, path: FilePath, *, level: float = 0.5, overwrite: bool = False) -> None:
        """Write the smooth, closed surface within which a solid's "density" is above `level`."""
        if self.cells.shape[1] != 8:
            raise InputError("an STL file takes the mesh of a Domain3D; for others use write_vtk")
        density = self.cell_data.get("density", np.ones(len(self.cells)))
        points, quads = surface_of(self.points, self.cells, density, level)
        write_atomically(path, stl_of(points[quads]), overwrite=overwrite)


def _array(name: str, values: np.ndarray, kind: str) -> str:
    if values.ndim == 2 and values.shape[1] == 2:  # VTK's vectors have three components
        values = np.c_[values, np.zeros(len(values))]
    width = f' NumberOfComponents="{values.shape[1]}"' if values.ndim == 2 else ""
    text = " ".join(map(repr, values.astype(kind.lower()).ravel().tolist()))
    return (
        f'<DataArray type="{kind}" Name={quoteattr(name)}{width} '
        f'format="ascii">{text}</DataArray>\n'
    )
