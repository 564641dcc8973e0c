"""The largest mesh whose matrix is factored."""

from .._sparse.dissection import widest_cut
from .elimination import MAX_NODES
from .mesh import Mesh, TooLarge

# A solid's factor holds some 35 times the square of the nodes on its widest cut: here 0.7 GB.
MOST_ON_A_CUT = 1600


def check_factor(mesh: Mesh, remedy: str) -> None:
    if (nodes := len(mesh.points)) > MAX_NODES:
        raise TooLarge(
            f"The mesh has {nodes:,} nodes, and the direct solver takes up to {MAX_NODES:,} "
            f"nodes. {remedy}"
        )
    if mesh.dim == 3 and (widest := widest_cut(mesh._local, mesh._edges)) > MOST_ON_A_CUT:
        raise TooLarge(
            f"A cut through the middle of the mesh meets {widest:,} nodes, and the direct solver "
            f"takes up to {MOST_ON_A_CUT:,}, as in a cube of {int(MOST_ON_A_CUT**1.5):,}. {remedy}"
        )
