"""The uniform prior."""

from typing import Any

import numpy as np
from jax import Array
from jaxtyping import Float
from scipy.special import ndtri

from ..._base.arrays import (
    Host,
    brief,
    is_concrete,
)
from .base import ROUNDING, Prior, as_vectors, open_cube


class Uniform(Prior):
    """Independent uniform parameters, `low[i] <= x[i] <= high[i]`.

    Args:
        low: A number or a vector.
        high: Likewise.

    Examples:
        >>> print(jb.Uniform([0, 10], [4, 20]).from_cube(jnp.array([0.25, 0.5])).round(2))
        [ 1. 15.]
    """

    low: Float[Array, " dim"]
    high: Float[Array, " dim"]

    def __init__(self, low: Any, high: Any) -> None:
        self.low, self.high = as_vectors(low=low, high=high)
        if is_concrete((self.low, self.high)) and np.any(
            np.asarray(self.low) >= np.asarray(self.high)
        ):
            raise ValueError(
                f"Uniform needs low < high in every entry; got low={brief(self.low)} and "
                f"high={brief(self.high)}. Move a known parameter into the model."
            )

    @property
    def dim(self) -> int:
        return len(self.low)

    @property
    def _flat(self) -> np.ndarray:
        return np.ones(self.dim, bool)

    def from_cube(self, u: Array) -> Array:
        return self.low + (self.high - self.low) * u.astype(self.low.dtype)

    def from_latent(self, w: Array) -> Array:
        return self.from_cube(open_cube(w))

    def _latents_of(self, x: Host, drawn: Host | None) -> Host:
        low, high = np.asarray(self.low, float), np.asarray(self.high, float)
        u = (x - low) / (high - low)
        return np.where(np.abs(u - 0.5) <= 0.5 + ROUNDING, ndtri(u.clip(1e-9, 1 - 1e-9)), np.nan)
