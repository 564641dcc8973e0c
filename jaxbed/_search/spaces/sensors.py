"""Sensors in a region of the plane, along lines or at listed sites."""

import math
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._base.arrays import Host, as_count, as_finite, to_device
from ..._base.shapes import as_shape
from ..._base.text import listed
from .base import Space
from .placement import REACH, Placement
from .regions import (
    as_lines,
    as_zones,
    nearest_points,
    outline,
)

MAX_SENSORS, _MOST_SITES = 200, 100_000


class Sensors(Space):
    """Sensors to place. The design is a (sensors, 2) array, the `fixed` ones first.

    A region is two corners `[[x0, y0], [x1, y1]]`, the vertices of a polygon, a `Box` or a shapely
    geometry.

    Args:
        count: How many to place, at most 200.
        region: Where they may stand. They stay in the model's mesh in any case.
        min_spacing: The least distance between two, and from a fixed one.
        fixed: Points that are measured already.
        forbidden: Regions to stay out of.
        sites: The only points at which they may stand. Each takes one sensor, a fixed one too.
        on: Lines along which they must stand, such as roads; or the name of a boundary of the mesh.

    Examples:
        >>> field = jb.Sensors(4, region=[[0, 0], [900, 600]], min_spacing=50, fixed=[[10, 10]])
        >>> road = jb.Sensors(2, on=[[[0, 100], [400, 250], [900, 250]]])
    """

    count: int = eqx.field(static=True)
    region: Any = eqx.field(static=True)
    min_spacing: float = eqx.field(static=True)
    fixed: Array
    forbidden: tuple[Any, ...] = eqx.field(static=True)
    sites: Any = eqx.field(static=True)
    on: Any = eqx.field(static=True)

    def __init__(
        self,
        count: int,
        *,
        region: Any = None,
        min_spacing: float = 0.0,
        fixed: Any = (),
        forbidden: Any = (),
        sites: Any = None,
        on: Any = None,
    ) -> None:
        self.count = as_count(count, "The count of sensors to place")
        if self.count > MAX_SENSORS:
            raise ValueError(f"At most {MAX_SENSORS} sensors can be placed at once; got {count}.")
        if not 0 <= min_spacing < math.inf:
            raise ValueError(f"min_spacing must be zero or positive; got {min_spacing}.")
        if sites is not None and on is not None:
            raise ValueError("Give either sites or on: points to choose among, or lines to follow.")
        self.region = None if region is None else as_shape(region, "region")
        self.min_spacing = float(min_spacing)
        self.fixed = to_device(_as_points(() if fixed is None else fixed, "fixed"))
        self.forbidden = as_zones(() if forbidden is None else forbidden)
        self.sites = None if sites is None else _as_sites(sites)
        self.on = on if on is None or isinstance(on, str) else as_lines(on)

    def _track(self, domain: Any) -> Any:
        """The sites or the lines, if there are any."""
        import shapely

        if not isinstance(self.on, str):
            return self.sites if self.on is None else self.on
        if self.on not in (known := getattr(domain, "boundaries", {})):
            raise ValueError(
                f"The model's mesh has no boundary {self.on!r}. It has {listed(known) or 'none'}."
            )
        return shapely.multilinestrings(domain.points[known[self.on]])

    def _area(self, domain: Any, track: Any) -> Any:
        """Where a sensor may stand."""
        import shapely

        limits = [as_shape(part, "region") for part in (self.region, domain) if part is not None]
        if not limits and track is None:
            raise ValueError("This model has no mesh to default to. Give Sensors a region=.")
        limits = limits or [track.envelope.buffer(track.envelope.length / 100 or 1, 1)]
        return shapely.intersection_all(limits).difference(shapely.union_all(self.forbidden))

    def _chart(self, domain: Any) -> Placement:
        import shapely

        shape = self._area(domain, track := self._track(domain))
        bounds = np.reshape(shape.bounds, (2, 2))
        scale, eps = np.ptp(bounds, axis=0).max(), np.finfo(jnp.result_type(float)).eps
        # Stay clear of the edge by more than rounding, here and in the model's own coordinates.
        clearance = (
            max(1e-7, 16 * eps) + 4 * eps * np.abs(bounds).max() / scale if shape.area else 0
        )

        def local(shape: Any) -> Any:
            return shapely.transform(shape, lambda points: (points - bounds[0]) / scale)

        listed_sites = None
        if shape.area:
            shape = local(shape).buffer(-clearance, join_style="mitre").simplify(clearance / 8)
        if not shape.is_empty and self.sites is not None:
            sites = shapely.get_parts(self.sites)
            sites = sites[shapely.dwithin(shape, local(sites), REACH * clearance)]
            listed_sites = to_device(shapely.get_coordinates(sites))
            shape = local(shapely.MultiPoint(list(sites)))
        elif not shape.is_empty and track is not None:
            shape = _lines_within(local(track), shape, REACH * clearance)
        if shape.is_empty:
            what = "the region lies" if track is None else "the sites or the lines lie"
            raise ValueError(
                f"No place is left for a sensor: {what} outside the domain, or in forbidden zones. "
                "Check their coordinates."
            )
        is_spaced = self.min_spacing or self.sites is not None
        return Placement(
            self.count,
            shape,
            float(self.min_spacing / scale + clearance if is_spaced else 0.0),
            float(clearance),
            self.min_spacing,
            to_device(bounds[0]),
            to_device(scale),
            self.fixed,
            to_device(outline(shape)),
            listed_sites,
        )


def _as_points(points: Any, name: str) -> Host:
    as_finite(points, name)
    points = np.asarray(points, float)
    if points.size and (points.ndim > 2 or points.shape[-1:] != (2,)):
        raise ValueError(f"{name} has shape {points.shape}; give a list of (x, y) points.")
    return points.reshape(-1, 2)


def _as_sites(sites: Any) -> Any:
    import shapely

    is_shape = isinstance(sites, shapely.Geometry)
    points = _as_points(shapely.get_coordinates(sites) if is_shape else sites, "sites")
    if not 0 < len(points) <= _MOST_SITES:
        raise ValueError(f"Give from 1 to {_MOST_SITES:,} sites; got {len(points):,}.")
    return shapely.multipoints(np.unique(points, axis=0))


def _lines_within(lines: Any, area: Any, reach: float) -> Any:
    """Those that run along the edge of the area, within `reach`, move onto it."""
    import shapely

    parts = shapely.get_parts(lines.intersection(area.buffer(reach, join_style="mitre")))
    parts = shapely.transform(parts, lambda points: nearest_points(area, points))
    return shapely.MultiLineString(list(parts[shapely.length(parts) > 10 * reach]))
