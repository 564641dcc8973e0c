"""The [[forecasts]] of a problem file."""

from collections.abc import Callable, Sequence
from typing import Any, Protocol

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from .._base.arrays import matmul, to_device
from .._problem.forecast import AbstractOfBoth, Forecast
from ..fem.functionals import BoundaryFlux
from ..fem.regions import at_place, in_region
from ..models.drivers import built_with
from ..models.elliptic import SteadySolve
from ..models.inputs import if_any
from . import schema
from .parsing import suggest
from .quantities import Quantity, quantity_named


class Study(Protocol):
    """What the forecasts need of a problem file."""

    spec: Any

    @property
    def mesh(self) -> Any: ...

    @property
    def conditions(self) -> Any: ...

    @property
    def quantities(self) -> dict[str, Quantity]: ...

    @property
    def solve(self) -> Any: ...

    @property
    def is_in_time(self) -> bool: ...

    def function(self, name: str) -> Any: ...


class _Mean(eqx.Module):
    quantity: Quantity
    weights: Array
    # Which of a solution's times, if it has several.
    row: tuple[int, ...] = eqx.field(static=True)

    def __call__(self, x: Array, solution: Array) -> Array:
        return matmul(self.quantity.values(x, solution)[self.row], self.weights)


class _OfFlux(eqx.Module):
    solve: SteadySolve
    flux: BoundaryFlux

    def __call__(self, x: Array, solution: Array) -> Array:
        solve = self.solve
        changed = None if solve.drivers is None else solve.drivers.changed(x)
        return self.flux(solve.coefficient(x), solution, if_any(solve.anisotropy, x), changed)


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
    if isinstance(spec, schema.FromFunction):
        return _OfFunction(study.function(spec.function), spec.solved)
    solve = study.solve
    if study.mesh is None or (
        spec.kind == "flux" and not isinstance(study.spec.model, schema.Elliptic)
    ):
        raise ValueError(f'this model has no {spec.kind} to read. Use kind = "python".')
    if isinstance(spec, schema.Flux):
        conditions = built_with(study.conditions)
        return _OfFlux(solve, BoundaryFlux(study.mesh, conditions, spec.boundary, solve.load))
    quantity = quantity_named(spec.kind, study.quantities)
    if (spec.at is None) == (spec.region is None):
        raise ValueError("give either `at`, a point, or a `region` to average over.")
    if spec.at is None:
        patch = in_region(mesh := study.mesh, spec.region, "The region")
    elif len(spec.at) == (mesh := study.mesh).dim:
        patch = at_place(mesh, spec.at, "The point")
    else:
        raise ValueError(f"`at` must be [{', '.join('xyz'[: mesh.dim])}] on this mesh.")
    if (spec.time is not None) != (study.is_in_time and quantity.is_solution):
        if spec.time is None:
            raise ValueError(f"the {quantity.name} changes in time. Say when, with `time`.")
        raise ValueError("this does not change in time. Remove `time`.")
    row = (solve.equation.times.index(spec.time),) if spec.time else ()
    weights = patch.by_cell(mesh) if quantity.is_by_cell else patch.by_node(mesh)
    return _Mean(quantity, to_device(weights), row)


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
