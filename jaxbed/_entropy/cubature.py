"""Entropy rules that integrate -p log p over the space of outputs."""

import functools
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import xlogy
from jax.sharding import Mesh

from .._base.arrays import as_count, matmul
from .._base.blocks import block_numbers, even_size, map_blocks, split
from .._nodes.lattice import Lattice
from .axes import principal_axes
from .density import components, log_kernel_sum
from .mixture import LOG_2PI, Mixture
from .rules import Rule, standard_entropy


class Mobius(Rule):
    """The paper's Möbius-transformed lattice rule, for a few outputs.

    `-Σ w p log p` at `y = -cot(πu)` with `w = Π π / sin²(πu) / n`, centred and scaled to the
    mixture. `n` and `vector` are as for `Lattice`. The result is NaN if the points miss the
    mixture, so that its mass comes out more than 10% off.

    Args:
        n: The count of points.
        vector: The generating vector.

    Examples:
        >>> one = jb.Problem(lambda x, _: x, jb.Normal(0, std=1), jb.GaussianNoise(std=0.5))
        >>> gain = jb.eig_objective(one, key=key, nodes=jb.Sobol(128), rule=jb.Mobius(256))
        >>> print(f"{gain():.1f}")  # ½ log 5
        0.8
    """

    _lattice: Lattice = eqx.field(repr=False)

    def __init__(self, n: int, *, vector: Any = None) -> None:
        self._lattice = Lattice(n, vector=vector)
        self.n = self._lattice.n

    def _information(self, mixture: Mixture, key: Array, devices: Mesh | None) -> Array:
        outputs = mixture.means.shape[1]
        angles = jnp.pi * self._lattice.points(key, outputs).astype(mixture.means.dtype)
        standard = -_MOBIUS_SCALE / jnp.tan(angles)
        # The density has underflowed long before; the cut spares the kernel its slow path.
        inside = jnp.abs(standard).max(axis=1) < 24
        standard = jnp.where(inside[:, None], standard, 0)
        root = jnp.linalg.cholesky(mixture.covariance)
        log_weights = jnp.log(jnp.pi * _MOBIUS_SCALE / jnp.sin(angles) ** 2).sum(axis=1)
        log_weights += jnp.log(jnp.diag(root)).sum() - 0.5 * outputs * LOG_2PI - math.log(self.n)
        logs = log_kernel_sum(matmul(standard, root.T), components(mixture), devices)
        masses = jnp.where(inside, jnp.exp(log_weights + logs), 0)
        # Dividing by the rule's own mass makes the result independent of the units of y.
        mass = masses.sum()
        information = -jnp.sum(masses * logs) / mass - standard_entropy(mixture)
        return information * jnp.where(jnp.abs(mass - 1) < 0.1, 1, jnp.nan)


_MOBIUS_SCALE = 2.0
# Grid: how far beyond the outermost mean the grid reaches, in noise standard deviations.
_MARGIN = 6.0


class Grid(Rule):
    """The trapezoid rule on `n` points along each of up to three principal axes.

    A Gaussian factorises over the axes, so the cost is linear in the number of nodes. Further
    axes count as Gaussian. The result is NaN if they hold more than 0.01 nats, or if the spacing
    exceeds the noise: `n` must be at least 13 plus the range of the means in noise units.

    Args:
        n: The points along each axis.

    Examples:
        >>> one = jb.Problem(lambda x, _: x, jb.Normal(0, std=1), jb.GaussianNoise(std=0.5))
        >>> gain = jb.eig_objective(one, key=key, nodes=jb.Sobol(128), rule=jb.Grid(64))
        >>> print(f"{gain():.1f}")  # ½ log 5
        0.8
    """

    def __init__(self, n: int) -> None:
        self.n = as_count(n, "The number of points along each axis of a Grid", 16)

    def _information(self, mixture: Mixture, key: Array, devices: Mesh | None) -> Array:
        if mixture.roots is not None:
            raise ValueError("Grid does not take relative noise. Use Paired.")
        means = matmul(mixture.means, principal_axes(mixture.covariance))
        rest = 0.5 * jnp.log1p(matmul(mixture.weights, means[:, 3:] ** 2)).sum()
        means = means[:, :3]
        axes = means.shape[1]
        if self.n**axes > 2**24:
            raise ValueError(
                f"Grid({self.n}) on {axes} axes has over 2^24 points. n counts the points along "
                "each axis; 64 is typical."
            )
        low, high = means.min(axis=0) - _MARGIN, means.max(axis=0) + _MARGIN
        spacing = (high - low) / (self.n - 1)
        lines = low[:, None] + spacing[:, None] * jnp.arange(self.n, dtype=means.dtype)[None]
        kernel = _on_grid(means, mixture.weights, lines, devices)
        kernel = jnp.maximum(kernel, jnp.finfo(means.dtype).tiny)
        information = -xlogy(kernel, kernel).sum() / kernel.sum() - 0.5 * axes + rest
        return information * jnp.where((spacing.max() <= 1) & (rest < 0.01), 1, jnp.nan)


def _on_grid(means: Array, weights: Array, lines: Array, devices: Mesh | None) -> Array:
    axes, n = lines.shape
    size = even_size(len(means), max(2 * block_numbers() // n ** max(axes - 1, 1), 16))

    @jax.checkpoint
    def add(lines: Array, total: Array, block: tuple[Array, Array]) -> tuple[Array, None]:
        factors = jnp.exp(-0.5 * (lines[:, :, None] - block[0].T[:, None]) ** 2)
        plane = block[1][None]
        for factor in factors[1:]:
            plane = (plane[:, None] * factor[None]).reshape(-1, size)
        return total + matmul(plane, factors[0].T), None

    def share(blocks: tuple[Array, Array], lines: Array) -> Array:
        start = jnp.zeros((n ** (axes - 1), n), means.dtype)
        return jax.lax.scan(functools.partial(add, lines), start, (blocks[0][0], blocks[1][0]))[0][
            None
        ]

    shares = 1 if devices is None else devices.size
    blocks = (split(means, size, shares), split(weights, size, shares, fill=0))
    blocks = jax.tree.map(lambda leaf: leaf.reshape(shares, -1, *leaf.shape[1:]), blocks)
    return map_blocks(share, blocks, 1, devices, lines).sum(axis=0)
