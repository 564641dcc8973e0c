"""A matrix with named rows and columns: PEST's binary or text form, or any table.

PEST's text form has a line of rows, columns and a code; the numbers, row by row; and the names:

    code  2     `* row names`, those, `* column names`, and those
    code  1     `* row and column names`, and those
    code -1     the same, after the diagonal alone
"""

import collections
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..._base.arrays import Host
from ..._base.files import check_file, encoding_of, open_text, read_text
from ..._base.text import fold, listed
from ..._tables.table import FAILED
from ..tables import pest
from ..tables.formats import format_of
from ..tables.reading import MAX_BYTES, Reading
from ..tables.runs import read_sheet

_HEADER = re.compile(r"\s*(\d+)[\s,]+(\d+)[\s,]+(-1|1|2)\s*\n")
_NAMES = re.compile(r"^\s*\*\s*(?:row and column|row|column) names\s*$", re.I | re.M)
# Fortran may write D for E, and leaves the letter out of an exponent of three digits.
_EXPONENT = re.compile(r"(?<=[\d.])(?:[dD]|(?=[-+]\d{3}))")


class Matrix(NamedTuple):
    """Names are None where the file has none. A diagonal matrix has a vector of `values`."""

    path: Path
    values: Host
    rows: list[str] | None
    columns: list[str] | None


def numbers_in(text: str) -> Host:
    """Raises a `ValueError` at anything else."""
    try:
        return np.array(text.replace(",", " ").split(), float)
    except ValueError:
        return np.array(_EXPONENT.sub("e", text).replace(",", " ").split(), float)


def _from_text(path: Path, reading: Reading) -> Matrix | None:
    """None for any other file, and for a table whose first row only looks like the header."""
    try:
        with open_text(path, encoding_of(path, reading.encoding)[0]) as file:
            header = _HEADER.match(file.read(200))
    except ValueError:
        return None
    if header is None:
        return None
    rows, columns, code = map(int, header.groups())
    body, *lists = _NAMES.split(read_text(path, MAX_BYTES, reading.encoding)[header.end() :])
    if not lists and {len(line.replace(",", " ").split()) for line in body.splitlines()} <= {0, 3}:
        return None
    shape, names = (rows,) if code < 0 else (rows, columns), [own.split() for own in lists]
    names *= 1 if code == 2 else 2
    try:
        values = numbers_in(body)
    except ValueError as error:
        raise ValueError(f"{path} has other text among its numbers ({error!s:.80}).") from None
    if values.size != np.prod(shape) or [*map(len, names)] != [rows, columns]:
        raise ValueError(
            f"{path} is cut short, or damaged: it states {rows:,} by {columns:,}, and has "
            f"{values.size:,} numbers and {len(' '.join(lists).split()):,} names. Write it again."
        )
    return Matrix(path, values.reshape(shape), *names)


def _from_table(path: Path, reading: Reading) -> Matrix:
    """The first column of words, or without a heading, names the rows. Later ones are left out."""
    sheet = read_sheet(path, reading)
    cells, is_aside = sheet.cells, np.array([not str(name).strip() for name in sheet.names])
    is_label = np.asarray(cells.is_word.all(axis=0))
    is_label[0] |= bool(sheet.labels) or is_aside[0]
    rows = cells[:, int(is_label.argmax())].texts() if is_label.any() else None
    kept = np.flatnonzero(~is_label & ~is_aside)
    names = [sheet.names[k] for k in kept]
    is_named = any(isinstance(name, str) for name in names)
    return Matrix(path, cells[:, kept].numbers(), rows, list(map(str, names)) if is_named else None)


def read_matrix(
    path: Path, reading: Reading, is_wanted: Callable[[str], bool] | None = None
) -> Matrix:
    """Rows of a binary file that are not wanted may be left out."""
    check_file(path, MAX_BYTES)
    matrix = _from_text(path, reading)
    if matrix is None and format_of(path) == "pest":
        values, columns, rows = pest.read_binary(
            path, "matrix of PEST", "Have PEST write it again", is_wanted
        )
        matrix = Matrix(path, values, rows, columns)
    if matrix is None:
        matrix = _from_table(path, reading)
    elif reading.transpose:
        matrix = Matrix(path, matrix.values.T, matrix.columns, matrix.rows)
    if not matrix.values.size:
        raise ValueError(f"{path} holds no numbers. Check its separator and layout.")
    for side, names in (("row", matrix.rows), ("column", matrix.columns)):
        check_distinct(names or [], f"{path} has more than one {side}")
    return matrix


def check_distinct(names: Sequence[str], subject: str) -> None:
    counts = collections.Counter(map(fold, names))
    if twice := [name for name, times in counts.items() if times > 1]:
        raise ValueError(f"{subject} named {listed(twice)}. Keep one.")


def check_finite(path: Path, values: Host, rows: Sequence[Any], columns: Sequence[Any]) -> None:
    for row, column in np.argwhere(~((values < FAILED) & (values > -FAILED)))[:1]:
        raise ValueError(
            f"{path} has no usable number for {rows[row]!r} and {columns[column]!r}. Fill it in, "
            "or leave that row out."
        )


def places_of(wanted: Sequence[str], names: Sequence[str], lacks: str, remedy: str) -> list[int]:
    """`lacks` begins the error, as in "FILE has no column for"."""
    places = {fold(name): k for k, name in enumerate(names)}
    if missing := [name for name in wanted if fold(name) not in places]:
        raise ValueError(f"{lacks} {listed(missing, 5)}. It has {listed(names, 5)}. {remedy}.")
    return [places[fold(name)] for name in wanted]
