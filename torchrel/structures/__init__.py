"""Linear elastic structures as differentiable functions. They know nothing of probability."""

from torchrel.structures import sections
from torchrel.structures.elements.continuum import von_mises
from torchrel.structures.elements.frame import Frame
from torchrel.structures.elements.plane_stress import PlaneStress
from torchrel.structures.elements.shell import Shell
from torchrel.structures.elements.truss import Truss
from torchrel.structures.loads import superpose
from torchrel.structures.mesh import Mesh
from torchrel.structures.topology.domain import Domain, Domain3D
from torchrel.structures.topology.interpolation import heaviside, simp

__all__ = [
    "Domain",
    "Domain3D",
    "Frame",
    "Mesh",
    "PlaneStress",
    "Shell",
    "Truss",
    "heaviside",
    "sections",
    "simp",
    "superpose",
    "von_mises",
]
