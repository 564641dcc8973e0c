"""A sparse factorisation into a few batches of dense matrices, for many substitutions in a row.

Each front holds the rows and columns of its interior I and its border B. Eliminating I gives

    lower = A_BI A_II⁻¹,    upper = A_II⁻¹ A_IB,    update = A_BB - lower A_IB,

and the update is added to the parent's front (Duff and Reid, "The multifrontal solution of
indefinite sparse symmetric linear equations"). With A_II⁻¹ kept, a substitution is three dense
products for each level. That takes longer to factorise than `direct.py`, and far less to solve.
The symmetric part of A is positive definite, so no pivoting between fronts is needed.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from .._base.arrays import matmul
from .fronts import Level
from .rows import take

# Larger interiors go to LAPACK. Smaller ones do not: a call to it keeps batches out of threads.
_MOST_GAUSS_JORDAN = 256


class Front(NamedTuple):
    inverse: Float[Array, "fronts interior interior"]
    lower: Float[Array, "fronts border interior"]
    # None if it is the transpose of `lower`. Then half as much has to stay in the cache.
    upper: Float[Array, "fronts interior border"] | None


def _inverted(matrices: Float[Array, "fronts side side"]) -> Array:
    side = matrices.shape[-1]
    if side > _MOST_GAUSS_JORDAN:
        return jnp.linalg.inv(matrices)

    def eliminate(k: Array, work: Array) -> Array:
        in_row = (jnp.arange(side) == k)[None, :, None]
        in_column = in_row.mT
        row, column = (jax.lax.dynamic_slice_in_dim(work, k, 1, axis) for axis in (1, 2))
        row = jnp.where(in_column, 1, row) / jax.lax.dynamic_slice_in_dim(row, k, 1, 2)
        return jnp.where(in_row, row, jnp.where(in_column, 0, work) - column * row)

    return jax.lax.fori_loop(0, side, eliminate, matrices)


def _added(vector: Array, index: Array, amounts: Array) -> Array:
    return vector.at[index].add(amounts, mode="promise_in_bounds", wrap_negative_indices=False)


def _assembled(level: Level, values: Float[Array, "width nodes"], updates: Array | None) -> Array:
    count, size = level.interior.shape
    side = size + level.border.shape[1]
    # Padding in an interior gets rows of the identity. In a border it stays zero.
    is_padding = jnp.pad(level.interior == values.shape[1], ((0, 0), (0, side - size)))
    flat = (is_padding[:, None] * jnp.eye(side, dtype=values.dtype)[None]).ravel()
    flat = _added(flat, level.targets, take(values.ravel(), level.sources))
    if updates is not None:
        rows = level.rows_in_parent
        parents = jnp.arange(len(rows), dtype=rows.dtype) // (len(rows) // count)
        targets = (parents[:, None, None] * side + rows[:, :, None]) * side + rows[:, None]
        flat = _added(flat, targets, updates)
    return flat.reshape(count, side, side)


def factorise(
    levels: tuple[Level, ...], values: Float[Array, "width nodes"], is_symmetric: bool
) -> list[Front]:
    factor, updates = [], None
    for level in levels:
        whole, k = _assembled(level, values, updates), level.interior.shape[1]
        inverse = _inverted(whole[:, :k, :k])
        lower = matmul(whole[:, k:, :k], inverse)
        upper = None if is_symmetric else matmul(inverse, whole[:, :k, k:])
        updates = whole[:, k:, k:] - matmul(lower, whole[:, :k, k:])
        factor.append(Front(inverse, lower, upper))
    return factor


def transposed(factor: list[Front]) -> list[Front]:
    """The factor of Aᵀ."""
    return [
        own if own.upper is None else Front(own.inverse.mT, own.upper.mT, own.lower.mT)
        for own in factor
    ]


def _product(subscripts: str, matrices: Array, vectors: Array) -> Array:
    return jnp.einsum(subscripts, matrices, vectors, precision="highest")


def substitute(
    levels: tuple[Level, ...], factor: list[Front], rhs: Float[Array, " nodes"]
) -> Float[Array, " nodes"]:
    """A⁻¹ rhs: r_B -= lower r_I from the leaves up, and x_I = A_II⁻¹ r_I - upper x_B back down."""
    x, partial = jnp.append(rhs, 0), []
    for level, front in zip(levels, factor, strict=True):
        inner = take(x, level.interior)
        partial.append(_product("fij,fj->fi", front.inverse, inner))
        if level is not levels[-1]:
            x = _added(x, level.border, -_product("fbi,fi->fb", front.lower, inner))
    x = _added(jnp.zeros_like(x), levels[-1].interior, partial[-1])
    for level, front, inner in list(zip(levels, factor, partial, strict=True))[-2::-1]:
        if front.upper is None:
            inner -= _product("fbi,fb->fi", front.lower, take(x, level.border))
        else:
            inner -= _product("fib,fb->fi", front.upper, take(x, level.border))
        x = _added(x, level.interior, inner)
    return x[:-1]
