"""Results for other programs: sensors as GeoJSON, and maps as VTU."""

import json
import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .._base.arrays import Host
from ..fem import Mesh


def as_geojson(degrees: Host, properties: Sequence[Mapping[str, Any]]) -> str:
    """In longitudes and latitudes of WGS 84, as RFC 7946 asks."""
    features = [
        {"type": "Feature", "properties": own, "geometry": {"type": "Point", "coordinates": point}}
        for point, own in zip(degrees.tolist(), properties, strict=True)
    ]
    return json.dumps({"type": "FeatureCollection", "features": features}, indent=1) + "\n"


def as_vtu(mesh: Mesh, maps: Mapping[str, Host]) -> bytes:
    """Each map is by node or by cell."""
    import meshio

    # meshio would write a name into the XML as it is.
    maps = {
        "".join(c if c.isalnum() and c.isascii() else "_" for c in name): own
        for name, own in maps.items()
    }
    by_node = {name: own for name, own in maps.items() if len(own) == len(mesh.points)}
    by_cell = {name: [own] for name, own in maps.items() if name not in by_node}
    points = np.column_stack([mesh.points, np.zeros(len(mesh.points))])
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "maps.vtu")
        meshio.write_points_cells(path, points, [("triangle", mesh.cells)], by_node, by_cell)
        return path.read_bytes()
