"""Covariances of named quantities: from PEST's uncertainty files, or from a matrix."""

import shlex
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..._base.arrays import Host
from ..._base.files import read_text
from ..._base.text import fold, listed
from ..tables import pest
from ..tables.reading import MAX_BYTES, Reading
from .matrices import check_distinct, check_finite, numbers_in, places_of, read_matrix

# Text keeps about six digits, and so a symmetric matrix may come back with so much asymmetry.
_ASYMMETRY = 1e-5
_KEYS = ("file", "variance_multiplier", "first_parameter", "last_parameter", "parameter_list_file")


class Block(NamedTuple):
    """Quantities that are independent of all others: their variances, or their covariance."""

    path: Path
    names: list[str]
    values: Host

    def of(self, kept: Sequence[int]) -> "Block":
        names = [self.names[k] for k in kept]
        return Block(self.path, names, self.values[np.ix_(*[kept] * self.values.ndim)])

    def root(self) -> Host:
        """The stds, or the Cholesky factor."""
        variances = self.values if self.values.ndim == 1 else self.values.diagonal()
        for k in np.flatnonzero(~((variances > 0) & (variances < np.inf)))[:1]:
            raise ValueError(
                f"{self.path} is not positive definite: the variance of {self.names[k]!r} is "
                f"{variances[k]:g}. Give it a positive one, or fix it in the control file."
            )
        if self.values.ndim == 1:
            return np.sqrt(variances)
        from scipy.linalg import lapack

        check_finite(self.path, self.values, self.names, self.names)
        correlation = self.values / (stds := np.sqrt(variances)) / stds[:, None]
        for row, column in np.argwhere(np.abs(correlation - correlation.T) > _ASYMMETRY)[:1]:
            raise ValueError(
                f"{self.path} is not symmetric at {self.names[row]!r} and {self.names[column]!r}. "
                "Give the full covariance matrix."
            )
        root, failed = lapack.dpotrf(correlation, lower=True)
        if failed:
            raise ValueError(
                f"{self.path} is not positive definite: given those before it, no variance is left "
                f"to {self.names[failed - 1]!r}. Check that correlations lie in (-1, 1), or add a "
                "small nugget to the diagonal."
            )
        return stds[:, None] * root


def slopes_under(
    blocks: Sequence[Block], jacobian: Host, parameters: Sequence[str], path: Path
) -> Host:
    """J R, where R Rᵀ is the prior's covariance, in the place of J. Other names are summed out."""
    stated = [name for block in blocks for name in block.names]
    check_distinct(stated, f"{path} has more than one entry")
    places_of(parameters, stated, f"{path} has no prior for", "Give both the same names")
    places = {fold(name): k for k, name in enumerate(parameters)}
    for block in blocks:
        block = block.of([k for k, name in enumerate(block.names) if fold(name) in places])
        if columns := [places[fold(name)] for name in block.names]:
            own, root = jacobian[:, columns], block.root()
            jacobian[:, columns] = own * root if root.ndim == 1 else own @ root
    return jacobian


def read_covariance(
    path: Path, reading: Reading, names: list[str] | None, renames: bool = False
) -> Block:
    """`names` serve if the file has none, or if it `renames`."""
    matrix = read_matrix(path, Reading(encoding=reading.encoding, decimal=reading.decimal))
    values, own = matrix.values, None if renames else matrix.columns or matrix.rows
    if len(set(values.shape)) > 1 or (own is None and len(values) != len(names or ())):
        raise ValueError(
            f"{path} has the shape {values.shape}. Give a square covariance matrix"
            + (
                f" of the {len(names):,} that it is for."
                if names and own is None
                else ", with names."
            )
        )
    if own is not None and matrix.rows not in (None, own):
        lacks, remedy = f"{path} has no row for", "Name its rows as its columns"
        values = values[places_of(own, matrix.rows or [], lacks, remedy)]
    return Block(path, own or names or [], values)


def _blocks_in(path: Path, encoding: str | None) -> Iterator[tuple[str, list[tuple[str, str]]]]:
    """Each kind, with its lines of a key and a value."""
    kind, lines = None, list[tuple[str, str]]()
    for number, line in pest.lines_of(path, encoding):
        try:
            cells = (
                [own.strip("'\"") for own in shlex.split(line, posix=False)]
                if "'" in line or '"' in line
                else line.split()
            )
        except ValueError:
            cells = []
        if len(cells) != 2 or (kind is None and cells[0].lower() != "start"):
            wanted = "a name and a value" if kind else "START and the kind of a block"
            raise ValueError(f"{path}, line {number}: give {wanted}; got {line.strip()!r:.60}.")
        if kind is None:
            kind, lines = cells[1].lower(), []
        elif [own.lower() for own in cells] == ["end", kind]:
            yield kind, lines
            kind = None
        else:
            lines.append((cells[0], cells[1]))
    if kind:
        raise ValueError(f"{path} is cut short: END {kind.upper():.40} is missing. Write it again.")


def _number(path: Path, key: str, text: str) -> float:
    try:
        (value,) = numbers_in(text)
    except ValueError:
        value = np.nan
    if not 0 <= value < np.inf:
        raise ValueError(f"{path}: {key!r:.60} needs a positive number; got {text!r:.40}.")
    return float(value)


def _matrix_block(path: Path, keys: dict[str, str], order: list[str], reading: Reading) -> Block:
    if set(keys) - set(_KEYS) or "file" not in keys:
        raise ValueError(
            f"{path}: a COVARIANCE_MATRIX has {listed(keys)}. It needs 'file', and may have "
            f"{listed(_KEYS[1:])}."
        )
    names = None
    if "parameter_list_file" in keys:
        listing = pest.beside(path, keys["parameter_list_file"])
        names = [line.split()[0] for _, line in pest.lines_of(listing, reading.encoding)]
    elif ends := [keys[key] for key in ("first_parameter", "last_parameter") if key in keys]:
        found = places_of(ends, order, f"The model of {path} has no parameter", "Correct the name")
        names = order[found[0] : found[-1] + 1]
    block = read_covariance(pest.beside(path, keys["file"]), reading, names, names is not None)
    factor = _number(path, "variance_multiplier", keys.get("variance_multiplier", "1"))
    return block._replace(values=factor * block.values)


def is_uncertainty_file(path: Path, reading: Reading) -> bool:
    if path.suffix.lower() != ".txt":
        return path.suffix.lower() == ".unc"
    return "standard_deviation" in read_text(path, MAX_BYTES, reading.encoding)[:4096].lower()


def read_uncertainties(path: Path, order: list[str], reading: Reading) -> list[Block]:
    """`order` is that of all parameters in the control file."""
    blocks = []
    for kind, lines in _blocks_in(path, reading.encoding):
        if kind == "covariance_matrix":
            keys = {key.lower(): value for key, value in lines}
            blocks.append(_matrix_block(path, keys, order, reading))
        elif kind == "standard_deviation":
            stds = [(name, _number(path, name, text)) for name, text in lines]
            factor = np.prod([std for name, std in stds if name.lower() == "std_multiplier"])
            stds = [own for own in stds if own[0].lower() != "std_multiplier"]
            variances = (factor * np.array([std for _, std in stds])) ** 2
            blocks.append(Block(path, [name for name, _ in stds], variances))
        else:
            raise ValueError(
                f"{path} has a block {kind.upper()!r:.40}. A prior has STANDARD_DEVIATION and "
                "COVARIANCE_MATRIX."
            )
    return blocks
