"""The mesh of a problem file: read, or made from an outline."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from .. import fem
from .._search.spaces.regions import edges_within
from ..fem.files.reader import read_quietly
from ..fem.mesh import quiet_mesh
from ..fem.outline import Sizes, mesh_of_site
from ..fem.site import Site, as_ring
from . import schema


def wells_of(model: Any) -> list[Any]:
    return getattr(getattr(model, "flow", None) or model, "wells", [])


def _from_outline(model: schema.OnAMesh, site: Site, inside: Any) -> fem.Mesh:
    """A layer of holes, such as lakes, may have more than those in the site."""
    import shapely

    spec: Any = model.mesh
    wells = np.reshape([well.at for well in wells_of(model)] + spec.refine_at, (-1, 2))
    outer = shapely.make_valid(shapely.Polygon(site.rings[0]))
    holes = (own for own in spec.holes if isinstance(own, list) or outer.intersects(own))
    site = site._replace(rings=[*site.rings, *(as_ring(own, "A hole") for own in holes)])
    sizes = Sizes.of(spec.size, spec.well_size, spec.growth, wells)
    return mesh_of_site(site, sizes, spec.stretches, inside)


def _from_file(path: Path, site: Site) -> fem.Mesh:
    mesh, frame = read_quietly(path), site.frame
    if frame.is_projected:
        mesh = quiet_mesh(frame.inward(mesh.points), mesh.cells, mesh.boundaries, mesh.notes)
    mesh.crs, mesh.notes = frame.own, (*frame.notes, *mesh.notes)
    return mesh


def mesh_of(
    model: schema.OnAMesh, site: Site, beside: Callable[[str], Path], inside: Any
) -> fem.Mesh:
    """With a boundary for each that the file gives by a region. It keeps the points `inside`."""
    flow = getattr(model, "flow", None)
    if isinstance(model.mesh, str):
        mesh = _from_file(beside(model.mesh), site)
    else:
        mesh = _from_outline(model, site, inside)
    for name, part in [*model.boundaries.items(), *(flow.boundaries.items() if flow else ())]:
        if part.region is None or part.kind == "leakage":
            continue
        if name in mesh.boundaries:
            raise ValueError(
                f"the mesh has a boundary {name!r} already. Remove its region, or choose another "
                f"name."
            )
        is_within = edges_within(
            mesh.points[mesh._outline], part.region, f"the region of boundaries.{name}"
        )
        mesh.boundaries[name] = mesh._outline[is_within]
    return mesh
