"""A plume of a dissolved substance, in a flow that is steady."""

from collections.abc import Mapping
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from .._base.arrays import as_finite, to_device
from .._base.callables import ByIdentity
from .._problem.likelihoods import AbstractLikelihood
from .._problem.problem import FieldModel, Problem
from ..fem import Mesh, Transient
from ..fem.conditions import Condition
from ..fem.regions import at_place
from ..fem.stepping import Inputs
from .drivers import Drivers, Driving
from .elliptic import SteadySolve
from .inputs import Input, Numbers, Unknowns, if_any
from .logger import MOST_HELD_BYTES, Logger, in_time

# Unless told otherwise a release lasts this share of the last time. It takes so many steps at
# least, which give its mass to 1% wherever it starts.
_DURATION, _RELEASE_STEPS = 1 / 16, 4
# In all, there are so many steps at least.
_STEPS = 64


class _Pulse(ByIdentity):
    """`load` in all, at a rate that rises and falls as sin² from `start`."""

    load: Float[Array, " nodes"]
    start: Array
    duration: Array
    is_planned_for: ClassVar[bool] = True

    def __call__(self, time: Array) -> Array:
        phase = jnp.clip((time - self.start) / self.duration, 0, 1)
        return self.load * 2 * jnp.sin(jnp.pi * phase) ** 2 / self.duration


class _Release(eqx.Module):
    place: Input
    mass: Input
    start: Input
    radius: Input
    duration: Array
    # The mesh's nodes from its `origin`, and the area or the volume that belongs to each.
    points: Float[Array, "nodes dim"]
    origin: Array
    volumes: Float[Array, " nodes"]

    def __call__(self, x: Array) -> _Pulse:
        """A Gaussian patch, whose whole mass goes into the mesh. NaN for a place far outside it."""
        squares = jnp.sum((self.points - (self.place(x) - self.origin)[None]) ** 2, axis=1)
        shares = self.volumes * jnp.exp(-0.5 * (squares - squares.min()) / self.radius(x) ** 2)
        cell = self.volumes[squares.argmin()] ** (2 / len(self.origin))
        is_near = squares.min() <= 9 * self.radius(x) ** 2 + cell
        start = jnp.where(is_near & (self.start(x) >= 0), self.start(x), jnp.nan)
        return _Pulse(self.mass(x) * shares / shares.sum(), start, self.duration)


class Flow(eqx.Module):
    """The flux of an uncertain steady solve, whose parameters are these entries of x."""

    solve: SteadySolve
    entries: tuple[int, int] = eqx.field(static=True)

    def __call__(self, x: Array) -> Array:
        return self.solve.flux(x[slice(*self.entries)])


class _Concentration(ByIdentity):
    equation: Transient
    flux: Flow | Input
    capacity: Array
    dispersivity: Input
    transverse: Input | None
    diffusion: Array
    decay: Array
    release: _Release | None
    initial: Input | None
    drivers: Drivers | None
    numbers: Numbers = eqx.field(static=True)
    most_held_bytes: ClassVar[int] = MOST_HELD_BYTES

    def __call__(self, x: Array) -> Array:
        transport, flux = self.equation._transport, self.flux(x)
        flux = jnp.broadcast_to(flux, (len(transport.volumes), transport.dim))
        squares = jnp.sum(flux**2, axis=1)
        speed = jnp.where(squares > 0, jnp.sqrt(jnp.where(squares > 0, squares, 1)), 0)
        along, anisotropy = self.dispersivity(x) * speed + self.capacity * self.diffusion, None
        across = along
        if self.transverse is not None:
            across = self.transverse(x) * speed + self.capacity * self.diffusion
            # Bear's tensor, in units of its part across the flow.
            more = (along / across - 1) / jnp.where(squares > 0, squares, 1)
            anisotropy = more[:, None, None] * flux[:, None] * flux[:, :, None]
            anisotropy += jnp.eye(transport.dim, dtype=flux.dtype)[None]
        inputs = Inputs(
            coefficient=across,
            storage=self.capacity,
            decay=self.capacity * self.decay,
            velocity=flux,
            initial=jnp.zeros(()) if self.initial is None else self.initial(x),
            load=if_any(self.release, x),
            dilution=transport.inflow(flux),
            anisotropy=anisotropy,
            changes=if_any(self.drivers, x),
        )
        return self.equation._solved(inputs).values


def _flux(unknowns: Unknowns, velocity: Any, capacity: float) -> Flow | Input:
    if not isinstance(velocity, Problem):
        speeds, mesh = as_finite(velocity, "velocity"), unknowns.mesh
        if speeds.shape not in ((mesh.dim,), (len(mesh.cells), mesh.dim)):
            raise ValueError(
                f"velocity has shape {speeds.shape}; give one vector, or one for each cell."
            )
        return Input(to_device(capacity * np.asarray(speeds)), None, (0, 0))
    solve = getattr(velocity.forward, "solve", None)
    if not isinstance(solve, SteadySolve) or solve.equation.mesh is not unknowns.mesh:
        raise ValueError(
            "A problem that gives the velocity must be from `elliptic`, on the same mesh."
        )
    return Flow(solve, unknowns.entries(velocity.prior, solve.numbers))


