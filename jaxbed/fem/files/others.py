"""The formats that meshio reads, and FreeFEM's; and where each keeps its boundaries."""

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

from ..._base.arrays import Host
from ..._base.files import read_text
from .raw import MAX_BYTES, RawMesh, damaged

# The cell data that tag a line with its boundary.
_TAGS = (
    "gmsh:physical",
    "CellEntityIds",
    "boundary",
    "medit:ref",
    "su2:tag",
    "nastran:ref",
    "netgen:index",
    "avsucd:material",
    "cell_tags",
)
# scikit-fem marks the sides of a cell by the bits of a number, in this order.
_SKFEM_PREFIX = "skfem:b:"
_SKFEM_SIDES = {"triangle": [[0, 1], [1, 2], [0, 2]], "quad": [[0, 1], [1, 2], [2, 3], [0, 3]]}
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


def _on_lines(loaded: Any) -> dict[str, list[Host]]:
    names = {
        int(value[0]): name
        for name, value in loaded.field_data.items()
        if np.shape(value) == (2,) and value[1] == 1
    }
    parts, key = collections.defaultdict(list), _tag_key(loaded)
    for number, block in enumerate(loaded.cells):
        if not block.type.startswith("line"):
            continue
        tags = np.zeros(0, int) if key is None else np.ravel(loaded.cell_data[key][number])
        # Only Gmsh means "in no group" by 0, and "reversed" by a minus.
        tags = np.abs(tags) if key == "gmsh:physical" else tags
        for tag in np.unique(tags).astype(int).tolist():
            if tag or key != "gmsh:physical":
                parts[names.get(tag, str(tag))].append(block.data[tags == tag, :2])
        for name, members in loaded.cell_sets.items():
            if not name.startswith("gmsh:") and number < len(members) and np.size(members[number]):
                parts[name].append(block.data[members[number], :2])
    return parts


def _on_sides(loaded: Any) -> dict[str, list[Host]]:
    """scikit-fem's marks, and the sides of the outline that join the nodes of a named set."""
    parts, all_sides = collections.defaultdict(list), [np.zeros((0, 2), int)]
    for number, block in enumerate(loaded.cells):
        if (own := _SKFEM_SIDES.get(block.type.rstrip("0123456789"))) is None:
            continue
        all_sides.append((sides := block.data[:, own]).reshape(-1, 2))
        for key in (key for key in loaded.cell_data if key.startswith(_SKFEM_PREFIX)):
            bits = np.ravel(loaded.cell_data[key][number]).astype(int)[:, None] >> np.arange(
                len(own)
            )
            parts[key.removeprefix(_SKFEM_PREFIX)].append(sides[bits & 1 > 0])
    if loaded.point_sets:
        edges, counts = np.unique(np.sort(np.vstack(all_sides), axis=1), axis=0, return_counts=True)
        for name, nodes in loaded.point_sets.items():
            parts[name].append(edges[(counts == 1) & np.isin(edges, nodes).all(axis=1)])
    return {name: own for name, own in parts.items() if any(map(len, own))}


def through_meshio(path: Path, kind: str, content: bytes | None = None) -> RawMesh:
    """`content` is what to read in the place of the file's own."""
    if kind == "vtu" and _EMPTY_ARRAY.search(whole := path.read_bytes()):
        content = _EMPTY_ARRAY.sub(b"", whole)
    with tempfile.TemporaryDirectory() as folder:
        if content is not None:
            Path(folder, path.name).write_bytes(content)
        loaded = _load(path, kind, path if content is None else Path(folder, path.name))
    try:
        boundaries = _on_sides(loaded) | _on_lines(loaded)
    except IndexError as error:
        raise damaged(path, str(error)) from None
    return RawMesh(loaded.points, [(block.type, block.data) for block in loaded.cells], boundaries)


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
    boundaries = {str(label): [lines[labels == label, :2] - 1] for label in np.unique(labels)}
    return RawMesh(points.reshape(-1, 3)[:, :2], [("triangle", cells[:, :3] - 1)], boundaries)


def read_skfem_json(path: Path) -> RawMesh:
    """Its boundaries are numbers of edges, which scikit-fem sorts by their two nodes."""
    try:
        stored = json.loads(read_text(path, MAX_BYTES))
        points, cells = np.array(stored["p"], float), np.array(stored["t"], int)
        kind = {3: "triangle", 4: "quad" if points.shape[1] == 2 else "tetra"}[cells.shape[1]]
        sides = cells[:, _SKFEM_SIDES.get(kind, [[0, 1]])].reshape(-1, 2)
        edges = np.unique(np.sort(sides, axis=1), axis=0)
        named = stored.get("boundaries") or {} if kind in _SKFEM_SIDES else {}
        boundaries = {name: [edges[np.array(own, int)]] for name, own in named.items() if own}
    except (AttributeError, LookupError, RecursionError, TypeError, ValueError) as error:
        raise damaged(path, f"as scikit-fem's JSON, {error!r}") from None
    return RawMesh(points, [(kind, cells)], boundaries)
