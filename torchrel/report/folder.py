"""A result as a folder of files."""

import contextlib
import functools
from pathlib import Path

import numpy as np

from torchrel.analysis.result import Analysis
from torchrel.checks import strict
from torchrel.errors import InputError, StorageError
from torchrel.files.storage import RESULT_FILES, FilePath, remove, write_atomically
from torchrel.files.tables import write_csv
from torchrel.model.modes import entry_labels
from torchrel.model.problem import Problem
from torchrel.optimization.result import Optimum, row_names
from torchrel.report.evidence import Evidence, WouldSpendError
from torchrel.report.page import render
from torchrel.report.structure_plot import draw_mesh
from torchrel.report.style import png
from torchrel.structures.mesh import Mesh


@strict
def write(
    result: Analysis | Optimum,
    folder: FilePath,
    problem: Problem | None = None,
    *,
    overwrite: bool = False,
) -> Path:
    """Write result.json, the CSV tables and report.html, and return the report's path.

    With the `problem`, the report states it and has the figures that need its model. A `view`, a
    truss or a frame adds structure.png, structure.vtu and structure.csv, and a solid structure.stl.
    """
    if not isinstance(result, Analysis | Optimum):
        raise InputError(
            f"write takes the result of analyze or optimize first, not {type(result).__name__}"
        )
    folder = Path(folder)
    for name in RESULT_FILES:
        if not overwrite and (folder / name).exists():
            raise StorageError(
                f"{folder} already holds {name}; choose another folder, or pass overwrite=True"
            )
    result.save(folder / "result.json", overwrite=True)  # first, so that no later fault can lose it
    for name in RESULT_FILES[1:]:  # none may be left from an earlier result
        remove(folder / name)
    table = functools.partial(write_csv, overwrite=True)
    table(folder / "design.csv", *_design_table(result))
    if analysis := result if isinstance(result, Analysis) else result.check:
        rows = [(label, *numbers) for label, numbers in analysis._by_label(is_ranked=False).items()]
        table(folder / "probabilities.csv", ("event", "pf", "beta", "stderr", "low", "high"), rows)
    if isinstance(result, Optimum):
        labels = list(dict.fromkeys(label for step in result.history for label in step.pf))
        steps = [
            (n, step.cost, *(step.pf.get(label, "") for label in labels))
            for n, step in enumerate(result.history)
        ]
        table(
            folder / "history.csv",
            ("iteration", "cost", *(f"pf of {label}" for label in labels)),
            steps,
        )
    evidence = None if problem is None else Evidence(problem, result)
    write_atomically(folder / "report.html", render(result, evidence), overwrite=True)
    if evidence is not None and evidence.has_mesh:
        with contextlib.suppress(WouldSpendError):  # which the report has said
            _write_structure(evidence.mesh, folder)
    return folder / "report.html"


def _design_table(result: Analysis | Optimum) -> tuple[list[str], list[list[str | float]]]:
    """The header and the rows."""
    rows = [
        list(pair)
        for name, v in result.design.items()
        for pair in zip(entry_labels(name, v.shape), v.reshape(-1).tolist(), strict=True)
    ]
    if isinstance(result, Analysis) or not result.rows:
        return ["variable", "value"], rows
    names = row_names(result)
    return ["variable", "value", "row"], [[*row, names.get(row[0], "")] for row in rows]


def _write_structure(mesh: Mesh, folder: Path) -> None:
    mesh.write_vtk(folder / "structure.vtu", overwrite=True)
    fields = {name: values for name, values in mesh.cell_data.items() if values.ndim == 1}
    centres = mesh.points[mesh.cells].mean(1)
    rows = np.column_stack([centres, *fields.values()]).tolist()
    write_csv(folder / "structure.csv", [*"xyz"[: centres.shape[1]], *fields], rows, overwrite=True)
    if mesh.cells.shape[1] == 8:
        mesh.write_stl(folder / "structure.stl", overwrite=True)
    picture = png(lambda ax: draw_mesh(mesh, None, ax), (9.0, 5.4))
    write_atomically(folder / "structure.png", picture, overwrite=True)
