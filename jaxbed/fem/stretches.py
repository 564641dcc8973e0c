"""Which edges of an outline belong to each named boundary."""

import itertools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Bool

from .._base.arrays import Host
from .tidy import Ring, as_polygon, edge_lengths

# A stretch's points lie within this share of the outline's extent from it.
_NEAR = 0.02
# A stretch that ends within this share of an edge's length from a vertex ends at that vertex.
_SNAP = 0.01

# Over the edges of all rings in turn.
Edges = Bool[np.ndarray, " edges"]


def pieces_along(line: Any, rings: list[Ring]) -> list[Host]:
    """The points of a line from a GIS layer, less what runs on outside the site."""
    import shapely

    near = _NEAR * np.ptp(rings[0], axis=0).max()
    reach = as_polygon(rings).simplify(near / 10).buffer(0.8 * near)
    pieces = []
    for part in shapely.get_parts(shapely.line_merge(line).simplify(near / 100)):
        # One that joins points of the outline may cut across a bay between them.
        is_whole = follows([shapely.get_coordinates(part)], rings)
        pieces += [part] if is_whole else list(shapely.get_parts(part.intersection(reach)))
    return [shapely.get_coordinates(own) for own in pieces if own.length]


def _nearest_ring(points: Host, lines: list[Any]) -> tuple[int, float]:
    import shapely

    distances = [shapely.distance(line, shapely.points(points)).max(initial=0) for line in lines]
    return int(np.argmin(distances)), min(distances)


def follows(pieces: list[Host], rings: list[Ring]) -> bool:
    import shapely

    lines, near = list(map(shapely.LinearRing, rings)), _NEAR * np.ptp(rings[0], axis=0).max()
    return bool(pieces) and all(_nearest_ring(points, lines)[1] <= near for points in pieces)


def with_stretches(
    rings: list[Ring], stretches: Mapping[str, list[Host]], shortest: float
) -> tuple[list[Ring], dict[str, Edges]]:
    """With a vertex at each end of each piece of a stretch. The `shortest` edges are not split."""
    import shapely

    rings, lines, marks = list(rings), list(map(shapely.LinearRing, rings)), []
    for name, pieces in stretches.items():
        if not pieces:
            raise ValueError(f"The stretch {name!r} lies outside the site. Check its coordinates.")
        for points in pieces:
            ring, distance = _nearest_ring(points, lines)
            if len(points) < 2 or distance > _NEAR * np.ptp(rings[0], axis=0).max():
                raise ValueError(
                    f"The stretch {name!r} needs two or more points that all lie on the outline, "
                    f"or all on one hole; it has {len(points)}, up to {distance:.3g} away."
                )
            marks.append(
                (name, ring, shapely.line_locate_point(lines[ring], shapely.points(points)))
            )
    places = [np.append(0, np.cumsum(edge_lengths(own))) for own in rings]
    for _, ring, along in marks:
        for end in along[[0, -1]]:
            k = int(np.clip(np.searchsorted(places[ring], end), 1, len(places[ring]) - 1))
            before, after = places[ring][k - 1 : k + 1]
            length = after - before
            if length > shortest and min(end - before, after - end) > _SNAP * length:
                point = shapely.get_coordinates(lines[ring].interpolate(end))
                rings[ring] = np.insert(rings[ring], k, point, 0)
                places[ring] = np.insert(places[ring], k, end)
    firsts = np.cumsum([0, *map(len, rings)])
    edges = {name: np.zeros(firsts[-1], bool) for name in stretches}
    for name, ring, along in marks:
        edges[name][firsts[ring] : firsts[ring + 1]] |= _edges_along(name, places[ring], along)
    for name in (name for name, own in edges.items() if not own.any()):
        raise ValueError(f"The stretch {name!r} has no length. Give its two ends.")
    return rings, edges


def _edges_along(name: str, places: Host, along: Host) -> Edges:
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
    return is_covered


def edges_on(hole: Ring, rings: list[Ring], slack: float) -> Edges:
    """A repair may have joined the hole to the outline, or to another."""
    import shapely

    middles = np.vstack([(ring + np.roll(ring, -1, axis=0)) / 2 for ring in rings])
    is_on = np.all((middles > hole.min(0) - slack) & (middles < hole.max(0) + slack), axis=1)
    shapely.prepare(line := shapely.LinearRing(hole))
    is_on[is_on] = shapely.dwithin(line, shapely.points(middles[is_on]), slack)
    return is_on
