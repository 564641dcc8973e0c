"""A table of simulator runs: members by named measurements."""

import collections
import dataclasses
import difflib
import fnmatch
import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from .._base.arrays import Host
from .._base.text import fold

MAX_CELLS = 50_000_000
# PEST writes -1e30 and lower for a failed run.
_FAILED = 9.9e29
_DOUBLE = float(np.finfo(float).eps)
_LABEL_NAME = re.compile(
    r"(real(i[sz]ation)?|member|run|sample|ens(emble)?|sim(ulation)?|row)s?"
    r"([ _.-]?(name|id|no|nr|num|number|index|label|#))?\.?"
    r"|id|idx|index|label|name|no\.?|#|unnamed: 0|__index_level_\d+__",
    re.IGNORECASE,
)
_REPLICATE_LABEL = re.compile(r"rep(\d+)_\d+", re.IGNORECASE)


@dataclasses.dataclass(frozen=True, eq=False)
class Table:
    """`values` is (members, measurements); `notes` say what was set aside in reading it."""

    values: Host
    names: tuple[Any, ...]
    members: tuple[str, ...]
    replicates: Host | None = None
    notes: tuple[str, ...] = ()
    # The relative rounding of the values as they were given.
    _eps: float = _DOUBLE

    def find(self, wanted: Any, role: str) -> list[int]:
        """The columns for names in any letter case, patterns such as `"h0*"`, or indices."""
        return find_names(self.names, wanted, role)

    def failed(self) -> Host:
        sound = (self.values < _FAILED) & (self.values > -_FAILED)
        return ~np.asarray(sound.all(axis=1))

    def describe_failed(self) -> str:
        rows = np.flatnonzero(self.failed())
        column = self.names[int(np.argmin(np.abs(self.values[rows[0]]) < _FAILED))]
        return (
            f"{len(rows)} of {len(self.values)} runs failed (empty, NaN or -1e30): member "
            f"{listed(self.members[row] for row in rows)}; the first in column {column!r}"
        )

    def without_failed(self) -> "Table":
        if not (failed := self.failed()).any():
            return self
        return Table(
            self.values[~failed],
            self.names,
            tuple(label for label, bad in zip(self.members, failed, strict=True) if not bad),
            None if self.replicates is None else self.replicates[~failed],
            (*self.notes, f"{self.describe_failed()}. They were dropped."),
            self._eps,
        )


def listed(items: Iterable[Any], most: int = 8) -> str:
    shown = [repr(item) for item in items]
    return ", ".join(shown[:most]) + (f" and {len(shown) - most} more" if len(shown) > most else "")


def find_names(names: Sequence[Any], wanted: Any, role: str) -> list[int]:
    folded = [fold(name) for name in names]
    places = collections.defaultdict(list)
    for index, name in enumerate(folded):
        places[name].append(index)
    found: list[int] = []
    for item in [wanted] if isinstance(wanted, str | int | np.integer) else wanted:
        if isinstance(item, int | np.integer) and not isinstance(item, bool):
            if not -len(names) <= item < len(names):
                raise ValueError(f"{role} has the index {item}; there are {len(names)} columns.")
            found.append(int(item) % len(names))
            continue
        pattern = fold(item)
        hits = places.get(pattern) or [
            k for k, n in enumerate(folded) if fnmatch.fnmatchcase(n, pattern)
        ]
        if not hits:
            near = difflib.get_close_matches(pattern, folded, 3)
            hint = f"Did you mean {listed(near)}?" if near else f"The names are {listed(names)}."
            raise ValueError(f"{role}: nothing is named {str(item)!r}. {hint}")
        found += [k for k in hits if names[k] == item] or hits
    return list(dict.fromkeys(found))


def check_size(cells: int) -> None:
    if cells > MAX_CELLS:
        raise ValueError(
            f"The table has {cells:,} cells, and the limit is {MAX_CELLS:,}. "
            "Keep fewer members or columns."
        )


def _counts_members(column: Host, first: bool) -> bool:
    """Distinct whole numbers that fill their range, or that rise down the first column."""
    numbers = column[np.isfinite(column)]
    if len(numbers) < max(len(column) - 1, 3) or np.any(numbers % 1):
        return False
    if len(np.unique(numbers)) < len(numbers):
        return False
    if len(numbers) < 8:
        return first and numbers[0] in (0, 1) and bool(np.all(np.diff(numbers) == 1))
    return np.ptp(numbers) < 1.5 * len(numbers) or (first and bool(np.all(np.diff(numbers) > 0)))


