"""The drivers' nodes: independent Sobol sequences that can be extended without end."""

import numpy as np
from jaxtyping import Float, Int
from scipy.special import ndtri

from .sobol import MAX_DIM, sobol_bits

# More replicates would tell their spread better, and leave each less of Sobol's balance.
REPLICATES = 8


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
        bits = np.stack([sobol_bits(index, self.taken, seeds) for seeds in self.seeds], axis=1)
        points = ndtri((bits.reshape(count, -1) + 0.5) / 2**32)
        if self.dim == points.shape[1]:
            return points
        return np.hstack([points, self.rng.standard_normal((count, self.dim - points.shape[1]))])


def groups_of(count: int) -> Int[np.ndarray, " count"]:
    """The replicate of each of a stream's first points."""
    return np.arange(count) % REPLICATES
