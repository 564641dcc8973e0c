"""The mixture's log density: a log-sum-exp blocked over points and over components."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.ad_checkpoint import checkpoint_name
from jax.sharding import Mesh
from jaxtyping import Float

from .._base.arrays import as_float, as_weights, matmul
from .._base.blocks import all_lanes, block_numbers, even_size, map_blocks, split
from .._problem.likelihoods import GaussianNoise
from .._problem.problem import check_noise
from .mixture import LOG_2PI, Mixture, build_mixture

# Stands for log 0 without making NaN of a difference or a derivative.
NEVER = -1e30


class Components(NamedTuple):
    """The terms `exp(bias - |inverse_roots (y - means)|² / 2)`."""

    means: Any
    bias: Any
    inverse_roots: Any


def gmm_logpdf(
    y: Float[Any, "points outputs"],
    means: Float[Any, "nodes outputs"],
    noise: GaussianNoise,
    weights: Float[Any, " nodes"] | None = None,
    *,
    devices: Mesh | None = None,
) -> Float[Array, " points"]:
    """`log Σ_m weights[m] N(y; means[m], noise)` for each row of `y`.

    Neither the value nor its derivatives hold a points-by-nodes array.

    Args:
        y: (points, outputs).
        means: (nodes, outputs).
        noise: The `GaussianNoise` of every component.
        weights: One for each node; by default equal.
        devices: A mesh of devices that share the work.

    Returns:
        One log density for each point.

    Examples:
        >>> print(jb.gmm_logpdf([[0.0]], [[-1.0], [1.0]], jb.GaussianNoise(std=1)).round(2))
        [-1.42]
    """
    check_noise(noise)
    y, means = as_float(y, "y"), as_float(means, "means")
    if y.ndim != 2 or means.ndim != 2 or y.shape[1] != means.shape[1] or means.size == 0:
        raise ValueError(
            f"y has shape {y.shape} and means {means.shape}. They must be (points, outputs) and "
            "(nodes, outputs), with the same outputs."
        )
    return _logpdf(y, means, noise.at(None), as_weights(weights, len(means)), devices)


@eqx.filter_jit
def _logpdf(y: Array, means: Array, noise: Any, weights: Array, devices: Mesh | None) -> Array:
    dtype = jnp.promote_types(y.dtype, means.dtype)
    mixture = build_mixture(means.astype(dtype), noise, weights)
    sums = log_kernel_sum(mixture.whiten(y.astype(dtype)), components(mixture), devices)
    return sums - mixture.log_scale - 0.5 * y.shape[1] * LOG_2PI


def keeping_sums(block: Callable) -> Callable:
    """For its gradient a block of rows stores its sums, and no copy of the components."""
    return jax.checkpoint(block, policy=jax.checkpoint_policies.save_only_these_names("sums"))


def log_of_weights(weights: Array) -> Array:
    positive = ~(weights <= 0)
    return jnp.where(positive, jnp.log(jnp.where(positive, weights, 1)), NEVER)


def components(mixture: Mixture) -> Components:
    bias = log_of_weights(mixture.weights) - mixture.log_dets
    return Components(mixture.means, bias, mixture.inverse_roots)


def log_kernel_sum(y: Array, terms: Components, devices: Mesh | None = None) -> Array:
    """The log of the sum of `terms` at each row of `y`."""
    full = terms.inverse_roots is not None and terms.inverse_roots.ndim == 3
    numbers = block_numbers() // (y.shape[1] ** 2 if full else 1)
    columns = even_size(len(terms.means), math.isqrt(2 * numbers))
    blocks = Components(
        split(terms.means, columns),
        split(terms.bias, columns, fill=NEVER),
        None if terms.inverse_roots is None else split(terms.inverse_roots, columns),
    )
    return map_blocks(keeping_sums(_log_sum), y, max(numbers // columns, 1), devices, blocks)


def _expanded(y: Array, block: Components) -> Array:
    """The exponents as one matrix product. Fast, but the squares cancel far from the centre."""
    offsets = block.bias - 0.5 * jnp.sum(block.means**2, axis=1)
    left = jnp.concatenate([y, jnp.ones_like(y[:, :1]), -0.5 * jnp.sum(y**2, 1, keepdims=True)], 1)
    right = jnp.concatenate([block.means.T, offsets[None], jnp.ones_like(offsets[None])])
    return matmul(left, right)


def direct_exponents(y: Array, block: Components) -> Array:
    """The exponents from differences, one output at a time so that memory stays a tile."""
    roots = block.inverse_roots
    if roots is not None and roots.ndim == 3:
        scaled = jnp.sum(roots[None] * (y[:, None] - block.means[None])[:, :, None], axis=-1)
        return block.bias[None] - 0.5 * jnp.sum(scaled**2, axis=-1)

    @jax.checkpoint
    def add(total: Array, axis: Any) -> tuple[Array, None]:
        gap = axis[0][:, None] - axis[1][None]
        return total - 0.5 * (gap if roots is None else gap * axis[2][None]) ** 2, None

    start = jnp.broadcast_to(block.bias[None], (len(y), len(block.bias)))
    axes = (y.T, block.means.T, None if roots is None else roots.T)
    return jax.lax.scan(add, start, axes, unroll=min(y.shape[1], 4))[0]


def _can_expand(y: Array, blocks: Components) -> Array:
    limit = 1e6 if y.dtype == jnp.float64 else 1e3
    reach = jnp.maximum(jnp.sum(y**2, -1).max(), jnp.sum(blocks.means**2, -1).max())
    return all_lanes(jax.lax.stop_gradient(reach) < limit)


def _sum(exponents: Callable, y: Array, blocks: Components, shift: Array) -> Array:
    @jax.checkpoint
    def add(total: Array, block: Components) -> tuple[Array, None]:
        return total + jnp.exp(exponents(y, block) - shift[:, None]).sum(axis=1), None

    return jax.lax.scan(add, jnp.zeros_like(shift), blocks)[0]


def _careful(y: Array, blocks: Components) -> Array:
    def add(total: Array, block: Components) -> tuple[Array, None]:
        return jnp.logaddexp(total, jax.nn.logsumexp(direct_exponents(y, block), axis=1)), None

    return jax.lax.scan(add, jnp.full_like(y[:, 0], -jnp.inf), blocks)[0]


@jax.custom_jvp
def _log_sum(y: Array, blocks: Components) -> Array:
    if blocks.inverse_roots is not None:
        return _careful(y, blocks)
    # No exponent is positive, so the pass that finds the largest is needed only on underflow.
    shift = jnp.full_like(y[:, 0], -min(y.shape[1] / 2, 40))
    total = jax.lax.cond(
        _can_expand(y, blocks), lambda: _sum(_expanded, y, blocks, shift), lambda: 0 * shift
    )
    info = jnp.finfo(y.dtype)
    return jax.lax.cond(
        all_lanes(total > 1e6 * info.tiny / info.eps),
        lambda: jnp.log(total) + shift,
        lambda: _careful(y, blocks),
    )


@_log_sum.defjvp
def _log_sum_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    # d log S = d(S / S₀) with S₀ held at S. That sum is linear in its blocks, so its transpose
    # computes each tile again and stores none.
    value = checkpoint_name(_log_sum(*primals), "sums")

    def ratio(y: Array, blocks: Components) -> Array:
        def direct() -> Array:
            return _sum(direct_exponents, y, blocks, value)

        if blocks.inverse_roots is not None:
            return direct()
        return jax.lax.cond(
            _can_expand(y, blocks), lambda: _sum(_expanded, y, blocks, value), direct
        )

    return value, jax.jvp(ratio, primals, tangents)[1]
