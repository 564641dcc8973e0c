"""The user's own prior."""

from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._base.arrays import (
    Host,
    as_count,
)
from .base import ROUNDING, Prior, open_cube

# Of the differences, in prior stds, which float32 resolves. A Newton step moves one std at most.
_STEP, _NEWTON_STEPS = 1e-3, 30


class Transformed(Prior):
    """Your own prior, as a map from the unit cube.

    Args:
        transform: From a uniform point of `(0, 1)^dim` to x, in JAX.
        dim: The dimension of that cube.

    Examples:
        >>> print(jb.Transformed(lambda u: 100**u, 1).from_cube(jnp.array([0.5])).round(2))
        [10.]
    """

    transform: Callable[[Array], Array]
    _dim: int = eqx.field(static=True)

    def __init__(self, transform: Callable[[Array], Array], dim: int) -> None:
        self.transform = transform
        self._dim = as_count(dim, "dim")

    @property
    def dim(self) -> int:
        return self._dim

    @property
    def _size(self) -> int:
        return jax.eval_shape(lambda u: self.from_cube(u), jnp.zeros(self.dim)).size

    def from_cube(self, u: Array) -> Array:
        return jnp.ravel(jnp.asarray(self.transform(u)))

    def from_latent(self, w: Array) -> Array:
        return self.from_cube(open_cube(w))

    def _latents_of(self, x: Host, drawn: Host | None) -> Host:
        """By Newton's method from the centre, on differences."""
        if drawn is not None:
            return drawn
        if self.dim != x.shape[1]:
            raise ValueError(
                f"This Transformed prior makes {x.shape[1]} parameters from {self.dim} cube "
                "coordinates, so finished runs do not show those. Give the runs' points as the "
                "numbers that were drawn, with a prior that is one to one."
            )
        w, steps = np.zeros_like(x), _STEP * np.eye(self.dim + 1, self.dim, -1)
        mapped = jax.jit(jax.vmap(lambda w: jax.vmap(self.from_latent)(w + steps)))
        slack = ROUNDING * np.ptp(x, axis=0)
        for _ in range(_NEWTON_STEPS):
            found = np.asarray(mapped(w), float)
            misses, slopes = x - found[:, 0], (found[:, 1:] - found[:, :1]).mT / _STEP
            step = (np.linalg.pinv(np.nan_to_num(slopes)) @ misses[..., None])[..., 0]
            if not np.abs(step).max() > _STEP**2:
                break
            w = np.clip(w + step / np.abs(step).max(axis=1, keepdims=True).clip(1), -6, 6)
        return np.where(np.abs(misses) <= slack, w, np.nan)

    def _isolate(self, target: Sequence[int]) -> tuple[Prior, list[int]]:
        # Holding latents fixed equals holding x[target] fixed only if they map one to one:
        # as many of each, and a Jacobian that never turns over.
        # Differences also serve for a transform that JAX cannot differentiate, such as a callback.
        probes = np.random.default_rng(0).uniform(0.001, 0.999, (256, 1, self.dim))
        steps = 5e-4 * np.stack([np.eye(self.dim), -np.eye(self.dim)])[:, None]
        points = jnp.asarray((probes + steps).reshape(-1, self.dim))
        ahead, behind = np.asarray(jax.vmap(lambda u: self.from_cube(u))(points), float).reshape(
            2, 256, self.dim, -1
        )
        slopes = (ahead - behind).mT
        slopes = slopes[:, list(target)]
        used = np.flatnonzero(np.any(slopes != 0, axis=(0, 1)))
        square = len(used) == len(target)
        if not square or abs(np.linalg.slogdet(slopes[:, :, used])[0].mean()) != 1:
            raise ValueError(
                "With target=, a Transformed prior must compute the target parameters one to one "
                "from as many cube coordinates. Draw them first, and the others given them."
            )
        return self, used.tolist()
