"""A mesh from the outline of a site."""

import itertools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._base.arrays import Host, as_finite, brief
from .elimination import MAX_NODES
from .files.geojson import read_outline
from .mesh import Mesh
from .refinement import Refinement

# A stretch's points lie within this share of the outline's extent from it.
_NEAR = 0.02
# Qhull squares coordinates, and so tells no finer detail apart than this share of the extent.
_FINEST = 1e-6
# A stretch that ends within this share of an edge's length from a vertex ends at that vertex.
_SNAP = 0.01


def triangulate(
    outline: Any,
    size: float,
    *,
    holes: Any = (),
    stretches: Mapping[str, Any] | None = None,
    wells: Any = (),
    well_size: float | None = None,
    growth: float = 0.25,
) -> Mesh:
    """A mesh of a polygon, with no angle under 20° away from its own sharp corners.

    Args:
        outline: The polygon's vertices in order; a shapely polygon; or the path of a GeoJSON file
            with one polygon, whose lines with a `name` are stretches. Coordinates are projected,
            such as metres of UTM.
        size: About the length of an edge of a cell.
        holes: The vertices of each hole. Their boundaries are `hole1`, `hole2` and so on.
        stretches: From the name of a boundary to points along it: at least its two ends. From each
            to the next it follows the outline by the shorter way.
        wells: Points that become nodes, and around which cells are finer.
        well_size: The size of the cells there; by default a twentieth of `size`.
        growth: How much longer edges get for each unit of distance from a well.

    Returns:
        The mesh, of at most 200,000 nodes.

    Examples:
        >>> site = [[0, 0], [900, 0], [900, 600], [0, 400]]
        >>> mesh = jb.fem.triangulate(site, 100, stretches={"river": [[0, 0], [0, 400]]})
        >>> print(round(mesh.areas.sum()), list(mesh.boundaries))
        450000 ['river']
    """
    import shapely

    if isinstance(outline, str) or hasattr(outline, "__fspath__"):
        outline, named = read_outline(outline)
        stretches = named | dict(stretches or {})
    rings = _rings(outline, holes)
    origin, extent = rings[0].min(axis=0), np.ptp(rings[0], axis=0).max()
    well_size = size / 20 if well_size is None else well_size
    if not (0 < well_size <= size < math.inf and 0 < growth <= 1):
        raise ValueError(
            f"A mesh needs 0 < well_size <= size, and a growth up to 1; got {well_size}, {size} "
            f"and {growth}."
        )
    _refuse_degrees(rings[0], size)
    shape = _polygon(rings)
    wells = _points(wells, "wells")
    _check_size(shape, extent, size, well_size if len(wells) else size)
    for well in wells[~shapely.contains_xy(shape.buffer(-_FINEST * extent), *wells.T)]:
        raise ValueError(f"The well at {brief(well)} is not inside the outline. Move it inside.")
    rings, arcs = _with_stretches(
        [ring - origin for ring in rings], stretches or {}, origin, extent
    )
    wells, firsts = np.unique(wells - origin, axis=0), np.cumsum([0, *map(len, rings)])
    pieces = [
        np.c_[own, np.roll(own, -1)]
        for own in itertools.starmap(np.arange, itertools.pairwise(firsts))
    ]

    def size_at(points: Host) -> Host:
        distances = np.linalg.norm(points[:, None] - wells, axis=2).min(axis=1, initial=np.inf)
        return np.minimum(size, np.maximum(well_size, growth * distances))

    shapely.prepare(local := shapely.Polygon(rings[0], rings[1:]))
    work = Refinement(local, size_at, np.vstack([*rings, wells]), np.vstack(pieces), MAX_NODES)
    cells = work.run()
    sides = {f"hole{k}": np.arange(firsts[k], firsts[k + 1]) for k in range(1, len(rings))}
    sides |= {name: firsts[ring] + own for name, (ring, own) in arcs.items()}
    boundaries = {name: work.pieces[np.isin(work.sides, own)] for name, own in sides.items()}
    return Mesh(work.points + origin, cells, boundaries)


def _points(value: Any, name: str) -> Host:
    as_finite(value, name)
    points = np.asarray(value, float)
    if points.size and (points.ndim != 2 or points.shape[1] not in (2, 3)):
        raise ValueError(f"{name} has shape {points.shape}; give a list of (x, y) points.")
    return points[:, :2] if points.size else np.zeros((0, 2))


