"""What every prior is: a map from standard normal latents, so that any node serves it."""

import abc
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Float

from ..._base.arrays import (
    Host,
    as_finite,
    is_concrete,
    to_device,
)
from ..._base.callables import ByIdentity
from .roots import AbstractRoot

# A parameter that went through a file may be off by this share of its range.
ROUNDING = 1e-4


class Prior(ByIdentity):
    """A distribution of x, given as the image of independent standard normal latents."""

    @property
    @abc.abstractmethod
    def dim(self) -> int:
        """The number of latent, or cube, coordinates."""

    @abc.abstractmethod
    def from_latent(self, w: Float[Array, " dim"]) -> Float[Array, " parameters"]:
        """Map a standard normal point to x."""

    def from_cube(self, u: Float[Array, " dim"]) -> Float[Array, " parameters"]:
        """Map a point of the open unit cube to x."""
        return self.from_latent(ndtri(u))

    @abc.abstractmethod
    def _latents_of(self, x: Float[np.ndarray, "rows parameters"], drawn: Host | None) -> Host:
        """Undoes `from_latent`. NaN for an x that this prior cannot give.

        `drawn` are the latents that x came from, if they are known, but before any `_isolate`.
        """

    @property
    def _size(self) -> int:
        """The length of x."""
        return self.dim

    @property
    def _flat(self) -> np.ndarray:
        """Which coordinates enter x linearly in the cube, rather than in the latent."""
        return np.zeros(self.dim, bool)

    @property
    def _smooth(self) -> bool:
        return True

    @property
    def _least_atom(self) -> float:
        """The probability of the rarest value of any discrete part; 1 if there is none."""
        return 1.0

    @property
    def _has_operator(self) -> bool:
        """Whether any of its covariance is known only as a function."""
        return False

    @property
    def _gaussian_root(self) -> AbstractRoot | None:
        """What takes the latents to x less its mean; None unless x is Gaussian."""
        return None

    def _slopes_of(self, rows: Float[np.ndarray, "rows parameters"]) -> Host | None:
        """Those of `rows @ x` in the latents; None unless x is Gaussian."""
        return None

    def _isolate(self, target: Sequence[int]) -> tuple["Prior", list[int]]:
        """The same distribution, and the latents that determine `x[target]` one to one."""
        return self, list(target)


def as_vectors(**named: Any) -> list[Array]:
    # Plain values are reshaped in NumPy, since JAX would compile each operation.
    xp = np if is_concrete(named) else jnp
    arrays = [xp.atleast_1d(as_finite(value, name)) for name, value in named.items()]
    sizes = {array.size for array in arrays}
    if any(array.ndim > 1 for array in arrays) or len(sizes - {1}) > 1 or 0 in sizes:
        shapes = " and ".join(
            f"{n} has shape {a.shape}" for n, a in zip(named, arrays, strict=True)
        )
        raise ValueError(f"{shapes}. Give vectors of one length, or single numbers.")
    return [to_device(array) for array in xp.broadcast_arrays(*arrays)]


def open_cube(w: Array) -> Array:
    info = jnp.finfo(w.dtype)
    return jnp.clip(ndtr(w), info.tiny, 1 - info.epsneg)


def as_indices(prior: Prior, target: Sequence[int]) -> list[int]:
    indices, size = np.atleast_1d(np.asarray(target)), prior._size
    valid = indices.ndim == 1 and indices.size and indices.dtype.kind in "iu"
    if not valid or indices.min() < -size or indices.max() >= size:
        raise ValueError(
            f"target must list indices of x, from 0 to {size - 1}, or be a Forecast; got "
            f"{target!r:.60}."
        )
    return (indices % size).tolist()


def isolate(prior: Prior, target: Sequence[int] | None) -> tuple[Prior, list[int] | None]:
    """An equal prior and the latents that make up `x[target]`; None if that is all of x."""
    if target is None:
        return prior, None
    chosen = sorted(set(as_indices(prior, target)))
    return (prior, None) if len(chosen) == prior._size else prior._isolate(chosen)
