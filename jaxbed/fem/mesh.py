"""Triangle meshes."""

import functools
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._base.arrays import Host, as_count, brief
from .._base.shapes import as_shape
from .pieces import Pieces, components, joining_note, slit_note

MAX_NODES = 2_000_000


class TooLarge(ValueError):
    pass


class Mesh:
    """Triangles in the plane, with named parts of the boundary.

    Unused nodes are dropped, pieces that touch are joined and cells are turned anticlockwise, so
    index fields by the mesh's own `points` and `cells`. `notes` lists what was joined or converted,
    and `crs` is the coordinate system of the points, if it is known.

    Args:
        points: (nodes, 2) coordinates.
        cells: (cells, 3) node indices.
        boundaries: From a name to (edges, 2) node indices.

    Examples:
        >>> jb.fem.Mesh([[0, 0], [1, 0], [0, 1]], [[0, 1, 2]], {"base": [[0, 1]]})
        Mesh(3 nodes, 1 cells, boundaries=['base'])
    """

    crs: str | None = None

    def __init__(
        self, points: Any, cells: Any, boundaries: Mapping[str, Any] | None = None
    ) -> None:
        self._build(points, cells, boundaries or {}, ())
        announce(self)

    def _build(
        self, points: Any, cells: Any, boundaries: Mapping[str, Any], notes: tuple[str, ...]
    ) -> None:
        points, cells = _checked(points, cells)
        renumber, self.notes = self._set_cells(points, cells), notes
        pieces = Pieces(self._cell_edges, self._edges)
        twins, slits = pieces.twins(self._local)
        if len(twins):
            self.notes += (joining_note(twins, self.points),)
            places = components(twins, len(self.points))
            kept = np.unique(places, return_index=True)[1]
            self._set_cells(self.points[kept], places[self.cells])
            renumber = np.where(renumber < 0, -1, places[renumber])
            pieces = Pieces(self._cell_edges, self._edges)
            slits = pieces.twins(self._local)[1]
        if len(slits):
            self.notes += (slit_note(slits, self.points),)
        check_node_count(len(self.points))
        pieces.check(self._local, self.cells, self._origin)
        self._set_boundaries(boundaries, renumber)

    def _set_cells(self, points: Host, cells: Host) -> Host:
        """Returns each point's new number, or -1 if no cell has it."""
        used, inverse = np.unique(cells, return_inverse=True)
        renumber = np.full(len(points), -1)
        renumber[used] = np.arange(len(used))
        self.points: Host = points[used]
        self.cells: Host = inverse.reshape(cells.shape)
        if not np.isfinite(self.points).all():
            raise ValueError("The mesh has a node whose coordinates are not finite.")
        # Geometry is computed from here, so that far-off coordinates cost no digits.
        self._origin = self.points.min(axis=0)
        self._local = self.points - self._origin
        # (nx, ny) if this is `rectangle`'s regular mesh.
        self._grid: tuple[int, int] | None = None
        self.areas: Host = self._orient()
        sides = self.cells[:, [[1, 2], [2, 0], [0, 1]]].reshape(-1, 2)
        _, first, side_edges, counts = np.unique(
            self._keys(sides), return_index=True, return_inverse=True, return_counts=True
        )
        # Two cells that share an edge run along it in opposite directions.
        net = np.bincount(side_edges, np.sign(sides[:, 1] - sides[:, 0]))
        if (twice := np.flatnonzero((np.abs(net) > 1) | (counts > 2))).size:
            raise ValueError(
                f"Cells of the mesh overlap near {brief(self.points[sides[first[twice[0]], 0]])}, "
                "or are listed twice. Generate it again."
            )
        self._edges, self._cell_edges = sides[first], side_edges.reshape(-1, 3)
        self._outline = self._edges[counts == 1]
        return renumber

    def _set_boundaries(self, boundaries: Mapping[str, Any], renumber: Host) -> None:
        self.boundaries: dict[str, Host] = {}
        keys = self._keys(self._edges)
        for name, edges in boundaries.items():
            edges = np.asarray(edges, int).reshape(-1, 2)
            known = edges.size and edges.min() >= 0 and edges.max() < len(renumber)
            if not known or not np.isin(self._keys(renumber[edges]), keys).all():
                raise ValueError(f"The boundary {name!r} must consist of edges of the triangles.")
            self.boundaries[name] = np.unique(np.sort(renumber[edges], axis=1), axis=0)

    def _keys(self, edges: Host) -> Host:
        return edges.min(axis=1) * len(self.points) + edges.max(axis=1)

    def _orient(self) -> Host:
        corners = self._local[self.cells]
        a, b = corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]
        doubled = a[:, 0] * b[:, 1] - a[:, 1] * b[:, 0]
        longest = np.max([np.hypot(*side.T) for side in (a, b, a - b)], axis=0)
        blur = 1e-12 * longest + 4 * np.spacing(np.abs(self.points).max())
        if (flat := np.flatnonzero(np.abs(doubled) <= longest * blur)).size:
            raise ValueError(
                f"The mesh has {len(flat)} degenerate cell(s) of no area; cell {flat[0]} has the "
                f"corners {brief(self.points[self.cells[flat[0]]])}. Remove them or mesh again."
            )
        self.cells[doubled < 0] = self.cells[doubled < 0][:, [0, 2, 1]]
        return np.abs(doubled) / 2

    @property
    def centroids(self) -> Host:
        return self._local[self.cells].mean(axis=1) + self._origin

    @functools.cached_property
    def _gradients(self) -> Host:
        """Of each cell's three basis functions, (cells, 3, 2)."""
        corners = self._local[self.cells]
        opposite = corners[:, [2, 0, 1]] - corners[:, [1, 2, 0]]
        return opposite[..., ::-1] * [-1, 1] / (2 * self.areas[:, None, None])

    def _split(self) -> "Mesh":
        """Each cell in four. Those of cell k are the rows k of four blocks."""
        count, keys = len(self.points), self._keys(self._edges)
        (a, b, c), (bc, ca, ab) = self.cells.T, count + self._cell_edges.T
        cells = np.hstack([[a, ab, ca], [b, bc, ab], [c, ca, bc], [ab, bc, ca]]).T
        boundaries = {}
        for name, edges in self.boundaries.items():
            middles = count + np.searchsorted(keys, self._keys(edges))
            boundaries[name] = np.column_stack([edges.ravel(), middles.repeat(2)])
        points = np.vstack([self.points, self.points[self._edges].mean(axis=1)])
        return quiet_mesh(points, cells, boundaries, ())

    def _lumped(self, by_cell: Any) -> Host:
        """∫ f φ at each node, for an f that is constant in each cell."""
        return np.bincount(self.cells.ravel(), (by_cell * self.areas / 3).repeat(3))

    def _shares_of(self, region: Any, name: str) -> Host:
        """The share of each cell that lies in a region."""
        import shapely

        shape = shapely.transform(as_shape(region, name), lambda points: points - self._origin)
        shapely.prepare(shape)
        triangles = shapely.polygons(self._local[self.cells])
        shares = 1.0 * shapely.covers(shape, triangles)
        is_cut = shapely.intersects(shape, triangles) & (shares == 0)
        shares[is_cut] = (
            shapely.area(shapely.intersection(triangles[is_cut], shape)) / self.areas[is_cut]
        )
        if shares.max() < 1e-9:
            raise ValueError(
                f"{name} lies outside the mesh, which spans {brief(self.points.min(axis=0))} to "
                f"{brief(self.points.max(axis=0))}. Check its coordinates."
            )
        return shares.clip(0, 1)

    @functools.cached_property
    def __geo_interface__(self) -> dict[str, Any]:
        """The domain as a GeoJSON geometry, holes included."""
        import shapely

        faces = shapely.get_parts(
            shapely.polygonize(shapely.linestrings(self.points[self._outline]))
        )
        centres = shapely.STRtree(shapely.points(self.centroids))
        solid = np.unique(centres.query(faces, predicate="contains")[0])
        return shapely.union_all(faces[solid]).__geo_interface__

    def __repr__(self) -> str:
        names = list(self.boundaries)
        return f"Mesh({len(self.points)} nodes, {len(self.cells)} cells, boundaries={names})"


