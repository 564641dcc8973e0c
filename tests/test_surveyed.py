"""Levels from a table of places."""

import numpy as np
import pytest
import shapely
from commands import ROOT, refusal, written

from jaxbed._io.problem_file import Study
from jaxbed._io.surveyed import Surveyed


@pytest.mark.parametrize("count", [1, 2, 3, 4, 9, 200])
@pytest.mark.parametrize("wander", [0, 1e-4])
def test_a_level_is_linear_between_uneven_places_in_any_order(count, wander):
    rng = np.random.default_rng(count)
    along, values = np.cumsum(np.exp(2 * rng.normal(size=count)) + 1), rng.normal(size=count)
    at, order = rng.uniform(-10, along[-1] + 10, 300), rng.permutation(count)

    def places(own):
        return np.outer(own, [0.6, 0.8]) + np.array([5e5, 4e6])

    given = places(along) + wander * rng.normal(size=(count, 2))
    found = Surveyed.of(given[order], values[order], "")(places(at))
    np.testing.assert_allclose(found, np.interp(at, along, values), atol=1e-6 + 20 * wander)


def test_a_level_follows_each_branch_of_a_stream():
    study = Study.read(ROOT / "examples" / "catchment.toml")
    table = np.loadtxt(ROOT / "examples/catchment/stream_levels.csv", delimiter=",", skiprows=1)
    level = study.conditions["streams"].value
    for stream in study.frame.read(ROOT / "examples/catchment/streams.geojson", "LineString"):
        ends = shapely.get_coordinates(stream.shape)
        known = table[np.linalg.norm(table[:, :2] - ends[:, None], axis=2).argmin(axis=1), 2]
        aside = np.diff(ends, axis=0) @ [[0, 0.05], [-0.05, 0]]
        for share in (0.2, 0.5, 0.8):
            found = level(ends[:-1] + share * np.diff(ends, axis=0) + aside)
            np.testing.assert_allclose(found, known[:-1] + share * np.diff(known), atol=0.5)


SQUARE = """
[model]
kind = "elliptic"
mesh = { outline = [[0, 0], [900, 0], [900, 900], [0, 900]], size = 200 }
conductivity = { median = 15.0, std = 0.3 }
"""
LEAK = 'boundaries.top = { kind = "leakage", transfer = 1.0, value = "levels.csv"'
PLANE = "x,y,level\n0,0,5\n900,0,14\n900,900,32\n0,900,23\n"


@pytest.mark.parametrize(
    "more",
    [
        LEAK + " }",
        LEAK + ", region = [[0, 0], [900, 800]] }",
        'layers = [{ name = "sand", bottom = -9.0 }]\n'
        'boundaries.top = { kind = "dirichlet", value = "levels.csv" }',
    ],
)
def test_a_level_over_an_area_keeps_a_plane(more, tmp_path):
    written(tmp_path / "levels.csv", PLANE)
    study = Study.read(written(tmp_path / "p.toml", SQUARE + more))
    points = study._own_mesh.points
    found = study.conditions["top"].value(points)
    np.testing.assert_allclose(found, 5 + points[:, :2] @ [0.01, 0.02], atol=1e-6)


def test_a_source_by_place_is_refused_with_its_remedy(tmp_path):
    written(tmp_path / "levels.csv", PLANE)
    path = written(tmp_path / "p.toml", SQUARE + 'source = "levels.csv"')
    assert "give `zones` their own" in refusal("place", path)


def test_two_levels_at_one_place_are_refused(tmp_path):
    written(tmp_path / "levels.csv", PLANE + "900,0,15\n")
    message = refusal("place", written(tmp_path / "p.toml", SQUARE + LEAK + " }"))
    assert "levels.csv has more than one value at [900" in message
