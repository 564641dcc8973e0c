"""The chart of `Sensors`: how they are drawn, moved and kept apart."""

import itertools
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from ..._base.arrays import Host, as_finite, brief, namespace
from .base import Chart, Reach, with_entries
from .interval import near_steps
from .regions import (
    nearest_points,
    points_along,
    uniform_points,
)

_SWEEPS = 24
# More sensors than this are seldom apart by chance.
_FEW_SENSORS = 32
# The projection aims this much beyond the spacing, since it only approaches its aim.
_OVERSHOOT = 1e-4
# What lies within so many clearances of the area counts as on its edge.
REACH = 10


class Placement(Chart):
    """Coordinates are offsets from `origin` in units of `scale`.

    The `shape` is an area, lines or points. Those points are the `listed_sites`, to all digits.
    """

    count: int = eqx.field(static=True)
    shape: Any = eqx.field(static=True)
    spacing: float = eqx.field(static=True)
    clearance: float = eqx.field(static=True)
    asked_spacing: float = eqx.field(static=True)
    origin: Array
    scale: Array
    fixed: Array
    segments: Array
    listed_sites: Array | None

    @property
    def size(self) -> int:
        return 2 * self.count

    @property
    def room(self) -> float:
        """The spacing that drawn sites keep, which the projection then leaves alone."""
        return self.spacing * (1 + _OVERSHOOT)

    def in_the_plane(self, points: Float[Any, "... 2"]) -> Float[Any, "... 2"]:
        xp = namespace(points)
        if self.listed_sites is not None:
            sites = xp.asarray(self.segments[:, 0]).reshape(*[1] * (points.ndim - 1), -1, 2)
            squares = xp.sum((points[..., None, :] - sites) ** 2, axis=-1)
            return xp.asarray(self.listed_sites)[squares.argmin(axis=-1)]
        origin, scale = (
            xp.broadcast_to(xp.asarray(self.origin), points.shape),
            xp.asarray(self.scale),
        )
        return origin + scale * points.astype(scale.dtype)

    def decode(self, point: Any) -> Any:
        xp, batch = namespace(point), point.shape[:-1]
        placed = self.in_the_plane(point.reshape(*batch, -1, 2))
        fixed = xp.broadcast_to(xp.asarray(self.fixed, placed.dtype), (*batch, *self.fixed.shape))
        return xp.concatenate([fixed, placed], axis=-2)

    def local(self, points: Any) -> Host:
        return (np.asarray(points, float) - np.asarray(self.origin, float)) / float(self.scale)

    def encode(self, design: Any) -> Host:
        import shapely

        design = np.asarray(as_finite(design, "start"))
        if design.shape not in ((self.count, 2), (self.count + len(self.fixed), 2)):
            raise ValueError(f"start has shape {design.shape}; give ({self.count}, 2) positions.")
        points = self.local(design[-self.count :])
        away = shapely.distance(self.shape, shapely.points(points)) > REACH * self.clearance
        if away.any():
            raise ValueError(
                f"The starting sensor {brief(design[-self.count :][away][0])} lies outside the "
                "region or the domain. Move it inside."
            )
        return points.ravel()

    def _into_region(self, point: Array) -> Array:
        start, side = self.segments[:, 0], self.segments[:, 1] - self.segments[:, 0]

        def nearest(start: Array, side: Array, at: Array) -> Array:
            square = jnp.where(jnp.any(side != 0), jnp.sum(side**2), 1)
            return start + side * jnp.clip(jnp.sum((at - start) * side) / square, 0, 1)

        held = jax.lax.stop_gradient(point)
        closest = jax.vmap(nearest, (0, 0, None))(start, side, held)
        best = jnp.argmin(jnp.sum((closest - held[None]) ** 2, axis=1))
        if not self.shape.area:
            return nearest(start[best], side[best], point)
        # Inside if a ray to the right crosses the outline an odd number of times.
        spans = (start[:, 1] > held[1]) != (self.segments[:, 1, 1] > held[1])
        crossing = start[:, 0] + side[:, 0] * (held[1] - start[:, 1]) / jnp.where(
            spans, side[:, 1], 1
        )
        inside = jnp.sum(spans & (crossing > held[0])) % 2 == 1
        return jnp.where(inside, point, nearest(start[best], side[best], point))

    def _gaps(self, points: Array) -> tuple[Array, Array]:
        """From every other sensor to each movable one, and the distances."""
        everyone = jnp.concatenate([points, (self.fixed - self.origin[None]) / self.scale])
        gaps = points[:, None] - everyone[None].astype(points.dtype)
        # Sensors on one point part along a direction that their indices set.
        i, j = np.indices(gaps.shape[:2])
        angles = 2.4 * (i + j) + np.pi * (i < j)
        nudge = (self.clearance * np.stack([np.cos(angles), np.sin(angles)], -1)).astype(
            points.dtype
        )
        gaps = jnp.where(jnp.sum(gaps**2, -1, keepdims=True) < self.clearance**2, nudge, gaps)
        return gaps, jnp.where(i == j, 1e6, jnp.linalg.norm(gaps, axis=-1))

    def project(self, point: Array) -> tuple[Array, Array]:
        points = jax.vmap(self._into_region)(point.reshape(-1, 2))
        if not self.spacing:
            return points.ravel(), jnp.array(True)
        aim = self.spacing * (1 + _OVERSHOOT) + self.clearance
        # Two movable sensors each yield half.
        yields = np.where(np.arange(self.count + len(self.fixed)) < self.count, 0.5, 1.0)

        def sweep(points: Array, _: None) -> tuple[Array, None]:
            gaps, distances = self._gaps(points)
            pushes = yields.astype(points.dtype)[None] * jnp.maximum(aim / distances - 1, 0)
            return jax.vmap(self._into_region)(points + jnp.sum(pushes[..., None] * gaps, 1)), None

        points = jax.lax.scan(sweep, points, length=_SWEEPS)[0]
        return points.ravel(), self._gaps(jax.lax.stop_gradient(points))[1].min() >= self.spacing

    def settle(self, points: Host) -> tuple[Host, Host]:
        """Only checks them: a move that lands in a bad place is not worth mending."""
        import shapely

        layouts = points.reshape(len(points), self.count, 2)
        is_inside = shapely.dwithin(self.shape, shapely.points(layouts), self.clearance / 4)
        is_feasible = is_inside.all(axis=1)
        for k in range(self.count if self.spacing else 0):
            fixed = np.broadcast_to(self.local(self.fixed), (len(points), *self.fixed.shape))
            gaps = np.concatenate([layouts[:, :k], fixed], axis=1) - layouts[:, k, None]
            is_feasible &= np.all(np.sum(gaps**2, axis=-1) >= self.spacing**2, axis=1)
        return points, is_feasible

    @property
    def members(self) -> int:
        return self.count

    def moves(self, point: Host, member: int, reach: Reach, rng: np.random.Generator) -> Host:
        """To any site, to the outline, as close to another sensor as may be, or a little way."""

        def around(centres: Host, lengths: Any) -> Host:
            angles = 2 * np.pi * rng.random(len(centres))
            return centres + (lengths * np.array([np.cos(angles), np.sin(angles)])).T

        layout, quarter = point.reshape(-1, 2), (reach.far + 3) // 4
        others = rng.permutation(np.vstack([np.delete(layout, member, 0), self.local(self.fixed)]))
        steps = near_steps(reach.near, rng)
        places = [
            uniform_points(self.shape, 2 * quarter, rng),
            self._on_the_outline(quarter, quarter, rng),
            around(others[:quarter], self.room),
            around(np.tile(layout[member], (len(steps), 1)), steps),
        ]
        if not self.shape.area:
            places[2:] = [nearest_points(self.shape, own) for own in places[2:]]
        return with_entries(point, slice(2 * member, 2 * member + 2), np.vstack(places))

    def _on_the_outline(self, along: int, corners: int, rng: np.random.Generator) -> Host:
        segments = np.asarray(self.segments, float)
        points = points_along(segments, along, rng)
        return np.concatenate([points, rng.permutation(segments[:, 0])[:corners]])

    def sites(self, count: int, rng: np.random.Generator) -> Host:
        """Points of the region and of its outline, clear of the fixed sensors."""
        edge = self._on_the_outline(count // 8, count // 16, rng)
        points = np.concatenate([uniform_points(self.shape, count, rng), edge])
        return points[self.clear_of(points, self.local(self.fixed))]

    def among(self, places: Host) -> Host:
        """Those of these places in the plane where a sensor may stand, in order, as coordinates.

        Places on the outline move in by the clearance, and all move to the nearest line or site.
        """
        points = nearest_points(self.shape, given := self.local(places))
        if self.shape.area:
            points = points[np.linalg.norm(points - given, axis=1) <= REACH * self.clearance]
        return points[self.clear_of(points, self.local(self.fixed))]

    def beside(self, places: Host) -> Host:
        """For those that `among` leaves out of an area, the nearest points of that."""
        points = nearest_points(self.shape, given := self.local(places))
        is_outside = np.linalg.norm(points - given, axis=1) > REACH * self.clearance
        points = points[is_outside & bool(self.shape.area)]
        return points[self.clear_of(points, self.local(self.fixed))]

    def clear_of(self, points: Host, others: Host) -> Host:
        x, y = (points[:, None, axis] - others[None, :, axis] for axis in range(2))
        return (x**2 + y**2).min(axis=1, initial=np.inf) >= self.room**2

    def draw(self, count: int, rng: np.random.Generator) -> Host:
        if (
            self.count * math.pi * self.spacing**2 / 4
            > self.shape.buffer(self.spacing / 2).area * 1.01
        ):
            raise self._crowded()
        pool = uniform_points(self.shape, max(4096, 8 * self.count), rng)
        pool = pool[self.clear_of(pool, self.local(self.fixed))]
        layouts = list(self._apart_by_chance(pool, count, rng))
        throws = (self._throw(pool, rng) for _ in range(count - len(layouts)))
        layouts += [layout for layout in throws if layout is not None]
        return np.resize(layouts or self._pack(rng), (count, self.size))

    def every(self, most: int) -> Host | None:
        sites = np.asarray(self.segments[:, 0], float)
        if self.listed_sites is None or math.comb(len(sites), self.count) > most:
            return None
        layouts = np.reshape(list(itertools.combinations(sites, self.count)), (-1, self.size))
        if not len(layouts := layouts[self.settle(layouts)[1]] if len(layouts) else layouts):
            raise self._crowded()
        return layouts

    def _apart_by_chance(self, pool: Host, count: int, rng: np.random.Generator) -> Host:
        """Up to `count` layouts, from one batch of tries. With room to spare most succeed."""
        if not len(pool) or self.count > _FEW_SENSORS:
            return np.zeros((0, self.size))
        tries = pool[rng.integers(len(pool), size=(4 * count, self.count))]
        squares = np.sum((tries[:, :, None] - tries[:, None]) ** 2, axis=-1)
        is_apart = (squares >= self.room**2) | np.eye(self.count, dtype=bool)
        return tries[is_apart.all(axis=(1, 2))][:count].reshape(-1, self.size)

    def _throw(self, pool: Host, rng: np.random.Generator) -> Host | None:
        """Random sensors one by one, each clear of those before."""
        chosen: list[Host] = []
        while len(pool) and len(chosen) < self.count:
            point = pool[rng.integers(len(pool))]
            others = np.reshape(chosen, (-1, 2))
            if self.clear_of(point[None], others)[0]:
                chosen.append(point)
            else:
                pool = pool[self.clear_of(pool, others)]
        return np.ravel(chosen) if len(chosen) == self.count else None

    def _pack(self, rng: np.random.Generator) -> list[Host]:
        """Where random sensors do not fit, shake overlapping ones until they settle."""
        project = eqx.filter_jit(lambda chart, points: jax.vmap(chart.project)(points))
        points = uniform_points(self.shape, 32 * self.count, rng).reshape(32, -1)
        for attempt in range(120):
            shake = 0.3 * self.spacing * max(1 - attempt % 40 / 10, 0)
            points, feasible = map(
                np.asarray, project(self, points + shake * rng.standard_normal(points.shape))
            )
            if feasible.any():
                return list(points[feasible])
        raise self._crowded()

    def _crowded(self) -> ValueError:
        return ValueError(
            f"No way was found to fit {self.count} sensor(s) in the region at a spacing of "
            f"{self.asked_spacing:g} from each other and from the fixed ones. Lower min_spacing "
            "or the count, or give them more places."
        )

    def even(self, rng: np.random.Generator) -> Host:
        """An evenly spread layout: the centres of equal shares of the region, by Lloyd's method."""
        pool, fixed = uniform_points(self.shape, 4096, rng), self.local(self.fixed)
        points = self.draw(1, rng).reshape(-1, 2)
        for _ in range(25):
            owner = np.linalg.norm(pool[:, None] - np.vstack([points, fixed]), axis=-1).argmin(
                axis=1
            )
            for k in np.unique(owner[owner < self.count]):
                allowed = pool[self.clear_of(pool, np.vstack([np.delete(points, k, 0), fixed]))]
                if len(allowed):
                    points[k] = allowed[
                        np.linalg.norm(allowed - pool[owner == k].mean(0), axis=1).argmin()
                    ]
        return points.ravel()
