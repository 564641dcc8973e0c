"""Repairing an outline, and dropping the detail that its cells would not resolve."""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from .._base.arrays import Host, brief

Ring = Float[np.ndarray, "vertices 2"]

# Qhull squares coordinates, and so tells no finer detail apart than this share of the extent.
FINEST = 1e-6
# A repair, the slivers that are left out, and simplifying may each change this share of the area.
AREA_KEPT = 0.003
# An edge may move by this share of a cell, which is less than the error of the cell itself.
MOVE = 0.1
# However small a hole is, it keeps so many vertices, and a round one 95% of its area. So few at
# short edges cost next to no nodes either, unless those are very short.
_FEWEST_VERTICES = 12


def as_polygon(rings: list[Ring]) -> Any:
    import shapely

    return shapely.Polygon(rings[0], rings[1:])


def edge_lengths(ring: Ring) -> Float[np.ndarray, " vertices"]:
    """Of the edge that leaves each vertex."""
    return np.linalg.norm(np.roll(ring, -1, axis=0) - ring, axis=1)


def _rings_of(shape: Any) -> list[Ring]:
    import shapely

    return [shapely.get_coordinates(ring)[:-1] for ring in shapely.get_rings(shape)]


def repaired(rings: list[Ring], size: float, origin: Host) -> tuple[list[Ring], list[str]]:
    """Rings that neither cross nor touch, and a note if they did. They are given from `origin`.

    Vertices that nearly meet are merged, and holes are cut out of the outline. Where the site is
    pinched to a point nothing flows through, so a gap is cut there.
    """
    import shapely

    given, extent = as_polygon(rings), np.ptp(rings[0], axis=0).max()
    is_sound = given.is_valid and shapely.is_simple(given.boundary)
    if is_sound and given.minimum_clearance >= FINEST * extent:
        return rings, []
    outer, *holes = shapely.make_valid(
        list(map(shapely.Polygon, rings)), method="structure", keep_collapsed=False
    )
    for k in np.flatnonzero(~shapely.intersects(outer, holes)):
        raise ValueError(f"Hole {k + 1}, at {brief(rings[k + 1][0] + origin)}, is not in the site.")
    # Rounding leaves half a grid's step between a vertex and an edge.
    whole = shapely.set_precision(outer.difference(shapely.union_all(holes)), 4 * FINEST * extent)
    places, counts = np.unique(
        np.vstack([np.zeros((0, 2)), *_rings_of(shapely.get_parts(whole))]),
        axis=0,
        return_counts=True,
    )
    gaps = shapely.multipoints(places[counts > 1]).buffer(MOVE * min(size, extent / 10), 1)
    parts = shapely.get_parts(whole.difference(gaps))
    lost = whole.area - shapely.area(parts).max(initial=0)
    if max(lost, abs(outer.area - as_polygon(rings[:1]).area)) >= AREA_KEPT * whole.area:
        raise ValueError(
            "The outline crosses itself, or its holes cut it in pieces"
            f"{''.join(f', near {brief(own + origin)}' for own in places[counts > 1][:1])}. List "
            "its vertices in order around it, and keep the site in one piece."
        )
    cause = "had vertices that nearly meet" if is_sound else "touched or crossed itself or a hole"
    note = f"The outline {cause}, and was repaired. That took {lost / whole.area:.2%} of its area."
    return _rings_of(parts[shapely.area(parts).argmax()]), [note]


def _pinned(ring: Ring, size: float, size_at: Callable[[Host], Host]) -> Bool[np.ndarray, " ring"]:
    """Those between long edges, which cost no nodes; and one for each cell where those are fine."""
    lengths = edge_lengths(ring)
    wanted = np.minimum(size_at(ring), lengths.sum() / _FEWEST_VERTICES)
    cells = np.floor(np.cumsum(np.roll(lengths / wanted * (wanted < size), 1)))
    is_between_long = np.minimum(lengths, np.roll(lengths, 1)) >= wanted / 2
    return is_between_long | (np.diff(cells, prepend=-1) > 0)


def simplified(
    rings: list[Ring], ends: Host, inside: Host, size: float, size_at: Callable[[Host], Host]
) -> Bool[np.ndarray, " vertices"]:
    """Which vertices of all rings stay, by Douglas and Peucker's method.

    The `ends` among them do, no ring comes to cross another, and the points `inside` stay so.
    """
    import shapely

    firsts, vertices = np.cumsum([0, *map(len, rings)]), np.vstack(rings)
    is_pinned = np.concatenate([_pinned(ring, size, size_at) for ring in rings]) | ends
    shortest = min(edge_lengths(ring).min() for ring in rings)
    if np.sum(~is_pinned) <= _FEWEST_VERTICES and shortest > MOVE**2 * size:
        return np.ones(len(vertices), bool)
    # Each vertex carries its number as a height.
    numbered, arcs = np.column_stack([vertices, np.arange(len(vertices))]), []
    for first, last in itertools.pairwise(firsts):
        around, cuts = np.r_[first:last, first], np.flatnonzero(is_pinned[first:last])
        arcs += [numbered[around[a : b + 1]] for a, b in itertools.pairwise([*cuts, last - first])]
    tick = FINEST * np.ptp(vertices, axis=0).max()
    obstacles = [[[x, y, 0], [x + tick, y, 0]] for x, y in inside]
    lines, area, tolerance = shapely.MultiLineString(arcs + obstacles), as_polygon(rings).area, size
    while (tolerance := tolerance / 2) > tick:
        left = shapely.get_coordinates(lines.simplify(2 * MOVE * tolerance), include_z=True)
        is_kept = np.isin(np.arange(len(vertices)), left[:, 2])
        masks = np.split(is_kept, firsts[1:-1])
        shape = as_polygon([ring[own] for ring, own in zip(rings, masks, strict=True)])
        if abs(shape.area / area - 1) < AREA_KEPT and shape.is_valid:
            return is_kept
    return np.ones(len(vertices), bool)
