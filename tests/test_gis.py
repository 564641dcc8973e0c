"""GIS layers in and out, against pyproj's geodesy."""

import json
import sys
import warnings

import meshio
import numpy as np
import pyogrio
import pyproj
import pytest
import shapely
from commands import answer, refusal, written

from jaxbed import fem
from jaxbed._io.problem_file import Study

UTM, DEGREES, MERCATOR = "EPSG:32632", "EPSG:4326", "EPSG:3857"
CORNER = np.array([555_000, 6_650_000])
pytestmark = pytest.mark.filterwarnings("ignore:Lengths in", "ignore:The outline was")


def in_system(shape, crs):
    """The shape is in metres from a corner at 60° north."""
    transformer = pyproj.Transformer.from_crs(UTM, crs or UTM, always_xy=True)
    return shapely.transform(
        shape, lambda own: np.array(transformer.transform(*(own + CORNER).T.tolist())).T
    )


def typed(point, crs):
    return list(in_system(shapely.Point(point), crs).coords[0])


def layer(path, shapes, crs=UTM, name=None, **columns):
    wkb = shapely.to_wkb([in_system(shape, crs) for shape in shapes])
    values = [
        np.array(own, object if isinstance(own[0], str) else float) for own in columns.values()
    ]
    options = {"geometry_type": shapes[0].geom_type, "crs": crs, "layer": name}
    options["driver"] = "LIBKML" if path.suffix == ".kml" else None
    with warnings.catch_warnings(action="ignore"):
        pyogrio.raw.write(path, wkb, values, list(columns), **options)
    return path


SITE, NEIGHBOUR = shapely.box(0, 0, 2000, 1000), shapely.box(2000, 0, 2500, 1000)


@pytest.mark.parametrize(
    ("name", "crs"),
    [
        ("a.shp", UTM),
        ("a.shp", MERCATOR),
        ("a.gpkg", "EPSG:4258"),
        ("a.gpkg", "EPSG:3035"),
        ("a.kml", DEGREES),
        ("a.kmz", DEGREES),
        ("a.geojson", MERCATOR),
        ("a.geojson", DEGREES),
    ],
)
def test_every_format_and_system_gives_the_area_on_the_ellipsoid(name, crs, tmp_path):
    mesh = fem.triangulate(layer(tmp_path / name, [SITE], crs), 300, wells=[typed([500, 400], crs)])
    true = pyproj.Geod(ellps="WGS84").geometry_area_perimeter(in_system(SITE, DEGREES))[0]
    assert mesh.areas.sum() == pytest.approx(abs(true), rel=0.002)
    assert np.linalg.norm(mesh.points - typed([500, 400], mesh.crs), axis=1).min() < 0.01
    assert any("projected" in note for note in mesh.notes) == (crs not in (UTM, "EPSG:3035"))


@pytest.mark.parametrize(
    ("name", "area", "size"),
    [("wood_lake.shp", 332_907, 80), ("coweeta_basin.shp", 16_260_198, 400)],
)
def test_published_outlines_keep_their_areas(name, area, size, published):
    assert fem.triangulate(published / name, size).areas.sum() == pytest.approx(area, rel=0.003)


def test_a_site_across_the_date_line():
    ring = [[179.99, -17], [-179.99, -17], [-179.99, -16.99], [179.99, -16.99]]
    true = pyproj.Geod(ellps="WGS84").polygon_area_perimeter(*np.transpose(ring))[0]
    assert fem.triangulate(ring, 500, crs=4326).areas.sum() == pytest.approx(true, rel=0.003)


def test_a_file_that_names_no_system(tmp_path):
    def plain(shape):
        return written(tmp_path / "a.geojson", shapely.to_geojson(shape))

    assert fem.triangulate(plain(in_system(SITE, DEGREES)), 300).crs == UTM
    assert fem.triangulate(plain(in_system(SITE, MERCATOR)), 300, crs=MERCATOR).crs == UTM
    assert not fem.triangulate(plain(shapely.box(0, 0, 50, 30)), 10).notes
    with pytest.warns(UserWarning, match="may be degrees.*crs"):
        assert fem.triangulate(plain(shapely.box(8, 59, 10, 60)), 0.5).areas.sum() == pytest.approx(
            2
        )
    assert not fem.triangulate(tmp_path / "a.geojson", 0.5, crs="local").notes


