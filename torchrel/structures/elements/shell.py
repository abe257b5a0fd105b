"""A flat four-node shell that locks neither in shear nor in in-plane bending.

It joins the MITC4 plate (Dvorkin and Bathe 1984), whose shear strain is interpolated from the
midsides, to a membrane with Wilson's incompatible modes in the form that passes the patch test
(Taylor, Beresford and Wilson 1976). A weak penalty ties the drilling rotation to the membrane's own
(Hughes and Brezzi 1989). Warped corners are joined to the mean plane by rigid links.
"""

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchrel.checks import real_tensor, strict
from torchrel.errors import InputError
from torchrel.structures.elements.continuum import von_mises
from torchrel.structures.elements.quadrilateral import (
    GAUSS,
    At,
    Quadrilaterals,
    strain_matrix,
)
from torchrel.structures.freedoms import ROTATIONS, TRANSLATIONS
from torchrel.structures.tensors import Resident, common, onto

_SHEAR_FACTOR = 5 / 6
_DRILLING = 1e-3  # of the shear modulus


class ShellState:
    """Results with the samples, or the load patterns, first."""

    def __init__(self, displacement: Tensor, stress: Callable[[], Tensor]) -> None:
        self.displacement = displacement
        """[..., nodes, 6]: x, y, z, rx, ry, rz."""
        self._stress = stress

    @functools.cached_property
    def stress(self) -> Tensor:
        """[..., elements, 2, 3]: σxx, σyy and τxy at the centre, on the bottom and the top face.

        An element's x axis runs from its first node towards its second.
        """
        return self._stress()

    @property
    def von_mises(self) -> Tensor:
        """[..., elements]: the larger of the two faces'."""
        return von_mises(self.stress).amax(-1)


class Shell(Quadrilaterals):
    """`elements` list four nodes each, in order around the element. K = E (t K₁ + t³ K₃)."""

    def _formulate(self, corners: Tensor, law: Tensor) -> None:
        xy, normals, to_local = _local_frames(corners)
        self._measure(xy)
        self._normals = Resident(normals)
        points = [At(xy, *point) for point in GAUSS]
        centre = At(xy, 0, 0)
        shear = law[2, 2] * torch.eye(2, dtype=xy.dtype, device=xy.device)
        stretching = _membrane(points, centre, law)
        for at, point in zip(points, GAUSS, strict=True):
            stretching = stretching + at.integrated(
                _shear_strain(xy, at, *point), _SHEAR_FACTOR * shear
            )
            stretching = stretching + at.integrated(_drilling_strain(at), _DRILLING * shear[:1, :1])
        bending = sum(at.integrated(_curvature(at), law / 12) for at in points)
        self._matrices = {
            1: Resident(to_local.mT @ stretching @ to_local),
            3: Resident(to_local.mT @ bending @ to_local),
        }
        membrane_strain = _placed(strain_matrix(centre.gradient), (0, 1))
        self._membrane_stress = Resident(law @ membrane_strain @ to_local)
        self._bending_stress = Resident(law @ _curvature(centre) @ to_local)

    def directions(self, dims: int) -> tuple[str, ...]:
        if dims != 3:
            raise InputError("Shell takes nodes with three coordinates; for two use PlaneStress")
        return TRANSLATIONS + ROTATIONS

    @strict
    def solve(self, *, modulus: Any, thickness: Any, loads: Any) -> ShellState:
        """Properties are numbers or tensors [..., elements]; `loads` are as for a frame."""
        sheet = self._solve(modulus, thickness, loads)

        def stress() -> Tensor:
            middle = self._at_centres(self._membrane_stress, sheet.modulus, sheet)
            at_face = sheet.modulus * sheet.thickness / 2
            bending = self._at_centres(self._bending_stress, at_face, sheet)
            return torch.stack([middle - bending, middle + bending], -2).to(sheet.precision)

        return ShellState(sheet.displacements.unflatten(-1, (-1, 6)).to(sheet.precision), stress)

    def surface_loads(self, *, pressure: Any = 0.0, traction: Any = (0.0, 0.0, 0.0)) -> Tensor:
        """Nodal loads [nodes, 6] from forces per area.

        Args:
            pressure: along each element's normal, by the right-hand rule: one number or [elements].
            traction: in global directions: one vector or [elements, 3].
        """
        normal = real_tensor(pressure, "pressure")
        other = real_tensor(traction, "traction")
        like = common(normal, other, self.nodes)
        per_area = onto(normal, like)[..., None] * self._normals.on(like) + onto(other, like)
        force = per_area * onto(self.areas, like)[:, None]
        shares = torch.nn.functional.pad(force / 4, (0, 3))[:, None].expand(-1, 4, -1)
        nodal = shares.new_zeros(len(self.nodes), 6)
        return nodal.index_add(0, self._corners.on(like).ravel(), shares.flatten(0, 1))


