"""Array conversion and input checks."""

import math
import operator
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

# Drivers keep their books in NumPy and float64, whatever the precision of the model.
Host: TypeAlias = NDArray[Any]
# A variance of fewer roundings than this is off by several percent once it has been factored.
_ROUNDINGS_LEFT = 16


def to_device(value: Any, dtype: Any = None) -> Array:
    """`jnp.asarray`, but NumPy input is always copied, and no program is compiled for it."""
    if not isinstance(value, np.ndarray | np.number | float):
        return jnp.asarray(value, dtype)
    dtype = jax.dtypes.canonicalize_dtype(dtype or np.asarray(value).dtype)
    with jax.ensure_compile_time_eval():
        return jax.device_put(np.array(value, dtype, order="C"))


def _as_array(value: Any) -> Any:
    if isinstance(value, Array):
        return value
    array = np.asarray(value)
    return array.astype(float) if array.dtype.kind in "biu" else array


def as_float(value: Any, name: str) -> Array:
    """A real floating-point array that keeps the caller's precision."""
    try:
        array = to_device(value if not is_concrete(value) else _as_array(value))
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{name} must be a number or a rectangular array of numbers; got {value!r:.60}."
        ) from error
    if jnp.issubdtype(array.dtype, jnp.complexfloating):
        raise ValueError(f"{name} is complex. Give real and imaginary parts as separate entries.")
    return array if jnp.issubdtype(array.dtype, jnp.floating) else array.astype(float)


def as_finite(value: Any, name: str) -> Array:
    array = as_float(value, name)
    if is_concrete(array) and not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite; got {brief(array)}.")
    return array


def as_count(value: Any, name: str, least: int = 1) -> int:
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if isinstance(value, bool) or not hasattr(value, "__index__") or value < least:
        raise ValueError(f"{name} must be a whole number of at least {least}; got {value!r}.")
    return operator.index(value)


def as_design(design: Any) -> Any:
    """Lists of numbers become arrays; any other pytree keeps its structure."""

    def is_table(node: Any) -> bool:
        return isinstance(node, list) and all(
            isinstance(leaf, int | float | np.number) for leaf in jax.tree.leaves(node)
        )

    def convert(leaf: Any) -> Any:
        if isinstance(leaf, list | np.ndarray | np.number | float):
            try:
                return to_device(np.asarray(leaf))
            except (TypeError, ValueError) as error:
                raise ValueError(
                    f"The design {leaf!r:.60} is not a rectangular array of numbers. "
                    "Put parts of different shapes in a tuple or a dict."
                ) from error
        return leaf

    return jax.tree.map(convert, design, is_leaf=is_table)


def effective_size(weights: Any) -> float:
    return float(np.sum(weights) ** 2 / np.sum(np.square(weights)))


def as_weights(weights: Any, count: int) -> Array:
    """Weights that sum to one; equal ones for `None`."""
    if weights is None:
        return jnp.full(count, 1.0 / count)
    array = as_finite(weights, "weights")
    if array.shape != (count,):
        raise ValueError(f"weights has shape {array.shape}; give one for each of {count} rows.")
    if is_concrete(array) and (np.min(array) < 0 or np.sum(array) <= 0):
        raise ValueError("weights must not be negative, and at least one must be positive.")
    array = array / array.max()
    return array / array.sum()


def _as_square(value: Any, name: str) -> Array:
    cov = as_finite(value, name)
    if cov.ndim != 2 or cov.shape[0] != cov.shape[1]:
        raise ValueError(
            f"{name} must be a square matrix; got shape {cov.shape}. "
            "For independent entries use std=."
        )
    return cov


def _root_on_host(matrix: Host, name: str) -> Host:
    scale = np.sqrt(np.abs(np.outer(np.diag(matrix), np.diag(matrix))))
    if np.any(np.abs(matrix - matrix.T) > 1e-5 * scale):
        raise ValueError(f"{name} is not symmetric. Give the full covariance matrix.")
    try:
        return np.linalg.cholesky((matrix + matrix.T) / 2)
    except np.linalg.LinAlgError:
        raise ValueError(
            f"{name} is not positive definite: its smallest eigenvalue is "
            f"{np.linalg.eigvalsh(matrix)[0]:.3g}. Check that correlations lie in (-1, 1), "
            "or add a little to its diagonal."
        ) from None


