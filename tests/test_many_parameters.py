"""Large priors and models, against dense algebra, SciPy's sparse solver and hidden closed forms."""

import json
import runpy
import shutil

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from commands import ROOT, SAMPLES, written
from scipy.spatial.distance import cdist
from scipy.special import gamma, kv
from tomography import NOISE, Tomography, gain_of, greedy_with_exchanges

import jaxbed as jb
from jaxbed._base.arrays import reflector
from jaxbed._bounds.pilot import Reflection
from jaxbed._estimate.linearised import folds_of, with_steps
from jaxbed._io.problem_file import Study
from jaxbed._problem.priors import roots
from jaxbed._sparse.precision import root_of_precision

EVERY = np.arange(25)


def matrix_of(stages, size):
    """The root that these steps stand for."""
    root = np.zeros((size + 1, size + 1))
    for stage in stages:
        groups = (np.reshape(own, (-1, *own.shape[2:])) for own in stage)
        for interior, border, own, kriging in zip(*groups, strict=True):
            root[interior] = kriging @ root[border]
            root[np.ix_(interior, interior)] += own
    return root[:size, :size]


def grid(*sides):
    laplacian = sp.csr_array((1, 1))
    for side in sides:
        step = sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(side - 1, side))
        laplacian = sp.kronsum(laplacian, step.T @ step)
    return laplacian


def random_graph(rng):
    links = sp.random_array((150, 150), density=0.01, rng=rng)
    return links @ links.T


GRAPHS = {
    "chain": lambda _: grid(200),
    "square": lambda _: grid(15, 11) @ grid(15, 11),
    "cube": lambda _: grid(5, 6, 7),
    "parts": lambda _: sp.block_diag([grid(40), grid(6, 6), sp.eye_array(9)]),
    "diagonal": lambda _: sp.csr_array((70, 70)),
    "one": lambda _: sp.csr_array((1, 1)),
    "star": lambda _: (own := sp.hstack([np.ones((60, 1)), -sp.eye_array(60)])).T @ own,
    "random": random_graph,
}


@pytest.mark.parametrize("name", GRAPHS)
def test_the_root_of_a_precision_gives_its_inverse(name):
    size = (matrix := GRAPHS[name](rng := np.random.default_rng(0))).shape[0]
    order = rng.permutation(size)
    matrix = sp.csr_array(matrix + sp.diags_array(rng.uniform(0.01, 0.1, size)))[order][:, order]
    stages, variances = root_of_precision(matrix)
    root, inverse = matrix_of(stages, size), np.linalg.inv(matrix.toarray())
    np.testing.assert_allclose(root @ root.T, inverse, atol=1e-10)
    np.testing.assert_allclose(variances, inverse.diagonal(), rtol=1e-10)


def test_small_operators_become_matrices():
    precision = grid(4) + sp.eye_array(4)
    root = jax.jacfwd(jb.Normal(1, precision=precision).from_latent)(np.zeros(4))
    np.testing.assert_allclose(root @ root.T @ precision.toarray(), np.eye(4), atol=1e-12)
    walk = jb.LogNormal([0, 1, 2], root=jnp.cumsum)
    np.testing.assert_allclose(np.log(walk.from_latent(np.ones(3))), [1, 3, 5])


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"precision": grid(5)}, "not positive definite"),
        ({"precision": sp.csr_array([[1.0, 2.0], [2.0, 1.0]])}, "not positive definite"),
        ({"precision": sp.csr_array([[1.0, 0.5], [0.0, 1.0]])}, "not symmetric"),
        ({"precision": sp.csr_array([[np.nan]])}, "NaN"),
        ({"precision": sp.eye_array(2, 5)}, "square matrix"),
        ({"precision": sp.eye_array(3)}, "one length"),
        ({"root": np.eye(5)}, "must be a function"),
        ({"root": jnp.exp}, "must be linear"),
        ({"root": lambda w: w[:3]}, "returned 3 numbers"),
        ({"root": jnp.fft.fft}, "real deviation"),
        ({"root": lambda w: w.reshape(2, 2)}, "as many as mean has"),
        ({"root": jnp.cumsum, "std": 1}, "exactly one"),
    ],
)
def test_a_wrong_operator_is_refused(given, cause):
    with pytest.raises(ValueError, match=cause):
        jb.Normal(np.zeros(5), **given)


