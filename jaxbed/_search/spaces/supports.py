"""The set on which sensors may stand, in the coordinates of their chart."""

import abc
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from ..._base.arrays import Host, to_device
from ..._base.bins import Bins, bins_of
from ..._base.simplices import Corners, nearest_in, uniform_in
from .regions import nearest_points, outline, points_along, uniform_points

# So few simplices are all tried, wherever the point is.
_FEW_SIMPLICES = 128
# Derivatives are those of a simplex that is larger by this share, or a sensor that starts on a
# corner would have none.
_OVERLAP = 1e-3


class AbstractSupport(eqx.Module):
    # Listed sites are the first corners.
    corners: eqx.AbstractVar[Float[Array, "simplices corners axes"]]

    @property
    @abc.abstractmethod
    def is_filled(self) -> bool:
        """Whether it has an inside, as an area has in the plane and a volume in space."""

    @abc.abstractmethod
    def into(self, point: Float[Array, " axes"]) -> Array:
        """The nearest point of it, differentiably."""

    @abc.abstractmethod
    def nearest(self, points: Float[np.ndarray, "points axes"]) -> Host:
        """The same for many points, on the host."""

    @abc.abstractmethod
    def settled(self, points: Host, slack: float) -> tuple[Host, Bool[np.ndarray, " points"]]:
        """These points or others near them, and whether those lie on it."""

    @abc.abstractmethod
    def uniform(self, count: int, rng: np.random.Generator) -> Host: ...

    @abc.abstractmethod
    def on_the_rim(self, along: int, corners: int, rng: np.random.Generator) -> Host:
        """Points of its boundary, where the best places often are."""

    def may_hold(self, count: int, spacing: float) -> bool:
        """False if it is plain that so many do not fit."""
        return True


class InThePlane(AbstractSupport):
    """A shapely area, lines or points. The `corners` are the ends of its outline's segments."""

    shape: Any = eqx.field(static=True)
    corners: Float[Array, "segments 2 2"]

    def __init__(self, shape: Any) -> None:
        self.shape, self.corners = shape, to_device(outline(shape))

    @property
    def is_filled(self) -> bool:
        return bool(self.shape.area)

    def into(self, point: Array) -> Array:
        start, side = self.corners[:, 0], self.corners[:, 1] - self.corners[:, 0]

        def nearest(start: Array, side: Array, at: Array) -> Array:
            square = jnp.where(jnp.any(side != 0), jnp.sum(side**2), 1)
            return start + side * jnp.clip(jnp.sum((at - start) * side) / square, 0, 1)

        held = jax.lax.stop_gradient(point)
        closest = jax.vmap(nearest, (0, 0, None))(start, side, held)
        best = jnp.argmin(jnp.sum((closest - held[None]) ** 2, axis=1))
        if not self.is_filled:
            return nearest(start[best], side[best], point)
        # Inside if a ray to the right crosses the outline an odd number of times.
        spans = (start[:, 1] > held[1]) != (self.corners[:, 1, 1] > held[1])
        crossing = start[:, 0] + side[:, 0] * (held[1] - start[:, 1]) / jnp.where(
            spans, side[:, 1], 1
        )
        inside = jnp.sum(spans & (crossing > held[0])) % 2 == 1
        return jnp.where(inside, point, nearest(start[best], side[best], point))

    def nearest(self, points: Host) -> Host:
        return nearest_points(self.shape, points)

    def settled(self, points: Host, slack: float) -> tuple[Host, Host]:
        """Only checks them: a move that lands in a bad place is not worth mending."""
        import shapely

        return points, shapely.dwithin(self.shape, shapely.points(points), slack)

    def uniform(self, count: int, rng: np.random.Generator) -> Host:
        return uniform_points(self.shape, count, rng)

    def on_the_rim(self, along: int, corners: int, rng: np.random.Generator) -> Host:
        segments = np.asarray(self.corners, float)
        points = points_along(segments, along, rng)
        return np.concatenate([points, rng.permutation(segments[:, 0])[:corners]])

    def may_hold(self, count: int, spacing: float) -> bool:
        return count * math.pi * spacing**2 / 4 <= self.shape.buffer(spacing / 2).area * 1.01


class InSpace(AbstractSupport):
    """Tetrahedra, triangles, segments or points. Of many, only those about a point are tried.

    From far away that gives a near point, which need not be the nearest.
    """

    corners: Float[Array, "simplices corners 3"]
    bins: Bins

    def __init__(self, corners: Corners) -> None:
        self.corners, every = to_device(corners), np.arange(len(corners), dtype=np.int32)
        one_bin = Bins((np.zeros(0),) * 3, every[:1], every, every)
        own = one_bin if len(every) <= _FEW_SIMPLICES else bins_of(np.asarray(self.corners, float))
        self.bins = jax.tree.map(to_device, own)

    @property
    def is_filled(self) -> bool:
        return self.corners.shape[1] == 4

    def into(self, point: Array) -> Array:
        held = jax.lax.stop_gradient(point)
        near = self.corners[self.bins.near(held)].astype(point.dtype)
        closest = nearest_in(near, held[None])
        best = jnp.argmin(jnp.sum((closest - held[None]) ** 2, axis=1))
        wider = near[best] + _OVERLAP * (near[best] - near[best].mean(axis=0, keepdims=True))
        sliding = nearest_in(wider, point)
        return closest[best] + (sliding - jax.lax.stop_gradient(sliding))

    def nearest(self, points: Host) -> Host:
        corners, bins = np.asarray(self.corners, float), jax.tree.map(np.asarray, self.bins)
        (points, order), found = np.unique(points, axis=0, return_inverse=True), []
        low, high, centres = corners.min(axis=1), corners.max(axis=1), corners.mean(axis=1)
        for block, near in bins.in_blocks(points):
            # A simplex is out if its box is further off than some centroid.
            at = block[:, None]
            to_boxes = np.sum((at.clip(low[near], high[near]) - at) ** 2, axis=-1)
            to_centres = np.sum((centres[near] - at) ** 2, axis=-1)
            rows, places = np.nonzero(to_boxes <= (1 + 1e-9) * to_centres.min(1, keepdims=True))
            closest = nearest_in(corners[near[rows, places]], block[rows])
            ranked = np.lexsort((np.sum((closest - block[rows]) ** 2, axis=1), rows))
            found.append(closest[ranked[np.searchsorted(rows, np.arange(len(block)))]])
        return np.concatenate(found)[order.ravel()]

    def settled(self, points: Host, slack: float) -> tuple[Host, Host]:
        """A model is not defined even a little way off its surface, so all move onto it."""
        return self.nearest(points), np.ones(len(points), bool)

    def uniform(self, count: int, rng: np.random.Generator) -> Host:
        return uniform_in(np.asarray(self.corners, float), count, rng)

    def on_the_rim(self, along: int, corners: int, rng: np.random.Generator) -> Host:
        """The nearest points to those around it."""
        return self.nearest(rng.uniform(-0.5, 1.5, (along + corners, 3)))
