"""Pin-jointed trusses in two and three dimensions."""

import functools
import re
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from torchrel.checks import strict
from torchrel.files.headers import plain_name
from torchrel.files.numerals import readings
from torchrel.files.storage import FilePath
from torchrel.files.tables import DataTable
from torchrel.structures.elements.bars import Bars
from torchrel.structures.loads import Loads
from torchrel.structures.solvers.eigen import frequencies_of, reciprocal
from torchrel.structures.solvers.natural import Solved
from torchrel.structures.tensors import common, common_factor, onto, precision_of


class TrussState:
    """Results with the samples, or the load patterns, first. Tension is positive."""

    def __init__(
        self,
        solved: Solved,
        reactions: Callable[[], Tensor],
        area: Tensor,
        dims: int,
        precision: torch.dtype,
    ) -> None:
        self._reactions = reactions
        self._solved = solved
        self._area = area
        self._dims = dims
        self._precision = precision
        self.force = solved.forces.to(precision)

    @functools.cached_property
    def stress(self) -> Tensor:
        return (self._solved.forces / self._area).to(self._precision)

    @functools.cached_property
    def displacement(self) -> Tensor:
        """[..., nodes, directions]"""
        by_node = torch.unflatten(self._solved.displacements(), -1, (-1, self._dims))
        return by_node.to(self._precision)

    @functools.cached_property
    def reaction(self) -> Tensor:
        """The forces of the supports and the springs on the nodes, [..., nodes, directions]."""
        return self._reactions().to(self._precision)


