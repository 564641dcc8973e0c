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
from .._sparse.rows import FEW_TERMS, Rows, Sliced, add_up, added_at, slots, stored, take

_COARSEST = 80
# A coupling is strong above this share of its two diagonal entries. A node of a solid has some
# fourteen neighbours, so that is half of the usual coupling there.
_STRONG = 0.03
# A node is interpolated from so many coarse ones at most. More save hardly an iteration, and the
# work of the Galerkin product goes as the square of that.
_MOST_PARENTS = 3

Product = Callable[[Array], Array]
# A matrix's product, its diagonal, and an approximation to its inverse.
Operator = tuple[Product, Array, Product]


class _Transfer(eqx.Module):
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
    prolong: Sliced
    restrict: Sliced
    # A = L + Lᵀ, with half of the diagonal in each. These give L P, and then Pᵀ L P folded onto
    # the lower half of the coarse matrix.
    first: _Transfer
    second: _Transfer
    # The pattern of the coarse matrix, with places in its lower half.
    coarse: Sliced


def _distinct(rows: Host, columns: Host, size: int) -> tuple[Host, Host, Host]:
    """Those entries in order, and which of them each of the given is."""
    keys, which = np.unique(rows.astype(np.int64) * size + columns, return_inverse=True)
    return *np.divmod(keys, size), which


def _level(prolong: Any, rows: Host, columns: Host) -> tuple[Level, Host, Host]:
    """From the entries of L. Also those of the next level."""
    size, terms = prolong.shape[1], prolong[columns].tocoo()
    halves = np.where(rows == columns, 0.5, 1)[terms.row]
    rows, columns, which = _distinct(rows[terms.row], terms.col, size)
    first = _Transfer(terms.row, which, halves * terms.data)
    terms = prolong[rows].tocoo()
    ends = np.sort([terms.col, columns[terms.row]], axis=0)
    rows, columns, which = _distinct(ends[1], ends[0], size)
    second = _Transfer(terms.row, which, np.where(ends[0] == ends[1], 2, 1) * terms.data)
    coarse = _mirrored(rows, columns, np.arange(len(rows)))
    return Level(_sliced(prolong), _sliced(prolong.T), first, second, coarse), rows, columns


def _mirrored(rows: Host, columns: Host, kept: Host) -> Sliced:
    """The pattern of a symmetric matrix, from the `kept` entries of its lower half."""
    below = kept[rows[kept] != columns[kept]]
    whole = np.append(rows[kept], columns[below]), np.append(columns[kept], rows[below])
    return Sliced.of(*whole, np.append(kept, below) + 1, rows.max() + 1)


def _sliced(matrix: Any) -> Sliced:
    entries = matrix.tocoo()
    return Sliced.of(entries.row, entries.col, entries.data, matrix.shape[0])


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


def _levels(rows: Host, columns: Host, values: Host) -> tuple[Level, ...]:
    """The hierarchy for the lower half of a matrix."""
    import pyamg
    from scipy.sparse import csr_array

    halves = np.where(rows == columns, values / 2, values)
    half = csr_array((halves, (rows.astype(np.int32), columns.astype(np.int32))))
    solver = pyamg.smoothed_aggregation_solver(
        csr_array(half + half.T),
        strength=("symmetric", {"theta": _STRONG}),
        smooth=("jacobi", {"omega": 1.6, "weighting": "local", "filter_entries": True}),
        improve_candidates=None,
        max_coarse=_COARSEST,
        max_levels=20,
    )
    levels = []
    # A large solve waits for memory. Any P will do, so it is rounded to half the bytes.
    for fine, coarse in itertools.pairwise(solver.levels):
        prolong = _truncated(csr_array(fine.P), coarse.B[:, 0])
        level, rows, columns = _level(prolong.astype(np.float32), rows, columns)
        levels.append(level)
    return tuple(levels)


class Multigrid(eqx.Module):
    """For conductances on edges, and row sums. Fixed nodes have rows of the identity."""

    levels: tuple[Level, ...]
    # Each node's row sum, and then the conductances of its edges. The second pattern lacks the
    # edges that are idle without anisotropy, which are over half of those in a box.
    pattern: Sliced
    isotropic: Sliced
    free: Array
    is_coupled: Array

    def __init__(self, edges: Host, free: Host, is_idle: Host, usual: Host, row_sums: Host) -> None:
        """The levels are planned for the `usual` conductances and these row sums."""
        nodes, is_coupled = np.arange(len(free)), free[edges].all(axis=1)
        rows, columns = np.append(nodes, edges.max(axis=1)), np.append(nodes, edges.min(axis=1))
        diagonal = np.where(free, np.bincount(edges.ravel(), usual.repeat(2)) + row_sums, 1)
        self.levels = _levels(rows, columns, np.append(diagonal, -usual * is_coupled))
        self.pattern = self.isotropic = _mirrored(rows, columns, np.arange(len(rows)))
        if is_idle.any():
            kept = np.append(nodes, len(nodes) + np.flatnonzero(~is_idle))
            self.isotropic = _mirrored(rows, columns, kept)
        self.free, self.is_coupled = to_device(free), to_device(is_coupled)

    def system(self, conductances: Array, row_sums: Array) -> Operator:
        graph = self.isotropic.filled(jnp.append(row_sums, conductances))

        def times(vector: Array) -> Array:
            u = stored(jnp.where(self.free, vector, 0))

            def outflow(part: Rows) -> Array:
                # Differences first: they are exact where the solution is nearly level.
                own, values, columns = take(u, part.columns[0]), part.values[1:], part.columns[1:]
                if len(values) > FEW_TERMS:
                    return add_up(values * (own[None] - take(u, columns))) + part.values[0] * own
                # Slot by slot, XLA makes one pass of the gathers and the sum.
                flows = (a * (own - take(u, b)) for a, b in zip(values, columns, strict=True))
                return sum(flows, part.values[0] * own)

            return jnp.where(self.free, graph.by_row(outflow), vector)

        diagonal = jnp.where(self.free, graph.by_row(lambda part: add_up(part.values)), 1)
        lower = jnp.append(diagonal, jnp.where(self.is_coupled, -conductances, 0))
        return times, diagonal, _v_cycle(lower, self.isotropic, self.levels, times)


def _v_cycle(
    lower: Array, pattern: Sliced, levels: tuple[Level, ...], times: Product | None = None
) -> Product:
    """A symmetric positive definite approximation to the inverse, from the matrix's lower half.

    `times` is its product, if the caller has that in memory already.
    """
    matrix = pattern.filled(lower := stored(lower))
    if not levels:
        count = sum(part.columns.shape[1] for part in matrix.parts)
        inverse = _invert(jax.vmap(matrix.times)(jnp.eye(count, dtype=lower.dtype)))
        return lambda residual: matmul(inverse + inverse.T, residual) / 2
    level, times = levels[0], times or matrix.times
    coarse = _v_cycle(level.second.of(level.first.of(lower)), level.coarse, levels[1:])
    # Absolute row sums bound the spectrum, so any factor below 2 converges on any mesh.
    damping = 1.7 / matrix.by_row(lambda part: add_up(jnp.abs(part.values)))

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
