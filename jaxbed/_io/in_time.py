"""The pumping tests and plumes of problem files."""

import math
from typing import Any

import numpy as np

from .. import fem, models
from .._base.arrays import Host
from .._problem.likelihoods import AbstractLikelihood
from .._problem.priors import LogNormal, Uniform
from .._problem.problem import Problem
from . import schema
from .meshes import conditions_of

# Where times are chosen, the model is solved at this many between their bounds, and at this many
# more after each change of a rate. Linear interpolation then errs by under 1%.
_GRID, _AFTER_A_CHANGE = 40, 12


def field_of(mesh: fem.Mesh, spec: schema.RandomField) -> models.RandomField:
    options = spec.given("covariance")
    if spec.covariance == "squared_exponential":
        options = {"smoothness": math.inf} | options
        if options["smoothness"] != math.inf:
            raise ValueError('smoothness is for covariance = "matern". Remove it.')
    return models.RandomField(mesh, **options)


def _input(mesh: fem.Mesh, spec: Any) -> Any:
    """A number stands, and a table is a range, a log-normal number, or with a length a field."""
    if not isinstance(spec, schema.Uncertain):
        return spec
    given = spec.given()
    if given.keys() == {"low", "high"}:
        return Uniform(spec.low, spec.high)
    if given.keys() == {"median", "std"}:
        return LogNormal(math.log(given["median"]), std=spec.std)
    if {"median", "std", "length"} <= given.keys() and not given.keys() & {"low", "high"}:
        return field_of(mesh, schema.RandomField(**given))
    raise ValueError(
        "an uncertain input has `low` and `high`; or a `median` and the `std` of its logarithm, "
        f"with a `length` for a field. This one has {', '.join(given) or 'nothing'}."
    )


def model_times(model: schema.InTime, chosen: schema.Times | None) -> Host:
    if (model.times is None) == (chosen is None):
        raise ValueError("give either `times` in [model], or a [times] table to choose them.")
    if chosen is None:
        return np.array(model.times)
    low, high = (
        min([chosen.low, *chosen.existing, *chosen.fixed]),
        max([chosen.high, *chosen.existing, *chosen.fixed]),
    )
    if not isinstance(model, schema.PumpingTest) or low >= high:
        return np.linspace(low, high, _GRID)
    # Drawdown goes as the logarithm of the time since each change.
    grids: list[Any] = [[low], np.geomspace(first := low or 1e-4 * high, high, _GRID)]
    for change in {
        row[0] for well in model.wells for row in well.schedule or () if 0 < row[0] < high
    }:
        grids += [
            [change],
            change + np.geomspace(min(first, high - change), high - change, _AFTER_A_CHANGE),
        ]
    return np.unique(np.clip(np.concatenate(grids), low, high))


def _pumping(mesh: fem.Mesh, model: schema.PumpingTest) -> dict[str, Any]:
    if any((well.rate is None) == (well.schedule is None) for well in model.wells):
        raise ValueError("give each well either a `rate`, or a `schedule` of [start, rate] pairs.")
    return {
        "transmissivity": _input(mesh, model.transmissivity),
        "storage": _input(mesh, model.storage),
        "wells": [well.at for well in model.wells],
        "schedules": [well.schedule or well.rate for well in model.wells],
    }


def _velocity(
    mesh: fem.Mesh, model: schema.Plume, capacity: float, noise: AbstractLikelihood
) -> Any:
    if (model.velocity is None) == (model.flow is None):
        raise ValueError("give either a `velocity`, or a [model.flow] table to solve for it.")
    if (flow := model.flow) is None:
        return model.velocity
    conditions, transmissivity = conditions_of(flow.boundaries), _input(mesh, flow.transmissivity)
    points, rates = [well.at for well in flow.wells], [well.rate for well in flow.wells]
    if isinstance(transmissivity, models.RandomField):
        return models.elliptic(
            transmissivity, conditions, noise, source=flow.source, wells=points, rates=rates
        )
    if not isinstance(transmissivity, float):
        raise ValueError("the transmissivity of a flow is a number, or a field with a `length`.")
    equation, load = (
        fem.Diffusion(mesh, conditions),
        fem.Probe(mesh).load(points, rates) if points else None,
    )
    heads = equation.solve(transmissivity, flow.source, load=load).values
    return np.asarray(equation.flux(transmissivity, heads)) / capacity


def _plume(mesh: fem.Mesh, model: schema.Plume, noise: AbstractLikelihood) -> dict[str, Any]:
    capacity, release = model.porosity * model.thickness, model.release
    return {
        "velocity": _velocity(mesh, model, capacity, noise),
        "dispersivity": _input(mesh, model.dispersivity),
        "release": release
        and {name: _input(mesh, getattr(release, name)) for name in release.model_fields_set},
        "initial": _input(mesh, model.initial),
        "capacity": capacity,
        "diffusion": model.diffusion,
        "decay": model.decay,
    }


def problem_in_time(mesh: fem.Mesh, spec: schema.ProblemFile, noise: AbstractLikelihood) -> Problem:
    model = spec.model
    assert isinstance(model, schema.PumpingTest | schema.Plume)
    conditions, times = conditions_of(model.boundaries), model_times(model, spec.times)
    later = [time for one in spec.forecasts if (time := getattr(one, "time", None))]
    options: Any = {"also_at": later, "sensor_radius": model.sensor_radius, "refine": model.refine}
    if isinstance(model, schema.PumpingTest):
        return models.pumping_test(
            mesh, conditions, times, noise, **_pumping(mesh, model), **options
        )
    return models.plume(mesh, conditions, times, noise, **_plume(mesh, model, noise), **options)
