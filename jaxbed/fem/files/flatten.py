"""Triangles in the plane, from cells of higher order, quadrilaterals and surfaces in space."""

from pathlib import Path

import numpy as np
from jaxtyping import Float, Int

from ..._base.arrays import Host
from ..._base.text import counted
from .raw import RawMesh

# Lengths that differ by less than this share are equal: files round their coordinates.
_ROUNDING = 1e-6


def _corners(path: Path, raw: RawMesh, notes: list[str]) -> tuple[Host, Host]:
    """Of the triangles and of the quadrilaterals. Every format lists the corners first."""
    found: dict[int, list[Host]] = {size: [np.zeros((0, size), int)] for size in (3, 4)}
    curved = 0
    for name, cells in raw.blocks:
        family = name.lower().removeprefix("vtk_lagrange_").rstrip("0123456789")
        if family in ("line", "vertex", "curve") or not len(cells):
            continue
        size = {"triangle": 3, "quad": 4, "quadrilateral": 4}.get(family)
        if family == "polygon" and cells.shape[1] in found:
            size = cells.shape[1]
        if size is None:
            raise ValueError(
                f"{path} has cells of type {name}. Only triangles and quadrilaterals in two "
                "dimensions are read: mesh one surface, or a section of the volume."
            )
        if cells.min() < 0 or cells.max() >= len(raw.points):
            raise ValueError(f"{path} has cells that name missing nodes. Export it again.")
        found[size].append(cells[:, :size].astype(np.int64))
        curved += len(cells) if cells.shape[1] > size else 0
    if curved:
        notes.append(
            f"{path} has {counted(curved, 'cell')} of higher order. Only their corners are used, "
            "so curved edges become straight."
        )
    triangles, quads = (_once(np.concatenate(found[size])) for size in (3, 4))
    if not len(triangles) + len(quads):
        raise ValueError(f"{path} has no triangles. In Gmsh, put the surface in a physical group.")
    return triangles, quads


def _once(cells: Host) -> Host:
    """Gmsh 2.2 lists a cell once for each physical group that holds it."""
    return cells[np.sort(np.unique(np.sort(cells, axis=1), axis=0, return_index=True)[1])]


def _in_the_plane(path: Path, points: Host, used: Host, notes: list[str]) -> Host:
    points = np.asarray(points, float)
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


def flattened(path: Path, raw: RawMesh) -> tuple[Host, Host, list[str]]:
    """The points, the triangles, and a note on each change."""
    notes: list[str] = []
    triangles, quads = _corners(path, raw, notes)
    points = _in_the_plane(path, raw.points, np.append(triangles, quads), notes)
    if len(quads):
        notes.append(f"{path} has {counted(len(quads), 'quadrilateral')}, each split in two.")
    return points, np.concatenate([triangles, _split(points, quads)]), notes
