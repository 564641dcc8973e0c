"""Where sensors may stand: areas, lines and points, through shapely."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._base.arrays import Host, brief
from ..._base.prisms import Prism, as_region
from ..._base.shapes import as_shape
from ..._base.simplices import uniform_in
from ..._base.text import listed
from .box import Box


def facets_named(mesh: Any, names: Sequence[str]) -> Host:
    known = (
        {}
        if mesh is None
        else mesh.boundaries | {"outline": mesh.boundaries.get("outline", mesh._outline)}
    )
    for name in (name for name in names if name not in known):
        raise ValueError(
            f"The model's mesh has no boundary {name!r}. It has {listed(known) or 'none'}."
        )
    return np.unique(np.sort(np.concatenate([known[name] for name in names]), axis=1), axis=0)


def facets_within(corners: Host, region: Any, name: str) -> Host:
    """Which edges or faces lie wholly in a region. Its two corners may span no width."""
    import shapely

    # Meshers round, so a facet on the region's own border may lie a little outside.
    slack = 1e-3 * np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2).min()
    is_pair = not hasattr(region, "__geo_interface__") and len(region) == 2
    if is_pair and len(region[0]) == 3:
        if corners.shape[2] == 2:
            raise ValueError(f"{name} has heights, and the mesh is in the plane. Give (x, y).")
        low, high = np.sort(region, axis=0)
        is_within = np.all((low - slack <= corners) & (corners <= high + slack), axis=(1, 2))
    else:
        shape = shapely.multipoints(region).envelope if is_pair else as_shape(region, name)
        shape = shape if shape.area else shapely.multipoints(region).convex_hull
        is_within = shapely.covers(shape.buffer(slack), shapely.linestrings(corners[..., :2]))
    if not is_within.any():
        raise ValueError(
            f"{name} holds no whole {'edge' if corners.shape[2] == 2 else 'face'} of the outline, "
            f"which spans {brief(corners.min(axis=(0, 1)))} to {brief(corners.max(axis=(0, 1)))}. "
            "Widen it."
        )
    return is_within


def as_zones(zones: Any) -> tuple[Any, ...]:
    """A list of regions, or a single one."""
    single = isinstance(zones, Box | Prism | str) or hasattr(zones, "__geo_interface__")
    if not single and len(zones) and hasattr(zones[0], "__len__") and len(zones[0]):
        single = isinstance(zones[0][0], int | float | np.number)
    return tuple(as_region(zone, "A forbidden zone") for zone in ([zones] if single else zones))


def as_lines(lines: Any) -> Any:
    """From the points of one line, a shapely line, or a list of either. Names stay, as a tuple."""
    import shapely

    if isinstance(lines, list | tuple) and lines and all(isinstance(own, str) for own in lines):
        return tuple(lines)

    def parts(line: Any) -> Any:
        if hasattr(line, "__geo_interface__"):
            return shapely.get_parts(shapely.geometry.shape(line))
        return [shapely.LineString(line)]

    try:
        is_single = hasattr(lines, "__geo_interface__") or np.ndim(lines[0]) == 1
        found = [part for line in ([lines] if is_single else lines) for part in parts(line)]
        has_z = shapely.has_z(found).all()
        spans = (
            np.ptp(shapely.get_coordinates(own, include_z=has_z), axis=0).max() for own in found
        )
        if all(0 < own < np.inf for own in spans) and np.all(shapely.get_dimensions(found) == 1):
            return shapely.MultiLineString(found if has_z else list(shapely.force_2d(found)))
    except (TypeError, ValueError, LookupError, shapely.errors.ShapelyError):
        pass
    raise ValueError(
        f"on must be a boundary's name, or lines of two or more (x, y) or (x, y, z) points; got "
        f"{lines!r:.60}."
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
    return uniform_in(shapely.get_coordinates(triangles).reshape(-1, 4, 2)[:, :3], count, rng)
