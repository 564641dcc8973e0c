"""From a problem file to a problem and a design space."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from .. import fem, models
from .._base.arrays import Host, as_design
from .._base.text import fold
from .._nodes.sobol import Sobol
from .._problem.forecast import Forecast
from .._problem.likelihoods import AbstractLikelihood
from .._problem.priors import Independent, Prior
from .._problem.problem import Problem
from .._search.spaces import Box, Sensors
from .._search.spaces.regions import edges_within
from ..fem.files.reader import read_quietly
from . import schema
from .distributions import likelihood_of, prior_of
from .forecasts import forecast_of
from .spaces import fixed_of, is_searched, listed, space_of
from .user_code import import_file, problem_in


@dataclasses.dataclass
class Study:
    """A problem file. Its parts are built when they are first asked for."""

    path: Path
    spec: schema.ProblemFile
    text: str
    _modules: dict[Path, ModuleType] = dataclasses.field(default_factory=dict, repr=False)

    @classmethod
    def read(cls, path: Path) -> "Study":
        spec, text = schema.parse(path)
        if spec.wells and not isinstance(spec.model, schema.Elliptic):
            raise ValueError(f'{path}: [wells] needs [model] kind = "elliptic".')
        if spec.wells and spec.forecasts:
            raise ValueError(
                f"{path}: new [wells] would change the [[forecasts]] themselves. Place the wells "
                "first, list them in [model], and then ask for forecasts."
            )
        if spec.design and (spec.sensors or not isinstance(spec.model, schema.Python)):
            raise ValueError(f'{path}: [design] is for kind = "python", in place of [sensors].')
        if spec.sensors and isinstance(spec.model, schema.Deconvolution):
            raise ValueError(f"{path}: deconvolution has no sensors. Remove [sensors].")
        return cls(path, spec, text)

    @property
    def inputs(self) -> list[Path]:
        """The files that the problem file names: its mesh or model, and those of its functions."""
        name = getattr(self.spec.model, "mesh", None) or getattr(self.spec.model, "file", None)
        functions = [getattr(spec, "function", "") for spec in self.spec.forecasts]
        functions.append(self.spec.search.constraint or "")
        names = [name, *(function.rpartition(":")[0] for function in functions)]
        return list(dict.fromkeys(self._beside(name) for name in names if name))

    def _beside(self, name: str) -> Path:
        return self.path.parent / name.replace("\\", "/")

    def _module(self, name: str) -> ModuleType:
        if (path := self._beside(name)) not in self._modules:
            self._modules[path] = import_file(path)
        return self._modules[path]

    @contextlib.contextmanager
    def _naming_the_file(self) -> Iterator[None]:
        try:
            yield
        except ValueError as error:
            raise ValueError(f"{self.path}: {error}") from None

    @functools.cached_property
    def field(self) -> models.RandomField | None:
        if not isinstance(self.spec.model, schema.Elliptic):
            return None
        options = self.spec.model.field.given("covariance")
        if self.spec.model.field.covariance == "squared_exponential":
            options = {"smoothness": math.inf} | options
            if options["smoothness"] != math.inf:
                raise ValueError(
                    f'{self.path}: smoothness is for covariance = "matern". Remove it.'
                )
        return models.RandomField(self._read_mesh(self.spec.model), **options)

    def _read_mesh(self, model: schema.Elliptic) -> fem.Mesh:
        """With a boundary for each that the file gives by a region."""
        mesh = read_quietly(self.inputs[0])
        for name, part in model.boundaries.items():
            if part.region is None:
                continue
            if name in mesh.boundaries:
                raise ValueError(
                    f"{self.path}: the mesh has a boundary {name!r} already. Remove its region, or "
                    "choose another name."
                )
            role = f"{self.path}: the region of boundaries.{name}"
            mesh.boundaries[name] = mesh._outline[
                edges_within(mesh.points[mesh._outline], part.region, role)
            ]
        return mesh

    @functools.cached_property
    def problem(self) -> Problem:
        """With the wells that are there, and none to place."""
        model = self.spec.model
        if model is None:
            raise ValueError(f"{self.path} has no [model]. `jaxbed init NAME` writes an example.")
        if isinstance(model, schema.Elliptic):
            problem = self.with_wells([], [])
        else:
            if isinstance(model, schema.Python):
                problem = problem_in(self._module(model.file), model.name)
            else:
                problem = getattr(models, model.kind)(**model.given())
            if self.spec.noise:
                problem = Problem(problem.forward, problem.prior, self.noise())
        if (mesh := getattr(problem.forward, "domain", None)) is not None and len(self.fixed):
            try:
                fem.Probe(mesh).load(self.fixed, np.zeros(len(self.fixed)))
            except ValueError as error:
                raise ValueError(f"{self.path}: a fixed sensor cannot be placed. {error}") from None
        return problem

    @property
    def mesh(self) -> fem.Mesh | None:
        return getattr(self.problem.forward, "domain", None)

    @property
    def conditions(self) -> dict[str, Any]:
        parts = getattr(self.spec.model, "boundaries", {}).items()
        return {
            name: getattr(fem, part.kind.title())(**part.given("region")) for name, part in parts
        }

    def with_wells(self, points: Any, rates: Any, *, movable: bool = False) -> Problem:
        model, noise = self.spec.model, self.noise()
        assert isinstance(model, schema.Elliptic) and self.field is not None
        return models.elliptic(
            self.field,
            self.conditions,
            noise,
            source=model.source,
            wells=[*(well.at for well in model.wells), *np.asarray(points).tolist()],
            rates=[*(well.rate for well in model.wells), *np.asarray(rates).tolist()],
            movable_wells=movable,
            sensor_radius=model.sensor_radius,
            preconditioner=model.preconditioner,
        )

    @functools.cached_property
    def searched(self) -> Problem:
        """The problem whose design lies in `space`."""
        problem = self.problem
        return self.with_wells([], [], movable=True) if self.spec.wells else problem

    def noise(self, std: float | None = None) -> AbstractLikelihood:
        """The file's noise, or the same with another `std` or scale."""
        if (spec := self.spec.noise) is None and std is None:
            raise ValueError(f"{self.path} needs a [noise] table, with the std of a measurement.")
        spec = spec or schema.Noise()
        settings = spec.given()
        if std is not None:
            settings |= {"scale": std} if spec.kind == "student" else {"std": std, "cov": None}
        try:
            return likelihood_of(spec.kind, settings)
        except ValueError as error:
            raise ValueError(f"{self.path}: in [noise], {error}") from None

    @property
    def fixed(self) -> Host:
        sites = self.spec.sensors.fixed if self.spec.sensors else []
        return np.array([site.at for site in sites], float).reshape(-1, 2)

    def sensor_names(self, count: int) -> list[str]:
        sites = self.spec.sensors.fixed if self.spec.sensors else []
        names = [site.name or f"F{k + 1}" for k, site in enumerate(sites)]
        return names + [f"S{k + 1}" for k in range(count - len(names))]

    def fixed_design(self) -> Any:
        """What `jaxbed eig` scores."""
        if self.spec.design:
            with self._naming_the_file():
                return fixed_of(self.spec.design)
        if self.spec.sensors is None and isinstance(self.spec.model, schema.Darcy):
            return np.array(models.paper.PAPER_SENSORS)
        if self.spec.sensors is None and not isinstance(self.spec.model, schema.Elliptic):
            return None
        if not len(self.fixed):
            raise ValueError(
                f"{self.path} has no sensors to score. List them as `fixed = [[x, y], ...]` in "
                "[sensors], or run `jaxbed place`."
            )
        return self.fixed

    def listed_design(self, values: Any) -> Any:
        """One of those in [batch]."""
        if self.spec.design:
            with self._naming_the_file():
                return listed(self.spec.design, values)
        design = as_design(values)
        is_sensors = len(self.fixed) and np.shape(design)[1:] == (2,)
        return np.vstack([self.fixed, design]) if is_sensors else design

    @property
    def places(self) -> bool:
        """Whether the file asks for a search."""
        sensors, design = self.spec.sensors, self.spec.design
        return bool(
            self.spec.wells or (sensors and sensors.count) or (design and is_searched(design))
        )

    def sensors(self, count: int | None = None) -> Sensors:
        spec = self.spec.sensors or schema.Sensors()
        if not (count := count or spec.count):
            raise ValueError(
                f"{self.path} has nothing to place. Give a `count` in [sensors] or, for a Python "
                "model, `low` and `high` in [design]."
            )
        return Sensors(count, fixed=self.fixed, **spec.given("count", "fixed"))

    def space(self, count: int | None = None) -> Any:
        if design := self.spec.design:
            with self._naming_the_file():
                if count and (design.parts or design.kind == "box"):
                    raise ValueError("this [design] has no count. Remove counts from [batch].")
                return space_of(design.model_copy(update={"count": count}) if count else design)
        if not (wells := self.spec.wells):
            return self.sensors(count)
        placing = count or (self.spec.sensors and self.spec.sensors.count) or not len(self.fixed)
        return {
            "sensors": self.sensors(count) if placing else Box(self.fixed, self.fixed),
            "wells": Sensors(wells.count, **wells.given("count", "min_rate", "max_rate")),
            "rates": Box(np.full(wells.count, wells.min_rate), wells.max_rate),
        }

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
        with self._naming_the_file():
            return self.spec.search.constraint and self.function(self.spec.search.constraint)

    @functools.cached_property
    def forecasts(self) -> Forecast | None:
        names = [spec.name for spec in self.spec.forecasts]
        with self._naming_the_file():
            return forecast_of(self, names, needs_resolution=False) if names else None

    @functools.cached_property
    def target_names(self) -> list[str]:
        """The forecasts that the design is for. With the variance as the goal, by default all."""
        if (target := self.spec.estimate.target) is None and self.spec.search.goal == "variance":
            return [spec.name for spec in self.spec.forecasts]
        return [name for name in target or () if isinstance(name, str)]

    def estimate_options(self) -> dict[str, Any]:
        """Every forecast is checked here, before anything is spent on a search."""
        options = self.spec.estimate.given()
        if self.forecasts is None and not self.target_names:
            return options
        with self._naming_the_file():
            names = self.target_names
            return options | {"target": forecast_of(self, names, True)} if names else options

    def search_options(self) -> dict[str, Any]:
        options = self.spec.search.given() | {"constraint": self.constraint}
        return options | {"nodes": Sobol(options["nodes"])} if "nodes" in options else options

    def named_prior(self) -> tuple[list[str], Prior]:
        if not (parameters := self.spec.parameters):
            if self.spec.model is None:
                raise ValueError(f"{self.path} needs [[parameters]], each with a name and a kind.")
            return [f"x{k}" for k in range(self.problem.prior._size)], self.problem.prior
        own_names, parts = zip(
            *(prior_of(one, self.path.parent) for one in parameters), strict=True
        )
        names = [name for own in own_names for name in own]
        if len({"member", "replicate", *map(fold, names)}) < len(names) + 2:
            raise ValueError(
                f"{self.path}: parameter names must differ, also from 'member' and 'replicate'."
            )
        return names, Independent(*parts)
