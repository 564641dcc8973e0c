"""What lies in a region, at a point or along a screen, as weights of a mesh's cells and nodes."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .._base.arrays import brief
from .._base.prisms import as_plan, as_prism, as_region
from .._base.simplices import sizes
from .mesh import Mesh


class Patch(NamedTuple):
    """Pieces of cells. A linear function's mean over one is its value at the centroid."""

    cells: Int[np.ndarray, " pieces"]
    sizes: Float[np.ndarray, " pieces"]
    # From the mesh's origin.
    centroids: Float[np.ndarray, "pieces dim"]

    def by_cell(self, mesh: Mesh) -> Float[np.ndarray, " cells"]:
        """The weights of cell values in their mean."""
        return np.bincount(self.cells, self.sizes / self.sizes.sum(), len(mesh.cells))

    def by_node(self, mesh: Mesh) -> Float[np.ndarray, " nodes"]:
        """Those of nodal values; and the load of a unit source that is spread over the patch."""
        shares = self.sizes[:, None] / self.sizes.sum()
        weights = shares * mesh._weights_in(self.cells, self.centroids)
        return np.bincount(mesh.cells[self.cells].ravel(), weights.ravel(), len(mesh.points))


def _in_polygon(mesh: Mesh, shape: Any) -> Patch:
    import shapely

    shapely.prepare(shape := shapely.transform(shape, lambda points: points - mesh._origin))
    triangles = shapely.polygons(mesh._local[mesh.cells])
    pieces = triangles[cells := np.flatnonzero(shapely.intersects(shape, triangles))]
    is_cut = ~shapely.covers(shape, pieces)
    pieces[is_cut] = shapely.intersection(pieces[is_cut], shape)
    areas = np.where(is_cut, shapely.area(pieces), mesh.volumes[cells])
    centroids = shapely.get_coordinates(shapely.centroid(pieces[areas > 0]))
    return Patch(cells[areas > 0], areas[areas > 0], centroids)


def in_region(mesh: Mesh, region: Any, name: str) -> Patch:
    """A zone's name, a shape in the plane, or in a solid also two corners in space."""
    if isinstance(region := as_region(region, name), str):
        cells = mesh._zone(region)
        return Patch(cells, mesh.volumes[cells], mesh._local[mesh.cells[cells]].mean(axis=1))
    if mesh.dim == 2:
        patch = _in_polygon(mesh, as_plan(region, name))
    else:
        prism = as_prism(region).moved(mesh._origin)
        pieces, cells = prism.cut(mesh._local[mesh.cells])
        is_in = prism.holds(centroids := pieces.mean(axis=1))
        patch = Patch(cells[is_in], sizes(pieces[is_in]), centroids[is_in])
    if np.max(patch.sizes / mesh.volumes[patch.cells], initial=0) < 1e-9:
        raise ValueError(
            f"{name} lies outside the mesh, or in a hole of it. The mesh spans {mesh._span}. Check "
            "its coordinates."
        )
    return patch


def shares_of(mesh: Mesh, region: Any, name: str) -> Float[np.ndarray, " cells"]:
    """The share of each cell that lies in a region."""
    patch = in_region(mesh, region, name)
    return (np.bincount(patch.cells, patch.sizes, len(mesh.cells)) / mesh.volumes).clip(0, 1)


def at_place(mesh: Mesh, place: Any, name: str, conductivity: Any = 1.0) -> Patch:
    """A point; or in a solid a screen, as (x, y, z, z), or as (x, y) through all heights.

    A screen draws on each piece of its length in proportion to the `conductivity` there.
    """
    place = np.asarray(place, float)
    if place.shape not in ([(2,)] if mesh.dim == 2 else [(2,), (3,), (4,)]):
        forms = "(x, y)" if mesh.dim == 2 else "(x, y, z), or a screen as (x, y, top, bottom)"
        raise ValueError(f"{name} must be {forms}; got {brief(place)}.")
    if not np.isfinite(place).all():
        raise ValueError(f"{name} must be finite; got {brief(place)}.")
    heights = place[2:] if len(place) > 2 else mesh.points[:, -1]
    if mesh.dim == 2 or np.ptp(heights) == 0:
        # A point on a facet belongs to the cells on both sides.
        near = np.unique(mesh._bins.near(local := place[: mesh.dim] - mesh._origin))
        cells = near[mesh._depths(near, local) >= -mesh._slack]
        patch = Patch(cells, np.ones(len(cells)), np.tile(local, (len(cells), 1)))
    else:
        ends = np.array([[*place[:2], heights.max()], [*place[:2], heights.min()]])
        pieces, cells = mesh._crossed_by(ends - mesh._origin)
        weights = np.broadcast_to(conductivity, len(mesh.cells))[cells]
        patch = Patch(cells, weights * sizes(pieces), pieces.mean(axis=1))
    if not len(patch.cells):
        raise ValueError(
            f"{name}, at {brief(place)}, lies outside the domain, or in a hole of it. Move it into "
            f"the mesh, which spans {mesh._span}."
        )
    return patch


def heights_at(mesh: Mesh, place: Any, name: str, zone: str | None = None) -> list[float]:
    """The top and the bottom of a solid under (x, y), or of one of its zones."""
    patch = at_place(mesh, place, name)
    is_in = np.isin(patch.cells, patch.cells if zone is None else mesh._zone(zone))
    if not is_in.any():
        raise ValueError(f"{name}, at {brief(place)}, does not meet the zone {zone!r}. Move it.")
    middles, halves = patch.centroids[is_in, 2] + mesh._origin[2], patch.sizes[is_in] / 2
    return [float(np.max(middles + halves)), float(np.min(middles - halves))]