@strict
class Truss(Bars):
    """`members` are pairs of nodes. A mechanism is refused, by node and direction.

    `springs` hold nodes to the ground: `{node: (kx, ky)}`.

    Attributes:
        lengths: of the members.
    """

    _is_from_tables = False

    def __init__(
        self,
        nodes: Any,
        members: Any,
        supports: Mapping[Any, str],
        *,
        springs: Any = None,
        solver: str = "auto",
    ) -> None:
        super().__init__(nodes, members, supports, springs=springs, solver=solver)

    @classmethod
    @strict
    def from_tables(
        cls,
        nodes: FilePath,
        members: FilePath,
        *,
        decimal: str | None = None,
        encoding: str | None = None,
    ) -> "Truss":
        """From CSV, TSV or xlsx tables, which may be two sheets of one file.

        `nodes` has the columns node, x, y, z (in 3-D) and fixed (such as "xy", or empty).
        `members` has start and end. A node is then found by its label in any letter case.
        """
        points = DataTable(nodes, ("node", "x", "y", "fixed"), decimal=decimal, encoding=encoding)
        bars = DataTable(members, ("start", "end"), encoding=encoding, has_numbers=False)
        axes = [points.numbers(axis, samples=False).tolist() for axis in "xyz" if points.has(axis)]
        places: dict[Any, Any] = {}
        for (row, label), *place in zip(_labels(points, "node"), *axes, strict=True):
            if places.setdefault(label, place) is not place:
                raise points.error(row, "node", f"node {label!r} is listed twice; rename one")
        for column in ("start", "end"):
            for row, label in _labels(bars, column):
                if label not in places:
                    raise bars.error(
                        row, column, f"node {label!r} does not exist; add it to {nodes}"
                    )
        for row, text in points.texts("fixed", blank=True):
            if not re.fullmatch(rf"all|[{'xyz'[: len(axes)]}, ]*", text):
                raise points.error(
                    row,
                    "fixed",
                    f"{text!r} names no directions; write such as 'xy', or leave it empty",
                )
        supports = {
            label: text
            for label, (_, text) in zip(places, points.texts("fixed", blank=True), strict=True)
            if text
        }
        ends = ([label for _, label in _labels(bars, column)] for column in ("start", "end"))
        truss = cls(places, list(zip(*ends, strict=True)), supports)
        truss._is_from_tables = True
        return truss

    def node(self, label: Any, user: str = "the call") -> int:
        if self._is_from_tables and isinstance(label, str):
            plain = _label(plain_name(label))
            label = plain if plain in self._numbers else label
        return super().node(label, user)

    def deformations(self, nodes: Tensor) -> Tensor:
        along = self.geometry(nodes)[1]
        return torch.cat([-along, along], -1)[..., None, :]

    @strict
    def solve(
        self,
        *,
        area: Any,
        modulus: Any,
        loads: Any = None,
        nodes: Any = None,
        weight: Any = None,
        temperature: Any = None,
        expansion: Any = None,
        misfit: Any = None,
        settlement: Any = None,
        springs: Any = None,
    ) -> TrussState:
        """Differentiable in every argument, and batched over their leading axes.

        Args:
            area, modulus: numbers, or tensors [..., members].
            loads: `{node: (Fx, Fy)}`, a list of such patterns, or a tensor [..., nodes,
                directions].
            nodes: coordinates [..., nodes, directions] that replace the truss's own.
            weight: the force on each unit of volume, such as (0, -78.5e3).
            temperature: each member's rise, with its `expansion` for each degree.
            misfit: by how much each member was made too long. These three are numbers, tensors
                [..., members], or dicts by member.
            settlement: the movements of supports, `{node: (dx, dy)}`.
            springs: other stiffnesses for the truss's own springs.
        """
        area = self._property(area, "area")
        modulus = self._property(modulus, "modulus")
        forces = Loads.parse(self, {} if loads is None else loads)
        imposed = self._imposed(temperature, expansion, misfit, settlement)
        body = self._weight(weight)
        moved = self._moved_nodes(nodes)
        given = [area, modulus, forces.values, *imposed.tensors]
        given += [part for part in (moved, body) if part is not None]
        like = common(*given)
        area = onto(area, like)
        moved = None if moved is None else onto(moved, like)

        area_factor, own_area = common_factor(area)
        factor, own_modulus = common_factor(onto(modulus, like))
        if area_factor is not None:
            factor = area_factor if factor is None else factor * area_factor
        lengths = self._lengths.on(like) if moved is None else self.geometry(moved)[0]
        stiffness = own_area * (own_modulus / lengths)
        forces = on_nodes = forces.onto(like)
        if body is not None:
            halves = (area * lengths / 2)[..., None] * onto(body, like)
            forces = forces + Loads.on_all(self._onto_nodes(torch.cat([halves, halves], -1)))

        self._sketch(area, moved, on_nodes, forces)

        def local() -> Tensor:
            return self.deformations(onto(self.nodes, like) if moved is None else moved)

        if imposed.tensors:
            whole = stiffness if factor is None else stiffness * factor[..., None]
            held = whole[..., None] * imposed.restrained(
                local(), lengths, self._element_dofs.on(like)
            )
            freed = Loads.on_all(-self._onto_nodes((held[..., None] * local()).sum(-2)))
            solved = self._solve(stiffness, factor, forces + freed, moved, springs)
            solved = imposed.moved(solved, solved.forces + held[..., 0])
        else:
            solved = self._solve(stiffness, factor, forces, moved, springs)

        def reactions() -> Tensor:
            return self._reactions(local(), solved.forces[..., None], forces)

        return TrussState(solved, reactions, area, self.nodes.shape[1], precision_of(*given))

    @strict
    def frequencies(
        self,
        *,
        area: Any,
        modulus: Any,
        mass_density: Any,
        masses: Any = None,
        count: int = 3,
        nodes: Any = None,
    ) -> Tensor:
        """The lowest natural frequencies [..., count], in cycles for each unit of time.

        The members have consistent masses, and stay straight. `masses` are `{node: mass}`.
        """
        named = {"area": area, "modulus": modulus, "mass_density": mass_density}
        given = [self._property(value, name) for name, value in named.items()]
        places = self._placed_nodes(nodes, *given)
        a, e, rho = (onto(part, places) for part in given)
        lengths = self.geometry(places)[0]
        eye = torch.eye(2 * places.shape[-1], dtype=places.dtype, device=places.device)
        consistent = (2 * eye + eye.roll(places.shape[-1], 0)) / 6
        mass = ([(rho * a * lengths, consistent)], self._masses(masses, places))
        return frequencies_of(self._eigenvalues(a[..., None], e, places, mass, count))

    @strict
    def buckling_factors(
        self, *, area: Any, modulus: Any, loads: Any, count: int = 1, nodes: Any = None
    ) -> Tensor:
        """The least positive factors on the loads at which it buckles, [..., count]; or else ∞.

        That is buckling of the whole, with straight members. Check each one's Euler load apart.
        """
        force = self.solve(area=area, modulus=modulus, loads=loads, nodes=nodes).force.double()
        places = self._placed_nodes(nodes, force)
        a = onto(self._property(area, "area"), places)
        e = onto(self._property(modulus, "modulus"), places)
        lengths, along = self.geometry(places)
        eye = torch.eye(places.shape[-1], dtype=places.dtype, device=places.device)
        across = eye - along[..., :, None] * along[..., None, :]
        apart = torch.cat([-across, across], -1)
        softening = [(-force / lengths, apart.mT @ apart)]
        return reciprocal(self._eigenvalues(a[..., None], e, places, (softening, None), count))


def _labels(table: DataTable, column: str) -> list[tuple[int, int | str]]:
    return [(row, _label(text)) for row, text in table.texts(column)]


def _label(text: str) -> int | str:
    """A whole number where the text is one."""
    value = min(readings(text).values(), default=0.5)
    return int(value) if value.is_integer() else text
