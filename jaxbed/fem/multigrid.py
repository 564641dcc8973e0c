"""A smoothed-aggregation V-cycle around Jacobi sweeps.

The aggregates and prolongators are fixed by the mesh and a typical coefficient. Aggregates follow
the strong couplings, so thin layers are first coarsened across their thickness alone (Vaněk, Mandel
and Brezina, "Algebraic multigrid by smoothed aggregation for second and fourth order elliptic
problems"). The coarse matrices are the Galerkin products for the coefficient at hand, which is what
keeps strong contrasts fast.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base.arrays import Host, matmul, to_device
from .._sparse.rows import Rows, add_up, added_at, slots, spread, take

_COARSEST = 80
# A coupling is strong above this share of its two diagonal entries. A node of a solid has some
# fourteen neighbours, so that is half of the usual coupling there.
_STRONG = 0.03


class _Product(NamedTuple):
    """A sparse product with the prolongator, as a linear map of the other factor's entries."""

    source: Array
    target: Array
    weight: Array

    def of(self, entries: Array, size: int) -> Array:
        terms = self.weight.astype(entries.dtype) * take(entries, self.source)
        return added_at(jnp.zeros(size, entries.dtype), self.target, terms)


class Level(NamedTuple):
    prolong: Rows
    restrict: Rows
    # A P, in padded rows; and Pᵀ (A P), with the columns of each.
    half: _Product
    half_columns: Array
    whole: _Product
    columns: Array


class _Entries(NamedTuple):
    rows: Host
    columns: Host
    # Where each stands in the flattened padded rows.
    places: Host


def _times(entries: _Entries, prolong: Any, count: int, is_left: bool) -> tuple[Any, ...]:
    """The map to `entries` P, or to Pᵀ `entries`; the columns of its `count` rows; its entries."""
    size, terms = prolong.shape[1], prolong[entries.rows if is_left else entries.columns].tocoo()
    rows = terms.col if is_left else entries.rows[terms.row]
    columns = entries.columns[terms.row] if is_left else terms.col
    keys, entry = np.unique(rows.astype(np.int64) * size + columns, return_inverse=True)
    rows, columns = np.divmod(keys, size)
    places = np.ravel_multi_index(*(padded := slots(rows, count)))
    indices = (to_device(own, jnp.int32) for own in (entries.places[terms.row], places[entry]))
    product = _Product(*indices, to_device(terms.data))
    return product, spread(columns, *padded), _Entries(rows, columns, places)


def build_levels(columns: Host, values: Host) -> tuple[Level, ...]:
    """The hierarchy for a matrix in padded rows, whose nonzero entries give the pattern."""
    import pyamg
    from scipy.sparse import csr_array

    places = np.flatnonzero(values)
    entries = _Entries(places % columns.shape[1], columns.ravel()[places], places)
    matrix = csr_array((values.ravel()[places], tuple(own.astype(np.int32) for own in entries[:2])))
    solver = pyamg.smoothed_aggregation_solver(
        matrix,
        strength=("symmetric", {"theta": _STRONG}),
        smooth=("jacobi", {"omega": 1.6, "weighting": "local", "filter_entries": True}),
        improve_candidates=None,
        max_coarse=_COARSEST,
        max_levels=20,
    )
    levels = []
    for level in solver.levels[:-1]:
        prolong = csr_array(level.P)
        *half, entries = _times(entries, prolong, prolong.shape[0], False)
        *whole, entries = _times(entries, prolong, prolong.shape[1], True)
        levels.append(Level(_as_rows(prolong), _as_rows(prolong.T), *half, *whole))
    return tuple(levels)


def _as_rows(matrix: Any) -> Rows:
    entries = matrix.tocoo()
    place = slots(entries.row, matrix.shape[0])
    return Rows(spread(entries.col, *place), spread(entries.data, *place))


def v_cycle(matrix: Rows, levels: tuple[Level, ...]) -> Callable[[Array], Array]:
    """A symmetric positive definite approximation to the inverse of `matrix`."""
    count = matrix.columns.shape[1]
    if not levels:
        rows = jnp.broadcast_to(jnp.arange(count), matrix.columns.shape)
        dense = jnp.zeros((count, count), matrix.values.dtype)
        inverse = _invert(dense.at[rows, matrix.columns].add(matrix.values))
        return lambda residual: matmul(inverse + inverse.T, residual) / 2
    level = levels[0]
    half = level.half.of(matrix.values.ravel(), level.half_columns.size)
    values = level.whole.of(half, level.columns.size)
    coarse = v_cycle(Rows(level.columns, values.reshape(level.columns.shape)), levels[1:])
    # Absolute row sums bound the spectrum, so any factor below 2 converges on any mesh.
    damping = 1.7 / add_up(jnp.abs(matrix.values))

    def cycle(residual: Array) -> Array:
        x = damping * residual
        x += level.prolong.times(coarse(level.restrict.times(residual - matrix.times(x))))
        return x + damping * (residual - matrix.times(x))

    return cycle


def _invert(matrix: Array) -> Array:
    """Gauss-Jordan without pivoting. A LAPACK call would bar batches from running in threads."""

    def eliminate(k: Array, work: Array) -> Array:
        unit = (jnp.arange(len(work)) == k).astype(work.dtype)
        pivot, row, column = work[k, k], work[k] * (1 - unit), work[:, k] * (1 - unit)
        kept = work * (1 - unit)[None] * (1 - unit)[:, None]
        return kept - (column - unit)[:, None] * (row + unit)[None] / pivot

    return jax.lax.fori_loop(0, len(matrix), eliminate, matrix)
