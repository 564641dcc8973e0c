"""Differentiable P1 finite elements on triangles and tetrahedra. Knows nothing of the EIG."""

from .conditions import Dirichlet, Leakage, Neumann, Robin
from .diffusion import Diffusion, Solution
from .extrusion import extrude
from .files.reader import read_mesh
from .grids import box, rectangle
from .mesh import Mesh
from .outline import triangulate
from .probe import Probe
from .transient import Transient

__all__ = [
    "Diffusion",
    "Dirichlet",
    "Leakage",
    "Mesh",
    "Neumann",
    "Probe",
    "Robin",
    "Solution",
    "Transient",
    "box",
    "extrude",
    "read_mesh",
    "rectangle",
    "triangulate",
]
