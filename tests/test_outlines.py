"""Meshes from outlines, against Shapely's geometry."""

import json

import numpy as np
import pytest
import shapely
from commands import written

from jaxbed import fem

SITE = np.array([[0, 0], [900, 0], [900, 600], [0, 400.0]]) + np.array([500_000, 4_000_000])


def angles(corners):
    sides = np.roll(corners, -1, axis=1) - corners
    units = sides / np.linalg.norm(sides, axis=2, keepdims=True)
    return np.degrees(np.arccos(-np.sum(units * np.roll(units, 1, axis=1), axis=2)))


def length(mesh, name):
    return np.linalg.norm(np.diff(mesh.points[mesh.boundaries[name]], axis=1), axis=2).sum()


@pytest.mark.parametrize("seed", range(12))
def test_any_star_is_filled_with_good_triangles(seed):
    rng = np.random.default_rng(seed)
    turns = (np.arange(count := rng.integers(5, 25)) + rng.uniform(0, 0.8, count)) / count
    ring = (rng.uniform(400, 1000, count) * np.exp(2j * np.pi * turns))[:, None].view(float)
    hole, well, size = [[-60, -50], [40, -60], [0, 30]], [90.0, 20.0], rng.uniform(60, 300)
    mesh = fem.triangulate(ring, size, holes=[hole], wells=[well])
    shape = shapely.Polygon(ring, [hole])
    assert mesh.areas.sum() == pytest.approx(shape.area)
    assert length(mesh, "hole1") == pytest.approx(shape.interiors[0].length)
    assert np.sort(np.linalg.norm(mesh.points - well, axis=1))[:2] == pytest.approx(
        [0, size / 20], abs=size / 20
    )
    sharp = ring[angles(ring[None])[0] < 60]
    poor = mesh.centroids[angles(mesh.points[mesh.cells]).min(axis=1) < 20]
    assert np.all(np.linalg.norm(poor[:, None] - sharp, axis=2).min(axis=1, initial=1e9) < size)


def geojson(ring, **more):
    polygon = {"type": "Polygon", "coordinates": [[*ring.tolist(), ring[0].tolist()]]}
    line = {"type": "LineString", "coordinates": [ring[0].tolist(), ring[[0, 3]].mean(0).tolist()]}
    features = [
        {"type": "Feature", "properties": None, "geometry": polygon},
        {"type": "Feature", "properties": {"Name": "Río"}, "geometry": line},
    ]
    return json.dumps({"type": "FeatureCollection", "features": features, **more})


def test_geojson_with_a_named_line(tmp_path):
    mesh = fem.triangulate(written(tmp_path / "site.geojson", geojson(SITE)), 100)
    assert (mesh.areas.sum(), length(mesh, "Río")) == pytest.approx((450_000, 200))


def test_a_name_in_a_legacy_code_page_gets_a_warning(tmp_path):
    (path := tmp_path / "site.geojson").write_bytes(
        geojson(SITE).encode().replace(b"\\u00ed", b"\xed")
    )
    with pytest.warns(UserWarning, match="not UTF-8.*Río"):
        assert "Río" in fem.triangulate(path, 300).boundaries


def test_outlines_that_are_refused(tmp_path):
    degrees = (SITE - SITE[0]) / 1e5 + np.array([4.3, 51.8])
    for outline, options, message in [
        (SITE[[0, 2, 1, 3]], {}, "crosses"),
        (degrees, {}, 'longitudes and latitudes.*crs = "EPSG:4326"'),
        (degrees + np.array([30, 85]), {}, "longitudes and latitudes"),  # latitude first
        (geojson(SITE, crs={"properties": {"name": "EPSG:4326"}}), {}, "longitudes"),
        (geojson(SITE)[:-9], {}, "cut short"),
        ("[1, 2]", {}, "not GeoJSON"),
        (geojson(SITE).replace("500900.0", '"n/a"'), {}, "not GeoJSON"),
        (SITE, {"wells": [[0, 0]]}, "not inside"),
        (SITE, {"stretches": {"road": [SITE[0], SITE.mean(0)]}}, "'road' needs"),
        (SITE, {"size": 0.01}, "the limit is 200,000"),
        (SITE, {"wells": [SITE.mean(0)], "well_size": 0.01, "growth": 1e-4}, "A growth of 0.0001"),
        (SITE, {"holes": [SITE[:3] + 5000]}, "Hole 1.* not in the site"),
        (SITE, {"holes": [[[400, -9], [450, -9], [450, 700]] + SITE[0]]}, "cut it in pieces"),
        (SITE, {"crs": "EPSG:99999999"}, "is not known"),
        (SITE, {"feature": 1}, "pick from a file"),
    ]:
        given = written(tmp_path / "a.json", outline) if isinstance(outline, str) else outline
        with pytest.raises(ValueError, match=message):
            fem.triangulate(given, **{"size": 50} | options)


