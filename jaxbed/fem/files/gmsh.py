"""Gmsh's `.msh`, as text or binary.

Version 4.1 is read here, by the Gmsh manual's "MSH file format": meshio fails on partitions and
on `Mesh.SaveAll`, and loses the groups of reversed curves. It serves for the older versions.
"""

import collections
import re
from pathlib import Path

import numpy as np

from ..._base.arrays import Host
from ..._base.files import read_text
from ..._base.text import listed
from ..mesh import TooLarge, check_node_count
from .others import through_meshio
from .raw import MAX_BYTES, Block, RawMesh, damaged, form_of

# Gmsh's element types, with meshio's names and their counts of nodes.
_TYPES = {
    1: ("line", 2),
    2: ("triangle", 3),
    3: ("quad", 4),
    4: ("tetra", 4),
    5: ("hexahedron", 8),
    6: ("wedge", 6),
    7: ("pyramid", 5),
    8: ("line3", 3),
    9: ("triangle6", 6),
    10: ("quad9", 9),
    11: ("tetra10", 10),
    12: ("hexahedron27", 27),
    13: ("wedge18", 18),
    14: ("pyramid14", 14),
    15: ("vertex", 1),
    16: ("quad8", 8),
    17: ("hexahedron20", 20),
    18: ("wedge15", 15),
    19: ("pyramid13", 13),
    20: ("triangle9", 9),
    21: ("triangle10", 10),
    23: ("triangle15", 15),
    26: ("line4", 4),
    27: ("line5", 5),
    29: ("tetra20", 20),
    30: ("tetra35", 35),
    36: ("quad16", 16),
    90: ("wedge40", 40),
    92: ("hexahedron64", 64),
}
_FORMAT = re.compile(rb"\$MeshFormat\s+([\d.]+)\s+([01])\s+(\d+)")
_NAME = re.compile(r'^\s*(\d)\s+(\d+)\s+"(.*)"\s*$', re.MULTILINE)


class _Numbers:
    """The numbers of one section, in order."""

    def __init__(self, content: bytes, name: str, size_bytes: int | None) -> None:
        """`size_bytes` is the width of a count in a binary file, and None for text."""
        start = content.index(b"\n", content.index(b"$%s\n" % name.encode())) + 1
        self.body = content[start : content.rindex(b"$End%s" % name.encode())]
        self.size_bytes, self.place = size_bytes, 0
        if size_bytes is None:
            self.parsed = np.fromstring(self.body, sep=" ")

    def take(self, kind: str, count: int) -> Host:
        if count < 0:
            raise IndexError("a negative count")
        if self.size_bytes is None:
            found, self.place = self.parsed[self.place : self.place + count], self.place + count
            if len(found) < count:
                raise IndexError("a section ends early")
        else:
            dtype = {"int": "<i4", "size": f"<u{self.size_bytes}", "double": "<f8"}[kind]
            found = np.frombuffer(self.body, dtype, count, self.place)
            self.place += found.nbytes
        return found if kind == "double" else found.astype(np.int64)

    def one(self, kind: str) -> int:
        return int(self.take(kind, 1)[0])


def _groups_of(numbers: _Numbers, is_partitioned: bool) -> dict[tuple[int, int], list[int]]:
    """The physical tags of each entity, by its dimension and tag. A reversed one's are negative."""
    if is_partitioned:
        numbers.one("size")
        numbers.take("int", 2 * numbers.one("size"))  # ghost entities
    groups, counts = {}, numbers.take("size", 4)
    for dim in range(4):
        for _ in range(counts[dim]):
            tag, parent_dim = numbers.one("int"), dim
            if is_partitioned:
                parent_dim, _ = numbers.take("int", 2)
                numbers.take("int", numbers.one("size"))
            numbers.take("double", 6 if dim else 3)
            physical = np.abs(numbers.take("int", numbers.one("size"))).tolist()
            if dim:
                numbers.take("int", numbers.one("size"))
                # A cut between partitions inherits the tags of what it cuts.
                groups[dim, tag] = physical if parent_dim == dim else []
    return groups