def _local_frames(corners: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The corners in each mean plane, its normal, and the map to local displacements there."""
    a, b, c, d = corners.unbind(1)
    z = torch.nn.functional.normalize(torch.linalg.cross(c - a, d - b), dim=1)
    x = torch.nn.functional.normalize(b + c - a - d, dim=1)
    rotation = torch.stack([x, torch.linalg.cross(z, x), z], 1)
    local = (corners - corners.mean(1, keepdim=True)) @ rotation.mT
    turned = torch.einsum(
        "ab,eij->eaibj", torch.eye(2, dtype=x.dtype, device=x.device), rotation
    ).reshape(-1, 1, 6, 6)
    link = x.new_zeros(6, 6)
    link[0, 4] = -1
    link[1, 3] = 1  # a point h below a node moves by (-h θy, h θx)
    blocks = turned + local[..., 2, None, None] * (link @ turned)
    eye = torch.eye(4, dtype=x.dtype, device=x.device)
    return local[..., :2], z, torch.einsum("ab,eaij->eaibj", eye, blocks).reshape(-1, 24, 24)


def _placed(matrix: Tensor, directions: tuple[int, ...]) -> Tensor:
    """Columns for some directions of each node, among all 24."""
    columns = torch.tensor(
        [6 * node + d for node in range(4) for d in directions], device=matrix.device
    )
    return matrix.new_zeros(*matrix.shape[:-1], 24).index_copy(-1, columns, matrix)


def _membrane(points: list[At], centre: At, law: Tensor) -> Tensor:
    """With the modes 1 - ξ² and 1 - η² condensed out."""
    full = law.new_zeros(())
    for at, (xi, eta) in zip(points, GAUSS, strict=True):
        extra = (
            centre.inverse
            @ law.new_tensor([[-2 * xi, 0], [0, -2 * eta]])
            * (centre.area / at.area)[:, None, None]
        )
        strain = torch.cat([_placed(strain_matrix(at.gradient), (0, 1)), strain_matrix(extra)], -1)
        full = full + at.integrated(strain, law)
    coupling = full[:, 24:, :24]
    extra = torch.linalg.cholesky(full[:, 24:, 24:])
    return torch.baddbmm(
        full[:, :24, :24], coupling.mT, torch.cholesky_solve(coupling, extra), alpha=-1
    )


def _curvature(at: At) -> Tensor:
    """A fibre at the height z moves by (z θy, -z θx)."""
    signs = at.shape.new_tensor([1, -1] * 4)
    return _placed(strain_matrix(at.gradient) * signs, (4, 3))


def _shear_strain(xy: Tensor, at: At, xi: float, eta: float) -> Tensor:
    def covariant(direction: int, *point: float) -> Tensor:
        tied = At(xy, *point)
        tangent = tied.jacobian[:, direction]
        parts = (
            tied.natural[direction].expand(len(xy), 4),
            -tangent[:, 1:] * tied.shape,
            tangent[:, :1] * tied.shape,
        )
        return _placed(torch.stack(parts, -1).flatten(1), (2, 3, 4))

    along_xi = (1 - eta) / 2 * covariant(0, 0, -1) + (1 + eta) / 2 * covariant(0, 0, 1)
    along_eta = (1 - xi) / 2 * covariant(1, -1, 0) + (1 + xi) / 2 * covariant(1, 1, 0)
    return torch.bmm(at.inverse, torch.stack([along_xi, along_eta], 1))


def _drilling_strain(at: At) -> Tensor:
    """θz - (∂v/∂x - ∂u/∂y)/2."""
    x, y = at.gradient.unbind(1)
    by_direction = torch.stack([y / 2, -x / 2, at.shape.expand_as(x)], -1)
    return _placed(by_direction.flatten(1), (0, 1, 5))[:, None]