def wavy(count, seed=0):
    turns, rng = 2 * np.pi * np.arange(count) / count, np.random.default_rng(seed)
    radii = 2000 + 300 * np.sin(3 * turns + seed) + rng.uniform(-1, 1, count)
    return (radii * np.exp(1j * turns))[:, None].view(float)


@pytest.mark.parametrize("seed", range(4))
def test_a_dense_outline_costs_no_nodes_and_keeps_what_matters(seed):
    ring, pond = wavy(3000, seed), wavy(400) / 100 + 500
    well, river = 0.999 * ring[np.random.default_rng(seed).integers(3000)], ring[100:700]
    with pytest.warns(UserWarning, match="simplified from 3,400 vertices"):
        at_well = {"wells": [well], "well_size": 10, "growth": 0.25}
        mesh = fem.triangulate(ring, 200, holes=[pond], stretches={"river": river}, **at_well)
    shape = shapely.Polygon(ring, [pond])
    assert len(mesh.points) < 2.5 * shape.area / 200**2
    assert mesh.areas.sum() == pytest.approx(shape.area, rel=0.003)
    assert shapely.geometry.shape(mesh).boundary.hausdorff_distance(shape.boundary) < 20
    assert length(mesh, "hole1") == pytest.approx(shapely.LinearRing(pond).length, rel=0.05)
    nodes, counts = np.unique(mesh.boundaries["river"], return_counts=True)
    assert shapely.multipoints(mesh.points[nodes[counts == 1]]).hausdorff_distance(
        shapely.multipoints(river[[0, -1]])
    ) == pytest.approx(0, abs=1e-6)


SQUARE = [[0, 0], [900, 0], [900, 900], [0, 900]]
PINCHED = [[0, 0], [3, 0], [3, 2], [2, 2], [2, 1], [1, 1], [1, 2], [2, 2], [2, 3], [0, 3]]


@pytest.mark.parametrize(
    ("outline", "holes", "area"),
    [
        (300 * np.array(PINCHED), [], 630_000),
        ([*SQUARE[:2], [900.0001, 0.0001], *SQUARE[2:]], [], 810_000),
        ([*SQUARE[:2], [900, 400], [1200, 400], [900, 400.0001], *SQUARE[2:]], [], 810_000),
        (SQUARE, [[[0, 400], [200, 300], [200, 500]]], 790_000),
    ],
)
def test_outlines_that_are_repaired(outline, holes, area):
    with pytest.warns(UserWarning) as notes:
        mesh = fem.triangulate(outline, 100, holes=holes)
    assert "was repaired" in str(notes[0].message)
    assert mesh.areas.sum() == pytest.approx(area, rel=0.001)
    assert len(mesh.points) < 200


def test_a_hole_across_the_outline_keeps_its_name_and_so_does_the_next():
    bay, pond = shapely.box(-50, 300, 200, 400), shapely.box(500, 500, 600, 700)
    with pytest.warns(UserWarning, match="repaired"):
        mesh = fem.triangulate(SQUARE, 100, holes=[bay, pond])
    assert (length(mesh, "hole1"), length(mesh, "hole2")) == pytest.approx((500, 600), rel=1e-4)


def test_a_named_line_across_a_bay_follows_its_shore(tmp_path):
    ring = np.array([[0, 0], [900, 0], [900, 600], [0, 400], [300, 200.0]]) + SITE[0]
    text = geojson(ring, crs="ours").replace(
        str(ring[[0, 3]].mean(0).tolist()), str(ring[3].tolist())
    )
    with pytest.warns(UserWarning, match="'ours', is not known"):
        mesh = fem.triangulate(written(tmp_path / "site.geojson", text), 100)
    assert length(mesh, "Río") == pytest.approx(2 * np.hypot(300, 200))
