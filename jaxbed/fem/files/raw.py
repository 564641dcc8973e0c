"""What a mesh file holds, before anything is converted."""

from pathlib import Path
from typing import NamedTuple

from ..._base.arrays import Host

MAX_BYTES = 2**29


# Cells of one type, under meshio's name for that.
Block = tuple[str, Host]
# The dimension of each family of cells, and its count of corners.
_FAMILIES = {
    "vertex": (0, 1),
    **dict.fromkeys(("line", "curve"), (1, 2)),
    "triangle": (2, 3),
    **dict.fromkeys(("quad", "quadrilateral"), (2, 4)),
    **dict.fromkeys(("tetra", "tetrahedron"), (3, 4)),
    "pyramid": (3, 5),
    "wedge": (3, 6),
    "hexahedron": (3, 8),
}


class RawMesh(NamedTuple):
    points: Host
    blocks: list[Block]
    # By name. Those that are of the mesh's own dimension are zones, and one less, boundaries.
    groups: dict[str, list[Block]]
    notes: tuple[str, ...] = ()
    # Named sets of nodes, which are boundaries too.
    sets: tuple[tuple[str, Host], ...] = ()


def form_of(block: Block) -> tuple[int, int] | None:
    """The dimension and the corners of its cells, if they are of a known family."""
    family, cells = block[0].lower().removeprefix("vtk_lagrange_").rstrip("0123456789"), block[1]
    if family == "polygon" and cells.shape[1] in (3, 4):
        return 2, cells.shape[1]
    return _FAMILIES.get(family)


def damaged(path: Path, cause: str) -> ValueError:
    return ValueError(
        f"{path} cannot be read as a mesh; it may be truncated or damaged ({cause:.120}). "
        "Export it again as Gmsh 2.2 or 4.1, or as VTU."
    )