def _nodes(numbers: _Numbers) -> tuple[Host, Host]:
    blocks, count, _, _ = numbers.take("size", 4)
    check_node_count(int(count) // 4)  # a mesh of second order has four nodes for each corner
    tags, points = [], []
    for _ in range(blocks):
        (dim, _, is_parametric), size = numbers.take("int", 3), numbers.one("size")
        width = 3 + (dim if is_parametric else 0)
        tags.append(numbers.take("size", size))
        points.append(numbers.take("double", size * width).reshape(size, width)[:, :3])
    return np.concatenate(tags), np.concatenate(points)


def _read_4_1(content: bytes, size_bytes: int | None) -> RawMesh:
    """With groups named by their tags."""
    groups: dict[tuple[int, int], list[int]] = {}
    for name in ("Entities", "PartitionedEntities"):
        if b"$%s\n" % name.encode() in content:
            groups |= _groups_of(_Numbers(content, name, size_bytes), name != "Entities")
    tags, points = _nodes(_Numbers(content, "Nodes", size_bytes))
    order, numbers = np.argsort(tags), _Numbers(content, "Elements", size_bytes)
    blocks, named = [], collections.defaultdict(list)
    for _ in range(numbers.take("size", 4)[0]):
        (dim, entity, kind), size = numbers.take("int", 3), numbers.one("size")
        if kind not in _TYPES:
            return RawMesh(points, [(f"{kind} of Gmsh", tags)], {})
        name, width = _TYPES[kind]
        nodes = numbers.take("size", size * (1 + width)).reshape(size, 1 + width)[:, 1:]
        cells = order[np.searchsorted(tags, nodes, sorter=order)]
        if np.any(tags[cells] != nodes):
            raise IndexError("cells name missing nodes")
        blocks.append((name, cells))
        for group in groups.get((dim, entity), ()) if size else ():
            named[str(group)].append((name, cells))
    return RawMesh(points, blocks, named)


def _read_older(path: Path, content: bytes) -> RawMesh:
    """Without its names, which meshio would confuse where a curve and a surface share one."""
    if b"$ParametricNodes" in content:
        raise ValueError(
            f"{path} has parametric nodes. Save it with Mesh.SaveParametric = 0, or as version 4.1."
        )
    if count := re.search(rb"\$Nodes\s+(\d+)\n", content):
        check_node_count(int(count[1]) // 4)
    nameless = re.sub(
        rb"\$PhysicalNames\n.*?\$EndPhysicalNames\n", b"", content, count=1, flags=re.S
    )
    return through_meshio(path, "gmsh", nameless)


def _names(content: bytes) -> dict[tuple[int, str], str]:
    """By the dimension and the tag."""
    section = content.partition(b"$EndPhysicalNames")
    text = section[0].partition(b"$PhysicalNames")[2].decode(errors="replace") if section[1] else ""
    return {(int(dim), tag): name for dim, tag, name in _NAME.findall(text) if name}


def read_gmsh(path: Path) -> RawMesh:
    with path.open("rb") as file:
        stated = _FORMAT.search(file.read(4096))
    if stated and stated[2] == b"1":
        content, size_bytes = path.read_bytes(), int(stated[3])
    else:  # as plain UTF-8, without blank lines or indents
        text = re.sub(r"[ \t]*\n\s*", "\n", read_text(path, MAX_BYTES) + "\n")
        content, size_bytes = text.lstrip().encode(), None
    if not (stated := _FORMAT.search(content[:4096])) or b"$EndElements" not in content:
        raise damaged(path, "there is no $MeshFormat or no $EndElements")
    # scikit-fem writes through meshio, and marks its boundaries in the data of the cells.
    if stated[1] != b"4.1" or b'"skfem:b:' in content:
        raw = _read_older(path, content)
    else:
        try:
            raw = _read_4_1(content, size_bytes)
        except TooLarge:
            raise
        except (IndexError, ValueError, TypeError) as error:
            raise damaged(path, str(error)) from None
    names, groups = _names(content), collections.defaultdict[str, list[Block]](list)

    def dim_of(block: Block) -> int:
        return (form_of(block) or [0])[0]

    for tag, blocks in raw.groups.items():
        for block in blocks:
            groups[names.get((dim_of(block), tag), tag)].append(block)
    facets = max(map(dim_of, raw.blocks), default=0) - 1
    lost = [
        name
        for (dim, _), name in names.items()
        if dim == facets and facets not in map(dim_of, groups.get(name, ()))
    ]
    kind, facet = ("curves", "edge") if facets == 1 else ("surfaces", "face")
    note = (
        f"{path} names the {kind} {listed(lost)}, and no {facet} has their tags. Version 2.2 "
        "loses them under Mesh.SaveAll: save with Mesh.SaveAll = 0, or as version 4.1."
    )
    return RawMesh(raw.points, raw.blocks, dict(groups), (note,) * bool(lost))
