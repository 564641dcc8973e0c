"""The product rule: all components share their noise points, so the sum is a matrix product."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.ad_checkpoint import checkpoint_name
from jax.scipy.special import ndtri
from jax.sharding import Mesh

from .._base.arrays import Host, matmul
from .._base.blocks import all_lanes, block_numbers, even_size, map_blocks, split
from .._nodes.cube import to_unit
from .._nodes.sobol import sobol_bits
from .axes import principal_axes
from .density import components, keeping_sums, log_kernel_sum
from .mixture import Mixture
from .rules import Rule, is_faint

_HERMITE_OUTPUTS = 3


class Product(Rule):
    """Every node with the same, at most `n`, noise points on the mixture's principal axes.

    The points are Gauss-Hermite for up to three outputs and antithetic Sobol beyond. Since
    `exp(-|z_m + e - z_j|²/2 + |e|²/2) = exp(-|z_m - z_j|²/2) exp(e·z_j) exp(-e·z_m)`, it runs at
    the speed of a matrix product. Where `exp(e·z)` would overflow, or the noise is relative, it
    falls back on a log-sum-exp at the same points.

    Args:
        n: The most noise points; 32 to 512 are usual.

    Examples:
        >>> one = jb.Problem(lambda x, _: x, jb.Normal(0, std=1), jb.GaussianNoise(std=0.5))
        >>> gain = jb.eig_objective(one, key=key, nodes=jb.Sobol(128), rule=jb.Product(32))
        >>> print(f"{gain():.1f}")  # ½ log 5
        0.8
    """

    def _information(self, mixture: Mixture, key: Array, devices: Mesh | None) -> Array:
        dtype = mixture.means.dtype
        noise, shares = (jnp.asarray(a, dtype) for a in noise_points(self.n, mixture, key))
        noise = matmul(noise, principal_axes(mixture.covariance).T)
        if mixture.roots is not None:
            gains = _by_log_sum(mixture, noise, shares, devices)
        else:
            reach = jnp.linalg.norm(jax.lax.stop_gradient(mixture.means), axis=1).max()
            reach *= jnp.linalg.norm(jax.lax.stop_gradient(noise), axis=1).max()
            gains = jax.lax.cond(
                all_lanes(reach < (300 if dtype == jnp.float64 else 35)),
                lambda: _by_product(mixture, noise, shares, devices),
                lambda: _by_log_sum(mixture, noise, shares, devices),
            )
        return jnp.sum(mixture.weights * gains)


def noise_points(n: int, mixture: Mixture, key: Array) -> tuple[Array | Host, Array | Host]:
    """Points and weights for a standard normal, symmetric about zero."""
    outputs = mixture.means.shape[1]
    if outputs <= _HERMITE_OUTPUTS and n >= 2**outputs:
        return _hermite(n, outputs)
    half = n // 2
    if half < outputs:
        raise ValueError(f"Product needs at least {2 * outputs} points for {outputs} outputs.")
    seeds = jax.random.bits(key, (3, outputs), jnp.uint32)
    points = ndtri(to_unit(sobol_bits(jnp.arange(half, dtype=jnp.uint32), half, seeds)))
    # An exact second moment makes the rule exact for a Gaussian evidence.
    points = jnp.linalg.qr(points)[0] * math.sqrt(half)
    return jnp.concatenate([points, -points]), np.full(2 * half, 0.5 / half)


@functools.cache
def _hermite(n: int, outputs: int) -> tuple[Host, Host]:
    orders = [min(int(n ** (1 / outputs) + 1e-9), 96)] * outputs
    for axis in range(outputs):
        if math.prod(orders) // orders[axis] * (orders[axis] + 1) <= n:
            orders[axis] += 1
    lines = [np.polynomial.hermite_e.hermegauss(order) for order in orders]
    points = np.stack(np.meshgrid(*(line[0] for line in lines), indexing="ij"), -1)
    weights = functools.reduce(np.multiply.outer, (line[1] for line in lines)).ravel()
    kept = weights > 1e-16 * weights.sum()
    return points.reshape(-1, outputs)[kept], weights[kept] / weights[kept].sum()


def _by_product(mixture: Mixture, noise: Array, shares: Array, devices: Mesh | None) -> Array:
    means, weights = mixture.means, mixture.weights
    columns = even_size(len(means), math.isqrt(2 * block_numbers()))
    rows = max(block_numbers() // max(columns, len(noise)), 1)
    blocks = split(means, columns)

    def gains(faint: bool) -> Array:
        exp, log = (jnp.expm1, jnp.log1p) if faint else (jnp.exp, jnp.log)
        tilts = weights[:, None] * exp(matmul(means, noise.T))
        right = (blocks, split(tilts, columns, fill=0), split(weights, columns, fill=0))

        @keeping_sums
        def block(own: Array, right: tuple[Array, ...], shares: Array) -> Array:
            @jax.checkpoint
            def add(total: Array, right: tuple[Array, ...]) -> tuple[Array, None]:
                others, tilts, weights = right
                squares = jnp.sum(own**2, 1)[:, None] + jnp.sum(others**2, 1)[None]
                kernel = exp(matmul(own, others.T) - 0.5 * squares)
                if faint:  # (1 + k)(1 + t) - 1 = k + (1 + k) t
                    total += jnp.sum(kernel * weights[None], axis=1, keepdims=True)
                    kernel += 1
                return total + matmul(kernel, tilts), None

            sums = jax.lax.scan(add, jnp.zeros((len(own), len(noise)), own.dtype), right)[0]
            sums = checkpoint_name(sums, "sums")
            # The term e·z_m sums to zero over symmetric points.
            return -matmul(log(sums if faint else sums + jnp.finfo(own.dtype).tiny), shares)

        return map_blocks(block, means, rows, devices, right, shares)

    if means.dtype == jnp.float64:
        return gains(False)
    return jax.lax.cond(is_faint(mixture), lambda: gains(True), lambda: gains(False))


def _by_log_sum(mixture: Mixture, noise: Array, shares: Array, devices: Mesh | None) -> Array:
    own = -0.5 * jnp.sum(shares * jnp.sum(noise**2, axis=1))

    @jax.checkpoint
    def block(nodes: Array, mixture: Mixture, noise: Array, shares: Array) -> Array:
        index = jnp.repeat(nodes, len(noise))
        y = mixture.means[index] + mixture.colour(index, jnp.tile(noise, (len(nodes), 1)))
        return matmul(log_kernel_sum(y, components(mixture)).reshape(len(nodes), -1), shares)

    logs = map_blocks(
        block,
        jnp.arange(len(mixture.means)),
        max(4096 // len(noise), 1),
        devices,
        mixture,
        noise,
        shares,
    )
    return own - mixture.log_dets - logs