def assemble(names: Sequence[Any], values: Host, text: dict[int, list[str]]) -> Table:
    """Tell measurements from labels. `text` has the cells of each column that holds any words."""
    check_size(values.size)
    members, replicates, kept, notes = None, None, [], []
    for k, name in enumerate(names):
        column, title = values[:, k], str(name).strip()
        named = bool(_LABEL_NAME.fullmatch(title)) or (title == "" and k == 0)
        words = k in text and np.isnan(column).mean() > 0.5
        if fold(title) == "replicate":
            replicates = np.unique(text.get(k, column), return_inverse=True)[1]
        elif named or words or _counts_members(column, k == 0):
            members = members or text.get(k) or [f"{value:.15g}" for value in column]
            if not named and (k or not words):
                notes.append(
                    f"Column {name!r} holds labels or member numbers, so is not a measurement."
                )
        elif k in text:
            row = next(r for r, cell in enumerate(text[k]) if cell and np.isnan(column[r]))
            raise ValueError(
                f"Column {name!r} has {text[k][row]!r:.40} in data row {row + 1}, which is not a "
                "number. Correct it, or leave the cell empty if that run failed."
            )
        elif np.isnan(column).all():
            notes += [f"Column {name!r} is empty, and was left out."] * bool(title)
        elif title == "":
            raise ValueError(f"Column {k + 1} has numbers and no name. Name it or remove it.")
        else:
            kept.append(k)
    if not kept or not len(values):
        raise ValueError(
            "The table has no columns of measurements. Check its separator and layout."
        )
    if twice := [
        n for n, times in collections.Counter(names[k] for k in kept).items() if times > 1
    ]:
        raise ValueError(f"More than one column is named {listed(twice)}. Rename them.")
    members = members or [str(row + 1) for row in range(len(values))]
    marks = [_REPLICATE_LABEL.fullmatch(label) for label in members]
    if replicates is None and all(marks):
        replicates = np.array([int(mark[1]) for mark in marks if mark])
    values = values if len(kept) == len(names) else values[:, kept]
    return Table(values, tuple(names[k] for k in kept), tuple(members), replicates, tuple(notes))


def from_columns(names: Sequence[Any], columns: Sequence[Any]) -> Table:
    check_size(len(columns) * len(columns[0]) if columns else 0)
    values, text = np.empty((len(columns[0]) if columns else 0, len(columns))), {}
    for k, column in enumerate(map(np.asarray, columns)):
        try:
            values[:, k] = column.astype(str if column.dtype.kind in "mM" else column.dtype)
        except (TypeError, ValueError):
            values[:, k] = [_number(cell) for cell in column]
            text[k] = [str(cell) for cell in column]
    return with_precision(assemble(names, values, text), columns)


def with_precision(table: Table, arrays: Sequence[Any]) -> Table:
    kinds = {np.asarray(array).dtype for array in arrays}
    eps = max((float(np.finfo(kind).eps) for kind in kinds if kind.kind == "f"), default=0)
    return dataclasses.replace(table, _eps=max(eps, _DOUBLE))


def _number(cell: Any) -> float:
    try:
        return float(cell)
    except (TypeError, ValueError):
        return np.nan


def as_table(outputs: Any) -> Table:
    """From a `Table`, a data frame or an array; refuses failed runs."""
    if isinstance(outputs, Table):
        table = outputs
    elif hasattr(outputs, "columns"):
        names = list(getattr(outputs, "column_names", outputs.columns))
        if len(set(names)) < len(names):
            raise ValueError("Two columns of the data frame share a name. Rename one.")
        columns = [outputs[name] for name in names]
        if hasattr(outputs, "iloc"):
            names, columns = ["index", *names], [outputs.index.map(str), *columns]
        table = from_columns(names, columns)
    else:
        check_size(np.size(outputs))
        values = np.asarray(outputs, float)
        if values.ndim not in (1, 2) or not values.size:
            raise ValueError(f"outputs has shape {values.shape}; give (members, measurements).")
        values = values.reshape(len(values), -1)
        table = Table(values, tuple(range(values.shape[1])), tuple(map(str, range(len(values)))))
        table = with_precision(table, [outputs])
    if table.failed().any():
        raise ValueError(
            f"{table.describe_failed()}. Run them again, or drop them on purpose: --drop-failed, "
            "or read_table(drop_failed=True)."
        )
    if len(table.values) < 2:
        raise ValueError("At least two members are needed, one in each row; hundreds are better.")
    return table