def covariance_root(value: Any, name: str) -> Array:
    """The Cholesky factor. It is found in float64 where it can be, and only then rounded."""
    cov = _as_square(value, name)
    if not is_concrete(cov):
        return jnp.linalg.cholesky(cov)
    return to_device(_root_on_host(np.asarray(value, float), name), cov.dtype)


def as_covariance(value: Any, name: str) -> Array:
    """For a matrix that will be factored and inverted in its own precision."""
    cov = _as_square(value, name)
    if is_concrete(cov):
        from scipy.linalg import lapack

        matrix = np.asarray(value, float)
        inverse = lapack.dtrtri(_root_on_host(matrix, name), lower=True)[0]
        # The share of an entry's variance that is left when all other entries are known.
        least = np.min(1 / (np.diag(matrix) * np.sum(inverse**2, axis=0)))
        if least < _ROUNDINGS_LEFT * jnp.finfo(cov.dtype).eps:
            double = ', or turn on float64 with jax.config.update("jax_enable_x64", True)'
            raise ValueError(
                f"{name} is too close to singular for {cov.dtype}: an entry has only {least:.2g} "
                "of its variance to itself. Add a little to its "
                f"diagonal{'' if is_double() else double}."
            )
    return cov


def in_single(function: Callable[..., Any], *arguments: Any) -> Any:
    """A user's function in float32, with any arrays that it holds, whatever the setting is now."""

    def narrowed(leaf: Any) -> Any:
        is_float = isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jnp.floating)
        return leaf.astype(jnp.float32) if is_float else leaf

    function, arguments = jax.tree.map(narrowed, (function, arguments))
    with jax.enable_x64(False):
        return function(*arguments)


def is_double() -> bool:
    """Whether JAX's floats are float64 here."""
    return bool(jax.dtypes.canonicalize_dtype(float) == np.float64)


def is_concrete(tree: Any) -> bool:
    """False under `jit`, `grad` or `vmap`, where values cannot be inspected."""
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def namespace(*arrays: Any) -> Any:
    """`jax.numpy` if any argument is a JAX array, and `numpy` otherwise."""
    return jnp if any(isinstance(array, Array) for array in arrays) else np


def matmul(a: Any, b: Any) -> Any:
    """A product in full precision: GPUs would otherwise round float32 to TF32."""
    if namespace(a, b) is np:
        return a @ b
    return jnp.matmul(a, b, precision=jax.lax.Precision.HIGHEST)


def half_log_det(rows: Any) -> Any:
    """½ log det(I + rowsᵀ rows), accurate for faint and for strong directions."""
    xp = namespace(rows)
    return 0.5 * xp.log1p(xp.linalg.svd(rows, compute_uv=False) ** 2).sum(-1)


def reflector(basis: Host) -> tuple[Host, Host]:
    """H and a small rotation O, for orthonormal columns V: (I - 2 H Hᵀ) [I; 0] = -V O.

    With the top of V O made symmetric, H spans V O + [I; 0], whose columns are never short.
    """
    left, cosines, right = np.linalg.svd(basis[: (count := basis.shape[1])])
    sums = basis @ right.T
    sums[:count] += left
    return sums / np.sqrt(2 + 2 * cosines), right.T @ left.T


def first_axis_padded(array: Host, length: int, fill: float = 0.0) -> Host:
    padded = np.full((length, *array.shape[1:]), fill, array.dtype)
    padded[: len(array)] = array
    return padded


def power_of_two_above(count: float) -> int:
    """The least power of two that is at least `count`."""
    return 1 << max(math.ceil(count) - 1, 0).bit_length()


def power_of_two_below(count: float) -> int:
    """The greatest power of two that is at most `count`, and at least 1."""
    return 1 << max(int(count), 1).bit_length() - 1


def generator(key: Array) -> np.random.Generator:
    """A host generator that depends on the key alone."""
    try:
        return np.random.default_rng(np.asarray(jax.random.key_data(key)).reshape(-1))
    except TypeError as error:
        raise ValueError(
            f"key must be a JAX key such as jax.random.key(0), outside jit; got {key!r:.60}. "
            "Under jit, grad or vmap use eig_objective."
        ) from error


def fresh_key(rng: np.random.Generator) -> Array:
    return jax.random.key(int(rng.integers(2**31)))


def brief(array: Any) -> str:
    return np.array2string(
        np.asarray(array), threshold=12, precision=6, separator=", ", max_line_width=10**6
    ).replace("\n", "")
