"""A smoothed-aggregation V-cycle around Jacobi sweeps.

The aggregates and prolongators are fixed by the mesh. The coarse matrices are the Galerkin
products for the coefficient at hand, which is what keeps strong contrasts fast.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base.arrays import Host, matmul, to_device
from .._sparse.rows import Rows, add_up, slots, spread, take

_COARSEST = 80


class Level(NamedTuple):
    prolong: Rows
    restrict: Rows
    columns: Array  # of the coarse matrix
    # The Galerkin product as a linear map: coarse.flat[target] += weight * fine.flat[source].
    source: Array
    target: Array
    weight: Array


def build_levels(columns: Host, values: Host) -> tuple[Level, ...]:
    """The hierarchy for a matrix in padded rows, whose nonzero entries give the pattern."""
    import pyamg
    from scipy.sparse import csr_array

    count = columns.shape[1]
    flat = np.flatnonzero(values)
    rows, cols = flat % count, columns.ravel()[flat]
    matrix = csr_array((values.ravel()[flat], (rows.astype(np.int32), cols.astype(np.int32))))
    solver = pyamg.smoothed_aggregation_solver(
        matrix,
        smooth=("jacobi", {"omega": 1.6, "weighting": "local"}),
        improve_candidates=None,
        max_coarse=_COARSEST,
        max_levels=20,
    )
    levels = []
    for level in solver.levels[:-1]:
        prolong = csr_array(level.P)
        size = prolong.shape[1]
        left = prolong[rows].tocoo()
        right = prolong[cols[left.row]].tocoo()
        keys, entry = np.unique(
            left.col[right.row].astype(np.int64) * size + right.col, return_inverse=True
        )
        rows, cols = np.divmod(keys, size)
        where, shape = slots(rows, size)
        source, flat = flat[left.row[right.row]], np.ravel_multi_index(where, shape)
        levels.append(
            Level(
                _as_rows(prolong),
                _as_rows(prolong.T),
                spread(cols, where, shape),
                to_device(source, jnp.int32),
                to_device(flat[entry], jnp.int32),
                to_device(left.data[right.row] * right.data),
            )
        )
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
    level, dtype = levels[0], matrix.values.dtype
    terms = level.weight.astype(dtype) * take(matrix.values.ravel(), level.source)
    values = jax.ops.segment_sum(terms, level.target, level.columns.size)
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
