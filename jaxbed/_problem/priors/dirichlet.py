"""Shares that add up to one."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._base.arrays import Host, as_finite, brief
from .base import ROUNDING, Prior
from .distribution import Distribution
from .quantiles import Quantiles


class Dirichlet(Prior):
    """Positive shares that add up to one, such as the weights of a mixture.

    Each share takes a Beta-distributed part of what those before it have left, so there is one
    latent fewer than there are shares.

    Args:
        concentrations: One for each share. All 1 is uniform on the simplex, and the mean of each
            share is its part of their sum.

    Examples:
        >>> print(jb.Dirichlet([1, 1, 1]).from_cube(jnp.array([0.75, 0.5])).round(2))
        [0.5  0.25 0.25]
    """

    # Of those parts, and then of what each leaves, which keeps its digits where that is little.
    _quantiles: Quantiles

    def __init__(self, concentrations: Any) -> None:
        from scipy import stats

        own = np.asarray(as_finite(concentrations, "concentrations"), float)
        if own.ndim != 1 or len(own) < 2 or own.min() <= 0:
            raise ValueError(
                f"Dirichlet takes a positive number for each of several shares; got {brief(own)}."
            )
        taken, later = own[:-1], np.cumsum(own[::-1])[-2::-1]
        parts = stats.beta(np.append(taken, later), np.append(later, taken))
        self._quantiles = Distribution(parts)._quantiles

    @property
    def dim(self) -> int:
        return len(self._quantiles.low) // 2

    @property
    def _size(self) -> int:
        return self.dim + 1

    def from_latent(self, w: Array) -> Array:
        taken, left = jnp.split(self._quantiles(jnp.concatenate([w, -w])), 2)
        shares = jnp.append(taken, 1) * jnp.append(1, jnp.cumprod(left))
        return shares / shares.sum()

    def _latents_of(self, x: Host, drawn: Host | None) -> Host:
        rests = np.cumsum(x[:, ::-1], axis=1)[:, ::-1]
        with np.errstate(all="ignore"):
            parts = np.hstack([x[:, :-1], rests[:, 1:]]) / np.tile(rests[:, :-1], 2)
        by_taken, by_left = np.split(self._quantiles.latents_of(parts), 2, axis=1)
        w = np.where(parts[:, : self.dim] < 0.5, by_taken, -by_left)
        is_outside = (np.abs(rests[:, :1] - 1) > ROUNDING) | (x.min(axis=1, keepdims=True) < 0)
        return np.where(is_outside, np.nan, w)

    def _isolate(self, target: Sequence[int]) -> tuple[Prior, list[int]]:
        if len(target) < self.dim and sorted(target) != list(range(len(target))):
            raise ValueError(
                "Of a Dirichlet prior, target= takes only the first shares. Put those that matter "
                "first, or ask about them with a Forecast."
            )
        return self, list(range(min(len(target), self.dim)))
