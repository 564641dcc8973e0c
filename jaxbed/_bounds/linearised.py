"""The gain of the model linearised at the true parameters: the first of two levels.

Let J = U S Vᵀ be the Jacobian at the true latents w, in units of the noise e, and put a = Uᵀe and
b = Vᵀw. For the linearised model, log p(y | w) - log p(y) is

    ½ Σ log(1 + s²) + ½ Σ s²(b² - 1) / (1 + s²)  +  Σ (s a b - ½ s²(a² - 1)) / (1 + s²).

The first two sums, the node's gain, need no data and are smooth in w. The last has mean zero.
All three follow the true gain closely where the noise is low, so they are its control variates,
as in multilevel Monte Carlo (Giles, "Multilevel Monte Carlo path simulation").
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from .._base.arrays import Host, matmul
from .._problem.likelihoods import AbstractLikelihood, GaussianNoise

# Outputs and slopes beyond this count as a failure of the model: their squares would overflow.
HUGE = 1e100


class Truths(NamedTuple):
    """Draws from the prior, each with a simulated datum."""

    w: Float[Any, "nodes dim"]
    log_weight: Float[Any, " nodes"]
    outputs: Float[Any, "nodes outputs"]
    y: Float[Any, "nodes y"]
    log_likelihood: Float[Any, " nodes"]
    noise_entropy: Float[Any, " nodes"]
    node_gain: Float[Any, " nodes"]
    noise_gain: Float[Any, " nodes"]


def _gains(slopes: Array, w: Array, noise: Float[Array, "... outputs"]) -> tuple[Array, Array]:
    left, s, right = jnp.linalg.svd(slopes, full_matrices=False)
    a, b, shrunk = matmul(noise, left), matmul(right, w), s**2 / (1 + s**2)
    node_gain = 0.5 * jnp.sum(jnp.log1p(s**2) + shrunk * (b**2 - 1))
    return node_gain, matmul(a, s * b / (1 + s**2)) - 0.5 * matmul(a**2 - 1, shrunk)


def whitened_slopes(likelihood: AbstractLikelihood, outputs: Array, jacobians: Array) -> Array:
    """Any function of w is a valid control, so a derivative that failed may stand as zero."""
    slopes = likelihood._whiten(outputs, jnp.where(jnp.abs(jacobians) < HUGE, jacobians, 0))
    return jnp.where(jnp.abs(slopes) < HUGE, slopes, 0)


def _net_gains(masks: Array, slopes: Array, w: Array, noise: Array) -> tuple[Array, Array]:
    """The first of the `masks` keeps all slopes. The gain of those in a second is subtracted."""
    signs = np.array([1.0, -1.0])[: len(masks)]
    by_part = jax.vmap(lambda mask: jax.vmap(_gains)(slopes * mask[None], w, noise))(masks)
    return jnp.tensordot(signs, by_part[0], 1), jnp.tensordot(signs, by_part[1], 1)


@jax.jit
def simulate(
    likelihood: GaussianNoise,
    masks: Float[Array, "parts outputs dim"],
    w: Float[Array, "nodes dim"],
    log_weight: Float[Array, " nodes"],
    noise: Float[Array, "nodes outputs"],
    outputs: Float[Array, "nodes outputs"],
    jacobians: Float[Array, "nodes outputs dim"] | None,
) -> Truths:
    y = likelihood._simulate(outputs, noise)
    node_gain = noise_gain = jnp.zeros_like(log_weight)
    if jacobians is not None:
        node_gain, noise_gain = _net_gains(
            masks, whitened_slopes(likelihood, outputs, jacobians), w, noise
        )
    entropy = jnp.broadcast_to(likelihood._entropy(outputs), log_weight.shape)
    own = likelihood._log_prob(y, outputs)
    return Truths(w, log_weight, outputs, y, own, entropy, node_gain, noise_gain)


@jax.jit
def with_drawn_data(
    likelihood: AbstractLikelihood,
    masks: Float[Array, "parts outputs dim"],
    w: Float[Array, "nodes dim"],
    log_weight: Float[Array, " nodes"],
    ys: Float[Array, "nodes draws y"],
    outputs: Float[Array, "nodes outputs"],
    jacobians: Float[Array, "nodes outputs dim"] | None,
) -> Truths:
    """For any likelihood. The first draw at each node is its datum.

    Where the information is itself an estimate, the last sum may not have mean zero. So its mean
    over the other draws moves to the node's gain, which leaves a difference that has.
    """
    logs = likelihood._log_prob(ys, outputs[:, None])
    node_gain = noise_gain = jnp.zeros_like(log_weight)
    if jacobians is not None:
        residuals = jax.vmap(jax.vmap(likelihood._residual, (0, None)))(ys, outputs)
        residuals = jnp.where(jnp.abs(residuals) < HUGE, residuals, 0)
        node_gain, by_draw = _net_gains(
            masks, whitened_slopes(likelihood, outputs, jacobians), w, residuals
        )
        mean = by_draw[:, 1:].mean(axis=1)
        node_gain, noise_gain = node_gain + mean, by_draw[:, 0] - mean
    return Truths(
        w, log_weight, outputs, ys[:, 0], logs[:, 0], -logs.mean(axis=1), node_gain, noise_gain
    )


def without_trend(
    gains: Float[np.ndarray, " nodes"], controls: Float[np.ndarray, "nodes controls"], groups: Host
) -> Float[np.ndarray, " nodes"]:
    """`gains` less their regression on `controls`, which have mean zero.

    Each replicate takes its slopes from the others, so that their error brings no bias.
    """
    table = np.column_stack([np.ones(len(gains)), controls])
    gram, moments, result = table.T @ table, table.T @ gains, gains.copy()
    # Controls have a variance near one, so this ridge is that of one more node.
    ridge = np.diag(np.append(0, np.ones(controls.shape[1])))
    for group in range(groups.max() + 1):
        own = groups == group
        slopes = np.linalg.solve(
            gram - table[own].T @ table[own] + ridge, moments - table[own].T @ gains[own]
        )
        result[own] -= controls[own] @ slopes[1:]
    return result
