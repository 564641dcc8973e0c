"""The drivers' nodes: independent Sobol sequences that can be extended without end."""

import functools
import math
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, Int
from scipy.special import ndtri

from .._base.arrays import power_of_two_below
from .sobol import MAX_DIM, MAX_POINTS, STORED_DIM, plain_bits, scrambled

# More replicates would tell their spread better, and leave each less of Sobol's balance.
REPLICATES = 8
# Fewer numbers than this take less time in NumPy than their program would take to compile.
_MANY_NUMBERS = 2**19


class Stream:
    """Standard normal points in independent scrambled Sobol sequences, interleaved.

    Point k belongs to replicate `k % replicates`, so that any stretch extends the last.
    """

    def __init__(self, dim: int, rng: np.random.Generator, replicates: int = REPLICATES) -> None:
        self.seeds = rng.integers(2**32, size=(replicates, 3, min(dim, MAX_DIM)), dtype=np.uint32)
        self.rng, self.dim, self.taken = rng.spawn(1)[0], dim, 0

    def take(self, count: int) -> Float[np.ndarray, "count dim"]:
        index = np.arange(self.taken, self.taken + count // len(self.seeds), dtype=np.uint32)
        self.taken += len(index)
        if count * self.seeds.shape[2] < _MANY_NUMBERS:
            points = _normal(_bits(index, self.taken, self.seeds))
        else:
            points = _on_device(index, self.seeds)
        if self.dim == points.shape[1]:
            return points
        return np.hstack([points, self.rng.standard_normal((count, self.dim - points.shape[1]))])


def _bits(index: Any, stop: int, seeds: Any) -> Any:
    plain = plain_bits(index, stop, seeds.shape[2])
    return scrambled(plain[:, None], seeds.swapaxes(0, 1)).reshape(-1, seeds.shape[2])


@functools.partial(jax.jit, static_argnums=1)
def _points(index: jax.Array, stop: int, seeds: jax.Array) -> jax.Array:
    return jax.scipy.special.ndtri((_bits(index, stop, seeds) + 0.5) / 2**32)


def _on_device(index: np.ndarray, seeds: np.ndarray) -> np.ndarray:
    """The same points up to rounding, in blocks of one shape."""
    size = power_of_two_below(_MANY_NUMBERS / (len(seeds) * seeds.shape[2]))
    blocks = np.resize(index, (math.ceil(len(index) / size), size))
    # Direction numbers that are not stored take a step for each point that they could give.
    digits = 4 * math.ceil(max(int(index[-1]).bit_length(), 8) / 4)
    stop = MAX_POINTS if seeds.shape[2] <= STORED_DIM else 2**digits
    with jax.enable_x64(True):
        parts = [_points(block, stop, seeds) for block in blocks]
    return np.concatenate(parts)[: len(index) * len(seeds)]


def _normal(bits: np.ndarray) -> np.ndarray:
    return ndtri((bits + 0.5) / 2**32)


def groups_of(count: int) -> Int[np.ndarray, " count"]:
    """The replicate of each of a stream's first points."""
    return np.arange(count) % REPLICATES
