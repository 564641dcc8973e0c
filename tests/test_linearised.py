"""The objective without a ceiling, and the rank-one search that climbs the same gain."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from oracles import central_difference, gaussian_eig
from scipy.spatial.distance import pdist

import jaxbed as jb
from jaxbed import fem
from jaxbed._search.rank_one import Rows, exchanged

MESH = fem.rectangle(10)
FIELDS = np.stack(
    [
        np.cos(np.pi * MESH.points @ wave) / (1 + k)
        for k, wave in enumerate([[1, 0], [0, 1], [1, 1], [2, -1]])
    ]
)
MODEL = jb.FieldModel(lambda x: x @ FIELDS, fem.Probe(MESH), domain=MESH)
PRIOR = jb.Normal(np.zeros(4), std=1)


def exact(design, cov):
    matrix = np.asarray(fem.Probe(MESH)(FIELDS, design)).T
    return gaussian_eig(matrix, np.eye(4), cov)


def test_the_objective_is_exact_for_a_linear_model_far_past_log_n(key):
    design = np.array([[0.13, 0.22], [0.81, 0.35], [0.46, 0.92]])
    problem = jb.Problem(MODEL, PRIOR, jb.GaussianNoise(std=1e-4))
    gain = jb.eig_objective(problem, key=key, nodes=jb.Sobol(8), method="linearised")
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(gain)))(design[None])
    move = np.random.default_rng(0).normal(size=design.shape)
    assert values[0] == pytest.approx(exact(design, 1e-8 * np.eye(3)), rel=1e-9)
    expected = central_difference(lambda d: exact(d, 1e-8 * np.eye(3)), design, move)
    assert np.sum(slopes[0] * move) == pytest.approx(expected, rel=1e-5)


def test_the_objective_averages_over_the_prior_and_drives_an_optax_loop(key):
    problem = jb.Problem(
        lambda x, t: jnp.exp(-x * t), jb.LogNormal(0.0, std=0.3), jb.GaussianNoise(std=1e-5)
    )
    gain = jax.jit(lambda t, key: jb.eig_objective(problem, key=key, method="linearised")(t))
    # The mean of log(0.3 x t exp(-x t) / std), which peaks at t = 1 / E[x].
    mean_rate = np.exp(0.045)
    assert gain(2.0, key) == pytest.approx(np.log(0.6e5) - 2 * mean_rate, abs=0.01)
    optimizer, time = optax.sgd(0.3), jnp.array(2.0)
    for _ in range(30):
        time += optimizer.update(-jax.grad(gain)(time, key), optimizer.init(time))[0]
    assert time == pytest.approx(1 / mean_rate, rel=0.02)


@pytest.mark.parametrize(
    ("prior", "options", "message"),
    [
        (PRIOR, {"method": "laplace"}, "method is one of"),
        (PRIOR, {"method": "linearised", "rule": jb.Paired(8)}, "Leave rule= out"),
        (jb.Samples(np.eye(4)), {"method": "linearised"}, "discrete prior"),
        (PRIOR, {"method": "linearised", "nodes": jb.Sobol(2**20)}, "Give fewer nodes"),
    ],
)
def test_bad_input(prior, options, message, key):
    with pytest.raises(ValueError, match=message):
        jb.eig_objective(jb.Problem(MODEL, prior, jb.GaussianNoise(std=1)), key=key, **options)


@pytest.mark.parametrize("seed", range(3))
def test_exchanges_end_where_no_single_move_helps(seed):
    rng = np.random.default_rng(seed)
    slopes, sites = 30 * rng.normal(size=(3, 25, 5)), rng.random((25, 2))
    sites[:4] = [[0, 0], [0, 1], [1, 0], [1, 1]]
    rows = Rows(slopes, np.array([0.5, 0.3, 0.2]), np.ones(slopes.shape[1], bool))

    def value(layout):
        gains = [gaussian_eig(own[layout], np.eye(5), np.eye(len(layout))) for own in slopes]
        return rows.weights @ gains

    starts = np.array([[0, 1, 2, 3], [0, 3, 2, 1]])
    best, _ = exchanged(rows, sites, np.arange(25) > 0, 0.25, starts, fixed=1).tolist()
    assert best[0] == 0
    assert pdist(sites[best]).min() >= 0.25
    for k, site in itertools.product(range(1, 4), range(1, 25)):
        moved = [*best[:k], site, *best[k + 1 :]]
        assert pdist(sites[moved]).min() < 0.25 or value(moved) <= value(best) + 1e-9
    added = [value([*best, site]) - value(best) for site in range(25)]
    np.testing.assert_allclose(rows.added(best), added, atol=1e-8)


@pytest.mark.slow
def test_the_search_at_low_noise_beats_every_layout_on_a_grid(key):
    problem = jb.Problem(MODEL, PRIOR, jb.GaussianNoise(std=1e-3))
    best = jb.optimize(problem, jb.Sensors(3), key=key)
    rows = FIELDS.T[np.all(np.round(10 * MESH.points) % 2 == 0, axis=1)]
    triples = rows[list(itertools.combinations(range(len(rows)), 3))]
    grid = 0.5 * np.linalg.slogdet(np.eye(3) + 1e6 * triples @ triples.mT)[1].max()
    assert best.criterion == "linear"
    assert exact(best.design, 1e-6 * np.eye(3)) >= grid - 1e-4
    points = np.array([[0.5, 0.5], [0.15, 0.75]])
    added = [exact(np.vstack([best.design, at]), 1e-6 * np.eye(4)) for at in points]
    np.testing.assert_allclose(
        jb.gain_map(problem, best.design, points, key=key),
        np.subtract(added, best.estimate.eig),
        atol=1e-4,
    )


@pytest.mark.parametrize(
    "noise", [jb.GaussianNoise(std=0.01), jb.GaussianNoise(cov=jb.ExponentialCov(0.01, 0.5))]
)
@pytest.mark.slow
def test_the_curve_scores_each_count_as_if_the_others_were_not_there(noise, key):
    design = np.array([[0.13, 0.22], [0.81, 0.35], [0.46, 0.92]])
    for part, estimate in jb.gain_curve(jb.Problem(MODEL, PRIOR, noise), design, key=key):
        cov = 1e-4 * np.eye(len(part)) if noise.cov is None else np.asarray(noise.cov(part))
        noise_entropy = 0.5 * np.linalg.slogdet(2 * np.pi * np.e * cov)[1]
        assert estimate.eig == pytest.approx(exact(part, cov), rel=1e-5)
        assert estimate.entropy == pytest.approx(estimate.eig + noise_entropy, abs=1e-5)


def test_sensors_that_do_not_read_alone_are_scored_together(key):
    # Readings relative to the first sensor's: a lone sensor would read nothing anywhere.
    def differences(values, sensors):
        readings = MODEL.observe(values, sensors)
        return readings - readings[0]

    model = jb.FieldModel(lambda x: x[0] * MESH.points[:, 0], differences, domain=MESH)
    problem = jb.Problem(model, jb.Normal(0, std=1), jb.GaussianNoise(std=1))
    best = jb.optimize(problem, jb.Sensors(2), key=key, starts=2, steps=20, nodes=jb.Sobol(128))
    assert best.estimate.eig == pytest.approx(0.5 * np.log(2), rel=1e-3)
