"""Readings of a solution in time."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from .._base.arrays import as_float, brief, is_concrete, matmul
from .._base.callables import ByIdentity
from ..fem import Mesh, Probe, Transient
from ..fem.steps import MAX_STEPS, TooManySteps
from ..fem.transient import as_times

# A search holds the solutions at all its nodes, and refuses to hold more than this.
MOST_HELD_BYTES = 2**32


def between_times(grid: Any, times: Any) -> Float[Array, "times grid"]:
    """The weights of linear interpolation. NaN outside the grid, beyond rounding."""
    grid, times = jnp.asarray(grid, times.dtype), jnp.ravel(times)
    if len(grid) == 1:
        weights = jnp.ones((len(times), 1), times.dtype)
    else:
        k = jnp.clip(jnp.searchsorted(grid, times, method="compare_all"), 1, len(grid) - 1)
        share, eye = (
            ((times - grid[k - 1]) / (grid[k] - grid[k - 1]))[:, None],
            jnp.eye(len(grid), dtype=times.dtype),
        )
        weights = (1 - share) * eye[k - 1] + share * eye[k]
    slack = 8 * jnp.finfo(times.dtype).eps
    is_inside = (times >= grid[0] * (1 - slack)) & (times <= grid[-1] * (1 + slack))
    return weights * jnp.where(is_inside, 1, jnp.nan)[:, None]


class Logger(ByIdentity):
    """Readings of a (times, nodes) solution: all those of the first sensor, and then the next's."""

    probe: Probe
    # The times that are solved for, and which of them are read unless the design says.
    times: tuple[float, ...] = eqx.field(static=True)
    read: tuple[int, ...] = eqx.field(static=True)

    @staticmethod
    def of(mesh: Mesh, times: Any, also_at: Any, **shape: Any) -> "Logger":
        """`shape` is that of each sensor, as `Probe` takes it."""
        times = as_times(times)
        solved = (
            np.union1d(times, as_times(np.union1d(also_at, times[-1])))
            if np.size(also_at)
            else times
        )
        read = tuple(np.searchsorted(solved, times).tolist())
        return Logger(Probe(mesh, **shape), tuple(solved.tolist()), read)

    def __call__(self, values: Float[Array, "times nodes"], design: Any) -> Array:
        if not isinstance(design, Mapping):
            return self.probe(values, design)[np.array(self.read)].T.ravel()
        if set(design) != {"sensors", "times"}:
            raise ValueError(
                'The design is an array of sensors, or a dict of "sensors" and "times".'
            )
        times = as_float(design["times"], "The design's times")
        weights = between_times(self.times, times)
        if is_concrete(weights) and np.isnan(weights).any():
            raise ValueError(
                f"The design's times {brief(times)} go beyond those of the model, from "
                f"{self.times[0]:g} to {self.times[-1]:g}. Give the model a wider range."
            )
        return matmul(weights.astype(values.dtype), self.probe(values, design["sensors"])).T.ravel()


class AtTimes(ByIdentity):
    """A logger whose times have been chosen, so that the design is the sensors alone."""

    logger: Logger
    times: Float[Array, " readings"]

    def __call__(self, values: Float[Array, "times nodes"], sensors: Any) -> Array:
        return self.logger(values, {"sensors": sensors, "times": self.times})


def in_time(
    mesh: Mesh, conditions: Any, times: Any, breaks: Any, longest: float, refine: float
) -> Transient:
    """With the remedies that a model has."""
    try:
        return Transient(mesh, conditions, times, breaks=breaks, max_step=longest, refine=refine)
    except TooManySteps:
        raise ValueError(
            f"This model needs over {MAX_STEPS:,} steps in time. Lower refine, or give fewer times "
            "or changes. If a short release has an uncertain start, lengthen its duration: it "
            "makes no difference while the water moves much less than its radius."
        ) from None
