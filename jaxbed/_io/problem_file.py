"""From a problem file to a problem and a design space."""

import dataclasses
import functools
import importlib.util
import math
import sys
from pathlib import Path
from typing import Any

import numpy as np

from .. import fem, models
from .._base.arrays import Host, as_design
from .._base.files import USER_MODULE, check_file
from .._base.text import fold
from .._nodes.sobol import Sobol
from .._problem.likelihoods import AbstractLikelihood
from .._problem.priors import Independent, Prior
from .._problem.problem import Problem
from .._search.regions import edges_within
from .._search.sensors import Sensors
from .._search.spaces import Box
from ..fem.files.reader import read_quietly
from . import schema
from .distributions import likelihood_of, prior_of


@dataclasses.dataclass
class Study:
    """A problem file. Its parts are built when they are first asked for."""

    path: Path
    spec: schema.ProblemFile
    text: str

    @classmethod
    def read(cls, path: Path) -> "Study":
        spec, text = schema.parse(path)
        if spec.wells and not isinstance(spec.model, schema.Elliptic):
            raise ValueError(f'{path}: [wells] needs [model] kind = "elliptic".')
        if spec.design and (spec.sensors or not isinstance(spec.model, schema.Python)):
            raise ValueError(f'{path}: [design] is for kind = "python", in place of [sensors].')
        if spec.sensors and isinstance(spec.model, schema.Deconvolution):
            raise ValueError(f"{path}: deconvolution has no sensors. Remove [sensors].")
        return cls(path, spec, text)

    @property
    def inputs(self) -> list[Path]:
        """The mesh or the Python file that the problem file names."""
        name = getattr(self.spec.model, "mesh", None) or getattr(self.spec.model, "file", None)
        return [self.path.parent / name.replace("\\", "/")] if name else []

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
                problem = _import_problem(self.inputs[0], model.name)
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

    def with_wells(self, points: Any, rates: Any, *, movable: bool = False) -> Problem:
        model, noise = self.spec.model, self.noise()
        assert isinstance(model, schema.Elliptic) and self.field is not None
        conditions = {
            name: getattr(fem, part.kind.title())(**part.given("region"))
            for name, part in model.boundaries.items()
        }
        return models.elliptic(
            self.field,
            conditions,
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
            if self.spec.design.fixed is None:
                raise ValueError(f"{self.path}: give the design to score as `fixed` in [design].")
            return as_design(self.spec.design.fixed)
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

    @property
    def places(self) -> bool:
        """Whether the file asks for a search."""
        sensors, design = self.spec.sensors, self.spec.design
        return bool(
            self.spec.wells or (sensors and sensors.count) or (design and design.low is not None)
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
            if design.low is None or design.high is None or count:
                raise ValueError(f"{self.path}: [design] needs `low` and `high`, and has no count.")
            return Box(design.low, design.high)
        if not (wells := self.spec.wells):
            return self.sensors(count)
        placing = count or (self.spec.sensors and self.spec.sensors.count) or not len(self.fixed)
        return {
            "sensors": self.sensors(count) if placing else Box(self.fixed, self.fixed),
            "wells": Sensors(wells.count, **wells.given("count", "min_rate", "max_rate")),
            "rates": Box(np.full(wells.count, wells.min_rate), wells.max_rate),
        }

    def search_options(self) -> dict[str, Any]:
        options = self.spec.search.given()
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


def _import_problem(path: Path, name: str) -> Problem:
    check_file(path, 2**24)
    # Under its own name, worker processes can import it too.
    label = f"_jaxbed_{path.stem}" if path.stem in sys.modules else path.stem
    found = importlib.util.spec_from_file_location(label, path)
    if found is None or found.loader is None:
        raise ValueError(f"{path} is not a Python file. Name one that ends in .py.")
    module = sys.modules[label] = importlib.util.module_from_spec(found)
    setattr(module, USER_MODULE, True)
    sys.path.append(str(path.parent.resolve()))
    try:
        found.loader.exec_module(module)
    except SyntaxError as error:
        raise ValueError(f"{path} is not valid Python: {error}.") from None
    if not isinstance(problem := getattr(module, name, None), Problem):
        others = [key for key, value in vars(module).items() if isinstance(value, Problem)]
        hint = f"Set name = {others[0]!r} in [model]." if others else "Define one at its top level."
        raise ValueError(f"{path} has no jaxbed.Problem named {name!r}. {hint}")
    return problem
