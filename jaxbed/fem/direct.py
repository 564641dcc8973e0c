"""A sparse A = L D Lᵀ factorisation in JAX, which serves any number of right-hand sides.

By tiles, with U = L D, each level of the elimination tree computes

    U[i, j] = A[i, j] - Σ_k L[i, k] U[j, k]ᵀ,    L[i, j] = U[i, j] U[j, j]⁻¹.

If A is not symmetric, Aᵀ is eliminated beside it, and each takes its U[j, k] from the other. The
symmetric part of A is positive definite, so nothing is pivoted. Under `vmap` the matrices lie along
the *last* axis, the lanes: they share every index, and each gather then moves a whole vector
register on a CPU, or a coalesced row on a GPU.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from .._base.blocks import in_lanes
from .elimination import TERMS, Elimination, Updates
from .rows import stored, take


class Factor(NamedTuple):
    lower: Float[Array, "entries tile tile lanes"]
    inverse_pivots: Float[Array, "tiles tile tile lanes"]
    # The L of Aᵀ, if that is another.
    mirrored: Float[Array, "entries tile tile lanes"] | None = None


def direct_solver(values: Float[Array, "width nodes"], plan: Elimination) -> Callable:
    """Factors the matrix with these padded rows, and returns `rhs -> A⁻¹ rhs`."""
    (factor,) = _factorise(plan, (in_lanes(values.reshape(-1, 1)),))
    return _inverse(plan, factor)


def nonsymmetric_solvers(values: Array, transposed: Array, plan: Elimination) -> list[Callable]:
    """`rhs -> A⁻¹ rhs` and `rhs -> A⁻ᵀ rhs`, from the padded rows of A and of Aᵀ."""
    factors = _factorise(plan, tuple(in_lanes(own.reshape(-1, 1)) for own in (values, transposed)))
    return [
        _inverse(plan, own._replace(mirrored=other.lower))
        for own, other in (factors, factors[::-1])
    ]


def _inverse(plan: Elimination, factor: Factor) -> Callable:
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


def _sums(updates: Updates, chunk: Array, product: Callable) -> tuple[Array, Array]:
    """The targets of one chunk, and `Σ product(left, right)` for each."""
    target, left, right = (jax.lax.dynamic_index_in_dim(part, chunk, 0, False) for part in updates)
    terms = [product(left[term], right[term]) for term in range(TERMS)]
    return target, sum(terms[1:], terms[0])


def _less(x: Array, target: Array, amounts: Array) -> Array:
    return x.at[target].add(-amounts, mode="promise_in_bounds", wrap_negative_indices=False)


@jax.custom_batching.custom_vmap
def _factorise(
    plan: Elimination, values: tuple[Float[Array, "stored lanes"], ...]
) -> tuple[Factor, ...]:
    """Of a symmetric matrix; or of any, and its transpose."""
    ends = jnp.broadcast_to(jnp.arange(2, dtype=values[0].dtype)[:, None], (2, values[0].shape[1]))
    matrices = [take(jnp.concatenate([own, ends]), plan.sources) for own in values]

    def eliminate_level(level: Array, state: tuple[list[Array], list[Array]]) -> Any:
        lowers, uppers = state
        first, last = plan.level_starts[level], plan.level_starts[level + 1]

        def subtract(chunk: Array, uppers: list[Array]) -> list[Array]:
            def product(k: int, left: Array, right: Array) -> Array:
                return _times(take(lowers[k], left), _transposed(take(uppers[-1 - k], right)))

            # Both are read before either is written, or XLA would copy them at every chunk.
            updates = [
                _sums(plan.products, chunk, functools.partial(product, k))
                for k in range(len(uppers))
            ]
            if len(uppers) > 1:
                both = stored(jnp.stack([total for _, total in updates]))
                updates = [(updates[0][0], total) for total in both]
            return [_less(upper, *own) for upper, own in zip(uppers, updates, strict=True)]

        uppers = jax.lax.fori_loop(first[0], last[0], subtract, uppers)

        def divide(chunk: Array, lowers: list[Array]) -> list[Array]:
            entries, pivots = plan.quotients[chunk]
            return [
                _less(lower, entries, -_times(take(upper, entries), _inverted(take(upper, pivots))))
                for lower, upper in zip(lowers, uppers, strict=True)
            ]

        return jax.lax.fori_loop(first[1], last[1], divide, lowers), uppers

    blanks, levels = list(map(jnp.zeros_like, matrices)), len(plan.level_starts) - 1
    lowers, uppers = jax.lax.fori_loop(0, levels, eliminate_level, (blanks, matrices))
    pairs = zip(lowers, uppers, strict=True)
    return tuple(Factor(lower, _inverted(take(upper, plan.diagonal))) for lower, upper in pairs)


@jax.custom_batching.custom_vmap
def _substitute(
    plan: Elimination, factor: Factor, rhs: Float[Array, "nodes sides lanes"]
) -> Float[Array, "nodes sides lanes"]:
    """L⁻ᵀ D⁻¹ L⁻¹ rhs."""

    def sweep(x: Array, updates: Updates, lower: Array, orient: Callable[[Array], Array]) -> Array:
        def subtract(chunk: Array, x: Array) -> Array:
            def product(left: Array, right: Array) -> Array:
                return _times(orient(take(lower, left)), take(x, right))

            return _less(x, *_sums(updates, chunk, product))

        return jax.lax.fori_loop(0, len(updates.target), subtract, x)

    x = take(jnp.concatenate([rhs, jnp.zeros_like(rhs[:1])]), plan.nodes)
    x = sweep(x, plan.forward, factor.lower, lambda tiles: tiles)
    mirrored = factor.lower if factor.mirrored is None else factor.mirrored
    x = sweep(_times(factor.inverse_pivots, x), plan.backward, mirrored, _transposed)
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
def _factorise_many(size: int, batched: Any, plan: Elimination, values: tuple[Array, ...]) -> Any:
    _check_one_mesh(batched[0])
    factors = _factorise(plan, tuple(_fold(own, -1) for own in values))
    factors = jax.tree.map(lambda part: _unfold(part, -1, size), factors)
    return factors, jax.tree.map(lambda _: True, factors)


@_substitute.def_vmap
def _substitute_many(size: int, batched: Any, plan: Elimination, factor: Factor, rhs: Array) -> Any:
    """Many right-hand sides of one matrix share its lane. Many matrices take a lane each."""
    _check_one_mesh(batched[0])
    if not any(jax.tree.leaves(batched[1])):
        return _unfold(_substitute(plan, factor, _fold(rhs, -2)), -2, size), True

    def folded(array: Array, is_batched: bool) -> Array:
        return _fold(array if is_batched else jnp.broadcast_to(array, (size, *array.shape)), -1)

    factor, rhs = jax.tree.map(folded, (factor, rhs), (batched[1], batched[2]))
    return _unfold(_substitute(plan, factor, rhs), -1, size), True
