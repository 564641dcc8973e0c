"""The numbers that text spells, in the ways that people and programs write them."""

import re
from collections.abc import Iterable, Sequence
from typing import Any

from .._base.text import listed

# R, Excel, SAS, Fortran's overflow and the C library of Windows each have their own.
MISSING_WORD = re.compile(
    r"na|n/a|n\.a\.|<na>|null|none|missing|[-.?–—]|--|\*+|-?nan\(\w*\)|-?1\.#(qnan|ind|inf)\d*"
    r"|#(n/a|num!|div/0!|value!|ref!)",
    re.IGNORECASE,
)
# A reading that is no plain number: past a detection limit, or with a unit or a flag beside it.
NUMBER_LIKE = re.compile(
    r"[<>≤≥~≈].*|n\.?d\.?|bdl|blq|bql|lod|loq"
    r"|[-+($€£]*\d+([.,]\d{3})*[.,]\d+(e[-+]?\d+)?( ?[^\d_.].*)?"
    r"|[-+]?\d+ ?%",
    re.IGNORECASE,
)
# Fortran writes 1.0D+03, and drops the letter from 1.0-100.
_FORTRAN = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+))[dD]([+-]?\d+)|([+-]?\d*\.\d+)([+-]\d{3})")
FRACTION = {mark: re.compile(rf"[+\-−]?\d*\{mark}\d+([eEdD][+-]?\d+)?") for mark in ",."}
_THOUSANDS = {mark: re.compile(rf"[+\-−]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+") for mark in ",."}
_BOTH_MARKS = re.compile(r"[+\-−]?[1-9]\d{0,2}(?:([.,])\d{3})+(?!\1)([.,])\d+")
_STARTS_A_NUMBER = frozenset("0123456789+-−.,'")
_SPACERS = re.compile("[ \xa0\u202f'’]")


def number(cell: str, decimal: str | None) -> float | None:
    """None for words. While the `decimal` mark is not known, no comma is read either way."""
    if cell[:1] not in _STARTS_A_NUMBER or "_" in cell:
        return float(cell) if cell.lower() in ("nan", "inf", "infinity") else None
    cell = cell.replace("−", "-").removeprefix("'")
    whole, mark, fraction = cell.partition(decimal or ".")
    other = "." if decimal == "," else ","
    is_grouped = _THOUSANDS[other].fullmatch(grouped := _SPACERS.sub(other, whole))
    if is_grouped and (decimal or other not in whole):
        whole = grouped.replace(other, "")
    if other in whole:
        return None
    cell = f"{whole}.{fraction}" if mark else whole
    if fortran := _FORTRAN.fullmatch(cell):
        cell = "e".join(filter(None, fortran.groups()))
    try:
        return float(cell)
    except ValueError:
        return None


def is_number(cell: Any) -> bool:
    """Under either decimal mark."""
    if not isinstance(cell, str):
        return isinstance(cell, int | float)
    return any(number(cell.strip(), mark) is not None for mark in ".,")


def evident_mark(rows: Iterable[Sequence[Any]]) -> str | None:
    """The decimal mark, if cells that can be read one way only agree on it."""
    marks = set()
    for cell in (cell.strip() for row in rows for cell in row if isinstance(cell, str)):
        if both := _BOTH_MARKS.fullmatch(cell):
            marks.add(both[2])
        marks |= {
            m for m in ".," if FRACTION[m].fullmatch(cell) and not _THOUSANDS[m].fullmatch(cell)
        }
    return marks.pop() if len(marks) == 1 else None


def decimal_mark(rows: Sequence[Sequence[Any]], separator: str) -> str | None:
    """From a sample of rows. None if none of them has a mark; an error if it could be either."""
    if mark := evident_mark(rows):
        return mark
    texts = [
        (k, cell.strip()) for row in rows for k, cell in enumerate(row) if isinstance(cell, str)
    ]
    commas, points = ([(k, c) for k, c in texts if FRACTION[m].fullmatch(c)] for m in ",.")
    if not commas and (separator != ";" or not points):
        return "." if points else None
    # Semicolons are what a spreadsheet writes where commas are decimal. But 800 beside 1,200 is
    # not.
    columns = {k for k, _ in commas}
    has_hundreds = any(k in columns and len(cell) == 3 and cell.isdigit() for k, cell in texts)
    if separator == ";" and not points and not has_hundreds:
        return ","
    examples = [cell for _, cell in (*commas[:1], *points[:1])]
    raise ValueError(
        f"It is not clear whether the marks in {listed(examples)} are for decimals or thousands. "
        'State the decimal mark with --decimal, or decimal="," or ".".'
    )
