"""A Gaussian vector drawn group by group, each given a few entries that were drawn before it:

    x_I = R w_I + K x_B,    for standard normal w.

That is a root of the covariance whose cost is in proportion to the length of x. The groups of one
step do not depend on each other, so a step is one batch of small dense products.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from .rows import added_at, take


class Steps(NamedTuple):
    """Of one shape. Padding is one past the last entry, and has zeros in both matrices."""

    interior: Int[Any, "steps groups interior"]
    border: Int[Any, "steps groups border"]
    root: Float[Any, "steps groups interior interior"]
    kriging: Float[Any, "steps groups interior border"]


def _times(matrices: Array, vectors: Array) -> Array:
    matrices = matrices.astype(vectors.dtype)
    return jnp.einsum("...ij,...j->...i", matrices, vectors, precision="highest")


def _step(x: Array, step: tuple[Array, ...]) -> tuple[Array, None]:
    interior, border, kriging, own = step
    return added_at(x, interior, own + _times(kriging, take(x, border))), None


def swept(stages: tuple[Steps, ...], w: Float[Array, " entries"]) -> Float[Array, " entries"]:
    w = jnp.append(w, 0)
    x = jnp.zeros_like(w)
    for interior, border, root, kriging in stages:
        own = _times(root, take(w, interior))
        x = jax.lax.scan(_step, x, (interior, border, kriging, own))[0]
    return x[:-1]
