"""Tables from arrays and data frames."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from .cells import Collector, check_size
from .columns import Sheet, assemble
from .table import DOUBLE, Table, numbered


def rounding_of(dtype: Any) -> float:
    return max(float(np.finfo(dtype).eps), DOUBLE) if np.dtype(dtype).kind == "f" else DOUBLE


def from_columns(
    names: Sequence[Any], columns: Iterable[Any], labels: int = 0, decimal: str | None = None
) -> Sheet:
    """Takes one column at a time, so that a reader need hold no more."""
    collector, eps, rows = Collector(decimal), DOUBLE, 0
    for k, column in enumerate(map(np.asarray, columns)):
        if column.ndim != 1:
            raise ValueError(f"Column {names[k]!r} has shape {column.shape}. Give one value a run.")
        check_size((rows := len(column)) * len(names))
        collector.add_column(column)
        eps = eps if k < labels else max(eps, rounding_of(column.dtype))
    if not rows:
        raise ValueError("The table has no runs. Give a row for each.")
    return Sheet(names, collector.cells(rows).transposed(), labels, eps)


def _from_frame(frame: Any) -> Table:
    names = list(getattr(frame, "column_names", frame.columns))
    if len(set(names)) < len(names):
        raise ValueError("Two columns of the data frame share a name. Rename one.")
    columns, labels = [frame[name] for name in names], 0
    # An index of pandas holds labels, unless it merely numbers the rows.
    if hasattr(frame, "iloc") and not (hasattr(frame.index, "step") and "member" in names):
        names, columns, labels = ["", *names], [frame.index.to_flat_index(), *columns], 1
    return assemble(from_columns(names, columns, labels))


def as_table(outputs: Any) -> Table:
    """From a `Table`, a data frame or an array. `Table.usable` checks the columns in use."""
    if isinstance(outputs, Table):
        return outputs
    if hasattr(outputs, "columns"):
        return _from_frame(outputs)
    check_size(np.size(outputs))
    given = np.asanyarray(outputs)
    if given.ndim not in (1, 2) or not given.size:
        raise ValueError(f"outputs has shape {given.shape}; give (members, measurements).")
    if given.dtype.kind == "c":
        raise ValueError("outputs is complex. Give real and imaginary parts as separate columns.")
    # What lies under the mask of a masked array is a fill value.
    values = np.ma.filled(given.astype(float, copy=False), np.nan).reshape(len(given), -1)
    names = tuple(range(values.shape[1]))
    return Table(np.asarray(values), names, numbered(len(values)), _eps=rounding_of(given.dtype))
