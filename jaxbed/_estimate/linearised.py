"""The gain of the model linearised at each node, as a function of the design:

    Σ weights ½ log det(I + JᵀJ),    J = ∂outputs / ∂latents, in units of the noise.

It is exact for a linear Gaussian problem, is close to the EIG where the noise is low and
posteriors have one mode, and has no ceiling. It is neither a lower nor an upper bound, so it is
for climbing and never for reporting. J comes from forward differences: a `FieldModel` is then
solved once for all designs, and a gradient in the design needs no second derivative of the model.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jaxtyping import Float, Int

from .._base.arrays import half_log_det, matmul, namespace
from .._entropy.about import of_share_left
from .._problem.priors import Prior
from .._problem.priors.posterior import at_nodes, proposal_of
from .pushforward import Pushforward

# LAPACK takes microseconds for each matrix, however small. Up to this size loops are quicker.
_SMALL = 8


def _half_log_dets(slopes: Float[Array, "... outputs dim"]) -> Array:
    """½ log det(I + JᵀJ), for small J by modified Gram-Schmidt on the columns of [J; I]."""
    if (count := min(slopes.shape[-2:])) > _SMALL:
        return half_log_det(slopes)
    columns = slopes.mT if slopes.shape[-1] == count else slopes
    # A column's own 1 joins only in its turn, so that a faint gain is not lost beside it.
    columns = jnp.concatenate([columns, jnp.zeros((*columns.shape[:-1], count), slopes.dtype)], -1)
    ones = jnp.eye(count, columns.shape[-1], columns.shape[-1] - count, slopes.dtype)

    def eliminate(columns: Array, k: Array) -> tuple[Array, Array]:
        own = columns[..., k, None, :]
        square = jnp.sum(own**2, axis=-1, keepdims=True)
        along = jnp.sum(columns * own, axis=-1, keepdims=True) / (1 + square)
        whole = own + jnp.broadcast_to(ones[k], own.shape)
        return columns - along * whole, jnp.log1p(square[..., 0, 0])

    return 0.5 * jax.lax.scan(eliminate, columns, jnp.arange(count))[1].sum(axis=0)


def linear_gain(
    slopes: Float[Array, "nodes outputs dim"],
    weights: Float[Array, " nodes"],
    forecasts: Float[Array, "nodes forecasts dim"],
    is_variance: bool,
) -> Array:
    """About forecasts with the slopes G, in units of their resolution.

    That is h(J) + h(G) - h([J; G]) for h = ½ log det(I + ·ᵀ·). For the variance, gᵀ(I + JᵀJ)⁻¹g is
    what [g; 0] keeps when it is projected off the columns of [Jᵀ; I].
    """
    forecasts, (nodes, outputs, _) = forecasts.astype(slopes.dtype), slopes.shape
    if not is_variance:
        both = jnp.concatenate([slopes, forecasts], axis=1)
        return jnp.sum(
            weights * (_half_log_dets(slopes) + _half_log_dets(forecasts) - _half_log_dets(both))
        )
    eye = jnp.broadcast_to(jnp.eye(outputs, dtype=slopes.dtype), (nodes, outputs, outputs))
    basis = jnp.linalg.qr(jnp.concatenate([slopes.mT, eye], axis=1))[0]
    padded = jnp.pad(forecasts, ((0, 0), (0, 0), (0, outputs)))
    left = padded - matmul(matmul(padded, basis), basis.mT)
    after, before = (matmul(weights, jnp.sum(part**2, axis=-1)) for part in (left, forecasts))
    # A forecast without slopes, such as a threshold, counts as one of which nothing is learnt.
    return of_share_left(
        jnp.mean(jnp.where(before > 0, after / jnp.where(before > 0, before, 1), 1))
    )


def secant_step(dtype: Any) -> float:
    """In prior stds. Above the usual root of eps, since solvers err by more than rounding."""
    return float(jnp.finfo(dtype).eps) ** 0.25


def folds_of(dim: int, most: int, target: list[int] | None = None) -> Int[np.ndarray, " dim"]:
    """The direction that each latent moves in: its own, or one that it shares if they are too many.

    With a random sign for each latent, the slopes J' along these have E J' J'ᵀ = J Jᵀ (Charikar,
    Chen and Farach-Colton, "Finding frequent items in data streams"). The first latents, which
    mostly matter most, never share. Nor do those of a target with the others.
    """
    if dim <= most:
        return np.arange(dim)
    own, folds = np.isin(np.arange(dim), target or []), np.empty(dim, int)
    kept = min(own.sum(), max(most // 2, most - (~own).sum()))
    folds[own] = np.arange(own.sum()) % max(kept, 1)
    folds[~own] = kept + np.arange(dim - own.sum()) % (most - kept)
    return folds


def with_steps(
    prior: Prior,
    u: Float[Any, "nodes dim"],
    step: float,
    target: list[int] | None = None,
    folds: Int[np.ndarray, " dim"] | None = None,
) -> Float[Any, "points dim"]:
    """The latents of each node, and then of a step along each direction of the prior there."""
    dim, proposal, w = u.shape[1], proposal_of(prior), at_nodes(prior, u, target)
    folds = np.arange(dim) if folds is None else folds
    steps = (step * (np.arange(-1, folds.max() + 1)[:, None] == folds)).astype(u.dtype)[None]
    if steps.shape[1] <= dim:
        steps = steps * np.random.default_rng(0).choice([-1, 1], (len(u), 1, dim))
    if proposal is not None:
        steps = matmul(steps, proposal.local_roots(w, target or ()).mT)
    return (w[:, None] + steps).reshape(-1, dim)


class Secants(eqx.Module):
    """`solved` holds the points of `with_steps`, and a weight for each node."""

    solved: Pushforward
    step: float = eqx.field(static=True)
    # With a target, marks the other latents, whose gain is subtracted.
    nuisance: Float[Array, " dim"] | None = None
    # Or the slopes of forecasts, in units of their resolution.
    forecasts: Float[Any, "nodes forecasts dim"] | None = None
    is_variance: bool = eqx.field(static=True, default=False)

    def slopes_of(
        self, outputs: Float[Any, "points outputs"]
    ) -> tuple[Float[Any, "nodes outputs"], Float[Any, "nodes outputs dim"]]:
        outputs = outputs.reshape(len(self.solved.weights), -1, outputs.shape[-1])
        differences = outputs[:, 1:] - outputs[:, :1]
        return outputs[:, 0], namespace(outputs).swapaxes(differences, 1, 2) / self.step

    def whitened(
        self, design: Any, devices: Mesh | None = None
    ) -> Float[Array, "nodes outputs dim"]:
        outputs, slopes = self.slopes_of(self.solved.outputs(design, devices))
        return self.solved.likelihood(design)._whiten(outputs, slopes)

    def gain(self, design: Any, devices: Mesh | None = None) -> Float[Array, ""]:
        slopes = self.whitened(design, devices)
        if self.forecasts is not None:
            return linear_gain(slopes, self.solved.weights, self.forecasts, self.is_variance)
        if self.nuisance is None:
            return jnp.sum(self.solved.weights * _half_log_dets(slopes))
        whole, rest = _half_log_dets(jnp.stack([slopes, slopes * self.nuisance[None, None]]))
        return jnp.sum(self.solved.weights * (whole - rest))
