"""Triangles or tetrahedra, with their boundaries and zones, from whatever cells a file has."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..._base.arrays import Host
from ..._base.simplices import FACES
from ..._base.text import counted
from ..mesh import CELLS_FOR_A_NODE, check_node_count
from ..polyhedra import tetrahedra_of, triangles_of
from .raw import Block, RawMesh, form_of

# Lengths that differ by less than this share are equal: files round their coordinates.
_ROUNDING = 1e-6
# By the dimension and the count of corners, those that are split.
_SPLIT = {
    (2, 4): "{} quadrilateral{}, each split in two",
    (3, 5): "{} pyramid{}, each split into two tetrahedra",
    (3, 6): "{} prism{}, each split into three tetrahedra",
    (3, 8): "{} hexahedral cell{}, each split into six tetrahedra",
}


class Simplices(NamedTuple):
    points: Host
    cells: Host
    boundaries: dict[str, Host]
    notes: tuple[str, ...]
    zones: dict[str, Host]


def _dimension(path: Path, raw: RawMesh) -> int:
    dims = [0]
    for name, cells in (block for block in raw.blocks if len(block[1])):
        if (form := form_of((name, cells))) is None or cells.shape[1] < form[1]:
            raise ValueError(
                f"{path} has cells of type {name}. Triangles, quadrilaterals, tetrahedra, "
                "hexahedra, prisms and pyramids are read: mesh it with those."
            )
        if cells.min() < 0 or cells.max() >= len(raw.points):
            raise ValueError(f"{path} has cells that name missing nodes. Export it again.")
        dims.append(form[0])
    if max(dims) < 2:
        raise ValueError(
            f"{path} has no triangles or tetrahedra. In Gmsh, put the surface or the volume in a "
            "physical group."
        )
    return max(dims)


def _corners(blocks: list[Block], dim: int) -> dict[int, Host]:
    """Of the cells of one dimension, by their count. Every format lists the corners first."""
    found: dict[int, list[Host]] = {}
    for name, cells in blocks:
        if len(cells) and (form := form_of((name, cells))) and form[0] == dim:
            found.setdefault(form[1], []).append(cells[:, : form[1]].astype(np.int64))
    return {count: _once(np.concatenate(found[count])) for count in sorted(found)}


def _once(cells: Host) -> Host:
    """Gmsh 2.2 lists a cell once for each physical group that holds it."""
    return cells[np.sort(np.unique(np.sort(cells, axis=1), axis=0, return_index=True)[1])]


def _in_the_plane(path: Path, points: Host, used: Host, notes: list[str]) -> Host:
    if points.shape[1] == 2:
        return points
    extent = np.ptp(points[used], axis=0)
    if not (is_flat := extent <= 1e-9 * extent.max())[2]:
        if is_flat.any():
            kept = " and ".join(np.array(["x", "y", "z"])[~is_flat])
            notes.append(f"{path} is a vertical section. Its {kept} serve as x and y.")
            return np.delete(points, is_flat.argmax(), axis=1)
        notes.append(
            f"The heights in {path} vary by {extent[2]:g}. It was projected onto the x-y plane, so "
            "lengths are those of a map."
        )
    return points[:, :2]


def _split(points: Float[np.ndarray, "nodes 2"], quads: Int[np.ndarray, "quads 4"]) -> Host:
    """Along the shorter diagonal that lies inside, and between equals along the one that rises.

    The choice depends on the places of the corners alone, and not on their numbers.
    """
    a, b, c, d = points[quads.T]

    def cross(u: Host, v: Host) -> Host:
        return u[:, 0] * v[:, 1] - u[:, 1] * v[:, 0]

    def cost(start: Host, end: Host, left: Host, right: Host) -> Host:
        along = end - start
        squared = np.sum(along**2, axis=1)
        is_inside = cross(along, left - start) * cross(along, right - start) < -(
            (_ROUNDING * squared) ** 2
        )
        # Zero for a diagonal at 30°, and unequal for any two that are perpendicular in a usual
        # grid.
        slant = np.abs(cross(along, np.array([[3**0.5 / 2, 0.5]]))) / np.sqrt(squared + 1e-300)
        return np.where(is_inside, squared * (1 + 1000 * _ROUNDING * slant), np.inf)

    turned = np.where((cost(b, d, a, c) < cost(a, c, b, d))[:, None], np.roll(quads, 1, 1), quads)
    triangles = np.concatenate([turned[:, [0, 1, 2]], turned[:, [0, 2, 3]]])
    # Some formats write a triangle as a quadrilateral with one corner twice.
    return triangles[np.all(triangles != np.roll(triangles, 1, axis=1), axis=1)]


def _simplices(points: Host, corners: dict[int, Host], dim: int) -> Host:
    """A face of a solid is split as the cell behind it is."""

    def split(cells: Host) -> Host:
        if cells.shape[1] == dim + 1:
            return cells
        if points.shape[1] == 2:
            return _split(points, cells)
        return (triangles_of if dim == 2 else tetrahedra_of)(cells)[0]

    return np.concatenate([np.zeros((0, dim + 1), int), *map(split, corners.values())])


def _numbered(rows: Host) -> Host:
    """Rows of the same nodes get the same number."""
    whole = np.ascontiguousarray(np.sort(rows, axis=1))
    return np.unique(whole.view(f"V{whole.strides[0]}").ravel(), return_inverse=True)[1]


def _zones(cells: Host, named: dict[str, Host]) -> dict[str, Host]:
    ends = np.cumsum([len(cells), *map(len, named.values())])
    own, *others = np.split(_numbered(np.vstack([cells, *named.values()])), ends[:-1])
    return {name: np.isin(own, theirs) for name, theirs in zip(named, others, strict=True)}


def _between(cells: Host, sets: tuple[tuple[str, Host], ...]) -> dict[str, Host]:
    """The facets of the outline that have all their nodes in each set."""
    facets = cells[:, FACES[cells.shape[1]]].reshape(-1, cells.shape[1] - 1)
    outline = facets[np.bincount(numbers := _numbered(facets))[numbers] == 1]
    return {name: outline[np.isin(outline, nodes).all(axis=1)] for name, nodes in sets}


def flattened(path: Path, raw: RawMesh) -> Simplices:
    """With a note on each change."""
    corners, notes = _corners(raw.blocks, dim := _dimension(path, raw)), list[str]()
    check_node_count(sum(map(len, corners.values())) // CELLS_FOR_A_NODE[dim], dim)
    forms = ((cells, form_of((name, cells))) for name, cells in raw.blocks if len(cells))
    curved = [
        len(cells) for cells, own in forms if own and own[0] == dim and cells.shape[1] > own[1]
    ]
    if curved:
        notes.append(
            f"{path} has {counted(sum(curved), 'cell')} of higher order. Only their corners are "
            "used, so curved edges become straight."
        )
    points = np.asarray(raw.points, float)
    if dim == 2:
        used = np.concatenate([own.ravel() for own in corners.values()])
        points = _in_the_plane(path, points, used, notes)
    for count, own in corners.items():
        if text := _SPLIT.get((dim, count)):
            notes.append(f"{path} has {text.format(f'{len(own):,}', 's' * (len(own) > 1))}.")
    cells = _simplices(points, corners, dim)

    def groups(dim: int) -> dict[str, Host]:
        found = {name: _corners(blocks, dim) for name, blocks in raw.groups.items()}
        return {name: _simplices(points, own, dim) for name, own in found.items() if own}

    by_sets = _between(cells, raw.sets) if raw.sets else {}
    boundaries = {name: own for name, own in by_sets.items() if len(own)} | groups(dim - 1)
    zones = _zones(cells, named) if (named := groups(dim)) else {}
    return Simplices(points, cells, boundaries, (*raw.notes, *notes), zones)
