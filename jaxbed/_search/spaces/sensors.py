"""Sensors in an area or a volume, on a surface, along lines or at listed sites."""

import math
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._base.arrays import Host, as_count, as_finite, to_device
from ..._base.prisms import Prism, as_plan, as_region
from ..._base.shapes import as_shape
from . import solids
from .base import Space
from .placement import REACH, Placement
from .regions import as_lines, as_zones, facets_named, nearest_points
from .supports import AbstractSupport, InSpace, InThePlane

MAX_SENSORS, _MOST_SITES = 200, 100_000
# Along an axis where the places span less than this share of their longest, they are flat.
_FLAT = 1e-5


class Sensors(Space):
    """Sensors to place. The design is a (sensors, 2) array, the `fixed` ones first.

    It is (sensors, 3) if the model's mesh is a solid; or without a mesh, if points are given so.

    A region is two corners `[[x0, y0], [x1, y1]]`, the vertices of a polygon, a `Box`, a shapely
    geometry, or the name of a zone of the mesh. In space those go through all heights, and two
    corners `[[x0, y0, z0], [x1, y1, z1]]` are a box.

    Args:
        count: How many to place, at most 200.
        region: Where they may stand. They stay in the model's mesh in any case.
        min_spacing: The least distance between two, and from a fixed one, in a straight line.
        fixed: Points that are measured already.
        forbidden: Regions to stay out of. On a surface, also the names of boundaries.
        sites: The only points at which they may stand. Each takes one sensor, a fixed one too.
        on: Lines along which they must stand, such as roads or boreholes; or the name of a boundary
            of the mesh, or several. `"outline"` is all of its boundary.

    Examples:
        >>> field = jb.Sensors(4, region=[[0, 0], [900, 600]], min_spacing=50, fixed=[[10, 10]])
        >>> road = jb.Sensors(2, on=[[[0, 100], [400, 250], [900, 250]]])
        >>> glued = jb.Sensors(3, on="outline", forbidden=["bore", [[0, 0, 0], [20, 60, 5]]])
    """

    count: int = eqx.field(static=True)
    region: Any = eqx.field(static=True)
    min_spacing: float = eqx.field(static=True)
    fixed: Array
    forbidden: tuple[Any, ...] = eqx.field(static=True)
    sites: Any = eqx.field(static=True)
    on: Any = eqx.field(static=True)
    # Unless a mesh says otherwise.
    _dim: int = eqx.field(static=True, repr=False)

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
        self.region = None if region is None else as_region(region, "region")
        self.min_spacing = float(min_spacing)
        self.fixed = to_device(_as_points(() if fixed is None else fixed, "fixed"))
        self.forbidden = as_zones(() if forbidden is None else forbidden)
        self.sites = None if sites is None else _as_sites(sites)
        self.on = on if on is None or isinstance(on, str) else as_lines(on)
        # Shapes from a GIS often carry heights that mean nothing here.
        given, track = (sites, self.sites) if on is None else (on, self.on)
        is_typed = getattr(track, "has_z", False) and not any(
            hasattr(own, "geom_type") for own in ([given] if hasattr(given, "geom_type") else given)
        )
        self._dim = 3 if is_typed or isinstance(self.region, Prism) else self.fixed.shape[1]

    @property
    def _names(self) -> tuple[str, ...]:
        """Of the boundaries to stand on."""
        if isinstance(self.on, str):
            return (self.on,)
        return self.on if isinstance(self.on, tuple) else ()

    def _chart(self, domain: Any) -> Placement:
        dim = self._dim if domain is None else domain.points.shape[1]
        if self.fixed.size and self.fixed.shape[1] != dim:
            raise ValueError(f"The fixed sensors must be rows of ({', '.join('xyz'[:dim])}) here.")
        named = [own for own in (self.region, *self.forbidden) if isinstance(own, str)]
        if domain is None and named:
            raise ValueError(f"This model has no mesh, and so no zone {named[0]!r}. Give corners.")
        if domain is None and all(own is None for own in (self.region, self.sites, self.on)):
            raise ValueError("This model has no mesh to default to. Give Sensors a region=.")
        support, origin, scale, clearance, sites = (
            self._in_the_plane(domain) if dim == 2 else self._in_space(domain)
        )
        is_spaced = self.min_spacing or self.sites is not None
        return Placement(
            self.count,
            support,
            float(self.min_spacing / scale.max() + clearance if is_spaced else 0.0),
            float(clearance),
            self.min_spacing,
            to_device(origin),
            to_device(scale),
            to_device(np.reshape(np.asarray(self.fixed), (-1, dim))),
            None if sites is None else to_device(sites),
        )

    def _no_place(self) -> ValueError:
        is_tied = self.sites is not None or self.on is not None
        what = "the sites, the lines or the surface lie" if is_tied else "the region lies"
        return ValueError(
            f"No place is left for a sensor: {what} outside the domain, or in forbidden zones. "
            "Check their coordinates."
        )

    def _in_space(self, domain: Any) -> tuple[AbstractSupport, Host, Host, float, Host | None]:
        """Each axis has its own scale, or a step that suits the plan would leap across layers."""
        if self._names:
            corners = solids.on_faces(domain, self._names, self.forbidden)
        elif (track := self.sites if self.on is None else self.on) is not None:
            corners = solids.on_track(domain, track)
        elif domain is not None:
            corners = domain.points[domain.cells]
        elif isinstance(self.region, Prism):
            corners = solids.around(self.region)
        else:
            raise ValueError("These sensors are in space. Give their region as two corners there.")

        def margin(corners: Host) -> float:
            return _clearance(corners, extent := np.ptp(corners, axis=(0, 1)).max() or 1) * extent

        if not len(corners := solids.allowed(corners, domain, self.region, self.forbidden, margin)):
            raise self._no_place()
        spans = np.ptp(corners, axis=(0, 1))
        scale = np.where(spans > _FLAT * spans.max(), spans, spans.max() or 1)
        # As the device holds them, so that their rounding does not shift a surface.
        origin, scale = (np.asarray(to_device(own), float) for own in (corners.min((0, 1)), scale))
        clearance = max(_clearance(corners[..., k], scale[k]) for k in range(3))
        sites = None if self.sites is None else corners[:, 0]
        return InSpace((corners - origin) / scale), origin, scale, clearance, sites

    def _track(self, domain: Any) -> Any:
        """The sites or the lines in the plane, if there are any."""
        import shapely

        if self._names:
            edges = facets_named(domain, self._names)
            return shapely.multilinestrings(domain.points[edges])
        return shapely.force_2d(self.sites if self.on is None else self.on)

    def _area(self, domain: Any, track: Any) -> Any:
        """Where a sensor may stand."""
        import shapely

        def shape(region: Any) -> Any:
            if isinstance(region, str):
                triangles = domain.points[domain.cells[domain._zone(region)]]
                return shapely.union_all(shapely.polygons(triangles))
            return as_shape(as_plan(region, "A region of Sensors"), "region")

        limits = [shape(part) for part in (self.region, domain) if part is not None]
        limits = limits or [track.envelope.buffer(track.envelope.length / 100 or 1, 1)]
        barred = shapely.union_all(list(map(shape, self.forbidden)))
        return shapely.intersection_all(limits).difference(barred)

    def _in_the_plane(self, domain: Any) -> tuple[AbstractSupport, Host, Host, float, Host | None]:
        import shapely

        shape = self._area(domain, track := self._track(domain))
        bounds, sites = np.reshape(shape.bounds, (2, 2)), None
        scale = np.ptp(bounds, axis=0).max()
        clearance = _clearance(bounds, scale) if shape.area else 0

        def local(shape: Any) -> Any:
            return shapely.transform(shape, lambda points: (points - bounds[0]) / scale)

        if shape.area:
            shape = local(shape).buffer(-clearance, join_style="mitre").simplify(clearance / 8)
        if not shape.is_empty and self.sites is not None:
            parts = shapely.get_parts(track)
            parts = parts[shapely.dwithin(shape, local(parts), REACH * clearance)]
            sites, shape = shapely.get_coordinates(parts), local(shapely.MultiPoint(list(parts)))
        elif not shape.is_empty and track is not None:
            shape = _lines_within(local(track), shape, REACH * clearance)
        if shape.is_empty:
            raise self._no_place()
        return InThePlane(shape), bounds[0], np.full(2, scale), clearance, sites


