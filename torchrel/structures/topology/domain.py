"""Design domains for density-based topology optimization, in two and three dimensions."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torchrel.checks import between, real_tensor, strict, whole_number
from torchrel.errors import InputError
from torchrel.guidance import is_guiding
from torchrel.structures.elements.box import Box
from torchrel.structures.elements.continuum import Sheet, SolidState
from torchrel.structures.elements.plane_stress import PlaneStress
from torchrel.structures.solvers.eigen import (
    Matrix,
    frequencies_of,
    largest_eigenvalues,
    reciprocal,
)
from torchrel.structures.solvers.grid_system import system_for
from torchrel.structures.solvers.stability import require_no_hinge
from torchrel.structures.structure import Structure
from torchrel.structures.tensors import common, common_factor, onto
from torchrel.structures.topology.grid import Grid
from torchrel.structures.topology.interpolation import presence, simp

_LEAST_DENSITY = 1e-9  # added under a root, whose slope at 0 is infinite


class ElasticGrid(Grid):
    """The mechanics of both domains. A property is a number or a field."""

    def __init__(
        self,
        sizes: Mapping[str, Any],
        supports: Mapping[Any, str],
        size: float,
        regions: Mapping[str, Any],
        symmetry: str,
        poisson: float,
        solver: str,
    ) -> None:
        shape = tuple(whole_number(count, name) for name, count in sizes.items())
        nodes, elements = self._lay_out(shape, size, regions, symmetry)
        Structure.__init__(self, nodes, elements, supports, corners=2 ** len(shape))
        require_no_hinge(self.freedoms)
        self._box = Box(len(shape), self._size, poisson)
        self._matrices = {1: self._box.stiffness}
        self._sparse = system_for(self.freedoms, solver, self._mask, self._lattice_places)

    @strict
    def solve(
        self, *, modulus: Any, thickness: Any = 1.0, loads: Any, springs: Any = None
    ) -> SolidState:
        """Differentiable in every argument, and batched over their leading axes.

        Args:
            thickness: of a 2-D domain.
            loads: as for a truss, on the nodes (i, j) or (i, j, k).
            springs: to the ground, in the same form: `{node: (kx, ky)}`.
        """
        if len(self.shape) == 3 and not (isinstance(thickness, float) and thickness == 1):
            raise InputError("Domain3D has no thickness; drop it")
        modulus = self._per_element(modulus, "modulus")
        sheet = self._solve(modulus, self._per_element(thickness, "thickness"), loads, springs)
        return SolidState(
            sheet, len(self.shape), lambda: self._at_centres(self._box.stress, sheet.modulus, sheet)
        )

    def weight(self, density: Tensor, force: Any) -> Tensor:
        """Self-weight as nodal loads [..., nodes, directions], to give alone or as a pattern.

        `force` is a vector: that on the solid, for each unit of volume, or of area in 2-D.
        """
        vector = onto(real_tensor(force, "force"), density)
        if vector.shape[-1:] != (len(self.shape),):
            raise InputError(f"force needs {len(self.shape)} components, such as (0, -weight)")
        filled = self._per_element(density * presence(simp(density)), "the density")
        corners = self._corners.on(density)
        each = filled * (self._size ** len(self.shape) / corners.shape[1])
        shares = each.new_zeros(*each.shape[:-1], len(self.nodes))
        shares = shares.index_add(-1, corners.ravel(), each.repeat_interleave(corners.shape[1], -1))
        loads: Tensor = shares[..., None] * vector[..., None, :]
        return loads

    def relaxed_stress(
        self, state: SolidState, density: Tensor, *, modulus: Any = 1.0, exponent: float = 0.5
    ) -> Tensor:
        """The stress in the solid, of that `modulus`, times ρ^exponent: [..., *shape, components].

        Void then has none, so that material can vanish (Le et al. 2010). It is linear in the loads,
        so patterns can be superposed before `von_mises`.
        """
        displacements = state.displacement.flatten(-2).double()
        unit = self._applied(self._box.stress.on(displacements), displacements)
        scale = modulus * (density + _LEAST_DENSITY) ** between(exponent, "exponent")
        stress = self._per_element(scale, "the density")[..., None] * unit
        return self.on_grid(stress.mT).movedim(-len(self.shape) - 1, -1).contiguous()

    def peak(self, field: Tensor, exponent: float = 12.0) -> Tensor:
        """The largest size of a field's values, for each sample.

        That has a kink wherever two elements tie. So while a layout is searched for, its slopes are
        those of the p-norm with this `exponent`, scaled to the true peak (Le et al. 2010).
        """
        self._require_field(field, "the field")
        sizes = field.flatten(-len(self.shape)).abs()
        largest = sizes.amax(-1)
        if not is_guiding(sizes):
            return largest
        unit = torch.where(largest > 0, largest, 1.0).detach()
        total = ((sizes / unit[..., None]) ** between(exponent, "exponent", 1)).sum(-1)
        norm = torch.where(total > 0, total, 1.0) ** (1 / exponent)
        return largest.detach() * (norm / norm.detach())

    @strict
    def frequencies(
        self,
        *,
        modulus: Any,
        mass_density: Any,
        thickness: Any = 1.0,
        masses: Any = None,
        springs: Any = None,
        count: int = 3,
    ) -> Tensor:
        """The lowest natural frequencies [..., count], in cycles for each unit of time.

        `masses` are `{node: mass}`. An element under a thousandth as stiff as the stiffest loses
        its mass, so that void has no modes of its own.
        """
        named = {"modulus": modulus, "thickness": thickness}
        e, t = (self._property(self._per_element(v, k), k) for k, v in named.items())
        rho = real_tensor(self._per_element(mass_density, "mass_density"), "mass_density")
        self._property(rho + torch.finfo(rho.dtype).tiny, "mass_density")  # void may have none
        like = common(e, t, rho)
        e, t, rho = (onto(part, like) for part in (e, t, rho))
        factor, stiffness = self._stiffness(e, t, springs)
        mass = [(rho * t * _present(e * t), self._box.mass.on(like))]
        values = largest_eigenvalues(
            self._sparse, stiffness, (mass, self._masses(masses, like)), count
        )
        return frequencies_of(values / factor)

    @strict
    def buckling_factors(
        self, *, modulus: Any, thickness: Any = 1.0, loads: Any, springs: Any = None, count: int = 1
    ) -> Tensor:
        """The least positive factors on the loads at which it buckles, [..., count]; or else ∞.

        A 2-D domain buckles in its plane. Void loses its stress, as it does its mass.
        """
        state = self.solve(modulus=modulus, thickness=thickness, loads=loads, springs=springs)
        e = state._sheet.modulus
        t = state._sheet.thickness
        factor, stiffness = self._stiffness(e, t, springs)
        stresses = (state.stress.double() * (t * _present(e * t))[..., None]).unbind(-1)
        pairs = zip(stresses, self._box.stress_stiffness, strict=True)
        softening = [(-stress, matrix.on(e)) for stress, matrix in pairs]
        values = largest_eigenvalues(self._sparse, stiffness, (softening, None), count)
        return reciprocal(values / factor)

    def _stiffness(self, e: Tensor, t: Tensor, springs: Any) -> tuple[Tensor | float, Matrix]:
        """As a factor of each sample, and a matrix."""
        grounded = self._springs(springs)
        factor, relative = common_factor(e) if grounded is None else (None, e)
        scale = torch.where((relative > 0) & (t > 0), relative * t, torch.nan)
        diagonal = None if grounded is None else onto(grounded, e)
        matrix = ([(scale, self._box.stiffness.on(e))], diagonal)
        return 1.0 if factor is None else factor[..., None], matrix


def _present(stiffness: Tensor) -> Tensor:
    if not stiffness.dim() or stiffness.shape[-1] == 1:
        return stiffness.new_ones(())
    return presence(stiffness / stiffness.amax(-1, keepdim=True))


@strict
class Domain(ElasticGrid, PlaneStress):
    """`columns` × `rows` squares of the side `size`. Node (i, j) lies at (i·size, j·size).

    Densities and moduli are tensors [columns, rows]. A region is a boolean array of that shape, or
    a function of the elements' centres x and y that gives one.

    Args:
        mask: the region that has elements; by default all.
        solid, void: passive regions, whose density stays 1 or 0.
        symmetry: the axes along which the density is mirrored about the middle, such as "x".
    """

    def __init__(
        self,
        columns: int,
        rows: int,
        *,
        supports: Mapping[Any, str],
        size: float = 1.0,
        mask: Any = True,
        solid: Any = False,
        void: Any = False,
        symmetry: str = "",
        poisson: float = 0.3,
        solver: str = "auto",
    ) -> None:
        sizes = {"columns": columns, "rows": rows}
        regions = {"mask": mask, "solid": solid, "void": void}
        super().__init__(sizes, supports, size, regions, symmetry, poisson, solver)
        self.areas = self.nodes.new_full((len(self.elements),), self._size**2)


@strict
class Domain3D(ElasticGrid):
    """As `Domain`, in cubes, with nodes (i, j, k) and fields [columns, rows, layers]."""

    def __init__(
        self,
        columns: int,
        rows: int,
        layers: int,
        *,
        supports: Mapping[Any, str],
        size: float = 1.0,
        mask: Any = True,
        solid: Any = False,
        void: Any = False,
        symmetry: str = "",
        poisson: float = 0.3,
        solver: str = "auto",
    ) -> None:
        sizes = {"columns": columns, "rows": rows, "layers": layers}
        regions = {"mask": mask, "solid": solid, "void": void}
        super().__init__(sizes, supports, size, regions, symmetry, poisson, solver)

    def _section(self, sheet: Sheet) -> float:
        return self.freedoms.extent**2
