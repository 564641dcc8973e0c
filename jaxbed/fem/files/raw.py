"""What a mesh file holds, before anything is converted."""

from pathlib import Path
from typing import NamedTuple

from ..._base.arrays import Host

MAX_BYTES = 2**29


class RawMesh(NamedTuple):
    points: Host
    # Blocks of cells, each under meshio's name for its type.
    blocks: list[tuple[str, Host]]
    # Blocks of (edges, 2) nodes, by the name of their boundary.
    boundaries: dict[str, list[Host]]
    notes: tuple[str, ...] = ()


def damaged(path: Path, cause: str) -> ValueError:
    return ValueError(
        f"{path} cannot be read as a mesh; it may be truncated or damaged ({cause:.120}). "
        "Export it again as Gmsh 2.2 or 4.1, or as VTU."
    )
