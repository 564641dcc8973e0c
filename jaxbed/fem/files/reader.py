"""Choosing the reader of a mesh file."""

import os
import re
from pathlib import Path

from ..._base.files import check_file
from ..mesh import Mesh, announce, quiet_mesh
from .flatten import flattened
from .gmsh import read_gmsh
from .layers import SUFFIXES
from .others import read_freefem, read_skfem_json, through_meshio
from .raw import MAX_BYTES, RawMesh

_DRAWINGS = (".wkt", ".dxf", ".geo", ".step", ".stp", ".poly")


def read_mesh(path: str | os.PathLike[str]) -> Mesh:
    """Read a plane or a solid mesh from Gmsh, VTU, FreeFEM, scikit-fem or a format of meshio.

    Boundaries are the file's named or tagged lines, or of a solid its faces: in Gmsh, physical
    groups. Named surfaces of a plane mesh, and volumes of a solid, are zones. A group without a
    name is named by its integer tag.

    Quadrilaterals, hexahedra, prisms and pyramids are split, cells of higher order lose all but
    their corners, a terrain is projected, and pieces that touch are joined. Each such change gives
    a warning, and is listed in the mesh's `notes`.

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
    found = flattened(path, _load(path))
    try:
        return quiet_mesh(*found)
    except ValueError as error:
        raise ValueError(" ".join([f"{path}: {error}", *found.notes])) from None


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
    if not kinds or kinds[0] == "svg":
        raise ValueError(
            f"{path} is in no format that is known for a mesh. Export it as Gmsh's "
            ".msh or as .vtu, or give its arrays to fem.Mesh."
        )
    return through_meshio(path, kinds[0])
