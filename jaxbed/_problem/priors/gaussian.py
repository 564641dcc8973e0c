"""Normal and log-normal priors."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from ..._base.arrays import (
    Host,
    brief,
    covariance_root,
    is_concrete,
    matmul,
)
from .base import Prior, as_vectors


class _Gaussian(Prior):
    mean: Float[Array, " dim"]
    # Standard deviations, or a matrix with root @ root.T = cov.
    _root: Array

    def _set(self, mean: Any, std: Any, cov: Any) -> None:
        if (std is None) == (cov is None):
            raise ValueError(f"{type(self).__name__} takes exactly one of std= and cov=.")
        if cov is None:
            self.mean, self._root = as_vectors(mean=mean, std=std)
            if is_concrete(self._root) and np.asarray(self._root).min() <= 0:
                raise ValueError(f"The prior's std must be positive; got {brief(self._root)}.")
        else:
            self._root = covariance_root(cov, "The prior's cov")
            self.mean, _ = as_vectors(mean=mean, diagonal_of_cov=np.ones(len(self._root)))
            if len(self.mean) != len(self._root):
                raise ValueError(f"mean has {len(self.mean)} entries; cov must be of that size.")

    @property
    def dim(self) -> int:
        return len(self.mean)

    def _affine(self, w: Array) -> Array:
        w = w.astype(self.mean.dtype)
        return self.mean + (self._root * w if self._root.ndim == 1 else matmul(self._root, w))

    def _standardised(self, values: Host) -> Host:
        offsets, root = values - np.asarray(self.mean), np.asarray(self._root, float)
        return offsets / root if root.ndim == 1 else np.linalg.solve(root, offsets.T).T

    def _isolate(self, target: Sequence[int]) -> tuple[Prior, list[int]]:
        if self._root.ndim == 1:
            return self, list(target)
        root = leading_root(self._root, target)
        return eqx.tree_at(lambda prior: prior._root, self, root), list(range(len(target)))


def leading_root(root: Array, rows: Sequence[int]) -> Array:
    """Turn a covariance root so that `rows` depend on the first `len(rows)` latents alone."""
    turn, _ = jnp.linalg.qr(root[np.asarray(rows)].T, mode="complete")
    return matmul(root, turn)


class Normal(_Gaussian):
    """A Gaussian prior, with exactly one of `std` and `cov`.

    Args:
        mean: A number or a vector.
        std: A number or a vector, for independent entries.
        cov: Or their covariance matrix.

    Examples:
        >>> print(jb.Normal([1, 2], std=3).from_cube(jnp.array([0.5, 0.5])).round(2))
        [1. 2.]
    """

    def __init__(self, mean: Any, *, std: Any = None, cov: Any = None) -> None:
        self._set(mean, std, cov)

    def from_latent(self, w: Array) -> Array:
        return self._affine(w)

    def _latents_of(self, x: Host, drawn: Host | None) -> Host:
        return self._standardised(x)

    def _slopes_of(self, rows: Host) -> Host:
        root = np.asarray(self._root, float)
        return rows * root if root.ndim == 1 else rows @ root


class LogNormal(_Gaussian):
    """`log x` is Gaussian: `mean`, `std` and `cov` are those of the logarithm.

    Args:
        mean: A number or a vector.
        std: A number or a vector, for independent entries.
        cov: Or their covariance matrix.

    Examples:
        >>> print(jb.LogNormal(np.log(20), std=0.3).from_cube(jnp.array([0.5])).round(2))
        [20.]
    """

    def __init__(self, mean: Any, *, std: Any = None, cov: Any = None) -> None:
        self._set(mean, std, cov)

    def from_latent(self, w: Array) -> Array:
        return jnp.exp(self._affine(w))

    def _latents_of(self, x: Host, drawn: Host | None) -> Host:
        return self._standardised(np.log(np.where(x > 0, x, np.nan)))
