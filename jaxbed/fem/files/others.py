"""The formats that meshio reads, and FreeFEM's; and where each keeps its boundaries and zones."""

import collections
import contextlib
import io
import json
import re
import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from ..._base.files import read_text
from .raw import MAX_BYTES, Block, RawMesh, damaged, form_of

# The cell data that tag a cell with its boundary or its zone.
_TAGS = (
    "gmsh:physical",
    "CellEntityIds",
    "boundary",
    "medit:ref",
    "su2:tag",
    "nastran:ref",
    "netgen:index",
    "avsucd:material",
    "tetgen:ref",
    "cell_tags",
)
# More different tags than this number the cells, and name no zones.
_MOST_TAGS = 1000
# scikit-fem marks the sides of a cell by the bits of a number, in this order.
_SKFEM_BOUNDARY, _SKFEM_ZONE = "skfem:b:", "skfem:s:"
_SKFEM_SIDES = {
    "triangle": ("line", [[0, 1], [1, 2], [0, 2]]),
    "quad": ("line", [[0, 1], [1, 2], [2, 3], [0, 3]]),
    "tetra": ("triangle", [[0, 1, 2], [0, 1, 3], [0, 2, 3], [1, 2, 3]]),
    "hexahedron": (
        "quad",
        [[0, 4, 7, 3], [0, 3, 2, 1], [0, 1, 5, 4], [3, 7, 6, 2], [4, 5, 6, 7], [1, 2, 6, 5]],
    ),
}
# meshio writes an array of no numbers to VTU, and cannot read it.
_EMPTY_ARRAY = re.compile(rb'<DataArray[^<>]*NumberOfTuples="0"[^<>]*>[^<]*</DataArray>')


class _Finite(io.BytesIO):
    """meshio's reader of Tecplot would ask for the next line of a cut file for ever."""

    ends = 0

    def read1(self, size: int | None = -1, /) -> bytes:
        self.ends += not (content := super().read1(size))
        if self.ends > 100:
            raise EOFError("the file ends early")
        return content


def _as_argument(kind: str, source: Path) -> Any:
    if kind == "tecplot":
        return io.TextIOWrapper(_Finite(source.read_bytes()), "utf-8")
    if kind == "mdpa" and (content := source.read_bytes()).count(b"Begin ") > content.count(
        b"End "
    ):
        raise EOFError("a section has no end")  # and so would this one
    for part in (source.with_suffix(own) for own in (".node", ".ele") if kind == "tetgen"):
        if not re.search(rb"^\s*[^#\s]", part.read_bytes(), re.MULTILINE):
            raise EOFError(f"{part.name} is empty")
    return str(source)


def _load(path: Path, kind: str, source: Path) -> Any:
    import meshio

    reader = getattr(meshio, kind.removesuffix("-xml")).read
    chatter = io.StringIO()
    try:
        with contextlib.redirect_stderr(chatter), warnings.catch_warnings(action="ignore"):
            loaded = reader(_as_argument(kind, source))
    except ImportError as error:
        raise ValueError(
            f"Reading {path} needs a further package: pip install {error.name}"
        ) from None
    # On a damaged file meshio fails with whatever its parser happens to meet.
    except Exception as error:
        raise damaged(path, f"{type(error).__name__}: {error}") from error
    # meshio has no other sign of this.
    if "not closed" in chatter.getvalue():
        raise damaged(path, "a section has no end")
    return loaded


def _tag_key(loaded: Any) -> str | None:
    """A known one, or else the only whole numbers on the cells."""
    whole = [
        key
        for key, parts in loaded.cell_data.items()
        if all(np.ndim(part) == 1 and np.asarray(part).dtype.kind in "iu" for part in parts)
        if not key.startswith(("skfem:", "gmsh:"))
    ]
    known = (key for key in _TAGS if key in loaded.cell_data)
    return next(known, whole[0] if len(whole) == 1 else None)


