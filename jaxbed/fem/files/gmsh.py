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
from .raw import MAX_BYTES, RawMesh, damaged

# Gmsh's element types, with meshio's names and their counts of nodes.
_TYPES = {
    1: ("line", 2),
    2: ("triangle", 3),
    3: ("quad", 4),
    8: ("line3", 3),
    9: ("triangle6", 6),
    10: ("quad9", 9),
    15: ("vertex", 1),
    16: ("quad8", 8),
    20: ("triangle9", 9),
    21: ("triangle10", 10),
    23: ("triangle15", 15),
    26: ("line4", 4),
    27: ("line5", 5),
    36: ("quad16", 16),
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


def _groups_of_curves(numbers: _Numbers, is_partitioned: bool) -> dict[int, list[int]]:
    """Each curve's physical tags. A curve that a group lists reversed has a negative one."""
    if is_partitioned:
        numbers.one("size")
        numbers.take("int", 2 * numbers.one("size"))  # ghost entities
    groups, counts = {}, numbers.take("size", 4)
    for dim in (0, 1):
        for _ in range(counts[dim]):
            tag, parent_dim = numbers.one("int"), dim
            if is_partitioned:
                parent_dim, _ = numbers.take("int", 2)
                numbers.take("int", numbers.one("size"))
            numbers.take("double", 6 if dim else 3)
            physical = np.abs(numbers.take("int", numbers.one("size"))).tolist()
            if dim:
                numbers.take("int", numbers.one("size"))
                # A cut between partitions inherits the tags of its surface.
                groups[tag] = physical if parent_dim == 1 else []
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
    """With boundaries named by their tags."""
    groups: dict[int, list[int]] = {}
    for name in ("Entities", "PartitionedEntities"):
        if b"$%s\n" % name.encode() in content:
            groups |= _groups_of_curves(_Numbers(content, name, size_bytes), name != "Entities")
    tags, points = _nodes(_Numbers(content, "Nodes", size_bytes))
    order, numbers = np.argsort(tags), _Numbers(content, "Elements", size_bytes)
    blocks, boundaries = [], collections.defaultdict(list)
    for _ in range(numbers.take("size", 4)[0]):
        (dim, entity, kind), size = numbers.take("int", 3), numbers.one("size")
        if kind not in _TYPES:
            return RawMesh(points, [("volume" if dim == 3 else f"Gmsh's {kind}", tags)], {})
        name, width = _TYPES[kind]
        nodes = numbers.take("size", size * (1 + width)).reshape(size, 1 + width)[:, 1:]
        cells = order[np.searchsorted(tags, nodes, sorter=order)]
        if np.any(tags[cells] != nodes):
            raise IndexError("cells name missing nodes")
        blocks.append((name, cells))
        for group in groups.get(entity, ()) if dim == 1 and size else ():
            boundaries[str(group)].append(cells[:, :2])
    return RawMesh(points, blocks, boundaries)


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


def _curve_names(content: bytes) -> dict[str, str]:
    section = content.partition(b"$EndPhysicalNames")
    text = section[0].partition(b"$PhysicalNames")[2].decode(errors="replace") if section[1] else ""
    return {tag: name for dim, tag, name in _NAME.findall(text) if dim == "1" and name}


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
    names, boundaries = _curve_names(content), collections.defaultdict[str, list[Host]](list)
    for tag, edges in raw.boundaries.items():
        boundaries[names.get(tag, tag)] += edges
    notes: tuple[str, ...] = ()
    if lost := [name for name in names.values() if name not in boundaries]:
        notes = (
            f"{path} names the curves {listed(lost)}, and no edge has their tags. Version 2.2 "
            "loses them under Mesh.SaveAll: save with Mesh.SaveAll = 0, or as version 4.1.",
        )
    return RawMesh(raw.points, raw.blocks, dict(boundaries), notes)
