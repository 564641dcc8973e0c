"""The modes of each datum's posterior, by Gauss-Newton in the latents.

With the residual r and the Jacobian J in units of the noise, the log posterior is
-½ (|r|² + |w|²), and a step solves (I + JᵀJ) step = Jᵀr - w. For other than Gaussian noise, r and J
are the score and the slopes under a root of the information: Fisher scoring.

Nothing here sees the parameters that made the data: a search started from them would miss other
modes, and the lower bound would fail.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ..._base.arrays import Host, namespace
from ..._problem.likelihoods.base import Working
from .arrays import stage, times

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


def begin(starts: Float[np.ndarray, "data starts dim"], rows: int, wanted: Host) -> Ascent:
    *shape, dim = starts.shape
    rank, zeros = min(dim, rows), np.zeros(shape)
    return Ascent(
        point=starts,
        height=zeros + FAILED,
        spreads=np.zeros((*shape, rank)),
        axes=np.zeros((*shape, rank, dim)),
        step=0 * starts,
        promise=zeros,
        share=zeros + 1,
        is_converged=zeros > 0,
        trial=starts,
        is_active=np.broadcast_to(wanted[:, None], shape).copy(),
    )


@stage()
def ascend(
    free: Float[Any, " dim"], is_rough: Any, reach: Float[Any, " dim"], state: Ascent, at: Working
) -> Ascent:
    """One iteration in the `free` latents, given the likelihoods `at` the trial points."""
    xp, own = namespace(state.point), state.trial * free

    def squares(vectors: Any) -> Any:
        return xp.sum(vectors**2, axis=-1)

    height = xp.fmax(-at.misfit - 0.5 * squares(own), FAILED)
    left, s, axes = xp.linalg.svd(at.slopes * free, full_matrices=False)
    along = times(axes, own)
    pull = s * times(left.mT, at.residual) - along
    step = free * (times(axes.mT, pull / (1 + s**2) + along) - own)
    promise = 0.5 * (xp.sum(pull**2 / (1 + s**2) - along**2, axis=-1) + squares(own))
    # On a curved ridge a good step can lose height, so one that halves the next step passes too:
    # Deuflhard's natural monotonicity test.
    is_shorter = 4 * squares(step) < squares(state.step)
    is_better = state.is_active & xp.isfinite(at.misfit) & ((height > state.height) | is_shorter)
    point, height, s, axes, step, promise = (
        xp.where(is_better.reshape(*is_better.shape, *[1] * (new.ndim - 2)), new, old)
        for new, old in zip(
            (state.trial, height, s, axes * free, step, promise), state, strict=False
        )
    )
    share = xp.where(is_better, xp.minimum(2 * state.share, 1), state.share / 4)
    is_near = is_rough & (squares(step) < _ROUGH_STEP**2)
    has_footing = height > FAILED
    is_converged = has_footing & ((promise < _SMALL_PROMISE) | is_near)
    is_active = state.is_active & ~is_converged & (share > _SHORTEST_SHARE)
    length = share / xp.maximum(xp.abs(step).max(axis=-1) / _LONGEST_STEP, 1)
    ahead, back = point + length[..., None] * step, state.trial - _RETREAT * own
    trial = xp.where(has_footing[..., None], ahead, back)
    trial = xp.where(free > 0, xp.clip(trial, -reach, reach), trial)
    return Ascent(point, height, s, axes, step, promise, share, is_converged, trial, is_active)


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
