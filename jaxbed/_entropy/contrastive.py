"""The mixture's information for a stochastic search: a quick value, and a quiet gradient.

With P the posterior over the nodes for a datum y, the value is the mean of KL(P ‖ weights). For the
gradient let s_j = ∇_y log p(y | z_j), and let v_j = dz_j + (y - z_j) dσ_j / σ_j be how y would move
had node j made it. Then

    dI = E_y Cov_P(s, v),

which for constant noise is the I-MMSE relation (Guo, Shamai and Verdú, "Mutual information and
minimum mean-square error in Gaussian channels"). It is unbiased, and far less noisy than the
derivative of the value. It is not that derivative, so a line search cannot use it.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh
from jaxtyping import Float

from .._base.arrays import matmul
from .._base.blocks import block_numbers, even_size, split
from .density import log_of_weights
from .mixture import Mixture
from .rules import PairedAt, in_rounds

# Terms this far below the largest are raised to it, since denormal numbers are slow.
_LEAST_LOG = -60.0
# Under this variance of the outputs the gain is half of it, to more digits than float32 sums have.
_FAINT = 2e-3


class Contrastive(PairedAt):
    """`n` data at a given `noise`, rounded up to whole rounds of the nodes."""

    def __init__(self, noise: Array, n: int) -> None:
        super().__init__(noise, n)

    def _information(self, mixture: Mixture, key: Any, devices: Mesh | None) -> Array:
        if mixture.roots is not None and mixture.roots.ndim == 3:
            return super()._information(mixture, key, devices)
        held = jax.lax.stop_gradient(mixture)
        index, share = in_rounds(held.weights, self.n)
        noise = self.noise[: len(index), : held.means.shape[1]].astype(held.means.dtype)
        value, by_mean, by_log_root = _sums(
            held, held.means[index] + held.colour(index, noise), share
        )
        change = jnp.sum(by_mean * (mixture.means - held.means))
        if mixture.roots is not None:
            return value + change + jnp.sum(by_log_root * jnp.log(mixture.roots / held.roots))
        variance = jnp.sum(held.weights[:, None] * held.means**2)
        return jnp.where(variance < _FAINT, 0.5 * jnp.log1p(variance), value) + change


def _sums(
    mixture: Mixture, y: Float[Array, "data d"], share: Float[Array, " data"]
) -> tuple[Array, Float[Array, "nodes d"], Any]:
    """The value, and its derivatives in each node's mean and in the log of its noise."""
    z, is_constant = mixture.means, mixture.roots is None
    precision = 1.0 if is_constant else mixture.roots**-2
    log_weights = log_of_weights(mixture.weights)
    # Up to a term in y alone, log weight_j p(y | z_j) is natural_j · (1, y, -y² / 2).
    offsets = log_weights - mixture.log_dets - 0.5 * jnp.sum(precision * z**2, axis=1)
    natural = jnp.hstack([offsets[:, None], precision * z, *([] if is_constant else [precision])])
    # The posterior is kept in float32, in which exponentials and products take half the time.
    averaged = jnp.hstack([jnp.ones_like(z[:, :1]), log_weights[:, None], natural[:, 1:]])
    averaged = averaged.astype(jnp.float32)

    def add(totals: tuple[Array, Array], block: tuple[Array, Array]) -> tuple[Any, None]:
        y, share = block
        ones = jnp.ones_like(y[:, :1])
        logs = matmul(jnp.hstack([ones, y, *([] if is_constant else [-0.5 * y**2])]), natural.T)
        logs = (logs - logs.max(axis=1, keepdims=True)).astype(jnp.float32)
        terms = jnp.exp(logs := jnp.maximum(logs, _LEAST_LOG))
        sums = matmul(terms, averaged).astype(y.dtype)
        total, means = sums[:, :1], sums[:, 1:] / sums[:, :1]
        gains = jnp.sum(terms * logs, axis=1) / total[:, 0] - jnp.log(total[:, 0]) - means[:, 0]
        if is_constant:  # s = z - y, and y is the same for every node
            moments = [ones, means[:, 1:]]
        else:
            pull, mean_precision = jnp.split(means[:, 1:], 2, axis=1)
            score = pull - mean_precision * y
            moments = [ones, score, y, score * y, y**2]
        weighted = (share[:, None] / total * jnp.hstack(moments)).astype(jnp.float32)
        return (totals[0] + jnp.sum(share * gains), totals[1] + matmul(weighted.T, terms)), None

    rows = even_size(len(y), max(block_numbers() // (8 * len(z)), 16))
    blank = jnp.zeros((1 + (1 if is_constant else 4) * z.shape[1], len(z)), z.dtype)
    blocks = split(y, rows), split(share, rows, fill=0.0)
    value, sums = jax.lax.scan(add, (jnp.zeros((), z.dtype), blank), blocks)[0]
    mass, sums = sums[0][:, None], sums[1:].T
    if is_constant:
        return value, mass * z - sums, None
    # Σ_y P_j (s_j - E s), and the same times (y - z_j).
    score, first, crossed, second = jnp.split(sums, 4, axis=1)
    by_mean = precision * (mass * z - first) - score
    return value, by_mean, precision * (z * first - second) - crossed - z * by_mean
