"""Flags that several commands share."""

from pathlib import Path
from typing import Any, NamedTuple


class Common(NamedTuple):
    seed: int
    out: Path | None
    json: bool


class TableOptions(NamedTuple):
    noise_std: float | None
    noise_relative: float
    noise_table: Path | None
    columns: list[str] | None
    exclude: list[str] | None
    target: list[str] | None
    transpose: bool
    drop_failed: bool
    sheet: str | None
    encoding: str | None
    decimal: str | None
    header: bool | None
    missing: list[str] | None
    member: list[str] | None
    value: list[str] | None

    @classmethod
    def among(cls, arguments: dict[str, Any]) -> "TableOptions":
        return cls(*(arguments[name] for name in cls._fields))
