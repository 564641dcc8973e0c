"""The [[forecasts]] of a problem file."""

from collections.abc import Callable, Sequence
from typing import Any, Protocol

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from .._base.arrays import matmul, to_device
from .._problem.forecast import AbstractOfBoth, Forecast
from .._search.spaces.regions import as_shape
from ..fem.functionals import BoundaryFlux, mean_weights
from . import schema
from .parsing import suggest


class Study(Protocol):
    """What the forecasts need of a problem file."""

    spec: Any

    @property
    def mesh(self) -> Any: ...

    @property
    def field(self) -> Any: ...

    @property
    def conditions(self) -> Any: ...

    @property
    def solve(self) -> Any: ...

    @property
    def is_in_time(self) -> bool: ...

    def function(self, name: str) -> Any: ...


class _OfSolution(eqx.Module):
    weights: Array
    # Which of a solution's times, if it has several.
    row: tuple[int, ...] = eqx.field(static=True)

    def __call__(self, x: Array, solution: Array) -> Array:
        return matmul(solution[self.row], self.weights)


class _OfCoefficient(eqx.Module):
    field: Callable[[Array], Array]
    weights: Array

    def __call__(self, x: Array, solution: Array) -> Array:
        return jnp.sum(self.field(x) * self.weights)


class _OfFlux(eqx.Module):
    field: Callable[[Array], Array]
    flux: BoundaryFlux

    def __call__(self, x: Array, solution: Array) -> Array:
        return self.flux(self.field(x), solution)


class _OfFunction(eqx.Module):
    function: Callable[[Any], Any]
    solved: bool = eqx.field(static=True)

    def __call__(self, x: Array, solution: Any) -> Any:
        if jnp.size(value := self.function(solution if self.solved else x)) != 1:
            raise ValueError("A forecast's function must return one number. List each on its own.")
        return value


class _Listed(AbstractOfBoth):
    parts: tuple[Callable[[Array, Any], Array], ...]

    def of(self, x: Array, solution: Any) -> Array:
        return jnp.concatenate([jnp.ravel(part(x, solution)) for part in self.parts])


def _part(study: Study, spec: schema.ForecastSpec) -> Callable[[Array, Any], Array]:
    import shapely

    if isinstance(spec, schema.FromFunction):
        return _OfFunction(study.function(spec.function), spec.solved)
    solve = study.solve
    coefficient = study.field or (
        solve.coefficient if study.is_in_time and hasattr(solve, "storage") else None
    )
    is_there = {"solution": True, "coefficient": coefficient, "flux": study.field}[spec.kind]
    if study.mesh is None or not is_there:
        raise ValueError(f'this model has no {spec.kind} to read. Use kind = "python".')
    if isinstance(spec, schema.Flux):
        assert study.field is not None
        return _OfFlux(
            study.field, BoundaryFlux(study.mesh, study.conditions, spec.boundary, solve.load)
        )
    if (spec.at is None) == (spec.region is None):
        raise ValueError("give either `at`, a point, or a `region` to average over.")
    shape = shapely.Point(spec.at) if spec.region is None else as_shape(spec.region, "region")
    nodal, by_cell = map(to_device, mean_weights(study.mesh, shape))
    if (spec.time is not None) != (study.is_in_time and spec.kind == "solution"):
        if spec.time is None:
            raise ValueError("the solution changes in time. Say when, with `time`.")
        raise ValueError("this does not change in time. Remove `time`.")
    if spec.kind == "solution":
        return _OfSolution(nodal, (solve.equation.times.index(spec.time),) if spec.time else ())
    assert coefficient is not None
    return _OfCoefficient(coefficient, by_cell)


def forecast_of(study: Study, names: Sequence[str], needs_resolution: bool) -> Forecast:
    known, parts = {spec.name: spec for spec in study.spec.forecasts}, []
    if len(known) < len(study.spec.forecasts):
        raise ValueError("two forecasts have one name. Give each its own.")
    for name in names:
        if name not in known:
            hint = suggest(name, list(known)) if known else "List it under [[forecasts]]."
            raise ValueError(f"the target {name!r} is no forecast. {hint}")
        if needs_resolution and known[name].resolution is None:
            raise ValueError(
                f"the forecast {name!r} is a target, and needs a `resolution`: the least "
                "difference in it that matters to you."
            )
        try:
            parts.append(_part(study, known[name]))
        except ValueError as error:
            raise ValueError(f"for the forecast {name!r}: {error}") from None
    return Forecast(
        _Listed(tuple(parts)),
        resolution=[known[name].resolution or 1.0 for name in names],
        names=names,
        solved=any(getattr(known[name], "solved", True) for name in names),
    )
