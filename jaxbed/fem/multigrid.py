"""A smoothed-aggregation V-cycle around Jacobi sweeps.

The aggregates and prolongators are fixed by the mesh and a typical coefficient. Aggregates follow
the strong couplings, so thin layers are first coarsened across their thickness alone (Vaněk, Mandel
and Brezina, "Algebraic multigrid by smoothed aggregation for second and fourth order elliptic
problems"). The coarse matrices are the Galerkin products for the coefficient at hand, which is what
keeps strong contrasts fast.
"""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base.arrays import Host, matmul, to_device
from .._sparse.rows import Rows, add_up, added_at, slots, spread, stored, take

_COARSEST = 80
# A coupling is strong above this share of its two diagonal entries. A node of a solid has some
# fourteen neighbours, so that is half of the usual coupling there.
_STRONG = 0.03
# A node is interpolated from so many coarse ones at most. More save hardly an iteration, and the
# work of the Galerkin product goes as the square of that.
_MOST_PARENTS = 3


class _Product(eqx.Module):
    """A sparse product with the prolongator, as a linear map of the other factor's entries."""

    source: Array
    target: Array
    weight: Array
    size: int = eqx.field(static=True)

    def __init__(self, source: Host, target: Host, weight: Host) -> None:
        self.source, self.target = to_device(source, jnp.int32), to_device(target, jnp.int32)
        self.weight, self.size = to_device(weight, jnp.float32), int(target.max()) + 1

    def of(self, entries: Array) -> Array:
        terms = self.weight.astype(entries.dtype) * take(entries, self.source)
        return added_at(jnp.zeros(self.size, entries.dtype), self.target, terms)


class Level(NamedTuple):
    prolong: Rows
    restrict: Rows
    # A = L + Lᵀ, with half of the diagonal in each. These give L P, and then Pᵀ L P folded onto
    # the lower half of the coarse matrix.
    first: _Product
    second: _Product
    # Of the coarse matrix; and where in its lower half each of its entries stands.
    columns: Array
    mirror: Array


def _distinct(rows: Host, columns: Host, size: int) -> tuple[Host, Host, Host]:
    """Those entries in order, and which of them each of the given is."""
    keys, which = np.unique(rows.astype(np.int64) * size + columns, return_inverse=True)
    return *np.divmod(keys, size), which


def _level(prolong: Any, rows: Host, columns: Host, places: Host) -> tuple[Level, Host, Host, Host]:
    """From the entries of L and their places in the flattened A. Also those of the next level."""
    size, terms = prolong.shape[1], prolong[columns].tocoo()
    halves = np.where(rows == columns, 0.5, 1)[terms.row]
    rows, columns, which = _distinct(rows[terms.row], terms.col, size)
    first = _Product(places[terms.row], which, halves * terms.data)
    terms = prolong[rows].tocoo()
    ends = np.sort([terms.col, columns[terms.row]], axis=0)
    rows, columns, which = _distinct(ends[1], ends[0], size)
    second = _Product(terms.row, which, np.where(ends[0] == ends[1], 2, 1) * terms.data)
    below = np.flatnonzero(rows != columns)
    where, shape = slots(np.append(rows, columns[below]), size)
    neighbours = spread(np.append(columns, rows[below]), where, shape)
    mirror = spread(np.append(np.arange(len(rows)), below) + 1, where, shape)
    level = Level(_as_rows(prolong), _as_rows(prolong.T), first, second, neighbours, mirror)
    return level, rows, columns, np.ravel_multi_index(where, shape)[: len(rows)]


def _truncated(prolong: Any, constant: Host) -> Any:
    """With the largest few entries of each row, scaled to give the same from a constant."""
    entries = prolong.tocoo()
    sizes = entries.data * constant[entries.col]
    order = np.lexsort((-sizes, entries.row))
    ranks = np.empty(len(order), int)
    ranks[order] = slots(entries.row[order], prolong.shape[0])[0][0]
    is_kept = ranks < _MOST_PARENTS
    whole, kept = (np.bincount(entries.row, own) for own in (sizes, sizes * is_kept))
    entries.data *= is_kept * (whole / np.where(kept > 0, kept, np.inf))[entries.row]
    entries.eliminate_zeros()
    return entries.tocsr()


def build_levels(columns: Host, values: Host) -> tuple[Level, ...]:
    """The hierarchy for a matrix in padded rows, whose nonzero entries give the pattern."""
    import pyamg
    from scipy.sparse import csr_array

    places = np.flatnonzero(values)
    rows, columns = places % columns.shape[1], columns.ravel()[places]
    matrix = csr_array((values.ravel()[places], (rows.astype(np.int32), columns.astype(np.int32))))
    solver = pyamg.smoothed_aggregation_solver(
        matrix,
        strength=("symmetric", {"theta": _STRONG}),
        smooth=("jacobi", {"omega": 1.6, "weighting": "local", "filter_entries": True}),
        improve_candidates=None,
        max_coarse=_COARSEST,
        max_levels=20,
    )
    levels, lower = [], [own[rows >= columns] for own in (rows, columns, places)]
    # A large solve waits for memory. Any P will do, so it is rounded to half the bytes.
    for fine, coarse in itertools.pairwise(solver.levels):
        prolong = _truncated(csr_array(fine.P), coarse.B[:, 0])
        level, *lower = _level(prolong.astype(np.float32), *lower)
        levels.append(level)
    return tuple(levels)


def _as_rows(matrix: Any) -> Rows:
    entries = matrix.tocoo()
    place = slots(entries.row, matrix.shape[0])
    return Rows(spread(entries.col, *place), spread(entries.data, *place))


def v_cycle(matrix: Rows, levels: tuple[Level, ...], times: Any = None) -> Callable[[Array], Array]:
    """A symmetric positive definite approximation to the inverse of `matrix`.

    `times` is its product, if the caller has that in memory already.
    """
    count = matrix.columns.shape[1]
    if not levels:
        rows = jnp.broadcast_to(jnp.arange(count), matrix.columns.shape)
        dense = jnp.zeros((count, count), matrix.values.dtype)
        inverse = _invert(dense.at[rows, matrix.columns].add(matrix.values))
        return lambda residual: matmul(inverse + inverse.T, residual) / 2
    level = levels[0]
    lower = level.second.of(level.first.of(matrix.values.ravel()))
    values = take(jnp.append(0, lower), level.mirror)
    coarse = v_cycle(Rows(level.columns, stored(values.ravel()).reshape(values.shape)), levels[1:])
    # Absolute row sums bound the spectrum, so any factor below 2 converges on any mesh.
    damping = 1.7 / add_up(jnp.abs(matrix.values))

    times = times or matrix.times

    def cycle(residual: Array) -> Array:
        x = damping * residual
        x += level.prolong.times(coarse(level.restrict.times(residual - times(x))))
        return x + damping * (residual - times(x))

    return cycle


def _invert(matrix: Array) -> Array:
    """Gauss-Jordan without pivoting. A LAPACK call would bar batches from running in threads."""

    def eliminate(k: Array, work: Array) -> Array:
        unit = (jnp.arange(len(work)) == k).astype(work.dtype)
        pivot, row, column = work[k, k], work[k] * (1 - unit), work[:, k] * (1 - unit)
        kept = work * (1 - unit)[None] * (1 - unit)[:, None]
        return kept - (column - unit)[:, None] * (row + unit)[None] / pivot

    return jax.lax.fori_loop(0, len(matrix), eliminate, matrix)
