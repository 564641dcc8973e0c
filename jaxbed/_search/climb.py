"""Gradient ascent from several starts, with any optax optimiser."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jaxtyping import Bool, Float, Int

from .._base.arrays import Host
from .._base.blocks import has_large_blocks
from .._runtime.batches import batch_sizes, run_batches
from .._runtime.failures import gist, without_callback_logs
from .._runtime.kernel import Kernel
from .._runtime.progress import progress
from . import optimizers
from .criterion import Criterion
from .feasible import Feasible

# The weight of the squared distance from the feasible set, which draws a stray iterate back.
_PENALTY = 10.0
# The most steps in one call of the device.
_STEPS_AT_ONCE = 48
# A start has lost its peak if it is this far below it, in units of the criterion's spread.
_LOST = 0.05
# On renewed nodes, starts are ranked by their mean over this many steps.
_RECENT = 8


class Record(NamedTuple):
    """Of a step that was taken."""

    projected: Float[Any, "... size"]
    value: Float[Any, "..."]
    is_feasible: Bool[Any, "..."]
    is_smooth: Bool[Any, "..."]


class Walker(NamedTuple):
    point: Float[Any, "... size"]
    # The last point that met the constraint. The model is run there in place of one that does not.
    anchor: Float[Any, "... size"]
    state: Any


class Units(NamedTuple):
    """The optimiser sees the point in units of `widths`, and 1 + (top - criterion) / spread."""

    widths: Float[Any, "... size"]
    top: Float[Any, "..."]
    spread: Float[Any, "..."]


class _Orders(NamedTuple):
    """Rows, as the starts are, so that they change without placing anything on the devices."""

    steps: Int[Any, "..."]
    first_turn: Int[Any, "..."]
    turns_for_each_step: Int[Any, "..."]
    is_fresh: Int[Any, "..."]


def step(
    criterion: Criterion, space: Feasible, optimizer: Any, turn: Array, units: Units, walker: Walker
) -> tuple[Walker, Record]:
    """One pure step. The gradient passes through the projection, so it slides along constraints."""

    def loss(scaled: Array) -> tuple[Array, Any]:
        point = walker.point + units.widths * (scaled - walker.point)
        projected, is_in_chart, meets_constraint = space.project(point)
        projected = jnp.where(meets_constraint, projected, walker.anchor)
        value = criterion.at(turn)(space.chart.decode(projected)).astype(point.dtype)
        penalty = _PENALTY * jnp.sum(((point - projected) / units.widths) ** 2)
        return penalty + 1 + (units.top - value) / units.spread, (projected, value, is_in_chart)

    (total, found), gradient = jax.value_and_grad(loss, has_aux=True)(walker.point)
    (projected, value, is_in_chart), is_smooth = found, jnp.isfinite(gradient)
    gradient = jnp.where(is_smooth, gradient, 0)
    update, state = optimizers.update(
        optimizer, gradient, walker.state, walker.point, total, lambda point: loss(point)[0]
    )
    moved = walker.point + units.widths * update
    # From where the model is not finite, it goes half of the way back.
    is_finite = jnp.isfinite(value)
    anchor = jnp.where(is_finite, projected, walker.anchor)
    moved = jnp.where(is_finite & jnp.isfinite(moved), moved, (walker.point + anchor) / 2)
    record = Record(projected, value, is_in_chart & is_finite, is_smooth.all() | ~is_finite)
    return Walker(moved, anchor, state), record


def _walk(
    shared: tuple[Criterion, Feasible, Any], rows: tuple[Walker, Units, _Orders]
) -> tuple[Walker, Record]:
    """Up to `_STEPS_AT_ONCE` steps of a batch of starts."""
    walkers, units, orders = *rows[:2], _Orders(*(part[0] for part in rows[2]))
    count, size = walkers.point.shape
    states = jax.tree.map(
        lambda fresh, old: jnp.where(orders.is_fresh > 0, fresh.astype(old.dtype), old),
        jax.vmap(functools.partial(optimizers.init, shared[2]))(walkers.point),
        walkers.state,
    )

    def take(number: Array, carry: tuple[Walker, Record]) -> tuple[Walker, Record]:
        turn = orders.first_turn + number * orders.turns_for_each_step
        one = functools.partial(step, *shared, turn.astype(jnp.int32))
        if count == 1:  # `vmap` would make a line search pay for both sides of every branch
            found = one(*jax.tree.map(lambda leaf: leaf[0], (units, carry[0])))
            moved, record = jax.tree.map(lambda leaf: leaf[None], found)
        else:
            moved, record = jax.vmap(one)(units, carry[0])
        moved = jax.tree.map(lambda new, old: new.astype(old.dtype), moved, carry[0])
        return moved, jax.tree.map(lambda all, new: all.at[:, number].set(new), carry[1], record)

    values = jnp.zeros((count, _STEPS_AT_ONCE), walkers.point.dtype)
    flags = values > 0
    blank = Record(jnp.zeros((*values.shape, size), values.dtype), values, flags, flags)
    return jax.lax.fori_loop(0, orders.steps, take, (walkers._replace(state=states), blank))


class Ascent(NamedTuple):
    """The feasible iterates of one start, up to the best."""

    points: list[Host]
    is_smooth: bool


class Climber:
    """An accelerator takes all starts in one batch. A CPU takes one on each core, for its cache.

    With `is_renewed` every step has a turn of its own, and the last iterate counts as the best.
    """

    def __init__(
        self,
        criterion: Criterion,
        space: Feasible,
        optimizer: Any,
        starts: int,
        devices: Mesh | None,
        is_renewed: bool,
    ) -> None:
        self.criterion, self.optimizer, self.devices = criterion, optimizer, devices
        self.kernel = Kernel(_walk, (criterion, space, optimizer), devices)
        shares = 1 if devices is None else devices.size
        self.together = -(-starts // shares) if has_large_blocks() else 1
        self.is_renewed, self.runs = is_renewed, 0
        # The exchanges before a climb leave time to compile it.
        blank = np.zeros((self.together, space.chart.size))
        rows = self._rows(self._begin(blank), Units(blank, 0.0, 1.0), _Orders(0, 0, 0, True))
        self._compiling = self.kernel.compile_ahead(rows)

    def _begin(self, points: Host) -> Walker:
        points = points.astype(jnp.result_type(float))
        shapes = jax.eval_shape(functools.partial(optimizers.init, self.optimizer), points[0])
        states = jax.tree.map(lambda one: np.zeros((len(points), *one.shape), one.dtype), shapes)
        return Walker(points, points, states)

    def _rows(
        self, walkers: Walker, units: Units, orders: _Orders
    ) -> tuple[Walker, Units, _Orders]:
        count, dtype = len(walkers.point), walkers.point.dtype
        units = Units(
            units.widths.astype(dtype), *(np.full(count, one, dtype) for one in units[1:])
        )
        return walkers, units, _Orders(*(np.full(count, one, np.int32) for one in orders))

    def _take(self, walkers: Walker, units: Units, orders: _Orders) -> tuple[Walker, Record]:
        count, rows = len(walkers.point), self._rows(walkers, units, orders)
        # The pass back counts as a run.
        self.runs += 2 * count * orders.steps * self.criterion.runs
        if self._compiling is not None:
            self._compiling.result()
        try:
            with without_callback_logs():
                walkers, records = run_batches(
                    self.kernel,
                    rows,
                    batch_sizes(count, self.together, pad=True, smallest=self.together),
                    label="Climbing",
                    devices=self.devices,
                    threads_if=self.kernel.suits_threads,
                )
        # A callback's error reaches us as one of several types, by the path that JAX took.
        except Exception as error:
            # If even this raises, the fault is in the code of the model or of the optimiser.
            jax.eval_shape(self.kernel, rows)
            raise ModelRaised(gist(error)) from error
        return walkers, Record(*(part[:, : orders.steps] for part in records))

    def screen(self, points: Host) -> Host:
        """The criterion at each point. The program of the steps serves, which saves another."""
        units, orders = Units(np.ones_like(points), 0.0, 1.0), _Orders(1, 0, 0, True)
        return self._take(self._begin(points), units, orders)[1].value[:, 0].astype(float)

    def ascend(self, starts: Host, steps: int, units: Units, turn: int) -> list[Ascent]:
        """The worse half of the starts is dropped a third of the way.

        Large early steps can leave a narrow peak. On fixed nodes, a start that has not regained its
        best value by three quarters of the way goes back there.
        """
        halving, returning = steps // 3 + 1, 3 * steps // 4 + 1
        walkers, alive, done = self._begin(starts), np.arange(len(starts)), 0
        kept: list[list[Record]] = [[] for _ in starts]

        def standing(start: Any) -> float:
            values = [float(record.value) for record in kept[start]] or [-np.inf]
            return float(np.mean(values[-_RECENT:])) if self.is_renewed else max(values)

        def up_to_best(own: list[Record]) -> list[Record]:
            if self.is_renewed or not own:
                return own
            return own[: np.argmax([record.value for record in own]) + 1]

        with progress(f"Climbing the {self.criterion.name} criterion", steps) as advance:
            while done < steps:
                stop = min(end for end in (halving, returning, steps) if end > done)
                count = min(stop - done, _STEPS_AT_ONCE)
                orders = _Orders(count, turn + done * self.is_renewed, self.is_renewed, not done)
                own_units = units._replace(widths=units.widths[alive])
                walkers, records = self._take(walkers, own_units, orders)
                done += count
                advance(count)
                for start, *columns in zip(alive, *records, strict=True):
                    taken = map(Record._make, zip(*columns, strict=True))
                    kept[start] += [record for record in taken if record.is_feasible]
                if done == halving and len(alive) > 2:
                    rows = np.argsort([-standing(start) for start in alive], kind="stable")
                    rows = rows[: (len(alive) + 1) // 2]
                    alive, walkers = jax.tree.map(lambda leaf, at=rows: leaf[at], (alive, walkers))
                for row, start in enumerate(alive if done == returning else ()):
                    lost = standing(start) - _LOST * units.spread
                    if not self.is_renewed and kept[start] and kept[start][-1].value < lost:
                        kept[start] = up_to_best(kept[start])
                        walkers.point[row] = kept[start][-1].projected
        return [
            Ascent(
                [record.projected.astype(float) for record in up_to_best(own)],
                2 * sum(record.is_smooth for record in own) >= len(own),
            )
            for own in kept
        ]


class ModelRaised(Exception):
    """At some design on the way."""
