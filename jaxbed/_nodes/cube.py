"""Points of the unit cube as 32-bit fractions, which are exact in any precision."""

import abc
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, UInt32

from .._base.arrays import as_count


class Nodes(eqx.Module):
    """`n` random points, each uniform on the unit cube."""

    n: int = eqx.field(static=True)

    def points(self, key: Array, dim: int) -> Float[Array, "n dim"]:
        """The points, strictly inside the cube."""
        return to_unit(self._bits(key, as_count(dim, "dim")))

    @abc.abstractmethod
    def _bits(self, key: Array, dim: int) -> UInt32[Array, "n dim"]: ...


class MonteCarlo(Nodes):
    """Independent points. The error falls as n^-1/2.

    Args:
        n: The count of points.

    Examples:
        >>> jb.MonteCarlo(64).points(key, 3).shape
        (64, 3)
    """

    def __init__(self, n: int) -> None:
        self.n = as_count(n, "The number of nodes")

    def _bits(self, key: Array, dim: int) -> Array:
        return jax.random.bits(key, (self.n, dim), jnp.uint32)


def to_unit(bits: Array) -> Array:
    """The midpoint of the smallest cell that the default precision can tell from 0 and 1."""
    dropped = 0 if jnp.result_type(float) == jnp.float64 else 9
    return ((bits >> dropped).astype(float) + 0.5) * 2.0 ** (dropped - 32)


def reverse_bits(x: Any) -> Any:
    for shift, mask in ((1, 0x55555555), (2, 0x33333333), (4, 0x0F0F0F0F), (8, 0x00FF00FF)):
        x = ((x >> shift) & np.uint32(mask)) | ((x & np.uint32(mask)) << shift)
    return (x >> 16) | (x << 16)
