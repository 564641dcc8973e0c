"""Gaussian measurement noise."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._base.arrays import Host, as_covariance, as_finite, brief, is_concrete, matmul, namespace
from ..linear import OfRows
from .base import AbstractLikelihood, Working
from .entrywise import like, special

LOG_2PI = math.log(2 * math.pi)
# Noise this many times too large hides any signal that float64 could resolve.
_DROWNING = 1e15


def _hypot(a: Any, b: Any) -> Any:
    """NumPy's own takes nearly three times as long, for a range that only float32 needs."""
    is_roomy = namespace(b) is np and b.dtype == np.float64
    return np.sqrt(a * a + b * b) if is_roomy else namespace(b).hypot(a, b)


class GaussianNoise(AbstractLikelihood):
    """Zero-mean Gaussian noise, with exactly one of `std` and `cov`.

    Args:
        std: A number, one for each output, or a function of the design that gives either.
        cov: A matrix, or a function of the design that gives one.
        relative: Adds `(relative * output)**2` to each output's variance.

    Examples:
        >>> assay = jb.GaussianNoise(std=0.01, relative=0.05)
        >>> counting = jb.GaussianNoise(std=lambda hours: 1 / jnp.sqrt(hours))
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
        self.relative = None if absent else as_spread(relative, "relative", allow_zero=True)
        if std is not None and not callable(std):
            std = as_spread(std, "std", allow_zero=not absent)
        if cov is not None and not callable(cov):
            cov = as_covariance(cov, "The noise cov")
        self.std, self.cov = std, cov

    def at(self, design: Any) -> "GaussianNoise":
        """The noise for one design, free of functions."""
        if not (callable(self.std) or callable(self.cov)):
            return self
        if design is None and OfRows not in map(type, (self.std, self.cov)):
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
            return (std if extra is None else _hypot(std, extra)), False
        cov = cast(self.cov)
        if extra is not None:
            cov = cov + extra[..., None] ** 2 * xp.eye(size, dtype=outputs.dtype)
        return xp.linalg.cholesky(cov), True

    @property
    def _is_additive(self) -> bool:
        return self.relative is None

    @property
    def _has_pathwise_gradient(self) -> bool:
        return True

    @property
    def _is_independent(self) -> bool:
        return self.cov is None

    @property
    def _is_alike(self) -> bool:
        parts = (self.std, 0.0 if self.relative is None else self.relative)
        return self.cov is None and all(not callable(p) and np.ndim(p) == 0 for p in parts)

    def _check(self, outputs: Host) -> None:
        self._check_size(outputs.shape[-1])
        if self.relative is None or self.cov is not None:
            return
        if (vanishing := np.argwhere(self._root(outputs)[0] <= 0)).size:
            raise ValueError(
                f"Output {vanishing[0, -1]} is zero at some node, where noise that is only "
                "relative has no variance. Give the noise a floor with a positive std=."
            )

    def _whiten(self, outputs: Any, vectors: Any) -> Any:
        xp = namespace(outputs)
        root, full = self._root(outputs)
        if not full:
            return vectors / xp.broadcast_to(root[..., None], vectors.shape)
        if root.ndim == 2:
            moved = xp.moveaxis(vectors, -2, -1)
            rows = matmul(moved.reshape(-1, len(root)), xp.linalg.inv(root).T)
            return xp.moveaxis(rows.reshape(moved.shape), -1, -2)
        return xp.linalg.solve(root, vectors)

    def _residual(self, y: Any, outputs: Any) -> Any:
        return self._whiten(outputs, (y - outputs)[..., None])[..., 0]

    def _working(self, y: Any, outputs: Any, jacobian: Any) -> Working:
        """Noise that varies is taken at the datum, so that the weights stay fixed in a search."""
        xp = namespace(outputs)
        both = self._whiten(y, xp.concatenate([(y - outputs)[..., None], jacobian], axis=-1))
        return Working(both[..., 0], both[..., 1:], 0.5 * xp.sum(both[..., 0] ** 2, axis=-1))

    def _deviance(self, y: Any, outputs: Any) -> Any:
        return (self._residual(y, outputs) ** 2).sum(axis=-1)

    def _embedded(self, outputs: Any) -> Any:
        """Where the relative part of independent noise leads, this is a logarithm."""
        if self.relative is None:
            return self._whiten(outputs, outputs[..., None])[..., 0]
        floor = self._scale(0 * outputs) + 1e-30
        relative = namespace(outputs).maximum(like(self.relative, outputs), 1e-30)
        return namespace(outputs).arcsinh(relative * outputs / floor) / relative

    def _in_noise_units(self, outputs: Host) -> Host:
        if self.cov is None:
            return self._embedded(outputs)
        relative = 0.0 if self.relative is None else self.relative
        return GaussianNoise(std=np.sqrt(np.diag(self.cov)), relative=relative)._embedded(outputs)

    def _widened(self, excess: Host) -> "GaussianNoise":
        """Noise that follows the signal is only scaled, which keeps its sums a matrix product."""
        if self.relative is not None:
            return self._scaled(np.sqrt(1 + np.diag(excess)))
        stds = np.sqrt(self._variances(excess)[0])
        cov = np.diag(stds**2) if self.cov is None else np.asarray(self.cov, float)
        return GaussianNoise(cov=cov + excess * np.outer(stds, stds))

    def _scaled(self, factors: Host) -> "GaussianNoise":
        return GaussianNoise(
            std=None if self.std is None else factors * np.asarray(self.std),
            cov=None if self.cov is None else np.outer(factors, factors) * np.asarray(self.cov),
            relative=0.0 if self.relative is None else factors * np.asarray(self.relative),
        )

    # What `Censored` needs of independent noise.

    def _scale(self, outputs: Any) -> Any:
        return like(self._root(outputs)[0], outputs)

    def _standard_log_density(self, z: Any) -> Any:
        return -0.5 * (z**2 + LOG_2PI)

    def _standard_log_cdf(self, z: Any) -> Any:
        return special(z).log_ndtr(z)

    def _standard_precision(self, z: Any) -> Any:
        return namespace(z).ones_like(z)

    def _log_det_root(self, outputs: Any) -> Any:
        root, full = self._root(outputs)
        return namespace(outputs).log(root.diagonal(axis1=-2, axis2=-1) if full else root).sum(-1)

    def _log_prob(self, y: Any, outputs: Any) -> Any:
        squares = (self._whiten(outputs, (y - outputs)[..., None]) ** 2).sum((-2, -1))
        return -0.5 * (squares + outputs.shape[-1] * LOG_2PI) - self._log_det_root(outputs)

    @property
    def _has_products(self) -> bool:
        """Whether -½ |y - z|² expands into a product of a row for y and one for z."""
        return self.cov is None or self.relative is None

    def _factors(self, y: Any, outputs: Any) -> tuple[Any, Any]:
        if not self._has_products:
            return y, outputs
        # About their centre, so that an offset cancels before it is squared.
        xp, centre = namespace(y, outputs), outputs.mean(axis=0, keepdims=True)
        centre = centre if xp is np else jax.lax.stop_gradient(centre)
        constant = -self._log_det_root(outputs) - 0.5 * outputs.shape[1] * LOG_2PI
        if self.relative is None:
            y, z = (
                self._whiten(centre, (part - centre)[..., None])[..., 0] for part in (y, outputs)
            )
            own = (constant - 0.5 * xp.sum(z**2, axis=1))[:, None]
            rows, columns = [y, -0.5 * xp.sum(y**2, axis=1, keepdims=True)], [z, xp.ones_like(own)]
        else:
            y, z, precision = y - centre, outputs - centre, self._root(outputs)[0] ** -2
            own = (constant - 0.5 * xp.sum(precision * z**2, axis=1))[:, None]
            rows, columns = [y, -0.5 * y**2], [precision * z, precision]
        return xp.hstack([*rows, xp.ones_like(y[:, :1])]), xp.hstack([*columns, own])

    def _pair_work(self, outputs: int) -> float:
        return 4.9 + outputs / 10 if self._has_products else 3.0 + 2.0 * outputs**2

    def _entropy(self, outputs: Any) -> Any:
        """Of y given the outputs. It broadcasts against their leading axes."""
        return 0.5 * outputs.shape[-1] * (1 + LOG_2PI) + self._log_det_root(outputs)

    def _sample(self, random: Any, outputs: Any) -> Any:
        if namespace(outputs) is np:
            return self._simulate(outputs, random.standard_normal(outputs.shape))
        return self._simulate(outputs, jax.random.normal(random, outputs.shape, outputs.dtype))

    def _simulate(self, outputs: Any, noise: Any) -> Any:
        """A draw of y, as a function of standard normal `noise`."""
        root, full = self._root(outputs)
        return outputs + (matmul(root, noise[..., None])[..., 0] if full else root * noise)

    def _variances(self, outputs: Host) -> Host:
        """Of each entry of y; a single row if they are the same at every node."""
        floor = np.asarray(self.std, float) ** 2 if self.cov is None else np.diag(self.cov)
        if self.relative is None:
            return np.broadcast_to(floor, (1, outputs.shape[-1])).astype(float)
        return floor + (np.asarray(self.relative) * outputs) ** 2

    def _covariances(self) -> Host | None:
        """A matrix with the covariances between entries off its diagonal; None for none."""
        return None if self.cov is None else np.asarray(self.cov, float)

    def _of_outputs(self, kept: list[int]) -> "GaussianNoise":
        def part(value: Any) -> Any:
            if value is None or not value.ndim:
                return value
            return np.asarray(value)[np.ix_(*[kept] * value.ndim)]

        relative = 0.0 if self.relative is None else part(self.relative)
        return GaussianNoise(std=part(self.std), cov=part(self.cov), relative=relative)

    def _by_rows(self, rows: int) -> "GaussianNoise":
        """For designs that are indices among so many outputs."""
        given = self.std if self.cov is None else self.cov
        if callable(given) or not given.ndim:
            return self
        self._check_size(rows)
        spread: Any = {"std" if self.cov is None else "cov": OfRows(given)}
        return GaussianNoise(**spread, relative=0.0 if self.relative is None else self.relative)

    def _spelled_out(self, outputs: int) -> "GaussianNoise":
        self._check_size(outputs)
        if self.std is None and self.relative is None:
            return self
        std = None if self.std is None else np.broadcast_to(self.std, outputs)
        relative = 0.0 if self.relative is None else np.broadcast_to(self.relative, outputs)
        return GaussianNoise(std=std, cov=self.cov, relative=relative)

    def _among(self, kept: int, outputs: int) -> tuple["GaussianNoise", float]:
        """This noise on `kept` entries, followed by entries that tell nothing.

        Also the entropy that those add. Designs of several sizes so share one compiled model.
        """
        self._check_size(kept)
        floor = self.std if self.cov is None else np.sqrt(np.diag(self.cov))
        drowned = np.full(outputs - kept, _DROWNING * (float(np.asarray(floor).max()) or 1.0))
        entropy = float(np.sum(np.log(drowned) + 0.5 * (1 + LOG_2PI)))
        return self._followed_by(kept, drowned), entropy

    def _followed_by(self, outputs: int, stds: Host) -> "GaussianNoise":
        """This noise on so many `outputs`, and then independent entries of these `stds`."""
        relative: Any = 0.0
        if self.relative is not None:
            relative = np.append(np.broadcast_to(self.relative, outputs), 0 * stds)
        if self.cov is None:
            std = np.append(np.broadcast_to(self.std, outputs), stds)
            return GaussianNoise(std=std, relative=relative)
        cov = np.diag(np.append(np.zeros(outputs), stds**2))
        cov[:outputs, :outputs] = self.cov
        return GaussianNoise(cov=cov, relative=relative)


def only_gaussian(likelihood: AbstractLikelihood, subject: str, remedy: str) -> GaussianNoise:
    if not isinstance(likelihood, GaussianNoise):
        name = type(likelihood).__name__
        raise ValueError(f"{subject} is for GaussianNoise, and these data are {name}. {remedy}")
    return likelihood


def as_spread(value: Any, name: str, *, allow_zero: bool) -> Array:
    array = as_finite(value, f"The noise {name}")
    if array.ndim > 1:
        raise ValueError(
            f"The noise {name} has shape {array.shape}. Give a number or a vector; "
            "a covariance matrix goes in cov=."
        )
    array = array.reshape(()) if array.shape == (1,) else array
    if is_concrete(array):
        if np.asarray(array).min() < 0 or (np.asarray(array).min() == 0 and not allow_zero):
            raise ValueError(f"The noise {name} must be positive; got {brief(array)}.")
        return array
    return jnp.where(array < 0, jnp.nan, array)
