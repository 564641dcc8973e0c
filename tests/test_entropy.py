import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import central_difference, mixture_eig, scalar_eig
from scipy import stats
from scipy.special import logsumexp

import jaxbed as jb

UNIT = jb.GaussianNoise(std=1.0)
NOISE_ENTROPY = 0.5 * np.log(2 * np.pi * np.e)


def mixture_of(means, weights=None, noise=UNIT):
    return jb.Problem(lambda x, scale: scale * x, jb.Samples(means, weights), noise)


def objective(problem, rule, key):
    return jb.eig_objective(problem, key=key, nodes=jb.MonteCarlo(4096), rule=rule)


@pytest.mark.parametrize(("seed", "spread", "offset"), [(0, 1, 0), (1, 1e4, 0), (2, 3, 1e7)])
def test_density_agrees_with_scipy(seed, spread, offset):
    rng = np.random.default_rng(seed)
    y, means = (
        offset + spread * rng.normal(size=(700, 3)),
        offset + spread * rng.normal(size=(1100, 3)),
    )
    root, weights = rng.normal(size=(3, 3)), rng.random(1100) * (np.arange(1100) > 5)
    cov = root @ root.T + np.eye(3)
    terms = stats.multivariate_normal(cov=cov).logpdf(y[:, None] - means)
    ours = jb.gmm_logpdf(y, means, jb.GaussianNoise(cov=cov), weights)
    np.testing.assert_allclose(ours, logsumexp(terms, b=weights / weights.sum(), axis=1), rtol=1e-7)


def test_density_with_relative_noise_and_its_gradient():
    rng = np.random.default_rng(0)
    y, means = rng.normal(size=(40, 2)), rng.normal(size=(30, 2))

    def plain(y, means):
        terms = jax.scipy.stats.norm.logpdf(y[:, None], means, jnp.hypot(0.3, 0.2 * means))
        return jax.nn.logsumexp(terms.sum(-1), axis=1, b=1 / 30).sum()

    def ours(y, means):
        return jb.gmm_logpdf(y, means, jb.GaussianNoise(std=0.3, relative=0.2)).sum()

    results = (jax.tree.leaves(jax.value_and_grad(f, (0, 1))(y, means)) for f in (ours, plain))
    for found, expected in zip(*results, strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-9)


def test_gradient_holds_no_points_by_nodes_array():
    shape = jax.ShapeDtypeStruct((2**15, 10), float)
    gradient = jax.jit(jax.grad(lambda y, means: jb.gmm_logpdf(y, means, UNIT).sum(), (0, 1)))
    assert gradient.lower(shape, shape).compile().memory_analysis().temp_size_in_bytes < 2**28


@pytest.mark.parametrize(
    ("rule", "tolerance"),
    [
        (jb.Sampled(2**16), 0.015),
        (jb.Paired(2**16), 0.006),
        (jb.Product(1024), 1e-5),
        (jb.Mobius(2**14), 1e-5),
        (jb.Grid(64), 1e-7),
    ],
)
def test_rules_agree_with_quadrature_and_differentiate(rule, tolerance, key):
    rng = np.random.default_rng(0)
    means, weights = rng.normal(size=(24, 2)) * [2, 0.7], rng.dirichlet(np.ones(24))
    gain, scale = objective(mixture_of(means, weights), rule, key), np.ones(2)
    value, slope = jax.jit(jax.value_and_grad(gain))(scale)
    assert value == pytest.approx(mixture_eig(means, weights), abs=tolerance)
    assert slope[0] == pytest.approx(float(central_difference(gain, scale, np.eye(2)[0])), rel=1e-5)


@pytest.mark.parametrize("nodes", [jb.MonteCarlo(512), jb.Lattice(509), jb.Sobol(512)])
@pytest.mark.parametrize("rule", [jb.Sampled(2**14), jb.Mobius(2**10)])
@pytest.mark.slow
def test_entropy_under_every_kind_of_node(nodes, rule, key):
    problem = jb.Problem(lambda x, scale: scale * x, jb.Normal(0, std=1), UNIT)
    entropy = jax.value_and_grad(
        lambda s: jb.evidence_entropy(problem, s, key=key, nodes=nodes, rule=rule)
    )
    np.testing.assert_allclose(entropy(2.0), [NOISE_ENTROPY + 0.5 * np.log(5), 0.4], atol=0.08)


