"""The information of a mixture under any likelihood, as a pure function.

With p̄ the mixture's density, a datum y gains

    KL(y) = Σ_m posterior_m (log p(y | z_m) - log p̄(y)),

and the information is the mean of that under p̄. Few outcomes are summed. Otherwise y is drawn at
the nodes, and the gradient in the outputs is unbiased in one of two ways. A y that moves smoothly
with them is differentiated. Any other is held, and weighted by p̄(y) / stop_gradient(p̄(y)).
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jaxtyping import Float

from .._base.blocks import block_numbers, map_blocks
from .._problem.likelihoods import AbstractLikelihood
from .about import About
from .density import NEVER, log_of_weights


def _gains(
    likelihood: AbstractLikelihood,
    y: Array,
    outputs: Array,
    weights: Array,
    devices: Mesh | None,
    about: About | None,
) -> tuple[Float[Array, " data"], Float[Array, " data"]]:
    """KL(y), or the gain `about` forecasts; and log p̄(y)."""

    @jax.checkpoint
    def block(
        of_data: Array, likelihood: Any, of_nodes: Array, log_weights: Array, about: About | None
    ) -> tuple[Array, Array]:
        logs = likelihood._pairs(of_data, of_nodes)
        logs = jnp.where(logs > NEVER, logs, NEVER)
        # About the largest term, so that a faint gain is not lost beside a large log likelihood.
        top = jax.lax.stop_gradient((logs + log_weights[None]).max(axis=1, keepdims=True))
        terms = jnp.exp(logs - top + log_weights[None])
        total = terms.sum(axis=1)
        if about is not None:
            return about.gains(terms / total[:, None], jnp.exp(log_weights)), jnp.log(total) + top[
                :, 0
            ]
        mean = jnp.sum(terms * jnp.maximum(logs - top, -1e4), axis=1) / total
        return mean - jnp.log(total), jnp.log(total) + top[:, 0]

    of_data, of_nodes = likelihood._factors(y, outputs)
    rows = max(int(4 * block_numbers() / likelihood._pair_work(outputs.shape[1]) / len(outputs)), 1)
    return map_blocks(
        block, of_data, rows, devices, likelihood, of_nodes, log_of_weights(weights), about
    )


def _sample(likelihood: AbstractLikelihood, key: Array, outputs: Array) -> tuple[Array, Any]:
    """Also whether y carries the gradient. If it does not, it is held."""
    if (is_pathwise := likelihood._has_pathwise_gradient) is not None:
        return likelihood._sample(
            key, outputs if is_pathwise else jax.lax.stop_gradient(outputs)
        ), is_pathwise
    # Every entry must move. Distinct pushes keep two outputs from cancelling.
    held = jax.lax.stop_gradient(outputs)
    push = jnp.broadcast_to(jnp.sqrt(2.0 + jnp.arange(held.shape[1], dtype=held.dtype)), held.shape)
    try:
        moves = jnp.all(jax.jvp(lambda z: likelihood._sample(key, z), (held,), (push,))[1] != 0)
        jax.eval_shape(jax.grad(lambda z: likelihood._sample(key, z).sum()), held)
    # A sampler without a derivative refuses with an error of its own.
    except Exception:
        return likelihood._sample(key, held), False
    return likelihood._sample(key, jnp.where(moves, outputs, held)), moves


def general_information(
    outputs: Float[Array, "nodes outputs"],
    likelihood: AbstractLikelihood,
    weights: Float[Array, " nodes"],
    data: int,
    key: Array,
    devices: Mesh | None,
    about: About | None = None,
) -> Array:
    """From `data` draws, rounded up to whole rounds of the nodes. NaN if any node is invalid."""
    weights = weights.astype(outputs.dtype)
    if (outcomes := likelihood._outcomes(outputs)) is not None:
        y = jnp.asarray(outcomes, outputs.dtype)
        gains, log_evidence = _gains(likelihood, y, outputs, weights, devices, about)
        value, own = jnp.sum(jnp.exp(log_evidence) * gains), likelihood._log_prob(y[:1], outputs)
        return value * jnp.where(jnp.isnan(own).any(), jnp.nan, 1)
    rounds = math.ceil(data / len(outputs))
    index, share = np.tile(np.arange(len(outputs)), rounds), jnp.tile(weights, rounds) / rounds
    y, is_pathwise = _sample(likelihood, key, outputs[index])
    gains, log_evidence = _gains(likelihood, y, outputs, weights, devices, about)
    held_share, held_gains, held_log = jax.lax.stop_gradient((share, gains, log_evidence))
    baseline = jnp.sum(held_share * held_gains)
    # Zero, with the derivative that the held y lacks.
    drift = jnp.sum(held_share * (held_gains - baseline) * jnp.expm1(log_evidence - held_log))
    value = jnp.where(is_pathwise, jnp.sum(share * gains), jnp.sum(held_share * gains) + drift)
    own = likelihood._log_prob(*jax.lax.stop_gradient((y, outputs[index])))
    return value * jnp.where(jnp.isfinite(own).all(), 1, jnp.nan)
