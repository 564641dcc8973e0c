"""The inputs of a built-in model, each known or uncertain, and where those lie in x."""

from collections.abc import Callable, Mapping
from typing import Any, Literal

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from .._base.arrays import Host, as_finite, brief, to_device
from .._problem.priors import Independent, Normal, Prior
from .._problem.priors.distribution import is_from_scipy
from ..fem import Mesh
from .field import RandomField

# A positive number; one that may also vary over the mesh; a number of any sign; or a point.
Form = Literal["positive", "field", "signed", "point"]
# The name of each uncertain number, and its place in x.
Numbers = tuple[tuple[str, int], ...]


class Input(eqx.Module):
    """One input of a model, from x: a known `value`, or its own entries through a `field`."""

    value: Array | None
    field: RandomField | None
    entries: tuple[int, int] = eqx.field(static=True)
    # Each with its share of every cell. A later one lies on top.
    zones: tuple[tuple[Float[Array, " cells"], "Input"], ...] = ()

    def __call__(self, x: Array) -> Array:
        """A cell that a zone's edge cuts gets the geometric mean, as a chequerboard would."""
        if self.value is not None:
            value = self.value.astype(x.dtype)
        else:
            own = x[slice(*self.entries)]
            value = self.field(own) if self.field else own[0] if len(own) == 1 else own
        for shares, zone in self.zones:
            value *= (zone(x) / value) ** shares.astype(x.dtype)
        return value

    @property
    def fields(self) -> list[RandomField]:
        return [own.field for own in (self, *(zone for _, zone in self.zones)) if own.field]

    @property
    def is_known(self) -> bool:
        return self.value is not None and all(zone.is_known for _, zone in self.zones)


def if_any(part: Callable[[Array], Any] | None, x: Array) -> Any:
    return None if part is None else part(x)


def as_prior(given: Any) -> Prior | None:
    given = Independent(given) if is_from_scipy(given) else given
    return given if isinstance(given, Prior) else None


def middle_of(prior: Prior) -> float:
    return float(np.ravel(prior.from_latent(jnp.zeros(prior.dim)))[0])


class Unknowns:
    """Lays the uncertain inputs out along x, in the order in which they are added.

    `zones` has for each zone its `"region"`, and inputs of its own among `names`.
    """

    def __init__(
        self, mesh: Mesh, zones: Mapping[str, Mapping[str, Any]] | None = None, *names: str
    ) -> None:
        self.mesh, self.priors, self.size = mesh, list[Prior](), 0
        self.numbers: Numbers = ()
        if not isinstance(zones := zones or {}, Mapping):
            raise ValueError("zones must be a dict, from a name to the inputs of that zone.")
        for name, zone in zones.items():
            if not isinstance(zone, Mapping) or not {"region"} < set(zone) <= {"region", *names}:
                raise ValueError(f"The zone {name!r} needs a region, and {' or '.join(names)}.")
        self.zones = {
            name: (mesh._shares_of(zone["region"], f"The zone {name!r}"), zone)
            for name, zone in zones.items()
        }

    def entries(self, prior: Prior, numbers: Numbers = ()) -> tuple[int, int]:
        self.numbers += tuple((name, self.size + place) for name, place in numbers)
        self.priors.append(prior)
        self.size += prior._size
        return self.size - prior._size, self.size

    def add(self, given: Any, name: str, form: Form = "positive") -> Input:
        if isinstance(given, RandomField):
            if form != "field" or given.mesh is not self.mesh:
                raise ValueError(
                    f"The {name} cannot be this field. A field is for the model's own mesh."
                )
            return Input(None, given, self.entries(Normal(np.zeros(given.terms), std=1.0)))
        names = [f"{name}, {axis}" for axis in "xy"] if form == "point" else [name]
        if prior := as_prior(given):
            if prior._size != len(names):
                raise ValueError(
                    f"The prior of the {name} has {prior._size} parameters; give {len(names)}."
                )
            return Input(
                None, None, self.entries(prior, tuple((own, k) for k, own in enumerate(names)))
            )
        value = as_finite(given, f"The {name}")
        shapes: Any = {"point": [(2,)], "field": [(), (len(self.mesh.cells),)]}.get(form, [()])
        if value.shape not in shapes or (form in ("positive", "field") and np.min(value) <= 0):
            wanted = {"point": "a point (x, y)", "signed": "a number"}.get(form, "positive")
            raise ValueError(f"The {name} must be {wanted}, or a prior; got {brief(value)}.")
        return Input(value, None, (0, 0))

    def in_zones(self, key: str) -> list[tuple[str, Host, Any]]:
        """The name, the shares of the cells and the input of each zone that has this one."""
        return [
            (name, shares, own[key]) for name, (shares, own) in self.zones.items() if key in own
        ]

    def zoned(self, given: Any, key: str) -> Input:
        whole = self.add(given, key, "field")
        zones = [
            (to_device(shares), self.add(own, f"{key} in {name}", "field"))
            for name, shares, own in self.in_zones(key)
        ]
        return Input(whole.value, whole.field, whole.entries, tuple(zones))

    @property
    def prior(self) -> Prior:
        if not self.priors:
            raise ValueError(
                "Nothing in this model is uncertain. Give a prior or a RandomField for an input."
            )
        return Independent(*self.priors)


class Anisotropy(eqx.Module):
    """The coefficient is √ratio times as great along the angle, and as much less across it."""

    ratio: Input
    angle: Input

    @staticmethod
    def of(unknowns: Unknowns, given: Mapping[str, Any] | None) -> "Anisotropy | None":
        if given is None:
            return None
        if not isinstance(given, Mapping) or set(given) - {"angle"} != {"ratio"}:
            raise ValueError('anisotropy is a dict of its "ratio" and, in degrees, its "angle".')
        return Anisotropy(
            unknowns.add(given["ratio"], "ratio of the anisotropy"),
            unknowns.add(given.get("angle", 0.0), "angle of the anisotropy", "signed"),
        )

    def __call__(self, x: Array) -> Float[Array, "2 2"]:
        root, angle = jnp.sqrt(self.ratio(x)), jnp.radians(self.angle(x))
        along = jnp.stack([jnp.cos(angle), jnp.sin(angle)])
        return jnp.eye(2, dtype=x.dtype) / root + (root - 1 / root) * jnp.outer(along, along)