def _clearance(coordinates: Host, scale: float) -> float:
    """In units of `scale`: more than rounding, there and in the model's own coordinates."""
    eps = np.finfo(jnp.result_type(float)).eps
    return float(max(1e-7, 16 * eps) + 4 * eps * np.abs(coordinates).max() / scale)


def _as_points(points: Any, name: str) -> Host:
    as_finite(points, name)
    points = np.asarray(points, float)
    if points.size and (points.ndim > 2 or points.shape[-1:] not in ((2,), (3,))):
        raise ValueError(
            f"{name} has shape {points.shape}; give a list of (x, y) points, or of (x, y, z)."
        )
    return np.atleast_2d(points) if points.size else np.zeros((0, 2))


def _as_sites(sites: Any) -> Any:
    import shapely

    if isinstance(sites, shapely.Geometry):
        sites = shapely.get_coordinates(
            sites, include_z=shapely.has_z(shapely.get_parts(sites)).all()
        )
    if not 0 < len(points := _as_points(sites, "sites")) <= _MOST_SITES:
        raise ValueError(f"Give from 1 to {_MOST_SITES:,} sites; got {len(points):,}.")
    return shapely.multipoints(np.unique(points, axis=0))


def _lines_within(lines: Any, area: Any, reach: float) -> Any:
    """Those that run along the edge of the area, within `reach`, move onto it."""
    import shapely

    parts = shapely.get_parts(lines.intersection(area.buffer(reach, join_style="mitre")))
    parts = shapely.transform(parts, lambda points: nearest_points(area, points))
    return shapely.MultiLineString(list(parts[shapely.length(parts) > 10 * reach]))
