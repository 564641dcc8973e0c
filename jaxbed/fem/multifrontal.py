"""A sparse factorisation into a few batches of dense matrices, which takes few steps in sequence.

Each front holds the rows and columns of its interior I and its border B. Eliminating I gives

    lower = A_BI A_II⁻¹,    upper = A_II⁻¹ A_IB,    update = A_BB - lower A_IB,

and the update is added to the parent's front (Duff and Reid, "The multifrontal solution of
indefinite sparse symmetric linear equations"). With A_II⁻¹ kept, a substitution is two dense
products for each level. That serves every solve on an accelerator, and on a CPU the many
substitutions of a model in time. The symmetric part of A is positive definite, so no pivoting
between fronts is needed.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from .._base.arrays import matmul
from .._base.blocks import has_large_blocks
from .._sparse.fronts import Level
from .._sparse.rows import added_at, take

# On a CPU, interiors up to this side are inverted entry by entry, and larger ones by such blocks.
# The library, which an accelerator calls once for each level, would keep batches out of threads.
_MOST_GAUSS_JORDAN, _BLOCK = 96, 32


class Front(NamedTuple):
    lower: Float[Array, "fronts border interior"]
    # A_II⁻¹ beside -upper.
    solving: Float[Array, "fronts interior interior+border"]


def _inverted(matrices: Float[Array, "fronts side side"]) -> Array:
    """Gauss-Jordan, whose step k is W -= (W e_k - e_k) (e_kᵀ W + e_kᵀ) / W_kk.

    In that form it loses digits only to pivots far above one, so scale the matrix first.
    """
    side = matrices.shape[-1]
    if has_large_blocks():
        return jnp.linalg.inv(matrices)
    if side > _MOST_GAUSS_JORDAN:
        return _inverted_by_blocks(matrices)

    def cross(k: Any, work: Array) -> tuple[Array, Array]:
        unit = (jnp.arange(side) == k).astype(work.dtype)[None]
        row, column = (jax.lax.dynamic_index_in_dim(work, k, axis, False) for axis in (1, 2))
        return column - unit, (row + unit) / jax.lax.dynamic_index_in_dim(row, k, 1)

    # The row and the column are carried, so that the step can write in place.
    def eliminate(k: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        work, column, row = state
        work -= column[:, :, None] * row[:, None]
        return work, *cross(k + 1, work)

    return jax.lax.fori_loop(0, side, eliminate, (matrices, *cross(0, matrices)))[0]


def _inverted_by_blocks(matrices: Float[Array, "fronts side side"]) -> Array:
    """The same step for a block of rows and columns at once, which makes it a matrix product."""
    side, extra = matrices.shape[-1], -matrices.shape[-1] % _BLOCK
    padding = np.diag(np.arange(side + extra) >= side).astype(matrices.dtype)

    def eliminate(block: Array, work: Array) -> Array:
        first = block * _BLOCK
        units = (jnp.arange(side + extra)[None] == first + jnp.arange(_BLOCK)[:, None])[None]
        rows, columns = (jax.lax.dynamic_slice_in_dim(work, first, _BLOCK, axis) for axis in (1, 2))
        pivot = _inverted(jax.lax.dynamic_slice_in_dim(rows, first, _BLOCK, 2))
        return work - matmul(columns - units.mT, matmul(pivot, rows + units))

    work = jnp.pad(matrices, ((0, 0), (0, extra), (0, extra))) + padding[None]
    return jax.lax.fori_loop(0, (side + extra) // _BLOCK, eliminate, work)[:, :side, :side]


def _assembled(level: Level, values: Float[Array, "width nodes"], updates: Array | None) -> Array:
    count, size = level.interior.shape
    side = size + level.border.shape[1]
    # Padding in an interior gets rows of the identity. In a border it stays zero.
    is_padding = jnp.pad(level.interior == values.shape[1], ((0, 0), (0, side - size)))
    flat = (is_padding[:, None] * jnp.eye(side, dtype=values.dtype)[None]).ravel()
    flat = added_at(flat, level.targets, take(values.ravel(), level.sources))
    if updates is not None:
        rows = level.rows_in_parent
        parents = jnp.arange(len(rows), dtype=rows.dtype) // (len(rows) // count)
        targets = (parents[:, None, None] * side + rows[:, :, None]) * side + rows[:, None]
        flat = added_at(flat, targets, updates)
    return flat.reshape(count, side, side)


def factorise(levels: tuple[Level, ...], values: Float[Array, "width nodes"]) -> list[Front]:
    factor, updates = [], None
    for level in levels:
        whole, k = _assembled(level, values, updates), level.interior.shape[1]
        inverse = _inverted(whole[:, :k, :k])
        lower, upper = matmul(whole[:, k:, :k], inverse), matmul(inverse, whole[:, :k, k:])
        updates = whole[:, k:, k:] - matmul(whole[:, k:, :k], upper)
        factor.append(Front(lower, jnp.concatenate([inverse, -upper], axis=2)))
    return factor


def transposed(factor: list[Front]) -> list[Front]:
    """The factor of Aᵀ."""
    mirrored = []
    for lower, solving in factor:
        inverse, less_upper = jnp.split(solving, [lower.shape[2]], axis=2)
        mirrored.append(Front(-less_upper.mT, jnp.concatenate([inverse.mT, -lower.mT], axis=2)))
    return mirrored


def _times(matrices: Array, vectors: Array) -> Array:
    return jnp.einsum("fij,fj->fi", matrices, vectors, precision="highest")


def substitute(
    levels: tuple[Level, ...], factor: list[Front], rhs: Float[Array, " nodes"]
) -> Float[Array, " nodes"]:
    """A⁻¹ rhs: r_B -= lower r_I from the leaves up, and x_I = A_II⁻¹ r_I - upper x_B back down."""
    x, pairs = jnp.append(rhs, 0), list(zip(levels, factor, strict=True))
    for level, front in pairs[:-1]:
        x = added_at(x, level.border, -_times(front.lower, take(x, level.interior)))
    for level, front in reversed(pairs):
        solved = _times(front.solving, take(x, level.nodes))
        x = x.at[level.interior].set(solved, mode="promise_in_bounds", wrap_negative_indices=False)
    return x[:-1]
