"""Rows of text cells from delimited files and workbooks, and the numbers that they spell."""

import csv
import datetime
import io
import re
import warnings
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from .._base.arrays import Host
from .._base.files import check_file, read_text
from .._problem.table import check_size, listed

MAX_BYTES = 2**30
_SPREADSHEET_CELLS = 5_000_000
_MISSING = re.compile(r"|nan|na|n/a|null|none|#n/a|#num!|#div/0!|#value!|\*+|-", re.IGNORECASE)
# Fortran writes 1.0D+03, and drops the letter from 1.0-100.
_FORTRAN = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+))[dD]([+-]?\d+)|([+-]?\d*\.\d+)([+-]\d{3})")
_COMMA_NUMBER = re.compile(r"[+-]?\d*,\d+([eEdD][+-]?\d+)?")
_POINT_NUMBER = re.compile(r"[+-]?\d*\.\d+([eEdD][+-]?\d+)?")
_THOUSANDS = {mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+") for mark in ",."}


def read_rows(
    path: Path, sheet: str | None = None, encoding: str | None = None
) -> tuple[list[list[str]], str]:
    """The rows that hold anything, with trimmed cells, and the separator."""
    if path.suffix.lower() in (".xlsx", ".xlsm"):
        rows, separator = _workbook_rows(path, sheet), ","
    elif path.suffix.lower() in (".xls", ".ods", ".pkl", ".pickle", ".jcb", ".zip", ".gz"):
        raise ValueError(f"{path.suffix} files are not read. Save {path} as CSV, xlsx or Parquet.")
    else:
        rows, separator = _text_rows(path, encoding)
    if not (rows := [row for row in rows if any(row)]):
        raise ValueError(f"{path} is empty. Give a table with a row for each run.")
    return rows, separator


def _split(text: str, separator: str) -> Any:
    if separator == " ":
        return (line.split() for line in text.split("\n"))
    return csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True, strict=False)


def _text_rows(path: Path, encoding: str | None) -> tuple[list[list[str]], str]:
    text = read_text(path, MAX_BYTES, encoding)
    if stated := re.match(r'"?sep=(.)"?\n', text):
        text, separator = text[stated.end() :], stated[1]
    else:
        # The last lines are data, whatever titles stand above. A comma may be a decimal mark, so
        # the other separators come first.
        lines = [line for line in text[-(2**22) :].split("\n") if line.strip()][-9:]
        lines = [re.sub(r'"[^"]*"', "x", line) for line in lines]
        common = (mark for mark in "\t;|," if 2 * sum(mark in line for line in lines) > len(lines))
        spaced = 2 * sum(len(line.split()) > 1 for line in lines) > len(lines)
        separator = next(common, " " if spaced else ",")
    check_size(text.count(separator) * (separator != " "))
    try:
        return [list(map(str.strip, row)) for row in _split(text, separator)], separator
    except csv.Error as error:
        raise ValueError(f"{path} is not a table ({error}). Look for an unclosed quote.") from None


def _workbook_rows(path: Path, sheet: str | None) -> list[list[str]]:
    import openpyxl

    def spell(cell: Any) -> str:
        if isinstance(cell, datetime.datetime) and cell.time() == datetime.time():
            return cell.date().isoformat()
        return "" if cell is None else str(cell).strip()

    check_file(path, MAX_BYTES)
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(part.file_size for part in archive.infolist()) > MAX_BYTES:
                raise ValueError(f"{path} unpacks to more than 1 GiB. Save it as CSV or Parquet.")
        with warnings.catch_warnings(action="ignore"):
            book = openpyxl.load_workbook(path, read_only=True, data_only=True)
    except (zipfile.BadZipFile, KeyError, SyntaxError) as error:
        raise ValueError(f"{path} is not an xlsx workbook ({error}). Save it again.") from None
    try:
        filled, cells = {}, 0
        for page in (page for page in book.worksheets if sheet in (None, page.title)):
            page.reset_dimensions()
            rows = []
            for row in page.iter_rows(values_only=True):
                if (cells := cells + len(row)) > _SPREADSHEET_CELLS:
                    raise ValueError(
                        f"{path} has over {_SPREADSHEET_CELLS:,} cells. Save it as CSV."
                    )
                rows.append([spell(cell) for cell in row])
            # A sheet of notes has no block of numbers.
            if sum(any(_POINT_NUMBER.fullmatch(c) or c.isdigit() for c in row) for row in rows) > 1:
                filled[page.title] = rows
        if len(filled) != 1:
            raise ValueError(
                f"{path} has the sheets {listed(book.sheetnames)}, and {len(filled)} of those "
                "asked for hold a table. Name one with --sheet, or sheet=."
            )
    finally:
        book.close()
    (rows,) = filled.values()
    width = max(map(len, rows))
    return [row + [""] * (width - len(row)) for row in rows]


def decimal_mark(rows: list[list[str]], separator: str, stated: str | None) -> str:
    """From the cells that can be read one way only."""
    if stated is not None:
        if stated not in (".", ","):
            raise ValueError(f'The decimal mark is "." or ","; got {stated!r}.')
        return stated
    sample = [cell for row in rows[1:][:: len(rows) // 200 + 1] for cell in row[:200]]
    seen: dict[tuple[str, bool], str] = {}
    for cell in sample:
        for mark, pattern in ((".", _POINT_NUMBER), (",", _COMMA_NUMBER)):
            if pattern.fullmatch(cell):
                seen.setdefault((mark, not _THOUSANDS[mark].fullmatch(cell)), cell)
    certain = [mark for mark, clear in seen if clear]
    if len(certain) == 1:
        return certain[0]
    doubtful = [cell for (mark, _), cell in seen.items() if mark == "," or separator == ";"]
    if doubtful and not (separator == ";" and list(seen) == [(",", False)]):
        raise ValueError(
            f"It is not clear whether {listed(seen.values())} mark decimals or thousands. "
            'State the decimal mark with --decimal, or decimal="," or ".".'
        )
    return "," if doubtful else "."


def number(cell: str, decimal: str) -> float | None:
    """NaN for a cell that marks a missing value, and None for words."""
    if _MISSING.fullmatch(cell):
        return np.nan
    cell = cell.replace("\u2212", "-").removeprefix("'")
    whole, mark, fraction = cell.partition(decimal)
    other = "," if decimal == "." else "."
    if _THOUSANDS[other].fullmatch(grouped := re.sub("[ \xa0\u202f'’]", other, whole)):
        whole = grouped.replace(other, "")
    if other in whole or "_" in cell:
        return None
    cell = whole + "." * bool(mark) + fraction
    if fortran := _FORTRAN.fullmatch(cell):
        cell = "e".join(filter(None, fortran.groups()))
    try:
        return float(cell)
    except ValueError:
        return None


def numbers(cells: Any, decimal: str) -> tuple[Host, bool]:
    """The values of a column, NaN where there is none, and whether any cell holds words."""
    joined = "\n".join(cells)
    if "_" not in joined and (decimal == "." or "." not in joined):
        try:
            plain = cells if decimal == "." else [cell.replace(",", ".") for cell in cells]
            return np.array(plain, float), False
        except ValueError:
            pass
    parsed = [number(cell, decimal) for cell in cells]
    return np.array(parsed, float), None in parsed
