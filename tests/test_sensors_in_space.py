"""Sensors in a volume, on a surface and along lines, against trying every place."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from commands import ROOT
from scipy.optimize import minimize

import jaxbed as jb
from jaxbed._base.simplices import nearest_in
from jaxbed._io.studies import _decode_space, _encode_space
from jaxbed._search.spaces import as_chart

MESH = jb.fem.extrude(jb.fem.rectangle(5, high=(2, 1)), 0.5, {"upper": 0.25, "lower": 0})
CENTRES = np.array([[0.4, 0.3, 0.1], [1.6, 0.4, 0.3], [1.0, 0.8, 0.4]])
HOLE, BORE = np.array([[0.2, 0.1, -1], [0.7, 0.55, 0.6]]), [[1.5, 0.5, 9], [1.5, 0.5, -9]]


def is_in(points, box):
    return np.all((box[0] <= points) & (points <= box[1]), axis=-1)


def on_surface(points):
    return np.abs(np.concatenate([points, points - [2, 1, 0.5]], axis=-1)).min(axis=-1) < 1e-6


SPACES = {
    "volume": ({"forbidden": HOLE}, lambda at: ~is_in(at, HOLE)),
    "zone": ({"region": "lower"}, lambda at: at[..., 2] <= 0.25 + 1e-6),
    "surface": (
        {"on": "outline", "forbidden": ["bottom", HOLE[:, :2]]},
        lambda at: (
            on_surface(at)
            & ~is_in(at, HOLE)
            & ((at[..., 2] > 0) | on_surface(at + np.array([0, 0, 0.1])))
        ),
    ),
    "line": ({"on": [BORE]}, lambda at: np.abs(at[..., :2] - [1.5, 0.5]).max(axis=-1) < 1e-6),
    "sites": (
        {"sites": [*CENTRES, [9, 9, 9]]},
        lambda at: np.abs(at[..., None, :] - CENTRES).max(axis=-1).min(axis=-1) < 1e-6,
    ),
}


@pytest.mark.parametrize("corners", [2, 3, 4])
def test_the_nearest_point_of_a_simplex(corners):
    rng = np.random.default_rng(corners)
    simplices, points = rng.normal(size=(20, corners, 3)), rng.normal(size=(20, 3))
    for own, point, found in zip(simplices, points, nearest_in(simplices, points), strict=True):
        weights = minimize(
            lambda w, own=own, point=point: np.sum((w @ own - point) ** 2),
            np.full(corners, 1 / corners),
            bounds=[(0, 1)] * corners,
            constraints={"type": "eq", "fun": lambda w: w.sum() - 1},
            tol=1e-14,
        ).x
        np.testing.assert_allclose(found, weights @ own, atol=1e-5)


@pytest.mark.parametrize("name", SPACES)
def test_draws_moves_and_projections_are_feasible(name, single):
    given, is_allowed = SPACES[name]
    chart = as_chart(jb.Sensors(2, min_spacing=0.2, fixed=[[1, 0, 0.5]], **given), MESH)
    drawn = chart.draw(40, rng := np.random.default_rng(0))
    shaken = drawn + rng.normal(0, 0.2, drawn.shape)
    projected = jax.jit(jax.vmap(chart.project))(shaken.astype(np.float32))
    for points, is_feasible in ((drawn, np.ones(40, bool)), chart.settle(shaken), projected):
        assert np.mean(is_feasible) > 0.2
        designs = np.asarray(chart.decode(np.asarray(points)[np.asarray(is_feasible)]), float)
        assert is_allowed(designs[:, 1:]).all()
        assert is_in(designs, np.array([[-1e-6] * 3, [2.000001, 1.000001, 0.500001]])).all()
        assert np.linalg.norm(designs - np.roll(designs, 1, axis=1), axis=2).min() >= 0.2


def test_a_sensor_on_a_corner_of_the_faces_slides_along_the_surface():
    chart = as_chart(jb.Sensors(1, on="top"), MESH)
    slopes = jax.jit(jax.jacfwd(lambda at: chart.project(at)[0]))(chart.encode([[0.8, 0.4, 0.5]]))
    np.testing.assert_allclose(slopes, np.diag([1, 1, 0]), atol=1e-9)


def rows_at(at, xp=np):
    return xp.exp(-4 * xp.sum((at[..., None, :] - CENTRES) ** 2, axis=-1))


def gain(at):
    rows = rows_at(np.asarray(at)) / 0.1
    return np.linalg.slogdet(np.eye(rows.shape[-2]) + rows @ rows.mT)[1] / 2


def problem(domain):
    forward = jb.FieldModel(lambda x: x, lambda x, at: rows_at(at, jnp) @ x, domain=domain)
    return jb.Problem(forward, jb.Normal(np.zeros(3), std=1), jb.GaussianNoise(std=0.1))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["volume", "line", "no mesh"])
def test_the_search_matches_a_grid(name, key):
    boxed = {"region": [[0, 0, 0], [2, 1, 0.5]], "forbidden": [HOLE]}, SPACES["volume"][1]
    (given, is_allowed), domain = SPACES.get(name, boxed), MESH if name in SPACES else None
    design = np.asarray(jb.optimize(problem(domain), jb.Sensors(2, **given), key=key).design)
    grid = jb.fem.box((20, 10, 5), high=(2, 1, 0.5)).points
    grid = grid[is_allowed(grid)]
    assert is_allowed(design).all()
    assert gain(design) > 0.998 * gain(grid[np.transpose(np.triu_indices(len(grid)))]).max()


@pytest.mark.long
def test_sensors_on_a_part_lie_on_it_and_beat_200_random_layouts(key):
    mesh = jb.fem.read_mesh(ROOT / "examples" / "bracket.msh")
    field = jb.models.RandomField(mesh, length=0.05, std=0.15, median=45, terms=8)
    conditions = {"bore": jb.fem.Neumann(12000.0), "base": jb.fem.Dirichlet(20.0)}
    part = jb.models.elliptic(field, conditions, jb.GaussianNoise(std=0.2))
    best = jb.optimize(part, jb.Sensors(4, on="outline", forbidden="bore"), key=key)
    faces, design = mesh.points[mesh._outline], np.asarray(best.design)
    assert (
        max(np.linalg.norm(nearest_in(faces, at[None]) - at, axis=1).min() for at in design) < 1e-12
    )
    rng = np.random.default_rng(0)
    layouts = faces[rng.integers(len(faces), size=(200, 4))].mean(axis=2)
    # The Gaussian bound lies above each layout's gain.
    outputs = jax.jit(jax.vmap(part.forward, (0, None)))(
        rng.normal(size=(512, 8)), layouts.reshape(-1, 3)
    )
    signals = (np.cov(own.T) / 0.2**2 for own in np.split(np.asarray(outputs), 200, axis=1))
    bound = max(np.linalg.slogdet(np.eye(4) + own)[1] / 2 for own in signals)
    assert best.estimate.lower - bound > best.estimate.upper - best.estimate.lower


@pytest.mark.parametrize(("name", "domain"), [*itertools.product(SPACES, [MESH]), ("line", None)])
def test_a_space_is_saved_whole(name, domain):
    space = jb.Sensors(2, **SPACES[name][0])
    charts = (as_chart(own, domain) for own in (space, _decode_space(_encode_space(space))))
    np.testing.assert_array_equal(*(own.support.corners for own in charts))


def test_zones_of_a_plane_mesh_serve_as_regions():
    plan = jb.fem.rectangle(4)
    plan = jb.fem.Mesh(plan.points, plan.cells, zones={"east": plan.centroids[:, 0] > 0.5})
    for given, side in (({"region": "east"}, 1), ({"forbidden": "east", "on": "outline"}, -1)):
        chart = as_chart(jb.Sensors(1, **given), plan)
        assert np.all(
            side * (chart.decode(chart.draw(50, np.random.default_rng(0)))[..., 0] - 0.5) > 0
        )


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"on": "roof"}, "no boundary 'roof'. It has 'sides'"),
        ({"on": [[[0, 0], [1, 1]]]}, r"as \(x, y, z\)"),
        ({"on": [[[5, 5, 0], [5, 5, 1]]]}, "No place is left"),
        ({"region": [[0, 0, 2], [1, 1, 3]]}, "No place is left"),
        ({"region": [[0, 0, 3], [1, 1, 2]]}, "is empty"),
        ({"on": "top", "forbidden": "upper"}, "No place is left"),
        ({"fixed": [[0.5, 0.5]]}, r"rows of \(x, y, z\)"),
        ({"forbidden": "clay"}, "no zone 'clay'"),
    ],
)
def test_bad_spaces_are_refused(given, message):
    with pytest.raises(ValueError, match=message):
        as_chart(jb.Sensors(2, **given), MESH)
