"""The features of a GIS file: GeoJSON by itself, and the others through pyogrio."""

import json
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np

from ..._base.files import check_file, encoding_of, read_text
from ..._base.text import fold, listed

# The last is any of the others.
Kind = Literal["Point", "LineString", "Polygon", ""]
_PLURALS = {"Point": "points", "LineString": "lines", "Polygon": "polygons", "": "features"}
_MOST_TEXT, _MOST_BINARY = 2**26, 2**30
# GDAL goes by what a file holds, and some of its formats point to other files or to addresses. So
# it gets only what begins as its name says.
_STARTS = {".shp": b"\0\0\x27\x0a", ".gpkg": b"SQLite format 3", ".kml": b"<kml", ".kmz": b"PK"}
SUFFIXES = (".geojson", *_STARTS)


class Feature(NamedTuple):
    """A feature of several parts is one of these for each."""

    shape: Any
    values: Mapping[str, Any]

    def value(self, column: str) -> Any:
        """None where it is blank. The column's name may be in any case."""
        found = next((own for key, own in self.values.items() if fold(key) == fold(column)), None)
        return None if found == "" or found != found else found

    def text(self, column: str) -> str:
        return "" if (value := self.value(column)) is None else _spelt(value)

    @property
    def name(self) -> str:
        return self.text("name")


class Layer(NamedTuple):
    path: Path
    features: list[Feature]
    # As the file names it, if it does.
    crs: str | None
    notes: tuple[str, ...] = ()
    is_geojson: bool = False

    def of_kind(self, kind: Kind) -> list[Feature]:
        """Where there are no polygons, closed lines serve as such."""
        import shapely

        found = [one for one in self.features if kind in ("", one.shape.geom_type)]
        if found or kind != "Polygon":
            return found
        rings = (one for one in self.of_kind("LineString") if one.shape.is_closed)
        return [
            one._replace(shape=shapely.Polygon(one.shape.coords))
            for one in rings
            if len(one.shape.coords) > 3
        ]

    def pick(self, kind: Kind, feature: Any = None) -> list[Feature]:
        """All, or by a place from 0, by a value in any column, or by `{column: value}`."""
        if not (found := self.of_kind(kind)):
            raise ValueError(f"{self.path} has no {_PLURALS[kind]}. Give a layer that has.")
        if isinstance(feature, int | np.integer):
            picked = found[feature : feature + 1] if feature >= 0 else []
        else:
            picked = [one for one in found if feature is None or _matches(one, feature)]
        if not picked:
            raise ValueError(f"{self.path} has no feature {feature!r:.60}. {choices(found)}")
        return picked


def _spelt(value: Any) -> str:
    """A column of whole numbers with a blank in it is read as floats."""
    return str(int(value) if isinstance(value, float) and value.is_integer() else value).strip()


def _matches(feature: Feature, wanted: Any) -> bool:
    if isinstance(wanted, Mapping):
        pairs = ((feature.value(column), value) for column, value in wanted.items())
        return all(fold(_spelt(own)) == fold(_spelt(value)) for own, value in pairs)
    return fold(_spelt(wanted)) in (fold(_spelt(own)) for own in feature.values.values())


def choices(features: list[Feature]) -> str:
    """By the column of words that tells the most of them apart."""
    columns = ([one.value(column) for one in features] for column in features[0].values)
    words = (dict.fromkeys(own for own in column if isinstance(own, str)) for column in columns)
    names = max((list(own) for own in words), key=len, default=[])
    by_name = f"a value in any column, such as {listed(names)}, or " if names else ""
    return f"Give `feature`: {by_name}a number from 0 to {len(features) - 1}."


def files_of_layer(path: Path) -> list[Path]:
    """With the other parts of a shapefile."""
    endings = [".shx", ".dbf", ".prj", ".cpg"] * (path.suffix.lower() == ".shp")
    parts = (path.with_suffix(own) for ending in endings for own in (ending, ending.upper()))
    return [path, *(part for part in parts if part.is_file())]


def read_layer(path: Path, kind: Kind, layer: str | None = None) -> Layer:
    """Without a `layer`, the only one that may hold this `kind`."""
    import shapely

    read = _through_gdal(path, kind, layer) if path.suffix.lower() in _STARTS else _geojson(path)
    shapes = np.array([one.shape for one in read.features], object)
    owners = np.arange(len(shapes))
    for _ in range(2):  # a collection may hold geometries of several parts
        shapes, rows = shapely.get_parts(shapes, return_index=True)
        owners = owners[rows]
    if not np.isfinite(shapely.get_coordinates(shapes)).all():
        raise ValueError(f"{path} has coordinates that are not finite. Mend them in a GIS.")
    parts = zip(shapely.force_2d(shapes), owners, strict=True)
    features = [Feature(own, read.features[k].values) for own, k in parts if not own.is_empty]
    return read._replace(features=features)


