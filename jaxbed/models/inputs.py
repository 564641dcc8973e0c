"""The inputs of a built-in model, each known or uncertain, and where those lie in x."""

from collections.abc import Callable, Mapping
from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from .._base.arrays import Host, as_finite, brief, to_device
from .._base.text import listed
from .._problem.priors import Independent, Normal, Prior
from .._problem.priors.distribution import is_from_scipy
from ..fem import Mesh
from ..fem.regions import shares_of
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
    # Each with its share of every cell, as booleans if it cuts none. Later ones lie on top.
    zones: tuple[tuple[Float[Array, " cells"], "Input"], ...] = ()

    def __call__(self, x: Array) -> Array:
        """A cell that a zone's edge cuts gets the geometric mean, as a chequerboard would."""
        if self.value is not None:
            value = self.value.astype(x.dtype)
        else:
            own = x[slice(*self.entries)]
            value = self.field(own) if self.field else own[0] if len(own) == 1 else own
        for shares, zone in self.zones:
            if shares.dtype == bool:
                value = jnp.where(shares, zone(x), value)
            else:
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

    `zones` has for each zone its `"region"`, and inputs of its own among `names`. A zone of the
    mesh is its own region.
    """

    def __init__(
        self, mesh: Mesh, zones: Mapping[str, Mapping[str, Any]] | None = None, *names: str
    ) -> None:
        self.mesh, self.priors, self.size = mesh, list[Prior](), 0
        self.numbers: Numbers = ()
        if not isinstance(zones := zones or {}, Mapping):
            raise ValueError("zones must be a dict, from a name to the inputs of that zone.")
        self.zones, keys = dict[str, tuple[Host, Any]](), (*names, *["vertical"][: mesh.dim - 2])
        for name, zone in zones.items():
            if name in mesh.zones and isinstance(zone, Mapping):
                zone = {"region": name, **zone}
            if not isinstance(zone, Mapping) or not {"region"} < set(zone) <= {"region", *keys}:
                known = f" The mesh's own zones need none: {listed(mesh.zones)}." * bool(mesh.zones)
                raise ValueError(
                    f"The zone {name!r} needs a region, and {' or '.join(keys)}.{known}"
                )
            self.zones[name] = shares_of(mesh, zone["region"], f"The zone {name!r}"), zone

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
        names = (
            [f"{name}, {axis}" for axis in "xyz"[: self.mesh.dim]] if form == "point" else [name]
        )
        if prior := as_prior(given):
            if prior._size != len(names):
                raise ValueError(
                    f"The prior of the {name} has {prior._size} parameters; give {len(names)}."
                )
            return Input(
                None, None, self.entries(prior, tuple((own, k) for k, own in enumerate(names)))
            )
        value = as_finite(given, f"The {name}")
        shapes: Any = {"point": [(len(names),)], "field": [(), (len(self.mesh.cells),)]}.get(
            form, [()]
        )
        if value.shape not in shapes or (form in ("positive", "field") and np.min(value) <= 0):
            point = f"a point ({', '.join('xyz'[: self.mesh.dim])})"
            wanted = {"point": point, "signed": "a number"}.get(form, "positive")
            raise ValueError(f"The {name} must be {wanted}, or a prior; got {brief(value)}.")
        return Input(value, None, (0, 0))

    def in_zones(self, key: str) -> list[tuple[str, Host, Any]]:
        """The name, the shares of the cells and the input of each zone that has this one."""
        return [
            (name, shares, own[key]) for name, (shares, own) in self.zones.items() if key in own
        ]

    def zoned(self, given: Any, key: str, called: str = "") -> Input:
        whole = self.add(given, called or key, "field")
        zones = [
            (
                to_device(shares if np.any(shares % 1) else shares > 0),
                self.add(own, f"{called or key} in {name}", "field"),
            )
            for name, shares, own in self.in_zones(key)
        ]
        return Input(whole.value, whole.field, whole.entries, tuple(zones))

    def typical(self, coefficient: Input, anisotropy: "Anisotropy | None") -> "Typical":
        """At the middle of the prior. Only a solid has a use for it."""
        if self.mesh.dim == 2:
            return Typical(None, None)

        def middle(parts: Any) -> tuple[Array, Array]:
            priors, coefficient, anisotropy = parts
            x = jnp.concatenate(
                [jnp.zeros(0), *(jnp.ravel(p.from_latent(jnp.zeros(p.dim))) for p in priors)]
            )
            return coefficient(x), jnp.eye(3) if anisotropy is None else anisotropy(x)

        size, shape = map(
            np.asarray, eqx.filter_jit(middle)((self.priors, coefficient, anisotropy))
        )
        return Typical(size, size.reshape(-1, 1, 1) * shape)

    @property
    def prior(self) -> Prior:
        if not self.priors:
            raise ValueError(
                "Nothing in this model is uncertain. Give a prior or a RandomField for an input."
            )
        return Independent(*self.priors)


class Typical(NamedTuple):
    """What a screen draws on, and what multigrid plans for. Each may be by cell."""

    coefficient: Host | None
    tensor: Host | None


class Anisotropy(eqx.Module):
    """The coefficient is √ratio times as great along the angle, and as much less across it.

    In a solid it is `vertical` times as great along z.
    """

    ratio: Input
    angle: Input
    vertical: Input | None

    @staticmethod
    def of(unknowns: Unknowns, given: Mapping[str, Any] | None) -> "Anisotropy | None":
        if given is None and not unknowns.in_zones("vertical"):
            return None
        given, is_solid = {"vertical": 1.0} if given is None else given, unknowns.mesh.dim == 3
        forms = [{"ratio"}, {"ratio", "angle"}]
        forms += [{"vertical", *own} for own in (set(), *forms)] * is_solid
        if not isinstance(given, Mapping) or set(given) not in forms:
            raise ValueError(
                'anisotropy is a dict of its "ratio" and, in degrees, its "angle". Only in a solid '
                'may it have the "vertical" ratio.'
            )
        return Anisotropy(
            unknowns.add(given.get("ratio", 1.0), "ratio of the anisotropy"),
            unknowns.add(given.get("angle", 0.0), "angle of the anisotropy", "signed"),
            unknowns.zoned(given.get("vertical", 1.0), "vertical", "vertical ratio")
            if is_solid
            else None,
        )

    def __call__(self, x: Array) -> Float[Array, "... dim dim"]:
        root, angle = jnp.sqrt(self.ratio(x)), jnp.radians(self.angle(x))
        along = jnp.stack([jnp.cos(angle), jnp.sin(angle)])
        level = jnp.eye(2, dtype=x.dtype) / root + (root - 1 / root) * jnp.outer(along, along)
        if self.vertical is None:
            return level
        upward = np.diag([0, 0, 1]).astype(x.dtype)[None]
        return jnp.pad(level, (0, 1))[None] + self.vertical(x).reshape(-1, 1, 1) * upward
