"""A table of simulator runs: members by named measurements."""

import dataclasses
import functools
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from .._base.text import counted, fold, listed, printable
from .cells import Cells
from .names import as_list, find_names

# PEST writes -1e30 and lower for a failed run, and netCDF fills gaps with 1e37.
FAILED = 9.9e29
DOUBLE = float(np.finfo(float).eps)


def _is_sound(values: np.ndarray) -> np.ndarray:
    return (values < FAILED) & (values > -FAILED)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Table:
    """`values` is (members, measurements). `notes` give each guess that was made in reading it.

    `print(table)` says all that was read and set aside.
    """

    values: Float[np.ndarray, "members measurements"]
    names: tuple[Any, ...]
    # One label for each member.
    _labels: Cells
    replicates: Int[np.ndarray, " members"] | None = None
    notes: tuple[str, ...] = ()
    # What was read beyond doubt, such as where the names stood.
    _facts: tuple[str, ...] = ()
    # The relative rounding of the values as they were given.
    _eps: float = DOUBLE
    # By name: why a column cannot be used, and why it is used only if it is asked for.
    _faults: Mapping[Any, str] = dataclasses.field(default_factory=dict)
    _doubts: Mapping[Any, str] = dataclasses.field(default_factory=dict)
    # The columns that are taken for no measurement. Naming one brings it back.
    _aside: Mapping[Any, Cells] = dataclasses.field(default_factory=dict)
    # Whether the labels were read, and not just counted; and of the runs that were dropped,
    # the labels and the rows as they were read.
    _is_labelled: bool = False
    _dropped: tuple[str, ...] = ()
    _dropped_rows: tuple[int, ...] = ()

    @functools.cached_property
    def members(self) -> tuple[str, ...]:
        return tuple(self._labels.texts())

    def __repr__(self) -> str:
        size = f"{counted(len(self.values), 'run')} by {counted(len(self.names), 'column')}"
        lines = [f"{size}: {listed(self.names, 6)}", *self._facts, *self.notes]
        return "\n  ".join(map(printable, lines))

    def find(self, wanted: Any, role: str) -> list[int]:
        """The columns for names in any letter case, patterns such as `"h0*"`, or indices."""
        return find_names(self.names, wanted, role)

    def noting(self, *notes: str) -> "Table":
        return dataclasses.replace(self, notes=(*self.notes, *notes))

    def restoring(self, *wanted: Any) -> "Table":
        """With those columns at its end that were set aside, and are `wanted` by their names."""
        named = {fold(item) for items in wanted for item in as_list(items) if isinstance(item, str)}
        if not (back := [name for name in self._aside if fold(name) in named]):
            return self
        columns = [self._aside[name].numbers() for name in back]
        return dataclasses.replace(
            self,
            values=np.column_stack([self.values, *columns]),
            names=(*self.names, *back),
            notes=tuple(note for note in self.notes if not _is_about(note, back)),
            _aside={name: cells for name, cells in self._aside.items() if name not in back},
        )

    def without_aside(self, wanted: Any) -> list[Any]:
        """`wanted`, less the names of columns that are set aside already."""
        gone = {fold(name) for name in self._aside}
        return [
            item for item in as_list(wanted) if not (isinstance(item, str) and fold(item) in gone)
        ]

    def of_columns(self, kept: Sequence[int]) -> "Table":
        if list(kept) == list(range(len(self.names))):
            return self
        names = tuple(self.names[k] for k in kept)
        return dataclasses.replace(self, values=self.values[:, kept], names=names)

    def of_rows(self, is_kept: Bool[np.ndarray, " members"]) -> "Table":
        return dataclasses.replace(
            self,
            values=self.values[is_kept],
            _labels=self._labels[is_kept],
            replicates=None if self.replicates is None else self.replicates[is_kept],
            _aside={name: cells[is_kept] for name, cells in self._aside.items()},
        )

    def settled(self, used: Iterable[int], is_chosen: bool) -> "Table":
        """Raises if a `used` column has a fault, or is in doubt and was not chosen by name."""
        if not (self._faults or self._doubts):
            return self
        problems = self._faults if is_chosen else {**self._doubts, **self._faults}
        for name in (self.names[k] for k in used):
            if name in problems:
                raise ValueError(problems[name])
        return dataclasses.replace(self, _doubts={})

    def unsaid(self, warnings: Iterable[str]) -> list[str]:
        """Those that are not among the notes, for a command that has printed these already."""
        return [warning for warning in warnings if warning not in self.notes]

    @property
    def _sound(self) -> Bool[np.ndarray, "members measurements"]:
        return _is_sound(self.values)

    def failed(self, used: Sequence[int] | None = None) -> Bool[np.ndarray, " members"]:
        is_sound = _is_sound(self.values)
        return ~np.asarray((is_sound if used is None else is_sound[:, used]).all(axis=1))

    def describe_failed(self, used: Sequence[int] | None = None) -> str:
        rows, columns = np.flatnonzero(self.failed(used)), np.arange(len(self.names))
        columns = columns if used is None else columns[used]
        gaps = np.sum(~_is_sound(self.values), axis=0)[columns]
        labels = listed(self._labels[rows[:8]].texts()) + (" and more" if len(rows) > 8 else "")
        worst = self.names[columns[gaps.argmax()]]
        return (
            f"{len(rows):,} of {len(self.values):,} runs failed (a cell is empty, NaN, blown up or "
            f"marks no data): member {labels}; {gaps.max():,} of them in column {worst!r}"
        )

    def without_failed(self, used: Sequence[int] | None = None) -> "Table":
        if not (failed := self.failed(used)).any():
            return self
        if failed.all():
            raise ValueError(f"{self.describe_failed(used)}. Leave such columns out: --exclude.")
        rows = np.delete(np.arange(len(failed) + len(self._dropped)), self._dropped_rows or [])
        return dataclasses.replace(
            self.of_rows(~failed).noting(f"{self.describe_failed(used)}. They were dropped."),
            _dropped=(*self._dropped, *self._labels[failed].texts()),
            _dropped_rows=(*self._dropped_rows, *rows[failed].tolist()),
        )

    def usable(self, used: Sequence[int], is_chosen: bool) -> "Table":
        """Checks the `used` columns. Any other that has gaps is filled with ones."""
        table = self.settled(used, is_chosen)
        has_gaps = ~np.asarray(_is_sound(self.values).all(axis=0))
        if has_gaps[used].any():
            raise ValueError(
                f"{self.describe_failed(used)}. Run them again, leave the column out with "
                "--exclude, or drop the runs on purpose: --drop-failed, or "
                "read_table(drop_failed=True)."
            )
        if len(self.values) < 2:
            raise ValueError(
                "At least two members are needed, one in each row; hundreds are better."
            )
        if not has_gaps.any():
            return table
        return dataclasses.replace(table, values=np.where(has_gaps, 1.0, self.values))


def aside_note(name: Any, reason: str) -> str:
    return f"Column {name!r} {reason}, and was set aside. To use it, name it in --columns."


def _is_about(note: str, names: list[Any]) -> bool:
    return any(note.startswith(f"Column {name!r} ") for name in names)


def numbered(count: int) -> Cells:
    """The labels of members that have none."""
    return Cells.of_numbers(np.arange(1.0, count + 1)[:, None])[:, 0]