def _rings(outline: Any, holes: Any) -> list[Host]:
    """Without repeated vertices, the closing one among them."""
    if hasattr(outline, "exterior"):
        outline, holes = (
            outline.exterior.coords[:],
            [*(own.coords[:] for own in outline.interiors), *holes],
        )
    rings = [_points(outline, "The outline"), *(_points(own, "A hole") for own in holes)]
    rings = [ring[(ring != np.roll(ring, 1, axis=0)).any(axis=1)] for ring in rings]
    if min(map(len, rings)) < 3:
        raise ValueError("An outline, and each hole, needs at least three different vertices.")
    return rings


def _polygon(rings: list[Host]) -> Any:
    import shapely

    shape = shapely.Polygon(rings[0], rings[1:])
    if not shape.is_valid or not shapely.is_simple(shape.boundary):
        raise ValueError(
            f"The outline crosses or touches itself or a hole ({shapely.is_valid_reason(shape)}). "
            "List its vertices in order around it, and keep holes inside it and apart."
        )
    return shape


def _refuse_degrees(ring: Host, size: float) -> None:
    """A site in degrees is tiny beside its coordinates, or beside a cell size in metres."""
    extent, (x, y) = np.ptp(ring, axis=0).max(), np.abs(ring).max(axis=0)
    is_tiny = size > 2 * extent or (extent < 1 and max(x, y) > 10 * extent)
    if max(x, y) <= 360 and min(x, y) <= 90 and is_tiny:
        raise ValueError(
            f"The outline, near {brief(ring[0])} and {extent:.2g} across, seems to be longitudes "
            "and latitudes, in which lengths are distorted. Project it to metres, as with `ogr2ogr "
            "-t_srs EPSG:<your UTM zone>` or QGIS's Reproject Layer. If these are lengths, move "
            "the origin to the site and give a size smaller than it."
        )


def _check_size(shape: Any, extent: float, size: float, finest: float) -> None:
    if (nodes := shape.area / size**2) > MAX_NODES:
        raise ValueError(
            f"A size of {size:g} would give about {nodes:,.0f} nodes, and the limit is "
            f"{MAX_NODES:,}. Raise it."
        )
    if min(finest, shape.minimum_clearance) < _FINEST * extent:
        raise ValueError(
            f"The outline is {extent:.3g} across, and has or is asked for detail as fine as "
            f"{min(finest, shape.minimum_clearance):.2g}. Keep sizes, and gaps between its "
            "vertices and edges, above a millionth of that."
        )


def _with_stretches(
    rings: list[Host], stretches: Mapping[str, Any], origin: Host, extent: float
) -> tuple[list[Host], dict[str, tuple[int, Host]]]:
    """The rings with a vertex at each end of a stretch; and each stretch's ring and edges."""
    import shapely

    lines, marks = list(map(shapely.LinearRing, rings)), {}
    for name, given in stretches.items():
        points = shapely.points(_points(given, f"The stretch {name!r}") - origin)
        distances = np.array([shapely.distance(line, points).max(initial=0) for line in lines])
        if len(points) < 2 or distances.min() > _NEAR * extent:
            raise ValueError(
                f"The stretch {name!r} needs two or more points that all lie on the outline, or "
                f"all on one hole; it has {len(points)}, up to {distances.min():.3g} away."
            )
        ring = int(distances.argmin())
        marks[name] = ring, shapely.line_locate_point(lines[ring], points)
    places = [
        np.append(0, np.cumsum(np.linalg.norm(np.roll(own, -1, 0) - own, axis=1))) for own in rings
    ]
    for ring, along in marks.values():
        for end in along[[0, -1]]:
            k = int(np.clip(np.searchsorted(places[ring], end), 1, len(places[ring]) - 1))
            before, after = places[ring][k - 1 : k + 1]
            if min(end - before, after - end) > _SNAP * (after - before):
                point = shapely.get_coordinates(lines[ring].interpolate(end))
                rings[ring], places[ring] = (
                    np.insert(rings[ring], k, point, 0),
                    np.insert(places[ring], k, end),
                )
    return rings, {
        name: (ring, _edges_along(name, places[ring], along))
        for name, (ring, along) in marks.items()
    }


def _edges_along(name: str, places: Host, along: Host) -> Host:
    """`places` are the distances of the vertices along a ring, and then its length."""
    length, middles = places[-1], (places[:-1] + places[1:]) / 2
    is_covered = np.zeros(len(middles), bool)
    for start, end in itertools.pairwise(along):
        if math.isclose((end - start) % length, length / 2, rel_tol=1e-6):
            raise ValueError(
                f"The stretch {name!r} could go either way around. Add a point between its ends."
            )
        start, end = (start, end) if (end - start) % length < length / 2 else (end, start)
        is_covered |= (middles - start) % length < (end - start) % length
    if not is_covered.any():
        raise ValueError(f"The stretch {name!r} has no length. Give its two ends.")
    return np.flatnonzero(is_covered)
