"""Scrambled Sobol points."""

import functools
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base.arrays import Host, as_count, namespace
from .cube import Nodes, reverse_bits

MAX_DIM = 21201
MAX_POINTS = 2**24
STORED_DIM, STORED_PATH = 160, Path(__file__).with_name("sobol_directions.txt")


class Sobol(Nodes):
    """Sobol points with a nested scramble.

    Args:
        n: The count of points, a power of two.

    Examples:
        >>> jb.Sobol(64).points(key, 3).shape
        (64, 3)
    """

    def __init__(self, n: int) -> None:
        self.n = n = as_count(n, "The number of nodes")
        if n & (n - 1) or n > MAX_POINTS:
            below = min(2 ** (n.bit_length() - 1), MAX_POINTS // 2)
            raise ValueError(
                f"Sobol points are balanced only at powers of two up to 2^24; got {n}. "
                f"Use {below} or {2 * below}."
            )

    def _bits(self, key: Array, dim: int) -> Array:
        seeds = jax.random.bits(key, (3, dim), jnp.uint32)
        return sobol_bits(jnp.arange(self.n, dtype=jnp.uint32), self.n, seeds)


def sobol_bits(index: Any, stop: int, seeds: Any) -> Any:
    """The points `index` (n,), all below `stop`, scrambled by `seeds` (3, dim); NumPy or JAX."""
    return scrambled(plain_bits(index, stop, seeds.shape[1]), seeds[:, None])


def plain_bits(index: Any, stop: int, dim: int) -> Any:
    return along(index, directions(dim, (stop - 1).bit_length()))


def along(index: Any, numbers: Any) -> Any:
    """The sum, without carries, of the direction `numbers` (bits, dim) that `index` has set."""
    xp = namespace(index)
    x = xp.zeros((*index.shape, numbers.shape[1]), xp.uint32)
    for bit, row in enumerate(numbers):
        x = x ^ (((index >> bit) & 1)[..., None] * row[(None,) * index.ndim])
    return x


def scrambled(x: Any, seeds: Any) -> Any:
    """Each of the three `seeds` broadcasts against `x`."""
    # With digits reversed, sums and products change a digit by its leading ones alone, which
    # makes this a nested scramble. The last sum makes each point exactly uniform.
    x = reverse_bits(x)
    x = x ^ (x * np.uint32(0x3D20ADEA))
    x = (x + seeds[0]) * (seeds[1] | 1)
    x = x ^ (x * np.uint32(0x05526C56))
    x = x ^ (x * np.uint32(0x53A22864))
    return reverse_bits(x + seeds[2])


@functools.cache
def _stored_directions() -> Host:
    numbers = np.loadtxt(STORED_PATH, np.uint32).T
    return numbers << (31 - np.arange(len(numbers), dtype=np.uint32))[:, None]


def directions(dim: int, bits: int) -> Host:
    """(bits, dim). Importing scipy.stats takes half a second, so the usual ones are stored."""
    if dim <= STORED_DIM and bits <= len(_stored_directions()):
        return _stored_directions()[:bits, :dim]
    return directions_from_scipy(dim, bits)


@functools.cache
def directions_from_scipy(dim: int, bits: int) -> Host:
    """Direction numbers, read off SciPy's plain sequence, which runs in Gray-code order."""
    from scipy.stats import qmc

    if dim > MAX_DIM:
        raise ValueError(f"Sobol points have at most {MAX_DIM} dimensions. Use MonteCarlo nodes.")
    engine, columns = qmc.Sobol(dim, scramble=False), []
    engine.random(1)
    for bit in range(bits):
        if bit:
            engine.fast_forward(2**bit - 1)
        columns.append(engine.random(1)[0] * 2.0**32)
    return np.array(columns).astype(np.uint32).reshape(bits, dim)
