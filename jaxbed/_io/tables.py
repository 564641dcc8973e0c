"""Tables of runs, as people save them."""

import dataclasses
import os
import re
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from .._base.arrays import Host
from .._base.files import check_file
from .._problem.table import Table, assemble, check_size, from_columns, listed, with_precision
from .cells import MAX_BYTES, decimal_mark, number, numbers, read_rows

_SUMMARY = re.compile(
    r"(sub|grand )?(total|sum|mean|average|avg|std|stdev|min|max|median)s?[.:]?", re.I
)


def read_table(
    path: str | os.PathLike[str],
    *,
    transpose: bool = False,
    drop_failed: bool = False,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> Table:
    """Read runs by measurements from CSV, TSV, xlsx, `.npy`, `.npz` or Parquet.

    The result has `values`, `names`, `members` and `replicates`, and goes to `select` or
    `eig_from_outputs` as it is. `transpose` is for members in columns. `sheet` names a sheet of a
    workbook or an array of an `.npz`. Unnamed columns are named by their index, from 0.
    """
    path = Path(path)
    if path.suffix.lower() in (".npy", ".npz"):
        table = _from_arrays(path, sheet, transpose)
    elif path.suffix.lower() in (".parquet", ".pq"):
        table = _from_parquet(path, transpose)
    else:
        rows, separator = read_rows(path, sheet, encoding)
        table = _from_rows(path, rows, decimal_mark(rows, separator, decimal), transpose)
        if encoding is None and (odd := _in_a_code_page(path, table)):
            note = f"The file is not UTF-8. If {odd!r} is misread, name its code page: --encoding."
            table = dataclasses.replace(table, notes=(*table.notes, note))
    return table.without_failed() if drop_failed else table


def _in_a_code_page(path: Path, table: Table) -> str | None:
    """A name that was read as Windows-1252, which is a guess."""
    odd = next((name for name in map(str, table.names) if not name.isascii()), None)
    return odd if odd and odd.encode("cp1252", "replace") in path.read_bytes() else None


def _filled(row: list[str]) -> int:
    return sum(map(bool, row))


def without_titles(rows: list[list[str]]) -> tuple[list[list[str]], tuple[str, ...]]:
    """Titles, comments and footnotes fill too few cells to be rows of the table."""
    width = int(np.median([_filled(row) for row in rows[len(rows) // 2 :]]))

    def is_title(row: list[str]) -> bool:
        words = all(number(cell, ".") is None for cell in row[:1] if cell)
        return words and (2 * _filled(row) < width or (_filled(row) == 1 < width and bool(row[0])))

    start = next(k for k, row in enumerate(rows) if not is_title(row))
    body = [row for row in rows[start + 1 :] if not row[0].startswith("#") or _filled(row) >= width]
    notes = []
    # A lone label at the end may be a failed run, so only a sentence counts as a footnote.
    while body and is_title(body[-1]) and len(body[-1][0].split()) > 2:
        notes.append(f"The last line, {body.pop()[0]!r:.40}, was taken for a footnote.")
    return [rows[start], *body], tuple(notes)


def _is_header(row: list[str], below: list[str], decimal: str) -> bool:
    """Words above numbers; or a blank corner or whole numbers that rise, above fractions."""
    values, under = ([number(cell, decimal) for cell in cells] for cells in (row, below))
    if any(a is None and b is not None for a, b in zip(values, under, strict=False)):
        return True
    if not row[0] and below[0] and all(row[1:]):
        return True
    rising = all(cell.isdigit() for cell in row) and bool(
        np.all(np.diff(np.array(values, float)) > 0)
    )
    return len(row) > 1 and rising and not all(cell.isdigit() for cell in below)


def _from_rows(path: Path, rows: list[list[str]], decimal: str, transpose: bool) -> Table:
    rows, notes = without_titles(rows)
    if len(rows) < 2:
        raise ValueError(f"{path} has a single row. Give a row for each run.")
    # R leaves out the header's cell above the row names, and NumPy starts a header with "#".
    rows[0] = rows[0][1:] if rows[0][0] == "#" and len(rows[0]) > len(rows[1]) else rows[0]
    rows[0][0] = rows[0][0].removeprefix("# ")
    if len(rows[0]) + 1 == len(rows[1]) and rows[1][-1]:
        rows[0] = ["", *rows[0]]
    width = len(rows[0])
    for k, row in enumerate(rows):
        if any(row[width:]) or (1 < len(row) < width and any(rows[0][len(row) :])):
            raise ValueError(
                f"{path}: row {k + 1} of the table, which starts {row[0]!r:.30}, has {len(row)} "
                f"cells and the first has {width}. Look for a cut file, a stray separator, or "
                "decimal commas in a comma-separated file."
            )
        rows[k] = row if len(row) == width else (row + [""] * width)[:width]
    columns: list[Any] = [column for column in zip(*rows, strict=True) if any(column)]
    if transpose:
        columns = list(zip(*columns, strict=True))
    if len(columns[0]) < 2:
        raise ValueError(f"{path} has a single member. Check whether it should be transposed.")
    first, second = ([column[k] for column in columns] for k in range(2))
    names: list[Any] = list(range(len(columns)))
    if all(number(cell, decimal) is None for cell in first + second):
        raise ValueError(
            f"{path} has two rows of words above its numbers. Keep one row of names, and remove "
            "units or titles."
        )
    if _is_header(first, second, decimal):
        names, columns = list(first), [column[1:] for column in columns]
    if summaries := [cell for cell in columns[0][-4:] if _SUMMARY.fullmatch(cell)]:
        raise ValueError(
            f"{path} ends with the row {listed(summaries)}, which is no run. Remove it."
        )
    values, text = np.empty((len(columns[0]), len(columns))), {}
    for k, column in enumerate(columns):
        values[:, k], words = numbers(column, decimal)
        if words:
            text[k] = list(column)
    table = assemble(names, values, text)
    return dataclasses.replace(table, notes=notes + table.notes)


def _from_arrays(path: Path, wanted: str | None, transpose: bool) -> Table:
    check_file(path, MAX_BYTES)
    try:
        if zipfile.is_zipfile(path):
            with zipfile.ZipFile(path) as archive:
                check_size(sum(part.file_size for part in archive.infolist()) // 8)
            with np.load(path, allow_pickle=False) as stored:
                arrays = dict(stored)
        else:
            arrays = {"": np.load(path, allow_pickle=False, mmap_mode="r")}
    except (ValueError, EOFError, zipfile.BadZipFile) as error:
        raise ValueError(
            f"{path} cannot be read as arrays of numbers; pickled objects are never loaded. "
            f"Save it again with numpy.save. ({error!s:.100})"
        ) from None
    tables = {name: array for name, array in arrays.items() if array.ndim == 2 or array.dtype.names}
    tables = {name: array for name, array in tables.items() if wanted in (None, name)}
    vectors = [len(shape) for shape in {array.shape for array in arrays.values()}] == [1]
    if vectors and not tables and wanted is None:
        return from_columns([name or 0 for name in arrays], list(arrays.values()))
    if len(tables) != 1:
        shapes = ", ".join(f"{name!r} {array.shape}" for name, array in arrays.items())
        raise ValueError(
            f"{path} holds {shapes}. Give one array of two axes, or name it with --sheet."
        )
    (array,) = tables.values()
    if array.dtype.names:
        return from_columns(array.dtype.names, [array[name] for name in array.dtype.names])
    return _from_matrix(path, array.T if transpose else array, arrays.get("names"))


def _from_matrix(path: Path, array: Host, names: Any) -> Table:
    check_size(array.size)
    if array.dtype.kind not in "fiub":
        raise ValueError(f"{path} holds {array.dtype} values. Give real numbers.")
    if names is not None and np.shape(names) != array.shape[1:]:
        raise ValueError(f"{path} has {np.size(names)} names for {array.shape[1]} columns.")
    names = range(array.shape[1]) if names is None else np.asarray(names).astype(str).tolist()
    return with_precision(assemble(names, np.array(array, float), {}), [array])


def _from_parquet(path: Path, transpose: bool) -> Table:
    import pyarrow
    from pyarrow import parquet

    check_file(path, MAX_BYTES)
    try:
        with parquet.ParquetFile(path) as file:
            check_size(file.metadata.num_rows * file.metadata.num_columns)
            stored = file.read()
    except (pyarrow.ArrowException, OSError) as error:
        raise ValueError(f"{path} is not a Parquet file, or is cut short ({error}).") from None
    table = from_columns(stored.column_names, [column.to_numpy() for column in stored.columns])
    return _from_matrix(path, table.values.T, table.members) if transpose else table
