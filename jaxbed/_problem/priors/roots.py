"""Roots R of a covariance R Rᵀ that is too large to hold, as linear functions of the latents."""

import abc
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from ..._base.arrays import Host, is_concrete, matmul, power_of_two_below, reflector, to_device
from ..._base.blocks import block_numbers, over_runs
from ..._sparse.precision import root_of_precision
from ..._sparse.sweep import Steps, swept

# The variances under a function take a call for each latent. Beyond this they come from draws.
_MOST_SUMMED = 2**14
# A root is taken for linear if it is so to this many roundings.
_ROUNDINGS = 1e4


@eqx.filter_jit
def _each(root: "AbstractRoot", rows: Array, is_transposed: bool) -> Array:
    if not is_transposed:
        return over_runs(root, rows)
    pull = jax.vjp(root, jnp.zeros_like(rows[0]))[1]
    return jax.vmap(lambda row: pull(row)[0])(rows)


class AbstractRoot(eqx.Module):
    @property
    @abc.abstractmethod
    def size(self) -> int: ...

    @abc.abstractmethod
    def __call__(self, w: Float[Array, " size"]) -> Float[Array, " size"]: ...

    @abc.abstractmethod
    def variances(self) -> Host | None:
        """The diagonal of R Rᵀ; None if only draws can tell."""

    def in_blocks(
        self, count: int, rows: Callable[[int, int], Host], is_transposed: bool = False
    ) -> Iterator[Host]:
        """R, or Rᵀ, times each of `count` rows, of which `rows(first, count)` gives a stretch."""
        block = min(power_of_two_below(4 * block_numbers() / self.size), 64)
        for first in range(0, count, block):
            own = rows(first, min(block, count - first))
            padded = to_device(np.resize(own, (block, self.size)))
            yield np.asarray(_each(self, padded, is_transposed), float)[: len(own)]

    def times(self, rows: Float[np.ndarray, "rows size"], is_transposed: bool = False) -> Host:
        blocks = self.in_blocks(len(rows), lambda k, count: rows[k : k + count], is_transposed)
        return np.concatenate([rows[:0], *blocks])

    def mean_squares(self, draws: int, rng: np.random.Generator) -> Host:
        """The variances from so many draws, which gives each a χ² error."""
        blocks = self.in_blocks(draws, lambda _, count: rng.standard_normal((count, self.size)))
        return np.sum([np.sum(own**2, axis=0) for own in blocks], axis=0) / draws

    def leading(self, rows: list[int]) -> "AbstractRoot":
        """Turned so that these entries depend on the first latents alone."""
        units = (np.arange(self.size) == np.array(rows)[:, None]).astype(float)
        with jax.ensure_compile_time_eval():
            basis = np.linalg.qr(self.times(units, is_transposed=True).T)[0]
        return Scaled(self, to_device(reflector(basis)[0].T), to_device(-np.ones(len(rows))))


class Scaled(AbstractRoot):
    """R after the latents are multiplied by `factors` along orthonormal `axes`."""

    root: AbstractRoot
    axes: Float[Array, "axes size"]
    factors: Float[Array, " axes"]

    @property
    def size(self) -> int:
        return self.root.size

    def __call__(self, w: Array) -> Array:
        axes, factors = self.axes.astype(w.dtype), self.factors.astype(w.dtype)
        return self.root(w + matmul((factors - 1) * matmul(axes, w), axes))

    def removed(self) -> Host:
        """What that takes from the variances."""
        shares = 1 - np.asarray(self.factors, float) ** 2
        return shares @ self.root.times(np.asarray(self.axes, float)) ** 2

    def variances(self) -> Host | None:
        before = self.root.variances()
        return None if before is None else np.maximum(before - self.removed(), 0)


