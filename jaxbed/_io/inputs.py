"""From the keys of a model on a mesh to the arguments of the built-in models."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from .. import fem, models
from .._base.arrays import Host
from .._base.simplices import closest_of, nearest_in
from .._problem.priors import LogNormal, Normal, Uniform
from ..fem.regions import shares_of
from ..models.field import MAX_TERMS, TERMS
from . import schema
from .meshes import place_of

_CONDITIONS = {
    "dirichlet": fem.Dirichlet,
    "neumann": fem.Neumann,
    "robin": fem.Robin,
    "leakage": fem.Leakage,
}


@dataclasses.dataclass(frozen=True, eq=False)
class Surveyed:
    """A level that is known at some places, as along a stream. It is linear between neighbours."""

    places: Host
    values: Host

    def __call__(self, points: Host) -> Host:
        from scipy.spatial import KDTree

        distances, rows = KDTree(self.places).query(points[:, :2], [1, min(2, len(self.places))])
        weights = distances[:, ::-1] + np.finfo(float).tiny
        return np.sum(weights / weights.sum(axis=1, keepdims=True) * self.values[rows], axis=1)

    def surface(self, points: Host) -> Host:
        """Linear within the triangles between the places, as the top of a layer is."""
        from scipy.interpolate import LinearNDInterpolator
        from scipy.spatial import QhullError

        try:
            inside = LinearNDInterpolator(self.places - self.places[0], self.values)
        except QhullError:  # they lie on one line
            return self(points)
        # Beyond them it stays as at the nearest point of their hull, so it has no step there.
        hull = inside.tri.points[inside.tri.convex_hull]
        local, values = points - self.places[0], inside(points - self.places[0])
        outside = local[is_out := np.isnan(values), None]
        edge = closest_of(nearest_in(hull[None], outside), outside[:, 0])
        values[is_out] = inside(edge + 1e-9 * (hull.mean(axis=(0, 1)) - edge))
        return values


@dataclasses.dataclass(frozen=True)
class Inputs:
    """Fields get `finer` times their terms, and models in time as many times their steps."""

    mesh: fem.Mesh
    finer: int = 1

    def field(self, spec: schema.Uncertain, region: Any = None) -> models.RandomField:
        options = {"terms": TERMS} | spec.given("covariance")
        if spec.covariance == "squared_exponential":
            options = {"smoothness": math.inf} | options
            if options["smoothness"] != math.inf:
                raise ValueError('smoothness is for covariance = "matern". Remove it.')
        if options["terms"] == "all":
            options["terms"] = None
        elif self.finer > 1:
            options["terms"] = min(self.finer * options["terms"], MAX_TERMS)
        return models.RandomField(self.mesh, region=region, **options)

    def of(self, spec: Any, region: Any = None) -> Any:
        """A number or a schedule stands, and a table is a prior or, with a length, a field."""
        if not isinstance(spec, schema.Uncertain):
            return spec
        given = spec.given()
        if given.keys() == {"low", "high"}:
            return Uniform(spec.low, spec.high)
        if given.keys() == {"mean", "std"}:
            return Normal(spec.mean, std=spec.std)
        if given.keys() == {"median", "std"}:
            return LogNormal(math.log(given["median"]), std=spec.std)
        if "length" in given and not given.keys() & {"low", "high", "mean"}:
            return self.field(spec, region)
        raise ValueError(
            "an uncertain input has `low` and `high`; a `mean` and a `std`; or a `median` and the "
            "`std` of its logarithm, with a `length` for a field. This one has "
            f"{', '.join(given) or 'nothing'}."
        )

    def all_of(self, section: schema.Section, *without: str) -> dict[str, Any]:
        keys = (key for key in type(section).model_fields if key in section.model_fields_set)
        region = getattr(section, "region", None)
        return {key: self.of(getattr(section, key), region) for key in keys if key not in without}

    def conditions(self, boundaries: Mapping[str, schema.Boundary]) -> dict[str, Any]:
        """The region of any but a leakage has become a boundary of the mesh."""
        return {
            name: _CONDITIONS[part.kind](
                **self.all_of(part, "kind", *["region"] * (part.kind != "leakage"))
            )
            for name, part in boundaries.items()
        }

    def ground(self, spec: schema.Ground, coefficient: str) -> dict[str, Any]:
        """`coefficient` is the model's own name for that."""
        for part in (spec, *spec.zones.values()):
            if len(part.coefficients) > 1:
                raise ValueError(f"{' and '.join(part.coefficients)} are one thing. Keep one.")
            if self.mesh.dim == 3 and part.transmissivity is not None:
                raise ValueError(
                    "a solid has no transmissivity. Give its `conductivity`, which is that over "
                    "the thickness."
                )
        names = dict.fromkeys(("field", "transmissivity", "conductivity"), coefficient)
        zones = {
            name: {names.get(key, key): own for key, own in self.all_of(zone).items()}
            for name, zone in spec.zones.items()
        }
        anisotropy = spec.anisotropy and self.all_of(spec.anisotropy)
        return {"source": self.of(spec.source), "zones": zones, "anisotropy": anisotropy}

    def outside_zones(self, spec: schema.Ground, key: str) -> Any:
        """The coefficient or the storage, which zones that fill the mesh leave no need for."""
        if (given := getattr(spec, key)) is not None:
            return self.of(given)
        zones = ((name, own) for name, own in spec.zones.items() if getattr(own, key) is not None)
        shares = (shares_of(self.mesh, own.region, f"The zone {name!r}") for name, own in zones)
        if np.all(np.max([np.zeros(len(self.mesh.cells)), *shares], axis=0) > 1 - 1e-9):
            return 1.0
        solid = "'conductivity' or 'field'" if self.mesh.dim == 3 else "'field' or 'transmissivity'"
        raise ValueError(
            f"the model needs the key {repr(key) if key == 'storage' else solid}, unless layers or "
            "zones of the mesh give one everywhere."
        )

    def wells(self, spec: Any) -> list[list[float]]:
        return [place_of(well, self.mesh) for well in spec.wells]

    def steady(self, spec: schema.Elliptic | schema.Flow, field: Any = None) -> dict[str, Any]:
        """Those of `models.elliptic`. The `field` may have been built."""
        return self.ground(spec, "field") | {
            "field": field or self.outside_zones(spec, "coefficient"),
            "conditions": self.conditions(spec.boundaries),
            "wells": self.wells(spec),
            "rates": [well.rate for well in spec.wells],
            "mesh": self.mesh,
        }
