"""The coordinates of a site: those that the user gives, and those in which lengths are true."""

import dataclasses
import functools
from pathlib import Path
from typing import Any

import numpy as np

from .._base.arrays import Host, brief
from .files.layers import Feature, Kind, Layer, read_layer

# Plain lengths, with no place on the earth.
LOCAL = "local"
DEGREES = "EPSG:4326"
# A projection is kept if it errs by less than these shares at the site, in area and in any length.
# National grids and equal-area ones then are, and Web Mercator only on the equator.
_AREA, _LENGTH = 0.01, 0.02


@functools.cache
def _system(crs: str) -> Any:
    import pyproj

    try:
        system = pyproj.CRS.from_user_input(crs).to_2d()
    except pyproj.exceptions.CRSError:
        raise ValueError(
            f'The coordinate system {crs!r:.80} is not known. Give a code such as "EPSG:32631", '
            f'or "{LOCAL}" for plain lengths.'
        ) from None
    return system


def is_known(crs: str) -> bool:
    try:
        return bool(_system(crs))
    except ValueError:
        return False


def _on_earth(crs: str | int | None) -> str | None:
    """A GeoPackage with no system names an engineering one."""
    if crs is None or crs == LOCAL:
        return None
    system = _system(str(crs))
    return system.to_string() if system.is_geographic or system.is_projected else None


def _moved(points: Host, source: str | None, target: str | None) -> Host:
    """East comes first in every system, as it does in GIS files. A height stays as it is."""
    if source == target or source is None or target is None or not len(points):
        return points
    import pyproj

    transformer = pyproj.Transformer.from_crs(_system(source), _system(target), always_xy=True)
    east, north, *heights = np.asarray(points, float).T.tolist()
    moved = np.column_stack([*transformer.transform(east, north), *heights])
    for point in np.asarray(points)[~np.isfinite(moved).all(axis=1)]:
        raise ValueError(
            f"The point {brief(point)} is nowhere in {_system(source).name}. Give the east or the "
            "longitude first, and check `crs`."
        )
    return moved


def _is_true_to_scale(crs: str, degrees: Host) -> bool:
    """By the length on the ellipsoid of one unit to the east, and of one to the north."""
    import pyproj

    if not (system := _system(crs)).is_projected:
        return False
    points, earth = _moved(degrees, DEGREES, crs), pyproj.Geod(ellps="WGS84")
    here, *steps = (_moved(points + step, crs, DEGREES).T for step in ([0, 0], [1, 0], [0, 1]))
    scales = np.array([earth.inv(*here.tolist(), *step.tolist())[2] for step in steps])
    scales /= system.axis_info[0].unit_conversion_factor
    return bool(np.all(abs(scales - 1) < _LENGTH) and np.all(abs(scales.prod(axis=0) - 1) < _AREA))


def _utm_at(degrees: Host) -> str:
    longitude = np.angle(np.exp(1j * np.radians(degrees[:, 0])).mean(), deg=True)
    zone = int((longitude + 180) // 6) % 60 + 1
    return f"EPSG:{(32600 if degrees[:, 1].mean() >= 0 else 32700) + zone}"


def could_be_degrees(points: Host) -> bool:
    return bool(np.all(np.abs(points) <= [360, 90]))


@dataclasses.dataclass
class Frame:
    """Both systems are None for plain lengths."""

    # Of coordinates that name none: those that are typed, and those of tables.
    given: str | None = None
    # Of the mesh.
    own: str | None = None
    notes: list[str] = dataclasses.field(default_factory=list)

    @staticmethod
    def around(points: Host, named: str | None, crs: str | int | None) -> "Frame":
        """For a site with these points, in the system `named` or else in the user's `crs`."""
        given, named = _on_earth(crs), None if crs == LOCAL else _on_earth(named)
        if (source := named or given) is None:
            return Frame()
        if _system(source).is_geographic and not could_be_degrees(points):
            raise ValueError(
                f"The site, near {brief(points[0])}, is not in longitudes and latitudes, as "
                f"{_system(source).name} would have it. Give it its true coordinate system."
            )
        ends = np.unique([points.argmin(axis=0), points.argmax(axis=0)])
        degrees, given = _moved(points[ends], source, DEGREES), given or source
        systems = given, source, _utm_at(degrees)
        if not (own := next((crs for crs in systems if _is_true_to_scale(crs, degrees)), None)):
            raise ValueError(
                "The site is too large for UTM. Give a `crs` that is true to scale on all of it."
            )
        frame, system = Frame(given, own), _system(own)
        if frame.is_projected:
            frame.notes.append(
                f"Lengths in {_system(given).name} are not true, so the site was projected to "
                f"{system.name} ({own:.40})."
            )
        if (axis := system.axis_info[0]).unit_conversion_factor != 1:
            frame.notes.append(f"Lengths are in the unit of {system.name}: {axis.unit_name}.")
        return frame

    @property
    def is_projected(self) -> bool:
        return self.given != self.own

    def inward(self, points: Host, crs: str | None = None) -> Host:
        return _moved(points, crs or self.given, self.own)

    def outward(self, points: Host) -> Host:
        return _moved(points, self.own, self.given)

    def in_degrees(self, points: Host) -> Host:
        return _moved(points, self.own, DEGREES)

    def brought(self, layer: Layer, features: list[Feature], crs: Any = None) -> list[Feature]:
        """These features of the layer in the mesh's system. `crs` serves if it names none."""
        import shapely

        shapes = np.array([one.shape for one in features], object)
        source = _on_earth(layer.crs or crs)
        if source is None and crs is None and self.given:
            is_standard = layer.is_geojson and could_be_degrees(shapely.get_coordinates(shapes))
            source = DEGREES if is_standard else self.given
        if source and self.own is None and _system(source).is_geographic:
            raise ValueError(
                f"{layer.path} is in longitudes and latitudes, and the site has no coordinate "
                "system to bring it to. Give the site's as `crs`."
            )
        try:
            shapes = shapely.transform(shapes, lambda points: _moved(points, source, self.own))
        except ValueError as error:
            raise ValueError(f"{layer.path}: {error}") from None
        self.notes += [note for note in layer.notes if note not in self.notes]
        return [one._replace(shape=shape) for one, shape in zip(features, shapes, strict=True)]

    def read(
        self, path: Path, kind: Kind, layer: Any = None, feature: Any = None, crs: Any = None
    ) -> list[Feature]:
        found = read_layer(path, kind, layer)
        return self.brought(found, found.pick(kind, feature), crs)
