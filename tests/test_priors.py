import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxbed as jb

COV = np.array([[2.0, -1.0], [-1.0, 3.0]])


def draw(prior, key):
    return np.asarray(jax.vmap(prior.from_cube)(jb.Sobol(4096).points(key, prior.dim)))


@pytest.mark.parametrize(
    ("prior", "law"),
    [
        (jb.Uniform(-1, 3), stats.uniform(-1, 4)),
        (jb.Normal(2, std=3), stats.norm(2, 3)),
        (jb.LogNormal(1, std=0.5), stats.lognorm(0.5, scale=np.e)),
        (jb.Transformed(lambda u: -jnp.log1p(-u), 1), stats.expon()),
    ],
)
def test_marginals(prior, law, key):
    assert stats.kstest(draw(prior, key)[:, 0], law.cdf).statistic < 1e-3


def test_a_product_keeps_order_covariance_and_weights(key):
    prior = jb.Independent(jb.Samples([0.0, 3.0], [2, 1]), jb.Normal([5, 6], cov=COV))
    x = draw(prior, key)
    np.testing.assert_allclose(x.mean(axis=0), [1, 5, 6], atol=2e-3)
    np.testing.assert_allclose(np.cov(x.T)[1:], np.c_[[0, 0], COV], atol=0.02)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: jb.Uniform([0, 2], [1, 1]), "low < high"),
        (lambda: jb.Uniform([0, 0], [1, 1, 1]), "one length"),
        (lambda: jb.Uniform(0, np.inf), "finite"),
        (lambda: jb.Normal(0), "exactly one"),
        (lambda: jb.Normal(0, std=-1), "positive"),
        (lambda: jb.Normal([0, 0], cov=[[1, 2], [2, 1]]), "positive definite"),
        (lambda: jb.Samples([1, 2], [1, -1]), "negative"),
        (lambda: jb.GaussianNoise(std=-0.1), "positive"),
        (lambda: jb.GaussianNoise(std=0), "positive"),
        (lambda: jb.GaussianNoise(std=1, cov=[[1]]), "exactly one"),
        (lambda: jb.GaussianNoise(cov=[[1, 1], [1, 1]]), "positive definite"),
        (lambda: jb.GaussianNoise(cov=[[1, 0], [0.5, 1]]), "symmetric"),
        (lambda: jb.Problem(np.sin, jb.Uniform(0, 1), 0.1), "GaussianNoise"),
    ],
)
def test_bad_input(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_exponential_cov():
    cov = jb.ExponentialCov(2.0, 10.0, nugget=0)([[0, 0], [3, 4]])
    np.testing.assert_allclose(cov, 4 * np.exp(-0.5 * (1 - np.eye(2))))
    slope = jax.grad(lambda points: jb.ExponentialCov(1.0, 1.0)(points).sum())(jnp.ones((2, 2)))
    assert np.isfinite(slope).all()
