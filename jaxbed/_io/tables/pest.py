"""The binary matrices and ensembles of PEST, and the sections of its control file.

A binary file starts with three 32-bit integers, whose signs tell its layout:

    -columns, -rows, entries    (place by column, from 1; value) for each; names of 12 and 20 bytes
    columns, rows, entries      (row, column, value) for each; names of 200 bytes
    0, -columns, -columns       the lengths of the names, the names, and then row after row, each
                                as the length of its name, its name and its values
"""

import contextlib
import os
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, TypeAlias

import numpy as np

from ..._base.files import read_text
from ..._tables.cells import Cells, check_size
from ..._tables.columns import Sheet
from .reading import MAX_BYTES, Reading

_BY_PLACE = np.dtype([("place", "<i4"), ("value", "<f8")])
_BY_ROW_AND_COLUMN = np.dtype([("row", "<i4"), ("column", "<i4"), ("value", "<f8")])
_ENTRIES_AT_ONCE = 2**20
# Its number, and its cells.
Line: TypeAlias = tuple[int, list[str]]
# The values, the names of the columns, and those of the rows.
Named: TypeAlias = tuple[np.ndarray, list[str], list[str]]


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


def _dense(file: IO[bytes], columns: int) -> Named:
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


def _sparse(file: IO[bytes], header: list[int], is_wanted: Callable[[str], bool] | None) -> Named:
    columns, rows, entries = abs(header[0]), abs(header[1]), header[2]
    dtype, widths = (_BY_PLACE, (12, 20)) if header[0] < 0 else (_BY_ROW_AND_COLUMN, (200, 200))
    size = 12 + entries * dtype.itemsize + columns * widths[0] + rows * widths[1]
    if size != os.fstat(file.fileno()).st_size or entries < 0 or not rows * columns:
        raise _Damaged
    file.seek(12 + entries * dtype.itemsize)
    names, members = _names(file, [widths[0]] * columns), _names(file, [widths[1]] * rows)
    is_kept = np.array([is_wanted is None or is_wanted(name) for name in members])
    check_size(int(is_kept.sum()) * columns)
    values, places = np.zeros((is_kept.sum(), columns)), np.cumsum(is_kept) - 1
    file.seek(12)
    for start in range(0, entries, _ENTRIES_AT_ONCE):
        part = _take(file, dtype, min(_ENTRIES_AT_ONCE, entries - start))
        if header[0] < 0:
            column, row = np.divmod(part["place"] - 1, rows)
        else:
            column, row = part["column"], part["row"]
        if min(row.min(), column.min()) < 0 or row.max() >= rows or column.max() >= columns:
            raise _Damaged
        own = is_kept[row]
        values[places[row[own]], column[own]] = part["value"][own]
    return values, names, [members[k] for k in np.flatnonzero(is_kept)]


def read_binary(
    path: Path, kind: str, remedy: str, is_wanted: Callable[[str], bool] | None = None
) -> Named:
    """A sparse file's rows that are not wanted take no memory: prior information may be most."""
    try:
        with path.open("rb") as file:
            header = _take(file, "<i4", 3).tolist()
            is_dense = header[0] == 0 and header[1] == header[2] != 0
            return _dense(file, abs(header[1])) if is_dense else _sparse(file, header, is_wanted)
    except _Damaged:
        raise ValueError(f"{path} is not a binary {kind}, or is cut short. {remedy}.") from None


def _is_a_jacobian(path: Path, names: list[str], members: list[str]) -> bool:
    """Its rows are the observations beside it, or prior information on its columns."""
    if set(names) <= set(members):
        return True
    with contextlib.suppress(ValueError):
        rows = observations(path.with_suffix(".pst"), None)[0]
        return bool(rows) and {row[0].lower() for row in rows} <= set(members)
    return False


def read_ensemble(path: Path, reading: Reading) -> Sheet:
    remedy = "Have PEST++ write CSV, or save raw numbers by numpy.save"
    values, names, members = read_binary(path, "ensemble of PEST++", remedy)
    if _is_a_jacobian(path, names, members):
        raise ValueError(
            f"{path} is a Jacobian or a covariance, and holds no runs. To choose by a Jacobian: "
            f"jaxbed select {path.with_suffix('.pst')} --jacobian {path}"
        )
    notes: tuple[str, ...] = ()
    if path.suffix.lower() == ".jco" or not any(re.search(r"^\d|=|^base$", own) for own in members):
        notes = ("If its rows are observations and no runs, it is a Jacobian: see --jacobian.",)
    cells, facts = Cells.of_numbers(values).after_labels(members), ("A binary ensemble of PEST++.",)
    return Sheet(["real_name", *names], cells, 1, facts=facts, notes=notes)


def beside(path: Path, name: str) -> Path:
    """A file that `path` names. It may be from Windows, where letter case does not count."""
    found = path.parent
    for part in Path(name.strip("'\"").replace("\\", "/")).parts:
        others = () if (found / part).exists() or not found.is_dir() else sorted(found.iterdir())
        found = next((own for own in others if own.name.lower() == part.lower()), found / part)
    return found


def lines_of(path: Path, encoding: str | None) -> Iterator[tuple[int, str]]:
    """Numbered, and without comments and blank ones."""
    for number, line in enumerate(read_text(path, MAX_BYTES // 8, encoding).split("\n"), 1):
        if (line := re.sub(r"(^|\s)#.*", "", line) if "#" in line else line).strip():
            yield number, line


def sections(path: Path, encoding: str | None) -> dict[str, list[Line]]:
    """By their titles in lower case. The options of PEST++ are under "++"."""
    found: dict[str, list[Line]] = {}
    section = ""
    for number, line in lines_of(path, encoding):
        if (cells := line.split())[0].startswith("*"):
            section = " ".join(line.lower().lstrip("* \t").split())
        else:
            found.setdefault("++" if cells[0].startswith("++") else section, []).append(
                (number, cells)
            )
    return found


def observations(path: Path, encoding: str | None) -> tuple[list[list[str]], list[Path]]:
    """A control file's rows of name, value, weight and group; and the tables that hold more."""
    found = sections(path, encoding)
    rows = found.get("observation data", [])
    files = [beside(path, cells[0]) for _, cells in found.get("observation data external", ())]
    for number in (number for number, cells in rows if len(cells) < 4):
        raise ValueError(f"{path}, line {number}: give a name, value, weight and group.")
    if not rows and not files:
        raise ValueError(f"{path} has no `* observation data`. Give a PEST control file.")
    return [cells[:4] for _, cells in rows], files
