"""A mesh from the outline of a site."""

import itertools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from .._base.arrays import Host, brief
from .elimination import MAX_NODES
from .mesh import Mesh, announce, quiet_mesh
from .refinement import Refinement
from .site import Site, as_points, as_ring, site_of
from .stretches import Edges, edges_on, follows, pieces_along, with_stretches
from .tidy import FINEST, MOVE, Ring, as_polygon, repaired, simplified

# Around a single well, cells grow at this rate from this share of `size`, which meets Theis's
# drawdown within 2%. Several wells share those nodes, down to the second pair.
_FOR_ONE_WELL, _FOR_MANY_WELLS = (0.15, 1 / 100), (0.25, 1 / 20)


def triangulate(
    outline: Any,
    size: float,
    *,
    holes: Any = (),
    stretches: Mapping[str, Any] | None = None,
    wells: Any = (),
    well_size: float | None = None,
    growth: float | None = None,
    layer: str | None = None,
    feature: int | str | Mapping[str, Any] | None = None,
    crs: str | int | None = None,
) -> Mesh:
    """A mesh of a polygon, with no angle under 20° away from its own sharp corners.

    An outline in degrees or in Web Mercator is projected to metres of UTM, one that touches itself
    is repaired, and detail far under `size` is dropped. Each such change gives a warning, and is
    listed in the mesh's `notes`. Its `crs` is the system of its points.

    Args:
        outline: The polygon's vertices in order; a shapely polygon; or the path of a GeoJSON file,
            a shapefile, a GeoPackage or a KML file. Named lines along it there are stretches.
        size: About the length of an edge of a cell; in metres, if the outline is projected.
        holes: The vertices of each hole. Their boundaries are `hole1`, `hole2` and so on.
        stretches: From the name of a boundary to points along it: at least its two ends. From each
            to the next it follows the outline by the shorter way.
        wells: Points that become nodes, and around which cells are finer.
        well_size: The size of the cells there; by default from a hundredth of `size` for one well
            to a twentieth for many.
        growth: How much longer edges get for each unit of distance from a well; by default
            from 0.15 for one well to 0.25 for many.
        layer: Which of the file's layers, if it has several of polygons.
        feature: Which of its polygons: a value in any column, `{column: value}`, or a place from 0.
        crs: The system of the points that are given here, and of a file that names none, such as
            `"EPSG:4326"` for longitudes and latitudes. By default that of the file.

    Returns:
        The mesh, of at most 200,000 nodes.

    Examples:
        >>> site = [[0, 0], [900, 0], [900, 600], [0, 400]]
        >>> mesh = jb.fem.triangulate(site, 100, stretches={"river": [[0, 0], [0, 400]]})
        >>> print(round(mesh.areas.sum()), list(mesh.boundaries))
        450000 ['river']
    """
    site = site_of(outline, size, layer, feature, crs)
    inward = site.frame.inward
    lines = {
        name: inward(as_points(points, f"The stretch {name!r}"))
        for name, points in (stretches or {}).items()
    }
    site = site._replace(rings=[*site.rings, *(inward(as_ring(own, "A hole")) for own in holes)])
    sizes = Sizes.of(size, well_size, growth, inward(as_points(wells, "wells")))
    return announce(mesh_of_site(site, sizes, lines))


class Sizes(NamedTuple):
    size: float
    finest: float
    growth: float
    wells: Host

    @staticmethod
    def of(size: float, finest: float | None, growth: float | None, wells: Host) -> "Sizes":
        count = max(len(wells), 1)
        rate, share = np.minimum(np.multiply(_FOR_ONE_WELL, [count**0.5, count]), _FOR_MANY_WELLS)
        finest, growth = (
            share * size if finest is None else finest,
            rate if growth is None else growth,
        )
        if not (0 < finest <= size < math.inf and 0 < growth <= 1):
            raise ValueError(
                f"A mesh needs 0 < well_size <= size, and a growth up to 1; got {finest:g}, "
                f"{size:g} and {growth:g}."
            )
        return Sizes(size, finest, growth, wells)

    def at(self, points: Host) -> Host:
        from scipy.spatial import KDTree

        return np.clip(self.growth * KDTree(self.wells).query(points)[0], self.finest, self.size)

    def check(self, shape: Any, extent: float) -> None:
        """A mesh has about ∫ dA / h² nodes, which is summed here over rings around the wells."""
        import shapely

        if (nodes := shape.area / self.size**2) > MAX_NODES:
            raise ValueError(
                f"A size of {self.size:g} would give about {nodes:,.0f} nodes, and the limit is "
                f"{MAX_NODES:,}. Raise it."
            )
        if not len(self.wells):
            return
        if self.finest < FINEST * extent:
            raise ValueError(
                f"The outline is {extent:.3g} across, and cells at wells are {self.finest:.2g}. "
                "Keep well_size above a millionth of that."
            )
        sizes, rough = np.geomspace(self.finest, self.size, 16), shape.simplify(extent / 1000)
        discs = shapely.buffer(shapely.multipoints(self.wells), sizes / self.growth, quad_segs=3)
        areas = np.diff(shapely.area(shapely.intersection(discs, rough)), prepend=0)
        if (nodes := np.sum(areas / sizes**2)) > MAX_NODES:
            raise ValueError(
                f"A growth of {self.growth:g} from a well_size of {self.finest:g} would give over "
                f"{nodes:,.0f} nodes, and the limit is {MAX_NODES:,}. Raise one of them."
            )


