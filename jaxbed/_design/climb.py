"""Gradient ascent from several starts, with any optax optimiser."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.sharding import Mesh

from .._base.arrays import Host
from .._runtime.batches import Kernel, run_batches
from .._runtime.progress import progress
from .criteria import Criterion
from .spaces import Chart

# The weight of the squared distance from the feasible set, which draws a stray iterate back.
_PENALTY = 10.0


@functools.lru_cache(maxsize=8)
def default_optimizer(steps: int) -> optax.GradientTransformation:
    """Adam is blind to the size of the EIG. Its steps decay, since P1 fields have kinks."""
    return optax.adam(optax.cosine_decay_schedule(0.04, steps, 0.002), b1=0.7, b2=0.95)


class Step(NamedTuple):
    """`point` and `state` are for the next step; the rest describes the one just taken."""

    point: Any
    state: Any
    projected: Any
    value: Any
    feasible: Any
    smooth: Any


def step(
    criterion: Criterion, chart: Chart, optimizer: Any, scale: Array, point: Array, state: Any
) -> Step:
    """One pure step. The gradient passes through the projection, so it slides along constraints."""

    def loss(point: Array) -> tuple[Array, Any]:
        projected, feasible = chart.project(point)
        value = criterion(chart.decode(projected))
        total = _PENALTY * jnp.sum((point - projected) ** 2) - value.astype(point.dtype) / scale
        return total, (projected, value, feasible)

    (total, (projected, value, feasible)), gradient = jax.value_and_grad(loss, has_aux=True)(point)
    smooth = jnp.isfinite(gradient)
    gradient = jnp.where(smooth, gradient, 0)
    updates, state = optax.with_extra_args_support(optimizer).update(
        gradient, state, point, value=total, grad=gradient, value_fn=lambda point: loss(point)[0]
    )
    moved = point + updates
    return Step(
        jnp.where(jnp.isfinite(moved), moved, point),
        state,
        projected,
        value,
        feasible,
        smooth.all(),
    )


def _steps(shared: Any, rows: Any) -> Step:
    return jax.lax.map(lambda row: step(*shared, *row), rows)


class Ascent(NamedTuple):
    """The feasible iterates of one start, and which is the best."""

    points: Host
    values: Host
    smooth: bool

    @property
    def best(self) -> Host:
        return self.points[self.values.argmax()]


class Climber:
    def __init__(
        self, criterion: Criterion, chart: Chart, optimizer: Any, devices: Mesh | None
    ) -> None:
        self.criterion, self.chart, self.optimizer, self.devices = (
            criterion,
            chart,
            optimizer,
            devices,
        )

    def _take(self, points: Host, states: Any, scale: float) -> Step:
        shared = (self.criterion, self.chart, self.optimizer, np.asarray(scale, points.dtype))
        kernel = Kernel(_steps, shared, self.devices)
        return run_batches(
            kernel, (points, states), [1] * len(points), label="Screening", devices=self.devices
        )

    def _begin(self, points: Host) -> tuple[Host, Any]:
        points = points.astype(jnp.result_type(float))
        states = jax.jit(jax.vmap(self.optimizer.init))(points)
        return points, jax.tree.map(np.asarray, states)

    def screen(self, points: Host) -> Step:
        """The first step's program serves, which saves compiling another."""
        return self._take(*self._begin(points), 1.0)

    def ascend(self, starts: Host, steps: int, scale: float) -> list[Ascent]:
        """The worse half of the starts is dropped a third of the way.

        Large early steps can leave a narrow peak. A start that has not regained its best value
        by three quarters of the way goes back there, and its detour is dropped from the record.
        """
        points, states = self._begin(starts)
        alive, best = np.arange(len(starts)), np.full(len(starts), -np.inf)
        records: list[list[Any]] = [[] for _ in starts]
        with progress(f"Climbing the {self.criterion.name} criterion", steps) as advance:
            for number in range(steps):
                taken = self._take(points, states, scale)
                points, states = taken.point, taken.state
                for row, start in enumerate(alive):
                    if taken.feasible[row]:
                        records[start].append(
                            (taken.projected[row], taken.value[row], taken.smooth[row])
                        )
                        best[start] = np.fmax(best[start], taken.value[row])
                if number == steps // 3 and len(alive) > 2:
                    kept = np.argsort(-best[alive], kind="stable")[: (len(alive) + 1) // 2]
                    alive, (points, states) = (
                        alive[kept],
                        jax.tree.map(lambda leaf, k=kept: leaf[k], (points, states)),
                    )
                for row, start in enumerate(alive) if number == 3 * steps // 4 else ():
                    values = [value for _, value, _ in records[start]]
                    if values and values[-1] < best[start] - 0.05 * scale:
                        records[start] = records[start][: int(np.nanargmax(values)) + 1]
                        points[row] = records[start][-1][0]
                advance(1)
        columns = (list(map(np.array, zip(*record, strict=True))) for record in records if record)
        return [
            Ascent(points, values, bool(smooth.mean() > 0.5)) for points, values, smooth in columns
        ]
