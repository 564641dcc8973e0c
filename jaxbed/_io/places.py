"""Every place in a problem file in the mesh's coordinates, whether it is typed or in a layer."""

import dataclasses
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from .._base.arrays import Host
from .._base.text import fold, listed
from ..fem.files.layers import SUFFIXES, Feature, Kind, files_of_layer
from ..fem.files.reader import read_quietly
from ..fem.frame import Frame
from ..fem.site import Site, site_of
from . import schema
from .surveyed import Surveyed
from .tables.reading import Reading
from .tables.side import HEIGHT_HEADINGS, SideTable, read_points

# Points may also be rows of a table.
_TABLES = (".csv", ".tsv", ".txt", ".xlsx")
_TIMES = ("time", "start", "day", "days", "t")


def site_for(model: Any, beside: Callable[[str], Path]) -> Site:
    """Without rings, unless the model has an outline."""
    mesh: Any = getattr(model, "mesh", None)
    crs = getattr(model, "crs", None)
    if not isinstance(mesh, schema.Outline):
        is_placed = mesh is not None and crs is not None
        frame = Frame()
        if is_placed:
            frame = Frame.around(read_quietly(beside(mesh)).points[:, :2], None, crs)
        return Site(frame, [], {})
    outline: Any = mesh.outline
    picks = {"crs": crs} | mesh.picks
    if isinstance(outline, schema.Layer):
        picks, outline = picks | outline.picks, beside(outline.file)
    if crs is not None and picks["crs"] != crs:
        raise ValueError("[model] and its outline each have a crs. Keep that of [model].")
    return site_of(outline, mesh.size, **picks)


