"""Choosing the reader of a mesh file."""

import os
import re
from pathlib import Path

import numpy as np

from ..._base.files import check_file
from ..mesh import Mesh, announce, quiet_mesh
from .flatten import flattened
from .gmsh import read_gmsh
from .layers import SUFFIXES
from .others import read_freefem, read_skfem_json, through_meshio
from .raw import MAX_BYTES, RawMesh

_DRAWINGS = (".wkt", ".dxf", ".geo", ".step", ".stp", ".poly")
# meshio reads only volumes from these, or nothing.
_NOT_SURFACES = ("tetgen", "svg", "flac3d", "cgns")


def read_mesh(path: str | os.PathLike[str]) -> Mesh:
    """Read a mesh of a plane domain from Gmsh, VTU, FreeFEM, scikit-fem or a format of meshio.

    Boundaries are Gmsh's physical curves, scikit-fem's boundaries, or tagged or named lines. A
    curve without a name is named by its integer tag.

    Quadrilaterals are split, cells of higher order lose all but their corners, a terrain is
    projected, and pieces that touch are joined. Each such change gives a warning, and is listed in
    the mesh's `notes`.

    Args:
        path: The file.

    Returns:
        The mesh.

    Examples:
        >>> import meshio
        >>> corners = [[0.0, 0, 0], [1, 0, 0], [0, 1, 0]]
        >>> meshio.write_points_cells("site.vtu", corners, [("triangle", [[0, 1, 2]])])
        >>> len(jb.fem.read_mesh("site.vtu").cells)
        1
    """
    return announce(read_quietly(Path(path)))


def read_quietly(path: Path) -> Mesh:
    check_file(path, MAX_BYTES)
    raw = _load(path)
    points, cells, notes = flattened(path, raw)
    boundaries = {name: np.concatenate(edges) for name, edges in raw.boundaries.items()}
    try:
        return quiet_mesh(points, cells, boundaries, (*raw.notes, *notes))
    except ValueError as error:
        raise ValueError(" ".join([f"{path}: {error}", *notes])) from None


def _load(path: Path) -> RawMesh:
    import meshio

    if (suffix := path.suffix.lower()) in _DRAWINGS:
        raise ValueError(f"{path} is a drawing, and no mesh. Mesh it with Gmsh, as .msh.")
    with path.open("rb") as file:
        start = file.read(4096)
    if suffix == ".json" and re.search(rb'^\W*"(p|t|boundaries)"\s*:', start):
        return read_skfem_json(path)
    if suffix in (*SUFFIXES, ".json"):
        raise ValueError(
            f"{path} is a shape, and no mesh. Make one of it: mesh = {{ outline = FILE, size = "
            "LENGTH } in a problem file, or fem.triangulate(FILE, size)."
        )
    if suffix == ".msh" and re.match(rb"\s*\d+\s+\d+\s+\d+\s", start):
        return read_freefem(path)
    if suffix == ".msh" and start.lstrip().startswith(b"("):
        return through_meshio(path, "ansys")
    if suffix == ".msh" or b"$MeshFormat" in start:
        return read_gmsh(path)
    endings = ("".join(path.suffixes[-2:]).lower(), suffix)
    kinds = [kind for one in endings for kind in meshio.extension_to_filetypes.get(one, ())]
    if not kinds or kinds[0] in _NOT_SURFACES:
        raise ValueError(
            f"{path} is in no format that is known for a mesh of triangles. Export it as Gmsh's "
            ".msh or as .vtu, or give its arrays to fem.Mesh."
        )
    return through_meshio(path, kinds[0])