def test_picking_a_layer_and_a_feature(tmp_path):
    path = layer(
        tmp_path / "a.gpkg",
        [NEIGHBOUR, SITE],
        name="parcels",
        id=[7, 9],
        of=["Á", "B"],
        kind=["x", "x"],
    )
    layer(path, [shapely.Point(5, 5)], name="wells")
    for feature, area in [("b", 2e6), (0, 5e5), ({"ID": 9}, 2e6), ("7", 5e5), ("x", 2.5e6)]:
        assert fem.triangulate(path, 500, feature=feature).areas.sum() == pytest.approx(area)
    layer(path, [SITE], name="lakes")
    for options, message in [
        ({}, "layers 'parcels', 'lakes'. Give one as `layer`"),
        ({"layer": "roads"}, "no layer 'roads'"),
        ({"layer": "wells"}, "no polygons"),
        ({"layer": "Parcels"}, "2 polygons. Give `feature`.*'Á', 'B'"),
        ({"layer": "parcels", "feature": 2}, "no feature 2.*from 0 to 1"),
    ]:
        with pytest.raises(ValueError, match=message):
            fem.triangulate(path, 500, **options)


def test_a_closed_line_is_an_outline_and_an_islet_is_left_out(tmp_path):
    ring = shapely.LineString(SITE.exterior.coords)
    assert fem.triangulate(layer(tmp_path / "a.shp", [ring]), 500).areas.sum() == pytest.approx(2e6)
    both = shapely.MultiPolygon([shapely.box(-50, 0, -10, 40), SITE])
    with pytest.warns(UserWarning, match="0.08% of the area, were left out"):
        mesh = fem.triangulate(layer(tmp_path / "b.shp", [both]), 500)
    assert mesh.areas.sum() == pytest.approx(2e6)


def test_files_that_cannot_be_read(tmp_path, monkeypatch):
    with pytest.raises(ValueError, match=r"does not begin as a \.gpkg"):
        fem.triangulate(written(tmp_path / "a.gpkg", "<OGRVRTDataSource/>"), 500)
    with pytest.raises(ValueError, match="outline = FILE"):
        fem.read_mesh(path := layer(tmp_path / "a.shp", [SITE]))
    monkeypatch.setitem(sys.modules, "pyogrio", None)
    with pytest.raises(ValueError, match=r"jaxbed\[gis\]"):
        fem.triangulate(path, 500)
    path.with_suffix(".shx").unlink()
    with pytest.raises(ValueError, match=r"a\.shx is missing"):
        fem.triangulate(path, 500)


PROBLEM = """
[model]
kind = "elliptic"
field = {{ median = 500.0, std = 0.5, length = 900.0, terms = 3 }}
boundaries.river = {{ kind = "dirichlet", value = 10.0 }}
wells = [{{ file = "wells.shp", rate = "Q" }}, {{ at = {well}, rate = -50.0 }}]
[model.mesh]
outline = {{ file = "site.kml", feature = "ours" }}
holes = "lakes.geojson"
stretches.river = "river.gpkg"
size = 400.0
well_size = 200.0
[noise]
std = 0.05
[sensors]
count = 2
fixed = "old.csv"
forbidden = ["reserve.shp"]
sites = "sites.shp"
[search]
starts = 2
steps = 8
nodes = 128
[estimate]
rtol = 0.1
"""
SITES = np.array([[300, 900], [1900, 100], [1900, 900], [1300, 800], [900, 100], [5000, 0]])


