import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import shapely
from problems import huan_marzouk
from scipy.spatial.distance import cdist, pdist

import jaxbed as jb
from jaxbed import fem

SQUARE = [[0, 0], [1, 1]]
QUICK = {"starts": 2, "steps": 40, "nodes": jb.Sobol(128)}


def bump(std=1.0, unit=1.0):
    """One reading of x, strongest at 0.3 units."""
    return jb.Problem(
        lambda x, d: x * jnp.exp(-jnp.sum((d / unit - 0.3) ** 2, axis=-1) / 0.1),
        jb.Normal(0, std=1),
        jb.GaussianNoise(std=std),
    )


@pytest.mark.slow
def test_darcy_with_spacing(key):
    best = jb.optimize(jb.models.darcy(noise_std=1e-3), jb.Sensors(3, min_spacing=0.15), key=key)
    assert best.estimate.eig >= 1.99
    assert pdist(best.design).min() >= 0.15
    assert (
        cdist(best.design, [[0.573, 0.5], [0.656, 0.376], [0.656, 0.625]]).min(axis=0).max() < 0.03
    )


@pytest.mark.filterwarnings("ignore::jaxbed.AccuracyWarning")
@pytest.mark.slow
def test_darcy_past_the_mixtures_ceiling(key):
    problem = jb.models.darcy(noise_std=1e-4)
    design = jb.optimize(problem, jb.Sensors(5), key=key, rtol=0.05).design
    outputs = jax.lax.map(
        lambda x: problem.forward(x, design), jb.Sobol(2048).points(key, 100), batch_size=32
    )
    assert 0.5 * np.linalg.slogdet(np.eye(5) + np.cov(outputs.T) / 1e-8)[1] >= 7.25


def test_the_global_optimum_of_huan_and_marzouk(key):
    assert jb.optimize(huan_marzouk(), jb.Box(0, 1), key=key, start=0.2).design == pytest.approx(1)


@pytest.mark.parametrize(
    ("std", "unit", "optimizer"),
    [
        (300.0, 1e-6, None),
        (1e-7, 1e6, None),
        (1.0, 1.0, optax.lbfgs()),
        (1.0, 1.0, optax.sgd(0.02)),
    ],
)
def test_any_units_size_of_gain_and_optimiser(std, unit, optimizer, key):
    best = jb.optimize(
        bump(std, unit), jb.Box([0, 0], [unit, unit]), key=key, optimizer=optimizer, **QUICK
    )
    np.testing.assert_allclose(best.design / unit, 0.3, atol=0.01)
    assert best.estimate.eig == pytest.approx(0.5 * np.log1p(std**-2), rel=0.01)


def test_a_target_changes_the_design(key):
    problem = jb.Problem(
        lambda x, d: 3 * d * x[0] + (1 - d) * x[1],
        jb.Normal([0, 0], std=1),
        jb.GaussianNoise(std=0.7),
    )
    assert jb.optimize(problem, jb.Box(0, 1), key=key, **QUICK).design == pytest.approx(1)
    assert jb.optimize(problem, jb.Box(0, 1), key=key, target=[1], **QUICK).design < 0.03


@pytest.mark.slow
def test_sensors_on_one_point_come_apart(key):
    problem, start = jb.models.darcy(noise_std=2e-3, cells=8, terms=4), jnp.full((2, 2), 0.5)
    gain = jb.eig_objective(problem, key=key, nodes=jb.Sobol(64))
    assert np.isfinite(jax.jit(jax.vmap(jax.grad(gain)))(start[None])).all()
    best = jb.optimize(
        problem, jb.Sensors(2, min_spacing=0.2), key=key, start=start, starts=1, steps=20
    )
    assert pdist(best.design)[0] >= 0.2


def test_a_field_model_is_solved_once(key):
    runs = []

    def solve(x):
        return jax.pure_callback(
            lambda x: runs.append(len(x)) or x, x, x, vmap_method="expand_dims"
        )

    problem = jb.Problem(jb.FieldModel(solve, bump().forward), bump().prior, bump().noise)
    best = jb.optimize(problem, jb.Box([0, 0], [1, 1]), key=key, **QUICK)
    assert sum(runs) - best.estimate.evaluations <= 128 + 64