def test_sampled_is_unbiased_with_variance_one_over_n(key):
    means, variances = np.array([-2.0, 0.0, 0.5, 4.0]), []
    for n in (16, 256):
        options = {"nodes": jb.MonteCarlo(4), "rule": jb.Sampled(n)}
        entropy = jax.vmap(
            lambda k, o=options: jb.evidence_entropy(mixture_of(means), 1.0, key=k, **o)
        )
        values = entropy(jax.random.split(key, 2000))
        assert abs(values.mean() - scalar_eig(means, 1) - NOISE_ENTROPY) < 4 * stats.sem(values)
        variances.append(values.var())
    assert variances[0] / variances[1] == pytest.approx(16, rel=0.15)


@pytest.mark.parametrize(("offset", "scale"), [(0, 1), (1e6, 1), (-3, 1e-5), (0, 1e7)])
def test_mobius_on_a_gaussian(offset, scale, key):
    cov = scale**2 * np.array([[2, 1, 0], [1, 2, 0.5], [0, 0.5, 1]])
    problem = mixture_of(np.full((1, 3), offset), noise=jb.GaussianNoise(cov=cov))
    value = jb.evidence_entropy(
        problem, 1.0, key=key, nodes=jb.MonteCarlo(1), rule=jb.Mobius(2**16)
    )
    assert value == pytest.approx(stats.multivariate_normal(cov=cov).entropy(), abs=1e-8, rel=0)


def test_product_falls_back_where_it_would_overflow(key):
    value, slope = jax.value_and_grad(objective(mixture_of(np.arange(8.0)), jb.Product(32), key))(
        1e3
    )
    assert (value, slope) == pytest.approx((np.log(8), 0), abs=1e-9)


@pytest.mark.parametrize("rule", [jb.Grid(32), jb.Mobius(64)])
def test_a_rule_that_cannot_resolve_the_mixture_gives_nan(rule, key):
    assert np.isnan(objective(mixture_of(np.arange(8.0)), rule, key)(1e3))


@pytest.mark.parametrize("rule", [jb.Paired(4096), jb.Product(64)])
def test_faint_gain_in_float32(rule, key, single):
    gain = jb.eig_objective(jb.models.darcy(), key=key, nodes=jb.Sobol(256), rule=rule)()
    assert gain.dtype == jnp.float32
    assert gain == pytest.approx(8.04337e-5, rel=0.02)


def test_noise_entropy_enters_value_and_gradient(key):
    noise = jb.GaussianNoise(std=lambda d: 0.5 * d, relative=0.1)
    means = np.linspace(1, 8, 16)
    gain = objective(
        jb.Problem(lambda x, d: d**2 * x, jb.Samples(means), noise), jb.Product(64), key
    )

    def exact(d):
        return scalar_eig(d**2 * means, np.hypot(0.5 * d, 0.1 * d**2 * means))

    expected = exact(1.2), central_difference(exact, 1.2, 1, 1e-4)
    assert jax.value_and_grad(gain)(1.2) == pytest.approx(expected, rel=1e-4)


def test_strict_promotion_and_nested_transforms(key):
    problem = jb.Problem(lambda x, t: x[0] * jnp.exp(-x[1] * t), jb.Uniform([1, 0.1], [2, 1]), UNIT)
    times = jnp.array([[1.0, 2.0], [0.5, 3.0]])
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        gain = jb.eig_objective(problem, key=key, nodes=jb.Sobol(64))
        slopes = jax.jit(jax.vmap(jax.grad(gain)))(times)
    np.testing.assert_allclose(slopes[1], jax.jacfwd(gain)(times[1]), rtol=1e-9)
