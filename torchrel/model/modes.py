"""The failure modes of a problem, numbered. A vector mode takes one number for each entry."""

import itertools
import math
from collections.abc import Mapping
from typing import Any

from torch import Tensor

from torchrel.checks import strict, suggest
from torchrel.errors import InputError


@strict
class Shared:
    """One capacity for several modes, such as one batch of steel.

    Give the same `Shared` object as the capacity of each mode that it serves. A vector mode's
    entries then share it too. Without it, every mode and entry has an independent capacity.
    """

    def __init__(self, capacity: Any) -> None:
        self.capacity = capacity


def entry_labels(name: str, shape: tuple[int, ...]) -> list[str]:
    """`name` for a scalar; `name[0]`, `name[1]`, ... for a vector."""
    if not shape:
        return [name]
    return [f"{name}[{','.join(map(str, i))}]" for i in itertools.product(*map(range, shape))]


class Modes:
    def __init__(self, shapes: Mapping[str, tuple[int, ...]]) -> None:
        self.shapes = dict(shapes)
        self.sizes = [math.prod(shape) for shape in shapes.values()]
        self.labels: list[str] = []
        self._numbers: dict[str, list[int]] = {}
        for name, shape in shapes.items():
            first = len(self.labels)
            self.labels += entry_labels(name, shape)
            self._numbers[name] = list(range(first, len(self.labels)))
        self._numbers = {label: [i] for i, label in enumerate(self.labels)} | self._numbers

    def __len__(self) -> int:
        return len(self.labels)

    def numbers(self, name: str) -> list[int]:
        """The entries that a mode's name, or an entry's label, stands for."""
        if name not in self._numbers:
            known = suggest(name, [*self.shapes, *self.labels] if "[" in name else self.shapes)
            raise InputError(f"there is no mode {name!r}; {known}")
        return self._numbers[name]

    def split(self, values: Tensor) -> dict[str, Tensor]:
        """Rows [modes, ...] by name, each with its mode's shape first."""
        parts = zip(self.shapes.items(), values.split(self.sizes), strict=True)
        return {name: part.reshape((*shape, *part.shape[1:])) for (name, shape), part in parts}
