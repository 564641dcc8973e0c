"""Mesh files, through meshio."""

import contextlib
import io
import os
import re
import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from .._base.arrays import Host
from .._base.files import check_file, read_text
from .mesh import Mesh

MAX_BYTES = 2**29
_TAGS = ("gmsh:physical", "CellEntityIds", "boundary")


def read_mesh(path: str | os.PathLike[str]) -> Mesh:
    """Read a triangle mesh from Gmsh (`.msh` 2.2 or 4.1, text or binary) or `.vtu`.

    Boundaries are Gmsh's physical curves. A curve without a name, as in every VTU file, is named
    by its integer tag, taken from the cell data `gmsh:physical`, `CellEntityIds` or `boundary`.
    """
    path = Path(path)
    raw = _load(path)
    if other := sorted({block.type for block in raw.cells} - {"triangle", "line", "vertex"}):
        raise ValueError(
            f"{path} has cells of type {', '.join(other)}. Only two-dimensional meshes of "
            "three-node triangles are supported: mesh at first order, without recombining."
        )
    triangles = [block.data for block in raw.cells if block.type == "triangle"]
    if not triangles:
        raise ValueError(f"{path} has no triangles. In Gmsh, put the surface in a physical group.")
    cells = np.concatenate(triangles)
    # Gmsh 2.2 lists a cell once for each physical group that holds it.
    cells = cells[np.sort(np.unique(np.sort(cells, axis=1), axis=0, return_index=True)[1])]
    if cells.min() < 0 or cells.max() >= len(raw.points):
        raise ValueError(f"{path} has cells that name missing nodes. Export it again.")
    extent = np.ptp(raw.points[cells.ravel()], axis=0)
    if len(extent) == 3 and extent[2] > 1e-9 * extent.max():
        raise ValueError(
            f"{path} is three-dimensional: its z coordinates vary by {extent[2]:g}. "
            "Project it onto the x-y plane."
        )
    return Mesh(raw.points[:, :2], cells, _boundaries(raw))


def _load(path: Path) -> Any:
    import meshio

    check_file(path, MAX_BYTES)
    suffix = path.suffix.lower()
    if suffix not in (".msh", ".vtu"):
        raise ValueError(f"{path} is neither .msh nor .vtu. Convert it, e.g. by `meshio convert`.")
    reader = meshio.gmsh.read if suffix == ".msh" else meshio.vtu.read
    chatter = io.StringIO()
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stderr(chatter):
        source = _clean_gmsh(path, Path(folder)) if suffix == ".msh" else path
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                raw = reader(str(source))
        # On a damaged file meshio fails with whatever its parser happens to meet.
        except Exception as error:
            raise _damaged(path, f"{type(error).__name__}: {error}") from error
    if "not closed" in chatter.getvalue():
        raise _damaged(path, "a section has no end")
    return raw


def _damaged(path: Path, cause: str) -> ValueError:
    return ValueError(
        f"{path} cannot be read as a mesh; it may be truncated or damaged ({cause:.120}). "
        "Export it again as Gmsh 2.2 or 4.1, or as VTU."
    )


def _clean_gmsh(path: Path, folder: Path) -> Path:
    """A text file as plain UTF-8, which is all that meshio reads; a binary one as it is."""
    with path.open("rb") as file:
        if re.search(rb"\$MeshFormat\s+[\d.]+\s+1\s", file.read(4096)):
            return path
    text = read_text(path, MAX_BYTES)
    if "$EndElements" not in text:
        raise _damaged(path, "there is no $EndElements")
    clean = folder / "mesh.msh"
    clean.write_bytes(
        "".join(f"{s}\n" for line in text.split("\n") if (s := line.strip())).encode()
    )
    return clean


def _boundaries(raw: Any) -> dict[str, Host]:
    names = {
        int(value[0]): name
        for name, value in raw.field_data.items()
        if np.shape(value) == (2,) and value[1] == 1
    }
    tags = next((raw.cell_data[key] for key in _TAGS if key in raw.cell_data), None)
    parts: dict[str, list[Host]] = {}
    for number, block in enumerate(raw.cells):
        if block.type != "line":
            continue
        own = np.zeros(len(block.data), int) if tags is None else np.ravel(tags[number]).astype(int)
        for tag in np.unique(own[own > 0]).tolist():
            parts.setdefault(names.get(tag, str(tag)), []).append(block.data[own == tag])
        # In Gmsh 4.1 a curve may be in several groups, and only the sets list them all.
        for name in names.values():
            if name in raw.cell_sets and np.size(members := raw.cell_sets[name][number]):
                parts.setdefault(name, []).append(block.data[members])
    return {name: np.concatenate(edges) for name, edges in parts.items()}