@pytest.mark.parametrize("seed", range(3))
def test_the_result_is_feasible(seed):
    rng = np.random.default_rng(seed)
    region = shapely.Polygon([[0, 0], [1, 0], [1, 0.5], [0.5, 0.5], [0.5, 1], [0, 1]])
    zone, fixed = shapely.Point(rng.uniform(0.25, 0.35, 2)).buffer(0.12, 2), rng.random((2, 2))
    space = jb.Sensors(4, region=region, forbidden=[zone], fixed=fixed, min_spacing=0.2)
    design = np.asarray(jb.optimize(bump(), space, key=jax.random.key(seed), **QUICK).design)
    np.testing.assert_array_equal(design[:2], fixed)
    assert shapely.covers(region.difference(zone), shapely.points(design[2:])).all()
    assert min(pdist(design[2:]).min(), cdist(design[2:], fixed).min()) >= 0.2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"region": SQUARE, "min_spacing": 1.2}, "Lower min_spacing"),
        ({"region": SQUARE, "forbidden": [[[-1, -1], [2, 2]]]}, "No place is left"),
        ({"region": [[0, 0], [1, 1], [1, 0], [0, 1]]}, "simple polygon"),
        ({}, "region="),
    ],
)
def test_impossible_spaces(options, message, key):
    with pytest.raises(ValueError, match=message):
        jb.optimize(bump(), jb.Sensors(3, **options), key=key)


@pytest.mark.slow
def test_wells_and_rates_are_part_of_the_design(key):
    field = jb.models.RandomField(fem.rectangle(6), length=0.5, std=0.3, terms=3)
    problem = jb.models.elliptic(
        field, fem.Dirichlet(), jb.GaussianNoise(std=0.1), movable_wells=True
    )
    sensor = [[0.5, 0.5]]
    space = {"sensors": jb.Box(sensor, sensor), "wells": jb.Sensors(1), "rates": jb.Box([-2], [-1])}
    design = jb.optimize(problem, space, key=key, **QUICK).design
    assert design["rates"][0] == pytest.approx(-2)
    np.testing.assert_allclose(design["wells"], sensor, atol=0.03)


def test_a_narrow_peak_is_found(key):
    mesh = fem.rectangle(100)
    signal = 0.5 * mesh.points[:, 0] + 3 * np.all(np.isclose(mesh.points, [0.23, 0.71]), axis=1)
    model = jb.FieldModel(lambda x: x * signal, fem.Probe(mesh), domain=mesh)
    best = jb.optimize(
        jb.Problem(model, bump().prior, bump().noise), jb.Sensors(1), key=key, **QUICK
    )
    np.testing.assert_allclose(best.design, [[0.23, 0.71]], atol=1e-3)


@pytest.mark.slow
def test_a_peak_that_is_forbidden_draws_a_sensor_to_its_edge(key):
    mesh = fem.triangulate(
        7e3 * np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]]), 3e3, wells=[[0, 0]], well_size=4
    )
    signal, probe = (
        np.log(1e4 / np.hypot(np.linalg.norm(mesh.points, axis=1), 1)) / 8,
        fem.Probe(mesh),
    )
    model = jb.FieldModel(lambda x: x * signal, lambda u, at: probe(u, at).repeat(2), domain=mesh)
    space = jb.Sensors(1, forbidden=[[-10, -10], [10, 10]])
    best = jb.optimize(jb.Problem(model, bump().prior, bump().noise), space, key=key, **QUICK)
    assert 10 <= np.linalg.norm(best.design) < 11


def test_map_and_curve_agree_with_closed_forms(key):
    points = np.array([[0.9, 0.9], [0.5, 0.3], [0.3, 0.3]])
    signal = np.exp(-2 * np.sum((points - 0.3) ** 2, axis=1) / 0.1)
    added = 0.5 * np.log1p(signal / (1 + signal[1]))
    np.testing.assert_allclose(jb.gain_map(bump(), points[1:2], points, key=key), added, atol=0.01)
    curve = jb.gain_curve(bump(), points, key=key)
    np.testing.assert_array_equal(curve[-1][0], points[::-1])
    np.testing.assert_allclose(
        [one.eig for _, one in curve], 0.5 * np.log1p(np.cumsum(signal[::-1])), rtol=1e-5
    )
