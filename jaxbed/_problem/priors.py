"""Priors, each a map from the unit cube, so that any kind of node serves any prior."""

import abc
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Float

from .._base.arrays import (
    as_count,
    as_covariance,
    as_finite,
    as_weights,
    brief,
    is_concrete,
    matmul,
)
from .._base.callables import ByIdentity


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

    def _isolate(self, target: Sequence[int]) -> tuple["Prior", list[int]]:
        """The same distribution, and the latents that determine `x[target]` one to one."""
        return self, list(target)


def _vectors(**named: Any) -> list[Array]:
    arrays = [jnp.atleast_1d(as_finite(value, name)) for name, value in named.items()]
    sizes = {array.size for array in arrays}
    if any(array.ndim > 1 for array in arrays) or len(sizes - {1}) > 1 or 0 in sizes:
        shapes = " and ".join(
            f"{n} has shape {a.shape}" for n, a in zip(named, arrays, strict=True)
        )
        raise ValueError(f"{shapes}. Give vectors of one length, or single numbers.")
    return list(jnp.broadcast_arrays(*arrays))


def _open_cube(w: Array) -> Array:
    info = jnp.finfo(w.dtype)
    return jnp.clip(ndtr(w), info.tiny, 1 - info.epsneg)


class Uniform(Prior):
    """Independent uniform parameters, `low[i] <= x[i] <= high[i]`."""

    low: Float[Array, " dim"]
    high: Float[Array, " dim"]

    def __init__(self, low: Any, high: Any) -> None:
        self.low, self.high = _vectors(low=low, high=high)
        if is_concrete((self.low, self.high)) and np.any(self.low >= self.high):
            raise ValueError(
                f"Uniform needs low < high in every entry; got low={brief(self.low)} and "
                f"high={brief(self.high)}. Move a known parameter into the model."
            )

    @property
    def dim(self) -> int:
        return len(self.low)

    @property
    def _flat(self) -> np.ndarray:
        return np.ones(self.dim, bool)

    def from_cube(self, u: Array) -> Array:
        return self.low + (self.high - self.low) * u.astype(self.low.dtype)

    def from_latent(self, w: Array) -> Array:
        return self.from_cube(_open_cube(w))


class _Gaussian(Prior):
    mean: Float[Array, " dim"]
    # Standard deviations, or a matrix with root @ root.T = cov.
    _root: Array

    def _set(self, mean: Any, std: Any, cov: Any) -> None:
        if (std is None) == (cov is None):
            raise ValueError(f"{type(self).__name__} takes exactly one of std= and cov=.")
        if cov is None:
            self.mean, self._root = _vectors(mean=mean, std=std)
            if is_concrete(self._root) and np.min(self._root) <= 0:
                raise ValueError(f"The prior's std must be positive; got {brief(self._root)}.")
        else:
            cov = as_covariance(cov, "The prior's cov")
            self.mean, _ = _vectors(mean=mean, diagonal_of_cov=jnp.diag(cov))
            if len(self.mean) != len(cov):
                raise ValueError(f"mean has {len(self.mean)} entries; cov must be of that size.")
            self._root = jnp.linalg.cholesky(cov)

    @property
    def dim(self) -> int:
        return len(self.mean)

    def _affine(self, w: Array) -> Array:
        w = w.astype(self.mean.dtype)
        return self.mean + (self._root * w if self._root.ndim == 1 else matmul(self._root, w))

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
    """A Gaussian prior, with exactly one of `std` (a number or a vector) and `cov`."""

    def __init__(self, mean: Any, *, std: Any = None, cov: Any = None) -> None:
        self._set(mean, std, cov)

    def from_latent(self, w: Array) -> Array:
        return self._affine(w)


class LogNormal(_Gaussian):
    """`log x` is Gaussian: `mean`, `std` and `cov` are those of the logarithm."""

    def __init__(self, mean: Any, *, std: Any = None, cov: Any = None) -> None:
        self._set(mean, std, cov)

    def from_latent(self, w: Array) -> Array:
        return jnp.exp(self._affine(w))


