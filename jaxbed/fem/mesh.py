"""Meshes of triangles in the plane, and of tetrahedra in space."""

import functools
import math
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from .._base.arrays import Host, brief
from .._base.bins import Bins, bins_of
from .._base.simplices import EDGES, FACES, determinants, normals
from .._base.text import listed
from .pieces import Pieces, components, joining_note, slit_note

# By the dimension: the most nodes, and about how many cells there are for each.
MAX_NODES, CELLS_FOR_A_NODE = {2: 2_000_000, 3: 500_000}, {2: 2, 3: 6}
_WORDS = {2: ("edges", "triangles", "area"), 3: ("faces", "tetrahedra", "volume")}


class TooLarge(ValueError):
    pass


class Mesh:
    """Triangles in the plane or tetrahedra in space, with named parts of the boundary and zones.

    Unused nodes are dropped, pieces that touch are joined and the corners of each cell are put in
    positive order, so index fields by the mesh's own `points` and `cells`. `volumes`, or `areas`,
    are the sizes of the cells. `notes` lists what was joined or converted, and `crs` is the
    coordinate system of the points, if it is known. The limit is 2,000,000 nodes in the plane and
    500,000 in space.

    Args:
        points: (nodes, 2) or (nodes, 3) coordinates. In ground, z points up.
        cells: (cells, 3) or (cells, 4) node indices.
        boundaries: From a name to the node indices of (edges, 2), or in space of (faces, 3).
        zones: From a name to the indices of its cells. The name then serves as a region.

    Examples:
        >>> jb.fem.Mesh([[0, 0], [1, 0], [0, 1]], [[0, 1, 2]], {"base": [[0, 1]]})
        Mesh(3 nodes, 1 cells, boundaries=['base'])
    """

    crs: str | None = None

    def __init__(
        self,
        points: Any,
        cells: Any,
        boundaries: Mapping[str, Any] | None = None,
        zones: Mapping[str, Any] | None = None,
    ) -> None:
        self._build(points, cells, boundaries or {}, zones or {}, ())
        announce(self)

    def _build(
        self,
        points: Any,
        cells: Any,
        boundaries: Mapping[str, Any],
        zones: Mapping[str, Any],
        notes: tuple[str, ...],
        is_one_piece: bool = False,
    ) -> None:
        renumber, self.notes = self._set_cells(*_checked(points, cells)), notes
        if not is_one_piece:
            renumber = self._join_pieces(renumber)
        check_node_count(len(self.points), self.dim)
        self._set_boundaries(boundaries, renumber)
        self.zones = {name: self._as_zone(name, own) for name, own in zones.items()}

    def _join_pieces(self, renumber: Host) -> Host:
        pieces = Pieces(self._cell_facets, self._facets)
        twins, slits = pieces.twins(self._local)
        if len(twins):
            self.notes += (joining_note(twins, self.points),)
            places = components(twins, len(self.points))
            kept = np.unique(places, return_index=True)[1]
            self._set_cells(self.points[kept], places[self.cells])
            renumber = np.where(renumber < 0, -1, places[renumber])
            pieces = Pieces(self._cell_facets, self._facets)
            slits = pieces.twins(self._local)[1]
        if len(slits):
            self.notes += (slit_note(slits, self.points),)
        pieces.check(self, slits)
        return renumber

    def _set_cells(self, points: Host, cells: Host) -> Host:
        """Returns each point's new number, or -1 if no cell has it."""
        is_used = np.bincount(cells.ravel(), minlength=len(points)) > 0
        renumber = np.where(is_used, np.cumsum(is_used) - 1, -1)
        self.points: Host = points[is_used]
        self.cells: Host = renumber[cells]
        if not np.isfinite(self.points).all():
            raise ValueError("The mesh has a node whose coordinates are not finite.")
        # Geometry is computed from here, so that far-off coordinates cost no digits.
        self._origin = self.points.min(axis=0)
        self._local = self.points - self._origin
        # (nx, ny) if this is `rectangle`'s regular mesh.
        self._grid: tuple[int, int] | None = None
        self.volumes: Host = self._orient()
        # The facets of a cell are its edges in the plane, and its faces in space.
        sides = self.cells[:, FACES[self.dim + 1]].reshape(-1, self.dim)
        self._facets, self._cell_facets = self._distinct(sides)
        # Two cells on either side of a facet list its nodes in opposite senses.
        senses = np.sign(np.diff(sides[:, EDGES[self.dim]])).prod(axis=(1, 2))
        net, counts = (np.bincount(self._cell_facets.ravel(), own) for own in (senses, None))
        if (twice := np.flatnonzero((np.abs(net) > 1) | (counts > 2))).size:
            raise ValueError(
                f"Cells of the mesh overlap near {brief(self.points[self._facets[twice[0], 0]])}: "
                "one is inverted, or listed twice. Generate the mesh again."
            )
        self._outline, self._edges, self._cell_edges = (
            self._facets[counts == 1],
            self._facets,
            self._cell_facets,
        )
        if self.dim == 3:
            self._edges, self._cell_edges = self._distinct(self.cells[:, EDGES[4]].reshape(-1, 2))
        return renumber

    def _distinct(self, sides: Host) -> tuple[Host, Host]:
        """In the order of their keys; and which of those each cell has."""
        _, first, inverse = np.unique(self._keys(sides), return_index=True, return_inverse=True)
        return sides[first], inverse.reshape(len(self.cells), -1)

    def _set_boundaries(self, boundaries: Mapping[str, Any], renumber: Host) -> None:
        self.boundaries: dict[str, Host] = {}
        keys, (facets, cells, _) = self._keys(self._facets), _WORDS[self.dim]
        for name, given in boundaries.items():
            own, is_known = np.asarray(given, int), False
            if own.size and not own.size % self.dim and 0 <= own.min() <= own.max() < len(renumber):
                wanted = self._keys(own := renumber[own.reshape(-1, self.dim)])
                is_known = np.array_equal(keys[np.searchsorted(keys, wanted) % len(keys)], wanted)
            if not is_known:
                raise ValueError(f"The boundary {name!r} must consist of {facets} of the {cells}.")
            self.boundaries[name] = np.unique(np.sort(own, axis=1), axis=0)

    def _as_zone(self, name: str, given: Any) -> Int[np.ndarray, " cells"]:
        own, count = np.asarray(given), len(self.cells)
        own = np.flatnonzero(own) if own.dtype == bool and own.shape == (count,) else own
        if own.dtype.kind not in "iu" or not own.size or own.min() < 0 or own.max() >= count:
            raise ValueError(f"The zone {name!r} must list some of the {count} cells, from 0.")
        return np.unique(own)

    def _zone(self, name: str) -> Int[np.ndarray, " cells"]:
        if name not in self.zones:
            raise ValueError(
                f"The mesh has no zone {name!r}. It has {listed(self.zones) or 'none'}."
            )
        return self.zones[name]

    def _keys(self, facets: Host) -> Host:
        """One number for each edge or face, whatever the order of its nodes."""
        places = len(self.points) ** np.arange(facets.shape[-1])[::-1]
        return np.sort(facets, axis=-1) @ places

    def _orient(self) -> Host:
        corners = self._local[self.cells]
        signed, facets = determinants(corners), FACES[self.dim + 1]
        widest = np.max([np.linalg.norm(normals(corners[:, own]), axis=1) for own in facets], 0)
        blur = 1e-12 * widest ** (1 / (self.dim - 1)) + 4 * np.spacing(np.abs(self.points).max())
        if (flat := np.flatnonzero(np.abs(signed) <= widest * blur)).size:
            raise ValueError(
                f"The mesh has {len(flat)} degenerate cell(s), flat and of no {_WORDS[self.dim][2]}"
                f"; cell {flat[0]} has the corners {brief(self.points[self.cells[flat[0]]])}. "
                "Remove them or mesh again."
            )
        self.cells[signed < 0, -2:] = self.cells[signed < 0, :-3:-1]
        return np.abs(signed) / math.factorial(self.dim)

    @property
    def dim(self) -> int:
        return self.points.shape[1]

    @property
    def areas(self) -> Host:
        return self.volumes

    @property
    def centroids(self) -> Host:
        return self._local[self.cells].mean(axis=1) + self._origin

    @property
    def _span(self) -> str:
        return f"{brief(self.points.min(axis=0))} to {brief(self.points.max(axis=0))}"

    @functools.cached_property
    def _gradients(self) -> Float[np.ndarray, "cells corners dim"]:
        """Of each cell's basis functions."""
        outward = [normals(self._local[self.cells[:, own]]) for own in FACES[self.dim + 1]]
        return np.stack(outward, axis=1) / (-math.factorial(self.dim) * self.volumes[:, None, None])

    @functools.cached_property
    def _bins(self) -> Bins:
        return bins_of(self._local[self.cells])

    def _weights_in(self, cells: Host, local: Host) -> Float[np.ndarray, "... corners"]:
        """The basis functions of these cells, at points from the origin."""
        offsets = local - self._local[self.cells[cells, 0]]
        slopes = self._gradients[cells]
        return np.einsum("...kd,...d->...k", slopes, offsets) + np.eye(self.dim + 1)[0]

    def _depths(self, near: Host, local: Host) -> Host:
        """How far inside these cells the points are, in units of length."""
        steepness = np.linalg.norm(self._gradients[near], axis=-1)
        return np.min(self._weights_in(near, local) / steepness, axis=-1)

    @property
    def _slack(self) -> float:
        """A point so far outside a cell counts as in it, since files round their coordinates."""
        return 1e-9 * np.abs(self.points).max()

    def _locate(self, local: Host, slack: float | None = None) -> Int[np.ndarray, " points"]:
        """The cell of each point from the origin, or -1 if none is within `slack` of it."""
        found, least = [], -(self._slack if slack is None else slack)
        for block, near in self._bins.in_blocks(local):
            depths = self._depths(near, block[:, None])
            deepest = near[np.arange(len(block)), depths.argmax(axis=1)]
            found.append(np.where(depths.max(axis=1) >= least, deepest, -1))
        return np.concatenate(found)

    def _crossed_by(self, ends: Float[np.ndarray, "2 dim"]) -> tuple[Host, Host]:
        """A segment from the origin, as (pieces, 2, dim) that each lie in one cell; and those."""
        corners = self._local[self.cells]
        low, high = ends.min(axis=0) - self._slack, ends.max(axis=0) + self._slack
        is_near = (corners.max(axis=1) >= low) & (corners.min(axis=1) <= high)
        first, last = (self._weights_in(np.flatnonzero(is_near.all(axis=1)), end) for end in ends)
        # A weight is linear along the segment, which so meets each facet's plane at one share.
        shares = first / np.where(first == last, np.inf, first - last)
        at_shares = first[:, None] + shares[..., None] * (last - first)[:, None]
        shares = shares[np.all(at_shares > -1e-6, axis=-1)].clip(0, 1)
        shares = np.unique(np.append([0, 1], shares).round(12))
        points = ends[0] + shares[:, None] * (ends[1] - ends[0])
        cells = self._locate((points[1:] + points[:-1]) / 2)
        is_kept = (cells >= 0) & (np.diff(shares) > 1e-9)
        return np.stack([points[:-1], points[1:]], axis=1)[is_kept], cells[is_kept]

    def _lumped(self, by_cell: Any) -> Host:
        """∫ f φ at each node, for an f that is constant in each cell."""
        corners = self.dim + 1
        return np.bincount(self.cells.ravel(), (by_cell * self.volumes / corners).repeat(corners))

    @functools.cached_property
    def __geo_interface__(self) -> dict[str, Any]:
        """The domain as a GeoJSON geometry, holes included. Of a solid, its shadow from above."""
        import shapely

        if self.dim == 3:
            faces = self.points[self._outline]
            lengths = np.linalg.norm(outward := normals(faces), axis=1)
            tops = shapely.polygons(faces[outward[:, 2] > 1e-9 * lengths][..., :2])
            return shapely.union_all(tops).__geo_interface__
        faces = shapely.get_parts(
            shapely.polygonize(shapely.linestrings(self.points[self._outline]))
        )
        centres = shapely.STRtree(shapely.points(self.centroids))
        solid = np.unique(centres.query(faces, predicate="contains")[0])
        return shapely.union_all(faces[solid]).__geo_interface__

    def __repr__(self) -> str:
        names = f"boundaries={list(self.boundaries)}"
        names += f", zones={list(self.zones)}" * bool(self.zones)
        return f"Mesh({len(self.points)} nodes, {len(self.cells)} cells, {names})"