def _release(unknowns: Unknowns, given: Mapping[str, Any], duration: float) -> _Release:
    if set(given) - {"duration", "start"} != {"place", "mass", "radius"}:
        raise ValueError(
            'release needs "place", "mass" and "radius", and may have "start" and "duration".'
        )
    mesh, place = unknowns.mesh, unknowns.add(given["place"], "place of the release", "point")
    if place.value is not None:
        at_place(mesh, place.value, "The release")
    mass, start = unknowns.add(given["mass"], "mass"), given.get("start", 0.0)
    is_at_once = isinstance(start, int | float) and start == 0
    start = Input(to_device(0.0), None, (0, 0)) if is_at_once else unknowns.add(start, "start")
    constants = map(to_device, (duration, mesh._local, mesh._origin, mesh._lumped(1)))
    return _Release(place, mass, start, unknowns.add(given["radius"], "radius"), *constants)


def plume(
    mesh: Mesh,
    conditions: Condition | Mapping[str, Condition],
    times: Any,
    noise: AbstractLikelihood,
    *,
    velocity: Any,
    dispersivity: Any,
    release: Mapping[str, Any] | None = None,
    initial: Any = None,
    capacity: float = 1.0,
    diffusion: float = 0.0,
    decay: float = 0.0,
    also_at: Any = (),
    sensor_radius: float = 0.0,
    refine: float = 1.0,
    transverse_dispersivity: Any = None,
    sensor_screen: float = 0.0,
    sensor_depths: Any = (),
) -> Problem:
    """The concentration c, with `∂c/∂t + v · ∇c - div(D ∇c) + decay c = release / capacity`.

    D is `dispersivity |v| + diffusion` along the flow, and likewise across it. Water that enters,
    through the outline or as recharge, is clean. x holds what is uncertain of the flow, the two
    dispersivities, the release's place, mass, start and radius, the initial field and the
    conditions, in that order. The design is as for `pumping_test`.

    Args:
        mesh: The site. Its cells should be no larger than the radius of the release.
        conditions: On the concentration; `{}` lets the flow carry it out wherever that leaves.
            They may be uncertain or change in time, as for `pumping_test`.
        times: Of the readings, in rising order.
        noise: Of the readings, which are all those of the first sensor and then the next's.
        velocity: v, of the substance: one vector, or one for each cell. Or a problem from
            `elliptic`, whose uncertain flux `-a ∇u / capacity` is then v.
        dispersivity: A length: a number, or a prior of one positive parameter.
        release: A dict of its `"place"`, `"mass"`, `"radius"` and `"start"` (0), each known or a
            prior; and its `"duration"`, by default a 16th of the last time. It is a Gaussian patch
            of that std, at a rate that rises and falls as sin².
        initial: The concentration at time 0: a `RandomField`, a prior of one parameter, or values.
        capacity: The volume of water over each unit of area: porosity times thickness. In a solid
            it is the porosity.
        diffusion: Added to D.
        decay: Its rate.
        also_at: Further times to solve for, as for `pumping_test`.
        sensor_radius: Sensors average over this disc.
        refine: Divides the steps in time.
        transverse_dispersivity: That across the flow; by default the same as along it.
        sensor_screen: As for `elliptic`, but a plain mean along its length.
        sensor_depths: As for `pumping_test`.

    Returns:
        The problem, whose forward map is a `FieldModel`.

    Examples:
        >>> spill = {"place": jb.Uniform([10, 20], [30, 40]), "mass": 500.0, "radius": 5.0}
        >>> site, noise = jb.fem.rectangle((20, 12), high=(100, 60)), jb.GaussianNoise(std=0.01)
        >>> flow = {"velocity": [0.3, 0.0], "dispersivity": 3.0}
        >>> jb.models.plume(site, {}, [50, 100, 150], noise, release=spill, **flow).prior.dim
        2
    """
    shape = {"radius": sensor_radius, "screen": sensor_screen, "depths": sensor_depths}
    unknowns, logger = Unknowns(mesh), Logger.of(mesh, times, also_at, **shape)
    if release is None and initial is None and not conditions:
        raise ValueError("A plume needs a release, an initial field, or a boundary that feeds it.")
    duration = (release or {}).get("duration", _DURATION * logger.times[-1])
    if not (0 < capacity < np.inf and 0 < duration < np.inf and diffusion >= 0 and decay >= 0):
        raise ValueError(
            "capacity and duration must be positive, and diffusion and decay not negative."
        )
    flux, spreading = (
        _flux(unknowns, velocity, capacity),
        unknowns.add(dispersivity, "dispersivity"),
    )
    across = None
    if transverse_dispersivity is not None:
        across = unknowns.add(transverse_dispersivity, "transverse dispersivity")
    source = None if release is None else _release(unknowns, release, duration)
    longest, breaks = logger.times[-1] / _STEPS, np.zeros(0)
    if source is not None and duration < _RELEASE_STEPS * longest:
        if source.start.value is None:
            longest = duration / _RELEASE_STEPS
        else:
            breaks = float(source.start.value) + np.array([0, duration])
    first = None
    if isinstance(initial, np.ndarray | Array):
        first = Input(as_finite(initial, "initial"), None, (0, 0))
    elif initial is not None:
        first = unknowns.add(initial, "initial field", "field")
    # Stagnant cells must conduct something. In all, this spreads by a millionth of the mesh.
    diffusion = max(diffusion, 1e-12 * mesh.volumes.sum() ** (2 / mesh.dim) / logger.times[-1])
    drivers, changes = (driving := Driving(unknowns, conditions, is_steady=False)).finished()
    solve = _Concentration(
        in_time(
            mesh, driving.conditions, logger.times, np.append(breaks, changes), longest, refine
        ),
        flux,
        to_device(float(capacity)),
        spreading,
        across,
        to_device(float(diffusion)),
        to_device(float(decay)),
        source,
        first,
        drivers,
        unknowns.numbers,
    )
    return Problem(FieldModel(solve, logger, domain=mesh), unknowns.prior, noise)
