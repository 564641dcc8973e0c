"""Steady flow or conduction with an uncertain coefficient, on the user's mesh."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from jax import Array

from .._base.arrays import as_design, as_float
from .._base.callables import ByIdentity
from .._problem.likelihoods import AbstractLikelihood
from .._problem.priors import Normal
from .._problem.problem import FieldModel, Problem
from ..fem import Diffusion, Probe
from ..fem.conditions import Condition
from .field import RandomField


class SteadySolve(ByIdentity):
    equation: Diffusion
    field: RandomField
    load: Array

    def __call__(self, x: Array, extra: Any = 0.0) -> Array:
        return self.equation.solve(self.field(x), load=self.load + extra).values


class MovableWells(ByIdentity):
    solve: SteadySolve
    observe: Probe
    place: Probe

    @property
    def domain(self) -> Any:
        return self.observe.mesh

    def __call__(self, x: Any, design: Any) -> Array:
        if not isinstance(design, Mapping) or set(design) != {"sensors", "wells", "rates"}:
            raise ValueError(
                'With movable_wells, the design is a dict of "sensors", "wells" and "rates".'
            )
        design = as_design(dict(design))
        extra = self.place.load(design["wells"], design["rates"])
        return self.observe(self.solve(as_float(x, "x"), extra), design["sensors"])


def elliptic(
    field: RandomField,
    conditions: Condition | Mapping[str, Condition],
    noise: AbstractLikelihood,
    *,
    source: Any = 0.0,
    wells: Any = None,
    rates: Any = None,
    movable_wells: bool = False,
    sensor_radius: float = 0.0,
    preconditioner: str = "auto",
) -> Problem:
    """`-div(field(x) grad u) = source + Σ rates δ(wells)` on the field's mesh, read by sensors.

    Args:
        field: The uncertain coefficient.
        conditions: As for `fem.Diffusion`.
        noise: Of the sensors.
        source: A number, nodal values or cell values.
        wells: Rows of (x, y).
        rates: One for each well. A positive rate injects and a negative one pumps.
        movable_wells: Makes the design a dict of `"sensors"`, further `"wells"` and their
            `"rates"`. Each design then needs its own solves.
        sensor_radius: Sensors average over this disc.
        preconditioner: As for `fem.Diffusion`.

    Returns:
        The problem. Its design is a (sensors, 2) array.

    Examples:
        >>> mesh = jb.fem.rectangle(4)
        >>> field = jb.models.RandomField(mesh, length=0.5, median=800, terms=5)
        >>> noise = jb.GaussianNoise(std=0.01)
        >>> pumping = {"wells": [[0.5, 0.5]], "rates": [-90]}
        >>> site = jb.models.elliptic(field, jb.fem.Dirichlet(), noise, **pumping)
        >>> site.prior.dim
        5
    """
    mesh = field.mesh
    equation = Diffusion(mesh, conditions, preconditioner=preconditioner)
    place, load = Probe(mesh), equation.load(source)
    if (wells is None) != (rates is None):
        raise ValueError("Give wells= and rates= together: one (x, y) and one rate for each well.")
    if wells is not None and np.size(wells):
        try:
            load = load + place.load(wells, rates)
        except ValueError as error:
            raise ValueError(f"A well cannot be placed. {error}") from None
    solve = SteadySolve(equation, field, load)
    observe = Probe(mesh, radius=sensor_radius) if sensor_radius else place
    return Problem(
        MovableWells(solve, observe, place)
        if movable_wells
        else FieldModel(solve, observe, domain=mesh),
        Normal(np.zeros(field.terms), std=1.0),
        noise,
    )
