"""Sensors on listed sites and along lines, against trying every place."""

import itertools

import jax.numpy as jnp
import numpy as np
import pytest
import shapely

import jaxbed as jb
from jaxbed._search.spaces import as_chart

CENTRES, ROAD = np.array([[0.2, 0.3], [0.8, 0.4], [0.5, 0.9]]), [[-1, 0.1], [0.6, 0.5], [0.9, 2]]
MESH = jb.fem.rectangle(4)


def shapes(at):
    return jnp.exp(-8 * jnp.sum((at[:, None] - CENTRES) ** 2, axis=-1))


def gain(at):
    rows = np.exp(-8 * np.sum((np.asarray(at)[:, None] - CENTRES) ** 2, axis=-1)) / 0.1
    return np.linalg.slogdet(np.eye(3) + rows.T @ rows)[1] / 2


def problem():
    forward = jb.FieldModel(lambda x: x, lambda x, at: shapes(at) @ x, domain=MESH)
    return jb.Problem(forward, jb.Normal(np.zeros(3), std=1), jb.GaussianNoise(std=0.1))


@pytest.mark.slow
@pytest.mark.parametrize("count", [6, 40])
def test_the_best_of_the_listed_sites(count, key):
    sites = np.random.default_rng(count).uniform(0, 1, (count, 2))
    space = jb.Sensors(3, sites=sites, fixed=sites[:1], min_spacing=0.1)
    design = np.asarray(jb.optimize(problem(), space, key=key).design)
    assert all(row in sites.tolist() for row in design.tolist())
    layouts = (sites[[0, *own]] for own in itertools.combinations(range(1, count), 3))
    apart = (own for own in layouts if shapely.multipoints(own).minimum_clearance >= 0.1)
    assert gain(design) == pytest.approx(max(map(gain, apart)), rel=0.005)


@pytest.mark.slow
def test_the_best_places_along_a_road(key):
    design = np.asarray(jb.optimize(problem(), jb.Sensors(2, on=ROAD), key=key).design)
    road = shapely.LineString(ROAD).intersection(shapely.box(0, 0, 1, 1))
    assert road.distance(shapely.points(design)).max() < 1e-5
    places = shapely.get_coordinates(road.segmentize(0.01))
    assert gain(design) > 0.998 * max(map(gain, itertools.combinations(places, 2)))


@pytest.mark.parametrize("seed", range(6))
def test_draws_and_moves_stay_on_the_track(seed):
    rng, zone = np.random.default_rng(seed), shapely.box(0.4, 0, 0.7, 1)
    sites = rng.uniform(-0.2, 1.2, (30, 2))
    options, track = [
        ({"sites": sites}, shapely.multipoints(sites)),
        ({"on": [ROAD]}, shapely.LineString(ROAD)),
        ({"on": "top"}, shapely.LineString([[0, 1], [1, 1]])),
    ][seed % 3]
    chart = as_chart(jb.Sensors(3, forbidden=zone, min_spacing=0.1 * (seed > 2), **options), MESH)
    drawn = chart.draw(8, rng)
    moved, is_met = chart.settle(chart.moves(drawn[0], 1, jb._search.spaces.base.Reach(16, 8), rng))
    pushed, is_apart = chart.project(jnp.asarray(drawn[1] + rng.normal(0, 0.05, 6)))
    assert is_met.any()
    for layout in chart.decode(np.vstack([drawn, moved[is_met], *[pushed] * int(is_apart)])):
        allowed = track.intersection(shapely.box(0, 0, 1, 1).difference(zone))
        assert allowed.distance(shapely.points(layout)).max() < 1e-5
        gaps = np.linalg.norm(layout - np.roll(layout, 1, axis=0), axis=1)
        assert gaps.min() >= 0.1 if seed > 2 else gaps.min() > 0 or "on" in options


def test_tracks_that_are_refused():
    for options, message in [
        ({"sites": [[0.5, 0.5]], "on": ROAD}, "either sites or on"),
        ({"on": [[0.5, 0.5]]}, "two or more"),
        ({"sites": [[3, 3]]}, "No place is left"),
        ({"sites": [[0.5, 0.5], [0.5, 0.5]]}, "No way was found to fit 2"),
    ]:
        with pytest.raises(ValueError, match=message):
            as_chart(jb.Sensors(2, **options), MESH).draw(1, np.random.default_rng(0))


@pytest.mark.slow
def test_a_study_on_listed_sites_is_saved(key, tmp_path):
    sites = np.random.default_rng(0).uniform(0, 1, (9, 2))
    study = jb.Adaptive(problem(), jb.Sensors(1, sites=sites), key=key, particles=256)
    assert gain(study.ask()) == pytest.approx(max(gain([own]) for own in sites), rel=0.02)
    jb.save(study, tmp_path / "study.json")
    resumed = jb.load(tmp_path / "study.json", problem=problem())
    assert resumed.tell(study.ask(), 0.3).ask().tolist()[0] in sites.tolist()
