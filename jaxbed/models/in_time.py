"""What the models in time share: uncertain inputs, and readings of a stored solution."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from .._base.arrays import as_finite, as_float, brief, is_concrete, matmul
from .._base.callables import ByIdentity
from .._problem.priors import Independent, Normal, Prior
from .._problem.priors.distribution import is_from_scipy
from ..fem import Mesh, Probe
from ..fem.transient import as_times
from .field import RandomField

# A search holds the solutions at all its nodes, and refuses to hold more than this.
MOST_HELD_BYTES = 2**32


class Input(eqx.Module):
    """One input of a model, from x: a known `value`, or its own entries through a `field`."""

    value: Array | None
    field: RandomField | None
    entries: tuple[int, int] = eqx.field(static=True)

    def __call__(self, x: Array) -> Array:
        if self.value is not None:
            return self.value.astype(x.dtype)
        own = x[slice(*self.entries)]
        return self.field(own) if self.field else own[0] if len(own) == 1 else own


class Unknowns:
    """Lays the uncertain inputs out along x, in the order in which they are added."""

    def __init__(self, mesh: Mesh) -> None:
        self.mesh, self.priors, self.size = mesh, list[Prior](), 0

    def entries(self, prior: Prior) -> tuple[int, int]:
        self.priors.append(prior)
        self.size += prior._size
        return self.size - prior._size, self.size

    def add(self, given: Any, name: str, size: int = 1, *, may_vary: bool = False) -> Input:
        """An input is positive, or of `size` 2 a place. One that `may_vary` can be a field."""
        given = Independent(given) if is_from_scipy(given) else given
        if isinstance(given, RandomField):
            if not may_vary or given.mesh is not self.mesh:
                raise ValueError(
                    f"The {name} cannot be this field. A field is for the model's own mesh."
                )
            return Input(None, given, self.entries(Normal(np.zeros(given.terms), std=1.0)))
        if isinstance(given, Prior):
            if given._size != size:
                raise ValueError(
                    f"The prior of the {name} has {given._size} parameters; give {size}."
                )
            return Input(None, None, self.entries(given))
        value = as_finite(given, f"The {name}")
        shapes = [(2,)] if size == 2 else [(), (len(self.mesh.cells),)][: 1 + may_vary]
        if value.shape not in shapes or (size == 1 and np.min(value) <= 0):
            wanted = "a point (x, y)" if size == 2 else "positive"
            raise ValueError(f"The {name} must be {wanted}, or a prior; got {brief(value)}.")
        return Input(value, None, (0, 0))

    @property
    def prior(self) -> Prior:
        if not self.priors:
            raise ValueError(
                "Nothing in this model is uncertain. Give a prior or a RandomField for an input."
            )
        return Independent(*self.priors)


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
    def of(mesh: Mesh, times: Any, also_at: Any, radius: float) -> "Logger":
        times = as_times(times)
        solved = np.union1d(times, as_times(np.unique(also_at))) if np.size(also_at) else times
        read = tuple(np.searchsorted(solved, times).tolist())
        return Logger(Probe(mesh, radius=radius), tuple(solved.tolist()), read)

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


def point_loads(mesh: Mesh, points: Any, name: str) -> Float[np.ndarray, "points nodes"]:
    probe = Probe(mesh)
    try:
        return np.array([probe.load([point], [1.0]) for point in np.asarray(points, float)])
    except ValueError as error:
        raise ValueError(f"{name} cannot be placed. {error}") from None