class Samples(Prior):
    """The discrete distribution on the rows of `points`, with optional weights.

    Its EIG cannot exceed the entropy of the weights. If the points are draws from a continuous
    prior, `eig_from_outputs` accounts for their sampling error.
    """

    points: Float[Array, "count parameters"]
    weights: Float[Array, " count"]

    def __init__(self, points: Any, weights: Any = None) -> None:
        points = as_finite(points, "points")
        if points.ndim not in (1, 2) or points.size == 0:
            raise ValueError(f"points has shape {points.shape}; give one row for each sample.")
        self.points = points.reshape(len(points), -1)
        self.weights = as_weights(weights, len(points)).astype(points.dtype)

    @property
    def dim(self) -> int:
        return 1

    @property
    def _size(self) -> int:
        return self.points.shape[1]

    @property
    def _smooth(self) -> bool:
        return False

    def from_cube(self, u: Array) -> Array:
        return pick_row(self.points, self.weights, u[0])

    def from_latent(self, w: Array) -> Array:
        return self.from_cube(_open_cube(w))

    def _isolate(self, target: Sequence[int]) -> tuple[Prior, list[int]]:
        if len(target) < self._size:
            raise ValueError(
                "target= cannot split the parameters of a Samples prior. Put the target and the "
                "nuisance in separate parts of Independent(...), or use eig_from_outputs(target=)."
            )
        return self, [0]


def pick_row(points: Array, weights: Array, u: Array) -> Array:
    edges = jnp.cumsum(weights)
    return points[jnp.searchsorted(edges, u.astype(edges.dtype) * edges[-1])]


class Independent(Prior):
    """The product of priors: x is their parameters, concatenated in order."""

    parts: tuple[Prior, ...]

    def __init__(self, *parts: Prior) -> None:
        plain = (Uniform, _Gaussian, Samples, Independent, Transformed)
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

    def _pieces(self, point: Array) -> Any:
        ends = np.cumsum([part.dim for part in self.parts])[:-1]
        return zip(self.parts, jnp.split(point, ends), strict=True)

    def from_cube(self, u: Array) -> Array:
        return jnp.concatenate([part.from_cube(piece) for part, piece in self._pieces(u)])

    def from_latent(self, w: Array) -> Array:
        return jnp.concatenate([part.from_latent(piece) for part, piece in self._pieces(w)])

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


class Transformed(Prior):
    """Your own prior: `transform` maps a uniform point of `(0, 1)^dim` to x, in JAX."""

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
        return self.from_cube(_open_cube(w))

    def _isolate(self, target: Sequence[int]) -> tuple[Prior, list[int]]:
        # Holding latents fixed equals holding x[target] fixed only if they map one to one:
        # as many of each, and a Jacobian that never turns over.
        probes = jnp.asarray(np.random.default_rng(0).uniform(0.001, 0.999, (256, self.dim)))
        slopes = np.asarray(jax.vmap(jax.jacfwd(lambda u: self.from_cube(u)))(probes))
        slopes = slopes[:, list(target)]
        used = np.flatnonzero(np.any(slopes != 0, axis=(0, 1)))
        square = len(used) == len(target)
        if not square or abs(np.linalg.slogdet(slopes[:, :, used])[0].mean()) != 1:
            raise ValueError(
                "With target=, a Transformed prior must compute the target parameters one to one "
                "from as many cube coordinates. Draw them first, and the others given them."
            )
        return self, used.tolist()


def isolate(prior: Prior, target: Sequence[int] | None) -> tuple[Prior, list[int] | None]:
    """An equal prior and the latents that make up `x[target]`; None if that is all of x."""
    if target is None:
        return prior, None
    indices, size = np.atleast_1d(np.asarray(target)), prior._size
    valid = indices.ndim == 1 and indices.size and indices.dtype.kind in "iu"
    if not valid or indices.min() < -size or indices.max() >= size:
        raise ValueError(
            f"target must list indices of x, from 0 to {size - 1}; got {target!r:.60}."
        )
    chosen = np.unique(indices % size).tolist()
    return (prior, None) if len(chosen) == size else prior._isolate(chosen)
