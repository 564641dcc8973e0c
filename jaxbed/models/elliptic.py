"""Steady flow or conduction with an uncertain coefficient, on the user's mesh."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import numpy as np
from jax import Array

from .._base.arrays import as_design, as_finite, as_float, is_concrete, matmul, to_device
from .._base.callables import ByIdentity
from .._problem.likelihoods import AbstractLikelihood
from .._problem.problem import FieldModel, Problem
from ..fem import Diffusion, Mesh, Probe
from ..fem.conditions import Condition
from ..fem.diffusion import general_solver
from .drivers import Drivers, Driving, well_loads
from .field import RandomField
from .inputs import Anisotropy, Input, Numbers, Typical, Unknowns, if_any


class SteadySolve(ByIdentity):
    equation: Diffusion
    coefficient: Input
    anisotropy: Anisotropy | None
    # Of the known sources and the wells.
    load: Array
    drivers: Drivers | None
    numbers: Numbers = eqx.field(static=True)
    size: int = eqx.field(static=True)

    @property
    def field(self) -> RandomField | None:
        return self.coefficient.field

    def __call__(self, x: Any, extra: Any = 0.0) -> Array:
        if (x := as_float(x, "x")).shape != (self.size,):
            raise ValueError(f"x has shape {x.shape}; this model has {self.size} terms.")
        tensor, changes = if_any(self.anisotropy, x), if_any(self.drivers, x)
        coefficient, load = self.coefficient(x), self.load + extra
        return self.equation._solved(coefficient, None, load, tensor, changes).values

    def flux(self, x: Array) -> Array:
        tensor = if_any(self.anisotropy, x)
        return self.equation.flux(self.coefficient(x), self(x), anisotropy=tensor)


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


def steady_solve(
    field: Any,
    conditions: Any,
    wells: Any,
    rates: Any,
    preconditioner: str = "auto",
    *,
    source: Any,
    zones: Any,
    anisotropy: Any,
    mesh: Any,
) -> tuple[SteadySolve, Unknowns, Typical]:
    """That of `elliptic`, in which nothing need be uncertain."""
    if (mesh := getattr(field, "mesh", mesh)) is None:
        raise ValueError("Give a RandomField as the field; or a number or a prior, and mesh=.")
    unknowns = Unknowns(mesh, zones, "field", "source")
    coefficient, tensor = unknowns.zoned(field, "field"), Anisotropy.of(unknowns, anisotropy)
    driving = Driving(unknowns, conditions, is_steady=True)
    # The fast solver of a rectangle knows no anisotropy.
    if tensor and preconditioner == "auto" and mesh._grid:
        preconditioner = general_solver(mesh)
    typical = unknowns.typical(coefficient, tensor)
    equation = Diffusion(
        mesh, driving.conditions, preconditioner=preconditioner, typical=typical.tensor
    )
    is_by_place = np.ndim(source) == 1 and not unknowns.in_zones("source")
    load = equation.load(source if is_by_place else driving.add_sources(source))
    if (wells is None) != (rates is None):
        raise ValueError("Give wells= and rates= together: one (x, y) and one rate for each well.")
    if wells is not None and not is_concrete(wells):  # points, to be differentiated in
        load = load + Probe(mesh).load(wells, rates)
    elif wells is not None and len(wells):
        loads, rates = well_loads(mesh, wells, typical.coefficient), as_finite(rates, "rates")
        if rates.size != len(loads):
            raise ValueError(f"There are {rates.size} rates for {len(loads)} wells.")
        rates = np.ravel(rates) if is_concrete(rates) else rates.ravel()
        load = load + to_device(matmul(rates, loads), load.dtype)
    drivers = driving.finished()[0]
    layout = unknowns.numbers, unknowns.size
    return SteadySolve(equation, coefficient, tensor, load, drivers, *layout), unknowns, typical


def elliptic(
    field: Any,
    conditions: Condition | Mapping[str, Condition],
    noise: AbstractLikelihood,
    *,
    source: Any = 0.0,
    wells: Any = None,
    rates: Any = None,
    movable_wells: bool = False,
    sensor_radius: float = 0.0,
    preconditioner: str = "auto",
    zones: Mapping[str, Mapping[str, Any]] | None = None,
    anisotropy: Mapping[str, Any] | None = None,
    mesh: Mesh | None = None,
    sensor_screen: float = 0.0,
    sensor_depths: Any = (),
) -> Problem:
    """`-div(field(x) grad u) = source + Σ rates δ(wells)` on the field's mesh, read by sensors.

    x holds what is uncertain of the field and its zones, the anisotropy, the conditions and the
    sources, in that order.

    Args:
        field: The coefficient: a `RandomField`; or with `mesh`, a number or a prior of one.
        conditions: As for `fem.Diffusion`. A value, a flux or a transfer may be a prior.
        noise: Of the sensors.
        source: A number, a prior of one, nodal values or cell values.
        wells: Rows of (x, y). In a solid each is a point (x, y, z), a screen (x, y, top, bottom),
            or (x, y) for a screen through all of it. A screen's rate is shared out along it in
            proportion to the field's median.
        rates: One for each well. A positive rate injects and a negative one pumps.
        movable_wells: Makes the design a dict of `"sensors"`, further `"wells"` and their
            `"rates"`. Each design then needs its own solves.
        sensor_radius: Sensors average over this disc.
        preconditioner: As for `fem.Diffusion`.
        zones: From a name to a dict of its `"region"`, and a `"field"` or a `"source"` of its own.
            A later zone lies on top of an earlier one. One that the mesh names needs no region. In
            a solid a zone may also have a `"vertical"` ratio.
        anisotropy: A dict of the `"ratio"` of the coefficient along a direction to that across it,
            and that direction's `"angle"` in degrees from x towards y. Each is known or a prior.
            The field is the geometric mean of the two. In a solid, `"vertical"` is the ratio of the
            coefficient along z to that: a number, a prior or a field.
        mesh: The triangles or tetrahedra, if the field has none.
        sensor_screen: In a solid, sensors average over a vertical screen of this length.
        sensor_depths: In a solid, each sensor is a borehole that reads at these depths below its
            place. Put those on the ground, with `Sensors(..., on="top")`.

    Returns:
        The problem. Its design is a (sensors, 2) array, or in a solid (sensors, 3).

    Examples:
        >>> mesh = jb.fem.rectangle(4)
        >>> field = jb.models.RandomField(mesh, length=0.5, median=800, terms=5)
        >>> noise = jb.GaussianNoise(std=0.01)
        >>> pumping = {"wells": [[0.5, 0.5]], "rates": [-90]}
        >>> site = jb.models.elliptic(field, jb.fem.Dirichlet(), noise, **pumping)
        >>> site.prior.dim
        5
    """
    ground = {"source": source, "zones": zones, "anisotropy": anisotropy, "mesh": mesh}
    solve, unknowns, typical = steady_solve(
        field, conditions, wells, rates, preconditioner, **ground
    )
    shape = {"radius": sensor_radius, "screen": sensor_screen, "depths": sensor_depths}
    observe = Probe(mesh := unknowns.mesh, **shape, conductivity=typical.coefficient)
    return Problem(
        MovableWells(solve, observe, Probe(mesh))
        if movable_wells
        else FieldModel(solve, observe, domain=mesh),
        unknowns.priors[0] if len(unknowns.priors) == 1 else unknowns.prior,
        noise,
    )
