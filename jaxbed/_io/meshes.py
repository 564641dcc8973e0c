"""The mesh of a problem file: read, or made from an outline."""

from collections.abc import Callable, Mapping
from pathlib import Path

from .. import fem
from .._search.spaces.regions import edges_within
from ..fem.files.reader import read_quietly
from . import schema


def mesh_file(model: object) -> str | None:
    mesh = getattr(model, "mesh", None)
    name = mesh.outline if isinstance(mesh, schema.Outline) else mesh
    return name if isinstance(name, str) else None


def mesh_of(model: schema.OnAMesh, beside: Callable[[str], Path]) -> fem.Mesh:
    """With a boundary for each that the file gives by a region."""
    flow = getattr(model, "flow", None)
    if isinstance(model.mesh, str):
        mesh = read_quietly(beside(model.mesh))
    else:
        outline = model.mesh.outline
        mesh = fem.triangulate(
            beside(outline) if isinstance(outline, str) else outline,
            wells=[well.at for well in getattr(flow or model, "wells", [])] + model.mesh.refine_at,
            **model.mesh.given("outline", "refine_at"),
        )
    for name, part in [*model.boundaries.items(), *(flow.boundaries.items() if flow else ())]:
        if part.region is None:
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


def conditions_of(boundaries: Mapping[str, schema.Boundary]) -> dict[str, fem.conditions.Condition]:
    kinds = {schema.Dirichlet: fem.Dirichlet, schema.Neumann: fem.Neumann, schema.Robin: fem.Robin}
    return {name: kinds[type(part)](**part.given("region")) for name, part in boundaries.items()}  # type: ignore[index]
