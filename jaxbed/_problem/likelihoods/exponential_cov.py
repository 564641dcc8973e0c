"""Noise that is correlated between nearby sensors."""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from ..._base.arrays import as_finite, is_concrete
from ..._base.callables import ByIdentity
from .gaussian import as_spread


class ExponentialCov(ByIdentity):
    """A `cov=` for nearby sensors: `std**2 * exp(-distance / length)`.

    The design is a (sensors, coordinates) array or a vector of times.

    Args:
        std: A number, or one for each sensor.
        length: The distance or time at which the correlation is 1 / e.
        nugget: The share of the variance that is independent, which keeps the matrix regular when
            two sensors meet.

    Examples:
        >>> print(f"{jb.ExponentialCov(1.0, 2.0)([0.0, 2.0])[0, 1]:.2f}")
        0.37
    """

    std: Array
    length: Array
    nugget: Array

    def __init__(self, std: Any, length: float, *, nugget: float = 1e-4) -> None:
        self.std = as_spread(std, "std", allow_zero=False)
        self.length = as_spread(length, "correlation length", allow_zero=False)
        self.nugget = as_spread(nugget, "nugget", allow_zero=True)
        if is_concrete(self.nugget) and nugget > 1:
            raise ValueError(f"nugget is a fraction of the variance, at most 1; got {nugget}.")

    def __call__(self, design: Any) -> Float[Array, "sensors sensors"]:
        points = as_finite(design, "The design of an ExponentialCov")
        points = points.reshape(len(points), -1)
        if self.std.size not in (1, len(points)):
            raise ValueError(f"std has {self.std.size} entries for {len(points)} sensors.")
        squares = jnp.sum((points[:, None] - points[None]) ** 2, axis=-1)
        # The inner `where` keeps the derivative of the root finite at distance zero.
        distance = jnp.where(squares > 0, jnp.sqrt(jnp.where(squares > 0, squares, 1)), 0)
        shared = (1 - self.nugget) * jnp.exp(-distance / self.length)
        std = jnp.broadcast_to(self.std, (len(points),))
        return jnp.outer(std, std) * (shared + self.nugget * jnp.eye(len(points)))
