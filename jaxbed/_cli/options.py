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
    likelihood: str | None
    trials: int | None
    logits: bool
    df: float | None
    censor_low: float | None
    censor_high: float | None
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
    inputs: Path | None
    prior: Path | None

    @property
    def given(self) -> list[str]:
        """The flags that were set."""
        may_be_zero = ("header", "censor_low", "censor_high")
        return [
            f"--{name.replace('_', '-')}"
            for name, value in self._asdict().items()
            if value or (name in may_be_zero and value is not None)
        ]

    @property
    def files(self) -> list[Path]:
        return [path for path in (self.noise_table, self.inputs, self.prior) if path]

    @classmethod
    def among(cls, arguments: dict[str, Any]) -> "TableOptions":
        return cls(*(arguments[name] for name in cls._fields))
