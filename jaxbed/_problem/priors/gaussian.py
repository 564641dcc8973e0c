"""Normal and log-normal priors."""

from collections.abc import Callable, Sequence
from functools import partial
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
    to_device,
)
from ..._base.blocks import over_runs
from .base import Prior, as_vectors
from .roots import AbstractRoot, Dense, Function, Sparse

# Up to this size a precision or a function becomes a matrix, which every driver can take.
MOST_DENSE = 1000
# The latents of a target are turned by a matrix of 512 MB at most.
_MOST_TURNED = 2**26
# Where only draws can tell a std, these give it to 4%.
_DRAWS = 1024


class _Gaussian(Prior):
    mean: Float[Array, " dim"]
    # Standard deviations, or a matrix with root @ root.T = cov, or a function that stands for one.
    _root: Any

    def _set(self, mean: Any, **given: Any) -> None:
        if len(names := [name for name, own in given.items() if own is not None]) != 1:
            raise ValueError(
                f"{type(self).__name__} takes exactly one of std= and cov=, or for many "
                "parameters of precision= and root=."
            )
        name, value = names[0], given[names[0]]
        if name == "std":
            self.mean, self._root = as_vectors(mean=mean, std=value)
            if is_concrete(self._root) and np.asarray(self._root).min() <= 0:
                raise ValueError(f"The prior's std must be positive; got {brief(self._root)}.")
            return
        if name == "cov":
            size = len(root := covariance_root(value, "The prior's cov"))
        else:
            operator = Sparse.of(value) if name == "precision" else _as_function(value, mean)
            root, size = _dense_if_small(operator), operator.size
        self.mean, _ = as_vectors(mean=mean, **{f"diagonal_of_{name}": np.ones(size)})
        if len(self.mean) != size:
            raise ValueError(f"mean has {len(self.mean)} entries; {name} must be of that size.")
        self._root = root

    @property
    def dim(self) -> int:
        return len(self.mean)

    @property
    def _has_operator(self) -> bool:
        return isinstance(self._root, AbstractRoot)

    @property
    def _operator(self) -> AbstractRoot:
        return self._root if self._has_operator else Dense(self._root)

    def _affine(self, w: Array) -> Array:
        return self.mean + self._operator(w.astype(self.mean.dtype))

    def _standardised(self, values: Host) -> Host:
        if self._has_operator:
            raise ValueError(
                f"A prior of over {MOST_DENSE:,} parameters from precision= or root= cannot be "
                "set beside given points. Use select on the outputs alone."
            )
        offsets, root = values - np.asarray(self.mean), np.asarray(self._root, float)
        return offsets / root if root.ndim == 1 else np.linalg.solve(invertible(root), offsets.T).T

    def _isolate(self, target: Sequence[int]) -> tuple[Prior, list[int]]:
        if not self._has_operator and self._root.ndim == 1:
            return self, list(target)
        if self._has_operator and len(target) * self.dim > _MOST_TURNED:
            raise ValueError(
                f"A target may list {_MOST_TURNED // self.dim:,} of these {self.dim:,} parameters; "
                f"got {len(target):,}. Ask about all, or about a few sums as a Forecast."
            )
        turned = self._root.leading if self._has_operator else partial(leading_root, self._root)
        root = turned(list(target))
        return eqx.tree_at(lambda prior: prior._root, self, root), list(range(len(target)))


def _as_function(root: Any, mean: Any) -> AbstractRoot:
    if not callable(root):
        raise ValueError(
            "root must be a function, from standard normals to deviations. A matrix R goes in as "
            "lambda w: R @ w."
        )
    (function := Function(root, len(as_vectors(mean=mean)[0]))).check()
    return function


def _dense_if_small(root: AbstractRoot) -> Any:
    if root.size > MOST_DENSE:
        return root
    return eqx.filter_jit(over_runs)(root, to_device(np.eye(root.size))).T


