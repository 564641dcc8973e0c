"""A pumping test in a confined or a leaky aquifer."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import equinox as eqx
import numpy as np
from jax import Array

from .._base.arrays import as_float, to_device
from .._base.callables import ByIdentity
from .._problem.likelihoods import AbstractLikelihood
from .._problem.problem import FieldModel, Problem
from ..fem import Mesh, Transient
from ..fem.conditions import Condition
from ..fem.stepping import Inputs
from ..fem.steps import breaks_among
from .drivers import Drivers, Driving, well_loads
from .inputs import Anisotropy, Input, Numbers, Unknowns, if_any
from .logger import MOST_HELD_BYTES, Logger, in_time


class _Drawdown(ByIdentity):
    equation: Transient
    coefficient: Input
    storage: Input
    anisotropy: Anisotropy | None
    # Of the sources that are known and stand still, if there are any.
    load: Array | None
    drivers: Drivers | None
    numbers: Numbers = eqx.field(static=True)
    most_held_bytes: ClassVar[int] = MOST_HELD_BYTES

    def __call__(self, x: Any) -> Array:
        x = as_float(x, "x")
        inputs = Inputs(
            coefficient=self.coefficient(x),
            storage=self.storage(x),
            load=self.load,
            anisotropy=if_any(self.anisotropy, x),
            changes=if_any(self.drivers, x),
        )
        return self.equation._solved(inputs).values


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
    source: Any = 0.0,
    zones: Mapping[str, Mapping[str, Any]] | None = None,
    anisotropy: Mapping[str, Any] | None = None,
    sensor_screen: float = 0.0,
    sensor_depths: Any = (),
) -> Problem:
    """The drawdown s, with `S ∂s/∂t - div(T ∇s) = -source - Σ rate δ(well)` and s = 0 at first.

    x holds what is uncertain of T, of S, of the anisotropy, of the conditions and of the sources,
    in that order. The design is a (sensors, 2) array, and each sensor reads at all `times`. Or it
    is a dict of `"sensors"` and `"times"`, and readings are interpolated linearly between the
    model's own times, so give it some forty.

    In a solid, T is the conductivity, S the specific storage, and a sensor is (x, y, z).

    Args:
        mesh: The aquifer, with fine cells at the wells.
        conditions: On the drawdown: `Dirichlet()` where the head is held, as by a river. Edges
            without one let nothing through. A `Leakage` makes the aquifer leaky. A value or a flux
            may be a prior, or rows of (start, value); a transfer may be a prior.
        times: Of the readings, in rising order.
        noise: Of the readings, which are all those of the first sensor and then the next's.
        transmissivity: T: a number, a prior of one positive parameter, or a `RandomField`.
        storage: S, likewise.
        wells: Rows of (x, y); in a solid, points or screens as for `elliptic`. There may be none.
        schedules: For each well a rate, or rows of (start, rate). A negative rate pumps.
        also_at: Further times to solve for, as for a forecast. `forward.solve(x)` is (times,
            nodes), at these and the `times` in order.
        sensor_radius: Sensors average over this disc.
        refine: Divides the steps in time.
        source: The recharge beyond that before time 0: a number, a prior or rows of (start, rate).
        zones: As for `elliptic`, with a `"transmissivity"`, a `"storage"` or a `"source"`.
        anisotropy: Of T, as for `elliptic`.
        sensor_screen: As for `elliptic`.
        sensor_depths: As for `elliptic`. All the times at one depth come before those at the next.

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
    unknowns = Unknowns(mesh, zones, "transmissivity", "storage", "source")
    ground = unknowns.zoned(transmissivity, "transmissivity"), unknowns.zoned(storage, "storage")
    tensor = Anisotropy.of(unknowns, anisotropy)
    typical = unknowns.typical(ground[0], tensor).coefficient
    shape = {"radius": sensor_radius, "screen": sensor_screen, "depths": sensor_depths}
    logger = Logger.of(mesh, times, also_at, **shape, conductivity=typical)
    if not all(map(np.ndim, wells)) or len(wells) != len(schedules):
        raise ValueError("Give one (x, y) in wells= and one entry in schedules= for each well.")
    # What flows in raises the head, and so lowers the drawdown.
    driving = Driving(unknowns, conditions, is_steady=False)
    known = mesh._lumped(driving.add_sources(source, -1))
    driving.add_wells(well_loads(mesh, wells, typical), schedules, -1)
    (drivers, changes), load = driving.finished(), to_device(known) if known.any() else None
    # Nothing travels here, so the steps may grow with the time since the last change.
    breaks = breaks_among(changes, np.array(logger.times))
    equation = in_time(mesh, driving.conditions, logger.times, breaks, np.inf, refine)
    solve = _Drawdown(equation, *ground, tensor, load, drivers, unknowns.numbers)
    return Problem(FieldModel(solve, logger, domain=mesh), unknowns.prior, noise)
