"""A Jacobian, matched by name with its control file and its prior."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..._base.arrays import Host
from ..._base.text import counted, fold, listed
from ..problem_file import Study
from ..tables import pest
from ..tables.reading import Reading
from .control import Control
from .covariances import is_uncertainty_file, read_covariance, read_uncertainties, slopes_under
from .matrices import Matrix, places_of, read_matrix


class Jacobian(NamedTuple):
    """`facts` say what was read."""

    path: Path
    values: Host
    rows: list[str]
    # None for columns without names.
    parameters: list[str] | None
    facts: list[str]

    @staticmethod
    def read(path: Path, control: Control | None, reading: Reading) -> "Jacobian":
        """With a control file, its observations by its adjustable parameters."""
        equations = set(map(fold, control.equations if control else ()))
        matrix = read_matrix(path, reading, lambda name: fold(name) not in equations)
        if matrix.values.ndim == 1:
            raise ValueError(f"{path} is a diagonal matrix, and no Jacobian. Is it the --prior?")
        if control is not None:
            return _matched(matrix, control)
        rows = matrix.rows or list(map(str, range(len(matrix.values))))
        facts = ["Its rows have no names, and go by their index, from 0."] * (not matrix.rows)
        return Jacobian(path, np.array(matrix.values), rows, matrix.columns, facts)

    def under(
        self, prior: Path | None, control: Control | None, reading: Reading
    ) -> tuple[Host, str]:
        """The slopes in standard normal latents, and where the prior is from."""
        if prior is None and control is not None and control.options.get("parcov"):
            prior = pest.beside(control.path, control.options["parcov"])
        if prior is not None and prior.suffix.lower() == ".toml":
            return self._under_a_problem_file(prior), str(prior)
        names = self.parameters or [f"x{k}" for k in range(self.values.shape[1])]
        if prior is None:
            if control is None:
                raise ValueError(
                    "A Jacobian needs the prior of its parameters. Give their PEST control file, "
                    "or --prior: a .unc, a covariance matrix, or a .toml of [[parameters]]."
                )
            source = f"the bounds, taken as {control.sigma_range:g} stds apart"
            source += ", or standard_deviation" * bool(np.isfinite(control.parameters.stds).any())
            return slopes_under([control.prior()], self.values, names, control.path), source
        if is_uncertainty_file(prior, reading):
            order = control.parameters.names if control else names
            blocks = read_uncertainties(prior, order, reading)
        else:
            blocks = [read_covariance(prior, reading, names)]
        if self.parameters is None:
            names = self._by_position([name for block in blocks for name in block.names], prior)
        return slopes_under(blocks, self.values, names, prior), str(prior)

    def _by_position(self, names: list[str], prior: Path) -> list[str]:
        if len(names) != self.values.shape[1]:
            raise ValueError(
                f"{self.path} has {self.values.shape[1]:,} columns without names, and {prior} has "
                f"{len(names):,} parameters. Give a column for each, or --transpose."
            )
        return names

    def _under_a_problem_file(self, path: Path) -> Host:
        names, prior, _ = Study.read(path).named_prior()
        own = self.parameters or self._by_position(names, path)
        values = np.zeros((len(self.values), len(names)))
        values[:, places_of(own, names, f"{path} has no prior for", "Add it")] = self.values
        if (slopes := prior._slopes_of(values)) is None:
            raise ValueError(
                f'{path}: with a Jacobian every parameter is of kind = "normal". If a derivative '
                "is by a logarithm, state the prior of that logarithm."
            )
        return slopes


def _matched(matrix: Matrix, control: Control) -> Jacobian:
    path, pst, observations = matrix.path, control.path, control.observations.names
    free = control.parameters_that_are("none", "log")
    if not free:
        raise ValueError(
            f"All parameters of {pst} are fixed or tied. Free those that are uncertain."
        )
    sizes = len(observations), len(observations) + len(control.equations)
    if (matrix.rows is None and len(matrix.values) not in sizes) or (
        matrix.columns is None and matrix.values.shape[1] != len(free)
    ):
        raise ValueError(
            f"{path} has the shape {matrix.values.shape} and lacks names, and {pst} has "
            f"{sizes[0]:,} observations and {len(free):,} adjustable parameters. Give it a row and "
            "a column for each, in that order."
        )
    rows, columns = matrix.rows or observations, matrix.columns or free
    remedy = f"Give the Jacobian that PEST wrote for {pst.name}"
    kept = (
        places_of(observations, rows, f"{path} has no row for the observation", remedy),
        places_of(free, columns, f"{path} has no column for the adjustable parameter", remedy),
    )
    tied, known = (
        set(map(fold, own))
        for own in (control.parameters_that_are("tied"), control.parameters.names)
    )
    if strangers := [name for name in columns if fold(name) not in known]:
        raise ValueError(
            f"{path} has columns for {listed(strangers, 5)}, which {pst} lacks. {remedy}, or list "
            "them there: as fixed, if they are known."
        )
    if since := [name for name in columns if fold(name) in tied]:
        raise ValueError(
            f"{listed(since, 5)} are tied in {pst}, and have columns of their own in {path}. "
            f"{remedy}, or adapt this one with JCO2JCO."
        )
    counts = {own: len(control.parameters_that_are(own)) for own in ("log", "fixed", "tied")}
    facts = [
        f"Log-transformed: {counts['log']:,}. Left out as fixed: {counts['fixed']:,}; as tied to "
        f"another: {counts['tied']:,}."
    ]
    if control.equations:
        facts.append(
            f"{counted(len(control.equations), 'equation')} of prior information left out, since "
            "the prior stands for them."
        )
    return Jacobian(path, matrix.values[np.ix_(*kept)], observations, free, facts)