def mesh_of_site(site: Site, sizes: Sizes, stretches: Mapping[str, Any], inside: Any = ()) -> Mesh:
    """All is in the site's own system. A stretch is points, or a shapely line.

    Simplifying leaves the wells and the points `inside` in the mesh.
    """
    try:
        return _meshed(site, sizes, stretches, np.vstack([sizes.wells, as_points(inside, "")]))
    except ValueError as error:  # its coordinates may not be those that the user gave
        raise ValueError(" ".join([str(error), *site.frame.notes])) from None


def _meshed(site: Site, sizes: Sizes, stretches: Mapping[str, Any], inside: Host) -> Mesh:
    import shapely

    origin, extent = site.rings[0].min(axis=0), np.ptp(site.rings[0], axis=0).max()
    given = [ring - origin for ring in site.rings]
    sizes = sizes._replace(wells=np.unique(sizes.wells - origin, axis=0))
    rings, notes = repaired(given, sizes.size, origin)
    sizes.check(whole := as_polygon(rings), extent)
    wells = shapely.points(sizes.wells)
    is_near = shapely.dwithin(whole.boundary, wells, FINEST * extent)
    for well in sizes.wells[is_near | ~shapely.contains(whole, wells)]:
        place = brief(site.frame.outward(well[None] + origin)[0])
        raise ValueError(f"The well at {place} is not inside the outline. Move it inside.")
    pieces, strays = _pieces(site.lines, stretches, rings, origin)
    rings, named = with_stretches(rings, pieces, MOVE * sizes.size)
    on_holes = (edges_on(hole, rings, 4 * FINEST * extent) for hole in given[1:])
    named = {f"hole{k}": own for k, own in enumerate(on_holes, 1) if own.any()} | named
    is_kept = simplified(rings, _ends(rings, named), inside - origin, sizes.size, sizes.at)
    masks = np.split(is_kept, np.cumsum(list(map(len, rings)))[:-1])
    rings = [ring[own] for ring, own in zip(rings, masks, strict=True)]
    shapely.prepare(shape := as_polygon(rings))
    if not is_kept.all():
        notes.append(
            f"The outline was simplified from {len(is_kept):,} vertices to {is_kept.sum():,} for "
            f"cells of {sizes.size:g}. Its area changed by {shape.area / whole.area - 1:+.2%}."
        )
    if shape.minimum_clearance < FINEST * extent:
        place = shapely.get_coordinates(shapely.minimum_clearance_line(shape))[:1] + origin
        raise ValueError(
            f"The outline nearly touches itself at {brief(site.frame.outward(place)[0])}. Keep "
            "gaps between its vertices and edges above a millionth of its extent."
        )
    work = Refinement(shape, sizes.at, np.vstack([*rings, sizes.wells]), _edges(rings), MAX_NODES)
    cells = work.run()
    boundaries = {name: work.pieces[own[is_kept][work.sides]] for name, own in named.items()}
    mesh = quiet_mesh(work.points + origin, cells, boundaries, (*site.frame.notes, *notes, *strays))
    mesh.crs = site.frame.own
    return mesh


def _pieces(
    lines: Mapping[str, Any], stretches: Mapping[str, Any], rings: list[Ring], origin: Host
) -> tuple[dict[str, list[Host]], list[str]]:
    """Of each stretch; and notes on the `lines` of the outline's file that are none."""
    import shapely

    def local(line: Any) -> list[Host]:
        if not isinstance(line, shapely.Geometry):
            return [np.asarray(line, float).reshape(-1, 2) - origin]
        return pieces_along(shapely.transform(line, lambda points: points - origin), rings)

    pieces = {name: local(line) for name, line in {**lines, **stretches}.items()}
    strays = [name for name in lines if name not in stretches and not follows(pieces[name], rings)]
    notes = [
        f"The line {name!r} does not follow the outline, and is no stretch." for name in strays
    ]
    return {name: own for name, own in pieces.items() if name not in strays}, notes


def _edges(rings: list[Ring]) -> Host:
    firsts = np.cumsum([0, *map(len, rings)])
    numbers = itertools.starmap(np.arange, itertools.pairwise(firsts))
    return np.vstack([np.c_[own, np.roll(own, -1)] for own in numbers])


def _ends(rings: list[Ring], named: Mapping[str, Edges]) -> Host:
    """Whether a boundary begins or ends at each vertex."""
    after = _edges(rings)[:, 1]
    is_end = np.zeros(len(after), bool)
    for own in named.values():
        is_end[after] |= own != own[after]
    return is_end