def _geojson(path: Path) -> Layer:
    import shapely

    if path.suffix.lower() in (".dbf", ".shx", ".prj", ".zip", ".dxf", ".gml", ".gdb"):
        raise ValueError(f"{path} is no layer that is read. Give one of {', '.join(SUFFIXES)}.")
    text = read_text(path, _MOST_TEXT)
    try:
        content = json.loads(text)
        entries = content.get("features", [content])
        with np.errstate(invalid="ignore"):
            features = [
                Feature(shapely.geometry.shape(geometry), dict(one.get("properties") or {}))
                for one in entries
                if (geometry := one.get("geometry", one))
            ]
        crs = content.get("crs") or {}
        named = crs if isinstance(crs, str) else crs.get("properties", {})
        crs = named if isinstance(named, str) else named.get("name", named.get("code"))
    except (json.JSONDecodeError, RecursionError) as error:
        raise ValueError(
            f"{path} is not JSON, or is cut short ({error}). Export it again."
        ) from None
    except (
        AttributeError,
        LookupError,
        OverflowError,
        TypeError,
        ValueError,
        shapely.errors.ShapelyError,
    ) as error:
        raise ValueError(
            f"{path} is not GeoJSON ({error!r:.80}). Export the layer as GeoJSON."
        ) from None
    unsure = [one.name for one in features if not one.name.isascii()][: encoding_of(path)[1]]
    notes = (
        f"{path} is not UTF-8, so a name was read as {name!r}, by Windows-1252. If that is wrong, "
        "save the file as UTF-8."
        for name in unsure
    )
    return Layer(path, features, crs and str(crs), tuple(notes), is_geojson=True)


def _check_parts(path: Path) -> None:
    suffix = path.suffix.lower()
    check_file(path, _MOST_TEXT if suffix in (".kml", ".kmz") else _MOST_BINARY)
    if suffix == ".kml":
        is_sound = _STARTS[suffix].decode() in read_text(path, _MOST_TEXT)[:4096]
    else:
        with path.open("rb") as file:
            is_sound = file.read(len(_STARTS[suffix])) == _STARTS[suffix]
    if not is_sound:
        raise ValueError(f"{path} does not begin as a {suffix} file does. Export it again.")
    if suffix == ".shp" and ".shx" not in (own.suffix.lower() for own in files_of_layer(path)):
        raise ValueError(
            f"A shapefile is several files, and {path.with_suffix('.shx')} is missing. Copy the "
            ".shx, the .dbf and the .prj beside the .shp."
        )


def _layers_for(path: Path, layers: Any, kind: Kind, layer: str | None) -> list[str]:
    """The layers of a KML file are only its folders, so there all may be read."""
    names = [name for name, geometry in layers if geometry]
    if layer is not None:
        if not (found := [name for name in names if fold(name) == fold(layer)]):
            raise ValueError(f"{path} has no layer {layer!r}. It has {listed(names)}.")
        return found
    kinds = kind, "Unknown", "Geometry"
    found = [name for name, geometry in layers if any(own in (geometry or "") for own in kinds)]
    if len(found := found or names) > 1 and path.suffix.lower() == ".gpkg":
        raise ValueError(f"{path} has the layers {listed(found)}. Give one as `layer`.")
    return found


def _through_gdal(path: Path, kind: Kind, layer: str | None) -> Layer:
    import shapely

    _check_parts(path)
    try:
        import pyogrio
    except ImportError:
        raise ValueError(
            f'Reading {path} needs a further package: pip install "jaxbed[gis]". Or export the '
            "layer as GeoJSON."
        ) from None
    features, crs, source, errors = [], None, str(path.resolve()), pyogrio.errors
    try:
        # GDAL only warns of a record that it cannot read, and then gives it no geometry.
        with warnings.catch_warnings(record=True, action="always") as caught:
            for name in _layers_for(path, pyogrio.list_layers(source), kind, layer):
                about, _, shapes, columns = pyogrio.raw.read(source, layer=name, force_2d=True)
                crs, fields = about["crs"], about["fields"].tolist()
                rows = zip(shapes, *(column.tolist() for column in columns), strict=True)
                features += [
                    Feature(
                        shapely.from_wkb(shape, on_invalid="fix"),
                        dict(zip(fields, values, strict=True)),
                    )
                    for shape, *values in rows
                ]
    except (
        errors.DataSourceError,
        errors.DataLayerError,
        shapely.errors.ShapelyError,
        UnicodeError,
    ) as error:
        raise ValueError(f"{path} is damaged ({error!s:.200}). Export it again.") from None
    notes = [f"In reading {path}: {one.message!s:.200}" for one in caught[:1]]
    if blank := sum(one.shape is None for one in features):
        notes.append(f"{blank} feature(s) of {path} have no shape that can be read.")
    return Layer(path, features, crs, tuple(notes))