@pytest.fixture
def problem(tmp_path):
    """Each layer has another system."""
    layer(tmp_path / "site.kml", [NEIGHBOUR, SITE], DEGREES, Name=["theirs", "ours"])
    lakes = [shapely.box(400, 400, 700, 600), shapely.box(-900, 0, -500, 300)]
    layer(tmp_path / "lakes.geojson", lakes, MERCATOR)
    layer(tmp_path / "river.gpkg", [shapely.LineString([[3, -800], [-4, 1900]])], "EPSG:3035")
    layer(tmp_path / "wells.shp", [shapely.Point(1500, 500)], name=None, Q=[-300], NAME=["<W>"])
    layer(tmp_path / "reserve.shp", [shapely.box(1800, 800, 2100, 1100)], "EPSG:25833")
    layer(tmp_path / "sites.shp", list(shapely.points(SITES)), MERCATOR)
    written(tmp_path / "old.csv", "Name;Lon;Lat\n007;{};{}\n".format(*typed([900, 100], DEGREES)))
    return written(tmp_path / "p.toml", PROBLEM.format(well=typed([1000, 800], DEGREES)))


def test_layers_in_different_systems_come_together(problem):
    study = Study.read(problem)
    mesh, wells = study.mesh, study.spec.model.wells
    assert mesh.areas.sum() == pytest.approx(2e6 - 6e4)
    river = mesh.points[mesh.boundaries["river"]] - CORNER
    assert (np.abs(river[..., 0]).max(), np.ptp(river[..., 1])) == pytest.approx((0, 1000), abs=9)
    assert [(well.name, well.rate) for well in wells] == [("<W>", -300), ("", -50)]
    places = [well.at for well in wells] + [study.spec.sensors.fixed[0].at]
    np.testing.assert_allclose(places - CORNER, [[1500, 500], [1000, 800], [900, 100]], atol=0.01)
    assert study.designs.sensor_names(1) == ["007"]
    assert {"wells.dbf", "site.kml", "old.csv"} <= {path.name for path in study.inputs}


@pytest.mark.slow
def test_sensors_come_back_where_they_were_placed(problem, tmp_path):
    placed = answer("place", problem, "--out", tmp_path / "out")
    features = json.loads((tmp_path / "out" / "sensors.geojson").read_text())["features"]
    degrees = np.array([one["geometry"]["coordinates"] for one in features])
    back = np.array(pyproj.Transformer.from_crs(DEGREES, UTM, always_xy=True).transform(*degrees.T))
    distances = np.linalg.norm((back.T - CORNER)[:, None] - SITES, axis=2)
    assert distances.min(axis=1).max() < 0.01
    first, *others = distances.argmin(axis=1)
    assert first == 4 and len(set(others) & {0, 1, 3}) == 2
    np.testing.assert_allclose(placed["sensors"], degrees, atol=1e-9)
    assert (placed["crs"], placed["mesh_crs"]) == (DEGREES, UTM)
    maps = meshio.read(tmp_path / "out" / "maps.vtu")
    now, after = (own for name, own in maps.point_data.items() if name.startswith("std"))
    assert np.all(after <= now + 1e-12) and after.mean() < 0.9 * now.mean()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('rate = "Q"', 'rate = "flow"', "no column 'flow'. Give `rate` as one of"),
        ('rate = "Q"', 'rate = "NAME"', "the NAME of the well '<W>' is '<W>'"),
        ('"river.gpkg"', '"wells.shp"', "has no lines"),
        ('"lakes.geojson"', '{ file = "lakes.geojson", layr = "a" }', "Did you mean 'layer'"),
        ("400.0\nwell_size = 200.0", "0.01", "Raise it. Lengths in WGS 84 are not true"),
        ('sites = "sites.shp"', 'on = "road"', "no boundary 'road'. It has 'hole1', 'river'"),
    ],
)
def test_problem_files_that_are_refused(old, new, message, problem):
    assert old in (text := problem.read_text())
    assert message in refusal("place", written(problem, text.replace(old, new)))


def test_a_fault_of_the_mesh_is_not_blamed_on_a_forecast(problem):
    text = problem.read_text().replace("well_size = 200.0", "well_size = 900.0")
    text += f'[[forecasts]]\nname = "head"\nkind = "solution"\nat = {typed([9, 9], DEGREES)}\n'
    assert "forecast" not in refusal("place", written(problem, text)).partition("p.toml")[2]
