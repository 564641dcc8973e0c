"""From a problem file to its problem, its forecasts and the options of the drivers."""

import dataclasses
import functools
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import Any

import jax
import numpy as np

from .. import fem, models
from .._base.text import fold
from .._nodes.sobol import Sobol
from .._problem.forecast import Forecast
from .._problem.likelihoods import AbstractLikelihood
from .._problem.priors import Independent, Prior
from .._problem.problem import FieldModel, Problem
from ..fem.files.reader import read_quietly
from ..fem.frame import Frame
from ..fem.halving import halved
from ..fem.regions import heights_at
from ..fem.site import Site
from ..models.logger import AtTimes
from . import schema
from .designs import Designs
from .distributions import likelihood_of, prior_of
from .fit import Fit
from .forecasts import forecast_of
from .in_time import problem_in_time
from .inputs import Inputs
from .meshes import mesh_of, with_layers_as_zones
from .parsing import check_tables, naming, parse
from .places import Places, site_for
from .quantities import Quantity, Words, quantities_of, words_of
from .readings import Readings, Rows, read_rows
from .user_code import import_file, problem_in

# A solve in time takes milliseconds. So many end within minutes, with a warning if they do not do.
_RUNS_IN_TIME = 40_000


def _beside(path: Path, name: str) -> Path:
    return path.parent / name.replace("\\", "/")


def _is_solid(model: Any, beside: Callable[[str], Path]) -> bool:
    if not isinstance(model, schema.OnAMesh):
        return False
    is_file = isinstance(model.mesh, str)
    return bool(model.layers) or (is_file and read_quietly(beside(str(model.mesh))).dim == 3)


