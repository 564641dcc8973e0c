"""Parquet files, a few columns at a time."""

import dataclasses
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ..._tables.cells import check_size
from ..._tables.columns import Sheet
from ..._tables.frames import from_columns
from .reading import Reading

_CELLS_AT_ONCE = 2**21


def _as_numpy(column: Any) -> np.ndarray:
    import pyarrow

    if pyarrow.types.is_dictionary(column.type):
        column = column.cast(column.type.value_type)
    if pyarrow.types.is_temporal(column.type):
        return np.array(column.to_pylist(), object)
    return column.to_numpy()


def read_parquet(path: Path, reading: Reading) -> Sheet:
    """The index of a pandas frame comes first, as labels."""
    import pyarrow
    from pyarrow import parquet

    def columns(file: Any, names: list[str], ranges: list[Any]) -> Iterator[np.ndarray]:
        yield from (np.arange(one["start"], one["stop"], one["step"]) for one in ranges)
        together = max(_CELLS_AT_ONCE // max(file.metadata.num_rows, 1), 1)
        for start in range(0, len(names), together):
            part = file.read(own := names[start : start + together], use_threads=False)
            yield from (_as_numpy(part[name]) for name in own)

    try:
        with parquet.ParquetFile(path, pre_buffer=False) as file:
            schema, rows = file.schema_arrow, file.metadata.num_rows
            check_size(rows * len(schema))
            if nested := [field.name for field in schema if pyarrow.types.is_nested(field.type)]:
                raise ValueError(
                    f"{path}: column {nested[0]!r} holds lists. Give each entry a column, or a row "
                    "by DataFrame.explode."
                )
            index = (schema.pandas_metadata or {}).get("index_columns", [])
            stored = [name for name in index if isinstance(name, str) and name in schema.names]
            # pandas stores evenly spaced labels as their range.
            ranges = [
                one
                for one in index
                if isinstance(one, dict) and (one["name"] or (one["start"], one["step"]) != (0, 1))
                if len(range(one["start"], one["stop"], one["step"])) == rows
            ]
            names = stored + [name for name in schema.names if name not in stored]
            sheet = from_columns(
                [one["name"] or "" for one in ranges] + names,
                columns(file, names, ranges),
                len(ranges) + len(stored),
                reading.decimal,
            )
    except (pyarrow.ArrowException, OSError, KeyError) as error:
        raise ValueError(f"{path} is not a Parquet file, or is cut short ({error}).") from None
    return dataclasses.replace(sheet, facts=("The names are those of the file's columns.",))
