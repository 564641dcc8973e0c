"""Problems whose expected posterior variance is known, by quadrature or in closed form."""

import functools
import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from enumerated import normal_grid
from problems import huan_marzouk, known
from scipy import stats
from scipy.special import entr, expit

import jaxbed as jb


class Left(NamedTuple):
    problem: jb.Problem
    after: Any
    design: Any = None
    target: Any = None


def left_by_sums(chances, weights, forecasts):
    """`chances` is (nodes, outcomes), and `forecasts` (nodes,) or (nodes, entries)."""
    joint, forecasts = weights[:, None] * chances, forecasts.reshape(len(weights), -1)
    forecasts = forecasts - weights @ forecasts
    explained = np.sum((forecasts.T @ joint) ** 2 / np.maximum(joint.sum(axis=0), 1e-300), axis=1)
    return np.sqrt(weights @ forecasts**2 - explained)


def readings(outputs, std):
    """The chances of one noisy output, on a grid of y."""
    y = np.arange(outputs.min() - 8 * std, outputs.max() + 8 * std, std / 2)
    return stats.norm.pdf(y, outputs[:, None], std) * std / 2


def gain_by_sums(chances, weights, forecast, resolution):
    joint = (weights[:, None] * chances).T @ readings(forecast, resolution)
    return entr(joint.sum(axis=0)).sum() + entr(joint.sum(axis=1)).sum() - entr(joint).sum()


def _scalar(f, std, forecast=None):
    x, weights = normal_grid(0, 1, 4001)
    x, weights = x[abs(x) < 5.5], weights[abs(x) < 5.5]
    problem = jb.Problem(lambda x, _: f(x), jb.Normal(0, std=1), jb.GaussianNoise(std=std))
    after = left_by_sums(
        readings(np.asarray(f(x)), std), weights, np.asarray((forecast or np.array)(x))
    )
    return Left(problem, after, None, forecast and jb.Forecast(forecast, resolution=1))


def _huan_marzouk():
    x = (np.arange(4000) + 0.5) / 4000
    chances = readings(x**3 + x * np.exp(-0.8), 0.01)
    return Left(huan_marzouk(), left_by_sums(chances, np.full(4000, 1 / 4000), x), 1.0)


def _memory():
    x, weights = normal_grid(7, 2)
    chances = stats.binom.pmf(np.arange(11), 10, expit(x - 7)[:, None])
    case = known("working memory, ten trials")
    return Left(case.problem, left_by_sums(chances, weights, x), case.design)


def _counts():
    """A Gamma(2) rate after a count over t = 10 has the variance (2 + y) / 11², and E y = 20."""
    return Left(known("counts, t = 10").problem, np.sqrt([22 / 121]), 10.0)


def _hidden():
    """Linear in log x. A log-normal posterior has the variance E x² (1 - exp(-v)) on average."""
    matrix = np.random.default_rng(0).normal(size=(4, 6))
    variances = np.diag(np.linalg.inv(np.eye(6) / 0.16 + matrix.T @ matrix / 0.02**2))
    prior, noise = jb.LogNormal(np.zeros(6), std=0.4), jb.GaussianNoise(std=0.02)
    problem = jb.Problem(lambda x, _: matrix @ jnp.log(x), prior, noise)
    return Left(problem, np.sqrt(np.exp(2 * 0.16) * -np.expm1(-variances)))


def _cubic():
    x, weights = normal_grid(0, 1, 8001)
    x, weights = x[abs(x) < 4.6], weights[abs(x) < 4.6]
    after = left_by_sums(readings(x + 0.2 * x**3, 0.02), weights / weights.sum(), x)
    return Left(known("cubic in 4 coordinates").problem, after, None, [2])


_BUILDERS = {
    "y = x², two modes": lambda: _scalar(jnp.square, 0.2),
    "y = x², and |x| as the forecast": lambda: _scalar(jnp.square, 0.2, jnp.abs),
    "y = sin 3x, and whether x > 1": lambda: _scalar(
        lambda x: jnp.sin(3 * x), 0.3, lambda x: 1.0 * (x > 1)
    ),
    "Huan-Marzouk, d = 1": _huan_marzouk,
    "working memory, ten trials": _memory,
    "counts, t = 10": _counts,
    "linear in log x, six parameters": _hidden,
    "cubic in 4 coordinates": _cubic,
}
LEFT = list(_BUILDERS)


@functools.cache
def left(name):
    return _BUILDERS[name]()


def trial(name, seeds):
    """For each seed, of the first entry: whether it covers, converges, is wrong; and the runs."""
    problem, after, design, target = left(name)
    rows = []
    for seed in seeds:
        with warnings.catch_warnings(action="ignore", category=jb.AccuracyWarning):
            found = jb.uncertainty(problem, design, key=jax.random.key(seed), target=target)
        is_wrong = found.converged and np.any(np.abs(found.after / after - 1) > 0.15)
        covers = found.lower[0] <= after[0] <= found.upper[0]
        rows.append((covers, found.converged, is_wrong, found.evaluations))
    return np.array(rows)
