"""Sparse matrices as padded rows, whose product is a gather and needs no scatter."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base.arrays import Host


class Rows(NamedTuple):
    columns: Array  # (width, rows)
    values: Array  # (width, rows), zero in the padding

    def times(self, vector: Array) -> Array:
        # The barrier keeps XLA from computing `vector` again for each entry that reads it.
        gathered = take(jax.lax.optimization_barrier(vector), self.columns)
        return add_up(self.values.astype(vector.dtype) * gathered)


def take(vector: Array, index: Array) -> Array:
    return vector.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def add_up(terms: Array) -> Array:
    """The sum over the first axis. Written out, a short one fuses with the gather before it."""
    return sum(terms[1:], terms[0]) if len(terms) <= 16 else terms.sum(axis=0)


def slots(rows: Host, count: int) -> tuple[tuple[Host, Host], tuple[int, int]]:
    """Where entries in the given rows go in a (width, count) array, and that shape."""
    order = np.argsort(rows, kind="stable")
    place = np.empty(len(rows), int)
    place[order] = np.arange(len(rows)) - np.searchsorted(rows[order], rows[order])
    return (place, rows), (int(place.max(initial=0)) + 1, count)


def spread(values: Host, where: tuple[Host, Host], shape: tuple[int, int]) -> Array:
    padded = np.zeros(shape, values.dtype)
    padded[where] = values
    return jnp.asarray(padded, jnp.int32 if values.dtype.kind in "iu" else None)
