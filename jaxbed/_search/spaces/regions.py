"""Where sensors may stand: areas, lines and points, through shapely."""

from typing import Any

import numpy as np

from ..._base.arrays import Host, brief
from ..._base.shapes import as_shape
from .box import Box


def edges_within(ends: Host, region: Any, name: str) -> Host:
    """Which of the (edges, 2, 2) lie wholly in a region. Its two corners may span just a line."""
    import shapely

    is_pair = not hasattr(region, "__geo_interface__") and len(region) == 2
    shape = shapely.multipoints(region).envelope if is_pair else as_shape(region, name)
    if not shape.area:
        shape = shapely.multipoints(region).convex_hull
    # Meshers round, so an edge on the region's own border may lie a little outside.
    slack = 1e-3 * np.linalg.norm(ends[:, 1] - ends[:, 0], axis=1).min()
    if not (is_within := shapely.covers(shape.buffer(slack), shapely.linestrings(ends))).any():
        raise ValueError(
            f"{name} holds no whole edge of the outline, which spans "
            f"{brief(ends.min(axis=(0, 1)))} to {brief(ends.max(axis=(0, 1)))}. Widen it."
        )
    return is_within


def as_zones(zones: Any) -> tuple[Any, ...]:
    """A list of regions, or a single one."""
    single = isinstance(zones, Box) or hasattr(zones, "__geo_interface__")
    if not single and len(zones) and hasattr(zones[0], "__len__") and len(zones[0]):
        single = isinstance(zones[0][0], int | float | np.number)
    return tuple(as_shape(zone, "A forbidden zone") for zone in ([zones] if single else zones))


def as_lines(lines: Any) -> Any:
    """From the points of one line, a shapely line, or a list of either."""
    import shapely

    def parts(line: Any) -> Any:
        if hasattr(line, "__geo_interface__"):
            return shapely.get_parts(shapely.geometry.shape(line))
        return [shapely.LineString(line)]

    try:
        is_single = hasattr(lines, "__geo_interface__") or np.ndim(lines[0]) == 1
        found = [part for line in ([lines] if is_single else lines) for part in parts(line)]
        if all(0 < part.length < np.inf and not part.area for part in found):
            return shapely.force_2d(shapely.MultiLineString(found))
    except (TypeError, ValueError, LookupError, shapely.errors.ShapelyError):
        pass
    raise ValueError(
        f"on must be a boundary's name, or lines of two or more (x, y) points; got {lines!r:.60}."
    )


def outline(shape: Any) -> Host:
    """The segments of a polygon's boundary, or of lines, (segments, 2, 2). A point is one too."""
    import shapely

    parts = shapely.get_parts(shape)
    if not shape.length:
        return shapely.get_coordinates(parts)[:, None].repeat(2, axis=1)
    lines = map(shapely.get_coordinates, shapely.get_rings(parts) if shape.area else parts)
    return np.concatenate([np.stack([line[:-1], line[1:]], axis=1) for line in lines])


def nearest_points(shape: Any, points: Host) -> Host:
    import shapely

    return shapely.get_coordinates(shapely.shortest_line(shape, shapely.points(points)))[::2]


def points_along(segments: Host, count: int, rng: np.random.Generator) -> Host:
    """Uniform in length. Of points, each comes once before any comes twice."""
    if not (lengths := np.linalg.norm(segments[:, 1] - segments[:, 0], axis=1)).any():
        return np.resize(rng.permutation(segments[:, 0]), (count, 2))
    sides = segments[rng.choice(len(lengths), count, p=lengths / lengths.sum())]
    return sides[:, 0] + rng.random((len(sides), 1)) * (sides[:, 1] - sides[:, 0])


def uniform_points(shape: Any, count: int, rng: np.random.Generator) -> Host:
    import shapely

    if not shape.area:
        return points_along(outline(shape), count, rng)
    triangles = shapely.get_parts(shapely.constrained_delaunay_triangles(shape))
    corners = shapely.get_coordinates(triangles).reshape(-1, 4, 2)[:, :3]
    areas = shapely.area(triangles)
    chosen = corners[rng.choice(len(areas), count, p=areas / areas.sum())]
    return np.einsum("nk,nkd->nd", rng.dirichlet(np.ones(3), count), chosen)