@pytest.mark.parametrize(("smoothness", "length"), [(0.5, 0.3), (1.0, 0.1), (1.5, 1.0)])
def test_a_whole_field_has_the_matern_covariance_up_to_its_edge(smoothness, length):
    mesh = jb.fem.rectangle((25, 16), high=(1.5, 1))
    given = {"length": length, "smoothness": smoothness, "std": 0.5, "median": 3.0}
    field = jb.models.RandomField(mesh, terms=None, **given)
    root = np.log(jax.jit(jax.vmap(field))(np.eye(field.terms)) / 3)
    r = (2 * smoothness) ** 0.5 * cdist(mesh.centroids, mesh.centroids) / length + 1e-12
    matern = 2 ** (1 - smoothness) / gamma(smoothness) * r**smoothness * kv(smoothness, r)
    np.testing.assert_allclose(root.T @ root / 0.25, matern, atol=0.02)
    np.testing.assert_allclose(np.linalg.norm(root, axis=0), 0.5, rtol=0.005)


def test_a_whole_field_has_latents_only_in_its_region():
    mesh, left = jb.fem.rectangle(4), [[0, 0], [0.5, 0], [0.5, 1], [0, 1]]
    field = jb.models.RandomField(mesh, length=0.3, terms=None, region=left)
    assert field.terms == 16
    assert np.array_equal(field(np.ones(16)) == 1, mesh.centroids[:, 0] > 0.5)


def test_a_reflection_hands_the_first_coordinates_to_the_given_directions():
    basis = np.linalg.qr(np.random.default_rng(0).normal(size=(20, 3)))[0]
    rotation = np.eye(20) @ Reflection(*reflector(basis))
    np.testing.assert_allclose(rotation @ rotation.T, np.eye(20), atol=1e-12)
    np.testing.assert_allclose(rotation[:3], -basis.T, atol=1e-12)


def test_folded_steps_give_the_covariance_on_average():
    folds, slopes = folds_of(60, 8, [3, 50]), np.random.default_rng(0).normal(size=(60, 2)) + 1
    assert not set(folds[[3, 50]]) & set(np.delete(folds, [3, 50]))
    folded = (
        with_steps(jb.Normal(np.zeros(60), std=1), np.zeros((4000, 60)), 1, None, folds) @ slopes
    )
    np.testing.assert_allclose(folded.T @ folded / 4000, slopes.T @ slopes, rtol=0.05)


@pytest.fixture(scope="module")
def rays():
    """Of 1,296 cells, with the signal's covariance and each cell's stds."""
    site = Tomography(36, "precision", depths=5)
    return site, site.problem(), *site.exact(np.arange(36**2))


def test_a_linear_model_takes_a_pass_for_each_output(rays, key):
    _, problem, signal, before, after = rays
    gain, left = jb.eig(problem, EVERY, key=key), jb.uncertainty(problem, EVERY, key=key)
    assert gain.eig == pytest.approx(gain_of(signal, EVERY), rel=1e-9)
    assert (gain.method, left.method, gain.evaluations < 720) == ("linear", "linear", True)
    np.testing.assert_allclose([left.before, left.after], [before, after], rtol=1e-7)
    assert len(str(left).splitlines()) == 7
    maps = [ax.collections[0].get_array() for ax in jb.plot.uncertainty((36, 36), left)]
    np.testing.assert_allclose(np.sort(maps[1])[::2], np.sort(after), rtol=1e-7)


