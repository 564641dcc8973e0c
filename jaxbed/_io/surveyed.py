"""A level that is known at some places: along a stream or a shore, or over an area."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from .._base.arrays import Host, brief
from .._base.prisms import as_region
from .._base.simplices import closest_of, nearest_in
from .._search.spaces.regions import nearest_points

# Two places are no neighbours if a third sees them under a wider angle: it lies between them.
_WIDEST = np.radians(120)
# A region is a stream if its width is under this share of the way between neighbours, since the
# places then tell nothing of a change across it.
_NARROW = 0.25


@dataclasses.dataclass(frozen=True, eq=False)
class Surveyed:
    places: Float[np.ndarray, "places 2"]
    values: Float[np.ndarray, " places"]

    @staticmethod
    def of(places: Host, values: Host, name: str) -> "Surveyed":
        rows = np.unique(np.column_stack([places, values]), axis=0)
        for k in np.flatnonzero(~np.diff(rows[:, :2], axis=0).any(axis=1))[:1]:
            raise ValueError(
                f"{name} has more than one value at {brief(rows[k, :2])}. Keep one for each place; "
                "or, for a series in time, remove the coordinates."
            )
        return Surveyed(rows[:, :2], rows[:, 2])

    @functools.cached_property
    def _links(self) -> Int[np.ndarray, "links 2"]:
        """Neighbours, in whatever order they are listed: Delaunay's edges, less the slivers'."""
        from scipy.spatial import Delaunay

        places, triangles = self.places - self.places[0], np.arange(3)[None]
        if len(places) < 3:
            return np.array([[0, len(places) - 1]])
        if len(places) > 3:  # shaken, since they may lie on one line
            triangles = Delaunay(places, qhull_options="QJ Qbb").simplices
        corner, *ends = np.vstack([np.roll(triangles, k, axis=1) for k in range(3)]).T
        first, second = ((places[end] - places[corner]) @ [1, 1j] for end in ends)
        links, which = np.unique(np.sort(ends, axis=0).T, axis=0, return_inverse=True)
        return np.delete(links, which.ravel()[abs(np.angle(first / second)) > _WIDEST], axis=0)

    def __call__(self, points: Host) -> Host:
        """Linear along the nearest link. Beyond the last place the level stays."""
        import shapely

        if len(self.places) == 1:
            return np.full(len(points), self.values[0])
        lines, at = shapely.linestrings(self.places[self._links]), shapely.points(points[:, :2])
        nearest = shapely.STRtree(lines).nearest(at)
        shares = shapely.line_locate_point(lines[nearest], at, normalized=True)
        start, end = self.values[self._links[nearest]].T
        return start + shares * (end - start)

    def surface(self, points: Host) -> Host:
        """Linear within the triangles between the places, as the top of a layer is."""
        from scipy.interpolate import LinearNDInterpolator
        from scipy.spatial import QhullError

        try:
            inside = LinearNDInterpolator(self.places - self.places[0], self.values)
        except QhullError:  # they lie on one line
            return self(points)
        # Beyond them it stays as at the nearest point of their hull, so it has no step there.
        hull = inside.tri.points[inside.tri.convex_hull]
        values = inside(local := points[:, :2] - self.places[0])
        outside = local[is_out := np.isnan(values), None]
        edge = closest_of(nearest_in(hull[None], outside), outside[:, 0])
        values[is_out] = inside(edge + 1e-9 * (hull.mean(axis=(0, 1)) - edge))
        return values

    def within(self, region: Any) -> Callable[[Host], Host]:
        """Over an area; or along a stream, whose nearest point gives a node beside it its level."""
        import shapely

        shape = None if region is None else as_region(region, "The region of a leakage")
        if not isinstance(shape, shapely.Geometry):
            return self.surface
        spacing = np.median(np.linalg.norm(np.diff(self.places[self._links], axis=1), axis=2))
        if 2 * shape.area / shape.length > _NARROW * spacing:
            return self.surface
        return lambda points: self(nearest_points(shape, points[:, :2]))