def _tagged(loaded: Any) -> dict[str, list[Block]]:
    names = {
        tuple(np.ravel(value).tolist()): name
        for name, value in loaded.field_data.items()
        if np.shape(value) == (2,)
    }
    parts, key = collections.defaultdict(list), _tag_key(loaded)
    for number, block in enumerate(loaded.cells):
        if (form := form_of((block.type, block.data))) is None:
            continue
        tags = np.zeros(0, int) if key is None else np.ravel(loaded.cell_data[key][number])
        # Only Gmsh means "in no group" by 0, and "reversed" by a minus.
        tags = np.abs(tags) if key == "gmsh:physical" else tags
        known = np.unique(tags).astype(int).tolist()
        for tag in known if len(known) <= _MOST_TAGS or form[0] == 1 else ():
            if tag or key != "gmsh:physical":
                name = names.get((tag, form[0]), str(tag))
                parts[name].append((block.type, block.data[tags == tag]))
        for name, members in loaded.cell_sets.items():
            if not name.startswith("gmsh:") and number < len(members) and np.size(members[number]):
                parts[name].append((block.type, block.data[members[number]]))
    return parts


def _marked_by_skfem(loaded: Any) -> dict[str, list[Block]]:
    parts = collections.defaultdict(list)
    for number, block in enumerate(loaded.cells):
        if (family := block.type.rstrip("0123456789")) not in _SKFEM_SIDES:
            continue
        kind, sides = _SKFEM_SIDES[family]
        for key in (key for key in loaded.cell_data if key.startswith("skfem:")):
            marks = np.ravel(loaded.cell_data[key][number]).astype(int)
            if key.startswith(_SKFEM_BOUNDARY):
                is_marked = marks[:, None] >> np.arange(len(sides)) & 1 > 0
                found = kind, block.data[:, sides][is_marked]
                parts[key.removeprefix(_SKFEM_BOUNDARY)].append(found)
            elif key.startswith(_SKFEM_ZONE):
                parts[key.removeprefix(_SKFEM_ZONE)].append((block.type, block.data[marks > 0]))
    return parts


def through_meshio(path: Path, kind: str, content: bytes | None = None) -> RawMesh:
    """`content` is what to read in the place of the file's own."""
    if kind == "vtu" and _EMPTY_ARRAY.search(whole := path.read_bytes()):
        content = _EMPTY_ARRAY.sub(b"", whole)
    with tempfile.TemporaryDirectory() as folder:
        if content is not None:
            Path(folder, path.name).write_bytes(content)
        loaded = _load(path, kind, path if content is None else Path(folder, path.name))
    try:
        groups = _marked_by_skfem(loaded) | _tagged(loaded)
    except IndexError as error:
        raise damaged(path, str(error)) from None
    blocks = [(block.type, block.data) for block in loaded.cells]
    return RawMesh(loaded.points, blocks, groups, sets=tuple(loaded.point_sets.items()))


def read_freefem(path: Path) -> RawMesh:
    """Three counts; then nodes, triangles and edges, each with a label, and counting from 1."""
    try:
        numbers = np.fromstring(read_text(path, MAX_BYTES), sep=" ")
        nodes, triangles, edges = numbers[:3].astype(int)
        points, cells, lines = np.split(numbers[3:], [3 * nodes, 3 * nodes + 4 * triangles])
        cells, lines = cells.reshape(triangles, 4).astype(int), lines.reshape(edges, 3).astype(int)
    except ValueError as error:
        raise damaged(path, str(error)) from None
    labels = lines[:, 2]
    boundaries = {str(own): [("line", lines[labels == own, :2] - 1)] for own in np.unique(labels)}
    return RawMesh(points.reshape(-1, 3)[:, :2], [("triangle", cells[:, :3] - 1)], boundaries)


def read_skfem_json(path: Path) -> RawMesh:
    """Its boundaries are numbers of facets, which scikit-fem sorts by their nodes."""
    try:
        stored = json.loads(read_text(path, MAX_BYTES))
        points, cells = np.array(stored["p"], float), np.array(stored["t"], int)
        forms = {(2, 3): "triangle", (2, 4): "quad", (3, 3): "triangle", (3, 4): "tetra"}
        facet, sides = _SKFEM_SIDES[kind := forms[points.shape[1], cells.shape[1]]]
        facets = np.unique(np.sort(cells[:, sides].reshape(-1, len(sides[0])), axis=1), axis=0)
        groups = collections.defaultdict(list)
        for key, name, rows in (("boundaries", facet, facets), ("subdomains", kind, cells)):
            for group, own in (stored.get(key) or {}).items():
                groups[group].append((name, rows[np.array(own, int)]))
    except (AttributeError, LookupError, RecursionError, TypeError, ValueError) as error:
        raise damaged(path, f"as scikit-fem's JSON, {error!r}") from None
    return RawMesh(points, [(kind, cells)], groups)
