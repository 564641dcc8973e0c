"""Sparse matrices as padded rows, whose product is a gather and needs no scatter."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base.arrays import Host, to_device


class Rows(NamedTuple):
    columns: Array  # (width, rows)
    values: Array  # (width, rows), zero in the padding

    def times(self, vector: Array) -> Array:
        return add_up(self.values.astype(vector.dtype) * take(stored(vector), self.columns))


def stored(vector: Array) -> Array:
    """The same values, which XLA cannot compute again for each entry that gathers them.

    The CPU compiler fuses through an `optimization_barrier`, but not through a scatter.
    """
    return vector.at[np.array([0, len(vector) - 1])].add(0, mode="promise_in_bounds")


def take(vector: Array, index: Array) -> Array:
    return vector.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def added_at(vector: Array, index: Array, amounts: Array) -> Array:
    return vector.at[index].add(amounts, mode="promise_in_bounds", wrap_negative_indices=False)


def add_up(terms: Array) -> Array:
    """The sum over the first axis.

    Written out, it fuses with the gather before it and is six times as fast. Many terms take long
    to compile, which only long rows repay.
    """
    is_written_out = len(terms) <= 40 or len(terms) <= min(terms.size // len(terms) // 4, 160)
    return sum(terms[1:], terms[0]) if is_written_out else terms.sum(axis=0)


def slots(rows: Host, count: int) -> tuple[tuple[Host, Host], tuple[int, int]]:
    """Where entries in the given rows go in a (width, count) array, and that shape."""
    order = np.argsort(rows, kind="stable")
    place = np.empty(len(rows), int)
    place[order] = np.arange(len(rows)) - np.searchsorted(rows[order], rows[order])
    return (place, rows), (int(place.max(initial=0)) + 1, count)


def spread(values: Host, where: tuple[Host, Host], shape: tuple[int, int]) -> Array:
    padded = np.zeros(shape, values.dtype)
    padded[where] = values
    return to_device(padded, jnp.int32 if values.dtype.kind in "iu" else None)
