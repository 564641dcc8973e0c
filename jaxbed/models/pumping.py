"""A pumping test in a confined aquifer."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from .._base.arrays import Host, as_finite, brief, to_device
from .._base.callables import ByIdentity
from .._problem.likelihoods import AbstractLikelihood
from .._problem.problem import FieldModel, Problem
from ..fem import Mesh, Transient
from ..fem.conditions import Condition
from .in_time import MOST_HELD_BYTES, Input, Logger, Unknowns, point_loads


class _Schedule(ByIdentity):
    """The load of each period. The first lasts until any well starts."""

    changes: Float[Array, " changes"]
    loads: Float[Array, "changes+1 nodes"]

    def __call__(self, time: Array) -> Array:
        return self.loads[jnp.sum(self.changes < time)]


class _Drawdown(ByIdentity):
    equation: Transient
    coefficient: Input
    storage: Input
    schedule: _Schedule
    most_held_bytes: ClassVar[int] = MOST_HELD_BYTES

    def __call__(self, x: Array) -> Array:
        return self.equation.solve(
            self.coefficient(x), storage=self.storage(x), load=self.schedule
        ).values


def _as_schedule(given: Any) -> Float[np.ndarray, "changes 2"]:
    as_finite(given, "A schedule")
    rows = np.asarray(given, float) if np.ndim(given) else np.array([[0.0, given]])
    if (
        rows.shape[1:] != (2,)
        or not len(rows)
        or rows[0, 0] < 0
        or np.any(np.diff(rows[:, 0]) <= 0)
    ):
        raise ValueError(
            "A schedule is a rate, or rows of (start, rate) whose starts are in order from 0 or "
            f"later; got {brief(rows)}."
        )
    return rows


def _rates(schedules: list[Host]) -> tuple[Host, Float[np.ndarray, "changes+1 wells"]]:
    changes = np.unique(np.concatenate([rows[:, 0] for rows in schedules]))
    begins = np.append(-np.inf, changes)
    columns = [
        np.append(0, rows[:, 1])[np.searchsorted(rows[:, 0], begins, "right")] for rows in schedules
    ]
    return changes, np.column_stack(columns)


def pumping_test(
    mesh: Mesh,
    conditions: Condition | Mapping[str, Condition],
    times: Any,
    noise: AbstractLikelihood,
    *,
    transmissivity: Any,
    storage: Any,
    wells: Any,
    schedules: Sequence[Any],
    also_at: Any = (),
    sensor_radius: float = 0.0,
    refine: float = 1.0,
) -> Problem:
    """The drawdown s, with `S ∂s/∂t - div(T ∇s) = -Σ rate(t) δ(well)` and s = 0 at first.

    x holds what is uncertain of T, and then of S. The design is a (sensors, 2) array, and each
    sensor reads at all `times`. Or it is a dict of `"sensors"` and `"times"`, and readings are
    interpolated linearly between the model's own times, so give it some forty.

    Args:
        mesh: The aquifer, with fine cells at the wells.
        conditions: On the drawdown: `Dirichlet()` where the head is held, as by a river. Edges
            without one let nothing through.
        times: Of the readings, in rising order.
        noise: Of the readings, which are all those of the first sensor and then the next's.
        transmissivity: T: a number, a prior of one positive parameter, or a `RandomField`.
        storage: S, likewise.
        wells: Rows of (x, y).
        schedules: For each well a rate, or rows of (start, rate). A negative rate pumps.
        also_at: Further times to solve for, as for a forecast. `forward.solve(x)` is (times,
            nodes), at these and the `times` in order.
        sensor_radius: Sensors average over this disc.
        refine: Divides the steps in time.

    Returns:
        The problem, whose forward map is a `FieldModel`.

    Examples:
        >>> square = [[-99, -99], [99, -99], [99, 99], [-99, 99]]
        >>> site = jb.fem.triangulate(square, 80, wells=[[0, 0]])
        >>> test = jb.models.pumping_test(
        ...     site,
        ...     jb.fem.Dirichlet(),
        ...     [0.01, 0.1, 1.0],
        ...     jb.GaussianNoise(std=0.01),
        ...     transmissivity=jb.LogNormal(np.log(500), std=0.5),
        ...     storage=2e-4,
        ...     wells=[[0, 0]],
        ...     schedules=[[[0, -800], [0.5, 0]]],
        ... )
        >>> test.prior.dim
        1
    """
    unknowns, logger = Unknowns(mesh), Logger.of(mesh, times, also_at, sensor_radius)
    coefficient = unknowns.add(transmissivity, "transmissivity", may_vary=True)
    storativity = unknowns.add(storage, "storage", may_vary=True)
    if np.shape(wells)[1:] != (2,) or not 0 < len(wells) == len(schedules):
        raise ValueError("Give one (x, y) in wells= and one entry in schedules= for each well.")
    changes, rates = _rates(list(map(_as_schedule, schedules)))
    schedule = _Schedule(to_device(changes), to_device(-rates @ point_loads(mesh, wells, "A well")))
    # Nothing travels here, so the steps may grow with the time since the last change.
    equation = Transient(
        mesh, conditions, logger.times, breaks=changes, max_step=np.inf, refine=refine
    )
    solve = _Drawdown(equation, coefficient, storativity, schedule)
    return Problem(FieldModel(solve, logger, domain=mesh), unknowns.prior, noise)
