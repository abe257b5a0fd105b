"""The trusses and frames that a model solves, so that a report can draw them with their loads."""

import contextlib
import contextvars
from collections.abc import Callable, Iterator

from torchrel.structures.mesh import Mesh

_sketches: contextvars.ContextVar[list[Mesh] | None] = contextvars.ContextVar(
    "sketches", default=None
)


@contextlib.contextmanager
def sketching() -> Iterator[list[Mesh]]:
    """Gives a list, which gains a mesh at each solve that is made inside it."""
    meshes: list[Mesh] = []
    token = _sketches.set(meshes)
    try:
        yield meshes
    finally:
        _sketches.reset(token)


def sketch(make: Callable[[], Mesh]) -> None:
    if (meshes := _sketches.get()) is not None:
        meshes.append(make())
