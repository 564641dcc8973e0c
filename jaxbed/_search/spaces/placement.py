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
from .supports import AbstractSupport

_SWEEPS = 24
# More sensors than this are seldom apart by chance.
_FEW_SENSORS = 32
# The projection aims this much beyond the spacing, since it only approaches its aim.
_OVERSHOOT = 1e-4
# What lies within so many clearances of the area counts as on its edge.
REACH = 10


class Placement(Chart):
    """Coordinates are offsets from `origin` in units of `scale`, which each axis has for itself.

    The `spacing` is in units of the greatest scale. If the `support` is points, those are the
    `listed_sites`, to all digits.
    """

    count: int = eqx.field(static=True)
    support: AbstractSupport
    spacing: float = eqx.field(static=True)
    clearance: float = eqx.field(static=True)
    asked_spacing: float = eqx.field(static=True)
    origin: Array
    scale: Array
    fixed: Array
    listed_sites: Array | None

    @property
    def dim(self) -> int:
        return len(self.origin)

    @property
    def size(self) -> int:
        return self.dim * self.count

    def true_to_scale(self, points: Any) -> Any:
        """In the unit of the `spacing` along every axis."""
        xp = namespace(points)
        scale = xp.asarray(self.scale, points.dtype)
        return points * xp.broadcast_to(scale / scale.max(), points.shape)

    @property
    def room(self) -> float:
        """The spacing that drawn sites keep, which the projection then leaves alone."""
        return self.spacing * (1 + _OVERSHOOT)

    def places(self, points: Float[Any, "... dim"]) -> Float[Any, "... dim"]:
        """In the model's coordinates."""
        xp = namespace(points)
        if self.listed_sites is not None:
            sites = xp.asarray(self.support.corners[:, 0])[(None,) * (points.ndim - 1)]
            squares = xp.sum((points[..., None, :] - sites) ** 2, axis=-1)
            return xp.asarray(self.listed_sites)[squares.argmin(axis=-1)]
        origin, scale = (
            xp.broadcast_to(xp.asarray(own), points.shape) for own in (self.origin, self.scale)
        )
        return origin + scale * points.astype(scale.dtype)

    def decode(self, point: Any) -> Any:
        xp, batch = namespace(point), point.shape[:-1]
        placed = self.places(point.reshape(*batch, -1, self.dim))
        fixed = xp.broadcast_to(xp.asarray(self.fixed, placed.dtype), (*batch, *self.fixed.shape))
        return xp.concatenate([fixed, placed], axis=-2)

    def local(self, points: Any) -> Host:
        origin, scale = np.asarray(self.origin, float), np.asarray(self.scale, float)
        return (np.asarray(points, float) - origin) / scale

    def encode(self, design: Any) -> Host:
        design, shape = np.asarray(as_finite(design, "start")), (self.count, self.dim)
        if design.shape not in (shape, (self.count + len(self.fixed), self.dim)):
            raise ValueError(f"start has shape {design.shape}; give {shape} positions.")
        points = self.local(design[-self.count :])
        away = self._is_far(points, self.support.nearest(points))
        if away.any():
            raise ValueError(
                f"The starting sensor {brief(design[-self.count :][away][0])} lies outside the "
                "region or the domain. Move it inside."
            )
        return points.ravel()

    def _is_far(self, points: Host, others: Host) -> Host:
        return np.linalg.norm(points - others, axis=1) > REACH * self.clearance

    def _gaps(self, points: Array) -> tuple[Array, Array]:
        """From every other sensor to each movable one, and the distances."""
        everyone = jnp.concatenate([points, (self.fixed - self.origin[None]) / self.scale[None]])
        gaps = points[:, None] - everyone[None].astype(points.dtype)
        # Sensors on one point part along a direction that their indices set.
        i, j = np.indices(gaps.shape[:2])
        angles = 2.4 * (i + j) + np.pi * (i < j)
        directions = np.stack([np.cos(angles), np.sin(angles), np.sign(i - j)][: self.dim], -1)
        nudge = (self.clearance * directions).astype(points.dtype)
        gaps = jnp.where(jnp.sum(gaps**2, -1, keepdims=True) < self.clearance**2, nudge, gaps)
        return gaps, jnp.where(i == j, 1e6, jnp.linalg.norm(self.true_to_scale(gaps), axis=-1))

    def project(self, point: Array) -> tuple[Array, Array]:
        points = jax.vmap(self.support.into)(point.reshape(-1, self.dim))
        if not self.spacing:
            return points.ravel(), jnp.array(True)
        aim = self.spacing * (1 + _OVERSHOOT) + self.clearance
        # Two movable sensors each yield half.
        yields = np.where(np.arange(self.count + len(self.fixed)) < self.count, 0.5, 1.0)

        def sweep(points: Array, _: None) -> tuple[Array, None]:
            gaps, distances = self._gaps(points)
            pushes = yields.astype(points.dtype)[None] * jnp.maximum(aim / distances - 1, 0)
            return jax.vmap(self.support.into)(points + jnp.sum(pushes[..., None] * gaps, 1)), None

        points = jax.lax.scan(sweep, points, length=_SWEEPS)[0]
        return points.ravel(), self._gaps(jax.lax.stop_gradient(points))[1].min() >= self.spacing

    def settle(self, points: Host) -> tuple[Host, Host]:
        settled, is_on = self.support.settled(points.reshape(-1, self.dim), self.clearance / 4)
        layouts = settled.reshape(len(points), self.count, self.dim)
        is_feasible: Any = is_on.reshape(len(points), self.count).all(axis=1)
        for k in range(self.count if self.spacing else 0):
            fixed = np.broadcast_to(self.local(self.fixed), (len(points), *self.fixed.shape))
            gaps = np.concatenate([layouts[:, :k], fixed], axis=1) - layouts[:, k, None]
            is_feasible &= np.all(self._squares(gaps) >= self.spacing**2, axis=1)
        return settled.reshape(points.shape), is_feasible

    def _squares(self, gaps: Host) -> Host:
        return np.sum(self.true_to_scale(gaps) ** 2, axis=-1)

    @property
    def members(self) -> int:
        return self.count

    def moves(self, point: Host, member: int, reach: Reach, rng: np.random.Generator) -> Host:
        """To any site, to the outline, as close to another sensor as may be, or a little way."""

        def directions(count: int) -> Host:
            angles = 2 * np.pi * rng.random(count)
            level = np.column_stack([np.cos(angles), np.sin(angles)])
            if self.dim == 2:
                return level
            heights = rng.uniform(-1, 1, (count, 1))
            return np.hstack([np.sqrt(1 - heights**2) * level, heights])

        layout, quarter = point.reshape(-1, self.dim), (reach.far + 3) // 4
        others = rng.permutation(np.vstack([np.delete(layout, member, 0), self.local(self.fixed)]))
        steps, others = near_steps(reach.near, rng), others[:quarter]
        places = [
            self.support.uniform(2 * quarter, rng),
            self.support.on_the_rim(quarter, quarter, rng),
            others + self.room * directions(len(others)) / self.true_to_scale(np.ones(self.dim)),
            layout[member] + steps[:, None] * directions(len(steps)),
        ]
        if not self.support.is_filled:
            places[2:] = map(self.support.nearest, places[2:])
        entries = slice(self.dim * member, self.dim * (member + 1))
        return with_entries(point, entries, np.vstack(places))

    def sites(self, count: int, rng: np.random.Generator) -> Host:
        """Points of the region and of its outline, clear of the fixed sensors."""
        edge = self.support.on_the_rim(count // 8, count // 16, rng)
        points = np.concatenate([self.support.uniform(count, rng), edge])
        return points[self.clear_of(points, self.local(self.fixed))]

    def among(self, places: Host) -> Host:
        """Those of these places where a sensor may stand, in order, as coordinates.

        Places on the outline move in by the clearance, and all move to the nearest surface, line or
        site.
        """
        points = self.support.nearest(given := self.local(places))
        if self.support.is_filled:
            points = points[~self._is_far(points, given)]
        return points[self.clear_of(points, self.local(self.fixed))]

    def beside(self, places: Host) -> Host:
        """For those that `among` leaves out of an area or a volume, the nearest points of that."""
        points = self.support.nearest(given := self.local(places))
        points = points[self._is_far(points, given) & self.support.is_filled]
        return points[self.clear_of(points, self.local(self.fixed))]

    def clear_of(self, points: Host, others: Host) -> Host:
        pairs = zip(self.true_to_scale(points).T, self.true_to_scale(others).T, strict=True)
        squares: Any = sum((own[:, None] - theirs[None]) ** 2 for own, theirs in pairs)
        return squares.min(axis=1, initial=np.inf) >= self.room**2

    def draw(self, count: int, rng: np.random.Generator) -> Host:
        if not self.support.may_hold(self.count, self.spacing):
            raise self._crowded()
        pool = self.support.uniform(max(4096, 8 * self.count), rng)
        pool = pool[self.clear_of(pool, self.local(self.fixed))]
        layouts = list(self._apart_by_chance(pool, count, rng))
        throws = (self._throw(pool, rng) for _ in range(count - len(layouts)))
        layouts += [layout for layout in throws if layout is not None]
        return np.resize(layouts or self._pack(rng), (count, self.size))

    def every(self, most: int) -> Host | None:
        sites = np.asarray(self.support.corners[:, 0], float)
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
        squares = self._squares(tries[:, :, None] - tries[:, None])
        is_apart = (squares >= self.room**2) | np.eye(self.count, dtype=bool)
        return tries[is_apart.all(axis=(1, 2))][:count].reshape(-1, self.size)

    def _throw(self, pool: Host, rng: np.random.Generator) -> Host | None:
        """Random sensors one by one, each clear of those before."""
        chosen: list[Host] = []
        while len(pool) and len(chosen) < self.count:
            point = pool[rng.integers(len(pool))]
            others = np.reshape(chosen, (-1, self.dim))
            if self.clear_of(point[None], others)[0]:
                chosen.append(point)
            else:
                pool = pool[self.clear_of(pool, others)]
        return np.ravel(chosen) if len(chosen) == self.count else None

    def _pack(self, rng: np.random.Generator) -> list[Host]:
        """Where random sensors do not fit, shake overlapping ones until they settle."""
        project = eqx.filter_jit(lambda chart, points: jax.vmap(chart.project)(points))
        points = self.support.uniform(32 * self.count, rng).reshape(32, -1)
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
        pool, fixed = self.support.uniform(4096, rng), self.local(self.fixed)
        points = self.draw(1, rng).reshape(-1, self.dim)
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
