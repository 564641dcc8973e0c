"""The mesh of a problem file: read, or made from an outline; and its layers."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from .. import fem
from .._search.spaces.regions import facets_within
from ..fem.files.reader import read_quietly
from ..fem.mesh import quiet_mesh
from ..fem.outline import Sizes, mesh_of_site
from ..fem.regions import heights_at
from ..fem.site import Site, as_ring
from . import schema


def wells_of(model: Any) -> list[Any]:
    return getattr(getattr(model, "flow", None) or model, "wells", [])


def place_of(well: schema.Well | schema.ScheduledWell, mesh: fem.Mesh) -> list[float]:
    """As the models take it."""
    name = f"the well {well.name!r}" if well.name else "a well"
    if well.screen is None:
        return well.at
    if mesh.dim == 2:
        raise ValueError(f"{name} has a screen, and the mesh no layers. Remove it, or give some.")
    if isinstance(well.screen, str):
        return [*well.at[:2], *heights_at(mesh, well.at[:2], name, well.screen)]
    return [*well.at[:2], *well.screen]


def with_layers_as_zones(model: schema.OnAMesh) -> schema.OnAMesh:
    """What a layer is made of becomes a zone, under any others. Each zone gets its region."""
    flow = getattr(model, "flow", None)
    ground, zones = flow or model, dict[str, schema.Zone]()
    if len({layer.name for layer in model.layers}) < len(model.layers):
        raise ValueError("two layers have one name. Give each its own.")
    for layer in model.layers:
        keys = layer.model_fields_set & schema.Zone.model_fields.keys()
        if keys and not isinstance(ground, schema.Ground):
            raise ValueError(f"the {min(keys)} of a layer needs a [model.flow]. Remove it.")
        if keys and layer.name in getattr(ground, "zones", ()):
            raise ValueError(f"{layer.name!r} is described as a layer and as a zone. Keep one.")
        if keys:
            zones[layer.name] = schema.Zone.model_construct(**{k: getattr(layer, k) for k in keys})
    if not isinstance(ground, schema.Ground) or not (zones := zones | ground.zones):
        return model
    for name, zone in zones.items():
        zones[name] = zone.model_copy(update={"region": name} if zone.region is None else {})
    ground = ground.model_copy(update={"zones": zones})
    return model.model_copy(update={"flow": ground}) if flow else ground  # type: ignore[return-value]


def _from_outline(model: schema.OnAMesh, site: Site, inside: Callable[[], Any]) -> fem.Mesh:
    """A layer of holes, such as lakes, may have more than those in the site."""
    import shapely

    spec: Any = model.mesh
    wells = _in_plan([well.at for well in wells_of(model)] + spec.refine_at)
    outer = shapely.make_valid(shapely.Polygon(site.rings[0]))
    holes = (own for own in spec.holes if isinstance(own, list) or outer.intersects(own))
    site = site._replace(rings=[*site.rings, *(as_ring(own, "A hole") for own in holes)])
    sizes = Sizes.of(spec.size, spec.well_size, spec.growth, wells)
    return mesh_of_site(site, sizes, spec.stretches, _in_plan(inside()))


def _in_plan(points: Any) -> Any:
    return np.reshape([own[:2] for own in points], (-1, 2))


def _from_file(path: Path, site: Site) -> fem.Mesh:
    mesh, frame = read_quietly(path), site.frame
    if frame.is_projected:
        points = frame.inward(mesh.points)
        mesh = quiet_mesh(points, mesh.cells, mesh.boundaries, mesh.notes, mesh.zones)
    mesh.crs, mesh.notes = frame.own, (*frame.notes, *mesh.notes)
    return mesh


def mesh_of(
    model: schema.OnAMesh, site: Site, beside: Callable[[str], Path], inside: Callable[[], Any]
) -> fem.Mesh:
    """With a boundary for each that the file gives by a region. It keeps the points `inside`."""
    flow = getattr(model, "flow", None)
    if isinstance(model.mesh, str):
        mesh = _from_file(beside(model.mesh), site)
    else:
        mesh = _from_outline(model, site, inside)
    if layers := model.layers:
        if mesh.dim == 3:
            raise ValueError("the mesh is a solid already. Remove `layers`, and name its zones.")
        bottoms = {layer.name: layer.bottom for layer in layers}
        mesh = fem.extrude(mesh, model.top, bottoms, [layer.cells for layer in layers])
    elif "top" in model.model_fields_set:
        raise ValueError("`top` is that of the `layers`, and there are none. Remove it.")
    for name, part in [*model.boundaries.items(), *(flow.boundaries.items() if flow else ())]:
        if part.region is None or part.kind == "leakage":
            continue
        if name in mesh.boundaries:
            raise ValueError(
                f"the mesh has a boundary {name!r} already. Remove its region, or choose another "
                f"name."
            )
        if isinstance(part.region, str):
            raise ValueError(f"the region of boundaries.{name} must be corners, or a file.")
        is_within = facets_within(
            mesh.points[mesh._outline], part.region, f"the region of boundaries.{name}"
        )
        mesh.boundaries[name] = mesh._outline[is_within]
    return mesh
