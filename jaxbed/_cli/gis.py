"""Results for other programs: sensors as GeoJSON, and maps as VTU for ParaView."""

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


def vtu_files(mesh: Mesh | None, maps: Mapping[str, Host], sensors: Any) -> dict[str, bytes]:
    """Each map is by node or by cell. A zone is 1 in its cells. A solid's sensors are points."""
    if mesh is None or not (maps or mesh.dim == 3):
        return {}
    every = np.arange(len(mesh.cells))
    zones = {
        f"zone {name}": np.isin(every, own).astype(np.uint8) for name, own in mesh.zones.items()
    }
    kind = "triangle" if mesh.dim == 2 else "tetra"
    files = {"maps.vtu": _as_vtu(mesh.points, kind, mesh.cells, {**maps, **zones})}
    if mesh.dim == 3 and sensors is not None:
        numbers = np.arange(len(sensors))
        files["sensors.vtu"] = _as_vtu(sensors, "vertex", numbers[:, None], {"number": numbers + 1})
    return files


def _as_vtu(points: Host, kind: str, cells: Host, maps: Mapping[str, Host]) -> bytes:
    import meshio

    # meshio would write a name into the XML as it is.
    named = dict[str, Host]()
    for name, own in maps.items():
        name = "".join(c if c.isalnum() and c.isascii() else "_" for c in name)
        named[f"{name}_{len(named)}" if name in named else name] = own
    by_node = {name: own for name, own in named.items() if len(own) == len(points)}
    by_cell = {name: [own] for name, own in named.items() if name not in by_node}
    points = np.pad(points, ((0, 0), (0, 3 - points.shape[1])))
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "maps.vtu")
        meshio.write_points_cells(path, points, [(kind, cells)], by_node, by_cell)
        return path.read_bytes()
