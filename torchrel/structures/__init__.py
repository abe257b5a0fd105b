"""Linear elastic structures as differentiable functions. They know nothing of probability."""

from torchrel.structures import sections
from torchrel.structures.frame import Frame
from torchrel.structures.loads import superpose
from torchrel.structures.mesh import Mesh
from torchrel.structures.plane_stress import PlaneStress
from torchrel.structures.shell import Shell
from torchrel.structures.topology import Domain, heaviside, simp
from torchrel.structures.truss import Truss

__all__ = [
    "Domain",
    "Frame",
    "Mesh",
    "PlaneStress",
    "Shell",
    "Truss",
    "heaviside",
    "sections",
    "simp",
    "superpose",
]
