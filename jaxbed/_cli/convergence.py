"""`jaxbed convergence`."""

import functools
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from .. import models
from .._base.arrays import is_double
from .._base.text import listed
from .._entropy.cubature import Mobius
from .._entropy.product import Product
from .._entropy.rules import Rule, Sampled
from .._estimate.convergence import Realiser, fitted_slope
from .._io.checkpoints import Checkpoints
from .._io.problem_file import Study
from .._io.results import FORMAT
from .._nodes.cube import MonteCarlo, Nodes
from .._nodes.lattice import Lattice
from .._nodes.sobol import Sobol
from .._problem.likelihoods import GaussianNoise
from .._problem.problem import Problem
from .._runtime.progress import progress
from ..plot.canvas import as_png, literal, panels
from ..plot.charts import convergence
from .options import Common
from .output import finish

_RULE_CHECKS = 4


class Settings(NamedTuple):
    problem: str
    paper: bool
    vector: Path | None
    rule_vector: Path | None
    max_nodes: int | None
    realisations: int


class Experiment:
    def __init__(self, settings: Settings, common: Common) -> None:
        self.settings, self.key = settings, jax.random.key(common.seed)
        if settings.rule_vector and not (settings.paper and settings.problem == "darcy"):
            raise ValueError("--rule-vector is for the Möbius rule of `darcy --paper`.")
        self.problem, design, files = self._problem()
        self.realiser = Realiser(self.problem, design)
        self.outputs = self.realiser.model.source.outputs(
            np.zeros((1, self.problem.prior.dim)), [design]
        )[0].size
        # Deconvolution is cheap, and its rates settle late.
        late = settings.problem == "deconvolution" and not settings.paper
        largest = settings.max_nodes or (4096 if late else 1024)
        self.sizes = [2**power for power in range(4, largest.bit_length())]
        lattice = functools.partial(Lattice, vector=settings.vector)
        self.methods: dict[str, Callable[[int], Nodes]] = {
            "Monte Carlo": MonteCarlo,
            "lattice": lattice,
        }
        if self.problem.prior._flat.all() or not settings.paper:
            self.methods["tent"] = functools.partial(lattice, tent=True)
        if not settings.paper:
            self.methods["Sobol"] = Sobol
        lattice(self.sizes[-1])._vector(self.problem.prior.dim)
        files += [path for path in (settings.vector, settings.rule_vector) if path]
        identity = [Path(settings.problem).name, settings.paper, *settings[4:], common.seed]
        if not is_double():
            identity.append("float32")
        self.checkpoints = Checkpoints(common.out, [*identity, bool(settings.vector)], files)

    def _problem(self) -> tuple[Problem, Any, list[Path]]:
        name = self.settings.problem
        if name in ("darcy", "deconvolution"):
            return getattr(models, name)(), None, []
        if self.settings.paper or not Path(name).is_file():
            raise ValueError(
                f"Name deconvolution, darcy or, without --paper, a problem file; got {name!r}."
            )
        study = Study.read(Path(name))
        return study.problem, study.designs.to_score(), [study.path, *study.inputs]

    def rule(self, nodes: int) -> Rule:
        if not self.settings.paper:
            return Product(512 if self.outputs <= 3 else max(512, 8 * self.outputs))
        if self.settings.problem == "darcy":
            return Mobius(min(1024 * nodes, 2**20), vector=self.settings.rule_vector)
        return Sampled(1024 * nodes)

    def _realise(self, name: str, nodes: Nodes, count: int, *rules: Rule) -> Any:
        """(count, rules) entropies, from the checkpoint if it has them."""
        label = f"{name.replace(' ', '-').lower()}-{nodes.n}"
        values = list(self.checkpoints.done.get(label, []))
        key = functools.reduce(jax.random.fold_in, label.encode(), self.key)
        with progress(f"{name}, M = {nodes.n}", count - len(values)) as advance:
            for number in range(len(values), count):
                values.append(
                    self.realiser.entropies(jax.random.fold_in(key, number), nodes, *rules)
                )
                self.checkpoints.keep(label, values)
                advance(1)
        return np.array(values)

    def reference(self) -> tuple[float, float | None]:
        """The entropy, and its standard error where that is known."""
        if self.settings.problem == "deconvolution":
            assert isinstance(self.problem.noise, GaussianNoise)
            noise = float(self.problem.noise._entropy(np.zeros(self.outputs)))
            return float(models.linear_eig(self.problem)) + noise, 0.0
        size = (
            2**13
            if self.settings.paper
            else min(8 * self.sizes[-1], 2**13 if self.settings.vector else 2**15)
        )
        nodes = self.methods["tent" if self.problem.prior._flat.all() else "Sobol"](size)
        values = self._realise("reference", nodes, 1 if self.settings.paper else 4, self.rule(size))
        return float(values.mean()), None if len(values) == 1 else float(values.std(ddof=1)) / 2

    def rule_error(self, size: int) -> float:
        """The root-mean-square distance from a finer rule, on the same mixtures."""
        finer = Product(4096 if self.outputs <= 3 else max(4096, 32 * self.outputs))
        pairs = self._realise("rule", Sobol(size), _RULE_CHECKS, self.rule(size), finer)
        return max(math.sqrt(np.mean(np.diff(pairs) ** 2)), float(np.spacing(abs(pairs[0, 0]))))

    def errors(self, name: str, reference: float) -> dict[str, Any]:
        count = self.settings.realisations
        values = np.hstack(
            [self._realise(name, self.methods[name](n), count, self.rule(n)) for n in self.sizes]
        )
        rmse = np.sqrt(np.mean((values - reference) ** 2, axis=0))
        return {
            "rmse": rmse,
            "std": values.std(axis=0, ddof=1),
            "slope": fitted_slope(self.sizes, rmse),
        }


