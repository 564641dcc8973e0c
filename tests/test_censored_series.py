"""Correlated readings with a limit, against the multivariate normal that they are cut from."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.special import log_softmax

import jaxbed as jb
from jaxbed._io.distributions import likelihood_of


def test_far_from_the_limit_it_is_the_files_correlated_noise():
    settings, times = {"std": 0.3, "relative": 0.1, "correlation_time": 2.0}, [0.0, 0.5, 3.0]
    sensors, rng = np.zeros((2, 2)), np.random.default_rng(0)
    plain = likelihood_of("gaussian", settings, times=times).at(sensors)
    series = likelihood_of("gaussian", settings | {"low": -50.0}, times=times).at(sensors)
    outputs, vectors = rng.normal(size=(5, 6)), rng.normal(size=(5, 6, 2))
    y = series._sample(rng, outputs)
    laws = [stats.multivariate_normal(own, plain.cov + np.diag(0.1 * own) ** 2) for own in outputs]
    expected = [law.logpdf(own) for law, own in zip(laws, y, strict=True)]
    for kind in (np.asarray, jnp.asarray):
        np.testing.assert_allclose(series._log_prob(kind(y), kind(outputs)), expected, rtol=1e-9)
        for method, arguments in [("_whiten", (outputs, vectors)), ("_residual", (y, outputs))]:
            found = getattr(series, method)(*map(kind, arguments))
            np.testing.assert_allclose(found, getattr(plain, method)(*arguments), atol=1e-9)
    kept = [0, 2, 3, 5]
    found, expected = (
        own._of_outputs(kept)._log_prob(y[:, kept], outputs[:, kept]) for own in (series, plain)
    )
    np.testing.assert_allclose(found, expected, rtol=1e-9)


def test_without_correlation_it_is_censored_noise():
    noise, limits = jb.GaussianNoise(std=0.5, relative=0.2), {"low": -0.3, "high": [1, np.inf, 2]}
    series, alone = jb.CensoredSeries(noise, 0.0, **limits), jb.Censored(noise, **limits)
    outputs = np.random.default_rng(0).normal(size=(200, 3))
    y = series._sample(np.random.default_rng(1), outputs)
    np.testing.assert_allclose(series._log_prob(y, outputs), alone._log_prob(y, outputs))


def exact_log_probs(y, outputs, rho, low, nodes=40):
    """For (data, readings) and (nodes, readings), by quadrature over each error below the limit."""
    roots, weights = np.polynomial.legendre.leggauss(nodes)
    logs = np.zeros((len(y), len(outputs)))
    for row, datum in zip(logs, y, strict=True):
        before, mass, link = np.zeros((len(outputs), 1)), np.ones((len(outputs), 1)), 0.0
        for reading, output in zip(datum, outputs.T, strict=True):
            errors, widths = (reading - output)[:, None], 1.0
            if reading <= low:
                top = np.minimum(errors, 6)
                bottom = np.minimum(top - 2, -6)
                errors = bottom + (top - bottom) * (1 + roots) / 2
                widths = weights * (top - bottom) / 2
            z = (errors[:, :, None] - link * before[:, None]) / np.sqrt(1 - link**2)
            kernel = np.exp(-0.5 * z**2) / np.sqrt(2 * np.pi * (1 - link**2))
            before, mass, link = errors, widths * np.einsum("nab,nb->na", kernel, mass), rho
        row[:] = np.log(mass.sum(axis=1) + 1e-300)
    return logs


LEVELS = stats.norm.ppf((np.arange(6) + 0.5) / 6)


def exact_eig(slopes, rho, low):
    """For x on equally likely levels: many data under the filter, and few for what it misses."""
    outputs, lags = LEVELS[:, None] * slopes, np.arange(len(slopes))
    normals = stats.norm.ppf(stats.qmc.Sobol(len(slopes), rng=0).random(2**12))
    errors = normals @ np.linalg.cholesky(rho ** np.abs(lags[:, None] - lags)).T
    y = np.maximum(outputs[None] + errors[:, None], low).reshape(-1, len(slopes))
    noise = jb.CensoredSeries(jb.GaussianNoise(std=1.0), rho, low=low)
    filtered = log_softmax(noise._log_prob(y[:, None], outputs[None]), axis=1)
    few = 64 * len(LEVELS)
    exact = log_softmax(exact_log_probs(y[:few], outputs, rho, low), axis=1)
    missed = np.sum(np.exp(exact) * (exact - filtered[:few]), axis=1).mean()
    own = np.einsum("nkk->nk", filtered.reshape(-1, len(LEVELS), len(LEVELS))).mean()
    return np.log(len(LEVELS)) + own + missed, missed


@pytest.mark.parametrize(
    ("slopes", "rho", "low", "allowed"),
    [
        ([1.0, -1] * 6, 0.5, 1.0, 0.0002),
        ([1.0] * 6, 0.9, 0.0, 0.004),
        ([1.0, -1] * 3, 0.9, 1.0, 0.004),
        ([1.0] * 12, 0.97, 0.0, 0.004),
    ],
)
def test_the_filter_loses_few_nats(slopes, rho, low, allowed):
    assert exact_eig(np.array(slopes), rho, low)[1] < allowed


@pytest.mark.slow
def test_the_gain_is_that_of_the_exact_law(key):
    slopes, noise = np.array([1.0, 2, 3, 2, 1]), jb.GaussianNoise(std=1.0)
    noise = jb.CensoredSeries(noise, 0.8, low=0.5)
    problem = jb.Problem(lambda x, slopes: x * slopes, jb.Samples(LEVELS[:, None]), noise)
    found = jb.eig(problem, slopes, key=key)
    assert found.lower <= exact_eig(slopes, 0.8, 0.5)[0] <= found.upper


@pytest.mark.slow
def test_at_a_high_gain_it_agrees_with_the_closed_form(key):
    slopes, rho = np.random.default_rng(0).normal(size=(6, 4)) * 30, 0.7
    noise = jb.CensoredSeries(jb.GaussianNoise(std=1.0), rho, low=-1e4)
    problem = jb.Problem(lambda x, _: slopes @ x, jb.Normal(np.zeros(4), std=1.0), noise)
    cov = rho ** np.abs(np.subtract.outer(np.arange(6), np.arange(6)))
    exact = np.linalg.slogdet(np.eye(4) + slopes.T @ np.linalg.solve(cov, slopes))[1] / 2
    found = jb.eig(problem, key=key)
    assert found.converged
    assert found.lower <= exact <= found.upper


def test_draws_on_the_device_have_the_law_of_those_on_the_host(key):
    series = jb.CensoredSeries(jb.GaussianNoise(std=1.0), 0.8, low=0.0, high=1.5)
    outputs = np.tile([0.0, 0.5, 1.0], (8000, 1))
    on_host = series._sample(np.random.default_rng(0), outputs)
    on_device = np.asarray(series._sample(key, jnp.asarray(outputs)))
    np.testing.assert_allclose(np.cov(on_device.T), np.cov(on_host.T), atol=0.02)
    np.testing.assert_allclose(np.mean(on_device == 0, 0), stats.norm.cdf(-outputs[0]), atol=0.02)


def test_bad_settings_are_refused():
    with pytest.raises(ValueError, match="between 0 and 1"):
        jb.CensoredSeries(jb.GaussianNoise(std=1.0), 1.2, low=0.0)
    with pytest.raises(ValueError, match="not between sensors"):
        likelihood_of("gaussian", {"std": 1.0, "low": 0.0, "correlation_length": 2.0})
