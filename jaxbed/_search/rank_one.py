"""Scoring every site for a sensor at once, by rank-one updates.

Let j be the derivative of a sensor's reading in the latents, in units of the noise, and J that of
the other sensors. In the linearised model the sensor adds

    ½ log(1 + jᵀ C j),    C = (I + JᵀJ)⁻¹,

averaged over the nodes at which the model is linearised. jᵀ C j is the posterior variance at its
site, and adding or removing one sensor changes that at all sites by one matrix-vector product
(Sherman and Morrison). The Gaussian bound has the same form, with one node whose latents are the
prior's samples. Greedy choice and exchanges then follow Fedorov, "Theory of Optimal Experiments".
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import cho_solve
from jaxtyping import Bool, Float, Int

from .._base.arrays import Host, half_log_det, matmul

# After four sweeps of exchanges few layouts still change, and the climb follows.
_SWEEPS = 4


class Rows(NamedTuple):
    """The criterion is Σ weights ½ log det(I + JᵀJ), over the chosen sites' `slopes`.

    A negative weight subtracts the gain about a nuisance.
    """

    slopes: Float[Any, "nodes sites latents"]
    weights: Float[Any, " nodes"]
    # Where the model gives a reading. The slopes of other sites are zero.
    is_finite: Bool[Any, " sites"]

    def value(self, chosen: Any) -> float:
        return float(self.weights @ half_log_det(self.slopes[:, chosen])) if len(chosen) else 0.0

    def added(self, chosen: Any) -> Float[np.ndarray, " sites"]:
        """What a sensor at each site would add to those `chosen`."""
        _, s, axes = np.linalg.svd(self.slopes[:, chosen], full_matrices=False)
        along = self.slopes @ axes.mT
        unseen = np.sum((self.slopes - along @ axes) ** 2, axis=-1)
        variances = unseen + np.einsum("nsr,nr->ns", along**2, 1 / (1 + s**2))
        return 0.5 * self.weights @ np.log1p(variances)


def _posterior(others: Float[Array, "nodes sensors latents"]) -> Any:
    """`j -> C j`, through the small matrix I + J Jᵀ."""
    root = jnp.linalg.cholesky(jnp.eye(others.shape[1])[None] + matmul(others, others.mT))

    def times(j: Float[Array, "nodes latents columns"]) -> Array:
        return j - matmul(others.mT, cho_solve((root, True), matmul(others, j)))

    return times


def _exchange_one(
    rows: Rows,
    sites: Float[Array, "sites dim"],
    is_open: Bool[Array, " sites"],
    spacing: Array,
    schedule: Int[Array, " moves"],
    chosen: Int[Array, " sensors"],
    first_free_move: Array,
) -> Array:
    """Sensors move in the order of `schedule`, and count from their first move on.

    Until `first_free_move` a sensor only joins where it stands.
    """
    slopes, order = rows.slopes, jnp.arange(len(chosen))

    def move_one(move: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        (chosen, variances), k = state, schedule[move]
        present = slopes[:, chosen] * (order < move)[None, :, None]
        times_posterior = _posterior(present * (order != k)[None, :, None])

        def taken_by(j: Float[Array, "nodes latents"]) -> Float[Array, "nodes sites"]:
            """What a sensor whose row is j takes from the variance at every site."""
            direction = times_posterior(j[..., None])
            own = jnp.sum(j * direction[..., 0], axis=1, keepdims=True)
            return matmul(slopes, direction)[..., 0] ** 2 / (1 + own)

        variances += taken_by(present[:, k])
        squares = jnp.sum((sites[:, None] - sites[chosen][None]) ** 2, axis=-1)
        is_free = is_open & jnp.all((squares >= spacing**2) | (order == k)[None], axis=1)
        gains = matmul(rows.weights, jnp.log1p(jnp.maximum(variances, 0)))
        # Its own site is always allowed, and is the one that is left if nothing else is.
        is_own = jnp.arange(len(sites)) == chosen[k]
        is_free = (is_own | (is_free & (move >= first_free_move))) & jnp.isfinite(gains)
        best = jnp.argmax(jnp.where(is_free, gains, jnp.where(is_own, -1e300, -jnp.inf)))
        return chosen.at[k].set(best), variances - taken_by(slopes[:, best])

    return jax.lax.fori_loop(0, len(schedule), move_one, (chosen, jnp.sum(slopes**2, axis=2)))[0]


_exchange_all = jax.jit(jax.vmap(_exchange_one, (None, None, None, None, None, 0, 0)))


def exchanged(
    rows: Rows,
    sites: Float[np.ndarray, "sites dim"],
    is_open: Bool[np.ndarray, " sites"],
    spacing: float,
    layouts: Int[np.ndarray, "starts sensors"],
    fixed: int,
) -> Host:
    """Moves each sensor after the first `fixed` to its best open site in turn. The best first.

    The first layout is built up greedily, and the others are improved as they stand.
    """
    count = layouts.shape[1]
    schedule = np.append(np.arange(count), np.tile(np.arange(fixed, count), _SWEEPS))
    first_free_moves = np.where(np.arange(len(layouts)) == 0, fixed, count)
    with jax.enable_x64(True):
        found = np.asarray(
            _exchange_all(rows, sites, is_open, spacing, schedule, layouts, first_free_moves)
        )
    return found[np.argsort([-rows.value(layout) for layout in found], kind="stable")]
