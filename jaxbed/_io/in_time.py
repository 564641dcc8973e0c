"""The pumping tests and plumes of problem files."""

from typing import Any

import numpy as np

from .. import fem, models
from .._base.arrays import Host, to_device
from .._problem.likelihoods import AbstractLikelihood
from .._problem.problem import FieldModel, Problem
from ..models.elliptic import steady_solve
from . import schema
from .inputs import Inputs

# Where times are chosen, the model is solved at this many between their bounds, and at this many
# more after each change of a rate. Linear interpolation then errs by under 1%.
_GRID, _AFTER_A_CHANGE = 40, 12
# With more, a search could not hold the solutions on any mesh.
_MOST_CHANGES, _MOST_TIMES = 500, 20_000


def model_times(model: schema.InTime, chosen: schema.Times | None) -> Host:
    if (model.times is None) == (chosen is None):
        raise ValueError("give either `times` in [model], or a [times] table to choose them.")
    if chosen is None:
        if (count := len(model.times or ())) > _MOST_TIMES:
            raise ValueError(
                f"`times` has {count:,} entries, and the limit is {_MOST_TIMES:,}. "
                "A few for each doubling of the time teach nearly as much."
            )
        return np.array(model.times)
    low, high = (
        min([chosen.low, *chosen.existing, *chosen.fixed]),
        max([chosen.high, *chosen.existing, *chosen.fixed]),
    )
    if not isinstance(model, schema.PumpingTest) or low >= high:
        return np.linspace(low, high, _GRID)
    # Drawdown goes as the logarithm of the time since each change.
    grids: list[Any] = [[low], np.geomspace(first := low or 1e-4 * high, high, _GRID)]
    levels = [
        getattr(part, key, 0) for part in model.boundaries.values() for key in ("value", "flux")
    ]
    levels += [model.source, *(zone.source for zone in model.zones.values())]
    schedules: Any = [*levels, *(well.schedule for well in model.wells)]
    changes = {row[0] for own in schedules if type(own) is list for row in own if 0 < row[0] < high}
    if len(changes) > _MOST_CHANGES:
        raise ValueError(
            f"times can be chosen among up to {_MOST_CHANGES} changes of the schedules; got "
            f"{len(changes):,}. Give `times` in [model], or merge the changes."
        )
    for change in changes:
        grids += [
            [change],
            change + np.geomspace(min(first, high - change), high - change, _AFTER_A_CHANGE),
        ]
    return np.unique(np.clip(np.concatenate(grids), low, high))


def _pumping(inputs: Inputs, model: schema.PumpingTest) -> dict[str, Any]:
    if any((well.rate is None) == (well.schedule is None) for well in model.wells):
        raise ValueError("give each well either a `rate`, or a `schedule` of [start, rate] pairs.")
    return inputs.ground(model, "transmissivity") | {
        "transmissivity": inputs.outside_zones(model, "coefficient"),
        "storage": inputs.outside_zones(model, "storage"),
        "wells": inputs.wells(model),
        "schedules": [well.schedule or well.rate for well in model.wells],
    }


def _velocity(
    inputs: Inputs, model: schema.Plume, capacity: float, noise: AbstractLikelihood
) -> Any:
    if (model.velocity is None) == (model.flow is None):
        raise ValueError("give either a `velocity`, or a [model.flow] table to solve for it.")
    if model.flow is None:
        return model.velocity
    solve, unknowns, _ = steady_solve(**inputs.steady(model.flow))
    if unknowns.size:
        return Problem(FieldModel(solve, fem.Probe(inputs.mesh)), unknowns.prior, noise)
    return np.asarray(solve.flux(to_device(np.zeros(0)))) / capacity


def _plume(inputs: Inputs, model: schema.Plume, noise: AbstractLikelihood) -> dict[str, Any]:
    if inputs.mesh.dim == 3 and "thickness" in model.model_fields_set:
        raise ValueError("a solid has its own thickness. Remove `thickness`.")
    capacity = model.porosity * model.thickness
    return {
        "velocity": _velocity(inputs, model, capacity, noise),
        "dispersivity": inputs.of(model.dispersivity),
        "transverse_dispersivity": inputs.of(model.transverse_dispersivity),
        "release": model.release and inputs.all_of(model.release),
        "initial": inputs.of(model.initial),
        "capacity": capacity,
        "diffusion": model.diffusion,
        "decay": model.decay,
    }


def problem_in_time(
    inputs: Inputs, spec: schema.ProblemFile, noise: AbstractLikelihood, read_at: Host
) -> Problem:
    """It is also solved at the times of the forecasts, and of the readings in hand."""
    model = spec.model
    assert isinstance(model, schema.PumpingTest | schema.Plume)
    options: Any = {
        "mesh": inputs.mesh,
        "conditions": inputs.conditions(model.boundaries),
        "times": model_times(model, spec.times),
        "noise": noise,
        "also_at": [
            *read_at,
            *(time for one in spec.forecasts if (time := getattr(one, "time", 0))),
        ],
        **model.sensor_shape,
        "refine": model.refine * inputs.finer,
    }
    if isinstance(model, schema.PumpingTest):
        return models.pumping_test(**_pumping(inputs, model), **options)
    return models.plume(**_plume(inputs, model, noise), **options)
