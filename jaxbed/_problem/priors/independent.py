"""Products of priors."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._base.arrays import Host
from .base import Prior
from .dirichlet import Dirichlet
from .distribution import Distribution, is_from_scipy
from .fitted import Fitted
from .gaussian import _Gaussian
from .roots import AbstractRoot, Blocks
from .samples import Samples
from .transformed import Transformed
from .uniform import Uniform


class Independent(Prior):
    """The product of priors: x is their parameters, concatenated in order.

    Args:
        *parts: Priors, or distributions of `scipy.stats`.

    Examples:
        >>> prior = jb.Independent(jb.Uniform(0, 4), jb.Normal(7, std=1))
        >>> print(prior.from_cube(jnp.array([0.25, 0.5])))
        [1. 7.]
    """

    parts: tuple[Prior, ...]

    def __init__(self, *parts: Any) -> None:
        parts = tuple(Distribution(part) if is_from_scipy(part) else part for part in parts)
        plain = (
            Uniform,
            _Gaussian,
            Samples,
            Independent,
            Transformed,
            Distribution,
            Fitted,
            Dirichlet,
        )
        if not parts or not all(isinstance(part, plain) for part in parts):
            raise ValueError(
                "Independent takes priors as separate arguments, such as "
                "Independent(Uniform(0, 1), Normal(0, std=1)). Combine them before conditioning."
            )
        self.parts = parts

    @property
    def dim(self) -> int:
        return sum(part.dim for part in self.parts)

    @property
    def _size(self) -> int:
        return sum(part._size for part in self.parts)

    @property
    def _flat(self) -> np.ndarray:
        return np.concatenate([part._flat for part in self.parts])

    @property
    def _smooth(self) -> bool:
        return all(part._smooth for part in self.parts)

    @property
    def _least_atom(self) -> float:
        return min(part._least_atom for part in self.parts)

    @property
    def _has_operator(self) -> bool:
        return any(part._has_operator for part in self.parts)

    @property
    def _gaussian_root(self) -> AbstractRoot | None:
        roots: Any = tuple(part._gaussian_root for part in self.parts)
        return None if any(own is None for own in roots) else Blocks(roots)

    def _pieces(self, point: Array) -> Any:
        ends = np.cumsum([part.dim for part in self.parts])[:-1]
        return zip(self.parts, jnp.split(point, ends), strict=True)

    def from_cube(self, u: Array) -> Array:
        return jnp.concatenate([part.from_cube(piece) for part, piece in self._pieces(u)])

    def from_latent(self, w: Array) -> Array:
        return jnp.concatenate([part.from_latent(piece) for part, piece in self._pieces(w)])

    def _latents_of(self, x: Host, drawn: Host | None) -> Host:
        sizes, dims = np.cumsum([(part._size, part.dim) for part in self.parts], axis=0)[:-1].T
        known = [None] * len(self.parts) if drawn is None else np.split(drawn, dims, axis=1)
        pieces = zip(self.parts, np.split(x, sizes, axis=1), known, strict=True)
        return np.hstack([part._latents_of(own, w) for part, own, w in pieces])

    def _slopes_of(self, rows: Host) -> Host | None:
        pieces = np.split(rows, np.cumsum([part._size for part in self.parts])[:-1], axis=1)
        found: Any = [part._slopes_of(own) for part, own in zip(self.parts, pieces, strict=True)]
        return None if any(own is None for own in found) else np.hstack(found)

    def _isolate(self, target: Sequence[int]) -> tuple[Prior, list[int]]:
        parts, latents = [], []
        first = first_latent = 0
        for part in self.parts:
            if own := [index - first for index in target if 0 <= index - first < part._size]:
                part, indices = part._isolate(own)
                latents += [first_latent + index for index in indices]
            parts.append(part)
            first, first_latent = first + part._size, first_latent + part.dim
        return Independent(*parts), latents
