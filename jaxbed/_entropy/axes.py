"""Principal axes that stay differentiable when two variances coincide."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._base.arrays import matmul


@jax.custom_jvp
def principal_axes(covariance: Array) -> Array:
    """Eigenvectors as columns, the widest first, each with its largest entry positive."""
    axes = jnp.linalg.eigh(covariance)[1][:, ::-1]
    largest = jnp.take_along_axis(axes, jnp.argmax(jnp.abs(axes), axis=0)[None], axis=0)
    return axes * jnp.sign(largest)


@principal_axes.defjvp
def _principal_axes_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    # Between equal variances the choice of axes is arbitrary and matters to no entropy, so the
    # reciprocal gap may be rounded off to zero there.
    (covariance,), (change,) = primals, tangents
    axes = principal_axes(covariance)
    variances = jnp.sum(axes * matmul(covariance, axes), axis=0)
    gaps = (variances[None] - variances[:, None]) / variances[0]
    inverse = gaps / (gaps**2 + 100 * jnp.finfo(gaps.dtype).eps) / variances[0]
    return axes, matmul(axes, inverse * matmul(axes.T, matmul(change, axes)))
