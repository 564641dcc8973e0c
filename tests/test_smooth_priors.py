"""`Distribution` against SciPy's quantiles, and `Fitted` against what its draws came from."""

import jax
import numpy as np
import pytest
from oracles import gaussian_eig
from scipy import stats

import jaxbed as jb

LAWS = [
    stats.gamma(2),
    stats.gamma(0.3, scale=50),
    stats.beta(4, 96),
    stats.t(2, 10, 0.1),
    stats.weibull_max(1.5),
    stats.truncnorm(-1, 3),
    stats.lognorm(2.0),
]


@pytest.mark.parametrize("law", LAWS, ids=lambda law: law.dist.name)
def test_quantiles_and_their_slopes_far_into_the_tails(law):
    prior, z = jb.Distribution(law), np.linspace(-6, 6, 97) + 0.003
    x, slopes = jax.jit(jax.vmap(jax.value_and_grad(lambda z: prior.from_latent(z[None])[0])))(z)
    exact = np.where(z < 0, law.ppf(stats.norm.cdf(z)), law.isf(stats.norm.sf(z)))
    np.testing.assert_allclose(x, exact, rtol=1e-5, atol=1e-7 * np.diff(law.interval(0.5))[0])
    np.testing.assert_allclose(slopes, stats.norm.pdf(z) / law.pdf(exact), rtol=2e-3)


@pytest.mark.parametrize("law", [stats.beta(0.5, 2), stats.beta(0.5, 3), stats.betaprime(0.5, 2)])
def test_quantiles_that_scipy_misses_in_a_tail_spoil_no_others(law):
    z = np.linspace(-5, 5, 41)
    x = jax.vmap(jb.Distribution(law).from_latent)(z[:, None])[:, 0]
    np.testing.assert_allclose(stats.norm.ppf(law.cdf(x)), z, atol=1e-4)


def test_quantiles_that_are_out_of_order_in_the_bulk_are_refused():
    class Broken(type(stats.logistic)):
        def _ppf(self, q):
            return np.where(abs(q - 0.3) < 0.01, -30, super()._ppf(q))

    with pytest.raises(ValueError, match="out of order"):
        jb.Distribution(Broken()())


def test_both_interfaces_and_arrays_of_parameters():
    prior = jb.Independent(stats.Normal(mu=3.0, sigma=2.0), stats.expon(scale=[1, 10]))
    expected = [stats.norm(3, 2).ppf(0.9), *stats.expon(scale=[1, 10]).ppf([0.5, 0.2])]
    np.testing.assert_allclose(prior.from_cube(np.array([0.9, 0.5, 0.2])), expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("law", "message"),
    [
        (stats.poisson(3), "Samples"),
        (stats.gamma, "parameters"),
        (stats.gamma(-1), "parameters"),
        (stats.multivariate_normal([0, 0]), "one variable"),
    ],
)
def test_what_is_no_continuous_distribution(law, message):
    with pytest.raises(ValueError, match=message):
        jb.Distribution(law)


def test_fitted_keeps_margins_and_dependence():
    rng = np.random.default_rng(0)
    z = rng.multivariate_normal([0, 0], [[1, -0.7], [-0.7, 1]], 4000)
    laws = stats.gamma(2), stats.t(5, 100, 3)
    draws = np.column_stack([law.ppf(u) for law, u in zip(laws, stats.norm.cdf(z.T), strict=True)])
    prior = jb.Fitted({"rate": draws[:, 0], "level": draws[:, 1]})
    x = np.asarray(jax.vmap(lambda w: prior.from_latent(w))(rng.standard_normal((20000, 2))))
    assert x[:, 0].min() > 0
    assert all(
        stats.kstest(own, law.cdf).statistic < 0.025 for own, law in zip(x.T, laws, strict=True)
    )
    assert stats.spearmanr(x).statistic == pytest.approx(stats.spearmanr(z).statistic, abs=0.015)


def test_fitted_has_no_ceiling_and_takes_weights(key):
    draws = np.random.default_rng(0).normal(0, 1.5, (3000, 3))
    prior = jb.Fitted(draws, stats.norm.pdf(draws).prod(1) / stats.norm.pdf(draws, 0, 1.5).prod(1))
    estimate = jb.eig(jb.Problem(lambda x, _: x, prior, jb.GaussianNoise(std=1e-3)), key=key)
    truth = gaussian_eig(np.eye(3), np.eye(3), 1e-6 * np.eye(3))
    assert estimate.eig == pytest.approx(truth, rel=0.01)


