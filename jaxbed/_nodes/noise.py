"""Noise for data at a stream's nodes, balanced together with them."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, UInt32
from scipy.special import ndtri

from .sobol import MAX_POINTS, along, directions, scrambled

# The noise takes the Sobol coordinates after the latents', or after this many. Later ones are
# balanced against the leading latents only at great lengths.
_LEADING_LATENTS = 4


class SobolNoise(NamedTuple):
    """A datum takes further coordinates of its node's own Sobol point.

    Each round and replicate has a scramble of its own, so the noise is independent of the nodes
    and between rounds.
    """

    directions: UInt32[Any, "bits outputs"]
    seeds: UInt32[Any, "3 replicates outputs"]

    @staticmethod
    def beside(dim: int, replicates: int, outputs: int, rng: np.random.Generator) -> "SobolNoise":
        skipped, bits = min(dim, _LEADING_LATENTS), (MAX_POINTS - 1).bit_length()
        seeds = rng.integers(2**32, size=(outputs, 3, replicates), dtype=np.uint32)
        return SobolNoise(
            directions(skipped + outputs, bits)[:, skipped:], seeds.transpose(1, 2, 0)
        )

    def at(
        self, index: UInt32[np.ndarray, "rows replicates"], rounds: UInt32[np.ndarray, " rows"]
    ) -> Float[np.ndarray, "rows replicates outputs"]:
        """`index` is each node's place in its replicate."""
        plain = along(index, self.directions)
        seeds = _mixed(self.seeds[:, None] + _mixed(rounds)[None, :, None, None])
        return ndtri((scrambled(plain, seeds) + 0.5) / 2**32)


def _mixed(x: np.ndarray) -> np.ndarray:
    """The finaliser of MurmurHash3: a bijection under which each bit changes half the others."""
    x = (x ^ (x >> 16)) * np.uint32(0x85EBCA6B)
    x = (x ^ (x >> 13)) * np.uint32(0xC2B2AE35)
    return x ^ (x >> 16)
