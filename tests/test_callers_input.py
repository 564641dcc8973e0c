"""What a caller hands over is copied, followed when it changes, and checked."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.ndimage import map_coordinates
from oracles import gaussian_eig

import jaxbed as jb
from jaxbed._base.arrays import as_design
from jaxbed._base.blocks import over_runs
from jaxbed._runtime.model import Model

UNIT, PRIOR = jb.GaussianNoise(std=1.0), jb.Normal(np.zeros(3), std=[1, 2, 3])


def test_no_array_of_the_caller_is_borrowed(key):
    given = []

    def own(values):
        given.append(np.array(values))
        return given[-1]

    problem = jb.Problem(lambda x, d: x * d, jb.Normal(own([0.0]), std=own([1.0])), UNIT)
    mesh = jb.fem.Mesh(own([[0.0, 0], [1, 0], [0, 1]]), own([[0, 1, 2]]), {"a": own([[0, 1]])})
    made = [
        jb.condition(problem, own([1.0]), own([2.0]), key=key).prior,
        jb.Uniform(own([0.0]), own([1.0])),
        jb.LogNormal(own([0.0, 1]), cov=own(np.eye(2))),
        jb.Samples(own([1.0, 2]), own([0.5, 0.5])),
        jb.GaussianNoise(cov=own(np.eye(2)), relative=own([0.1, 0.2])),
        jb.ExponentialCov(own([1.0, 2]), 1.0),
        jb.Box(own([0.0]), own([1.0])),
        jb.Sensors(1, fixed=own([[0.5, 0.5]])),
        jb.Lattice(8, vector=own([1, 3])),
        [mesh.points, mesh.cells, mesh.boundaries],
    ]
    before = [np.array(leaf) for leaf in jax.tree.leaves(made) if hasattr(leaf, "shape")]
    for array in given:
        array += 7
    after = [leaf for leaf in jax.tree.leaves(made) if hasattr(leaf, "shape")]
    for old, new in zip(before, after, strict=True):
        np.testing.assert_array_equal(old, new)


SETTINGS = {"quiet": 0.2, "gain": np.ones(1)}


def noise_std(design):
    return 0.3 + 4 * jnp.abs(design - SETTINGS["quiet"])


def unchanged(x, design):
    return x + 0 * design


def inside_a_jit(x, design):
    gain = SETTINGS["gain"]
    return jax.jit(lambda x: gain * x)(x)


def scaled(u):
    return SETTINGS["gain"] * jax.scipy.special.ndtri(u)


def test_a_search_follows_its_noise(key, monkeypatch):
    problem = jb.Problem(unchanged, jb.Normal(0, std=1), jb.GaussianNoise(std=noise_std))
    for quiet in (0.2, 0.8):
        monkeypatch.setitem(SETTINGS, "quiet", quiet)
        best = jb.optimize(problem, jb.Box(0, 1), key=key, starts=2, nodes=jb.Sobol(64))
        assert best.design == pytest.approx(quiet, abs=0.02)


@pytest.mark.parametrize(
    "problem",
    [
        jb.Problem(inside_a_jit, jb.Normal(0, std=1), UNIT),
        jb.Problem(unchanged, jb.Transformed(scaled, 1), UNIT),
    ],
)
def test_eig_follows_the_arrays_that_a_function_reads(problem, key, monkeypatch):
    for gain in (1.0, 3.0):
        monkeypatch.setitem(SETTINGS, "gain", np.full(1, gain))
        assert jb.eig(problem, 0.0, key=key).eig == pytest.approx(0.5 * np.log1p(gain**2), rel=0.01)


@pytest.mark.parametrize(
    ("forward", "good", "bad"),
    [
        (lambda x, d: x[d], [0], [7]),
        (lambda x, d: jnp.sin(x)[d], [0, -3], [1, 3]),
        (lambda x, d: (2 * x)[d], [0], [-4]),
        (lambda x, d: (2 * x)[d], 2, 3),
        (lambda x, d: (2 * x)[d[0]], [2], [3]),
        (lambda x, d: jnp.where(d >= 0, x[d], 0), [2], [3]),
        (lambda x, d: jnp.outer(x, x)[d[:, 0], d[:, 1] - 1], [[2, 3]], [[0, 4]]),
        (lambda x, d: jax.jit(lambda x, d: x[d["at"]])(x, d), {"at": [2]}, {"at": [3]}),
        (lambda x, d: jax.lax.map(lambda k: x[k], d), [0, 1], [0, 5]),
        (lambda x, d: x[jnp.round(d).astype(int)], [1.2], [6.1]),
    ],
)
def test_an_index_out_of_range_in_any_design(forward, good, bad, key):
    problem = jb.Problem(forward, PRIOR, UNIT)
    for attempt in (
        lambda: jb.compare(problem, [good, bad], key=key),
        lambda: jb.condition(problem, bad, [0.0], key=key),
    ):
        with pytest.raises(ValueError, match=r"axis of size 3 .*out of bounds"):
            attempt()
    assert Model(forward, PRIOR, as_design(good)).source.check_indices(as_design(good)) == ()


@pytest.mark.parametrize(
    ("forward", "slopes"),
    [
        (lambda x, d: jnp.where(d < 3, x[d], 0), [[0, 0, 1], [0, 0, 0]]),
        (lambda x, d: x[d] * (d < 3), [[0, 0, 1], [0, 0, 0]]),
        (lambda x, d: x.at[d].get(mode="fill", fill_value=0), [[0, 0, 1], [0, 0, 0]]),
        (lambda x, d: map_coordinates(x, [d - 0.5], order=1), [[0, 0.5, 0.5], [0, 0, 0.5]]),
    ],
)
def test_a_read_out_of_range_that_is_masked_is_right(forward, slopes, key):
    problem = jb.Problem(forward, jb.Normal(np.zeros(3), std=1), UNIT)
    truth = gaussian_eig(np.array(slopes), np.eye(3), np.eye(2))
    assert jb.eig(problem, [2, 3], key=key).eig == pytest.approx(truth, rel=1e-6)


def test_independent_solves_in_one_model_are_not_batched_into_a_deadlock(key):
    def forward(x, _):
        return jnp.stack([jnp.linalg.solve(k * jnp.eye(3), x) for k in (1, 2, 4)]).ravel()

    batched = jax.make_jaxpr(lambda rows: over_runs(lambda x: forward(x, None), rows))
    assert [own.primitive.name for own in batched(np.ones((8, 3))).eqns] == ["scan"]
    found = jb.eig(jb.Problem(forward, jb.Normal(np.zeros(3), std=1), UNIT), key=key)
    assert found.eig == pytest.approx(1.5 * np.log(2 + 1 / 4 + 1 / 16))


def test_indices_of_the_noise_and_of_writes(key):
    noise = jb.GaussianNoise(std=lambda d: jnp.array([1.0, 2.0])[d])
    with pytest.raises(ValueError, match="The noise uses the index 2"):
        jb.eig(jb.Problem(lambda x, d: x[d], PRIOR, noise), [2], key=key)
    with pytest.warns(jb.AccuracyWarning, match="index 3 .*drops a write"):
        jb.eig(jb.Problem(lambda x, d: x * jnp.zeros(3).at[d].set(1), PRIOR, UNIT), [0, 3], key=key)


def test_a_smooth_covariance_in_single_precision(key, single):
    s = np.linspace(0, 1, 50)
    cov = np.exp(-0.5 * (s[:, None] - s) ** 2 / 0.2**2) + 1e-7 * np.eye(50)
    problem = jb.Problem(lambda x, _: x[5::20], jb.Normal(0, cov=cov), jb.GaussianNoise(std=0.1))
    truth = gaussian_eig(np.eye(50)[5::20], cov, 0.01 * np.eye(3))
    assert jb.eig(problem, key=key).eig == pytest.approx(truth, rel=1e-3)
    with pytest.raises(ValueError, match="cov is too close to singular for float32"):
        jb.GaussianNoise(cov=cov)