def test_a_large_linear_model_is_conditioned_in_closed_form(rays, key, tmp_path):
    site, problem, signal, _, after = rays
    y = site.matrix @ np.ones(36**2) + np.random.default_rng(0).normal(0, 0.03, 25)
    later = jb.condition(problem, EVERY, y, key=key)
    weights = np.linalg.solve(np.eye(25) + signal, y - site.matrix.sum(axis=1)) / NOISE**2
    mean = 1 + site.covariance_times((weights @ site.matrix)[None])[0]
    np.testing.assert_allclose([later.prior.mean, later.prior.std], [mean, after], rtol=1e-7)
    with pytest.raises(ValueError, match="call condition again"):
        jb.save(later, tmp_path / "posterior.json")
    with pytest.raises(ValueError, match="Particles cannot follow 1,296"):
        jb.Adaptive(problem, jb.Choice(EVERY), key=key)


def halves(x, design):
    return jnp.array([x[:3].sum(), x[3:].sum()]) ** design


def in_parts():
    prior = jb.Independent(jb.Normal([1, 2], cov=[[2, 1], [1, 1]]), jb.Normal(np.zeros(4), std=0.5))
    return jb.Problem(halves, prior, jb.GaussianNoise(std=0.5))


def test_a_closed_form_is_stored_and_opens_whole(key, monkeypatch, tmp_path):
    monkeypatch.setattr("jaxbed._estimate.linear_update.MOST_LATENTS", 4)
    later = jb.condition(jb.condition(in_parts(), 1, [2.0, 1.0], key=key), 1, [3.0, 0.0], key=key)
    jb.save(later, path := tmp_path / "posterior.json")
    # The sums have the variances 5.25 and 0.75, and each has been read twice.
    variances = 1 / (1 / np.array([5.25, 0.75]) + 8)
    for own in (path, SAMPLES / "linear-posterior-v1" / "posterior.json"):
        again = jb.load(own, problem=in_parts())
        np.testing.assert_allclose(again.prior.std, later.prior.std)
        np.testing.assert_allclose(halves(again.prior.mean, 1), variances * [3 / 5.25 + 20, 4])
        assert jb.eig(again, 1, key=key).eig == pytest.approx(np.log1p(4 * variances).sum() / 2)
    stored = json.loads(path.read_text())
    stored["root"]["axes"].pop()
    with pytest.raises(ValueError, match="damaged"):
        jb.load(written(path, json.dumps(stored)))


@pytest.mark.slow
@pytest.mark.parametrize("linear_data", [0, 1])
def test_many_plain_parameters_of_a_bent_model_get_particles(linear_data, key, monkeypatch):
    monkeypatch.setattr("jaxbed._estimate.linear_update.MOST_LATENTS", 4)
    problem, sums = in_parts(), np.linspace(-5, 5, 2001)
    for _ in range(linear_data):
        problem = jb.condition(problem, 1, [2.0, 1.0], key=key)
    found = jb.condition(problem, 3, [8.0, 0.5], key=key).prior.mean[3:].sum()
    logs = -(sums**2) / 1.5 - 2 * (sums**3 - 0.5) ** 2 - 2 * linear_data * (sums - 1) ** 2
    assert found == pytest.approx(np.average(sums, weights=np.exp(logs)), abs=0.04)


@pytest.mark.slow
def test_a_bent_model_gets_no_closed_form(rays, key):
    _, problem, *_ = rays
    clipped = jb.Problem(lambda x, _: jnp.minimum(x[:2], 3), problem.prior, problem.noise)
    # It is linear all over the prior, but not where these data lie.
    with pytest.raises(ValueError, match="this model is not linear"):
        jb.condition(clipped, None, [4.0, 4.0], key=key)


@pytest.mark.slow
def test_the_stds_under_a_root_too_large_to_sum_come_from_draws(key, monkeypatch, single):
    monkeypatch.setattr(roots, "_MOST_SUMMED", 1000)
    site = Tomography(36, "root", depths=5)
    left, (_, before, after) = (
        jb.uncertainty(site.problem(), EVERY, key=key),
        site.exact(np.arange(1296)),
    )
    assert left.converged
    assert 0.92 < np.mean((left.lower <= after) & (after <= left.upper)) < 0.98
    np.testing.assert_allclose(left.before, before, rtol=0.06)