def quiet_mesh(
    points: Any, cells: Any, boundaries: Mapping[str, Any], notes: tuple[str, ...]
) -> Mesh:
    """A mesh that starts with these `notes`, and warns of none."""
    mesh = Mesh.__new__(Mesh)
    mesh._build(points, cells, boundaries, notes)
    return mesh


def announce(mesh: Mesh) -> Mesh:
    """Call from a public function, so that the warnings point at the user's line."""
    for note in mesh.notes:
        warnings.warn(note, stacklevel=3)
    return mesh


def _checked(points: Any, cells: Any) -> tuple[Host, Host]:
    points, cells = np.asarray(points, float), np.asarray(cells)
    if points.ndim != 2 or points.shape[1] != 2:
        raise ValueError(f"points has shape {points.shape}; a mesh is planar, (nodes, 2).")
    if cells.ndim != 2 or cells.shape[1] != 3 or cells.size == 0 or cells.dtype.kind not in "iu":
        raise ValueError(f"cells has shape {cells.shape}; give triangles as (cells, 3) integers.")
    if cells.min() < 0 or cells.max() >= len(points):
        raise ValueError(f"cells must index the {len(points)} points, counting from 0.")
    check_node_count(len(cells) // 2)
    return points, cells.astype(np.int64)


def check_node_count(nodes: int) -> None:
    if nodes > MAX_NODES:
        raise TooLarge(
            f"The mesh has {nodes:,} corners or more; the limit is {MAX_NODES:,}. Coarsen it."
        )


def rectangle(cells: int | tuple[int, int], low: Any = (0, 0), high: Any = (1, 1)) -> Mesh:
    """A grid of rectangles, each cut from lower left to upper right.

    Args:
        cells: How many along each side: a number, or `(nx, ny)`.
        low: The lower left corner.
        high: The upper right one.

    Returns:
        A mesh with the boundaries `left`, `right`, `bottom` and `top`.

    Examples:
        >>> len(jb.fem.rectangle((4, 2), high=(2, 1)).points)
        15
    """
    nx, ny = (as_count(n, "cells", 2) for n in np.broadcast_to(cells, 2).tolist())
    check_node_count((nx + 1) * (ny + 1))
    low, high = np.asarray(low, float), np.asarray(high, float)
    if low.shape != (2,) or high.shape != (2,) or not np.all(low < high):
        raise ValueError("low and high must be the lower left and upper right corners, (x, y).")
    x, y = np.linspace(low[0], high[0], nx + 1), np.linspace(low[1], high[1], ny + 1)
    index = np.arange((nx + 1) * (ny + 1)).reshape(nx + 1, ny + 1)
    lower = np.stack([index[:-1, :-1], index[1:, :-1], index[1:, 1:]], -1)
    upper = np.stack([index[:-1, :-1], index[1:, 1:], index[:-1, 1:]], -1)
    sides = {"left": index[0], "right": index[-1], "bottom": index[:, 0], "top": index[:, -1]}
    # A grid is of one piece, so the search for others and its imports are spared.
    mesh, points = Mesh.__new__(Mesh), np.stack(np.meshgrid(x, y, indexing="ij"), -1).reshape(-1, 2)
    renumber = mesh._set_cells(points, np.stack([lower, upper]).reshape(-1, 3))
    edges = {name: np.stack([side[:-1], side[1:]], 1) for name, side in sides.items()}
    mesh._set_boundaries(edges, renumber)
    mesh._grid, mesh.notes = (nx, ny), ()
    return mesh
