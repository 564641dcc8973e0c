"""Bounds on what one simulated study has taught. They hold whatever its particles are.

The designs depend only on earlier data, so they enter as given, and a study gains

    E [log p(y | θ) - log p(y)],

with y all its data and θ the target. Each evidence is a mean of weights p(x) p(y | x) / q(x) at
draws from a proposal q that is fitted to the particles. Its logarithm is too low in expectation,
and too high if the true x is put among the draws (Foster, Jankowiak, O'Meara, Teh and Rainforth,
"A unified stochastic gradient approach to designing Bayesian-optimal experiments"). Bad particles
only part the two. With the prior for q the lower bound would stop at the log of the draws' count.

| θ          | log p(y | θ)                                                                    |
| all of x   | Its mean under the weights, since any of the draws could have been the true one. |
| indices    | An evidence too, from draws of q given the true θ.                               |
| a forecast | log p(y, θ) - log p(θ), with a reading θ of it as one more datum.                |
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from .._base.arrays import matmul
from .._base.blocks import over_runs
from .._base.neutral import Chance
from .._estimate.tempering import Particles, systematic
from .._problem.priors.cover import Cover, components_for, log_sum
from .setting import Data, Setting, floored, forecasts_at

# The two bounds differ by about the χ² divergence of q over this. A forecast's reading is narrower
# than the q that it is drawn from, and takes more.
_DRAWS, _FORECAST_DRAWS = 512, 4096


class Truth(NamedTuple):
    w: Float[Array, " dim"]
    # Of the forecast, at its resolution.
    reading: Float[Array, " forecasts"]


class Split(NamedTuple):
    """Axes in the latents, of which the first `leading` determine a target of indices."""

    axes: Float[Array, "dim dim"]
    leading: int


def cover_of(particles: Particles) -> Cover:
    count = len(particles.w)
    w = particles.w[systematic(particles.weights, count, 0.5)]
    return Cover.of(w, components_for(*w.shape)).defended()


def _forecasts(setting: Setting, w: Array) -> Float[Array, "rows forecasts"]:
    """In units of the resolution, if the target is a forecast."""
    if (forecast := setting.forecast) is None or setting.indices:
        return jnp.zeros((len(w), 0))
    at = functools.partial(forecasts_at, setting.problem.forward, forecast)
    return over_runs(at, setting.parameters(w)) / forecast.resolution.ravel()[None]


def _logs(setting: Setting, w: Array, data: Data) -> Array:
    return floored(setting.log_likelihoods(w, data, 0)[1] + setting.log_earlier(w))


def _log_prior_over(cover: Cover, w: Array) -> Array:
    return -0.5 * jnp.sum(w**2, axis=1) - log_sum(cover.log_parts(cover.standard(w.T)))


def _draws(cover: Cover, count: int, chance: Chance) -> Float[Array, "count dim"]:
    """Independent ones, as the bounds need."""
    picks = jnp.sum(jnp.cumsum(cover.shares)[:-1, None] < chance.uniform(1, count), axis=0)
    return cover.placed(picks, chance.normal(cover.centres.shape[1], count)).T


def truth_of(
    setting: Setting, particles: Particles, cover: Cover | None, data: Data, chance: Chance
) -> Truth:
    """A draw from the prior, or after data from the posterior."""
    if cover is None:
        w = particles.w[systematic(particles.weights, 1, chance.uniform())[0]]
    else:
        draws = _draws(cover, _FORECAST_DRAWS, chance)
        weights = jax.nn.softmax(_log_prior_over(cover, draws) + _logs(setting, draws, data))
        weighted = draws[systematic(weights, 1, chance.uniform())[0]]
        has_data = (data.count > 0) | bool(setting.earlier)
        w = jnp.where(has_data, weighted, chance.normal(len(weighted)))
    (forecasts,) = _forecasts(setting, w[None])
    return Truth(w, forecasts + chance.normal(len(forecasts)))


def _log_means(logs: Float[Array, " draws"]) -> Float[Array, " 2"]:
    """Without the first, which is the truth's, and with it: too low and too high."""
    without = jax.nn.logsumexp(logs[1:])
    sums = jnp.stack([without, jnp.logaddexp(without, logs[0])])
    return sums - np.log([len(logs) - 1, len(logs)]).astype(sums.dtype)


