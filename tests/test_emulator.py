"""The regression itself, apart from any interval."""

import jax
import numpy as np
import pytest
from few_runs import hidden_rows, twisted
from scipy import stats

import jaxbed as jb
from jaxbed._emulator import emulator, process
from jaxbed._emulator.warp import normalising
from jaxbed._nodes.stream import Stream
from jaxbed._runtime.draws import parameters_at

X = np.random.default_rng(0).standard_normal((700, 5))
ROWS = hidden_rows(5, 3)


def centimetres(values):
    return values / 0.01


def error_of(function, x=X, count=200):
    """At new points, in units of each output's spread."""
    outputs = function(x)
    fit = emulator.fitted(x[:count], outputs[:count], centimetres)
    return np.sqrt(np.mean((fit(x[count:]) - outputs[count:]) ** 2, axis=0)) / outputs.std(axis=0)


@pytest.mark.parametrize(
    ("function", "most"),
    [
        (lambda x: 1e6 + x @ ROWS.T, 1e-4),
        (lambda x: twisted(x) @ ROWS.T, 0.1),
        # A logarithm straightens these, whichever way they are skewed.
        (lambda x: np.exp(x @ ROWS.T), 1e-2),
        (lambda x: -np.exp(x @ ROWS.T), 1e-2),
        # It bends along one direction, which is no parameter's own.
        (lambda x: np.sin(x @ np.full((5, 1), 0.8)), 0.03),
    ],
    ids=["offset", "twisted", "positive", "negative", "ridge"],
)
def test_new_runs_are_predicted(function, most):
    assert error_of(function).max() < most


def test_skewed_parameters_are_straightened():
    assert error_of(lambda x: np.log(x) @ ROWS.T, 1e-6 * np.exp(2 * X)).max() < 1e-3


def test_plain_parameters_are_left_straight():
    points = np.column_stack([20 + X[:, 0], stats.norm.cdf(X[:, 1]), X[:, 2] > 1, np.ones(700)])
    features = normalising(points)(points)
    for k in range(3):
        np.testing.assert_allclose(features[:, k], stats.zscore(points[:, k]), atol=1e-8)
    assert not features[:, 3].any()


def test_a_constant_output_comes_back_and_none_runs_away():
    outputs = np.column_stack([np.full(200, 7.0), np.exp(4 * X[:200, 0])])
    far = emulator.fitted(X[:200], outputs, centimetres)(30 * X[200:])
    np.testing.assert_allclose(far[:, 0], 7.0)
    assert np.abs(far[:, 1]).max() <= 4.01 * outputs[:, 1].max()


@pytest.mark.parametrize("most_products", [0, 2**22])
@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_jax_agrees_with_numpy_and_its_jacobian_with_differences(mode, most_products, monkeypatch):
    monkeypatch.setattr(emulator, "_MOST_PRODUCTS", most_products)
    fit = emulator.fitted(X[:100], np.exp(twisted(X[:100]) @ ROWS.T), centimetres)
    x, steps, on_device = X[300], 1e-4 * np.eye(5), jax.device_put(fit)
    np.testing.assert_allclose(on_device(x), fit(x[None])[0], rtol=1e-6)
    differences = (fit(x + steps) - fit(x - steps)).T / 2e-4
    np.testing.assert_allclose(mode(lambda x: on_device(x))(x), differences, rtol=1e-3, atol=1e-4)


def test_leaving_one_out_is_a_refit():
    kernel, values = process.first_kernel(X[:40], X[:40] @ ROWS.T), np.sin(X[:40, :2])
    weights = np.linalg.solve(kernel(X[1:40], X[1:40]) + kernel.nugget * np.eye(39), values[1:])
    missed = values[0] - kernel(X[:1], X[1:40])[0] @ weights
    np.testing.assert_allclose((process.leave_one_out(kernel, X[:40]) @ values)[0], missed, 1e-6)


@pytest.mark.parametrize("count", [96, 700])
def test_nothing_of_a_fold_reaches_its_own_emulator(count):
    outputs, folds = twisted(X[:count]) @ ROWS.T, np.arange(count) % 8
    spoilt = np.where(folds[:, None] == 3, -50 * np.exp(outputs), outputs)
    first, second = (
        emulator.CrossValidation.of(X[:count], own, folds, centimetres).predictions
        for own in (outputs, spoilt)
    )
    np.testing.assert_array_equal(first[folds == 3], second[folds == 3])
    assert np.abs(first - second)[folds == 4].max() > 0.1


@pytest.mark.parametrize(
    "prior",
    [
        lambda: jb.Normal([1, 2], cov=[[2, 1], [1, 3]]),
        lambda: jb.LogNormal([0, -9], std=[1, 0.1]),
        lambda: jb.Independent(jb.Uniform(-3, 8), stats.gamma(2), stats.t(3)),
        lambda: jb.Transformed(lambda u: jax.numpy.stack([100 ** u[0], u[0] + u[1] ** 2]), 2),
        lambda: jb.Fitted(np.exp(X[:, :2] @ [[1, 0.5], [0, 1]])),
    ],
)
def test_latents_are_found_from_parameters(prior):
    prior = prior()
    w = Stream(prior.dim, np.random.default_rng(0)).take(64)
    found = prior._latents_of(x := parameters_at(prior, w), None)
    np.testing.assert_allclose((parameters_at(prior, found) - x) / x.std(axis=0), 0, atol=1e-3)
    # Where the map is flat, x says little of its latent.
    assert np.quantile(np.abs(found - w), 0.95) < 1e-3


def test_an_undershoot_that_the_tuning_never_met_leaves_no_spike():
    """The first 256 runs choose a logarithm, and a later one is just below zero."""
    x = X[:, :2]
    exact = np.exp(3 * x[:, :1] + np.sin(x[:, 1:]))
    dipped = np.where(np.arange(700)[:, None] == 256 + exact[256:500].argmin(), -1e-5, exact)
    fit = emulator.fitted(x[:500], dipped[:500], lambda y: np.arcsinh(y / 0.1) / 0.1)
    misses = (fit(x[500:]) - exact[500:]) / np.hypot(0.01, 0.1 * exact[500:])
    assert np.sqrt(np.mean(misses**2)) < 0.15


@pytest.mark.parametrize("seed", range(5))
def test_a_hundred_runs_of_a_gentle_curve_beat_a_line(seed):
    """A warp that chance favours, or a kernel that has gone flat, does worse than the line."""
    x = np.random.default_rng([seed, 100]).standard_normal((100, 6))
    outputs = twisted(x) @ hidden_rows(6, 1000)[[5, 17, 200, 400, 1000]].T
    stds = np.array([0.05, 0.05, 0.05, 0.05, 0.01])
    found = emulator.CrossValidation.of(x, outputs, np.arange(100) % 8, lambda y: y / stds)
    ones = np.column_stack([np.ones(100), x])
    by_line = outputs - ones @ np.linalg.lstsq(ones, outputs)[0]
    assert np.std(found.predictions - outputs) < np.std(by_line)