def quiet_mesh(
    points: Any,
    cells: Any,
    boundaries: Mapping[str, Any],
    notes: tuple[str, ...],
    zones: Mapping[str, Any] | None = None,
    is_one_piece: bool = False,
) -> Mesh:
    """A mesh that starts with these `notes`, and warns of none.

    If it is known to be of one piece, the search for others and its imports are spared.
    """
    mesh = Mesh.__new__(Mesh)
    mesh._build(points, cells, boundaries, zones or {}, notes, is_one_piece)
    return mesh


def announce(mesh: Mesh) -> Mesh:
    """Call from a public function, so that the warnings point at the user's line."""
    for note in mesh.notes:
        warnings.warn(note, stacklevel=3)
    return mesh


def _checked(points: Any, cells: Any) -> tuple[Host, Host]:
    points, cells = np.asarray(points, float), np.asarray(cells)
    if points.ndim != 2 or (dim := points.shape[1]) not in _WORDS:
        raise ValueError(f"points has shape {points.shape}; give (nodes, 2), or (nodes, 3).")
    if cells.shape[1:] != (dim + 1,) or cells.size == 0 or cells.dtype.kind not in "iu":
        raise ValueError(
            f"cells has shape {cells.shape}; for points of {dim} coordinates give "
            f"{_WORDS[dim][1]}, as (cells, {dim + 1}) integers. Triangles need planar points."
        )
    if cells.min() < 0 or cells.max() >= len(points):
        raise ValueError(f"cells must index the {len(points)} points, counting from 0.")
    check_node_count(len(cells) // CELLS_FOR_A_NODE[dim], dim)
    return points, cells.astype(np.int64)


def check_node_count(nodes: int, dim: int = 2) -> None:
    if nodes > MAX_NODES[dim]:
        raise TooLarge(
            f"The mesh has {nodes:,} corners or more; the limit is {MAX_NODES[dim]:,}. Coarsen it."
        )