def _log_readings(setting: Setting, w: Array, truth: Truth) -> Array:
    return floored(-0.5 * jnp.sum((_forecasts(setting, w) - truth.reading[None]) ** 2, axis=1))


def bounds_of(
    setting: Setting, split: Split | None, cover: Cover, data: Data, truth: Truth, chance: Chance
) -> Float[Array, " 3"]:
    """The two bounds on log p(y | θ) - log p(y), for a forecast plus log p(θ); and log p(y)."""
    is_forecast = bool(len(truth.reading))
    w = jnp.vstack([truth.w, _draws(cover, _FORECAST_DRAWS if is_forecast else _DRAWS, chance)])
    log_weights = (logs := _logs(setting, w, data)) + _log_prior_over(cover, w)
    evidence = _log_means(log_weights)
    if is_forecast:
        given = _log_means(log_weights + _log_readings(setting, w, truth))
    elif split is not None:
        w, log_ratios = _given_the_target(cover, split, truth.w, chance)
        given = _log_means(_logs(setting, w, data) + log_ratios)
    else:
        given = jnp.sum(jax.nn.softmax(log_weights) * logs)
    return jnp.append(given - evidence[::-1], evidence[1])


def runs_of_bounds(setting: Setting) -> int:
    """For each datum."""
    is_forecast = setting.forecast is not None and not setting.indices
    return _FORECAST_DRAWS if is_forecast else _DRAWS * (2 if setting.indices else 1)


def _given_the_target(
    cover: Cover, split: Split, truth: Array, chance: Chance
) -> tuple[Float[Array, "draws dim"], Float[Array, " draws"]]:
    """The truth and draws of q that share its target, and log prior / q of the rest at each."""
    count, held = split.leading, matmul(truth, split.axes)
    centres = matmul(cover.centres, split.axes)
    # Lower roots, so that the first standard coordinates alone move the target.
    roots = jnp.linalg.qr(matmul((cover.axes * cover.stds[:, None]).mT, split.axes), mode="r").mT
    own, crossed, rest = (
        roots[:, :count, :count],
        roots[:, count:, :count],
        roots[:, count:, count:],
    )
    z = jnp.linalg.solve(own, (held[None, :count] - centres[:, :count])[..., None])
    heights = jnp.log(cover.shares) - jnp.linalg.slogdet(own)[1] - 0.5 * jnp.sum(z**2, axis=(1, 2))
    axes, stds, _ = jnp.linalg.svd(rest)
    given = Cover(
        jax.nn.softmax(heights), centres[:, count:] + matmul(crossed, z)[..., 0], axes, stds
    )
    others = jnp.vstack([held[count:], _draws(given, _DRAWS, chance)])
    both = jnp.hstack([jnp.broadcast_to(held[None, :count], (len(others), count)), others])
    return matmul(both, split.axes.T), _log_prior_over(given, others)


def exact_bounds(
    setting: Setting, particles: Particles, log_evidence: Array, truth: Truth
) -> Float[Array, " 3"]:
    """The same for a finite prior, whose particles are all its points. There is no gap."""
    assert setting.support is not None
    logs, w = particles.log_weights, particles.w
    if setting.indices:
        is_alike = jnp.all((w == truth.w[None])[:, np.array(setting.indices)], axis=1)
        gain = jax.nn.logsumexp(logs, where=is_alike)
    elif len(truth.reading):
        gain = jax.nn.logsumexp(logs + _log_readings(setting, w, truth))
    else:
        gain = jnp.sum(particles.weights * (logs - setting.support[1]))
    return jnp.stack([gain, gain, log_evidence])