class Function(AbstractRoot):
    """The user's own."""

    function: Callable[[Array], Any]
    length: int = eqx.field(static=True)

    @property
    def size(self) -> int:
        return self.length

    def __call__(self, w: Array) -> Array:
        return jnp.ravel(self.function(w)).astype(w.dtype)

    def variances(self) -> Host | None:
        if self.size > _MOST_SUMMED:
            return None
        total = np.zeros(self.size)
        for own in self.in_blocks(self.size, lambda k, count: np.eye(count, self.size, k)):
            total += np.sum(own**2, axis=0)
        return total

    def check(self) -> None:
        a, b = np.random.default_rng(0).standard_normal((2, self.size))
        try:
            found = jax.eval_shape(lambda w: jnp.asarray(self.function(w)), a)
        except Exception as error:
            raise ValueError(
                f"root failed for a vector of {self.size:,} standard normals, as many as mean has: "
                f"{str(error).partition(chr(10))[0]:.200} Write it with jax.numpy, and give a mean "
                "of the full length."
            ) from error
        if found.size != self.size or found.dtype.kind != "f":
            raise ValueError(
                f"root returned {found.size:,} numbers of type {found.dtype}, and mean has "
                f"{self.size:,}. It must return a real deviation for each."
            )
        if is_concrete(values := _each(self, to_device(np.array([a, b, a - 2 * b])), False)):
            first, second, both = np.asarray(values, float)
            allowed = _ROUNDINGS * max(np.finfo(found.dtype).eps, 1e-10) * np.abs(both).max()
            if not np.abs(first - 2 * second - both).max() < allowed:
                raise ValueError(
                    "root must be linear, finite and not zero: it takes standard normals to "
                    "deviations from the mean. Put anything else, such as exp, in the model."
                )


class Sparse(AbstractRoot):
    """Of the inverse of a sparse precision."""

    stages: tuple[Steps, ...]
    diagonal: Float[Array, " size"]

    @staticmethod
    def of(precision: Any) -> "Sparse":
        from scipy.sparse import csr_array

        try:
            matrix = csr_array(precision, dtype=float, copy=True)
        except (TypeError, ValueError):
            matrix = csr_array((1, 2))
        if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.shape[0]:
            raise ValueError("precision must be a square matrix, such as one of scipy.sparse.")
        if not np.isfinite(matrix.data).all():
            raise ValueError("The prior's precision holds NaN or infinity. Give finite values.")
        if abs(matrix - matrix.T).max() > 1e-5 * abs(matrix).max():
            raise ValueError("The prior's precision is not symmetric. Give both its triangles.")
        try:
            if matrix.diagonal().min() <= 0:
                raise np.linalg.LinAlgError
            stages, variances = root_of_precision(csr_array((matrix + matrix.T) / 2))
            # The share of a variance that is left when all other entries are known.
            if not np.min(1 / (variances * matrix.diagonal())) > 1e3 * np.finfo(float).eps:
                raise np.linalg.LinAlgError
        except np.linalg.LinAlgError:
            raise ValueError(
                "The prior's precision is not positive definite. One that only penalises "
                "differences leaves the level free: add a little to its diagonal."
            ) from None
        return Sparse(jax.tree.map(to_device, tuple(stages)), to_device(variances))

    @property
    def size(self) -> int:
        return len(self.diagonal)

    def __call__(self, w: Array) -> Array:
        return swept(self.stages, w)

    def variances(self) -> Host:
        return np.asarray(self.diagonal, float)


class Dense(AbstractRoot):
    """Standard deviations, or a matrix."""

    values: Array

    @property
    def size(self) -> int:
        return len(self.values)

    def __call__(self, w: Array) -> Array:
        values = self.values.astype(w.dtype)
        return values * w if values.ndim == 1 else matmul(values, w)

    def variances(self) -> Host:
        return np.sum(np.asarray(self.values, float).reshape(self.size, -1) ** 2, axis=1)


class Blocks(AbstractRoot):
    """Of independent parts."""

    parts: tuple[AbstractRoot, ...]

    @property
    def size(self) -> int:
        return sum(part.size for part in self.parts)

    def __call__(self, w: Array) -> Array:
        pieces = jnp.split(w, np.cumsum([part.size for part in self.parts])[:-1])
        return jnp.concatenate([part(own) for part, own in zip(self.parts, pieces, strict=True)])

    def variances(self) -> Host | None:
        found: Any = [part.variances() for part in self.parts]
        return None if any(own is None for own in found) else np.concatenate(found)
