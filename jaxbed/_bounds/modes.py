"""The modes of each datum's posterior, by Gauss-Newton in the latents.

With the residual r and the Jacobian J in units of the noise, the log posterior is
-½ (|r|² + |w|²), and a step solves (I + JᵀJ) step = Jᵀr - w. For other than Gaussian noise, r and J
are the score and the slopes under a root of the information: Fisher scoring.

Nothing here sees the parameters that made the data: a search started from them would miss other
modes, and the lower bound would fail.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from .._base.arrays import Host, matmul
from .._problem.likelihoods import AbstractLikelihood
from .._problem.likelihoods.base import Working
from .._runtime.model import REACH
from .linearised import HUGE

MAX_ITERATIONS = 20
FAILED = -1e30
# A step that promises fewer nats than this ends within half a posterior std of the mode.
_SMALL_PROMISE = 0.1
# Steps along a ridge put right a mode that is off by this many prior stds.
_ROUGH_STEP = 0.5
# No latent moves by more prior stds at once; and a step cut back this far has stalled.
_LONGEST_STEP, _SHORTEST_SHARE = 2.0, 1e-3
# A start at which the model fails gives up this share of its distance from the centre.
_RETREAT = 0.25
# Of the best-fitting nodes, this many for each start are searched for ones far apart.
_SHORTLIST = 8


class Ascent(NamedTuple):
    """One search for each datum and start. J = U diag(spreads) axes, at `point`."""

    point: Float[Any, "... dim"]
    height: Float[Any, "..."]
    spreads: Float[Any, "... rank"]
    axes: Float[Any, "... rank dim"]
    # The full Gauss-Newton step, the rise that it promises, and the share of it to try.
    step: Float[Any, "... dim"]
    promise: Float[Any, "..."]
    share: Float[Any, "..."]
    is_converged: Bool[Any, "..."]
    # Where the model is wanted next, if it is.
    trial: Float[Any, "... dim"]
    is_active: Bool[Any, "..."]


def begin(starts: Float[np.ndarray, "data starts dim"], outputs: int, wanted: Host) -> Ascent:
    *shape, dim = starts.shape
    rank, zeros = min(dim, outputs), np.zeros(shape)
    return Ascent(
        point=starts,
        height=zeros + FAILED,
        spreads=np.zeros((*shape, rank)),
        axes=np.zeros((*shape, rank, dim)),
        step=0 * starts,
        promise=zeros,
        share=zeros + 1,
        is_converged=zeros > 0,
        trial=starts.clip(-REACH, REACH),
        is_active=np.broadcast_to(wanted[:, None], shape).copy(),
    )


def working_model(
    likelihood: AbstractLikelihood, y: Array, outputs: Array, jacobian: Array
) -> tuple[Working, Bool[Array, ""]]:
    """Also whether the model ran, and gave outputs under which y can come. If not, all is zero."""
    is_sound = jnp.all(jnp.abs(outputs) < HUGE)
    working = likelihood._working(y, outputs, jnp.where(jnp.abs(jacobian) < HUGE, jacobian, 0))
    is_sound &= jnp.all(jnp.abs(working.residual) < HUGE) & jnp.all(jnp.abs(working.slopes) < HUGE)
    is_sound &= jnp.isfinite(working.misfit)
    return jax.tree.map(lambda part: jnp.where(is_sound, part, 0), working), is_sound


def _ascend_one(
    likelihood: AbstractLikelihood,
    free: Array,
    is_rough: Array,
    y: Array,
    state: Ascent,
    outputs: Array,
    jacobian: Array,
) -> Ascent:
    (residual, slopes, misfit), is_sound = working_model(likelihood, y, outputs, jacobian)
    own = state.trial * free
    height = jnp.maximum(-misfit - 0.5 * jnp.sum(own**2), FAILED)
    left, s, axes = jnp.linalg.svd(slopes * free[None], full_matrices=False)
    along = matmul(axes, own)
    pull = s * matmul(residual, left) - along
    step = free * (matmul(pull / (1 + s**2) + along, axes) - own)
    promise = 0.5 * (jnp.sum(pull**2 / (1 + s**2) - along**2) + jnp.sum(own**2))
    # On a curved ridge a good step can lose height, so one that halves the next step passes too:
    # Deuflhard's natural monotonicity test.
    is_shorter = 4 * jnp.sum(step**2) < jnp.sum(state.step**2)
    is_better = state.is_active & is_sound & ((height > state.height) | is_shorter)
    point, height, s, axes, step, promise = jax.tree.map(
        lambda new, old: jnp.where(is_better, new, old),
        (state.trial, height, s, axes * free[None], step, promise),
        (state.point, state.height, state.spreads, state.axes, state.step, state.promise),
    )
    share = jnp.where(is_better, jnp.minimum(2 * state.share, 1), state.share / 4)
    is_near = is_rough & (jnp.sum(step**2) < _ROUGH_STEP**2)
    has_footing = height > FAILED
    is_converged = has_footing & ((promise < _SMALL_PROMISE) | is_near)
    is_active = state.is_active & ~is_converged & (share > _SHORTEST_SHARE)
    length = share / jnp.maximum(jnp.abs(step).max() / _LONGEST_STEP, 1)
    trial = jnp.where(has_footing, point + length * step, state.trial - _RETREAT * own)
    trial = jnp.clip(trial, -REACH, REACH)
    return Ascent(point, height, s, axes, step, promise, share, is_converged, trial, is_active)


@jax.jit
def ascend(
    likelihood: AbstractLikelihood,
    free: Float[Array, " dim"],
    is_rough: Bool[Array, ""],
    y: Float[Array, "data outputs"],
    state: Ascent,
    outputs: Float[Array, "data starts outputs"],
    jacobians: Float[Array, "data starts outputs dim"],
) -> Ascent:
    """One iteration in the `free` latents, given the model at `state.trial`."""
    one = functools.partial(_ascend_one, likelihood, free, is_rough)
    return jax.vmap(jax.vmap(one, (None, 0, 0, 0)))(y, state, outputs, jacobians)


def diverse_starts(
    fits: Float[np.ndarray, "data nodes"], nodes: Float[np.ndarray, "nodes dim"], count: int
) -> Float[np.ndarray, "data count dim"]:
    """For each row of log likelihoods, the best node, then good ones far from those before."""
    starts = [nodes[fits.argmax(axis=1)]]
    if count == 1:
        return starts[0][:, None]
    shortlist = min(_SHORTLIST * count, len(nodes))
    near = nodes[np.argpartition(-fits, shortlist - 1, axis=1)[:, :shortlist]]
    distance = np.full(near.shape[:2], np.inf)
    for _ in range(count - 1):
        distance = np.minimum(distance, np.sum((near - starts[-1][:, None]) ** 2, axis=-1))
        starts.append(near[np.arange(len(fits)), distance.argmax(axis=1)])
    return np.stack(starts, axis=1)
