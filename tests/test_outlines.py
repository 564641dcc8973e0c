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
        (degrees, {}, "longitudes and latitudes.*Project it"),
        (degrees + np.array([30, 85]), {}, "longitudes and latitudes"),  # latitude first
        (geojson(degrees), {}, "longitudes and latitudes.*Project it"),
        (geojson(SITE, crs={"properties": {"name": "EPSG:4326"}}), {}, "longitudes"),
        (geojson(SITE)[:-9], {}, "cut short"),
        ("[1, 2]", {}, "not GeoJSON"),
        (geojson(SITE).replace("500900.0", '"n/a"'), {}, "not GeoJSON"),
        (SITE, {"wells": [[0, 0]]}, "not inside"),
        (SITE, {"stretches": {"road": [SITE[0], SITE.mean(0)]}}, "'road' needs"),
        (SITE, {"size": 0.01}, "the limit is 200,000"),
    ]:
        given = written(tmp_path / "a.json", outline) if isinstance(outline, str) else outline
        with pytest.raises(ValueError, match=message):
            fem.triangulate(given, **{"size": 50} | options)