@dataclasses.dataclass
class Places:
    """A key means the same wherever it stands, so one walk serves all sections."""

    frame: Frame
    beside: Callable[[str], Path]
    # Whether the mesh is one, which may take reading it.
    is_solid: Callable[[], bool]
    # Those that have been read.
    files: list[Path] = dataclasses.field(default_factory=list)

    def located(self, value: Any) -> Any:
        """A copy in which regions and lines may be shapely's, and layers of points are listed."""
        if isinstance(value, list):
            return list(map(self.located, value))
        if isinstance(value, dict):
            return {name: self.located(part) for name, part in value.items()}
        if not isinstance(value, schema.Section) or isinstance(value, schema.Design):
            return value
        rules: dict[str, Callable[[Any], Any]] = {
            "at": lambda point: self.points([point])[0],
            "refine_at": self.points,
            "sites": self.points,
            "designs": lambda designs: [self._design(own) for own in designs],
            "place": self._place,
            "region": self._region,
            **dict.fromkeys(("top", "bottom"), self._height),
            "forbidden": lambda zones: list(map(self._region, zones)),
            "holes": self._holes,
            "stretches": lambda lines: {name: self._line(own) for name, own in lines.items()},
            "on": self._track,
            "outline": self._noted,
            **dict.fromkeys(("value", "flux"), self._level),
            **dict.fromkeys(("source", "schedule"), self._schedule),
        }
        if isinstance(value, schema.Sensors):
            rules["fixed"] = lambda sites: self._sites(sites, schema.Site)
        if not isinstance(value, schema.ProblemFile):
            kind = schema.ScheduledWell if isinstance(value, schema.PumpingTest) else schema.Well
            rules["wells"] = lambda wells: self._sites(wells, kind)
        keys = (key for key in type(value).model_fields if key in value.model_fields_set)
        return value.model_copy(
            update={key: rules.get(key, self.located)(getattr(value, key)) for key in keys}
        )

    def _noted(self, layer: Any) -> Any:
        if isinstance(layer, schema.Layer):
            self.files += files_of_layer(self.beside(layer.file))
        return layer

    def features(self, layer: schema.Layer, kind: Kind) -> list[Feature]:
        path = self.beside(self._noted(layer).file)
        if kind and layer.buffer:
            raise ValueError(f"a buffer makes a region, and {layer.file} is none here. Remove it.")
        if kind in ("Point", "") and path.suffix.lower() in _TABLES:
            table = read_points(path)
            return self.frame.brought(table, table.pick(kind, layer.feature), layer.crs)
        return self.frame.read(path, kind, **layer.picks)

    def _point(self, feature: Feature) -> list[float]:
        """In a solid, with the height that a column gives."""
        known = [key for key in feature.values if fold(key) in HEIGHT_HEADINGS]
        heights = [feature.values[key] for key in known[:1] if self.is_solid()]
        if not all(isinstance(own, int | float) and np.isfinite(own) for own in heights):
            raise ValueError(f"the {known[0]} of a point is {heights[0]!r:.40}. Give a number.")
        return [*feature.shape.coords[0][:2], *heights]

    def points(self, given: Any) -> list[list[float]]:
        if isinstance(given, schema.Layer):
            return list(map(self._point, self.features(given, "Point")))
        if len(widths := set(map(len, given))) > 1:
            raise ValueError(
                f"of the points {given!r:.60}, some have a height. Give all one, or none."
            )
        return self.frame.inward(np.reshape(given, (-1, min(widths, default=2)))).tolist()

    def _design(self, design: Any) -> Any:
        is_sensors = isinstance(design, list) and all(
            np.shape(row) == (2,) or (np.shape(row) == (3,) and self.frame.own) for row in design
        )
        return self.points(design) if is_sensors else design

    def _corners(self, low: Any, high: Any) -> Host:
        """Those in the plane; or, of a box in space, the two of the box around it."""
        (west, south), (east, north) = low[:2], high[:2]
        ring = np.array(self.points([[west, south], [east, south], [east, north], [west, north]]))
        if len(low) == 2:
            return ring
        return np.column_stack([[ring.min(axis=0), ring.max(axis=0)], [low[2], high[2]]])

    def _place(self, place: Any) -> Any:
        if not isinstance(place, schema.Uncertain):
            return self.points([place])[0]
        if not (self.frame.is_projected and type(place.low) is type(place.high) is list):
            return place
        corners = self._corners(place.low, place.high)
        box = {"low": corners.min(axis=0).tolist(), "high": corners.max(axis=0).tolist()}
        return place.model_copy(update=box)

    def _areas(self, layer: schema.Layer) -> list[Any]:
        if layer.buffer is None:
            return [one.shape for one in self.features(layer, "Polygon")]
        return [one.shape.buffer(layer.buffer, quad_segs=4) for one in self.features(layer, "")]

    def _level(self, level: Any) -> Any:
        """A table has values by place, or a schedule."""
        if not isinstance(level, schema.Table):
            return level
        self.files.append(path := self.beside(level.file))
        table = SideTable.read(path, Reading())
        if table.has_places:
            places = self.frame.inward(table.places, table.crs)
            return Surveyed.of(places, table.levels(level.column), level.file)
        return np.column_stack(
            [table.filled(*_TIMES), table.levels(level.column, *_TIMES)]
        ).tolist()

    def _schedule(self, given: Any) -> Any:
        if isinstance(rows := self._level(given), Surveyed):
            raise ValueError(
                f"{given.file} has coordinates, and a source or a schedule takes a table by time "
                "alone. For a source that differs by place, give `zones` their own."
            )
        return rows

    def _height(self, height: Any) -> Any:
        if isinstance(level := self._level(height), list):
            raise ValueError(f"{height.file} gives the heights of a layer, and needs x and y.")
        return level.surface if isinstance(level, Surveyed) else level

    def _region(self, region: Any) -> Any:
        import shapely

        if _is_a_name(region):
            return region.file
        if isinstance(region, schema.Layer):
            shapes = self._areas(region)
            whole = shapely.make_valid(shapes, method="structure", keep_collapsed=False)
            return shapely.union_all(whole)
        points = self.points(region)
        is_box = len(region) == 2 and np.all(np.less(*region))
        # A box in degrees is none in metres.
        return self._corners(*region).tolist() if is_box and self.frame.is_projected else points

    def _holes(self, holes: list[Any]) -> list[Any]:
        """Typed ones as points, and those of a layer as shapes."""
        return [
            own
            for hole in holes
            for own in (
                self._areas(hole) if isinstance(hole, schema.Layer) else [self.points(hole)]
            )
        ]

    def _line(self, line: Any) -> Any:
        import shapely

        if not isinstance(line, schema.Layer):
            return self.points(line)
        return shapely.MultiLineString([one.shape for one in self.features(line, "LineString")])

    def _track(self, lines: list[Any]) -> Any:
        if lines and all(map(_is_a_name, lines)):
            return [own.file for own in lines]
        return list(map(self._line, lines))

    def _sites(self, sites: list[Any], kind: type[schema.Site]) -> list[schema.Site]:
        found = []
        for site in sites:
            if not isinstance(site, schema.SiteLayer):
                found.append(self.located(site))
                continue
            features = self.features(site, "Point")
            if "name" in site.model_fields_set:
                _check_column(site, site.name, features[0].values)
            for one in features:
                own = self._rates(site, one, kind) if isinstance(site, schema.WellLayer) else {}
                if screen := getattr(site, "screen", None):
                    own["screen"] = screen
                found.append(kind(at=self._point(one), name=one.text(site.name), **own))
        return found

    def _rates(self, layer: schema.WellLayer, well: Feature, kind: type) -> dict[str, Any]:
        if layer.schedule is None:
            return {"rate": _rate(layer, well)}
        if kind is not schema.ScheduledWell:
            raise ValueError("the wells of a steady flow have no schedule. Give their `rate`.")
        column = well.text(layer.name) or None
        return {"schedule": self._schedule(schema.Table(file=layer.schedule, column=column))}


def _is_a_name(given: Any) -> bool:
    """Of a zone or a boundary of the mesh, since it is no file's."""
    is_bare = isinstance(given, schema.Layer) and given.model_fields_set == {"file"}
    return is_bare and not given.file.lower().endswith((*SUFFIXES, *_TABLES, "json"))


def _check_column(layer: schema.Layer, column: str, values: Mapping[str, Any]) -> None:
    if fold(column) not in map(fold, values):
        key = "name" if column == getattr(layer, "name", None) else "rate"
        raise ValueError(
            f"{layer.file} has no column {column!r}. Give `{key}` as one of those that it has: "
            f"{listed(values, 20) or 'none'}."
        )


def _rate(layer: schema.WellLayer, well: Feature) -> float:
    if not isinstance(layer.rate, str):
        return layer.rate
    _check_column(layer, layer.rate, well.values)
    try:
        if np.isfinite(rate := float(well.value(layer.rate))):
            return rate
    except (TypeError, ValueError):
        pass
    raise ValueError(
        f"in {layer.file}, the {layer.rate} of the well {well.text(layer.name)!r} is "
        f"{well.value(layer.rate)!r:.40}. Give a number."
    )
