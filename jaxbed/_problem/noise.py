"""Gaussian measurement noise."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from .._base.arrays import as_covariance, as_finite, brief, is_concrete, matmul, namespace
from .._base.callables import ByIdentity


class GaussianNoise(eqx.Module):
    """Zero-mean Gaussian noise, with exactly one of `std` and `cov`.

    `std` is a number or one for each output. Either may be a function of the design.
    `relative` adds `(relative * output)**2` to each output's variance.
    """

    std: Any
    cov: Any
    relative: Array | None

    def __init__(self, *, std: Any = None, cov: Any = None, relative: Any = 0.0) -> None:
        if (std is None) == (cov is None):
            raise ValueError(
                "GaussianNoise takes exactly one of std= and cov=. With relative noise, "
                "std= is the floor that remains at an output of zero."
            )
        # Whether noise follows the signal decides the algorithm, so it must be known under jit.
        absent = is_concrete(relative) and not np.any(relative)
        self.relative = None if absent else _spread(relative, "relative", allow_zero=True)
        if std is not None and not callable(std):
            std = _spread(std, "std", allow_zero=not absent)
        if cov is not None and not callable(cov):
            cov = as_covariance(cov, "The noise cov")
        self.std, self.cov = std, cov

    def at(self, design: Any) -> "GaussianNoise":
        """The noise for one design, free of functions."""
        if not (callable(self.std) or callable(self.cov)):
            return self
        if design is None:
            raise ValueError("This noise depends on the design. Pass noise.at(design) instead.")
        return GaussianNoise(
            std=None if self.std is None else self.std(design),
            cov=None if self.cov is None else self.cov(design),
            relative=0.0 if self.relative is None else self.relative,
        )

    def _check_size(self, outputs: int) -> None:
        for name, value in (("std", self.std), ("cov", self.cov), ("relative", self.relative)):
            if value is not None and value.ndim and len(value) != outputs:
                raise ValueError(
                    f"The noise {name} has shape {value.shape}, but there are {outputs} outputs. "
                    "Give one entry for each output, or a single std."
                )

    def _root(self, outputs: Any) -> tuple[Any, bool]:
        """A root of the covariance at `outputs` (..., d), and whether it is a matrix.

        It has the leading axes of `outputs` only if the noise is relative. NumPy outputs
        give a NumPy root.
        """
        xp, size = namespace(outputs), outputs.shape[-1]
        self._check_size(size)

        def cast(value: Any) -> Any:
            return xp.asarray(value, dtype=outputs.dtype)

        extra = None if self.relative is None else cast(self.relative) * outputs
        if self.cov is None:
            std = xp.broadcast_to(cast(self.std), (size,))
            return (std if extra is None else xp.hypot(std, extra)), False
        cov = cast(self.cov)
        if extra is not None:
            cov = cov + extra[..., None] ** 2 * xp.eye(size, dtype=outputs.dtype)
        return xp.linalg.cholesky(cov), True


def _spread(value: Any, name: str, *, allow_zero: bool) -> Array:
    array = as_finite(value, f"The noise {name}")
    if array.ndim > 1:
        raise ValueError(
            f"The noise {name} has shape {array.shape}. Give a number or a vector; "
            "a covariance matrix goes in cov=."
        )
    array = array.reshape(()) if array.size == 1 else array
    if is_concrete(array):
        if np.min(array) < 0 or (np.min(array) == 0 and not allow_zero):
            raise ValueError(f"The noise {name} must be positive; got {brief(array)}.")
        return array
    return jnp.where(array < 0, jnp.nan, array)


class ExponentialCov(ByIdentity):
    """A `cov=` for nearby sensors: `std**2 * exp(-distance / length)`.

    The design is a (sensors, coordinates) array or a vector of times. The fraction `nugget` of
    the variance is independent, which keeps the matrix regular when two sensors meet.
    """

    std: Array
    length: Array
    nugget: Array

    def __init__(self, std: Any, length: float, *, nugget: float = 1e-4) -> None:
        self.std = _spread(std, "std", allow_zero=False)
        self.length = _spread(length, "correlation length", allow_zero=False)
        self.nugget = _spread(nugget, "nugget", allow_zero=True)
        if is_concrete(self.nugget) and nugget > 1:
            raise ValueError(f"nugget is a fraction of the variance, at most 1; got {nugget}.")

    def __call__(self, design: Any) -> Float[Array, "sensors sensors"]:
        points = as_finite(design, "The design of an ExponentialCov")
        points = points.reshape(len(points), -1)
        if self.std.size not in (1, len(points)):
            raise ValueError(f"std has {self.std.size} entries for {len(points)} sensors.")
        squares = jnp.sum((points[:, None] - points[None]) ** 2, axis=-1)
        # The inner `where` keeps the derivative of the root finite at distance zero.
        distance = jnp.where(squares > 0, jnp.sqrt(jnp.where(squares > 0, squares, 1)), 0)
        shared = (1 - self.nugget) * jnp.exp(-distance / self.length)
        std = jnp.broadcast_to(self.std, (len(points),))
        return jnp.outer(std, std) * (shared + self.nugget * jnp.eye(len(points)))


def whiten(noise: GaussianNoise, outputs: Any, vectors: Any) -> tuple[Any, Any]:
    """`vectors` (..., d, n) in units of the noise at `outputs` (..., d), and its root's log det."""
    xp = namespace(outputs)
    root, full = noise._root(outputs)
    log_det = xp.log(root.diagonal(axis1=-2, axis2=-1) if full else root).sum(-1)
    if not full:
        return vectors / xp.broadcast_to(root[..., None], vectors.shape), log_det
    if root.ndim == 2:
        moved = xp.moveaxis(vectors, -2, -1)
        rows = matmul(moved.reshape(-1, len(root)), xp.linalg.inv(root).T)
        return xp.moveaxis(rows.reshape(moved.shape), -1, -2), log_det
    return xp.linalg.solve(root, vectors), log_det


def log_likelihood(noise: GaussianNoise, outputs: Any, y: Any) -> Any:
    """log p(y | outputs) along the last axis, without the factor (2π)^(-d/2)."""
    residual, log_det = whiten(noise, outputs, (y - outputs)[..., None])
    return -0.5 * (residual**2).sum((-2, -1)) - log_det