@pytest.mark.parametrize("shape", ["two modes", "a curved ridge", "two modes in a pair"])
def test_fitted_warns_of_what_it_cannot_fit(shape):
    rng = np.random.default_rng(0)
    (a, b), side = rng.standard_normal((2, 2000)), rng.choice([-1, 1], 2000)
    draws = {
        "two modes": [a + 8 * side, b],
        "a curved ridge": [a, a**2 + 0.3 * b],
        "two modes in a pair": [a + 3 * side, b + 3 * side],
    }[shape]
    with pytest.warns(jb.AccuracyWarning, match="held-out"):
        jb.Fitted(np.transpose(draws))


def two_normals(share):
    parts = [stats.Normal(mu=-10, sigma=0.1), stats.Normal(mu=10, sigma=0.1)]
    return stats.Mixture(parts, weights=[share, 1 - share])


GAPS = {
    "two normals": two_normals(0.3),
    "a rare one": two_normals(0.001),
    "a histogram": stats.rv_histogram(([3, 0, 1, 0, 0, 7], np.arange(7.0))),
}


@pytest.mark.parametrize("is_double", [True, False])
@pytest.mark.parametrize("name", GAPS)
def test_no_mass_falls_into_a_gap(name, is_double):
    law, shares = GAPS[name], (np.arange(200_000) + 0.5) / 200_000
    with jax.enable_x64(is_double):
        prior = jb.Distribution(law)
        x = np.asarray(jax.jit(jax.vmap(prior.from_latent))(stats.norm.ppf(shares)[:, None]), float)
    assert np.mean(law.pdf(x) < 1e-9) <= 1e-5
    np.testing.assert_allclose(law.cdf(x[:, 0]), shares, atol=2e-5)


def test_the_gain_of_two_separate_modes(key):
    problem = jb.Problem(
        lambda x, _: x, jb.Distribution(two_normals(0.2)), jb.GaussianNoise(std=0.1)
    )
    found = jb.eig(problem, key=key)
    assert found.lower <= stats.entropy([0.2, 0.8]) + np.log(2) / 2 <= found.upper


@pytest.mark.parametrize("law", LAWS, ids=lambda law: law.dist.name)
def test_smooth_laws_keep_the_even_knots(law):
    assert jb.Distribution(law)._quantiles.knots is None


def test_fitted_warns_if_it_loses_a_fixed_sum():
    rng = np.random.default_rng(0)
    shares, other = rng.dirichlet([6, 9, 12], 2000), rng.gamma(3, size=2000)
    with pytest.warns(jb.AccuracyWarning, match="among the parameters 1, 2, 3, as"):
        jb.Fitted(np.column_stack([other, shares.round(6)]))
    # A parameter in other units is a relation that it keeps.
    x = jb.Fitted(np.column_stack([other, 1000 * other])).from_cube(np.array([0.9, 0.3]))
    np.testing.assert_allclose(x[1], 1000 * x[0], rtol=1e-3)


@pytest.mark.parametrize("concentrations", [[1, 1, 1], [0.3, 5, 2, 0.5], [40, 2]])
def test_dirichlet_has_scipys_margins_and_covariance(concentrations):
    prior, law = jb.Dirichlet(concentrations), stats.dirichlet(concentrations)
    w = stats.norm.ppf(stats.qmc.Sobol(prior.dim, seed=0).random(2**13))
    x = np.asarray(jax.vmap(prior.from_latent)(w))
    for shares, own in zip(x.T, concentrations, strict=True):
        assert stats.kstest(shares, stats.beta(own, sum(concentrations) - own).cdf).statistic < 5e-3
    np.testing.assert_allclose(np.cov(x.T), law.cov(), atol=0.01 * law.var().max())
    np.testing.assert_allclose(prior._latents_of(x, None), w, atol=1e-3)
    assert np.isnan(prior._latents_of(1.1 * x[:5], None)).all()


@pytest.mark.parametrize("concentrations", [1, [2], [1, 0], [1, np.nan], [[1, 1], [1, 1]]])
def test_what_is_no_dirichlet(concentrations):
    with pytest.raises(ValueError, match=r"Dirichlet takes|concentrations"):
        jb.Dirichlet(concentrations)


@pytest.mark.slow
def test_counts_of_classes_add_to_the_concentrations(key):
    problem = jb.Problem(lambda x, _: x, jb.Dirichlet([1, 2, 0.5]), jb.Multinomial(9))
    after, law = jb.condition(problem, None, [5, 0, 4], key=key).prior, stats.dirichlet([6, 2, 4.5])
    np.testing.assert_allclose([after.mean, after.std], [law.mean(), law.var() ** 0.5], atol=3e-3)
    with pytest.raises(ValueError, match="only the first shares"):
        jb.eig(problem, key=key, target=[1])
