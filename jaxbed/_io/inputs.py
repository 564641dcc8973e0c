"""From the keys of a model on a mesh to the arguments of the built-in models."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from .. import fem, models
from .._base.simplices import sizes
from .._problem.priors import LogNormal, Normal, Uniform
from ..fem.regions import shares_of
from ..models.field import MAX_TERMS, TERMS
from . import schema
from .meshes import place_of
from .surveyed import Surveyed

_CONDITIONS = {
    "dirichlet": fem.Dirichlet,
    "neumann": fem.Neumann,
    "robin": fem.Robin,
    "leakage": fem.Leakage,
}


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
        return {name: self._condition(name, part) for name, part in boundaries.items()}

    def _condition(self, name: str, part: schema.Boundary) -> Any:
        """The region of any but a leakage has become a boundary of the mesh."""
        given = self.all_of(part, "kind", *["region"] * (part.kind != "leakage"))
        for key, level in given.items():
            if isinstance(level, Surveyed) and part.kind == "leakage":
                given[key] = level.within(part.region)
            elif isinstance(level, Surveyed) and self._covers_an_area(name):
                given[key] = level.surface
        return _CONDITIONS[part.kind](**given)

    def _covers_an_area(self, name: str) -> bool:
        """Whether a boundary is more of a solid's top or bottom than of its walls."""
        if self.mesh.dim == 2:
            return False
        corners = self.mesh.points[self.mesh.boundaries.get(name, self.mesh._outline)]
        return bool(2 * sizes(corners * [1, 1, 0]).sum() > sizes(corners).sum())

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
