"""The binary ensembles of PEST++, and the observations of a PEST control file.

A binary file starts with three 32-bit integers, whose signs tell its layout:

    -columns, -rows, entries    (place by column, from 1; value) for each; names of 12 and 20 bytes
    columns, rows, entries      (row, column, value) for each; names of 200 bytes
    0, -columns, -columns       the lengths of the names, the names, and then row after row, each
                                as the length of its name, its name and its values
"""

import os
import re
from pathlib import Path
from typing import IO

import numpy as np

from ..._base.files import read_text
from ..._tables.cells import Cells, check_size
from ..._tables.columns import Sheet
from .reading import MAX_BYTES, Reading

_BY_PLACE = np.dtype([("place", "<i4"), ("value", "<f8")])
_BY_ROW_AND_COLUMN = np.dtype([("row", "<i4"), ("column", "<i4"), ("value", "<f8")])
_ENTRIES_AT_ONCE = 2**20


class _Damaged(Exception):
    pass


def _take(file: IO[bytes], dtype: str | np.dtype, count: int) -> np.ndarray:
    size = count * np.dtype(dtype).itemsize
    if not 0 <= size <= os.fstat(file.fileno()).st_size - file.tell():
        raise _Damaged
    return np.frombuffer(file.read(size), dtype)


def _names(file: IO[bytes], lengths: list[int]) -> list[str]:
    """In lower case, as PEST++ writes them in its CSV files."""
    raw = (_take(file, "u1", length).tobytes() for length in lengths)
    return [name.strip(b" \0").decode(errors="replace").lower() for name in raw]


def _dense(file: IO[bytes], columns: int) -> tuple[np.ndarray, list[str], list[str]]:
    names, size = (
        _names(file, _take(file, "<i4", columns).tolist()),
        os.fstat(file.fileno()).st_size,
    )
    start, members = file.tell(), list[str]()
    # A label has 200 bytes at most, which bounds the rows from below before any is read.
    check_size((size - start) // (8 * columns + 204) * columns, at_least=True)
    values = np.empty(((size - start) // (8 * columns + 4), columns))
    while file.tell() < size:
        check_size((len(members) + 1) * columns, at_least=True)
        members += _names(file, _take(file, "<i4", 1).tolist())
        values[len(members) - 1] = _take(file, "<f8", columns)
    return values[: len(members)], names, members


def _sparse(file: IO[bytes], header: list[int]) -> tuple[np.ndarray, list[str], list[str]]:
    columns, rows, entries = abs(header[0]), abs(header[1]), header[2]
    dtype, widths = (_BY_PLACE, (12, 20)) if header[0] < 0 else (_BY_ROW_AND_COLUMN, (200, 200))
    size = 12 + entries * dtype.itemsize + columns * widths[0] + rows * widths[1]
    if size != os.fstat(file.fileno()).st_size or entries < 0 or not rows * columns:
        raise _Damaged
    check_size(rows * columns)
    values = np.zeros((rows, columns))
    for start in range(0, entries, _ENTRIES_AT_ONCE):
        part = _take(file, dtype, min(_ENTRIES_AT_ONCE, entries - start))
        if header[0] < 0:
            column, row = np.divmod(part["place"] - 1, rows)
        else:
            column, row = part["column"], part["row"]
        if min(row.min(), column.min()) < 0 or row.max() >= rows or column.max() >= columns:
            raise _Damaged
        values[row, column] = part["value"]
    return values, _names(file, [widths[0]] * columns), _names(file, [widths[1]] * rows)


def read_ensemble(path: Path, reading: Reading) -> Sheet:
    try:
        with path.open("rb") as file:
            header = _take(file, "<i4", 3).tolist()
            is_dense = header[0] == 0 and header[1] == header[2] != 0
            values, names, members = (
                _dense(file, abs(header[1])) if is_dense else _sparse(file, header)
            )
    except _Damaged:
        raise ValueError(
            f"{path} is not a binary ensemble of PEST++, or is cut short. Have PEST++ write CSV, "
            "or save raw numbers by numpy.save."
        ) from None
    notes: tuple[str, ...] = ()
    if path.suffix.lower() == ".jco":
        notes = ("A .jco is mostly a Jacobian, whose rows are observations and no runs.",)
    cells, facts = Cells.of_numbers(values).after_labels(members), ("A binary ensemble of PEST++.",)
    return Sheet(["real_name", *names], cells, 1, facts=facts, notes=notes)


def observations(path: Path, encoding: str | None) -> tuple[list[list[str]], list[Path]]:
    """A control file's rows of name, value, weight and group; and the tables that hold more."""
    rows, files, section = [], [], ""
    for number, line in enumerate(read_text(path, MAX_BYTES // 8, encoding).split("\n"), 1):
        if not (cells := re.sub(r"(^|\s)#.*", "", line).split()) or cells[0].startswith("++"):
            continue
        if cells[0].startswith("*"):
            section = " ".join(" ".join(cells).lower().lstrip("* ").split())
        elif section == "observation data external":
            files.append(path.parent / cells[0].replace("\\", "/"))
        elif section == "observation data":
            if len(cells) < 4:
                raise ValueError(f"{path}, line {number}: give a name, value, weight and group.")
            rows.append(cells[:4])
    if not rows and not files:
        raise ValueError(f"{path} has no `* observation data`. Give a PEST control file.")
    return rows, files