def run(settings: Settings, common: Common) -> None:
    if settings.paper and common.out is None:
        common = common._replace(out=Path(f"{Path(settings.problem).stem}-paper"))
    experiment = Experiment(settings, common)
    (reference, blur), sizes = experiment.reference(), experiment.sizes
    methods = {name: experiment.errors(name, reference) for name in experiment.methods}
    rule_errors = np.array([experiment.rule_error(size) for size in sizes])
    smallest, warnings = np.min([one["rmse"] for one in methods.values()], axis=0), []
    if limited := np.array(sizes)[rule_errors > smallest / 2].tolist():
        warnings.append(
            f"At M = {listed(limited)} the rule's own error is not well below the smallest RMSE, "
            "so the slopes are not those of the nodes alone."
        )
    if blur and blur > smallest.min() / 2:
        warnings.append(f"The reference is uncertain by {blur:.2g}, which flattens the slopes.")
    if settings.paper and not (
        settings.vector and (settings.rule_vector or settings.problem != "darcy")
    ):
        warnings.append(
            "jaxbed's own vector stands in for a published one: see --vector and --rule-vector."
        )
    rule = type(experiment.rule(sizes[-1])).__name__
    record = {"format": FORMAT, "kind": "convergence", "seed": common.seed, "sizes": sizes}
    record |= {
        "realisations": settings.realisations,
        "reference": reference,
        "reference_error": blur,
    }
    record |= {"rule": rule, "rule_error": rule_errors, "methods": methods, "warnings": warnings}
    rows = [("M", *(f"{name} RMSE (std)" for name in methods), f"error of {rule}")]
    for k, size in enumerate(sizes):
        cells = (f"{one['rmse'][k]:.2e} ({one['std'][k]:.1e})" for one in methods.values())
        rows.append((str(size), *cells, f"{rule_errors[k]:.1e}"))
    rows.append(("slope", *(f"{one['slope']:.2f}" for one in methods.values()), ""))
    facts = [
        ("", ""),
        ("reference entropy", f"{reference:.14g}" + (f" ± {blur:.1g}" if blur else "")),
    ]
    figure, (ax,) = panels(6.4)
    convergence(sizes, methods, ax).set_title(literal(Path(settings.problem).name))
    finish(common, record, [rows, facts], warnings, {"convergence.png": as_png(figure)})
