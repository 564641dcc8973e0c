"""What a posterior over nodes says of forecasts, from its mean of some features of the nodes."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float
from scipy.spatial.distance import cdist

from .._base.arrays import Host, matmul, namespace
from .._problem.likelihoods.entrywise import special

# Readings of the forecasts fall into this many soft classes, which can hold four nats.
_CLASSES = 64
# No criterion tells more than this of a variance: its sums would be rounding.
_LEAST_SHARE = 1e-6


class About(eqx.Module):
    """With `is_variance` the features are the forecasts, and otherwise chances of classes."""

    features: Float[Any, "nodes features"]
    is_variance: bool = eqx.field(static=True)

    @staticmethod
    def of(places: Float[Any, "nodes forecasts"], is_variance: bool) -> "About":
        """`places` are in units of the resolution. Each class lies about one of the first nodes."""
        if is_variance:
            return About(places - places.mean(axis=0), True)
        if namespace(places) is np:
            squares = cdist(places, places[:_CLASSES], "sqeuclidean")
        else:
            squares = jnp.sum((places[:, None] - places[None, :_CLASSES]) ** 2, axis=2)
        return About(special(places).softmax(-0.5 * squares, axis=1), False)

    def gains(self, posteriors: Float[Array, "data nodes"], weights: Array) -> Array:
        """The share of the variance that each datum explains, or its KL divergence."""
        features = self.features.astype(posteriors.dtype)
        before = matmul(weights, features)[None]
        if not self.is_variance:
            after = matmul(posteriors, features) + 1e-12
            return jnp.sum(after * jnp.log(after / (before + 1e-12)), axis=1)
        variances = matmul(weights, (features - before) ** 2)[None]
        shifts = matmul(posteriors, features - before)
        return jnp.mean(
            jnp.where(variances > 0, shifts**2 / jnp.where(variances > 0, variances, 1), 1), 1
        )

    def criterion(self, mean_gain: Array) -> Array:
        return (
            of_share_left(jnp.maximum(1 - mean_gain, _LEAST_SHARE))
            if self.is_variance
            else mean_gain
        )


def of_share_left(share: Array) -> Array:
    """-½ log of the share of a variance that is left: a gain in nats, if all is Gaussian."""
    return -0.5 * jnp.log(share)


def share_left(criterion: Host) -> Host:
    return np.exp(-2 * criterion)
