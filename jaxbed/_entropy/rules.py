"""Entropy rules that sample the mixture: the paper's Algorithm 1, and its paired form."""

import abc
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from .._base.arrays import as_count, matmul
from .._base.blocks import all_lanes, block_numbers, map_blocks
from .density import components, log_kernel_sum
from .mixture import Mixture


class Rule(eqx.Module):
    """A way to compute the entropy of a Gaussian mixture with `n` points."""

    n: int = eqx.field(static=True)

    def __init__(self, n: int) -> None:
        self.n = as_count(n, "The number of points of a rule")

    @abc.abstractmethod
    def _information(self, mixture: Mixture, key: Any, devices: Mesh | None) -> Array:
        """The mixture's entropy less the mean entropy of its components."""


def standard_entropy(mixture: Mixture) -> Array:
    """The components' mean entropy, whitened, without the factor 2π that the kernel omits."""
    return 0.5 * mixture.means.shape[1] + jnp.sum(mixture.weights * mixture.log_dets)


class Sampled(Rule):
    """The paper's Algorithm 1: minus the mean log density at `n` draws from the mixture.

    Unbiased, with an error near `sqrt(outputs / (2 n))` however small the EIG.

    Args:
        n: The count of draws.

    Examples:
        >>> one = jb.Problem(lambda x, _: x, jb.Normal(0, std=1), jb.GaussianNoise(std=0.5))
        >>> gain = jb.eig_objective(one, key=key, nodes=jb.Sobol(128), rule=jb.Sampled(16384))
        >>> print(f"{gain():.1f}")  # ½ log 5
        0.8
    """

    def _information(self, mixture: Mixture, key: Array, devices: Mesh | None) -> Array:
        pick, draw = jax.random.split(key)
        outputs = mixture.means.shape[1]
        index, share = _choose(pick, mixture.weights, self.n)
        noise = jax.random.normal(draw, (self.n, outputs), mixture.means.dtype)
        y = mixture.means[index] + mixture.colour(index, noise)
        logs = log_kernel_sum(y, components(mixture), devices)
        return -jnp.sum(share * logs) - standard_entropy(mixture)


def _choose(key: Array, weights: Array, count: int) -> tuple[Array, Array]:
    """Components drawn by weight, with shares of 1/count that carry the weights' derivative."""
    held = jax.lax.stop_gradient(weights)
    index = jax.random.choice(key, len(weights), (count,), p=held)
    return index, weights[index] / held[index] / count


class Paired(Rule):
    """The mean of `log p(y | own mean) - log mixture(y)`, with antithetic noise.

    The noise entropy cancels point by point, so the error shrinks with the EIG. An `n` of at
    least twice the nodes is rounded up to give each node the same number of pairs.

    Args:
        n: The count of data.

    Examples:
        >>> one = jb.Problem(lambda x, _: x, jb.Normal(0, std=1), jb.GaussianNoise(std=0.5))
        >>> gain = jb.eig_objective(one, key=key, nodes=jb.Sobol(128), rule=jb.Paired(1024))
        >>> print(f"{gain():.1f}")  # ½ log 5
        0.8
    """

    def _information(self, mixture: Mixture, key: Any, devices: Mesh | None) -> Array:
        pick, draw = jax.random.split(key)
        nodes, outputs = mixture.means.shape
        pairs = math.ceil(self.n / 2)
        if pairs < nodes:
            index, share = _choose(pick, mixture.weights, pairs)
        else:
            index, share = in_rounds(mixture.weights, pairs)
        noise = jax.random.normal(draw, (len(index), outputs), mixture.means.dtype)
        return _paired_mean(mixture, index, share, noise, devices)


class PairedAt(Rule):
    """`Paired` with `n` pairs, rounded up to whole rounds of the nodes, at a given `noise`."""

    noise: Array

    def __init__(self, noise: Array, n: int) -> None:
        self.noise, self.n = noise, n

    def _information(self, mixture: Mixture, key: Any, devices: Mesh | None) -> Array:
        index, share = in_rounds(mixture.weights, self.n)
        noise = self.noise[: len(index), : mixture.means.shape[1]].astype(mixture.means.dtype)
        return _paired_mean(mixture, index, share, noise, devices)


def in_rounds(weights: Array, pairs: int) -> tuple[Any, Array]:
    """Every node equally often, and its share of the mean."""
    rounds = math.ceil(pairs / len(weights))
    return np.tile(np.arange(len(weights)), rounds), jnp.tile(weights, rounds) / rounds


def _paired_mean(
    mixture: Mixture, index: Any, share: Array, noise: Array, devices: Mesh | None
) -> Array:
    gains = _paired_gains(mixture, index, noise, devices)
    if mixture.roots is None:
        # What a Gaussian evidence would add for this noise, less its known mean.
        eye = jnp.eye(noise.shape[1], dtype=noise.dtype)
        signal = matmul(mixture.means.T, mixture.weights[:, None] * mixture.means)
        gain = jnp.linalg.solve(eye + signal, signal)
        gains += 0.5 * (jnp.sum(matmul(noise, gain) * noise, axis=1) - jnp.trace(gain))
    return jnp.sum(share * gains)


def _paired_gains(mixture: Mixture, index: Array, noise: Array, devices: Mesh | None) -> Array:
    own, offset = mixture.means[index], mixture.colour(index, noise)
    y = jnp.concatenate([own + offset, own - offset])

    def general() -> Array:
        logs = log_kernel_sum(y, components(mixture), devices).reshape(2, -1).mean(axis=0)
        return -0.5 * jnp.sum(noise**2, axis=1) - mixture.log_dets[index] - logs

    def faint() -> Array:
        logs = _log_ratio_to_noise(y, mixture, devices).reshape(2, -1).mean(axis=0)
        return 0.5 * jnp.sum(own**2, axis=1) - logs

    if y.dtype == jnp.float64 or mixture.roots is not None:
        return general()
    return jax.lax.cond(is_faint(mixture), faint, general)


def is_faint(mixture: Mixture) -> Array:
    """Whether the signal is so far below the noise that float32 needs `expm1` and `log1p`."""
    return all_lanes(jnp.sum(jax.lax.stop_gradient(mixture.means) ** 2, axis=1) < 1)


def _log_ratio_to_noise(y: Array, mixture: Mixture, devices: Mesh | None) -> Array:
    """log mixture(y) - log N(y; 0, I), to full relative precision."""

    @jax.checkpoint
    def block(rows: Array, mixture: Mixture) -> Array:
        halves = 0.5 * jnp.sum(mixture.means**2, axis=1)
        excess = jnp.expm1(matmul(rows, mixture.means.T) - halves[None])
        return jnp.log1p(jnp.sum(excess * mixture.weights[None], axis=1))

    return map_blocks(block, y, max(block_numbers() // len(mixture.means), 1), devices, mixture)