@pytest.mark.slow
@pytest.mark.parametrize("about", ["all", "cells", "mean"])
def test_the_search_among_rays_matches_greedy_choice_with_exchanges(rays, about, key):
    site, problem, signal, *_ = rays
    asked = np.eye(1296)[[40, 700]] if about == "cells" else np.full((1, 1296), 1 / 1296)
    covariance, floor = site.covariance_times(asked), (about == "mean") * 0.001**2
    across = site.matrix @ covariance.T / NOISE
    given = signal - across @ np.linalg.solve(asked @ covariance.T + floor, across.T)
    target = {"all": None, "cells": [40, 700], "mean": jb.Forecast(jnp.mean, resolution=0.001)}
    best = jb.optimize(problem, jb.Choice(EVERY, 5, repeat=False), key=key, target=target[about])

    def gain(chosen):
        return gain_of(signal, chosen) - (about != "all") * gain_of(given, chosen)

    assert best.estimate.eig == pytest.approx(gain(best.design), rel=1e-6)
    assert best.estimate.eig >= greedy_with_exchanges(gain, 25, 5)[1] - 1e-6
    assert best.search_evaluations < 2000


@pytest.mark.slow
def test_options_may_lie_along_the_last_axis_of_the_outputs(key):
    slopes = np.random.default_rng(0).normal(size=(3, 30, 200)) * np.linspace(0.1, 1, 200) ** 4
    prior, noise = jb.Normal(np.zeros(200), std=1), jb.GaussianNoise(std=0.1)
    problem = jb.Problem(lambda x, chosen: jnp.asarray(slopes)[:, chosen] @ x, prior, noise)
    best = jb.optimize(problem, jb.Choice(np.arange(30), 6, repeat=False), key=key)
    signal = (rows := slopes.swapaxes(0, 1).reshape(90, 200) / 0.1) @ rows.T
    greedy = greedy_with_exchanges(lambda chosen: gain_of(signal, chosen, 3), 30, 6)[1]
    assert (best.estimate.eig >= greedy - 1e-6, best.search_evaluations < 2000) == (True, True)
    alone = jb.optimize(problem, jb.Choice(np.arange(30)), key=key)
    assert alone.design == np.argmax([gain_of(signal, [k], 3) for k in range(30)])
    closed = jb.models.linear_eig(problem, alone.design)
    assert closed == pytest.approx(gain_of(signal, [alone.design], 3))


@pytest.mark.slow
def test_a_nonlinear_model_of_many_parameters_keeps_its_intervals(key):
    """Each pair of latents turns by its length, which keeps the prior, and so the gain."""
    dim = 1200
    rows = np.random.default_rng(0).normal(size=(4, dim)) / (1 + np.arange(dim))

    def model(x, _):
        a, b = x.reshape(-1, 2).T
        cos, sin = (own(0.05 * (a**2 + b**2)) for own in (jnp.cos, jnp.sin))
        return rows @ jnp.stack([cos * a - sin * b, sin * a + cos * b], axis=1).ravel()

    problem = jb.Problem(model, jb.Normal(np.zeros(dim), std=1), jb.GaussianNoise(std=0.05))
    gain = jb.eig(problem, None, key=key)
    assert gain.lower < gain_of(rows @ rows.T / 0.05**2, range(4)) < gain.upper
    assert (gain.method, gain.evaluations < 20_000) == ("importance", True)


