"""Design spaces. A search sees each as a vector of coordinates of order one."""

import abc
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base.arrays import Host, as_finite, brief, namespace, to_device


class Space(eqx.Module):
    """What `optimize` searches."""

    @abc.abstractmethod
    def _chart(self, domain: Any) -> "Chart":
        """`domain` is the model's mesh, or None."""


class Chart(eqx.Module):
    @property
    @abc.abstractmethod
    def size(self) -> int: ...

    @abc.abstractmethod
    def decode(self, point: Any) -> Any:
        """The design at these coordinates, in NumPy for a NumPy point. Leading axes are kept."""

    @abc.abstractmethod
    def encode(self, design: Any) -> Host: ...

    @abc.abstractmethod
    def project(self, point: Array) -> tuple[Array, Array]:
        """A nearby point, differentiably, and whether it is feasible."""

    @abc.abstractmethod
    def draw(self, count: int, rng: np.random.Generator) -> Host:
        """Feasible points at random."""


class Box(Space):
    """Designs with `low <= design <= high`, entry by entry, of any one shape."""

    low: Array
    high: Array

    def __init__(self, low: Any, high: Any) -> None:
        low, high = as_finite(low, "low"), as_finite(high, "high")
        if (low.shape != high.shape and low.ndim and high.ndim) or not low.size * high.size:
            raise ValueError(f"low has shape {low.shape} and high {high.shape}. Make them alike.")
        self.low, self.high = map(to_device, np.broadcast_arrays(low, high))
        if np.any(np.asarray(low) > np.asarray(high)):
            raise ValueError(f"Box needs low <= high; got low={brief(low)} and high={brief(high)}.")

    def _chart(self, domain: Any) -> Chart:
        return _BoxChart(self.low, self.high)


class _BoxChart(Chart):
    low: Array
    high: Array

    @property
    def size(self) -> int:
        return self.low.size

    def decode(self, point: Any) -> Any:
        xp = namespace(point)
        low, high = xp.asarray(self.low), xp.asarray(self.high)
        share = point.reshape((*point.shape[:-1], *low.shape)).astype(low.dtype)
        # Measured from the nearer bound, so that rounding never leaves the box.
        low, high, span = (xp.broadcast_to(part, share.shape) for part in (low, high, high - low))
        return xp.where(share < 0.5, low + share * span, high - (1 - share) * span)

    def encode(self, design: Any) -> Host:
        design, span = np.asarray(as_finite(design, "start")), np.asarray(self.high - self.low)
        if design.shape != span.shape:
            raise ValueError(f"start has shape {design.shape}, and the Box {span.shape}.")
        if np.any((design < self.low) | (design > self.high)):
            raise ValueError(f"start {brief(design)} lies outside the Box. Move it inside.")
        return np.ravel((design - np.asarray(self.low)) / np.where(span > 0, span, 1))

    def project(self, point: Array) -> tuple[Array, Array]:
        return jnp.where(point < 0, 0, jnp.where(point > 1, 1, point)), jnp.array(True)

    def draw(self, count: int, rng: np.random.Generator) -> Host:
        strata = rng.permuted(np.tile(np.arange(count), (self.size, 1)), axis=1).T
        # Optima often lie on a bound, so some draws do.
        return np.clip(1.1 * (strata + rng.random(strata.shape)) / count - 0.05, 0, 1)


class _TreeChart(Chart):
    parts: tuple[Chart, ...]
    structure: Any = eqx.field(static=True)

    @property
    def size(self) -> int:
        return sum(part.size for part in self.parts)

    def _pieces(self, point: Array) -> Any:
        ends = np.cumsum([part.size for part in self.parts])[:-1]
        return zip(self.parts, namespace(point).split(point, ends, axis=-1), strict=True)

    def decode(self, point: Array) -> Any:
        return self.structure.unflatten(part.decode(piece) for part, piece in self._pieces(point))

    def encode(self, design: Any) -> Host:
        pieces = zip(self.parts, self.structure.flatten_up_to(design), strict=True)
        return np.concatenate([part.encode(piece) for part, piece in pieces])

    def project(self, point: Array) -> tuple[Array, Array]:
        points, flags = zip(
            *(part.project(piece) for part, piece in self._pieces(point)), strict=True
        )
        return jnp.concatenate(points), jnp.stack(flags).all()

    def draw(self, count: int, rng: np.random.Generator) -> Host:
        return np.hstack([part.draw(count, rng) for part in self.parts])


def as_chart(space: Any, domain: Any) -> Chart:
    if isinstance(space, Space):
        return space._chart(domain)
    leaves, structure = jax.tree.flatten(space, is_leaf=lambda node: isinstance(node, Space))
    if not leaves or not all(isinstance(leaf, Space) for leaf in leaves):
        raise ValueError(
            f"space must be a Box, a Sensors, or a dict or tuple of them; got {space!r:.60}."
        )
    return _TreeChart(tuple(leaf._chart(domain) for leaf in leaves), structure)
