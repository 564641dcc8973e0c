"""A matrix as a model, whose design is some of its rows."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from .._base.arrays import as_design, as_finite, matmul
from .._base.callables import ByIdentity


def _indices(design: Any) -> Array:
    rows = jnp.ravel(as_design(design))
    if rows.dtype.kind not in "iu":
        raise ValueError(
            "The design of a linear model is the indices of its rows, as whole numbers; or None "
            "for all."
        )
    return rows


class Rows(ByIdentity):
    matrix: Array

    def __call__(self, x: Any, design: Any = None) -> Array:
        matrix = self.matrix if design is None else self.matrix[_indices(design)]
        return matmul(matrix, as_finite(x, "x"))


class OfRows(ByIdentity):
    """Their part of the noise's stds, or of its covariance."""

    values: Array

    def __call__(self, design: Any) -> Array:
        if design is None:
            return self.values
        return self.values[jnp.ix_(*[_indices(design)] * self.values.ndim)]