@pytest.mark.slow
def test_every_std_under_a_prior_that_is_not_gaussian(key):
    rows = np.random.default_rng(0).normal(size=(3, 1100)) / (1 + np.arange(1100))
    prior = jb.LogNormal(np.zeros(1100), std=0.1)
    problem = jb.Problem(lambda x, _: rows @ jnp.log(x), prior, jb.GaussianNoise(std=0.01))
    left = jb.uncertainty(problem, None, key=key, rtol=0.1)
    taken = 0.1**4 * np.sum(
        rows * np.linalg.solve(0.01 * rows @ rows.T + 1e-4 * np.eye(3), rows), 0
    )
    after = np.sqrt(np.exp(0.02) - np.exp(0.01 + taken))
    assert left.method == "importance"
    assert np.mean((left.lower <= after) & (after <= left.upper)) > 0.93
    np.testing.assert_allclose(left.after, after, rtol=0.1)


@pytest.mark.slow
def test_the_advection_example_agrees_with_a_dense_calculation(key):
    problem, places = runpy.run_path(ROOT / "examples" / "advection.py")["study"](0.07)

    def run(w):
        return (x := problem.prior.from_latent(w)), problem.forward(x, places[::27]).ravel()

    found = jax.jit(jax.vmap(run))(np.eye(problem.prior.dim + 1, problem.prior.dim, -1))
    root, slopes = (np.asarray(own[1:] - own[0]).T for own in found)
    precision = np.eye(len(root)) + slopes.T @ slopes / float(problem.noise.std) ** 2
    gain = jb.eig(problem, places[::27], key=key)
    assert gain.eig == pytest.approx(0.5 * np.linalg.slogdet(precision)[1], rel=1e-8)
    np.testing.assert_allclose(np.linalg.norm(root, axis=1), 0.1, rtol=0.25)


@pytest.mark.slow
def test_sensors_for_a_whole_field_match_those_for_its_leading_terms(key):
    mesh, noise = jb.fem.rectangle(17), jb.GaussianNoise(std=0.002)
    gains = []
    for terms in (None, 60):
        field = jb.models.RandomField(mesh, length=0.6, std=0.5, terms=terms)
        problem = jb.models.elliptic(field, jb.fem.Dirichlet(), noise, source=1.0)
        if terms is None:
            best = jb.optimize(problem, jb.Sensors(3), key=key, rtol=0.03, steps=20)
        gains.append(jb.eig(problem, best.design, key=key, rtol=0.03) if terms else best.estimate)
    assert gains[0].eig == pytest.approx(gains[1].eig, rel=0.05)
    plain = [[0.3, 0.3], [0.7, 0.3], [0.5, 0.7]]
    assert gains[0].upper > jb.eig(problem, plain, key=key, rtol=0.03).lower


def test_a_problem_file_takes_a_whole_field(tmp_path):
    text = (ROOT / "examples" / "aquifer.toml").read_text().replace("terms = 30", 'terms = "all"')
    shutil.copy(ROOT / "examples" / "aquifer.msh", tmp_path)
    written(tmp_path / "heads.csv", "x,y,value\n502900,4001000,20.2\n")
    study = Study.read(written(tmp_path / "p.toml", text + '[readings]\nfile = "heads.csv"\n'))
    assert study.before.prior.dim == len(study.mesh.cells)
    with pytest.raises(ValueError, match="fewer `terms`"):
        _ = study.problem
    with pytest.raises(ValueError, match=r"terms is 'every'. Input should be 'all'"):
        Study.read(written(tmp_path / "p.toml", text.replace('"all"', '"every"')))


@pytest.mark.slow
def test_the_trend_of_a_variance_is_found_among_many_latents(key):
    """Var(q | y) is about exp(u) for the u that is read, whose mean is exp(1 / 2)."""
    axes = np.linalg.qr(np.random.default_rng(0).normal(size=(300, 9)))[0].T
    noise = jb.GaussianNoise(std=0.001)
    problem = jb.Problem(lambda x, _: axes[:8] @ x, jb.Normal(np.zeros(300), std=1), noise)
    forecast = jb.Forecast(lambda x: jnp.exp(axes[0] @ x / 2) * (axes[8] @ x), resolution=0.1)
    found = jb.uncertainty(problem, None, key=key, target=forecast)
    assert found.lower[0] <= np.exp(0.25) <= found.upper[0]
    assert found.evaluations < 25_000
