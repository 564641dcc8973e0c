"""The outline of a site, and its named lines, from GeoJSON."""

import json
import os
import re
import warnings
from pathlib import Path
from typing import Any

from ..._base.files import encoding_of, read_text

_MOST_BYTES = 2**26
# The names of WGS 84, ETRS89 and NAD83 in degrees.
_DEGREES = re.compile(r"CRS84|\b(4326|4258|4269)\b")


def read_outline(path: str | os.PathLike[str]) -> tuple[Any, dict[str, Any]]:
    import shapely

    text = read_text(path := Path(path), _MOST_BYTES)
    try:
        content = json.loads(text)
        features = content.get("features", [content])
        geometries = [one.get("geometry", one) for one in features]
        shapes = [
            (shapely.geometry.shape(geometry), one.get("properties") or {})
            for one, geometry in zip(features, geometries, strict=True)
            if geometry
        ]
    except (json.JSONDecodeError, RecursionError) as error:
        raise ValueError(
            f"{path} is not JSON, or is cut short ({error}). Export it again."
        ) from None
    except (
        AttributeError,
        LookupError,
        TypeError,
        ValueError,
        shapely.errors.ShapelyError,
    ) as error:
        raise ValueError(
            f"{path} is not GeoJSON ({error!r:.80}). Export the layer as GeoJSON."
        ) from None
    if _DEGREES.search(str(content.get("crs", ""))):
        raise ValueError(
            f"{path} is in longitudes and latitudes, in which lengths are distorted. Project it to "
            "metres, as with `ogr2ogr -t_srs EPSG:<your UTM zone>` or QGIS's Reproject Layer."
        )
    parts = [
        (part, properties) for shape, properties in shapes for part in shapely.get_parts(shape)
    ]
    polygons = [part for part, _ in parts if part.geom_type == "Polygon"]
    if len(polygons) != 1:
        raise ValueError(
            f"{path} has {len(polygons)} polygons. Keep one: the site, with any holes as its "
            f"inner rings."
        )
    stretches: dict[str, Any] = {}
    for part, properties in parts:
        name = next((value for key, value in properties.items() if key.lower() == "name"), None)
        if part.geom_type == "LineString" and name:
            if str(name) in stretches:
                raise ValueError(f"{path} has two lines named {name!r}. Join them, or name each.")
            stretches[str(name)] = part.coords[:]
    if (unsure := [name for name in stretches if not name.isascii()]) and encoding_of(path)[1]:
        warnings.warn(
            f"{path} is not UTF-8, so a line's name was read as {unsure[0]!r}, by Windows-1252. If "
            "that is wrong, save the file as UTF-8.",
            stacklevel=3,
        )
    return polygons[0], stretches
