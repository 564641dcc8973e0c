"""The outline of a site as it is given, in lengths that are true."""

import collections
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._base.arrays import Host, as_finite, brief
from .files.layers import Layer, choices, read_layer
from .frame import DEGREES, LOCAL, Frame, could_be_degrees, is_known
from .tidy import AREA_KEPT, Ring

_HOW = f'Give crs = "{DEGREES}" if they are, and crs = "{LOCAL}" if they are lengths.'


class Site(NamedTuple):
    frame: Frame
    # The outline, and then its holes.
    rings: list[Ring]
    # The named lines of its file. Those that follow the outline are stretches.
    lines: dict[str, Any]


def as_points(value: Any, name: str) -> Host:
    as_finite(value, name)
    points = np.asarray(value, float)
    if points.size and (points.ndim != 2 or points.shape[1] not in (2, 3)):
        raise ValueError(f"{name} has shape {points.shape}; give a list of (x, y) points.")
    return points[:, :2] if points.size else np.zeros((0, 2))


def as_ring(value: Any, name: str) -> Ring:
    """Without repeated vertices, the closing one among them."""
    ring = as_points(value.exterior.coords[:] if hasattr(value, "exterior") else value, name)
    if len(ring := ring[(ring != np.roll(ring, 1, axis=0)).any(axis=1)]) < 3:
        raise ValueError("An outline, and each hole, needs at least three different vertices.")
    return ring


def _rings(outline: Any) -> list[Ring]:
    holes = (as_ring(own.coords[:], "A hole") for own in getattr(outline, "interiors", ()))
    return [as_ring(outline, "The outline"), *holes]


def site_of(
    outline: Any, size: float, layer: str | None = None, feature: Any = None, crs: Any = None
) -> Site:
    """`size` is that of a cell, which tells degrees from lengths where nothing else does."""
    import shapely

    if not (isinstance(outline, str) or hasattr(outline, "__fspath__")):
        if layer is not None or feature is not None:
            raise ValueError("`layer` and `feature` pick from a file. Remove them.")
        if crs is None:
            _refuse_degrees(as_ring(outline, "The outline"), size)
        frame = Frame.around((rings := _rings(outline))[0], None, crs)
        return Site(frame, list(map(frame.inward, rings)), {})
    read = read_layer(Path(outline), "Polygon", layer)
    ring = shapely.get_coordinates([one.shape for one in read.pick("Polygon", feature)])
    named, notes = _system_of(read, ring, size, crs)
    frame, read = Frame.around(ring, named, crs), read._replace(crs=None if crs == LOCAL else named)
    frame.notes += notes
    polygon, lines = _polygon_of(read, feature, frame), collections.defaultdict(list)
    for one in frame.brought(read, [own for own in read.of_kind("LineString") if own.name]):
        lines[one.name].append(one.shape)
    joined = {name: shapely.MultiLineString(parts) for name, parts in lines.items()}
    return Site(frame, _rings(polygon), joined)


def _polygon_of(layer: Layer, feature: Any, frame: Frame) -> Any:
    """Those that were picked are joined, and slivers and small islands left out."""
    import shapely

    picked = frame.brought(layer, layer.pick("Polygon", feature))
    parts: Any = [one.shape for one in picked]
    if feature is not None and len(parts) > 1:
        parts = shapely.get_parts(shapely.union_all(shapely.make_valid(parts)))
    areas = shapely.area(parts)
    if (left := areas.sum() - areas.max()) > AREA_KEPT * areas.sum():
        if feature is None:
            raise ValueError(f"{layer.path} has {len(parts)} polygons. {choices(picked)}")
        raise ValueError(
            f"The feature {feature!r:.60} of {layer.path} has {len(parts)} separate pieces, and a "
            "site is of one. Give `feature` as the number of one polygon, counted from 0."
        )
    if left > 0:
        frame.notes.append(
            f"Of the {len(parts)} polygons of {layer.path} the largest is the site. The others, "
            f"with {left / areas.sum():.2%} of the area, were left out."
        )
    return parts[areas.argmax()]


def _is_tiny(ring: Host, size: float) -> bool:
    """A site in degrees is tiny beside its coordinates, or beside a cell size in metres."""
    extent = np.ptp(ring, axis=0).max()
    return size > 2 * extent or (extent < 1 and np.abs(ring).max() > 10 * extent)


def _refuse_degrees(ring: Host, size: float) -> None:
    if (could_be_degrees(ring) or could_be_degrees(ring[:, ::-1])) and _is_tiny(ring, size):
        raise ValueError(
            f"The outline, near {brief(ring[0])} and {np.ptp(ring, axis=0).max():.2g} across, "
            f"seems to be longitudes and latitudes. {_HOW}"
        )


def _system_of(layer: Layer, ring: Host, size: float, crs: Any) -> tuple[str | None, list[str]]:
    """GeoJSON that names none is in degrees by its standard, which many files do not keep."""
    if layer.crs and not is_known(layer.crs):
        note = f"The system of {layer.path}, {layer.crs!r:.60}, is not known. State it as `crs`."
        return None, [note] * (crs is None)
    if layer.crs or crs == LOCAL:
        return layer.crs, []
    is_in_range = could_be_degrees(ring)
    if layer.is_geojson and is_in_range and _is_tiny(ring, size):
        return DEGREES, []
    if crs is not None:
        return None, []
    _refuse_degrees(ring, size)
    # A small site in plain lengths has its origin near it.
    is_doubtful = is_in_range and np.abs(ring).max() > 2 * np.ptp(ring, axis=0).max()
    note = (
        f"{layer.path} names no coordinate system. Its coordinates were taken as lengths, and may "
        f"be degrees. {_HOW}"
    )
    return None, [note] * bool(is_doubtful)
