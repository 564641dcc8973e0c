"""Regions of the plane as users give them, through shapely."""

from typing import Any

import numpy as np

from .arrays import brief


def as_shape(region: Any, name: str) -> Any:
    """From two corners, a polygon's vertices, a `Box`, or anything with `__geo_interface__`."""
    import shapely

    if hasattr(region, "__geo_interface__"):
        shape = shapely.geometry.shape(region)
    else:
        try:
            points = np.asarray(
                [region.low, region.high] if hasattr(region, "low") else region, float
            )
        except (TypeError, ValueError):
            points = np.zeros(0)
        if (
            points.ndim != 2
            or points.shape[1] != 2
            or len(points) < 2
            or not np.isfinite(points).all()
        ):
            raise ValueError(
                f"{name} must be two corners [[x0, y0], [x1, y1]] or a polygon's vertices; "
                f"got {region!r:.60}."
            )
        if len(points) == 2 and not np.all(points[0] < points[1]):
            raise ValueError(
                f"{name} {brief(points)} is empty. Give the lower left corner, then the upper "
                "right one: [[x0, y0], [x1, y1]]."
            )
        shape = shapely.box(*points.ravel()) if len(points) == 2 else shapely.Polygon(points)
    if not shape.is_valid or shape.area == 0:
        raise ValueError(
            f"{name} is not a simple polygon with an area ({shapely.is_valid_reason(shape)}). "
            "List its vertices in order around it."
        )
    return shape
