"""Gradient ascent from several starts, with any optax optimiser."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.sharding import Mesh
from jaxtyping import Bool, Float

from .._base.arrays import Host
from .._base.blocks import has_large_blocks
from .._runtime.batches import batch_sizes, run_batches
from .._runtime.kernel import Kernel
from .._runtime.progress import progress
from .criteria import Criterion
from .spaces import Chart

# The weight of the squared distance from the feasible set, which draws a stray iterate back.
_PENALTY = 10.0
# The most steps in one call of the device.
_STEPS_AT_ONCE = 48
# A start has lost its peak if it is this far below it, in units of the criterion's spread.
_LOST = 0.05


@functools.lru_cache(maxsize=8)
def default_optimizer(steps: int, is_polish: bool) -> optax.GradientTransformation:
    """Adam is blind to the size of the EIG. Its steps decay, since P1 fields have kinks.

    They begin at 4% of the space, or for starts that need only a polish at a tenth of that.
    """
    first = 0.004 if is_polish else 0.04
    return optax.adam(optax.cosine_decay_schedule(first, steps, 0.002), b1=0.7, b2=0.95)


class Record(NamedTuple):
    """Of a step that was taken."""

    projected: Float[Any, "... size"]
    value: Float[Any, "..."]
    is_feasible: Bool[Any, "..."]
    is_smooth: Bool[Any, "..."]


class _Walkers(NamedTuple):
    """One row for each start."""

    point: Float[Any, "... size"]
    state: Any
    # The criterion is divided by this. The rest says how many steps to take, and if they are the
    # first. They are rows so that they change without placing anything on the devices again.
    scale: Float[Any, "..."]
    steps: Any
    is_fresh: Bool[Any, "..."]


def step(
    criterion: Criterion, chart: Chart, optimizer: Any, scale: Array, point: Array, state: Any
) -> tuple[Array, Any, Record]:
    """One pure step. The gradient passes through the projection, so it slides along constraints."""

    def loss(point: Array) -> tuple[Array, Any]:
        projected, feasible = chart.project(point)
        value = criterion(chart.decode(projected)).astype(point.dtype)
        total = _PENALTY * jnp.sum((point - projected) ** 2) - value / scale
        return total, (projected, value, feasible)

    (total, (projected, value, feasible)), gradient = jax.value_and_grad(loss, has_aux=True)(point)
    smooth = jnp.isfinite(gradient)
    gradient = jnp.where(smooth, gradient, 0)
    updates, state = optax.with_extra_args_support(optimizer).update(
        gradient, state, point, value=total, grad=gradient, value_fn=lambda point: loss(point)[0]
    )
    moved = point + updates
    record = Record(projected, value, feasible, smooth.all())
    return jnp.where(jnp.isfinite(moved), moved, point), state, record


def _walk(shared: tuple[Criterion, Chart, Any], walkers: _Walkers) -> tuple[Array, Any, Record]:
    """Up to `_STEPS_AT_ONCE` steps of a batch of starts."""
    count, size = walkers.point.shape
    states = jax.tree.map(
        lambda fresh, old: jnp.where(walkers.is_fresh[0], fresh.astype(old.dtype), old),
        jax.vmap(shared[2].init)(walkers.point),
        walkers.state,
    )

    def take(number: Array, carry: tuple[Array, Any, Record]) -> tuple[Array, Any, Record]:
        rows = (walkers.scale, *carry[:2])
        if count == 1:  # `vmap` would make a line search pay for both sides of every branch
            found = step(*shared, *jax.tree.map(lambda leaf: leaf[0], rows))
            points, states, record = jax.tree.map(lambda leaf: leaf[None], found)
        else:
            points, states, record = jax.vmap(functools.partial(step, *shared))(*rows)
        states = jax.tree.map(lambda new, old: new.astype(old.dtype), states, carry[1])
        records = jax.tree.map(lambda all, new: all.at[:, number].set(new), carry[2], record)
        return points, states, records

    values = jnp.zeros((count, _STEPS_AT_ONCE), walkers.point.dtype)
    flags = values > 0
    blank = Record(jnp.zeros((*values.shape, size), values.dtype), values, flags, flags)
    return jax.lax.fori_loop(0, walkers.steps[0], take, (walkers.point, states, blank))


class Ascent(NamedTuple):
    """The feasible iterates of one start, and which is the best."""

    points: Float[np.ndarray, "steps size"]
    values: Float[np.ndarray, " steps"]
    smooth: bool

    @property
    def best(self) -> Host:
        return self.points[self.values.argmax()]


class Climber:
    """An accelerator takes all starts in one batch. A CPU takes one on each core, for its cache."""

    def __init__(
        self, criterion: Criterion, chart: Chart, optimizer: Any, starts: int, devices: Mesh | None
    ) -> None:
        self.name, self.optimizer, self.devices = criterion.name, optimizer, devices
        self.kernel = Kernel(_walk, (criterion, chart, optimizer), devices)
        shares = 1 if devices is None else devices.size
        self.together = -(-starts // shares) if has_large_blocks() else 1

    def _take(
        self, points: Host, states: Any, scale: float, steps: int
    ) -> tuple[Host, Any, Record]:
        """`states` is None for the first steps."""
        points, count = points.astype(jnp.result_type(float)), len(points)
        is_fresh = states is None
        if is_fresh:
            shapes = jax.eval_shape(self.optimizer.init, points[0])
            states = jax.tree.map(lambda leaf: np.zeros((count, *leaf.shape), leaf.dtype), shapes)
        walkers = _Walkers(
            points,
            states,
            np.full(count, scale, points.dtype),
            np.full(count, steps, np.int32),
            np.full(count, is_fresh),
        )
        points, states, records = run_batches(
            self.kernel,
            walkers,
            batch_sizes(count, self.together, pad=True, smallest=self.together),
            label="Climbing",
            devices=self.devices,
            threads_if=self.kernel.suits_threads,
        )
        return points, states, Record(*(part[:, :steps] for part in records))

    def screen(self, points: Host) -> Record:
        """The criterion at each point. The program of the steps serves, which saves another."""
        return Record(*(part[:, 0] for part in self._take(points, None, 1.0, 1)[2]))

    def ascend(self, starts: Host, steps: int, scale: float) -> list[Ascent]:
        """The worse half of the starts is dropped a third of the way.

        Large early steps can leave a narrow peak. A start that has not regained its best value
        by three quarters of the way goes back there, and its detour is dropped from the record.
        """
        halving, returning = steps // 3 + 1, 3 * steps // 4 + 1
        points, states, alive, done = starts, None, np.arange(len(starts)), 0
        kept: list[list[Record]] = [[] for _ in starts]

        def best(start: Any) -> float:
            return max((float(record.value) for record in kept[start]), default=-np.inf)

        with progress(f"Climbing the {self.name} criterion", steps) as advance:
            while done < steps:
                stop = min(end for end in (halving, returning, steps) if end > done)
                count = min(stop - done, _STEPS_AT_ONCE)
                points, states, records = self._take(points, states, scale, count)
                done += count
                advance(count)
                for start, *columns in zip(alive, *records, strict=True):
                    taken = map(Record._make, zip(*columns, strict=True))
                    kept[start] += [record for record in taken if record.is_feasible]
                if done == halving and len(alive) > 2:
                    rows = np.argsort([-best(start) for start in alive], kind="stable")
                    rows = rows[: (len(alive) + 1) // 2]
                    alive, points, states = jax.tree.map(
                        lambda leaf, rows=rows: leaf[rows], (alive, points, states)
                    )
                if done != returning:
                    continue
                for row, start in enumerate(alive):
                    if kept[start] and kept[start][-1].value < best(start) - _LOST * scale:
                        peak = int(np.nanargmax([record.value for record in kept[start]]))
                        kept[start] = kept[start][: peak + 1]
                        points[row] = kept[start][-1].projected
        stacked = (Record(*map(np.array, zip(*own, strict=True))) for own in kept if own)
        return [
            Ascent(one.projected, one.value, bool(one.is_smooth.mean() > 0.5)) for one in stacked
        ]