@dataclasses.dataclass
class Study:
    """A problem file. Its parts are built when they are first asked for.

    `spec` is what is `stated`, with its `layers` read and all places in the mesh's coordinates.
    """

    path: Path
    spec: schema.ProblemFile
    stated: schema.ProblemFile
    text: str
    site: Site
    layers: list[Path]
    # For the fit to the readings.
    seed: int = 0
    finer: int = 1
    _modules: dict[Path, ModuleType] = dataclasses.field(default_factory=dict, repr=False)
    _tops: dict[tuple[float, ...], float] = dataclasses.field(default_factory=dict, repr=False)

    @classmethod
    def read(cls, path: Path, seed: int = 0) -> "Study":
        spec, text = parse(path)
        check_tables(spec, path)
        beside, model = functools.partial(_beside, path), spec.model
        with naming(path):
            site, is_solid = site_for(model, beside), functools.partial(_is_solid, model, beside)
            places = Places(site.frame, beside, functools.cache(is_solid))
            located = places.located(spec)
            if isinstance(model, schema.OnAMesh):
                located.model = with_layers_as_zones(located.model)
            return cls(path, located, spec, text, site, places.files, seed)

    @property
    def inputs(self) -> list[Path]:
        """The files that the problem file names: its mesh or model, and those of its functions."""
        name = getattr(self.spec.model, "mesh", None) or getattr(self.spec.model, "file", None)
        functions = [getattr(spec, "function", "") for spec in self.spec.forecasts]
        functions.append(self.spec.search.constraint or "")
        names = [name, *(own.file for own in self.spec.readings)]
        names += [*(function.rpartition(":")[0] for function in functions)]
        files = [self._beside(name) for name in names if name and isinstance(name, str)]
        return list(dict.fromkeys(self.layers + files))

    def _beside(self, name: str) -> Path:
        return _beside(self.path, name)

    @property
    def frame(self) -> Frame:
        """A Python model's places are those of its own mesh."""
        crs = getattr(self.mesh, "crs", None)
        return self.site.frame if self.site.frame.own else Frame(crs, crs)

    def _module(self, name: str) -> ModuleType:
        if (path := self._beside(name)) not in self._modules:
            self._modules[path] = import_file(path)
        return self._modules[path]

    @property
    def is_in_time(self) -> bool:
        return isinstance(self.spec.model, schema.InTime)

    @property
    def depths(self) -> list[float]:
        return getattr(self.spec.model, "sensor_depths", [])

    def _inside(self) -> list[Any]:
        """The places that a mesh of an outline must keep."""
        sensors = self.spec.sensors or schema.Sensors()
        inside = [own for one in self.spec.forecasts if (own := getattr(one, "at", None))]
        inside += [] if self.rows is None else list(np.unique(self.rows.places, axis=0))
        return [*inside, *(site.at for site in sensors.fixed), *(sensors.sites or ())]

    @functools.cached_property
    def _own_mesh(self) -> fem.Mesh:
        assert isinstance(self.spec.model, schema.OnAMesh)
        _ = isinstance(self.spec.model.mesh, str) or self.rows  # its faults name the file already
        with naming(self.path):
            return mesh_of(self.spec.model, self.site, self._beside, self._inside)

    def _standing(self, place: list[float]) -> list[float]:
        """A borehole that is given by (x, y) starts at the top of the ground."""
        if not self.depths or len(place) == 3 or self._own_mesh.dim == 2:
            return place
        if (key := tuple(place)) not in self._tops:
            with naming(self.path):
                self._tops[key] = heights_at(self._own_mesh, place, "a borehole")[0]
        return [*place, self._tops[key]]

    @property
    def _inputs(self) -> Inputs:
        return Inputs(self._own_mesh, self.finer)

    def refined(self) -> "Study":
        """With cells and steps in time of half the size, and twice the terms in each field."""
        finer = dataclasses.replace(self, finer=2)
        vars(finer).update(_own_mesh=halved(self._own_mesh), rows=self.rows)
        return finer

    @functools.cached_property
    def field(self) -> models.RandomField | None:
        """That of a steady model, outside its zones."""
        model = self.spec.model
        if not isinstance(model, schema.Elliptic) or not getattr(model.coefficient, "length", None):
            return None
        inputs = self._inputs
        with naming(self.path):
            return inputs.of(model.coefficient)

    @property
    def fields(self) -> list[models.RandomField]:
        """All that a model on a mesh has, in the order of x."""
        if not isinstance(self.spec.model, schema.OnAMesh):
            return []
        parts = jax.tree.leaves(self.solve, is_leaf=lambda one: isinstance(one, models.RandomField))
        return [part for part in parts if isinstance(part, models.RandomField)]

    @functools.cached_property
    def before(self) -> Problem:
        """The problem without the readings in hand."""
        model = self.spec.model
        if model is None:
            raise ValueError(f"{self.path} has no [model]. `jaxbed init NAME` writes an example.")
        if isinstance(model, schema.Elliptic):
            problem = self._steady([], [])
        elif self.is_in_time:
            inputs, noise = self._inputs, self.noise()
            times = np.zeros(0) if self.rows is None else self.rows.times
            with naming(self.path):
                problem = problem_in_time(inputs, self.spec, noise, times[~np.isnan(times)])
        else:
            if isinstance(model, schema.Python):
                problem = problem_in(self._module(model.file), model.name)
            else:
                problem = getattr(models, model.kind)(**model.given())
            if self.spec.noise:
                problem = Problem(problem.forward, problem.prior, self.noise())
        domain, fixed = getattr(problem.forward, "domain", None), self.designs.fixed
        if domain is not None and len(fixed):
            try:
                fem.Probe(domain, depths=self.depths)._stencils(fixed)
            except ValueError as error:
                raise ValueError(f"{self.path}: a fixed sensor cannot be placed. {error}") from None
        return problem

    @property
    def words(self) -> Words:
        return words_of(self.spec.model)

    @functools.cached_property
    def quantities(self) -> dict[str, Quantity]:
        return quantities_of(self.spec.model, self.solve)

    @functools.cached_property
    def rows(self) -> Rows | None:
        if not self.spec.readings:
            return None
        model: Any = self.spec.model
        is_solid = bool(model.layers) or (isinstance(model.mesh, str) and self._own_mesh.dim == 3)
        with naming(self.path):
            return read_rows(
                self.spec.readings, self._beside, self.site.frame, self.words, is_solid
            )

    @functools.cached_property
    def readings(self) -> Readings | None:
        if self.rows is None:
            return None
        given = self.rows, self.quantities, self._own_mesh, self.before
        with naming(self.path):
            return Readings.of(*given, self.spec.noise or schema.Noise())

    @functools.cached_property
    def fit(self) -> Fit | None:
        if self.readings is None:
            return None
        with naming(self.path):
            return Fit.of(self.readings, self.before.prior, self.seed)

    def _after_the_readings(self, problem: Problem) -> Problem:
        return Problem(problem.forward, self.fit.posterior, problem.noise) if self.fit else problem

    @functools.cached_property
    def problem(self) -> Problem:
        """With the wells that are there, and none to place."""
        return self._after_the_readings(self.before)

    @property
    def mesh(self) -> fem.Mesh | None:
        return getattr(self.before.forward, "domain", None)

    @property
    def conditions(self) -> dict[str, Any]:
        return self._inputs.conditions(getattr(self.spec.model, "boundaries", {}))

    def _steady(self, points: Any, rates: Any, movable: bool = False) -> Problem:
        model, noise, inputs, field = self.spec.model, self.noise(), self._inputs, self.field
        assert isinstance(model, schema.Elliptic)
        with naming(self.path):
            given = inputs.steady(model, field)
            given["wells"] += np.asarray(points).tolist()
            given["rates"] += np.asarray(rates).tolist()
            options: Any = model.sensor_shape | {"preconditioner": model.preconditioner}
            return models.elliptic(noise=noise, movable_wells=movable, **given, **options)

    def with_wells(self, points: Any, rates: Any, *, movable: bool = False) -> Problem:
        return self._after_the_readings(self._steady(points, rates, movable))

    def forward_at(self, design: Any) -> tuple[Any, Any]:
        """The model that is solved once, with any new wells of `design`; and the rest of that."""
        if self.spec.wells:
            return self._steady(design["wells"], design["rates"]).forward, design["sensors"]
        return self.before.forward, design

    def for_sensors(self, design: dict[str, Any]) -> Problem:
        """With the wells or the times of `design` built in."""
        if self.spec.wells:
            return self.with_wells(design["wells"], design["rates"])
        forward: Any = self.problem.forward
        reader = AtTimes(forward.observe, design["times"])
        noise = self.noise(times=np.asarray(design["times"]).tolist())
        return Problem(FieldModel(self.solve, reader, domain=self.mesh), self.problem.prior, noise)

    @property
    def solve(self) -> Any:
        """That of a `FieldModel`."""
        return getattr(self.before.forward, "solve", None)

    @functools.cached_property
    def searched(self) -> Problem:
        """The problem whose design lies in `designs.space()`."""
        problem = self.problem
        return self.with_wells([], [], movable=True) if self.spec.wells else problem

    def noise(self, std: float | None = None, times: Any = None) -> AbstractLikelihood:
        """The file's noise, or the same with another `std` or scale."""
        if (spec := self.spec.noise) is None and std is None:
            raise ValueError(f"{self.path} needs a [noise] table, with the std of a measurement.")
        spec = spec or schema.Noise()
        settings = spec.given()
        if std is not None:
            settings |= {"scale": std} if spec.kind == "student" else {"std": std, "cov": None}
        try:
            times = times or self.reading_times
            return likelihood_of(spec.kind, settings, times=times, depths=self.depths)
        except ValueError as error:
            raise ValueError(f"{self.path}: in [noise], {error}") from None

    @property
    def reading_times(self) -> Any:
        """Of each sensor, unless the design has its own. None for a steady model."""
        return (getattr(self.spec.model, "times", None) or ()) if self.is_in_time else None

    @property
    def designs(self) -> Designs:
        return Designs(self.path, self.spec, self._standing)

    def function(self, named: str) -> Any:
        file, _, name = named.rpartition(":")
        file = file or getattr(self.spec.model, "file", "")
        if not (file and callable(function := getattr(self._module(file), name, None))):
            raise ValueError(
                f"{named!r} names no function. Give FILE.py:NAME, or just the name of one in the "
                "model's own file."
            )
        return function

    @property
    def constraint(self) -> Any:
        with naming(self.path):
            return self.spec.search.constraint and self.function(self.spec.search.constraint)

    @functools.cached_property
    def forecasts(self) -> Forecast | None:
        if not (names := [spec.name for spec in self.spec.forecasts]):
            return None
        _ = self.before  # its faults are no forecast's
        with naming(self.path):
            return forecast_of(self, names, needs_resolution=False)

    @functools.cached_property
    def target_names(self) -> list[str]:
        """The forecasts that the design is for. With the variance as the goal, by default all."""
        if (target := self.spec.estimate.target) is None and self.spec.search.goal == "variance":
            return [spec.name for spec in self.spec.forecasts]
        return [name for name in target or () if isinstance(name, str)]

    @property
    def budget(self) -> dict[str, Any]:
        """The default of each estimate, where that is not the library's."""
        return {"max_evaluations": _RUNS_IN_TIME} if self.is_in_time else {}

    def estimate_options(self) -> dict[str, Any]:
        """Every forecast is checked here, before anything is spent on a search."""
        options = self.budget | self.spec.estimate.given("std_rtol", "check_mesh")
        if self.forecasts is None and not self.target_names:
            return options
        with naming(self.path):
            names = self.target_names
            return options | {"target": forecast_of(self, names, True)} if names else options

    def search_options(self) -> dict[str, Any]:
        options = self.spec.search.given() | {"constraint": self.constraint}
        return options | {"nodes": Sobol(options["nodes"])} if "nodes" in options else options

    def named_prior(self) -> tuple[list[str], Prior, list[str]]:
        """Also what was read from files of draws."""
        if not (parameters := self.spec.parameters):
            if self.spec.model is None:
                raise ValueError(f"{self.path} needs [[parameters]], each with a name and a kind.")
            return [f"x{k}" for k in range(self.problem.prior._size)], self.problem.prior, []
        own_names, parts, read = zip(
            *(prior_of(one, self.path.parent) for one in parameters), strict=True
        )
        names = [name for own in own_names for name in own]
        if len({"member", "replicate", *map(fold, names)}) < len(names) + 2:
            raise ValueError(
                f"{self.path}: parameter names must differ, also from 'member' and 'replicate'."
            )
        return names, Independent(*parts), list(filter(None, read))
