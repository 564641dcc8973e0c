"""Regions in space: a shape in the plane, between two heights."""

import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from .arrays import Host, brief
from .shapes import as_shape
from .simplices import Corners, cut_at


class Prism(NamedTuple):
    plan: Any
    low: float = -math.inf
    high: float = math.inf

    def moved(self, origin: Host) -> "Prism":
        """In coordinates from `origin`."""
        import shapely

        plan = shapely.transform(self.plan, lambda points: points - origin[:2])
        return Prism(plan, self.low - origin[2], self.high - origin[2])

    def grown(self, by: float) -> "Prism":
        return Prism(self.plan.buffer(by, join_style="mitre"), self.low - by, self.high + by)

    def holds(self, points: Host) -> Bool[np.ndarray, " points"]:
        import shapely

        x, y, z = points.T
        return shapely.intersects_xy(self.plan, x, y) & (self.low <= z) & (z <= self.high)

    def cut(self, corners: Corners) -> tuple[Corners, Int[np.ndarray, " pieces"]]:
        """Pieces of simplices that each lie wholly inside or outside, and the parent of each."""
        import shapely

        rings = map(shapely.get_coordinates, shapely.get_rings(shapely.get_parts(self.plan)))
        bounds, faces = np.reshape(self.plan.bounds, (2, 2)), []
        for level in filter(math.isfinite, (self.low, self.high)):
            faces.append((np.column_stack([bounds, [level, level]]), [0, 0, 1]))
        for ends in (ring[k : k + 2] for ring in rings for k in range(len(ring) - 1)):
            (east, north), levels = ends[1] - ends[0], [self.low, self.high]
            faces.append((np.column_stack([ends, levels]), [north, -east, 0]))
        is_far = ~_meets(corners, np.column_stack([bounds, [self.low, self.high]]))
        far, corners, parents = corners[is_far], corners[~is_far], np.flatnonzero(~is_far)
        for ends, normal in faces:
            is_near, through = _meets(corners, ends), np.nan_to_num(ends[0], posinf=0, neginf=0)
            pieces, theirs = cut_at(corners[is_near], parents[is_near], through, normal)
            corners = np.concatenate([corners[~is_near], pieces])
            parents = np.append(parents[~is_near], theirs)
        return np.concatenate([far, corners]), np.append(np.flatnonzero(is_far), parents)


def _meets(corners: Corners, ends: Host) -> Bool[np.ndarray, " simplices"]:
    """Whether the box around each touches that between two opposite corners."""
    low, high = ends.min(axis=0), ends.max(axis=0)
    return np.all((corners.max(axis=1) >= low) & (corners.min(axis=1) <= high), axis=1)


def as_region(region: Any, name: str) -> Any:
    """A name as it is, two corners in space as a `Prism`, and all else as a shape in the plane."""
    if isinstance(region, str | Prism):
        return region
    given = [region.low, region.high] if hasattr(region, "low") else region
    try:
        corners = np.zeros(0) if hasattr(given, "__geo_interface__") else np.asarray(given, float)
    except (TypeError, ValueError):
        corners = np.zeros(0)
    if corners.shape != (2, 3):
        return as_shape(region, name)
    if not (np.isfinite(corners).all() and np.all(corners[0] < corners[1])):
        raise ValueError(
            f"{name} {brief(corners)} is empty. Give the least x, y and z, and then the greatest."
        )
    return Prism(as_shape(corners[:, :2], name), *corners[:, 2].tolist())


def as_prism(region: Any) -> Prism:
    """A shape in the plane goes through all heights."""
    return region if isinstance(region, Prism) else Prism(region)


def as_plan(region: Any, name: str) -> Any:
    if isinstance(region, Prism):
        raise ValueError(f"{name} has heights, and the model is in the plane. Give (x, y) corners.")
    return region