def invertible(root: Any) -> Any:
    """Only the user's own function can give a root that is not."""
    if is_concrete(root):
        rows = np.asarray(root, float)
        rows = rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-300)
        if np.linalg.cond(rows) > 1e14:
            raise ValueError(
                "This needs a prior whose root can be inverted. Give its cov, with a little added "
                "to the diagonal."
            )
    return root


def leading_root(root: Array, rows: Sequence[int]) -> Array:
    """Turn a covariance root so that `rows` depend on the first `len(rows)` latents alone."""
    turn, _ = jnp.linalg.qr(root[np.asarray(rows)].T, mode="complete")
    return matmul(root, turn)


class Normal(_Gaussian):
    """A Gaussian prior, with exactly one of `std`, `cov`, `precision` and `root`.

    Args:
        mean: A number or a vector.
        std: A number or a vector, for independent entries.
        cov: Or their covariance matrix.
        precision: Or its inverse, as a matrix of `scipy.sparse`.
        root: Or a linear function in `jax.numpy`, from as many standard normals as `mean` has
            entries to the deviations from it.

    Examples:
        >>> print(jb.Normal([1, 2], std=3).from_cube(jnp.array([0.5, 0.5])).round(2))
        [1. 2.]
    """

    def __init__(
        self,
        mean: Any,
        *,
        std: Any = None,
        cov: Any = None,
        precision: Any = None,
        root: Callable[[Array], Any] | None = None,
    ) -> None:
        self._set(mean, std=std, cov=cov, precision=precision, root=root)

    def from_latent(self, w: Array) -> Array:
        return self._affine(w)

    def _latents_of(self, x: Host, drawn: Host | None) -> Host:
        return self._standardised(x)

    @property
    def _gaussian_root(self) -> AbstractRoot:
        return self._operator

    def _slopes_of(self, rows: Host) -> Host:
        if self._has_operator:
            return self._root.times(rows, is_transposed=True)
        root = np.asarray(self._root, float)
        return rows * root if root.ndim == 1 else rows @ root


class LinearPosterior(Normal):
    """What `condition` makes of a linear model with many parameters. `points` are a few draws."""

    std: Float[Array, " dim"]
    points: Float[Array, "count dim"]
    weights: Float[Array, " count"]
    effective_size: Array
    collapsed_size: Array
    stages: Array

    def __init__(
        self, mean: Host, root: AbstractRoot, points: Host, rng: np.random.Generator
    ) -> None:
        variances, count = root.variances(), len(points)
        variances = root.mean_squares(_DRAWS, rng) if variances is None else variances
        self.mean, self._root, self.std = to_device(mean), root, to_device(np.sqrt(variances))
        self.points, self.weights = to_device(points), to_device(np.full(count, 1 / count))
        self.effective_size = self.collapsed_size = to_device(float(count))
        self.stages = to_device(np.zeros((), int))


class LogNormal(_Gaussian):
    """`log x` is Gaussian: all arguments are those of the logarithm.

    Args:
        mean: A number or a vector.
        std: A number or a vector, for independent entries.
        cov: Or their covariance matrix.
        precision: Or its inverse, as a matrix of `scipy.sparse`.
        root: Or a linear function in `jax.numpy`, from as many standard normals as `mean` has
            entries to the deviations from it.

    Examples:
        >>> print(jb.LogNormal(np.log(20), std=0.3).from_cube(jnp.array([0.5])).round(2))
        [20.]
    """

    def __init__(
        self,
        mean: Any,
        *,
        std: Any = None,
        cov: Any = None,
        precision: Any = None,
        root: Callable[[Array], Any] | None = None,
    ) -> None:
        self._set(mean, std=std, cov=cov, precision=precision, root=root)

    def from_latent(self, w: Array) -> Array:
        return jnp.exp(self._affine(w))

    def _latents_of(self, x: Host, drawn: Host | None) -> Host:
        return self._standardised(np.log(np.where(x > 0, x, np.nan)))
