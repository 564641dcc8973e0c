"""Randomly shifted rank-1 lattices."""

import functools
import os
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base.arrays import Host, as_count
from .construction import check_size, is_power_of_two, lattice_vector
from .cube import Nodes, reverse_bits
from .vectors import DEFAULT_POINTS, default_vector, read_vector

_constructed = functools.lru_cache(maxsize=16)(lattice_vector)


class Lattice(Nodes):
    """The points `(m z / n + shift) mod 1`, with a uniform random shift.

    Args:
        n: The count of points. Without a `vector`, a power of two or a prime, up to 2^20.
        tent: Folds them by `1 - |2u - 1|`, which gives second order for smooth models under a
            uniform prior.
        vector: z: an array, such as one from `lattice_vector`, or the path of a published one.

    Examples:
        >>> jb.Lattice(64, tent=True).points(key, 3).shape
        (64, 3)
    """

    tent: bool = eqx.field(static=True)
    vector: tuple[int, ...] | None = eqx.field(static=True, repr=False)

    def __init__(self, n: int, *, tent: bool = False, vector: Any = None) -> None:
        self.n, self.tent = as_count(n, "The number of nodes"), bool(tent)
        self.vector = as_vector(vector, self.n)

    def _bits(self, key: Array, dim: int) -> Array:
        vector = self._vector(dim)
        index = jnp.arange(self.n, dtype=jnp.uint32)
        shift = jax.random.bits(key, (1, dim), jnp.uint32)
        if is_power_of_two(self.n):
            return lattice_bits(index, vector, shift, self.tent)
        return _fold(_fractions(index, vector, self.n) + shift, self.tent)

    def _vector(self, dim: int) -> Host:
        if self.vector is None:
            if is_power_of_two(self.n) and dim <= len(default_vector()):
                return default_vector()[:dim]
            return _constructed(self.n, dim)
        if dim > len(self.vector):
            raise ValueError(
                f"The vector has {len(self.vector)} components and {dim} are needed. "
                "Leave vector= out, or build a longer one with lattice_vector."
            )
        vector = np.array(self.vector[:dim]) % self.n
        if np.any(np.gcd(vector, self.n) != 1):
            raise ValueError(
                f"A component of the vector shares a factor with n = {self.n}, so points would "
                "repeat in that coordinate. Use the n that it was built for."
            )
        return vector


def as_vector(vector: Any, n: int) -> tuple[int, ...] | None:
    if vector is None:
        check_size(n, DEFAULT_POINTS)
        return None
    if isinstance(vector, str | os.PathLike):
        vector, limit = read_vector(Path(vector))
        check_size(n, limit or 2**30)
        if limit and is_power_of_two(limit) and not is_power_of_two(n):
            below = 2 ** (n.bit_length() - 1)
            raise ValueError(f"This vector is for powers of two. Use {below} or {2 * below}.")
    check_size(n, 2**30)
    array = np.asarray(vector)
    if array.ndim != 1 or array.size == 0 or array.dtype.kind not in "iuf" or np.any(array % 1):
        raise ValueError("vector= takes a list of integers, or the path of a file of them.")
    return tuple(int(component) for component in array)


def lattice_bits(index: Any, vector: Host, shift: Any, tent: bool) -> Any:
    """Points of a base-2 lattice, ordered so that each power of two is a lattice; NumPy or JAX.

    Unsigned products wrap modulo 2^32, which is the reduction modulo 1.
    """
    return _fold(reverse_bits(index)[:, None] * vector.astype(np.uint32)[None] + shift, tent)


def _fold(bits: Any, tent: bool) -> Any:
    return (bits << 1) ^ ((bits >> 31) * np.uint32(2**32 - 1)) if tent else bits


def _fractions(index: Array, vector: Host, n: int) -> Array:
    """`index * vector / n mod 1`, from 64-bit quotients multiplied in 16-bit pieces."""
    quotients = [(int(z) << 64) // n for z in vector]
    high = np.array([[q >> 32 for q in quotients]], np.uint32)
    low = np.array([[q % 2**32 for q in quotients]], np.uint32)
    a, b, c, d = index[:, None] >> 16, index[:, None] & 0xFFFF, low >> 16, low & 0xFFFF
    carry = (((a * d) & 0xFFFF) + ((b * c) & 0xFFFF) + ((b * d) >> 16)) >> 16
    return index[:, None] * high + a * c + ((a * d) >> 16) + ((b * c) >> 16) + carry
