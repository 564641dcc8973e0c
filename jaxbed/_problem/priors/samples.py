"""The discrete prior."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float
from scipy.special import ndtri

from ..._base.arrays import (
    Host,
    as_finite,
    as_weights,
)
from .base import ROUNDING, Prior, open_cube


class Samples(Prior):
    """The discrete distribution on the rows of `points`, with optional weights.

    Its EIG cannot exceed the entropy of the weights. If the points are draws from a continuous
    prior, `eig_from_outputs` accounts for their sampling error.

    Args:
        points: A row for each value of x, or a vector for one parameter.
        weights: One for each row; by default equal.

    Examples:
        >>> print(jb.Samples([3, 8], [0.9, 0.1]).from_cube(jnp.array([0.95])).round(2))
        [8.]
    """

    points: Float[Array, "count parameters"]
    weights: Float[Array, " count"]

    def __init__(self, points: Any, weights: Any = None) -> None:
        points = as_finite(points, "points")
        if points.ndim not in (1, 2) or points.size == 0:
            raise ValueError(f"points has shape {points.shape}; give one row for each sample.")
        self.points = points.reshape(len(points), -1)
        self.weights = as_weights(weights, len(points)).astype(points.dtype)

    @property
    def dim(self) -> int:
        return 1

    @property
    def _size(self) -> int:
        return self.points.shape[1]

    @property
    def _smooth(self) -> bool:
        return False

    @property
    def _least_atom(self) -> float:
        weights = np.asarray(self.weights)
        return float(weights[weights > 0].min())

    def from_cube(self, u: Array) -> Array:
        return pick_row(self.points, self.weights, u[0])

    def from_latent(self, w: Array) -> Array:
        return self.from_cube(open_cube(w))

    def _latents_of(self, x: Host, drawn: Host | None) -> Host:
        """The middle of each point's share."""
        from scipy.spatial import KDTree

        points, weights = np.asarray(self.points, float), np.asarray(self.weights, float)
        spans = np.where(np.ptp(points, axis=0) > 0, np.ptp(points, axis=0), 1)
        distances, rows = KDTree(points / spans).query(x / spans, p=np.inf)
        middles = ndtri((np.cumsum(weights) - weights / 2).clip(1e-9, 1 - 1e-9))
        return np.where(distances < ROUNDING, middles[rows], np.nan)[:, None]

    def _isolate(self, target: Sequence[int]) -> tuple[Prior, list[int]]:
        if len(target) < self._size:
            raise ValueError(
                "target= cannot split the parameters of a Samples prior. Put the target and the "
                "nuisance in separate parts of Independent(...), or use eig_from_outputs(target=)."
            )
        return self, [0]


def pick_row(points: Array, weights: Array, u: Array) -> Array:
    edges = jnp.cumsum(weights)
    return points[jnp.searchsorted(edges, u.astype(edges.dtype) * edges[-1])]
