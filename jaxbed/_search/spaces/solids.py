"""Where sensors may stand in space: cells, faces, segments or points, cut to what is allowed."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..._base.arrays import Host
from ..._base.prisms import Prism, as_prism
from ..._base.simplices import Corners, sizes
from .regions import facets_named

# A piece under this share of the simplex that it was cut from is left out.
_SLIVER = 1e-9
# A tetrahedron that holds the unit cube.
_AROUND_A_CUBE = 6 * np.eye(4, 3, -1) - 1


def on_faces(mesh: Any, names: Sequence[str], forbidden: Sequence[Any]) -> Corners:
    """Those of these boundaries, less those of any boundary that is `forbidden`."""
    faces, barred = facets_named(mesh, names), boundaries_among(mesh, forbidden)
    if barred:
        faces = faces[~np.isin(mesh._keys(faces), mesh._keys(facets_named(mesh, barred)))]
    return mesh.points[faces]


def boundaries_among(mesh: Any, regions: Sequence[Any]) -> list[str]:
    known = getattr(mesh, "boundaries", {}).keys() - getattr(mesh, "zones", {}).keys()
    return [own for own in regions if isinstance(own, str) and own in known]


def on_track(mesh: Any, track: Any) -> Corners:
    """Of shapely points or lines with heights, the parts within the mesh, if there is one."""
    import shapely

    if not shapely.has_z(parts := shapely.get_parts(track)).all():
        raise ValueError("The model is in space, so give the sites or the lines as (x, y, z).")
    if not shapely.get_dimensions(track):
        points = shapely.get_coordinates(parts, include_z=True)
        is_in = slice(None) if mesh is None else mesh._locate(points - mesh._origin) >= 0
        return points[is_in, None]
    lines = (shapely.get_coordinates(own, include_z=True) for own in parts)
    segments = np.concatenate([np.stack([own[:-1], own[1:]], axis=1) for own in lines])
    segments = segments[sizes(segments) > 0]
    if mesh is None:
        return segments
    return mesh._origin + np.concatenate(
        [mesh._crossed_by(own - mesh._origin)[0] for own in segments]
    )


def around(prism: Prism) -> Corners:
    low, high = np.column_stack([np.reshape(prism.plan.bounds, (2, 2)), [prism.low, prism.high]])
    return low + (high - low) * _AROUND_A_CUBE[None]


def _with_sides(corners: Corners, mesh: Any, region: Any, margin: float) -> tuple[Corners, Host]:
    """Pieces, and whether each lies in a zone of the mesh, or in a region grown by `margin`."""
    if isinstance(region, str):
        return corners, np.isin(
            mesh._locate(corners.mean(axis=1) - mesh._origin), mesh._zone(region)
        )
    if (prism := as_prism(region).grown(margin)).plan.is_empty:
        return corners, np.zeros(len(corners), bool)
    pieces, parents = prism.cut(corners)
    pieces = pieces[sizes(pieces) > _SLIVER * sizes(corners)[parents]]
    return pieces, prism.holds(pieces.mean(axis=1))


def allowed(
    corners: Corners,
    mesh: Any,
    region: Any,
    forbidden: Sequence[Any],
    clearance: Callable[[Host], float],
) -> Corners:
    """A volume keeps clear of its region's edge. A surface may lie in that edge, and so cannot."""
    if len(corners) and region is not None:
        margin = -clearance(corners) if corners.shape[1] == 4 else 1e-14 * np.abs(corners).max()
        corners, is_in = _with_sides(corners, mesh, region, margin)
        corners = corners[is_in]
    faces = boundaries_among(mesh, forbidden) if corners.shape[1] == 3 else []
    for zone in forbidden:
        if len(corners) and zone not in faces:
            corners, is_in = _with_sides(corners, mesh, zone, clearance(corners))
            corners = corners[~is_in]
    return corners
