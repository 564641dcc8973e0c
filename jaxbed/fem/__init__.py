"""Differentiable P1 finite elements on triangles. Knows nothing of information gain."""

from .conditions import Dirichlet, Leakage, Neumann, Robin
from .diffusion import Diffusion, Solution
from .files.reader import read_mesh
from .mesh import Mesh, rectangle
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
    "read_mesh",
    "rectangle",
    "triangulate",
]
