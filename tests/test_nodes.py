import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from commands import written
from scipy import stats

import jaxbed as jb
from jaxbed._nodes import sobol
from jaxbed._nodes.noise import SobolNoise
from jaxbed._nodes.stream import Stream
from jaxbed._nodes.vectors import default_vector, read_vector


def worst_case_error(vector, n, weights):
    x = np.arange(n)[:, None] * np.array(vector) % n / n
    return np.prod(1 + weights[: len(vector)] * (x**2 - x + 1 / 6), axis=1).mean() - 1


@pytest.mark.parametrize("n", [31, 64, 101, 128])
def test_construction_agrees_with_brute_force(n):
    weights = np.random.default_rng(n).uniform(0.1, 2, 5)
    vector = jb.lattice_vector(n, 5, weights=weights).tolist()
    for j in range(1, 5):
        options = [z for z in range(1, n // 2 + 1) if math.gcd(z, n) == 1 and z not in vector[:j]]
        best = min(worst_case_error([*vector[:j], z], n, weights) for z in options)
        assert worst_case_error(vector[: j + 1], n, weights) == pytest.approx(best, rel=1e-9)


def test_default_vector_does_not_stall():
    weights, vector = 1 / np.arange(1.0, 1001) ** 2, default_vector()[:1000]
    errors = [worst_case_error(vector, 2**power, weights) ** 0.5 for power in range(4, 13)]
    assert max(np.diff(np.log2(errors))) < -0.55


@pytest.mark.parametrize("n", [2**20, 1048573])
def test_lattice_is_exact_in_float32(n, key, single):
    vector = np.array([1, 433461, 315689])
    points = np.asarray(jb.Lattice(n, vector=vector).points(key, 3), float)
    steps = np.rint((points - points[0]) * n).astype(np.int64) % n
    assert len(np.unique(steps[:, 0])) == n
    np.testing.assert_array_equal(steps, steps[:, :1] * vector % n)
    assert 0 < points.min() < points.max() < 1


def test_tent_folds_the_same_lattice(key):
    plain, folded = (jb.Lattice(64, tent=tent).points(key, 5) for tent in (False, True))
    np.testing.assert_allclose(folded, 1 - np.abs(2 * plain - 1), atol=1e-9)


@pytest.mark.parametrize("nodes", [jb.MonteCarlo(8), jb.Sobol(8), jb.Lattice(8), jb.Lattice(7)])
def test_each_point_is_uniform(nodes, key):
    points = jax.vmap(lambda key: nodes.points(key, 3))(jax.random.split(key, 2000))
    assert stats.kstest(points[:, 5, 2], "uniform").pvalue > 1e-3


def test_sobol_points_are_a_net(key):
    points = np.asarray(jb.Sobol(256).points(key, 2))
    for columns in (1, 4, 16, 256):
        assert len(np.unique((points * [columns, 256 // columns]).astype(int), axis=0)) == 256


@pytest.mark.parametrize(
    "text", ["1 1\n2 19\n3 27\n", "1\r\n19\r\n27", "# by us\n3 # dim\n64 # points\n1\n19\n27\n"]
)
def test_three_forms_of_vector(text, tmp_path, key):
    read = jb.Lattice(64, vector=written(tmp_path / "z.txt", text))
    np.testing.assert_array_equal(
        read.points(key, 3), jb.Lattice(64, vector=[1, 19, 27]).points(key, 3)
    )


def test_published_vectors(published):
    plain, _ = read_vector(published / "exod2_base2_m13.txt")
    commented, limit = read_vector(published / "mps.exod2_base2_m13.txt")
    np.testing.assert_array_equal(plain, commented)
    assert (len(plain), limit) == (600, 2**13)
    assert len(read_vector(published / "lattice-32001-1024-1048576.3600")[0]) == 3600


def test_bad_sizes_and_vectors(key, tmp_path):
    with pytest.raises(ValueError, match="512 and 1024, or the primes 997 and 1009"):
        jb.Lattice(1000)
    with pytest.raises(ValueError, match="512 or 1024"):
        jb.Sobol(1000)
    with pytest.raises(ValueError, match="2 components"):
        jb.Lattice(16, vector=[1, 7]).points(key, 3)
    with pytest.raises(ValueError, match="cut short"):
        jb.Lattice(16, vector=written(tmp_path / "z", "5\n64\n1\n19\n"))


def test_the_stored_sobol_directions_are_scipys():
    np.testing.assert_array_equal(
        sobol.directions(sobol.STORED_DIM, 16), sobol.directions_from_scipy(sobol.STORED_DIM, 16)
    )


def test_a_stream_is_the_same_in_small_takes_and_on_the_device():
    small, large = (Stream(64, np.random.default_rng(0)) for _ in range(2))
    pieces = np.vstack([small.take(1024) for _ in range(9)])
    np.testing.assert_allclose(large.take(9216), pieces, atol=1e-12)


def test_sobol_noise_is_standard_normal_and_independent_between_rounds():
    noise = SobolNoise.beside(2, 8, 3, np.random.default_rng(0))
    rounds = jnp.arange(20_000, dtype=jnp.uint32)
    draws = np.asarray(noise.at(jnp.full((len(rounds), 8), 5, jnp.uint32), rounds))
    draws = draws.reshape(len(rounds), -1)
    assert stats.kstest(draws.ravel(), "norm").pvalue > 1e-3
    correlations = np.corrcoef(np.hstack([draws[1:], draws[:-1]]).T) - np.eye(48)
    assert np.abs(correlations).max() < 4.5 / np.sqrt(len(rounds))
