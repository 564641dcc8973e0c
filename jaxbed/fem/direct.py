"""A sparse A = L D Lᵀ factorisation for a CPU, which serves any number of right-hand sides.

By tiles, with U = L D, each level of the elimination tree computes

    U[i, j] = A[i, j] - Σ_k L[i, k] U[j, k]ᵀ,    L[i, j] = U[i, j] U[j, j]⁻¹.

A is positive definite, so nothing is pivoted. Under `vmap` the matrices lie along the *last*
axis, the lanes: they share every index, and each gather then moves a whole vector register.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from .._base.blocks import in_lanes
from .._sparse.rows import added_at, take
from .elimination import TERMS, Elimination, Updates


class Factor(NamedTuple):
    lower: Float[Array, "entries tile tile lanes"]
    inverse_pivots: Float[Array, "tiles tile tile lanes"]


def direct_solver(values: Float[Array, "width nodes"], plan: Elimination) -> Callable:
    """Factors the matrix with these padded rows, and returns `rhs -> A⁻¹ rhs`."""
    factor = _factorise(plan, in_lanes(values.reshape(-1, 1)))
    return lambda rhs: _substitute(plan, factor, rhs[:, None, None])[:, 0, 0]


def _times(left: Array, right: Array) -> Float[Array, "n rows columns lanes"]:
    """Products of tiles, written out so that they fuse with the gathers that feed them."""
    terms = [left[:, :, k, None] * right[:, None, k] for k in range(left.shape[2])]
    return sum(terms[1:], terms[0])


def _transposed(tiles: Array) -> Array:
    return tiles.swapaxes(1, 2)


def _inverted(tiles: Float[Array, "n tile tile lanes"]) -> Array:
    """Gauss-Jordan without pivoting."""
    side = tiles.shape[1]
    if side == 1:
        return 1 / tiles

    def eliminate(k: Array, work: Array) -> Array:
        in_row = (jnp.arange(side) == k)[None, :, None, None]
        in_column = _transposed(in_row)
        row = jnp.where(in_column, 1, work[:, k][:, None]) / work[:, k, k][:, None, None]
        column = work[:, :, k][:, :, None]
        return jnp.where(in_row, row, jnp.where(in_column, 0, work) - column * row)

    return jax.lax.fori_loop(0, side, eliminate, tiles)


def _update(x: Array, updates: Updates, chunk: Array, product: Callable) -> Array:
    """`x[target] -= Σ product(left, right)` for one chunk."""
    target, left, right = (jax.lax.dynamic_index_in_dim(part, chunk, 0, False) for part in updates)
    terms = [product(left[term], right[term]) for term in range(TERMS)]
    total = sum(terms[1:], terms[0])
    return added_at(x, target, -total)


@jax.custom_batching.custom_vmap
def _factorise(plan: Elimination, values: Float[Array, "stored lanes"]) -> Factor:
    ends = jnp.broadcast_to(jnp.arange(2, dtype=values.dtype)[:, None], (2, values.shape[1]))
    matrix = take(jnp.concatenate([values, ends]), plan.sources)

    def eliminate_level(level: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        lower, upper = state
        first, last = plan.level_starts[level], plan.level_starts[level + 1]

        def subtract(chunk: Array, upper: Array) -> Array:
            def product(left: Array, right: Array) -> Array:
                return _times(take(lower, left), _transposed(take(upper, right)))

            return _update(upper, plan.products, chunk, product)

        upper = jax.lax.fori_loop(first[0], last[0], subtract, upper)

        def divide(chunk: Array, lower: Array) -> Array:
            entries, pivots = plan.quotients[chunk]
            quotients = _times(take(upper, entries), _inverted(take(upper, pivots)))
            return added_at(lower, entries, quotients)

        return jax.lax.fori_loop(first[1], last[1], divide, lower), upper

    levels = len(plan.level_starts) - 1
    lower, upper = jax.lax.fori_loop(0, levels, eliminate_level, (jnp.zeros_like(matrix), matrix))
    return Factor(lower, _inverted(take(upper, plan.diagonal)))


@jax.custom_batching.custom_vmap
def _substitute(
    plan: Elimination, factor: Factor, rhs: Float[Array, "nodes sides lanes"]
) -> Float[Array, "nodes sides lanes"]:
    """L⁻ᵀ D⁻¹ L⁻¹ rhs."""

    def sweep(x: Array, updates: Updates, orient: Callable[[Array], Array]) -> Array:
        def subtract(chunk: Array, x: Array) -> Array:
            def product(left: Array, right: Array) -> Array:
                return _times(orient(take(factor.lower, left)), take(x, right))

            return _update(x, updates, chunk, product)

        return jax.lax.fori_loop(0, len(updates.target), subtract, x)

    x = take(jnp.concatenate([rhs, jnp.zeros_like(rhs[:1])]), plan.nodes)
    x = sweep(x, plan.forward, lambda tiles: tiles)
    x = sweep(_times(factor.inverse_pivots, x), plan.backward, _transposed)
    return take(x.reshape(-1, *rhs.shape[1:]), plan.places)


def _fold(batch: Array, axis: int) -> Array:
    """Merges the leading axis of `batch` into its `axis`, counted from the end."""
    moved = jnp.moveaxis(batch, 0, axis - 1)
    return jax.lax.collapse(moved, moved.ndim + axis - 1, moved.ndim + axis + 1)


def _unfold(array: Array, axis: int, size: int) -> Array:
    """The inverse of `_fold`."""
    at = array.ndim + axis
    return jnp.moveaxis(array.reshape(*array.shape[:at], size, -1, *array.shape[at + 1 :]), at, 0)


def _check_one_mesh(batched: Any) -> None:
    if any(jax.tree.leaves(batched)):
        raise ValueError("vmap over meshes is not supported. Map over coefficients or sources.")


@_factorise.def_vmap
def _factorise_many(size: int, batched: Any, plan: Elimination, values: Array) -> Any:
    _check_one_mesh(batched[0])
    factor = _factorise(plan, _fold(values, -1))
    factors = Factor(*(_unfold(part, -1, size) for part in factor))
    return factors, jax.tree.map(lambda _: True, factors)


@_substitute.def_vmap
def _substitute_many(size: int, batched: Any, plan: Elimination, factor: Factor, rhs: Array) -> Any:
    """Many right-hand sides of one matrix share its lane. Many matrices take a lane each."""
    _check_one_mesh(batched[0])
    if not any(batched[1]):
        return _unfold(_substitute(plan, factor, _fold(rhs, -2)), -2, size), True
    *parts, rhs = (
        _fold(array if is_batched else jnp.broadcast_to(array, (size, *array.shape)), -1)
        for array, is_batched in zip((*factor, rhs), (*batched[1], batched[2]), strict=True)
    )
    return _unfold(_substitute(plan, Factor(*parts), rhs), -1, size), True
