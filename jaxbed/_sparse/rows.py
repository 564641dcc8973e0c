"""Sparse matrices as padded rows, whose product is a gather and needs no scatter."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base.arrays import Host, to_device

# A sum of so many terms is always written out, and compiles quickly.
FEW_TERMS = 40
# A further group of rows must spare so many entries of padding, and this share of all entries.
_LEAST_SPARED, _SHARE_SPARED = 20_000, 0.08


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
    is_written_out = len(terms) <= max(FEW_TERMS, min(terms.size // len(terms) // 4, 160))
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


class Sliced(NamedTuple):
    """The rows in a few groups by their length, since in a solid half of one array is padding."""

    parts: tuple[Rows, ...]
    # Where each row stands among those of all parts; None if there is one part.
    places: Array | None

    @staticmethod
    def of(rows: Host, columns: Host, values: Host, count: int) -> "Sliced":
        """Each row keeps the order of its entries."""
        lengths = np.bincount(rows, minlength=count)
        groups = np.searchsorted(_widths(lengths), lengths)
        order, parts = np.argsort(groups, kind="stable"), []
        for group in np.unique(groups):
            members, own = np.flatnonzero(groups == group), groups[rows] == group
            where = slots(np.searchsorted(members, rows[own]), len(members))
            parts.append(Rows(spread(columns[own], *where), spread(values[own], *where)))
        return Sliced(tuple(parts), to_device(np.argsort(order), jnp.int32) if parts[1:] else None)

    def filled(self, entries: Array) -> "Sliced":
        """For a pattern whose values are places among the `entries`, counted from one."""
        entries = stored(jnp.append(0, entries))
        parts = (Rows(own.columns, take(entries, own.values)) for own in self.parts)
        return self._replace(parts=tuple(parts))

    def by_row(self, function: Callable[[Rows], Array]) -> Array:
        whole = jnp.concatenate([function(part) for part in self.parts])
        return whole if self.places is None else take(stored(whole), self.places)

    def times(self, vector: Array) -> Array:
        vector = stored(vector)
        return self.by_row(
            lambda own: add_up(own.values.astype(vector.dtype) * take(vector, own.columns))
        )


def _widths(lengths: Host) -> list[int]:
    """Each cut is that which spares the most padding, while that repays a further kernel."""
    counts, widths = np.cumsum(np.bincount(lengths)), [int(lengths.max())]
    while True:
        cuts, ends = np.arange(1, widths[-1]), np.array([0, *widths])
        above = np.searchsorted(ends, cuts)
        spared = (counts[cuts] - counts[ends[above - 1]]) * (ends[above] - cuts)
        if spared.max(initial=0) < max(_LEAST_SPARED, _SHARE_SPARED * lengths.sum()):
            return widths
        widths = sorted([*widths, int(cuts[spared.argmax()])])
